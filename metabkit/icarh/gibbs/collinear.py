"""Features so tightly correlated that each holds the others' θ and σ, and which so move as one."""

import math

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.effects import (
    OFFSET,
    lag,
    neighbour_offset,
    refresh_innovation,
    sum_cliques,
)
from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import NOISE, THETA, Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import assign, clear, dot, draw_normal, slice_sampler
from metabkit.sampling.compiled import kernel


@kernel
def _product(
    members: np.ndarray, rows: np.ndarray, data: Data, graph: Graph, state: State, work: Work
) -> float:
    """Δ'Q `rows`, where Δ is `Work.deltas` and zero but for the `members`."""
    offset = work.visits[OFFSET]
    sum_cliques(rows, graph, work)
    result = 0.0
    for m in members:
        neighbour_offset(m, rows, data, graph, state, work)
        result += dot(work.deltas[m], rows[m]) - dot(work.deltas[m], offset)
    return result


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
    members = moves.collinear[moves.collinear_starts[move] : moves.collinear_starts[move + 1]]
    a, b = data.temporal_prior
    for turn in range(0 if data.free[THETA] else 1, 2 if data.free[NOISE] else 1):
        for m in members:  # Δ is Lr / σ in the first turn, and ε in the second
            if turn == 0:
                lag(work.deltas[m], 1 / state.sigma[m], state.residual[m], data.n_times)
            else:
                assign(work.deltas[m], 1.0, state.innovation[m])
        curvature = _product(members, work.deltas, data, graph, state, work)
        pull = _product(members, state.innovation, data, graph, state, work)
        step = 0.0
        factor = 1.0
        if turn == 0:
            step = draw_normal(curvature, pull, rng)
            ratio = 1.0
            for m in members:
                up = 1 + step / (1 + state.theta[m])
                down = 1 - step / (1 - state.theta[m])
                ratio *= up ** (a - 1) * down ** (b - 1) if min(up, down) > 0 else 0.0
            step = step if rng.random() < ratio else 0.0
        else:
            power = len(members) * (len(data.later) + 2 * data.noise_prior[0])
            quadratic = curvature / 2
            for m in members:
                quadratic += data.noise_prior[1] / state.sigma[m] ** 2
            given = (power, quadratic, pull - curvature)
            factor = math.exp(_draw_scale(0.0, 8 / math.sqrt(power), given, rng))
        for m in members:
            state.theta[m] += step
            state.sigma[m] *= factor
            refresh_innovation(m, data, state)
            clear(work.deltas[m])
