"""How a sample column lies against the design, and how much of the variation it carries.

Values enter as ranks, which are the same on any scale and deaf to outliers. Sums of squares are
added over features, and their ratio is referred to an F distribution whose degrees of freedom are
multiplied by the effective number of independent features (Dempster 1958). No shuffle is needed,
so the answer depends on no seed and on no order of the rows.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from metabkit.core.study import Study

_FEATURES = 200  # enough to recognise a subject or a batch by
_MOST_SWEEPS = 30


def codes_of(*columns: Any) -> np.ndarray:
    """A number from 0 for each combination of these columns' values. A gap is a value too."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        numbers, levels = pd.factorize(np.asarray(column), use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + numbers)[0]
    return codes


def levels(codes: np.ndarray) -> int:
    """The number of different codes."""
    return int(codes.max()) + 1


def nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    return levels(codes_of(inner, outer)) == levels(inner)


def islands(first: np.ndarray, second: np.ndarray) -> int:
    """The number of sets of samples that share a level of neither factor with one another.

    With more than one, the gap between the sets could be due to either factor.
    """
    size = levels(first) + levels(second)
    links = sparse.coo_array((np.ones(len(first)), (first, second + levels(first))), (size, size))
    return int(connected_components(links, directed=False)[0])


def _rank(first: np.ndarray, second: np.ndarray) -> int:
    return levels(first) + levels(second) - islands(first, second)


def _means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    weights = 1 / np.bincount(codes)[codes]
    return sparse.csr_array((weights, (codes, np.arange(len(codes))))) @ values


def _residuals(values: np.ndarray, *factors: np.ndarray) -> np.ndarray:
    """What the factors leave unexplained, by subtracting their means in turn."""
    factors = tuple(codes for codes in factors if codes.any()) or factors[:1]
    for _ in range(_MOST_SWEEPS if factors[1:] else 1):
        before = np.vdot(values, values)
        for codes in factors:
            values = values - _means(values, codes)[codes]
        if np.vdot(values, values) >= 0.9999 * before:
            break
    return values


class Measured(NamedTuple):
    """A column's part in the variation, and its balance over the groups and times."""

    share: float  # of what group and time leave. NaN if the column cannot be told from them
    p: float
    imbalance: float  # 0 if the column is alike in all groups and times, 1 if they decide it
    p_imbalance: float


class Variation:
    """The design of a study's samples as codes, with the variation that it leaves."""

    def __init__(self, study: Study) -> None:
        design = study.design
        self.study = study
        self.sample = np.arange(len(design))
        self.none = np.zeros_like(self.sample)
        self.group = codes_of(design.get("group", self.none))
        self.time = codes_of(study.visit_times)
        if study.own_times and not study.visits:
            self.time = self.none
        self.cell = codes_of(self.group, self.time)
        self.subject = codes_of(study.units.where(study.units.notna(), design.index))
        self.series = codes_of(self.group, self.subject)

    @cached_property
    def _profiles(self) -> np.ndarray:
        values = self.study.values
        step = math.ceil(values.shape[1] / _FEATURES)
        ranks = values.iloc[:, ::step].loc[self.study.design.index].rank(pct=True)
        return (ranks - ranks.groupby(self.cell).transform("mean")).fillna(0).to_numpy()

    def follows(self, numbers: np.ndarray) -> float:
        """The p-value that a number per sample is alike in all groups and times.

        It is the smaller of a test within subjects and one between them, doubled.
        """
        first = np.unique(self.subject, return_index=True)[1]
        means = _means(numbers, self.subject)
        factor = self.cell if nested(self.subject, self.cell) else self.group
        tests = [(numbers, self.cell, self.subject)]
        if nested(self.subject, factor):
            tests.append((means, codes_of(factor[first]), self.none[first]))
        found = []
        for values, cells, held in tests:
            before = _residuals(values[:, None], held)
            rank = _rank(cells, held)
            after = _residuals(before, cells, held)
            found.append(_dempster(before, after, rank - levels(held), len(values) - rank)[1])
        return 2 * min(found)

    def measure(self, column: np.ndarray, units: np.ndarray, *factors: np.ndarray) -> Measured:
        """Measure codes or floats on the means of `units`, beyond other factors.

        Only the first of those may overlap with the column.
        """
        first = np.unique(units, return_index=True)[1]
        strata = codes_of((self.cell if nested(units, self.time) else self.group)[first])
        held, *blocks = (codes_of(factor[first]) for factor in factors or [self.none])
        left = _residuals(_means(self._profiles, units), strata, held, *blocks)
        df = len(first) - _rank(strata, held) - sum(levels(block) - 1 for block in blocks)
        if column.dtype.kind == "f":
            numbers = _means(column - column.mean(), units)
            slope = _residuals(numbers, strata, held, *blocks)
            width = 1
            used = int(slope @ slope > 1e-9)
            rest = left - np.outer(slope, slope @ left) / max(slope @ slope, 1e-9)
            overlap = 1 - _residuals(numbers, strata).var() / max(numbers.var(), 1e-12)
            overlap *= numbers.var() > 1e-12
        else:
            labels = codes_of(column[first])
            width = levels(labels) - 1
            used = _rank(labels, strata) - _rank(held, strata)
            if not nested(labels, held):
                used = levels(labels) - max(islands(labels, strata), islands(labels, held))
            rest = _residuals(left, labels, strata, held, *blocks)
            # Pearson's chi-square over n, summed sample by sample.
            pairs = codes_of(labels, strata)
            sizes = [np.bincount(codes)[codes] for codes in (pairs, labels, strata)]
            overlap = (sizes[0] / sizes[1] / sizes[2]).sum() - 1
        others = levels(strata) - 1
        statistic = (len(first) - 1) * max(overlap, 0)
        return Measured(
            *_dempster(left, rest, used, df - used),
            imbalance=overlap / max(min(width, others), 1),
            p_imbalance=special.chdtrc(max(width * others, 1), statistic),
        )


def _dempster(before: np.ndarray, after: np.ndarray, used: int, df: int) -> tuple[float, float]:
    """The adjusted share of a term that took `used` degrees of freedom and left `df`, and its p."""
    total = np.vdot(before, before)
    rest = max(np.vdot(after, after), 1e-9 * total)
    if used < 1 or df < 2 or total < 1e-12:
        return np.nan, 1.0
    share = 1 - (rest / df) / (total / (df + used))
    if share <= 0:
        return 0.0, 1.0
    features, directions = _dimensions(before, df + used)
    ratio = ((total - rest) / used) / (rest / df)
    # If a few directions dominate, the tail is longer. Matching the skewness allows for that.
    ratio = 1 + (ratio - 1) * np.sqrt(features / directions)
    return float(share), float(special.fdtrc(used * directions, df * directions, ratio))


def _dimensions(rows: np.ndarray, df: int) -> tuple[float, float]:
    """(tr Σ)² / tr Σ² and (tr Σ²)³ / (tr Σ³)², from unbiased estimates of the traces."""
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    first = np.trace(gram)
    second = np.vdot(gram, gram)
    squares = (second - first**2 / df) * df**2 / ((df + 2) * (df - 1))
    cubes = np.vdot(gram @ gram, gram) - 3 * first * second / df + 2 * first**3 / df**2
    cubes *= df**4 / ((df - 2) * (df - 1) * (df + 2) * (df + 4))
    features = max(1, first**2 / max(squares, first**2 / rows.shape[1]))
    return features, np.clip(squares**3 / cubes**2, 1, features) if cubes > 0 else features
