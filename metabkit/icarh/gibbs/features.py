"""One feature given its neighbours: a small regression with AR(1) errors and subject effects."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.effects import (
    CHANGE,
    GRADIENT,
    OFFSET,
    SPARE,
    draw_effects,
    innovate,
    neighbour_offset,
    normal_equations,
)
from metabkit.icarh.gibbs.horseshoe import update_shrinkage
from metabkit.icarh.gibbs.missing import update_gaps, update_missing_values, update_sparse_series
from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import assign, clear, dot, inlined, kernel, slice_sampler

THETA, SUBJECT, ARM, NOISE = range(4)
_COUNT = 5  # the row of `Work.moments` after the products


@kernel
def _collapsed_density(value: float, given: Any) -> float:
    """Log posterior of one of θ, s², the arm variance and σ², with subject effects integrated out.

    With z the residual before subject effects and o the neighbours' offset, (z − θLz)/σ − o is
    white noise plus u γ/σ, where u = (1, 1 − θ, ...). Only u'(…) per series matters for γ, and that
    is linear in five sums, whose products are in `moments`: [0] by series, [k] by subject with k
    series. Variances are on the log scale.
    """
    which, point, priors, moments, squares, n_times = given
    point[which] = value if which == THETA else math.exp(value)
    theta, variance = point[THETA], point[NOISE]
    if abs(theta) >= 1:
        return -np.inf
    if which == THETA:
        total = 0.0
        if priors[0] != 1 or priors[1] != 1:
            total = (priors[0] - 1) * math.log(1 + theta) + (priors[1] - 1) * math.log(1 - theta)
    else:
        total = -priors[0] * value - priors[1] / point[which]
    if which == NOISE:
        total -= moments[0, _COUNT, 0] * n_times * value / 2
    zz, zl, ll, zo, lo = squares
    scale, rest = 1 / math.sqrt(variance), 1 - theta
    total += (zo - theta * lo) * scale - (zz - 2 * theta * zl + theta**2 * ll) / (2 * variance)

    weights = (scale, rest * scale, -theta * rest * scale, -1.0, -rest)
    length, passed = 1 + (n_times - 1) * rest**2, 1.0
    for arms in range(len(moments)):
        prior = point[SUBJECT if arms else ARM] / variance
        if moments[arms, _COUNT, 0] == 0 or prior == 0:
            continue
        square = 0.0
        for a in range(5):
            for b in range(5):
                square += weights[a] * moments[arms, a, b] * weights[b]
        widened = 1 + prior * max(arms, 1) * length * passed
        total += prior * passed**2 * square / (2 * widened)
        total -= moments[arms, _COUNT, 0] * math.log(widened) / 2
        if arms == 0:
            passed = 1 / widened
    return total


_draw_collapsed = slice_sampler(_collapsed_density)


@kernel
def _add_products(moments: np.ndarray, sums: np.ndarray, i: int) -> None:
    for a in range(5):
        for b in range(5):
            moments[a, b] += sums[a, i] * sums[b, i]
    moments[_COUNT, 0] += 1


@inlined
def _update_variances(m: int, data: Data, state: State, work: Work, rng: Generator) -> None:
    """Draw θ and the variances. Subject effects are integrated out and must be drawn next."""
    times, moments, series, subjects = data.n_times, work.moments, work.series, work.subjects
    z, lagged, offset = work.visits[CHANGE], work.visits[SPARE], work.visits[OFFSET]
    for arms in range(len(moments)):
        for a in range(6):
            clear(moments[arms, a])
    for a in range(5):
        clear(subjects[a])
    for i in range(len(data.subject)):
        effect = state.subject_effect[m, data.subject[i]] + state.arm_effect[m, i]
        first, last, z_sum, offset_sum = i * times, (i + 1) * times - 1, 0.0, 0.0
        z[first], lagged[first] = state.residual[m, first] + effect, 0.0
        for k in range(first + 1, last + 1):
            z[k], lagged[k] = state.residual[m, k] + effect, z[k - 1]
            z_sum += z[k]
            offset_sum += offset[k]
        sums = (z[first], z_sum, z_sum + z[first] - z[last], offset[first], offset_sum)
        for a in range(5):
            series[a, i] = sums[a]
            subjects[a, data.subject[i]] += sums[a]
        if data.crossover:
            _add_products(moments[0], series, i)
    moments[0, _COUNT, 0] = len(data.subject)
    for j in range(len(data.arms)):
        _add_products(moments[data.arms[j]], subjects, j)
    squares = (dot(z, z), dot(z, lagged), dot(lagged, lagged), dot(z, offset), dot(lagged, offset))

    point = work.step[0]
    point[THETA], point[SUBJECT] = state.theta[m], state.subject_variance[m]
    point[ARM], point[NOISE] = state.arm_variance[m] * data.crossover, state.sigma[m] ** 2
    priors = (data.temporal_prior, data.subject_prior, data.subject_prior, data.noise_prior)
    narrow = 10 / math.sqrt(len(z))
    widths = (narrow, 5.0, 5.0, 1.4 * narrow)
    # θ and the variances of subjects explain the same persistence, so they take two turns.
    for turn in range(7):
        which = turn % 4
        if (which == ARM and not data.crossover) or (which == NOISE and data.shared_noise):
            continue
        given = (which, point, priors[which], moments, squares, times)
        now = point[which] if which == THETA else math.log(point[which])
        drawn = _draw_collapsed(now, widths[which], given, rng)
        point[which] = drawn if which == THETA else math.exp(drawn)
    state.theta[m], state.subject_variance[m] = point[THETA], point[SUBJECT]
    state.sigma[m] = math.sqrt(point[NOISE])
    if data.crossover:
        state.arm_variance[m] = point[ARM]


@inlined
def update_feature(
    m: int, data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Draw all that belongs to feature m alone."""
    offset, gradient, surprise = work.visits[OFFSET], work.visits[GRADIENT], work.visits[SPARE]
    neighbour_offset(m, data, graph, state, offset)
    update_missing_values(m, data, state, work, rng)
    update_gaps(m, data, moves, state, work, rng)
    update_sparse_series(m, data, state, work, rng)
    _update_variances(m, data, state, work, rng)

    theta, sigma = state.theta[m], state.sigma[m]
    innovate(surprise, state.residual[m], data.later, theta, sigma)
    for k in range(len(surprise)):
        surprise[k] = (surprise[k] - offset[k]) / sigma
    assign(gradient, 1.0, surprise)
    for k in range(len(gradient) - 1):
        gradient[k] -= theta * data.later[k + 1] * surprise[k + 1]
    for g in range(len(work.strength)):
        work.strength[g, 0] = 1 / sigma**2
        work.strength[g, 1] = theta / sigma**2
        work.strength[g, 2] = theta**2 / sigma**2
    members, w = work.indices[m : m + 1], work.features[1]
    members[0], w[m] = m, 1.0
    normal_equations(members, w, data, state, work)
    if len(data.omic_observed):
        update_shrinkage(m, data, state, work, rng)
    clear(work.visits[CHANGE])
    draw_effects(members, w, data, state, work, rng)
