"""R-hat, bulk ESS and the verdict on a fit (Vehtari et al. 2021).

ArviZ takes one parameter at a time, about 3 ms each. `r_hat_and_ess` has the same formulas for
all parameters at once, and serves the sampling loops and the bulk of a large model's parameters.
"""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, special

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
SHARE_NEEDED = 0.99
# Among thousands of parameters a few miss the limits by chance, but none by this much.
R_HAT_WORST = 1.1
_BLOCK = 32  # parameters at a time, which then stay in the processor's cache
_MOST_BY_ARVIZ = 40  # parameters of a fit


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalized split R-hat and bulk ESS of chain × draw × ... ; NaN for a constant."""
    chains, length, *shape = draws.shape
    flat = draws.reshape(chains, length, -1)
    half = length // 2
    r_hat, ess = np.empty((2, flat.shape[2]))
    for start in range(0, flat.shape[2], _BLOCK):
        part = slice(start, start + _BLOCK)
        block = np.moveaxis(flat[..., part], 2, 0).astype(float, order="C")
        split = np.concatenate([block[..., :half], block[..., length - half :]], axis=1)
        bulk = _normal_scores(split)
        tail = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[part] = np.fmax(_r_hat(bulk), _r_hat(tail))
            ess[part] = _ess(bulk)
        constant = np.ptp(split, axis=(1, 2)) == 0
        broken = ~np.isfinite(split).all(axis=(1, 2))
        r_hat[part][constant] = np.nan
        ess[part][constant] = np.nan
        r_hat[part][broken] = np.inf
        ess[part][broken] = 0
    return r_hat.reshape(shape), ess.reshape(shape)


def diagnose(posterior: xr.Dataset, variables: Sequence[str]) -> pd.DataFrame:
    """One row per scalar that varies. Columns: parameter (``theta[M01]``), r_hat, ess_bulk."""
    tables = []
    for name in variables:
        draws = posterior[name].transpose("chain", "draw", ...)
        if draws.size == 0:
            continue
        r_hat, ess = r_hat_and_ess(draws.to_numpy())
        tables.append(
            pd.DataFrame(
                {"parameter": labels(draws), "r_hat": r_hat.ravel(), "ess_bulk": ess.ravel()}
            )
        )
    return pd.concat(tables, ignore_index=True).dropna(subset="r_hat").reset_index(drop=True)


def labels(draws: xr.DataArray) -> list[str]:
    """The names of the scalars in chain × draw × ... , such as ``theta[M01]``."""
    cells = itertools.product(*(draws[dim].to_numpy().astype(str) for dim in draws.dims[2:]))
    return [f"{draws.name}[{', '.join(cell)}]" if cell else str(draws.name) for cell in cells]


def reported(
    posterior: xr.Dataset, variables: Sequence[str], screened: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The table of `diagnose` for a result, computed by ArviZ.

    Of a large model ArviZ gets the parameters with the worst R-hat and ESS, on which the verdict
    rests. `screened` is the table of `diagnose`, if the sampling loop has made it already.
    """
    from arviz_stats.base import array_stats

    table = (diagnose(posterior, variables) if screened is None else screened).copy()
    finite = table[np.isfinite(table["r_hat"])]
    place = np.minimum(finite["r_hat"].rank(ascending=False), finite["ess_bulk"].rank())
    worst = finite.loc[place.nsmallest(_MOST_BY_ARVIZ).index, "parameter"]
    rows = dict(zip(worst, worst.index, strict=True))
    for name in variables:
        draws = posterior[name].transpose("chain", "draw", ...)
        chosen = {i: rows[label] for i, label in enumerate(labels(draws)) if label in rows}
        if not chosen:
            continue
        values = draws.to_numpy().reshape(*draws.shape[:2], -1)[..., list(chosen)]
        values = np.moveaxis(values, 2, 0).astype(float)
        table.loc[list(chosen.values()), "ess_bulk"] = array_stats.ess(values, method="bulk")
        if draws.shape[0] > 1:  # ArviZ gives no R-hat for the halves of a single chain
            table.loc[list(chosen.values()), "r_hat"] = array_stats.rhat(values, method="rank")
    return table


def meets_limits(diagnostics: pd.DataFrame) -> pd.Series:
    """Whether each parameter meets both limits."""
    return (diagnostics["r_hat"] <= R_HAT_LIMIT) & (diagnostics["ess_bulk"] >= ESS_LIMIT)


def verdict(diagnostics: pd.DataFrame) -> tuple[bool, str]:
    """Whether a fit converged, and a sentence that says so with the figures."""
    r_hat = diagnostics["r_hat"]
    ess = diagnostics["ess_bulk"]
    good = meets_limits(diagnostics)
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
    order = (np.argsort(flat, axis=1) + size * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    half_ranks = np.tile(2 * np.arange(size), len(flat))
    tied = np.append(False, ordered[1:] == ordered[:-1])  # with the draw before
    tied[::size] = False
    first, last = np.flatnonzero(np.diff(tied, append=False)).reshape(-1, 2).T  # of each tie
    half_ranks[tied | np.roll(tied, -1)] = np.repeat(first % size + last % size, last - first + 1)
    scores = np.empty(flat.size)
    scores[order] = _by_half_rank(size)[half_ranks]
    return scores.reshape(draws.shape)


@cache
def _by_half_rank(size: int) -> np.ndarray:
    return special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))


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
