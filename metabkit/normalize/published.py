"""MetabR's second stage: group statistics of the normalized values, one value per subject."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special, stats

from metabkit.inference.design import Design, pair_codes
from metabkit.inference.tukey import tukey_p

MIN_SUBJECTS = 3


@dataclass(frozen=True, eq=False)
class CellStatistics:
    """Statistics, cells × features, of `values`, which has a row per subject in each cell."""

    design: Design
    cell: np.ndarray  # of each row
    values: np.ndarray

    @classmethod
    def of(cls, design: Design, values: np.ndarray) -> Self:
        """From study samples × features. A subject's samples in one cell are averaged."""
        codes = pair_codes(design.cell, design.subject)
        means = pd.DataFrame(values, dtype=float).groupby(codes).mean().to_numpy()
        return cls(design, design.cell[np.unique(codes, return_index=True)[1]], means)

    def total(self, rows: np.ndarray) -> np.ndarray:
        """Sums over each cell's rows, skipping NaN."""
        members = self.cell == np.arange(self.design.cells.shape[1])[:, None]
        return members.astype(float) @ np.nan_to_num(rows.astype(float))

    @cached_property
    def n(self) -> np.ndarray:
        """Subjects with a value."""
        return self.total(~np.isnan(self.values))

    @cached_property
    def mean(self) -> np.ndarray:
        """Their mean."""
        return _ratio(self.total(self.values), self.n)

    @cached_property
    def squares(self) -> np.ndarray:
        """Their sum of squares about it."""
        return self.total((self.values - self.mean[self.cell]) ** 2)

    @property
    def margin(self) -> np.ndarray:
        """Half the width of each mean's 95% t interval."""
        se = np.sqrt(_ratio(self.squares, self.n * (self.n - 1)))
        return special.stdtrit(np.arange(self.n.max() + 1) - 1, 0.975)[self.n.astype(int)] * se


def visit_means(design: Design, values: np.ndarray) -> np.ndarray:
    """Visits × features, from all samples × features: technical replicates averaged."""
    return pd.DataFrame(values[design.rows]).groupby(design.visit).mean().to_numpy()


def tukey_kramer(cells: CellStatistics) -> np.ndarray:
    """Comparisons × features: p-values of a one-way analysis at each time."""
    design = cells.design
    large = cells.n >= MIN_SUBJECTS
    group, reference = design.comparisons

    def total(terms: np.ndarray) -> np.ndarray:
        by_time = (terms * large).reshape(*design.shape, -1).sum(axis=0)
        return by_time[group % len(design.times)]

    df = total(cells.n - 1)
    n = np.where(large, cells.n, np.nan)
    se = np.sqrt(_ratio(total(cells.squares), df) * (1 / n[group] + 1 / n[reference]))
    se[se <= 1e-12 * np.abs(cells.mean[group])] = np.nan  # equal values, up to rounding
    return tukey_p(_ratio(cells.mean[group] - cells.mean[reference], se), total(large), df)


def fold_changes(cells: CellStatistics, log_base: float | None) -> np.ndarray:
    """Comparisons × features: ratios of arithmetic means on the original scale, if positive."""
    means = cells.mean if log_base is None else replace(cells, values=log_base**cells.values).mean
    group, reference = cells.design.comparisons
    return _ratio(np.where(means > 0, means, np.nan)[group], means[reference])


def levene(cells: CellStatistics) -> np.ndarray:
    """p-values for equal spread about the cell medians, over the cells with enough subjects."""
    medians = pd.DataFrame(cells.values).groupby(cells.cell).transform("median").to_numpy()
    large = cells.n >= MIN_SUBJECTS
    spread = replace(cells, values=np.where(large[cells.cell], abs(cells.values - medians), np.nan))
    groups = large.sum(axis=0)
    n = spread.n.sum(axis=0)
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
