"""Features over time: each subject's curve, and the group means."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

from metabkit import charts
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.core.timecourse import ONLY_GROUP
from metabkit.core.wording import count

MOST_PANELS = 30
MOST_SUBJECTS = 100  # whose curves are drawn
_MOST_BINS = 6


def plot(
    study: Study,
    features: str | Sequence[str],
    *,
    subjects: bool = True,
    fitted: pd.DataFrame | None = None,
    chosen: bool = False,
    width: float | None = None,
    height: float | None = None,
    title: str | None = None,
) -> charts.Chart:
    """A panel per feature, or one full-size chart. Without `subjects`, the group means alone.

    A feature that preprocessing dropped is drawn as it was read, on the study's scale. `fitted`
    (feature, group, time, value, lower, upper) takes the place of the means and standard errors.
    `chosen` says that the features were picked for their evidence, and not by the user.
    """
    names = list(dict.fromkeys([features] if isinstance(features, str) else features))
    if not names:
        return charts.message(title or "Time profiles", "No feature was chosen.")
    if len(names) > MOST_PANELS:
        raise InputError(f"At most {MOST_PANELS} features fit in one chart. Name fewer features.")
    points = _points(study, names)
    missing = int(points["value"].isna().sum())
    points = points.dropna(subset="value")
    if points.empty:
        return charts.message(title or ", ".join(names), "No sample has a value.")
    timed = "time" in points
    if fitted is None:
        times, pooling = shared_times(study) if timed else (None, "")
        means = _means(points, times)
        notes = [f"Group means ± one standard error{pooling}."]
    else:
        means = _clip_infinite(fitted, points)
        notes = ["Fitted levels with 95% intervals."]
        if np.isinf(fitted[["lower", "upper"]].to_numpy()).any():
            notes.append("An interval with no end runs beyond all the samples.")
    table = means.assign(part="mean")
    if subjects:
        points, sampled = _some_subjects(points)
        notes += sampled
        table = pd.concat([table, points.assign(part="sample")])

    has_curves = timed and points.duplicated(["feature", "group", "subject"]).any()
    if subjects:
        notes[0] += " Thin lines are subjects." if has_curves else " Small points are samples."
    if points["censored"].any():
        marked = " (triangles)" if subjects else ""
        effect = ", which raises means" if fitted is None else ""
        notes.append(f"Values below the detection limit{marked} stand at it{effect}.")
    if missing and subjects:
        notes.append(f"Not drawn: {count(missing, 'missing value')}.")
    notes += _dropped(study, names)
    if chosen and len(names) < (total := study.values.shape[1]):
        notes.append(f"These are {len(names)} of {total:,} features, chosen for their evidence.")
    band = timed and fitted is not None and study.own_times
    # Checking each piece against the schema would slow the search box.
    with debug_mode(False):
        layers = _layers(
            study, table, timed=timed, has_curves=bool(has_curves and subjects), band=band
        )
        chart = charts.panels(layers, table, "feature", names, own_y=True)
        finished = charts.finish(chart, names[0] if len(names) == 1 else "Time profiles", notes)
    return charts.restyle(finished, width=width, height=height, title=title)


def plotted_values(study: Study, names: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What is drawn of the samples that are no QCs, and which cells stand at a detection limit."""
    read = study.raw or study
    ids = study.design.index
    kept = [name for name in names if name in study.values]
    dropped = [name for name in names if name not in study.values]
    charts.feature_names(dropped, read.values.columns)
    base = study.log_base if any(step.name == "log" for step in study.steps) else None

    def gather(processed: pd.DataFrame | None, as_read: pd.DataFrame | None) -> pd.DataFrame:
        first, rest = (
            (pd.DataFrame() if table is None else table).reindex(index=ids, columns=columns)
            for table, columns in ((processed, kept), (as_read, dropped))
        )
        rest = rest.astype(float)
        rest = np.log(rest.where(rest > 0)) / np.log(base) if base else rest
        return first.astype(float).join(rest)[list(names)]

    values = gather(study.values, read.values)
    limits = gather(study.limits, read.limits)
    # A limit that the file did not state lies at or below the smallest value.
    limits = limits.mask(np.isinf(limits), values.min(), axis=1)
    return values.fillna(limits), values.isna() & limits.notna()


