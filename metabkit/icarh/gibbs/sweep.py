"""One sweep of the sampler, and the function that Python calls."""

import math

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.collinear import update_collinear
from metabkit.icarh.gibbs.dependence import (
    refresh_coupling,
    refresh_traces,
    update_component,
    update_ridge,
)
from metabkit.icarh.gibbs.effects import (
    draw_effects,
    normal_equations,
    project,
    refresh_columns,
    sum_cliques,
)
from metabkit.icarh.gibbs.features import update_feature
from metabkit.icarh.gibbs.likelihood import visit_likelihood
from metabkit.icarh.gibbs.missing import shift_holes, shift_missed_visits, update_missing_omic
from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import NOISE, Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import assign, dot, draw_inverse_gamma
from metabkit.sampling.compiled import entry_point, kernel
from metabkit.sampling.reference import reference


@kernel
def _update_mode(
    move: int, data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Move the missing values and the effects of strongly correlated features together.

    A shift that lasts reaches ε times 1 − θ. Where the correlation is so strong that unequal θ
    would stop it, a second turn makes up for that.
    """
    shift_holes(move, data, graph, moves, state, work, rng)
    c, turns = moves.mode_owner[move]
    members = graph.feature[graph.feature_starts[c] : graph.feature_starts[c + 1]]
    v = work.features[0]
    w = work.features[1]
    for turn in range(turns):
        for m in members:
            v[m] = moves.mode[move, m] / (1 - turn * state.theta[m])
            w[m] = v[m] * state.sigma[m]
        project(members, data, graph, state, work)
        shift_missed_visits(members, w, data, state, work, rng)
        normal_equations(members, w, data, state, work, rng)
        draw_effects(members, w, data, state, work, rng)


@kernel
def _update_shared_noise(data: Data, state: State, work: Work, rng: Generator) -> None:
    """Draw the one σ², which is conjugate. Needs fresh traces."""
    before = state.sigma[0]
    squares = 0.0
    for m in range(len(state.sigma)):
        squares += dot(state.innovation[m], state.innovation[m])
    for g in range(len(state.phi)):
        squares -= dot(state.phi[g], work.trace[g])
    shape = data.noise_prior[0] + state.innovation.size / 2
    sigma = math.sqrt(draw_inverse_gamma(shape, data.noise_prior[1] + squares * before**2 / 2, rng))
    for m in range(len(state.sigma)):
        state.sigma[m] = sigma
        assign(state.innovation[m], before / sigma, state.innovation[m])
    for p in range(len(work.forms)):
        assign(work.forms[p], (before / sigma) ** 2, work.forms[p])


@kernel
def _sweep(
    data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Update everything once."""
    for v in data.incomplete_omics:
        update_missing_omic(v, data, graph, state, work, rng)
    if work.products[0, 0, 0] == 0:
        refresh_columns(np.int64(0), data, state, work)
    elif len(data.incomplete_omics):
        refresh_columns(data.n_fixed + data.incomplete_omics[0], data, state, work)
    sum_cliques(state.innovation, graph, work)
    for m in range(len(state.theta)):
        update_feature(m, data, graph, moves, state, work, rng)
    for move in range(len(moves.mode)):
        _update_mode(move, data, graph, moves, state, work, rng)
    for move in range(len(moves.collinear_starts) - 1):
        update_collinear(move, data, graph, moves, state, work, rng)
    refresh_traces(data, graph, state, work)
    for g in range(len(state.phi)):
        for c in range(len(graph.pathway_starts) - 1):
            update_component(g, c, data, graph, state, work, rng)
    for move in range(len(moves.ridge)):
        update_ridge(move, data, graph, moves, state, work, rng)
    refresh_coupling(graph, state)
    if not data.free[NOISE]:
        _update_shared_noise(data, state, work, rng)


@entry_point
def advance(
    sweeps: int,
    likelihood: bool,
    arrays: tuple[Data, Graph, Moves, State, Work],
    rng: Generator,
) -> None:
    """Run some sweeps, changing the state. Then fill `Work.likelihood`, if asked."""
    data = reference(arrays[0])
    graph = reference(arrays[1])
    moves = reference(arrays[2])
    state = reference(arrays[3])
    work = reference(arrays[4])
    refresh_coupling(graph, state)
    for _ in range(sweeps):
        _sweep(data, graph, moves, state, work, rng)
    if likelihood:
        if not sweeps:
            refresh_traces(data, graph, state, work)
        visit_likelihood(data, graph, state, work)
