"""Tables with one column per sample, the shape of most export formats."""

import re
from collections.abc import Sequence
from dataclasses import replace

from metabkit.core.errors import InputError
from metabkit.core.wording import listing
from metabkit.io.cells import words
from metabkit.io.cells.numbers import is_number, is_text, read_block
from metabkit.io.layouts.header import Body, mostly_text
from metabkit.io.layouts.names import fill_right, told_apart
from metabkit.io.layouts.quantities import choose_quantity, split_quantities
from metabkit.io.layouts.rows import (
    class_codes,
    describe_sheet,
    peel_totals,
    positions_of,
    surely_design,
)
from metabkit.io.layouts.table import Column, ReadRequest, Table, lookup, stated_limits


def read_columns(body: Body, request: ReadRequest) -> Table:
    """A table with one column per sample."""
    chosen = request.options.columns
    labels = _label_rows(body, request)
    full = body
    body = body.without(list(labels))
    body, _ = peel_totals(body)
    other = positions_of(body.names, [*chosen.other, *filter(None, [chosen.feature])])
    measured = positions_of(body.names, chosen.measured)
    other |= before_raw_files(body, request)
    about = [
        j
        for j in body.positions
        if j not in measured
        and (j in other or j == body.positions[0] or is_annotation(body, j, request))
    ]
    samples = sorted(set(body.positions) - set(about))
    which = ""
    notes: list[str] = []
    by_sample: dict[str, int] = {}
    found = split_quantities(body)
    shared = [suffix for suffix, columns in found.columns.items() if len(columns) > 1]
    # "Control 1" and "Control 2" beside "Control area" are replicates, not quantities.
    if found.offered and len(shared) > 1 and not any(suffix[-1:].isdigit() for suffix in shared):
        which, notes = choose_quantity(found.offered, request, body.grid.name)
        by_sample = {name: j for name, j in found.columns[which].items() if j not in other}
        notes.insert(0, f"Each sample has several columns: {listing(found.columns)}.")
        samples = list(by_sample.values())
        about = [j for j in body.positions if j in other or j not in found.positions]
    if not samples:
        raise describe_sheet(full)
    shapes = [re.sub(r"\d+", "0", body.names[j]) for j in (*about[:1], samples[0])]
    if not about or (len(set(shapes)) == 1 and about[0] not in body.textual | body.unnamed):
        raise InputError(
            f"{body.grid.place(body.header)}, column 1: the first column holds a sample's values, "
            "so the features have no names. Add a column of names in front."
        )
    above = [i for i in range(body.header) if any(body.across(i, samples[1:], "").cells)]
    fields = []
    for i in above:
        label = next(filter(None, reversed(body.grid.row(i)[: samples[0]])), "")
        row = body.across(i, samples, label or f"row {body.grid.numbers[i]}")
        fields.append(row if label else fill_right(row))
    ids = lookup(fields, words.SAMPLE.best(column.name for column in fields) or "")
    heading = body.heading(samples)
    if ids is not None and len(set(heading.cells)) < len(samples):  # the header holds the groups
        fields = [*(c for c in fields if c is not ids), replace(heading, name="Label")]
    else:
        ids = heading
    kind = "a table with samples in columns"
    fields += [body.across(i, samples, name) for i, name in labels.items()]
    cells = list(by_sample) or ids.cells
    table = from_columns(body, request, kind, samples, about, ids=cells, fields=fields)
    table = table.of_quantity(which, notes)
    if table.fields:
        table.notes.append(
            f"Rows that describe the samples: {listing(c.name for c in table.fields)}."
        )
    if len(above) < body.header:
        table.notes.append(f"The header is row {body.grid.numbers[body.header]}.")
    if late := [body.names[j] for j in about[1:] if j > samples[0] and j in body.textual]:
        table.notes.append(f"Text, so not read as samples: {listing(late)}.")
    if numeric := [body.names[j] for j in about[1:] if j not in body.textual]:
        table.notes.append(
            f"Taken to describe the features, so not read as samples: {listing(numeric, 20)} "
            "(columns: {measured: [...]} says otherwise)."
        )
    return table


def before_raw_files(body: Body, request: ReadRequest) -> set[int]:
    """Where the table ends in raw-file names, what comes before them is no sample."""
    files = [j for j in body.positions if words.RAW_FILE.search(body.names[j])]
    if len(files) < 2 or files != body.positions[-len(files) :]:
        return set()
    return {
        j
        for j in body.positions[: -len(files)]
        if body.names[j] not in request.ids and not words.LIKE_SAMPLE.search(body.names[j])
    }


