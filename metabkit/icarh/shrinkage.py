"""How strongly the prior shrinks omic associations: κ = 1 / (1 + λ² b² / τ), with λ ~ half-t(τ).

κ is near 1 for an association that is shrunk away. With b = 1 it is Beta(τ/2, ½).
"""

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special

from metabkit.core.errors import InputError
from metabkit.icarh.settings import Settings

_SEARCHED = (1e-3, 1e6)


def density(tau: float, scale: float = 1.0) -> pd.DataFrame:
    """The prior density of κ, given b = `scale`. 200 rows; columns: kappa, density."""
    _check(tau, scale)
    kappa = (np.arange(200) + 0.5) / 200
    # κ₁ = 1 / (1 + λ²/τ) is Beta(τ/2, ½), and κ₁ = b²κ / (1 − κ + b²κ).
    divisor = 1 - kappa + scale**2 * kappa
    unit = scale**2 * kappa / divisor
    log_beta = (tau / 2 - 1) * np.log(unit) - np.log1p(-unit) / 2 - special.betaln(tau / 2, 0.5)
    return pd.DataFrame({"kappa": kappa, "density": np.exp(log_beta) * (scale / divisor) ** 2})


def expected_share(tau: float, scale: float = 1.0) -> float:
    """E[κ], the expected share of shrunk associations. With b = 1 it is τ / (τ + 1).

    Parameters
    ----------
    tau
        τ, the degrees of freedom of the shrinkage prior.
    scale
        b, the overall size of a feature's associations.

    Returns
    -------
    float

    Examples
    --------
    >>> round(expected_share(4), 3)
    0.8
    """
    _check(tau, scale)

    # E[κ] = ∫ P(κ > k) dk, whose integrand is bounded, unlike the density.
    def above(kappa: float) -> float:
        return special.betainc(0.5, tau / 2, (1 - kappa) / (1 - kappa + scale**2 * kappa))

    return integrate.quad(above, 0, 1, points=1 - np.logspace(-6, -1, 6), limit=200)[0]


def tau_for_share(share: float, scale: float = 1.0) -> float:
    """The τ at which `share` of the associations are expected to be shrunk.

    Parameters
    ----------
    share
        Between 0 and 1.
    scale
        b, the overall size of a feature's associations.

    Returns
    -------
    float

    Examples
    --------
    >>> round(tau_for_share(0.8), 3)
    4.0
    """
    least, most = (expected_share(tau, scale) for tau in _SEARCHED)
    if not least < share < most:
        raise InputError(
            f"No τ gives a shrunk share of {share:g}. Choose a share between 0 and 1, such as 0.8."
        )
    log_tau = optimize.brentq(
        lambda value: expected_share(np.exp(value), scale) - share, *np.log(_SEARCHED), xtol=1e-9
    )
    return float(np.exp(log_tau))


def resolved_tau(settings: Settings) -> float:
    """The τ that a fit with these settings uses."""
    if settings.shrunk_share is None:
        return settings.tau
    return tau_for_share(settings.shrunk_share, settings.shrinkage_prior.scale)


def _check(tau: float, scale: float) -> None:
    if not (0 < tau < np.inf and 0 < scale < np.inf):
        raise InputError(f"tau and scale must be positive numbers, not {tau} and {scale}.")
