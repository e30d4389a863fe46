"""The covariance of a feature's samples, σ²(D + S S' + ρ U U'), learnt from all features.

U gives each series a level and S a slope in time. Only σ² and ρ, which is on a grid, are the
feature's own. D and U hold a scale for each sample and series, much like limma's array weights
(Ritchie et al. 2006). They do not see the labels, so a permutation test holds its level however
wrong this model is. Where labels are not exchangeable, because groups differ in spread or overlap
with a removed term, the model keeps the test fair.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from metabkit.inference.hypotheses import Hypothesis, indicators

_RATIOS = np.array([0, 0.12, 0.45, 1.5, 5, 20, 100])
_SLOPE_SDS = (0, 0.25, 0.5, 1)  # per SD of time, in units of σ
_LARGEST_SQUARE = 9  # of a standardized residual, so that no single feature sets a scale
_PRIOR_FEATURES = 10  # the weight that draws a sample's scale to its series', and that to 1
_FEATURES_PER_FACTOR = 15


@dataclass(frozen=True, eq=False)
class Rotation:
    """Contrasts of the samples that are free of the held terms, and uncorrelated at every ρ."""

    contrasts: np.ndarray  # contrasts × samples
    weights: np.ndarray  # ratios × contrasts: σ² over their variances
    log_determinant: float  # at ρ = 0

    def squares(self, values: np.ndarray) -> np.ndarray:
        """Ratios × features: the weighted sum of squares of samples × features."""
        return np.maximum(self.weights @ (self.contrasts @ values) ** 2, 1e-300)

    def deviance(self, squares: np.ndarray, prior_df: float = 0) -> np.ndarray:
        """Ratios × features: −2 × the log-likelihood, with σ² integrated out."""
        determinant = self.log_determinant - np.log(self.weights).sum(axis=1, keepdims=True)
        return determinant + (len(self.contrasts) + prior_df) * np.log(squares)

    def likeliest(self, values: np.ndarray) -> np.ndarray:
        """Each feature's position among the ratios."""
        return self.deviance(self.squares(values)).argmin(axis=0)


