"""Samples that resemble another subject more than their own."""

import numpy as np
import pandas as pd
from scipy import stats

from metabkit.quality import measures
from metabkit.study import Study

TRIALS = 40
_FEWEST_SAMPLES = 8
_FEWEST_FEATURES = 5
_FEWEST_IN_CELL = 3
_FALSE_ALARM = 0.02  # the chance of any flag in a sound study, were the log ratios normal
_EFFICIENCY = 0.37  # of the median absolute deviation, as a share of the degrees of freedom
_RECOGNISED = 0.7  # the share of samples that must be nearest to their own subject
_MOST_TRIAL_VALUES = 500_000


class Subjects:
    """Compares each sample with the mean of each subject's other samples."""

    def __init__(self, study: Study, profiles: pd.DataFrame) -> None:
        design = study.design.reindex(index=profiles.index, columns=["subject", "group"])
        design = design.dropna(subset="subject")
        self.ids, self.values = design.index, profiles.loc[design.index].to_numpy()
        self.subject, self.names = pd.factorize(design["subject"])
        self.cell = pd.factorize(measures.cells(study)[self.ids])[0]
        # Where subjects stay in one group, its level helps to tell them apart, so it is kept.
        crossover = (design.groupby("subject")["group"].nunique() > 1).any()
        group = pd.factorize(design["group"], use_na_sentinel=False)[0]
        self.kept = np.zeros_like(group) if crossover else group
        self.repeated = np.bincount(self.subject)[self.subject] > 1

    @property
    def comparable(self) -> bool:
        """Whether enough subjects have several samples."""
        return (
            self.repeated.sum() >= _FEWEST_SAMPLES
            and len(self.names) > 1
            and self.values.shape[1] >= _FEWEST_FEATURES
        )

    def compare(self, ratio: float) -> pd.DataFrame:
        """By sample: nearest (other subject), ratio (of the distances to own and to it), swap."""
        nearest, ratios, swap = self._compare(self.values, ratio)
        columns = {"nearest": self.names[nearest], "ratio": ratios, "swap": swap}
        return pd.DataFrame(columns, index=self.ids)

    def power(self, ratio: float, seed: int) -> float:
        """The share of swapped samples that are named, when one pair at a time is swapped."""
        rng, named = np.random.default_rng(seed), 0
        values, repeated = self.values, np.flatnonzero(self.repeated)
        trials = int(np.clip(TRIALS * _MOST_TRIAL_VALUES // values.size, 10, TRIALS))
        for _ in range(trials):
            first = rng.choice(repeated)
            pair = [first, rng.choice(np.flatnonzero(self.subject != self.subject[first]))]
            swapped = values.copy()
            swapped[pair] = values[pair[::-1]]
            named += self._compare(swapped, ratio)[2][pair].sum()
        return float(named / (2 * trials))

    def _compare(self, values: np.ndarray, ratio: float) -> tuple[np.ndarray, ...]:
        rows, subject = np.arange(len(values)), self.subject
        shared = np.bincount(self.cell)[self.cell, None] >= _FEWEST_IN_CELL
        course = _means(values, self.cell)[self.cell] - _means(values, self.kept)[self.kept]
        values = values - np.where(shared, course, 0)

        sums, counts = _sums(values, subject)
        sizes = np.bincount(subject)
        # The mean of n samples is off by a variance of 1/n, which would favour large subjects.
        others = measures.mean_squares(values, _divide(sums, counts)) / (1 + 1 / sizes)
        others[rows, subject] = np.nan
        squares = (values - _divide(sums[subject] - values, counts[subject] - 1)) ** 2
        own = _divide(np.nansum(squares, axis=1), np.isfinite(squares).sum(axis=1))
        own *= 1 - 1 / sizes[subject]

        nearest = np.nan_to_num(others, nan=np.inf).argmin(axis=1)
        ratios = np.sqrt(_divide(own, others[rows, nearest]))
        logs = np.log(ratios[ratios > 0])
        if not len(logs) or np.mean(logs < 0) < _RECOGNISED:
            return nearest, ratios, np.zeros(len(values), dtype=bool)
        sds = stats.t.isf(_FALSE_ALARM / len(logs), _EFFICIENCY * len(logs))
        unusual = np.exp(np.median(logs) + sds * measures.robust_sd(logs))
        return nearest, ratios, ratios > max(ratio, unusual)


def _sums(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    values = values[order]
    seen = np.isfinite(values)
    return np.add.reduceat(np.where(seen, values, 0), starts), np.add.reduceat(seen * 1.0, starts)


def _means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return _divide(*_sums(values, codes))


def _divide(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)
