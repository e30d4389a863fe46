"""Variance ratios from statsmodels' MixedLM, one response at a time: a slow cross-check."""

import warnings

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

_ZERO = 1e-6  # MixedLM approaches a variance of zero and never reaches it


def crossed_model(y: np.ndarray, fixed: np.ndarray, indicators: list[np.ndarray]) -> MixedLM:
    """MixedLM takes crossed terms as variance components of one group that holds every row."""
    indicators = [z[:, z.any(axis=0)] for z in indicators]
    components = VCSpec(
        [f"term{number}" for number in range(len(indicators))],
        [[list(map(str, range(z.shape[1])))] for z in indicators],
        [[z] for z in indicators],
    )
    return MixedLM(y, fixed, np.zeros(len(y)), exog_vc=components)


def variance_ratios(
    values: np.ndarray,
    seen: np.ndarray,
    fixed: np.ndarray,
    used: np.ndarray,
    indicators: list[np.ndarray],
    active: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Responses × terms of variance over residual variance, and whether each fit converged."""
    ratios = np.zeros(active.shape)
    converged = np.ones(len(values), dtype=bool)
    for i in np.flatnonzero(active.any(axis=1)):
        rows = seen[i]
        terms = np.flatnonzero(active[i])
        model = crossed_model(
            values[i, rows], fixed[rows][:, used[i]], [indicators[term][rows] for term in terms]
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # it warns of every variance near zero
                # The default gradient methods stall near zero, far from the optimum.
                fit = model.fit(method="nm", maxiter=2000, xtol=1e-6, ftol=1e-10)
            found = fit.vcomp / fit.scale
            converged[i] = fit.converged and np.isfinite(found).all()
        except (np.linalg.LinAlgError, ValueError):
            converged[i] = False
        if converged[i]:
            ratios[i, terms] = np.where(found > _ZERO, found, 0)
    return ratios, converged
