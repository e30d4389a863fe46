"""MetabR's second stage: group statistics of the normalized values, one value per subject."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special, stats

from metabkit.inference.tukey import tukey_p
from metabkit.normalize.layout import Layout

MIN_SUBJECTS = 3


@dataclass(frozen=True, eq=False)
class Cells:
    """Statistics, cells × features, of `values`, visits × features."""

    layout: Layout
    values: np.ndarray

    @cached_property
    def n(self) -> np.ndarray:
        """Subjects with a value."""
        return self.layout.by_cell(~np.isnan(self.values))

    @cached_property
    def mean(self) -> np.ndarray:
        """Their mean."""
        return _ratio(self.layout.by_cell(self.values), self.n)

    @cached_property
    def squares(self) -> np.ndarray:
        """Their sum of squares about it."""
        return self.layout.by_cell((self.values - self.mean[self.layout.visit_cell]) ** 2)

    @property
    def margin(self) -> np.ndarray:
        """Half the width of each mean's 95% t interval."""
        se = np.sqrt(_ratio(self.squares, self.n * (self.n - 1)))
        return special.stdtrit(np.arange(self.n.max() + 1) - 1, 0.975)[self.n.astype(int)] * se


def tukey_kramer(cells: Cells) -> np.ndarray:
    """Comparisons × features: p-values of a one-way analysis at each time."""
    layout, large = cells.layout, cells.n >= MIN_SUBJECTS
    group, reference = layout.comparisons

    def total(terms: np.ndarray) -> np.ndarray:
        by_time = (terms * large).reshape(*layout.shape, -1).sum(axis=0)
        return by_time[group % len(layout.times)]

    df, n = total(cells.n - 1), np.where(large, cells.n, np.nan)
    se = np.sqrt(_ratio(total(cells.squares), df) * (1 / n[group] + 1 / n[reference]))
    se[se <= 1e-12 * np.abs(cells.mean[group])] = np.nan  # equal values, up to rounding
    return tukey_p(_ratio(cells.mean[group] - cells.mean[reference], se), total(large), df)


def fold_changes(cells: Cells, log_base: float | None) -> np.ndarray:
    """Comparisons × features: ratios of arithmetic means on the original scale, if positive."""
    means = cells.mean if log_base is None else Cells(cells.layout, log_base**cells.values).mean
    group, reference = cells.layout.comparisons
    return _ratio(np.where(means > 0, means, np.nan)[group], means[reference])


def levene(cells: Cells) -> np.ndarray:
    """p-values for equal spread about the cell medians, over the cells with enough subjects."""
    layout = cells.layout
    medians = pd.DataFrame(cells.values).groupby(layout.visit_cell).transform("median").to_numpy()
    large = cells.n >= MIN_SUBJECTS
    spread = Cells(layout, np.where(large[layout.visit_cell], abs(cells.values - medians), np.nan))
    groups, n = large.sum(axis=0), spread.n.sum(axis=0)
    overall = _ratio(np.nansum(spread.values, axis=0), n)
    between = _ratio(np.nansum(spread.n * (spread.mean - overall) ** 2, axis=0), groups - 1)
    f = _ratio(between, _ratio(spread.squares.sum(axis=0), n - groups))
    return special.fdtrc(groups - 1, n - groups, f)


def shapiro_wilk(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W and its p-value for each row of features × samples."""
    w, p = np.full((2, len(residuals)), np.nan)
    sizes = (~np.isnan(residuals)).sum(axis=1)
    for size in np.unique(sizes[(sizes >= 3) & (sizes <= 5000)]):  # where the test is defined
        rows = np.flatnonzero(sizes == size)
        values = np.sort(residuals[rows], axis=1)[:, :size]
        w[rows], p[rows] = stats.shapiro(values / np.ptp(values, axis=1, keepdims=True), axis=1)
    return w, p


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)
