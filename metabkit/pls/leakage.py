"""The X and Y that cross-validation may use after normalization.

Normalization saw every sample and its group. Its values carry the held-out subjects into the
training rows, and with many features pure noise is then predicted well.
"""

import numpy as np
from scipy import linalg

from metabkit.core.columns import orthonormal_basis
from metabkit.inference.confounders import impute_by_projection
from metabkit.pls.problems import Problem


def values(problem: Problem, x: np.ndarray, held: np.ndarray) -> np.ndarray:
    """`x`, with the removed terms estimated anew without the `held` rows or any label."""
    comparison = problem.comparison
    visited = comparison.visited
    series, times = np.nonzero(visited)
    training = ~held[series] if problem.trilinear else ~held
    # Where labels change within a series or a subject, its level must not sway the estimate.
    if problem.model == 2:
        means = np.ones((len(series), 1))
        levels = np.eye(len(visited))[problem.time_blocks]
    else:
        several = np.flatnonzero(np.bincount(problem.subjects) > 1)
        means = np.eye(visited.shape[1])[times]
        levels = problem.subjects[series, None] == several
    terms = comparison.removed[visited]
    terms = terms - means @ np.linalg.pinv(means[training]) @ terms[training]
    others = orthonormal_basis(np.hstack([means, levels])[training])
    partialled = terms[training] - others @ (others.T @ terms[training])

    samples = x[visited] if problem.trilinear else x[:, 0].copy()
    known = _filled(samples[training], np.hstack([others, orthonormal_basis(partialled)]))
    samples -= terms @ (linalg.pinv(partialled, atol=1e-7) @ known)
    if not problem.trilinear:
        return samples[:, None]
    cube = x.copy()
    cube[visited] = samples
    return cube


def responses(problem: Problem, labels: np.ndarray) -> np.ndarray:
    """`problem.y`, less what the removed terms explain, which no feature could predict.

    Otherwise Q² would vary more by chance under labellings that overlap less with the terms.
    """
    y = problem.y(labels)
    visited = problem.comparison.visited
    if not problem.comparison.removed.size:
        return y
    if problem.model == 2:
        columns = orthonormal_basis(
            _within(problem.comparison.removed[visited], problem.time_blocks)
        )
    elif problem.trilinear:
        columns = _removed_between_series(problem).sum(axis=1) / np.sqrt(visited.shape[1])
    else:
        columns = _removed_between_series(problem)[visited]
    left = y - columns @ (columns.T @ y)
    return np.where(left.var(axis=1, keepdims=True) > 1e-9, left, y)


def _removed_between_series(problem: Problem) -> np.ndarray:
    """Series × time × column: a basis of what relabelling can tell apart in the removed terms.

    They are centred on each time, each crossover subject and each block of exchangeable series.
    """
    comparison = problem.comparison
    seen = comparison.visited[..., None]
    cube = (comparison.removed - comparison.removed.sum(axis=0) / seen.sum(axis=0)) * seen
    for subject in np.flatnonzero(np.bincount(problem.subjects) > 1):
        rows = problem.subjects == subject
        cube[rows] -= cube[rows].sum(axis=(0, 1)) / seen[rows].sum() * seen[rows]
    columns = orthonormal_basis(_within(cube, comparison.blocks).reshape(seen.size, -1))
    return columns.reshape(*comparison.visited.shape, columns.shape[1])


def _within(array: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Centre the rows of each block in place, and return the array."""
    for block in np.unique(blocks):
        array[blocks == block] -= array[blocks == block].mean(axis=0)
    return array


def _filled(known: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Centred, with each gap filled by the feature's fit on the orthonormal `columns`."""
    gaps = np.isnan(known)
    known = np.nan_to_num(known - np.nansum(known, axis=0) / np.maximum((~gaps).sum(axis=0), 1))
    return impute_by_projection(known, ~gaps, columns)
