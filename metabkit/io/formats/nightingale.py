"""Nightingale Health's NMR results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.cells.grid import Grid
from metabkit.io.cells.numbers import is_number
from metabkit.io.formats.recognise import header_with
from metabkit.io.layouts.header import Body, find_body
from metabkit.io.layouts.names import numbered
from metabkit.io.layouts.rows import from_rows
from metabkit.io.layouts.sheets import (
    join_features,
    key_column,
    match_ids,
    pick_sheet,
    read_sheet,
    sheet_notes,
)
from metabkit.io.layouts.table import ReadRequest, Table

_OF_BIOMARKER = words.Words("units?|success|(sub)?group")
_TAGS = "Quality control tags and notes"
_ANNOTATIONS = "Biomarker annotations"


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """Long names above the header; unit, success rate and groups below it; flags to the left."""
    header = header_with(grid, "sampleid")
    success = header_with(grid, "success|subgroup")
    if header is None or success is None or not header < success < header + 6:
        return None
    body, corner, described = _samples(grid, header)
    positions = [j for j in body.positions if j > corner and j not in body.unnamed]
    annotations = [body.across(i, positions, label) for i, label in described.items()]
    if header and any((names := body.across(header - 1, positions, "Biomarker name")).cells):
        annotations.insert(0, names)
    groups = lookup(annotations, "Group")
    for n, column in enumerate(annotations):
        if groups is not None and "" in groups.cells and words.key(column.name).endswith("group"):
            annotations[n] = _unmerged(column, groups)
    ids = body.column(corner)
    fields = [ids, *_flags(body, [j for j in body.positions if j < corner])]
    kind = "a Nightingale report"
    request = request.also_missing(("TAG", "NDEF"))
    return from_rows(
        body, request, kind, body.heading(positions), positions, fields, ids, annotations
    )


def read_workbook(
    grids: Mapping[str, Grid], sheet: str | None, request: ReadRequest, path: Path
) -> Table | None:
    """The sheet Results, with the samples' tags and the biomarkers' annotation."""
    if words.find_name(sheet or "Results", list(grids)) is None:
        return None
    results = pick_sheet(grids, sheet or "Results", path)
    if (table := read(results, request, path)) is None:
        return None
    used = [name for name, grid in grids.items() if grid is results]
    if _TAGS in grids and (header := header_with(grids[_TAGS], "sampleid")) is not None:
        body, corner, _ = _samples(grids[_TAGS], header)
        rows = match_ids(table.ids.cells if table.ids else [], numbered(body.column(corner).cells))
        flags = _flags(body, [j for j in body.positions if j > corner])
        table.fields += [
            c.take(rows) for c in flags if any(c.cells) and not lookup(table.fields, c.name)
        ]
        used.append(_TAGS)
    if (
        _ANNOTATIONS in grids
        and key_column(about := read_sheet(grids[_ANNOTATIONS]), table.features, words.FEATURE)[1]
    ):
        table.annotations = [c for c in table.annotations if lookup(about, c.name) is None]
        join_features(table, about, grids[_ANNOTATIONS].name)
        used.append(_ANNOTATIONS)
    table.notes += sheet_notes(grids, used)
    return table


def _samples(grid: Grid, header: int) -> tuple[Body, int, dict[int, str]]:
    """The rows of samples, the column of their ids, and the rows that describe the columns."""
    body = find_body(grid, grid.numbers[header], ragged=True)
    corner = [words.key(name) for name in body.names].index("sampleid")
    labels = {i: next(filter(None, grid.row(i)[corner::-1]), "") for i in body.rows[:6]}
    last = max((i for i, label in labels.items() if label in _OF_BIOMARKER), default=-1)
    described = {i: label or "Unit" for i, label in labels.items() if i <= last}
    ids = dict(zip(body.rows, grid.column(corner, body.rows), strict=True))
    remarks = [i for i in body.rows if not ids[i] and not any(map(is_number, grid.row(i)))]
    return body.without([*described, *remarks]), corner, described


def _flags(body: Body, positions: Sequence[int]) -> list[Column]:
    """Their names stand in the row above the header."""
    above = body.grid.row(max(0, body.header - 1))
    columns = zip(positions, body.columns(positions), strict=True)
    return [replace(c, name=above[j] or c.name) if j in body.unnamed else c for j, c in columns]


def _unmerged(column: Column, groups: Column) -> Column:
    """A merged cell's label stands only in its first column, and ends with its group."""
    cells = list(column.cells)
    for j in range(1, len(cells)):
        cells[j] = cells[j] or ("" if groups.cells[j] else cells[j - 1])
    return replace(column, cells=cells)
