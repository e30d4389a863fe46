"""Storey's q-values, as R's qvalue package computes them."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import brentq

from metabkit.inference.fdr import benjamini_hochberg

MIN_TESTS = 50  # with fewer, the estimate of pi0 rests on a handful of p-values
_LAMBDAS = np.arange(19) * 0.05


def storey(p: ArrayLike) -> tuple[np.ndarray, float | None]:
    """q-values and pi0, the estimated share of true nulls. NaN stays NaN and is no test.

    With few tests, or an estimate that is not positive, pi0 is None and the q-values are those of
    Benjamini and Hochberg, which take it as 1.
    """
    values = np.asarray(p, dtype=float)
    q = benjamini_hochberg(values)
    tested = values[~np.isnan(values)]
    if len(tested) < MIN_TESTS:
        return q, None
    shares = (tested >= _LAMBDAS[:, None]).mean(axis=1) / (1 - _LAMBDAS)
    pi0 = min(float(_spline_weights() @ shares), 1.0)
    return (pi0 * q, pi0) if pi0 > 0 else (q, None)


@cache
def _spline_weights() -> np.ndarray:
    """What a cubic smoothing spline with three degrees of freedom gives at the last lambda."""

    def smoother(log_penalty: float) -> np.ndarray:
        penalty = np.exp(log_penalty)
        units = np.eye(len(_LAMBDAS))
        return np.array([make_smoothing_spline(_LAMBDAS, y, lam=penalty)(_LAMBDAS) for y in units])

    # The smoother is (I + penalty × K)⁻¹, so one set of eigenvalues gives its trace at any penalty.
    roughness = (1 / np.linalg.eigvalsh(smoother(-5)) - 1) / np.exp(-5)
    return smoother(brentq(lambda x: (1 / (1 + np.exp(x) * roughness)).sum() - 3, -10, 2))[:, -1]
