"""Every comparison of every feature: our test, the ordinary one beside it, and the sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metabkit.changes import pathway_tests, ranking, sizes
from metabkit.changes.comparisons import Comparison, LevelContrasts
from metabkit.core import parallel
from metabkit.inference.constants import CHECKED_P
from metabkit.inference.covariance import membership
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.mixed import MixedFit, block_size

_AVERAGES = ("average", "average_lower", "average_upper", "average_p", "start", "start_p")
_LIMITS = ("peak_lower", "peak_upper", "largest", "drift")
_COLUMNS = [
    *("feature", *pathway_tests.KEYS, "p", "q", *ranking.SIZE, "direction", *_AVERAGES, "factor"),
    *("p_model", "q_model", "extrapolated", "appears", *ranking.SPAN, *_LIMITS),
]


class Tables(NamedTuple):
    """The tables of a result that come straight from the tests."""

    tests: pd.DataFrame
    estimates: pd.DataFrame
    pathways: pd.DataFrame
    questions: pd.DataFrame
    notes: np.ndarray  # why each feature was not tested, or ""


class _Tested(NamedTuple):
    p: np.ndarray
    of_sets: np.ndarray
    unanswered: str
    factors: int


class _Estimated(NamedTuple):
    """Of one block of features. Lists have an item per comparison."""

    sizes: list[pd.DataFrame]
    t: list[np.ndarray]
    estimates: pd.DataFrame
    problem: np.ndarray


def run_tests(
    levels: LevelContrasts,
    asked: Sequence[Comparison],
    features: np.ndarray,
    values: np.ndarray,
    limits: np.ndarray | None,
    sets: pathway_tests.Membership,
    threshold: float,
) -> Tables:
    """Test and estimate. With a `threshold`, a feature's p is for a change beyond that size."""
    design = levels.design
    engine = FeatureTests.of(design, values, limits)

    def test(comparison: Comparison, tick: parallel.Tick) -> _Tested:
        tick(0)
        p, unanswered, evidence = engine.answer(comparison.hypothesis)
        of_sets = sets.p(p, evidence)
        tick(len(features))
        return _Tested(p, of_sets, unanswered, evidence.factors if evidence else 0)

    def estimate(block: slice, tick: parallel.Tick) -> _Estimated:
        tick(0)
        below = None if limits is None else limits[:, block]
        models = dict.fromkeys([levels.model, *(comparison.model for comparison in asked)])
        fits = {model: sizes.fit_model(design, model, values[:, block], below) for model in models}
        tables = [_sizes(c, fits[c.model], features[block], threshold) for c in asked]
        t = [_t_values(c, fits[c.model]) for c in asked if len(sets.names)]
        estimates = sizes.estimate_table(levels, fits[levels.model], features[block])
        tick(len(features[block]))
        return _Estimated(tables, t, estimates, fits[levels.model].problem)

    size = block_size(levels.model.fixed, list(design.random.values()))
    jobs: list[Any] = [partial(test, comparison) for comparison in asked]
    jobs += [partial(estimate, slice(i, i + size)) for i in range(0, len(features), size)]
    done = parallel.run(jobs, label="What changed", total=(len(asked) + 1) * len(features))
    tested: list[_Tested] = done[: len(asked)]
    blocks: list[_Estimated] = done[len(asked) :]

    notes = np.concatenate([block.problem for block in blocks])
    appears = np.array([_appears(comparison, design, engine) for comparison in asked])
    supported = np.array([_supported(c, design, values, limits) for c in asked]) | appears
    p = np.where(supported & (notes == ""), [answer.p for answer in tested], np.nan)
    parts = [block.sizes[number] for number in range(len(asked)) for block in blocks]
    tests = _with_error_rates(pd.concat(parts, ignore_index=True), p, asked, design)
    untested = tests["p"].isna().to_numpy().reshape(p.shape).all(axis=0)
    notes[untested & (notes == "")] = "too few subjects have a value"
    return Tables(
        tests=tests.assign(appears=appears.ravel())[_COLUMNS],
        estimates=pd.concat([block.estimates for block in blocks], ignore_index=True),
        pathways=_pathways(design, asked, sets, tested, blocks),
        questions=_questions(design, asked, tested),
        notes=notes,
    )


def _appears(comparison: Comparison, design: Design, engine: FeatureTests) -> np.ndarray:
    if comparison.question != "response":
        return np.zeros(engine.values.shape[1], dtype=bool)
    groups = design.group[np.any(comparison.sides, axis=0)]
    return engine.appears(np.isin(engine.ask.design.group, groups))


