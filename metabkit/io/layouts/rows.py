"""Tables with one row per sample: which columns are measurements, and which is the id."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from metabkit.core.errors import InputError
from metabkit.core.wording import count, listing
from metabkit.io.cells import words
from metabkit.io.cells.column import looks_like_id, lookup
from metabkit.io.cells.numbers import is_missing, is_number, is_text, read_block
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.names import number_repeats, told_apart
from metabkit.io.layouts.table import Column, NoMeasurements, ReadRequest, Table, stated_limits

_UNIT = re.compile(
    r"[(\[]?([fpnuµμmk]?(m|mol|g|l)(/\w+)?|a\.?u\.?|%|cps|counts?|pp[mb]|units?|area)[)\]]?", re.I
)
_CALENDAR = re.compile(r"\b(days?|weeks?|months?|years?|date|collected|sampled)\b", re.I)


def positions_of(names: Sequence[str], wanted: Sequence[str]) -> set[int]:
    """The positions of those of the `wanted` names that exist."""
    return {j for name in wanted if (j := words.find_name(name, names)) is not None}


def split_columns(body: Body, request: ReadRequest) -> tuple[list[int], list[int], list[str]]:
    """The columns that describe samples, those that measure them, and notes on the choice."""
    named = positions_of(body.names, request.named)
    measured = positions_of(body.names, request.options.columns.measured)
    extra = {words.caseless(word) for word in request.options.missing}
    fields: list[int] = []
    features: list[int] = []
    guessed: list[str] = []
    for j in body.positions:
        name = body.names[j]
        cells = body.probe[j]
        if j in measured:
            features.append(j)
        elif j in named:
            fields.append(j)
        elif j in body.textual:
            # Decimals among words are a measurement with many unknown ways of saying "none".
            decimals = any(is_number(c) and not c.isdigit() for c in cells)
            unmeasured = all(words.caseless(c) in extra for c in cells if is_text(c)) and bool(
                extra
            )
            is_feature = (bool(fields or features) and decimals) or unmeasured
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
    texts = [j for j in fields[1:] if j in body.textual and j not in named]
    texts = [j for j in texts if body.names[j] not in words.DESIGN]
    mixed = {
        j for j in texts if body.probe[j][0][:1].isdigit() or any(map(is_number, body.probe[j]))
    }
    if late := [body.names[j] for j in texts if j > first or j in mixed]:
        notes.append(f"Text, so not read as features: {listing(late)}.")
    return fields, features, notes


def _is_design(body: Body, j: int, among_features: bool) -> bool:
    """Whether a column of numbers is plainly no measurement."""
    name = body.names[j]
    cells = body.probe[j]
    if name in words.DESIGN or name in words.SUMMARY or name == "#":
        return surely_design(name, cells)
    if among_features or not all(cell.isdigit() for cell in cells):
        return False
    if any(map(looks_like_id, cells)) and min(map(len, cells)) < 16:
        return True
    if _is_calendar(name, cells):
        return True
    if body.positions[1:2] == [j] and body.positions[0] in body.textual:
        return class_codes(cells)
    if j == body.positions[0] and words.key(name) in ("code", "tube"):
        return True
    if j != body.positions[0] or len(body.positions) < 3:
        return False
    following = body.positions[1]
    if following in body.textual or body.names[following] in words.DESIGN:
        return name not in words.FEATURE and not words.LIKE_FEATURE.search(name)
    numbers = [int(cell) for cell in body.column(j).cells if cell.isdecimal()]
    return len(numbers) > 3 and numbers == list(range(1, len(numbers) + 1))


def _is_calendar(name: str, cells: Sequence[str]) -> bool:
    """Whether whole numbers are days, by a name such as Sowing day or as a spreadsheet's dates."""
    if _CALENDAR.search(name.replace("_", " ")) and not any(map(str.isdigit, name)):
        return True
    days = {int(cell) for cell in cells if cell.isdecimal()} or {0}
    dates = min(days) > 36_500 and max(days) < min(55_000, min(days) + 1_000)  # from the year 2000
    return dates and 1 < len(days) <= len(cells) / 2


def class_codes(cells: Sequence[str]) -> bool:
    """Whether these are numbered classes: two in any order, or several in blocks."""
    uses = Counter(cells)
    numbered = any(set(uses) == {str(n + k) for n in range(len(uses))} for k in (0, 1))
    if len(cells) < 6 or len(uses) < 2 or not numbered:
        return False
    return len(uses) == 2 or (min(uses.values()) > 1 and len(list(groupby(cells))) == len(uses))


def surely_design(name: str, cells: Sequence[str]) -> bool:
    """NR and NO are metabolites too, but a counter or a time is a short or a repeated number."""
    if len(words.key(name)) > 2 or words.key(name) in ("is", "id", "qc", "od", "ph"):
        return True
    filled = [cell for cell in cells if is_number(cell)]
    return all(c.isdigit() and len(c) < 4 for c in filled) or len(set(filled)) <= len(filled) / 2


