"""The check of a design against the sample columns and the parts of ids that it does not use."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.study import DESIGN, Caution, Study
from metabkit.core.variation import Measured, Variation, codes_of, islands, levels, nested
from metabkit.core.wording import agreeing, count, exact_text, joined, listing
from metabkit.io.cells import words
from metabkit.io.settings import DataSettings, flow

# Limits for p, set on the simulated studies of benchmarks/design_check.py.
_ALIKE = 0.002  # that samples with one label are alike. Many columns and id parts are tried
_CAGES_ALIKE = 0.005
_CARRIES = 0.03  # that a column which is out of balance also moves the values
_SAME_SUBJECTS = 0.01  # that an id is one subject in all its groups
_UNEVEN = 0.02  # that a column is out of balance
_UNEVEN_BATCH = 0.05
_UNEVEN_PERIODS = 0.1  # an imbalance: two thirds of the subjects had the same order
_LARGE_SHARE = 0.2  # of the variation, as a tissue has
_COPY_SHARE = 0.4  # of the variation, which repeated injections have in common

_MAY_BE_SUBJECT = words.Words(*words.SUBJECT.patterns, r"(class|group)\d|\w*id|name")
_COVARIATE = words.Words(r"age\w*|bmi", *words.SEX.patterns)
_PERIOD = words.Words(r"(study|treatment)?(period|session|occasion)(id|no|nr|number)?")
_BATCH_LABEL = r"(?i)((?:batch|plate)[-_ ]?\d+)"
# What is left of an id without its last part, its first, its last two, or both ends.
_ID_UNITS = (
    r"^(.+)[-_. ]",
    r"[-_. ](.+)$",
    r"^(.+?)[A-Za-z]+\d+$",
    r"^(.*\d)[A-Za-z]$",
    r"^(.+)[-_. ].+[-_. ]",
    r"[-_. ](.+)[-_. ]",
)
_ID_WORDS = (r"^([A-Za-z]+)[-_. ]", r"[-_. \d]([A-Za-z]+)$")


@dataclass
class _Column:
    """A sample column or a part of the ids, and what the check finds of it."""

    name: str
    values: pd.Series
    spec: Any  # how a study file names it
    used: bool = False  # by an analysis or a selection
    pooled: bool = False  # listed under `other`
    lies: str = ""
    share: float = np.nan
    caution: Caution | None = None

    def __post_init__(self) -> None:
        self.codes = codes_of(self.values)
        self.housing = self.name in words.HOUSING
        self.technical = self.name in words.TECHNICAL or self.name in _PERIOD
        if not self.housing and self.values.dtype.kind == "O":
            self.technical |= bool(re.fullmatch(_BATCH_LABEL, str(self.values.iloc[0])))
        self.person = self.name in _MAY_BE_SUBJECT and not (self.technical or self.housing)
        is_label = self.person or (self.name in words.DESIGN and self.name not in _COVARIATE)
        most = len(self.values) * 0.6 if is_label else 2
        self.numeric = self.values.dtype.kind == "f" and levels(self.codes) > most
        self.title = f'"{self.name}"' if isinstance(self.spec, str) else "a part of the id"


def spare_columns(study: Study) -> list[str]:
    """The sample columns that have no part in the design."""
    return [name for name in study.samples if name not in (*DESIGN, "qc", *study.factors)]


def check_design(
    study: Study, settings: DataSettings, roles: dict[str, Any], named: Sequence[str]
) -> Study:
    """The study with its `design_check`, and a caution wherever the answer could change.

    `roles` are the design columns as a study file gives them, and `named` the other sample columns
    that it has a use for.
    """
    if len(study.design) < 4:
        return study
    design = Variation(study)
    columns = list(_columns(study, settings, named))
    for column in sorted(columns, key=lambda column: not column.technical):
        _judge(column, design, roles, [] if column.technical else columns)
    parts = [part for part in _id_parts(study, _ID_UNITS) if _is_new(part, columns)]
    if unit := _true_unit([*columns, *parts], design):
        columns += [part for part in parts if part is unit]
    table = tuple(
        {
            "column": column.name,
            "lies": column.lies,
            "share": None if np.isnan(column.share) else round(column.share, 3),
            "caution": column.caution.kind if column.caution else "",
        }
        for column in columns
        if column.caution or isinstance(column.spec, str)
    )
    cautions = [column.caution for column in columns if column.caution]
    has_periods = any(c.name in _PERIOD and not nested(design.subject, c.codes) for c in columns)
    if settings.subjects_within_groups is None and not has_periods:
        cautions += _crossover(design)
    return study.replace(design_check=table).with_cautions(cautions)


def confounded_clause(study: Study, question: str) -> str:
    """Words to follow a finding that a confounded column could explain, or else nothing.

    A column that is tied to time alone leaves a comparison of groups sound, and the other way
    round. A response is at stake only if the column is tied to both.
    """
    tie = {"time": "time", "response": "group and time"}.get(question, "group")
    rows = (row for row in study.design_check if row["caution"] == "confounded")
    names = [f'"{row["column"]}"' for row in rows if tie in row["lies"]]
    return f", but {joined(names)} could explain this" if names else ""


def _columns(study: Study, settings: DataSettings, named: Sequence[str]) -> Iterator[_Column]:
    found: list[_Column] = []
    for name in spare_columns(study):
        values = study.samples.loc[study.design.index, name]
        if name in _COVARIATE and (ages := pd.to_numeric(values, "coerce")).count() > len(ages) / 2:
            values = ages  # some may be written as >89
        labels = len(values) if values.dtype.kind == "f" else len(values) - 1
        informative = 1 < values.nunique() <= labels and values.count() > len(values) / 2
        if informative and words.find_name(name, settings.columns.unchecked) is None:
            used = words.find_name(name, named) is not None
            pooled = words.find_name(name, settings.columns.other) is not None
            found.append(_Column(name, values, name.removesuffix(" (file)"), used, pooled))
    yield from found
    for part in _id_parts(study, (_BATCH_LABEL, *_ID_WORDS)):
        if _is_new(part, found):
            yield part


def _id_parts(study: Study, patterns: Sequence[str]) -> Iterator[_Column]:
    if not (study.groups or study.times):  # ids that begin alike may then be those of one group
        return
    ids = study.design.index.to_series().astype(object)
    if patterns is _ID_UNITS and 1 < len(study.times) <= 30:
        times = "|".join(re.escape(f"{time:g}") for time in study.times)
        patterns = (*patterns, f"^(.+?)[-_. ]?(?:{times})$")
    for pattern in patterns:
        part = ids.str.extract(pattern)[0]
        if part.notna().all() and 1 < part.nunique() < len(part):
            spec = {"from": "sample", "pattern": pattern}
            yield _Column(f"id part, as {part.iloc[0]}", part.astype(object), spec)


def _is_new(part: _Column, columns: Sequence[_Column]) -> bool:
    return not any(np.array_equal(part.codes, column.codes) for column in columns)


def _judge(
    column: _Column, design: Variation, roles: dict[str, Any], others: Sequence[_Column]
) -> None:
    """Say how a column lies, and whether it is confounded, out of balance or a pooled factor."""
    codes = column.codes
    steady = nested(design.series, codes) or (column.numeric and not column.technical)
    units = design.series if steady else design.sample
    crossing = not nested(design.subject, codes) and (column.technical or not column.numeric)
    held = _widest_block(others, units)
    if crossing and levels(design.subject) < levels(units):
        held = [design.subject]
    numbers = column.values.rank(pct=True).fillna(0.5).to_numpy() if column.numeric else codes
    found = design.measure(numbers, units, *held)
    column.share = found.share

    factors = {"group": design.group, "time": design.time, "group and time": design.cell}
    ties = {name: islands(codes, factor) - 1 for name, factor in factors.items()}
    tied = [name for name in ties if ties[name]]
    if np.array_equal(codes, design.subject) and not column.numeric:
        column.lies = "the same as subject"
    elif tied and (not column.numeric or nested(design.cell, codes)):
        against = "group and time" if ties["group and time"] > ties[tied[0]] else tied[0]
        column.lies = f"tied to {against}"
        if nested(codes, factors[against]):
            same = np.array_equal(codes, factors[against])
            column.lies = f"the same as {against}" if same else f"nested in {against}"
        column.caution = _confounded(column, design, found, against)
    elif _is_uneven(column, found):
        column.lies = "out of balance"
        if not column.used and (steady or column.technical):
            column.caution = _imbalance(column, design, found)
    else:
        column.lies = "crossed"
    if not column.caution and not tied and not (column.used or column.pooled):
        column.caution = _pooled(column, design, found, roles)


def _confounded(column: _Column, design: Variation, found: Measured, tie: str) -> Caution | None:
    """A batch that cannot be told from the design. Another name for the groups does no harm."""
    inseparable = np.isnan(found.share)
    by_sex = any(re.search(r"(?i)male|men\b|\b[mf]\b", group) for group in design.study.groups)
    suspect = column.technical or (column.name in words.SEX and not by_sex)
    if not (suspect and (inseparable or found.p < _CARRIES)):
        shared = levels(column.codes) < levels(design.subject)
        if not (column.housing and inseparable and shared):
            return None
    text = (
        f"What is due to {column.title} cannot be told from what is due to {tie}, since it is "
        f"{column.lies}. Differences by {tie} may come from it alone."
    )
    if _holds_subjects(column.codes, design.subject, design):
        fix = {"columns": {"subject": column.spec}}
        remedy = f"To test the groups against the spread between its levels, set {flow(fix)}."
        return Caution("confounded", f"{text} {remedy}", fix)
    remedy = "No analysis can mend that: confirm the findings in samples that are mixed over it."
    return Caution("confounded", f"{text} {remedy}")


def _is_uneven(column: _Column, found: Measured) -> bool:
    if column.name in _PERIOD:
        return found.imbalance > _UNEVEN_PERIODS
    return found.p_imbalance < (_UNEVEN_BATCH if column.technical else _UNEVEN)


def _imbalance(column: _Column, design: Variation, found: Measured) -> Caution | None:
    """Other columns may be outcomes, which must not be held equal, so `other` excuses them."""
    known = column.technical or column.housing or column.name in _COVARIATE
    unknown = not (column.pooled or column.name in words.DESIGN) and levels(column.codes) <= 12
    if not (column.name in _PERIOD or (found.p < _CARRIES and (known or unknown))):
        return None
    if not isinstance(column.spec, str):
        return None
    fix = {"changes": {"covariates": [column.name]}}
    if column.values.dtype.kind == "f" and not column.numeric and levels(column.codes) > 2:
        fix["changes"]["categorical"] = [column.name]
    where = "times" if not design.group.any() else "groups"
    if design.group.any() and not nested(design.series, column.codes) and column.technical:
        where = "groups and times" if design.time.any() else where
    carries = f" and carries {found.share:.0%} of the variation" if found.p < _CARRIES else ""
    text = (
        f"{column.title} is out of balance over the {where}{carries}, so its effect can pass for "
        f"theirs. To hold it equal, set {flow(fix)}. If it is itself an outcome, list it under "
        "columns: {unchecked: [...]}."
    )
    return Caution("imbalance", text, fix)


def _pooled(
    column: _Column, design: Variation, found: Measured, roles: dict[str, Any]
) -> Caution | None:
    """A column with a few levels, all of which nearly every group has at every time.

    It is named like a treatment, is as balanced as only a design makes it, or parts the samples as
    tissues do. Sex must show in the values.
    """
    name = column.name
    timed = name in words.TIME and not design.study.times and "date" not in words.key(name)
    by_name = timed or name in words.GROUP
    sex = name in words.SEX
    other_role = name in words.DESIGN or column.technical or name in _COVARIATE
    if other_role and not (by_name or sex):
        return None
    if column.values.isna().any() or levels(column.codes) > 12:
        return None
    sizes = pd.Series(design.subject).groupby([design.cell, column.codes]).nunique()
    sizes = sizes.unstack(fill_value=0)
    if (sizes.min(axis=1) > 1).mean() < 0.75:
        return None
    balanced = (sizes.max(axis=1) <= 1.25 * sizes.min(axis=1) + (not sex)).mean() > 0.7
    few = levels(column.codes) <= 4 and isinstance(column.spec, str)
    designed = few and (by_name or (balanced and (not sex or found.p < _ALIKE)))
    if not (timed or designed or (found.share > _LARGE_SHARE and found.p < _ALIKE)):
        return None
    group = roles.get("group", [])
    factors = [*(group if isinstance(group, list) else [group]), column.spec]
    fix: dict[str, Any] = {"columns": {"group": factors if factors[1:] else column.spec}}
    if timed:
        fix = {"columns": {"time": column.spec}}
    elif not nested(design.series, column.codes):
        fix["subjects_within_groups"] = False
    shown = listing(map(exact_text, column.values.unique()))
    text = (
        f"The levels of {column.title} ({shown}) look like a factor of the design, but are pooled, "
        f"which can hide an effect. To test it, set {flow(fix)}."
    )
    if isinstance(column.spec, str):
        text += " To pool it on purpose, list it under columns: {other: [...]}."
    return Caution("pooled-factor", text, fix)


def _holds_subjects(labels: np.ndarray, units: np.ndarray, design: Variation) -> bool:
    """Whether each label gathers whole units of one group, and each group has several labels."""
    if not (nested(units, labels) and nested(labels, design.group)):
        return False
    per_group = pd.Series(labels).groupby(design.group).nunique()
    return 3 < levels(labels) < 0.7 * levels(units) and per_group.min() > 1


def _widest_block(columns: Sequence[_Column], units: np.ndarray) -> list[np.ndarray]:
    """The crossed column that carries most, such as a batch. Left in, it hides the others."""
    blocks = [c for c in columns if c.lies == "crossed" and c.technical and c.share > 0.05]
    blocks = [column for column in blocks if nested(units, column.codes)]
    return [max(blocks, key=lambda column: column.share).codes] if blocks else []


def _true_unit(columns: Sequence[_Column], design: Variation) -> _Column | None:
    """The widest column whose samples are alike beyond their subjects, with its caution.

    Injections gather in animals, and animals in cages. Each is tested on the means of the last.
    """
    study = design.study
    alone = levels(design.subject) == len(design.sample)
    confirmed = "subject" in study.design and study.units.tolist() == list(study.design.index)
    options = []
    for column in columns:
        counted = column.housing or (alone and (column.person or column.name in words.REPLICATE))
        unknown = column.name not in words.DESIGN and not (column.pooled or column.technical)
        unknown &= np.bincount(column.codes).max() < len(column.codes) / 3  # a trait, not a cage
        unusable = column.used or column.caution or column.numeric or column.values.isna().any()
        if (counted or unknown) and not unusable and (column.housing or not confirmed):
            labels = codes_of(design.group, column.codes) if counted else column.codes
            options.append((column, labels))
    units = design.subject
    best = None
    kind = ""
    for column, labels in sorted(options, key=lambda option: -levels(option[1])):
        if not _holds_subjects(labels, units, design):
            continue
        # Numbers that recur across the groups name different cages only if they act differently.
        restarts = levels(labels) > levels(column.codes)
        crosses = restarts and column.person
        held = [column.codes] if restarts and not crosses else []
        found = design.measure(labels, units, *held, *_widest_block(columns, units))
        if found.p >= (_CAGES_ALIKE if column.housing else _ALIKE):
            continue
        together = np.median(np.bincount(codes_of(design.cell, labels))) > 1
        copies = found.share > _COPY_SHARE or column.name in words.DESIGN
        if alone and together and not copies and not isinstance(column.spec, str):
            continue
        # Without times, a subject's visits cannot be told from its injections.
        visits = not study.times and isinstance(column.spec, str)
        together &= not visits or column.name in words.REPLICATE
        if column.housing or not alone or (together and not copies and not kind):
            kind = "nested"
        elif kind != "nested":
            kind = "replicates" if together else "repeated-subjects"
        column.share = found.share
        units = labels
        best = column, restarts and not crosses
    if best is None:
        return None
    column, restarts = best
    fix: dict[str, Any] = {"columns": {"subject": column.spec}}
    if restarts:
        fix["subjects_within_groups"] = True
    cause = {
        "nested": "Subjects that share {} resemble one another, as in a cage or a litter, and "
        "each group has its own. Such a set counts once, or the tests find too much",
        "replicates": "Samples that share {} are nearly the same, like repeated injections, but "
        "each counts as a subject of its own. The tests then find too much",
        "repeated-subjects": "Each sample counts as a subject of its own, but those that share {} "
        "resemble one another. If they are from one subject, the tests are not valid as they stand",
    }
    text = (
        f"{cause[kind].format(column.title)}: set {flow(fix)}, which makes "
        f"{count(levels(units), 'subject')} of {levels(design.subject):,}."
    )
    if kind != "nested":
        text += " If they are independent, set columns: {subject: sample}."
    column.lies = "nested in group" if design.group.any() else "holds several samples"
    column.caution = Caution(kind, text, fix)
    return column


def _crossover(design: Variation) -> Iterator[Caution]:
    """Ids that recur across groups, unless the values show that they are the same subjects."""
    if not {"subject", "group"} <= set(design.study.design):
        return
    arms = design.study.design.dropna(subset="group").groupby("subject")["group"].nunique()
    crossing = arms.index[arms > 1]
    if crossing.empty:
        return
    remedies = (
        "If the ids start again in each group, set subjects_within_groups: true. If subjects did "
        "cross over, set it to false."
    )
    if len(crossing) < len(arms) / 2:
        yield Caution(
            "crossover",
            f"{count(len(crossing), 'subject')} of {len(arms):,} ({listing(crossing)}) "
            f"{agreeing(len(crossing), 'is', 'are')} in more than one group, and will count as "
            f"crossing over. Check the group of these samples for a slip. {remedies}",
        )
    elif design.measure(design.subject, design.series).p >= _SAME_SUBJECTS:
        yield Caution(
            "crossover",
            f"The subject ids {listing(crossing, 4)} recur across groups, so the study is analysed "
            f"as a crossover of {count(len(arms), 'subject')}, but the values do not show that "
            f"they are the same subjects. {remedies}",
            {"subjects_within_groups": True},
        )
