"""A permutation test for each feature, with one null distribution pooled over the features.

The statistic rests on the scaled feature's covariance with the response: its first loading weight
before the weights are brought to unit length. It needs no choice of components. VIP would not do,
since its squares sum to the number of features: real effects hide one another, and when there are
many, none stands out. Each feature adds its own null to the pool, so the expected number of false
findings comes out right even where features differ in their null distributions.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.stats import beta

from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.permutation import ties
from metabkit.parallel import Tick
from metabkit.pls import engine
from metabkit.pls.adjusted import Adjusted
from metabkit.pls.centring import (
    remove_levels,
    removed_between_series,
    removed_within_series,
    within_blocks,
)
from metabkit.pls.design import Comparison, Problem

# From labellings × rows to labellings × features, centred on 0 under the null.
Statistic = Callable[[np.ndarray], np.ndarray]
# The same from labellings × series and their time weights, or one row of weights for all.
Score = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ROUNDING = 1e-9
_OWN_CONFIDENCE = 0.99


def feature_tests(problem: Problem, labels: np.ndarray, tick: Tick) -> dict[str, np.ndarray]:
    """The columns ``p_permutation`` and ``q``. A feature that cannot differ has p = q = 1."""
    statistics, tested = (_time_statistic if problem.model == 2 else _group_statistic)(problem)
    p, q = np.ones(len(tested)), np.ones(len(tested))
    if tested.any():
        p[tested] = np.max([_pooled_p(each, labels, tick) for each in statistics], axis=0)
        q[tested] = benjamini_hochberg(p[tested])
    return {"p_permutation": p, "q": q}


def _pooled_p(statistic: Statistic, labels: np.ndarray, tick: Tick) -> np.ndarray:
    """The share of all features, under all labellings, that score at least as high.

    A feature carried by one or two subjects has a null unlike the pool's. So p is never put below
    a lower confidence limit of the p that the feature's own permutations give.
    """
    cut, other = np.abs(statistic(labels[:1])[0]) - _ROUNDING, ~ties(labels)
    order = np.argsort(cut)
    pooled, own = np.zeros(len(cut)), np.zeros(len(cut), dtype=int)
    for block in engine.blocks(len(labels), len(cut)):
        null = np.abs(statistic(labels[block]))
        own += (null >= cut)[other[block]].sum(axis=0)
        null = null.ravel()
        null.sort()
        pooled[order] += len(null) - np.searchsorted(null, cut[order])
        tick(0)
    counts, position = np.unique(own, return_inverse=True)
    limit = beta.ppf(1 - _OWN_CONFIDENCE, np.maximum(counts, 1), other.sum() - counts + 1)
    return np.maximum(pooled / (len(labels) * len(cut)), np.where(counts, limit, 0)[position])


def _group_statistic(problem: Problem) -> tuple[list[Statistic], np.ndarray]:
    """The sum over treated series of Σ_t v_t x_t, less its mean over all labellings.

    The time weights v are equal in model 1, and the time response in model 3. Models 4 and 5
    estimate them, and take the larger p of two nulls: v estimated anew for each labelling, which is
    right when no feature differs, and v held as observed, which is right when real effects fix it.

    The sum is divided by the square root of its standard deviation under relabelling, which shrinks
    that halfway, on a log scale, towards a common value. With no division, features that differ
    much between subjects fill the pool's tail. With full division, the statistic has a ceiling that
    chance reaches in small designs, since a real effect widens its own null.
    """
    comparison, blocks = problem.comparison, problem.comparison.blocks
    scores = within_blocks(_deviations(problem), blocks)
    weights = problem.time_code if problem.model == 3 else np.ones(scores.shape[1])
    weights = weights[None] / weights.max()
    if (columns := removed_between_series(problem)).size:
        fits = [Adjusted(scores, columns, problem, with_groups=g) for g in (False, True)]
        scores, tested = fits[0].residuals, fits[0].tested
        versions: list[Score] = [fit.statistic for fit in fits]
    else:
        if not problem.trilinear:  # with fixed weights, one number per series will do
            scores, weights = weights @ scores, np.ones((1, 1))
        scores, tested, *versions = _unadjusted(scores, comparison)
    first_rows = np.unique(problem.series_of, return_index=True)[1]

    def statistic(score: Score, held: np.ndarray | None, labels: np.ndarray) -> np.ndarray:
        u = labels[:, first_rows].astype(float)
        return score(u, engine.direction(kernel, u)[0] if held is None else held)

    anew = []
    if problem.trilinear:
        kernel = engine.gram(scores)
        weights = engine.direction(kernel, comparison.treated[None].astype(float))[0]
        anew = [partial(statistic, versions[0], None)]
    return [*(partial(statistic, score, weights) for score in versions), *anew], tested


def _unadjusted(scores: np.ndarray, comparison: Comparison) -> tuple[np.ndarray, np.ndarray, Score]:
    """The scores of the features that can differ, which those are, and their statistic."""
    size = np.bincount(comparison.blocks)[comparison.blocks]
    treated = np.bincount(comparison.blocks, comparison.treated)[comparison.blocks]
    # Of a sum drawn without replacement, per unit of squares.
    variance = treated * (size - treated) / np.maximum(size * (size - 1), 1)
    covariance = np.einsum("isj,itj->stj", variance[:, None, None] * scores, scores)
    tested = np.einsum("ttj->j", covariance) > _ROUNDING**2
    scores = np.ascontiguousarray(scores[..., tested])
    covariance = covariance[..., tested].reshape(scores.shape[1] ** 2, -1)
    flat = scores.reshape(len(scores) * scores.shape[1], -1)

    def score(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        total = (u[:, :, None] * v[:, None, :]).reshape(len(u), -1) @ flat
        spread = (v[:, :, None] * v[:, None, :]).reshape(len(v), -1) @ covariance
        return _ratio(total, np.sqrt(spread.clip(min=0)))

    return scores, tested, score


def _deviations(problem: Problem) -> np.ndarray:
    """Series × time × feature, scaled as in the model, with 0 where nothing was measured.

    Each time's mean is taken off, or a trend that the groups share would pass for a difference
    when they differ in size or in missed visits. So is each crossover subject's own level, which
    cancels between its arms and therefore should not count in a feature's scale.
    """
    values = problem.comparison.values
    if problem.trilinear:
        scaled = engine.standardize(values, problem.settings.scaling)
    else:
        samples = values.reshape(-1, 1, values.shape[2])
        scaled = engine.standardize(samples, "slab").reshape(values.shape)
    seen = ~np.isnan(values)
    known, trend = seen.sum(axis=0), remove_levels(scaled, seen, problem.subjects)
    squares = np.einsum("itj,itj->j", scaled, scaled) + (known * trend**2).sum(axis=0)
    return _ratio(scaled, squares / np.maximum(known.sum(axis=0), 1))


def _time_statistic(problem: Problem) -> tuple[list[Statistic], np.ndarray]:
    """Σ d / √Σ d², where d is a subject's contrast of response times with the other times.

    Shuffling times breaks their autocorrelation, which changes the spread of d. Dividing by that
    spread under each labelling keeps the test fair.
    """
    scaled = engine.standardize(problem.x, "slab")[:, 0]
    seen = ~np.isnan(problem.x[:, 0])
    varies, removed = np.zeros(scaled.shape[1], dtype=bool), removed_within_series(problem)
    for series in np.unique(problem.series_of):
        rows = problem.series_of == series
        mean = scaled[rows].sum(axis=0) / np.maximum(seen[rows].sum(axis=0), 1)
        scaled[rows] = (scaled[rows] - mean) * seen[rows]
        if np.ptp(problem.labels[rows]):
            varies |= np.abs(scaled[rows]).max(axis=0) > _ROUNDING
    if removed.size:
        scaled -= removed @ (removed.T @ scaled)
    subject_of = problem.subjects[problem.series_of]
    members = [subject_of == subject for subject in np.unique(subject_of)]
    parts = [np.ascontiguousarray(scaled[rows][:, varies]) for rows in members]

    def statistic(labels: np.ndarray) -> np.ndarray:
        total, squares = np.zeros((2, len(labels), varies.sum()))
        left = labels - labels @ removed @ removed.T
        for rows, part in zip(members, parts, strict=True):
            contrast = left[:, rows] @ part
            total += contrast
            squares += np.square(contrast, out=contrast)
        return _ratio(total, squares)

    return [statistic], varies


def _ratio(total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """total / √variance, and 0 where there is no variance."""
    return total * np.sqrt(engine.reciprocal(variance, variance > _ROUNDING**2))
