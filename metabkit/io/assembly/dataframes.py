"""A study from tables in memory, through the code that reads files."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.io.assembly.assemble import build_study, named_columns
from metabkit.io.cells.column import as_text
from metabkit.io.cells.grid import SEP, Grid
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.rows import read_rows
from metabkit.io.layouts.sheets import join_features
from metabkit.io.layouts.table import ReadRequest, Table, unique_name
from metabkit.io.settings import DataSettings


class FrameGrid(Grid):
    """A data frame seen as a grid. Columns of numbers are not turned into text and back."""

    def __init__(self, frame: pd.DataFrame, name: str) -> None:
        super().__init__(name)
        self.frame = frame
        self.width = frame.shape[1]
        self.numbers = list(range(len(frame) + 1))
        self.widths = [self.width] * len(self.numbers)

    def raw(self, i: int, upto: int | None = None) -> list[str]:
        cells = self.frame.iloc[i - 1 : i, :upto].to_numpy(object)[0] if i else self.frame.columns
        return list(map(as_text, cells))

    def encoded(self, rows: Sequence[int]) -> list[bytes]:
        return [SEP.join(self.raw(i)).encode() for i in rows]

    def row(self, i: int) -> list[str]:
        return [cell.strip() for cell in self.raw(i)]

    def columns(self, positions: Sequence[int], rows: Sequence[int]) -> list[list[str]]:
        part = self.frame.iloc[[i - 1 for i in rows], list(positions)]
        return [[as_text(value).strip() for value in column] for _, column in part.items()]

    def block(self, rows: Sequence[int], positions: Sequence[int]) -> np.ndarray | None:
        part = self.frame.iloc[[i - 1 for i in rows], list(positions)]
        if any(dtype.kind not in "fiu" for dtype in part.dtypes):
            return None
        return part.to_numpy(dtype=float, na_value=np.nan, copy=True)


def frame_body(frame: pd.DataFrame, name: str) -> Body:
    """A frame's columns and rows. Messages count rows from 1."""
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError(f"{name} must be a pandas DataFrame with rows and columns.")
    grid = FrameGrid(frame, name)
    names = grid.row(0)
    positions = list(range(grid.width))
    rows = grid.numbers[1:]
    return Body(grid, 0, names, {j for j in positions if not names[j]}, positions, rows, [])


def _with_index(frame: pd.DataFrame, default: str) -> tuple[pd.DataFrame, str]:
    """The frame with its index as its first column, and that column's name."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")
    levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
    ids = ["_".join(map(as_text, parts)) for parts in zip(*levels, strict=True)]
    taken = list(map(str, frame.columns))
    name = unique_name(str(frame.index.name or default), taken)
    extra = {lv.name: lv for lv in levels if len(levels) > 1 and lv.name and lv.name not in taken}
    first = pd.DataFrame({name: ids, **extra}, index=frame.index)
    return pd.concat([first.reset_index(drop=True), frame.reset_index(drop=True)], axis=1), name


def _read(frame: pd.DataFrame, name: str, request: ReadRequest) -> Table:
    table = read_rows(frame_body(frame, name), request)
    table.kind = "a data frame"
    return table


def study_from_frame(
    frame: pd.DataFrame,
    *,
    columns: Mapping[str, Any],
    features: pd.DataFrame | None = None,
    omics: pd.DataFrame | None = None,
    **keys: Any,
) -> Study:
    """See `Study.from_frame`. `keys` are those of a study file."""
    columns = dict(columns)
    index_names = getattr(getattr(frame, "index", None), "names", [])
    if columns.get("sample") is None or any(index_names):
        frame, name = _with_index(frame, "sample")
        columns["sample"] = columns.get("sample") or name
    written: dict[str, Any] = {"data": "frame", "columns": columns, **keys}
    if omics is not None:
        omics, name = _with_index(omics, "sample")
        written["omics"] = {"data": "omics", "columns": {"sample": name}}
    settings = DataSettings.parse(written)
    table = _read(
        frame, "The frame", ReadRequest(settings, named_columns(settings, list(settings.qc)))
    )
    if features is not None:
        body = frame_body(_with_index(features, "feature")[0], "features")
        join_features(table, body.columns(body.positions), "features")
    second = None
    if omics is not None and settings.omics is not None:
        second = _read(omics, "omics", ReadRequest(settings.omics, named_columns(settings.omics)))
        if second.ids is not None:
            second.ids.require_unique("sample id")
    return build_study(table, settings, (), second)
