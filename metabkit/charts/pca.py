"""Samples on two principal components, coloured by any of their columns."""

from collections.abc import Mapping

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.core.study import Study

POOLED = "Pooled QC"
UNKNOWN = "not given"
_MOST_LEVELS = 20  # in the legend


def scatter(
    study: Study, scores: pd.DataFrame, columns: Mapping[str, pd.Series], x: alt.X, y: alt.Y
) -> alt.Chart:
    """A dot per row of `scores`, which has a ``sample`` column. Layer or facet it, then finish it.

    `columns` are indexed by sample. With several, a menu chooses the one to colour by.
    """
    names = list(columns)
    parts = [
        scores.join(_labels(study, name, columns[name]), on="sample").assign(column=number)
        for number, name in enumerate(names)
    ]
    table = pd.concat(parts)
    colour = alt.Color(
        "label:N",
        title=str(names[0]) if len(names) == 1 else None,
        sort=alt.EncodingSortField("place", "min"),
        legend={"symbolLimit": _MOST_LEVELS, "symbolOpacity": 1, "labelLimit": 180},
    )
    if len(names) == 1 and columns[names[0]].dtype.kind in "iuf":
        colour = colour.scale(scheme="viridis")
    dots = alt.Chart(charts.inline(table)).mark_circle(size=45, opacity=0.8)
    dots = dots.encode(x, y, colour, tooltip=["sample:N", "label:N"])
    if len(names) == 1:
        return dots
    menu = alt.binding_select(options=list(range(len(names))), labels=names, name="Colour by ")
    chosen = alt.param("column", value=0, bind=menu)
    return dots.transform_filter("datum.column == column").add_params(chosen)


def _labels(study: Study, name: str, column: pd.Series) -> pd.DataFrame:
    """Each sample's label in a column, and its place in the legend. Numbers come in ranges."""
    if column.dtype.kind in "iuf":
        few = column.nunique() <= len(charts.PALETTE)
        ranges = column.groupby(column if few else pd.qcut(column, 5, False, duplicates="drop"))
        low = ranges.transform("min")
        high = ranges.transform("max")
        spell = study.time_label if name == "time" else "{:.6g}".format
        labels = low.map(spell).where(low == high, low.map(spell) + " to " + high.map(spell))
        place = low.rank(method="dense")
    else:
        labels = column.astype(str)
        present = labels[column.notna()].unique()
        order = study.groups if name == "group" and study.groups else charts.in_order(present)
        place = labels.map({label: n for n, label in enumerate(order)})
    known = column.notna() & ~(study.is_qc & (name in ("group", "time", "subject")))
    label = np.where(known, labels, np.where(study.is_qc, POOLED, UNKNOWN))
    return pd.DataFrame({"label": label, "place": place.where(known, len(column) + 1)})
