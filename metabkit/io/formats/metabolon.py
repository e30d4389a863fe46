"""Metabolon's data tables."""

import re
from collections.abc import Mapping
from pathlib import Path

from metabkit.core.study import Caution
from metabkit.io.cells import words
from metabkit.io.cells.column import Column
from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import header_with
from metabkit.io.layouts.header import find_body
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.quantities import choose_quantity
from metabkit.io.layouts.rows import from_rows
from metabkit.io.layouts.sheets import (
    join_features,
    join_samples,
    pick_sheet,
    read_sheet,
    sheet_notes,
)
from metabkit.io.layouts.stacked import IDS, read_stacked
from metabkit.io.layouts.table import ReadRequest, Table

_NAME = words.Words("biochemical(name)?|chemicalname", "plotname|metabolite(name)?")
_OWN = "compid|chem(ical)?id|(pathway)?sortorder|biochemical(name)?|platform"
_MEASURED = re.compile(r"peak ?area|orig|raw", re.I)
_IMPUTED = re.compile(r"imp(ut|data|\b)|log", re.I)
_KIND = "a Metabolon data table"


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """The layout with a column for each sample, and all that describes it above the header."""
    if not (header := _header(grid)):
        return None
    return read_stacked(find_body(grid, grid.numbers[header], ragged=True), request, _KIND, _NAME)


def read_workbook(
    grids: Mapping[str, Grid], sheet: str | None, request: ReadRequest, path: Path
) -> Table | None:
    """Each sheet of values is a quantity. Peak areas come first, and imputed values last."""
    chemicals = next(
        (n for n, g in grids.items() if header_with(g, "chemid", "chemicalname") == 0), ""
    )
    by_id = [n for n, g in grids.items() if chemicals and header_with(g, "parentsamplename") == 0]
    about = read_sheet(grids[chemicals]) if by_id else []
    known = set(next((c.cells for c in about if words.key(c.name) == "chemid"), []))
    sheets = [
        name
        for name in by_id
        if len(known.intersection(grids[name].row(0))) > grids[name].width / 3
    ]
    offered = sheets or [
        name
        for name, grid in grids.items()
        if _header(grid) and header_with(grid, "|".join(IDS.patterns)) is not None
    ]
    offered.sort(key=lambda name: (bool(_IMPUTED.search(name)), not _MEASURED.search(name)))
    if sheet is not None:
        offered = [name for name in offered if grids[name] is pick_sheet(grids, sheet, path)]
    if not offered:
        return None
    which, notes = choose_quantity(offered, request, str(path))
    used = [which]
    if sheets:
        table = _by_chemical_id(grids[which], request, about, grids[chemicals].name, known)
        described = [name for name in by_id if name not in sheets][:1]
        for name in described:
            join_samples(
                table, [c for c in read_sheet(grids[name]) if any(c.cells)], grids[name].name
            )
        used += [chemicals, *described]
    elif (found := read(grids[which], request, path)) is None:
        return None
    else:
        table = found
    if _IMPUTED.search(which):
        text = (
            f'In the sheet "{which}", values that were not detected have been filled in, and they '
            "count here as measured. Read the peak areas instead if you have them."
        )
        table.cautions.append(Caution("imputed", text))
    return table.of_quantity(which, sheet_notes(grids, used) + notes)


def _header(grid: Grid) -> int | None:
    return header_with(grid, "|".join(_NAME.patterns), _OWN, "(super|sub)?pathway|compid")


def _by_chemical_id(
    grid: Grid, request: ReadRequest, about: list[Column], name: str, known: set[str]
) -> Table:
    """The layout with a row for each sample, whose columns are headed by CHEM_ID."""
    body = find_body(grid, grid.numbers[0])
    positions = [j for j in body.positions if body.names[j] in known or body.names[j].isdigit()]
    fields = body.columns(sorted(set(body.positions) - set(positions)))
    ids = next(column for column in fields if words.key(column.name) == "parentsamplename")
    table = from_rows(body, request, _KIND, body.heading(positions), positions, fields, ids)
    join_features(table, about, name)
    names = next(column for column in table.annotations if words.key(column.name) == "chemicalname")
    table.features = distinct_names(names, table.features, table.notes).cells
    table.named_by = names.name
    return table
