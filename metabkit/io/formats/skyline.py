"""Skyline's reports, with replicates in rows or pivoted into columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from metabkit.core.wording import count, listing
from metabkit.io.cells import words
from metabkit.io.cells.column import Column
from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import header_with, table_at
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.long import from_long
from metabkit.io.layouts.names import distinct_names, occurrences
from metabkit.io.layouts.quantities import choose_quantity, quantity_column, split_quantities
from metabkit.io.layouts.table import ReadRequest, Table

_MOLECULE = words.Words(
    "molecule(name)?|precursorionname", "peptidemodifiedsequence", "peptide(sequence)?"
)
_REPLICATE = words.Words("replicatename", "replicate", "filename")
_OWN = (
    "(precursor|product)mz|moleculelist(name)?|protein(name)?|replicatename|fragmention|totalarea"
)
_PRECURSOR = words.Words(
    "precursormz",
    "isotopelabeltype|precursor(adduct|charge)?",
    "moleculelist(name)?|protein(name)?",
)
_PRODUCT = words.Words("productmz", "fragmention|product(adduct|charge)|transition")
_OF_MOLECULE = words.Words(*_MOLECULE.patterns, *_PRECURSOR.patterns, *_PRODUCT.patterns)
_KIND = "a Skyline report"


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """A feature is a transition, or a precursor where the values are sums over transitions."""
    molecule = "|".join([*_MOLECULE.patterns, "productmz"])
    if (header := header_with(grid, molecule, rf"{_OWN}|\w+(total|normali[sz]ed)area")) is None:
        return None
    body = table_at(grid, header)
    replicate = body.find(request.options.columns.sample or "")
    replicate = body.find(_REPLICATE.best(body.names) or "") if replicate is None else replicate
    if (
        replicate is not None
        and all(map(str.isdigit, body.probe[replicate]))
        and words.TIME.best(body.names)
    ):
        return None  # a plain long table, with numbered replicates at each time
    if replicate is not None and (value := quantity_column(body, request)):
        return _read_long(body, request, replicate, *value)
    found = split_quantities(body)
    if replicate is not None or not found.offered:
        return None
    which, notes = choose_quantity(found.offered, request, grid.name)
    samples = list(found.columns[which].values())
    ids = list(found.columns[which])
    about = [j for j in body.positions if j not in found.positions]
    names = _names(body, body.columns(about), which)
    body, names = _once_each(body, names, samples, [names.cells])
    names = distinct_names(names, body.row_ids(), notes)
    fields = [
        body.across(body.rows[0], [columns[name] for name in ids], suffix.capitalize())
        for suffix, columns in found.columns.items()
        if set(columns) >= set(ids) and (suffix in words.TYPE or suffix in words.GROUP)
    ]
    table = from_columns(
        body, request, _KIND, samples, about, ids=ids, features=names, fields=fields
    )
    return table.of_quantity(which, notes)


def _read_long(
    body: Body, request: ReadRequest, replicate: int, at: int, notes: list[str]
) -> Table:
    others = [j for j in body.positions if j != at]
    names = _names(body, body.columns(others), body.names[at])
    body, names = _once_each(body, names, [at], [names.cells, body.column(replicate).cells])
    columns = body.columns(others)
    sample = columns[others.index(replicate)]
    turns = occurrences(zip(sample.cells, names.cells, strict=True))
    pairs = list(zip(names.cells, turns, strict=True))
    twice = dict.fromkeys(name for name, n in pairs if n > 1)
    # If most transitions repeat, it is the replicates that are not told apart, and that is refused.
    if twice and len(twice) < len(set(names.cells)) / 2:
        names = replace(names, cells=[f"{name} ({n})" if n > 1 else name for name, n in pairs])
        notes.append(f"Listed twice in a replicate, so numbered: {listing(twice, 4)}.")
    table = from_long(body, request, _KIND, names, [sample], at, columns, _OF_MOLECULE)
    table.notes += notes
    return table


def _once_each(
    body: Body, names: Column, values: Sequence[int], keys: Sequence[Sequence[str]]
) -> tuple[Body, Column]:
    """A precursor's total is written again for each of its transitions."""
    turns = occurrences(zip(*keys, *body.grid.columns(values, body.rows), strict=True))
    again = [i for i, n in zip(body.rows, turns, strict=True) if n > 1]
    if again:
        body.notes.append(
            f"Read once, since they repeat an earlier value: {count(len(again), 'row')}."
        )
    return body.without(again), names.take(n for n, turn in enumerate(turns) if turn == 1)


def _names(body: Body, columns: Sequence[Column], quantity: str) -> Column:
    """The molecule, and where it has several transitions, what tells them apart."""
    by_name = {column.name: column for column in columns}
    title = by_name.get(_MOLECULE.best(by_name) or "")
    title = title or Column("Molecule", [""] * len(body.rows), body.places)
    summed = re.search("total|normali[sz]ed ?area|conc|ratio", quantity, re.I)
    marks = [c for c in columns if c.name in _PRECURSOR or (c.name in _PRODUCT and not summed)]
    masses = [c for c in marks if words.key(c.name).endswith("mz")]
    marks = masses + [column for column in marks if column not in masses]
    rows = list(zip(title.cells, *(column.cells for column in marks), strict=True))
    kinds: dict[str, list[tuple[str, ...]]] = {}
    for row in dict.fromkeys(rows):
        kinds.setdefault(row[0], []).append(row)
    names = {}
    for molecule, transitions in kinds.items():
        labels = [" > ".join(row[1 : len(masses) + 1]).replace(",", ".") for row in transitions]
        for k in range(len(masses) + 1, len(marks) + 1):
            if len(set(labels)) < len(transitions) and len({row[k] for row in transitions}) > 1:
                labels = [
                    f"{a} {row[k]}".strip() for a, row in zip(labels, transitions, strict=True)
                ]
        for row, label in zip(transitions, labels, strict=True):
            names[row] = (
                label if not molecule else f"{molecule} ({label})" if transitions[1:] else molecule
            )
    return replace(title, cells=[names[row] for row in rows])
