"""Sizes, their 95% intervals and the ordinary tests, from each feature's mixed model."""

import numpy as np
import pandas as pd
from scipy import special

from metabkit.changes.comparisons import Comparison, FixedTerms, LevelContrasts
from metabkit.inference.design import Design
from metabkit.inference.engine import mean_by
from metabkit.inference.fdr import simes
from metabkit.inference.mixed import NO_RESIDUAL, NOT_CONVERGED, MixedFit, TTest, fit_mixed

_SLOPES_DIFFER = 0.01  # the p below which a dose's slope is given at one time, not on average
_NEARLY_AS_CLEAR = 0.75  # in t: so much less evidence is no reason for a shorter span of times
_SPANS = 3  # spans overlap, so that choosing one is about like choosing among so many

Columns = dict[str, np.ndarray]


def fit_model(
    design: Design, model: FixedTerms, values: np.ndarray, limits: np.ndarray | None
) -> MixedFit:
    """The model with a random level for each subject, and for its series and visits if need be."""
    random = [pd.factorize(codes[model.rows], sort=True)[0] for codes in design.random.values()]
    values = values[model.rows]
    limits = None if limits is None else limits[model.rows]
    fit = fit_mixed(values, model.fixed, random, limits=limits)
    visit = pd.factorize(design.without_replicates()[0][model.rows])[0]
    tied = np.isin(fit.problem, [NO_RESIDUAL, NOT_CONVERGED])
    if not tied.any() or visit.max() + 1 == len(visit):
        return fit
    # Replicates that agree exactly, or nearly, leave no variance of their own. Their mean stands.
    repeat = pd.Series(visit).duplicated().to_numpy()[:, None]
    means = np.where(repeat, np.nan, mean_by(visit, values)[visit])
    if limits is not None:
        limits = np.where(tied & (repeat | ~np.isnan(means)), np.nan, limits)
    return fit_mixed(np.where(tied, means, values), model.fixed, random, limits=limits)


def largest_effects(comparison: Comparison, fit: MixedFit) -> Columns:
    """By feature: the effect where it is largest and, for a gap or a slope, its average over time.

    Largest means that the interval lies farthest from zero, so a time with few values does not win
    by its noise. ``peak_lower`` and ``peak_upper`` allow for that choice, by Bonferroni's rule.
    """
    contrasts = comparison.contrasts
    if not len(contrasts):
        return {}
    test = t_test(fit, contrasts)
    lower, upper = test.interval()
    best = np.nan_to_num(np.maximum(lower, -upper), nan=-np.inf, neginf=-1e300).argmax(axis=1)
    peak = np.arange(len(best)), best
    columns = {name: place.to_numpy()[best] for name, place in comparison.places.items()}
    columns |= {"estimate": test.estimate[peak], "lower": lower[peak], "upper": upper[peak]}
    columns["time"] = np.where(np.isnan(columns["estimate"]), np.nan, columns["time"])

    lower, upper = test.interval(1 - 0.05 / len(contrasts))
    columns |= {"peak_lower": lower[peak], "peak_upper": upper[peak]}
    columns["largest"] = np.maximum(-lower, upper).max(axis=1)
    if comparison.question == "response":  # two one-sided tests at 5%, all of which must pass
        columns["drift"] = np.abs(test.interval(0.9)).max(axis=(0, 2))
    if comparison.question not in ("difference", "dose"):
        return columns

    columns |= {"start": test.estimate[:, 0], "start_p": test.p[:, 0]}
    mean = t_test(fit, contrasts.mean(axis=0, keepdims=True))
    average = dict(
        zip(("estimate", "lower", "upper"), (mean.estimate, *mean.interval()), strict=True)
    )
    if comparison.question == "dose" and len(contrasts) > 1:
        differ = model_p(fit, np.diff(contrasts, axis=0)) < _SLOPES_DIFFER
        common = ~differ & ~np.isnan(mean.estimate[:, 0])
        columns |= {name: np.where(common, x[:, 0], columns[name]) for name, x in average.items()}
        columns["time"] = np.where(common, np.nan, columns["time"])
    names = "average", "average_lower", "average_upper", "average_p"
    return columns | {n: x[:, 0] for n, x in zip(names, (*average.values(), mean.p), strict=True)}


