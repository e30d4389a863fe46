"""One sweep of the fast sampler, compiled. Every update leaves the exact posterior unchanged.

At each time X = U'W + noise, with scores U (component × sample) and loadings W (component ×
feature). Alternating between them, as published, is slow in three ways, and each has a remedy:

- U'W does not change under U → AU, W → A⁻ᵀW, so only the priors act along those directions.
  `mix_components` samples A itself (Liu and Sabatti 2000), from two q × q matrices.
- Between components of similar size the subspace drifts as in a power iteration. Overrelaxed
  Gaussian draws (Adler 1981) keep it moving.
- Where few samples inform a log variance, it and its AR(1) parameters hold each other in place.
  They are updated both centred and non-centred (Yu and Meng 2011).

Missing cells and visits are left out of the likelihood, which integrates them out. All compiled
code is in this file because numba's cache does not notice changes in any other.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.random import Generator

OVERRELAXATION = -0.85
MEAN, PERSISTENCE, INNOVATION = range(3)
_FLAGS = {"contract", "reassoc", "arcp"}  # lets sums vectorize, and keeps NaN and infinity
_entry = njit(cache=True, nogil=True, error_model="numpy", fastmath=_FLAGS)
# These allocate nothing. Without reference counting they compile and run faster.
_BARE: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_step = njit(error_model="numpy", fastmath=_FLAGS, **_BARE)


class Packed(NamedTuple):
    """The data of one fit, as `gibbs.pack` lays them out."""

    values: np.ndarray  # time × sample × column, zero where missing, visited samples first
    seen: np.ndarray  # the same shape: 1 or 0
    samples: np.ndarray  # per time
    cells: np.ndarray  # per time, the degrees of freedom of the data
    squares: np.ndarray  # per time, the sum of squared values
    features: int
    spare: int  # all-zero columns, for which the last q columns stand


class Priors(NamedTuple):
    """The priors as numbers. Process 0 is the noise and process j + 1 is component j."""

    mean: np.ndarray  # process × (mean, variance)
    persistence: np.ndarray  # mean, variance, lower, upper
    innovation: np.ndarray  # shape, scale
    loading_precision: float


class State(NamedTuple):
    """One draw of everything. Draws that are kept have a leading axis and no loadings."""

    scores: np.ndarray  # time × component × sample
    loadings: np.ndarray  # time × component × column
    log_variance: np.ndarray  # process × time
    ar: np.ndarray  # process × (mean, persistence, innovation variance)


@_entry
def advance(
    rng: Generator, data: Packed, priors: Priors, state: State, kept: State, thin: int, relax: float
) -> None:
    """Move `state` on, and fill `kept` with every `thin`-th sweep."""
    times, q, columns = state.loadings.shape
    longest = max(columns, state.scores.shape[2])
    precision, linear = np.empty((q, q, longest)), np.empty((q, longest))
    quadratic, cross = np.empty((times, q, q)), np.empty((times, q))
    grams, squares = np.empty((2, q, q)), np.empty((q + 1, times))
    counts, path = np.empty((q + 1, times)), np.empty(times)
    for draw in range(len(kept.ar)):
        for _ in range(thin):
            for t in range(times):
                update_loadings(
                    rng, data.values[t], data.seen[t], data.samples[t], data.spare,
                    state.scores[t], state.log_variance[0, t], priors.loading_precision,
                    state.loadings[t], precision, linear, relax,
                )  # fmt: skip
                update_scores(rng, data, state, t, precision, linear, quadratic, cross, relax)
            stretch_scores(rng, data, priors, state, quadratic, cross)
            for t in range(times):
                counts[0, t], squares[0, t] = data.cells[t], data.squares[t]
                mix_components(rng, data, priors, state, t, grams)
                for a in range(q):
                    counts[a + 1, t], squares[a + 1, t] = data.samples[t], grams[0, a, a]
                    squares[0, t] -= 2 * cross[t, a]
                    for b in range(q):
                        squares[0, t] += quadratic[t, a, b]
            for j in range(q + 1):
                h, ar = state.log_variance[j], state.ar[j]
                update_log_variances(rng, h, ar, counts[j], squares[j], priors.mean[j])
                update_ar_centred(rng, h, ar, priors, priors.mean[j])
                update_ar_noncentred(rng, h, ar, priors, counts[j], squares[j], path)
            if q > 1:
                swap_components(rng, state)
        _copy(state.scores.ravel(), kept.scores[draw].ravel())
        _copy(state.log_variance.ravel(), kept.log_variance[draw].ravel())
        _copy(state.ar.ravel(), kept.ar[draw].ravel())


@_entry
def draw_loadings(
    rng: Generator,
    values: np.ndarray,
    seen: np.ndarray,
    scores: np.ndarray,
    log_noise: np.ndarray,
    prior_precision: float,
) -> np.ndarray:
    """Draw × component × feature, given draws of one time's scores and log noise variance."""
    draws, q, samples = scores.shape
    columns = values.shape[1]
    precision, linear = np.empty((q, q, columns)), np.empty((q, columns))
    loadings = np.zeros((draws, q, columns))
    for d in range(draws):
        update_loadings(
            rng, values, seen, samples, np.int64(-1), scores[d], log_noise[d], prior_precision,
            loadings[d], precision, linear, 0.0,
        )  # fmt: skip
    return loadings


