"""Questions about a design: the tested columns, their shapes, and the terms held equal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import null_space

from metabkit.core.columns import orthonormal_basis
from metabkit.inference import constants
from metabkit.inference.covariance import Whitening, residualize
from metabkit.inference.design import Design, interaction_columns

_NO_SHARED_TIME = "the groups share no time"


class Unanswerable(Exception):
    """A question that the design cannot answer. The message says why."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That a feature does not follow `columns`, once `held` terms are allowed for.

    The test looks for each of `shapes`, which are combinations of the columns. Making one raises
    `Unanswerable` if the design leaves nothing to test, or nothing to judge it by.
    """

    design: Design
    rows: np.ndarray  # the design's samples that take part
    inside: np.ndarray  # whether each of the design's samples is among those compared
    held: np.ndarray  # rows × terms
    columns: np.ndarray  # rows × tested columns
    shapes: np.ndarray  # columns × shapes
    levels: np.ndarray | None = None  # each row's unit with a fixed level, if there are any
    latent: bool = False  # whether factors that the features share may be taken for noise
    gaps_allowed: bool = False  # whether groups may differ under the null, by constant gaps
    adjusted: bool = False  # whether each series' baseline is a covariate

    def __post_init__(self) -> None:
        plain = Whitening(self.rows, 0, self.levels)
        held = plain(self.held)
        if not _adds_rank(held, plain(self.columns @ self.shapes), self.columns):
            other = " or from the terms that are held equal" if self.design.removed.size else ""
            raise Unanswerable(f"its effect cannot be told from that of time{other}")
        rank = orthonormal_basis(np.hstack([held, plain(self.columns)])).shape[1]
        if rank + round(plain.leverage.sum()) >= len(self.rows):
            raise Unanswerable("no samples are left over to measure the noise by")

    def only(self, contrasts: np.ndarray, shapes: np.ndarray | None = None) -> Self:
        """That these contrasts × columns are zero, whatever the rest of the effect is."""
        contrasts = np.atleast_2d(contrasts)
        return replace(
            self,
            held=np.hstack([self.held, self.columns @ null_space(contrasts)]),
            columns=self.columns @ np.linalg.pinv(contrasts),
            shapes=np.eye(len(contrasts)) if shapes is None else contrasts @ shapes,
        )

    def among(self, samples: np.ndarray) -> Self:
        """The same for those of its rows that `samples` marks among the design's."""
        kept = samples[self.rows]
        return replace(
            self,
            rows=self.rows[kept],
            held=self.held[kept],
            columns=self.columns[kept],
            levels=None if self.levels is None else self.levels[kept],
        )

    def holding(self, terms: np.ndarray) -> Self:
        """The same with further terms held equal, given for all of the design's samples."""
        return replace(self, held=np.hstack([self.held, terms[self.rows]]))

    def within(self, shapes: np.ndarray) -> Self:
        """The same, where any effect is known to be a combination of these columns × shapes."""
        return replace(self, columns=self.columns @ shapes, shapes=np.eye(shapes.shape[1]))


