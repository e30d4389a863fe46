"""Features over time: each subject's curve, and the group means."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.errors import InputError, count, suggest
from metabkit.study import Study
from metabkit.timecourse import ONLY_GROUP

MOST_PANELS = 30
_MOST_BINS = 6


def plot(
    study: Study,
    features: str | Sequence[str],
    *,
    subjects: bool = True,
    width: float | None = None,
    height: float | None = None,
    title: str | None = None,
) -> charts.Chart:
    """A panel per feature, or one full-size chart. Without `subjects`, the group means alone.

    A feature that preprocessing dropped is drawn as it was read, on the study's scale.
    """
    names = list(dict.fromkeys([features] if isinstance(features, str) else features))
    if not names:
        return charts.message(title or "Time profiles", "No feature was chosen.")
    if len(names) > MOST_PANELS:
        raise InputError(f"At most {MOST_PANELS} features fit in one chart. Name fewer features.")
    points = pd.concat([_points(study, name) for name in names], ignore_index=True)
    missing, points = int(points["value"].isna().sum()), points.dropna(subset="value")
    if points.empty:
        return charts.message(title or ", ".join(names), "No sample has a value.")
    timed = "time" in points
    times, pooling = _shared_times(study, points) if timed else (None, "")
    means = _means(points, times)
    table = pd.concat([means.assign(part="mean"), *[points.assign(part="sample")] * subjects])

    has_curves = timed and points.duplicated(["feature", "group", "subject"]).any()
    notes = [f"Group means ± one standard error{pooling}."]
    if subjects:
        notes[0] += " Thin lines are subjects." if has_curves else " Small points are samples."
    if points["censored"].any():
        mark = "▽ Below" if subjects else "Values below"
        notes.append(f"{mark} the limit of detection: taken at the limit, so means are too high.")
    if missing and subjects:
        notes.append(f"Not drawn: {count(missing, 'missing value')}.")
    notes += _dropped(study, names)
    layers = _layers(study, table, timed=timed, has_curves=bool(has_curves and subjects))
    chart = charts.panels(layers, table, "feature", names).resolve_scale(y="independent")
    finished = charts.finish(chart, names[0] if len(names) == 1 else "Time profiles", notes)
    return charts.restyle(finished, width=width, height=height, title=title)


def _points(study: Study, name: str) -> pd.DataFrame:
    """A row per sample that is no QC. A censored value stands at its limit."""
    read = study.raw or study
    if name not in study.values and name not in read.values:
        raise InputError(f'There is no feature "{name}". {suggest(name, read.values.columns)}')
    source, design = study if name in study.values else read, study.design
    values = source.values[name].reindex(design.index)
    limits = values * np.nan if source.limits is None else source.limits[name].reindex(design.index)
    if source is not study and study.log_base and any(step.name == "log" for step in study.steps):
        values, limits = (np.log(x.where(x > 0)) / np.log(study.log_base) for x in (values, limits))
    # A limit that the file did not state lies at or below the smallest value.
    limits = limits.replace(np.inf, values.min())
    ids = design.index.to_series()
    points = pd.DataFrame(
        {
            "feature": name,
            "sample": ids,
            "subject": design.get("subject", ids).fillna(ids),
            "group": design["group"] if study.groups else ONLY_GROUP,
            "value": values.fillna(limits),
            "censored": values.isna() & limits.notna(),
        }
    )
    points = points.assign(time=design["time"]) if study.times else points
    # A sample that has no place on the chart counts as missing.
    return points.assign(value=points["value"].where(points.notna().all(axis=1)))


def _shared_times(study: Study, points: pd.DataFrame) -> tuple[pd.Series, str]:
    """For each point, the time at which it joins a mean, and words on how, if that is not plain."""
    times = points["time"]
    if study.visits:
        return points["sample"].map(study.visit_times), ", at the nearest planned visit"
    if not study.own_times:
        return times, ""
    per_subject = points.groupby(["feature", "group", "subject"]).size().median()
    per_group = points.groupby(["feature", "group"]).size().median()
    bins = int(max(per_subject, min(_MOST_BINS, per_group // 4), 1))
    spans = pd.qcut(times, bins, duplicates="drop", labels=False).fillna(0)
    return times.groupby(spans).transform("mean"), ", over neighbouring times"


def _means(points: pd.DataFrame, times: pd.Series | None) -> pd.DataFrame:
    """Each subject counts once in a mean, however many samples it has there."""
    keys = ["feature", "group", *([] if times is None else ["time"])]
    by_subject = points.assign(time=times).groupby([*keys, "subject"])["value"].mean()
    table = by_subject.groupby(keys).agg(value="mean", error="sem", subjects="size").reset_index()
    error = table.pop("error").fillna(0)
    return table.assign(lower=table["value"] - error, upper=table["value"] + error)


def _layers(study: Study, table: pd.DataFrame, *, timed: bool, has_curves: bool) -> list[Any]:
    groups, level = study.groups or [ONLY_GROUP], charts.value_title(study)
    by_group = alt.X("group:N", sort=groups, title=None, axis={"labelAngle": 0, "labelLimit": 140})
    x = charts.time_axis(study) if timed else by_group
    y = alt.Y("value:Q", title=level, scale={"zero": False, "padding": 8})
    colour = charts.colour("group", groups)
    colour = colour if timed and study.groups else colour.legend(None)
    where = ["group:N", *["time:Q"] * timed, alt.Tooltip("value:Q", format=".4~g")]

    def layer(rows: str, mark: dict[str, Any], **channels: Any) -> alt.Chart:
        encoding = {"x": x, "y": y, "color": colour, **channels}
        return alt.Chart(mark=mark, transform=[{"filter": rows}]).encode(**encoding)

    sample, mean = "datum.part == 'sample'", "datum.part == 'mean'"
    layers = []
    if has_curves:
        thin = {"type": "line", "strokeWidth": 0.8, "opacity": 0.35}
        layers.append(layer(sample, thin, detail="subject:N"))
    for censored, mark in (
        (False, {"type": "circle", "size": 18, "opacity": 0.5}),
        (True, {"type": "point", "shape": "triangle-down", "size": 50, "strokeWidth": 1.2}),
    ):
        # Vega warns of a layer that a filter leaves empty.
        if "censored" in table and (table["censored"] == censored).any():
            rows = f"{sample} && {'' if censored else '!'}datum.censored"
            mark |= {} if timed else {"xOffset": -14}
            layers.append(layer(rows, mark, tooltip=["sample:N", "subject:N", *where]))
    spread = {"type": "rule", "strokeWidth": 1.5}
    layers.append(layer(mean, spread, y=alt.Y("lower:Q", title=level), y2="upper:Q"))
    if timed:
        layers.append(layer(mean, {"type": "line", "strokeWidth": 2.5}))
    dot = {"type": "circle", "size": 55, "opacity": 1}
    return [*layers, layer(mean, dot, tooltip=[*where, "subjects:Q"])]


def _dropped(study: Study, names: Sequence[str]) -> list[str]:
    reasons = {name: why for step in study.steps for name, why in step.dropped_features.items()}
    return [
        f"{name} is shown as read. The analyses leave it out: {reasons.get(name, 'filtered')}."
        for name in names
        if name not in study.values
    ]
