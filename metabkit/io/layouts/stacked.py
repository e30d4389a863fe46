"""Tables with a column per sample, and labelled rows above the header that describe the samples."""

import re
from collections import Counter
from dataclasses import replace

from metabkit.io.cells import words
from metabkit.io.cells.column import lookup
from metabkit.io.layouts.columns import from_columns, is_annotation
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.names import distinct_names, row_labels
from metabkit.io.layouts.table import ReadRequest, Table, unique_name

IDS = words.Words("(parent)?samplename", "client(identifier|sampleid)", "(parent)?sampleid")
_NAME = words.Words(*words.FEATURE.patterns[:1], r"\w*name|annotation")


def read_stacked(
    body: Body, request: ReadRequest, kind: str = "", names: words.Words = _NAME
) -> Table | None:
    """The table, if the rows above the header have labels and one of them has ids.

    Without a program's `kind`, the header must be empty over the samples, or repeat itself there.
    """
    grid = body.grid
    above = {i: row for i in range(body.header) if sum(map(bool, (row := grid.row(i))[1:])) > 2}
    starts = Counter(next(j for j, c in enumerate(row) if c and j) for row in above.values())
    corner = max(starts, key=lambda j: (starts[j], -j), default=0)
    described = {j for row in above.values() for j, cell in enumerate(row) if cell} - body.textual
    samples = [
        j
        for j in body.positions
        if j > corner and (j in described or not is_annotation(body, j, request))
    ]
    heading = body.heading(samples)
    if kind:
        labelled = is_annotation(body, corner, request) or "  " in body.names[corner]
    else:
        labelled = corner not in body.unnamed and body.names[corner] not in heading.cells
    fields = [
        body.across(i, samples, row[corner] or f"row {grid.numbers[i]}") for i, row in above.items()
    ]
    if not (corner and samples and (labelled or corner not in body.positions)):
        return None
    if not kind and len(set(heading.cells) - {""}) == len(samples):
        return None
    # The corner may head both its row and its column: "Group      HMDB".
    *label, corner_name = re.split(r"\s{2,}|(?<=^Group)\s+", body.names[corner])
    heading = replace(
        heading, name=unique_name("".join(label) or "Label", (c.name for c in fields))
    )
    if kind or len(set(heading.cells) - {""}) > 1:
        fields.append(heading)
    distinct = {c.name: c for c in fields if len(set(c.cells) - {""}) == len(samples)}
    if not distinct:
        return None
    body.names[corner] = corner_name
    best = IDS.best(distinct) or (heading.name in distinct and heading.name)
    ids = distinct[best or words.SAMPLE.best(distinct) or next(iter(distinct))]
    about = sorted(set(body.positions) - set(samples))
    columns = body.columns(about)
    notes = [f"The rows above row {grid.numbers[body.header]} describe the samples."]
    features = lookup(columns, names.best(c.name for c in columns) or "") or columns[0]
    features = distinct_names(features, body.row_ids() if kind else row_labels(columns), notes)
    table = from_columns(
        body,
        request,
        kind or "a table with samples in columns",
        samples,
        about,
        ids=ids.cells,
        features=features,
        fields=[column for column in fields if any(column.cells)],
    )
    table.ids = lookup(table.fields, ids.name)
    table.notes += notes
    return table
