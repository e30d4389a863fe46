"""Charts of a result's tables."""

from typing import TYPE_CHECKING

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.charts import Chart
from metabkit.core.errors import InputError, suggest
from metabkit.core.timecourse import ONLY_GROUP

if TYPE_CHECKING:
    from metabkit.icarh.result import Result

_MOST_POINTS = 2000
_LABEL = 48  # characters


def treatment(fit: "Result", top: int) -> Chart:
    """α of the features with the strongest evidence."""
    title = "Treatment effects"
    table = fit.treatment
    if table.empty:
        return charts.message(title, "The study has one group and no dose.")
    table, shown = _leading(fit.ranked()[list(fit.treatment)], "feature", top)
    table = table.assign(found=table["q"] < fit.q_threshold)
    axis = f"{charts.value_title(fit.study)}: {_effect(fit)}"
    levels = list(dict.fromkeys([*_groups(fit), *table["group"]]))
    if "time" not in table:
        order = (
            table.groupby("feature")["mean"].transform("mean").sort_values(ascending=False).index
        )
        chart = charts.intervals(table.loc[order], "feature", axis, by="group", levels=levels)
        return charts.finish(chart, title, [shown, _filled(fit)])
    y = alt.Y("mean:Q", title="Effect")
    base = alt.Chart().encode(x=charts.time_axis(fit.study), color=charts.colour("group", levels))
    layers = [
        alt.Chart().mark_rule(color=charts.GREY).encode(y=alt.datum(0)),
        base.mark_rule().encode(y=alt.Y("lower:Q", title="Effect"), y2="upper:Q"),
        base.mark_line().encode(y=y),
        base.transform_filter("!datum.found").mark_point(fill="white", opacity=1).encode(y=y),
        base.transform_filter("datum.found").mark_circle(size=60, opacity=1).encode(y=y),
    ]
    names = list(table["feature"].unique())
    if len(names) == 1:
        title += f": {names[0]}"
    panels = charts.panels(layers, table, "feature", names)
    return charts.finish(panels, title, [f"{shown} {axis}.", _filled(fit)])


def associations(fit: "Result", top: int) -> Chart:
    """A heat map of β in standard deviations."""
    title = "Associations with the second omic"
    if fit.associations.empty:
        return charts.message(title, "The study has no second omic.")
    table, _ = _leading(fit.ranked("associations")[list(fit.associations)], "omic", 20)
    table, shown = _leading(table, "feature", top)
    omics = list(table["omic"].unique())
    reach = table["standardized"].abs().max()
    base = alt.Chart(table).encode(
        x=alt.X(
            "omic:N",
            scale=alt.Scale(domain=omics),
            title=None,
            axis=alt.Axis(labelAngle=-40, labelLimit=220),
        ),
        y=alt.Y("feature:N", scale=alt.Scale(domain=list(table["feature"].unique())), title=None),
        tooltip=charts.tooltips(table),
    )
    scale = alt.Scale(scheme=charts.DIVERGING, domain=[-reach, reach])  # type: ignore[arg-type]
    cells = base.mark_rect().encode(
        color=alt.Color("standardized:Q", scale=scale, title="sd per sd")
    )
    dots = base.transform_filter(f"datum.q < {fit.q_threshold}").mark_point(
        size=36, fill="black", stroke="white", strokeWidth=1, opacity=1
    )
    chart = (cells + dots).properties(width=alt.Step(26), height=alt.Step(18))
    left_out = fit.associations["omic"].nunique() - len(omics)
    if left_out:
        shown += f" {left_out} omic variables with weaker evidence are not shown."
    return charts.finish(chart, title, [shown, f"Dots mark q < {fit.q_threshold:g}."])


def pathways(fit: "Result", top: int) -> Chart:
    """The change in dependence, beside the change in level."""
    title = "Pathways: change in correlation, and in level"
    if fit.pathways.empty:
        return charts.message(title, "This needs pathways and at least two groups.")
    table, shown = _leading(fit.ranked("pathways")[list(fit.pathways)], "pathway", top)
    table = table.assign(pathway=_short(table["pathway"]))
    keys = table[["pathway", "group"]]
    # The table follows the paper, control minus group. Here both sides are group minus control.
    dependence = table[[*keys, "p_permutation", "q"]].assign(
        mean=-table["mean"], lower=-table["upper"], upper=-table["lower"]
    )
    level = keys.assign(
        mean=table["level_mean"],
        lower=table["level_lower"],
        upper=table["level_upper"],
        members_changed=table["members_changed"],
        found=table["members_changed"] > 0,
    )
    left, right = (
        charts.intervals(part, "pathway", axis, by="group", levels=_groups(fit), width=240)
        for part, axis in (
            (
                dependence.assign(found=table["q"] < fit.q_threshold),
                "Dependence φ: group minus control",
            ),
            (level, f"Members' mean level: {_effect(fit)}"),
        )
    )
    for layer in right.layer[1:]:
        layer.encoding.y = layer.encoding.y.axis(labels=False, ticks=False)
    filled = f"Filled: q < {fit.q_threshold:g} for the pathway (left), or a member (right)."
    return charts.finish(
        alt.hconcat(left, right), title, [f"{shown} Bars are 95% intervals.", filled]
    )


