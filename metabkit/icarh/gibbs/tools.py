"""Compiled helpers: small dense algebra and slice sampling.

numba's own ``np.linalg`` takes half a minute to compile and allocates at each call.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.random import Generator

F = TypeVar("F", bound=Callable[..., Any])

# Infinities mark impossible values, so of fastmath only the reordering of sums is allowed.
# Nothing allocates, and counting references to array views would double the run time.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "_nrt": False,
}


def kernel(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    options: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**options)(function))


def inlined(function: F) -> F:
    """A kernel with one caller that calls others. Each level of calls is optimized over again."""
    return cast(F, numba.njit(inline="always", **OPTIONS)(function))


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """a·b over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """target += factor × source, over the length of `target`."""
    for i in range(len(target)):
        target[i] += factor * source[i]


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
    for j in range(start, size):
        done = a[j, start : min(j, stop)]
        for i in range(j, size):
            a[i, j] -= dot(done, a[i, start:])
        if j < stop:
            if not a[j, j] > 0:
                return False
            inverse_root = 1 / math.sqrt(a[j, j])
            for i in range(j, size):
                a[i, j] *= inverse_root
    return True


@kernel
def half_log_determinant(a: np.ndarray, size: int) -> float:
    """½ log |a[:size, :size]|, or −∞ if it is not positive definite. Overwrites `a`."""
    if not eliminate(a, np.int64(0), size, size):
        return -np.inf
    total = 0.0
    for i in range(size):
        total += math.log(a[i, i])
    return total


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
def draw_inverse_gamma(shape: float, scale: float, rng: Generator) -> float:
    """A draw from the inverse gamma distribution."""
    return scale / rng.standard_gamma(shape)


def slice_sampler(
    log_density: Callable[[float, Any], float],
) -> Callable[[float, float, Any, Generator], float]:
    """Neal's (2003) slice update of x under ``log_density(x, given)``, shrinking a fixed width."""

    @kernel
    def draw(x: float, width: float, given: Any, rng: Generator) -> float:
        level = log_density(x, given) + math.log(1 - rng.random())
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
