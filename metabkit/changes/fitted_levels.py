"""Each feature's fitted levels and residuals, and how resampling subjects moves those levels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from metabkit.changes.comparisons import LevelContrasts
from metabkit.core.columns import orthonormal_basis
from metabkit.core.study import Study
from metabkit.inference.censoring import fill_censored
from metabkit.inference.confounders import impute_by_projection
from metabkit.inference.covariance import Whitening, membership
from metabkit.inference.design import Design, interaction_columns


def log2_values(study: Study, design: Design) -> tuple[np.ndarray, np.ndarray | None]:
    """The design's values and limits, in log2 units if they are logarithms."""
    unit = np.log2(study.log_base or 2)
    values = study.values.to_numpy(dtype=float)[design.rows] * unit
    return values, None if study.limits is None else study.limits.to_numpy()[design.rows] * unit


def ols_residuals(values: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's least-squares residuals, zero where it has no value, and their enlargement.

    That is the factor by which each sample's residual falls short of its noise.
    """
    span = orthonormal_basis(terms)
    seen = ~np.isnan(values)
    filled = np.where(seen, values, np.nansum(values, axis=0) / np.maximum(seen.sum(axis=0), 1))
    filled = impute_by_projection(filled, seen, span)
    left = np.maximum(1 - (span**2).sum(axis=1, keepdims=True), 0.05)
    return (filled - span @ (span.T @ filled)) * seen, 1 / np.sqrt(left)


@dataclass(frozen=True, eq=False)
class FittedLevels:
    """Some features' levels at `points`, which are the groups at their times, and their noise."""

    design: Design
    points: pd.DataFrame  # group, time
    levels: np.ndarray  # points × features, without gaps
    residuals: np.ndarray  # samples × features
    enlargement: np.ndarray  # samples × features: of a residual, for its leverage and for gaps

    @classmethod
    def of(cls, study: Study, design: Design, estimates: pd.DataFrame, features: pd.Index) -> Self:
        """A level that could not be estimated is that of the group plus that of the time."""
        columns = study.values.columns.get_indexer(features)
        count = len(estimates) // study.values.shape[1]
        points = estimates[["group", "time"]].iloc[:count].reset_index(drop=True)
        levels, changes = (
            pd.DataFrame(estimates[name].to_numpy(dtype=float).reshape(-1, count)[columns].T)
            for name in ("level", "change")
        )
        # A removed term, such as cages within groups, can hide a group's level but not its course.
        hidden = levels.groupby(points["group"]).transform("count") == 0
        courses = changes - changes.groupby(points["group"]).transform("mean")
        levels = levels.mask(hidden, courses + levels.mean().fillna(0)).to_numpy()
        additive = pd.get_dummies(points.astype(str)).to_numpy(dtype=float)
        known = ~np.isnan(levels)
        levels = np.where(known, levels, np.nansum(levels, axis=0) / np.maximum(known.sum(0), 1))
        levels = impute_by_projection(levels, known, orthonormal_basis(additive))

        values, limits = log2_values(study, design)
        values = fill_censored(values[:, columns], None if limits is None else limits[:, columns])
        left, leverage = ols_residuals(values, LevelContrasts(design).model.fixed)
        share = np.maximum((~np.isnan(values)).mean(axis=0), 1 / len(values))
        return cls(design, points, levels, left, leverage / share)

    @cached_property
    def group(self) -> np.ndarray:
        """Each point's position among the design's groups."""
        return pd.Index(self.design.groups).get_indexer(self.points["group"])

    def shifts(self, noise: np.ndarray, resamples: int, seed: int) -> np.ndarray:
        """Resamples × points × columns of `noise`: how resampling subjects moves the levels.

        This is the bootstrap to first order, so no model is refitted and no time is ever left
        without samples.
        """
        design = self.design
        whiten = Whitening(design.subject, 1)
        terms = whiten(LevelContrasts(design).model.fixed)
        cells = whiten.transposed(np.linalg.pinv(terms, rcond=1e-10).T).T[: design.cells.shape[1]]
        groups = np.eye(len(design.groups))[self.group]
        points = interaction_columns(groups, design.basis_at(self.points["time"])) @ cells
        members = membership(design.subject)
        subjects = members.shape[0]
        rng = np.random.default_rng(seed)
        counts = rng.multinomial(subjects, np.full(subjects, 1 / subjects), resamples) - 1.0
        return np.stack([counts @ ((members * weights) @ noise) for weights in points], axis=1)

    @property
    def noise(self) -> np.ndarray:
        """Samples × features: what `shifts` applies to."""
        return self.residuals * self.enlargement