def sample_id(fields: Sequence[Column], request: ReadRequest) -> Column | None:
    """The column that identifies samples, if there is one."""
    names = [column.name for column in fields]
    columns = request.options.columns
    if columns.sample is not None and (j := words.find_name(columns.sample, names)) is not None:
        return fields[j]
    roles = positions_of(
        names, [name for name in columns.roles().values() if isinstance(name, str)]
    )
    free = [column for j, column in enumerate(fields) if j not in roles]
    if request.ids:
        shared = [len(request.ids.intersection(column.cells)) for column in fields]
        if fields and max(shared) > 0.6 * len(fields[0].cells):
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


def read_rows(body: Body, request: ReadRequest) -> Table:
    """A table with one row per sample."""
    body, about = peel_feature_rows(body, request.options.columns.other)
    body, totals = peel_totals(body)
    positions, features, notes = split_columns(body, request)
    if not features:
        raise describe_sheet(body)
    heading = told_apart(body.heading(features), [], notes)
    heading.require_unique("feature name")
    named = {body.names[j] for j in positions_of(body.names, request.named)}
    body.heading([j for j in body.positions if body.names[j] in named]).require_unique("name")
    fields = body.columns(positions)
    ids = sample_id(fields, request)
    block = read_block(body.grid, body.rows, features, body.names, request.options)
    annotations = [body.across(i, features, name) for i, name in about.items()]
    return Table(
        body.grid.name,
        "a table with samples in rows",
        block.values,
        ids,
        heading.cells,
        fields,
        annotations,
        limits=block.limits(stated_limits(annotations, block.decimal)),
        decimal=block.decimal,
        notes=[*body.notes, *skipped_above(body), *notes, *block.notes],
        dropped=totals,
    )


def from_rows(
    body: Body,
    request: ReadRequest,
    kind: str,
    features: Column,
    positions: Sequence[int],
    fields: Sequence[Column],
    ids: Column,
    annotations: Sequence[Column] = (),
    stated: Mapping[str, np.ndarray] | None = None,
) -> Table:
    """The table in which a program has put `features` at `positions`, a row for each sample.

    `annotations` and the `stated` limits are laid out like `features`.
    """
    moved = positions_of(features.cells, [n for n in request.named if lookup(fields, n) is None])
    no_value = {words.caseless(word) for word in request.options.missing}
    for n, j in enumerate(positions):  # remarks that were added by hand
        cells = set(body.column(j).cells) if j in body.textual else set()
        if any(is_text(c) and words.caseless(c) not in no_value for c in cells) and not any(
            map(is_number, cells)
        ):
            moved.add(n)
            body.notes.append(f'Text, so not read as a feature: "{features.cells[n]}".')
    kept = [n for n in range(len(positions)) if n not in moved]
    fields = [column for column in fields if any(column.cells)]
    fields += [replace(body.column(positions[n]), name=features.cells[n]) for n in sorted(moved)]
    if not kept:
        raise InputError(
            f"{body.grid.place(body.header)}: this is {kind}, but no column holds a compound's "
            "values. Export it again with them."
        )
    features = told_apart(features.take(kept), [], body.notes)
    features.require_unique("feature name")
    block = read_block(
        body.grid, body.rows, [positions[n] for n in kept], body.names, request.options
    )
    table = Table(
        body.grid.name,
        kind,
        block.values,
        ids,
        features.cells,
        fields,
        [column.take(kept) for column in annotations if any(column.cells)],
        decimal=block.decimal,
        notes=[*body.notes, *block.notes],
        limits=block.limits({name: limit[..., kept] for name, limit in (stated or {}).items()}),
    )
    return number_repeats(table, request)


def skipped_above(body: Body) -> list[str]:
    """A note on the rows above the header."""
    if not body.header:
        return []
    row = body.grid.numbers[body.header]
    return [f"The header is row {row}; {count(body.header, 'row')} above it held no data."]


def peel_feature_rows(body: Body, named: Sequence[str] = ()) -> tuple[Body, dict[int, str]]:
    """Rows below the header that describe the features: units, m/z, database ids."""
    found = {}
    if named := [name for name in named if body.find(name) is None]:
        labels = [next(filter(None, body.grid.row(i)), "") for i in body.rows]
        found = {body.rows[n]: labels[n] for n in sorted(positions_of(labels, named))}
    for i in [i for i in body.rows if i not in found][: min(8, len(body.rows) - 1)]:
        row = body.grid.row(i)
        label, *cells = (row[j] for j in body.positions[:200])
        label = label.strip("-–")
        filled = [cell for cell in cells if cell and (not label or not is_missing(cell))]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled) / 2
        wordy = bool(filled) and not any(map(is_number, filled))
        chemical = label in words.CHEMISTRY and not label.isupper()
        if chemical or re.fullmatch(r"(L?LO[DQ]|ULOQ)( ?\(.*)?", label):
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
