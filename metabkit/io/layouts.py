"""Plain tables with samples in rows or in columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from metabkit.errors import InputError, count, listing, suggest
from metabkit.io import words
from metabkit.io.header import Body, mostly_text
from metabkit.io.numbers import is_missing, is_number, is_text, read_block
from metabkit.io.table import Column, NoMeasurements, Request, Table, looks_like_id, lookup

_UNIT = re.compile(
    r"[(\[]?([fpnuµμmk]?(m|mol|g|l)(/\w+)?|a\.?u\.?|%|cps|counts?|pp[mb]|units?|area)[)\]]?", re.I
)


def located(names: Sequence[str], wanted: Sequence[str]) -> set[int]:
    """The positions of those of the `wanted` names that exist."""
    return {j for name in wanted if (j := words.find(name, names)) is not None}


def split_columns(body: Body, request: Request) -> tuple[list[int], list[int], list[str]]:
    """The columns that describe samples, those that measure them, and notes on the choice."""
    named = located(body.names, request.named)
    measured = located(body.names, request.options.columns.measured)
    extra = {words.fold(word) for word in request.options.missing}
    fields: list[int] = []
    features: list[int] = []
    guessed: list[str] = []
    for j in body.positions:
        name, cells = body.names[j], body.probe[j]
        if j in measured:
            features.append(j)
        elif j in named:
            fields.append(j)
        elif j in body.textual:
            # Decimals among words are a measurement with many unknown ways of saying "none".
            decimals = any(is_number(c) and not c.isdigit() for c in cells)
            unmeasured = all(words.fold(c) in extra for c in cells if is_text(c)) and bool(extra)
            is_feature = (features and decimals) or unmeasured
            (features if is_feature and name not in words.DESIGN else fields).append(j)
        elif (j not in body.unnamed or not features) and _is_design(body, j, bool(features)):
            fields.append(j)
            guessed += [name] if any(map(is_number, cells)) and j not in body.unnamed else []
        else:
            features.append(j)
    notes = []
    if guessed and features:
        notes.append(
            f"Taken to describe the samples, so not read as features: {listing(guessed, 20)} "
            "(columns: {measured: [...]} says otherwise)."
        )
    first = features[0] if features else len(body.names)
    if late := [body.names[j] for j in fields if j > first and j in body.textual - named]:
        notes.append(f"Text, so not read as features: {listing(late)}.")
    return fields, features, notes


def _is_design(body: Body, j: int, among_features: bool) -> bool:
    """Whether a column of numbers is plainly no measurement."""
    name, cells = body.names[j], body.probe[j]
    if name in words.DESIGN or name in words.SUMMARY or name == "#":
        return _surely_design(name, cells)
    if among_features or not all(cell.isdigit() for cell in cells):
        return False
    if any(map(looks_like_id, cells)) and min(map(len, cells)) < 16:
        return True
    if body.positions[1:2] == [j] and body.positions[0] in body.textual:
        return len(cells) >= 6 and set(cells) in ({"0", "1"}, {"1", "2"})  # a class label
    if j != body.positions[0] or len(body.positions) < 3:
        return False
    following = body.positions[1]
    if following in body.textual or body.names[following] in words.DESIGN:
        return name not in words.FEATURE and not words.LIKE_FEATURE.search(name)
    numbers = [int(cell) for cell in body.column(j).cells if cell.isdecimal()]
    return len(numbers) > 3 and numbers == list(range(1, len(numbers) + 1))


def _surely_design(name: str, cells: Sequence[str]) -> bool:
    """NR and NO are metabolites too, but a counter or a time is a short or a repeated number."""
    if len(words.key(name)) > 2 or words.key(name) in ("is", "id", "qc", "od"):
        return True
    filled = [cell for cell in cells if is_number(cell)]
    return all(c.isdigit() and len(c) < 4 for c in filled) or len(set(filled)) <= len(filled) / 2


def sample_id(fields: Sequence[Column], request: Request) -> Column | None:
    """The column that identifies samples, if there is one."""
    names, columns = [column.name for column in fields], request.options.columns
    if columns.sample is not None and (j := words.find(columns.sample, names)) is not None:
        return fields[j]
    roles = located(names, [name for name in columns.roles().values() if isinstance(name, str)])
    free = [column for j, column in enumerate(fields) if j not in roles]
    if request.ids:
        shared = [len(request.ids.intersection(column.cells)) for column in fields]
        if fields and max(shared) > len(fields[0].cells) / 2:
            best = fields[shared.index(max(shared))]
            if not all(cell.isdigit() for cell in best.cells) or best.name in words.SAMPLE:
                return best
    timed = columns.time is not None or words.TIME.best(names) is not None
    if (name := words.SAMPLE.best(column.name for column in free)) is not None:
        column = fields[names.index(name)]
        repeats = len(set(column.cells)) <= 0.6 * len(column.cells)
        if not (timed and repeats and words.key(name) in ("id", "name", "identifier")):
            return column
    for column in fields[:2]:
        if column.name in words.COUNTER and column is not fields[-1] and column.cells[0].isdigit():
            continue  # a row counter is the id only if nothing better follows
        subject = column.name in words.SUBJECT or column not in free
        other_role = column.name in words.DESIGN and column.name not in words.COUNTER
        distinct = len(set(column.cells)) / len(column.cells)
        if subject and not timed and column.name not in words.GROUP:
            return column if distinct > (0.9 if column in free else 0.9999) else None
        return column if distinct > 0.6 and not subject and not other_role else None
    return None


def read_rows(body: Body, request: Request) -> Table:
    """A table with one row per sample."""
    body, about = peel_feature_rows(body)
    body, totals = peel_totals(body)
    positions, features, notes = split_columns(body, request)
    if not features:
        raise describe_sheet(body)
    heading = body.heading(features)
    heading.require_unique("feature name")
    named = {body.names[j] for j in located(body.names, request.named)}
    body.heading([j for j in body.positions if body.names[j] in named]).require_unique("name")
    fields = body.columns(positions)
    ids = sample_id(fields, request)
    block = read_block(body.grid, body.rows, features, body.names, request.options)
    return Table(
        body.grid.name,
        "a table with samples in rows",
        block.values,
        ids,
        heading.cells,
        fields,
        [body.across(i, features, name) for i, name in about.items()],
        decimal=block.decimal,
        notes=[*body.notes, *skipped_above(body), *notes, *block.notes],
        dropped=totals,
    )


def skipped_above(body: Body) -> list[str]:
    """A note on the rows above the header."""
    if not body.header:
        return []
    row = body.grid.numbers[body.header]
    return [f"The header is row {row}; {count(body.header, 'row')} above it held no data."]


def peel_feature_rows(body: Body) -> tuple[Body, dict[int, str]]:
    """Rows below the header that describe the features: units, m/z, database ids."""
    found = {}
    for i in body.rows[: min(8, len(body.rows) - 1)]:
        row = body.grid.row(i)
        label, *cells = (row[j] for j in body.positions[:200])
        filled = [cell for cell in cells if cell and (not label or not is_missing(cell))]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled) / 2
        wordy = bool(filled) and not any(map(is_number, filled))
        if label in words.CHEMISTRY and not label.isupper() and not any(map(str.isdigit, label)):
            found[i] = label
        elif wordy and (units or not label or label in words.ANNOTATION):
            found[i] = "unit" if units else label or f"row {body.grid.numbers[i]}"
        else:
            break
        body.notes.append(f"Row {body.grid.numbers[i]} describes the features and is no sample.")
    return body.without(list(found)), found


def peel_totals(body: Body) -> tuple[Body, dict[str, str]]:
    """Rows at the end that sum up the others."""
    found = {}
    for i in reversed(body.rows[1:]):
        labels = [cell for cell in body.grid.row(i)[:200] if is_text(cell)]
        if len(labels) != 1 or labels[0] not in words.SUMMARY:
            break
        if any(
            labels[0] in cells for cells in body.grid.columns(body.positions[:3], body.rows[:-6])
        ):
            break  # SD is also a standard diet, and a group's label repeats
        found[i] = labels[0]
        body.notes.append(f'Row {body.grid.numbers[i]}, "{labels[0]}", is a summary: left out.')
    return body.without(list(found)), dict.fromkeys(found.values(), "a summary row")


def describe_sheet(body: Body) -> NoMeasurements:
    """What a table without measurements is."""
    names = [body.names[j] for j in body.positions]
    facts = {"n_rows": len(body.rows), "columns": names}
    shape = f"It has {count(len(body.rows), 'row')} and the columns {listing(names, 12)}."
    name = body.grid.name
    if len(names) <= 3 and words.key(names[0]).startswith("pathway"):
        advice = f"{shape} In a study file it belongs under pathways: {{source: ...}}."
        return NoMeasurements(name, "a table of pathways", advice, **facts)
    chemical = any(n in words.CHEMISTRY or n in words.FEATURE for n in names)
    if words.key(names[0]) == "variablemetadata" or (chemical and names[0] not in words.SAMPLE):
        advice = f"{shape} In a study file it belongs under features."
        return NoMeasurements(name, "a feature sheet", advice, **facts)
    if len(names) > 1 and (words.key(names[0]) == "samplemetadata" or words.DESIGN.best(names)):
        advice = (
            f"{shape} In a study file it belongs under samples. If some of its columns are "
            "measurements, list them under columns: {measured: [...]}."
        )
        return NoMeasurements(name, "a sample sheet", advice, **facts)
    raise InputError(
        f'{body.places[0]}, column "{names[-1]}": no column holds numbers. {shape} Check that '
        "this is the table of measurements and that header_row is right."
    )


def read_columns(body: Body, request: Request) -> Table:
    """A table with one column per sample."""
    chosen = request.options.columns
    labels = _label_rows(body, request)
    full, body = body, body.without(list(labels))
    body, _ = peel_totals(body)
    other = located(body.names, [*chosen.other, *filter(None, [chosen.feature])])
    measured = located(body.names, chosen.measured)
    about = [
        j
        for j in body.positions
        if j not in measured
        and (j in other or j == body.positions[0] or is_annotation(body, j, request))
    ]
    samples = sorted(set(body.positions) - set(about))
    if not samples:
        raise describe_sheet(full)
    shapes = [re.sub(r"\d+", "0", body.names[j]) for j in (*about[:1], samples[0])]
    if not about or (len(set(shapes)) == 1 and about[0] not in body.textual | body.unnamed):
        raise InputError(
            f"{body.grid.place(body.header)}, column 1: the first column holds a sample's values, "
            "so the features have no names. Add a column of names in front."
        )
    table = from_columns(body, request, "a table with samples in columns", samples, about)
    above = [i for i in range(body.header) if any(body.across(i, samples[1:], "").cells)]
    for i in above:
        label = next(filter(None, reversed(body.grid.row(i)[: samples[0]])), "")
        row = body.across(i, samples, label or f"row {body.grid.numbers[i]}")
        table.fields.append(row if label else fill_right(row))
    table.fields += [body.across(i, samples, name) for i, name in labels.items()]
    if table.fields:
        table.notes.append(
            f"Rows that describe the samples: {listing(c.name for c in table.fields)}."
        )
    if len(above) < body.header:
        table.notes.append(f"The header is row {body.grid.numbers[body.header]}.")
    if numeric := [body.names[j] for j in about[1:] if j not in body.textual]:
        table.notes.append(
            f"Taken to describe the features, so not read as samples: {listing(numeric, 20)} "
            "(columns: {measured: [...]} says otherwise)."
        )
    return table


def is_annotation(body: Body, j: int, request: Request) -> bool:
    """Whether a column of a table with samples in columns describes the features."""
    name = body.names[j]
    if name in request.ids:
        return False
    if j in body.textual:
        decimals = any(is_number(cell) and not cell.isdigit() for cell in body.probe[j])
        extra = {words.fold(word) for word in request.options.missing}
        unmeasured = all(words.fold(c) in extra for c in body.probe[j] if is_text(c))
        return name in words.ANNOTATION or not (decimals or unmeasured)
    return name in words.ANNOTATION and j not in body.unnamed


def _label_rows(body: Body, request: Request) -> dict[int, str]:
    """The rows that describe the samples, with their names."""
    first = body.column(body.positions[0]).cells
    named = located(first, request.named)
    measured = located(first, request.options.columns.measured)
    numeric = [j for j in body.positions[1:200] if body.names[j] not in words.ANNOTATION]
    last = body.grid.row(body.rows[-1])
    numeric = [j for j in numeric if not is_text(last[j])] or numeric
    found, leading = {}, True
    for n, (i, label) in enumerate(zip(body.rows, first, strict=True)):
        if leading:
            row = body.grid.row(i)
            cells = [row[j] for j in numeric]
            label = label or next(filter(None, row[: numeric[0] if numeric else 0]), "")
            wordy = mostly_text(cells) and not any("." in c and is_number(c) for c in cells)
            design = label in words.DESIGN and _surely_design(label, cells)
            leading = n not in measured and (n in named or design or wordy)
        late = len(label) > 3 and any(label in kind for kind in words.ROLES.values())
        if leading or n in named or (late and n not in measured):
            found[i] = label or f"row {body.grid.numbers[i]}"
    return found if len(found) < len(body.rows) else {}


def fill_right(row: Column) -> Column:
    """Repeat each label over the empty cells after it, as merged cells leave them."""
    cells = list(row.cells)
    for j in range(1, len(cells)):
        cells[j] = cells[j] or cells[j - 1]
    return replace(row, cells=cells)


def from_columns(
    body: Body,
    request: Request,
    kind: str,
    samples: Sequence[int],
    about: Sequence[int],
    *,
    ids: Sequence[str] | None = None,
    features: Column | None = None,
) -> Table:
    """The table whose `samples` columns hold measurements and whose `about` columns annotate."""
    if not samples:
        raise InputError(
            f"{body.grid.place(body.header)}: this is {kind}, but no column holds a sample's "
            "values. Export it again with the abundances."
        )
    heading = body.heading(samples, ids)
    heading.require_unique("sample id")
    annotations, notes = body.columns(about), list(body.notes)
    if chosen := lookup(annotations, request.options.columns.feature or ""):
        features = chosen
    elif features is None:
        features = _feature_names(annotations)
        if len(annotations) > 1:
            notes.append(f'Features are named by "{features.name}" (set by columns: {{feature}}).')
    features.require_unique("feature name", ", or name another column as columns: {feature: ...}")
    block = read_block(body.grid, body.rows, samples, body.names, request.options)
    return Table(
        body.grid.name,
        kind,
        block.values.T,
        heading,
        features.cells,
        annotations=[column for column in annotations if column is not features],
        decimal=block.decimal,
        notes=notes + block.notes,
        named_by=features.name,
    )


def _feature_names(annotations: list[Column]) -> Column:
    first = annotations[0]
    if not all(map(is_number, first.cells)):
        return first
    for column in annotations[1:]:
        complete = len(set(column.cells) - {""}) == len(column.cells)
        if complete and (column.name in words.FEATURE or words.key(column.name) == "name"):
            return column
    if len(set(first.cells)) < len(first.cells) and first.name in words.CHEMISTRY:
        for second in annotations[1:2]:  # isomers share an m/z and differ in retention time
            if second.name in words.CHEMISTRY:
                cells = [f"{a}_{b}" for a, b in zip(first.cells, second.cells, strict=True)]
                return Column(f"{first.name}_{second.name}", cells, first.places)
    return first


def distinct_names(names: Column, fallback: Sequence[str], notes: list[str]) -> Column:
    """Names for a format in which identifications may be absent or shared between rows."""
    cells = ["" if words.fold(c) in ("", "null", "unknown", "na", "-") else c for c in names.cells]
    uses = Counter(cells)
    if shared := [name for name, n in uses.items() if name and n > 1]:
        notes.append(f"Rows that share a name have their id added to it: {listing(shared, 4)}.")
    cells = [
        other if not name else name if uses[name] == 1 else f"{name} ({other})"
        for name, other in zip(cells, fallback, strict=True)
    ]
    return replace(names, cells=cells)


def choose_quantity(offered: Sequence[str], request: Request, name: str) -> tuple[str, list[str]]:
    """Which of a file's sets of values to read, by default the first, and a note saying so."""
    wanted = request.options.quantity
    position = 0 if wanted is None else words.find(wanted.replace("ized", "ised"), offered)
    position = offered.index(wanted) if wanted in offered else position
    if position is None:
        raise InputError(f'{name} has no quantity "{wanted}". {suggest(wanted, offered)}')
    chosen = offered[position]
    others = " or ".join(other for other in offered if other != chosen)
    return chosen, [f'The values are its "{chosen}" (or set quantity: {others}).'] * bool(others)
