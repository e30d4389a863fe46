"""The charts of a DPPCA result, other than its trajectories."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd
from scipy import ndimage

from metabkit import charts
from metabkit.core.errors import require_known
from metabkit.core.timecourse import arrange
from metabkit.dppca.draws import thinned_positions
from metabkit.dppca.trends import curve_table

if TYPE_CHECKING:
    from metabkit.dppca.result import Result

_PANELS = 12
_TIMES = 8
_RANKS = 10
_LAGS = 20


def _fits(result: "Result", fit: str | None = None) -> list[str]:
    fits = list(result.persistence["fit"].unique())
    if fit is None:
        return fits
    require_known(fit, fits, "fit")
    return [fit]


def _fit_colour(result: "Result") -> alt.Color:
    """Each group in its own colour, and all groups together in black."""
    joint, *groups = _fits(result)
    scale = alt.Scale(domain=[joint, *groups], range=[charts.BLACK, *charts.palette(len(groups))])
    return charts.colour("fit", groups).scale(scale)


def _grid(chart: Any, fits: list[str], parameters: Sequence[str]) -> alt.FacetChart:
    """A row per fit and a column per parameter."""
    header = alt.Header(labelAngle=0, labelAlign="left", labelLimit=230)
    return chart.facet(
        row=alt.Row("fit:N", sort=fits, title=None, header=header),
        column=alt.Column("parameter:N", sort=list(parameters), title=None),
        spacing=12,
    )


def influential(result: "Result", fit: str | None) -> charts.Chart:
    """See `Result.plot_influential`."""
    fits = _fits(result, fit)
    fits = fits[1:] or fits
    leaders = result.influential[result.influential["fit"].isin(fits)]
    every = np.unique(leaders["time"])
    times = every[np.linspace(0, len(every) - 1, min(len(every), _TIMES)).round().astype(int)]
    leaders = leaders[leaders["time"].isin(times) & (leaders["rank"] <= _RANKS)]
    table = leaders.assign(when="Time " + leaders["time"].map(result.study.time_label))
    columns = ["Time " + result.study.time_label(time) for time in times]
    reach = 1.08 * table[["lower", "upper"]].abs().to_numpy().max()
    scale = alt.Scale(domain=[-reach, reach], nice=False)
    # Features appear in the order in which they first lead.
    table = table.assign(order=table.groupby(["fit", "feature"], sort=False).ngroup())
    base = alt.Chart().encode(
        y=alt.Y("feature:N", sort=alt.EncodingSortField("order", "min"), title=None).axis(
            grid=True, labelLimit=230, labelFontSize=11
        ),
        tooltip=charts.tooltips(leaders),
    )
    tick = float(f"{0.55 * reach:.1g}")
    axis = alt.Axis(values=[-tick, 0, tick], format="~g", grid=False, labelFlush=False)
    x = alt.X("mean:Q", title=None, scale=scale, axis=axis)
    layers = [
        base.mark_bar(size=9, opacity=0.75).encode(x=x, color=_fit_colour(result).legend(None)),
        base.mark_rule().encode(x="lower:Q", x2="upper:Q"),
    ]
    panels = []
    for name in fits:
        rows = table[table["fit"] == name]
        size = {"width": min(150, 520 // len(times)), "height": alt.Step(14)}
        panel = alt.layer(*layers, data=rows, **size).facet(
            column=alt.Column("when:N", sort=columns, title=None), spacing=5
        )
        panels.append(panel.properties(title=alt.Title(name, fontSize=13, offset=2)))
    notes = ["The largest PC1 loadings at each time, with 95% intervals."]
    if result.influential["rank"].max() > _RANKS:
        notes.append(f"The first {_RANKS} at each time are shown.")
    if len(times) < len(every):
        notes.append(f"{len(times)} of {len(every)} times are shown.")
    return charts.finish(alt.vconcat(*panels, spacing=18), "Influential features", notes)


def trends(result: "Result", features: Sequence[str] | None) -> charts.Chart:
    """See `Result.plot_curves`."""
    title = "Trends over time"
    study = result.study
    tests = result.trends
    course = arrange(study, "DPPCA")
    notes = [
        "Curves with 95% bands, and observed means. Dashed: no change is shown at a "
        f"{result.q_threshold:.0%} false discovery rate."
    ]
    if features is None:
        ranked = tests.loc[tests["influential"], "feature"].unique()
        features = list(ranked[:_PANELS])
        if len(ranked) > _PANELS:
            notes.append(
                f"The {_PANELS} of {len(ranked)} influential features that change most clearly."
            )
    features = charts.feature_names(features, course.features)
    most = max(1, charts.MOST_ROWS // (len(course.groups) * (21 + len(course.times))))
    if len(features) > most:
        notes.append(f"The first {most} of {len(features)} features.")
        features = features[:most]
    if not features:
        return charts.message(title, "No feature was chosen.")
    curves = curve_table(course, features, result.settings, result.seed)
    curves = curves.merge(tests[["group", "feature", "q"]], on=["group", "feature"])
    design = study.design if study.groups else study.design.assign(group=course.groups[0])
    means = study.values.loc[design.index, features].groupby(
        [design["group"], study.visit_times.rename("time")]
    )
    observed = means.mean().rename_axis(columns="feature").stack(future_stack=True).dropna()
    observed = observed.rename("mean").reset_index()
    table = pd.concat([curves.assign(fitted=True), observed.assign(fitted=False)])
    table["found"] = table["q"] < result.q_threshold

    level = charts.value_title(study)
    y = alt.Y("mean:Q", title=level, scale=alt.Scale(zero=False))
    base = alt.Chart().encode(charts.time_axis(study), y, charts.colour("group", course.groups))
    fitted = base.transform_filter("datum.fitted")
    line = fitted.encode(tooltip=charts.tooltips(curves[["feature", "group", "degree", "q"]]))
    dashes = alt.Scale(domain=[True, False], range=[[1, 0], [4, 3]])
    layers = [
        fitted.mark_area(opacity=0.15).encode(y=alt.Y("lower:Q", title=level), y2="upper:Q"),
        line.mark_line().encode(alt.StrokeDash("found:N", scale=dashes, legend=None)),
        base.transform_filter("!datum.fitted")
        .mark_circle(size=22, opacity=0.9)
        .encode(tooltip=charts.tooltips(observed)),
    ]
    if len(features) == 1:
        title += f": {features[0]}"
    chart = charts.panels(layers, table, "feature", features, own_y=True)
    return charts.finish(chart, title, notes)


def persistence(result: "Result") -> charts.Chart:
    """See `Result.plot_persistence`."""
    draws = result.posterior["posterior"]["persistence"]
    rows = result.persistence
    prior = result.settings.persistence_prior
    edges = np.linspace(
        prior.lower, prior.upper, int(np.clip(charts.MOST_ROWS // len(rows), 10, 100))
    )
    grid = (edges[1:] + edges[:-1]) / 2
    width = edges[1] - edges[0]
    tables = []
    for row in rows.to_dict("records"):
        sample = draws.sel(fit=row["fit"], parameter=row["parameter"]).to_numpy().ravel()
        bandwidth = max(0.7 * sample.std() * sample.size**-0.2 / width, 0.3)
        density = ndimage.gaussian_filter1d(np.histogram(sample, edges, density=True)[0], bandwidth)
        table = {"value": grid, "posterior": density, "prior": prior.distribution().pdf(grid)}
        note = [f"overlap {row['prior_overlap']:.0%}", *[""] * (len(grid) - 1)]
        labels = {"fit": row["fit"], "parameter": row["parameter"], "note": note}
        tables.append(pd.DataFrame(table).round(4).assign(**labels))
    scale = alt.Scale(domain=["prior", "posterior"], range=[charts.GREY, charts.BLUE])
    base = (
        alt.Chart()
        .transform_fold(["prior", "posterior"], as_=["source", "density"])
        .encode(
            alt.X("value:Q", title="Persistence", axis=alt.Axis(tickCount=5, format="~g")),
            alt.Y("density:Q", title=None, stack=None, axis=None),
            alt.Color("source:N", scale=scale, title=None).legend(orient="top", symbolOpacity=1),
        )
    )
    note_mark = alt.Chart().transform_filter("datum.note").mark_text(x=6, y=12, align="left")
    layers = [
        base.transform_filter("datum.source == 'prior'").mark_area(opacity=0.35),
        base.transform_filter("datum.source == 'posterior'").mark_line(),
        note_mark.encode(text="note:N"),
    ]
    panel = alt.layer(*layers, data=pd.concat(tables), width=170, height=85)
    return charts.finish(
        _grid(panel, _fits(result), rows["parameter"].unique()),
        "Persistence: prior beside posterior",
        "Where the line follows the grey shape, the data have added little to the prior.",
    )


def variances(result: "Result") -> charts.Chart:
    """See `Result.plot_variances`."""
    table = result.variances.head(charts.MOST_ROWS)
    base = alt.Chart().encode(charts.time_axis(result.study), color=_fit_colour(result))
    scale = alt.Scale(type="log", nice=False)
    axis = alt.Axis(format=".2~g", tickCount=4)
    layers = [
        base.mark_area(opacity=0.12).encode(
            alt.Y("lower:Q", title="Variance", scale=scale, axis=axis), y2="upper:Q"
        ),
        base.mark_line(point=len(result.study.times) < 20).encode(
            alt.Y("mean:Q", title="Variance"), tooltip=charts.tooltips(table)
        ),
    ]
    facet = alt.Facet("parameter:N", sort=list(table["parameter"].unique()), title=None)
    chart = alt.layer(*layers, data=table, width=190, height=150).facet(facet, columns=3)
    note = "Posterior means with 95% intervals, on a log scale."
    if len(result.variances) > len(table):
        note += " The table has more than fit here."
    return charts.finish(chart.resolve_scale(y="independent"), "Variances over time", note)


def components(result: "Result") -> charts.Chart:
    """See `Result.plot_components`."""
    last = max(10, result.settings.components + 2, result.suggested_components + 2)
    table = result.spectrum[result.spectrum["component"] <= last].head(charts.MOST_ROWS)
    kinds = ["above the noise", "within the noise"]
    base = alt.Chart(table.assign(kind=np.where(table["above_noise"], *kinds))).encode(
        alt.X("component:O", title="Component", axis=alt.Axis(labelAngle=0)),
        alt.Y("share:Q", title="Share of variation", axis=alt.Axis(format="%")),
    )
    scale = alt.Scale(domain=kinds, range=[charts.BLUE, charts.GREY])
    points = base.mark_point(size=45, filled=True, opacity=0.8).encode(
        alt.Color("kind:N", scale=scale, title=None).legend(orient="top"),
        alt.Shape("kind:N", title=None).scale(domain=kinds, range=["circle", "diamond"]),
        tooltip=charts.tooltips(table),
    )
    lines = base.mark_line(color="#ccc", strokeWidth=1).encode(detail="time:Q")
    return charts.finish(
        (lines + points).properties(width=charts.WIDTH, height=220),
        "How many components",
        f"A line per time. Suggested: {result.suggested_components}. "
        f"Fitted: {result.settings.components}.",
    )


def covariance(result: "Result") -> charts.Chart:
    """See `Result.plot_covariance`."""
    table = result.covariance
    title = "Mean absolute deviation"
    base = alt.Chart().encode(charts.time_axis(result.study), tooltip=charts.tooltips(table))
    coloured = base.encode(color=_fit_colour(result).legend(None))
    layers = [
        base.mark_line(color=charts.GREY, strokeDash=[4, 3]).encode(
            alt.Y("expected:Q", title=title)
        ),
        coloured.mark_rule().encode(alt.Y("lower:Q", title=title), y2="upper:Q"),
        coloured.mark_circle(size=45, opacity=1).encode(alt.Y("mad:Q", title=title)),
    ]
    facet = alt.Facet("fit:N", sort=_fits(result), title=None, header=alt.Header(labelLimit=200))
    return charts.finish(
        alt.layer(*layers, data=table, width=200, height=150).facet(facet, columns=3),
        "Observed against replicated covariances",
        "Points: replicates against the data, with 95% intervals. Dashed: against each other.",
    )


def trace(result: "Result", fit: str | None) -> charts.Chart:
    """See `Result.plot_trace`."""
    fits = _fits(result, fit)
    draws = result.posterior["posterior"]["persistence"].sel(fit=fits)
    draws = draws.isel(chain=slice(8), parameter=slice(6)).reset_coords(drop=True)
    parameters = list(map(str, draws["parameter"].to_numpy()))
    length = draws.sizes["draw"]
    shown = draws.isel(draw=thinned_positions(length, min(100, 3600 * length // draws.size)))
    lines = shown.round(3).to_dataframe("value").reset_index()
    traces = alt.Chart(lines, width=170, height=55).mark_line(strokeWidth=0.6, opacity=0.8)
    traces = traces.encode(
        alt.X("draw:Q", title="Draw", axis=alt.Axis(tickCount=3)),
        alt.Y("value:Q", title=None, axis=alt.Axis(tickCount=3)),
        alt.Color("chain:N", legend=None),
    )
    centred = draws - draws.mean("draw")
    by_lag = []
    for lag in range(min(_LAGS, length - 1) + 1):
        products = (centred * centred.shift(draw=lag, fill_value=0)).mean(["chain", "draw"])
        correlation = products / (centred**2).mean(["chain", "draw"])
        by_lag.append(correlation.round(3).to_dataframe("value").reset_index().assign(lag=lag))
    bars = alt.Chart(pd.concat(by_lag), width=170, height=40).mark_bar(size=4, color=charts.BLUE)
    bars = bars.encode(
        alt.X("lag:Q", title="Lag", scale=alt.Scale(nice=False)),
        alt.Y("value:Q", title=None, axis=alt.Axis(values=[0, 1])),
    )
    panels = [
        _grid(chart, fits, parameters).properties(title=alt.Title(name, fontSize=13))
        for chart, name in ((traces, "Trace"), (bars, "Autocorrelation"))
    ]
    return charts.finish(
        alt.vconcat(*panels),
        "Sampling of persistence",
        "Chains should overlap, and autocorrelation should fall to zero within a few lags.",
    )