@_step
def update_loadings(
    rng: Generator,
    values: np.ndarray,
    seen: np.ndarray,
    samples: int,
    spare: int,
    scores: np.ndarray,
    log_noise: float,
    prior_precision: float,
    loadings: np.ndarray,
    precision: np.ndarray,
    linear: np.ndarray,
    relax: float,
) -> None:
    """Regress each column on the scores. A negative `spare`: all columns are ordinary ones."""
    q, columns = loadings.shape
    weight = np.exp(-log_noise)
    for a in range(q):
        for b in range(a + 1):
            for k in range(columns):
                precision[a, b, k] = prior_precision if a == b else 0.0
            for i in range(samples):
                product = weight * scores[a, i] * scores[b, i]
                for k in range(columns):
                    precision[a, b, k] += product * seen[i, k]
        for k in range(columns):
            linear[a, k] = 0.0
        for i in range(samples):
            product = weight * scores[a, i]
            for k in range(columns):
                linear[a, k] += product * values[i, k]
    ordinary = columns if spare < 0 else columns - q
    _draw_gaussians(rng, precision, linear, loadings, ordinary, columns, spare, relax)


@_step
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
    u, w, n = state.scores[t], state.loadings[t], data.samples[t]
    q, columns = w.shape
    weight = np.exp(-state.log_variance[0, t])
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
        prior = np.exp(-state.log_variance[a + 1, t])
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
                total -= np.exp(-state.log_variance[a + 1, t]) * _dot(u[a], u[a], n)
            quadratic[t, a, b] = quadratic[t, b, a] = total / weight


@_step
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
        square, pull = 0.0, 0.0
        for t in range(times):
            weight = np.exp(-state.log_variance[0, t])
            square += weight * quadratic[t, a, a]
            pull += weight * cross[t, a]
            for b in range(q):
                pull -= weight * quadratic[t, a, b] * (a != b)
        centre = priors.mean[a + 1, 0] - state.ar[a + 1, MEAN]
        x = _draw_log_scale(rng, 0.0, square, 0.0, pull, centre, priors.mean[a + 1, 1])
        factor = np.exp(x / 2)
        state.ar[a + 1, MEAN] += x
        for t in range(times):
            state.log_variance[a + 1, t] += x
            cross[t, a] *= factor
            for b in range(q):
                quadratic[t, a, b] *= factor
                quadratic[t, b, a] *= factor
            for i in range(data.samples[t]):
                state.scores[t, a, i] *= factor


