"""Tables with one column per feature and time, such as ``Glu_T0`` and ``Glu_T2``."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from metabkit.core.errors import InputError
from metabkit.core.wording import count, listing
from metabkit.io.cells import words
from metabkit.io.cells.times import parse_time
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.table import Column, ReadRequest, Table, lookup, unique_name

_NUMBER = r"-?\d+(?:[.,]\d+)?"
_MARKED = (
    rf"(?:(?:t|tp|time|d|day|w|wk|week|month|v|visit)[ _]?)?{_NUMBER}[ _]?"
    rf"(?:sec|min|mins|h|hr|hrs|hours?|d|days?|w|wk|weeks?|mo|months?)"
    rf"|(?:t|tp|time|d|day|w|wk|week|month|v|visit)[ _]?{_NUMBER}|baseline|pre|post"
)
_FORMS = {
    plain: (
        re.compile(rf"(?P<name>.+?)[ _.@-]+?\(?(?P<time>{time})\)?", re.I),
        re.compile(rf"(?P<time>{time})[ _.-]+(?P<name>.+)", re.I),
    )
    for plain, time in ((False, _MARKED), (True, rf"{_MARKED}|{_NUMBER}"))
}


def split_time(name: str, plain: bool = False) -> tuple[str, str] | None:
    """``Glu_T2`` as its feature and time. With `plain`, ``Glu_2`` counts too."""
    for form in _FORMS[plain]:
        if found := form.fullmatch(name):
            return found["name"], found["time"]
    return None


def join_headers(body: Body) -> Body:
    """``Glu`` above ``T0`` and ``T2``, as merged cells leave it, as ``Glu_T0`` and ``Glu_T2``."""
    written = [body.names[j] for j in body.positions]
    if not body.header or len(set(written)) == len(written):
        return body
    names = list(body.names)
    feature = ""
    for j, cell in enumerate(body.grid.row(body.header - 1)):
        feature = cell or feature
        if feature and re.fullmatch(_MARKED, names[j], re.I):
            names[j] = f"{feature}_{names[j]}"
    if len({names[j] for j in body.positions}) < len(written):
        return body
    note = f"Row {body.grid.numbers[body.header - 1]} names the features, and the next the times."
    return replace(body, header=body.header - 1, names=names, notes=[*body.notes, note])


def unstack_times(table: Table, request: ReadRequest) -> Table:
    """The table with one row per subject and time, if its columns are features at times."""
    chosen = request.options.columns
    names = [column.name for column in table.fields]
    asked = request.options.layout == "wide"
    if isinstance(chosen.time, str):
        timed = words.find_name(chosen.time, names) is not None
    else:
        timed = bool(chosen.time or words.TIME.best(n for n in names if "date" not in n.lower()))
    if timed and not asked:
        return table
    parts = _crossed(table.features, False, asked)
    if parts is None and (plain := _crossed(table.features, True, asked)):
        starts = any(part and part[1] == "0" for part in plain) and words.SUBJECT.best(names)
        if asked or starts or (chosen.time is not None and not request.ids):
            parts = plain
        else:
            table.notes.append(
                f'If "{table.features[0]}" is a feature at a time, set layout: wide.'
            )
    if parts is None and asked:
        raise InputError(
            f'{table.name}, column "{table.features[0]}": layout: wide needs columns named by '
            "feature and time, such as Glu_T0 and Glu_T2. Rename them, or remove layout."
        )
    return table if parts is None else _unstack(table, parts, request)


def _crossed(names: list[str], plain: bool, asked: bool) -> list[tuple[str, str] | None] | None:
    """Each name split, if most of them are of features that were measured at several times."""
    parts = [split_time(name, plain) for name in names]
    uses = Counter(words.caseless(part[0]) for part in parts if part)
    repeated = sum(n for n in uses.values() if n > 1)
    times = {part[1] for part in parts if part}
    if asked:
        return parts if repeated else None
    dense = len(uses) * len(times) <= 2 * repeated and (len(uses) > 1 or not plain)
    return parts if repeated > 0.6 * len(names) and dense else None


def _unstack(table: Table, parts: list[tuple[str, str] | None], request: ReadRequest) -> Table:
    chosen = request.options.columns
    size = len(table.values)
    places = table.fields[0].places if table.fields else [table.name] * size
    features: dict[str, str] = {}
    times: dict[object, str] = {}
    cells: dict[tuple[int, int], int] = {}
    order: tuple[dict[object, int], dict[object, int]] = ({}, {})
    fields = list(table.fields)
    notes = list(table.notes)
    # Names that differ only in case are one feature, unless a time has a column for both.
    spellings = Counter((words.caseless(name), time) for name, time in set(filter(None, parts)))
    apart = {name for (name, _), n in spellings.items() if n > 1}
    for j, part in enumerate(parts):
        if part is None:
            text = [
                f"{v!r}".removesuffix(".0") if v == v else "" for v in table.values[:, j].tolist()
            ]
            fields.append(Column(table.features[j], text, places))
            continue
        name = part[0] if words.caseless(part[0]) in apart else words.caseless(part[0])
        time = parse_time(part[1]) or words.caseless(part[1])
        features.setdefault(name, part[0])
        times.setdefault(time, part[1])
        cell = order[0].setdefault(time, len(order[0])), order[1].setdefault(name, len(order[1]))
        if cells.setdefault(cell, j) != j:
            raise InputError(
                f'{table.name}, header, column "{table.features[j]}": duplicate of '
                f'"{table.features[cells[cell]]}", the same feature at the same time. Keep one.'
            )
    if untimed := [column.name for column in fields[len(table.fields) :]]:
        notes.append(f"Without a time, so not read as features: {listing(untimed)}.")
    at, which = np.array(list(cells)).T

    def by_visit(matrix: np.ndarray) -> np.ndarray:
        cube = np.full((size, len(times), len(features)), np.nan)
        cube[:, at, which] = matrix[:, list(cells.values())]
        return cube

    cube = by_visit(table.values)
    limits = None if table.limits is None else by_visit(table.limits)
    empty = np.isnan(cube if limits is None else np.fmin(cube, limits)).all(axis=2)
    names = [column.name for column in fields]
    named = chosen.subject if isinstance(chosen.subject, str) else words.SUBJECT.best(names)
    subject = (lookup(fields, named) if named else None) or table.ids
    if subject is None:
        subject = Column(unique_name("subject", names), [str(n + 1) for n in range(size)], places)
        fields.append(subject)
    keys = subject.cells
    group = chosen.group if isinstance(chosen.group, str) else words.GROUP.best(names)
    if len(set(keys)) < size and group and (arms := lookup(fields, group)):
        keys = [f"{a}_{b}" for a, b in zip(keys, arms.cells, strict=True)]
    replace(subject, cells=keys).require_unique("subject", " row")
    rows, visits = np.argwhere(~empty).T.tolist()
    labels = list(times.values())
    ids = [[f"{key}_{label}" for label in labels] for key in keys]
    missed = [ids[i][t] for i, t in np.argwhere(empty)]
    if missed:
        notes.append(f"{count(len(missed), 'visit')} without any value: {listing(missed, 4)}.")
    at_rows = [places[i] for i in rows]
    time_name = unique_name(chosen.time if isinstance(chosen.time, str) else "time", names)
    return replace(
        table,
        kind="a table with one column per feature and time",
        values=cube[rows, visits],
        limits=None if limits is None else limits[rows, visits],
        ids=Column("", [ids[i][t] for i, t in zip(rows, visits, strict=True)], at_rows, axis=""),
        features=list(features.values()),
        fields=[
            *(column.take(rows) for column in fields),
            Column(time_name, [labels[t] for t in visits], at_rows),
        ],
        annotations=[
            column.take(
                next(j for (_, f), j in cells.items() if f == k) for k in range(len(features))
            )
            for column in table.annotations
        ],
        roles={"subject": subject.name, "time": time_name},
        notes=notes,
        dropped=table.dropped | dict.fromkeys(missed, "no values at this visit"),
    )
