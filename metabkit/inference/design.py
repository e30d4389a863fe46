"""A study's samples as the terms of a model: groups, a basis over time, subjects, removed terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from metabkit.core.columns import removed_columns
from metabkit.core.study import Study
from metabkit.core.timecourse import ONLY_GROUP, TimeCourse, require

_KNOTS = 4  # a curve with three degrees of freedom can rise, fall and rise again
_SAMPLES_PER_KNOT = 3


@dataclass(frozen=True, eq=False)
class Design:
    """Where each study sample stands. Arrays have a row per sample that is not a QC.

    A cell is one group at one of `times`, numbered group by group, and its coefficient is that
    group's level then. Where subjects share their times, each sample lies in one cell. Where they
    have their own, the levels are joined by a natural cubic spline, whose knots are `times`.
    """

    rows: np.ndarray  # positions in the study
    groups: list[str]
    times: list[float]  # a single NaN without a time column
    smooth: bool
    group: np.ndarray  # positions in `groups`
    time: np.ndarray  # as sampled
    subject: np.ndarray  # codes from 0
    removed: np.ndarray  # × columns that span the terms which normalization removed
    factors: pd.DataFrame  # groups × crossed factors: their levels. No columns without any
    dose: np.ndarray | None
    baseline: tuple[float, ...] = ()  # the times from which changes count. By default, the first
    randomised: bool = False  # whether the groups are equal by design up to the baseline

    @classmethod
    def of(cls, study: Study, analysis: str = "This analysis") -> "Design":
        """The design of a study. Without a subject column each sample is its own subject."""
        table = study.design
        present = [c for c in ("subject", "group", "time") if c in table and table[c].count()]
        require(study, present, analysis)
        groups = study.groups or [ONLY_GROUP]
        times = study.times or [np.nan]
        group = np.zeros(len(table), dtype=int)
        if study.groups:
            group += pd.Index(groups).get_indexer(table["group"])
        time = table["time"].to_numpy(dtype=float) if study.times else np.full(len(table), np.nan)
        if smooth := study.own_times:
            times = _knots(time, np.bincount(group).min())
        names = table["subject"] if "subject" in present else table.index
        factors = study.samples.loc[table.index, list(study.factors)].astype(str)
        return cls(
            rows=np.flatnonzero(~study.is_qc),
            groups=groups,
            times=times,
            smooth=smooth,
            group=group,
            time=time,
            subject=pd.factorize(names, sort=True)[0],
            removed=removed_columns(study).to_numpy(),
            factors=factors.iloc[np.unique(group, return_index=True)[1]].set_axis(groups),
            dose=table["dose"].to_numpy(dtype=float) if "dose" in table else None,
        )

    @classmethod
    def of_visits(cls, course: TimeCourse) -> "Design":
        """The design whose samples are ``course.values[course.visited]``."""
        series, time = np.nonzero(course.visited)
        return cls(
            rows=np.arange(len(series)),
            groups=course.groups,
            times=course.times,
            smooth=False,
            group=course.group_codes[series],
            time=np.array(course.times)[time],
            subject=course.subject_codes[series],
            removed=course.removed[course.visited],
            factors=pd.DataFrame(index=course.groups),
            dose=None if course.dose is None else course.dose[course.visited],
        )

    def without_replicates(self) -> tuple[np.ndarray, "Design"]:
        """The design with one sample for each visit and dose, and each sample's place in it."""
        visit = self.visit
        if self.dose is not None:
            visit = pair_codes(visit, np.unique(self.dose, return_inverse=True)[1])
        place = pd.factorize(visit)[0]
        first = np.unique(place, return_index=True)[1]
        if len(first) == len(place):
            return place, self
        return place, replace(
            self,
            rows=self.rows[first],
            group=self.group[first],
            time=self.time[first],
            subject=self.subject[first],
            removed=pd.DataFrame(self.removed).groupby(place).mean().to_numpy(dtype=float),
            dose=None if self.dose is None else self.dose[first],
        )

    @property
    def start(self) -> tuple[float, ...]:
        """The times of the baseline."""
        return self.baseline or (self.times[0],)

    @cached_property
    def at_baseline(self) -> np.ndarray:
        """Whether each sample is from the baseline or, on a curve, from no later than it."""
        return self.time <= max(self.start) if self.smooth else np.isin(self.time, self.start)

    @cached_property
    def tied_cells(self) -> np.ndarray:
        """Cells × coefficients. If `randomised`, all groups share their levels up to the baseline.

        That is the constrained longitudinal model (Liang and Zeger 2000), an analysis of covariance
        that keeps the subjects who missed a visit.
        """
        groups, times = self.shape
        if not self.randomised:
            return np.eye(groups * times)
        early = self.basis_at([*self.start, *(t for t in self.times if t < max(self.start))])
        shared = (np.linalg.pinv(early) @ early).round(12)
        first_group = np.eye(groups)[np.zeros(groups, dtype=int)]
        return np.kron(np.eye(groups), np.eye(times) - shared) + np.kron(first_group, shared)

    def shared_times(self, groups: Sequence[int]) -> np.ndarray:
        """Whether all of these groups were sampled at each of `times`."""
        sampled = np.bincount(self.cell, minlength=self.cells.shape[1]).reshape(self.shape)
        return sampled[list(groups)].min(axis=0) > 0

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of groups and times."""
        return len(self.groups), len(self.times)

    @property
    def is_time_course(self) -> bool:
        """Whether there are several times."""
        return len(self.times) > 1

    @property
    def name(self) -> str:
        """What the cells stand for, in a sentence."""
        if not self.is_time_course:
            return "group"
        return "group and time" if len(self.groups) > 1 else "time"

    def basis_at(self, times: ArrayLike) -> np.ndarray:
        """Times × `times`: the weights that give a group's level then from its cells."""
        at = np.atleast_1d(np.asarray(times, dtype=float))
        identity = np.eye(len(self.times))
        if self.smooth:
            return CubicSpline(self.times, identity, bc_type="natural")(at)
        return identity[np.nan_to_num(np.abs(at[:, None] - self.times)).argmin(axis=1)]

    @cached_property
    def basis(self) -> np.ndarray:
        """Samples × `times`."""
        return self.basis_at(self.time)

    @cached_property
    def cells(self) -> np.ndarray:
        """Samples × cells: the fixed terms of group, time and their interaction."""
        return interaction_columns(np.eye(len(self.groups))[self.group], self.basis)

    @cached_property
    def cell(self) -> np.ndarray:
        """Each sample's cell or, under a spline, the one that it says most about."""
        return self.group * len(self.times) + self.basis.argmax(axis=1)

    @cached_property
    def series(self) -> np.ndarray:
        """Each sample's subject within its group, as a number. A crossover has several each."""
        return pair_codes(self.group, self.subject)

    @cached_property
    def visit(self) -> np.ndarray:
        """Each sample's series at its time, as a number. Technical replicates share it."""
        time = np.unique(np.nan_to_num(self.time), return_inverse=True)[1]
        return pair_codes(pair_codes(self.group, time), self.subject)

    @cached_property
    def random(self) -> dict[str, np.ndarray]:
        """Subject; its series in a crossover; its visit if replicated. Each if it adds anything."""
        terms = {}
        coarser = 1
        for name in ("subject", "series", "visit"):
            codes = getattr(self, name)
            if coarser < codes.max() + 1 < len(codes):
                terms[name] = codes
            coarser = codes.max() + 1
        return terms

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each pair of groups, as (group, reference). Those with the control come first."""
        return [(group, reference) for reference, group in combinations(range(self.shape[0]), 2)]

    @cached_property
    def comparisons(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells of group and of reference, for each pair of groups at each time they share."""
        sampled = set(self.cell)
        times = len(self.times)
        pairs = [
            (group * times + time, reference * times + time)
            for group, reference in self.pairs
            for time in range(times)
        ]
        kept = np.array([pair for pair in pairs if sampled.issuperset(pair)], dtype=int)
        return kept.reshape(-1, 2)[:, 0], kept.reshape(-1, 2)[:, 1]

    def labels(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """The group and the time of these cells."""
        group, time = np.divmod(cells, len(self.times))
        return {
            "group": np.array(self.groups, dtype=object)[group],
            "time": np.array(self.times)[time],
        }


def interaction_columns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each column of `first` times each of `second`. Leading axes of either are kept."""
    products = first[..., :, None] * second[..., None, :]
    return products.reshape(*products.shape[:-2], first.shape[-1] * second.shape[-1])


def pair_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct pair of codes, in sorted order."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _knots(time: np.ndarray, fewest: int) -> list[float]:
    """Sampled times from first to last at even quantiles, as many as the smallest group carries."""
    knots = int(np.clip(fewest // _SAMPLES_PER_KNOT, 2, _KNOTS))
    return np.unique(np.quantile(time, np.linspace(0, 1, knots), method="nearest")).tolist()
