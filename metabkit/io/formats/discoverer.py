"""Compound Discoverer's table of compounds."""

import re
from itertools import compress
from pathlib import Path

from metabkit.core.wording import count
from metabkit.io.cells import words
from metabkit.io.cells.column import Column
from metabkit.io.cells.grid import Grid
from metabkit.io.cells.numbers import is_number, is_text
from metabkit.io.formats.recognise import header_with, row_matching, table_at
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.quantities import choose_quantity
from metabkit.io.layouts.table import ReadRequest, Table

# R and the program's own "R-friendly" headers rewrite the punctuation.
_AREA = (
    r"(Norm(?:ali[sz]ed)?[. ]+)?Area"
    r"(?::\s*([^\0]+?)(?:\s*\((F\d+)\))?|[. ]+([^\0]+?)[. ]+(F\d+)\.?)"
)
_OF_A_FILE = re.compile(r"[ .(]F\d+[).]?$")


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """A table with ``Area: <file> (F1)`` or ``Norm. Area: <file> (F1)`` for each sample."""
    if (header := row_matching(grid, _AREA)) is None:
        return None
    names = grid.row(header)
    areas = {j: found for j, name in enumerate(names) if (found := re.fullmatch(_AREA, name, re.I))}
    numbered = any(found[3] or found[5] for found in areas.values())
    if not areas or not (numbered or header_with(grid, "calcmw|molecularweight") == header):
        return None
    top = _top_level(grid, header)
    body = table_at(top, top.numbers.index(grid.numbers[header]))
    sets: dict[str, dict[int, re.Match[str]]] = {"raw": {}, "normalised": {}}
    for j, found in areas.items():
        sets["normalised" if found[1] else "raw"][j] = found
    which, notes = choose_quantity([name for name in sets if sets[name]], request, grid.name)
    if top is not grid:
        notes.append(f"Left out {count(len(grid) - len(top), 'row')} of the tables nested in it.")
    samples = list(sets[which])
    files = body.heading(samples, [found[2] or found[4] for found in sets[which].values()])
    ids = distinct_names(files, [found[3] or found[5] for found in sets[which].values()], []).cells
    about = [j for j in body.positions if j not in areas and not _OF_A_FILE.search(body.names[j])]
    title = body.find("Name")
    rows = body.row_ids()
    features = Column("row", rows, body.places) if title is None else body.column(title)
    features = distinct_names(features, rows, notes)
    kind = "a Compound Discoverer table"
    table = from_columns(body, request, kind, samples, about, ids=ids, features=features)
    return table.of_quantity(which, notes)


def _top_level(grid: Grid, header: int) -> Grid:
    """Related tables may stand under each compound, each moved one column to the right."""
    below = range(header + 1, len(grid))
    at = words.find_name("Checked", grid.row(header)) or 0
    outer = [words.caseless(cell) not in ("", "tags") for cell in grid.column(at, below)]
    inner = [grid.row(i) for i, is_outer in zip(below[:50], outer, strict=False) if not is_outer]
    if not any(sum(map(is_text, row)) > 3 and not any(map(is_number, row)) for row in inner):
        return grid  # no header of a nested table
    top = grid.part([header, *compress(below, outer)])
    top.delimiter = grid.delimiter
    return top
