"""Charts of the study as a whole: patterns, sources of variation, and power."""

from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.changes import patterns as shapes
from metabkit.changes import power as planting
from metabkit.changes.charts import headed_panels, size_title
from metabkit.changes.covariates import design_of
from metabkit.changes.fitted_levels import FittedLevels
from metabkit.core.wording import count

if TYPE_CHECKING:
    from metabkit.changes.result import Result

_MOST_LINES = 20  # of a pattern's members
_ALL = "all groups"
_NO_TERMS = "This needs several times or groups, and features that vary."
_TERMS = {
    "time": "Time",
    "group": "Group",
    "group × time": "Group × time",
    "subjects": "Between subjects",
    "residual": "Unexplained",
}


def patterns(result: "Result") -> charts.Chart:
    """A panel per pattern: its mean, over its clearest members."""
    title = "Patterns over time"
    study = result.study
    means = result.patterns
    if means.empty:
        reason = "No responses or changes over time were found that share a shape."
        return charts.message(title, reason if len(study.times) > 1 else "There is only one time.")
    _, names = shapes.features_to_cluster(result.listed)
    placed = result.features.dropna(subset="pattern")
    design = design_of(study, result.settings)
    fitted = FittedLevels.of(study, design, result.estimates, pd.Index(placed["feature"]))
    points, contrasts = shapes.courses(fitted, "time only")
    lines = placed[["feature", "pattern"]].merge(points, how="cross")
    lines["mean"] = (contrasts @ fitted.levels).T.ravel()
    averages = lines.groupby(["pattern", "group", "time"], sort=False)["mean"].mean().reset_index()
    lines = lines[lines["feature"].isin(placed.groupby("pattern").head(_MOST_LINES)["feature"])]
    headings = {
        row.pattern: f"{row.pattern[0].upper()}{row.pattern[1:]}\n"
        f"{count(row.features, 'feature')}, stability {row.stability:.2f}"
        for row in means.itertuples()
    }
    table = pd.concat([averages, lines]).sort_values("pattern", key=pd.Index(headings).get_indexer)
    table["panel"] = table["pattern"].map(headings)
    y = alt.Y("mean:Q", title=size_title(result))
    base = alt.Chart().encode(charts.time_axis(study), y, _colour(table, study.groups))
    thin = base.transform_filter("datum.feature != null").mark_line(strokeWidth=0.8, opacity=0.25)
    thick = base.transform_filter("datum.feature == null").mark_line(strokeWidth=3)
    notes = [
        "Each group's own change from the baseline.",
        f"Thick lines are the members' means. Thin lines are up to {_MOST_LINES} members.",
        f"Stability: how much stays together when subjects are resampled. Below {shapes.STABLE} is "
        "weak.",
    ]
    if rest := len(names) - len(placed):
        notes.append(f"In no pattern: {count(rest, 'feature')}.")
    layers = [thin.encode(detail="feature:N", tooltip="feature:N"), thick]
    return headed_panels(layers, table[["panel", "feature", "group", "time", "mean"]], title, notes)


def variation(result: "Result") -> charts.Chart:
    """A bar per term, with a tick where noise alone would end it."""
    title = "Where the variation comes from"
    table = result.variation
    if table.empty:
        return charts.message(title, _NO_TERMS)
    base = alt.Chart(
        table.assign(term=table["term"].map(_TERMS)), width=420, height=26 * len(table)
    )
    base = base.encode(alt.Y("term:N", sort=None, title=None))
    x: dict[str, Any] = {"title": "Share of all variation", "axis": {"format": "%"}}
    bars = base.encode(alt.X("share:Q", **x))
    chart = alt.layer(
        bars.mark_bar(color=charts.SKY),
        bars.mark_text(align="left", dx=8).encode(text=alt.Text("share:Q", format=".1%")),
        base.mark_tick(color=charts.BLACK, thickness=2).encode(alt.X("chance:Q", **x)),
    )
    note = "Every feature counts equally. A tick marks the share that noise alone would give."
    return charts.finish(chart, title, note)


