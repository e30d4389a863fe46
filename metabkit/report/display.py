"""What a template's cells show, as HTML that reads the same in JupyterLab and in a report."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.report import pages

# These keep a report small however many features there are. The CSV files hold everything.
MAX_ROWS = 500
MAX_COLUMNS = 30
MAX_CELLS = 6000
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
    rows: int = MAX_ROWS,
) -> Output:
    """A sortable table of the first `rows` rows, with numbers to three digits.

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
        The most rows to show.

    Returns
    -------
    Output
        HTML for a notebook's cell and for the report.

    Examples
    --------
    >>> table(pd.DataFrame({"q": []}), empty="Nothing was found.")
    Nothing was found.
    """
    if rows < 1:
        raise InputError(f"rows is {rows}. A table shows at least 1.")
    data = pd.DataFrame(data)
    if any(data.index.names) or data.index.dtype.kind != "i":
        names = [name or " " for name in data.index.names]
        data = data.reset_index(names=names, allow_duplicates=True)
    width = min(data.shape[1], MAX_COLUMNS)
    shown = data.iloc[: min(rows, MAX_CELLS // max(width, 1)), :width]
    columns = [
        {
            "name": " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name),
            "numeric": values.dtype.kind in "iuf",
            "cells": [cell(value, rounded=name not in _UNROUNDED) for value in values],
        }
        for name, values in shown.items()
    ]
    cuts = [
        f"the first {kept:,} of {total:,} {what}"
        for kept, total, what in zip(shown.shape, data.shape, ("rows", "columns"), strict=True)
        if kept < total
    ]
    html = pages.render_page(
        "table.html",
        columns=columns,
        length=len(shown),
        cut=" and ".join(cuts),
        file=file,
        files=_files,
        caption=caption,
        empty=empty,
    )
    return Output(html, empty if data.empty else shown.to_string(index=False, max_rows=10))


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
