"""The log likelihood of each visit, for WAIC and LOO."""

import math

import numpy as np

from metabkit.icarh.gibbs.dependence import fill_precision, lone_half_log_determinant
from metabkit.icarh.gibbs.effects import OFFSET, neighbour_offset, sum_cliques
from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.icarh.gibbs.tools import add, clear, eliminate, group_visits, half_log_determinant
from metabkit.sampling.compiled import kernel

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
    size = len(missing)
    block = work.covariance
    entries = work.features[0]
    innovation = state.innovation
    coupling = state.coupling[g]
    neighbour = graph.neighbour
    for a in range(size):
        m = missing[a]
        for j in missing:
            entries[j] = 0.0
        linear = innovation[m, k]
        for e in range(graph.edge_starts[m], graph.edge_starts[m + 1]):
            entries[neighbour[e]] = -coupling[e]
            linear -= coupling[e] * innovation[neighbour[e], k]
        for b in range(a):
            block[a, b] = entries[missing[b]]
        block[a, a] = 1.0
        block[size, a] = linear
    block[size, size] = 0.0
    eliminate(block, np.int64(0), size, size + 1)
    total = block[size, size] / 2
    for a in range(size):
        total += math.log(block[a, a])
    return total


@kernel
def visit_likelihood(data: Data, graph: Graph, state: State, work: Work) -> None:
    """log p(a visit's observed values | the visit before, the draw). Needs fresh traces.

    A censored value adds its probability of lying below its limit, given its neighbours.
    """
    out = work.likelihood
    offset = work.visits[OFFSET]
    clear(out)
    sum_cliques(state.innovation, graph, work)
    for m in range(len(state.sigma)):
        sigma = state.sigma[m]
        innovation = state.innovation[m]
        observed = data.observed[m]
        constant = math.log(sigma) + _HALF_LOG_TWO_PI
        mapped = graph.edge_starts[m + 1] > graph.edge_starts[m]
        for k in range(len(out)):
            square = innovation[k] * innovation[k] / 2
            out[k] -= square + constant if observed[k] else square * mapped
        if not math.isnan(data.usual_limit[m]):
            neighbour_offset(m, state.innovation, data, graph, state, work)
            limit = data.limit[m]
            x = state.values[m]
            for k in range(len(out)):
                if limit[k] < np.inf:
                    z = innovation[k] - offset[k] + (limit[k] - x[k]) / sigma
                    out[k] += math.log(max(math.erfc(-z / math.sqrt(2)) / 2, 1e-300))
    for g in range(len(state.phi)):
        first, last = group_visits(g, data)
        for p in range(len(work.forms)):
            add(out[first:last], state.phi[g, p] / 2, work.forms[p, first:last])
        half = _half_log_precision(g, graph, state, work)
        for k in range(first, last):
            out[k] += half
            for hole in range(data.hole_starts[k], data.hole_starts[k + 1]):
                missing = data.unseen[data.unseen_starts[hole] : data.unseen_starts[hole + 1]]
                out[k] -= _missing_term(missing, k, g, graph, state, work)