@_step
def mix_components(
    rng: Generator, data: Packed, priors: Priors, state: State, t: int, grams: np.ndarray
) -> None:
    """Scale, shear and rotate the components of one time. Leaves UU' and WW' in `grams`."""
    u, w, n = state.scores[t], state.loadings[t], data.samples[t]
    q, columns = w.shape
    tau, p = priors.loading_precision, data.features
    for a in range(q):
        for b in range(a + 1):
            grams[0, a, b] = grams[0, b, a] = _dot(u[a], u[b], n)
            grams[1, a, b] = grams[1, b, a] = _dot(w[a], w[b], columns)
    for a in range(q):
        # Scores times exp(x / 2) and loadings over it: first alone, then with λ following.
        h = state.log_variance[a + 1]
        own, other = grams[0, a, a] * np.exp(-h[t]), tau * grams[1, a, a]
        x = _draw_log_scale(rng, float(n - p), own, other, 0.0, 0.0, np.inf)
        centre, variance = _given_neighbours(h, state.ar[a + 1], t)
        y = _draw_log_scale(rng, float(-p), 0.0, other * np.exp(-x), 0.0, centre - h[t], variance)
        h[t] += y
        factor = np.exp((x + y) / 2)
        _scale(u, grams[0], n, a, factor)
        _scale(w, grams[1], columns, a, 1 / factor)
    for a in range(q):
        for b in range(q):
            if a == b:
                continue
            ka, kb = np.exp(-state.log_variance[a + 1, t]), np.exp(-state.log_variance[b + 1, t])
            # The shear u_a += c u_b, w_b −= c w_a is Gaussian in c.
            sharpness = ka * grams[0, b, b] + tau * grams[1, a, a]
            c = (tau * grams[1, a, b] - ka * grams[0, a, b]) / sharpness
            c += rng.standard_normal() / np.sqrt(sharpness)
            _combine(u, grams[0], n, a, b, 1.0, c, 0.0)
            _combine(w, grams[1], columns, a, b, 1.0, 0.0, -c)
            # One rotation keeps the prior of W, and one, stretched by r, that of U. Along either,
            # the log density is even · cos 2θ + odd · sin 2θ.
            if a < b:
                r = 1.0
                even = (kb - ka) * (grams[0, a, a] - grams[0, b, b]) / 4
                odd = (kb - ka) * grams[0, a, b] / 2
            else:
                r = np.sqrt(kb / ka)
                even = tau * (r * r - 1) * (grams[1, a, a] - grams[1, b, b] / (r * r)) / 4
                odd = tau * (r - 1 / r) * grams[1, a, b] / 2
            angle = _draw_angle(rng, even, odd) / 2
            cos, sin = np.cos(angle), np.sin(angle)
            _combine(u, grams[0], n, a, b, cos, sin * r, -sin / r)
            _combine(w, grams[1], columns, a, b, cos, sin / r, -sin * r)


@_step
def swap_components(rng: Generator, state: State) -> None:
    """Propose that two components trade places at each single time, then from some time on."""
    times, q, columns = state.loadings.shape
    for start in range(times + 1):
        first, stop = (start, start + 1) if start < times else (int(rng.random() * times), times)
        a = int(rng.random() * q)
        b = (a + 1 + int(rng.random() * (q - 1))) % q
        ha, hb = state.log_variance[a + 1], state.log_variance[b + 1]
        ara, arb = state.ar[a + 1], state.ar[b + 1]
        before = _ar_energy(ha, ara, first, stop + 1) + _ar_energy(hb, arb, first, stop + 1)
        _swap(ha, hb, first, stop)
        after = _ar_energy(ha, ara, first, stop + 1) + _ar_energy(hb, arb, first, stop + 1)
        if np.log(rng.random()) < before - after:
            for t in range(first, stop):
                _swap(state.scores[t, a], state.scores[t, b], np.int64(0), state.scores.shape[2])
                _swap(state.loadings[t, a], state.loadings[t, b], np.int64(0), columns)
        else:
            _swap(ha, hb, first, stop)


@_step
def update_log_variances(
    rng: Generator,
    h: np.ndarray,
    ar: np.ndarray,
    counts: np.ndarray,
    squares: np.ndarray,
    mean_prior: np.ndarray,
) -> None:
    """Update each log variance given its sum of squares, then shift all along with their mean."""
    count, square = 0.0, 0.0
    for t in range(len(h)):
        centre, variance = _given_neighbours(h, ar, t)
        scaled = squares[t] * np.exp(-h[t])
        h[t] += _draw_log_scale(rng, -counts[t], 0.0, scaled, 0.0, centre - h[t], variance)
        count += counts[t]
        square += squares[t] * np.exp(-h[t])
    x = _draw_log_scale(rng, -count, 0.0, square, 0.0, mean_prior[0] - ar[MEAN], mean_prior[1])
    ar[MEAN] += x
    for t in range(len(h)):
        h[t] += x


