"""The sample columns that ``covariates`` names, as terms that every model holds equal."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metabkit.changes.settings import CARRYOVER, Settings, find_time
from metabkit.core.columns import by_source, column_key, find_column
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.core.wording import count, listing
from metabkit.inference.confounders import centred_basis
from metabkit.inference.design import Design, interaction_columns

_PERIOD = re.compile(r"period|occasion|session", re.I)
_LABELS = re.compile(
    r"(?:.*[ _.])?(?:period|occasion|session|sequence|batch|plate|site|cent(?:re|er)|cage|litter"
    r"|block|cohort)(?:[ _.]?(?:id|no\.?|nr|number))?",
    re.I,
)


@dataclass(frozen=True, eq=False)
class Covariate:
    """One covariate over the design's samples."""

    name: str
    columns: np.ndarray  # centred: one for a number, or one for each category
    categorical: bool
    in_course: bool
    cautions: list[str]

    def terms(self, design: Design) -> np.ndarray:
        """Its columns in the model: with ``:time``, a set for each time."""
        return interaction_columns(self.columns, design.basis) if self.in_course else self.columns


def design_of(study: Study, settings: Settings, analysis: str = "This analysis") -> Design:
    """The study's design, with its baseline, and with the covariates among the held terms.

    Raises `InputError` for a covariate that cannot be read, or cannot be told from the design.
    """
    design = _with_baseline(study, Design.of(study, analysis), settings)
    if not (covariates := read(study, design, settings)):
        return design
    cells = centred_basis(design.cells)
    held = cells[:, :0]
    for covariate in covariates:
        held = centred_basis(np.hstack([held, covariate.terms(design) / np.sqrt(len(held))]))
        if 1 + cells.shape[1] + held.shape[1] >= len(held):
            raise InputError(
                f'covariates: with "{covariate.name}" the model has as many terms as there are '
                f"samples ({len(held)}), which leaves nothing to measure noise by. Name fewer."
            )
        _refuse_aliased(covariate, held, design)
    if len(design.groups) > 1 and _explains_every_series(np.hstack([cells, held]), design):
        raise InputError(
            "covariates: with the groups, they account for every subject's level, which leaves "
            "nothing to judge a difference between groups by. Name fewer."
        )
    removed = centred_basis(np.hstack([design.removed / np.sqrt(len(held)), held]))
    return replace(design, removed=removed * np.sqrt(len(held)))


def _with_baseline(study: Study, design: Design, settings: Settings) -> Design:
    baseline = sorted({find_time(study, written, "baseline") for written in settings.baseline})
    if baseline and baseline[-1] >= design.times[-1]:
        raise InputError(
            "baseline: no time comes after it, so there is no change to count. Name earlier times."
        )
    if settings.randomised and min(design.shape) < 2:
        raise InputError(
            "randomised: this needs two groups, and a baseline with a later time. Leave it out."
        )
    return replace(design, baseline=tuple(baseline), randomised=settings.randomised)


def read(study: Study, design: Design, settings: Settings) -> list[Covariate]:
    """The covariates, once for each data file that has sample columns of its own."""
    terms = settings.covariate_terms()
    for name in settings.categorical:
        if column_key(name) not in map(column_key, terms):
            raise InputError(f'categorical: "{name}" is no covariate. Add it under covariates too.')
    found = []
    for table, _ in by_source(study):
        samples = table.iloc[design.rows]
        for name, in_course in terms.items():
            if column_key(name) == CARRYOVER and CARRYOVER not in map(column_key, samples):
                column = _treatment_before(samples, design)
            elif re.search("[:*]", name) and name not in samples:
                raise InputError(
                    f'covariates: "{name}" is no column, and only time can follow a colon. To let '
                    "the effect differ by a category, cross them: columns: {group: [Arm, Sex]}."
                )
            else:
                column = find_column(samples, name, "covariates")
            found.append(_covariate(name, column, in_course, study, design, settings))
    return found


