"""One data file as a `Table`, whatever its format."""

from pathlib import Path

from metabkit.errors import InputError, suggest
from metabkit.io import layouts, words
from metabkit.io.formats import isatab, mwtab
from metabkit.io.grid import Grid, read_grids
from metabkit.io.header import find_body
from metabkit.io.table import Request, Table


def read_data(path: Path, request: Request, sheet: str | None = None) -> Table:
    """Read a file of measurements. Its content, not its extension, says what it is."""
    grid = next(iter(read_grids(path, encoding=request.options.encoding).values()))
    for reader in (mwtab.read, isatab.read):
        if (table := reader(grid, request, path)) is not None:
            return table
    body = find_body(grid, request.options.header_row)
    read = layouts.read_columns if request.options.layout == "columns" else layouts.read_rows
    return read(body, request)


def pick_sheet(grids: dict[str, Grid], name: str, path: Path) -> Grid:
    """The worksheet of this name."""
    if (position := words.find(name, list(grids))) is None:
        hint = suggest(name, grids) if "" not in grids else "It is not a workbook."
        raise InputError(f'{path} has no sheet "{name}" with content. {hint}')
    return list(grids.values())[position]
