"""For each feature, the test of what a model looks for, and the size of what was tested.

The test is not of VIP, whose squares sum to the number of features: real effects hide one another,
and when there are many, none stands out.
"""

import numpy as np
from numpy.linalg import matrix_rank

from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.hypotheses import Hypothesis, Questions, Unanswerable, indicators
from metabkit.inference.mixed import fit_mixed
from metabkit.pls import algorithm
from metabkit.pls.problems import TIMED, Problem


def feature_tests(problem: Problem) -> tuple[dict[str, np.ndarray], str]:
    """The columns ``p_permutation`` and ``q``, and why the design allows no test, if it does not.

    A feature that cannot be tested has p = q = 1.
    """
    tests = FeatureTests.of_visits(problem.comparison.course)
    p, why, _ = tests.answer(lambda ask: _hypothesis(problem, ask))
    columns = {"p_permutation": p, "q": benjamini_hochberg(p)}
    return {name: np.nan_to_num(column, nan=1) for name, column in columns.items()}, why


def _hypothesis(problem: Problem, ask: Questions) -> Hypothesis:
    comparison = problem.comparison
    strata = comparison.strata[np.nonzero(comparison.course.visited)[0]]
    if problem.trilinear:
        return ask.difference(comparison.pair, strata=strata)
    weights = np.zeros(len(comparison.shared))
    if problem.model == 2:
        weights[comparison.shared] = comparison.responds - comparison.responds.mean()
        return ask.time(comparison.pair).only(weights).holding(indicators(strata))
    weights[comparison.shared] = problem.time_code if problem.model == 3 else 1
    try:
        return ask.average(comparison.pair, weights, strata=strata)
    except Unanswerable:
        # Cages within groups take the level of the gap, and leave how it changes.
        weights[comparison.shared] -= weights[comparison.shared].mean()
        if not weights.any():
            raise
        return ask.difference(comparison.pair, strata=strata).only(weights)


def effect_columns(problem: Problem) -> dict[str, np.ndarray]:
    """The columns ``difference``, ``estimate`` and ``baseline``; 0 where nothing can be said."""
    responds = problem.comparison.responds
    by_time = _by_time(problem)
    if problem.model == 2:
        change = np.nan_to_num(_average(by_time, responds) - _average(by_time, ~responds))
        return {"difference": change, "estimate": change, "baseline": np.zeros_like(change)}
    every = np.ones(len(responds))
    gaps = np.nan_to_num(by_time)
    if problem.trilinear:
        estimate = gaps[np.arange(len(gaps)), np.abs(gaps).argmax(axis=1)]
    else:
        estimate = _average(by_time, problem.time_code if problem.model == 3 else every)
    difference = _average(by_time, responds if problem.model in TIMED else every)
    columns = {"difference": difference, "estimate": estimate, "baseline": gaps[:, 0]}
    return {name: np.nan_to_num(column) for name, column in columns.items()}


def _by_time(problem: Problem) -> np.ndarray:
    """Features × times: group minus control or, in model 2, the level less that of the first time.

    As in the test, removed terms are allowed for, and a subject is its own control where it can be.
    """
    comparison = problem.comparison
    course = comparison.course
    design = Design.of_visits(comparison.course)
    rows = np.isin(design.group, comparison.pair) | bool(design.removed.size)
    units = (design.series if problem.model == 2 else design.subject)[rows]
    labels = (design.time if problem.model == 2 else design.group)[rows]
    spans = np.bincount(np.unique([units, labels], axis=1)[0].astype(int)) > 1
    levels = indicators(units) if spans[units].mean() > 0.5 else np.empty((len(units), 0))
    fixed = np.hstack([design.cells[rows], design.removed[rows], levels])
    terms = (design.cells, design.removed, np.hstack([design.cells, design.removed]))
    if design.removed.size and sum(map(matrix_rank, terms[:2])) > matrix_rank(terms[2]):
        fixed = np.hstack(
            [design.cells[rows], levels]
        )  # nested in the groups: values as normalized
    cells = np.eye(fixed.shape[1])[: design.cells.shape[1]].reshape(*design.shape, -1)
    cells = cells[comparison.pair][:, comparison.shared]
    contrasts = cells[-1] - cells[0]
    if problem.model == 2:
        contrasts = (cells - cells[:, :1]).mean(axis=0)[1:]
    values = course.values[course.visited][rows]
    limits = course.limits[course.visited][rows]
    by_time = np.vstack(
        [
            fit_mixed(values[:, part], fixed, limits=limits[:, part]).t_test(contrasts).estimate
            for part in algorithm.blocks(values.shape[1], fixed.shape[1] ** 2 // 8)
        ]
    )
    return np.pad(by_time, [(0, 0), (1, 0)]) if problem.model == 2 else by_time


def _average(by_time: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the times that a feature has a number for; NaN if there are none."""
    total = ~np.isnan(by_time) @ weights.astype(float)
    return np.nan_to_num(by_time) @ weights / np.where(total > 0, total, np.nan)
