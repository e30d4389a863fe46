"""The look that all charts share, and the charts that several analyses need.

Users' names are always values in a chart's data, never field names or code in an expression.
"""

import json
import math
import textwrap
from collections.abc import Collection, Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import altair as alt
import pandas as pd

from metabkit.charts import rendering
from metabkit.core.errors import InputError, require_known
from metabkit.core.study import Study

rendering.enable()

Chart = alt.Chart | alt.LayerChart | alt.FacetChart | alt.HConcatChart | alt.VConcatChart

# Okabe and Ito's colours, which readers with any common colour-vision deficiency can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
YELLOW = "#F0E442"
BLACK = "#000000"
GREY = "#8C8C8C"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY, YELLOW)
DIVERGING = "blueorange"
WIDTH = 560
HEIGHT = 300
LABEL_LIMIT = 380
MOST_ROWS = 5000  # of a chart's data, which keeps reports small. Altair refuses a longer DataFrame
_MOST_TICKS = 16
_TITLE_LINE = 90  # characters
_NOTE_LINE = 130
_LABEL_LINE = 56


_CONFIG: dict[str, Any] = {
    "font": "Helvetica, Arial, sans-serif",
    "padding": 10,
    "title": {"fontSize": 15, "subtitleFontSize": 12, "subtitleColor": "#555", "offset": 12},
    "axis": {
        "labelFontSize": 12,
        "titleFontSize": 12,
        "titleFontWeight": "normal",
        "gridColor": "#eee",
        "labelLimit": LABEL_LIMIT,
    },
    "axisY": {"maxExtent": LABEL_LIMIT + 20},
    "legend": {"labelFontSize": 12, "titleFontSize": 12, "labelLimit": LABEL_LIMIT},
    "header": {"labelFontSize": 12, "labelFontWeight": "bold", "titleFontSize": 12},
    "view": {"stroke": "#ddd"},
    "range": {"category": list(PALETTE)},
}
_STYLE = alt.Config(**_CONFIG)


def finish(chart: Any, title: str, subtitle: str | Sequence[str] = ()) -> Chart:
    """Title and style a complete chart. Every ``plot_*`` method ends with this call.

    Panels that wrap or that run over time get their x axis in every row.
    """
    lines = [subtitle] if isinstance(subtitle, str) else list(subtitle)
    chart = chart.copy(deep=True)
    lines = [part for line in lines for part in textwrap.wrap(line, _NOTE_LINE)]
    text = textwrap.wrap(title, _TITLE_LINE) if len(title) > _TITLE_LINE else title
    chart.title = alt.Title(text, subtitle=lines or alt.Undefined, anchor="start")
    chart.config = _STYLE.copy()
    for part in _parts(chart):
        if isinstance(part, alt.FacetChart) and (_has(part, "columns") or _over_time(part.spec)):
            part.resolve = part.resolve_axis(x="independent").resolve
    return chart


def wrapped(width: int) -> str:
    """A ``labelExpr`` that breaks a name into lines, at a space if there is one."""
    line = rf"regexp('(.{{1,{width}}})(\\s+|$)|(.{{{width}}})', 'g')"
    return rf"split(trim(replace(datum.value, {line}, '$1$3\n')), '\n')"


def restyle(
    chart: Any, *, width: float | None = None, height: float | None = None, title: str | None = None
) -> Chart:
    """A finished chart with another size or title.

    The size is that of the largest panel's plotting area in pixels, and smaller panels keep their
    proportion to it. An empty `title` removes the title and the notes below it.
    """
    if width is None and height is None and title is None:
        return chart
    chart = chart.copy(deep=True)
    views = [part for part in _parts(chart) if isinstance(part, alt.Chart | alt.LayerChart)]
    for name, size in (("width", width), ("height", height)):
        if size is None:
            continue
        check_pixels(name, size)
        sizes = [view[name] if isinstance(view[name], Real) else None for view in views]
        largest = max(filter(None, sizes), default=1)
        for view, current in zip(views, sizes, strict=True):
            view[name] = round(size * (current or largest) / largest)
    if title == "":
        chart.title = alt.Undefined
    elif title is not None:
        chart.title.text = str(title)
    return chart


def _parts(chart: Any) -> Iterator[Any]:
    """A chart, and the charts side by side in it. Layers share a size and are not taken apart."""
    yield chart
    for name in ("hconcat", "vconcat", "concat"):
        for part in chart[name] if _has(chart, name) else ():
            yield from _parts(part)
    if _has(chart, "spec"):
        yield from _parts(chart.spec)


def _has(chart: Any, name: str) -> bool:
    return getattr(chart, name, alt.Undefined) is not alt.Undefined


