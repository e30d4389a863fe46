"""R-hat, bulk ESS and the verdict on a fit (Vehtari et al. 2021).

These are ArviZ's formulas, computed for all parameters at once: ArviZ 0.23 loops over them in
Python and takes seconds to import. The tests compare the two.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, special

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
SHARE_NEEDED = 0.99
# Among thousands of parameters a few miss the limits by chance, but none by this much.
R_HAT_WORST = 1.1
_BLOCK = 256


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalized split R-hat and bulk ESS of chain × draw × ... ; NaN for a constant."""
    chains, length, *shape = draws.shape
    flat = draws.reshape(chains, length, -1)
    half = length // 2
    r_hat, ess = np.empty((2, flat.shape[2]))
    for start in range(0, flat.shape[2], _BLOCK):
        part = slice(start, start + _BLOCK)
        block = np.moveaxis(flat[..., part], 2, 0).astype(float)
        split = np.concatenate([block[..., :half], block[..., length - half :]], axis=1)
        bulk = _normal_scores(split)
        tail = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[part] = np.fmax(_r_hat(bulk), _r_hat(tail))
            ess[part] = _ess(bulk)
        constant = np.ptp(split, axis=(1, 2)) == 0
        broken = ~np.isfinite(split).all(axis=(1, 2))
        r_hat[part][constant], ess[part][constant] = np.nan, np.nan
        r_hat[part][broken], ess[part][broken] = np.inf, 0
    return r_hat.reshape(shape), ess.reshape(shape)


def diagnose(posterior: xr.Dataset, variables: Sequence[str]) -> pd.DataFrame:
    """One row per scalar that varies. Columns: parameter (``theta[M01]``), r_hat, ess_bulk."""
    tables = []
    for name in variables:
        draws = posterior[name].transpose("chain", "draw", ...)
        if draws.size == 0:
            continue
        r_hat, ess = r_hat_and_ess(draws.to_numpy())
        cells = itertools.product(*(draws[dim].to_numpy().astype(str) for dim in draws.dims[2:]))
        labels = [f"{name}[{', '.join(cell)}]" if cell else name for cell in cells]
        tables.append(
            pd.DataFrame({"parameter": labels, "r_hat": r_hat.ravel(), "ess_bulk": ess.ravel()})
        )
    return pd.concat(tables).dropna(subset="r_hat").reset_index(drop=True)


def verdict(diagnostics: pd.DataFrame) -> tuple[bool, str]:
    """Whether a fit converged, and a sentence that says so with the figures."""
    r_hat, ess = diagnostics["r_hat"], diagnostics["ess_bulk"]
    good = (r_hat <= R_HAT_LIMIT) & (ess >= ESS_LIMIT)
    figures = (
        f"{good.sum():,} of {len(good):,} parameters have R-hat ≤ {R_HAT_LIMIT} and bulk ESS ≥ "
        f"{ESS_LIMIT} (largest R-hat {r_hat.max():.3f}, smallest ESS {ess.min():,.0f})."
    )
    if good.mean() >= SHARE_NEEDED and r_hat.max() <= R_HAT_WORST:
        return True, f"The sampler converged: {figures}"
    return False, (
        f"The sampler has not converged: {figures} Raise draws and run again before relying on "
        "these results."
    )


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each parameter's draws by the normal quantiles of their average ranks."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    position = np.arange(size)
    edge = np.ones((len(flat), size + 1), dtype=bool)
    edge[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(edge[:, :-1], position, 0), axis=1)
    last = np.minimum.accumulate(np.where(edge[:, 1:], position, size)[:, ::-1], axis=1)[:, ::-1]
    by_half_rank = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, by_half_rank[first + last], axis=1)
    return scores.reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[2]
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (length - 1) / length)


def _ess(draws: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimator."""
    _, chains, length = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(draws - means, padded)) ** 2).mean(axis=1)
    autocovariance = fft.irfft(power, padded)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    rho = 1 - (within - autocovariance) / (autocovariance[:, :1] + means.var(axis=1, ddof=1))
    rho[:, 0] = 1
    n_pairs = max((length - 1) // 2, 1)
    even = rho[:, 0 : 2 * n_pairs : 2]
    pairs = even + rho[:, 1 : 2 * n_pairs : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    next_even = np.take_along_axis(even, kept.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = -1 + 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) + next_even.clip(0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
