"""The Gaussian block: intercepts, time, treatment, omic and subject effects, drawn jointly.

A move changes r_m by −w_m (X c + subject + arm) for a direction w over the features: one feature,
or a set that varies together. Over a series the precision of such a change is tridiagonal,
k₀ I − k₁ (L + L') + k₂ L'L, with L the lag and k the group's row of `Work.strength`. Its
gradient per visit is ``Work.visits[GRADIENT]``.
"""

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import add, assign, clear, dot, draw_normal, eliminate, kernel

# Rows of `Work.visits`.
OFFSET, GRADIENT, CHANGE, SPARE = range(4)
# Rows of `Work.series` and `Work.subjects`, counted from the end, after one row per column.
LINEAR, PRECISION, INFORMATION, SCALED = -1, -2, -3, -4


@kernel
def refresh_columns(data: Data, state: State, work: Work) -> None:
    """The products of the regression columns that all features share."""
    times, lagged = data.n_times, work.visits[SPARE]
    for c in range(len(state.columns)):
        column = state.columns[c]
        for kind in range(3):
            for k in range(len(column)):
                follows = k + 1 < len(column) and data.later[k + 1] > 0
                if kind == 1:
                    lagged[k] = data.later[k] * column[k - 1] + (column[k + 1] if follows else 0.0)
                else:
                    lagged[k] = column[k] if kind == 0 or follows else 0.0
            for i in range(len(data.subject)):
                work.column_sums[kind, c, i] = 0.0
                for t in range(times):
                    work.column_sums[kind, c, i] += lagged[i * times + t]
            for g in range(len(work.gram)):
                first, last = data.group_starts[g] * times, data.group_starts[g + 1] * times
                for d in range(c + 1):
                    work.gram[g, kind, c, d] = dot(lagged[first:last], state.columns[d, first:last])


@kernel
def neighbour_offset(m: int, data: Data, graph: Graph, state: State, offset: np.ndarray) -> None:
    """Σ_j C_mj ε_j: the mean of feature m's innovations given the others'."""
    clear(offset)
    for g in range(len(state.coupling)):
        first, last = data.group_starts[g] * data.n_times, data.group_starts[g + 1] * data.n_times
        for e in range(graph.edge_starts[m], graph.edge_starts[m + 1]):
            source = state.innovation[graph.neighbour[e], first:last]
            add(offset[first:last], state.coupling[g, e], source)


@kernel
def innovate(out: np.ndarray, r: np.ndarray, later: np.ndarray, theta: float, sigma: float) -> None:
    """out = (r − θ L r) / σ."""
    out[0] = r[0] / sigma
    rest, now, follows = out[1:], r[1:], later[1:]
    for k in range(len(rest)):
        rest[k] = (now[k] - theta * follows[k] * r[k]) / sigma


@kernel
def project(members: np.ndarray, data: Data, graph: Graph, state: State, work: Work) -> None:
    """Strength and gradient of the direction w = σ v, with v in ``work.features[0]``.

    With Q = I − C: k = (v'Qv, v'Q(θv), (θv)'Q(θv)), and the gradient is v'Qε − L'(θv)'Qε.
    """
    v, gradient, ahead = work.features[0], work.visits[GRADIENT], work.visits[SPARE]
    clear(gradient)
    clear(ahead)
    for g in range(len(state.coupling)):
        first, last = data.group_starts[g] * data.n_times, data.group_starts[g + 1] * data.n_times
        clear(work.strength[g])
        for m in members:
            now, lagged = v[m], v[m] * state.theta[m]
            for e in range(graph.edge_starts[m], graph.edge_starts[m + 1]):
                j = graph.neighbour[e]
                now -= state.coupling[g, e] * v[j]
                lagged -= state.coupling[g, e] * v[j] * state.theta[j]
            work.strength[g, 0] += v[m] * now
            work.strength[g, 1] += v[m] * lagged
            work.strength[g, 2] += v[m] * state.theta[m] * lagged
            add(gradient[first:last], now, state.innovation[m, first:last])
            add(ahead[first:last], lagged, state.innovation[m, first:last])
    for k in range(len(gradient) - 1):
        gradient[k] -= data.later[k + 1] * ahead[k + 1]


@kernel
def _absorb(table: np.ndarray, equations: np.ndarray) -> None:
    """Integrate out one effect per column of `table`: H −= U D⁻¹ U', and h −= U D⁻¹ b."""
    size = len(equations) - 1
    scaled, precision = table[SCALED], table[PRECISION]
    for c in range(size):
        row = table[c]
        for i in range(len(row)):
            scaled[i] = row[i] / precision[i]
        for d in range(c + 1):
            equations[c, d] -= dot(scaled, table[d])
        equations[size, c] -= dot(scaled, table[LINEAR])


