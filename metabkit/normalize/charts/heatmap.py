"""A heat map of the normalized values with a dendrogram on each side, laid out in pixels."""

from typing import TYPE_CHECKING

import altair as alt
import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

from metabkit import charts
from metabkit.inference.design import Design
from metabkit.normalize.charts import common
from metabkit.normalize.mixed_model import limits_of
from metabkit.normalize.published import visit_means

if TYPE_CHECKING:
    from metabkit.normalize.result import Result

_TITLE = "Clustered heat map"
_TREE = 60
_STRIP = 16
_ROW = 14
_WIDTH = 580
_MOST_NAMED = 45  # columns


def heatmap(fit: "Result", top: int, width: float | None, height: float | None) -> charts.Chart:
    """Features in rows and subjects in columns, by complete linkage on Euclidean distances."""
    charts.check_top(top, 500, least=2)
    charts.check_pixels("width", width)
    charts.check_pixels("height", height)
    study = fit.study
    design = Design.of(fit.study)
    varied = set(fit.features.loc[fit.features["fitted"], "feature"])
    names = [name for name in common.by_evidence(fit) if name in varied][:top]
    limits = limits_of(study)[:, study.values.columns.get_indexer(names)]
    detected = visit_means(design, study.values[names].to_numpy())
    values = pd.DataFrame(visit_means(design, np.fmax(study.values[names].to_numpy(), limits)))
    censored = np.isnan(detected) & values.notna().to_numpy()
    if min(values.shape) < 2:
        return charts.message(_TITLE, "Clustering needs two fitted features and two subjects.")
    values -= values.mean()
    if study.log_base is None:
        values /= values.std().where(lambda sd: sd > 0)
    width = width or _WIDTH
    row = height / len(names) if height else _ROW
    step = width / len(values)
    below = _TREE + _STRIP
    columns, upper_tree = _tree(values.fillna(0).to_numpy(), step, _TREE)
    rows, left_tree = _tree(values.fillna(0).to_numpy().T, row, below)
    bottom = below + row * len(rows)

    first = np.unique(design.visit, return_index=True)[1][columns]
    keys = pd.DataFrame(
        {
            "subject": fit.by_subject["subject"].to_numpy()[columns],
            "group": np.array(design.groups)[design.group[first]],
            "time": design.time[first],
        }
    )
    if design.is_time_course:
        keys["subject"] = keys["subject"] + ", time " + keys["time"].map(study.time_label)
    keys = keys.drop(columns="time").assign(x=_TREE + step * np.arange(len(keys)))
    keys = keys.assign(x2=keys["x"] + step, centre=keys["x"] + step / 2)
    matrix = values.to_numpy()[columns]
    cells = [
        {
            "feature": names[i],
            "y": below + row * place,
            "value": common.rounded_list(matrix[:, i]),
            "censored": np.flatnonzero(censored[columns, i]).tolist(),
        }
        for place, i in enumerate(rows)
    ]
    reach = float(np.nanquantile(np.abs(matrix), 0.98)) or 1.0
    scale = alt.Scale(scheme={"name": charts.DIVERGING}, domain=[-reach, reach], clamp=True)
    unit = "SDs" if study.log_base is None else charts.value_title(study).removesuffix(" level")
    x = alt.X("x:Q", scale=None)
    y = alt.Y("y:Q", scale=None)
    by_feature = alt.Chart(common.list_data(cells))
    layers = [
        by_feature.transform_flatten(["value"])
        .transform_window(place="row_number()", groupby=["y"])
        .transform_calculate(
            x=f"{_TREE} + {step} * (datum.place - 1)",
            x2=f"datum.x + {step} + 0.4",
            y2=f"datum.y + {row}",
        )
        .transform_filter("isValid(datum.value)")
        .mark_rect()
        .encode(
            x=x,
            x2="x2:Q",
            y=y,
            y2="y2:Q",
            color=alt.Color("value:Q", scale=scale, title=f"From the mean ({unit})").legend(
                orient="top"
            ),
            tooltip=["feature:N", "value:Q"],
        ),
        by_feature.mark_text(align="left", dy=row / 2, x=_TREE + width + 5, limit=240).encode(
            y=y, text="feature:N"
        ),
        alt.Chart(keys)
        .mark_rect(y=_TREE + 2, y2=below - 2)
        .encode(
            x=x,
            x2="x2:Q",
            color=charts.colour("group", design.groups, "Group").legend(orient="top", columns=2),
            tooltip=["subject:N", "group:N"],
        ),
    ]
    if censored.any():
        size = min(step, row, 9) ** 2
        marks = by_feature.transform_flatten(["censored"]).transform_calculate(
            x=f"{_TREE} + {step} * (datum.censored + 0.5)", y=f"datum.y + {row / 2}"
        )
        marks = marks.mark_point(shape="triangle-down", size=size, color="#222", strokeWidth=0.6)
        layers.append(marks.encode(x=x, y=y))
    for tree, names_of_axes in (
        (upper_tree, ["x", "x2", "y", "y2"]),
        (left_tree, ["y", "y2", "x", "x2"]),
    ):
        branches = alt.Chart(pd.DataFrame(tree, columns=names_of_axes)).mark_rule(color="#444")
        layers.append(branches.encode(x=x, x2="x2:Q", y=y, y2="y2:Q"))
    if len(keys) <= _MOST_NAMED:
        text = alt.Chart(keys).mark_text(angle=270, align="right", y=bottom + 4, limit=160)
        layers.append(text.encode(x=alt.X("centre:Q", scale=None), text="subject:N"))
    chart = alt.LayerChart(layer=layers, width=_TREE + width, height=bottom)
    column = "subject and time" if design.is_time_course else "subject"
    subtitle = [f"A column per {column}. White is missing."]
    if censored.any():
        subtitle.append(common.CENSORED)
    if len(names) < len(varied):
        subtitle.append(
            f"The {len(names)} of {len(varied):,} features that differ most clearly"
            + (", so groups separate here by construction." if len(design.groups) > 1 else ".")
        )
    finished = charts.finish(chart.resolve_scale(color="independent"), _TITLE, subtitle)
    return finished.configure_view(stroke=None)


def _tree(points: np.ndarray, step: float, start: float) -> tuple[np.ndarray, np.ndarray]:
    """The order of the leaves, and segments (along, along, across, across) in pixels."""
    links = hierarchy.linkage(points, "complete")
    order = hierarchy.leaves_list(links)
    size = len(points)
    along = list(start + step * (np.argsort(order) + 0.5))
    across = [_TREE] * size + list(_TREE * (1 - links[:, 2] / (links[-1, 2] or 1)))
    segments = []
    for node, (left, right) in enumerate(links[:, :2].astype(int), size):
        along.append((along[left] + along[right]) / 2)
        segments.append((along[left], along[right], across[node], across[node]))
        segments += [(along[end], along[end], across[end], across[node]) for end in (left, right)]
    # The last segments are the highest branches, which matter most if there are too many to draw.
    return order, np.round(segments[-charts.MOST_ROWS :], 1)