def mean_effects(comparison: Comparison, fit: MixedFit, peaks: Columns) -> Columns:
    """By feature: the mean effect over the span of times, around its peak, in which it shows.

    The span is the longest whose t is nearly the largest. The peak alone would be too large, since
    it is picked for being so. The interval is widened for the choice of the span.
    """
    if not peaks:
        return {}
    count = len(comparison.contrasts)
    first, last = np.triu_indices(count)
    place = np.arange(count)
    spans = (first[:, None] <= place) & (place <= last[:, None])
    times = comparison.places["time"].to_numpy(dtype=float)
    course = np.r_[0, np.cumsum(np.diff(times) <= 0)]  # an interaction can have several in a row
    at_peak = np.ones((len(fit.problem), count), dtype=bool)
    for name, column in comparison.places.dropna(axis=1).items():
        at_peak &= peaks[name][:, None] == column.to_numpy()

    contrasts, unit = _scaled(fit, comparison.contrasts)
    estimates = np.where(fit.estimable(contrasts), fit.coefficients @ contrasts.T, np.nan)
    covariance = contrasts @ fit.covariance @ contrasts.T
    sums = np.pad(covariance.cumsum(axis=1).cumsum(axis=2), [(0, 0), (1, 0), (1, 0)])
    variance = sums[:, last + 1, last + 1] - 2 * sums[:, first, last + 1] + sums[:, first, first]
    t = np.nan_to_num(estimates) @ spans.T / np.sqrt(np.maximum(variance, 1e-300))
    usable = (
        (at_peak @ spans.T) & ~(np.isnan(estimates) @ spans.T) & (course[first] == course[last])
    )
    t = np.where(usable, t * np.sign(peaks["estimate"])[:, None], -np.inf)
    clear = usable & (t >= t.max(axis=1, keepdims=True) - _NEARLY_AS_CLEAR)
    best = np.where(clear, last - first + 0.5 * np.tanh(t / 10), -np.inf).argmax(axis=1)

    weights = spans[best] / spans[best].sum(axis=1, keepdims=True)
    test = fit.t_test((weights @ contrasts)[:, None])
    level = 1 - 0.05 / min(count, _SPANS)
    means = [x[:, 0] * unit for x in (test.estimate, *test.interval(level))]
    found = [*means, times[first[best]], times[last[best]]]
    known = clear.any(axis=1) & ~np.isnan(means[0])
    instead = (peaks[name] for name in ("estimate", "lower", "upper", "time", "time"))
    names = "size", "size_lower", "size_upper", "time_from", "time_to"
    return {n: np.where(known, a, b) for n, a, b in zip(names, found, instead, strict=True)}


def model_p(fit: MixedFit, contrasts: np.ndarray) -> np.ndarray:
    """By feature: the ordinary F test that all of the contrasts are zero, as lmerTest gives it."""
    if not len(contrasts):
        return np.full(len(fit.problem), np.nan)
    return fit.f_test(_scaled(fit, contrasts)[0]).p


def beyond_p(fit: MixedFit, contrasts: np.ndarray, threshold: float) -> np.ndarray:
    """By feature: the p that no contrast exceeds `threshold`, alone or averaged with later ones."""
    if not threshold or not len(contrasts):
        return np.zeros(len(fit.problem))
    lasting = np.triu(np.ones((len(contrasts) - 1, len(contrasts))))
    means = lasting / lasting.sum(axis=1, keepdims=True) @ contrasts
    return simes(treat_p(t_test(fit, np.vstack([contrasts, means])), threshold))


def treat_p(test: TTest, threshold: float) -> np.ndarray:
    """The p that a size is at most `threshold`, as limma's treat (McCarthy and Smyth 2009)."""
    margin = threshold / test.se
    return special.stdtr(test.df, margin - test.t) + special.stdtr(test.df, -margin - test.t)


def estimate_table(levels: LevelContrasts, fit: MixedFit, features: np.ndarray) -> pd.DataFrame:
    """A row per feature, group and time: level, change from the baseline, gap to the control."""
    design = levels.design
    each = np.eye(len(design.groups))
    tables = []
    for group, name in enumerate(design.groups):
        level, places = levels.course(each[group])
        control = levels.sampled[0, levels.sampled[group], None] & (group > 0)
        gap = level - np.kron(each[0], design.basis_at(places["time"]))
        table = {
            "feature": np.repeat(features, len(level)),
            "group": name,
            "time": np.tile(places["time"], len(features)),
        }
        change = level - levels.start(each[group])[0]
        wanted = {"level": level, "change": change, "difference": gap * control}
        for what, contrasts in wanted.items():
            test = t_test(fit, contrasts)
            parts = test.estimate, *test.interval()
            if what == "change":  # at a baseline of one time it is zero by definition
                for part in parts:
                    part[np.ix_(fit.problem == "", ~change.any(axis=1))] = 0
            names = what, f"{what}_lower", f"{what}_upper"
            table |= {n: part.ravel() for n, part in zip(names, parts, strict=True)}
        tables.append(pd.DataFrame(table, index=np.repeat(np.arange(len(features)), len(level))))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def t_test(fit: MixedFit, contrasts: np.ndarray) -> TTest:
    """The test of contrasts of the model's first columns, on any scale."""
    scaled, unit = _scaled(fit, contrasts)
    test = fit.t_test(scaled)
    return test._replace(estimate=test.estimate * unit, se=test.se * unit)


def _scaled(fit: MixedFit, contrasts: np.ndarray) -> tuple[np.ndarray, float]:
    """The contrasts over all columns and of about unit size, and what they were divided by."""
    # Whether a contrast can be estimated is judged on an absolute scale, and a dose may be molar.
    unit = np.abs(contrasts).max(initial=0) or 1.0
    padding = fit.coefficients.shape[1] - contrasts.shape[1]
    return np.pad(contrasts / unit, ((0, 0), (0, padding))), unit
