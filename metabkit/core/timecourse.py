"""A study arranged as series × time × feature, the shape that iCARH, DPPCA and PLS work on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.core.columns import removed_columns
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.core.wording import count, listing, unit_in_words

ONLY_GROUP = "all"


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """A series is one subject in one group, so a subject in a crossover has several.

    Without a subject column, each sample is a subject. Without a time column, the one time is 0.
    Arrays hold NaN for missing values and missed visits. QC samples are not included.
    """

    values: np.ndarray  # series × time × feature
    limits: np.ndarray  # as `values`: the limit of detection of a censored cell, else NaN
    omics: np.ndarray  # series × time × variable; no variables without a second omic
    removed: np.ndarray  # series × time × column: what normalization removed; 0 at missed visits
    dose: np.ndarray | None  # series × time
    visited: np.ndarray  # series × time, true where a sample exists
    series: pd.DataFrame  # columns subject and group, sorted by group (control first), subject
    groups: list[str]
    times: list[float]
    features: list[str]
    omic_names: list[str]
    notes: list[str]  # sentences for the report on what arranging did
    samples_in: np.ndarray  # series × time: the number of samples that went into each visit
    destructive: bool  # several times, and each subject was sampled at only one of them

    @property
    def group_codes(self) -> np.ndarray:
        """Each series' position in `groups`."""
        return pd.Index(self.groups).get_indexer(self.series["group"])

    @property
    def subject_codes(self) -> np.ndarray:
        """Each series' subject as a number from 0."""
        return pd.factorize(self.series["subject"], sort=True)[0]


def require(study: Study, columns: Sequence[str], analysis: str) -> None:
    """Refuse a study that lacks one of these design columns, or a value in it."""
    design = study.design
    for column in columns:
        if column not in design:
            raise InputError(
                f"{analysis} needs each sample's {column}. Name that column in the study file: "
                f"columns: {{{column}: ...}}."
            )
        blank = design.index[design[column].isna()]
        if len(blank):
            raise InputError(
                f"{analysis} needs each sample's {column}, but {listing(blank)} "
                f"{'has' if len(blank) == 1 else 'have'} none. Fill it in, mark pooled samples "
                "with qc, or leave them out with exclude or keep."
            )


def arrange(study: Study, analysis: str) -> TimeCourse:
    """Arrange a study for `analysis`, the name used in errors.

    Each sample goes to its nearest planned visit, and samples of one visit are averaged.
    """
    present = [role for role in ("subject", "time") if role in study.design]
    require(study, [*present, *(["group"] if study.groups else [])], analysis)
    design = study.design.assign(subject=study.units, time=study.visit_times)
    groups = study.groups or [ONLY_GROUP]
    times = sorted(map(float, design["time"].unique()))
    if not study.groups:
        design = design.assign(group=ONLY_GROUP)
    keys = pd.MultiIndex.from_arrays(
        [pd.Index(groups).get_indexer(design["group"]), design["subject"]]
    )
    unique = keys.unique().sort_values()
    cell = unique.get_indexer(keys) * len(times) + np.searchsorted(times, design["time"])
    shape = (len(unique), len(times))
    samples_in = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)

    def cube(table: pd.DataFrame) -> np.ndarray:
        table = table.loc[design.index]
        table = table.groupby(cell).mean() if samples_in.max() > 1 else table.set_axis(cell)
        filled = np.full((samples_in.size, table.shape[1]), np.nan)
        filled[table.index] = table.to_numpy(dtype=float)
        return filled.reshape(*shape, table.shape[1])

    notes = visit_notes(study)
    destructive = study.destructive
    if not study.visits and (repeated := int((samples_in > 1).sum())):
        notes.append(f"Replicate samples were averaged at {count(repeated, 'visit')}.")
    if destructive:
        notes.append("No subject was sampled at two times, so each time has its own subjects.")
    elif missed := int((samples_in == 0).sum()):
        notes.append(f"{missed:,} of {samples_in.size:,} possible visits have no sample.")
    omics = study.values.iloc[:, :0] if study.omics is None else study.omics
    values = cube(study.values)
    limits = np.full(values.shape, np.nan)
    if study.limits is not None:
        # Beside a detected replicate, an undetected one counts at its limit.
        both = cube(study.values.where(study.limits.isna(), study.limits))
        values, limits = np.where(np.isnan(values), [values, both], [both, limits])
    return TimeCourse(
        values=values,
        limits=limits,
        omics=cube(omics),
        removed=np.nan_to_num(cube(removed_columns(study))),
        dose=cube(design[["dose"]])[..., 0] if "dose" in design else None,
        visited=samples_in > 0,
        series=pd.DataFrame([(s, groups[g]) for g, s in unique], columns=["subject", "group"]),
        groups=groups,
        times=times,
        features=list(study.values.columns),
        omic_names=list(omics.columns),
        notes=notes,
        samples_in=samples_in,
        destructive=destructive,
    )


