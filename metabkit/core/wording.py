"""The wording of names, counts, sizes and times that all messages and reports share."""

import math
from collections.abc import Iterable


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names and count the rest."""
    quoted = [f'"{name}"' for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def count(number: int, noun: str, plural: str | None = None) -> str:
    """``1 feature``, ``2,488 features``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def number(value: float) -> str:
    """A number to three digits, or whole if it is large."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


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
        estimate, lower, upper = -estimate, -upper, -lower

    def text(value: float) -> str:
        return number(log_base ** min(value, 300) if log_base else value)

    near, far = (None if math.isinf(end) else text(end) for end in (lower, upper))
    return text(estimate), near, far


def unit_in_words(unit: str | None, *, plural: bool) -> str:
    """A unit of time as it follows a number: `` days``, `` min``, or nothing if it is unknown."""
    return f" {unit}{'s' * (plural and unit not in ('s', 'min', 'h'))}" if unit else ""
