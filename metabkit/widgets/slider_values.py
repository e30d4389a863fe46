"""The values at which a slider stops: round numbers within a setting's bounds."""

import math
import operator
from dataclasses import dataclass, field

_ROUND = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
BOUNDS = ("ge", "gt", "le", "lt")


@dataclass(frozen=True)
class Range:
    """A number's bounds, by pydantic's names for them, and whether it is whole."""

    bounds: dict[str, float] = field(default_factory=dict)
    whole: bool = False

    def slider_values(self, start: float | None) -> list[float]:
        """Ascending values, `start` among them. An open end is closed at some distance from it."""
        lower = self.bounds.get("ge", self.bounds.get("gt"))
        upper = self.bounds.get("le", self.bounds.get("lt"))
        size = abs(start or 1)
        if lower is None or (lower < 0 and upper is None):
            half = _round_numbers(0.1, 10)
            found = [*(-value for value in half), 0, *half]
        elif upper is None and self.whole:
            found = [*range(int(lower), 11)] if lower < 10 else []
            found += _round_numbers(max(lower, 1), max(10 * size, 20))
        elif upper is None:
            found = [lower, *_round_numbers(lower or size / 100, size * (10 if lower else 100))]
        elif self.whole and upper - lower <= 32:
            found = list(range(int(lower), int(upper) + 1))
        elif lower < 0 or (lower > 0 and upper / lower <= 20):
            step = 10 ** math.floor(math.log10((upper - lower) / 10))
            found = [k * step for k in range(round(lower / step), round(upper / step) + 1)]
        else:
            found = [lower, *_round_numbers(lower or upper / 1000, upper), upper]
        values = {float(f"{value:.12g}") for value in found if math.isfinite(value)}
        values = {
            value
            for value in values
            if all(getattr(operator, name)(value, bound) for name, bound in self.bounds.items())
            and (value.is_integer() or not self.whole)
        }
        values |= set() if start is None else {start}
        return sorted(map(int, values) if self.whole else values)


def _round_numbers(lower: float, upper: float) -> list[float]:
    lower = max(lower, 1e-300)
    upper = min(upper, 1e300)
    if upper < lower:
        return []
    powers = range(math.floor(math.log10(lower)), math.floor(math.log10(upper)) + 1)
    numbers = (float(f"{digits}e{power}") for power in powers for digits in _ROUND)
    return [number for number in numbers if lower <= number <= upper]
