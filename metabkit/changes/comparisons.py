"""The comparisons that a design offers: for each, what to test and which sizes to estimate."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations, product

import numpy as np
import pandas as pd

from metabkit.inference.design import Design, interaction_columns
from metabkit.inference.hypotheses import Question, Questions, dose_terms

BETWEEN, WITHIN = "between subjects", "within subjects"
ALL_GROUPS = "all groups"
_FEW_SUBJECTS = 4
_CURVE_POINTS = 13


@dataclass(frozen=True, eq=False)
class FixedTerms:
    """The fixed terms of a mixed model, over some of the design's samples."""

    rows: np.ndarray
    fixed: np.ndarray


@dataclass(frozen=True, eq=False)
class Comparison:
    """One question about one pair of groups, one group, or one factor."""

    question: str
    group: str
    reference: str | None
    hypothesis: Question
    model: FixedTerms
    contrasts: np.ndarray  # candidates for the largest effect × the model's first columns
    places: pd.DataFrame  # a row per contrast: its time and, where they vary, group and reference
    sides: list[np.ndarray] = field(default_factory=list)  # samples that each need some values
    factor: str | None = None


@dataclass(frozen=True, eq=False)
class LevelContrasts:
    """The groups' levels at the times that the tables report, as contrasts of the cells."""

    design: Design

    @cached_property
    def model(self) -> FixedTerms:
        """A level per group and time, beside the terms that normalization removed."""
        design = self.design
        return FixedTerms(np.arange(len(design.rows)), np.hstack([design.cells, design.removed]))

    @cached_property
    def times(self) -> np.ndarray:
        """The study's times or, on a smooth curve, its knots and evenly spaced points."""
        design = self.design
        if not design.smooth:
            return np.array(design.times)
        even = np.linspace(design.times[0], design.times[-1], _CURVE_POINTS)
        digits = 2 - int(np.log10(np.ptp(even)) // 1)
        return np.unique([*design.times, *even[1:-1].round(digits), *self._spans.ravel()])

    @cached_property
    def sampled(self) -> np.ndarray:
        """Groups × `times`: whether the group has samples then or, on a curve, on both sides."""
        if self.design.smooth:
            return (self.times >= self._spans[:, :1]) & (self.times <= self._spans[:, 1:])
        return np.array([self.design.shared_times([g]) for g in range(self.design.shape[0])])

    @cached_property
    def _spans(self) -> np.ndarray:
        return pd.Series(self.design.time).groupby(self.design.group).agg(["min", "max"]).to_numpy()

    def course(self, weights: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
        """This weighted sum of the groups at each time that they share, and those times."""
        times = self.times[self.sampled[weights != 0].all(axis=0)]
        return interaction_columns(weights, self.design.basis_at(times)), pd.DataFrame(
            {"time": times}
        )

    def change(self, weights: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
        """The same at each later time, less its value at the first."""
        contrasts, places = self.course(weights)
        return contrasts[1:] - contrasts[:1], places.iloc[1:]


def comparisons(levels: LevelContrasts) -> list[Comparison]:
    """Those of groups come first, then of factors, of a dose and of time."""
    design = levels.design
    found: list[Comparison] = []
    each = np.eye(len(design.groups))
    for group, reference in design.pairs:
        pair = [reference, group]
        difference = partial(Questions.difference, groups=pair)
        response = partial(Questions.response, groups=pair)
        names = design.groups[group], design.groups[reference]
        found += _gaps(levels, each[group] - each[reference], *names, difference, response)
    found += [*_factors(levels), *_interactions(levels), *_doses(levels)]
    return [*found, *_times(levels)]


def _times(levels: LevelContrasts) -> Iterator[Comparison]:
    """Each group alone and, if one is too small to show much, all of them on average."""
    design, groups = levels.design, list(range(len(levels.design.groups)))
    sets = {name: [group] for group, name in enumerate(design.groups)}
    subjects = pd.Series(design.subject).groupby(design.group).nunique()
    if len(groups) > 1 and subjects.min() <= _FEW_SUBJECTS:
        sets.setdefault(ALL_GROUPS, groups)
    for name, own in sets.items() if design.is_time_course else ():
        hypothesis, sides = partial(Questions.time, groups=own), [np.isin(design.group, own)]
        sizes = levels.change(np.isin(groups, own) / len(own))
        yield Comparison("time", name, None, hypothesis, levels.model, *sizes, sides)


def _gaps(
    levels: LevelContrasts,
    weights: np.ndarray,
    group: str,
    reference: str,
    difference: Question,
    response: Question,
    factor: str | None = None,
) -> Iterator[Comparison]:
    sides = [(sign * weights > 0)[levels.design.group] for sign in (1, -1)]
    asked = [("difference", difference, levels.course(weights))]
    asked += [("response", response, levels.change(weights))] * levels.design.is_time_course
    for question, hypothesis, sizes in asked:
        yield Comparison(
            question, group, reference, hypothesis, levels.model, *sizes, sides, factor
        )


def _factors(levels: LevelContrasts) -> Iterator[Comparison]:
    """Each pair of levels of each crossed factor, averaged evenly over the other factors."""
    factors = levels.design.factors
    for name in map(str, factors):
        for reference, level in combinations(factors[name].unique(), 2):
            ask = partial(Questions.factor, name=name, pair=[reference, level])
            weights = _weights(factors, {name: (level, reference)})
            if weights.any():
                names = f"{name} {level}", f"{name} {reference}"
                yield from _gaps(levels, weights, *names, ask, partial(ask, response=True), name)


def _interactions(levels: LevelContrasts) -> Iterator[Comparison]:
    """The size is how much one factor's effect changes between two levels of the other."""
    factors = levels.design.factors
    for first, second in combinations(map(str, factors), 2):
        contrasts, places = [], []
        pairs = (combinations(factors[name].unique(), 2) for name in (first, second))
        for (a, b), (c, d) in product(*pairs):
            weights = _weights(factors, {first: (b, a), second: (d, c)})
            if weights.any():
                own, times = levels.course(weights)
                contrasts.append(own)
                effect = f"{second} {d} against {c} in"
                places.append(times.assign(group=f"{effect} {b}", reference=f"{effect} {a}"))
        if contrasts:
            name, ask = (
                f"{first} × {second}",
                partial(Questions.interaction, first=first, second=second),
            )
            sizes = np.vstack(contrasts), pd.concat(places)
            yield Comparison("interaction", name, None, ask, levels.model, *sizes, factor=name)


def _weights(factors: pd.DataFrame, pairs: dict[str, tuple[str, str]]) -> np.ndarray:
    """Of the groups, for the product of these differences where all its combinations exist."""
    weights = np.ones(len(factors))
    for name, (level, reference) in pairs.items():
        weights *= factors[name].map({level: 1, reference: -1}).fillna(0).to_numpy()
    rest = factors.drop(columns=list(pairs)).to_numpy()
    alike = (rest[:, None] == rest).all(axis=2)
    weights *= alike @ np.abs(weights) == 2 ** len(pairs)
    return weights * 2 ** len(pairs) / max(np.count_nonzero(weights), 1)


def _doses(levels: LevelContrasts) -> Iterator[Comparison]:
    """Slopes per unit of dose: on a subject's mean dose at each time, and on departures from it."""
    design = levels.design
    if design.dose is None or not (rows := np.flatnonzero(~np.isnan(design.dose))).size:
        return
    unit = design.dose[rows].std() or 1.0
    dose = (design.dose - design.dose[rows].mean()) / unit
    mean = pd.Series(dose).groupby(design.subject).transform("mean").to_numpy()[rows]
    within, slopes = dose[rows] - mean, mean[:, None] * design.basis[rows]
    varies = bool(np.abs(within).max() > 1e-9)

    terms = dose_terms(design, mean, rows)[0]
    model = FixedTerms(
        rows, np.column_stack([slopes, terms, within * varies, design.removed[rows]])
    )
    sizes = np.eye(len(design.times)) / unit, pd.DataFrame({"time": design.times})
    yield Comparison(
        "dose", BETWEEN, None, partial(Questions.dose_between, dose=dose), model, *sizes
    )
    if varies:
        subjects = np.eye(design.subject.max() + 1)[design.subject[rows]]
        terms = dose_terms(design, dose[rows], rows, subjects)[0]
        model = FixedTerms(rows, np.column_stack([within, terms, slopes, design.removed[rows]]))
        sizes = np.array([[1 / unit]]), pd.DataFrame({"time": [np.nan]})
        yield Comparison(
            "dose", WITHIN, None, partial(Questions.dose_within, dose=dose), model, *sizes
        )
