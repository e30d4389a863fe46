"""Each subject's curve as one number, such as its area, and the groups compared in it."""

import numpy as np
import pandas as pd

from metabkit.changes import contrasts, covariates
from metabkit.changes.settings import Settings
from metabkit.core.columns import orthonormal_basis
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.inference.censoring import fill_censored
from metabkit.inference.design import Design
from metabkit.inference.mixed import TTest

COLUMNS = [
    *("feature", "summary", "group", "reference"),
    *("estimate", "se", "df", "lower", "upper", "ratio", "p", "q"),
]
SUBJECT_COLUMNS = ["feature", "subject", "group"]


def window(design: Design) -> tuple[list[float], float, float]:
    """The baseline times, the time at which curves end, and by how much a sample may miss either.

    Raises `InputError` if subjects have no curves.
    """
    visits = pd.DataFrame({"series": design.series, "time": design.time}).drop_duplicates()
    times = visits.sort_values("time").groupby("series")["time"]
    if times.count().max() < 2:
        raise InputError(
            "summaries need each subject's own curve, and no subject was sampled at two times. "
            "Check columns: {subject: ...}, or compare the groups' means over time under contrasts."
        )
    baseline = list(design.start)
    if design.smooth:
        baseline = baseline if design.baseline else [times.min().median()]
        end = times.max().median()
        slack = times.diff().median() / 2
    else:
        end = pd.Series(design.time).groupby(design.group).max().min()
        slack = 0
    if end <= baseline[-1]:
        raise InputError(
            "summaries: not all groups have a time after the baseline. Check baseline."
        )
    return baseline, end, slack


