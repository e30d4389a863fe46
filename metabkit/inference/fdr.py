"""False discovery rates."""

import numpy as np
from numpy.typing import ArrayLike

REFERENCE = (
    "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B 57:289–300."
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


def simes(p: ArrayLike) -> np.ndarray:
    """Along the last axis, the p that all of several hypotheses are true. NaN does not count."""
    values = np.sort(np.asarray(p, dtype=float), axis=-1)
    tested = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    return np.fmin.reduce(values * tested / np.arange(1, values.shape[-1] + 1), -1, initial=np.nan)
