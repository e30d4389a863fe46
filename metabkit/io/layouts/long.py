"""Long tables: one row per sample and feature."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.study import Caution
from metabkit.core.variation import codes_of
from metabkit.core.wording import count, listing
from metabkit.io.cells import words
from metabkit.io.cells.numbers import read_block
from metabkit.io.cells.opening import check_size
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.rows import peel_feature_rows, peel_totals, positions_of, skipped_above
from metabkit.io.layouts.table import Column, ReadRequest, Table, lookup, no_column, stated_limits

# These end no name, unlike the signs of NAD+, 5' or Metabolon's asterisk.
_PUNCTUATION = frozenset('.,;:_!?/\\|`´"')
_FULL = 0.95  # of the cells have a row, in a table where a gap is remarkable
_MOST_NAMED = 5


def long_columns(body: Body, request: ReadRequest) -> tuple[int, int] | None:
    """The columns of feature names and of values, if the table has one row per value."""
    chosen = request.options.columns
    asked = request.options.layout == "long"
    quantity = body.find(request.options.quantity or "")
    if len(body.positions) > 60 and not asked and chosen.value is None:
        return None
    for name in (chosen.value, chosen.feature if asked or chosen.value else None):
        if name is not None and body.find(name) is None:
            raise no_column(body.grid.name, name, body.names)
    named = positions_of(body.names, request.named)
    free = {body.names[j]: j for j in body.positions if j not in named}
    numeric = [
        name
        for name, j in free.items()
        if j not in body.textual and name not in words.DESIGN and name not in words.ANNOTATION
    ]
    value = chosen.value or (None if quantity is None else body.names[quantity])
    value = value or words.VALUE.best(n for n in free if n in numeric or not numeric)
    value = value or (numeric[0] if len(numeric) == 1 else None)
    repeating = [n for n, j in free.items() if n != value and _repeats(body, j, value)]
    feature = chosen.feature or words.FEATURE.best(repeating) or words.VARIABLE.best(repeating)
    if feature is None and value is not None and value in words.VALUE:
        feature = next((name for name in repeating if words.key(name) == "mz"), None)
    if feature is None and len(numeric) <= 1:
        unknown = [n for n in repeating if free[n] in body.textual and n not in words.DESIGN]
        feature = unknown[-1] if unknown else None
    at_feature = body.find(feature or "")
    at_value = body.find(value or "")
    if at_feature is None or at_value is None:
        if asked or chosen.value is not None:
            raise InputError(
                f"{body.grid.place(body.header)}: a long table needs a column of feature names "
                "and one of values. Name them: columns: {feature: ..., value: ...}."
            )
        if (
            numeric
            and feature in repeating
            and feature in words.FEATURE
            and _is_crossed(body, free[feature])
        ):
            raise InputError(
                f'{body.grid.place(body.header)}, column "{feature}": this looks like a long '
                f"table, but which of {listing(numeric)} holds the values is ambiguous. Set "
                "columns: {value: ...}, or layout: rows if it is not long."
            )
        return None
    alone = body.names[at_feature] in words.FEATURE and body.names[at_value] in words.VALUE
    alone = alone and len(numeric) == 1 and len(set(body.column(at_feature).cells)) == 1
    if asked or chosen.value is not None or alone or _is_crossed(body, at_feature):
        return at_feature, at_value
    return None


def _repeats(body: Body, j: int, value: str | None) -> bool:
    name = body.names[j]
    if value is None and name not in words.FEATURE:
        return False
    if j not in body.textual and name not in words.FEATURE and words.key(name) != "mz":
        return False
    cells = body.grid.column(j, body.rows[:100_000])
    return len(set(cells)) <= 0.7 * len(cells)


def _is_crossed(body: Body, feature: int) -> bool:
    """Whether samples have several rows, each for another feature."""
    others = [j for j in body.positions if j != feature]
    ids = [
        j for j in others if body.names[j] in words.SAMPLE and body.names[j] not in words.ANNOTATION
    ]
    who = ids[:1] or [
        j for j in others if body.names[j] in words.SUBJECT or words.key(body.names[j]) == "id"
    ]
    who = who or [j for j in others if j in body.textual][:1]
    when = [j for j in others if body.names[j] in words.TIME]
    if not who + when:
        return False
    columns = body.grid.columns([feature, *who, *when], body.rows)
    samples = set(zip(*columns[1:], strict=True))
    return len(set(zip(*columns, strict=True))) >= 1.4 * len(samples)


def _codes(columns: Sequence[Column], size: int) -> np.ndarray:
    """The rows numbered by their combination of cells, in order of appearance."""
    return codes_of(np.zeros(size), *(np.array(column.cells, dtype=object) for column in columns))


def _sample_keys(columns: list[Column], feature: Column, request: ReadRequest) -> list[Column]:
    """The fewest columns that, with the feature, tell the rows of a long table apart."""
    chosen = request.options.columns
    size = len(feature.cells)
    names = [column.name for column in columns]

    def role(name: str, kind: words.Words) -> list[Column]:
        given = getattr(chosen, name)
        found = given if isinstance(given, str) else kind.best(names)
        return list(filter(None, [lookup(columns, found or "")]))

    def repeats(keys: list[Column]) -> float:
        return 1 - (_codes([feature, *keys], size).max() + 1) / size

    keys = role("sample", words.SAMPLE)
    if keys and chosen.sample is None and words.key(keys[0].name) in ("id", "name", "identifier"):
        keys = keys if repeats(keys) < repeats([]) else []
    keys = keys or [*role("subject", words.SUBJECT), *role("time", words.TIME)]
    rest = [*role("time", words.TIME), *role("group", words.GROUP)]
    rest += [c for c in columns if c.name in words.DESIGN and c.name not in words.COUNTER]
    rest += [c for c in columns if c.typed(".").dtype.kind != "f"] if repeats(keys) > 0.2 else []
    for column in rest:  # a few repeats are mistakes; many show that a column is lacking
        if (now := repeats(keys)) <= 0.2:
            break
        if repeats([*keys, column]) < now:
            keys.append(column)
    return keys


def _merge_spellings(
    feature: Column, rows: np.ndarray, across: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Names that differ only in case are one feature, unless a sample has a value for both."""
    names = list(dict.fromkeys(feature.cells))
    folded = pd.factorize(np.array([words.caseless(name) for name in names], dtype=object))[0]
    if folded.max() + 1 == len(names):
        return across, []
    pairs = pd.DataFrame({"sample": rows, "feature": folded[across]})
    apart = np.isin(folded, pairs["feature"][pairs.duplicated()])
    each = np.arange(len(names))
    target = np.where(apart, each, np.unique(folded, return_index=True)[1][folded])
    return pd.factorize(target[across])[0], [names[j] for j in each[target != each]]


