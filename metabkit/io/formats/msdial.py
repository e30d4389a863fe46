"""MS-DIAL's alignment results."""

from pathlib import Path

from metabkit.core.wording import listing
from metabkit.io.cells import words
from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import row_matching, table_at
from metabkit.io.layouts.columns import from_columns, is_annotation
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.table import ReadRequest, Table

_LABELS = ("class", "filetype", "injectionorder", "batchid")


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """An alignment result: class rows above the header, and class means after the samples."""
    if (header := row_matching(grid, "Alignment ID")) is None:
        return None
    body = table_at(grid, header)
    above = {i: grid.row(i) for i in range(header) if sum(map(bool, grid.row(i))) > 1}
    spectra = [j for j in body.positions if body.names[j].lower().endswith("spectrum")]
    if not above and not spectra:
        return None
    # The labels of the class rows stand over the last annotation, unless they were moved or lost.
    labelled = [j for row in above.values() for j, c in enumerate(row) if words.key(c) in _LABELS]
    starts = [next(j for j, cell in enumerate(row) if cell) for row in above.values()]
    corner = max(spectra + labelled[:1]) if spectra or labelled else min(starts)
    if not spectra and not labelled and not is_annotation(body, corner, request):
        corner -= 1
    above = {i: row for i, row in above.items() if any(row[corner + 1 :])}
    after = [j for j in body.positions if j > corner]
    summaries = {
        j for j in after for row in above.values() if row[j].lower() in ("average", "stdev")
    }
    if not above:  # the means and the deviations are both headed by the class names
        tail = [body.names[j] for j in after]
        size = next((n for n in range(len(tail) // 2, 0, -1) if tail[-n:] == tail[-2 * n : -n]), 0)
        summaries = set(after[len(after) - 2 * size :])
    added = [
        j
        for j in after
        if j not in summaries
        and not any(row[j] for row in above.values())
        and is_annotation(body, j, request)
    ]
    samples = [j for j in after if j not in summaries and j not in added]
    about = [j for j in body.positions if j <= corner or j in added]
    notes = [f"Not read as samples: {listing(body.names[j] for j in added)}."] if added else []
    ids = body.column(body.find("Alignment ID") or about[0])
    title = body.find("Metabolite name")
    names = ids if title is None else distinct_names(body.column(title), ids.cells, notes)
    fields = [
        body.across(i, samples, next(filter(None, row[corner::-1]), f"row {grid.numbers[i]}"))
        for i, row in above.items()
    ]
    kind = "an MS-DIAL alignment"
    table = from_columns(body, request, kind, samples, about, features=names, fields=fields)
    if summaries:
        notes.append(f"Its {len(summaries)} Average and Stdev columns are not samples.")
    table.notes += notes
    return table
