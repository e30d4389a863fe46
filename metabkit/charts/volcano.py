"""Volcano plots: each feature's size of change against its evidence, a panel per comparison."""

from collections.abc import Sequence

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts

_MOST_PANELS = 24
_NAMED = 4  # in a panel
_STATES = ["Higher, found", "Lower, found", "Not found"]


def plot(
    table: pd.DataFrame,
    *,
    title: str,
    x_title: str,
    statistic: str = "p",
    notes: Sequence[str] = (),
    columns: int = 3,
    shared_scales: bool = True,
) -> charts.Chart:
    """A finished chart. The clearest findings are named, and overlapping points are thinned.

    Parameters
    ----------
    table
        A row per point, with ``panel`` (its heading, which may have several lines), ``feature``,
        ``x``, `statistic`, ``found`` and ``bound`` (whether the size is only a bound). Panels come
        in the table's order. Any other column is shown in the tooltip.
    title, x_title, notes
        The chart's title, what ``x`` is, and the lines below the title.
    statistic
        The column whose negative logarithm goes up the side.
    columns
        Panels in a row.
    shared_scales
        False gives each panel its own axes, for sizes that cannot be compared.
    """
    notes = list(notes)
    described = table.drop(columns=["panel", "x", "found", "bound"])
    table = table.assign(y=-np.log10(table[statistic].clip(lower=1e-300)))
    parts = [rows for _, rows in table.reset_index(drop=True).groupby("panel", sort=False)]
    if len(parts) > _MOST_PANELS:
        notes.append(f"The {_MOST_PANELS} of {len(parts)} comparisons with the most findings.")
        best = np.argsort([-rows["found"].sum() for rows in parts], kind="stable")[:_MOST_PANELS]
        parts = [parts[i] for i in sorted(best)]
    drawn = []
    for rows in parts:
        reach, top = _extent(table if shared_scales else rows)
        kept = _thinned(rows, reach, top, charts.MOST_ROWS // len(parts))
        drawn.append(kept.assign(label=_named(kept, top)))
    points = pd.concat(drawn).round({"x": 6, "y": 3})
    points["state"] = np.where(points["found"], np.where(points["x"] > 0, *_STATES[:2]), _STATES[2])
    if len(points) < sum(map(len, parts)):
        notes.append("Where points overlap, one is drawn for all.")
    if points["bound"].any():
        notes.append("A triangle is a bound: one side was below the limit of detection.")

    x = alt.X("x:Q", title=x_title)
    y = alt.Y("y:Q", title=f"−log10 {statistic}")
    if shared_scales:
        x = x.scale(domain=[-reach, reach], nice=False)
        y = y.scale(domain=[0, top], nice=False)
    base = alt.Chart().encode(x, y)
    colours = alt.Scale(domain=_STATES, range=[charts.VERMILION, charts.BLUE, "#B5B5B5"])
    shape = alt.ExprRef("datum.bound ? 'triangle-down' : 'circle'")
    size = 45 if len(points) < 300 else 18
    dots = base.mark_point(size=size, opacity=0.8, filled=True, shape=shape).encode(
        color=alt.Color("state:N", scale=colours, title=None, legend=alt.Legend(orient="top")),
        tooltip=charts.tooltips(described),
    )
    columns = min(columns, len(parts))
    width = min(480, 780 // columns - (10 if shared_scales else 50))
    inwards = alt.ExprRef("datum.x > 0 ? 'right' : 'left'")
    text = base.mark_text(align=inwards, dy=-8, fontSize=10, limit=width // 2)
    names = text.transform_filter("datum.label").encode(text="feature:N")
    header = alt.Header(labelExpr="split(datum.value, '\\n')", labelLimit=width)
    facet = alt.Facet("panel:N", sort=list(points["panel"].unique()), title=None, header=header)
    panel = alt.layer(dots, names, data=points, width=width, height=min(width * 0.75, 280))
    chart = panel.facet(facet, columns=columns)
    if not shared_scales:
        chart = chart.resolve_scale(x="independent", y="independent")
    return charts.finish(chart, title, notes)


def _extent(rows: pd.DataFrame) -> tuple[float, float]:
    """How far the axes reach: to either side, and up."""
    return max(rows["x"].abs().max(), 1e-9) * 1.05, max(rows["y"].max(), 1.5) * 1.08


def _thinned(rows: pd.DataFrame, reach: float, top: float, most: int) -> pd.DataFrame:
    """At most `most` points, findings last: one per square of the finest grid that fits."""
    rows = rows.sort_values("y", ascending=False)
    kept = rows
    squares = 400.0
    while len(kept) > most:
        place = (rows[["x", "y"]] / [2 * reach, top] * squares).round()
        kept = rows[~place.assign(found=rows["found"]).duplicated()]
        squares /= 1.2
    return kept.sort_values("found", kind="stable")


def _named(rows: pd.DataFrame, top: float) -> pd.Series:
    """The highest findings, as long as their names do not collide."""
    chosen: dict[int, float] = {}
    for index, y in rows.loc[rows["found"], "y"].nlargest(_NAMED).items():
        if all(abs(y - other) > 0.08 * top for other in chosen.values()):
            chosen[index] = y
    return pd.Series(rows.index.isin(list(chosen)), rows.index)
