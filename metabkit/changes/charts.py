"""Charts of the list: sizes, evidence, and fitted curves."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.changes.ranking import KINDS, comparison_names
from metabkit.charts import curves as samples
from metabkit.core.errors import InputError, suggest

if TYPE_CHECKING:
    from metabkit.changes.result import Result

_HEADINGS = {
    "response": "Responses: the gap between groups, relative to the first time",
    "constant gap": "Constant gaps between groups",
    "interaction": "Interactions",
    "dose": "Slopes per unit of dose",
    "time only": "Changes from the first time, with no difference found between groups",
}
_MOST_GREY = 1500


def size_title(result: "Result") -> str:
    """What a size is, for an axis."""
    return "Size, in the study's units" if result.study.log_base is None else "log2 fold change"


def headed_panels(
    layers: Sequence[Any], table: pd.DataFrame, title: str, notes: list[str]
) -> charts.Chart:
    """A finished chart with a panel per value of ``panel``, whose lines are its heading."""
    headings = list(table["panel"].unique())
    wrapped = {
        text: "\n".join(textwrap.fill(line, 36) for line in text.splitlines()) for text in headings
    }
    table = table.assign(panel=table["panel"].map(wrapped))
    chart = charts.panels(layers, table, "panel", list(wrapped.values()), own_y=True)
    if isinstance(chart, alt.FacetChart):
        lines = "split(datum.value, '\\n')"
        chart.facet["header"] = {"labelExpr": lines, "labelLimit": 240, "labelAnchor": "start"}
    else:
        notes = [". ".join(headings[0].splitlines()) + ".", *notes]
    return charts.finish(chart, title, notes)


def effect_sizes(result: "Result", top: int) -> charts.Chart:
    """A block of intervals for each kind of finding."""
    title, blocks = "What changed, and by how much", []
    listed = result.listed[result.listed["kind"] != "none"].dropna(subset="estimate")
    if listed.empty:
        return charts.message(title, "No feature was found to change.")
    listed = listed.assign(comparison=comparison_names(listed))
    bounded = False
    for kind in KINDS[:-1]:
        rows = listed[listed["kind"] == kind]
        if rows.empty:
            continue
        shown = rows.head(top)[["feature", "comparison", "time", "estimate", "lower", "upper", "q"]]
        shown = shown.rename(columns={"estimate": "mean"})
        open_ended = np.isinf(shown[["lower", "upper"]])
        bounded |= bool(open_ended.any(axis=None))
        shown[["lower", "upper"]] = shown[["lower", "upper"]].mask(
            open_ended, shown["mean"], axis=0
        )
        chart = charts.intervals(
            shown.assign(found=~open_ended.any(axis=1)), "feature", size_title(result)
        )
        names = list(shown["comparison"].unique())
        colour = charts.colour("comparison", _by_group(result, rows.head(top)))
        legend = alt.Legend(orient="right", symbolOpacity=1, values=names)
        for layer in chart.layer[1:]:
            layer.encoding.color = colour.legend(legend if len(names) > 1 else None)
        notes = [
            *names * (len(names) == 1),
            *[f"the first {top} of {len(rows):,}"] * (len(rows) > top),
        ]
        heading = (
            _HEADINGS[kind] if len(result.study.times) > 1 or kind != "constant gap" else "Gaps"
        )
        heading = (
            "Changes from the first time"
            if len(result.study.groups) < 2 and kind == "time only"
            else heading
        )
        chart.title = alt.Title(
            heading, subtitle="; ".join(notes), anchor="start", frame="group", fontSize=13
        )
        blocks.append(chart)
    notes = [
        "Bars are 95% intervals. All but constant gaps are shown at the time when they are largest."
    ]
    notes += [
        "Hollow points are bounds: one side was never detected, so the size may be greater."
    ] * bounded
    return charts.finish(alt.vconcat(*blocks).resolve_scale(color="independent"), title, notes)


def _by_group(result: "Result", rows: pd.DataFrame) -> list[str]:
    """The comparisons in an order that gives each its group's colour, unless that is taken."""
    first = rows.drop_duplicates("group").set_index("group")["comparison"]
    own = [first.get(group, group) for group in result.study.groups]
    return list(dict.fromkeys([*own, *rows["comparison"]]))


def volcano(result: "Result") -> charts.Chart:
    """Each feature's strongest comparison under each question."""
    title, limit = "Evidence and size", result.settings.q_threshold
    table = result.tests.dropna(subset=["p", "estimate"]).sort_values("p", kind="stable")
    table = table.drop_duplicates(["feature", "question"])
    if table.empty:
        return charts.message(title, "No feature could be tested.")
    place = table.groupby("question").cumcount()
    step = -(-(place.max() + 1) // _MOST_GREY)
    table = table[(place < _MOST_GREY / 3) | (place % step == 0)]
    kinds = [f"q < {limit:g}", "not found"]
    table = table[["feature", "question", "group", "estimate", "q"]].assign(
        evidence=-np.log10(table["p"]), found=np.where(table["q"] < limit, *kinds)
    )
    points = (
        alt.Chart()
        .mark_circle(size=28, opacity=0.7)
        .encode(
            alt.X("estimate:Q", title=size_title(result)),
            alt.Y("evidence:Q", title="−log10 p"),
            alt.Color("found:N", title=None, legend={"orient": "top"}).scale(
                domain=kinds, range=[charts.VERMILION, charts.GREY]
            ),
            tooltip=charts.tooltips(table[["feature", "group", "estimate", "q"]]),
        )
    )
    order = [
        name for name in result.questions["question"].unique() if name in set(table["question"])
    ]
    notes = ["A point is a feature, in its strongest comparison and where its effect is largest."]
    notes += [f"Beyond the strongest {_MOST_GREY // 3}, one in {step} is drawn."] * int(step > 1)
    chart = charts.panels([points], table.round(4), "question", order)
    return charts.finish(chart.resolve_scale(x="independent", y="independent"), title, notes)


def top_features(listed: pd.DataFrame, top: int) -> pd.Series:
    """The first features of the list, shared among its kinds. Time alone gets what is left."""
    found = listed[listed["kind"] != "none"]
    turn = found.groupby("kind").cumcount() + top * (found["kind"] == "time only")
    return found.loc[turn.nsmallest(top).index.sort_values(), "feature"]


def curves(result: "Result", features: str | Sequence[str] | None, top: int) -> charts.Chart:
    """The model's levels with their intervals, over the samples."""
    study, title = result.study, "Fitted levels"
    if features is None:
        features = list(top_features(result.listed, top))
    names = list(dict.fromkeys([features] if isinstance(features, str) else features))
    for name in names:
        if name not in study.values:
            raise InputError(
                f'No feature "{name}" was fitted. {suggest(name, study.values.columns)}'
            )
    if not names:
        return charts.message(title, "No feature was found to change. Name some to see them.")
    fitted = result.estimates[result.estimates["feature"].isin(names)]
    fitted = fitted.rename(
        columns={"level": "value", "level_lower": "lower", "level_upper": "upper"}
    )
    fitted = fitted[["feature", "group", "time", "value", "lower", "upper"]]
    for name in ("value", "lower", "upper"):
        fitted[name] /= np.log2(study.log_base or 2)
    return samples.plot(study, names, fitted=fitted)
