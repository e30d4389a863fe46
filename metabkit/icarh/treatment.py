"""p and q of the treatment effects, by permuting the subjects' treatments.

The statistic is the score of α in the feature's own mixed model, d'Pz / √(d'Pd), where P weighs by
the fitted covariance over time and removes the effects of time, the omic, the terms that
normalization removed and, in a crossover, the subject.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from metabkit import parallel
from metabkit.confounders import basis
from metabkit.icarh.design import Design
from metabkit.icarh.nuisance import (
    Nuisance,
    covariates,
    prior_precision,
    refitted_precision,
    series_precision,
)
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.permutation import p_values, relabel

_FLAT = 1e-9  # the prior precision of a coefficient that is free
_DENSE_PROFILES = 8


@dataclass(frozen=True, eq=False)
class TreatmentTest:
    """Arrays are feature × effect, NaN where a feature has no values to compare."""

    p: np.ndarray
    q: np.ndarray
    smallest_p: np.ndarray  # by effect


def permute_treatment(
    design: Design, fitted: Nuisance, seed: np.random.SeedSequence
) -> TreatmentTest:
    """Test each treatment effect of each feature."""
    n_features, n_effects = len(design.x.names), len(design.treatment.effects)
    if not n_effects:
        return TreatmentTest(np.empty((n_features, 0)), np.empty((n_features, 0)), np.empty(0))
    streams = map(np.random.default_rng, seed.spawn(n_effects))
    jobs = [partial(_effect, design, fitted, effect, rng) for effect, rng in enumerate(streams)]
    results = parallel.run(jobs, label="iCARH: permuting treatments", total=n_features * n_effects)
    p, pooled, smallest = (np.array(part).T for part in zip(*results, strict=True))
    q = benjamini_hochberg(pooled.ravel()).reshape(p.shape)
    return TreatmentTest(p, np.maximum(q, p), smallest)


def _effect(
    design: Design, fitted: Nuisance, effect: int, rng: np.random.Generator, tick: parallel.Tick
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each feature's p, its p against all features' permutations, and the smallest possible p."""
    column, row = design.treatment.columns[..., effect], design.treatment.effects.iloc[effect]
    # Other groups stay out: they may differ even if this one does not.
    series = np.flatnonzero(design.treatment.by_dose | (design.groups == 0) | column.any(axis=1))
    times = column.any(axis=0) | ("time" not in row)
    profiles, labels = np.unique(column[series], axis=0, return_inverse=True)
    subjects = np.unique(design.subjects[series], return_inverse=True)[1]
    relabelling = relabel(subjects, labels.ravel(), design.settings.permutations, rng)
    cells = relabelling.labels + len(profiles) * np.arange(len(series))
    rows = np.arange(len(cells) + 1) * len(series)
    chosen = sparse.csr_array(
        (np.ones(cells.size), cells.ravel(), rows), (len(cells), len(series) * len(profiles))
    )
    chosen = chosen.toarray() if len(profiles) <= _DENSE_PROFILES else chosen

    fixed = np.dstack([design.baseline, design.course.removed])[series]
    columns = covariates(design, fixed, fitted.omics[series], subjects)
    free = np.full(fixed.shape[2], _FLAT)
    # Removed terms take more from some labellings than from others. See `_whitened_square`.
    uneven = design.course.removed.size and isinstance(chosen, np.ndarray)
    span = basis(chosen.T @ chosen / len(cells)) if uneven else None
    statistics = np.empty((len(design.x.names), len(cells)), dtype=np.float32)
    p = np.empty(len(statistics))
    for m in range(len(statistics)):
        seen = design.observed[series, :, m] & times
        values = np.where(seen, design.x.values[series, :, m], 0)
        prior = prior_precision(fitted, m, free, columns)
        if design.course.removed.size:
            precision = refitted_precision(fitted, m, values, seen, columns, prior)
        else:
            precision = series_precision(fitted, m, seen)
        shapes = _without_departures(
            design, fitted, m, effect, profiles, np.bincount(labels.ravel())
        )
        scores = _scores(values, precision, columns, prior, shapes, chosen, span)
        p[m], statistics[m] = p_values(scores), scores
        tick(1)

    # A single feature's p cannot go below 1 / permutations, which is too coarse once thousands are
    # corrected for. Scores on a common scale can be set against all features' permutations.
    observed, pooled = statistics[:, 0].copy(), np.full(len(p), np.nan)
    tested = ~np.isnan(observed)
    null = np.sort(statistics[tested], axis=None)
    pooled[tested] = 1 - np.searchsorted(null, observed[tested] * (1 - 1e-6)) / max(len(null), 1)
    return p, pooled, relabelling.smallest_p


