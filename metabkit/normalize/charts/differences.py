"""Differences between groups: volcano plots, and one feature's means."""

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.errors import InputError, suggest
from metabkit.normalize import screen
from metabkit.normalize.charts import common
from metabkit.normalize.result import Result

_MAX_PANELS = 24
_STATES = ["Higher, passes", "Lower, passes", "Does not pass"]


def volcano(
    fit: Result, group: str | None, reference: str | None, time: float | None
) -> charts.Chart:
    """A panel per comparison, with the screen's own statistic up the side."""
    study, table, statistic = fit.study, fit.contrasts, screen.statistic(fit.settings)
    for column, wanted in (("group", group), ("reference", reference), ("time", time)):
        if wanted is not None:
            if not (table[column] == wanted).any():
                known = table[column].dropna().unique()
                raise InputError(f'No comparison has {column} "{wanted}". {suggest(wanted, known)}')
            table = table[table[column] == wanted]
    table = table.dropna(subset=statistic)
    # Values around zero have no fold change.
    ratios = table["fold_change"].notna().all() or study.log_base is not None
    table = table.assign(
        x=np.log2(table["fold_change"]) if ratios else table["difference"],
        y=-np.log10(table[statistic].clip(lower=1e-300)),
    ).dropna(subset="x")
    if table.empty:
        return charts.message("Volcano plots", "No comparison between groups could be tested.")

    times = len(study.times)
    parts = [rows for _, rows in screen.comparisons(table, study)]
    subtitle = [f"Coloured points pass the screen: {screen.describe(fit.settings)}."]
    if len(parts) > _MAX_PANELS:
        subtitle.append(f"The {_MAX_PANELS} of {len(parts)} comparisons where most features pass.")
        best = np.argsort([-rows["passed"].sum() for rows in parts], kind="stable")[:_MAX_PANELS]
        parts = [parts[i] for i in sorted(best)]
    reach, top = max(table["x"].abs().max(), 1e-9) * 1.05, max(table["y"].max(), 1.5) * 1.08
    panels = []
    for rows in parts:
        first = rows.iloc[0]
        name = f"{first['group']}\nvs {first['reference']}"
        name += f"\ntime {study.time_label(first['time'])}" if times > 1 else ""
        kept = _thinned(rows, reach, top, common.MAX_ROWS // len(parts))
        panels.append(kept.assign(panel=name, label=_labels(kept, top)))
    points = pd.concat(panels)
    if len(points) < sum(map(len, parts)):
        subtitle.append("Where points overlap, one is drawn for all.")
    state = np.where(points["passed"], np.where(points["x"] > 0, *_STATES[:2]), _STATES[2])
    shown = ["feature", "fold_change", statistic]
    points = (
        points[[*shown, "x", "y", "panel", "label"]].assign(state=state).round({"x": 6, "y": 3})
    )

    columns = min(len(parts), times if 2 < times < 6 else 3 + (times > 5))
    x = alt.X("x:Q", title="log2 fold change" if ratios else "Difference")
    y = alt.Y("y:Q", title=f"−log10 {statistic}", scale=alt.Scale(domain=[0, top], nice=False))
    base = alt.Chart().encode(x=x.scale(domain=[-reach, reach], nice=False), y=y)
    colours = alt.Scale(domain=_STATES, range=[charts.VERMILION, charts.BLUE, "#B5B5B5"])
    layers = [
        base.mark_circle(size=45 if len(points) < 300 else 18, opacity=0.8).encode(
            color=alt.Color("state:N", scale=colours, title=None, legend=alt.Legend(orient="top")),
            tooltip=charts.tooltips(points[shown]),
        )
    ]
    width = min(480, 780 // columns - 10)
    inwards = alt.ExprRef("datum.x > 0 ? 'right' : 'left'")
    text = base.mark_text(align=inwards, dy=-8, fontSize=10, limit=width // 2)
    layers.append(text.transform_filter("datum.label").encode(text="feature:N"))
    header = alt.Header(labelExpr="split(datum.value, '\\n')", labelLimit=width)
    order = list(dict.fromkeys(points["panel"]))
    chart = alt.LayerChart(layer=layers, data=points, width=width, height=min(width * 0.75, 280))
    facet = alt.Facet("panel:N", sort=order, title=None, header=header)
    return charts.finish(chart.facet(facet, columns=columns), "Volcano plots", subtitle)


def _thinned(rows: pd.DataFrame, reach: float, top: float, most: int) -> pd.DataFrame:
    """At most `most` points, passing ones last: one per square of the finest grid that fits."""
    rows, squares = rows.sort_values("y", ascending=False), 400.0
    kept = rows
    while len(kept) > most:
        place = (rows[["x", "y"]] / [2 * reach, top] * squares).round().assign(p=rows["passed"])
        kept, squares = rows[~place.duplicated()], squares / 1.2
    return kept.sort_values("passed", kind="stable")


def _labels(rows: pd.DataFrame, top: float) -> pd.Series:
    """The highest passing points, as long as their names do not collide."""
    chosen: dict[int, float] = {}
    for index, y in rows.loc[rows["passed"], "y"].nlargest(4).items():
        if all(abs(y - other) > 0.08 * top for other in chosen.values()):
            chosen[index] = y
    return pd.Series(rows.index.isin(list(chosen)), rows.index)


def means(fit: Result, feature: str | None) -> charts.Chart:
    """Means with intervals and letters, above a grid of fold changes."""
    study, total = fit.study, fit.study.values.shape[1]
    most = min(300, common.MAX_ROWS * total // (len(fit.means) + len(fit.contrasts)))
    names, parameter, subtitle = common.pick(fit, feature, common.by_evidence(fit), most)
    keys = {name: key for key, name in enumerate(names)}
    times = [study.time_label(time) for time in study.times] if len(study.times) > 1 else []
    groups = list(dict.fromkeys(fit.means["group"]))

    def rows(table: pd.DataFrame) -> pd.DataFrame:
        table = table[table["feature"].isin(names)]
        when = table["time"].map(study.time_label) if times else ""
        return table.assign(key=table["feature"].map(keys), time=when)

    table = rows(fit.means).dropna(subset="mean").drop(columns="feature")
    table = table.assign(top=table["upper"].fillna(table["mean"]))
    base = alt.Chart(table).transform_filter(common.PICKED)
    colour = charts.colour("group", groups)
    if times:
        x = alt.X("time:N", title="Time", scale=alt.Scale(domain=times), axis=_upright())
        base = base.encode(x=x, xOffset=alt.XOffset("group:N", sort=groups), color=colour)
    else:
        axis = _upright(0 if len(groups) < 6 else -45, charts.WIDTH / min(len(groups), 4) - 10)
        x = alt.X("group:N", title=None, scale=alt.Scale(domain=groups), axis=axis)
        base = base.encode(x=x, color=colour.legend(None))
    y = alt.Y(title=charts.value_title(study), scale=alt.Scale(zero=False, padding=18))
    tips = charts.tooltips(table[["group", "n", "mean", "lower", "upper"]])
    layers = [
        base.mark_rule(strokeWidth=1.5).encode(
            y=y.field("lower").type("quantitative"), y2="upper:Q"
        ),
        base.mark_circle(size=70, opacity=1).encode(y="mean:Q", tooltip=tips),
        base.transform_filter("isValid(datum.letters)")
        .mark_text(dy=-9, fontSize=13)
        .encode(y="top:Q", text="letters:N"),
    ]
    if times:
        layers.insert(0, base.mark_line(strokeWidth=1, opacity=0.6).encode(y="mean:Q"))
    panels = [alt.LayerChart(layer=layers, width=charts.WIDTH, height=240)]
    if len(fit.contrasts):
        panels.append(_fold_grid(rows(fit.contrasts), times, screen.statistic(fit.settings)))
        subtitle.append(
            f"Bars are 95% intervals. Groups with no letter in common differ at "
            f"p_{fit.settings.test} < {fit.settings.alpha:g}, not corrected for the many features."
        )
    chart = alt.VConcatChart(vconcat=panels).add_params(parameter)
    return charts.finish(chart, "Group means of the normalized values", subtitle)


def _upright(angle: int = 0, limit: float = 90) -> alt.Axis:
    return alt.Axis(labelAngle=angle, labelLimit=limit, labelOverlap=not angle and limit <= 90)


def _fold_grid(table: pd.DataFrame, times: list[str], statistic: str) -> alt.LayerChart:
    table = table.assign(pair=table["group"] + " vs " + table["reference"])
    pairs = list(dict.fromkeys(table["pair"]))
    table = table[["key", "pair", "time", "fold_change", statistic, "passed"]]
    base = (
        alt.Chart(table.dropna(subset="fold_change"))
        .transform_filter(common.PICKED)
        .encode(
            x=alt.X("time:N", scale=alt.Scale(domain=times or [""]), axis=None),
            y=alt.Y("pair:N", scale=alt.Scale(domain=pairs), title=None).axis(
                orient="right", labelLimit=300, ticks=False, domain=False, labelPadding=6
            ),
            tooltip=charts.tooltips(table[["pair", "fold_change", statistic]]),
        )
    )
    layers = [
        base.transform_filter("datum.passed").mark_rect(color=charts.YELLOW, opacity=0.5),
        base.mark_text(fontSize=12).encode(text=alt.Text("fold_change:Q", format=".3~r")),
    ]
    title = alt.Title("Fold changes; shaded ones pass the screen", fontSize=12, anchor="start")
    return alt.LayerChart(
        layer=layers,
        width=charts.WIDTH if times else 120,
        height=20 * len(pairs),
        title=title,
    )
