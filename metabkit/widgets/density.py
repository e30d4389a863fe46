"""The chart of a prior."""

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.core.priors import Prior
from metabkit.widgets.elements import Figure

_CURVES = ("your choice", "default")
_FARTHEST = 1e12


def figure(prior: Prior, default: Prior | None, title: str) -> Figure:
    """The prior's density beside the default's. The default keeps the axis from following it."""
    distribution = prior.distribution()
    # A variance or a scale spans orders of magnitude, and is drawn per unit of its logarithm.
    logarithmic = tuple(distribution.support()) == (0, np.inf)
    curves = [prior] if default is None or default == prior else [prior, default]
    with np.errstate(all="ignore"):
        lower, median, upper = distribution.ppf([0.025, 0.5, 0.975])
        parts = [
            _curve(curve, logarithmic).assign(prior=name)
            for curve, name in zip(curves, _CURVES, strict=False)
        ]
    chart = (
        alt.Chart(pd.concat(parts), width=360, height=150)
        .mark_area(opacity=0.45)
        .encode(
            alt.X(
                "value:Q",
                title="Value (log scale)" if logarithmic else "Value",
                scale={"type": "log" if logarithmic else "linear", "nice": False, "zero": False},
                axis={"format": "~g" if logarithmic else ",.10~r", "tickCount": 6, "grid": False},
            ),
            alt.Y("density:Q", title="How likely", stack=None, axis={"values": []}),
            alt.Color(
                "prior:N",
                title=None,
                scale={"domain": list(_CURVES), "range": [charts.BLUE, charts.GREY]},
                legend={"orient": "top", "values": list(_CURVES[: len(curves)])},
            ),
        )
    )
    summary = f"Median {median:.3g}; 95% lies between {lower:.3g} and {upper:.3g}."
    return Figure(charts=[charts.finish(chart, title, summary)])


def _curve(prior: Prior, logarithmic: bool) -> pd.DataFrame:
    """From differences of the distribution function, which stay finite where a density does not."""
    distribution = prior.distribution()
    if logarithmic:
        ends = np.clip(distribution.ppf([0.002, 0.995]), 1 / _FARTHEST, _FARTHEST)
    else:
        support = np.array(distribution.support(), dtype=float)
        ends = np.where(np.isfinite(support), support, distribution.ppf([0.0005, 0.9995]))
    edges = (np.geomspace if logarithmic else np.linspace)(ends[0], ends[1], 121)
    widths = np.diff(np.log(edges) if logarithmic else edges)
    density = np.diff(distribution.cdf(edges)) / widths
    table = pd.DataFrame({"value": (edges[1:] + edges[:-1]) / 2, "density": density})
    return table[np.isfinite(table).all(axis=1)]
