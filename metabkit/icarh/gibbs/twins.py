"""Features so tightly correlated that each holds the others' θ and σ, and which so move as one."""

import math

from numpy.random import Generator

from metabkit.icarh.gibbs.effects import SPARE, innovate
from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import assign, dot, draw_normal, inlined, kernel, slice_sampler


@kernel
def _products(
    move: int, lag: bool, data: Data, graph: Graph, moves: Moves, state: State, work: Work
) -> tuple[float, float]:
    """Δ'QΔ and Δ'Qε, where Δ is ε or else Lr / σ for the twins, and zero for other features."""
    inside, delta, own, pull = moves.twins[move], work.visits[SPARE], 0.0, 0.0
    for m in range(len(inside)):
        if not inside[m]:
            continue
        assign(delta, 1.0, state.innovation[m])
        for k in range(len(delta) * lag):
            delta[k] = data.later[k] * state.residual[m, k - 1] / state.sigma[m]
        for g in range(len(state.phi)):
            first, last = (
                data.group_starts[g] * data.n_times,
                data.group_starts[g + 1] * data.n_times,
            )
            for e in range(graph.edge_starts[m] - 1, graph.edge_starts[m + 1]):
                diagonal = e < graph.edge_starts[m]
                j, entry = (m, 1.0) if diagonal else (graph.neighbour[e], -state.coupling[g, e])
                product = entry * dot(delta[first:last], state.innovation[j, first:last])
                pull += product
                if inside[j] and lag:
                    lagged = dot(delta[first + 1 : last], state.residual[j, first:last])
                    own += entry * lagged / state.sigma[j]
                elif inside[j]:
                    own += product
    return own, pull


@kernel
def _scale_density(log_factor: float, given: tuple[float, float, float]) -> float:
    power, quadratic, linear = given
    shrink = math.exp(-log_factor)
    return -power * log_factor - shrink * (quadratic * shrink + linear)


_draw_scale = slice_sampler(_scale_density)


@inlined
def update_twins(
    move: int, data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Add one step to the twins' θ, if their prior accepts it, then scale their σ together."""
    inside, (a, b) = moves.twins[move], data.temporal_prior
    for turn in range(1 if data.shared_noise else 2):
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
