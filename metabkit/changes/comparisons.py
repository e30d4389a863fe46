"""The comparisons that a design offers: for each, what to test and which sizes to estimate."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations, product

import numpy as np
import pandas as pd

from metabkit.inference.design import Design, interaction_columns
from metabkit.inference.hypotheses import Question, Questions, dose_parts, dose_terms

BETWEEN = "between subjects"
WITHIN = "within subjects"
ALL_GROUPS = "all groups"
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

    @property
    def pooled(self) -> bool:
        """Whether it averages over groups that other comparisons take one by one."""
        return self.factor is not None or (self.question, self.group) == ("time", ALL_GROUPS)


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
    def response_model(self) -> FixedTerms:
        """The same, in which randomised groups are equal up to the baseline."""
        design = self.design
        if not design.randomised:
            return self.model
        fixed = np.hstack([design.cells @ design.tied_cells, design.removed])
        return FixedTerms(self.model.rows, fixed)

    @cached_property
    def times(self) -> np.ndarray:
        """The study's times or, on a smooth curve, its knots and evenly spaced points."""
        design = self.design
        if not design.smooth:
            return np.array(design.times)
        even = np.linspace(design.times[0], design.times[-1], _CURVE_POINTS)
        digits = 2 - int(np.log10(np.ptp(even)) // 1)
        return np.unique(
            [*design.times, *design.start, *even[1:-1].round(digits), *self._spans.ravel()]
        )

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
        """The same at each time after the baseline, less its value then."""
        contrasts, places = self.course(weights)
        if places.empty:
            return contrasts, places
        start, last = self.start(weights)
        later = places["time"].to_numpy() > last
        return contrasts[later] - start, places[later]

    def start(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """This weighted sum at the baseline or else at its first time, and when that ends."""
        design = self.design
        if self.origin is not None and weights.sum() > 0.5 and not weights @ self.sampled[:, 0]:
            weights = np.eye(len(weights))[self.origin]
        contrasts, places = self.course(weights)
        times = places["time"].to_numpy()
        counted = np.isin(times, design.start)
        counted[0] |= not counted.any()
        return contrasts[counted].mean(axis=0), times[counted][-1]

    @cached_property
    def origin(self) -> int | None:
        """The group that was sampled at the first time alone, if no other was sampled then."""
        at_first = np.flatnonzero(self.sampled[:, 0])
        if len(at_first) == 1 and self.sampled[at_first[0]].sum() == 1 < len(self.sampled):
            return int(at_first[0])
        return None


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
    """Each group alone, and all of them on average."""
    design = levels.design
    if not design.is_time_course:
        return
    groups = list(range(len(design.groups)))
    sets = {name: [group] for group, name in enumerate(design.groups) if group != levels.origin}
    if len(groups) > 1 and levels.sampled.all(axis=0).sum() > 1:
        sets.setdefault(ALL_GROUPS, groups)
    for name, members in sets.items():
        hypothesis = partial(Questions.time, groups=members)
        if levels.origin is not None:
            hypothesis = partial(Questions.time, groups=[levels.origin, *members], one_course=True)
        sizes = levels.change(np.isin(groups, members) / len(members))
        sides = [np.isin(design.group, members)]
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
    design = levels.design
    sides = [(sign * weights > 0)[design.group] for sign in (1, -1)]
    gaps = levels.course(weights)
    yield Comparison("difference", group, reference, difference, levels.model, *gaps, sides, factor)
    if design.is_time_course:
        contrasts, places = levels.change(weights)
        changes = levels.response_model, contrasts @ design.tied_cells, places
        yield Comparison("response", group, reference, response, *changes, sides, factor)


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
        contrasts = []
        places = []
        pairs = (combinations(factors[name].unique(), 2) for name in (first, second))
        for (a, b), (c, d) in product(*pairs):
            weights = _weights(factors, {first: (b, a), second: (d, c)})
            if weights.any():
                course, times = levels.course(weights)
                contrasts.append(course)
                effect = f"{second} {d} against {c} in"
                places.append(times.assign(group=f"{effect} {b}", reference=f"{effect} {a}"))
        if contrasts:
            name = f"{first} × {second}"
            ask = partial(Questions.interaction, first=first, second=second)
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
    if design.dose is None or np.isnan(design.dose).all():
        return
    rows, mean, departure = dose_parts(design)
    unit = design.dose[rows].std() or 1.0
    slopes = mean[:, None] * design.basis[rows]
    removed = design.removed[rows]

    terms = dose_terms(design, mean, rows)
    model = FixedTerms(rows, np.column_stack([slopes, terms, departure, removed]))
    sizes = np.eye(len(design.times)) / unit, pd.DataFrame({"time": design.times})
    yield Comparison("dose", BETWEEN, None, Questions.dose_between, model, *sizes)
    if departure.any():
        terms = dose_terms(design, departure, rows, design.subject[rows])
        model = FixedTerms(rows, np.column_stack([departure, terms, slopes, removed]))
        sizes = np.array([[1 / unit]]), pd.DataFrame({"time": [np.nan]})
        yield Comparison("dose", WITHIN, None, Questions.dose_within, model, *sizes)
