"""The statistic of a group difference when normalization has removed terms.

The terms are fitted again without the labels, by generalized least squares with a random level for
each series. That takes out whatever normalization got wrong, but the series' weighted sums w of the
residuals are no longer exchangeable: their covariance is proportional to I − H, with H of low rank.
So the total u'w is divided by √(u'(I − H)u), and w'(I − H)⁺w stands for w'w in its spread. With
normal errors the statistic then has one null distribution under all labellings, however much each
overlaps with the terms. Without terms H is zero, and it is the plain statistic.
"""

import numpy as np

from metabkit.confounders import basis
from metabkit.pls import engine
from metabkit.pls.centring import within_blocks
from metabkit.pls.design import Problem

# The variance of a series' mean over what noise alone would give it. A feature takes the likeliest.
_RATIOS = 2.0 ** np.arange(11)
_NOTHING = 1e-7  # a share of the variance that is only rounding


class Adjusted:
    """Residuals of the features that can differ, and their statistic under any labelling."""

    def __init__(
        self, scores: np.ndarray, columns: np.ndarray, problem: Problem, *, with_groups: bool
    ) -> None:
        """`scores` is series × time × feature, scaled to a mean square of 1 before centring.

        `with_groups` says whether the real groups are in the model that estimates each feature's
        variance between series. Either choice favours them in some designs, so test with both.
        """
        comparison, times = problem.comparison, scores.shape[1]
        self._blocks, covariates = comparison.blocks, columns
        self._freedom = len(scores) - len(np.unique(self._blocks))
        if with_groups:
            groups = within_blocks(comparison.treated.astype(float), self._blocks)
            both = np.dstack([columns, groups[:, None, None] * np.eye(times)])
            covariates = basis(both.reshape(-1, both.shape[2])).reshape(len(scores), times, -1)
        ratio = _likeliest(scores, covariates, self._freedom)

        self._columns, self._information, products = _strata(scores, columns)
        squares = np.einsum("itj,itj->j", scores, scores)
        self.tested = tested = squares - (products[0] ** 2).sum(axis=0) > _NOTHING
        ratio = ratio[tested]
        effects = products[ratio, :, tested] / self._information[ratio]
        self.residuals = scores[..., tested] - self._columns @ effects.T
        self._alike = {i: np.flatnonzero(ratio == i) for i in np.unique(ratio)}
        self._values = (~np.isnan(comparison.values)).sum(axis=(0, 1))[tested]
        lost = squares[tested] - np.einsum("itj,itj->j", self.residuals, self.residuals)
        self.residuals /= np.sqrt(1 - lost / self._values)  # the mean square is 1 again

    def statistic(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Labellings × features. `v` has time weights for each labelling, or one row for all."""
        u = within_blocks(u.T.copy(), self._blocks).T
        u /= np.linalg.norm(u, axis=1, keepdims=True)
        if len(v) == 1:
            return self._under(u, v[0])
        return np.vstack(
            [self._under(own[None], weights) for own, weights in zip(u, v, strict=True)]
        )

    def _under(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        v = v / (np.linalg.norm(v) or 1)
        w, terms = v @ self.residuals, v @ self._columns
        variance = 1 + (_RATIOS - 1) * v.sum() ** 2 / len(v)
        roots = terms / np.sqrt(self._information * variance[:, None])[:, None]  # H = root root'
        directions, sizes, _ = np.linalg.svd(roots, full_matrices=False)
        total, restored, freedom = u @ w, *np.empty((2, w.shape[1]))
        for i, features in self._alike.items():
            h = sizes[i] ** 2
            kept = 1 - (u @ directions[i]) ** 2 @ h
            total[:, features] *= np.sqrt(engine.reciprocal(kept, kept > _NOTHING))[:, None]
            gain = h * engine.reciprocal(1 - h, 1 - h > _NOTHING)
            restored[features] = gain @ (directions[i].T @ w[:, features]) ** 2
            freedom[features] = max(self._freedom - (1 - h <= _NOTHING).sum(), 1)
        spread = (np.einsum("ij,ij->j", w, w) + restored) / freedom
        scale = spread * (1 + restored / self._values)
        return total * engine.reciprocal(scale, spread > _NOTHING**2) ** 0.25


def _strata(scores: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns Z that are orthogonal both between and within series, so that Z'Σ⁻¹Z is diagonal.

    Also returns that diagonal, ratio × column, and Z'Σ⁻¹x, ratio × column × feature.
    """
    levels = columns.mean(axis=1)
    between, turn = np.linalg.eigh(columns.shape[1] * levels.T @ levels)
    columns, discount = columns @ turn, 1 - 1 / _RATIOS[:, None]
    products = np.tensordot(columns, scores, ([0, 1], [0, 1]))
    products = products - discount[..., None] * (columns.sum(axis=1).T @ scores.mean(axis=1))
    return columns, 1 - discount * between.clip(0, 1), products


def _likeliest(scores: np.ndarray, columns: np.ndarray, freedom: int) -> np.ndarray:
    """Each feature's position in `_RATIOS`, by REML with `freedom` series and these covariates."""
    _, information, products = _strata(scores, columns)
    times, size = columns.shape[1:]
    left = np.einsum("itj,itj->j", scores, scores) - np.einsum(
        "rcj,rcj,rc->rj", products, products, 1 / information
    )
    left -= np.outer(1 - 1 / _RATIOS, times * (scores.mean(axis=1) ** 2).sum(axis=0))
    deviance = (freedom * times - size) * np.log(left.clip(1e-300)).T
    deviance += freedom * np.log(_RATIOS) + np.log(information).sum(axis=1)
    # Where the covariates take all that lies between series, the ratios tie: take the smallest.
    return (deviance + 1e-6 * np.arange(len(_RATIOS))).argmin(axis=1)
