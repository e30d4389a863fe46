"""The log likelihood of each visit, for WAIC and LOO."""

import math

import numpy as np

from metabkit.icarh.gibbs.dependence import fill_precision, lone_half_log_determinant
from metabkit.icarh.gibbs.effects import OFFSET, neighbour_offset
from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import clear, half_log_determinant, inlined, kernel

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


@kernel
def _half_log_precision(g: int, graph: Graph, state: State, work: Work) -> float:
    total = 0.0
    for c in range(len(graph.pathway_starts) - 1):
        if graph.pathway_starts[c + 1] - graph.pathway_starts[c] == 1:
            p = graph.pathway[graph.pathway_starts[c]]
            eigenvalues = graph.eigenvalue[graph.member_starts[p] : graph.member_starts[p + 1]]
            total += lone_half_log_determinant(state.phi[g, p], eigenvalues)
        else:
            size = fill_precision(c, state.phi[g], graph, work.covariance)
            total += half_log_determinant(work.covariance, size)
    return total


@kernel
def _missing_term(
    missing: np.ndarray, k: int, g: int, graph: Graph, state: State, work: Work
) -> float:
    """log p(missing ε | the others) at visit k, but for constants: ½ log |Q_mm| − ½ h'Q_mm⁻¹h."""
    size, block = len(missing), work.covariance
    for a in range(size):
        m = missing[a]
        clear(block[a, :size])
        block[a, a], block[size, a] = 1.0, state.innovation[m, k]
        for e in range(graph.edge_starts[m], graph.edge_starts[m + 1]):
            j = graph.neighbour[e]
            block[size, a] -= state.coupling[g, e] * state.innovation[j, k]
            for b in range(a):
                if missing[b] == j:
                    block[a, b] = -state.coupling[g, e]
    total = half_log_determinant(block, size)
    for a in range(size):
        for b in range(a):
            block[size, a] -= block[a, b] * block[size, b]
        block[size, a] /= block[a, a]
        total -= block[size, a] ** 2 / 2
    return total


@inlined
def visit_likelihood(data: Data, graph: Graph, state: State, work: Work, out: np.ndarray) -> None:
    """log p(a visit's observed values | the visit before, the draw), for visits with a sample."""
    offset = work.visits[OFFSET]
    clear(out)
    for m in range(len(state.sigma)):
        neighbour_offset(m, data, graph, state, offset)
        constant = math.log(state.sigma[m]) + _HALF_LOG_TWO_PI
        mapped = graph.edge_starts[m + 1] > graph.edge_starts[m]
        innovation, observed = state.innovation[m], data.observed[m]
        for k in range(len(out)):
            square = innovation[k] * (innovation[k] - offset[k]) / 2
            out[k] -= square * (observed[k] | mapped) + constant * observed[k]
    for g in range(len(state.phi)):
        half = _half_log_precision(g, graph, state, work)
        for k in range(
            data.group_starts[g] * data.n_times, data.group_starts[g + 1] * data.n_times
        ):
            if not data.visited[k]:
                continue
            out[k] += half
            for c in range(len(graph.feature_starts) - 1):
                size = 0
                for m in graph.feature[graph.feature_starts[c] : graph.feature_starts[c + 1]]:
                    if not data.observed[m, k]:
                        work.indices[size] = m
                        size += 1
                if size:
                    out[k] -= _missing_term(work.indices[:size], k, g, graph, state, work)
