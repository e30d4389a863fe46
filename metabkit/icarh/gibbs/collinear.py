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
    inside, later, factors = moves.collinear[move], data.later, work.features[0]
    delta, offset, shared = work.visits[SPARE], work.visits[OFFSET], work.visits[CHANGE]
    source, shift, own, pull = state.residual if lag else state.innovation, int(lag), 0.0, 0.0
    for m in range(len(inside)):
        if not inside[m]:
            continue
        r, sigma = state.residual[m], state.sigma[m]
        assign(delta, 1.0, state.innovation[m])
        for k in range(len(delta) * shift):
            delta[k] = later[k] * r[k - 1] / sigma
        neighbour_offset(m, data, graph, state, offset)
        begin, end = graph.edge_starts[m], graph.edge_starts[m + 1]
        neighbours = graph.neighbour[begin:end]
        clear(shared)  # Σ_j C_mj Δ_j, but for the lag
        for g in range(len(state.phi)):
            first, last = data.group_starts[g], data.group_starts[g + 1]
            for e, j in enumerate(neighbours):
                factors[e] = (
                    inside[j] * state.coupling[g, begin + e] / (state.sigma[j] if lag else 1.0)
                )
            part = shared[first * data.n_times : last * data.n_times]
            add_rows(part, factors, source, neighbours, first * data.n_times)
        own += dot(delta, delta) - dot(delta[shift:], shared)
        pull += dot(delta, state.innovation[m]) - dot(delta, offset)
    return own, pull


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
    inside, (a, b) = moves.collinear[move], data.temporal_prior
    for turn in range(0 if data.free[THETA] else 1, 2 if data.free[NOISE] else 1):
        own, pull = _products(move, turn == 0, data, graph, moves, state, work)
        step, factor = 0.0, 1.0
        if turn == 0:
            step, ratio = draw_normal(own, pull, rng), 1.0
            for m in range(len(inside)):
                if inside[m]:
                    up, down = 1 + step / (1 + state.theta[m]), 1 - step / (1 - state.theta[m])
                    ratio *= up ** (a - 1) * down ** (b - 1) if min(up, down) > 0 else 0.0
            step = step if rng.random() < ratio else 0.0
        else:
            power, quadratic = 0.0, own / 2
            for m in range(len(inside)):
                power += inside[m] * (len(data.later) + 2 * data.noise_prior[0])
                quadratic += inside[m] * data.noise_prior[1] / state.sigma[m] ** 2
            given = (power, quadratic, pull - own)
            factor = math.exp(_draw_scale(0.0, 8 / math.sqrt(power), given, rng))
        for m in range(len(inside)):
            if inside[m]:
                theta, sigma = state.theta[m] + step, state.sigma[m] * factor
                state.theta[m], state.sigma[m] = theta, sigma
                innovate(state.innovation[m], state.residual[m], data.later, theta, sigma)
