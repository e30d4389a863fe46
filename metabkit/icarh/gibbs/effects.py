"""The Gaussian block: intercepts, time, treatment, omic and subject effects, drawn jointly.

A move changes r_m by −w_m (X c + subject + arm) for a direction w over the features: one feature,
or a set that varies together. Over a series the precision of such a change is tridiagonal,
A = k₀ I − k₁ (L + L') + k₂ L'L, with L the lag and k the group's row of `Work.strength`. Its
gradient per visit is ``Work.visits[GRADIENT]``. A series' level is its subject plus its arm effect.
"""

import math

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import (
    add,
    add_crossproduct,
    add_rows,
    assign,
    clear,
    dot,
    eliminate,
    group_visits,
    total,
)
from metabkit.sampling.compiled import kernel

# Rows of `Work.visits`.
OFFSET, GRADIENT, CHANGE, SPARE = range(4)
# Rows of `Work.series` and `Work.subjects`. KEPT is the share of a series' information that
# reaches its subject, past the arm effect.
LINEAR, PRECISION, STEP, WEIGHT, INFORMATION, KEPT = range(6)


@kernel
def refresh_columns(start: int | np.int64, data: Data, state: State, work: Work) -> None:
    """The products of the regression columns that all features share, from column `start` on."""
    times = data.n_times
    later = data.later
    lagged = work.visits[SPARE]
    columns = state.columns
    overall = 3 * len(work.strength)
    for c in range(start, len(columns)):
        column = columns[c]
        for term in range(len(work.products)):
            clear(work.products[term, c])
        for kind in range(3):
            for k in range(len(column)):
                follows = k + 1 < len(column) and later[k + 1] > 0
                if kind == 1:
                    lagged[k] = later[k] * column[k - 1] + (column[k + 1] if follows else 0.0)
                else:
                    lagged[k] = column[k] if kind == 0 or follows else 0.0
            by_series = work.series_sums[kind, c]
            by_subject = work.subject_sums[kind, c]
            clear(by_subject)
            for i in range(len(by_series)):
                by_series[i] = total(lagged[i * times : (i + 1) * times])
                by_subject[data.subject[i]] += by_series[i]
            for g in range(len(work.strength)):
                first, last = group_visits(g, data)
                row = work.products[3 * g + kind, c]
                for d in range(c + 1):
                    row[d] = dot(lagged[first:last], columns[d, first:last])
                    work.products[overall + kind, c, d] += row[d]
    for arms in range(len(data.level_counts)):
        sums = work.subject_sums if arms else work.series_sums
        weight = work.subjects[WEIGHT] if arms else work.series[WEIGHT]
        for j in range(len(weight)):
            weight[j] = arms == 0 or data.arms[j] == arms
        for pair in range(9 if data.level_counts[arms] else 0):
            target = work.products[overall + 3 + 5 * arms + pair // 3 + pair % 3]
            add_crossproduct(target, start, sums[pair // 3], weight, sums[pair % 3], lagged)


@kernel
def sum_cliques(rows: np.ndarray, graph: Graph, work: Work) -> None:
    """Sum the features' `rows` over each clique, such as a pathway that is only a list of names."""
    sums = work.sums
    for p in range(len(sums)):
        clear(sums[p])
    for m, p in enumerate(graph.clique):
        if p >= 0:
            add(sums[p], 1.0, rows[m])


@kernel
def neighbour_offset(
    m: int, rows: np.ndarray, data: Data, graph: Graph, state: State, work: Work
) -> None:
    """Σ_j C_mj rows_j: for ε, the mean of feature m's innovations given the others'.

    In a clique this needs `sum_cliques` first, and then its size does not add to the cost.
    """
    offset = work.visits[OFFSET]
    clear(offset)
    begin = graph.edge_starts[m]
    end = graph.edge_starts[m + 1]
    p = graph.clique[m]
    for g in range(len(state.coupling)):
        first, last = group_visits(g, data)
        part = offset[first:last]
        coupling = state.coupling[g, begin:end]
        if p < 0:
            add_rows(part, coupling, rows, graph.neighbour[begin:end], first)
        else:
            add(part, coupling[0], work.sums[p, first:])
            add(part, -coupling[0], rows[m, first:])


@kernel
def lag(out: np.ndarray, factor: float, r: np.ndarray, n_times: int) -> None:
    """out = factor × L r."""
    assign(out[1:], factor, r)
    for k in range(0, len(out), n_times):
        out[k] = 0.0


@kernel
def innovate(out: np.ndarray, r: np.ndarray, later: np.ndarray, theta: float, sigma: float) -> None:
    """out = (r − θ L r) / σ."""
    out[0] = r[0] / sigma
    rest = out[1:]
    now = r[1:]
    follows = later[1:]
    for k in range(len(rest)):
        rest[k] = (now[k] - theta * follows[k] * r[k]) / sigma


@kernel
def refresh_innovation(m: int, data: Data, state: State) -> None:
    """Feature m's ε, from its r, θ and σ."""
    innovate(state.innovation[m], state.residual[m], data.later, state.theta[m], state.sigma[m])


@kernel
def project(members: np.ndarray, data: Data, graph: Graph, state: State, work: Work) -> None:
    """Strength and gradient of the direction w = σ v, with v in ``work.features[0]``.

    With Q = I − C: k = (v'Qv, v'Q(θv), (θv)'Q(θv)), and the gradient is v'Qε − L'(θv)'Qε.
    """
    v = work.features[0]
    gradient = work.visits[GRADIENT]
    ahead = work.visits[SPARE]
    theta = state.theta
    neighbour = graph.neighbour
    later = data.later
    clear(gradient)
    clear(ahead)
    for g in range(len(state.coupling)):
        first, last = group_visits(g, data)
        strength = work.strength[g]
        coupling = state.coupling[g]
        clear(strength)
        for m in members:
            now = v[m]
            lagged = v[m] * theta[m]
            for e in range(graph.edge_starts[m], graph.edge_starts[m + 1]):
                j = neighbour[e]
                now -= coupling[e] * v[j]
                lagged -= coupling[e] * v[j] * theta[j]
            strength[0] += v[m] * now
            strength[1] += v[m] * lagged
            strength[2] += v[m] * theta[m] * lagged
            add(gradient[first:last], now, state.innovation[m, first:last])
            add(ahead[first:last], lagged, state.innovation[m, first:last])
    for k in range(len(gradient) - 1):
        gradient[k] -= later[k + 1] * ahead[k + 1]


@kernel
def _level_equations(
    members: np.ndarray, w: np.ndarray, data: Data, state: State, work: Work
) -> None:
    """Precisions and linear terms of the arm effects, and of the subjects' past them."""
    times = data.n_times
    series = work.series
    subjects = work.subjects
    subject = data.subject
    gradient = work.visits[GRADIENT]
    linear = series[LINEAR]
    pooled = subjects[LINEAR]
    clear(linear)
    clear(pooled)
    arm_precision = subject_precision = 0.0
    for m in members:
        subject_precision += w[m] ** 2 / state.subject_variance[m]
        add(pooled, -w[m] / state.subject_variance[m], state.subject_effect[m])
        arm_precision += w[m] ** 2 / state.arm_variance[m]
        add(linear, -w[m] / state.arm_variance[m], state.arm_effect[m])
    for j in range(len(pooled)):
        subjects[PRECISION, j] = subject_precision
    for g in range(len(work.strength)):
        k = work.strength[g]
        information = times * k[0] - (times - 1) * (2 * k[1] - k[2])
        kept = arm_precision / (information + arm_precision) if data.arm_effects else 1.0
        for i in range(data.group_starts[g], data.group_starts[g + 1]):
            series_sum = total(gradient[i * times : (i + 1) * times])
            series[INFORMATION, i] = information
            series[KEPT, i] = kept
            series[PRECISION, i] = information + arm_precision
            linear[i] += series_sum
            subjects[PRECISION, subject[i]] += information * kept
            pooled[subject[i]] += series_sum - (1 - kept) * linear[i]


@kernel
def _step_levels(noisy: bool | np.bool_, data: Data, work: Work, rng: Generator) -> None:
    """The steps of the subject and arm effects: a draw if `noisy`, and else their means."""
    series = work.series
    subjects = work.subjects
    subject = data.subject
    for j in range(subjects.shape[1]):
        noise = rng.standard_normal() * math.sqrt(subjects[PRECISION, j]) if noisy else 0.0
        subjects[STEP, j] = (subjects[LINEAR, j] + noise) / subjects[PRECISION, j]
    clear(series[STEP])
    for i in range(len(subject) if data.arm_effects else 0):
        noise = rng.standard_normal() * math.sqrt(series[PRECISION, i]) if noisy else 0.0
        linear = series[LINEAR, i] - series[INFORMATION, i] * subjects[STEP, subject[i]]
        series[STEP, i] = (linear + noise) / series[PRECISION, i]


@kernel
def _feature_precision(m: int, data: Data, state: State, work: Work) -> None:
    """H of one feature. Its k is (1, θ, θ²) / σ² in every group, so H is a polynomial in θ."""
    theta = state.theta[m]
    k0 = work.strength[0, 0]
    first = 3 * len(work.strength)
    factors = work.factors
    terms = work.terms
    size = 3
    for kind, power_of_theta in enumerate((1.0, -theta, theta * theta)):
        terms[kind] = first + kind
        factors[kind] = k0 * power_of_theta
    information = work.series[INFORMATION, 0]
    kept = work.series[KEPT, 0]
    for arms in range(len(data.level_counts)):
        factor = -(k0**2) / work.series[PRECISION, 0]
        if arms:
            factor = -((k0 * kept) ** 2) / (
                arms * information * kept + 1 / state.subject_variance[m]
            )
        for power in range(5 if data.level_counts[arms] else 0):
            terms[size] = first + 3 + 5 * arms + power
            factors[size] = factor
            factor = -theta * factor
            size = size + 1
    clear(work.flat_equations)
    add_rows(work.flat_equations, factors, work.flat_products, terms[:size], np.int64(0))


@kernel
def _joint_precision(data: Data, work: Work) -> None:
    """H of several features: X'AX, less U D⁻¹ U' for the arm and then the subject effects."""
    by_series = work.series_sums[3]
    by_subject = work.subject_sums[3]
    subject = data.subject
    kept = work.series[KEPT]
    sums = work.series_sums
    clear(work.flat_equations)
    for c in range(len(by_subject)):
        clear(by_subject[c])
    for g in range(len(work.strength)):
        k = (work.strength[g, 0], -work.strength[g, 1], work.strength[g, 2])
        for kind in range(3):
            add(work.flat_equations, k[kind], work.flat_products[3 * g + kind])
        for i in range(data.group_starts[g], data.group_starts[g + 1]):
            for c in range(len(by_series)):
                by_series[c, i] = k[0] * sums[0, c, i] + k[1] * sums[1, c, i] + k[2] * sums[2, c, i]
                by_subject[c, subject[i]] += kept[i] * by_series[c, i]
    for of_arms in range(1 + data.arm_effects):
        table, levels = (by_series, work.series) if of_arms else (by_subject, work.subjects)
        for j in range(levels.shape[1]):
            levels[WEIGHT, j] = -1 / levels[PRECISION, j]
        scratch = work.visits[SPARE]
        add_crossproduct(work.equations, np.int64(0), table, levels[WEIGHT], table, scratch)


@kernel
def normal_equations(
    members: np.ndarray, w: np.ndarray, data: Data, state: State, work: Work, rng: Generator
) -> None:
    """Precision H and linear term h of c, with the levels integrated out.

    h is the last row of `work.equations`. The prior of the omic coefficients is not included, and
    the other columns are eliminated.
    """
    size = len(state.columns)
    times = data.n_times
    equations = work.equations
    _level_equations(members, w, data, state, work)
    if len(members) == 1:
        _feature_precision(members[0], data, state, work)
    else:
        _joint_precision(data, work)

    # h is X' times the gradient that is left once the levels have moved to their means.
    _step_levels(np.bool_(False), data, work, rng)
    gradient = work.visits[GRADIENT]
    subject = data.subject
    of_subject = work.subjects[STEP]
    of_arm = work.series[STEP]
    for g in range(len(work.strength)):
        k0, k1, k2 = work.strength[g]
        for i in range(data.group_starts[g], data.group_starts[g + 1]):
            level = of_subject[subject[i]] + of_arm[i]
            of_series = gradient[i * times :]
            for t in range(times):
                of_series[t] -= level * (k0 - 2 * k1 + k2)
            of_series[0] -= level * k1
            of_series[times - 1] -= level * (k1 - k2)
    for c in range(size):
        equations[size, c] = dot(gradient, state.columns[c])
    mean = data.column_prior[0]
    precision = data.column_prior[1]
    for m in members:
        coefficient = state.coefficient[m]
        for c in range(len(mean)):
            equations[c, c] += w[m] ** 2 * precision[c]
            equations[size, c] -= w[m] * (coefficient[c] - mean[c]) * precision[c]
    eliminate(equations, np.int64(0), data.n_fixed, size + 1)


@kernel
def draw_effects(
    members: np.ndarray, w: np.ndarray, data: Data, state: State, work: Work, rng: Generator
) -> None:
    """After `normal_equations`: draw c, then subject and arm effects, and update the state."""
    size = len(state.columns)
    times = data.n_times
    subject = data.subject
    equations = work.equations
    series = work.series
    subjects = work.subjects
    for m in members:
        for c in range(data.n_fixed, size):
            precision = 1 / state.local_scale[m, c - data.n_fixed] ** 2
            equations[c, c] += w[m] ** 2 * precision
            equations[size, c] -= w[m] * state.coefficient[m, c] * precision
    eliminate(equations, data.n_fixed, size, size + 1)
    step = equations[size]
    change = work.visits[CHANGE]
    for c in range(size - 1, -1, -1):
        drawn = (step[c] + rng.standard_normal()) / equations[c, c]
        step[c] = drawn
        for d in range(c):
            step[d] -= drawn * equations[c, d]
    clear(change)
    add_rows(change, step, state.columns, work.counting[:size], np.int64(0))

    for g in range(len(work.strength)):
        k0, k1, k2 = work.strength[g]
        for i in range(data.group_starts[g], data.group_starts[g + 1]):
            of_series = change[i * times : (i + 1) * times]
            taken = (
                (k0 - 2 * k1 + k2) * total(of_series)
                + k1 * of_series[0]
                + (k1 - k2) * of_series[times - 1]
            )
            series[LINEAR, i] -= taken
            subjects[LINEAR, subject[i]] -= series[KEPT, i] * taken
    _step_levels(np.bool_(True), data, work, rng)
    for i in range(len(subject)):
        level = subjects[STEP, subject[i]] + series[STEP, i]
        of_series = change[i * times :]
        for t in range(times):
            of_series[t] += level
    for m in members:
        add(state.coefficient[m], w[m], step)
        add(state.subject_effect[m], w[m], subjects[STEP])
        add(state.arm_effect[m], w[m], series[STEP])
        add(state.residual[m], -w[m], change)
        refresh_innovation(m, data, state)
