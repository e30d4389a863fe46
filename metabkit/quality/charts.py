"""Charts of the first look. A flagged sample is ringed in each, and named where its fault shows."""

from collections.abc import Sequence
from typing import Protocol

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.charts import Chart
from metabkit.charts.pca import POOLED, UNKNOWN, scatter
from metabkit.core.columns import find_column
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.quality import measures

_SEEN_IN_LEVELS = ("outlier", "sparse")
_MOST_NAMED = 12
_MOST_MENU_ROWS = 30_000
_RINGED = "Flagged samples are ringed."


class FirstLook(Protocol):
    """What the charts read of a result."""

    @property
    def study(self) -> Study: ...
    @property
    def samples(self) -> pd.DataFrame: ...
    @property
    def features(self) -> pd.DataFrame: ...
    @property
    def explained(self) -> list[float]: ...
    @property
    def swap_power(self) -> float | None: ...


def outliers(fit: FirstLook) -> Chart:
    """See `Result.plot_outliers`."""
    y = _y("distance", "Distance of the pattern from the average (typical: 1)")
    chart = _scatter(fit, _x("level", _level_title(fit)), y, height=charts.HEIGHT)
    notes = ["A diluted sample lies to the left, and one of another make-up at the top.", _RINGED]
    return charts.finish(chart, "Unusual samples", notes)


def swaps(fit: FirstLook) -> Chart:
    """See `Result.plot_swaps`."""
    title = "Does each sample resemble its own subject?"
    if fit.swap_power is None:
        return charts.message(title, "This needs several samples from each of several subjects.")
    x = alt.X("subject:N", title="Subject", axis={"labelOverlap": "greedy", "labelLimit": 90})
    y = _y("subject_ratio", "Distance to own subject ÷ to nearest other")
    line = alt.Chart(pd.DataFrame({"subject_ratio": [1]})).mark_rule(strokeDash=[4, 3]).encode(y=y)
    notes = ["Below the dashed line, a sample is nearest to its own subject.", _RINGED]
    return charts.finish(_scatter(fit, x, y, height=260, named=["swap"]) + line, title, notes)


def missing(fit: FirstLook) -> Chart:
    """See `Result.plot_missing`."""
    title = "Missing values"
    if not fit.features["missing"].any():
        return charts.message(title, "No value is missing.")
    y = alt.Y("missing:Q", title="Missing in the sample", axis={"format": "~%"})
    # Bins of five points, closed on the right. Complete features have a bar of their own.
    bins = fit.features.assign(end=np.ceil((20 * fit.features["missing"]).round(9)) / 20)
    bins = bins.groupby(["end", "kept"]).size().rename("features").reset_index()
    fates = ["analysed", "filtered out"]
    bins = bins.assign(fate=np.where(bins["kept"], *fates))
    scale = {"domain": fates, "range": [charts.SKY, charts.GREY]}
    bars = alt.Chart(bins, width=charts.WIDTH, height=140).mark_bar(size=18)
    bars = bars.encode(
        alt.X("end:Q", title="Missing in the feature, at most", axis={"format": "%"}).scale(
            domain=[0, 1]
        ),
        alt.Y("features:Q", title="Features"),
        alt.Color("fate:N", scale=scale, title=None, legend={"orient": "top"}),
        tooltip=["features:Q"],
    )
    chart = alt.vconcat(_scatter(fit, _position(fit), y, named=["sparse"]), bars).resolve_scale(
        color="independent"
    )
    return charts.finish(chart, title, "In the data as read. Not detected counts as missing.")


def totals(fit: FirstLook) -> Chart:
    """See `Result.plot_totals`."""
    y = alt.Y("total:Q", title="Sum of the values", axis={"format": "~s"})
    notes = f"After preprocessing. {_RINGED}"
    if (fit.samples["total"] > 0).all():
        y = y.scale(type="log", nice=False, padding=10)
        notes = f"After preprocessing, on a log scale. {_RINGED}"
    return charts.finish(_scatter(fit, _position(fit), y), "Sample totals", notes)


def drift(fit: FirstLook) -> Chart:
    """See `Result.plot_drift`."""
    rows = [_y("level", _level_title(fit))]
    if fit.explained:
        rows.append(_y("PC1", _pc_title(fit, 1)))
    notes = ["A slope or a step, above all in pooled QCs, comes from the instrument."]
    if fit.samples["run_order"].isna().all():
        notes = ["The run order is not known. Name its column with run_order."]
    chart = alt.vconcat(*(_scatter(fit, _position(fit), y) for y in rows))
    return charts.finish(chart, "Drift along the run", notes)


