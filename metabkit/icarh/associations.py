"""p of the omic associations, with the subject as the unit.

The posterior takes a feature's visits to be as independent as the model says, and never says that
a coefficient is zero. So each β is also estimated without its own prior, by generalized least
squares in the feature's mixed model, and set against its jackknife variance over subjects.
"""

import numpy as np
from scipy import special

from metabkit.core import progress
from metabkit.icarh.nuisance import Nuisance
from metabkit.icarh.specification import Specification, interpolate
from metabkit.inference.censoring import fill_censored

FEWEST_SUBJECTS = 3


def jackknife_associations(spec: Specification, fitted: Nuisance) -> np.ndarray:
    """Feature × omic variable: two-sided p. NaN where too few subjects have both."""
    p = np.full(fitted.beta.shape, np.nan)
    if not p.size:
        return p
    # The model's own imputations rest on the associations under test.
    omics = spec.y.values
    if spec.temporal:
        omics = np.dstack([interpolate(y, spec.course.times) for y in np.moveaxis(omics, 2, 0)])
    omics = np.where(np.isnan(omics), spec.filled_omics, omics)
    measured = ~np.isnan(spec.y.values).all(axis=2)
    # Censored values are filled in without the omics, so the test stays valid.
    values, limits = (cells.reshape(-1, len(p)) for cells in (spec.x.values, spec.limits))
    x: np.ndarray = fill_censored(values, limits).reshape(spec.limits.shape)
    by_subject = np.eye(spec.subjects.max() + 1)[spec.subjects].T
    # A subject effect that spans several series is a covariate, under its own prior.
    shared = by_subject.T[:, None, : len(by_subject) * spec.crossover].repeat(x.shape[1], axis=1)
    columns = np.dstack([spec.columns, omics, shared])
    of_fixed = spec.column_priors[1] ** 2
    levels = fitted.arm_variance if spec.crossover else fitted.subject_variance
    tested = slice(spec.columns.shape[2], spec.columns.shape[2] + omics.shape[2])
    with progress.task("iCARH: testing associations", len(p)) as advance:
        for m in range(len(p)):
            seen = ~np.isnan(x[..., m]) & measured
            if np.count_nonzero(by_subject @ seen.any(axis=1)) >= FEWEST_SUBJECTS:
                of_subjects = np.full(shared.shape[2], fitted.subject_variance[m])
                prior = 1 / np.concatenate([of_fixed, fitted.beta_square[m], of_subjects])
                precision = _series_precision(fitted.theta[m], fitted.noise[m], levels[m], seen)
                p[m] = _p(
                    np.where(seen, x[..., m], np.nan), precision, columns, prior, tested, by_subject
                )
            advance(1)
    return p


def _series_precision(theta: float, noise: float, level: float, seen: np.ndarray) -> np.ndarray:
    """Series × time × time: the inverse covariance of a feature's values, zero where not `seen`."""
    times = np.arange(seen.shape[1])
    carry = np.tril(theta ** np.abs(times[:, None] - times))
    both = seen[:, :, None] & seen[:, None, :]
    covariance = np.where(both, noise * carry @ carry.T + level, np.eye(len(times)))
    return np.linalg.inv(covariance) * both


def _p(
    values: np.ndarray,
    precision: np.ndarray,
    columns: np.ndarray,
    prior: np.ndarray,
    tested: slice,
    by_subject: np.ndarray,
) -> np.ndarray:
    n_values = np.isfinite(values).sum()
    values = np.nan_to_num(values - np.nanmean(values))
    weighted = precision @ columns
    information = np.tensordot(columns, weighted, ([0, 1], [0, 1]))
    inverse = np.linalg.inv(information + np.diag(prior))
    shrunk = inverse @ np.tensordot(values, weighted, 2)
    # What is left of each omic variable after all other columns, and the same weighted by V⁻¹.
    directions = inverse[:, tested] / inverse.diagonal()[tested]
    left = columns @ directions
    weights = weighted @ directions
    total = (weights * columns[..., tested]).sum(axis=(0, 1)).clip(1e-12)
    estimate = np.tensordot(values, weights, 2) / total
    residual = (values - columns @ shrunk)[..., None] - left * (estimate - shrunk[tested])

    scores, leverage = (by_subject @ (weights * part).sum(axis=1) for part in (residual, left))
    spent = (inverse * information).sum()  # degrees of freedom, which make residuals too small
    variance = ((scores / (total - leverage).clip(1e-12)) ** 2).sum(axis=0)
    variance *= n_values / max(n_values - spent, 1)
    subjects = leverage.sum(axis=0) ** 2 / (leverage**2).sum(axis=0).clip(1e-300)  # effective
    t = np.abs(estimate) / np.sqrt(variance.clip(1e-300))
    return np.where(total > 1e-6, 2 * special.stdtr(np.maximum(subjects - 1, 1), -t), np.nan)