def _over_time(view: Any) -> bool:
    if _has(view, "layer") and any(map(_over_time, view.layer)):
        return True
    return getattr(getattr(view.encoding, "x", None), "shorthand", None) == "time:Q"


def check_pixels(name: str, size: float | None) -> None:
    """Refuse a width or a height that is given and is no positive number."""
    if size is not None and not (isinstance(size, Real) and 0 < size < math.inf):
        raise InputError(f"{name} is {size!r}. Give a number of pixels, such as 400.")


def check_top(top: int, most: int | None = None, *, least: int = 1) -> None:
    """Refuse a `top` that is no whole number from `least` to `most`."""
    if not isinstance(top, Integral) or not least <= top <= (most or top):
        allowed = f"from {least} to {most}" if most else f"from {least} up"
        raise InputError(f"top is {top!r}. Choose a whole number {allowed}.")


def feature_names(features: str | Iterable[str], known: Collection[str]) -> list[str]:
    """One name or several as a list without repeats. Refuses a name that is not `known`."""
    names = list(dict.fromkeys([features] if isinstance(features, str) else features))
    for name in names:
        require_known(name, known, "feature")
    return names


def in_order(labels: Iterable[str]) -> list[str]:
    """Labels in a natural order: 2 before 10."""
    return sorted(labels, key=lambda label: (len(label), label))


def inline(table: pd.DataFrame) -> Any:
    """A table as a chart's data, however many rows it has."""
    if len(table) <= MOST_ROWS:
        return table
    rows = json.loads(table.to_json(orient="records", double_precision=15))
    return {"values": tuple(rows)}  # Altair copies a list with each copy of the chart


def panels(
    layers: Sequence[Any],
    table: pd.DataFrame,
    column: str,
    names: Sequence[str],
    *,
    own_y: bool = False,
) -> alt.LayerChart | alt.FacetChart:
    """`layers` in a small panel for each of `names` in `column`, or at full size for one name.

    A single panel has no heading, so put its name in the chart's title. With `own_y`, each panel
    has its own y scale. Do not resolve the scales afterwards: in a single panel, that would give
    each layer its own.
    """
    data = inline(table)
    if len(names) == 1:
        return alt.LayerChart(layer=list(layers), data=data, width=WIDTH, height=HEIGHT)
    facet = alt.Facet(
        f"{column}:N", sort=list(names), title=None, header={"labelExpr": wrapped(30)}
    )
    scales: Any = {"y": "independent" if own_y else "shared"}
    chart = alt.LayerChart(layer=list(layers), data=data, width=200, height=130)
    return chart.facet(facet, columns=3, resolve=alt.Resolve(scale=scales))


def palette(size: int) -> list[str]:
    """The colours of so many levels. They repeat if there are too few."""
    return [PALETTE[i % len(PALETTE)] for i in range(size)]


def colour(field: str, levels: Sequence[str], title: str | None = None) -> alt.Color:
    """Colour by level. Pass all of ``study.groups`` and a group keeps its colour in every chart."""
    scale = alt.Scale(domain=list(levels), range=palette(len(levels)))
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
    lines = max((len(textwrap.wrap(str(name), _LABEL_LINE)) for name in order), default=1)
    axis: Any = {"labelExpr": wrapped(_LABEL_LINE), "labelLimit": 0} if lines > 1 else {}
    base = alt.Chart(table).encode(
        y=alt.Y(f"{label}:N", scale=alt.Scale(domain=order), title=None, axis=axis),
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
    height = max(len(order), 2) * max(20, 11 * len(shown) + 4, 14 * lines)
    return alt.LayerChart(layer=layers).properties(width=width, height=height)


def time_axis(study: Study) -> alt.X:
    """An x axis for a numeric ``time`` column: to scale, with the unit, ticked at the visits."""
    times = list(study.visits or study.times)
    axis: dict[str, Any] = {"labelOverlap": "greedy", "format": ".10~g", "labelSeparation": 4}
    if len(times) <= _MOST_TICKS:
        axis["values"] = times
        if study.time_labels and study.time_unit is None:
            # As JSON, a label is a string literal, whatever it holds.
            labels = json.dumps([study.time_label(time) for time in times])
            axis["labelExpr"] = f"{labels}[indexof({json.dumps(times)}, datum.value)]"
    scale = {"zero": False, "nice": False, "padding": 8}
    return alt.X("time:Q", title=time_title(study), axis=axis, scale=scale)


def time_title(study: Study) -> str:
    """``Time (days)``, for an axis."""
    return f"Time ({study.time_unit})" if study.time_unit else "Time"


def value_title(study: Study) -> str:
    """What the study's values are, for an axis."""
    if study.log_base is None:
        return "Level"
    return f"log{study.log_base:g} level" if float(study.log_base).is_integer() else "ln level"
