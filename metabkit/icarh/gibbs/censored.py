"""A move for features with censored values.

The values drawn below a limit hold the mean and σ in place, and are held by them in turn. What the
data leave open is mostly one direction: a lower mean with a wider spread. So everything but the
detected values is stretched about the limit by a factor c (Liu and Sabatti 2000).
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.effects import CHANGE, GRADIENT, OFFSET, SPARE, innovate
from metabkit.icarh.gibbs.state import ARM, SUBJECT, Data, State, Work
from metabkit.icarh.gibbs.tools import assign, dot, slice_sampler
from metabkit.sampling.compiled import kernel


@kernel
def _scale_density(log_factor: float, given: Any) -> float:
    """Log posterior of log c, Jacobian included. Its terms are powers of c, and b's prior."""
    power, inverse_square, inverse, linear, square, relative_b = given
    c = math.exp(log_factor)
    powers = inverse_square / c**2 + inverse / c + linear * c + square * c**2
    return power * log_factor - powers - math.log(1 + (c * relative_b) ** 2)


_draw_scale = slice_sampler(_scale_density)


@kernel
def update_scale(m: int, data: Data, state: State, work: Work, rng: Generator) -> None:
    """Stretch feature m's mean, its scales and the depths of its censored values."""
    r = state.residual[m]
    x = state.values[m]
    limit = data.limit[m]
    observed = data.observed[m]
    pivot = data.usual_limit[m]
    theta = state.theta[m]
    sigma = state.sigma[m]
    # With a the part of x − pivot that stays, r becomes a + c (r − a).
    anchor = work.visits[CHANGE]
    fixed = work.visits[SPARE]
    rest = work.visits[GRADIENT]
    offset = work.visits[OFFSET]
    coefficient = state.coefficient[m]
    detected = 0
    for k in range(len(r)):
        anchor[k] = (x[k] if observed[k] else limit[k] if limit[k] < np.inf else pivot) - pivot
        detected += observed[k]
    innovate(fixed, anchor, data.later, theta, sigma)
    innovate(rest, r, data.later, theta, sigma)
    for k in range(len(r)):
        rest[k] -= offset[k] + fixed[k]

    has_omics = len(coefficient) > data.n_fixed
    power = data.n_fixed + has_omics - detected - 2 * data.noise_prior[0]
    inverse_square = dot(fixed, fixed) / 2 + data.noise_prior[1] / sigma**2
    for which in (SUBJECT, ARM):
        if data.free[which]:
            variance = state.subject_variance[m] if which == SUBJECT else state.arm_variance[m]
            power -= 2 * data.subject_prior[0]
            inverse_square += data.subject_prior[1] / variance
    linear = square = 0.0
    for c in range(data.n_fixed):
        centre = pivot * (c == 0)
        precision = data.column_prior[1, c]
        linear += precision * (coefficient[c] - centre) * (centre - data.column_prior[0, c])
        square += precision * (coefficient[c] - centre) ** 2 / 2
    relative_b = has_omics * state.global_scale[m] / data.shrinkage_scale
    given = (power, inverse_square, dot(fixed, rest), linear, square, relative_b)
    factor = math.exp(_draw_scale(0.0, 8 / math.sqrt(detected + 2), given, rng))

    for k in range(len(r)):
        r[k] = anchor[k] + factor * (r[k] - anchor[k])
        if not observed[k]:
            x[k] = pivot + anchor[k] + factor * (x[k] - pivot - anchor[k])
    for row in (coefficient, state.subject_effect[m], state.arm_effect[m], state.local_scale[m]):
        assign(row, factor, row)
    coefficient[0] += (1 - factor) * pivot
    state.sigma[m] *= factor
    state.global_scale[m] *= factor if has_omics else 1.0
    state.subject_variance[m] *= factor**2 if data.free[SUBJECT] else 1.0
    state.arm_variance[m] *= factor**2 if data.free[ARM] else 1.0
