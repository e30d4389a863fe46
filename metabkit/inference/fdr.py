"""False discovery rates."""

import numpy as np
from numpy.typing import ArrayLike

from metabkit.inference import constants

REFERENCE = (
    "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B 57:289–300."
)
TWO_STAGE_REFERENCE = (
    "Benjamini Y, Krieger AM, Yekutieli D (2006). Adaptive linear step-up procedures that control "
    "the false discovery rate. Biometrika 93:491–507."
)


def benjamini_hochberg(p: ArrayLike) -> np.ndarray:
    """q-values over all the p-values given. NaN stays NaN and does not count as a test."""
    from statsmodels.stats.multitest import fdrcorrection  # checking a study does without it

    values = np.asarray(p, dtype=float)
    q = np.full(values.shape, np.nan)
    tested = ~np.isnan(values)
    if tested.any():
        q[tested] = fdrcorrection(values[tested].clip(0, 1))[1]
    return q


def two_stage(p: np.ndarray) -> np.ndarray:
    """q-values that allow for the share of real effects (Benjamini, Krieger and Yekutieli 2006).

    A first look at the usual limit estimates that share. If it finds nothing, nothing is gained.
    """
    q = benjamini_hochberg(p) * (1 + constants.FIRST_LOOK)
    found = (q < constants.FIRST_LOOK).sum() / max((~np.isnan(q)).sum(), 1)
    return np.clip(q * max(1 - found, constants.LEAST_NULL_SHARE), p, 1)


def simes(p: ArrayLike) -> np.ndarray:
    """Along the last axis, the p that all of several hypotheses are true. NaN does not count."""
    values = np.sort(np.asarray(p, dtype=float), axis=-1)
    tested = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    return np.fmin.reduce(values * tested / np.arange(1, values.shape[-1] + 1), -1, initial=np.nan)


def cauchy(p: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Along the first axis, the p that all of several hypotheses are true (Liu and Xie 2020).

    It is about the weighted harmonic mean, and holds in the tail however the tests are correlated.
    """
    if len(p) == 1:
        return p[0]
    scores = 1 / np.tan(np.pi * np.clip(p, 1e-300, constants.LARGEST_P))
    return np.arctan2(1, np.average(scores, axis=0, weights=weights)) / np.pi
