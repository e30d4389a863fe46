"""Samples that resemble another subject more than their own."""

import numpy as np
import pandas as pd
from scipy import stats

from metabkit.core.study import Study
from metabkit.quality import measures

TRIALS = 40
_FEWEST_SAMPLES = 8
_FEWEST_FEATURES = 5
_FEWEST_IN_CELL = 3
_FALSE_ALARM = 0.005  # in a sound study, were the log ratios normal; their tail is heavier
_EFFICIENCY = 0.37  # of the median absolute deviation, as a share of the degrees of freedom
_RECOGNISED = 0.7  # the share of samples that must be nearest to their own subject
_MOST_TRIAL_VALUES = 500_000


class SubjectDistances:
    """Compares each sample with the mean of each subject's other samples."""

    def __init__(self, study: Study, profiles: pd.DataFrame) -> None:
        design = study.design.reindex(index=profiles.index, columns=["subject"]).dropna()
        self.ids = design.index
        self.values = profiles.loc[design.index].to_numpy()
        self.subject, self.names = pd.factorize(design["subject"])
        self.cell = pd.factorize(measures.cell_codes(study)[self.ids])[0]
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
        rng = np.random.default_rng(seed)
        named = 0
        values = self.values
        repeated = np.flatnonzero(self.repeated)
        trials = int(np.clip(TRIALS * _MOST_TRIAL_VALUES // values.size, 10, TRIALS))
        for _ in range(trials):
            first = rng.choice(repeated)
            pair = [first, rng.choice(np.flatnonzero(self.subject != self.subject[first]))]
            swapped = values.copy()
            swapped[pair] = values[pair[::-1]]
            named += self._compare(swapped, ratio)[2][pair].sum()
        return float(named / (2 * trials))

    def _compare(self, values: np.ndarray, ratio: float) -> tuple[np.ndarray, ...]:
        nearest, ratios = self._ratios(values, values)
        # In a small study one swapped pair blurs every mean, so the likeliest pair is set aside.
        suspects = np.argsort(-np.nan_to_num(ratios))[:2]
        suspects = suspects[ratios[suspects] > ratio]
        if len(suspects):
            trusted = values.copy()
            trusted[suspects] = np.nan
            nearest, ratios = self._ratios(values, trusted)
        logs = np.log(ratios[ratios > 0])
        if len(logs) < 2 or np.mean(logs < 0) < _RECOGNISED:
            return nearest, ratios, np.zeros(len(values), dtype=bool)
        sds = stats.t.isf(_FALSE_ALARM / len(logs), _EFFICIENCY * len(logs))
        unusual = np.exp(np.median(logs) + sds * measures.robust_sd(logs))
        return nearest, ratios, ratios > max(ratio, unusual)

    def _ratios(self, values: np.ndarray, trusted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's nearest other subject and ratio of distances, with means from `trusted`."""
        rows = np.arange(len(values))
        subject = self.subject
        levels = _means(trusted, subject)[subject]
        shared = np.bincount(self.cell)[self.cell, None] >= _FEWEST_IN_CELL
        course = np.where(shared, np.nan_to_num(_means(trusted - levels, self.cell))[self.cell], 0)
        values = values - course
        trusted = trusted - course

        sums, counts = _sums(trusted, subject)
        counted = np.isfinite(trusted).any(axis=1)
        sizes = np.bincount(subject, counted)
        # The mean of n samples is off by a variance of 1/n, which would favour large subjects.
        others = measures.mean_squares(values, _divide(sums, counts)) * sizes / (sizes + 1)
        others[rows, subject] = np.nan
        rest = _divide(
            sums[subject] - np.nan_to_num(trusted), counts[subject] - np.isfinite(trusted)
        )
        squares = (values - rest) ** 2
        size = sizes[subject] - counted
        to_subject = _divide(np.nansum(squares, axis=1), np.isfinite(squares).sum(axis=1))
        nearest = np.nan_to_num(others, nan=np.inf).argmin(axis=1)
        return nearest, np.sqrt(_divide(to_subject * size / (size + 1), others[rows, nearest]))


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
