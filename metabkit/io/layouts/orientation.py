"""Whether a plain table has its samples in rows or in columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metabkit.core.errors import InputError
from metabkit.io.cells import words
from metabkit.io.cells.numbers import is_number, is_text, to_number
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.rows import class_codes, positions_of
from metabkit.io.layouts.sheets import match_ids
from metabkit.io.layouts.table import ReadRequest
from metabkit.io.layouts.wide import split_time
from metabkit.io.settings import role_columns

_LOOKED_AT = 300


def names_first(body: Body) -> Body:
    """The table with its column of names in front, if that was written last."""
    first, *middle, last = body.positions if len(body.positions) > 1 else [0, 0]
    name = body.names[last]
    is_key = last in body.textual and (name in words.SAMPLE or name in words.FEATURE)
    known = body.names[first] in words.DESIGN or body.names[first] in words.ANNOTATION
    if not is_key or known or first in body.unnamed or not any(map(is_number, body.probe[first])):
        return body
    return replace(body, positions=[last, first, *middle])


def samples_in_rows(body: Body, request: ReadRequest) -> tuple[bool, str]:
    """The orientation, and the reason where it is a guess. Surer signs are tried first."""
    names = [body.names[j] for j in body.positions]
    first = body.column(body.positions[0]).cells
    if request.ids:
        ids = list(request.ids)
        across, down = (sum(j >= 0 for j in match_ids(cells, ids)) for cells in (names, first))
        numbered = all(name.isdigit() for name in ids)
        if max(across, down) > 1 and not (numbered and min(across, down) > 1):
            return down >= across, ""
    chosen = request.options.columns
    kept_by = list(getattr(request.options, "keep", ()))  # by mistake, these may describe features
    kept_by = [name for name in kept_by if name not in role_columns(chosen.roles())]
    unsure = (chosen.sample, "sample", *chosen.other, *kept_by)

    def by_columns(named: list[str]) -> tuple[bool, str] | None:
        across = len(positions_of(names[1:], named))
        down = len(positions_of(first[:_LOOKED_AT], named))
        return None if across == down else (across > down, "")

    return (
        by_columns([name for name in request.named if name not in unsure])
        or _by_headings(body, names, first)
        or by_columns(kept_by)
        or _by_names(names, first)
        or _by_values(body)
    )


def _by_headings(body: Body, names: list[str], first: list[str]) -> tuple[bool, str] | None:
    numeric = [j for j in body.positions[1:_LOOKED_AT] if j not in body.textual]
    if (
        first.count(first[0]) == 1 < len(first)
        and len(first[0]) > 2
        and (any(first[0] in kind for kind in words.ROLES.values()))
    ):
        return False, ""
    edges = body.positions[:40] + body.positions[40:][-40:]

    def has(kind: words.Words, distinct: float = 0) -> bool:
        found = (body.probe[j] for j in edges if body.names[j] in kind and len(body.names[j]) > 1)
        return any(len(set(cells)) > distinct * len(cells) for cells in found)

    says_sample = any("sample" in name.lower() and name in words.SAMPLE for name in names)
    if has(words.SUBJECT):
        return True, ""
    if not says_sample and (has(words.CHEMISTRY, 0.5) or has(words.FEATURE, 0.6)):
        return False, ""
    if has(words.TIME):
        return True, ""
    top = body.grid.row(body.rows[0])
    labels = [top[j] for j in numeric]
    if len(labels) > 3 and all(map(is_text, labels)) and 1 < len(set(labels)) <= len(labels) / 2:
        return False, "the first row holds class labels"
    if says_sample and len(numeric) == len(names[1:_LOOKED_AT]) and class_codes(labels):
        return False, "the first row holds numbered classes"
    # MetaboAnalyst writes "Sample" in the corner both ways round, and lipids have a "Class" too.
    if says_sample and len(numeric) < len(names) - 1:
        return True, ""
    if says_sample or any(name in words.DESIGN and name not in words.ANNOTATION for name in names):
        by_names = _by_names(names, first)
        return by_names if by_names and not by_names[0] else (True, "")
    return None


def _by_names(names: list[str], first: list[str]) -> tuple[bool, str] | None:
    def featureness(cells: Sequence[str]) -> float:
        cells = [(split_time(cell) or (cell,))[0] for cell in cells[:_LOOKED_AT]]
        features = sum(
            bool(words.LIKE_FEATURE.search(c)) or (is_number(c) and "." in c[:-2]) for c in cells
        )
        samples = sum(bool(words.LIKE_SAMPLE.search(cell)) for cell in cells)
        return (features - samples) / max(1, len(cells))

    lead = featureness(names[1:]) - featureness(first)
    if abs(lead) < 0.3:
        return None
    return lead > 0, f"the names {'across' if lead > 0 else 'down'} are more like features"


def _by_values(body: Body) -> tuple[bool, str]:
    """Features differ in size by orders of magnitude, and samples do not."""
    numeric = [j for j in body.positions[1:_LOOKED_AT] if j not in body.textual]
    for j in body.positions[1:2]:
        if (
            j in body.textual
            and len(set(body.probe[j])) <= len(body.probe[j]) / 2
            and (body.names[j] not in words.ANNOTATION or body.names[j] in words.GROUP)
        ):
            return True, "the second column holds class labels"
    cells = [[to_number(c) or to_number(c, ",") or 0 for c in body.probe[j]] for j in numeric]
    sizes = np.ma.log(np.abs(np.array(cells, ndmin=2, dtype=float)))
    if min(sizes.shape) >= 3 and sizes.count() > sizes.size / 4:
        across, down = (float(sizes.mean(axis=axis).var()) for axis in (1, 0))
        if down > 3 * across and down > 0.1:
            return False, "the rows differ in size much more than the columns"
        if across > 3 * down:
            return True, "the columns differ in size much more than the rows"
    return True, "nothing speaks against it"


def require_header(body: Body) -> None:
    """Refuse a table whose first row is data."""
    names = [body.names[j] for j in body.positions]
    numbers = [name for name in names[1:] if is_number(name)]
    corner = names[0] in words.DESIGN or names[0] in words.ANNOTATION
    if corner or body.positions[0] in body.unnamed or len(numbers) <= len(names[1:]) / 2:
        return
    values = [to_number(name) or to_number(name, ",") or 0 for name in numbers]
    ordered = values in (sorted(values), sorted(values, reverse=True))
    repeated = any(body.names[j] in body.probe[j] for j in body.textual)
    ids = all(name.isdigit() for name in numbers) and any(
        "." in cell for j in body.positions[1:20] for cell in body.probe[j]
    )
    if repeated or is_number(names[0]) or not (ids or (ordered and len(values) > 5)):
        row = body.grid.numbers[body.header]
        raise InputError(
            f'{body.grid.place(body.header)}, column {names.index(numbers[0]) + 1}: "{numbers[0]}" '
            "looks like a measurement, so the table seems to have no header. Add a row of names; "
            f"or, if these are the names, set header_row: {row}."
        )
