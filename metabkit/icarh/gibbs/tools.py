"""Compiled helpers: small dense algebra and slice sampling.

numba's own ``np.linalg`` takes half a minute to compile and allocates at each call.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from metabkit.sampling.compiled import kernel
from metabkit.sampling.truncated import draw_truncated


@kernel
def group_visits(g: int, data: Any) -> tuple[int, int]:
    """Where the visits of group g begin and end."""
    return data.group_starts[g] * data.n_times, data.group_starts[g + 1] * data.n_times


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """a·b over the length of `a`."""
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@kernel
def total(a: np.ndarray) -> float:
    """The sum of `a`."""
    result = 0.0
    for i in range(len(a)):
        result += a[i]
    return result


@kernel
def add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """target += factor × source, over the length of `target`."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel
def add_rows(
    target: np.ndarray,
    factors: np.ndarray,
    matrix: np.ndarray,
    rows: np.ndarray,
    first: int | np.int64,
) -> None:
    """target += Σ_i factors[i] × matrix[rows[i], first:], four rows to a pass."""
    whole = len(rows) // 4 * 4
    for i in range(0, whole, 4):
        a = matrix[rows[i], first:]
        b = matrix[rows[i + 1], first:]
        c = matrix[rows[i + 2], first:]
        d = matrix[rows[i + 3], first:]
        fa = factors[i]
        fb = factors[i + 1]
        fc = factors[i + 2]
        fd = factors[i + 3]
        for k in range(len(target)):
            target[k] += fa * a[k] + fb * b[k] + fc * c[k] + fd * d[k]
    for i in range(whole, len(rows)):
        add(target, factors[i], matrix[rows[i], first:])


@kernel
def add_crossproduct(
    target: np.ndarray,
    start: int | np.int64,
    left: np.ndarray,
    weight: np.ndarray,
    right: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """target += left diag(weight) right', in the lower triangle from row `start` on."""
    scaled = scratch[: len(weight)]
    for c in range(start, len(left)):
        for i in range(len(weight)):
            scaled[i] = left[c, i] * weight[i]
        for d in range(c + 1):
            target[c, d] += dot(scaled, right[d])


@kernel
def assign(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """target = factor × source, over the length of `target`."""
    for i in range(len(target)):
        target[i] = factor * source[i]


@kernel
def clear(target: np.ndarray) -> None:
    """target = 0."""
    for i in range(len(target)):
        target[i] = 0.0


@kernel
def eliminate(a: np.ndarray, start: int | np.int64, stop: int, size: int) -> bool:
    """Cholesky steps `start` to `stop` on the lower triangle of ``a[:size, :size]``.

    The rest is left as the Schur complement. False if the matrix is not positive definite.
    Pass a constant `start` as np.int64, or numba compiles a copy for that value.
    """
    # unsigned indices need no test for wrapping
    begin = np.uint64(start)
    end = np.uint64(size)
    one = np.uint64(1)
    two = np.uint64(2)
    three = np.uint64(3)
    four = np.uint64(4)
    for j in range(begin, end):
        done: Any = min(j, np.uint64(stop))  # numba keeps j unsigned, where Python makes it an int
        i: Any = j
        while i + three < end:  # four rows to a pass
            s0 = s1 = s2 = s3 = 0.0
            for k in range(begin, done):
                s0 += a[j, k] * a[i, k]
                s1 += a[j, k] * a[i + one, k]
                s2 += a[j, k] * a[i + two, k]
                s3 += a[j, k] * a[i + three, k]
            a[i, j] -= s0
            a[i + one, j] -= s1
            a[i + two, j] -= s2
            a[i + three, j] -= s3
            i += four
        for row in range(i, end):
            s0 = 0.0
            for k in range(begin, done):
                s0 += a[j, k] * a[row, k]
            a[row, j] -= s0
        if j < np.uint64(stop):
            if not a[j, j] > 0:
                return False
            inverse_root = 1 / math.sqrt(a[j, j])
            for row in range(j, end):
                a[row, j] *= inverse_root
    return True


@kernel
def half_log_determinant(a: np.ndarray, size: int) -> float:
    """½ log |a[:size, :size]|, or −∞ if it is not positive definite. Overwrites `a`."""
    if not eliminate(a, np.int64(0), size, size):
        return -np.inf
    result = 0.0
    for i in range(size):
        result += math.log(a[i, i])
    return result


@kernel
def invert(a: np.ndarray, size: int, column: np.ndarray) -> None:
    """Replace the lower triangle of a positive definite matrix by that of its inverse."""
    for k in range(size):
        for i in range(size):
            column[i] = a[max(i, k), min(i, k)]
        pivot = 1 / column[k]
        for i in range(size):
            add(a[i, : i + 1], -column[i] * pivot, column)
        for i in range(size):
            a[max(i, k), min(i, k)] = column[i] * pivot
        a[k, k] = -pivot
    for i in range(size):
        for j in range(i + 1):
            a[i, j] = -a[i, j]


@kernel
def draw_normal(precision: float, linear: float, rng: Generator) -> float:
    """A draw from the density ∝ exp(linear x − precision x² / 2)."""
    return linear / precision + rng.standard_normal() / math.sqrt(precision)


@kernel
def draw_between(
    precision: float, linear: float, lower: float, upper: float, rng: Generator
) -> float:
    """`draw_normal`, truncated."""
    mean = linear / precision
    root = math.sqrt(precision)
    return mean + draw_truncated((lower - mean) * root, (upper - mean) * root, rng) / root


@kernel
def draw_inverse_gamma(shape: float, scale: float, rng: Generator) -> float:
    """A draw from the inverse gamma distribution."""
    return scale / rng.standard_gamma(shape)


def slice_sampler(
    log_density: Callable[[float, Any], float],
) -> Callable[[float, float, Any, Generator], float]:
    """Neal's (2003) slice update of x under ``log_density(x, given)``, shrinking a fixed width."""

    @kernel
    def draw(x: float, width: float, given: Any, rng: Generator) -> float:
        level = log_density(x, given) - rng.standard_exponential()
        left = x - width * rng.random()
        right = left + width
        for _ in range(100):  # by then the interval is x to machine precision
            proposal = left + (right - left) * rng.random()
            if log_density(proposal, given) > level:
                return proposal
            if proposal < x:
                left = proposal
            else:
                right = proposal
        return x

    return draw
