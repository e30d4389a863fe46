"""The competitive test: whether a set's members changed more than the other features.

As in limma's camera (Wu and Smyth 2012), each feature has a moderated z, and the mean of a set is
judged with the variance that its members' correlation gives it. Two things differ. The correlation
is that of the subjects' contributions to the estimates, which suits repeated samples. And the set
is compared with sets drawn at random, whose mean is far from normal if a few features change a lot.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from metabkit.changes.comparisons import Comparison
from metabkit.core.columns import orthonormal_basis
from metabkit.inference.censoring import fill_censored
from metabkit.inference.confounders import impute_by_projection
from metabkit.inference.covariance import Whitening, membership
from metabkit.inference.design import Design
from metabkit.inference.fdr import benjamini_hochberg, simes
from metabkit.inference.moderation import variance_prior

METHOD = (
    "Whether its members changed more than the other features was tested against randomly drawn "
    "sets, allowing for the members' correlation as in camera (Wu and Smyth 2012)."
)
REFERENCE = (
    "Wu D, Smyth GK (2012). Camera: a competitive gene set test accounting for inter-gene "
    "correlation. Nucleic Acids Research 40:e133."
)

_LARGEST_Z = 6  # or one member could speak for its set
_STEP = 0.25  # to which z is rounded, so that the distribution of a sum is a convolution


class _Scores(NamedTuple):
    z: np.ndarray  # by feature
    noise: np.ndarray  # subjects × features, of length 1: products of columns are correlations
    df: float


def with_enrichment(tests: pd.DataFrame, p: np.ndarray) -> pd.DataFrame:
    """The table of the sets' tests, with these p of comparisons × sets and their q."""
    tests = tests.assign(p_enriched=np.where(tests["p"].isna(), np.nan, p.ravel()))
    q = tests.groupby("question")["p_enriched"].transform(benjamini_hochberg)
    return tests.assign(q_enriched=q.astype(float))


def enriched_p(
    design: Design,
    asked: Sequence[Comparison],
    values: np.ndarray,
    limits: np.ndarray | None,
    sets: sparse.csr_array,
) -> np.ndarray:
    """Comparisons × sets of p, given `sets` as features × sets.

    Simes's rule joins two tests: of the change averaged over time, which finds members that move
    one way, and of each member's largest change, whatever its direction.
    """
    p = np.full((len(asked), sets.shape[1]), np.nan)
    if not p.size:
        return p
    values = fill_censored(values, limits)
    for model in dict.fromkeys(comparison.model for comparison in asked):
        subject = np.unique(design.subject[model.rows], return_inverse=True)[1]
        fit = _LeastSquares(values[model.rows], model.fixed, subject)
        members = sparse.csc_array(sets[np.flatnonzero(fit.varies)])
        for row, comparison in enumerate(asked):
            if comparison.model is model and len(comparison.contrasts) and members.nnz:
                means = 1 if comparison.question == "time" else 2
                average = fit.scores(comparison.contrasts.mean(axis=0), means)
                largest = _Scores(np.zeros_like(average.z), average.noise.copy(), average.df)
                for contrast in comparison.contrasts:
                    z, noise, _ = fit.scores(contrast, means)
                    larger = np.abs(z) > largest.z
                    largest.z[larger] = np.abs(z[larger])
                    largest.noise[:, larger] = noise[:, larger] * np.sign(z[larger])
                both = [_against_random_sets(scores, members) for scores in (average, largest)]
                p[row] = simes(np.transpose(both))
    return p


class _LeastSquares:
    """All features' fits, as if subjects differed as much as their own samples do."""

    def __init__(self, values: np.ndarray, fixed: np.ndarray, subject: np.ndarray) -> None:
        seen = ~np.isnan(values)
        self.varies = np.fmax.reduce(values) > np.fmin.reduce(values)
        seen = seen[:, self.varies]
        values = values[:, self.varies] - np.nanmean(values[:, self.varies], axis=0)
        values = impute_by_projection(np.nan_to_num(values), seen, orthonormal_basis(fixed))
        self.subjects = membership(subject)
        whiten = Whitening(subject, ratio=1)
        fixed = whiten(fixed)
        values = whiten(values)
        self.projection = np.linalg.pinv(fixed, rcond=1e-10)
        self.coefficients = self.projection @ values
        self.residuals = values - fixed @ self.coefficients
        self.share_seen = seen.mean(axis=0)

    def scores(self, contrast: np.ndarray, means: int) -> _Scores:
        """Moderated z, from the spread of what each subject adds to the estimate."""
        contrast = contrast / (np.abs(contrast).max() or 1)
        weights = contrast @ self.projection[: len(contrast)]
        parts = self.subjects.multiply(weights) @ self.residuals
        shares = self.subjects @ weights**2 + 1e-100
        subjects = shares.sum() ** 2 / (shares**2).sum()
        df = max(subjects - means, 1)
        squares = np.maximum((parts**2).sum(axis=0), 1e-12 * np.mean(parts**2) + 1e-100)
        variance = squares * subjects / df / self.share_seen**2  # filled gaps add no noise
        scale, prior_df = variance_prior(variance, np.full(len(variance), df))
        variance = (df * variance + prior_df * scale) / (df + prior_df)
        t = contrast @ self.coefficients[: len(contrast)] / np.sqrt(variance)
        size = -special.ndtri(special.stdtr(df + prior_df, -np.abs(t)))
        return _Scores(np.sign(t) * np.minimum(size, _LARGEST_Z), parts / np.sqrt(squares), df)


def _against_random_sets(scores: _Scores, sets: sparse.csc_array) -> np.ndarray:
    """For each set, the chance of a mean so far from zero.

    The mean of a random set is the true changes' part, from the features' z with their noise of
    variance 1 taken out, plus this set's own noise, which is Student's t.
    """
    steps = np.rint(scores.z / _STEP).astype(int)
    frequencies = np.bincount(steps - steps.min()) / len(steps)
    z = steps * _STEP
    true_share = np.sqrt(1 - 1 / max(z.var(), 1))
    sizes = sets.sum(axis=0).astype(int)
    # Noise that all features share moves a set and the rest alike.
    noise = scores.noise - scores.noise.mean(axis=1, keepdims=True)
    spreads = np.linalg.norm(noise @ sets, axis=0)
    totals = np.abs(z @ sets)
    p = np.full(len(sizes), np.nan)
    for size in np.unique(sizes[(sizes > 1) & (sizes < len(z) - 1)]):
        length = size * (len(frequencies) - 1) + 1
        chance = np.fft.irfft(np.fft.rfft(frequencies, length) ** size, length)
        possible = np.flatnonzero(chance > 1e-10)
        sums = (possible + size * steps.min()) * _STEP
        sums = size * z.mean() + true_share * (sums - size * z.mean())
        rows = sizes == size
        spread = np.maximum(spreads[rows, None], np.sqrt(size * (1 - size / len(z))))
        beyond = special.stdtr(scores.df, (sums - totals[rows, None]) / spread)
        beyond += special.stdtr(scores.df, (-sums - totals[rows, None]) / spread)
        p[rows] = np.minimum(beyond @ chance[possible], 1)
    return p
