"""Times as people write them: ``2``, ``T0``, ``30 min``, ``Day 10``, ``08:30`` or a date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.study import Caution
from metabkit.core.wording import listing
from metabkit.io.cells import words
from metabkit.io.cells.column import Column
from metabkit.io.cells.numbers import (
    ambiguous_number_error,
    decimal_mark,
    is_missing,
    is_number,
    to_number,
)
from metabkit.io.settings import DataSettings

_SECONDS = {"s": 1, "min": 60, "h": 3600, "day": 86400, "week": 604800}
_SECONDS |= {"month": 2629800, "year": 31557600}
_UNITS = {
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?|'",
    "h": "h|hrs?|hours?|hpi|hpf|zt",
    "day": "d|days?|dpi|dpf|pnd",
    "week": "w|wks?|weeks?",
    "month": "mos?|mths?|months?",
    "year": "y|yrs?|years?",
    "m": "m",  # minutes or months
    "#": "t|tp|time ?(?:point)?|v|visit",  # a numbered occasion
}
_WORD = "|".join(_UNITS.values())
_NUMBER = r"[-+−]?\d+(?:[.,]\d+)?"
_TIME = re.compile(rf"(?:({_WORD})[ _.=]*)?({_NUMBER})[ _]*(?:({_WORD})\.?)?", re.I)
_INTERVAL = re.compile(
    rf"(?:(days?|weeks?|hours?) ?)?({_NUMBER}) ?({_WORD})? ?(?:-|–|to) ?({_NUMBER}) ?({_WORD})?",
    re.I,
)
_CLOCK = re.compile(r"(\d+)(?::|\s?h\s?)([0-5]\d)(?::([0-5]\d)|\s?min)?", re.I)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?:[ T]+(\d.*))?")
_DATE_FORMATS = ("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%Y/%m/%d %H:%M", "%Y/%m/%d %H:%M:%S")
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_START = ("baseline", "bl", "pre", "before", "predose", "pre-dose")
_END = ("post", "after")

Parsed = dict[str, tuple[float, str] | None]  # each label's number and unit, in the file's order


@dataclass
class Times:
    """Each sample's time, how times were written, and what to tell the user."""

    values: np.ndarray
    labels: dict[float, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unit: str | None = None  # s, min, h, day, week, month or year, if anything says which
    origin: datetime | None = None
    cautions: list[Caution] = field(default_factory=list)


def parse_time(cell: str, decimal: str | None = None) -> tuple[float, str] | None:
    """A time's number and unit. The unit is "" for a plain number and "#" for ``T2``."""
    if found := _CLOCK.fullmatch(cell):
        return int(found[1]) + int(found[2]) / 60 + int(found[3] or 0) / 3600, "h"
    if middle := _middle(cell, decimal):
        return middle
    found = _TIME.fullmatch(cell)
    text = cell if is_number(cell) else found[2] if found else ""
    number = to_number(text, decimal_mark([text]) or decimal or ".")
    if number is None:
        return None
    word = (found[3] or found[1] or "") if found else ""
    return number, next((u for u, p in _UNITS.items() if re.fullmatch(p, word, re.I)), "")


def _middle(cell: str, decimal: str | None) -> tuple[float, str] | None:
    """The middle of a period of collection, such as ``0-2h`` or ``30 min to 2 h``."""
    found = _INTERVAL.fullmatch(cell)
    if not found or (found[3] and not found[5]) or re.search(r"(?<![\d.,])0\d", cell):
        return None  # 2h-1 is a replicate, and 03-04 a date
    unit = found[5] or found[1] or ""
    start = parse_time(found[2] + (found[3] or unit), decimal)
    end = parse_time(found[4] + unit, decimal)
    if start is None or end is None or (start[1] != end[1] and {start[1], end[1]} - set(_SECONDS)):
        return None
    first = start[0] * _SECONDS.get(start[1], 1) / _SECONDS.get(end[1], 1)
    return ((first + end[0]) / 2, end[1]) if first < end[0] else None


def is_time(cell: str, settings: DataSettings) -> bool:
    """Whether a cell could be a time."""
    named = words.caseless(cell) in (*_START, *_END, *map(words.caseless, settings.times))
    return named or parse_time(cell) is not None or _is_date(cell)


def read_times(
    column: Column,
    settings: DataSettings,
    decimal: str | None,
    subjects: Sequence[str] | None = None,
    like: Times | None = None,
) -> Times:
    """A column of times. With `like`, on the scale of times that were read before."""
    given = {words.caseless(label): time for label, time in settings.times.items()}
    first: dict[str, int] = {}
    for i, cell in enumerate(column.cells):
        if not is_missing(cell) and words.caseless(cell) not in given:
            first.setdefault(cell, i)
    if first and words.key(column.name).endswith("date") and all(map(_is_serial, first)):
        column = replace(column, cells=[_serial(c) if c in first else c for c in column.cells])
        first = {_serial(cell): i for cell, i in first.items()}
    if any(_is_date(cell) for cell in first):
        return _from_dates(column, first, settings, subjects, like)
    decimal = decimal_mark(first) or decimal
    parsed = {cell: parse_time(cell, decimal) for cell in first}
    notes: list[str] = []
    doubts: list[Caution] = []
    if period := next((cell for cell in first if _middle(cell, decimal)), None):
        notes.append(f'A period such as "{period}" was read as the time at its middle.')
    parsed |= _hyphens(parsed, notes, doubts)
    if not given:
        parsed |= _overnight(parsed, column.cells, subjects, notes, doubts)
    numbers = [pair[0] for pair in parsed.values() if pair]
    for cell, i in first.items():
        if decimal is None and re.search(r"(?<!\d)[1-9]\d{0,2},\d{3}$", cell) and is_number(cell):
            raise ambiguous_number_error(column.where(i), cell)
        if parsed[cell] is not None:
            continue
        starts = {words.caseless(other) for other in first} & set(_START)
        one_side = min(numbers, default=1) > 0 or max(numbers) < 0
        if words.caseless(cell) in _START and len(starts) == 1 and one_side:
            parsed[cell] = 0, ""
        elif words.caseless(cell) in _END and not numbers and not given:
            parsed[cell] = 1, ""
        else:
            others = [other for other in first if parse_time(other)][:3]
            raise InputError(
                f'{column.where(i)}: "{cell}" is not a time. '
                + (f"Other rows look like {', '.join(others)}. " if others else "")
                + f'Correct it, or give its value with the setting times: {{"{cell}": ...}}.'
            )
        notes.append(f'"{cell}" was read as time {int(words.caseless(cell) in _END)}.')
    known = {cell: pair for cell, pair in parsed.items() if pair}
    wanted = settings.time_unit or (like.unit if like else None)
    value, unit = _on_one_scale(known, wanted, column, first, notes)
    unit = unit or _unit_in_name(column.name) or settings.time_unit
    value |= {c: given[words.caseless(c)] for c in column.cells if words.caseless(c) in given}
    labels: dict[float, str] = {}
    for cell in column.cells:
        if cell in value and not is_number(cell):
            labels.setdefault(value[cell], cell)
    values = np.array([value.get(cell, np.nan) for cell in column.cells])
    return Times(values, labels, notes, unit, cautions=doubts)


def _hyphens(parsed: Parsed, notes: list[str], doubts: list[Caution]) -> Parsed:
    """``Day-7`` is day 7, unless the times lead up to a baseline: ``D-7, D-1, baseline``."""
    timed = {cell: pair for cell, pair in parsed.items() if pair}
    if not timed or not all(re.search(r"[^\W\d]-\d", cell) for cell in timed):
        return {}
    cell = next(iter(timed))
    written = [pair[0] for pair in timed.values()]
    starts = [n for n, label in enumerate(parsed) if words.caseless(label) in _START]
    rising = written == sorted(written)  # with the hyphen as a minus sign
    minus = bool(starts) and starts[0] > 0
    notes.append(f'The hyphen in "{cell}" was {"" if minus else "not "}read as a minus sign.')
    if len(written) > 1 and rising != minus and (minus or 0 not in written):
        text = f'{notes.pop()} If that is wrong, give each time: times: {{"{cell}": ...}}.'
        other = {label: abs(n) if minus else n for label, (n, _) in timed.items()}
        doubts.append(Caution("time-order", text, {"times": other}))
    return {} if minus else {label: (abs(n), unit) for label, (n, unit) in timed.items()}


def _overnight(
    parsed: Parsed,
    cells: Sequence[str],
    subjects: Sequence[str] | None,
    notes: list[str],
    doubts: list[Caution],
) -> Parsed:
    """Clock times that run past midnight.

    Two signs show where the day starts: the order of the rows, and the longest pause. Times are
    moved only if both agree.
    """
    hours = {c: pair[0] for c, pair in parsed.items() if pair and ":" in c and pair[0] < 24}
    clock = sorted(set(hours.values()))
    if len(hours) < len(parsed) or len(clock) < 2:
        return {}
    pauses = np.diff([clock[-1] - 24, *clock])
    by_pause = clock[int(pauses.argmax())] if clock[0] > 0 or pauses[0] < pauses.max() / 2 else 0
    visits: dict[str, dict[float, None]] = {}
    for subject, cell in zip(subjects or [""] * len(cells), cells, strict=True):
        visits.setdefault(subject, {}).update({hours[cell]: None} if cell in hours else {})
    start = max((list(series) for series in visits.values()), key=len)[0]
    orders = [[(hour - start) % 24 for hour in series] for series in visits.values()]
    by_rows = start if all(order == sorted(order) for order in orders) else clock[0]
    start = max(by_rows, by_pause)
    moved = {cell: (hour + 24, "h") for cell, hour in hours.items() if hour < start}
    if moved and by_rows == by_pause:
        notes.append(f"The times run past midnight, so {listing(moved)} are on the next day.")
        return dict(moved)
    if moved:
        setting = ", ".join(f'"{cell}": {hour:g}' for cell, (hour, _) in moved.items())
        text = (
            f"The clock times were read as one day, so {listing(moved)} come first. If sampling "
            f"ran past midnight, set times: {{{setting}}}."
        )
        fix = {"times": {cell: hour for cell, (hour, _) in moved.items()}}
        doubts.append(Caution("time-order", text, fix))
    return {}


def _unit_in_name(name: str) -> str | None:
    """The unit of a column such as ``Time (h)``, ``time_min`` or ``Day``."""
    parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    found = {u for u in _SECONDS for part in parts if re.fullmatch(_UNITS[u], part, re.I)}
    return found.pop() if len(found) == 1 else None


def _on_one_scale(
    parsed: dict[str, tuple[float, str]],
    wanted: str | None,
    column: Column,
    first: dict[str, int],
    notes: list[str],
) -> tuple[dict[str, float], str | None]:
    units = {unit for number, unit in parsed.values() if number} - {""}
    if "m" in units and (others := units - {"m", "#"}) and others <= {"s", "min", "h"}:
        parsed = {cell: (n, "min" if u == "m" else u) for cell, (n, u) in parsed.items()}
        units = others | {"min"} | (units & {"#"})
    real = units & set(_SECONDS)
    target = (wanted or min(real, key=_SECONDS.__getitem__)) if real else None
    values = {}
    for cell, (number, unit) in parsed.items():
        if unit in real and target:
            number = round(number * _SECONDS[unit] / _SECONDS[target], 9)
        elif number and len(units) > 1 and (unit or not wanted):
            raise InputError(
                f'{column.where(first[cell])}: the unit of "{cell}" is ambiguous, because the '
                "other rows use other units. Write its unit out, or give its value with the "
                f'setting times: {{"{cell}": ...}}.'
            )
        values[cell] = float(number) + 0.0
    if real - {target} or (real and any(n and not u for n, u in parsed.values())):
        notes.append(f'Times are counted in the unit "{target}" (set by time_unit).')
    return values, target


def _is_serial(cell: str) -> bool:
    """A spreadsheet's day number between 1954 and 2064, or a date such as 20200403."""
    return bool(re.fullmatch(r"[2-5]\d{4}(\.\d+)?|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", cell))


def _serial(cell: str) -> str:
    if float(cell) > 60_000:
        return f"{cell[:4]}-{cell[4:6]}-{cell[6:]}"
    return (datetime(1899, 12, 30) + timedelta(seconds=round(float(cell) * 86400))).isoformat()


def _is_date(cell: str) -> bool:
    return bool(_NUMERIC_DATE.fullmatch(cell)) or _plain_date(cell) is not None


def _plain_date(cell: str) -> datetime | None:
    """A date whose order of day and month is beyond doubt."""
    if is_number(cell) or len(cell) < 8:
        return None
    try:
        moment = datetime.fromisoformat(cell)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except ValueError:
        pass
    spaced = " ".join(re.split(r"[-,./ ]+", cell))
    for text, forms in ((cell, _DATE_FORMATS), (spaced, _NAMED_MONTHS)):
        for form in forms:
            try:
                return datetime.strptime(text, form)
            except ValueError:
                continue
    return None


def _date(cell: str, order: str) -> datetime | None:
    if not (found := _NUMERIC_DATE.fullmatch(cell)):
        return _plain_date(cell)
    day, month = (found[1], found[3]) if order == "day-first" else (found[3], found[1])
    year = "%Y" if len(found[4]) == 4 else "%y"
    for clock in ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"):
        try:
            text = f"{day} {month} {found[4]} {found[5] or '0:00'}"
            return datetime.strptime(text, f"%d %m {year} {clock}")
        except ValueError:
            continue
    return None


def _from_dates(
    column: Column,
    first: dict[str, int],
    settings: DataSettings,
    subjects: Sequence[str] | None,
    like: Times | None,
) -> Times:
    dotted = all(found[2] == "." for cell in first if (found := _NUMERIC_DATE.fullmatch(cell)))
    orders = [settings.dates] if settings.dates else ["day-first", "month-first"][: 2 - dotted]
    readings = [{cell: _date(cell, order) for cell in first} for order in orders]
    readings.sort(key=lambda reading: list(reading.values()).count(None))
    for cell, i in first.items():
        if readings[0][cell] is None:
            raise InputError(
                f'{column.where(i)}: "{cell}" is not a date like those in the other rows. Write '
                "all as 2020-04-03, or check the setting dates."
            )
    if None not in readings[-1].values():
        for cell, i in first.items():
            if readings[0][cell] != readings[-1][cell]:
                raise InputError(
                    f'{column.where(i)}: the date "{cell}" is ambiguous: '
                    f"{readings[0][cell]:%d %B} or {readings[-1][cell]:%d %B}. "
                    "Set dates: day-first or dates: month-first."
                )
    dates = {cell: date for cell, date in readings[0].items() if date}
    origin = (like.origin if like else None) or min(dates.values())
    unit = settings.time_unit or "day"
    value = {c: (date - origin).total_seconds() / _SECONDS[unit] for c, date in dates.items()}
    values = np.array([value.get(cell, np.nan) for cell in column.cells])
    if settings.dates_from == "subject":
        if subjects is None or like is not None:
            raise InputError(
                f"{column.where(0)}: dates_from: subject needs a subject column, and a second omic "
                "needs sample ids. Name them under columns."
            )
        values -= pd.Series(values).groupby(list(subjects)).transform("min").to_numpy()
        note = f'Dates are counted in the unit "{unit}" from each subject\'s first sample.'
        return Times(values.round(9), notes=[note], unit=unit)
    labels = {
        value[cell]: date.isoformat(" ", "minutes").removesuffix(" 00:00")
        for cell, date in dates.items()
    }
    note = f'Dates are counted in the unit "{unit}" from {origin:%Y-%m-%d} (see dates_from).'
    return Times(values, labels, [note], unit, origin)
