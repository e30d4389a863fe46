"""A study as the model sees it: standardized arrays, regression columns and pathway matrices."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from metabkit.core.errors import InputError
from metabkit.core.priors import InverseGamma
from metabkit.core.study import Study
from metabkit.core.timecourse import TimeCourse, arrange, require
from metabkit.core.wording import count, listing
from metabkit.icarh.network import Network, build_network
from metabkit.icarh.settings import Settings
from metabkit.inference.censoring import fill_censored
from metabkit.pathways.collection import Pathways
from metabkit.preprocessing.steps import ensure_preprocessed

NAME = "iCARH"
DOSE = "dose"
FEWEST_VALUES = 3
LEAST_ATTENDANCE = 0.25


@dataclass(frozen=True, eq=False)
class Scaled:
    """Series × time × variable, NaN where missing. The data are centre + spread × values."""

    values: np.ndarray
    names: list[str]
    centre: np.ndarray
    spread: np.ndarray

    @cached_property
    def missing(self) -> tuple[np.ndarray, ...]:
        """The series, time and variable of each missing or censored value."""
        return np.nonzero(np.isnan(self.values))


@dataclass(frozen=True, eq=False)
class Treatment:
    """The columns whose coefficients are α."""

    columns: np.ndarray  # series × time × effect
    effects: pd.DataFrame  # per effect: treatment (its label), group, and time if by time
    by_dose: bool
    unit: float  # the dose that a column holds as 1
    variation: float  # the prior sd of an effect's departures from its mean over time
    departures: np.ndarray  # series × time × column: all effects' departures, which sum to zero


@dataclass(frozen=True, eq=False)
class Specification:
    """All that both engines need.

    Where no series has two samples, the time axis of the arrays here, unlike that of `course`,
    has length 1: it holds each series' own sample, whose time is in `time_codes`.
    """

    study: Study
    settings: Settings
    course: TimeCourse
    x: Scaled
    y: Scaled
    limits: np.ndarray  # as `x.values` and on its scale: a censored value's limit, else NaN
    visited: np.ndarray  # series × time, true where any feature has a value or is censored
    time_codes: np.ndarray  # series × time: the position in ``course.times``
    baseline: np.ndarray  # series × time × column: the intercept, then any time effects
    treatment: Treatment
    network: Network
    notes: list[str]

    @cached_property
    def groups(self) -> np.ndarray:
        """Each series' group, as a number. The control is 0."""
        return self.course.group_codes

    @cached_property
    def subjects(self) -> np.ndarray:
        """Each series' subject, as a number."""
        return self.course.subject_codes

    @cached_property
    def observed(self) -> np.ndarray:
        """Series × time × feature, true where there is a value."""
        return ~np.isnan(self.x.values)

    @cached_property
    def censored(self) -> np.ndarray:
        """Series × time × feature, true where the value is below its limit of detection."""
        return ~np.isnan(self.limits)

    @cached_property
    def columns(self) -> np.ndarray:
        """Series × time × column: `baseline`, the treatment's departures, then the treatment."""
        parts = [self.baseline, self.treatment.departures, self.treatment.columns]
        return np.concatenate(parts, axis=2)

    @cached_property
    def crossover(self) -> bool:
        """Whether a subject has several series."""
        return bool(self.subjects.max() + 1 < len(self.subjects))

    @property
    def temporal(self) -> bool:
        """Whether series are followed over time, so that the model has θ."""
        return self.visited.shape[1] > 1

    @property
    def subject_effects(self) -> bool:
        """Whether a subject has several samples, so that its level can be told from noise."""
        return self.temporal or self.crossover

    @property
    def arm_effects(self) -> bool:
        """Whether each of a subject's series also has a level of its own."""
        return self.temporal and self.crossover

    def less_time_means(self, cube: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """`cube` less the mean of its `seen` values at each time, and zero where not `seen`."""
        at_time = np.eye(len(self.course.times))[self.time_codes]
        sums, counts = (
            np.tensordot(at_time, c, ([0, 1], [0, 1])) for c in (np.where(seen, cube, 0), seen)
        )
        return np.where(seen, cube - (sums / counts.clip(1))[self.time_codes], 0)

    @cached_property
    def column_priors(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and sd of the coefficient of each of `columns`."""
        intercept = self.settings.intercept_prior
        effect = self.settings.treatment_prior
        treatment = self.treatment
        sizes = [
            1,
            self.baseline.shape[2] - 1,
            treatment.departures.shape[2],
            len(treatment.effects),
        ]
        return (
            np.repeat([intercept.mean, 0.0, 0.0, effect.mean], sizes),
            np.repeat([intercept.sd, intercept.sd, treatment.variation, effect.sd], sizes),
        )

    @property
    def noise_prior(self) -> InverseGamma:
        """The prior of σ²."""
        if self.settings.noise_prior is not None:
            return self.settings.noise_prior
        if self.settings.shared_noise:
            return _pseudo_observations(self.visited.size)
        return InverseGamma(shape=1, scale=0.1)

    @property
    def latent_prior(self) -> InverseGamma:
        """The prior of the latent temporal term's innovation variance."""
        return self.settings.latent_prior or _pseudo_observations(len(self.course.times))

    @property
    def walk(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and sd of each omic variable, which give its random walk a start and a unit."""
        return np.nanmean(self.y.values, axis=(0, 1)), np.nanstd(self.y.values, axis=(0, 1), ddof=1)

    @property
    def filled_omics(self) -> np.ndarray:
        """The second omic with each variable's mean in place of its missing values."""
        return np.where(np.isnan(self.y.values), self.walk[0], self.y.values)


def specify(study: Study, pathways: Pathways | None, settings: Settings) -> Specification:
    """Arrange a study for iCARH. Raises `InputError` if the model cannot describe it."""
    study = ensure_preprocessed(study)
    course = arrange(study, NAME)
    _check_layout(course)
    usable = _varies(course.values)
    if not usable.any():
        raise InputError(
            f"{NAME} needs features with at least {FEWEST_VALUES} detected values that are not all "
            "equal, and there are none. Check the data and the preprocess section."
        )
    if not usable.all():
        reason = f"constant, or detected at fewer than {FEWEST_VALUES} visits"
        kept = list(study.values.columns[usable])
        study = study.select(features=kept, reason=reason, name="icarh")
        course = arrange(study, NAME)

    notes = list(course.notes)
    omics = np.array(course.omic_names, dtype=object)
    informative = _varies(course.omics)
    if not informative.all():
        notes.append(
            f"Omic variables left out as constant or measured at fewer than {FEWEST_VALUES} "
            f"visits: {listing(omics[~informative])}."
        )
    x = _scaled(course.values, course.features, settings.standardize, course.limits)
    y = _scaled(course.omics[..., informative], list(omics[informative]), settings.standardize)
    limits = (course.limits - x.centre) / x.spread
    visited = ~(np.isnan(x.values) & np.isnan(limits)).all(axis=2)

    by_time = np.eye(len(course.times))[:, : len(course.times) if settings.has_time_effects else 1]
    by_time[:, 0] = 1
    baseline = np.broadcast_to(by_time, (len(visited), *by_time.shape))
    treatment = _treatment(study, course, visited, settings)
    _check_identified(baseline[visited], treatment.columns[visited], treatment.by_dose)
    network = build_network(pathways, course.features, joint=settings.joint_bounds)
    time_codes = np.broadcast_to(np.arange(len(course.times)), visited.shape)
    spec = Specification(
        study,
        settings,
        course,
        x,
        y,
        limits,
        visited,
        time_codes,
        baseline,
        treatment,
        network,
        notes + network.notes,
    )
    return spec if course.visited.sum(axis=1).max() > 1 else _single_samples(spec)


def _single_samples(spec: Specification) -> Specification:
    """Keep of each series the one time at which it was sampled."""
    treatment = spec.treatment
    time = spec.course.visited.argmax(axis=1)
    if len(spec.course.times) == 1 and not (
        len(treatment.effects) or spec.y.names or spec.network.blocks
    ):
        raise InputError(
            f"With one group and one time, {NAME} can only estimate correlations within pathways "
            "and associations with a second omic, and the study has neither. Add pathways or "
            "omics, name the group or time under columns, or use quality to describe the samples."
        )
    if spec.settings.temporal == "latent":
        raise InputError(
            "temporal: latent needs subjects that were sampled at several times, and there are "
            "none. Remove it."
        )

    def at_its_time(array: np.ndarray) -> np.ndarray:
        return array[np.arange(len(time)), time][:, None]

    return dataclasses.replace(
        spec,
        x=dataclasses.replace(spec.x, values=at_its_time(spec.x.values)),
        y=dataclasses.replace(spec.y, values=at_its_time(spec.y.values)),
        limits=at_its_time(spec.limits),
        visited=at_its_time(spec.visited),
        time_codes=at_its_time(spec.time_codes),
        baseline=at_its_time(spec.baseline),
        treatment=dataclasses.replace(
            treatment,
            columns=at_its_time(treatment.columns),
            departures=at_its_time(treatment.departures),
        ),
    )


def _pseudo_observations(observations: int) -> InverseGamma:
    """The paper's prior with mean 1 that weighs half as much as the data. It needs ψ > 1."""
    psi = max(observations / 4, 2)
    return InverseGamma(shape=psi, scale=psi - 1)


def _check_layout(course: TimeCourse) -> None:
    n_series, n_times = course.visited.shape
    attendance = course.visited.mean()
    if course.visited.sum(axis=1).max() > 1:
        if attendance >= LEAST_ATTENDANCE:
            return
        fault = f"a subject was sampled at only {attendance:.0%} of them"
    elif n_series >= 2 * n_times:
        return
    else:
        fault = f"only {count(n_series, 'sample')}"
    raise InputError(
        f"{NAME} needs times that the subjects share, but the study has "
        f"{count(n_times, 'distinct time')} and {fault}. List the planned times as visits: [...] "
        "in the study file, which moves each sample to the nearest, or use changes, which fits "
        "curves to the subjects' own times."
    )


def _varies(cube: np.ndarray) -> np.ndarray:
    table = pd.DataFrame(cube.reshape(cube.shape[0] * cube.shape[1], cube.shape[2]))
    varies = table.max() - table.min() > 1e-12 * table.abs().max()
    return ((table.count() >= FEWEST_VALUES) & varies).to_numpy()


def _scaled(
    cube: np.ndarray, names: list[str], standardize: bool, limits: np.ndarray | None = None
) -> Scaled:
    if not standardize:
        return Scaled(cube, names, np.zeros(len(names)), np.ones(len(names)))
    rows = cube.reshape(cube.shape[0] * cube.shape[1], cube.shape[2])
    if limits is not None and not np.isnan(limits).all():  # the detected values vary too little
        rows = fill_censored(rows, limits.reshape(rows.shape))
    centre = np.nanmean(rows, axis=0)
    spread = np.nanstd(rows, axis=0, ddof=1)
    return Scaled((cube - centre) / spread, names, centre, spread)


def _treatment(
    study: Study, course: TimeCourse, visited: np.ndarray, settings: Settings
) -> Treatment:
    times = np.array(course.times)
    codes = course.group_codes
    start = settings.treatment_start
    if start is not None and start > times[-1]:
        raise InputError(
            f"treatment_start is {start:g}, after the last time, {times[-1]:g}. Choose one of "
            f"{listing(f'{time:g}' for time in times)}."
        )
    acting = times >= (times[0] if start is None else start)
    by_dose = settings.treatment == "dose" or (
        settings.treatment == "auto" and course.dose is not None
    )
    unit = 1.0
    if by_dose:
        require(study, ["dose"], f"{NAME} with a dose")
        dose = _filled_dose(course) * acting
        unit = (np.abs(dose).max() or 1.0) if settings.standardize else 1.0
        dosed = np.unique(codes[dose.any(axis=1)])
        one_case = len(dosed) == 1 and len(course.groups) > 1
        profiles = {course.groups[dosed[0]] if one_case else DOSE: dose / unit}
    else:
        profiles = {g: np.outer(codes == i, acting) for i, g in enumerate(course.groups) if i}

    columns = []
    rows = []
    for group, profile in profiles.items():
        if not settings.treatment_by_time:
            columns.append(profile)
            rows.append((group, group, np.nan))
            continue
        for t, time in enumerate(times):
            compared = visited[:, t] & (by_dose | (codes == 0) | (profile[:, t] != 0))
            if len(np.unique(profile[compared, t])) > 1:
                columns.append(profile * (times == time))
                rows.append((f"{group} at {study.time_label(time)}", group, time))
    if profiles and not columns:
        raise InputError(
            "treatment_by_time needs a time at which subjects differ in treatment, and there is "
            "none. Set treatment_by_time: false, or check the group and dose columns."
        )
    variation = _variation(settings, codes, by_dose)
    contrasts = []
    for column in columns:
        varying = (visited & (column != 0)).any(axis=0) & visited[codes == 0].any(axis=0)
        varying &= variation > 0
        contrasts.append(np.zeros((len(times), max(varying.sum() - 1, 0))))
        if varying.sum() > 1:
            contrasts[-1][varying] = linalg.helmert(varying.sum()).T
    effects = pd.DataFrame(rows, columns=["treatment", "group", "time"])
    none = np.empty((*visited.shape, 0))
    departures = [
        column[..., None] * basis for column, basis in zip(columns, contrasts, strict=True)
    ]
    return Treatment(
        np.dstack([none, *columns]),
        effects if settings.treatment_by_time else effects.drop(columns="time"),
        by_dose,
        float(unit),
        variation,
        np.dstack([none, *departures]),
    )


def _variation(settings: Settings, groups: np.ndarray, by_dose: bool) -> float:
    """Held constant, a response that comes or goes is taken for slow noise: θ nears 1, and α then
    rests on the first visit alone. With one subject in a group, though, departures are the noise.
    """
    applies = not (by_dose or settings.treatment_by_time)
    if settings.treatment_variation is None:
        return float(applies and settings.preset == "extended" and np.bincount(groups).min() > 1)
    if settings.treatment_variation and not applies:
        raise InputError(
            "treatment_variation applies to one effect per group, not to a dose or to "
            "treatment_by_time. Remove it, or set treatment: group and treatment_by_time: false."
        )
    return settings.treatment_variation


def _filled_dose(course: TimeCourse) -> np.ndarray:
    """The dose at a missed visit: the group's, if all had the same then, or else interpolated."""
    dose = pd.DataFrame(course.dose, columns=course.times)
    by_group = dose.groupby(course.group_codes)
    common = by_group.transform("max").where(by_group.transform("nunique") == 1)
    return interpolate(dose.fillna(common).to_numpy(), course.times)


def interpolate(values: np.ndarray, times: list[float]) -> np.ndarray:
    """Series × time with gaps filled linearly, and held level beyond the first and last value."""
    table = pd.DataFrame(values.T, index=times)
    return table.interpolate("index", limit_direction="both").to_numpy().T


def _check_identified(baseline: np.ndarray, treatment: np.ndarray, by_dose: bool) -> None:
    norms = np.abs(treatment).max(axis=0, initial=0)
    both = np.column_stack([baseline, treatment / np.where(norms > 0, norms, 1)])
    if np.linalg.matrix_rank(both) == np.linalg.matrix_rank(baseline) + treatment.shape[1]:
        return
    if by_dose:
        raise InputError(
            "All subjects have the same dose at each time, so its effect cannot be told from "
            "that of time. Set treatment: group, or, if the dose changes over time and nothing "
            "else does, time_effects: false."
        )
    raise InputError(
        "A group was not sampled at any time together with the control while the treatment "
        "acts, so its effect cannot be told from that of time. Check the time and group columns "
        "and treatment_start, put times that differ a little together with visits, or leave that "
        "group out with keep."
    )
