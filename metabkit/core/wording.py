"""The wording of names, counts, sizes and times that all messages and reports share."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from metabkit.core.study import Study

_ABBREVIATED_UNITS = ("s", "min", "h")


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names and count the rest."""
    quoted = [f'"{name}"' for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def joined(names: Iterable[str]) -> str:
    """``a, b and c``."""
    *first, last = list(names) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def agreeing(number: float, singular: str, plural: str | None = None) -> str:
    """The form of a word that goes with a number: ``agreeing(2, "differs", "differ")``."""
    return singular if number == 1 else plural or singular + "s"


def count(number: int, noun: str, plural: str | None = None) -> str:
    """``1 feature``, ``2,488 features``."""
    return f"{number:,} {agreeing(number, noun, plural)}"


def number(value: float) -> str:
    """A number to three digits, or whole if it is large."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def span(low: str, high: str) -> str:
    """``2 to 5``, or ``2`` if both ends read the same."""
    return low if low == high else f"{low} to {high}"


def exact_text(value: object) -> str:
    """A value as text, and a float to ten digits without trailing zeros."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def unsigned_size(
    estimate: float, lower: float, upper: float, log_base: float | None
) -> tuple[str, str | None, str | None]:
    """A difference and the near and far ends of its interval as text, whichever way it points.

    On a log scale they are fold changes. An infinite end is None.
    """
    if estimate < 0:
        return unsigned_size(-estimate, -upper, -lower, log_base)

    def text(value: float) -> str:
        return number(log_base ** min(value, 300) if log_base else value)

    near = None if math.isinf(lower) else text(lower)
    far = None if math.isinf(upper) else text(upper)
    return text(estimate), near, far


def size_in_words(
    estimate: float, lower: float, upper: float, log_base: float | None
) -> tuple[str, str]:
    """A size without its sign, and its interval: ``("2.1-fold", "95% interval 1.6 to 2.8")``.

    Where one side of the comparison was never detected, the size is worded as a bound.
    """
    size, near, far = unsigned_size(estimate, lower, upper, log_base)
    unit = "-fold" if log_base else " units"
    if far is None and lower <= 0 <= upper:
        return f"about {size}{unit} or more", "one side was never detected"
    if far is None:
        return f"more than {near}{unit}", "a 95% bound, as one side was never detected"
    if near is None:
        return size + unit, f"95% interval below {far}"
    return size + unit, f"95% interval {near} to {far}"


def unit_in_words(unit: str | None, *, plural: bool) -> str:
    """A unit of time as it follows a number: `` days``, `` min``, or nothing if it is unknown."""
    if not unit:
        return ""
    return f" {unit}s" if plural and unit not in _ABBREVIATED_UNITS else f" {unit}"


def time_in_words(study: "Study", time: float) -> str:
    """A time as it follows "at": ``8 days``. With no unit, the user's label, or ``time 8``."""
    if study.time_unit is None:
        return study.time_labels.get(time, f"time {time:.10g}")
    return f"{time:.10g}{unit_in_words(study.time_unit, plural=time != 1)}"
