"""WAIC and LOO over visits (Vehtari, Gelman and Gabry 2017), on the deviance scale.

ArviZ 1 has no WAIC and the two versions of ArviZ differ in their LOO interface, so both are
computed here. The tests compare them with ArviZ.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from metabkit.errors import InputError
from metabkit.icarh.shrinkage import resolved_tau

if TYPE_CHECKING:
    import xarray as xr

    from metabkit.icarh.result import Result

PARETO_LIMIT = 0.7


def compare(fits: Sequence["Result"]) -> pd.DataFrame:
    """Compare fits of the same data, usually at several τ. Lower WAIC and LOO are better.

    One row per fit, in the order given. Columns: tau, waic, waic_se, p_waic, loo, loo_se, p_loo,
    loo_difference (from the best fit), difference_se, high_k_share (of visits whose Pareto k is
    over 0.7) and warning (text, empty if there is none).
    """
    if not len(fits) or any(getattr(fit, "analysis", None) != "icarh" for fit in fits):
        raise InputError("compare takes a list of one or more results of metabkit.icarh.fit.")
    if not all(fit.study.values.equals(fits[0].study.values) for fit in fits):
        raise InputError(
            "WAIC and LOO compare fits of the same values, and these fits have different ones. "
            "Fit each to the same study."
        )
    taus = [resolved_tau(fit.settings) for fit in fits]
    likelihoods = [visit_likelihood(fit.posterior) for fit in fits]
    return comparison_table(taus, likelihoods, [fit.converged for fit in fits])


def visit_likelihood(tree: "xr.DataTree") -> np.ndarray:
    """Draws × visits."""
    values = tree["log_likelihood"]["x"].to_numpy()
    return values.reshape(-1, values.shape[2])


def comparison_table(
    taus: Sequence[float], likelihoods: Sequence[np.ndarray], converged: Sequence[bool]
) -> pd.DataFrame:
    """The table of `compare`, from log likelihoods of draws × visits."""
    rows, pointwise = [], []
    for tau, likelihood, settled in zip(taus, likelihoods, converged, strict=True):
        fitted = special.logsumexp(likelihood, axis=0) - np.log(len(likelihood))
        penalty = likelihood.var(axis=0)
        left_out, k = np.array([_leave_out(visit) for visit in likelihood.T]).T
        waic, loo, high = -2 * (fitted - penalty), -2 * left_out, (k > PARETO_LIMIT).mean()
        problems = ["The sampler has not converged."] * (not settled)
        if high:
            problems.append(
                f"Pareto k is over {PARETO_LIMIT} at {(k > PARETO_LIMIT).sum():,} of {len(k):,} "
                "visits, so WAIC and LOO are rough: do not choose by small differences."
            )
        pointwise.append(loo)
        rows.append(
            {
                "tau": float(tau),
                "waic": waic.sum(),
                "waic_se": _standard_error(waic),
                "p_waic": penalty.sum(),
                "loo": loo.sum(),
                "loo_se": _standard_error(loo),
                "p_loo": (fitted - left_out).sum(),
                "high_k_share": high,
                "warning": " ".join(problems),
            }
        )
    table = pd.DataFrame(rows)
    differences = np.array(pointwise) - pointwise[int(table["loo"].argmin())]
    table.insert(7, "loo_difference", differences.sum(axis=1))
    table.insert(8, "difference_se", [_standard_error(row) for row in differences])
    return table


def _standard_error(pointwise: np.ndarray) -> float:
    return float(np.sqrt(len(pointwise) * pointwise.var()))


def _leave_out(likelihood: np.ndarray) -> tuple[float, float]:
    """One visit's predictive log density by Pareto-smoothed importance sampling, and its k."""
    likelihood = -np.sort(-likelihood)
    weights = likelihood[-1] - likelihood  # logs, ascending to 0
    size = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    cutoff = np.exp(weights[-size - 1])
    excess, k = np.exp(weights[-size:]) - cutoff, np.inf
    if size >= 5 and excess[int(size / 4 + 0.5) - 1] > 1e-200:
        k, scale = _generalized_pareto(excess)
        quantiles = scale * np.expm1(-k * np.log1p(-(np.arange(size) + 0.5) / size)) / k
        weights[-size:] = np.log(quantiles + cutoff).clip(max=0)
    return special.logsumexp(weights + likelihood) - special.logsumexp(weights), k


def _generalized_pareto(ordered: np.ndarray) -> tuple[float, float]:
    """Shape and scale by Zhang and Stephens (2009), with the shape pulled a little towards ½."""
    size = len(ordered)
    points = 30 + int(np.sqrt(size))
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = grid / (3 * ordered[int(size / 4 + 0.5) - 1]) + 1 / ordered[-1]
    shapes = np.log1p(-np.outer(grid, ordered)).mean(axis=1)
    rate = special.softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-rate * ordered).mean()
    return (size * shape + 5) / (size + 10), -shape / rate