@_step
def update_ar_centred(
    rng: Generator, h: np.ndarray, ar: np.ndarray, priors: Priors, mean_prior: np.ndarray
) -> None:
    """Given the path: persistence with the mean integrated out, the mean, then the variance."""
    level = _collapsed(h, ar, ar[PERSISTENCE], priors, mean_prior)[0] + np.log(rng.random())
    lower, upper = priors.persistence[2], priors.persistence[3]
    while True:
        phi = lower + rng.random() * (upper - lower)
        density, centre, precision = _collapsed(h, ar, phi, priors, mean_prior)
        if not density < level:
            break
        lower, upper = (phi, upper) if phi < ar[PERSISTENCE] else (lower, phi)
    ar[PERSISTENCE] = phi
    ar[MEAN] = centre + rng.standard_normal() / np.sqrt(precision)
    scale = priors.innovation[1] + _ar_energy(h, ar, np.int64(0), len(h)) * ar[INNOVATION]
    ar[INNOVATION] = scale / rng.standard_gamma(priors.innovation[0] + len(h) / 2)


@_step
def update_ar_noncentred(
    rng: Generator,
    h: np.ndarray,
    ar: np.ndarray,
    priors: Priors,
    counts: np.ndarray,
    squares: np.ndarray,
    path: np.ndarray,
) -> None:
    """A Metropolis step in persistence and log variance that keeps the standardized innovations."""
    mean, phi, variance = ar[MEAN], ar[PERSISTENCE], ar[INNOVATION]
    step = rng.random() ** 2
    new, x = phi + step * rng.standard_normal() / 2, 2 * step * rng.standard_normal()
    if not priors.persistence[2] < new < priors.persistence[3]:
        return
    gain = _persistence_prior(new, priors) - _persistence_prior(phi, priors)
    gain -= priors.innovation[0] * x + priors.innovation[1] / variance * (np.exp(-x) - 1)
    factor = np.exp(x / 2)
    for t in range(len(h)):
        if t == 0:
            path[t] = mean + (h[t] - mean) * factor * np.sqrt((1 - phi * phi) / (1 - new * new))
        else:
            innovation = h[t] - mean - phi * (h[t - 1] - mean)
            path[t] = mean + new * (path[t - 1] - mean) + factor * innovation
        gain -= (counts[t] * (path[t] - h[t]) + squares[t] * (np.exp(-path[t]) - np.exp(-h[t]))) / 2
    if np.log(rng.random()) < gain:
        ar[PERSISTENCE], ar[INNOVATION] = new, variance * factor * factor
        _copy(path, h)


@_step
def _persistence_prior(phi: float, priors: Priors) -> float:
    return -((phi - priors.persistence[0]) ** 2) / (2 * priors.persistence[1])


@_step
def _collapsed(
    h: np.ndarray, ar: np.ndarray, phi: float, priors: Priors, mean_prior: np.ndarray
) -> tuple[float, float, float]:
    """log p(φ | h, v²) up to a constant, and the centre and precision of the mean given φ."""
    first, stationary = h[0] - mean_prior[0], 1 - phi * phi
    linear, square = stationary * first, stationary * first * first
    for t in range(1, len(h)):
        step = h[t] - mean_prior[0] - phi * (h[t - 1] - mean_prior[0])
        linear += (1 - phi) * step
        square += step * step
    precision = (stationary + (len(h) - 1) * (1 - phi) ** 2) / ar[INNOVATION] + 1 / mean_prior[1]
    centre = linear / ar[INNOVATION] / precision
    twice = np.log(stationary / precision) + centre * centre * precision - square / ar[INNOVATION]
    return twice / 2 + _persistence_prior(phi, priors), mean_prior[0] + centre, precision


@_step
def _ar_energy(h: np.ndarray, ar: np.ndarray, first: int, stop: int) -> float:
    """Half the sum of squared standardized innovations at these times."""
    mean, phi, total = ar[MEAN], ar[PERSISTENCE], 0.0
    for t in range(first, min(stop, len(h))):
        if t == 0:
            total += (1 - phi * phi) * (h[t] - mean) ** 2
        else:
            total += (h[t] - mean - phi * (h[t - 1] - mean)) ** 2
    return total / (2 * ar[INNOVATION])