@lru_cache(maxsize=1)
def shared_times(study: Study) -> tuple[pd.Series, str]:
    """For each sample, the time at which it joins a mean, and words on how if that is not plain."""
    if not study.own_times:
        return study.visit_times, ""
    if study.visits:
        return study.visit_times, ", at the nearest planned visit"
    times = study.design["time"]
    groups = max(len(study.groups), 1)
    per_subject = study.units.value_counts().median()
    bins = int(max(per_subject, min(_MOST_BINS, len(times) // (4 * groups)), 1))
    spans = pd.qcut(times, bins, duplicates="drop", labels=False)
    return times.groupby(spans).transform("mean"), ", over neighbouring times"


def _points(study: Study, names: Sequence[str]) -> pd.DataFrame:
    """A row per feature and sample. A sample that has no place on the chart has no value."""
    design = study.design
    values, censored = plotted_values(study, names)
    places = pd.DataFrame({"sample": design.index.to_series(), "subject": study.units})
    places["group"] = design["group"] if study.groups else ONLY_GROUP
    places = places.assign(time=design["time"]) if study.times else places
    values = values.where(places.notna().all(axis=1), axis=0)
    parts = [places.assign(feature=n, value=values[n], censored=censored[n]) for n in names]
    return pd.concat(parts, ignore_index=True)


def _some_subjects(points: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Of a large study, the points of evenly spaced subjects in each group, and a note on that."""
    series = points[["group", "subject"]].drop_duplicates()
    total = series["subject"].nunique()
    if total <= MOST_SUBJECTS:
        return points, []
    by_group = series.groupby("group")["subject"]
    step = np.ceil(by_group.transform("size") * by_group.ngroups / MOST_SUBJECTS)
    drawn = series[by_group.cumcount() % step == 0]
    note = f"A sample of {drawn['subject'].nunique()} of the {total:,} subjects is drawn."
    return points.merge(drawn), [f"{note} The thick lines and bars are of all."]


def _means(points: pd.DataFrame, times: pd.Series | None) -> pd.DataFrame:
    """Each subject counts once in a mean, however many samples it has there."""
    keys = ["feature", "group", *([] if times is None else ["time"])]
    points = points if times is None else points.assign(time=points["sample"].map(times))
    by_subject = points.groupby([*keys, "subject"])["value"].mean()
    table = by_subject.groupby(keys).agg(value="mean", error="sem", subjects="size").reset_index()
    error = table.pop("error").fillna(0)
    return table.assign(lower=table["value"] - error, upper=table["value"] + error)


def _clip_infinite(fitted: pd.DataFrame, points: pd.DataFrame) -> pd.DataFrame:
    """Fitted levels that can be drawn: an infinite end lies just beyond all else in its panel."""
    ends = fitted[["value", "lower", "upper"]]
    finite = ends.where(np.isfinite(ends)).assign(feature=fitted["feature"])
    drawn = pd.concat([finite.melt("feature", value_name="y"), points.assign(y=points["value"])])
    low, high = (
        fitted["feature"].map(drawn.groupby("feature")["y"].agg(f)) for f in ("min", "max")
    )
    margin = 0.1 * (high - low)
    return fitted.assign(
        value=finite["value"],
        lower=ends["lower"].clip(low - margin, high + margin),
        upper=ends["upper"].clip(low - margin, high + margin),
    )


def _layers(
    study: Study, table: pd.DataFrame, *, timed: bool, has_curves: bool, band: bool
) -> list[Any]:
    groups = study.groups or [ONLY_GROUP]
    level = charts.value_title(study)
    by_group = alt.X("group:N", sort=groups, title=None, axis={"labelAngle": 0, "labelLimit": 140})
    x = charts.time_axis(study) if timed else by_group
    y = alt.Y("value:Q", title=level, scale={"zero": False, "padding": 8})
    colour = charts.colour("group", groups)
    colour = colour if timed and study.groups else colour.legend(None)

    def tooltip(*fields: str) -> list[alt.Tooltip]:
        where = ["group:N", "time:Q"] if timed else ["group:N"]
        shown = map(alt.Tooltip, [*fields, *where])
        return [*shown, alt.Tooltip("value:Q", format=".4~g")]

    def layer(rows: str, mark: Any, **channels: Any) -> alt.Chart:
        encoding = alt.FacetedEncoding(**{"x": x, "y": y, "color": colour, **channels})
        return alt.Chart(mark=mark, transform=[{"filter": rows}], encoding=encoding)

    sample = "datum.part == 'sample'"
    mean = "datum.part == 'mean'"
    layers = []
    if has_curves:
        thin = {"type": "line", "strokeWidth": 0.8, "opacity": 0.35}
        layers.append(layer(sample, thin, detail=alt.Detail("subject:N")))
    for censored, mark in (
        (False, {"type": "circle", "size": 18, "opacity": 0.5}),
        (True, {"type": "point", "shape": "triangle-down", "size": 50, "strokeWidth": 1.2}),
    ):
        # Vega warns of a layer that a filter leaves empty.
        if "censored" in table and (table["censored"] == censored).any():
            rows = f"{sample} && {'' if censored else '!'}datum.censored"
            mark |= {} if timed else {"xOffset": -14}
            layers.append(layer(rows, mark, tooltip=tooltip("sample:N", "subject:N")))
    spread = {"type": "area", "opacity": 0.18} if band else {"type": "rule", "strokeWidth": 1.5}
    layers.append(layer(mean, spread, y=alt.Y("lower:Q", title=level), y2=alt.Y2("upper:Q")))
    if timed:
        layers.append(layer(mean, {"type": "line", "strokeWidth": 2.5}))
    dot = {"type": "circle", "size": 55, "opacity": 1}
    counted = ["subjects:Q"] if "subjects" in table else []
    return layers if band else [*layers, layer(mean, dot, tooltip=tooltip(*counted))]


def _dropped(study: Study, names: Sequence[str]) -> list[str]:
    reasons = {name: why for step in study.steps for name, why in step.dropped_features.items()}
    return [
        f"{name} is shown as read. The analyses leave it out: {reasons.get(name, 'filtered')}."
        for name in names
        if name not in study.values
    ]
