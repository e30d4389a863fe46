"""`Study`: the one validated container that every step takes and returns."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.core.wording import count, listing

if TYPE_CHECKING:
    from metabkit.charts import Chart

DESIGN = ("subject", "group", "time", "dose")


class _KindAndText(NamedTuple):
    kind: str
    text: str


class Caution(_KindAndText):
    """A doubt about the data that should change how findings are read. It unpacks as a pair.

    Attributes
    ----------
    kind
        A fixed word for programs, such as "crossover".
    text
        What is in doubt, and the remedy.
    fix
        The study-file keys that the text advises, to be laid over the study file. A list in it is
        whole, and replaces the file's. None if no setting can mend the doubt.
    """

    fix: dict[str, Any] | None = None

    def __new__(cls, kind: str, text: str, fix: dict[str, Any] | None = None) -> Self:
        caution = super().__new__(cls, kind, text)
        caution.fix = fix
        return caution

    def as_json(self) -> dict[str, Any]:
        """The kind, the text and the fix."""
        return {"kind": self.kind, "text": self.text, "fix": self.fix}


@dataclass(frozen=True)
class Step:
    """What one step did, in a sentence, and what it dropped, each name with its reason."""

    name: str
    summary: str
    dropped_features: Mapping[str, str] = field(default_factory=dict)
    dropped_samples: Mapping[str, str] = field(default_factory=dict)
    caution: str = ""  # what any later analysis of these values must tell its reader
    # Sample columns whose estimated effects were subtracted, each as a "slope" or by "levels".
    removed: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Measurements and what is known about them. No step changes a study; each returns a new one.

    Attributes
    ----------
    values
        Samples × features, floats, NaN where missing. Ids and names are text.
    samples
        One row per sample. The design columns are ``subject`` and ``group`` (text), ``time`` and
        ``dose`` (numbers) and ``qc`` (true for pooled QCs), each present where known. Other
        columns keep the names that they had in the files.
    features
        One row per feature, with its annotations. ``source`` names its file if there are several.
    omics
        Samples × variables of a second omic, NaN where not measured.
    control
        The reference group.
    time_labels
        How each time was written, where that was not a plain number.
    source_columns
        By source, the sample columns that differ between data files, such as an internal standard.
    log_base
        The base, if `values` are logarithms.
    raw
        The study as it was read, once preprocessing has run.
    limits
        Like `values`, on its scale: the limit of detection where a cell lies below it, and NaN
        elsewhere. Such a cell is NaN in `values`. None if no cell is censored. Before
        preprocessing, infinity stands for a limit that the file did not state.
    factors
        With crossed factors, the columns of `samples` whose combinations are the groups.
    visits
        The planned times, if subjects were sampled at their own.
    time_unit
        The unit of the times, if it is known.
    inputs
        SHA-256 of each file read, by name.
    doubts
        The cautions raised in reading and preprocessing, each with its kind and its fix.
    design_check
        For each sample column outside the design: how it lies against subject, group and time,
        and its share of the variation. The first look shows it as a table.
    """

    values: pd.DataFrame
    samples: pd.DataFrame
    features: pd.DataFrame
    omics: pd.DataFrame | None = None
    title: str = "Untitled study"
    control: str | None = None
    simulated: bool = False
    time_labels: Mapping[float, str] = field(default_factory=dict)
    source_columns: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    log_base: float | None = None
    raw: "Study | None" = None
    steps: tuple[Step, ...] = ()
    inputs: Mapping[str, str] = field(default_factory=dict)
    limits: pd.DataFrame | None = None
    factors: tuple[str, ...] = ()
    visits: tuple[float, ...] = ()
    time_unit: str | None = None
    doubts: tuple[Caution, ...] = ()
    design_check: tuple[Mapping[str, Any], ...] = ()

    def __post_init__(self) -> None:
        ids = self.values.index
        names = self.values.columns
        for kind, index in (("sample", ids), ("feature", names)):
            if index.empty:
                raise InputError(f"The study has no {kind}s. Check the data and any filters.")
            if index.has_duplicates:
                twice = listing(index[index.duplicated()].unique())
                raise InputError(f"The {kind} {twice} appears twice. Give each its own name.")
        by_sample = [self.samples, self.omics, self.limits, *self.source_columns.values()]
        if not all(table is None or table.index.equals(ids) for table in by_sample):
            raise InputError("Every sample table must have the rows of `values`, in their order.")
        if not self.features.index.equals(names):
            raise InputError("`features` must have one row per column of `values`, in their order.")
        if self.limits is not None and not self.limits.columns.equals(names):
            raise InputError("`limits` must have the columns of `values`, in their order.")
        if self.control is not None and self.control not in self.groups:
            raise InputError(
                f'control: there is no group "{self.control}". {suggest(self.control, self.groups)}'
            )

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        sample: str | None = None,
        subject: str | None = None,
        time: str | None = None,
        group: str | Sequence[str] | None = None,
        dose: str | None = None,
        other: Sequence[str] = (),
        measured: Sequence[str] = (),
        control: str | Sequence[str] | None = None,
        qc: Mapping[str, Any] | None = None,
        features: pd.DataFrame | None = None,
        omics: pd.DataFrame | None = None,
        title: str = "Untitled study",
        subjects_within_groups: bool | None = None,
        visits: Sequence[float] = (),
        exclude: Sequence[str] = (),
        time_unit: str | None = None,
    ) -> "Study":
        """Build a study from a table with one row per sample.

        Parameters
        ----------
        frame
            Its numeric columns are the features, except those named below and those plainly named
            like design, such as Batch or BMI.
        sample, subject, time, group, dose
            Column names. Without `sample`, the index gives the ids. Several columns as `group`
            are crossed factors.
        other, measured
            Numeric columns that are not features, and columns that are whatever their name.
        features, omics
            Annotations indexed by feature name, and a second omic indexed by sample id.
        control, qc, title, subjects_within_groups, visits, exclude, time_unit
            As in a study file.

        Returns
        -------
        Study
            With the values as they are in `frame`.

        Examples
        --------
        >>> frame = pd.DataFrame(
        ...     {"line": ["WT", "WT", "ko", "ko"], "fed": ["no", "yes"] * 2, "urea": [4, 5, 3, 9]}
        ... )
        >>> Study.from_frame(frame, group=["line", "fed"]).groups
        ['WT / no', 'WT / yes', 'ko / no', 'ko / yes']
        """
        from metabkit.io.assembly.dataframes import study_from_frame

        roles = {"sample": sample, "subject": subject, "time": time, "group": group, "dose": dose}
        return study_from_frame(
            frame,
            columns={**roles, "other": other, "measured": measured},
            features=features,
            omics=omics,
            control=control,
            qc=dict(qc or {}),
            title=title,
            subjects_within_groups=subjects_within_groups,
            visits=list(visits),
            exclude=exclude if isinstance(exclude, str) else list(exclude),
            time_unit=time_unit,
        )

    @property
    def is_qc(self) -> pd.Series:
        """Whether each sample is a pooled QC."""
        return self.samples.get("qc", pd.Series(False, self.samples.index)).astype(bool)

    @property
    def design(self) -> pd.DataFrame:
        """The design columns that this study has, for the samples that are not QCs."""
        return self.samples.loc[~self.is_qc, [name for name in DESIGN if name in self.samples]]

    @property
    def groups(self) -> list[str]:
        """The groups, control first and the rest sorted, so that row order does not matter."""
        found = self.design.get("group", pd.Series()).dropna().unique()
        return sorted(found, key=lambda group: (group != self.control, natural_order(group)))

    @property
    def times(self) -> list[float]:
        """The times, ascending."""
        return sorted(map(float, self.design.get("time", pd.Series()).dropna().unique()))

    @property
    def units(self) -> pd.Series:
        """What each study sample was taken from: its subject, or else the sample itself."""
        design = self.design
        return design.get("subject", design.index.to_series()).rename("subject")

    @property
    def destructive(self) -> bool:
        """Whether there are several times, and no subject was sampled at two of them."""
        if len(self.times) < 2:
            return False
        return bool(self.design["time"].groupby(self.units).nunique().max() < 2)

    @property
    def visit_times(self) -> pd.Series:
        """Each study sample's nearest planned visit, the earlier in a tie; else its time, or 0."""
        design = self.design
        times = design.get("time", pd.Series(0.0, design.index, name="time"))
        if not self.visits:
            return times
        visits = np.unique(np.array(self.visits, dtype=float))
        nearest = visits[np.searchsorted((visits[1:] + visits[:-1]) / 2, times)]
        return times.where(times.isna(), nearest)

    @property
    def own_times(self) -> bool:
        """Whether subjects were sampled at their own times, and not on a grid that they share.

        They were if some sample lies off the planned `visits`, if over a fifth of the samples have
        their time to themselves within their group, or if a group has over twice as many times as
        any of its subjects.
        """
        if len(self.times) < 3:
            return False
        if self.visits and not set(self.times) <= set(self.visits):
            return True
        design = self.design.assign(subject=self.units)
        seen = design.assign(group=design.get("group", ""))[["group", "time", "subject"]]
        seen = seen.dropna().drop_duplicates()
        alone = 0
        for _, arm in seen.groupby("group"):
            per_time = arm["time"].value_counts()
            most = arm["subject"].value_counts().max()
            if arm["subject"].nunique() > 1:
                alone += int((per_time == 1).sum())
            if not self.destructive and len(per_time) > 2 * max(most, 2):
                return True
        return alone > len(seen) / 5

    def time_label(self, time: float) -> str:
        """A time as the user wrote it."""
        return self.time_labels.get(time, f"{time:.10g}")

    def covariates(self, source: str | None = None) -> pd.DataFrame:
        """`samples` as the features of one data file see it."""
        columns = self.source_columns.get(source or "")
        if columns is None:
            return self.samples
        return self.samples.drop(columns=columns.columns, errors="ignore").join(columns)

    def replace(self, step: Step | None = None, **changes: Any) -> Self:
        """A copy with some attributes changed, and `step` added to its history."""
        if step is not None:
            changes["steps"] = (*self.steps, step)
        return dataclasses.replace(self, **changes)

    def select(
        self,
        *,
        samples: Sequence[str] | None = None,
        features: Sequence[str] | None = None,
        reason: str = "not selected",
        name: str = "select",
    ) -> Self:
        """Keep these samples and features. The others are recorded as dropped for `reason`."""
        rows = _kept(self.values.index, samples, "sample")
        columns = _kept(self.values.columns, features, "feature")
        lost = {"sample": self.values.index[~rows], "feature": self.values.columns[~columns]}
        counts = [count(len(names), kind) for kind, names in lost.items() if len(names)]
        if not counts:
            return self
        kept = self.samples.loc[rows]
        return self.replace(
            Step(
                name,
                f"Left out {' and '.join(counts)}: {reason}.",
                dropped_features=dict.fromkeys(lost["feature"], reason),
                dropped_samples=dict.fromkeys(lost["sample"], reason),
            ),
            values=self.values.loc[rows, columns],
            limits=None if self.limits is None else self.limits.loc[rows, columns],
            samples=kept,
            features=self.features.loc[columns],
            omics=None if self.omics is None else self.omics.loc[rows],
            source_columns={key: table.loc[rows] for key, table in self.source_columns.items()},
            control=self.control if self.control in set(kept.get("group", ())) else None,
        )

    @property
    def dropped(self) -> pd.DataFrame:
        """Everything that a step left out. Columns: kind, name, step, reason."""
        rows = [
            (kind, name, step.name, reason)
            for step in self.steps
            for kind, lost in (("sample", step.dropped_samples), ("feature", step.dropped_features))
            for name, reason in lost.items()
        ]
        return pd.DataFrame(rows, columns=["kind", "name", "step", "reason"])

    @property
    def cautions(self) -> list[str]:
        """What the steps so far mean for the trust in later findings."""
        of_steps = [step.caution for step in self.steps if step.caution]
        return [doubt.text for doubt in self.doubts] + of_steps

    def with_cautions(self, cautions: Iterable[Caution]) -> Self:
        """A copy that carries these cautions too, each once."""
        return self.replace(doubts=tuple(dict.fromkeys((*self.doubts, *cautions))))

    def plot(
        self,
        features: str | Sequence[str],
        *,
        width: float | None = None,
        height: float | None = None,
        title: str | None = None,
    ) -> "Chart":
        """Draw each subject's curve and the group means. No fit is needed.

        Parameters
        ----------
        features
            One name for a full-size chart, or several for a panel each. Features that
            preprocessing dropped can be drawn too.
        width, height, title
            A panel's size in pixels, and the chart's title.

        Returns
        -------
        altair chart

        Examples
        --------
        >>> frame = pd.DataFrame({"mouse": list("aabb"), "day": [0, 1] * 2, "urea": [4, 5, 3, 9]})
        >>> chart = Study.from_frame(frame, subject="mouse", time="day").plot("urea")
        """
        from metabkit.charts import curves

        return curves.plot(self, features, width=width, height=height, title=title)

    def summary(self) -> dict[str, str]:
        """The study in a few labelled lines."""
        design = self.design
        lines = {"Samples": f"{len(self.values):,}"}
        if qcs := int(self.is_qc.sum()):
            lines["Samples"] += f", of which {qcs} pooled QCs"
        if excluded := [
            name for step in self.steps if step.name == "exclude" for name in step.dropped_samples
        ]:
            lines["Excluded"] = f"{count(len(excluded), 'sample')}: {listing(excluded)}"
        lines["Features"] = f"{self.values.shape[1]:,}"
        lines["Missing values"] = _gaps_as_read(self.raw or self)
        if self.limits is not None:
            below = self.limits.notna().to_numpy()
            lines["Undetected"] = f"{below.mean():.1%} of values lie below the limit of detection"
        if "subject" in design:
            lines["Subjects"] = f"{design['subject'].nunique():,}"
        if self.factors:
            lines["Factors"] = " × ".join(self.factors)
        if self.groups:
            marked = (f"{g} (control)" if g == self.control else g for g in self.groups)
            lines["Groups"] = "; ".join(marked)
        if times := list(map(self.time_label, self.times)):
            span = f"{len(times):,} different ones, from {times[0]} to {times[-1]}"
            lines["Times"] = span if len(times) > 12 and self.own_times else ", ".join(times)
        if self.visits:
            lines["Visits"] = ", ".join(map(self.time_label, self.visits))
        if self.omics is not None:
            lines["Second omic"] = count(self.omics.shape[1], "variable")
        if self.simulated:
            lines["Origin"] = "Simulated"
        if self.steps:
            lines["Steps"] = " ".join(step.summary for step in self.steps)
        return lines

    def __repr__(self) -> str:
        return "\n".join([self.title, *(f"  {k}: {v}" for k, v in self.summary().items())])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left;vertical-align:top"'
        rows = "".join(
            f"<tr><th {left}>{key}</th><td {left}>{escape(text)}</td></tr>"
            for key, text in self.summary().items()
        )
        return (
            f'<table class="mk-summary tex2jax_ignore mathjax_ignore">'
            f"<caption {left}>{escape(self.title)}</caption>{rows}</table>"
        )


def natural_order(label: str) -> tuple[list[Any], str]:
    """A key that sorts the numbers in labels as numbers: 5 mg comes before 10 mg."""
    parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", str(label))
    return [float(part) if n % 2 else part for n, part in enumerate(parts)], label


def _gaps_as_read(study: Study) -> str:
    values = study.values.to_numpy()
    gaps = np.isnan(values).mean()
    if zeros := (values == 0).mean():
        return f"{gaps + zeros:.1%} are missing or zero, as read"
    return f"{gaps:.1%}" if study.limits is None else f"{gaps:.1%} are missing or undetected"


def _kept(index: pd.Index, wanted: Sequence[str] | None, kind: str) -> np.ndarray:
    if wanted is None:
        return np.ones(len(index), dtype=bool)
    unknown = pd.Index(wanted).difference(index)
    if len(unknown):
        raise InputError(f'There is no {kind} "{unknown[0]}". {suggest(unknown[0], index)}')
    return index.isin(wanted)
