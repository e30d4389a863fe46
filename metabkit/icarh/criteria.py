"""WAIC and LOO over visits (Vehtari, Gelman and Gabry 2017), on the deviance scale.

ArviZ computes LOO. It no longer has WAIC, which is two lines here.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from metabkit.core.errors import InputError
from metabkit.icarh.shrinkage import resolved_tau

if TYPE_CHECKING:
    import xarray as xr

    from metabkit.icarh.result import Result

PARETO_LIMIT = 0.7
_FEWEST_DRAWS = 25  # to fit a tail of five


def compare(fits: Sequence["Result"]) -> pd.DataFrame:
    """Compare fits of the same data, usually at several τ. Lower WAIC and LOO are better.

    Parameters
    ----------
    fits
        Results of `fit` for one study.

    Returns
    -------
    pandas.DataFrame
        One row per fit, in the order given. Columns: tau, waic, waic_se, p_waic, loo, loo_se,
        p_loo, loo_difference (from the best fit), difference_se, high_k_share (of visits whose
        Pareto k is over 0.7) and warning (text, empty if there is none).

    Examples
    --------
    >>> import metabkit as mk
    >>> study = mk.icarh.simulate(features=4, pathways=0).study
    >>> fits = [mk.icarh.fit(study, tau=tau, draws=50, warmup=50) for tau in (1, 10)]
    >>> mk.icarh.compare(fits)["tau"].tolist()
    [1.0, 10.0]
    """
    if not len(fits) or any(getattr(fit, "analysis", None) != "icarh" for fit in fits):
        raise InputError("compare takes a list of one or more results of metabkit.icarh.fit.")
    if not all(fit.study.values.equals(fits[0].study.values) for fit in fits):
        raise InputError(
            "WAIC and LOO compare fits of the same values, and these fits have different ones. "
            "Fit each to the same study."
        )
    taus = [resolved_tau(fit.settings) for fit in fits]
    likelihoods = [pointwise_log_likelihood(fit.posterior) for fit in fits]
    return criteria_table(taus, likelihoods, [fit.converged for fit in fits])


def pointwise_log_likelihood(tree: "xr.DataTree") -> np.ndarray:
    """Draws × visits."""
    values = tree["log_likelihood"]["x"].to_numpy()
    return values.reshape(-1, values.shape[2])


def criteria_table(
    taus: Sequence[float], likelihoods: Sequence[np.ndarray], converged: Sequence[bool]
) -> pd.DataFrame:
    """The table of `compare`, from log likelihoods of draws × visits."""
    rows = []
    pointwise = []
    for tau, likelihood, settled in zip(taus, likelihoods, converged, strict=True):
        fitted = special.logsumexp(likelihood, axis=0) - np.log(len(likelihood))
        penalty = likelihood.var(axis=0)
        left_out, k = _leave_out(likelihood)
        waic = -2 * (fitted - penalty)
        loo = -2 * left_out
        high = (k > PARETO_LIMIT).mean()
        problems = [] if settled else ["The sampler has not converged."]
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


def _leave_out(likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each visit's predictive log density by Pareto-smoothed importance sampling, and its k."""
    from arviz_stats.base import array_stats

    if len(likelihood) < _FEWEST_DRAWS:
        unsmoothed = np.log(len(likelihood)) - special.logsumexp(-likelihood, axis=0)
        return unsmoothed, np.full(len(unsmoothed), np.inf)
    with np.errstate(all="ignore"):  # a weight that dwarfs the others leaves no tail to fit
        left_out, k, _ = array_stats.loo(likelihood.T[:, None])
    return left_out, np.nan_to_num(k, nan=np.inf)
