"""Compiled moves of scores, loadings and variances together, which Gibbs updates make slowly."""

import math

import numpy as np
from numpy.random import Generator

from metabkit.dppca.factors import dot
from metabkit.dppca.state import Packed, Priors, State
from metabkit.dppca.volatility import FIRST, MEAN, ar_energy, draw_log_scale, given_neighbours
from metabkit.sampling.compiled import kernel


@kernel
def stretch_scores(
    rng: Generator,
    data: Packed,
    priors: Priors,
    state: State,
    quadratic: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Add x to a component's log variances and their mean, and scale its scores by exp(x / 2).

    This is what moves a component that the data hardly support.
    """
    times, q = cross.shape
    for a in range(q):
        square = 0.0
        pull = 0.0
        for t in range(times):
            weight = math.exp(-state.log_variance[0, t])
            square += weight * quadratic[t, a, a]
            pull += weight * cross[t, a]
            for b in range(q):
                pull -= weight * quadratic[t, a, b] * (a != b)
        centre = priors.mean[a + 1, 0] - state.ar[a + 1, MEAN]
        x = draw_log_scale(rng, 0.0, square, 0.0, pull, centre, priors.mean[a + 1, 1])
        factor = math.exp(x / 2)
        state.ar[a + 1, MEAN] += x
        for t in range(times):
            state.log_variance[a + 1, t] += x
            cross[t, a] *= factor
            for b in range(q):
                quadratic[t, a, b] *= factor
                quadratic[t, b, a] *= factor
            for i in range(data.samples[t]):
                state.scores[t, a, i] *= factor


@kernel
def mix_components(
    rng: Generator, data: Packed, priors: Priors, state: State, t: int, grams: np.ndarray
) -> None:
    """Scale, shear and rotate the components of one time. Leaves UU' and WW' in `grams`."""
    u = state.scores[t]
    w = state.loadings[t]
    n = data.samples[t]
    q = len(w)
    columns = data.columns[t]
    tau = priors.loading_precision
    p = data.features
    for a in range(q):
        for b in range(a + 1):
            grams[0, a, b] = grams[0, b, a] = dot(u[a], u[b], n)
            grams[1, a, b] = grams[1, b, a] = dot(w[a], w[b], columns)
    for a in range(q):
        # Scores times exp(x / 2) and loadings over it: first alone, then with λ following.
        h = state.log_variance[a + 1]
        of_scores = grams[0, a, a] * math.exp(-h[t])
        other = tau * grams[1, a, a]
        x = draw_log_scale(rng, float(n - p), of_scores, other, 0.0, 0.0, math.inf)
        centre, variance = given_neighbours(h, state.ar[a + 1], t)
        y = draw_log_scale(rng, float(-p), 0.0, other * math.exp(-x), 0.0, centre - h[t], variance)
        h[t] += y
        factor = math.exp((x + y) / 2)
        _scale(u, grams[0], n, a, factor)
        _scale(w, grams[1], columns, a, 1 / factor)
    for a in range(q):
        for b in range(q):
            if a == b:
                continue
            ka = math.exp(-state.log_variance[a + 1, t])
            kb = math.exp(-state.log_variance[b + 1, t])
            # The shear u_a += c u_b, w_b −= c w_a is Gaussian in c.
            sharpness = ka * grams[0, b, b] + tau * grams[1, a, a]
            c = (tau * grams[1, a, b] - ka * grams[0, a, b]) / sharpness
            c += rng.standard_normal() / math.sqrt(sharpness)
            _combine(u, grams[0], n, a, b, 1.0, c, 0.0)
            _combine(w, grams[1], columns, a, b, 1.0, 0.0, -c)
            # One rotation keeps the prior of W, and one, stretched by r, that of U. Along either,
            # the log density is even · cos 2θ + odd · sin 2θ.
            if a < b:
                r = 1.0
                even = (kb - ka) * (grams[0, a, a] - grams[0, b, b]) / 4
                odd = (kb - ka) * grams[0, a, b] / 2
            else:
                r = math.sqrt(kb / ka)
                even = tau * (r * r - 1) * (grams[1, a, a] - grams[1, b, b] / (r * r)) / 4
                odd = tau * (r - 1 / r) * grams[1, a, b] / 2
            angle = _draw_angle(rng, even, odd) / 2
            cos = math.cos(angle)
            sin = math.sin(angle)
            _combine(u, grams[0], n, a, b, cos, sin * r, -sin / r)
            _combine(w, grams[1], columns, a, b, cos, sin / r, -sin * r)


@kernel
def swap_components(rng: Generator, state: State) -> None:
    """Propose that two components trade places at each single time, then from some time on."""
    times, q, columns = state.loadings.shape
    for start in range(times + 1):
        first, stop = (start, start + 1) if start < times else (int(rng.random() * times), times)
        a = int(rng.random() * q)
        b = (a + 1 + int(rng.random() * (q - 1))) % q
        ha = state.log_variance[a + 1]
        hb = state.log_variance[b + 1]
        ara = state.ar[a + 1]
        arb = state.ar[b + 1]
        before = ar_energy(ha, ara, first, stop + 1) + ar_energy(hb, arb, first, stop + 1)
        _swap(ha, hb, first, stop)
        after = ar_energy(ha, ara, first, stop + 1) + ar_energy(hb, arb, first, stop + 1)
        if math.log(rng.random()) < before - after:
            for t in range(first, stop):
                _swap(state.scores[t, a], state.scores[t, b], FIRST, state.scores.shape[2])
                _swap(state.loadings[t, a], state.loadings[t, b], FIRST, columns)
        else:
            _swap(ha, hb, first, stop)


@kernel
def _draw_angle(rng: Generator, even: float, odd: float) -> float:
    """An exact slice step from 0 on the log density even · cos θ + odd · sin θ."""
    size = math.sqrt(even * even + odd * odd)
    level = even + math.log(rng.random())
    reach = math.acos(level / size) if level > -size else math.pi
    return math.atan2(odd, even) + reach * (2 * rng.random() - 1)


@kernel
def _scale(rows: np.ndarray, gram: np.ndarray, size: int, a: int, factor: float) -> None:
    for k in range(size):
        rows[a, k] *= factor
    for k in range(len(gram)):
        gram[a, k] *= factor
        gram[k, a] *= factor


@kernel
def _combine(
    rows: np.ndarray,
    gram: np.ndarray,
    size: int,
    a: int,
    b: int,
    diagonal: float,
    ab: float,
    ba: float,
) -> None:
    """Apply [[diagonal, ab], [ba, diagonal]] to rows a and b, and to their Gram matrix."""
    for k in range(size):
        x = rows[a, k]
        y = rows[b, k]
        rows[a, k] = diagonal * x + ab * y
        rows[b, k] = ba * x + diagonal * y
    for k in range(len(gram)):
        x = gram[a, k]
        y = gram[b, k]
        gram[a, k] = diagonal * x + ab * y
        gram[b, k] = ba * x + diagonal * y
    for k in range(len(gram)):
        x = gram[k, a]
        y = gram[k, b]
        gram[k, a] = diagonal * x + ab * y
        gram[k, b] = ba * x + diagonal * y


@kernel
def _swap(x: np.ndarray, y: np.ndarray, first: int, stop: int) -> None:
    for k in range(first, stop):
        x[k], y[k] = y[k], x[k]