def dependence(fit: "Result", top: int) -> Chart:
    """Each group's correlation within each pathway."""
    title = "Correlation within pathways"
    table = fit.dependence
    if table.empty:
        return charts.message(title, "No pathways were fitted.")
    ranked = table if fit.pathways.empty else fit.ranked("pathways")
    order = list(ranked["pathway"].unique()[:top])
    table = table.set_index("pathway").loc[order].reset_index()
    table = table[["pathway", "group", "correlation", "mean"]].rename(columns={"mean": "phi"})
    table = table.assign(pathway=_short(table["pathway"]))
    base = alt.Chart(table).encode(
        x=alt.X("correlation:Q", title="Mean correlation between members"),
        y=alt.Y("pathway:N", scale=alt.Scale(domain=list(table["pathway"].unique())), title=None),
    )
    points = base.mark_circle(size=80, opacity=0.9).encode(
        color=charts.colour("group", _groups(fit)), tooltip=charts.tooltips(table)
    )
    chart = base.mark_line(color="#ccc").encode(detail="pathway:N") + points
    subtitle = "After removing omic, time, subject and group effects."
    return charts.finish(
        chart.properties(width=420, height=20 * max(len(order), 2)), title, subtitle
    )


def temporal(fit: "Result") -> Chart:
    """θ of all features, in order."""
    title = "Persistence from one visit to the next"
    if fit.temporal.empty:
        return charts.message(title, "This needs subjects that were sampled more than once.")
    table = fit.temporal.sort_values("mean").assign(rank=np.arange(len(fit.temporal)) + 1)
    table = table.iloc[np.unique(np.linspace(0, len(table) - 1, _MOST_POINTS).round().astype(int))]
    x = alt.X(
        "rank:Q",
        title="Features, in order of θ",
        scale=alt.Scale(zero=False, nice=False, padding=8),
    )
    base = alt.Chart(table).encode(x=x.axis(tickMinStep=1), tooltip=charts.tooltips(table))
    y = alt.Y("lower:Q", title="θ", scale=alt.Scale(domain=[-1, 1]))
    chart = base.mark_rule(color=charts.SKY).encode(y=y, y2="upper:Q")
    chart += base.mark_circle(color=charts.BLUE, size=18, opacity=1).encode(y="mean:Q")
    return charts.finish(
        chart.properties(width=charts.WIDTH, height=200),
        title,
        "The share of a deviation that carries over, with 95% intervals.",
    )


def imputed(fit: "Result", variable: str | None) -> Chart:
    """One variable's series, with the values that the model filled in."""
    title = "Imputed values"
    study = fit.study
    if fit.imputed.empty:
        return charts.message(title, "No value is missing.")
    variable = fit.imputed["variable"].mode()[0] if variable is None else variable
    filled = fit.imputed[fit.imputed["variable"] == variable]
    if filled.empty:
        known = suggest(variable, fit.imputed["variable"].unique())
        raise InputError(f'Nothing was imputed for "{variable}". {known}')
    kind = filled["kind"].iloc[0]
    source = study.values if kind == "feature" or study.omics is None else study.omics
    filled = filled[filled["kind"] == kind].drop(columns=["kind", "variable"])
    seen = study.design.assign(
        mean=source[variable],
        subject=study.units,
        group=study.design.get("group", ONLY_GROUP),
        time=study.visit_times,
    )
    seen = seen.groupby(["subject", "group", "time"], as_index=False)["mean"].mean().dropna()
    table = pd.concat([seen.assign(imputed=False), filled.assign(imputed=True)])
    table = table.sort_values(["subject", "time"]).head(charts.MOST_ROWS)

    axis = charts.value_title(study) if kind == "feature" else "Level"
    y = alt.Y("mean:Q", title=axis, scale=alt.Scale(zero=False))
    base = alt.Chart().encode(x=charts.time_axis(study), y=y)
    gaps = base.transform_filter("datum.imputed")
    layers = [
        base.mark_line(color="#bbb", strokeWidth=1).encode(detail="subject:N"),
        base.transform_filter("!datum.imputed").mark_circle(color=charts.GREY, size=16),
        gaps.mark_rule(color=charts.VERMILION, opacity=0.4).encode(y="lower:Q", y2="upper:Q"),
        gaps.mark_point(color=charts.VERMILION, fill="white").encode(
            tooltip=charts.tooltips(filled)
        ),
    ]
    facet = alt.Facet("group:N", sort=_groups(fit), title=None)
    chart = alt.LayerChart(layer=layers, data=table, width=240, height=180).facet(facet, columns=3)
    subtitle = "A line per subject. Open points are imputed, with 95% intervals."
    return charts.finish(chart, f"{title}: {variable}", subtitle)


