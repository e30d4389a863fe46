"""Results tables of MultiQuant and SCIEX OS."""

from dataclasses import replace
from pathlib import Path

from metabkit.io.cells import words
from metabkit.io.cells.column import lookup
from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import also_missing, header_with, table_at
from metabkit.io.layouts.long import from_long
from metabkit.io.layouts.names import number_repeats, occurrences
from metabkit.io.layouts.quantities import quantity_column
from metabkit.io.layouts.table import ReadRequest, Table

_NO_VALUE = ("No Root", "No Peak", "degenerate", "<2 points", "Infinity", "-Infinity")
_INJECTION = words.Words("sampleindex|originalfilename|acquisitiondatetime")
_OF_COMPONENT = words.Words(r"component\w+|massinfo|is(name)?|expectedrt|concunits|polarity")


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """A row for each injection and component."""
    if (header := header_with(grid, "samplename", "componentname")) is None:
        return None
    body = table_at(grid, header)
    if (value := quantity_column(body, request)) is None:
        return None
    columns, chosen = (
        body.columns([j for j in body.positions if j != value[0]]),
        request.options.columns,
    )
    sample = lookup(columns, chosen.sample or "Sample Name") or lookup(columns, "Sample Name")
    feature = lookup(columns, chosen.feature or "") or lookup(columns, "Component Name")
    if sample is None or feature is None:
        return None
    # Blanks and QCs are injected again and again under one name.
    marks = [column.cells for column in columns if column.name in _INJECTION]
    turns = occurrences(zip(sample.cells, feature.cells, *marks, strict=True))
    runs = [str(run) for run in zip(turns, *marks, strict=True)]
    keys = [sample, replace(sample, name="injection", cells=runs)]
    columns.remove(feature)
    kind, request = "a MultiQuant results table", also_missing(request, _NO_VALUE)
    table = from_long(body, request, kind, feature, keys, value[0], columns, _OF_COMPONENT)
    table.ids = lookup(table.fields, sample.name)
    table.notes += value[1]
    return number_repeats(table, request)
