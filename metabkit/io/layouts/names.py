"""Names and labels that a file leaves empty or repeats."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

from metabkit.core.study import Caution
from metabkit.core.wording import listing
from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.cells.numbers import to_number
from metabkit.io.layouts.sheets import same_cell
from metabkit.io.layouts.table import ReadRequest, Table


def fill_right(row: Column) -> Column:
    """Repeat each label over the empty cells after it, as merged cells leave them."""
    cells = list(row.cells)
    for j in range(1, len(cells)):
        cells[j] = cells[j] or cells[j - 1]
    return replace(row, cells=cells)


def distinct_names(names: Column, fallback: Sequence[str], notes: list[str]) -> Column:
    """Names for a format in which identifications may be absent or shared between rows."""
    cells = [
        "" if words.caseless(c) in ("", "null", "unknown", "na", "-") else c for c in names.cells
    ]
    uses = Counter(cells)
    if shared := [name for name, n in uses.items() if name and n > 1]:
        notes.append(
            f"Rows that share a name are told apart by what follows it: {listing(shared, 4)}."
        )
    cells = [
        other if not name else name if uses[name] == 1 else f"{name} ({other})"
        for name, other in zip(cells, fallback, strict=True)
    ]
    return replace(names, cells=cells)


def occurrences(keys: Iterable[Hashable]) -> list[int]:
    """1 where a key is first met, 2 where it is met again, and so on."""
    uses: Counter[Hashable] = Counter()
    found = []
    for key in keys:
        uses[key] += 1
        found.append(uses[key])
    return found


def numbered(names: Sequence[str]) -> list[str]:
    """The names, with (2) after one that is met again, and so on."""
    turns = zip(names, occurrences(names), strict=True)
    return [f"{name} ({n})" if name and n > 1 else name for name, n in turns]


def row_labels(annotations: Sequence[Column]) -> list[str]:
    """What tells features apart if their names do not: m/z and retention time, or else the row."""
    parts = []
    for label, kind in (("m/z", words.MZ), ("RT", words.RT)):
        if column := lookup(annotations, kind.best(c.name for c in annotations) or "\0"):
            numbers = (to_number(cell) or to_number(cell, ",") for cell in column.cells)
            parts.append([f"{label} {number or 0:.7g}" for number in numbers])
    rows = [f"row {n + 1}" for n in range(len(annotations[0].cells))]
    return numbered(list(map(", ".join, zip(*parts, strict=True)))) or rows


def told_apart(names: Column, annotations: Sequence[Column], notes: list[str]) -> Column:
    """A plain table's feature names. One that is used for several peaks gains what parts them."""
    if len(set(names.cells) - {""}) == len(names.cells):
        return names
    if words.RT.best(column.name for column in annotations):
        return distinct_names(names, row_labels(annotations), notes)
    if len(set(names.cells)) < len(names.cells) / 2:  # these are no names
        return names
    cells = numbered(names.cells)
    again = [new for new, old in zip(cells, names.cells, strict=True) if new != old]
    notes.append(f"Duplicate feature names were numbered, and are kept apart: {listing(again, 4)}.")
    return replace(names, cells=cells)


def study_samples(table: Table, request: ReadRequest) -> list[int]:
    """The rows that are neither blanks, standards or QCs nor left out by the settings."""
    ids = table.ids.cells if table.ids else []
    types = table.sample_types()
    labels = [c.cells for c in table.fields if c.name in words.GROUP or c.name in words.TYPE]
    excluded = set(getattr(request.options, "exclude", ()))
    rows = [
        i
        for i, name in enumerate(ids)
        if not any(map(words.LIKE_CONTROL_RUN.search, {name, *(cells[i] for cells in labels)}))
        and (types is None or types.cells[i] == "sample")
        and name not in excluded
    ]
    for setting in ("qc", "keep"):
        for name, values in getattr(request.options, setting, {}).items():
            if column := lookup(table.fields, name):
                chosen = {c for c in set(column.cells) if any(same_cell(c, v) for v in values)}
                rows = [i for i in rows if (column.cells[i] in chosen) == (setting == "keep")]
    return rows


def number_repeats(table: Table, request: ReadRequest) -> Table:
    """Tell apart the injections that an instrument's export lists under one name."""
    ids = table.ids
    assert ids is not None
    cells = numbered(ids.cells)
    if not (again := [new for new, old in zip(cells, ids.cells, strict=True) if new != old]):
        return table
    table.ids = replace(ids, cells=cells)
    table.fields = [table.ids if column is ids else column for column in table.fields]
    table.notes.append(f"Repeated sample ids were numbered: {listing(again, 4)}.")
    used = study_samples(table, request)
    turns = occurrences(ids.cells[i] for i in used)
    if real := [i for i, n in zip(used, turns, strict=True) if n > 1]:
        text = (
            "Some samples are in the file more than once, and each run counts as a sample of its "
            f"own: {listing(cells[i] for i in real)}. If they are repeated injections, list all "
            "but one of each under exclude."
        )
        table.cautions.append(
            Caution("repeated-sample", text, {"exclude": [cells[i] for i in real]})
        )
    return table
