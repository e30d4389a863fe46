"""What normalization removed, over all features: variance, QC agreement, principal components."""

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.core.study import Study
from metabkit.inference.censoring import fill_censored
from metabkit.normalize.charts import common
from metabkit.normalize.mixed_model import limits_of
from metabkit.normalize.result import Result
from metabkit.normalize.stages import AFTER, AS_READ, BEFORE, QC_COLUMNS

_STAGE_COLOURS = {AS_READ: charts.GREY, BEFORE: charts.VERMILION, AFTER: charts.BLUE}


def variance(fit: Result) -> charts.Chart:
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


def qc(fit: Result) -> charts.Chart:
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


def pca(fit: Result) -> charts.Chart:
    """A column per stage; a row coloured by group, and one for each of the first confounders."""
    title, study = "Principal components", fit.study
    if min(study.values.shape) < 2:
        return charts.message(title, "Principal components need two features and two samples.")
    groups, by_group = common.sample_groups(study)
    terms = dict(list(common.confounder_values(fit)[0][1].items())[:2])
    labels = {f"x{i}": column for i, column in enumerate(terms.values())}
    stages = common.stages_of(fit)
    parts: list[pd.DataFrame] = []
    for stage, at_stage in stages.items():
        scores, shares = _components(at_stage)
        if parts:  # a component's sign is arbitrary, and a mirrored panel is hard to compare
            agreement = (scores * parts[-1][["PC1", "PC2"]].to_numpy()).sum(axis=0)
            scores *= np.where(agreement < 0, -1, 1)
        name = f"{stage} (PC1 {shares[0]:.0%}, PC2 {shares[1]:.0%})"
        columns = {"sample": groups.index, "group": groups, "stage": name, **labels}
        parts.append(pd.DataFrame({**columns, "PC1": scores[:, 0], "PC2": scores[:, 1]}))
    step = -(-len(groups) * len(stages) // common.MAX_ROWS)
    table = pd.concat(part.iloc[::step] for part in parts)

    colours = [by_group.title("Group")]
    for field, name in zip(labels, terms, strict=True):
        if labels[field].dtype.kind == "f":
            colour = (
                alt.Color(f"{field}:Q").scale(scheme="viridis").legend(orient="top", format="~s")
            )
        elif len(levels := common.ordered_levels(labels[field])) <= len(charts.PALETTE):
            colour = charts.colour(field, levels).legend(orient="top", columns=9)
        else:
            colour = alt.Color(f"{field}:N").scale(domain=levels, scheme="viridis")
            colour = colour.legend(orient="top", columns=8, symbolLimit=24)
        colours.append(colour.title(name))
    points = alt.Chart(width=min(350, 760 // len(stages)), height=220).mark_circle(
        size=40, opacity=0.8
    )
    points = points.encode(x="PC1:Q", y="PC2:Q", tooltip=["sample:N", "group:N"])
    column = alt.Column("stage:N", title=None, sort=list(dict.fromkeys(table["stage"])))
    rows = [points.encode(color=colour).facet(column=column, data=table) for colour in colours]
    subtitle = ["The same points in each row, coloured in a different way."] * bool(terms)
    subtitle += [f"One sample in {step} is drawn."] * (step > 1)
    return charts.finish(alt.vconcat(*rows).resolve_scale(color="independent"), title, subtitle)


def _components(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Scores and shares of variance. Missing values sit at the mean; unlogged data are scaled."""
    values = pd.DataFrame(fill_censored(study.values.to_numpy(), limits_of(study)))
    centred = values - values.mean()
    if study.log_base is None:
        centred = centred / centred.std().where(lambda sd: sd > 0)
    matrix = centred.fillna(0).to_numpy()
    sizes, axes = np.linalg.eigh(matrix @ matrix.T)
    sizes = sizes[::-1].clip(min=0)
    scores = axes[:, ::-1][:, :2] * np.sqrt(sizes[:2])
    signs = np.sign(scores[np.abs(scores).argmax(axis=0), [0, 1]])
    return (scores * signs).round(4), sizes[:2] / (sizes.sum() or 1)
