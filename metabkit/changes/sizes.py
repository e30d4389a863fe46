"""Sizes and their 95% intervals, from each feature's mixed model."""

import numpy as np
import pandas as pd

from metabkit.changes.comparisons import Comparison, FixedTerms, LevelContrasts
from metabkit.inference.design import Design
from metabkit.inference.mixed import MixedFit, TTest, fit_mixed

_SLOPES_DIFFER = 0.01  # the p below which a dose's slope is given at one time, not on average

Columns = dict[str, np.ndarray]


def fit_model(
    design: Design, model: FixedTerms, values: np.ndarray, limits: np.ndarray | None
) -> MixedFit:
    """The model with a random level for each subject, and for its series and visits if need be."""
    random = [
        np.unique(codes[model.rows], return_inverse=True)[1] for codes in design.random.values()
    ]
    limits = None if limits is None else limits[model.rows]
    return fit_mixed(values[model.rows], model.fixed, random, limits=limits)


def largest_effects(comparison: Comparison, fit: MixedFit) -> Columns:
    """By feature: the effect where it is largest and, for a gap or a slope, its average over time.

    Largest means that the interval lies farthest from zero, so a time with few values does not win
    by its noise.
    """
    contrasts = comparison.contrasts
    if not len(contrasts):
        return {}
    test = _t_test(fit, contrasts)
    lower, upper = test.interval()
    best = np.nan_to_num(np.maximum(lower, -upper), nan=-np.inf, neginf=-1e300).argmax(axis=1)
    own = np.arange(len(best)), best
    columns = {name: place.to_numpy()[best] for name, place in comparison.places.items()}
    columns |= {"estimate": test.estimate[own], "lower": lower[own], "upper": upper[own]}
    columns["time"] = np.where(np.isnan(columns["estimate"]), np.nan, columns["time"])
    if comparison.question not in ("difference", "dose"):
        return columns

    columns |= {"start": test.estimate[:, 0], "start_p": test.p[:, 0]}
    mean = _t_test(fit, contrasts.mean(axis=0, keepdims=True))
    average = dict(
        zip(("estimate", "lower", "upper"), (mean.estimate, *mean.interval()), strict=True)
    )
    if comparison.question == "dose" and len(contrasts) > 1:
        differ = (
            fit.f_test(_padded(fit, np.diff(np.eye(len(contrasts)), axis=0))).p < _SLOPES_DIFFER
        )
        common = ~differ & ~np.isnan(mean.estimate[:, 0])
        columns |= {name: np.where(common, x[:, 0], columns[name]) for name, x in average.items()}
        columns["time"] = np.where(common, np.nan, columns["time"])
    names = "average", "average_lower", "average_upper", "average_p"
    return columns | {n: x[:, 0] for n, x in zip(names, (*average.values(), mean.p), strict=True)}


def estimate_table(levels: LevelContrasts, fit: MixedFit, features: np.ndarray) -> pd.DataFrame:
    """A row per feature, group and time: level, change from the first time, gap to the control."""
    design, tables = levels.design, []
    each = np.eye(len(design.groups))
    for group, name in enumerate(design.groups):
        level, places = levels.course(each[group])
        control = levels.sampled[0, levels.sampled[group], None] & (group > 0)
        gap = level - np.kron(each[0], design.basis_at(places["time"]))
        table = {
            "feature": np.repeat(features, len(level)),
            "group": name,
            "time": np.tile(places["time"], len(features)),
        }
        wanted = {"level": level, "change": level - level[:1], "difference": gap * control}
        for what, contrasts in wanted.items():
            test = _t_test(fit, contrasts)
            parts = test.estimate, *test.interval()
            if what == "change":  # at the first time it is zero by definition
                for part in parts:
                    part[fit.problem == "", 0] = 0
            names = what, f"{what}_lower", f"{what}_upper"
            table |= {n: part.ravel() for n, part in zip(names, parts, strict=True)}
        tables.append(pd.DataFrame(table, index=np.repeat(np.arange(len(features)), len(level))))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def _t_test(fit: MixedFit, contrasts: np.ndarray) -> TTest:
    # Whether a contrast can be estimated is judged on an absolute scale, and a dose may be molar.
    size = np.abs(contrasts).max() or 1.0
    test = fit.t_test(_padded(fit, contrasts / size))
    return test._replace(estimate=test.estimate * size, se=test.se * size)


def _padded(fit: MixedFit, contrasts: np.ndarray) -> np.ndarray:
    return np.pad(contrasts, ((0, 0), (0, fit.coefficients.shape[1] - contrasts.shape[1])))
