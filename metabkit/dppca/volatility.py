"""Compiled updates of one AR(1) series of log variances, h, and of its parameters."""

import math
from typing import cast

import numpy as np
from numpy.random import Generator

from metabkit.dppca.state import Priors
from metabkit.sampling.compiled import kernel

MEAN, PERSISTENCE, INNOVATION = range(3)
FIRST = cast(int, np.int64(0))  # for a plain 0, numba would compile the function called once more


@kernel
def update_log_variances(
    rng: Generator,
    h: np.ndarray,
    ar: np.ndarray,
    counts: np.ndarray,
    squares: np.ndarray,
    mean_prior: np.ndarray,
) -> None:
    """Update each log variance given its sum of squares, then shift all along with their mean."""
    count = 0.0
    square = 0.0
    for t in range(len(h)):
        centre, variance = given_neighbours(h, ar, t)
        scaled = squares[t] * math.exp(-h[t])
        h[t] += draw_log_scale(rng, -counts[t], 0.0, scaled, 0.0, centre - h[t], variance)
        count += counts[t]
        square += squares[t] * math.exp(-h[t])
    x = draw_log_scale(rng, -count, 0.0, square, 0.0, mean_prior[0] - ar[MEAN], mean_prior[1])
    ar[MEAN] += x
    for t in range(len(h)):
        h[t] += x


@kernel
def update_ar_centred(
    rng: Generator, h: np.ndarray, ar: np.ndarray, priors: Priors, mean_prior: np.ndarray
) -> None:
    """Given the path: persistence with the mean integrated out, the mean, then the variance."""
    level = _collapsed(h, ar, ar[PERSISTENCE], priors, mean_prior)[0] + math.log(rng.random())
    lower = priors.persistence[2]
    upper = priors.persistence[3]
    while True:
        phi = lower + rng.random() * (upper - lower)
        density, centre, precision = _collapsed(h, ar, phi, priors, mean_prior)
        if not density < level:
            break
        lower, upper = (phi, upper) if phi < ar[PERSISTENCE] else (lower, phi)
    ar[PERSISTENCE] = phi
    ar[MEAN] = centre + rng.standard_normal() / math.sqrt(precision)
    scale = priors.innovation[1] + ar_energy(h, ar, FIRST, len(h)) * ar[INNOVATION]
    ar[INNOVATION] = scale / rng.standard_gamma(priors.innovation[0] + len(h) / 2)


@kernel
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
    mean = ar[MEAN]
    phi = ar[PERSISTENCE]
    variance = ar[INNOVATION]
    step = rng.random() ** 2
    new = phi + step * rng.standard_normal() / 2
    x = 2 * step * rng.standard_normal()
    if not priors.persistence[2] < new < priors.persistence[3]:
        return
    gain = _persistence_prior(new, priors) - _persistence_prior(phi, priors)
    gain -= priors.innovation[0] * x + priors.innovation[1] / variance * (math.exp(-x) - 1)
    factor = math.exp(x / 2)
    for t in range(len(h)):
        if t == 0:
            path[t] = mean + (h[t] - mean) * factor * math.sqrt((1 - phi * phi) / (1 - new * new))
        else:
            innovation = h[t] - mean - phi * (h[t - 1] - mean)
            path[t] = mean + new * (path[t - 1] - mean) + factor * innovation
        gain -= (
            counts[t] * (path[t] - h[t]) + squares[t] * (math.exp(-path[t]) - math.exp(-h[t]))
        ) / 2
    if math.log(rng.random()) < gain:
        ar[PERSISTENCE] = new
        ar[INNOVATION] = variance * factor * factor
        for t in range(len(h)):
            h[t] = path[t]


@kernel
def _persistence_prior(phi: float, priors: Priors) -> float:
    return -((phi - priors.persistence[0]) ** 2) / (2 * priors.persistence[1])


@kernel
def _collapsed(
    h: np.ndarray, ar: np.ndarray, phi: float, priors: Priors, mean_prior: np.ndarray
) -> tuple[float, float, float]:
    """log p(φ | h, v²) up to a constant, and the centre and precision of the mean given φ."""
    first = h[0] - mean_prior[0]
    stationary = 1 - phi * phi
    linear = stationary * first
    square = stationary * first * first
    for t in range(1, len(h)):
        step = h[t] - mean_prior[0] - phi * (h[t - 1] - mean_prior[0])
        linear += (1 - phi) * step
        square += step * step
    precision = (stationary + (len(h) - 1) * (1 - phi) ** 2) / ar[INNOVATION] + 1 / mean_prior[1]
    centre = linear / ar[INNOVATION] / precision
    twice = math.log(stationary / precision) + centre * centre * precision - square / ar[INNOVATION]
    return twice / 2 + _persistence_prior(phi, priors), mean_prior[0] + centre, precision


@kernel
def ar_energy(h: np.ndarray, ar: np.ndarray, first: int, stop: int) -> float:
    """Half the sum of squared standardized innovations at these times."""
    mean = ar[MEAN]
    phi = ar[PERSISTENCE]
    total = 0.0
    for t in range(first, min(stop, len(h))):
        if t == 0:
            total += (1 - phi * phi) * (h[t] - mean) ** 2
        else:
            total += (h[t] - mean - phi * (h[t - 1] - mean)) ** 2
    return total / (2 * ar[INNOVATION])


@kernel
def given_neighbours(h: np.ndarray, ar: np.ndarray, t: int) -> tuple[float, float]:
    """Mean and variance of an AR(1) series at t, given its other values."""
    mean = ar[MEAN]
    phi = ar[PERSISTENCE]
    before = h[t - 1] - mean if t > 0 else 0.0
    after = h[t + 1] - mean if t + 1 < len(h) else 0.0
    weight = 1 + phi * phi if 0 < t < len(h) - 1 else 1.0
    return mean + phi * (before + after) / weight, ar[INNOVATION] / weight


@kernel
def draw_log_scale(
    rng: Generator, count: float, up: float, down: float, pull: float, centre: float, spread: float
) -> float:
    """A slice step (Neal 2003) from x = 0 on the log density

    (count · x − up · eˣ − down · e⁻ˣ) / 2 + pull · e^(x/2) − (x − centre)² / (2 spread).

    The bracket's width may depend only on what the step leaves unchanged.
    """
    unchanged = abs(count) / 2 + math.sqrt(up * down) + 1 / spread
    if pull > 0:
        unchanged += pull * pull / (4 * up)
    width = 8 / math.sqrt(unchanged)
    level = pull - (up + down + centre * centre / spread) / 2 + math.log(rng.random())
    lower = -width * rng.random()
    upper = lower + width
    for _ in range(200):
        x = lower + rng.random() * (upper - lower)
        e = math.exp(x / 2)
        twice = count * x - up * e * e - down / (e * e) - (x - centre) ** 2 / spread
        if twice / 2 + pull * e >= level:
            return x
        lower, upper = (x, upper) if x < 0 else (lower, x)
    return 0.0
