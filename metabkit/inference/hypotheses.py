"""Questions about a design: the tested columns, the terms held equal, and the relabellings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from scipy.linalg import null_space

from metabkit.core.columns import orthonormal_basis
from metabkit.inference.design import Design, interaction_columns
from metabkit.inference.permutation import flip_signs, pooled_p, relabel

_H = TypeVar("_H", bound="Hypothesis")
_SHUFFLES = 100
_MOST_POSITIONS = 8  # of steps and peaks along the time axis


class Unanswerable(Exception):
    """A question that the design cannot answer. The message says why."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That no feature follows `columns`, once `held` terms are allowed for.

    The test looks for each of `shapes`, which are combinations of the columns, and with less
    weight for any other combination.
    """

    design: Design
    rows: np.ndarray  # the design's samples that take part
    held: np.ndarray  # rows × terms
    columns: np.ndarray  # labellings × rows × columns. The real labelling comes first, and once
    shapes: np.ndarray  # columns × shapes
    free: int = 0  # so many of the last columns may have any effect, under every labelling
    latent: bool = False  # whether factors that the features share may be taken for noise
    gaps_allowed: bool = False  # whether groups may differ under the null, by constant gaps
    copies: float = 0  # the share of labellings that were left out for repeating the real one
    shuffled: int = 0  # so many of the last labellings are a second null, which must be passed too

    def p(self, statistics: np.ndarray) -> np.ndarray:
        """Each feature's p, from labellings × features."""
        first, second = np.split(statistics, [len(statistics) - self.shuffled])
        p = pooled_p(first, self.copies)
        return np.maximum(p, pooled_p(np.vstack([first[:1], second]))) if self.shuffled else p

    def directions(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `columns` in any coordinates free of the held terms, what each labelling tests.

        That is an orthonormal basis, labellings × coordinates × tested columns, and in terms of it
        the shapes at unit length, labellings × shapes × tested columns. Both are padded with zeros.
        """
        tested, least = len(self.shapes), 1e-9 * (columns**2).sum(axis=(1, 2)).max()
        if self.free:
            free = _orthonormal(columns[..., tested:], least)
            columns = columns[..., :tested] - free @ (free.mT @ columns[..., :tested])
        span = _orthonormal(columns, least)
        along = (span.mT @ columns @ self.shapes).mT
        size = (along**2).sum(axis=2, keepdims=True)
        return span, along / np.sqrt(np.where(size > least, size, np.inf))

    def distinct(self) -> Self:
        """Without the labellings that repeat the real one at some time.

        Where labels move within a time, a tenth of all labellings split three and three samples as
        the real one does. An effect at that time alone could never stand out from them.
        """
        columns = _residualize(self.columns, self.held)
        span, real = self.directions(columns)[0], columns[0, :, : len(self.shapes)]
        size = (real**2).sum(axis=0)
        # A time with few samples left says little, and would take many labellings with it.
        informs = size > max(np.median(size) / 2, 1e-9 * size.max())
        repeats = ((span.mT @ real[:, informs]) ** 2).sum(axis=1) > 0.98 * size[informs]
        repeats, second = np.split(repeats, [len(repeats) - self.shuffled])
        kept, copies = repeats.sum(axis=1) == 0, max(repeats.mean(axis=0).max(), self.copies)
        if kept.sum() < min(1 / max(copies, 1e-9), 8, len(kept) - 1) - 1 or not kept.any():
            return self
        kept[0] = True
        others = ~second.any(axis=1)
        columns = self.columns[np.r_[kept, others]]
        return replace(self, columns=columns, copies=copies, shuffled=int(others.sum()))

    def only(self, contrasts: np.ndarray, shapes: np.ndarray | None = None) -> Self:
        """That these contrasts × columns are zero, whatever the rest of the effect is."""
        contrasts = np.atleast_2d(contrasts)
        tested, free = np.linalg.pinv(contrasts), null_space(contrasts)
        columns = self.columns @ np.hstack([tested, free])
        held = np.hstack([self.held, columns[0, :, len(contrasts) :]])
        shapes = np.eye(len(contrasts)) if shapes is None else contrasts @ shapes
        return _checked(
            replace(self, held=held, columns=columns, shapes=shapes, free=free.shape[1])
        )

    def holding(self, terms: np.ndarray) -> Self:
        """The same with further terms held equal, given for all of the design's samples."""
        return _checked(replace(self, held=np.hstack([self.held, terms[self.rows]])))

    def within(self, shapes: np.ndarray) -> Self:
        """The same, where any effect is known to be a combination of these columns × shapes."""
        return _checked(
            replace(self, columns=self.columns @ shapes, shapes=np.eye(shapes.shape[1]))
        )


@dataclass(frozen=True, eq=False)
class Questions:
    """The hypotheses of one design, each under at most `labellings` others than the real one.

    Every hypothesis draws from the same `seed`, so that none depends on which others are asked.
    """

    design: Design
    labellings: int
    seed: int

    def difference(
        self, groups: Sequence[int], *, strata: np.ndarray | None = None, levels: bool = False
    ) -> Hypothesis:
        """These groups have the same level at every time. The first is the reference.

        Labels move within `strata`, a code per sample, if given. With `levels`, each series has a
        level of its own, so that only changes within series count.
        """
        label = np.full(len(self.design.groups), -1)
        label[list(groups)] = np.arange(len(groups))
        return self._between(label[self.design.group], strata=strata, levels=levels)

    def average(
        self, pair: Sequence[int], weights: np.ndarray, *, strata: np.ndarray | None = None
    ) -> Hypothesis:
        """The gap between two groups is zero on this weighted average over their shared times."""
        weights = weights * self.design.shared_times(pair)
        if not weights.any():
            raise Unanswerable("the groups were not sampled at the same times")
        hypothesis = self.difference(pair, strata=strata).only(weights / weights.sum())
        # Asked of every time in turn, latent factors would double the work for little gain.
        return replace(hypothesis, latent=bool(np.count_nonzero(weights) > 1))

    def profiles(self, exposure: np.ndarray) -> Hypothesis:
        """No slope on an exposure, series × times, whose rows could have gone to other series."""
        design, rows = self.design, np.arange(len(self.design.rows))
        first = np.unique(design.series, return_index=True)[1]
        profiles, label = np.unique(exposure, axis=0, return_inverse=True)
        strata = self._strata(rows, None)[first]
        drawn = self._relabel(design.subject[first], label.ravel(), strata)
        columns = profiles[drawn[:, design.series], design.basis.argmax(axis=1), None]
        held = np.hstack([design.basis, design.removed, self._crossover(design.subject[first])])
        return _checked(Hypothesis(design, rows, held, columns, np.ones((1, 1)), latent=True))

    def response(self, groups: Sequence[int]) -> Hypothesis:
        """The gaps between these groups are the same at every time."""
        repeated = self.repeated(np.isin(self.design.group, groups))
        return self._changing(self.difference(groups, levels=repeated), repeated)

    def factor(self, name: str, pair: Sequence[str], *, response: bool = False) -> Hypothesis:
        """`difference` or `response` for levels of a crossed factor, with the others held equal."""
        design = self.design
        label = _positions(design.factors[name], pair)[design.group]
        others = self._others([name])
        repeated = response and self.repeated(label >= 0)
        # How the effect departs from its average over the others is no noise to the test of that.
        beside, sign = indicators(others), np.array([-1, 1, 0])[label, None]
        held = interaction_columns(
            np.hstack([beside, sign * (beside[:, 1:] - beside[:, :1])]), design.basis
        )
        hypothesis = self._between(label, strata=others, held=held, levels=repeated)
        return self._changing(hypothesis, repeated) if response else hypothesis

    def interaction(self, first: str, second: str) -> Hypothesis:
        """One factor's effect does not depend on the other, at any time."""
        design = self.design
        one, other = (_positions(design.factors[name])[design.group] for name in (first, second))
        apart = [indicators(self._others([name])) for name in (first, second)]
        held = interaction_columns(np.hstack(apart), design.basis)
        hypothesis = self._between(one, strata=self._others([first]), held=held, by=other)
        return replace(hypothesis, gaps_allowed=True)

    def time(self, groups: Sequence[int]) -> Hypothesis:
        """The level that these groups have on average does not change."""
        design, inside = self.design, np.isin(self.design.group, groups)
        if len(np.unique(design.cell[inside] % len(design.times))) < 2:
            raise Unanswerable("there is only one time")
        rows, outside = self._rows(inside)
        own, shapes = design.basis * inside[:, None], time_shapes(design)[:, 1:]
        # Departures of each group from the average course are no part of the question.
        departures = interaction_columns(
            _codes(len(design.groups), groups)[design.group], design.basis
        )
        held = np.hstack([outside, departures, indicators(design.group)])
        if self.repeated(inside):
            series = indicators(design.series)
            own = _residualize(own, series)[rows]
            held = np.hstack([held, series])[rows]
            flipped = self._within(rows, held, own, shapes, "change over time")
            return self._with_shuffled_times(flipped)
        labels = np.unique(design.time[inside], return_inverse=True)
        drawn = self._relabel(np.arange(inside.sum()), labels[1], design.group[inside])
        columns = np.zeros((len(drawn), *own.shape))
        columns[:, inside] = design.basis_at(labels[0])[drawn]
        return _checked(Hypothesis(design, rows, held[rows], columns[:, rows], shapes))

    def dose_between(self, dose: np.ndarray) -> Hypothesis:
        """Subjects with a higher mean dose have no other level than the rest, at any time."""
        design, rows = self.design, np.flatnonzero(~np.isnan(dose))
        subject = np.unique(design.subject[rows], return_inverse=True)[1]
        mean = np.bincount(subject, dose[rows]) / np.bincount(subject)
        if np.ptp(mean) <= 1e-9 * np.abs(mean).max():
            raise Unanswerable("every subject has the same mean dose")
        terms, by_group = dose_terms(design, mean[subject], rows)
        held = np.column_stack([terms, design.removed[rows], dose[rows] - mean[subject]])
        strata = self._strata(rows, design.group if by_group else None)
        doses, label = np.unique(mean, return_inverse=True)
        first = np.unique(subject, return_index=True)[1]
        drawn = self._relabel(np.arange(len(mean)), label, strata[first])
        columns = doses[drawn][:, subject, None] * design.basis[rows]
        return _checked(Hypothesis(design, rows, held, columns, time_shapes(design)))

    def dose_within(self, dose: np.ndarray) -> Hypothesis:
        """A subject's level does not follow its own changes of dose."""
        design, rows = self.design, np.flatnonzero(~np.isnan(dose))
        subjects = indicators(design.subject[rows])
        if not _adds_rank(subjects, dose[rows, None]):
            raise Unanswerable("no subject's dose changes")
        terms = dose_terms(design, dose[rows], rows, subjects)[0]
        held = np.hstack([terms, design.removed[rows], subjects])
        own = _residualize(dose[rows, None], held)
        slope = self._within(rows, held, own, np.ones((1, 1)), "change of dose")
        return replace(slope, latent=True)

    def repeated(self, inside: np.ndarray) -> bool:
        """Whether most of these samples come from series that were sampled at several times."""
        design = self.design
        first = np.unique(design.visit[inside], return_index=True)[1]
        visits = np.bincount(design.series[inside][first])
        return bool(visits[visits > 1].sum() > len(first) / 2)

    def _between(
        self,
        label: np.ndarray,
        *,
        strata: np.ndarray | None = None,
        held: np.ndarray | None = None,
        levels: bool = False,
        by: np.ndarray | None = None,
    ) -> Hypothesis:
        """Series with these labels do not differ or, with `by`, not otherwise at its levels."""
        design, inside = self.design, label >= 0
        rows, outside = self._rows(inside)
        _, first, series = np.unique(design.series[inside], return_index=True, return_inverse=True)
        subjects = design.subject[inside][first]
        if np.bincount(label[inside][first]).max() < 2:
            raise Unanswerable("there is one subject in each group")
        drawn = self._relabel(subjects, label[inside][first], self._strata(inside, strata)[first])
        kinds = label.max() + 1
        codes = np.zeros((len(drawn), len(label), kinds - 1))
        codes[:, inside] = _codes(kinds)[drawn[:, series]]
        contrasts = _against_rest(kinds)
        if by is not None:
            codes = interaction_columns(codes, _codes(by.max() + 1)[by])
            contrasts = np.kron(contrasts, _against_rest(by.max() + 1))
        terms = [outside, (design.basis if held is None else held) * inside[:, None]]
        terms.append(indicators(design.series) if levels else self._crossover(subjects))
        columns = interaction_columns(codes[:, rows], design.basis[rows])
        shapes = np.kron(contrasts, time_shapes(design))
        return _checked(
            Hypothesis(design, rows, np.hstack(terms)[rows], columns, shapes, latent=True)
        )

    def _crossover(self, subjects: np.ndarray) -> np.ndarray:
        """A level for each subject, if most of the series with these subjects share theirs."""
        levels = indicators(self.design.subject)
        return levels if np.mean(np.bincount(subjects)[subjects] > 1) > 0.5 else levels[:, :0]

    def _changing(self, difference: Hypothesis, repeated: bool) -> Hypothesis:
        """Of a difference, the part that changes. Levels of series leave nothing else."""
        difference = replace(difference, gaps_allowed=True)
        if repeated:
            return difference
        times = len(self.design.times)
        if times < 2:
            raise Unanswerable("there is only one time")
        gaps = np.eye(difference.columns.shape[2] // times)
        return difference.only(np.kron(gaps, np.diff(np.eye(times), axis=0)), difference.shapes)

    def _within(
        self, rows: np.ndarray, held: np.ndarray, own: np.ndarray, shapes: np.ndarray, what: str
    ) -> Hypothesis:
        """Under the null, a subject's change is as likely to go one way as the other."""
        subject = np.unique(self.design.subject[rows], return_inverse=True)[1]
        size = np.bincount(subject, (own**2).sum(axis=1))
        informs = size > 1e-12 * max(size.max(), 1e-6)
        if not informs.any():
            raise Unanswerable(f"the {what} cannot be told from the other terms")
        if informs.sum() < 2:
            raise Unanswerable(f"only one subject shows a {what}")
        flips = flip_signs(informs.sum(), self.labellings, np.random.default_rng(self.seed))
        signs = np.ones((len(flips), len(informs)))
        signs[:, informs] = flips
        columns = signs[:, subject, None] * own
        return _checked(Hypothesis(self.design, rows, held, columns, shapes))

    def _with_shuffled_times(self, flipped: Hypothesis) -> Hypothesis:
        """Flips allow for serial correlation but not for skew, and shuffles the other way round."""
        series, real = self.design.series[flipped.rows], flipped.columns[0]
        if np.bincount(series).max() < 3:  # with two samples, a shuffle is a flip
            return flipped
        shuffles = min(self.labellings, _SHUFFLES)
        keys = np.random.default_rng(self.seed).random((shuffles, len(series)))
        order = np.empty(keys.shape, dtype=int)
        order[:, np.argsort(series, kind="stable")] = np.argsort(series + keys, axis=1)
        columns = np.concatenate([flipped.columns, real[order]])
        return replace(flipped, columns=columns, shuffled=len(order))

    def _relabel(self, subjects: np.ndarray, labels: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """The real labelling, then distinct others. Mirror images count as the same."""
        rng = np.random.default_rng(self.seed)
        drawn = relabel(subjects, labels, 2 * self.labellings, rng, strata=strata).labels
        same = drawn == drawn[:, :1] if labels.max() == 1 else drawn
        kept = np.sort(np.unique(same, axis=0, return_index=True)[1])
        others = rng.permutation(kept[1:])[: self.labellings]
        if not len(others):
            raise Unanswerable("there are too few subjects whose labels could be exchanged")
        return drawn[np.r_[0, others]]

    def _rows(self, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples to use, and the terms that those outside the question bring with them.

        Other groups stay out, unless they help to estimate terms that normalization removed.
        """
        design = self.design
        if not design.removed.size:
            return np.flatnonzero(inside), design.removed
        return np.arange(len(inside)), np.hstack([design.removed, design.cells * ~inside[:, None]])

    def _strata(self, rows: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        """For these samples: `given`, and the time too where each subject is sampled once."""
        design, inside = self.design, np.zeros(len(self.design.rows), dtype=bool)
        inside[rows] = True
        strata = np.zeros(len(inside), dtype=int) if given is None else given
        if not (self.repeated(inside) or design.smooth):
            strata = strata * len(design.times) + design.basis.argmax(axis=1)
        return strata[rows]

    def _others(self, names: list[str]) -> np.ndarray:
        """Each sample's combination of the factors other than these, as a code."""
        factors = self.design.factors.drop(columns=names)
        return factors.groupby(list(factors)).ngroup().to_numpy()[self.design.group]


Question = Callable[[Questions], Hypothesis]


def time_shapes(design: Design) -> np.ndarray:
    """Times × shapes: a constant first, then steps, ramps, and peaks of two widths."""
    count = len(design.times)
    place = np.arange(count)[:, None]
    at = (
        np.unique(np.linspace(1, count - 1, _MOST_POSITIONS).round()) if count > 1 else place[:0, 0]
    )
    shapes = [np.ones((count, 1)), place >= at, place == at[:-1]]
    if count > 2:
        real = (np.array(design.times)[:, None] - design.times[0]) / np.ptp(design.times)
        width = max(1, count / 5)
        bumps = np.exp(-(((place - at[:-1]) / width) ** 2) / 2) * (place > 0)
        shapes += [place / (count - 1), real, bumps]
    return np.hstack(shapes, dtype=float)


def dose_terms(
    design: Design, dose: np.ndarray, rows: np.ndarray, beside: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """The terms to hold equal for a dose, and whether they include the groups.

    They do unless the dose is only another name for the groups.
    """
    known = design.cells[rows] if beside is None else np.hstack([design.cells[rows], beside])
    by_group = _adds_rank(known, dose[:, None])
    return (design.cells if by_group else design.basis)[rows], by_group


def indicators(codes: np.ndarray) -> np.ndarray:
    """Rows × distinct codes."""
    return (codes[:, None] == np.unique(codes)).astype(float)


def _positions(column: Sequence[str], levels: Sequence[str] | None = None) -> np.ndarray:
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
    return (
        np.eye(kinds - 1)
        if kinds == 2
        else np.column_stack([-np.ones(kinds - 1), np.eye(kinds - 1)])
    )


def _orthonormal(columns: np.ndarray, least: float) -> np.ndarray:
    """An orthonormal basis of each matrix's columns, padded with zeros where they lack rank."""
    sizes, axes = np.linalg.eigh(columns.mT @ columns)
    return columns @ (axes / np.sqrt(np.where(sizes > least, sizes, np.inf))[:, None])


def _residualize(columns: np.ndarray, held: np.ndarray) -> np.ndarray:
    """What is left of `columns` after least squares on `held`."""
    span = orthonormal_basis(held)
    return columns - span @ (span.T @ columns)


def _adds_rank(held: np.ndarray, columns: np.ndarray) -> bool:
    return bool(np.linalg.norm(_residualize(columns, held)) > 1e-7 * np.linalg.norm(columns))


def _checked(hypothesis: _H) -> _H:
    tested = hypothesis.columns[0, :, : len(hypothesis.shapes)]
    if not _adds_rank(hypothesis.held, tested):
        removed = " or from the terms that normalization removed" * bool(
            hypothesis.design.removed.size
        )
        raise Unanswerable(f"its effect cannot be told from that of time{removed}")
    if orthonormal_basis(np.hstack([hypothesis.held, tested])).shape[1] >= len(tested):
        raise Unanswerable("no samples are left over to measure the noise by")
    return hypothesis
