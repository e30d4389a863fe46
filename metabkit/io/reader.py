"""One data file as a `Table`, whatever its format."""

import json
import re
from dataclasses import replace
from pathlib import Path

from metabkit.core.errors import InputError
from metabkit.io.cells import opening, words
from metabkit.io.cells.grid import Grid, read_grids
from metabkit.io.cells.numbers import CellError
from metabkit.io.formats import (
    biocrates,
    declared,
    discoverer,
    elmaven,
    isatab,
    masshunter,
    metabolon,
    msdial,
    mwtab,
    mztab,
    nightingale,
    other,
    progenesis,
    skyline,
    xcms,
)
from metabkit.io.layouts.blocks import read_blocks
from metabkit.io.layouts.columns import read_columns
from metabkit.io.layouts.header import find_body, first_rows
from metabkit.io.layouts.long import long_columns, read_long
from metabkit.io.layouts.oddities import find_oddities
from metabkit.io.layouts.orientation import names_first, require_header, samples_in_rows
from metabkit.io.layouts.quantities import same_quantity
from metabkit.io.layouts.rows import describe_sheet, read_rows
from metabkit.io.layouts.sheets import (
    file_name,
    join_features,
    join_samples,
    key_column,
    pick_sheet,
    read_sheet,
    sheet_notes,
)
from metabkit.io.layouts.stacked import read_stacked
from metabkit.io.layouts.table import NoMeasurements, ReadRequest, Table, lookup
from metabkit.io.layouts.wide import join_headers, unstack_times

MAX_JSON_BYTES = 200_000_000

# Each reader, and the setting of layout that does not turn it off.
_FORMATS = (
    (mwtab.read, "any"),
    (mztab.read, "any"),
    (isatab.read, "columns"),
    (msdial.read, "columns"),
    (progenesis.read, "columns"),
    (declared.read_wide, "columns"),
    (discoverer.read, "columns"),
    (xcms.read, "columns"),
    (elmaven.read, "columns"),
    (metabolon.read, "columns"),
    (declared.read_long, "long"),
    (skyline.read, "columns"),
    (biocrates.read, "rows"),
    (nightingale.read, "rows"),
    (masshunter.read, "rows"),
    (other.refuse_sets, "columns"),
)
_WORKBOOKS = (metabolon.read_workbook, nightingale.read_workbook)
_SAMPLE_SHEET = words.Words("samples?(metadata|info|sheet|data|annotations?)?|metadata|design")
_FEATURE_SHEET = words.Words(
    "(peak|feature|metabolite|compound|variable|chemical)s?(metadata|info|annotations?)?",
    "annotations?",
)


def read_data(path: Path, request: ReadRequest, sheet: str | None = None) -> Table:
    """Read a file of measurements. Its content, not its extension, says what it is."""
    table = _read_file(path, request, sheet)
    wanted = request.options.quantity
    if wanted and not (table.quantity and same_quantity(wanted, table.quantity)):
        has = f'the values are its "{table.quantity}"' if table.quantity else "it has only one"
        raise InputError(f'{path} has no quantity "{wanted}": {has}. Remove the setting quantity.')
    table.cautions += find_oddities(table, request)
    return table


def _read_file(path: Path, request: ReadRequest, sheet: str | None) -> Table:
    with opening.open_binary(path) as file:
        start = file.read(4096)
    if start.startswith(b"\x89HDF"):
        from metabkit.io.formats import annotated

        return annotated.to_table(annotated.load_h5ad(path), str(path), request)
    text = start.decode("utf-8", "ignore").replace("\0", "").lstrip("\ufeff \r\n\t")
    if re.match(r"<(\?xml|!doctype|html|sbml|pathway)", text, re.I):
        other.refuse_markup(path, text)
    if re.match(r'\[?\s*\{\s*"', text):
        return _read_json(path, request)
    grids = read_grids(path, encoding=request.options.encoding)
    for reader in _WORKBOOKS if "" not in grids else ():
        if (table := reader(grids, sheet, request, path)) is not None:
            return table
    if sheet is None and len(grids) > 1 and (table := _read_report(grids, request, path)):
        return table
    if sheet is None and len(grids) == 1:
        return _read_with_metadata(next(iter(grids.values())), request, path)
    return _read_workbook(grids, sheet, request, path)


def _read_grid(grid: Grid, request: ReadRequest, path: Path) -> Table:
    options = request.options
    for reader, layout in _FORMATS:
        allowed = options.layout in (None, layout) or layout == "any"
        if allowed and (table := reader(grid, request, path)) is not None:
            return table
    if table := _read_report({"": grid}, request, path):
        return table
    try:
        return _read_plain(grid, request)
    except (NoMeasurements, CellError):
        raise
    except InputError as error:
        raise InputError(f"{error}\n{first_rows(grid, options.header_row)}") from None


def _read_report(grids: dict[str, Grid], request: ReadRequest, path: Path) -> Table | None:
    options = request.options
    settled = options.layout or options.header_row or options.columns.value
    return None if settled else read_blocks(grids, request, path)


