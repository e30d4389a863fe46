"""The means that a feature's test takes out first, from features and removed terms alike."""

import numpy as np

from metabkit.confounders import basis
from metabkit.pls.design import Problem


def remove_levels(cube: np.ndarray, seen: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Centre series × time × column in place, on each time and then on each crossover subject.

    `cube` is 0 where not `seen`, and stays so. Returns the means of the times.
    """
    trend = cube.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    cube -= trend
    cube *= seen
    for subject in np.flatnonzero(np.bincount(subjects) > 1):
        rows = subjects == subject
        level = cube[rows].sum(axis=(0, 1)) / np.maximum(seen[rows].sum(axis=(0, 1)), 1)
        cube[rows] -= level * seen[rows]
    return trend


def within_blocks(array: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Centre the rows of each block in place, and return the array."""
    for block in np.unique(blocks):
        array[blocks == block] -= array[blocks == block].mean(axis=0)
    return array


def removed_within_series(problem: Problem) -> np.ndarray:
    """Samples × columns: an orthonormal basis of how the removed terms vary within series."""
    comparison = problem.comparison
    return basis(within_blocks(comparison.removed[comparison.visited], problem.series_of))


def removed_between_series(problem: Problem) -> np.ndarray:
    """Series × time × column: an orthonormal basis of the removed terms, once centred."""
    comparison = problem.comparison
    cube = comparison.removed.copy()
    remove_levels(cube, comparison.visited[..., None], problem.subjects)
    within_blocks(cube, comparison.blocks)
    columns = basis(cube.reshape(comparison.visited.size, cube.shape[2]))
    return columns.reshape(*comparison.visited.shape, columns.shape[1])
