"""What is compared with what, and the X and Y of each of the five models."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.core.study import Study
from metabkit.core.timecourse import TimeCourse, arrange
from metabkit.core.wording import count, listing
from metabkit.inference import permutation
from metabkit.inference.censoring import fit_tail
from metabkit.pls.settings import Settings

TRILINEAR = (4, 5)
TIMED = (2, 3, 5)  # the models whose Y holds the time response
_OWN_TIMES = (
    "If subjects were sampled at their own times, list the planned times under visits, or use the "
    "analysis changes, which fits curves in real time."
)


@dataclass(frozen=True, eq=False)
class GroupPair:
    """The series of one group and of the control, at the times that both were sampled."""

    course: TimeCourse  # the whole study
    group: str
    rows: np.ndarray  # per series of the study: whether it takes part
    shared: np.ndarray  # per time of the study: the same
    strata: np.ndarray  # per series of the study: its level of ``permute_within``, as a code
    values: np.ndarray  # series × time × feature
    limits: np.ndarray  # as `values`: the limit of detection of a censored cell, else NaN
    visited: np.ndarray  # series × time
    removed: np.ndarray  # series × time × column: what normalization removed
    series: pd.DataFrame  # subject, group
    treated: np.ndarray  # per series: 1 in `group`, 0 in the control
    blocks: np.ndarray  # per series: labels are exchanged among those with the same code
    times: np.ndarray
    responds: np.ndarray  # per time

    @property
    def pair(self) -> list[int]:
        """The positions of the control and of `group` among the groups; one, if there is one."""
        return sorted({0, self.course.groups.index(self.group)})

    @cached_property
    def filled(self) -> np.ndarray:
        """`values`, with each censored cell at its expectation given all the samples."""
        return fill_censored_rows(self.values, self.limits)

    @property
    def varies(self) -> np.ndarray:
        """Whether each feature has two different values."""
        return np.fmax.reduce(self.filled, axis=(0, 1)) > np.fmin.reduce(self.filled, axis=(0, 1))


class ComparisonPlan(NamedTuple):
    """What `plan_comparisons` makes of a study."""

    each: list[GroupPair]
    settings: Settings  # with the model that suits the design, if none was chosen
    samples: int  # how many study samples are in some comparison
    facts: list[str]  # for the methods
    cautions: list[str]


def fill_censored_rows(
    values: np.ndarray, limits: np.ndarray, train: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Fill the censored cells of rows × times × features from the `train` rows, without labels."""
    some = ~np.isnan(limits).all(axis=(0, 1))
    if not some.any():
        return values
    censored = (values[..., some], limits[..., some])
    filled = values.copy()
    filled[..., some] = fit_tail(*(part[train].reshape(-1, some.sum()) for part in censored)).fill(
        *censored
    )
    return filled


