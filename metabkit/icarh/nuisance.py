"""The fitted quantities that the subject-level tests lean on. None of them belongs to a group."""

from dataclasses import dataclass

import numpy as np

from metabkit.icarh.draws import Draws, unit_scale
from metabkit.icarh.specification import Specification


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Posterior means on the standardized scale, by feature. Zero for what the model lacks."""

    theta: np.ndarray
    noise: np.ndarray  # the variance of an innovation
    subject_variance: np.ndarray
    arm_variance: np.ndarray
    beta: np.ndarray  # feature × omic variable
    beta_square: np.ndarray  # E[β²]
    omics: np.ndarray  # series × time × variable, with missing values filled in


def nuisance(spec: Specification, draws: Draws) -> Nuisance:
    """Summarize a fit for the tests."""
    posterior = draws.posterior
    shape = (len(spec.x.names), len(spec.y.names))

    def mean(name: str) -> np.ndarray:
        return (
            draws.mean(name) / unit_scale(spec, name) if name in posterior else np.zeros(shape[0])
        )

    beta = square = np.zeros(shape)
    if spec.y.names:
        beta = mean("beta")
        square = (
            beta**2 + posterior["beta"].to_numpy().var(axis=(0, 1)) / unit_scale(spec, "beta") ** 2
        )
    omics = spec.y.values.copy()
    missing = np.isnan(spec.y.values)
    omics[missing] = draws.imputed_mean[len(draws.imputed_mean) - missing.sum() :]
    # σ² is the variance given the neighbours, and the tests take one feature at a time.
    noise = np.mean([(s.innovation**2).mean(axis=(0, 1)) * s.sigma**2 for s in draws.snapshots], 0)
    latent = mean("latent_variance")
    return Nuisance(
        theta=mean("theta") * (latent / (latent + noise) if latent.any() else 1),
        noise=noise + latent,
        subject_variance=mean("subject_variance"),
        arm_variance=mean("arm_variance"),
        beta=beta,
        beta_square=square,
        omics=omics,
    )
