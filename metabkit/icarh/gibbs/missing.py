"""Missing values of both omics. A censored value is a missing one that stays below its limit."""

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.effects import (
    CHANGE,
    GRADIENT,
    OFFSET,
    SPARE,
    innovate,
    project,
    refresh_innovation,
)
from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import (
    add,
    add_rows,
    clear,
    dot,
    draw_between,
    draw_inverse_gamma,
    draw_normal,
    group_visits,
)
from metabkit.sampling.compiled import kernel


@kernel
def update_missing_values(m: int, data: Data, state: State, work: Work, rng: Generator) -> None:
    """Draw each missing value of feature m, which enters its own innovation and the next."""
    r = state.residual[m]
    x = state.values[m]
    offset = work.visits[OFFSET]
    later = data.later
    theta = state.theta[m]
    sigma = state.sigma[m]
    observed = data.observed[m]
    limit = data.limit[m]
    for k in range(len(r)):
        if observed[k]:
            continue
        precision = 1.0
        linear = theta * later[k] * r[k - 1] + sigma * offset[k]
        if k + 1 < len(r) and later[k + 1] > 0:
            precision += theta**2
            linear += theta * (r[k + 1] - sigma * offset[k + 1])
        mean = x[k] - r[k]
        r[k] = draw_between(precision / sigma**2, linear / sigma**2, -np.inf, limit[k] - mean, rng)
        x[k] = mean + r[k]


@kernel
def update_gaps(m: int, data: Data, moves: Moves, state: State, work: Work, rng: Generator) -> None:
    """Move coefficients together with the missing values that would otherwise hold them."""
    change = work.visits[CHANGE]
    effect = work.visits[SPARE]
    innovation = work.visits[GRADIENT]
    theta = state.theta[m]
    sigma = state.sigma[m]
    r = state.residual[m]
    x = state.values[m]
    held = data.held[m]
    limit = data.limit[m]
    for move in range(moves.gap_starts[m], moves.gap_starts[m + 1]):
        direction = moves.gap[move]
        precision = 0.0
        linear = 0.0
        clear(change)
        add_rows(change, direction, state.columns, work.counting[: len(direction)], np.int64(0))
        for c in range(len(direction)):
            if c < data.n_fixed:
                mean = data.column_prior[0, c]
                weight = direction[c] * data.column_prior[1, c]
            else:
                mean = 0.0
                weight = direction[c] / state.local_scale[m, c - data.n_fixed] ** 2
            precision += weight * direction[c]
            linear -= weight * (state.coefficient[m, c] - mean)
        lower = -np.inf
        upper = np.inf
        for k in range(len(change)):
            innovation[k] = change[k] * held[k]
            if not held[k] and limit[k] < np.inf and change[k] != 0:
                reach = max(limit[k] - x[k], 0.0) / change[k]
                lower = max(lower, reach) if change[k] < 0 else lower
                upper = min(upper, reach) if change[k] > 0 else upper
        innovate(effect, innovation, data.later, theta, sigma)
        innovate(innovation, r, data.later, theta, sigma)
        linear += dot(effect, innovation) - dot(effect, work.visits[OFFSET])
        step = draw_between(precision + dot(effect, effect), linear, lower, upper, rng)
        add(state.coefficient[m], step, direction)
        for k in range(len(change)):
            r[k] -= step * change[k] * held[k]
            x[k] += step * change[k] * (not held[k])


@kernel
def update_sparse_series(m: int, data: Data, state: State, work: Work, rng: Generator) -> None:
    """The same for subject and arm effects, if half of some series' values are missing."""
    if not data.sparse[m]:
        return
    times = data.n_times
    seen = data.observed[m]
    r = state.residual[m]
    x = state.values[m]
    subject = data.subject
    limit = data.limit[m]
    mask = work.visits[CHANGE]
    effect = work.visits[SPARE]
    surprise = work.visits[GRADIENT]
    for k in range(len(mask)):
        mask[k] = seen[k]
    innovate(effect, mask, data.later, state.theta[m], state.sigma[m])
    for by_arm in range(1 + data.arm_effects):
        values = state.arm_effect[m] if by_arm else state.subject_effect[m]
        variance = state.arm_variance[m] if by_arm else state.subject_variance[m]
        precision = work.series[0]
        step = work.series[1]
        room = work.series[2]
        innovate(surprise, r, data.later, state.theta[m], state.sigma[m])
        add(surprise, -1.0, work.visits[OFFSET])
        for j in range(len(values)):
            precision[j] = 1 / variance
            step[j] = -values[j] / variance
            room[j] = np.inf
        for i in range(len(subject)):
            j = i if by_arm else subject[i]
            for k in range(i * times, (i + 1) * times):
                precision[j] += effect[k] ** 2
                step[j] += effect[k] * surprise[k]
                room[j] = min(room[j], limit[k] - x[k])
        for j in range(len(values)):
            step[j] = draw_between(precision[j], step[j], -np.inf, room[j], rng)
            values[j] += step[j]
        for i in range(len(subject)):
            shift = step[i if by_arm else subject[i]]
            for k in range(i * times, (i + 1) * times):
                r[k] -= mask[k] * shift
                x[k] += (1 - mask[k]) * shift