def visit_notes(study: Study) -> list[str]:
    """How far samples move to reach their planned visits, and what becomes of two in one."""
    if not study.visits or not study.times:
        return []
    design = study.design.assign(subject=study.units, visit=study.visit_times)
    moved = (design["time"] - design["visit"]).abs()
    moved = moved[moved > 0]
    unit = unit_in_words(study.time_unit, plural=True)
    notes = []
    if len(moved):
        notes.append(
            f"{len(moved):,} of {count(len(design), 'sample')} moved to the nearest planned visit, "
            f"by a median of {moved.median():.4g}{unit} and at most {moved.max():.4g}{unit} "
            f'("{moved.idxmax()}").'
        )
    keys = [name for name in ("subject", "group", "visit") if name in design]
    if len(shared := design[design.duplicated(keys, keep=False)]):
        notes.append(
            f"Samples of one subject that fell in one visit were averaged, at "
            f"{count(len(shared.drop_duplicates(keys)), 'visit')}: {listing(shared.index, 6)}."
        )
    if empty := sorted(set(study.visits) - set(design["visit"])):
        notes.append(f"No sample is nearest to the visit {listing(map(study.time_label, empty))}.")
    return notes


def simulated_study(
    values: np.ndarray,
    series: pd.DataFrame,
    times: Sequence[float],
    *,
    title: str,
    features: Sequence[str] | None = None,
    omics: np.ndarray | None = None,
    dose: np.ndarray | None = None,
    limits: np.ndarray | None = None,
) -> Study:
    """The inverse of `arrange`, for simulators: a study that needs no preprocessing.

    The first series' group is the control. A visit whose values are all NaN is a missed visit.
    Values below `limits`, which broadcast against them, are censored.
    """
    samples = series.loc[series.index.repeat(len(times)), ["subject", "group"]]
    samples["time"] = np.tile(np.asarray(times, dtype=float), len(series))
    ids = pd.Index([f"{s}_{g}_t{t:g}" for s, g, t in samples.to_numpy()], name="sample")
    if dose is not None:
        samples["dose"] = dose.ravel()
    seen = ~np.isnan(values).all(axis=2).ravel()

    def flat(cube: np.ndarray, prefix: str, names: Sequence[str] | None = None) -> pd.DataFrame:
        size = cube.shape[2]
        if names is None:
            names = [f"{prefix}{i + 1:0{len(str(size))}}" for i in range(size)]
        return pd.DataFrame(cube.reshape(len(ids), size), ids, list(names))[seen]

    table = flat(values, "M", features).rename_axis(columns="feature")
    study = Study(
        table,
        samples.set_axis(ids)[seen],
        pd.DataFrame(index=table.columns),
        omics=flat(omics, "Y") if omics is not None and omics.shape[2] else None,
        title=title,
        control=series["group"].iloc[0],
        simulated=True,
    )
    if limits is not None:
        floor = flat(np.broadcast_to(limits, values.shape), "M", features).set_axis(
            table.columns, axis=1
        )
        study = study.replace(values=table.mask(table < floor), limits=floor.where(table < floor))
    return study.replace(raw=study)
