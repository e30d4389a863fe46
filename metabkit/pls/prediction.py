"""Predictions for samples that took no part in the fit."""

import numpy as np
import pandas as pd

from metabkit.errors import InputError, listing
from metabkit.pls import engine
from metabkit.pls.design import Problem
from metabkit.preprocessing.steps import preprocess, ready
from metabkit.study import Study
from metabkit.timecourse import arrange

_FARTHEST = 5  # standard deviations from the training mean, for the median new value


def predict(problem: Problem, components: int, trained: Study, new: Study) -> pd.DataFrame:
    """Fit `problem` with the new rows alongside at count zero, as a held-out fold is."""
    new = _on_same_scale(new, trained)
    ids, features = new.design.index, trained.values.columns
    absent = features.difference(new.values.columns, sort=False)
    if len(absent) > len(features) / 2:
        raise InputError(
            f"The new samples lack {len(absent):,} of the model's {len(features):,} features: "
            f"{listing(absent, 4)}. Name the features as in the study that was fitted."
        )
    if problem.trilinear:
        x, rows, times = _as_series(problem, new, features)
    else:
        x = new.values.reindex(index=ids, columns=features).to_numpy(dtype=float)[:, None]
        rows, times = np.arange(len(ids)), np.zeros(len(ids), dtype=int)
    missing = np.isnan(x).mean(axis=(1, 2))[rows]
    if (missing == 1).any():
        raise InputError(
            f"There is no value of the model's features in {listing(ids[missing == 1])}, so "
            "nothing to predict from. Leave such samples out."
        )
    known = problem.x
    train = np.arange(len(known) + len(x)) < len(known)
    scaled = engine.standardize(np.concatenate([known, x]), problem.settings.scaling, train)
    _refuse_far(scaled[~train])
    y = np.zeros((1, len(train), 1))
    y[0, train] = problem.y(problem.labels)
    predicted = np.zeros(len(x))
    for block in engine.blocks(len(x), 512 * x.shape[1]):  # keeps the kernel small
        both = np.r_[np.flatnonzero(train), np.flatnonzero(~train)[block]]
        found = engine.extract(engine.gram(scaled[both]), y[:, both], train[None, both], components)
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
    new = ready(new)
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


def _as_series(
    problem: Problem, new: Study, features: pd.Index
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """New series × the model's times × its features, and each sample's series and time."""
    course = arrange(new, f"Prediction with model {problem.model}")
    known = pd.Index(problem.comparison.times)
    place = known.get_indexer(course.times)
    if (place < 0).any():
        unknown = np.array(course.times)[place < 0]
        raise InputError(
            f"Model {problem.model} knows the times {listing(f'{t:g}' for t in known)}, and the "
            f"new samples include {listing(map(new.time_label, unknown))}. Leave those out."
        )
    column = pd.Index(course.features).get_indexer(features)
    x = np.full((len(course.series), len(known), len(features)), np.nan)
    x[:, place] = np.where(column >= 0, course.values[..., column], np.nan)
    keys = ["subject", "group"] if new.groups else ["subject"]
    series, samples = (pd.MultiIndex.from_frame(t[keys]) for t in (course.series, new.design))
    return x, series.get_indexer(samples), known.get_indexer(new.design["time"])


def _refuse_far(scaled: np.ndarray) -> None:
    distances = np.abs(scaled[scaled != 0])
    if len(distances) and (typical := np.median(distances)) > _FARTHEST:
        raise InputError(
            f"The new values lie typically {typical:,.0f} standard deviations from those that the "
            "model was fitted to, so they are on another scale. Preprocess and normalize both in "
            "the same way."
        )