def _without_departures(
    design: Design, fitted: Nuisance, m: int, effect: int, profiles: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The profiles less what departures over time explain, so that the mean effect is tested."""
    contrasts = design.treatment.contrasts[effect]
    if not contrasts.size:
        return profiles
    weighted = series_precision(fitted, m, np.ones((1, len(contrasts)), dtype=bool))[0] @ contrasts
    penalty = (1 / sizes).sum() / design.treatment.variation**2 * np.eye(contrasts.shape[1])
    return profiles - profiles @ weighted @ np.linalg.solve(
        contrasts.T @ weighted + penalty, contrasts.T
    )


def _scores(
    values: np.ndarray,
    precision: np.ndarray,
    columns: np.ndarray,
    prior: np.ndarray,
    profiles: np.ndarray,
    chosen: np.ndarray,
    span: np.ndarray | None,
) -> np.ndarray:
    """|score| under each labelling, scaled to a mean square of 1; NaN if α is not identified.

    `chosen` is labellings × (series × profile), and marks the profile that each series gets.
    `span`, if given, is a basis of its rows.
    """
    weighted = precision @ columns
    flat, flat_weighted = (array.reshape(values.size, -1) for array in (columns, weighted))
    factor = np.linalg.cholesky(flat.T @ flat_weighted + np.diag(prior))
    whitened = linalg.solve_triangular(factor, flat_weighted.T, lower=True).T.reshape(
        weighted.shape
    )
    explained = whitened @ np.einsum("itc,it->c", whitened, values)
    residual = np.einsum("its,is->it", precision, values) - explained
    parts = np.dstack(
        [
            residual @ profiles.T,
            ((profiles @ precision) * profiles).sum(axis=2),
            profiles @ whitened,
        ]
    )
    sums = chosen @ parts.reshape(-1, parts.shape[2])
    information = sums[:, 1] - np.einsum("bc,bc->b", sums[:, 2:], sums[:, 2:])
    identified = information > 1e-6 * sums[:, 1] + 100 * _FLAT * (profiles**2).max()
    if not identified[0]:
        return np.full(len(sums), np.nan)
    scores = np.abs(sums[:, 0]) / np.sqrt(np.where(identified, information, np.inf))
    square = np.mean(scores**2)
    if span is not None:
        square = _whitened_square(parts, profiles @ precision @ profiles.T, span)
    # Rounding keeps labellings that tie in exact arithmetic together.
    return (scores / (np.sqrt(square) or 1)).round(6)


def _whitened_square(parts: np.ndarray, own: np.ndarray, span: np.ndarray) -> float:
    """The mean square of uncorrelated scores that span all labellings.

    Every labelling's score counts in it equally. In the plain mean, one that overlaps with the
    covariates more than the others do would count less, and so stand out more often.
    """
    flat, cube = span.T @ parts.reshape(len(span), -1), span.reshape(*own.shape[:2], -1)
    total = span.T @ (own @ cube).reshape(span.shape)
    information, directions = np.linalg.eigh(total - flat[:, 2:] @ flat[:, 2:].T)
    kept = information > 1e-6 * total.diagonal().max()
    return float(
        ((flat[:, 0] @ directions[:, kept]) ** 2 / information[kept]).sum() / (kept.sum() or 1)
    )
