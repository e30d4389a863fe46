"""Each group's φ. With n visits and t_p = Σ ε'W_p ε, the log likelihood is
n/2 log |I − C| + Σ_p φ_p t_p / 2.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from metabkit.icarh.gibbs.moves import Moves
from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import (
    add,
    add_rows,
    clear,
    group_visits,
    half_log_determinant,
    invert,
    slice_sampler,
    total,
)
from metabkit.sampling.compiled import kernel


@kernel
def refresh_traces(data: Data, graph: Graph, state: State, work: Work) -> None:
    """ε'W_p ε at each visit, and its sum t_p for each group."""
    partial = work.visits[0]
    innovation = state.innovation
    for p in range(len(graph.needed)):
        members = graph.member[graph.member_starts[p] : graph.member_starts[p + 1]]
        form = work.forms[p]
        clear(form)
        clear(partial)
        for a in range(1, len(members)):
            weights = graph.weight[graph.pair_starts[p] + a * len(members) :]
            of_member = innovation[members[a]]
            if graph.clique[members[a]] >= 0:
                add(partial, weights[0], innovation[members[a - 1]])
            else:
                clear(partial)
                add_rows(partial, weights, innovation, members[:a], np.int64(0))
            for k in range(len(form)):
                form[k] += 2 * of_member[k] * partial[k]
        for g in range(len(state.phi)):
            first, last = group_visits(g, data)
            work.trace[g, p] = total(form[first:last])


@kernel
def refresh_coupling(graph: Graph, state: State) -> None:
    """The entries of C, from φ."""
    edge = graph.edge
    weight = graph.weight
    for g in range(len(state.phi)):
        coupling = state.coupling[g]
        clear(coupling)
        for p in range(len(graph.needed)):
            phi = state.phi[g, p]
            for pair in range(graph.pair_starts[p], graph.pair_starts[p + 1]):
                if edge[pair] >= 0:
                    coupling[edge[pair]] += phi * weight[pair]


@kernel
def fill_precision(c: int, phi: np.ndarray, graph: Graph, out: np.ndarray) -> int:
    """Write I − C of component c into `out`. Returns its size."""
    size = graph.feature_starts[c + 1] - graph.feature_starts[c]
    for i in range(size):
        clear(out[i, :size])
        out[i, i] = 1.0
    for p in graph.pathway[graph.pathway_starts[c] : graph.pathway_starts[c + 1]]:
        places = graph.place[graph.member_starts[p] : graph.member_starts[p + 1]]
        for a in range(len(places)):
            for b in range(len(places)):
                weight = graph.weight[graph.pair_starts[p] + a * len(places) + b]
                out[places[a], places[b]] -= phi[p] * weight
    return size


@kernel
def lone_half_log_determinant(phi: float, eigenvalues: np.ndarray) -> float:
    """½ log |I − φ W| of a pathway that overlaps no other."""
    logs = 0.0
    product = 1.0
    for eigenvalue in eigenvalues:
        product *= max(1 - phi * eigenvalue, 0.0)
        if not 1e-100 < product < 1e100:  # one logarithm serves many factors
            logs = logs + math.log(product)
            product = 1.0
    return (logs + math.log(product)) / 2


@kernel
def _angle_density(angle: float, given: Any) -> float:
    """Log posterior of φ = lower + width sin²(angle / 2), on which scale Beta(½, ½) is flat.

    A change δ multiplies |I − C| by |P − δW| / |P|, where P inverts the pathway's block of
    (I − C)⁻¹. The product is positive definite exactly when the new I − C is.
    """
    (lower, width, now, trace, visits), beta_prior, lone, eigenvalues, weights, squares = given
    if not 0 < angle < math.pi:
        return -np.inf
    phi = lower + width * math.sin(angle / 2) ** 2
    size = len(eigenvalues)
    if lone:
        half = lone_half_log_determinant(phi, eigenvalues)
    else:
        for a in range(size):
            for b in range(a + 1):
                squares[1, a, b] = squares[0, a, b] - (phi - now) * weights[a * size + b]
        half = half_log_determinant(squares[1], size)
    return visits * half + phi * trace / 2 + (0.0 if beta_prior else math.log(math.sin(angle)))


_draw_angle = slice_sampler(_angle_density)