def asca_components(result: "Result") -> charts.Chart:
    """A panel per term and component, headed by the features that follow it most."""
    title = "The main movements (ASCA)"
    study = result.study
    table = result.components
    if table.empty:
        return charts.message(title, _NO_TERMS)
    headings = {}
    shares = result.variation.set_index("term")
    for (term, number), rows in result.loadings.groupby(["term", "component"]):
        scores_of = table[(table["term"] == term) & (table["component"] == number)]
        ends = rows.loc[rows["loading"].abs().nlargest(2).index]
        faint = shares.at[term, "share"] < 1.25 * shares.at[term, "chance"]
        headings[term, number] = "\n".join(
            [
                f"{_TERMS[term]} {number}: "
                + (
                    "hardly more than noise"
                    if faint
                    else f"{scores_of['explained'].iloc[0]:.0%} of this effect"
                ),
                *(f"{'+' if row.loading > 0 else '−'} {row.feature}" for row in ends.itertuples()),
            ]
        )
    table = table.sort_values("component", kind="stable").assign(
        panel=lambda rows: [
            headings[key] for key in zip(rows["term"], rows["component"], strict=True)
        ],
        group=lambda rows: rows["group"].astype(object).fillna(_ALL),
    )
    timed = len(study.times) > 1
    x = charts.time_axis(study) if timed else alt.X("group:N", sort=study.groups, title=None)
    base = alt.Chart().encode(x, _colour(table, study.groups))
    band = base.mark_area(opacity=0.2) if timed else base.mark_rule(strokeWidth=1.5)
    centre = base.mark_line(strokeWidth=2) if timed else base.mark_circle(size=60, opacity=1)
    layers = [
        band.encode(alt.Y("lower:Q", title="Score"), y2="upper:Q"),
        centre.encode(alt.Y("score:Q", title="Score")),
    ]
    notes = [
        "Named are the features that follow a component most (+) or mirror it (−).",
        "95% bands are from resampled subjects. They are no test: noise has components too.",
    ]
    columns = ["panel", "group", "time", "score", "lower", "upper"]
    return headed_panels(layers, table[columns], title, notes)


def power(result: "Result") -> charts.Chart:
    """The sliders move a curve and a point, in the browser alone."""
    title = "How many subjects are needed"
    study = result.study
    curve = planting.curve_of(result)
    if curve is None:
        return charts.message(title, "No feature varies within groups and times.")
    logged = study.log_base is not None
    present = max(round(curve.subjects), 2)
    most = max(40, 2 * present)
    step = curve.step(fold=logged)
    stride = -(-most // 60)
    numbers = np.arange(present - (present - 2) // stride * stride, most + 1, stride)
    sizes = logged + step * np.arange(1, 51)
    table = planting.power_table(curve, study, numbers, sizes).round({"power": 3})
    enough = table[table["power"] >= planting.USUAL].groupby("fold_change")["subjects"].min()
    table["needed"] = table["fold_change"].map(enough).fillna(0)
    start = sizes[np.abs(curve.power(planting.to_size(study, sizes)) - planting.USUAL).argmin()]

    def slider(name: str, label: str, values: np.ndarray, value: float) -> Any:
        low, high, by = (float(f"{x:.6g}") for x in (values[0], values[-1], values[1] - values[0]))
        bind = alt.binding_range(min=low, max=high, step=by, name=f"{label} ")
        return alt.param(name=name, value=float(f"{value:.6g}"), bind=bind)

    x = alt.X("subjects:Q", title="Subjects in each group", scale={"nice": False})
    y = alt.Y(
        "power:Q", title="Share of changes found", scale={"domain": [0, 1]}, axis={"format": "%"}
    )
    line = alt.Chart().transform_filter(f"abs(datum.fold_change - size) < {step / 2}")
    point = line.transform_filter("datum.subjects == subjects")
    sentence = (
        f"'With ' + subjects + ' subjects a group, ' + format(datum.power, '.0%') + ' of changes "
        f"of ' + size + '{'-fold' if logged else ' units'} are found. For 80% you would need ' + "
        f"(datum.needed ? datum.needed : 'more than {numbers[-1]}') + '.'"
    )
    layers = [
        alt.Chart(pd.DataFrame({"power": [planting.USUAL]}))
        .mark_rule(color=charts.GREY, strokeDash=[4, 4])
        .encode(y),
        line.mark_line(color=charts.BLUE).encode(x, y),
        point.mark_circle(size=110, opacity=1, color=charts.VERMILION).encode(x, y),
        point.transform_calculate(words=sentence)
        .mark_text(align="left", x=0, y=-12, fontSize=13)
        .encode(text="words:N"),
    ]
    chart = alt.layer(*layers, data=table, width=charts.WIDTH, height=220).add_params(
        slider("size", "Fold change" if logged else "Difference", sizes, start),
        slider("subjects", "Subjects in each group", numbers, present),
    )
    planted = {"dose": "a slope per SD of the dose", "time": "a lasting change from the first time"}
    gap = "a lasting gap from the second time on" if len(study.times) > 1 else "a gap"
    what = planted.get(planting.main_question(result.questions), f"{gap} between two groups")
    notes = [
        f"For {what}, in a tenth of the features.",
        *filter(None, [planting.scope_sentence(result)]),
        f"From this study's noise and its {present} subjects a group. Rougher far from that.",
    ]
    return charts.finish(chart, title, notes)


def _colour(table: pd.DataFrame, groups: list[str]) -> alt.Color:
    """The groups' usual colours, with a legend of those that are drawn."""
    drawn = list(table["group"].unique())
    colour = charts.colour("group", list(dict.fromkeys([*groups, *drawn])))
    return (
        colour.legend(orient="top", values=drawn, symbolOpacity=1)
        if len(groups) > 1
        else colour.legend(None)
    )
