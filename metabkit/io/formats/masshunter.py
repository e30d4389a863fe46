"""Batch tables of MassHunter Quantitative Analysis."""

import re
from dataclasses import replace
from pathlib import Path

from metabkit.core.errors import InputError
from metabkit.core.wording import listing
from metabkit.io.cells import words
from metabkit.io.cells.column import lookup
from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import header_with
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.header import Body, find_body
from metabkit.io.layouts.names import distinct_names, numbered, occurrences
from metabkit.io.layouts.quantities import choose_quantity, ranked_quantities
from metabkit.io.layouts.rows import from_rows
from metabkit.io.layouts.table import ReadRequest, Table

_TITLE = re.compile(r"(.+) (Results|Method)", re.I)
_QUALIFIER = re.compile(r"Qualifier\b", re.I)
_KIND = "a MassHunter batch table"

Blocks = list[tuple[str, dict[str, int]]]  # a title, and the columns under it by name


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """Two header rows: compounds above their quantities, or samples above theirs."""
    top = header_with(grid, r"\w+results|compoundmethod")
    if top is None or top + 2 >= len(grid) or not any(map(_TITLE.fullmatch, grid.row(top))):
        return None
    if words.QUANTITY.best(grid.row(top + 1)) is None:
        return None
    body = find_body(grid, grid.numbers[top + 1])
    blocks: Blocks = []
    for j, title in enumerate(grid.row(top)):
        if title or not blocks:
            blocks.append((title, {}))
        if j not in body.unnamed:  # the columns without a name hold flags
            blocks[-1][1].setdefault(body.names[j], j)
    request = request.also_missing(("Infinity", "-Infinity", "∞"))
    if any(words.key(title) == "compoundmethod" for title, _ in blocks):
        return _by_compound(body, request, blocks)
    return _by_sample(body, request, blocks)


def _chosen(
    body: Body, request: ReadRequest, blocks: Blocks
) -> tuple[str, list[str], list[tuple[str, int]]]:
    """The quantity, notes on it, and its column under each title."""
    sets: dict[str, list[tuple[str, int]]] = {}
    for title, columns in blocks:
        for name, j in columns.items():
            sets.setdefault(name.lower(), []).append((title, j))
    offered = [
        q for q in ranked_quantities(list(sets)) if any(any(body.probe[j]) for _, j in sets[q])
    ]
    if not offered:
        raise InputError(
            f"{body.grid.place(body.header)}: this is {_KIND}, but it has no areas, heights or "
            "concentrations. Add such a column to the table and export it again."
        )
    which, notes = choose_quantity(offered, request, body.grid.name)
    if lacking := [title for title, _ in blocks if title not in dict(sets[which])]:
        notes.append(f'Left out, since they have no "{which}": {listing(lacking)}.')
    return which, notes, sets[which]


def _by_sample(body: Body, request: ReadRequest, blocks: Blocks) -> Table:
    titled = [(_TITLE.fullmatch(title), columns) for title, columns in blocks]
    compounds = [(m, columns) for m, columns in titled if m and not _QUALIFIER.match(m[1])]
    results = [(m[1], columns) for m, columns in compounds if m[2].lower() == "results"]
    methods = {m[1]: columns for m, columns in compounds if m[2].lower() == "method"}
    which, notes, found = _chosen(body, request, results)
    # An internal standard is written again after each compound that uses it.
    cells = body.grid.columns([j for _, j in found], body.rows)
    turns = occurrences((name, *column) for (name, _), column in zip(found, cells, strict=True))
    found = [pair for pair, turn in zip(found, turns, strict=True) if turn == 1]
    if any(_QUALIFIER.match(title) for title, _ in blocks):
        notes.append("Qualifier ions are not read as features.")
    positions = [j for _, j in found]
    features = body.heading(positions, [name for name, _ in found])
    annotations = []
    for name in dict.fromkeys(name for columns in methods.values() for name in columns):
        said = [methods.get(compound, {}).get(name) for compound in features.cells]
        values = [set() if j is None else set(body.probe[j]) for j in said]
        if all(len(seen) < 2 for seen in values):
            annotations.append(replace(features, name=name, cells=["".join(v) for v in values]))
    fields = body.columns([j for m, columns in titled if not m for j in columns.values()])
    named = [column for name in ("Name", "Data File") if (column := lookup(fields, name))]
    if not named:
        raise InputError(
            f"{body.grid.place(body.header)}: this is {_KIND}, but the samples have neither Name "
            "nor Data File. Add one of these columns to the table and export it again."
        )
    ids = max(named, key=lambda column: len(set(column.cells) - {""}))
    features = distinct_names(features, [f"column {j + 1}" for j in positions], notes)
    table = from_rows(body, request, _KIND, features, positions, fields, ids, annotations)
    return table.of_quantity(which, notes)


def _by_compound(body: Body, request: ReadRequest, blocks: Blocks) -> Table:
    samples = [block for block in blocks if block[0] and not _TITLE.fullmatch(block[0])]
    which, notes, found = _chosen(body, request, samples)
    about = [j for title, under in blocks if _TITLE.fullmatch(title) for j in under.values()]
    ids = numbered([title for title, _ in found])
    columns = body.columns(about)
    names = distinct_names(lookup(columns, "Name") or columns[0], body.row_ids(), notes)
    table = from_columns(
        body, request, _KIND, [j for _, j in found], about, ids=ids, features=names
    )
    return table.of_quantity(which, notes)