@kernel
def _update_covariance(
    places: np.ndarray, weights: np.ndarray, change: float, needed: int, work: Work
) -> None:
    """Woodbury: Σ += B' δW (P − δW)⁻¹ P B, with B the pathway's rows of Σ.

    Only the `needed` leading features, which later pathways involve, are brought up to date.
    """
    size = len(places)
    covariance = work.covariance
    column = work.features[0]
    before = work.squares[0]
    after = work.squares[1]
    rows = work.panels[0]
    first = work.panels[1]
    second = work.panels[2]
    for a in range(size):
        for b in range(a + 1):
            after[a, b] = before[a, b] - change * weights[a * size + b]
        for j in range(needed):
            rows[a, j] = covariance[max(places[a], j), min(places[a], j)]
    invert(after, size, column)
    for stage in range(3):
        source = (rows, first, second)[stage]
        target = (first, second, first)[stage]
        for a in range(size):
            for b in range(size):
                if stage < 2:
                    column[b] = work.squares[stage, max(a, b), min(a, b)]
                else:
                    column[b] = change * weights[a * size + b]
            clear(target[a, :needed])
            add_rows(target[a, :needed], column, source, work.counting[:size], np.int64(0))
    for i in range(needed):
        for a in range(size):
            column[a] = rows[a, i]
        add_rows(covariance[i, : i + 1], column, first, work.counting[:size], np.int64(0))


@kernel
def update_component(
    g: int, c: int, data: Data, graph: Graph, state: State, work: Work, rng: Generator
) -> None:
    """Draw each φ of one component in one group."""
    pathways = graph.pathway[graph.pathway_starts[c] : graph.pathway_starts[c + 1]]
    lone = len(pathways) == 1
    covariance = work.covariance
    block = work.squares[0]
    if not lone:
        invert(covariance, fill_precision(c, state.phi[g], graph, covariance), work.features[0])
    for p in pathways:
        first = graph.member_starts[p]
        last = graph.member_starts[p + 1]
        places = graph.place[first:last]
        weights = graph.weight[graph.pair_starts[p] :]
        if not lone:
            for a in range(len(places)):
                for b in range(a + 1):
                    block[a, b] = covariance[max(places[a], places[b]), min(places[a], places[b])]
            invert(block, len(places), work.features[0])
        lower = graph.bounds[0, p]
        width = graph.bounds[1, p] - graph.bounds[0, p]
        now = state.phi[g, p]
        numbers = (lower, width, now, work.trace[g, p], data.group_sizes[g])
        given = (
            numbers,
            data.beta_prior,
            lone,
            graph.eigenvalue[first:last],
            weights,
            work.squares,
        )
        angle = 2 * math.asin(math.sqrt(min((now - lower) / width, 1 - 1e-16)))
        state.phi[g, p] = lower + width * math.sin(_draw_angle(angle, 1.5, given, rng) / 2) ** 2
        if graph.needed[p]:
            _update_covariance(places, weights, state.phi[g, p] - now, graph.needed[p], work)


@kernel
def _ridge_density(step: float, given: Any) -> float:
    c, visits, beta_prior, now, direction, trace, graph, phi, scratch = given
    result = 0.0
    for p in graph.pathway[graph.pathway_starts[c] : graph.pathway_starts[c + 1]]:
        phi[p] = now[p] + step * direction[p]
        room = (phi[p] - graph.bounds[0, p]) * (graph.bounds[1, p] - phi[p])
        if room <= 0:
            return -np.inf
        result += phi[p] * trace[p] / 2 - (math.log(room) / 2 if beta_prior else 0.0)
    return result + visits * half_log_determinant(scratch, fill_precision(c, phi, graph, scratch))


_draw_ridge = slice_sampler(_ridge_density)


@kernel
def update_ridge(
    move: int, data: Data, graph: Graph, moves: Moves, state: State, work: Work, rng: Generator
) -> None:
    """Move the φ of overlapping pathways together, along a line."""
    g, c = moves.ridge_owner[move]
    phi = state.phi[g]
    direction = moves.ridge[move]
    trial = work.features[0]
    given = (
        c,
        data.group_sizes[g],
        data.beta_prior,
        phi,
        direction,
        work.trace[g],
        graph,
        trial,
        work.covariance,
    )
    add(phi, _draw_ridge(0.0, 6.0, given, rng), direction)
