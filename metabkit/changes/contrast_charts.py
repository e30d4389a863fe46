"""Charts of the researcher's own questions."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import altair as alt
import numpy as np

from metabkit import charts
from metabkit.changes.charts import size_title
from metabkit.changes.contrast_findings import SUMMARIES
from metabkit.changes.contrast_weights import weights_of
from metabkit.changes.covariates import design_of
from metabkit.charts import volcano

if TYPE_CHECKING:
    from metabkit.changes.result import Result


def volcanoes(result: "Result") -> charts.Chart:
    """A volcano plot for each contrast."""
    title = "Your contrasts"
    if result.contrasts.empty or not result.contrasts["p"].count():
        return charts.message(title, "No contrast was tested. Name some under contrasts.")
    table = result.contrasts.dropna(subset="p")
    design = design_of(result.study, result.settings)
    headings = {
        weights.name: f"{weights.name}\n{textwrap.fill(weights.words, 50, max_lines=3)}"
        for weights in weights_of(result.study, design, result.settings)
    }
    limit = result.settings.q_threshold
    points = table[["feature", "estimate", "p", "q"]].assign(
        panel=table["contrast"].map(headings),
        x=table["estimate"],
        found=table["q"] < limit,
        bound=np.isinf(table["upper"] - table["lower"]),
    )
    notes = [f"A point is a feature. It is found if q < {limit:g} within the contrast."]
    return volcano.plot(points, title=title, x_title=size_title(result), notes=notes, columns=2)


def subjects(result: "Result", features: str | Sequence[str] | None, top: int) -> charts.Chart:
    """The subjects' own summaries and the groups' means, a row of panels for each feature."""
    title = "Each subject's summaries"
    names = list(dict.fromkeys(result.settings.summaries))
    if not names:
        return charts.message(title, "No summary was asked for. Name some under summaries.")
    charts.check_top(top)
    table = result.subject_summaries
    notes = ["A point is a subject, in the study's own units. A bar is the plain mean of a group."]
    if features is None:
        if top < (total := result.study.values.shape[1]):
            notes.append(f"These are {top} of {total:,} features, chosen for their evidence.")
        clearest = result.summaries.sort_values("p", kind="stable")["feature"]
        features = list(dict.fromkeys([*clearest, *result.study.values]))[:top]
    features = charts.feature_names(features, result.study.values.columns)
    table = table[table["feature"].isin(features)]
    table = table.melt(["feature", "subject", "group"], var_name="summary").dropna()
    table["panel"] = table["feature"] + ": " + table["summary"].map(SUMMARIES)
    groups = result.study.groups or list(table["group"].unique())
    base = alt.Chart().encode(alt.Y("group:N", sort=groups, title=None))
    x = alt.X("value:Q", title=None).scale(zero=False)
    dots = base.mark_circle(size=30, opacity=0.6).encode(
        x, charts.colour("group", groups).legend(None), tooltip=["subject:N", "value:Q"]
    )
    means = base.mark_tick(color="black", thickness=2).encode(x.aggregate("mean"))
    order = [f"{feature}: {SUMMARIES[name]}" for feature in features for name in names]
    panel = alt.layer(dots, means, data=charts.inline(table), width=170, height=24 * len(groups))
    columns = len(names) if len(names) > 1 else 3
    chart = panel.facet(alt.Facet("panel:N", sort=order, title=None), columns=columns)
    return charts.finish(chart.resolve_scale(x="independent"), title, notes)
