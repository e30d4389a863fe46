"""Volcano plots of the differences between groups."""

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.core.errors import InputError, suggest
from metabkit.normalize import screen
from metabkit.normalize.charts import common
from metabkit.normalize.phrases import time_in_words
from metabkit.normalize.result import Result
from metabkit.normalize.tables import with_fold_changes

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
    ratios = study.log_base is not None
    table = table.assign(
        x=table["difference"] * np.log2(study.log_base or 2),
        y=-np.log10(table[statistic].clip(lower=1e-300)),
        censored=np.isinf(table["upper"] - table["lower"]),
    ).dropna(subset="x")
    if table.empty:
        return charts.message("Volcano plots", "No comparison between groups could be tested.")

    times = table["time"].nunique() if len(study.times) > 1 else 1
    parts = [rows for _, rows in screen.rows_by_comparison(table, study)]
    subtitle = [f"Coloured points pass the screen: {screen.condition(fit.settings)}."]
    if len(parts) > _MAX_PANELS:
        subtitle.append(f"The {_MAX_PANELS} of {len(parts)} comparisons where most features pass.")
        best = np.argsort([-rows["passed"].sum() for rows in parts], kind="stable")[:_MAX_PANELS]
        parts = [parts[i] for i in sorted(best)]
    reach, top = max(table["x"].abs().max(), 1e-9) * 1.05, max(table["y"].max(), 1.5) * 1.08
    panels = []
    for rows in parts:
        first = rows.iloc[0]
        name = f"{first['group']}\nvs {first['reference']}"
        name += f"\n{time_in_words(study, first['time'])}" if len(study.times) > 1 else ""
        kept = _thinned(rows, reach, top, common.MAX_ROWS // len(parts))
        panels.append(kept.assign(panel=name, label=_labels(kept, top)))
    points = pd.concat(panels)
    if len(points) < sum(map(len, parts)):
        subtitle.append("Where points overlap, one is drawn for all.")
    state = np.where(points["passed"], np.where(points["x"] > 0, *_STATES[:2]), _STATES[2])
    points = with_fold_changes(points, study.log_base)
    shown = ["feature", "fold" if ratios else "difference", statistic]
    if points["censored"].any():
        subtitle.append("A triangle is a bound: one group was below the limit of detection.")
    points = (
        points[[*shown, "x", "y", "panel", "label", "censored"]]
        .assign(state=state)
        .round({"x": 6, "y": 3})
    )

    columns = min(len(parts), times if 2 < times < 6 else 3 + (times > 5))
    x = alt.X("x:Q", title="log2 fold change" if ratios else "Difference")
    y = alt.Y("y:Q", title=f"−log10 {statistic}", scale=alt.Scale(domain=[0, top], nice=False))
    base = alt.Chart().encode(x=x.scale(domain=[-reach, reach], nice=False), y=y)
    colours = alt.Scale(domain=_STATES, range=[charts.VERMILION, charts.BLUE, "#B5B5B5"])
    shape = alt.ExprRef("datum.censored ? 'triangle-down' : 'circle'")
    layers = [
        base.mark_point(
            size=45 if len(points) < 300 else 18, opacity=0.8, filled=True, shape=shape
        ).encode(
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
