"""Several data files as one table: joined over the same samples, or stacked."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metabkit.core.errors import InputError, suggest
from metabkit.core.wording import count, listing
from metabkit.io.assembly.design_columns import Roles, make_ids
from metabkit.io.cells import words
from metabkit.io.layouts.sheets import file_name, match_ids, same_cell, unmatched
from metabkit.io.layouts.table import Column, Table, lookup
from metabkit.io.settings import Reading, role_columns


def combine(tables: Sequence[Table], options: Reading) -> Table:
    """One table from those of several files."""
    if len(tables) == 1:
        return tables[0]
    roles = options.columns.roles()
    how = options.combine or _how(tables, roles)
    table = (
        _stack(tables, bool(options.combine) or _by_file(roles))
        if how == "stack"
        else _join(tables, roles)
    )
    said = Counter(note for part in tables for note in set(part.notes))
    notes = [
        note if said[note] == len(tables) else f"{file_name(part.name)}: {note}"
        for part in tables
        for note in part.notes
    ]
    name = " and ".join(part.name for part in tables[:2])
    return replace(
        table,
        name=f"{name} (and more)" if tables[2:] else name,
        kind=f"{tables[0].kind}; the files hold "
        + ("different samples" if how == "stack" else "the same samples"),
        notes=[*dict.fromkeys(notes), *table.notes],
        dropped={name: why for part in tables for name, why in part.dropped.items()},
        cautions=[*dict.fromkeys(caution for part in tables for caution in part.cautions)],
        companions=[path for part in tables for path in part.companions],
    )


def _any_censored(tables: Sequence[Table]) -> bool:
    return any(table.limits is not None for table in tables)


def _limits(table: Table) -> np.ndarray:
    return np.full_like(table.values, np.nan) if table.limits is None else table.limits


def _by_file(roles: Roles) -> bool:
    return "file" in role_columns(roles)


def _how(tables: Sequence[Table], roles: Roles) -> str:
    a, b = tables[:2]
    mine, theirs = (set(map(words.caseless, table.features)) for table in (a, b))
    if len(mine & theirs) <= min(len(mine), len(theirs)) / 2:
        return "join"
    if _by_file(roles) or a.ids is None or b.ids is None or a.ids.name in words.COUNTER:
        return "stack"
    if sum(j >= 0 for j in match_ids(a.ids.cells, b.ids.cells)) <= len(a.ids.cells) / 2:
        return "stack"
    raise InputError(
        f"{a.name} and {b.name} share both their sample ids and their feature names. Set "
        "combine: join if they measure the same samples, or combine: stack if each file is "
        "another subject or group."
    )


def _stack(tables: Sequence[Table], ids_may_repeat: bool) -> Table:
    spelling: dict[str, str] = {}
    for part in tables:  # a later file may differ in letter case; within a file, case matters
        known = set(spelling.values())
        folded = {words.caseless(name): name for name in sorted(known - set(part.features))}
        for name in part.features:
            spelling.setdefault(
                name, name if name in known else folded.pop(words.caseless(name), name)
            )
    features = {name: j for j, name in enumerate(dict.fromkeys(spelling.values()))}
    values = np.full((sum(len(part.values) for part in tables), len(features)), np.nan)
    limits = np.full_like(values, np.nan) if _any_censored(tables) else None
    notes = []
    start = 0
    annotations: dict[str, Column] = {}
    for part in tables:
        positions = [features[spelling[name]] for name in part.features]
        values[start : start + len(part.values), positions] = part.values
        if limits is not None:
            limits[start : start + len(part.values), positions] = _limits(part)
        start += len(part.values)
        if absent := set(features) - {spelling[name] for name in part.features}:
            notes.append(
                f"{file_name(part.name)} lacks {count(len(absent), 'feature')}, missing in its "
                f"samples: {listing(sorted(absent), 4)}."
            )
        for column in part.annotations:
            blank = Column(column.name, [""] * len(features), [part.name] * len(features))
            cells = annotations.setdefault(column.name, blank).cells
            for j, cell in zip(positions, column.cells, strict=True):
                cells[j] = cells[j] or cell
    names = {words.caseless(c.name): c.name for part in reversed(tables) for c in part.fields}
    order = dict.fromkeys(words.caseless(c.name) for part in tables for c in part.fields)
    fields = [_end_to_end(tables, [lookup(t.fields, names[n]) for t in tables]) for n in order]
    origins = [origin for part in tables for origin in part.origins]
    ids = None
    if all(part.ids is not None for part in tables):
        ids = _end_to_end(tables, [part.ids for part in tables])
        same = lookup(fields, ids.name)
        ids = same if same is not None and same.cells == ids.cells else ids
        if not ids_may_repeat and ids.name not in words.COUNTER:
            ids.require_unique("sample id", ", or set combine: stack to add the file to each id")
        if len(set(ids.cells)) < len(ids.cells):
            cells = [f"{file}_{cell}" for file, cell in zip(origins, ids.cells, strict=True)]
            notes.append(f'Sample ids repeat between files, so each has its file: "{cells[0]}".')
            ids = replace(ids, name="", cells=cells)
    return replace(
        tables[0],
        values=values,
        limits=limits,
        ids=ids,
        features=list(features),
        fields=fields,
        annotations=list(annotations.values()),
        origins=origins,
        notes=notes,
    )


def _end_to_end(tables: Sequence[Table], columns: Sequence[Column | None]) -> Column:
    cells: list[str] = []
    places: list[str] = []
    for table, column in zip(tables, columns, strict=True):
        cells += column.cells if column else [""] * len(table.values)
        places += column.places if column else [table.name] * len(table.values)
    return replace(next(filter(None, columns)), cells=cells, places=places)


def _keys(table: Table, roles: Roles) -> Column:
    """What identifies a file's samples: their ids, or else their design."""
    if table.ids is not None:
        return table.ids
    names = [column.name for column in table.fields]
    roles = roles or {r: n for r, kind in words.ROLES.items() if (n := kind.best(names))}
    ids = make_ids(table, roles)
    if ids.cells[0] == "sample_1":
        raise InputError(
            f"{table.name} has no sample ids by which to join the other files. Name their "
            "column: columns: {sample: ...}."
        )
    return ids