def pca(fit: FirstLook, by: str | None, components: tuple[int, int]) -> Chart:
    """See `Result.plot_pca`."""
    title = "Principal components"
    study = fit.study
    if not fit.explained:
        return charts.message(title, "This needs three samples, and two features that vary.")
    if len(components) != 2 or not set(components) <= set(range(1, len(fit.explained) + 1)):
        raise InputError(f"components is {components}. Choose two from 1 to {len(fit.explained)}.")
    first, second = components
    x = _x(f"PC{first}", _pc_title(fit, first))
    y = _y(f"PC{second}", _pc_title(fit, second))
    notes = f"Samples that lie close together are alike. {_RINGED}"
    menu = colour_columns(study)[: max(1, _MOST_MENU_ROWS // len(fit.samples))]
    name = None if by is None else find_column(study.samples, by, "plot_pca").name
    if name == "group" or (name is None and menu in ([], ["group"])):
        return charts.finish(_scatter(fit, x, y, height=340), title, notes)

    names = menu if name is None else [name]
    table = _table(fit)[["sample", "flag", f"PC{first}", f"PC{second}"]]
    dots = scatter(study, table, {str(column): study.samples[column] for column in names}, x, y)
    chart = alt.layer(dots, *_rings(table, x, y), width=charts.WIDTH, height=340)
    return charts.finish(chart, title, notes)


def colour_columns(study: Study) -> list[str]:
    """The sample columns that tell samples apart without naming each one, the design first."""
    table = study.samples.drop(columns="qc", errors="ignore")
    names = dict.fromkeys([*table.filter(["group", "time", "subject"]), *table])
    return [
        name
        for name in names
        if 1 < table[name].nunique() < len(table) + (table[name].dtype.kind in "iuf")
    ]


def _table(fit: FirstLook) -> pd.DataFrame:
    table = fit.samples
    groups = table["group"].fillna(UNKNOWN) if fit.study.groups else "Sample"
    known = table["run_order"].notna().any()
    position = table["run_order"] if known else np.arange(1, len(table) + 1)
    return table.assign(group=np.where(table["qc"], POOLED, groups), position=position)


def _scatter(
    fit: FirstLook, x: alt.X, y: alt.Y, *, height: int = 180, named: Sequence[str] = _SEEN_IN_LEVELS
) -> alt.LayerChart:
    fields = [str(channel.shorthand).partition(":")[0] for channel in (x, y)]
    table = _table(fit)[["sample", "group", "flag", *fields]].dropna(subset=fields)
    groups = [g for g in (*fit.study.groups, "Sample", UNKNOWN) if g in set(table["group"])]
    colours = [charts.PALETTE[n % len(charts.PALETTE)] for n in range(len(groups))]
    pooled = int(POOLED in set(table["group"]))
    colour = charts.colour("group", groups).scale(
        domain=groups + [POOLED] * pooled, range=colours + [charts.BLACK] * pooled
    )
    dots = alt.Chart(charts.inline(table)).mark_circle(size=36, opacity=0.75)
    dots = dots.encode(x, y, colour, tooltip=charts.tooltips(table))
    return alt.LayerChart(
        layer=[dots, *_rings(table, x, y, named)], width=charts.WIDTH, height=height
    )


def _rings(
    table: pd.DataFrame, x: alt.X, y: alt.Y, named: Sequence[str] = _SEEN_IN_LEVELS
) -> list[alt.Chart]:
    flagged = table[table["flag"] != ""].dropna()
    if flagged.empty:
        return []
    rings = alt.Chart(charts.inline(flagged)).mark_point(
        size=150, color=charts.BLACK, strokeWidth=1.2
    )
    flagged = flagged[flagged["flag"].isin(named)]
    names = alt.Chart(flagged).mark_text(align="left", dx=10, limit=140).encode(text="sample:N")
    layers = [rings, names] if 0 < len(flagged) <= _MOST_NAMED else [rings]
    return [layer.encode(x, y) for layer in layers]


def _position(fit: FirstLook) -> alt.X:
    known = fit.samples["run_order"].notna().any()
    return _x("position", "Run order" if known else "Order in the file").axis(tickMinStep=1)


def _level_title(fit: FirstLook) -> str:
    logged = measures.comparable_values(fit.study)[1]
    return "Overall level (log2 ratio)" if logged else "Overall level"


def _pc_title(fit: FirstLook, component: int) -> str:
    return f"PC{component}" + "".join(
        f" ({v:.0%})" for v in fit.explained[component - 1 : component]
    )


def _x(field: str, title: str) -> alt.X:
    return alt.X(f"{field}:Q", title=title, scale={"zero": False, "nice": False, "padding": 12})


def _y(field: str, title: str) -> alt.Y:
    return alt.Y(f"{field}:Q", title=title, scale={"zero": False, "nice": False, "padding": 12})
