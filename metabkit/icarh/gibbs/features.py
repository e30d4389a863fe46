"""One feature given its neighbours: a small regression with AR(1) errors and subject effects."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.censored import update_scale
from metabkit.icarh.gibbs.effects import (
    CHANGE,
    GRADIENT,
    OFFSET,
    SPARE,
    draw_effects,
    innovate,
    lag,
    neighbour_offset,
    normal_equations,
)
from metabkit.icarh.gibbs.horseshoe import update_shrinkage
from metabkit.icarh.gibbs.missing import update_gaps, update_missing_values, update_sparse_series
from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import ARM, NOISE, SUBJECT, THETA, Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import add, clear, dot, slice_sampler
from metabkit.sampling.compiled import kernel


@kernel
def _collapsed_density(value: float, given: Any) -> float:
    """Log posterior of one of θ, s², the arm variance and σ², with subject effects integrated out.

    With z the residual before subject effects and o the neighbours' offset, (z − θLz)/σ − o is
    white noise plus u γ/σ, where u = (1, 1 − θ, ...). Only u'(…) per series matters for γ, and that
    is linear in five sums, whose products are in `moments`: [0] by series, [k] by subject with k
    series. Variances are on the log scale, and `point` holds θ, the two variances and 1/σ.
    """
    which, point, priors, moments, counts, squares, n_times, n_visits = given
    theta, subject, arm, scale = point
    if which == THETA:
        theta = value
        total = 0.0
        if abs(theta) >= 1:
            return -np.inf
        if priors[0] != 1 or priors[1] != 1:
            total = (priors[0] - 1) * math.log(1 + theta) + (priors[1] - 1) * math.log(1 - theta)
    elif which == NOISE:
        scale = math.exp(-value / 2)
        total = -(priors[0] + n_visits / 2) * value - priors[1] * scale**2
    else:
        variance = math.exp(value)
        subject, arm = (variance, arm) if which == SUBJECT else (subject, variance)
        total = -priors[0] * value - priors[1] / variance
    zz, zl, ll, zo, lo = squares
    total += scale * (zo - theta * lo - scale * (zz - 2 * theta * zl + theta**2 * ll) / 2)

    rest = 1 - theta
    weights = (scale, rest * scale, -theta * rest * scale, -1.0, -rest)
    length = 1 + (n_times - 1) * rest**2
    passed = 1.0
    for arms in range(len(counts)):
        if counts[arms] == 0:
            continue
        prior = (subject if arms else arm) * scale**2
        square = 0.0
        products = moments[arms]
        for a in range(5):
            row = 0.0
            for b in range(a):
                row += products[5 * a + b] * weights[b]
            square += weights[a] * (2 * row + products[6 * a] * weights[a])
        widened = 1 + prior * max(arms, 1) * length * passed
        total += prior * passed**2 * square / (2 * widened) - counts[arms] * math.log(widened) / 2
        if arms == 0:
            passed = 1 / widened
    return total


_draw_collapsed = slice_sampler(_collapsed_density)


@kernel
def _add_products(moments: np.ndarray, sums: tuple[float, float, float, float, float]) -> None:
    for a in range(5):
        for b in range(a + 1):
            moments[5 * a + b] += sums[a] * sums[b]


@kernel
def _update_variances(m: int, data: Data, state: State, work: Work, rng: Generator) -> None:
    """Draw θ and the variances. Subject effects are integrated out and must be drawn next."""
    times = data.n_times
    moments = work.moments
    pooled = work.subjects
    subject = data.subject
    z = work.visits[CHANGE]
    lagged = work.visits[SPARE]
    offset = work.visits[OFFSET]
    r = state.residual[m]
    of_subject = state.subject_effect[m]
    of_arm = state.arm_effect[m]
    for arms in range(len(moments)):
        clear(moments[arms])
    for a in range(5):
        clear(pooled[a])
    for i in range(len(subject)):
        level = of_subject[subject[i]] + of_arm[i]
        first = i * times
        z_series = z[first:]
        values = r[first:]
        offsets = offset[first:]
        z_sum = 0.0
        offset_sum = 0.0
        for t in range(times):
            z_series[t] = values[t] + level
            z_sum += z_series[t]
            offset_sum += offsets[t]
        sums = (
            z_series[0],
            z_sum - z_series[0],
            z_sum - z_series[times - 1],
            offsets[0],
            offset_sum - offsets[0],
        )
        for a in range(5):
            pooled[a, subject[i]] += sums[a]
        if data.arm_effects:
            _add_products(moments[0], sums)
    for j in range(len(of_subject)):
        sums = (pooled[0, j], pooled[1, j], pooled[2, j], pooled[3, j], pooled[4, j])
        _add_products(moments[data.arms[j]], sums)
    lag(lagged, 1.0, z, times)
    squares = (dot(z, z), dot(z, lagged), dot(lagged, lagged), dot(z, offset), dot(lagged, offset))

    point = work.step[0]
    point[THETA] = state.theta[m]
    point[SUBJECT] = state.subject_variance[m]
    point[ARM] = state.arm_variance[m]
    point[NOISE] = 1 / state.sigma[m]
    priors = (data.temporal_prior, data.subject_prior, data.subject_prior, data.noise_prior)
    # A slice that is cut short holds on to its start, and a wider one costs only the logarithm.
    widths = (20 / math.sqrt(len(z)), 5.0, 5.0, 50 / math.sqrt(len(z)))
    # θ and the variances of subjects explain the same persistence, so they take two turns.
    for turn in range(7):
        which = turn % 4
        if not data.free[which]:
            continue
        held = (point[THETA], point[SUBJECT], point[ARM], point[NOISE])
        given = (which, held, priors[which], moments, data.level_counts, squares, times, len(z))
        power = -2.0 if which == NOISE else 1.0
        now = point[which] if which == THETA else power * math.log(point[which])
        drawn = _draw_collapsed(now, widths[which], given, rng)
        point[which] = drawn if which == THETA else math.exp(drawn / power)
    state.theta[m] = point[THETA]
    state.subject_variance[m] = point[SUBJECT]
    state.arm_variance[m] = point[ARM]
    state.sigma[m] = 1 / point[NOISE]


@kernel
def update_feature(
    m: int, data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Draw all that belongs to feature m alone."""
    offset = work.visits[OFFSET]
    gradient = work.visits[GRADIENT]
    surprise = work.visits[SPARE]
    neighbour_offset(m, state.innovation, data, graph, state, work)
    clique = graph.clique[m]
    if clique >= 0:
        add(work.sums[clique], -1.0, state.innovation[m])
    if not data.complete[m]:
        update_missing_values(m, data, state, work, rng)
        update_gaps(m, data, moves, state, work, rng)
        update_sparse_series(m, data, state, work, rng)
    if data.free[NOISE] and not math.isnan(data.usual_limit[m]):
        update_scale(m, data, state, work, rng)
    _update_variances(m, data, state, work, rng)

    theta = state.theta[m]
    sigma = state.sigma[m]
    innovate(surprise, state.residual[m], data.later, theta, sigma)
    for k in range(len(surprise)):
        surprise[k] = (surprise[k] - offset[k]) / sigma
    gradient[-1] = surprise[-1]
    ahead = surprise[1:]
    later = data.later[1:]
    for k in range(len(ahead)):
        gradient[k] = surprise[k] - theta * later[k] * ahead[k]
    for g in range(len(work.strength)):
        work.strength[g, 0] = 1 / sigma**2
        work.strength[g, 1] = theta / sigma**2
        work.strength[g, 2] = theta**2 / sigma**2
    members = work.counting[m : m + 1]
    w = work.features[1]
    w[m] = 1.0
    normal_equations(members, w, data, state, work, rng)
    if len(data.omic_observed):
        update_shrinkage(m, data, state, work, rng)
    draw_effects(members, w, data, state, work, rng)
    if clique >= 0:
        add(work.sums[clique], 1.0, state.innovation[m])
