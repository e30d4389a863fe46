"""The scales of one feature's omic coefficients: β_k ~ N(0, ω_k²), ω_k = λ_k b.

Scales that are drawn given β mix slowly, because a small β holds its scale small. Here each ω is
drawn with its β integrated out, and b twice: with the ω fixed, and with the λ and β / ω fixed.
"""

import math

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.state import Data, State, Work
from metabkit.icarh.gibbs.tools import assign, dot, draw_normal, slice_sampler
from metabkit.sampling.compiled import kernel

_WIDTH = 8.0  # of a slice of a log scale


@kernel
def _local_density(log_scale: float, given: tuple[float, float, float, float]) -> float:
    precision, linear, b, tau = given
    variance = math.exp(2 * log_scale)
    widened = 1 + precision * variance
    likelihood = (linear**2 * variance / widened - math.log(widened)) / 2
    return likelihood + log_scale - (tau + 1) / 2 * math.log(1 + variance / (b * b * tau))


@kernel
def _global_density(log_b: float, given: tuple[np.ndarray, float, float]) -> float:
    local, tau, scale = given
    variance = math.exp(2 * log_b)
    total = (1 - len(local)) * log_b - math.log(1 + variance / scale**2)
    for omega in local:
        total -= (tau + 1) / 2 * math.log(1 + omega**2 / (variance * tau))
    return total


@kernel
def _stretch_density(log_factor: float, given: tuple[float, float, float]) -> float:
    curvature, slope, relative_b = given
    factor = math.exp(log_factor)
    likelihood = (factor - 1) * (slope - curvature * (factor - 1) / 2)
    return likelihood + log_factor - math.log(1 + (factor * relative_b) ** 2)


_draw_local = slice_sampler(_local_density)
_draw_global = slice_sampler(_global_density)
_draw_stretch = slice_sampler(_stretch_density)


@kernel
def update_shrinkage(m: int, data: Data, state: State, work: Work, rng: Generator) -> None:
    """Draw ω and b from the equations of β that `normal_equations` left. β is drawn afterwards."""
    first = data.n_fixed
    size = len(state.columns)
    local = state.local_scale[m]
    equations = work.equations
    beta = work.step[0, : len(local)]
    gradient = work.step[1]
    assign(beta, 1.0, state.coefficient[m, first:])
    assign(gradient[: len(local)], 1.0, equations[size, first:])
    b = state.global_scale[m]
    for k in range(len(local)):
        precision = max(equations[first + k, first + k], 0.0)
        linear = gradient[k] + precision * beta[k]
        given = (precision, linear, b, data.tau)
        local[k] = math.exp(_draw_local(math.log(local[k]), _WIDTH, given, rng))
        drawn = draw_normal(precision + 1 / local[k] ** 2, linear, rng)
        for j in range(len(local)):
            gradient[j] -= equations[first + max(j, k), first + min(j, k)] * (drawn - beta[k])
        beta[k] = drawn

    b = math.exp(_draw_global(math.log(b), _WIDTH, (local, data.tau, data.shrinkage_scale), rng))
    curvature = 0.0
    for k in range(len(local)):
        row = equations[first + k, first:]
        curvature += beta[k] * (2 * dot(beta[:k], row) + row[k] * beta[k])
    stretch = (curvature, dot(beta, gradient), b / data.shrinkage_scale)
    factor = math.exp(_draw_stretch(0.0, _WIDTH, stretch, rng))
    state.global_scale[m] = b * factor
    assign(local, factor, local)
