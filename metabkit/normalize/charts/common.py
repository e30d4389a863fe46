"""What the charts share: the order of features, the feature picker, and the samples' labels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.core.columns import by_source, find_column
from metabkit.core.study import Study
from metabkit.core.wording import exact_text
from metabkit.normalize.stages import stages
from metabkit.normalize.terms import rebuild_terms

if TYPE_CHECKING:
    from metabkit.normalize.result import Result

POOLED = "Pooled QC"
PICKED = "datum.key == picked"
CENSORED = "Hollow triangles are below the limit of detection, and drawn at the limit."


def by_evidence(fit: "Result") -> list[str]:
    """All features, those with the strongest evidence of any difference first."""
    tests = fit.contrasts if fit.contrasts["q_mixed"].count() else fit.effects
    best = tests.groupby("feature")[["q_mixed", "p_mixed"]].min().reindex(fit.study.values.columns)
    return list(best.sort_values(["q_mixed", "p_mixed"], kind="stable").index)


def feature_picker(
    fit: "Result", feature: str | None, ranked: Sequence[str], most: int
) -> tuple[list[str], alt.Parameter, list[str]]:
    """The features to embed, the parameter that `PICKED` filters by, and a subtitle line."""
    if feature is not None:
        charts.feature_names(feature, fit.study.values.columns)
        return [feature], alt.param(name="picked", value=0), [feature]
    names = list(ranked[: max(most, 1)])
    menu = alt.binding_select(options=list(range(len(names))), labels=names, name="Feature ")
    line = "Choose the feature below."
    if len(names) < len(ranked):
        line += (
            f" The list has {len(names):,} of {len(ranked):,}; in Python, pass any other's name."
        )
    return names, alt.param(name="picked", value=0, bind=menu), [line]


def rounded_list(values: np.ndarray) -> list[float | None]:
    """Numbers as a short JSON list, to a thousandth of their spread or finer."""
    known = values[~np.isnan(values)]
    spread = np.ptp(known) if len(known) else 0
    digits = 3 - int(np.floor(np.log10(spread))) if spread > 0 else 6
    return [None if np.isnan(x) else x for x in values.round(digits).tolist()]


def list_data(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Chart data whose cells are lists, which a chart unpacks with ``flatten``."""
    return {"values": rows}


def stages_of(fit: "Result") -> dict[str, Study]:
    """The study at each stage that changed it."""
    return stages(before_of(fit), fit.study)


def before_of(fit: "Result") -> Study:
    """The study with the values and limits that it had before normalization."""
    axes = fit.study.values.axes
    limits = None if fit.before_limits is None else pd.DataFrame(fit.before_limits, *axes)
    return fit.study.replace(values=pd.DataFrame(fit.before, *axes), limits=limits)


def sample_points(study: Study, feature: str, rows: Any = slice(None)) -> dict[str, list[Any]]:
    """A feature's ``value`` in these samples, at the limit where it is ``censored``."""
    values = study.values[feature].to_numpy()[rows]
    if study.limits is None:
        return {"value": rounded_list(values), "censored": []}
    limits = study.limits[feature].to_numpy()[rows]
    return {
        "value": rounded_list(np.fmax(values, limits)),
        "censored": np.isfinite(limits).astype(int).tolist(),
    }


def points(colour: alt.Color, opacity: float, **mark: Any) -> alt.Chart:
    """Dots, and hollow triangles where ``censored``. Vega would warn of an empty second layer."""
    looks = {
        "shape": ("'triangle-down'", "'circle'"),
        "size": (60, 24),
        "fill": ("'transparent'", "scale('color', datum.group)"),
    }
    mark |= {name: {"expr": f"datum.censored ? {a} : {b}"} for name, (a, b) in looks.items()}
    return alt.Chart().mark_point(opacity=opacity, strokeWidth=1.2, **mark).encode(color=colour)


def sample_groups(study: Study) -> tuple[pd.Series, alt.Color]:
    """Each sample's group, with the QCs as one more, and the colours of a ``group`` field."""
    levels = study.groups or ["Study sample"]
    groups = study.samples["group"] if study.groups else pd.Series(levels[0], study.samples.index)
    colour = charts.colour("group", levels)
    if study.is_qc.any():
        colour = colour.scale(
            domain=[*levels, POOLED], range=[*charts.palette(len(levels)), charts.GREY]
        )
    return groups.astype(object).mask(study.is_qc, POOLED), colour


def confounder_values(fit: "Result") -> list[tuple[np.ndarray, dict[str, pd.Series]]]:
    """Per data file: its features' positions, and each removed term as floats or as text."""
    found = []
    models = rebuild_terms(fit.study, fit.settings)
    for model, (table, features) in zip(models, by_source(fit.study), strict=True):
        columns = {}
        for term in (term for term in (*model.random, *model.fixed) if term.removed):
            column = find_column(table, term.name, "term")
            if term.kind == "slope":
                columns[term.name] = pd.to_numeric(column, errors="coerce").astype(float)
            else:
                columns[term.name] = column.astype(object).map(exact_text, na_action="ignore")
        found.append((features, columns))
    return found
