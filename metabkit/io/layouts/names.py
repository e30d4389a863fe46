"""Names and labels that a file leaves empty or repeats."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

from metabkit.errors import listing
from metabkit.io.cells import words
from metabkit.io.cells.column import Column
from metabkit.io.layouts.table import Table


def fill_right(row: Column) -> Column:
    """Repeat each label over the empty cells after it, as merged cells leave them."""
    cells = list(row.cells)
    for j in range(1, len(cells)):
        cells[j] = cells[j] or cells[j - 1]
    return replace(row, cells=cells)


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


def occurrences(keys: Iterable[Hashable]) -> list[int]:
    """1 where a key is first met, 2 where it is met again, and so on."""
    uses: Counter[Hashable] = Counter()
    found = []
    for key in keys:
        uses[key] += 1
        found.append(uses[key])
    return found


def number_repeats(table: Table) -> Table:
    """Tell apart the injections that an instrument's export lists under one name."""
    ids, types = table.ids, table.sample_types()
    assert ids is not None
    turns = occurrences(ids.cells)
    if not (again := [i for i, n in enumerate(turns) if n > 1 and ids.cells[i]]):
        return table
    cells = [f"{c} ({n})" if n > 1 and c else c for c, n in zip(ids.cells, turns, strict=True)]
    table.ids = replace(ids, cells=cells)
    table.fields = [table.ids if column is ids else column for column in table.fields]
    table.notes.append(
        f"Repeated sample ids were numbered: {listing((cells[i] for i in again), 4)}."
    )
    real = [i for i in again if types is None or types.cells[i] == "sample"]
    if real := [i for i in real if not words.LIKE_CONTROL_RUN.search(cells[i])]:
        text = (
            "Some samples are in the file more than once, and each run counts as a sample of its "
            f"own: {listing(cells[i] for i in real)}. If they are repeated injections, list all "
            "but one of each under exclude."
        )
        table.cautions.append(("repeated-sample", text))
    return table
