"""Residuals against each feature's mean level."""

from typing import TYPE_CHECKING

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts

if TYPE_CHECKING:
    from metabkit.normalize.result import Result

_NONE = "No feature could be fitted."
_NAMED = 30


def against_level(fit: "Result") -> charts.Chart:
    """Every residual, or for large studies each feature's residual SD."""
    title = "Residuals against mean level"
    features = fit.features[fit.features["fitted"]]
    if features.empty:
        return charts.message(title, _NONE)
    x = alt.X("mean:Q", title=f"Mean {charts.value_title(fit.study).lower()}").scale(zero=False)
    if features["n"].sum() <= charts.MOST_ROWS:
        table = _points(fit, features)
        y = alt.Y("residual:Q", title="Residual")
        subtitle = "A column of points per feature."
    else:
        step = -(-len(features) // charts.MOST_ROWS)
        table = features.sort_values("mean")[["feature", "mean", "residual_sd"]].iloc[::step]
        y = alt.Y("residual_sd:Q", title="Residual standard deviation")
        subtitle = "A point per feature." if step == 1 else f"A point for one feature in {step}."
    chart = alt.Chart(table, width=charts.WIDTH, height=260).mark_circle(
        size=20, opacity=0.5, color=charts.BLUE
    )
    return charts.finish(chart.encode(x=x, y=y, tooltip=charts.tooltips(table)), title, subtitle)


def labelled(fit: "Result") -> charts.Chart:
    """A named row per feature, in order of mean level."""
    title = "Residuals by feature"
    features = fit.features[fit.features["fitted"]]
    if features.empty:
        return charts.message(title, _NONE)
    most = max(1, min(_NAMED, charts.MOST_ROWS // len(fit.residuals)))
    shown = features.nlargest(most, "residual_sd").sort_values("mean", ascending=False)
    subtitle = "In order of mean level, highest first."
    if len(shown) < len(features):
        subtitle += f" The {len(shown)} of {len(features):,} features with the widest residuals."
    table = _points(fit, shown).iloc[: charts.MOST_ROWS]
    chart = (
        alt.Chart(table, width=460, height=18 * len(shown))
        .mark_circle(size=20, opacity=0.5, color=charts.BLUE)
        .encode(
            x=alt.X("residual:Q", title="Residual"),
            y=alt.Y("feature:N", title=None, sort=list(shown["feature"])),
            tooltip=charts.tooltips(table),
        )
    )
    return charts.finish(chart, title, subtitle)


def _points(fit: "Result", features: pd.DataFrame) -> pd.DataFrame:
    values = fit.residuals[:, features.index]
    sample, feature = np.nonzero(~np.isnan(values))
    table = features[["feature", "mean"]].iloc[feature].reset_index(drop=True)
    return table.assign(sample=fit.study.design.index[sample], residual=values[sample, feature])
