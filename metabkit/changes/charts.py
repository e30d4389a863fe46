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
from metabkit.charts import volcano as shared_volcano

if TYPE_CHECKING:
    from metabkit.changes.result import Result

_HEADINGS = {
    "response": "Responses: the first group's change from the baseline, less the second's",
    "constant gap": "Constant gaps between groups",
    "difference": "Gaps between groups, whose course is undecided",
    "interaction": "Interactions",
    "dose": "Slopes per unit of dose",
    "time only": "Changes from the baseline, with no difference found between groups",
}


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
    charts.check_top(top)
    title = "What changed, and by how much"
    blocks = []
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
        notes = list(names) if len(names) == 1 else []
        if len(rows) > top:
            notes.append(f"the first {top} of {len(rows):,}")
        heading = (
            _HEADINGS[kind] if len(result.study.times) > 1 or kind != "constant gap" else "Gaps"
        )
        heading = (
            "Changes from the baseline"
            if len(result.study.groups) < 2 and kind == "time only"
            else heading
        )
        chart.title = alt.Title(
            heading, subtitle="; ".join(notes), anchor="start", frame="group", fontSize=13
        )
        blocks.append(chart)
    notes = ["Bars are 95% intervals. A size is the mean over the times when the change shows."]
    notes += [
        "Hollow points are bounds: one side was never detected, so the size may be greater."
    ] * bounded
    return charts.finish(alt.vconcat(*blocks).resolve_scale(color="independent"), title, notes)


def _by_group(result: "Result", rows: pd.DataFrame) -> list[str]:
    """The comparisons in an order that gives each its group's colour, unless that is taken."""
    first = rows.drop_duplicates("group").set_index("group")["comparison"]
    leading = [first.get(group, group) for group in result.study.groups]
    return list(dict.fromkeys([*leading, *rows["comparison"]]))


def volcano(result: "Result") -> charts.Chart:
    """Each feature's strongest comparison under each question."""
    title = "Evidence and size"
    limit = result.settings.q_threshold
    table = result.tests.dropna(subset=["p", "estimate"]).sort_values("p", kind="stable")
    table = table.drop_duplicates(["feature", "question"])
    if table.empty:
        return charts.message(title, "No feature could be tested.")
    order = pd.Index(result.questions["question"].unique())
    table = table.iloc[np.argsort(order.get_indexer(table["question"]), kind="stable")]
    points = table[["feature", "group", "estimate", "p", "q"]].assign(
        panel=table["question"],
        x=table["estimate"],
        found=table["q"] < limit,
        bound=np.isinf(table["upper"] - table["lower"]),
    )
    notes = [
        "A point is a feature, in its strongest comparison and where its effect is largest.",
        f"Coloured points have q < {limit:g}.",
    ]
    return shared_volcano.plot(
        points, title=title, x_title=size_title(result), notes=notes, shared_scales=False
    )


def top_features(listed: pd.DataFrame, top: int) -> pd.Series:
    """The first features of the list, shared among its kinds. Time alone gets what is left."""
    found = listed[listed["kind"] != "none"]
    turn = found.groupby("kind").cumcount() + top * (found["kind"] == "time only")
    return found.loc[turn.nsmallest(top).index.sort_values(), "feature"]


def curves(result: "Result", features: str | Sequence[str] | None, top: int) -> charts.Chart:
    """The model's levels with their intervals, over the samples."""
    study = result.study
    title = "Fitted levels"
    chosen = features is None
    if features is None:
        charts.check_top(top)
        features = list(top_features(result.listed, top))
    names = charts.feature_names(features, study.values.columns)
    if not names:
        return charts.message(title, "No feature was found to change. Name some to see them.")
    fitted = result.estimates[result.estimates["feature"].isin(names)]
    fitted = fitted.rename(
        columns={"level": "value", "level_lower": "lower", "level_upper": "upper"}
    )
    fitted = fitted[["feature", "group", "time", "value", "lower", "upper"]]
    for name in ("value", "lower", "upper"):
        fitted[name] /= np.log2(study.log_base or 2)
    return samples.plot(study, names, fitted=fitted, chosen=chosen)