@kernel
def shift_holes(
    move: int, data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Move along a mode the values that a sample lacks, which would each hold the others.

    A step s adds s u to the visit's ε and −s θ u to the next, with u the mode on those features.
    """
    c = moves.mode_owner[move, 0]
    mode = moves.mode[move]
    u = work.features[0]
    theta = state.theta
    sigma = state.sigma
    epsilon = state.innovation
    later = data.later
    for m in graph.feature[graph.feature_starts[c] : graph.feature_starts[c + 1]]:
        u[m] = 0.0
    g = 0
    for k in range(len(later)):
        g += k == group_visits(g, data)[1]
        after = k + 1 if k + 1 < len(later) and later[k + 1] > 0 else k
        for hole in range(data.hole_starts[k], data.hole_starts[k + 1]):
            if data.hole_component[hole] != c:
                continue
            unseen = data.unseen[data.unseen_starts[hole] : data.unseen_starts[hole + 1]]
            if len(unseen) < 2:
                continue
            for m in unseen:
                u[m] = mode[m]
            precision = 0.0
            linear = 0.0
            lower = -np.inf
            upper = np.inf
            for m in unseen:
                carry = theta[m] * (after - k)
                response = u[m] * (1 + carry * theta[m])
                pull = carry * epsilon[m, after] - epsilon[m, k]
                for e in range(graph.edge_starts[m], graph.edge_starts[m + 1]):
                    j = graph.neighbour[e]
                    coupling = state.coupling[g, e]
                    response -= coupling * u[j] * (1 + carry * theta[j])
                    pull -= coupling * (carry * epsilon[j, after] - epsilon[j, k])
                precision = precision + u[m] * response
                linear = linear + u[m] * pull
                reach = max(data.limit[m, k] - state.values[m, k], 0.0) / (sigma[m] * u[m])
                lower = max(lower, reach) if u[m] < 0 else lower
                upper = min(upper, reach) if u[m] > 0 else upper
            step = draw_between(precision, linear, lower, upper, rng) if precision > 1e-12 else 0.0
            for m in unseen:
                state.residual[m, k] += step * sigma[m] * u[m]
                state.values[m, k] += step * sigma[m] * u[m]
                epsilon[m, k] += step * u[m]
                epsilon[m, after] -= step * u[m] * theta[m] * (after - k)
                u[m] = 0.0


@kernel
def _shift_visit(
    k: int, g: int, precision: float, linear: float, data: Data, work: Work, rng: Generator
) -> float:
    """Draw how far r falls at visit k along the projected direction, under a normal prior."""
    gradient = work.visits[GRADIENT]
    follows = k + 1 < len(gradient) and data.later[k + 1] > 0
    curvature = work.strength[g, 0] + work.strength[g, 2] * follows
    step = draw_normal(precision + curvature, linear + gradient[k], rng)
    gradient[k] -= curvature * step
    gradient[k - 1] += work.strength[g, 1] * step * data.later[k]
    if follows:
        gradient[k + 1] += work.strength[g, 1] * step
    work.visits[CHANGE, k] = step
    return step


@kernel
def shift_missed_visits(
    members: np.ndarray, w: np.ndarray, data: Data, state: State, work: Work, rng: Generator
) -> None:
    """After `project`: move the values of each missed visit together, along w."""
    for g in range(len(work.strength)):
        for k in range(*group_visits(g, data)):
            if not data.visited[k]:
                step = _shift_visit(k, g, 0.0, 0.0, data, work, rng)
                for m in members:
                    state.residual[m, k] -= w[m] * step
                    state.values[m, k] -= w[m] * step


@kernel
def update_missing_omic(
    v: int, data: Data, graph: Graph, state: State, work: Work, rng: Generator
) -> None:
    """Draw the step variance of omic variable v's random walk, then its missing values."""
    c = data.n_fixed + v
    change = work.visits[CHANGE]
    y = state.columns[c]
    start = data.walk[0, v]
    unit = data.walk[1, v] ** 2
    squares = 0.0
    for k in range(1, len(y)):
        squares += data.later[k] * (y[k] - y[k - 1]) ** 2 / unit
    shape = data.step_prior[0] + (len(y) - len(data.subject)) / 2
    variance = unit * draw_inverse_gamma(shape, data.step_prior[1] + squares / 2, rng)

    for m in range(len(state.theta)):
        work.features[0, m] = state.coefficient[m, c] / state.sigma[m]
    project(work.counting[: len(state.theta)], data, graph, state, work)
    clear(change)
    for g in range(len(work.strength)):
        for k in range(*group_visits(g, data)):
            if data.omic_observed[v, k]:
                continue
            precision = 1 / variance if data.later[k] > 0 else 1 / unit
            linear = ((y[k - 1] if data.later[k] > 0 else start) - y[k]) * precision
            if k + 1 < len(y) and data.later[k + 1] > 0:
                precision += 1 / variance
                linear += (y[k + 1] - y[k]) / variance
            if data.visited[k]:
                y[k] += _shift_visit(k, g, precision, linear, data, work, rng)
            else:  # r stays, and the missing features move with y
                step = draw_normal(precision, linear, rng)
                y[k] += step
                for m in range(len(state.theta)):
                    state.values[m, k] += state.coefficient[m, c] * step
    for m in range(len(state.theta)):
        add(state.residual[m], -state.coefficient[m, c], change)
        refresh_innovation(m, data, state)
