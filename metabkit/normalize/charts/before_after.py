"""One feature against each confounder, before and after normalization."""

from itertools import chain
from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.normalize.charts import common
from metabkit.normalize.stages import AFTER, BEFORE

if TYPE_CHECKING:
    from metabkit.normalize.result import Result

_TITLE = "Confounders before and after normalization"
_SIZE: dict[str, Any] = {"width": 350, "height": 170}
_MAX_VALUES = 150_000  # about a megabyte


def confounders(fit: "Result", feature: str | None) -> charts.Chart:
    """A row of two panels per confounder."""
    study = fit.study
    removed = fit.variances[fit.variances["removed"]]
    most_removed = removed.groupby("feature")["share"].sum().sort_values(ascending=False).index
    # A shortened list should hold both the most corrected features and the most interesting.
    evidence = common.by_evidence(fit)
    ranked = list(dict.fromkeys([*chain(*zip(most_removed, evidence, strict=False)), *evidence]))
    size = len(study.values)
    most = min(1000, _MAX_VALUES // (2 * size))
    names, parameter, subtitle = common.feature_picker(fit, feature, ranked, most)
    sources = common.confounder_values(fit)
    terms = {name: column for _, columns in sources for name, column in columns.items()}
    if not terms:
        return charts.message(_TITLE, "No confounder was named under fixed or random.")

    groups, colour = common.sample_groups(study)
    first_row = np.empty(study.values.shape[1], dtype=int)
    sheets = []
    for number, (features, columns) in enumerate(sources):
        first_row[features] = number * size
        fields = {f"x{i}": columns.get(name, np.nan) for i, name in enumerate(terms)}
        sheets.append(pd.DataFrame({"sample": study.values.index, "group": groups, **fields}))
    sheet = pd.concat(sheets, ignore_index=True).rename_axis("row").reset_index()
    rows: list[dict[str, Any]] = [
        {
            "key": key,
            "stage": stage,
            "first": int(first_row[i]),
            **common.sample_points(at_stage, names[key]),
        }
        for stage, at_stage in ((BEFORE, common.before_of(fit)), (AFTER, study))
        for key, i in enumerate(study.values.columns.get_indexer(names))
    ]
    lookup = alt.LookupData(sheet, "row", list(sheet.columns[1:]))
    y = alt.Y("value:Q", title=charts.value_title(study), scale=alt.Scale(zero=False))
    panels = [
        alt.HConcatChart(
            hconcat=[
                _panel(f"x{i}", name, sheet[f"x{i}"], y, colour)
                .transform_filter(f"isValid(datum.x{i}) && datum.stage == {stage!r}")
                .properties(title=alt.Title(stage, fontSize=12, anchor="middle", offset=4))
                for stage in (BEFORE, AFTER)
            ]
        ).resolve_scale(y="shared")
        for i, name in enumerate(terms)
    ]
    # Chained transform_* calls would each copy every panel.
    unpack: list[Any] = [
        {"filter": common.PICKED},
        {"flatten": ["value", "censored"]},
        {"window": [{"op": "row_number", "as": "place"}], "groupby": ["stage"]},
        {"calculate": "datum.first + datum.place - 1", "as": "row"},
        {"lookup": "row", "from": lookup},
        {"filter": "isValid(datum.value)"},
    ]
    chart = alt.VConcatChart(
        vconcat=panels, data=common.list_data(rows), transform=unpack, params=[parameter.param]
    )
    if any(any(row["censored"]) for row in rows):
        subtitle.append(common.CENSORED)
    return charts.finish(chart, _TITLE, subtitle)


def _panel(field: str, name: str, values: pd.Series, y: alt.Y, colour: alt.Color) -> alt.LayerChart:
    base = alt.Chart()
    tips: list[Any] = ["sample:N", alt.Tooltip("value:Q", format=".4~g")]
    points = common.points(colour, 0.75).encode(y=y, tooltip=tips)
    studied = base.transform_filter(f"datum.group != {common.POOLED!r} && !datum.censored")
    if values.dtype.kind == "f":
        axis = alt.Axis(tickCount=5, format="~s" if values.abs().max() > 1e4 else "~g")
        x = alt.X(f"{field}:Q", title=name, scale=alt.Scale(zero=False), axis=axis)
        line = studied.transform_regression(field, "value").mark_line(color=charts.BLACK)
        return alt.LayerChart(layer=[points.encode(x=x), line.encode(x=x, y=y)], **_SIZE)
    levels = charts.in_order(values.dropna().unique())
    angle = 0 if len(levels) * max(map(len, levels)) < 45 else -45
    axis = alt.Axis(labelAngle=angle, labelOverlap=True, labelLimit=120)
    x = alt.X(f"{field}:N", title=name, scale=alt.Scale(domain=levels), axis=axis)
    spread = alt.XOffset("jitter:Q", scale=alt.Scale(domain=[-0.4, 1.4]))
    points = points.transform_calculate(jitter="datum.place * 0.618 % 1").encode(
        x=x, xOffset=spread
    )
    mean = studied.transform_aggregate(value="mean(value)", groupby=[field])
    tick = mean.mark_tick(color=charts.BLACK, thickness=2, size=min(60, 260 / len(levels)))
    return alt.LayerChart(layer=[points, tick.encode(x=x, y=y)], **_SIZE)
