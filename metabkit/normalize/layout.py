"""Which group, time and subject each study sample belongs to."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from metabkit.study import Study
from metabkit.timecourse import ONLY_GROUP, require


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each study sample stands. A cell is one group at one time, numbered group by group."""

    rows: np.ndarray  # positions of the samples that are not QCs
    groups: list[str]
    times: list[float]  # a single NaN without a time column
    cell: np.ndarray
    subject: np.ndarray

    @classmethod
    def of(cls, study: Study) -> "Layout":
        """The layout of a study. Without a subject column each sample is its own subject."""
        design = study.design
        present = [c for c in ("subject", "group", "time") if c in design and design[c].count()]
        require(study, present, "Normalization")
        groups, times = study.groups or [ONLY_GROUP], study.times or [np.nan]
        cell = np.zeros(len(design), dtype=int)
        if study.groups:
            cell += pd.Index(groups).get_indexer(design["group"]) * len(times)
        if study.times:
            cell += np.searchsorted(times, design["time"])
        names = design["subject"] if "subject" in present else design.index
        subject = pd.factorize(names, sort=True)[0]
        return cls(np.flatnonzero(~study.is_qc), groups, times, cell, subject)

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

    @cached_property
    def indicators(self) -> np.ndarray:
        """Samples × cells."""
        return np.eye(len(self.groups) * len(self.times))[self.cell]

    @cached_property
    def visit(self) -> np.ndarray:
        """Each sample's subject within its cell, as a number. Technical replicates share it."""
        return pair_codes(self.cell, self.subject)

    @cached_property
    def visit_cell(self) -> np.ndarray:
        """The cell of each visit."""
        return self.cell[np.unique(self.visit, return_index=True)[1]]

    @cached_property
    def comparisons(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells of group and of reference, for each pair of groups at each time they share."""
        sampled, (groups, times) = set(self.cell), self.shape
        pairs = [
            (group * times + time, reference * times + time)
            for reference, group in combinations(range(groups), 2)
            for time in range(times)
        ]
        kept = np.array([pair for pair in pairs if sampled.issuperset(pair)], dtype=int)
        return kept.reshape(-1, 2)[:, 0], kept.reshape(-1, 2)[:, 1]

    def visit_means(self, values: np.ndarray) -> np.ndarray:
        """Visits × features, from all samples × features: technical replicates averaged."""
        return pd.DataFrame(values[self.rows]).groupby(self.visit).mean().to_numpy()

    def by_cell(self, visits: np.ndarray) -> np.ndarray:
        """Cells × features: sums over each cell's visits, skipping NaN."""
        members = self.visit_cell == np.arange(self.indicators.shape[1])[:, None]
        return members.astype(float) @ np.nan_to_num(visits.astype(float))

    def labels(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """The group and the time of these cells."""
        group, time = np.divmod(cells, len(self.times))
        return {
            "group": np.array(self.groups, dtype=object)[group],
            "time": np.array(self.times)[time],
        }


def pair_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct pair of codes, in sorted order."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
