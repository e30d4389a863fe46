"""The fitted quantities that the subject-level tests lean on. None of them belongs to a group."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from metabkit.confounders import basis
from metabkit.icarh.design import Design
from metabkit.icarh.draws import Draws, unit

_LEVEL_SCALES = (1, 0.25, 0.5, 2, 4, 8, 16)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Posterior means on the standardized scale, by feature."""

    theta: np.ndarray
    noise: np.ndarray  # the variance of an innovation
    subject_variance: np.ndarray
    arm_variance: np.ndarray  # zero unless it is a crossover
    beta: np.ndarray  # feature × omic variable
    beta_square: np.ndarray  # E[β²]
    omics: np.ndarray  # series × time × variable, with missing values filled in


def nuisance(design: Design, draws: Draws) -> Nuisance:
    """Summarize a fit for the tests."""
    posterior, shape = draws.posterior, (len(design.x.names), len(design.y.names))

    def mean(name: str) -> np.ndarray:
        return draws.mean(name) / unit(design, name) if name in posterior else np.zeros(shape[0])

    beta = square = np.zeros(shape)
    if design.y.names:
        beta = mean("beta")
        square = beta**2 + posterior["beta"].to_numpy().var(axis=(0, 1)) / unit(design, "beta") ** 2
    omics, missing = design.y.values.copy(), np.isnan(design.y.values)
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


def covariates(
    design: Design, fixed: np.ndarray, omics: np.ndarray, subjects: np.ndarray
) -> np.ndarray:
    """Series × time × column: `fixed`, `omics` and, in a crossover, an indicator per subject."""
    parts = [fixed, omics]
    if design.crossover:
        parts.append(np.eye(subjects.max() + 1)[subjects][:, None].repeat(fixed.shape[1], axis=1))
    return np.concatenate(parts, axis=2)


def prior_precision(fitted: Nuisance, m: int, fixed: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Feature m's ridge penalty on each of the `covariates`, given that of the `fixed` ones."""
    subjects = columns.shape[2] - len(fixed) - fitted.beta.shape[1]
    of_subjects = np.full(subjects, 1 / fitted.subject_variance[m])
    return np.concatenate([fixed, 1 / fitted.beta_square[m], of_subjects])


def refitted_precision(
    fitted: Nuisance,
    m: int,
    values: np.ndarray,
    seen: np.ndarray,
    columns: np.ndarray,
    prior: np.ndarray,
) -> np.ndarray:
    """`series_precision` with the variance between series that REML finds with these covariates.

    The fit's own is too small when normalization has taken variation between subjects away.
    """
    flat = columns.reshape(values.size, -1)
    freedom = max(seen.sum() - basis(columns[seen][:, prior < 1e-6]).shape[1], 1)

    def deviance(precision: np.ndarray) -> float:
        weighted = (precision @ columns).reshape(flat.shape)
        factor = np.linalg.cholesky(flat.T @ weighted + np.diag(prior))
        explained = linalg.solve_triangular(factor, weighted.T @ values.ravel(), lower=True)
        left = np.einsum("it,its,is->", values, precision, values) - explained @ explained
        padded = precision + ~seen[:, None] * np.eye(seen.shape[1])
        determinants = 2 * np.log(factor.diagonal()).sum() - np.linalg.slogdet(padded)[1].sum()
        return float(determinants + freedom * np.log(max(left, 1e-300)))

    return min((series_precision(fitted, m, seen, scale) for scale in _LEVEL_SCALES), key=deviance)


def series_precision(fitted: Nuisance, m: int, seen: np.ndarray, scale: float = 1) -> np.ndarray:
    """Series × time × time: the inverse covariance of feature m's values, zero where not `seen`.

    It includes the series' own level. A subject effect that spans several series is a covariate.
    """
    level = scale * (fitted.arm_variance[m] or fitted.subject_variance[m])
    times = np.arange(seen.shape[1])
    carry = np.tril(fitted.theta[m] ** np.abs(times[:, None] - times))
    both = seen[:, :, None] & seen[:, None, :]
    covariance = np.where(both, fitted.noise[m] * carry @ carry.T + level, np.eye(len(times)))
    return np.linalg.inv(covariance) * both