def _without_ending(ids: Column) -> Column:
    """The ids less the last parts that they all share, such as ``_HILIC_pos.mzML``."""
    shared = os.path.commonprefix([cell[::-1] for cell in ids.cells])[::-1]  # noqa: RUF071
    ending = re.sub(r"^[^-_. ]*", "", shared) if len(ids.cells) > 1 else ""
    return replace(ids, cells=[cell.removesuffix(ending) for cell in ids.cells])


def _join(tables: Sequence[Table], roles: Roles) -> Table:
    notes = []
    keys = [_keys(table, roles) for table in tables]
    stems = [_without_ending(key) for key in keys]
    differ_in_ending = not set(keys[0].cells) & set(keys[1].cells)
    if differ_in_ending and set(stems[0].cells) & set(stems[1].cells):
        tables = [replace(table, ids=ids) for table, ids in zip(tables, stems, strict=True)]
        notes.append(f'Ids end differently in each file, so they read "{stems[0].cells[0]}".')
    first = tables[0]
    ids = _keys(first, roles)
    parts = [first]
    for table in tables[1:]:
        theirs = _keys(table, roles)
        for mine, other, name in ((ids, theirs, table.name), (theirs, ids, first.name)):
            rows = match_ids(mine.cells, other.cells)
            if -1 in rows:
                i = rows.index(-1)
                spare = unmatched(other.cells, rows)
                raise InputError(
                    f'{mine.where(i)}: sample "{mine.cells[i]}" is not in {name}. Files over the '
                    "same samples must list the same ids; if they hold different samples, set "
                    "combine: stack." + (f" {suggest(mine.cells[i], spare)}" if spare else "")
                )
        parts.append(table.take(match_ids(ids.cells, theirs.cells)))
    sources = [part.origins[0] for part in parts]
    design = role_columns(roles)
    fields = list(first.fields)
    by_source: dict[str, list[Column]] = {}
    for column in (column for part in parts[1:] for column in part.fields):
        if lookup(fields, column.name) is None:
            fields.append(column)
    for column in fields:
        versions = {
            s: c
            for s, p in zip(sources, parts, strict=True)
            if (c := lookup(p.fields, column.name))
        }
        for other in versions.values():
            differ = [i for i, c in enumerate(other.cells) if not same_cell(c, column.cells[i])]
            if not differ or column is first.ids or column is keys[0]:
                continue
            if words.find_name(column.name, design) is not None:
                i = differ[0]
                raise InputError(
                    f'{other.where(i)}: "{other.cells[i]}" contradicts "{column.cells[i]}" in '
                    f"{column.places[i]}. Correct one of them."
                )
            for source, version in versions.items():
                by_source.setdefault(source, []).append(replace(version, name=column.name))
            notes.append(f'"{column.name}" differs between the files; each keeps its own.')
            break
    uses = Counter(name for part in parts for name in part.features)
    origin = [s for s, part in zip(sources, parts, strict=True) for _ in part.features]
    names = [name for part in parts for name in part.features]
    if shared := [name for name, n in uses.items() if n > 1]:
        notes.append(f"In several files, so named with their file: {listing(shared, 4)}.")
    annotations = []
    for name in dict.fromkeys(column.name for part in parts for column in part.annotations):
        found = [(lookup(part.annotations, name), len(part.features)) for part in parts]
        cells = [cell for column, n in found for cell in (column.cells if column else [""] * n)]
        annotations.append(Column(name, cells, origin))
    return replace(
        first,
        values=np.hstack([part.values for part in parts]),
        limits=np.hstack(list(map(_limits, parts))) if _any_censored(parts) else None,
        features=[n if uses[n] == 1 else f"{n} ({s})" for n, s in zip(names, origin, strict=True)],
        fields=fields,
        annotations=annotations,
        sources=origin,
        source_fields=by_source,
        notes=notes,
    )