@dataclass(frozen=True, eq=False)
class Problem:
    """One model on one comparison. A row is a sample in models 1 to 3, a series in 4 and 5."""

    comparison: GroupPair
    model: int
    settings: Settings

    @property
    def trilinear(self) -> bool:
        return self.model in TRILINEAR

    @cached_property
    def series_of(self) -> np.ndarray:
        """Each row's series."""
        visited = self.comparison.visited
        return np.arange(len(visited)) if self.trilinear else np.nonzero(visited)[0]

    @property
    def time_of(self) -> np.ndarray:
        """Each sample's position in the times."""
        return np.nonzero(self.comparison.visited)[1]

    @cached_property
    def subjects(self) -> np.ndarray:
        """Each series' subject, as a code."""
        return pd.factorize(self.comparison.series["subject"], sort=True)[0]

    @property
    def units(self) -> np.ndarray:
        """For each row, what folds and resamples take it with."""
        by_subject = self.settings.resample == "subject"
        return self.subjects[self.series_of] if by_subject else np.arange(len(self.series_of))

    def as_rows(self, cube: np.ndarray) -> np.ndarray:
        """Series × times × features as rows × times × features: one time if rows are samples."""
        return cube if self.trilinear else cube[self.comparison.visited][:, None]

    @cached_property
    def x(self) -> np.ndarray:
        """The values by row, with NaN where they are missing or censored."""
        return self.as_rows(self.comparison.values)

    @cached_property
    def limits(self) -> np.ndarray:
        """The limits of the censored cells of `x`."""
        return self.as_rows(self.comparison.limits)

    @property
    def time_blocks(self) -> np.ndarray:
        """Per sample: in model 2, times are exchanged among those with the same code.

        That is a series or, where each subject has one time, a group.
        """
        comparison = self.comparison
        if not comparison.course.destructive:
            return self.series_of
        codes = 2 * comparison.strata[comparison.rows] + comparison.treated
        return pd.factorize(codes)[0][self.series_of]

    @property
    def time_code(self) -> np.ndarray:
        """The time response at each time."""
        return np.where(self.comparison.responds, self.settings.response_weight, 1.0)

    @property
    def labels(self) -> np.ndarray:
        """Each row's class, 0 or 1: whether it is treated or, in model 2, at a response time."""
        if self.model == 2:
            return self.comparison.responds[self.time_of].astype(int)
        return self.comparison.treated[self.series_of]

    def y(self, labels: np.ndarray) -> np.ndarray:
        """Labellings × rows × 1. Model 5 gets the group: centred, its Y is a multiple of it."""
        if self.model == 2:
            return np.where(labels, self.settings.response_weight, 1.0)[..., None]
        size = self.time_code[self.time_of] if self.model == 3 else 1.0
        return ((2.0 * labels - 1) * size)[..., None]

    def bootstrap_y(self) -> np.ndarray:
        """1 × rows × responses. Only without centring does model 5 need a response per time."""
        if self.model == 5 and not self.settings.recenter:
            return np.where(self.labels[:, None], self.time_code, -1.0)[None]
        return self.y(self.labels[None])

    def on_samples(self, predicted: np.ndarray, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Predictions of `y` as predictions of the model's own Y, for samples at these places."""
        if self.model == 5:
            return (predicted[rows] + 1) / 2 * (self.time_code[times] + 1) - 1
        return predicted[rows]

    def relabel(self, rng: np.random.Generator) -> permutation.Relabelling:
        """Labellings × rows: groups move between subjects or, in model 2, times between samples."""
        if self.model == 2:
            blocks = self.time_blocks
            observed = self.labels
            rows = np.arange(len(self.labels))
        else:
            blocks = self.comparison.blocks
            observed = self.comparison.treated
            rows = self.series_of
        free = np.bincount(blocks)[blocks] > 1
        drawn = permutation.relabel(blocks[free], observed[free], self.settings.permutations, rng)
        labels = np.tile(observed, (len(drawn.labels), 1))
        labels[:, free] = drawn.labels
        return permutation.Relabelling(labels[:, rows], drawn.possible)


def plan_comparisons(study: Study, settings: Settings) -> ComparisonPlan:
    """Each group against the control, and notes for the reader. Refuses what cannot be fitted."""
    course = arrange(study, "PLS")
    settings, facts = _suited(course, settings)
    wanted = _response_times(study, course, settings)
    strata = _strata(study, course, settings.permute_within)
    cautions: list[str] = []
    comparisons = []
    used = np.zeros_like(course.visited)
    for group in course.groups[1:] or course.groups:
        comparison = _comparison(course, group, wanted, strata)
        cells = np.outer(comparison.rows, comparison.shared)
        _check(comparison, course.groups[0], settings)
        comparisons.append(comparison)
        used |= cells
        offered = course.samples_in * np.isin(course.series[["group"]], [course.groups[0], group])
        if (lost := offered * ~cells).any():
            times = np.array(course.times)[lost.any(axis=0)]
            many = lost.sum() > offered.sum() / 5
            advice = f" {_OWN_TIMES}" if many else ""
            (cautions if many else facts).append(
                f'The comparison of "{group}" with "{course.groups[0]}" leaves out {lost.sum():,} '
                f"of {offered.sum():,} samples, from times at which they were not both sampled: "
                f"{listing(map(study.time_label, times))}.{advice}"
            )
    samples = int(course.samples_in[used].sum())
    return ComparisonPlan(comparisons, settings, samples, [*course.notes, *facts], cautions)


def _suited(course: TimeCourse, settings: Settings) -> tuple[Settings, list[str]]:
    """The settings, and a sentence if the default model gave way to one that the design allows."""
    chosen = "model" in settings.model_fields_set
    if len(course.groups) < 2:
        if len(course.times) < 2:
            raise InputError(
                "PLS compares groups or times, and this study has one of each. Name the column "
                "that tells its samples apart, columns: {group: ...} or {time: ...}. The analysis "
                "quality needs neither."
            )
        if chosen and settings.models != [2]:
            raise InputError(
                "PLS compares groups, and this study has only one. Name the group column in the "
                "study file, columns: {group: ...}, or look for changes over time with model: 2."
            )
        model = 2
        reason = "there is one group"
    elif len(course.times) < 2:
        model = 1
        reason = "there is one time"
    elif course.visited.sum(axis=1).max() < 2 and not course.destructive:
        model = 1
        reason = "each subject has one sample in an arm"
    else:
        return settings, []
    if chosen:
        return settings, []
    sentence = f"Model {model} was fitted because {reason}."
    return Settings.resolve(settings, {"model": model}), [sentence]


def _response_times(study: Study, course: TimeCourse, settings: Settings) -> list[float] | None:
    """The response times as numbers. Each may be written as a number or as in the data."""
    if settings.response_times is None:
        return None
    by_label = {study.time_label(time).casefold(): time for time in course.times}
    times = []
    for written in settings.response_times:
        number = by_label.get(str(written).strip().casefold(), written)
        number = pd.to_numeric(number, errors="coerce")
        near = [time for time in course.times if np.isclose(time, number, rtol=1e-9, atol=0)]
        if not near:
            shown = written if isinstance(written, str) else f"{written:.10g}"
            raise InputError(
                f'response_times: no sample was taken at "{shown}". Choose from '
                f"{listing(map(study.time_label, course.times), 30)}."
            )
        times.append(near[0])
    return times


def _strata(study: Study, course: TimeCourse, column: str | None) -> np.ndarray:
    """Each series' level of `column`, as a code."""
    if column is None:
        return np.zeros(len(course.series), dtype=int)
    if column not in study.samples:
        raise InputError(
            f'permute_within: there is no sample column "{column}". '
            f"{suggest(column, study.samples.columns)} A column of numbers must be listed under "
            "columns: {other: [...]}."
        )
    by_subject = study.samples.loc[study.design.index, column].groupby(study.units)
    levels = by_subject.nunique()
    if (levels != 1).any():
        raise InputError(
            f'permute_within: "{column}" needs one value per subject, and is empty or changes for '
            f"{listing(levels.index[levels != 1])}. Fill it in, or leave the setting out."
        )
    return pd.factorize(by_subject.first()[course.series["subject"]], sort=True)[0]


def _comparison(
    course: TimeCourse, group: str, wanted: list[float] | None, strata: np.ndarray
) -> GroupPair:
    """A time that only one side has is left out: there, time would pass for group."""
    sides = [(course.series["group"] == name).to_numpy() for name in (course.groups[0], group)]
    control_seen, group_seen = (course.visited[side].any(axis=0) for side in sides)
    shared = control_seen & group_seen
    rows = (sides[0] | sides[1]) & course.visited[:, shared].any(axis=1)
    times = np.array(course.times)[shared]
    if wanted is None:
        wanted = list(times[1:-1] if len(times) > 2 else times[1:])
    subjects = course.subject_codes[rows]
    # A crossover subject swaps its own arms. The others exchange labels within a stratum and, if
    # each was sampled once, within a time.
    pools = strata[rows]
    if course.destructive:
        pools = pools * len(course.times) + course.visited[rows].argmax(axis=1)
    blocks = np.where(np.bincount(subjects)[subjects] > 1, subjects, -1 - pools)
    whole = rows.all() and shared.all()
    return GroupPair(
        course=course,
        group=group,
        rows=rows,
        shared=shared,
        strata=strata,
        values=course.values if whole else course.values[np.ix_(rows, shared)],
        limits=course.limits if whole else course.limits[np.ix_(rows, shared)],
        visited=course.visited[np.ix_(rows, shared)],
        removed=course.removed[np.ix_(rows, shared)],
        series=course.series[rows].reset_index(drop=True),
        treated=sides[1][rows].astype(int),
        blocks=np.unique(blocks, return_inverse=True)[1],
        times=times,
        responds=np.isin(times, wanted),
    )


def _check(comparison: GroupPair, control: str, settings: Settings) -> None:
    names = list(dict.fromkeys([comparison.group, control]))
    place = " and ".join(f'"{name}"' for name in names)
    if not len(comparison.times):
        raise InputError(
            f"{place} were never sampled at the same time, so PLS cannot tell group from time. "
            f"{_OWN_TIMES} If each group has one time, as the arms of a crossover may, leave out "
            "columns.time. Otherwise leave a group out with keep."
        )
    for name in names:
        subjects = comparison.series.loc[comparison.series["group"] == name, "subject"]
        if len(subjects) < 2:
            raise InputError(
                f'Group "{name}" has one subject ({listing(subjects)}), and PLS needs at least '
                "two in each group to validate on a subject that it has not seen. Check "
                "columns: {subject: ...}, or leave the group out with keep."
            )
    exchangeable = pd.Series(comparison.treated).groupby(comparison.blocks).nunique().max() > 1
    if settings.models != [2] and not exchangeable:
        raise InputError(
            f'permute_within: no value of "{settings.permute_within}" occurs in both {place}, so '
            "its effect cannot be told from that of the group. Choose another column."
        )
    if not comparison.varies.any():
        raise InputError(f"No feature varies among the samples of {place}. Check the data.")
    whole_series = [model for model in settings.models if model in TRILINEAR]
    if whole_series and len(comparison.times) > 1 and comparison.visited.sum(axis=1).max() < 2:
        raise InputError(
            f"Model {whole_series[0]} follows each subject over time, and in {place} no subject "
            "has two times within a group. Use model: 3 or model: 1, which take single samples."
        )
    timed = [model for model in settings.models if model in TIMED]
    if timed and len(comparison.times) < 2:
        raise InputError(
            f"Model {timed[0]} needs at least two times, and the samples of {place} have one. "
            "Use model: 1."
        )
    if timed and not comparison.responds.any():
        raise InputError(
            f"response_times: {place} were not both sampled at any of these times. Add a time "
            "that they share, or leave the setting out."
        )
    if 2 in timed and comparison.course.destructive:
        inside = comparison.visited[:, comparison.responds].any(axis=1)
        blocks = [comparison.treated, comparison.strata[comparison.rows]]
        sides = pd.Series(inside).groupby(blocks).nunique()
        if min(inside.sum(), (~inside).sum()) < 2 or sides.max() < 2:
            raise InputError(
                f"Model 2 needs two samples of {place} at the response times and two at other "
                "times, from one group and one level of permute_within. Change response_times or "
                "use another model."
            )
    elif 2 in timed:
        inside, outside = (
            comparison.visited[:, times].any(axis=1)
            for times in (comparison.responds, ~comparison.responds)
        )
        both = comparison.series.loc[inside & outside, "subject"].nunique()
        if both < 2:
            raise InputError(
                "Model 2 compares the response times with the other times within subjects, and "
                f"{count(both, 'subject')} of {place} had samples at both. Change response_times "
                "or use another model."
            )