@dataclass(frozen=True, eq=False)
class Questions:
    """The hypotheses of one design."""

    design: Design

    def difference(self, groups: Sequence[int], *, strata: np.ndarray | None = None) -> Hypothesis:
        """These groups have the same level at every time, within `strata`: a code per sample."""
        held = None
        if strata is not None:
            held = interaction_columns(indicators(strata), self.design.basis)
        return self._between(self._labels(groups), held=held)

    def average(
        self, pair: Sequence[int], weights: np.ndarray, *, strata: np.ndarray | None = None
    ) -> Hypothesis:
        """The gap between two groups is zero on this weighted average over their shared times."""
        weights = weights * self.design.shared_times(pair)
        if not weights.any():
            raise Unanswerable(_NO_SHARED_TIME)
        hypothesis = self.difference(pair, strata=strata).only(weights / weights.sum())
        # Asked of every time in turn, latent factors would double the work for little gain.
        return replace(hypothesis, latent=bool(np.count_nonzero(weights) > 1))

    def profiles(self, exposure: np.ndarray) -> Hypothesis:
        """No slope on an exposure, which is given as series × times."""
        design = self.design
        everyone = np.ones(len(design.rows), dtype=bool)
        column = (exposure[design.series] * design.basis).sum(axis=1, keepdims=True)
        held = np.hstack([design.basis, design.removed])
        rows = np.flatnonzero(everyone)
        levels = self._crossover(everyone)
        return Hypothesis(design, rows, everyone, held, column, np.eye(1), levels, latent=True)

    def response(self, groups: Sequence[int]) -> Hypothesis:
        """The gaps between these groups stay as at the baseline, which if randomised is 0."""
        return self._changing(self._between(self._labels(groups)))

    def factor(self, name: str, pair: Sequence[str], *, response: bool = False) -> Hypothesis:
        """`difference` or `response` for levels of a crossed factor, with the others held equal."""
        design = self.design
        label = _positions(design.factors[name], pair)[design.group]
        beside = indicators(self._others([name]))
        # How the effect departs from its average over the others is no noise to the test of that.
        departures = np.array([-1, 1, 0])[label, None] * (beside[:, 1:] - beside[:, :1])
        held = interaction_columns(np.hstack([beside, departures]), design.basis)
        hypothesis = self._between(label, held=held)
        return self._changing(hypothesis) if response else hypothesis

    def interaction(self, first: str, second: str) -> Hypothesis:
        """One factor's effect does not depend on the other, at any time."""
        design = self.design
        one, other = (_positions(design.factors[name])[design.group] for name in (first, second))
        apart = [indicators(self._others([name])) for name in (first, second)]
        held = interaction_columns(np.hstack(apart), design.basis)
        return replace(self._between(one, held=held, by=other), gaps_allowed=True)

    def time(self, groups: Sequence[int], *, one_course: bool = False) -> Hypothesis:
        """The level that these groups have on average does not change.

        With `one_course` they are stages of the same course, as a shared baseline is.
        """
        design = self.design
        inside = np.isin(design.group, groups)
        if len(np.unique(design.cell[inside] % len(design.times))) < 2:
            raise Unanswerable("there is only one time")
        columns = design.basis * inside[:, None]
        held = [self._outside(inside), inside[:, None], columns[:, _before_baseline(design)]]
        if not one_course:  # departures of each group from the average course are no part of it
            departures = _codes(len(design.groups), groups)[design.group]
            held.append(interaction_columns(departures, design.basis))
        levels = None
        if self.repeated(inside):
            levels = design.series
            visits = np.bincount(design.series)[design.series]
            if len(np.unique(design.subject[inside & (visits > 1)])) < 2:
                raise Unanswerable("only one subject shows a change over time")
        rows = np.arange(len(inside))
        shapes = time_shapes(design)[:, 1:]
        hypothesis = Hypothesis(design, rows, inside, np.hstack(held), columns, shapes, levels)
        return self._without_others(hypothesis)

    def dose_between(self) -> Hypothesis:
        """Subjects with a higher mean dose have no other level than the rest, at any time."""
        design = self.design
        rows, mean, departure = dose_parts(design)
        if np.ptp(mean) <= 1e-9:
            raise Unanswerable("every subject has the same mean dose")
        held = np.column_stack([dose_terms(design, mean, rows), design.removed[rows], departure])
        columns = mean[:, None] * design.basis[rows]
        inside = np.isin(np.arange(len(design.rows)), rows)
        return Hypothesis(design, rows, inside, held, columns, time_shapes(design))

    def dose_within(self) -> Hypothesis:
        """A subject's level does not follow its own changes of dose."""
        design = self.design
        rows, _, departure = dose_parts(design)
        subject = design.subject[rows]
        changing = np.unique(subject[np.abs(departure) > 1e-9])
        if len(changing) < 2:
            raise Unanswerable(f"{'only one' if len(changing) else 'no'} subject's dose changes")
        held = np.hstack([dose_terms(design, departure, rows, subject), design.removed[rows]])
        inside = np.isin(np.arange(len(design.rows)), rows)
        column = departure[:, None]
        return Hypothesis(design, rows, inside, held, column, np.eye(1), subject, latent=True)

    def repeated(self, inside: np.ndarray) -> bool:
        """Whether most of these samples come from series that were sampled at several times."""
        design = self.design
        first = np.unique(design.visit[inside], return_index=True)[1]
        visits = np.bincount(design.series[inside][first])
        return bool(visits[visits > 1].sum() > len(first) / 2)

    def _labels(self, groups: Sequence[int]) -> np.ndarray:
        """Each sample's position among `groups`, or −1."""
        design = self.design
        if not design.smooth and not design.shared_times(groups).any():
            raise Unanswerable(_NO_SHARED_TIME)
        return _positions(design.group.tolist(), groups)

    def _between(
        self, label: np.ndarray, *, held: np.ndarray | None = None, by: np.ndarray | None = None
    ) -> Hypothesis:
        """Series with these labels do not differ or, with `by`, not otherwise at its levels."""
        design = self.design
        inside = label >= 0
        first = np.unique(design.series[inside], return_index=True)[1]
        if np.bincount(label[inside][first]).max() < 2:
            raise Unanswerable("there is one subject in each group")
        kinds = label.max() + 1
        codes = _codes(kinds)[label] * inside[:, None]
        contrasts = _against_rest(kinds)
        if by is not None:
            codes = interaction_columns(codes, _codes(by.max() + 1)[by])
            contrasts = np.kron(contrasts, _against_rest(by.max() + 1))
        shared = design.basis if held is None else held
        hypothesis = Hypothesis(
            design=design,
            rows=np.arange(len(label)),
            inside=inside,
            held=np.hstack([self._outside(inside), shared * inside[:, None]]),
            columns=interaction_columns(codes, design.basis),
            shapes=np.kron(contrasts, time_shapes(design, fading=True)),
            levels=self._crossover(inside),
            latent=True,
        )
        return self._without_others(hypothesis)

    def _crossover(self, inside: np.ndarray) -> np.ndarray | None:
        """The subjects, as fixed levels, if most series of these samples share theirs."""
        design = self.design
        subjects = design.subject[inside][np.unique(design.series[inside], return_index=True)[1]]
        return design.subject if np.mean(np.bincount(subjects)[subjects] > 1) > 0.5 else None

    def _changing(self, difference: Hypothesis) -> Hypothesis:
        """Of a difference, the part that arises after the baseline."""
        design = self.design
        times = len(design.times)
        if times < 2:
            raise Unanswerable("there is only one time")
        gaps = np.eye(difference.columns.shape[1] // times)
        if design.randomised and not design.smooth:
            return replace(difference.among(design.time > max(design.start)), adjusted=True)
        if design.randomised:  # the curves leave from one point
            return replace(difference, shapes=difference.shapes[:, difference.shapes[0] == 0])
        free = np.column_stack([np.ones(times), np.eye(times)[:, _before_baseline(design)]])
        series = design.series[difference.rows]
        return replace(
            difference,
            held=np.hstack([difference.held, difference.columns @ np.kron(gaps, free)]),
            levels=series if self.repeated(difference.inside) else difference.levels,
            gaps_allowed=True,
        )

    def _without_others(self, hypothesis: Hypothesis) -> Hypothesis:
        """Other groups stay out, unless they help to judge held terms or single samples' noise."""
        inside = hypothesis.inside
        if inside.all() or self.design.removed.size or not self.repeated(inside):
            return hypothesis
        return hypothesis.among(inside)

    def _outside(self, inside: np.ndarray) -> np.ndarray:
        """The removed terms, and the means of the groups that are outside the question."""
        cells = self.design.cells * ~inside[:, None]
        return np.hstack([self.design.removed, cells[:, cells.any(axis=0)]])

    def _others(self, names: list[str]) -> np.ndarray:
        """Each sample's combination of the factors other than these, as a code."""
        factors = self.design.factors.drop(columns=names)
        return factors.groupby(list(factors)).ngroup().to_numpy()[self.design.group]


Question = Callable[[Questions], Hypothesis]


def time_shapes(design: Design, *, fading: bool = False) -> np.ndarray:
    """Times × shapes: a constant first, then steps, peaks of two widths and ramps.

    All but the constant are zero up to the end of the baseline. `fading` adds gaps that were there
    from the start, and end.
    """
    times = np.array(design.times)
    start = times[0] if design.smooth else max(design.start)
    place = np.cumsum(times > start)[:, None]
    last = place[-1, 0]
    at = np.unique(np.linspace(1, last, constants.MOST_POSITIONS if last else 0).round())
    shapes = [np.ones((len(times), 1)), place >= at, place == np.arange(1, last)]
    if last > 1:
        width = max(1, (last + 1) / 5)
        bumps = np.exp(-(((place - at[:-1]) / width) ** 2) / 2) * (place > 0)
        elapsed = np.maximum(times[:, None] - start, 0)
        shapes += [bumps, place / last, elapsed / elapsed.max()]
    if fading:
        shapes.append(place < at)
    return np.hstack(shapes, dtype=float)


def dose_parts(design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples with a dose and, in SDs, their subject's mean dose and their departure."""
    assert design.dose is not None
    rows = np.flatnonzero(~np.isnan(design.dose))
    dose = design.dose[rows]
    dose = (dose - dose.mean()) / (dose.std() or 1)
    subject = np.unique(design.subject[rows], return_inverse=True)[1]
    mean = (np.bincount(subject, dose) / np.bincount(subject))[subject]
    departure = dose - mean
    return rows, mean, departure * (np.abs(departure).max() > 1e-9)


def dose_terms(
    design: Design, dose: np.ndarray, rows: np.ndarray, levels: np.ndarray | None = None
) -> np.ndarray:
    """The terms to hold equal for a dose: the groups too, unless it is another name for them."""
    plain = Whitening(rows, 0, levels)
    by_group = _adds_rank(plain(design.cells[rows]), plain(dose[:, None]), dose)
    return (design.cells if by_group else design.basis)[rows]


def indicators(codes: np.ndarray) -> np.ndarray:
    """Rows × distinct codes."""
    return (codes[:, None] == np.unique(codes)).astype(float)


def _before_baseline(design: Design) -> np.ndarray:
    """Which of the design's times precede the end of the baseline without being part of it."""
    times = np.array(design.times)
    return (times < max(design.start)) & ~np.isin(times, design.start) & (not design.smooth)


def _positions(column: Sequence[object], levels: Sequence[object] | None = None) -> np.ndarray:
    known = list(dict.fromkeys(column) if levels is None else levels)
    return np.array([known.index(level) if level in known else -1 for level in column])


def _codes(kinds: int, among: Sequence[int] | None = None) -> np.ndarray:
    """Kinds × contrasts: each of `among` after the first against the first, and centred."""
    among = list(range(kinds) if among is None else among)
    codes = np.zeros((kinds, len(among) - 1))
    codes[among] = np.eye(len(among))[:, 1:] - 1 / len(among)
    return codes


def _against_rest(kinds: int) -> np.ndarray:
    """In terms of `_codes`, each kind standing apart from all others."""
    if kinds == 2:
        return np.eye(1)
    return np.column_stack([-np.ones(kinds - 1), np.eye(kinds - 1)])


def _adds_rank(held: np.ndarray, columns: np.ndarray, whole: np.ndarray) -> bool:
    """Whether `held` leaves more of `columns` than the rounding of `whole`."""
    left = residualize(columns, orthonormal_basis(held))
    return bool(np.linalg.norm(left) > 1e-7 * np.linalg.norm(whole))