def _stray_characters(
    names: Column, present: np.ndarray, confirmed: Sequence[str]
) -> list[Caution]:
    """A caution about names that are another's but for the last character, and fill its gaps.

    `present` is samples × features, true where the file has a row. Punctuation is always suspect.
    Another character can make a real name, as in NAD and NADH, so it counts only if its single row
    is the other's only gap in a table that is otherwise full. A longer number never counts.
    """
    folded = [words.caseless(name) for name in names.cells]
    position = {name: j for j, name in enumerate(folded)}
    uses = present.sum(axis=0)
    found = []
    for longer, name in enumerate(folded):
        shorter = position.get(name[:-1].rstrip())
        if shorter is None or name[-2:].isdigit() or present[:, [shorter, longer]].all(1).any():
            continue
        rare, usual = (shorter, longer) if uses[shorter] < uses[longer] else (longer, shorter)
        only_gap = uses[rare] == 1 and uses[usual] == len(present) - 1 > 2
        full = uses.sum() >= _FULL * len(present) * (len(uses) - 1)
        if (name[-1] in _PUNCTUATION or (only_gap and full)) and names.cells[rare] not in confirmed:
            found.append(
                f'{names.where(rare)}: "{names.cells[rare]}" differs from "{names.cells[usual]}" '
                f"only by a last character, and was read as a feature of its own with "
                f"{count(int(uses[rare]), 'value')}."
            )
    if not found:
        return []
    rest = len(found) - _MOST_NAMED
    more = f" The same goes for {count(rest, 'other name')}." if rest > 0 else ""
    remedy = (
        "If it is a slip, correct the name in the file. If it is another feature, list it under "
        "columns: {measured: [...]}."
    )
    return [Caution("stray-character", f"{' '.join(found[:_MOST_NAMED])}{more} {remedy}")]


