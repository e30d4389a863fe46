"""Cross-validation, the choice of components, and the permutation test of a whole model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.parallel import Tick
from metabkit.core.wording import count
from metabkit.pls import algorithm, leakage
from metabkit.pls.problems import Problem, fill_censored_rows

LEAST_GAIN = 0.02  # the share by which one more component must lower RMSECV


@dataclass(frozen=True, eq=False)
class Validation:
    """Cross-validation under every labelling, the observed one first."""

    components: int
    rmsecv: np.ndarray  # observed, by number of components
    curve: np.ndarray  # the observed Q², by number of components
    q2: np.ndarray  # per labelling, each with its own choice of components
    predictions: np.ndarray  # per row, from the fold that left it out


def most_components(problem: Problem, fold_of: np.ndarray) -> int:
    """How many components to try. Refuses a fixed number that some fold cannot support."""
    settings = problem.settings
    values = problem.comparison.values
    smallest = len(fold_of) - int(np.bincount(fold_of).max())
    variables = values.shape[2] * (values.shape[1] if problem.trilinear else 1)
    limit = max(min(smallest - 1, variables), 1)
    if settings.components is not None and settings.components > limit:
        rows = (
            count(smallest, "series", "series") if problem.trilinear else count(smallest, "sample")
        )
        raise InputError(
            f"components: model {problem.model} supports at most {limit} here, not "
            f'{settings.components}, since the smallest training set for "'
            f'{problem.comparison.group}" has {rows} and {count(values.shape[2], "feature")}. '
            "Lower it, or leave it out so that cross-validation chooses."
        )
    return settings.components or min(settings.max_components, limit)


def choose_components(rmsecv: np.ndarray) -> np.ndarray:
    """For each column of components × labellings, the count after which the gain is under 2%."""
    gains = rmsecv[1:] < (1 - LEAST_GAIN) * rmsecv[:-1]
    return 1 + np.cumprod(gains, axis=0).sum(axis=0)


def cross_validate(
    problem: Problem, labels: np.ndarray, fold_of: np.ndarray, tick: Tick
) -> Validation:
    """Predict each fold from the others. Scaling and filling use no labels, so a kernel per fold
    serves all labellings; the number of components does use them, so each chooses its own.
    """
    x = problem.x
    y = leakage.responses(problem, labels)
    most = most_components(problem, fold_of)
    rows, times, _ = x.shape
    press = np.zeros((most, len(y)))
    predictions = np.zeros((most, rows))
    for fold in np.unique(fold_of):
        held = fold_of == fold
        values = fill_censored_rows(x, problem.limits, ~held)
        if problem.comparison.removed.size:
            values = leakage.values(problem, values, held)
        kernel = algorithm.training_kernel(values, problem.settings.scaling, ~held)
        for block in algorithm.blocks(len(y), rows * max(times**2, most)):
            fitted = algorithm.extract(kernel, y[block], (~held)[None] * 1.0, most).fitted[
                :, :, held
            ]
            press[:, block] += ((fitted - y[block][:, held]) ** 2).sum(axis=(2, 3))
            if block.start == 0:
                predictions[:, held] = fitted[:, 0, :, 0]
            tick(0)
        tick(1)
    rmsecv = np.sqrt(press / rows)
    chosen = np.full(len(y), most) if problem.settings.components else choose_components(rmsecv)
    q2 = 1 - press / (rows * y.var(axis=(1, 2)))
    return Validation(
        components=int(chosen[0]),
        rmsecv=rmsecv[:, 0],
        curve=q2[:, 0],
        q2=q2[chosen - 1, np.arange(len(y))],
        predictions=predictions[chosen[0] - 1],
    )


def auc(positive: np.ndarray, scores: np.ndarray) -> float:
    """The area under the ROC curve: how often a positive outscores a negative, ties as half."""
    positive = np.asarray(positive, dtype=bool)
    hits = int(positive.sum())
    others = int((~positive).sum())
    if not hits or not others:
        return float("nan")
    return float((pd.Series(scores).rank()[positive].mean() - (hits + 1) / 2) / others)


def folds(units: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold, from 0. With no more than `most` units, each unit is a fold.

    `units` gives each row the code of what it belongs to, usually its subject.

    Folds take no notice of groups. Folds balanced on the observed groups would suit that labelling
    better than any other, and a permutation test on them would reject too often.
    """
    found, codes = np.unique(units, return_inverse=True)
    if len(found) <= most:
        return codes
    return rng.permutation(len(found))[codes] % most