def residuals(fit: "Result") -> Chart:
    """A normal Q-Q plot per group."""
    base = alt.Chart().encode(x=alt.X("expected:Q", title="Normal quantile"))
    layers = [
        base.mark_line(color=charts.GREY).encode(y=alt.Y("expected:Q", title="Residual quantile")),
        base.mark_circle(size=24, opacity=1).encode(
            y="observed:Q", color=charts.colour("group", _groups(fit)).legend(None)
        ),
    ]
    facet = alt.Facet("group:N", sort=_groups(fit), title=None)
    chart = alt.LayerChart(layer=layers, data=fit.residuals, width=220, height=190)
    return charts.finish(
        chart.facet(facet, columns=3), "Whitened residuals", "Under the model they lie on the line."
    )


def covariance(fit: "Result") -> Chart:
    """The posterior predictive deviation of covariances."""
    table = fit.covariance
    rows = [
        table[["group", "lower", "upper"]].assign(mean=table["mad"], of="this model"),
        table[["group"]].assign(mean=table["expected"], of="a perfect model"),
        table[["group"]].assign(mean=table["size"], of="all covariances taken as 0"),
    ]
    levels = [part["of"].iloc[0] for part in rows]
    axis = "Mean absolute deviation from the observed covariance"
    chart = charts.intervals(pd.concat(rows), "group", axis, by="of", levels=levels)
    return charts.finish(chart, "Covariances of replicated data", "Smaller is better.")


def correlations(fit: "Result") -> Chart:
    """Box plots of the correlations within and between pathways."""
    title = "Do the pathways describe the correlations?"
    table = fit.correlations
    if table.empty:
        return charts.message(title, "No pathways were fitted.")
    base = alt.Chart(table).encode(
        y=alt.Y("pairs:N", sort=None, title=None), tooltip=charts.tooltips(table)
    )
    x = alt.X("lower:Q", title="Correlation between two features", scale=alt.Scale(domain=[-1, 1]))
    chart = alt.layer(
        base.mark_rule().encode(x=x, x2="upper:Q"),
        base.mark_bar(size=22, color=charts.SKY).encode(x="q25:Q", x2="q75:Q"),
        base.mark_tick(size=22, color=charts.BLACK, thickness=2).encode(x="median:Q"),
    )
    subtitle = "Boxes hold half of the pairs of features, and lines 95%."
    return charts.finish(chart.properties(width=420, height=80), title, subtitle)


def convergence(fit: "Result") -> Chart:
    """R-hat against ESS, for the parameters with the lowest ESS."""
    from metabkit.sampling.convergence import ESS_LIMIT, R_HAT_LIMIT

    table = fit.diagnostics.nsmallest(_MOST_POINTS, "ess_bulk")
    table = table.assign(kind=table["parameter"].str.split("[", n=1, regex=False).str[0])
    points = (
        alt.Chart(table)
        .mark_circle(size=22, opacity=0.6)
        .encode(
            x=alt.X("ess_bulk:Q", title="Effective draws (bulk ESS)"),
            y=alt.Y("r_hat:Q", title="R-hat", scale=alt.Scale(zero=False)),
            color=charts.colour("kind", sorted(table["kind"].unique())).legend(
                columns=5, orient="top"
            ),
            tooltip=charts.tooltips(table),
        )
    )
    limits = alt.Chart(pd.DataFrame({"ess_bulk": [ESS_LIMIT], "r_hat": [R_HAT_LIMIT]}))
    limits = limits.mark_rule(color=charts.GREY, strokeDash=[4, 3])
    chart = points + limits.encode(x="ess_bulk:Q") + limits.encode(y="r_hat:Q")
    subtitle = "Parameters should lie below and to the right of the dashed lines."
    return charts.finish(chart.properties(width=charts.WIDTH, height=220), "Convergence", subtitle)


def _filled(fit: "Result") -> str:
    return f"Filled points have q < {fit.q_threshold:g}. Bars are 95% intervals."


def _effect(fit: "Result") -> str:
    return "change per unit of dose" if fit.by_dose else "group minus control"


def _groups(fit: "Result") -> list[str]:
    return fit.study.groups or [ONLY_GROUP]


def _leading(ranked: pd.DataFrame, column: str, top: int) -> tuple[pd.DataFrame, str]:
    """All rows of the first `top` names in `column`, and a sentence on how many that is."""
    charts.check_top(top)
    names = ranked[column].unique()
    top = min(top, max(charts.MOST_ROWS * len(names) // len(ranked), 1))
    text = f"The {top} of {len(names):,} {column}s with the strongest evidence."
    return ranked[ranked[column].isin(names[:top])], text if len(names) > top else f"All {column}s."


def _short(names: pd.Series) -> pd.Series:
    """Long names cut short, unless that would make two of them the same."""
    cut = names.where(names.str.len() <= _LABEL, names.str[: _LABEL - 1] + "…")
    return cut.where(names.groupby(cut).transform("nunique") == 1, names)