def is_annotation(body: Body, j: int, request: ReadRequest) -> bool:
    """Whether a column of a table with samples in columns describes the features."""
    name = body.names[j]
    if name in request.ids or name in request.options.columns.measured:
        return False
    if j in body.textual:
        decimals = any(is_number(cell) and not cell.isdigit() for cell in body.probe[j])
        extra = {words.caseless(word) for word in request.options.missing}
        unmeasured = all(words.caseless(c) in extra for c in body.probe[j] if is_text(c))
        return name in words.ANNOTATION or not (decimals or unmeasured)
    return name in words.ANNOTATION and j not in body.unnamed


def _label_rows(body: Body, request: ReadRequest) -> dict[int, str]:
    """The rows that describe the samples, with their names."""
    first = body.column(body.positions[0]).cells
    named = positions_of(first, request.named)
    measured = positions_of(first, request.options.columns.measured)
    numeric = [j for j in body.positions[1:200] if body.names[j] not in words.ANNOTATION]
    last = body.grid.row(body.rows[-1])
    numeric = [j for j in numeric if not is_text(last[j])] or numeric
    found = {}
    leading = True
    for n, (i, label) in enumerate(zip(body.rows, first, strict=True)):
        if leading:
            row = body.grid.row(i)
            cells = [row[j] for j in numeric]
            label = label or next(filter(None, row[: numeric[0] if numeric else 0]), "")
            wordy = mostly_text(cells) and not any("." in c and is_number(c) for c in cells)
            design = label in words.DESIGN and surely_design(label, cells)
            coded = n < 2 and body.names[body.positions[0]] in words.SAMPLE and class_codes(cells)
            design = design or (coded and not words.LIKE_FEATURE.search(label))
            design = design or label.upper().startswith("#CLASS")
            leading = n not in measured and (n in named or design or wordy)
        late = len(label) > 3 and any(label in kind for kind in words.ROLES.values())
        if leading or n in named or (late and n not in measured):
            found[i] = label or f"row {body.grid.numbers[i]}"
    return found if len(found) < len(body.rows) else {}


def from_columns(
    body: Body,
    request: ReadRequest,
    kind: str,
    samples: Sequence[int],
    about: Sequence[int],
    *,
    ids: Sequence[str] | None = None,
    features: Column | None = None,
    fields: Sequence[Column] = (),
) -> Table:
    """The table whose `samples` columns hold measurements and whose `about` columns annotate.

    `ids` and `fields` have a cell for each of `samples`.
    """
    other = positions_of(body.names, request.options.columns.other)
    kept = [n for n, j in enumerate(samples) if j not in other]
    about = [*about, *sorted(other.intersection(samples))]
    samples = [samples[n] for n in kept]
    ids = ids and [ids[n] for n in kept]
    if not samples:
        raise InputError(
            f"{body.grid.place(body.header)}: this is {kind}, but no column holds a sample's "
            "values. Export it again with the abundances."
        )
    heading = body.heading(samples, ids)
    heading.require_unique("sample id")
    annotations = body.columns(about)
    notes = list(body.notes)
    if chosen := lookup(annotations, request.options.columns.feature or ""):
        features = chosen
    elif features is None:
        features = feature_names(annotations)
        if len(annotations) > 1:
            notes.append(f'Features are named by "{features.name}" (set by columns: {{feature}}).')
    features = told_apart(features, annotations, notes)
    features.require_unique("feature name", ", or name another column as columns: {feature: ...}")
    block = read_block(body.grid, body.rows, samples, body.names, request.options)
    stated = stated_limits(annotations, block.decimal)
    limits = block.limits({name: limit[:, None] for name, limit in stated.items()})
    return Table(
        body.grid.name,
        kind,
        block.values.T,
        heading,
        features.cells,
        [column.take(kept) for column in fields],
        [
            replace(column, cells=["" if cell == "null" else cell for cell in column.cells])
            for column in annotations
            if column is not features
        ],
        decimal=block.decimal,
        notes=notes + block.notes,
        named_by=features.name,
        limits=None if limits is None else limits.T,
    )


def feature_names(annotations: list[Column]) -> Column:
    """The annotation that names the features: the first, unless it is a number and has a better."""
    first = annotations[0]
    if not all(map(is_number, first.cells)):
        return first
    for column in annotations[1:]:
        complete = len(set(column.cells) - {""}) == len(column.cells)
        if complete and (column.name in words.FEATURE or words.key(column.name) == "name"):
            return column
    if len(set(first.cells)) < len(first.cells) and first.name in words.CHEMISTRY:
        # Isomers share an m/z and differ in retention time; XCMS has mzmin and mzmax in between.
        others = [column for column in annotations[1:] if column.name in words.CHEMISTRY]
        for second in [c for c in others if c.name.lower() not in ("mzmin", "mzmax")][:1]:
            cells = [f"{a}_{b}" for a, b in zip(first.cells, second.cells, strict=True)]
            return Column(f"{first.name}_{second.name}", cells, first.places)
    return first