def summary_tables(
    study: Study, design: Design, settings: Settings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The comparisons of the groups, and a row per feature, subject and group with its values."""
    if not settings.summaries:
        return pd.DataFrame(columns=COLUMNS), pd.DataFrame(columns=SUBJECT_COLUMNS)
    values = study.values.to_numpy(dtype=float)[design.rows]
    if study.limits is not None:
        values = fill_censored(values, study.limits.to_numpy()[design.rows])
    if study.log_base:
        values = study.log_base**values
    measured = _summaries(values, design, *window(design))
    measured = {name: measured[name] for name in settings.summaries}

    features = study.values.columns
    first = np.unique(design.series, return_index=True)[1]
    groups = np.array(design.groups, dtype=object)
    subjects = {
        "feature": np.repeat(features, len(first)),
        "subject": np.tile(study.units.to_numpy()[first], len(features)),
        "group": np.tile(groups[design.group[first]], len(features)),
    }
    by_subject = pd.DataFrame(subjects | {name: y.T.ravel() for name, y in measured.items()})
    if not design.pairs:
        return pd.DataFrame(columns=COLUMNS), by_subject

    each = np.eye(len(groups))
    fixed = np.hstack([each[design.group[first]], _held_equal(study, design, settings)])
    crossover = design.series.max() > design.subject.max()
    random = [design.subject[first]] if crossover else []
    group, reference = np.array(design.pairs).T
    rows = np.vstack([each[group] - each[reference], each[reference]])
    parts = []
    for name, y in measured.items():
        test, expected = contrasts.t_tests(y, fixed, random, rows)
        if settings.moderate:
            unit = 1 if name == "time_to_peak" else contrasts.typical_size(values)
            test = contrasts.moderated(test, expected * unit**2)
        if name == "time_to_peak":
            _test_exact_fits(test, y, fixed, rows, design)
        gaps = TTest(*(numbers[:, : len(group)] for numbers in test))
        level = test.estimate[:, len(group) :]
        # A ratio to a mean that may be zero says nothing.
        ratio = 1 + gaps.estimate / np.where(test.p[:, len(group) :] < 0.05, level, np.nan)
        labels = {
            "feature": np.tile(features, len(group)),
            "summary": name,
            "group": np.repeat(groups[group], len(features)),
            "reference": np.repeat(groups[reference], len(features)),
            "ratio": ratio.T.ravel(),
        }
        parts.append(pd.DataFrame(labels | contrasts.statistics(gaps)))
    return pd.concat(parts, ignore_index=True)[COLUMNS], by_subject


def _summaries(
    values: np.ndarray, design: Design, baseline: list[float], end: float, slack: float
) -> dict[str, np.ndarray]:
    """Series × features. Straight lines join the samples, and so bridge a missed visit.

    A curve without a baseline or an end has no summary: its area would be of a shorter time.
    """
    start = baseline[-1]
    y = pd.DataFrame(values).groupby([design.series, design.time]).mean()
    series = y.index.get_level_values(0)
    sampled = y.index.get_level_values(1).to_numpy()[:, None]
    time = 0 * y + sampled

    at_baseline = []
    for wanted in baseline:
        distance = (time - wanted).abs()
        nearest = distance.eq(distance.groupby(series).transform("min")) & (distance <= slack)
        at_baseline.append(y.where(nearest))
    level = pd.concat(at_baseline).groupby(level=0).mean()
    first_time = time.groupby(series).min()
    last_time = time.groupby(series).max()
    whole = level.notna() & (last_time >= end - slack) & (last_time > start)

    y_before = y.groupby(series).ffill().groupby(series).shift()
    time_before = time.groupby(series).ffill().groupby(series).shift()
    left = time_before.clip(start, end)
    right = time.clip(start, end)
    middle = y_before + (y - y_before) * ((left + right) / 2 - time_before) / (time - time_before)
    area = ((right - left) * middle).groupby(series).sum()
    area += y.groupby(series).first() * (first_time - start).clip(lower=0)
    area += y.groupby(series).last() * (end - last_time).clip(lower=0)

    inside = y.where((time >= start - slack) & (time <= end + slack))
    at_peak = inside.eq(inside.groupby(series).transform("max"))
    summaries = {
        "iauc": area - level * (end - start),
        "auc": area,
        "peak": inside.groupby(series).max(),
        "time_to_peak": time.where(at_peak).groupby(series).min() - start,
    }
    return {name: table.where(whole).to_numpy() for name, table in summaries.items()}


def _held_equal(study: Study, design: Design, settings: Settings) -> np.ndarray:
    """Series × columns: the means over each curve of the covariates and of any removed terms."""
    columns = [covariate.columns for covariate in covariates.read(study, design, settings)]
    samples = np.hstack([Design.of(study).removed, *columns])
    means = pd.DataFrame(samples).groupby(design.series).mean()
    root = np.sqrt(len(means))
    return orthonormal_basis((means - means.mean()).to_numpy() / root) * root


def _test_exact_fits(
    test: TTest, times: np.ndarray, fixed: np.ndarray, rows: np.ndarray, design: Design
) -> None:
    """Fill `test` in where times to peak leave no residual, as when each group peaks as one.

    A peak is only known to the nearest visit, so its variance is at least that of rounding.
    """
    rounding = np.diff(design.times).mean() ** 2 / 12
    rows = np.pad(rows, ((0, 0), (0, fixed.shape[1] - rows.shape[1])))
    for feature in np.flatnonzero(np.isnan(test.se).all(axis=1)):
        seen = ~np.isnan(times[:, feature])
        inverse = np.linalg.pinv(fixed[seen], rcond=1e-9)
        weights = rows @ inverse
        known = np.isclose(weights @ fixed[seen], rows, atol=1e-6).all(axis=1)
        if known.any() and (df := seen.sum() - np.linalg.matrix_rank(fixed[seen])) > 0:
            y = times[seen, feature]
            variance = max(rounding, ((y - fixed[seen] @ (inverse @ y)) ** 2).sum() / df)
            test.estimate[feature, known] = (weights[known] @ y).round(9)
            test.se[feature, known] = np.sqrt(variance * (weights[known] ** 2).sum(axis=1))
            test.df[feature, known] = df
