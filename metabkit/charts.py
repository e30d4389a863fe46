"""The look that all charts share, and the charts that several analyses need.

Users' names are always values in a chart's data, never field names or parts of an expression.
"""

from collections.abc import Sequence
from typing import Any

import altair as alt
import pandas as pd

from metabkit import rendering
from metabkit.errors import InputError, suggest
from metabkit.study import Study

rendering.enable()

Chart = alt.Chart | alt.LayerChart | alt.FacetChart | alt.HConcatChart | alt.VConcatChart

# Okabe and Ito's colours, which readers with any common colour-vision deficiency can tell apart.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, YELLOW, BLACK = "#E69F00", "#56B4E9", "#F0E442", "#000000"
GREY = "#8C8C8C"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY, YELLOW)
DIVERGING = "blueorange"
WIDTH = 560
LABEL_LIMIT = 380


def finish(chart: Any, title: str, subtitle: str | Sequence[str] = ()) -> Chart:
    """Title and style a complete chart. Every ``plot_*`` method ends with this call."""
    lines = [subtitle] if isinstance(subtitle, str) else list(subtitle)
    return (
        chart.properties(title=alt.Title(title, subtitle=lines or alt.Undefined, anchor="start"))
        .configure(font="Helvetica, Arial, sans-serif", padding=10)
        .configure_title(fontSize=15, subtitleFontSize=12, subtitleColor="#555", offset=12)
        .configure_axis(
            labelFontSize=12,
            titleFontSize=12,
            titleFontWeight="normal",
            gridColor="#eee",
            labelLimit=LABEL_LIMIT,
        )
        .configure_axisY(maxExtent=LABEL_LIMIT + 20)
        .configure_legend(labelFontSize=12, titleFontSize=12, labelLimit=LABEL_LIMIT)
        .configure_header(labelFontSize=12, labelFontWeight="bold", titleFontSize=12)
        .configure_view(stroke="#ddd")
        .configure_range(category=list(PALETTE))
    )


def colour(field: str, levels: Sequence[str], title: str | None = None) -> alt.Color:
    """Colour by level. Pass all of ``study.groups`` and a group keeps its colour in every chart."""
    colours = [PALETTE[i % len(PALETTE)] for i in range(len(levels))]
    scale = alt.Scale(domain=list(levels), range=colours)
    legend = alt.Legend(orient="top", columns=3, symbolOpacity=1)
    return alt.Color(f"{field}:N", scale=scale, title=title, legend=legend)


def message(title: str, text: str) -> Chart:
    """In place of a chart that has nothing to draw: the reason."""
    mark = alt.Chart(pd.DataFrame({"text": [text]})).mark_text(align="left", x=8, fontSize=13)
    return finish(mark.encode(text="text:N").properties(width=WIDTH, height=36), title)


def tooltips(table: pd.DataFrame) -> list[alt.Tooltip]:
    """A tooltip line per column, with numbers to three digits."""
    return [
        alt.Tooltip(f"{name}:Q", format=".3~g") if dtype.kind == "f" else alt.Tooltip(f"{name}:N")
        for name, dtype in table.dtypes.items()
    ]


def intervals(
    table: pd.DataFrame,
    label: str,
    axis_title: str,
    *,
    by: str | None = None,
    levels: Sequence[str] = (),
    reference: float | None = 0,
    width: int = 420,
) -> alt.LayerChart:
    """Points at ``mean`` with bars from ``lower`` to ``upper``, a row per `label` in table order.

    `by` names a column of `levels` to colour by. Where a ``found`` column is false, the point is
    hollow.
    """
    table = table if "found" in table else table.assign(found=True)
    order = list(dict.fromkeys(table[label]))
    shown = [level for level in levels if by and level in set(table[by])]
    base = alt.Chart(table).encode(
        y=alt.Y(f"{label}:N", scale=alt.Scale(domain=order), title=None),
        tooltip=tooltips(table.drop(columns="found")),
        color=alt.value(BLUE),
    )
    if by:
        legend = alt.Legend(orient="top", columns=2, values=shown)
        base = base.encode(
            color=colour(by, levels).legend(legend), yOffset=alt.YOffset(f"{by}:N", sort=shown)
        )
    x = alt.X("mean:Q", title=axis_title, scale=alt.Scale(zero=False))
    layers = [
        base.mark_rule(strokeWidth=1.5).encode(x=alt.X("lower:Q", title=axis_title), x2="upper:Q"),
    ]
    # Vega warns of a layer that a filter leaves empty.
    if table["found"].any():
        layers.append(
            base.transform_filter("datum.found").mark_circle(size=60, opacity=1).encode(x=x)
        )
    if not table["found"].all():
        hollow = base.transform_filter("!datum.found").mark_point(size=36, fill="white")
        layers.append(hollow.encode(x=x))
    if reference is not None:
        rule = alt.Chart(pd.DataFrame({"mean": [reference]})).mark_rule(color=GREY)
        layers.insert(0, rule.encode(x=x))
    height = max(len(order), 2) * max(20, 11 * len(shown) + 4)
    return alt.LayerChart(layer=layers).properties(width=width, height=height)


def profiles(study: Study, features: Sequence[str], *, columns: int = 3) -> alt.FacetChart:
    """A panel per feature: each group's mean over time, ± one standard error."""
    for name in features:
        if name not in study.values:
            raise InputError(f'There is no feature "{name}". {suggest(name, study.values.columns)}')
    design = study.design
    design = design if "group" in design else design.assign(group="all")
    keys = [design[name] for name in ("group", "time", "subject")]
    by_subject = study.values.loc[design.index, list(features)].groupby(keys).mean()
    cells = by_subject.rename_axis(columns="feature").stack(future_stack=True)
    table = cells.groupby(["feature", "group", "time"]).agg(["mean", "sem"]).reset_index()
    table = table.assign(lower=table["mean"] - table["sem"], upper=table["mean"] + table["sem"])
    y = alt.Y("mean:Q", title=value_title(study), scale=alt.Scale(zero=False))
    base = alt.Chart().encode(x=time_axis(study), color=colour("group", study.groups or ["all"]))
    band = base.mark_area(opacity=0.18).encode(
        y=alt.Y("lower:Q", title=value_title(study)), y2="upper:Q"
    )
    line = base.mark_line(point=True).encode(y=y, tooltip=tooltips(table))
    header = alt.Header(labelLimit=220)
    return (
        alt.LayerChart(layer=[band, line], data=table, width=200, height=130)
        .facet(
            alt.Facet("feature:N", sort=list(features), title=None, header=header), columns=columns
        )
        .resolve_scale(y="independent")
    )


def time_axis(study: Study) -> alt.X:
    """An x axis for a ``time`` column, ticked at the study's times."""
    axis = alt.Axis(values=study.times, labelOverlap="greedy", format=".10~g", labelSeparation=4)
    return alt.X(
        "time:Q", title="Time", axis=axis, scale=alt.Scale(zero=False, nice=False, padding=8)
    )


def value_title(study: Study) -> str:
    """What the study's values are, for an axis."""
    if study.log_base is None:
        return "Level"
    return f"log{study.log_base:g} level" if float(study.log_base).is_integer() else "ln level"
