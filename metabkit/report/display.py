"""What a template's cells show, as HTML that reads the same in JupyterLab and in a report."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.inference.constants import CHECKED_P
from metabkit.report import pages

# These keep a report small however many features there are. The CSV files hold everything.
MAX_ROWS = 500
MAX_COLUMNS = 30
MAX_CELLS = 6000
MAX_FINDINGS = 3000
_PRINTED = 40  # rows, unless there are more findings
_UNROUNDED = ("time", "dose")

Files = Literal["saved", "later", "unsaved"]
_files: Files = "unsaved"


@dataclass(frozen=True, repr=False)
class Output:
    """A piece of HTML, with plain text for a console."""

    html: str
    text: str

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return notebook_assets() + self.html


def notebook_assets() -> str:
    """The style and script that each output carries. A report has them once."""
    return pages.render_page("assets.html")


def cite_files(state: Files) -> None:
    """Tell tables whether their files will be there when they are read: surely, maybe, or not."""
    global _files
    _files = state


def table(
    data: pd.DataFrame,
    *,
    file: str | None = None,
    caption: str | None = None,
    empty: str = "There is nothing to list.",
    rows: int | None = None,
    columns: Mapping[str, str] | None = None,
    found: "pd.Series | bool | None" = None,
) -> Output:
    """A sortable table with numbers to three digits, which says what it leaves out.

    Parameters
    ----------
    data
        The table. Its index is shown unless it only numbers the rows.
    file
        The CSV file of the saved result that holds all rows and digits. It is cited only where
        the result is saved.
    caption
        A heading.
    empty
        What is shown when there are no rows.
    rows
        The most rows to show. By default 500, or up to 3,000 findings.
    columns
        The columns to show, each with its heading. Absent and empty ones are passed over.
    found
        For each row, whether it is a finding, or True if all are. Findings come first, and all of
        them are printed. Of other rows, paper gets the first 40.

    Returns
    -------
    Output
        HTML for a notebook's cell and for the report.

    Examples
    --------
    >>> table(pd.DataFrame({"q": []}), empty="Nothing was found.")
    Nothing was found.
    """
    if rows is not None and rows < 1:
        raise InputError(f"rows is {rows}. A table shows at least 1.")
    data = pd.DataFrame(data)
    finding = pd.Series(False if found is None else found, data.index).to_numpy(dtype=bool)
    data = data.iloc[np.argsort(~finding, kind="stable")]
    if any(data.index.names) or data.index.dtype.kind != "i":
        names = [name or " " for name in data.index.names]
        data = data.reset_index(names=names, allow_duplicates=True)
    bounds = bound_texts(data)
    if columns is not None:
        data = data.filter(list(columns)).dropna(axis=1, how="all")
    width = min(data.shape[1], MAX_COLUMNS)
    room = min(MAX_ROWS, MAX_CELLS // max(width, 1))
    shown = data.iloc[: rows or max(room, min(finding.sum(), MAX_FINDINGS)), :width]
    parts = []
    for name, values in shown.items():
        cells = pd.Series([cell(value, rounded=name not in _UNROUNDED) for value in values])
        if name in bounds:
            cells = bounds[name][: len(cells)].fillna(cells)
        if found is not None and str(name).split("_")[0] in ("p", "q"):
            cells = cells.mask(values.to_numpy() < CHECKED_P, f"< {CHECKED_P:g}")
        heading = " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        heading = (columns or {}).get(heading, heading)
        parts.append({"name": heading, "numeric": values.dtype.kind in "iuf", "cells": list(cells)})
    cuts = [
        f"the first {kept:,} of {total:,} {what}"
        for kept, total, what in zip(shown.shape, data.shape, ("rows", "columns"), strict=True)
        if kept < total
    ]
    html = pages.render_page(
        "table.html",
        columns=parts,
        findings=None if found is None or finding.all() else int(finding.sum()),
        printed=max(finding.sum(), _PRINTED),
        length=len(shown),
        cut=" and ".join(cuts),
        file=file,
        files=_files,
        caption=caption,
        empty=empty,
    )
    return Output(html, empty if data.empty else shown.to_string(index=False, max_rows=10))


def bound_texts(data: pd.DataFrame) -> dict[str, pd.Series]:
    """For each column of sizes, as in ``> 1.43`` at the positions where its interval has one end.

    One side was never detected there, so the estimate itself is no measurement.
    """
    texts = {}
    for name in data.columns:
        prefix = "" if name in ("estimate", "difference", "mean") else f"{name}_"
        ends = data.filter([f"{prefix}lower", f"{prefix}upper"]).select_dtypes("number")
        if ends.shape[1] != 2 or not np.isinf(ends).any(axis=None):
            continue
        lower, upper = (values for _, values in ends.reset_index(drop=True).items())
        above = ("> " + lower.map(cell)).where(np.isinf(upper))
        texts[name] = above.mask(np.isinf(lower), "< " + upper.map(cell))
    return texts


def cell(value: Any, *, rounded: bool = True) -> str:
    """A value as a table shows it."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if not isinstance(value, float | np.floating):
        return str(value)
    value = float(value)
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0:
        return "0"
    if not rounded:
        return f"{value:.10g}"
    if 100 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:.3g}" if 1e-4 <= abs(value) < 100 else f"{value:.1e}"
