"""p of the omic associations, with the subject as the unit.

The posterior takes a feature's visits to be as independent as the model says, and never says that
a coefficient is zero. So each β is also estimated without its own prior, by generalized least
squares in the feature's mixed model, and set against its jackknife variance over subjects.
"""

import numpy as np
from scipy import special

from metabkit import progress
from metabkit.icarh.design import Design, interpolate
from metabkit.icarh.nuisance import Nuisance, covariates, prior_precision, series_precision

FEWEST_SUBJECTS = 3


def jackknife_associations(design: Design, fitted: Nuisance) -> np.ndarray:
    """Feature × omic variable: two-sided p. NaN where too few subjects have both."""
    p = np.full(fitted.beta.shape, np.nan)
    if not p.size:
        return p
    # The model's own imputations rest on the associations under test.
    filled = [interpolate(y, design.course.times) for y in np.moveaxis(design.y.values, 2, 0)]
    omics = np.stack(filled, axis=2)
    omics = np.where(np.isnan(omics), design.filled_omics, omics)
    measured = ~np.isnan(design.y.values).all(axis=2)
    columns = covariates(design, design.columns, omics, design.subjects)
    own = slice(design.columns.shape[2], design.columns.shape[2] + omics.shape[2])
    by_subject = np.eye(design.subjects.max() + 1)[design.subjects].T
    with progress.task("iCARH: testing associations", len(p)) as advance:
        for m in range(len(p)):
            seen = design.observed[..., m] & measured
            if np.count_nonzero(by_subject @ seen.any(axis=1)) >= FEWEST_SUBJECTS:
                prior = prior_precision(fitted, m, design.column_priors[1] ** -2.0, columns)
                values, precision = design.x.values[..., m], series_precision(fitted, m, seen)
                p[m] = _p(
                    np.where(seen, values, np.nan), precision, columns, prior, own, by_subject
                )
            advance(1)
    return p


def _p(
    values: np.ndarray,
    precision: np.ndarray,
    columns: np.ndarray,
    prior: np.ndarray,
    own: slice,
    by_subject: np.ndarray,
) -> np.ndarray:
    n_values, values = np.isfinite(values).sum(), np.nan_to_num(values - np.nanmean(values))
    weighted = precision @ columns
    information = np.tensordot(columns, weighted, ([0, 1], [0, 1]))
    inverse = np.linalg.inv(information + np.diag(prior))
    shrunk = inverse @ np.tensordot(values, weighted, 2)
    # What is left of each omic variable after all other columns, and the same weighted by V⁻¹.
    directions = inverse[:, own] / inverse.diagonal()[own]
    left, weights = columns @ directions, weighted @ directions
    total = (weights * columns[..., own]).sum(axis=(0, 1)).clip(1e-12)
    estimate = np.tensordot(values, weights, 2) / total
    residual = (values - columns @ shrunk)[..., None] - left * (estimate - shrunk[own])

    scores, leverage = (by_subject @ (weights * part).sum(axis=1) for part in (residual, left))
    spent = (inverse * information).sum()  # degrees of freedom, which make residuals too small
    variance = ((scores / (total - leverage).clip(1e-12)) ** 2).sum(axis=0)
    variance *= n_values / max(n_values - spent, 1)
    subjects = leverage.sum(axis=0) ** 2 / (leverage**2).sum(axis=0).clip(1e-300)  # effective
    t = np.abs(estimate) / np.sqrt(variance.clip(1e-300))
    return np.where(total > 1e-6, 2 * special.stdtr(np.maximum(subjects - 1, 1), -t), np.nan)