def read_long(body: Body, request: ReadRequest, at_feature: int, at_value: int) -> Table:
    """A table with one row per sample and feature."""
    body, _ = peel_totals(peel_feature_rows(body)[0])
    feature = body.column(at_feature)
    columns = body.columns([j for j in body.positions if j not in (at_feature, at_value)])
    keys = _sample_keys(columns, feature, request)
    return from_long(body, request, "a long table", feature, keys, at_value, columns)


def from_long(
    body: Body,
    request: ReadRequest,
    kind: str,
    feature: Column,
    keys: list[Column],
    at_value: int,
    columns: Sequence[Column],
    annotating: words.Words | None = None,
) -> Table:
    """The table whose rows are told apart by `feature` and the samples' `keys`.

    Each of `columns` goes to the samples or the features, whichever it is constant within. One
    that never varies goes to the samples, unless it is `annotating`.
    """
    size = len(body.rows)
    for column in (feature, *keys[:1] * (len(keys) == 1)):
        if "" in column.cells:
            raise InputError(f"{column.where(column.cells.index(''))}: this is empty. Fill it in.")
    rows = _codes(keys, size)
    across = _codes([feature], size)
    across, respelt = _merge_spellings(feature, rows, across)
    if (twice := pd.Series(rows * size + across).duplicated()).any():
        i = int(twice.argmax())
        earlier = int(((rows == rows[i]) & (across == across[i])).argmax())
        raise InputError(
            f'{feature.where(i)}: duplicate value of "{feature.cells[i]}" for the sample '
            f"{listing(key.cells[i] for key in keys)}, first given in row "
            f"{body.grid.numbers[body.rows[earlier]]}. Keep one, or give replicates their own ids."
        )
    first_row, first_across = (np.unique(codes, return_index=True)[1] for codes in (rows, across))
    check_size(body.grid.name, len(first_row), len(first_across))
    block = read_block(body.grid, body.rows, [at_value], body.names, request.options)

    def spread(cells: np.ndarray) -> np.ndarray:
        matrix = np.full((len(first_row), len(first_across)), np.nan)
        matrix[rows, across] = cells[:, 0]
        return matrix

    values = spread(block.values)
    stated = stated_limits(columns, block.decimal)
    limits = block.limits({name: limit[:, None] for name, limit in stated.items()})
    notes = [f'Features are in "{feature.name}" and values in "{body.names[at_value]}".']
    names = feature.take(first_across).cells
    if respelt:
        notes.append(f"Read as the feature that differs only in case: {listing(respelt)}.")
    uses = Counter(map(words.caseless, names))
    if alike := [name for name in names if uses[words.caseless(name)] > 1]:
        notes.append(f"The features {listing(alike)} differ only in case and are kept apart.")
    if values.size > size:
        notes.append(f"{count(values.size - size, 'value')} without a row: missing.")
    fields = []
    annotations = []
    varying = []
    named = positions_of([column.name for column in columns], request.named)
    for j, column in enumerate(columns):
        is_role = any(column.name in kind for kind in words.ROLES.values())
        codes = _codes([column], size)
        if is_role:
            spellings = pd.factorize(
                np.array([words.caseless(c) for c in dict.fromkeys(column.cells)])
            )
            codes = spellings[0][codes]
        differs = codes != codes[first_row][rows]
        annotates = j not in named and (codes == codes[first_across][across]).all()
        if not differs.any() and not (annotates and annotating and column.name in annotating):
            fields.append(column.take(first_row))
        elif annotates:
            annotations.append(column.take(first_across))
        elif j in named or (is_role and words.key(column.name) != "status"):
            i = int(differs.argmax())
            raise InputError(
                f'{column.where(i)}: "{column.cells[i]}" contradicts '
                f'"{column.cells[first_row[rows[i]]]}" in an earlier row of the same sample. '
                "Correct one of them."
            )
        else:
            varying.append(column.name)
    if varying:
        notes.append(f"Not used, since they vary within samples and features: {listing(varying)}.")
    is_id = len(keys) == 1 and keys[0].name not in words.TIME
    present = np.zeros(values.shape, dtype=bool)
    present[rows, across] = True
    confirmed = request.options.columns.measured
    return Table(
        body.grid.name,
        kind,
        values,
        lookup(fields, keys[0].name) if is_id else None,
        names,
        fields,
        annotations,
        decimal=block.decimal,
        notes=[*body.notes, *skipped_above(body), *notes, *block.notes],
        named_by=feature.name,
        quantity=body.names[at_value],
        limits=None if limits is None else spread(limits),
        cautions=_stray_characters(feature.take(first_across), present, confirmed),
    )
