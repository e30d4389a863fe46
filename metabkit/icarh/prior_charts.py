"""Charts of the priors, and of the choice of τ."""

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.icarh import prior, shrinkage
from metabkit.icarh.settings import Settings

_BINS = 24


def shrinkage_chart(tau: float, scale: float = 1.0) -> charts.Chart:
    """The prior density of κ."""
    share = shrinkage.expected_share(tau, scale)
    return charts.finish(
        _density(shrinkage.density(tau, scale), "kappa", "Shrinkage κ (0: kept, 1: shrunk away)"),
        "Prior shrinkage of omic associations",
        f"With τ = {tau:.3g}, {share:.0%} of the associations are expected to be shrunk.",
    )


def pathway_prior_chart(settings: Settings) -> charts.Chart:
    """The prior density of one φ between its bounds."""
    axis = "φ, from its lower bound (0) to its upper bound (1)"
    return charts.finish(
        _density(prior.pathway_density(settings), "position", axis),
        "Prior of a pathway's dependence",
    )


def prior_predictive_chart(table: pd.DataFrame) -> charts.Chart:
    """Histograms of a `prior_predictive` table."""
    parts = []
    for statistic, rows in table.groupby("statistic", sort=False):
        values = rows["value"]
        bounded = str(statistic).startswith("Correlation")
        ends = (-1, 1) if bounded else (values.min() - 0.1, values.quantile(0.99) + 0.1)
        for source, sample in values.clip(*ends).groupby(rows["source"]):
            counts, edges = np.histogram(sample, _BINS, ends)
            bars = {"start": edges[:-1], "end": edges[1:], "share": counts / len(sample)}
            parts.append(pd.DataFrame(bars).assign(statistic=statistic, source=source))
    chart = (
        alt.Chart(pd.concat(parts), width=240, height=90)
        .mark_rect(opacity=0.6)
        .encode(
            x=alt.X("start:Q", title=None, axis=alt.Axis(tickCount=4)),
            x2="end:Q",
            y=alt.Y("share:Q", title=None, axis=alt.Axis(format="%", tickCount=3)),
            y2=alt.datum(0),
            color=charts.colour("source", ["prior", "observed"]),
        )
        .facet(
            alt.Facet("statistic:N", sort=list(table["statistic"].unique()), title=None), columns=2
        )
        .resolve_scale(x="independent", y="independent")
    )
    return charts.finish(
        chart,
        "Data that the priors allow",
        "A wide prior does no harm. One that never reaches the observed values does.",
    )


def comparison_chart(table: pd.DataFrame) -> charts.Chart:
    """LOO of each fit in a `compare` table, against the best."""
    title = "Choice of τ"
    if len(table) < 2:
        return charts.message(
            title, "One τ was fitted. List others in compare_tau to compare them."
        )
    names = table["tau"].map("τ = {:.3g}".format)
    if names.duplicated().any():
        names += [f" (fit {number + 1})" for number in range(len(table))]
    mean = table["loo_difference"]
    error = 2 * table["difference_se"]
    rows = pd.DataFrame({"fit": names, "mean": mean, "lower": mean - error, "upper": mean + error})
    subtitle = ["Bars are two standard errors. A bar that crosses 0 is no worse than the best."]
    if (table["warning"].fillna("") != "").any():
        subtitle.append("These estimates are rough: see the warnings in the table.")
    return charts.finish(charts.intervals(rows, "fit", "LOO above the best fit"), title, subtitle)


def _density(table: pd.DataFrame, field: str, axis: str) -> alt.Chart:
    return (
        alt.Chart(table, width=380, height=150)
        .mark_area(color=charts.BLUE, opacity=0.5, line={"color": charts.BLUE})
        .encode(x=alt.X(f"{field}:Q", title=axis), y=alt.Y("density:Q", title="Density"))
    )
