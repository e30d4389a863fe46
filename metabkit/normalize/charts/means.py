"""One feature's group means, above the sizes of their differences."""

from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.inference.design import Design
from metabkit.normalize import screen
from metabkit.normalize.charts import common
from metabkit.normalize.tables import with_fold_changes

if TYPE_CHECKING:
    from metabkit.normalize.result import Result

_MOST_VALUES = 60_000
_CURVE_POINTS = 30
# The width and the height of a number in the grid, in pixels.
_CELL = 44
_LINE = 16
_ASIDE = {"expr": "datum.aside"}


def means(fit: "Result", feature: str | None) -> charts.Chart:
    """Means with intervals and letters, and the samples where the means are the model's."""
    study = fit.study
    design = Design.of(fit.study)
    # A result saved by an earlier release has a mean at every time, and no curve.
    smooth = design.smooth and set(fit.means["time"]) <= set(design.times)
    with_samples = smooth or study.limits is not None
    most = min(
        300, charts.MOST_ROWS * study.values.shape[1] // (len(fit.means) + len(fit.contrasts))
    )
    if with_samples:
        most = min(most, _MOST_VALUES // (3 * len(design.rows) + 60 * len(design.groups)))
    names, parameter, subtitle = common.feature_picker(fit, feature, common.by_evidence(fit), most)
    keys = {name: key for key, name in enumerate(names)}
    groups = design.groups
    timed = design.is_time_course
    # Groups stand a few pixels apart, so that their bars do not hide each other.
    places = (np.arange(len(groups)) - (len(groups) - 1) / 2) * min(9, 36 / len(groups))
    aside = dict(zip(groups, places * timed, strict=True))

    def rows(table: pd.DataFrame) -> pd.DataFrame:
        table = table[table["feature"].isin(names)]
        return table.assign(key=table["feature"].map(keys))

    table = rows(fit.means).dropna(subset="mean").drop(columns="feature")
    bound = np.isinf(table["upper"] - table["lower"])
    table = table.replace([-np.inf, np.inf], np.nan)
    table = table.assign(
        bottom=table["lower"].fillna(table["mean"]),
        top=table["upper"].fillna(table["mean"]),
        bound=bound,
        aside=table["group"].map(aside),
    )
    colour = charts.colour("group", groups)
    x = charts.time_axis(study).scale(**_span(study.times)) if timed else _group_axis(groups)
    colour = colour if timed and len(groups) > 1 else colour.legend(None)
    y = alt.Y(title=charts.value_title(study), scale=alt.Scale(zero=False, padding=18))
    base = alt.Chart(table).transform_filter(common.PICKED).encode(x=x, color=colour)
    where = ["group", "time"] if timed else ["group"]
    tips = charts.tooltips(table[[*where, "n", "mean", "lower", "upper"]])
    shape = {"expr": "datum.bound ? 'triangle-down' : 'circle'"}
    layers = [
        base.mark_rule(strokeWidth=1.5, xOffset=_ASIDE).encode(
            y=y.field("bottom").type("quantitative"), y2="top:Q"
        ),
        base.mark_point(size=80, opacity=1, filled=True, shape=shape, xOffset=_ASIDE).encode(
            y="mean:Q", tooltip=tips
        ),
        base.transform_filter("isValid(datum.letters)")
        .mark_text(dy=-9, fontSize=13, xOffset=_ASIDE)
        .encode(y="top:Q", text="letters:N"),
    ]
    if smooth:
        curves = _unpacked(alt.Chart().mark_line(xOffset=_ASIDE), _curves(table, design, aside))
        layers.insert(0, curves.encode(x=x, y="value:Q", color=colour))
        subtitle.append(
            "Subjects have their own times. The model's curves are compared at the large points."
        )
    elif timed:
        line = base.mark_line(strokeWidth=1, opacity=0.6, xOffset=_ASIDE)
        layers.insert(0, line.encode(y="mean:Q"))
    if with_samples:
        samples = _samples(fit, design, names, aside)
        points = _unpacked(common.points(colour, 0.4, xOffset=_ASIDE), samples)
        layers.insert(0, points.encode(x=x, y="value:Q"))
        if any(any(row["censored"]) for row in samples):
            subtitle.append(common.CENSORED)
            if bound.any():
                subtitle[-1] += " A filled one is a mean that may be lower still."
    panels = [alt.LayerChart(layer=layers, width=charts.WIDTH, height=240)]
    subtitle.append("Bars are 95% intervals.")
    if len(fit.contrasts):
        panels.append(_sizes(fit, rows(fit.contrasts), x if timed else None))
        subtitle[-1] += (
            f" Groups with no letter in common differ at p_{fit.settings.test} < "
            f"{fit.settings.q_threshold:g}, not corrected for the many features."
        )
    chart = alt.VConcatChart(vconcat=panels, params=[parameter.param])
    return charts.finish(chart, "Group means of the normalized values", subtitle)


def _span(times: list[float]) -> dict[str, Any]:
    return {"domain": [times[0], times[-1]], "padding": _CELL * 0.6, "nice": False, "zero": False}


def _group_axis(groups: list[str]) -> alt.X:
    angle = 0 if len(groups) < 6 else -45
    limit = charts.WIDTH / min(len(groups), 4) - 10
    axis = alt.Axis(labelAngle=angle, labelLimit=limit)
    return alt.X("group:N", title=None, scale=alt.Scale(domain=groups), axis=axis)


def _unpacked(chart: alt.Chart, rows: list[dict[str, Any]]) -> alt.Chart:
    """`chart` on the picked feature's `rows`, whose lists hold a number for each point."""
    steps: list[Any] = [
        {"filter": common.PICKED},
        {"flatten": ["time", "value", "censored"]},
        {"filter": "isValid(datum.value)"},
    ]
    return chart.properties(data=common.list_data(rows), transform=steps)


def _curves(table: pd.DataFrame, design: Design, aside: dict[str, float]) -> list[dict[str, Any]]:
    """Each group's spline, between the first and the last knot near which it was sampled."""
    rows = []
    for (key, group), knots in table.groupby(["key", "group"]):
        times = np.linspace(knots["time"].min(), knots["time"].max(), _CURVE_POINTS)
        if len(knots) == len(design.times):
            values = design.basis_at(times) @ knots["mean"].to_numpy()
        else:
            values = np.interp(times, knots["time"], knots["mean"])
        lists = {
            "time": common.rounded_list(times),
            "value": common.rounded_list(values),
            "censored": [],
        }
        rows.append({"key": int(key), "group": group, "aside": aside[group], **lists})
    return rows


def _samples(
    fit: "Result", design: Design, names: list[str], aside: dict[str, float]
) -> list[dict[str, Any]]:
    return [
        {
            "key": key,
            "group": group,
            "aside": aside[group] if design.is_time_course else -16,
            "time": np.nan_to_num(design.time[design.group == number]).tolist(),
            **common.sample_points(fit.study, name, design.rows[design.group == number]),
        }
        for key, name in enumerate(names)
        for number, group in enumerate(design.groups)
    ]


def _sizes(fit: "Result", table: pd.DataFrame, x: alt.X | None) -> alt.LayerChart:
    """A row of numbers for each pair of groups, under the times that they belong to."""
    study = fit.study
    statistic = screen.statistic(fit.settings)
    size = "fold" if study.log_base else "difference"
    times = np.unique(table["time"].dropna()) if x else np.array([])
    lines = _lines((times - study.times[0]) / np.ptp(study.times)) if x else [0]
    pairs = table["group"] + " vs " + table["reference"]
    sign = np.select([np.isinf(table["upper"]), np.isinf(table["lower"])], ["≥", "≤"], "")
    table = with_fold_changes(table, study.log_base).assign(pair=pairs, sign=sign)
    line = table["time"].map(dict(zip(times, lines, strict=True))) if x else 0
    table = table.assign(down=(line - max(lines) / 2) * _LINE).dropna(subset=size)
    table = table[["key", "pair", "time", "down", "sign", size, statistic, "passed"]]
    base = (
        alt.Chart(table)
        .transform_filter(common.PICKED)
        .transform_calculate(text=f"datum.sign + format(datum.{size}, '.3~r')")
        .encode(
            x=x or alt.value(_CELL),
            y=alt.Y("pair:N", scale=alt.Scale(domain=list(pairs.unique())), title=None).axis(
                orient="right", labelLimit=300, ticks=False, domain=False, labelPadding=6
            ),
            tooltip=charts.tooltips(table[["pair", size, statistic]]),
        )
    )
    down = {"expr": "datum.down"}
    shaded = {"expr": "datum.passed ? 0.5 : 0"}
    layers = [
        base.mark_tick(
            color=charts.YELLOW,
            opacity=shaded,
            size=_LINE,
            thickness=_CELL,
            orient="vertical",
            yOffset=down,
        ),
        base.mark_text(fontSize=12, yOffset=down).encode(text="text:N"),
    ]
    what = "Fold changes" if study.log_base else "Differences"
    title = alt.Title(f"{what}; shaded ones pass the screen", fontSize=12, anchor="start")
    height = (_LINE * (max(lines) + 1) + 6) * pairs.nunique()
    return alt.LayerChart(
        layer=layers, width=charts.WIDTH if x else 2 * _CELL, height=height, title=title
    )


def _lines(places: np.ndarray) -> list[int]:
    """For ascending shares of the axis, the first line of text that has room for each number."""
    ends: list[float] = []
    lines = []
    for place in places * (charts.WIDTH - 1.2 * _CELL):
        lines.append(next((i for i, end in enumerate(ends) if end <= place), len(ends)))
        ends[lines[-1] : lines[-1] + 1] = [place + _CELL]
    return lines