def _supported(
    comparison: Comparison, design: Design, values: np.ndarray, limits: np.ndarray | None
) -> np.ndarray:
    """Whether each side of the comparison has values of a feature, and one from two subjects.

    Undetected values show a gap, but not whether it changes.
    """
    seen = ~np.isnan(values)
    if limits is not None and comparison.question == "difference":
        seen |= ~np.isnan(limits)
    sides = comparison.sides or [np.ones(len(seen), dtype=bool)]
    counts = [(membership(design.subject[side]) @ seen[side] > 0).sum(axis=0) for side in sides]
    return (np.min(counts, axis=0) > 0) & (np.max(counts, axis=0) > 1)


def _keys(comparison: Comparison) -> dict[str, str | None]:
    return {name: getattr(comparison, name) for name in (*pathway_tests.KEYS, "factor")}


def _sizes(
    comparison: Comparison, fit: MixedFit, features: np.ndarray, threshold: float
) -> pd.DataFrame:
    blank = dict.fromkeys([*ranking.SIZE, *_AVERAGES, *ranking.SPAN, *_LIMITS], np.nan)
    peaks = sizes.largest_effects(comparison, fit)
    numbers = peaks | sizes.mean_effects(comparison, fit, peaks)
    numbers["p_model"] = sizes.model_p(fit, comparison.contrasts)
    numbers["p_beyond"] = sizes.beyond_p(fit, comparison.contrasts, threshold)
    return pd.DataFrame({"feature": features, **_keys(comparison), **blank, **numbers})


def _with_error_rates(
    table: pd.DataFrame, p: np.ndarray, asked: Sequence[Comparison], design: Design
) -> pd.DataFrame:
    """A change must be shown to exist and to pass any threshold, so the larger p stands."""
    beyond = table["p_beyond"].fillna(1).to_numpy().reshape(p.shape)
    p = np.maximum(p, beyond)
    ordinary = np.maximum(table["p_model"].to_numpy().reshape(p.shape), beyond)
    ordinary[np.isnan(p).all(axis=1)] = np.nan  # where the design has no answer, no model has one
    return table.assign(
        p=p.ravel(),
        q=ranking.q_values(p, asked, design).ravel(),
        p_model=ordinary.ravel(),
        q_model=np.concatenate([benjamini_hochberg(row) for row in ordinary]),
        extrapolated=p.ravel() < CHECKED_P,
        direction=ranking.direction(table["estimate"]),
    )


def _t_values(comparison: Comparison, fit: MixedFit) -> np.ndarray:
    """Features × the comparison's contrasts."""
    if not len(comparison.contrasts):
        return np.empty((len(fit.coefficients), 0))
    test = sizes.t_test(fit, comparison.contrasts)
    return test.estimate / test.se


def _pathways(
    design: Design,
    asked: Sequence[Comparison],
    sets: pathway_tests.Membership,
    tested: list[_Tested],
    blocks: list[_Estimated],
) -> pd.DataFrame:
    if sets.names.empty:
        return pd.DataFrame(columns=pathway_tests.COLUMNS)
    p = np.array([answer.of_sets for answer in tested])
    q = ranking.q_values(p, asked, design)
    named = pd.DataFrame({"pathway": sets.names, "members": sets.matrix.sum(axis=0).astype(int)})
    parts = []
    for number, comparison in enumerate(asked):
        ways = sets.directions(np.vstack([block.t[number] for block in blocks]))
        parts.append(named.assign(**_keys(comparison), direction=ways, p=p[number], q=q[number]))
    return pd.concat(parts, ignore_index=True)[pathway_tests.COLUMNS]


def _questions(design: Design, asked: Sequence[Comparison], tested: list[_Tested]) -> pd.DataFrame:
    """A row per comparison, and for each question that has none, with why it has no answer."""
    rows = [
        {**_keys(comparison), "unanswered": answer.unanswered or None, "factors": answer.factors}
        for comparison, answer in zip(asked, tested, strict=True)
    ]
    lacking: dict[str, str] = {}
    if not design.is_time_course:
        lacking |= dict.fromkeys(["response", "time"], "there is only one time")
    if not design.pairs:
        lacking |= dict.fromkeys(["difference", "response"], "there is only one group")
    if design.factors.shape[1] > 1 and not any(c.question == "interaction" for c in asked):
        lacking["interaction"] = "not all combinations of the factors were sampled"
    rows += [{"question": name, "unanswered": why, "factors": 0} for name, why in lacking.items()]
    return pd.DataFrame(rows).rename(columns={"factors": "latent_factors"})
