"""What normalization removed, over all features: variance, QC agreement, principal components."""

from typing import TYPE_CHECKING

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.charts.pca import scatter
from metabkit.inference.censoring import fill_censored
from metabkit.inference.components import principal_components
from metabkit.normalize.charts import common
from metabkit.normalize.mixed_model import limits_of
from metabkit.normalize.stages import AFTER, AS_READ, BEFORE, QC_COLUMNS

if TYPE_CHECKING:
    from metabkit.normalize.result import Result

_STAGE_COLOURS = {AS_READ: charts.GREY, BEFORE: charts.VERMILION, AFTER: charts.BLUE}


def variance(fit: "Result") -> charts.Chart:
    """A box per source, over the features."""
    title = "Variance by source"
    if fit.variances.empty:
        return charts.message(title, "No feature could be fitted.")
    table = fit.variances
    fate = pd.Series(np.where(table["removed"], "Removed", "Kept"), table.index, name="fate")
    points = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
    shares = table.groupby([table["component"], fate], sort=False)["share"]
    boxes = pd.DataFrame({name: shares.quantile(q) for name, q in points.items()}).reset_index()
    boxes = boxes.sort_values("fate", ascending=False, kind="stable").assign(edge=1)
    colours = alt.Scale(domain=["Removed", "Kept"], range=[charts.VERMILION, charts.SKY])
    base = alt.Chart(boxes).encode(
        y=alt.Y("component:N", title=None, sort=list(boxes["component"])),
        tooltip=charts.tooltips(boxes.drop(columns="edge")),
    )
    x = alt.X("p05:Q", title="Share of a feature's variance").axis(format="%").scale(domain=[0, 1])
    legend = alt.Legend(orient="top", title=None)
    layers = [
        base.mark_rule().encode(x=x, x2="p95:Q"),
        base.mark_bar(size=16).encode(
            x="p25:Q", x2="p75:Q", color=alt.Color("fate:N", scale=colours, legend=legend)
        ),
        base.mark_tick(color=charts.BLACK, thickness=2, size=20).encode(x="median:Q"),
        base.mark_text(align="left", dx=8).encode(
            x="edge:Q", text=alt.Text("median:Q", format=".0%")
        ),
    ]
    chart = alt.LayerChart(layer=layers, width=charts.WIDTH, height=30 * len(boxes))
    subtitle = "The median feature (tick and number), the middle half (box) and 90% of them (line)."
    return charts.finish(chart, title, subtitle)


def qc(fit: "Result") -> charts.Chart:
    """The share of features within each CV, a line per stage."""
    title = "Agreement of the pooled QCs"
    if fit.qc.empty:
        return charts.message(title, "A CV needs three pooled QCs, marked with the qc setting.")
    cv = {stage: fit.qc[QC_COLUMNS[stage]] for stage in common.stages_of(fit)}
    limits = np.linspace(0, max(0.35, *(min(x.quantile(0.97), 2) for x in cv.values())), 200)
    names = [f"{stage}: median {values.median():.1%}" for stage, values in cv.items()]
    table = pd.concat(
        pd.DataFrame(
            {
                "stage": name,
                "cv": limits,
                "share": np.searchsorted(np.sort(x), limits, "right") / len(x),
            }
        )
        for name, x in zip(names, cv.values(), strict=True)
    ).round(4)
    colours = alt.Scale(domain=names, range=[_STAGE_COLOURS[stage] for stage in cv])
    chart = (
        alt.Chart(table, width=charts.WIDTH, height=240)
        .mark_line(strokeWidth=2.5)
        .encode(
            x=alt.X("cv:Q", title="Coefficient of variation (CV)").axis(format="%", tickCount=8),
            y=alt.Y("share:Q", title="Features with this CV or less").axis(format="%"),
            color=alt.Color("stage:N", scale=colours, title=None).legend(orient="top"),
            tooltip=charts.tooltips(table),
        )
    )
    return charts.finish(chart, title, "A curve further to the left is better.")


def pca(fit: "Result") -> charts.Chart:
    """A column per stage; a row coloured by group, and one for each of the first confounders."""
    title = "Principal components"
    study = fit.study
    parts: list[pd.DataFrame] = []
    for stage, at_stage in common.stages_of(fit).items():
        values = fill_censored(at_stage.values.to_numpy(), limits_of(at_stage))
        scores, shares = principal_components(
            pd.DataFrame(values, study.values.index), 2, standardize=at_stage.log_base is None
        )
        if not shares:
            return charts.message(title, "This needs three samples, and two features that vary.")
        if parts:  # a component's sign is arbitrary, and a mirrored panel is hard to compare
            scores *= np.where((scores * parts[-1][scores.columns]).sum() < 0, -1, 1)
        name = f"{stage} (PC1 {shares[0]:.0%}, PC2 {shares[1]:.0%})"
        parts.append(scores.round(4).assign(sample=scores.index, stage=name))
    step = -(-sum(map(len, parts)) // charts.MOST_ROWS)
    table = pd.concat([part.iloc[::step] for part in parts], ignore_index=True)

    terms = list(common.confounder_values(fit)[0][1].items())[:2]
    panels = alt.Column("stage:N", title=None, sort=list(table["stage"].unique()))
    rows = [
        scatter(study, table, {name: column}, alt.X("PC1:Q"), alt.Y("PC2:Q"))
        .properties(width=min(330, 660 // len(parts)), height=220)
        .facet(column=panels)
        for name, column in [("group", common.sample_groups(study)[0]), *terms]
    ]
    notes = []
    if terms:
        notes.append("The same points in each row, coloured in a different way.")
    if step > 1:
        notes.append(f"One sample in {step} is drawn.")
    return charts.finish(alt.vconcat(*rows).resolve_scale(color="independent"), title, notes)
