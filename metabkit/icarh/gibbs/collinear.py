"""Features so tightly correlated that each holds the others' θ and σ, and which so move as one."""

import math

from numpy.random import Generator

from metabkit.icarh.gibbs.effects import CHANGE, OFFSET, SPARE, innovate, neighbour_offset
from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import NOISE, THETA, Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import add_rows, assign, clear, dot, draw_normal, slice_sampler
from metabkit.sampling.compiled import kernel


@kernel
def _products(
    move: int, lag: bool, data: Data, graph: Graph, moves: Moves, state: State, work: Work
) -> tuple[float, float]:
    """Δ'QΔ and Δ'Qε, where Δ is ε or else Lr / σ for the set, and zero for other features."""
    inside = moves.collinear[move]
    later = data.later
    factors = work.features[0]
    delta = work.visits[SPARE]
    offset = work.visits[OFFSET]
    shared = work.visits[CHANGE]
    source = state.residual if lag else state.innovation
    shift = int(lag)
    curvature = 0.0
    pull = 0.0
    for m in range(len(inside)):
        if not inside[m]:
            continue
        r = state.residual[m]
        sigma = state.sigma[m]
        assign(delta, 1.0, state.innovation[m])
        for k in range(len(delta) * shift):
            delta[k] = later[k] * r[max(k - 1, 0)] / sigma
        neighbour_offset(m, data, graph, state, offset)
        begin = graph.edge_starts[m]
        end = graph.edge_starts[m + 1]
        neighbours = graph.neighbour[begin:end]
        clear(shared)  # Σ_j C_mj Δ_j, but for the lag
        for g in range(len(state.phi)):
            first = data.group_starts[g]
            last = data.group_starts[g + 1]
            for e, j in enumerate(neighbours):
                factors[e] = (
                    inside[j] * state.coupling[g, begin + e] / (state.sigma[j] if lag else 1.0)
                )
            part = shared[first * data.n_times : last * data.n_times]
            add_rows(part, factors, source, neighbours, first * data.n_times)
        curvature += dot(delta, delta) - dot(delta[shift:], shared)
        pull += dot(delta, state.innovation[m]) - dot(delta, offset)
    return curvature, pull


@kernel
def _scale_density(log_factor: float, given: tuple[float, float, float]) -> float:
    power, quadratic, linear = given
    shrink = math.exp(-log_factor)
    return -power * log_factor - shrink * (quadratic * shrink + linear)


_draw_scale = slice_sampler(_scale_density)


@kernel
def update_collinear(
    move: int, data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Add one step to a collinear set's θ, if the prior accepts it, then scale its σ as one."""
    inside = moves.collinear[move]
    a, b = data.temporal_prior
    for turn in range(0 if data.free[THETA] else 1, 2 if data.free[NOISE] else 1):
        curvature, pull = _products(move, turn == 0, data, graph, moves, state, work)
        step = 0.0
        factor = 1.0
        if turn == 0:
            step = draw_normal(curvature, pull, rng)
            ratio = 1.0
            for m in range(len(inside)):
                if inside[m]:
                    up = 1 + step / (1 + state.theta[m])
                    down = 1 - step / (1 - state.theta[m])
                    ratio *= up ** (a - 1) * down ** (b - 1) if min(up, down) > 0 else 0.0
            step = step if rng.random() < ratio else 0.0
        else:
            power = 0.0
            quadratic = curvature / 2
            for m in range(len(inside)):
                power += inside[m] * (len(data.later) + 2 * data.noise_prior[0])
                quadratic += inside[m] * data.noise_prior[1] / state.sigma[m] ** 2
            given = (power, quadratic, pull - curvature)
            factor = math.exp(_draw_scale(0.0, 8 / math.sqrt(power), given, rng))
        for m in range(len(inside)):
            if inside[m]:
                theta = state.theta[m] + step
                sigma = state.sigma[m] * factor
                state.theta[m] = theta
                state.sigma[m] = sigma
                innovate(state.innovation[m], state.residual[m], data.later, theta, sigma)