@_step
def _given_neighbours(h: np.ndarray, ar: np.ndarray, t: int) -> tuple[float, float]:
    """Mean and variance of an AR(1) series at t, given its other values."""
    mean, phi = ar[MEAN], ar[PERSISTENCE]
    before = h[t - 1] - mean if t > 0 else 0.0
    after = h[t + 1] - mean if t + 1 < len(h) else 0.0
    weight = 1 + phi * phi if 0 < t < len(h) - 1 else 1.0
    return mean + phi * (before + after) / weight, ar[INNOVATION] / weight


@_step
def _draw_log_scale(
    rng: Generator, count: float, up: float, down: float, pull: float, centre: float, spread: float
) -> float:
    """A slice step (Neal 2003) from x = 0 on the log density

    (count · x − up · eˣ − down · e⁻ˣ) / 2 + pull · e^(x/2) − (x − centre)² / (2 spread).

    The bracket's width may depend only on what the step leaves unchanged.
    """
    unchanged = np.abs(count) / 2 + np.sqrt(up * down) + 1 / spread
    if pull > 0:
        unchanged += pull * pull / (4 * up)
    width = 8 / np.sqrt(unchanged)
    level = pull - (up + down + centre * centre / spread) / 2 + np.log(rng.random())
    lower = -width * rng.random()
    upper = lower + width
    for _ in range(200):
        x = lower + rng.random() * (upper - lower)
        e = np.exp(x / 2)
        twice = count * x - up * e * e - down / (e * e) - (x - centre) ** 2 / spread
        if twice / 2 + pull * e >= level:
            return x
        lower, upper = (x, upper) if x < 0 else (lower, x)
    return 0.0


@_step
def _draw_angle(rng: Generator, even: float, odd: float) -> float:
    """An exact slice step from 0 on the log density even · cos θ + odd · sin θ."""
    size = np.hypot(even, odd)
    level = even + np.log(rng.random())
    reach = np.arccos(level / size) if level > -size else np.pi
    return np.arctan2(odd, even) + reach * (2 * rng.random() - 1)


@_step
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
            precision[a, a, k] = np.sqrt(precision[a, a, k])
            linear[a, k] /= precision[a, a, k]
    fresh = np.sqrt(1 - relax * relax)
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
                x[a, ordinary + row] = np.sqrt(2 * rng.standard_gamma((spare - row) / 2))
            else:
                x[a, ordinary + row] = rng.standard_normal()
    for a in range(q - 1, -1, -1):
        for b in range(a + 1, q):
            for k in range(size):
                x[a, k] -= precision[b, a, k] * x[b, k]
        for k in range(size):
            x[a, k] /= precision[a, a, k]


@_step
def _scale(rows: np.ndarray, gram: np.ndarray, size: int, a: int, factor: float) -> None:
    for k in range(size):
        rows[a, k] *= factor
    for k in range(len(gram)):
        gram[a, k] *= factor
        gram[k, a] *= factor


@_step
def _combine(
    rows: np.ndarray, gram: np.ndarray, size: int, a: int, b: int, own: float, ab: float, ba: float
) -> None:
    """Apply [[own, ab], [ba, own]] to rows a and b, and keep their Gram matrix in step."""
    for k in range(size):
        x, y = rows[a, k], rows[b, k]
        rows[a, k], rows[b, k] = own * x + ab * y, ba * x + own * y
    for k in range(len(gram)):
        x, y = gram[a, k], gram[b, k]
        gram[a, k], gram[b, k] = own * x + ab * y, ba * x + own * y
    for k in range(len(gram)):
        x, y = gram[k, a], gram[k, b]
        gram[k, a], gram[k, b] = own * x + ab * y, ba * x + own * y


@_step
def _dot(x: np.ndarray, y: np.ndarray, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += x[k] * y[k]
    return total


@_step
def _swap(x: np.ndarray, y: np.ndarray, first: int, stop: int) -> None:
    for k in range(first, stop):
        x[k], y[k] = y[k], x[k]


@_step
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]
