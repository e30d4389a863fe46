"""Predictions for samples that took no part in the fit."""

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.core.timecourse import arrange
from metabkit.core.wording import listing
from metabkit.pls import algorithm
from metabkit.pls.problems import Problem, fill_censored_rows
from metabkit.preprocessing.steps import ensure_preprocessed, preprocess

_FARTHEST = 5  # standard deviations from the training mean, for the median new value


def predict(problem: Problem, components: int, trained: Study, new: Study) -> pd.DataFrame:
    """Fit `problem` with the new rows alongside at count zero, as a held-out fold is."""
    given = new
    new = _on_same_scale(new, trained)
    ids = new.design.index
    features = trained.values.columns
    limits = _limits(given, trained).reindex(index=ids, columns=features)
    values = new.values.reindex(index=ids, columns=features).where(limits.isna())
    absent = features[~features.isin(new.values.columns) & limits.isna().all().to_numpy()]
    if len(absent) > len(features) / 2:
        raise InputError(
            f"The new samples lack {len(absent):,} of the model's {len(features):,} features: "
            f"{listing(absent, 4)}. Name the features as in the study that was fitted."
        )
    rows = np.arange(len(ids))
    times = np.zeros(len(ids), dtype=int)
    if problem.trilinear:
        rows, times = _series_and_times(problem, new)
    x, below = np.full((2, rows.max() + 1, *problem.x.shape[1:]), np.nan)
    for cube, table in ((x, values), (below, limits)):
        means = table.groupby([rows, times]).mean()  # of replicates
        cube[tuple(map(means.index.get_level_values, (0, 1)))] = means
    below[~np.isnan(x)] = np.nan
    missing = (np.isnan(x) & np.isnan(below)).mean(axis=(1, 2))[rows]
    if (missing == 1).any():
        raise InputError(
            f"There is no value of the model's features in {listing(ids[missing == 1])}, so "
            "nothing to predict from. Leave such samples out."
        )
    known = problem.x
    train = np.arange(len(known) + len(x)) < len(known)
    filled = fill_censored_rows(np.vstack([known, x]), np.vstack([problem.limits, below]), train)
    scaled = algorithm.standardize(filled, problem.settings.scaling, train)
    _refuse_far(scaled[~train])
    y = np.zeros((1, len(train), 1))
    y[0, train] = problem.y(problem.labels)
    predicted = np.zeros(len(x))
    for block in algorithm.blocks(len(x), 512 * x.shape[1]):  # keeps the kernel small
        both = np.r_[np.flatnonzero(train), np.flatnonzero(~train)[block]]
        found = algorithm.extract(
            algorithm.gram(scaled[both]), y[:, both], train[None, both], components
        )
        predicted[block] = found.fitted[-1, 0, len(known) :, 0]
    if problem.model == 2:
        midpoint = (problem.settings.response_weight + 1) / 2
        classes = np.where(predicted > midpoint, "response", "no response")
    else:
        classes = np.where(predicted > 0, problem.comparison.group, trained.groups[0])
    return pd.DataFrame(
        {
            "sample": ids,
            "prediction": problem.on_samples(predicted, rows, times),
            "predicted": classes[rows],
            "missing": missing,
        }
    )


def _on_same_scale(new: Study, trained: Study) -> Study:
    base = trained.log_base
    if isinstance(new, Study) and new.raw is None and new.log_base is None:
        name = "none" if base is None else {2.0: "2", 10.0: "10"}.get(base, "e")
        new = preprocess(new, log=name)
    new = ensure_preprocessed(new)
    if new.log_base != base:
        fitted, given = (
            "plain values" if b is None else f"logarithms to base {b:.3g}"
            for b in (base, new.log_base)
        )
        raise InputError(
            f"The model was fitted to {fitted}, and the new samples hold {given}. Give both the "
            "same preprocess settings."
        )
    return new


def _limits(new: Study, trained: Study) -> pd.DataFrame:
    """The limits of the censored new values. A study as read takes those of the fitted one."""
    if new.raw is not None or trained.limits is None:
        return pd.DataFrame(dtype=float) if new.raw is None or new.limits is None else new.limits
    undetected = (new.values == 0) & (new.log_base is None)
    if new.limits is not None:
        undetected |= new.limits.notna()
    usual = trained.limits.median().fillna(trained.values.min())
    return new.values.where(~undetected, usual.reindex(new.values.columns), axis=1)[undetected]


def _series_and_times(problem: Problem, new: Study) -> tuple[np.ndarray, np.ndarray]:
    """Each new sample's series, and its position among the model's times."""
    course = arrange(new, f"Prediction with model {problem.model}")
    known = pd.Index(problem.comparison.times)
    place = known.get_indexer(course.times)
    if (place < 0).any():
        unknown = np.array(course.times)[place < 0]
        raise InputError(
            f"Model {problem.model} knows the times {listing(f'{t:g}' for t in known)}, and the "
            f"new samples include {listing(map(new.time_label, unknown))}. Leave those out, "
            "or give the new study the same visits."
        )
    keys = ["subject", "group"] if new.groups else ["subject"]
    design = new.design.assign(subject=new.units)
    series, samples = (pd.MultiIndex.from_frame(table[keys]) for table in (course.series, design))
    return series.get_indexer(samples), known.get_indexer(new.visit_times)


def _refuse_far(scaled: np.ndarray) -> None:
    distances = np.abs(scaled[scaled != 0])
    if len(distances) and (typical := np.median(distances)) > _FARTHEST:
        raise InputError(
            f"The new values lie typically {typical:,.0f} standard deviations from those that the "
            "model was fitted to, so they are on another scale. Preprocess and normalize both in "
            "the same way."
        )