def _covariate(
    name: str, column: pd.Series, in_course: bool, study: Study, design: Design, settings: Settings
) -> Covariate:
    cautions = []
    declared = column.dtype == "category" or column_key(name) in map(
        column_key, settings.categorical
    )
    column = _completed(column.astype(object), design)
    # Ages are often capped for privacy, as in ">89".
    text = column.astype(str).str.strip()
    text = text.str.replace(
        r",(?!\d{3}$)", ".", regex=True
    )  # 1,200 could be either, and is refused
    numbers = pd.to_numeric(text.str.strip("<>=≤≥+ "), errors="coerce").astype(float)
    numbers = numbers.where(np.isfinite(numbers))
    named_as_labels = declared or _are_labels(name, numbers, design)
    categorical = named_as_labels or numbers.count() <= column.count() / 2
    if not named_as_labels and categorical and column.nunique() > max(design.subject.max() / 2, 5):
        cautions.append(
            f'"{name}" is text, and was read as {column.nunique()} categories: '
            f"{listing(column.dropna().unique(), 3)}. If it is an amount, write plain numbers."
        )
    values = column if categorical else numbers
    capped = numbers.notna() & text.str.contains(r"^[<>≤≥]|\+$")
    if not categorical and capped.any():
        cautions.append(
            f'"{name}" is only a bound for {_whose(study, capped)}: '
            f"{listing(text[capped].unique())} was taken as that number. To use a better guess, "
            "write it in the data."
        )
    if (lacking := values.isna()).any():
        problem = f'"{name}" has no value for {_whose(study, lacking)}'
        if len(unread := column[lacking].dropna().unique()):
            problem = f'"{name}" has no number for {_whose(study, lacking)}, but {listing(unread)}'
        if settings.missing_covariates == "refuse" or lacking.all():
            raise InputError(
                f"covariates: {problem}. Correct the data; or add missing_covariates: fill under "
                "changes, to use the average of the others; or leave those samples out with "
                f"exclude: [{listing(column.index[lacking])}]."
            )
        cautions.append(f"{problem}. The average of the others was used.")
    if values.nunique() < 2:
        cautions.append(f'"{name}" is the same in every sample, so it changes nothing.')
    table = (
        pd.get_dummies(values, dtype=float).mask(lacking, axis=0)
        if categorical
        else values.to_frame()
    )
    table = table.loc[:, table.nunique() > 1]
    columns = ((table - table.mean()) / table.std()).fillna(0).to_numpy(dtype=float)
    return Covariate(name, columns, categorical, in_course and design.is_time_course, cautions)


def _are_labels(name: str, numbers: pd.Series, design: Design) -> bool:
    """Whether whole numbers count batches or the like, or the periods of a crossover."""
    if (numbers.dropna() % 1).any():
        return False
    per_subject = numbers.groupby(design.subject).nunique()
    treatments = pd.Series(design.group).groupby(design.subject).nunique()
    periods = 1 < treatments.max() == numbers.nunique() and per_subject.equals(treatments)
    return periods or bool(_LABELS.fullmatch(name))


def _completed(column: pd.Series, design: Design) -> pd.Series:
    """With the blanks that are no gaps filled in.

    A subject's age may be written at one visit alone, and no treatment comes before the first.
    """
    if column.notna().all():
        return column
    crossover = design.series.max() > design.subject.max()
    if crossover and set(column.dropna().astype(str)) <= set(design.groups):
        return column.where(column.notna(), "none")
    for unit in (design.subject, design.series):
        if (column.groupby(unit).nunique() <= 1).all() and not _PERIOD.search(str(column.name)):
            return column.groupby(unit).transform("first")
    return column


def _treatment_before(samples: pd.DataFrame, design: Design) -> pd.Series:
    """The group that each sample's subject was in during the period before."""
    name = next((name for name in samples if _PERIOD.search(name)), None)
    if name is None or samples[name].isna().any() or design.series.max() == design.subject.max():
        raise InputError(
            "covariates: carryover needs a crossover, with a column named Period that is filled "
            "in for every sample. Or name a column that holds the treatment before."
        )
    period = pd.factorize(samples[name], sort=True)[0]
    given = dict(zip(zip(design.subject, period, strict=True), design.group, strict=True))
    before = [given.get(key) for key in zip(design.subject, period - 1, strict=True)]
    return pd.Series(["none" if g is None else f"after {g}" for g in before], samples.index)


def _whose(study: Study, concerned: pd.Series) -> str:
    names = study.units[concerned].unique()
    noun = "subject" if "subject" in study.design else "sample"
    return f"{count(len(names), noun)} ({listing(names)})"


def _explains_every_series(columns: np.ndarray, design: Design) -> bool:
    if design.series.max() > columns.shape[1]:
        return False
    series = centred_basis(np.eye(design.series.max() + 1)[design.series])
    span = centred_basis(columns)
    return np.allclose(span @ (span.T @ series), series, atol=1e-7)


def _refuse_aliased(covariate: Covariate, held: np.ndarray, design: Design) -> None:
    """Refuse the last covariate of `held` if they explain some part of the design in full."""
    parts = {
        "the group": np.eye(len(design.groups))[design.group],
        "the time": design.basis,
        "group and time": design.cells,
    }
    if design.dose is not None:
        parts["the dose"] = np.nan_to_num(design.dose)[:, None]
    for what, columns in parts.items():
        overlap = centred_basis(columns).T @ held
        if overlap.size and np.linalg.norm(overlap, 2) > 1 - 1e-9:
            raise InputError(
                f'covariates: "{covariate.name}" cannot be told from {what}: the two are '
                "confounded, so holding it equal would remove what the study measures. Leave it "
                "out, and read the differences as due to either. Cages or litters that each hold "
                "one group belong under normalize: {random: [...]}."
            )