def _read_plain(grid: Grid, request: ReadRequest) -> Table:
    options = request.options
    body = find_body(grid, options.header_row)
    if options.layout in (None, "columns") and (stacked := read_stacked(body, request)):
        return stacked
    if words.key(body.names[0]) in ("samplemetadata", "variablemetadata"):
        raise describe_sheet(body)
    body = names_first(body)
    if options.header_row is None:
        require_header(body)
    if options.layout in (None, "long") and (found := long_columns(body, request)):
        return read_long(body, request, *found)
    in_rows = options.layout != "columns"
    reason = ""
    if options.layout is None:
        in_rows, reason = samples_in_rows(body, request)
    table = read_rows(join_headers(body), request) if in_rows else read_columns(body, request)
    if reason:
        opposite = "columns" if in_rows else "rows"
        table.notes.insert(0, f"This is a guess, because {reason}; layout: {opposite} reverses it.")
    return unstack_times(table, request) if options.layout in (None, "wide") and in_rows else table


def _read_json(path: Path, request: ReadRequest) -> Table:
    text = opening.read_text(path, encoding=request.options.encoding, limit=MAX_JSON_BYTES)
    try:
        document = json.loads(text, object_pairs_hook=mwtab.keep_repeats)
        return mwtab.read_mwtab_json(document, str(path), request)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, row {error.lineno}, column {error.colno}: the JSON is truncated or damaged. "
            "Download it again."
        ) from None
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is JSON, but not mwTab. Export the table as CSV.") from None


def _read_workbook(
    grids: dict[str, Grid], sheet: str | None, request: ReadRequest, path: Path
) -> Table:
    """The sheet of measurements, joined to the sheets that are named for samples or features."""
    if sheet is not None:
        candidates = [pick_sheet(grids, sheet, path)]
    else:
        ranks = {
            id(grid): (
                words.key(name) not in ("data", "datamatrix"),
                name in _SAMPLE_SHEET or name in _FEATURE_SHEET,
                -_numeric_cells(grid),
            )
            for name, grid in grids.items()
        }
        candidates = sorted(grids.values(), key=lambda grid: ranks[id(grid)])
    peaks = next((g for name, g in grids.items() if words.key(name) == "peak"), None)
    for grid in candidates:
        try:
            table = _read_grid(grid, _with_peaks(request, grid, peaks), path)
            break
        except NoMeasurements:
            if grid is candidates[-1]:
                raise
    used = [name for name in grids if grids[name] is grid]
    used += [n for n, g in grids.items() if g is not grid and _join_sheet(table, n, g, request)]
    table.notes += sheet_notes(grids, used)
    return table


def _numeric_cells(grid: Grid) -> int:
    """Roughly how many numbers a sheet holds."""
    middle = grid.row(len(grid) // 2)
    return len(grid) * sum(cell[-1:].isdigit() and not cell[0].isalpha() for cell in middle)


def _with_peaks(request: ReadRequest, data: Grid, peaks: Grid | None) -> ReadRequest:
    """Beside a Peak sheet, the features are exactly the columns that it names."""
    names = lookup(read_sheet(peaks), "Name") if peaks and peaks is not data else None
    header = data.row(0)
    if names is None or not set(names.cells) & set(header):
        return request
    listed = set(names.cells) - set(request.named)
    columns = request.options.columns
    columns = columns.model_copy(update={"measured": [*listed, *columns.measured]})
    options = request.options.model_copy(update={"columns": columns, "layout": "rows"})
    rest = [name for name in header if name and name not in listed]
    return replace(request, options=options, named=[*request.named, *rest])


def _join_sheet(table: Table, name: str, grid: Grid, request: ReadRequest) -> bool:
    if name in _SAMPLE_SHEET and table.ids and not getattr(request.options, "samples", None):
        sheet = read_sheet(grid)
        if key_column(sheet, table.ids.cells, words.SAMPLE)[1]:
            join_samples(table, sheet, grid.name)
            return True
    if name in _FEATURE_SHEET and not getattr(request.options, "features", None):
        sheet = read_sheet(grid)
        if key_column(sheet, table.features, words.FEATURE)[1]:
            join_features(table, sheet, grid.name)
            return True
    return False


def _read_with_metadata(grid: Grid, request: ReadRequest, path: Path) -> Table:
    """Workflow4Metabolomics keeps sampleMetadata and variableMetadata beside dataMatrix."""
    name = path.name.lower()
    sheets = {}
    if "datamatrix" in name:
        beside = {file.name.lower(): file for file in path.parent.iterdir()}
        for part in ("sampleMetadata", "variableMetadata"):
            if file := beside.get(name.replace("datamatrix", part.lower())):
                grids = read_grids(file, encoding=request.options.encoding)
                sheets[part] = file, next(iter(grids.values()))
    if "sampleMetadata" in sheets and not request.ids:  # its ids show where the samples are
        request = replace(request, ids=frozenset(read_sheet(sheets["sampleMetadata"][1])[0].cells))
    table = _read_grid(grid, request, path)
    for part, (file, sheet) in sheets.items():
        if _join_sheet(table, part, sheet, request):
            table.companions.append(file)
            table.notes.append(f"{file_name(sheet.name)}, which lies beside it, was joined.")
    return table
