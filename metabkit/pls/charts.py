"""Charts of a PLS result. `Result.plot_*` is the way in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.charts import BLUE, GREY, SKY, VERMILION, Chart, curves
from metabkit.pls.findings import MODEL_NAMES

if TYPE_CHECKING:
    from metabkit.pls.result import Result

_MOST_BARS = 200
_MOST_PATTERNS = 12
_BINS = 24


def vip(result: "Result", model: int, groups: list[str], top: int) -> Chart:
    """Ranked bars with their bootstrap spread, coloured by the list that a feature is on."""
    charts.check_top(top, _MOST_BARS)
    settings = result.settings
    kinds = [f"Finding (q < {settings.q_threshold:g})", "Published rule only", "Neither"]
    colour = alt.Color(
        "list:N",
        scale=alt.Scale(domain=kinds, range=[BLUE, charts.ORANGE, "#C8C8C8"]),
        legend=alt.Legend(orient="top", title=None),
    )
    panels = []
    for group in groups:
        table = result.ranked(model=model, group=group).nlargest(top, "vip_mean")
        spread = settings.vip_sds * table["vip_sd"]
        shown = table[["feature", "vip_mean", "vip_sd", "difference", "q"]]
        data = shown.assign(
            list=np.select([table["found"], table["selected"]], kinds[:2], kinds[2]),
            lower=(table["vip_mean"] - spread).clip(lower=0),
            upper=table["vip_mean"] + spread,
        )
        y = alt.Y("feature:N", scale=alt.Scale(domain=list(data["feature"])), title=None)
        base = alt.Chart(data).encode(y=y, tooltip=charts.tooltips(shown))
        title = "Squared VIP"
        line = alt.Chart(pd.DataFrame({"at": [settings.vip_threshold]}))
        layers = alt.layer(
            base.mark_bar().encode(x=alt.X("vip_mean:Q", title=title), color=colour),
            base.mark_rule().encode(x=alt.X("lower:Q", title=title), x2="upper:Q"),
            line.mark_rule(strokeDash=[4, 3]).encode(x=alt.X("at:Q", title=title)),
        )
        panels.append(layers.properties(width=420, height=17 * len(data)))
    return charts.finish(
        _stack(result, groups, panels),
        f"Features that matter most to model {model}",
        f"Bootstrap mean ± {settings.vip_sds:g} SD. The dashed line is the published rule's cut.",
    )


def profiles(
    result: "Result", features: Sequence[str] | None, model: int, groups: list[str], top: int
) -> Chart:
    """Time profiles of named features, or of the strongest findings, groups taking turns."""
    title = None
    if features is None:
        charts.check_top(top, curves.MOST_PANELS)
        ranked = pd.concat([result.ranked(model=model, group=group) for group in groups])
        found = ranked[ranked["found"]].sort_index(kind="stable")
        features = list(found["feature"].unique()[:top])
        title = f"Time profiles of the strongest findings of model {model}"
        if not features:
            text = f"No feature has q < {result.q_threshold:g}."
            return charts.message(title, text)
    alone = isinstance(features, str) or len(features) == 1
    return curves.plot(
        result.study, features, subjects=alone, chosen=bool(title), title=None if alone else title
    )


def overlap(result: "Result", groups: list[str]) -> Chart:
    """An UpSet plot: a row per combination of lists, with how many features are on just those."""
    title = "Overlap between the lists"
    rules = {"found": f"q < {result.q_threshold:g}", "selected": "VIP rule"}
    panels = []
    drawn = []
    for group in groups:
        tables = {m: result.ranked(model=m, group=group) for m in result.settings.models}
        member = pd.DataFrame(
            {
                f"Model {model}, {label}": table.set_index("feature")[column]
                for column, label in rules.items()
                for model, table in tables.items()
            }
        )
        if member.any(axis=None):
            drawn.append(group)
            panels.append(_upset(member[member.any(axis=1)]))
    if not panels:
        return charts.message(title, "Every list is empty.")
    subtitle = "Each bar counts the features that are on the marked lists and on no other."
    return charts.finish(_stack(result, drawn, panels), title, subtitle)


def _upset(member: pd.DataFrame) -> alt.HConcatChart:
    sizes = member.value_counts()
    shown = sizes.head(_MOST_PATTERNS)
    rest = sizes.iloc[_MOST_PATTERNS:]
    names = [f"{name} ({total:,})" for name, total in member.sum().items()]
    dots = pd.DataFrame(
        [
            (row, name, on)
            for row, ons in enumerate(shown.index)
            for name, on in zip(names, ons, strict=True)
        ],
        columns=["row", "list", "on"],
    )
    y = alt.Y("row:O", axis=None)
    height = 20 * len(shown)
    axis = alt.Axis(orient="top", labelAngle=-90, labelAlign="left", labelBaseline="middle")
    matrix = (
        alt.Chart(dots, width=24 * len(names), height=height)
        .mark_circle(size=130, opacity=1)
        .encode(
            x=alt.X("list:N", sort=names, title=None, axis=axis),
            y=y,
            color=alt.condition("datum.on", alt.value(BLUE), alt.value("#E4E4E4")),
        )
    )
    counts = pd.DataFrame({"row": range(len(shown)), "features": shown.to_numpy()})
    label = "Features"
    if len(rest):
        label += f" ({rest.sum():,} more are in rarer combinations)"
    scale = alt.Scale(domain=[0, 1.15 * int(shown.max())], nice=False)
    base = alt.Chart(counts, width=300, height=height).encode(
        x=alt.X("features:Q", title=label, scale=scale, axis=alt.Axis(tickMinStep=1, tickCount=5)),
        y=y,
    )
    numbers = base.mark_text(align="left", dx=4).encode(text="features:Q")
    return alt.hconcat(matrix, base.mark_bar(color=SKY) + numbers, spacing=6)


def predictions(result: "Result", model: int) -> Chart:
    """Held-out predictions by time, coloured by the group that a sample really is from."""
    study = result.study
    table = result.predictions[result.predictions["model"] == model].drop(columns="model")
    subtitle = ["Each point is a sample, predicted by a model fitted without it."]
    if len(table) > charts.MOST_ROWS:
        subtitle.append(f"{charts.MOST_ROWS:,} of {len(table):,} points, drawn at random.")
        table = table.sample(charts.MOST_ROWS, random_state=0)
    subtitle.append("Black marks show the value that the model aims for.")
    groups = list(result.response_times)
    levels = study.groups or groups
    beside = alt.ExprRef("datum.shift")
    panels = []
    for group in groups:
        data = table[table["group"] == group].drop(columns="group")
        base = alt.Chart(data.assign(shift=np.where(data["actual_group"] == group, 5, -5))).encode(
            x=charts.time_axis(study).scale(zero=False, nice=False, padding=20),
            detail="shift:N",
        )
        points = base.mark_circle(size=45, opacity=0.7, xOffset=beside).encode(
            y=alt.Y("prediction:Q", title="Prediction"),
            color=charts.colour("actual_group", levels),
            tooltip=charts.tooltips(data),
        )
        aims = base.mark_tick(
            color="black", size=10, thickness=2, orient="horizontal", xOffset=beside
        ).encode(y=alt.Y("mean(actual):Q", title="Prediction"))
        panels.append((points + aims).properties(width=charts.WIDTH, height=200))
    title = f"Cross-validated predictions of model {model}"
    return charts.finish(_stack(result, groups, panels), title, subtitle)


def validation(result: "Result") -> Chart:
    """Q² against the number of components, a panel per model and group."""
    keys = ["model", "group", "components"]
    table = result.cross_validation.merge(result.validation[keys], how="left", indicator="used")
    table = _with_panel(result, table.assign(used=table["used"] == "both"))
    base = alt.Chart().encode(
        x=alt.X("components:O", title="Components", axis=alt.Axis(labelAngle=0)),
        y=alt.Y("q2:Q", title="Q²"),
        tooltip=charts.tooltips(table[["components", "q2", "rmsecv"]]),
    )
    layers = [
        alt.Chart().mark_rule(color=GREY).encode(y=alt.datum(0)),
        base.mark_line(point=True, color=BLUE),
        base.transform_filter("datum.used").mark_point(size=200, color=VERMILION, strokeWidth=2),
    ]
    subtitle = "The ring marks the number used. Q² is 1 for perfect prediction, 0 or less for none."
    return charts.finish(_facet(layers, table), "Prediction by number of components", subtitle)


def permutations(result: "Result") -> Chart:
    """A histogram of Q² under permuted labels, and the observed value."""
    null = result.null.groupby(["model", "group"])["q2"]
    parts = []
    for row in result.validation.itertuples():
        values = null.get_group((row.model, row.group)).to_numpy()
        # Q² has no lower bound, and one wild fold would squeeze all else into a single bar.
        low = min(max(values.min(), -2.0), row.q2)
        edges = np.linspace(low - 0.01, max(values.max(), row.q2) + 0.01, _BINS + 1)
        heights = np.histogram(values.clip(min=low), edges)[0]
        bars = {"start": edges[:-1], "end": edges[1:], "labellings": heights, "observed": row.q2}
        parts.append(pd.DataFrame({"model": row.model, "group": row.group, **bars}))
    table = _with_panel(result, pd.concat(parts))
    layers = [
        alt.Chart()
        .mark_rect(color=GREY)
        .encode(
            x=alt.X("start:Q", title="Q²"),
            x2="end:Q",
            y=alt.Y("labellings:Q", title="Labellings"),
            y2=alt.datum(0),
        ),
        alt.Chart()
        .mark_rule(color=VERMILION, strokeWidth=2)
        .encode(x=alt.X("mean(observed):Q", title="Q²")),
    ]
    subtitle = ["Grey: permuted labels. The line is the real labelling."]
    if (result.null["q2"] < -2).any():
        subtitle.append("Values too low for the axis are counted in the first bar.")
    chart = _facet(layers, table).resolve_scale(x="independent", y="independent")
    return charts.finish(chart, "Could chance predict as well?", subtitle)


def _with_panel(result: "Result", table: pd.DataFrame) -> pd.DataFrame:
    model = table["model"].astype(str)
    if len(result.response_times) > 1:
        return table.assign(panel="Model " + model + ": " + table["group"])
    return table.assign(panel=model + ": " + table["model"].map(MODEL_NAMES))


def _facet(layers: list[Any], table: pd.DataFrame) -> alt.FacetChart:
    order = list(table["panel"].unique())
    header = alt.Header(labelLimit=230)
    panel = alt.Facet("panel:N", sort=order, title=None, header=header)
    return alt.LayerChart(layer=layers, data=table, width=200, height=130).facet(panel, columns=3)


def _stack(result: "Result", groups: list[str], panels: list[Any]) -> alt.VConcatChart:
    """One panel per comparison, each under its name."""
    if len(result.study.groups) > 1:
        panels = [
            panel.properties(title=alt.Title(f"{group} and {result.study.groups[0]}", fontSize=12))
            for group, panel in zip(groups, panels, strict=True)
        ]
    return alt.vconcat(*panels)
