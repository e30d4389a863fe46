"""One sweep of the sampler, and the two functions that Python calls."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.dependence import (
    refresh_coupling,
    refresh_traces,
    update_component,
    update_ridge,
)
from metabkit.icarh.gibbs.effects import draw_effects, normal_equations, project, refresh_columns
from metabkit.icarh.gibbs.features import update_feature
from metabkit.icarh.gibbs.likelihood import visit_likelihood
from metabkit.icarh.gibbs.missing import shift_missed_visits, update_missing_omic
from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import OPTIONS, assign, dot, draw_inverse_gamma, inlined
from metabkit.icarh.gibbs.twins import update_twins


@inlined
def _update_mode(
    move: int, data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Move the missed visits and the effects of strongly correlated features together."""
    c = moves.mode_component[move]
    members = graph.feature[graph.feature_starts[c] : graph.feature_starts[c + 1]]
    v, w = work.features[0], work.features[1]
    for m in members:
        v[m], w[m] = moves.mode[move, m], moves.mode[move, m] * state.sigma[m]
    project(members, data, graph, state, work)
    shift_missed_visits(data, work, rng)
    normal_equations(members, w, data, state, work)
    draw_effects(members, w, data, state, work, rng)


@inlined
def _update_shared_noise(data: Data, state: State, work: Work, rng: Generator) -> None:
    """Draw the one σ², which is conjugate. Needs fresh traces."""
    before, squares = state.sigma[0], 0.0
    for m in range(len(state.sigma)):
        squares += dot(state.innovation[m], state.innovation[m])
    for g in range(len(state.phi)):
        squares -= dot(state.phi[g], work.trace[g])
    shape = data.noise_prior[0] + state.innovation.size / 2
    sigma = math.sqrt(draw_inverse_gamma(shape, data.noise_prior[1] + squares * before**2 / 2, rng))
    for m in range(len(state.sigma)):
        state.sigma[m] = sigma
        assign(state.innovation[m], before / sigma, state.innovation[m])


def _entry_points(sources: str) -> tuple[Callable[..., None], Callable[..., None]]:
    """numba's cache notices edits in this file only, but it also tells closures apart.

    So both functions close over a hash of all the files that they are compiled from.
    """

    @numba.njit(cache=True, **OPTIONS)
    def advance(
        sweeps: int,
        data: Data,
        graph: Graph,
        moves: Moves,
        state: State,
        work: Work,
        rng: Generator,
    ) -> None:
        """Run some sweeps, changing `state`."""
        _ = sources
        stale = work.gram[0, 0, 0, 0] == 0
        for _sweep in range(sweeps):
            refresh_coupling(graph, state)
            for v in range(len(data.omic_observed)):
                complete = True
                for seen in data.omic_observed[v]:
                    complete &= seen
                if not complete:
                    update_missing_omic(v, data, graph, state, work, rng)
                    stale = True
            if stale:
                refresh_columns(data, state, work)
                stale = False
            for m in range(len(state.theta)):
                update_feature(m, data, graph, moves, state, work, rng)
            for move in range(len(moves.mode)):
                _update_mode(move, data, graph, moves, state, work, rng)
            for move in range(len(moves.twins)):
                update_twins(move, data, graph, moves, state, work, rng)
            refresh_traces(data, graph, state, work)
            for g in range(len(state.phi)):
                for c in range(len(graph.pathway_starts) - 1):
                    update_component(g, c, data, graph, state, work, rng)
            for move in range(len(moves.ridge)):
                update_ridge(move, data, graph, moves, state, work, rng)
            if data.shared_noise:
                _update_shared_noise(data, state, work, rng)

    @numba.njit(cache=True, **OPTIONS)
    def log_likelihood(data: Data, graph: Graph, state: State, work: Work, out: np.ndarray) -> None:
        """Write the log likelihood of each visit into `out`."""
        _ = sources
        refresh_coupling(graph, state)
        visit_likelihood(data, graph, state, work, out)

    return advance, log_likelihood


_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
advance, log_likelihood = _entry_points(hashlib.sha256(_SOURCES).hexdigest())