@kernel
def normal_equations(
    members: np.ndarray, w: np.ndarray, data: Data, state: State, work: Work
) -> None:
    """Precision H and linear term h of c, with subject and arm effects integrated out.

    h is the last row of `work.equations`. The prior of the omic coefficients is not included.
    """
    size, times = len(state.columns), data.n_times
    equations, series, subjects = work.equations, work.series, work.subjects
    gradient = work.visits[GRADIENT]
    for c in range(size + 1):
        clear(equations[c])
    for g in range(len(work.strength)):
        k0, k1, k2 = work.strength[g, 0], work.strength[g, 1], work.strength[g, 2]
        first, last = data.group_starts[g], data.group_starts[g + 1]
        for c in range(size):
            for d in range(c + 1):
                equations[c, d] += (
                    k0 * work.gram[g, 0, c, d]
                    - k1 * work.gram[g, 1, c, d]
                    + k2 * work.gram[g, 2, c, d]
                )
            row = series[c, first:last]
            assign(row, k0, work.column_sums[0, c, first:last])
            add(row, -k1, work.column_sums[1, c, first:last])
            add(row, k2, work.column_sums[2, c, first:last])
    for c in range(size):
        equations[size, c] = dot(gradient, state.columns[c])
    for c in range(len(subjects)):
        clear(subjects[c])
    clear(series[LINEAR])

    arm_precision = subject_precision = 0.0
    for m in members:
        for c in range(data.n_fixed):
            mean, precision = data.column_prior[0, c], data.column_prior[1, c]
            equations[c, c] += w[m] ** 2 * precision
            equations[size, c] -= w[m] * (state.coefficient[m, c] - mean) * precision
        subject_precision += w[m] ** 2 / state.subject_variance[m]
        add(subjects[LINEAR], -w[m] / state.subject_variance[m], state.subject_effect[m])
        arm_precision += w[m] ** 2 / state.arm_variance[m]
        add(series[LINEAR], -w[m] / state.arm_variance[m], state.arm_effect[m])

    kept = series[SCALED]  # the share of a series' information that reaches its subject
    for i in range(len(data.subject)):
        information, linear = series[0, i], 0.0  # column 0 is the intercept
        for t in range(times):
            linear += gradient[i * times + t]
        series[INFORMATION, i] = information
        series[PRECISION, i] = information + arm_precision
        series[LINEAR, i] += linear
        taken = information / series[PRECISION, i] if data.crossover else 0.0
        kept[i] = 1 - taken
        subjects[PRECISION, data.subject[i]] += information * kept[i]
        subjects[LINEAR, data.subject[i]] += linear - taken * series[LINEAR, i]
    for c in range(size):
        for i in range(len(data.subject)):
            subjects[c, data.subject[i]] += kept[i] * series[c, i]
    for j in range(len(data.arms)):
        subjects[PRECISION, j] += subject_precision
    if data.crossover:
        _absorb(series, equations)
    _absorb(subjects, equations)
    eliminate(equations, np.int64(0), data.n_fixed, size + 1)


@kernel
def draw_effects(
    members: np.ndarray, w: np.ndarray, data: Data, state: State, work: Work, rng: Generator
) -> None:
    """After `normal_equations`: draw c, then subject and arm effects, and update the state.

    ``work.visits[CHANGE]`` holds any further change to subtract from r along w.
    """
    size, times = len(state.columns), data.n_times
    equations, series, subjects = work.equations, work.series, work.subjects
    for m in members:
        for c in range(data.n_fixed, size):
            precision = 1 / state.local_scale[m, c - data.n_fixed] ** 2
            equations[c, c] += w[m] ** 2 * precision
            equations[size, c] -= w[m] * state.coefficient[m, c] * precision
    eliminate(equations, data.n_fixed, size, size + 1)
    step, change = equations[size], work.visits[CHANGE]
    for c in range(size - 1, -1, -1):
        step[c] = (step[c] + rng.standard_normal()) / equations[c, c]
        add(step[:c], -step[c], equations[c])
        add(change, step[c], state.columns[c])
        add(subjects[LINEAR], -step[c], subjects[c])
        add(series[LINEAR], -step[c], series[c])

    subject, arm = subjects[LINEAR], series[LINEAR]
    for j in range(len(subject)):
        subject[j] = draw_normal(subjects[PRECISION, j], subject[j], rng)
    for i in range(len(arm)):
        own = subject[data.subject[i]]
        linear = arm[i] - series[INFORMATION, i] * own
        arm[i] = draw_normal(series[PRECISION, i], linear, rng) if data.crossover else 0.0
        for t in range(times):
            change[i * times + t] += own + arm[i]
    for m in members:
        add(state.coefficient[m], w[m], step)
        add(state.subject_effect[m], w[m], subject)
        add(state.arm_effect[m], w[m], arm)
        add(state.residual[m], -w[m], change)
        innovate(state.innovation[m], state.residual[m], data.later, state.theta[m], state.sigma[m])