@dataclass(frozen=True, eq=False)
class Covariance:
    """What all features share: the held terms, the series, and D, S and U."""

    free: np.ndarray  # samples × an orthonormal basis of what the held terms leave
    members: np.ndarray  # samples × series
    sample_variance: np.ndarray
    level_variance: np.ndarray
    slopes: np.ndarray  # samples × series: S, which is zero until `with_slopes`

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> Self:
        """Where the estimate starts: all samples alike."""
        members = indicators(hypothesis.design.series[hypothesis.rows])
        free = linalg.null_space(hypothesis.held.T, rcond=1e-9)
        return cls(free, members, np.ones(len(members)), np.ones(members.shape[1]), 0 * members)

    @cached_property
    def has_levels(self) -> bool:
        """Whether the series' levels can be told from both the held terms and the noise."""
        repeated = self.members.sum(axis=0).max() > 1
        return bool(repeated and np.linalg.norm(self.free.T @ self.members) > 1e-6)

    @cached_property
    def rotation(self) -> Rotation:
        """The contrasts that make this covariance diagonal."""
        slopes = self.free.T @ self.slopes
        factor = np.linalg.cholesky(
            self.free.T * self.sample_variance @ self.free + slopes @ slopes.T
        )
        determinant = 2 * np.log(factor.diagonal()).sum()
        contrasts = linalg.solve_triangular(factor, self.free.T, lower=True)
        if not self.has_levels:
            return Rotation(contrasts, np.ones((1, len(contrasts))), determinant)
        axes, sizes, _ = np.linalg.svd(contrasts @ self.members * np.sqrt(self.level_variance))
        sizes = np.pad(sizes, (0, len(axes) - len(sizes)))
        return Rotation(axes.T @ contrasts, 1 / (1 + np.outer(_RATIOS, sizes**2)), determinant)

    def completed(self, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """With each gap set to what the other samples predict, so that it carries no evidence."""
        gaps, rotation = np.flatnonzero(~seen.all(axis=0)), self.rotation
        own, ratio = values[:, gaps], np.full(len(gaps), len(rotation.weights) * 2 // 3)
        for _ in range(1 + self.has_levels):
            weights = rotation.weights[ratio].T
            own = _least_squares(own, ~seen[:, gaps], rotation.contrasts, weights)
            ratio = rotation.likeliest(own)
        values = values.copy()
        values[:, gaps] = own
        return values

    def with_slopes(self, values: np.ndarray, hypothesis: Hypothesis) -> Self:
        """With the spread of the series' own slopes in time that suits the features best.

        A trend under test would pass for such slopes, so this one choice sees the real labels.
        """
        time, real = hypothesis.design.time[hypothesis.rows], hypothesis.columns[0]
        if self.members.sum(axis=0).max() < 3 or not np.ptp(time) > 0:
            return self
        slopes = self.members * ((time - time.mean()) / time.std())[:, None]
        free = linalg.null_space(np.hstack([hypothesis.held, real]).T, rcond=1e-9)

        def deviance(sd: float) -> float:
            rotation = replace(self, free=free, slopes=slopes * sd).rotation
            return rotation.deviance(rotation.squares(values)).min(axis=0).sum()

        return replace(self, slopes=slopes * min(_SLOPE_SDS, key=deviance))

    def rescaled(self, values: np.ndarray, seen: np.ndarray) -> Self:
        """With scales from how well each sample and series is predicted by the others."""
        contrasts = self.rotation.contrasts
        weights = self.rotation.weights[self.rotation.likeliest(values)].T
        scores = contrasts @ values
        variance = (weights * scores**2).mean(axis=0) / seen.mean(axis=0)
        scores *= weights / np.sqrt(variance)

        def excess(columns: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Per column, the sum and the number of squared standardized residuals."""
            expected = (columns**2).T @ weights
            known = known & (expected > 1e-9)
            squares = (columns.T @ scores) ** 2 / np.maximum(expected, 1e-9)
            total, number = (squares.clip(max=_LARGEST_SQUARE) * known).sum(1), known.sum(1)
            return total * number.sum() / max(total.sum(), 1e-9), number

        def shrunk(total: np.ndarray, number: np.ndarray, toward: np.ndarray | int) -> np.ndarray:
            return (total + _PRIOR_FEATURES * toward) / (number + _PRIOR_FEATURES)

        total, number = excess(contrasts, seen)
        total *= self.sample_variance
        levels = shrunk(total @ self.members, number @ self.members, 1)
        samples = shrunk(total, number, self.members @ levels)
        if self.has_levels:
            total, number = excess(contrasts @ self.members, self.members.T @ seen > 0)
            levels = shrunk(total * self.level_variance, number, levels)
        return replace(self, sample_variance=samples, level_variance=levels)

    def without_factors(self, values: np.ndarray) -> Self | None:
        """With the latent factors of these features as further held terms; None if there are none.

        They are the principal components that stand above the Marchenko-Pastur edge of pure noise.
        """
        most = min(len(self.rotation.contrasts) // 4, values.shape[1] // _FEATURES_PER_FACTOR)
        if not most:
            return None
        typical = int(np.median(self.rotation.likeliest(values)))
        contrasts = self.rotation.contrasts * np.sqrt(self.rotation.weights[typical])[:, None]
        scores = contrasts @ values
        scores /= np.linalg.norm(scores, axis=0)
        sizes, axes = np.linalg.eigh(scores @ scores.T)
        edge = (1 + np.sqrt(scores.shape[1] / len(scores))) ** 2
        if not (factors := min(most, int((sizes > edge).sum()))):
            return None
        return replace(self, free=linalg.orth(contrasts.T @ axes[:, :-factors]))


def _least_squares(
    values: np.ndarray, unknown: np.ndarray, contrasts: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Conjugate gradients on the `unknown` cells, of all features at once."""

    def precision(x: np.ndarray, own: np.ndarray) -> np.ndarray:
        return contrasts.T @ (weights[:, own] * (contrasts @ x)) * unknown[:, own]

    own, values = np.arange(values.shape[1]), values.copy()
    step = residual = -precision(values, own)
    for _ in range(len(values)):
        size = (residual**2).sum(axis=0)
        moving = size > 1e-10
        own, size, step, residual = own[moving], size[moving], step[:, moving], residual[:, moving]
        if not len(own):
            break
        turned = precision(step, own)
        length = size / (step * turned).sum(axis=0)
        values[:, own] += length * step
        residual = residual - length * turned
        step = residual + (residual**2).sum(axis=0) / size * step
    return values
