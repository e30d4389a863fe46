"""Compiled Gibbs updates of one time's censored values, loadings and scores."""

import math

import numpy as np
from numpy.random import Generator

from metabkit.dppca.state import Packed, Priors, State
from metabkit.sampling.compiled import kernel

_FAR = 2.0  # standard deviations


@kernel
def update_censored(rng: Generator, data: Packed, state: State, t: int, relax: float) -> float:
    """Move each censored cell of `data.values` below its limit. Returns their sum of squares."""
    sd = math.exp(state.log_variance[0, t] / 2)
    squares = 0.0
    for cell in range(data.starts[t], data.starts[t + 1]):
        i = data.censored[cell, 0]
        k = data.censored[cell, 1]
        fitted = 0.0
        for a in range(state.scores.shape[1]):
            fitted += state.scores[t, a, i] * state.loadings[t, a, k]
        z = (data.values[t, i, k] - fitted) / sd
        bound = (data.limits[cell] - fitted) / sd
        value = fitted + sd * _move_below(rng, z, bound, relax)
        data.values[t, i, k] = value
        squares += value * value
    return squares


@kernel
def _move_below(rng: Generator, z: float, bound: float, relax: float) -> float:
    """The next value, after z, of a standard normal that is cut off above `bound`.

    Far below its limit a cell tells nothing, yet holds the fit where it is, so there this is an
    overrelaxed Metropolis step. Elsewhere it is a fresh draw by rejection (Robert 1995). Being
    one-sided it needs no logarithm, which matters with thousands of cells in every sweep.
    """
    if bound > _FAR:
        new = relax * z + math.sqrt(1 - relax * relax) * rng.standard_normal()
        return new if new < bound else z
    while bound > -0.5:
        new = rng.standard_normal()
        new = -abs(new) if bound < 0 else new
        if new < bound:
            return new
    rate = (math.sqrt(bound * bound + 4) - bound) / 2
    while True:
        new = bound - rng.standard_exponential() / rate
        if not (new + rate) * (new + rate) > 2 * rng.standard_exponential():
            return new


@kernel
def update_loadings(
    rng: Generator,
    data: Packed,
    priors: Priors,
    state: State,
    t: int,
    precision: np.ndarray,
    linear: np.ndarray,
    relax: float,
) -> None:
    """Regress each column on the scores."""
    u = state.scores[t]
    w = state.loadings[t]
    n = data.samples[t]
    q = len(w)
    columns = data.columns[t]
    weight = math.exp(-state.log_variance[0, t])
    for a in range(q):
        for b in range(a + 1):
            for k in range(columns):
                precision[a, b, k] = priors.loading_precision if a == b else 0.0
            for i in range(n):
                product = weight * u[a, i] * u[b, i]
                for k in range(columns):
                    precision[a, b, k] += product * data.seen[t, i, k]
        for k in range(columns):
            linear[a, k] = 0.0
        for i in range(n):
            product = weight * u[a, i]
            for k in range(columns):
                linear[a, k] += product * data.values[t, i, k]
    _draw_gaussians(rng, precision, linear, w, columns - q, columns, data.spare[t], relax)


@kernel
def update_scores(
    rng: Generator,
    data: Packed,
    state: State,
    t: int,
    precision: np.ndarray,
    linear: np.ndarray,
    quadratic: np.ndarray,
    cross: np.ndarray,
    relax: float,
) -> None:
    """Regress each sample on the loadings.

    With the new scores of each component a times s_a, the residual sum of squares is
    squares − 2 s'cross + s'quadratic s.
    """
    u = state.scores[t]
    w = state.loadings[t]
    n = data.samples[t]
    q = len(w)
    columns = data.columns[t]
    weight = math.exp(-state.log_variance[0, t])
    for a in range(q):
        for i in range(n):
            for b in range(a + 1):
                total = 0.0
                for k in range(columns):
                    total += w[a, k] * w[b, k] * data.seen[t, i, k]
                precision[a, b, i] = weight * total
            total = 0.0
            for k in range(columns):
                total += w[a, k] * data.values[t, i, k]
            linear[a, i] = weight * total
        prior = math.exp(-state.log_variance[a + 1, t])
        for i in range(n):
            precision[a, a, i] += prior
    _draw_gaussians(rng, precision, linear, u, n, n, n, relax)
    # The draw left Cholesky factors L in `precision` and L⁻¹ linear in `linear`.
    for a in range(q):
        cross[t, a] = 0.0
        for b in range(a + 1):
            total = 0.0
            for i in range(n):
                cross[t, a] += u[a, i] * precision[a, b, i] * linear[b, i] / weight
                for c in range(b + 1):
                    total += u[a, i] * u[b, i] * precision[a, c, i] * precision[b, c, i]
            if a == b:
                total -= math.exp(-state.log_variance[a + 1, t]) * dot(u[a], u[a], n)
            quadratic[t, a, b] = quadratic[t, b, a] = total / weight


@kernel
def _draw_gaussians(
    rng: Generator,
    precision: np.ndarray,
    linear: np.ndarray,
    x: np.ndarray,
    ordinary: int,
    size: int,
    spare: int,
    relax: float,
) -> None:
    """Move each column of x within N(P⁻¹b, P⁻¹), with correlation `relax` to where it was.

    The columns from `ordinary` on get Bartlett's factor for noise, so that their outer product is
    Wishart: that of `spare` such columns. Leaves L, where P = LL', in P and L⁻¹b in b.
    """
    q = len(x)
    for a in range(q):
        for b in range(a + 1):
            for c in range(b):
                for k in range(size):
                    precision[a, b, k] -= precision[a, c, k] * precision[b, c, k]
            if b < a:
                for k in range(size):
                    precision[a, b, k] /= precision[b, b, k]
                    linear[a, k] -= precision[a, b, k] * linear[b, k]
        for k in range(size):
            precision[a, a, k] = math.sqrt(precision[a, a, k])
            linear[a, k] /= precision[a, a, k]
    fresh = math.sqrt(1 - relax * relax)
    for a in range(q):
        for k in range(ordinary):
            whitened = -linear[a, k]
            for b in range(a, q):
                whitened += precision[b, a, k] * x[b, k]
            x[a, k] = linear[a, k] + relax * whitened + fresh * rng.standard_normal()
        for row in range(size - ordinary):
            if row > a or row >= spare:
                x[a, ordinary + row] = 0.0
            elif row == a:
                x[a, ordinary + row] = math.sqrt(2 * rng.standard_gamma((spare - row) / 2))
            else:
                x[a, ordinary + row] = rng.standard_normal()
    for a in range(q - 1, -1, -1):
        for b in range(a + 1, q):
            for k in range(size):
                x[a, k] -= precision[b, a, k] * x[b, k]
        for k in range(size):
            x[a, k] /= precision[a, a, k]


@kernel
def dot(x: np.ndarray, y: np.ndarray, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += x[k] * y[k]
    return total
