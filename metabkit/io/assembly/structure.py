"""Design that a study has but was not told of: a second factor, repeated subjects, visits."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from metabkit.core.study import DESIGN, Study
from metabkit.io.cells import words
from metabkit.io.settings import Derived

SEX = words.Words("sex|gender")
_MAY_BE_SUBJECT = words.Words(*words.SUBJECT.patterns, r"(class|group)\d|id|name")
_ID_PARTS = ("^(.+)[-_. ]", "[-_. ](.+)$", r"^(.+?)[A-Za-z]+\d+$")  # less the first or last part
_FEATURES = 200  # enough to recognise a subject by
_SHUFFLES = 199


def spare_columns(study: Study) -> list[str]:
    """The sample columns that have no part in the design."""
    return [name for name in study.samples if name not in (*DESIGN, "qc", *study.factors)]


def _cells(study: Study) -> pd.Series:
    """Each study sample's group and time as a code. Own times count as one."""
    design = study.design
    keys = pd.DataFrame({"group": design.get("group", ""), "time": study.visit_times})
    by = ["group"] if study.own_times and not study.visits else ["group", "time"]
    return keys.groupby(by, dropna=False).ngroup()


def _profiles(study: Study) -> pd.DataFrame:
    """The study samples' ranks in some features: the same on any scale, and deaf to outliers."""
    step = math.ceil(study.values.shape[1] / _FEATURES)
    return study.values.iloc[:, ::step].loc[study.design.index].rank(pct=True)


def _alike(profiles: pd.DataFrame, labels: np.ndarray, strata: np.ndarray) -> bool:
    """Whether rows with one label are more alike than under any shuffle within the strata."""
    rows = (profiles - profiles.groupby(strata).transform("mean")).fillna(0).to_numpy()
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)
    order = np.argsort(labels := pd.factorize(labels)[0], kind="stable")
    starts = np.unique(labels[order], return_index=True)[1]

    def agreement(positions: np.ndarray) -> float:
        return float((np.add.reduceat(rows[positions[order]], starts) ** 2).sum())

    rng, places = np.random.default_rng(0), np.argsort(np.argsort(strata, kind="stable"))
    observed = agreement(np.arange(len(rows))) - 1e-9
    shuffles = (np.lexsort((rng.random(len(rows)), strata))[places] for _ in range(_SHUFFLES))
    return all(agreement(shuffled) < observed for shuffled in shuffles)


def _series_alike(study: Study, labels: pd.Series) -> bool:
    """`_alike` for whole subjects, each within its group, where `labels` describe subjects."""
    profiles = _profiles(study)
    profiles -= profiles.groupby(_cells(study)).transform("mean")
    groups = study.design.get("group", pd.Series("", profiles.index))
    series = profiles.groupby([groups, study.units, labels]).mean()
    groups, labels = (series.index.get_level_values(n) for n in (0, 2))
    return _alike(series, labels.to_numpy(), pd.factorize(groups)[0])


def same_across_groups(study: Study) -> bool:
    """Whether the values show that an id is one subject in all its groups, as in a crossover."""
    return _series_alike(study, study.units)


def pooled_factors(study: Study, names: Sequence[str]) -> list[str]:
    """Those of these columns that look like a factor crossed with the groups and times.

    Such a column has a few levels, nearly every group has them all at every time, and it is named
    like a treatment or is as balanced as only a design makes it. Sex must also show in the values.
    """
    found = []
    for name in names:
        column = study.samples.loc[study.design.index, name]
        timed = name in words.TIME and not study.times and "date" not in words.key(name)
        by_name = timed or name in words.GROUP
        if name in words.DESIGN and not by_name and name not in SEX:
            continue
        if column.isna().any() or not 1 < column.nunique() <= (12 if timed else 4):
            continue
        cells = _cells(study)
        sizes = study.units.groupby([cells, column]).nunique().unstack(fill_value=0)
        if (sizes.min(axis=1) > 1).mean() < 0.75:
            continue
        balanced = (sizes.max(axis=1) <= 1.25 * sizes.min(axis=1) + (name not in SEX)).mean() > 0.7
        if name in SEX and balanced:
            balanced = _series_alike(study, column)
        if by_name or balanced:
            found.append(name)
    return found


def hidden_subject(study: Study, names: Sequence[str]) -> str | Derived | None:
    """Without a subject column: a column, or the ids less their time, whose samples are alike."""
    design = study.design
    if "subject" in design:
        return None
    options: list[tuple[str | Derived, pd.Series]] = [
        (name, study.samples.loc[design.index, name])
        for name in names
        if name not in words.DESIGN or name in _MAY_BE_SUBJECT
    ]
    if 1 < len(study.times) <= 30:
        times = "|".join(re.escape(f"{time:g}") for time in study.times)
        for pattern in (*_ID_PARTS, f"^(.+?)[-_. ]?(?:{times})$"):
            part = design.index.to_series().str.extract(pattern)[0]
            options.append((Derived.parse({"from": "sample", "pattern": pattern}), part))
    for spec, labels in options:
        if labels.isna().any() or labels.nunique() > 0.6 * len(labels):
            continue
        groups = design.get("group", pd.Series("", design.index))
        nested = groups.groupby(labels).nunique().max() == 1
        if not nested or labels.groupby(groups).nunique().min() < 2 or labels.nunique() < 5:
            continue
        cells = _cells(study)
        if study.times and labels.groupby([cells, labels]).size().median() > 1:
            continue  # a cage or a batch: many samples at one time
        if _alike(_profiles(study), labels.to_numpy(), cells.to_numpy()):
            return spec
    return None


def planned_visits(study: Study) -> list[float]:
    """The visits that subjects' own times gather around. Empty if they share their times."""
    if len(study.times) < 3:
        return []
    seen = pd.DataFrame({"subject": study.units, "time": study.design["time"]})
    seen = seen.dropna().drop_duplicates().sort_values("time")
    times = seen["time"].to_numpy()
    if not study.own_times:  # perhaps a few samples were taken a little early or late
        uses = seen["time"].value_counts().sort_index()
        usual = uses.index[uses > uses.max() / 4].to_numpy()
        if not 1 < len(usual) < len(uses):
            return []
        off = np.abs(times[:, None] - usual).min(axis=1)
        return usual.tolist() if off.max() < np.diff(usual).min() / 4 else []
    per_subject = seen.groupby("subject")["time"]
    if study.destructive:
        number = min(4, len(seen) // max(8, 4 * len(study.groups)))
    else:
        number = int(per_subject.size().quantile(0.8, interpolation="higher"))
    if number < 2:
        return []
    starts = [np.quantile(times, (np.arange(number) + 0.5) / number)]
    if len(complete := seen[per_subject.transform("size") == number]) and not study.destructive:
        nth = complete.groupby("subject").cumcount()
        starts.append(complete["time"].groupby(nth).median().to_numpy())
    centres = min(
        (_medians(times, start) for start in starts),
        key=lambda found: np.abs(times[:, None] - found).min(axis=1).sum(),
    )
    if len(centres) < 2:
        return []
    gaps = np.diff(centres)
    room = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) / 12
    return [_roundest(centre, within) for centre, within in zip(centres, room, strict=True)]


def _medians(times: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """K-medians from these starting points."""
    for _ in range(20):
        nearest = np.abs(times[:, None] - centres).argmin(axis=1)
        centres = pd.Series(times).groupby(nearest).median().to_numpy()
    return centres


def _roundest(number: float, within: float) -> float:
    digits = -math.ceil(math.log10(within)) - 1
    while abs(round(number, digits) - number) > within:
        digits += 1
    return float(round(number, digits)) + 0.0
