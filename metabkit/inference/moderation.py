"""Each feature's variance, drawn toward what the other features predict for it (Smyth 2004).

The true variances have a scaled inverse χ² prior with d₀ degrees of freedom. An estimate s² with d
of its own then becomes (d₀ s₀² + d s²) / (d₀ + d), and has d₀ + d.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from metabkit.inference import constants

_LIMMA_MOST_DF = 30
_ROUNDING = 1e-10  # a smaller variance is that of ties, or of a fit that gaps made exact
_NO_DF = 1e-3
_LEAST_DF = 0.9  # with fewer, a feature has no say in the prior


class Predictor(NamedTuple):
    """For each feature, a second estimate of the variance, from contrasts that are not tested."""

    variances: np.ndarray
    df: np.ndarray
    same_subjects: bool  # or else it comes from those that have no part in the test
    trust: float  # the share of the tested contrast that is of its kind: within or between series


def variance_prior(variances: np.ndarray, df: np.ndarray) -> tuple[float, float]:
    """The scale and degrees of freedom of the variances' prior, from the moments of their logs."""
    if len(variances) == 1:
        return float(variances[0]), 0
    logs = _unbiased_logs(variances, df)
    prior_df = _prior_df(logs.var(ddof=1), df, min(_LIMMA_MOST_DF, len(logs) - 1))
    return float(_scale(logs.mean(), prior_df)), prior_df


def moderate(
    variances: np.ndarray, df: np.ndarray, unit: np.ndarray, predictor: Predictor | None
) -> tuple[np.ndarray, np.ndarray]:
    """The moderated variances and their degrees of freedom.

    log s₀² is a straight line in the log of the `predictor`, as in limma's trend, or else one
    number. Variances are those of features that were divided by `unit`.
    """
    df = np.where(variances > _ROUNDING, df, _NO_DF)
    usable = df > _LEAST_DF
    offset = 2 * np.log(unit)
    logs = _unbiased_logs(np.maximum(variances, _ROUNDING), df) + offset
    terms = np.ones((len(df), 1))
    if predictor is not None:
        predictor_df = np.where(predictor.variances > _ROUNDING, predictor.df, _NO_DF)
        usable &= predictor_df > _LEAST_DF
        prior = np.maximum(predictor.variances, _ROUNDING)
        predicted = _unbiased_logs(prior, np.maximum(predictor_df, _LEAST_DF)) + offset
        terms = np.column_stack([terms, predicted])

    if predictor is not None and usable.sum() < constants.FEWEST_FOR_PRIOR:
        prior_df = np.minimum(predictor_df, constants.SMALL_PANEL_DF) * predictor.trust
    elif usable.sum() < 2:
        return variances, df
    else:
        fitted = terms @ np.linalg.lstsq(terms[usable], logs[usable])[0]
        left = usable.sum() - terms.shape[1]
        spread = ((logs - fitted)[usable] ** 2).sum() / left
        typical_df = _prior_df(spread, df[usable], min(constants.MOST_PRIOR_DF, left))
        prior_df = np.full(len(df), typical_df)
        if predictor is not None:
            # Gaps can leave a feature's predictor with less to go on than the others have.
            lost = np.maximum(1 / predictor_df - 1 / np.median(predictor_df[usable]), 0)
            prior_df = 1 / (1 / typical_df + lost)
        if predictor is not None and predictor.same_subjects:
            # Correlated features are quiet together by chance, so their level is no safe prior.
            fitted += max((predicted - logs)[usable].mean(), 0)
        prior = _scale(fitted - offset, typical_df)
    return (
        np.maximum(
            (prior_df * prior + df * variances) / (prior_df + df),
            constants.LEAST_OWN_VARIANCE * variances,
        ),
        prior_df + df,
    )


def _unbiased_logs(variances: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    return np.log(variances) - special.digamma(df / 2) + np.log(df / 2)


def _prior_df(spread: float, df: np.ndarray, most: float) -> float:
    """d₀, from the variance of the logs beyond what their own `df` explain."""
    distinct, counts = np.unique(df, return_counts=True)
    excess = spread - np.average(special.polygamma(1, distinct / 2), weights=counts)
    if excess <= special.zeta(2, most / 2):
        return float(most)
    return optimize.brentq(lambda prior_df: special.zeta(2, prior_df / 2) - excess, 1e-4, most)


def _scale(mean_log: np.ndarray, prior_df: float) -> np.ndarray:
    return np.exp(mean_log + special.digamma(prior_df / 2) - np.log(prior_df / 2))
