"""A compiled draw from the truncated normal distribution, for censored values."""

import math

from numpy.random import Generator

from metabkit.sampling.compiled import kernel


@kernel
def draw_truncated(lower: float, upper: float, rng: Generator) -> float:
    """A standard normal draw between two bounds, either of which may be infinite.

    By rejection (Robert 1995), which stays exact however far into a tail the bounds lie.
    """
    sign = 1.0
    if upper < 0:
        sign = -1.0
        lower, upper = -upper, -lower
    for _ in range(1000):  # each try has a chance of over 0.4, unless a bound is NaN
        if lower > 0:
            rate = (lower + math.sqrt(lower**2 + 4)) / 2
            z = lower - math.log1p(rng.random() * math.expm1(rate * (lower - upper))) / rate
            accepted = rng.random() < math.exp(-((z - rate) ** 2) / 2)
        elif upper - lower > 2:
            z = rng.standard_normal()
            accepted = lower <= z <= upper
        else:
            z = lower + (upper - lower) * rng.random()
            accepted = rng.random() < math.exp(-z * z / 2)
        if accepted:
            return sign * z
    return math.nan
