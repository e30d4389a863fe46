"""The studentized range for many values at once. SciPy's takes milliseconds for each."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.interpolate import CubicSpline

_WIDEST = 52.0  # a range of normals this wide has probability 1e-295
_NODES = np.linspace(0, 1, 128)
_BLOCK = 4096


def tukey_p(t: ArrayLike, means: ArrayLike, df: ArrayLike) -> np.ndarray:
    """The p-value of a pairwise t statistic, adjusted for all pairs among `means` means."""
    return studentized_range_sf(np.sqrt(2) * np.abs(t), means, df)


def studentized_range_sf(q: ArrayLike, means: ArrayLike, df: ArrayLike) -> np.ndarray:
    """P(Q > q), with a small relative error far into the tail. Arguments broadcast; NaN stays."""
    arrays = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in (q, means, df)))
    value, k, nu = (array.ravel() for array in arrays)
    valid = (value >= 0) & (k >= 2) & (nu > 0)
    p = np.full(value.shape, np.nan)
    pair = valid & (k == 2)
    p[pair] = 2 * special.stdtr(nu[pair], -value[pair] / np.sqrt(2))
    for size in np.unique(k[valid & ~pair]):
        rows = np.flatnonzero(valid & (k == size))
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            p[block] = _integrate(value[block].clip(max=1e100), int(size), nu[block].clip(max=1e7))
    return p.reshape(arrays[0].shape)


def _integrate(q: np.ndarray, means: int, df: np.ndarray) -> np.ndarray:
    """∫ P(range > qs) f(s) ds, with s² ~ χ²/df, by the trapezoid rule in a stretched log s."""
    q = q[:, None]
    df = df[:, None]
    # P(range > w) falls like exp(−w²/4), which puts the peak here. Its left tail is the long one.
    peak = -0.5 * np.log1p(q**2 / (2 * df))
    width = 1 / np.sqrt(2 * df + 4)
    left = -np.arcsinh((30 / df + np.sqrt(30 / df)) / width)
    right = np.arcsinh(0.5 * np.log1p(2 * np.sqrt(45 / df) + 90 / df) / width)
    x = left + (right - left) * _NODES
    log_s = peak + width * np.sinh(x)
    s = np.exp(log_s)
    constant = np.log(2) + df / 2 * np.log(df / 2) - special.gammaln(df / 2)
    log_terms = constant + df * (log_s - s**2 / 2) + _log_range_sf(means)((q * s).clip(max=_WIDEST))
    steps = width * np.cosh(x) * (right - left) * _NODES[1]
    return np.vecdot(np.exp(log_terms), steps).clip(max=1)


@lru_cache
def _log_range_sf(k: int) -> CubicSpline:
    """log P(range of k standard normals > w) = log k∫φ(z)[Φ(z)ᵏ⁻¹ − (Φ(z) − Φ(z − w))ᵏ⁻¹]dz."""
    w = np.r_[np.arange(0.02, 10, 0.02), np.arange(10, _WIDEST + 0.1, 0.25)][:, None]
    z = w / 2 + np.arange(-9, 9, 0.1)
    below = special.ndtr(z)
    share = (special.ndtr(z - w) / below).clip(max=1 - 1e-16)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    terms = k * density * below ** (k - 1) * -np.expm1((k - 1) * np.log1p(-share))
    return CubicSpline(np.r_[0, w[:, 0]], np.r_[0, np.log(0.1 * terms.sum(axis=1))])
