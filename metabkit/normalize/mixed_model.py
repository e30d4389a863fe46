"""Fit each feature's mixed model, take the unwanted effects out, and test in the model itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from metabkit.core import parallel
from metabkit.core.study import Study
from metabkit.core.wording import listing
from metabkit.inference.design import Design
from metabkit.inference.mixed import Engine, MixedFit, block_size, fit_mixed
from metabkit.normalize.terms import ModelTerms, Term

CONSTANT = "constant"


@dataclass(frozen=True, eq=False)
class FittedBlock:
    """A block of features. Every array has the features along its first axis."""

    model: ModelTerms
    features: np.ndarray  # positions in the study
    unwanted: np.ndarray  # × all samples: what to subtract. Zero where `problem` is not ""
    residuals: np.ndarray  # × study samples; NaN where missing or censored
    problem: np.ndarray
    left_out: np.ndarray  # a clause on terms that the feature's values cannot show, or ""
    variances: np.ndarray  # × (cells, fixed terms, random terms, residual)
    tests: dict[str, np.ndarray]


Tester = Callable[[ModelTerms, np.ndarray, MixedFit], dict[str, np.ndarray]]


def fit_features(
    study: Study, models: list[ModelTerms], engine: Engine, tester: Tester | None = None
) -> list[FittedBlock]:
    """Fit the features in blocks, so that memory does not grow with their number."""
    values = study.values.to_numpy()
    limits = limits_of(study)

    def job(model: ModelTerms, features: np.ndarray, tick: parallel.Tick) -> FittedBlock:
        cells = np.ix_(model.design.rows, features)
        block = _fit_block(values[cells], limits[cells], model, features, engine, tester)
        tick(len(features))
        return block

    jobs = []
    for model in models:
        size = block_size(model.matrix, model.codes(model.tested))
        size = size if engine == "batched" else 1
        for start in range(0, len(model.features), size):
            jobs.append(partial(job, model, model.features[start : start + size]))
    return parallel.run(jobs, label="Mixed models", total=values.shape[1])


def limits_of(study: Study) -> np.ndarray:
    """The study's limits, all NaN if nothing is censored."""
    if study.limits is None:
        return np.broadcast_to(np.nan, study.values.shape)
    return study.limits.to_numpy()


def gather(blocks: list[FittedBlock], part: Callable[[FittedBlock], np.ndarray]) -> np.ndarray:
    """One array from all blocks, in the study's order of features."""
    order = np.argsort(np.concatenate([block.features for block in blocks]))
    return np.concatenate([part(block) for block in blocks])[order]


def _fit_block(
    y: np.ndarray,
    limits: np.ndarray,
    model: ModelTerms,
    features: np.ndarray,
    engine: Engine,
    tester: Tester | None,
) -> FittedBlock:
    design = model.design
    seen = ~np.isnan(np.fmax(y, limits).T)
    fit = fit_mixed(y, model.matrix, model.codes(model.random), limits=limits, engine=engine)
    problem = fit.problem.copy()
    constant = (np.fmax.reduce(y) == np.fmin.reduce(y)) & (seen.sum(axis=1) > 1)
    problem[constant & np.isnan(limits).all(axis=0)] = CONSTANT

    fixed = _fixed_effects(model, fit.coefficients, seen)
    random = [
        fit.effects[:, number, : term.columns.shape[1]] @ term.columns.T
        for number, term in enumerate(model.random)
    ]
    unwanted = np.zeros((len(features), model.samples))
    for term, effect in zip([*model.fixed, *model.random], [*fixed, *random], strict=True):
        if term.removed:
            unwanted += effect
    unwanted[problem != ""] = 0

    levels = fit.coefficients[:, : design.cells.shape[1]] @ design.cells.T
    parts = [levels, *(part[:, design.rows] for part in fixed)]
    spreads = [_mean((part - _mean(part, seen)[:, None]) ** 2, seen) for part in parts]
    tests = {}
    if tester is not None:
        full = fit
        if len(model.tested) > len(model.random):
            full = fit_mixed(
                y, model.matrix, model.codes(model.tested), limits=limits, engine=engine
            )
        tests = tester(model, seen, full)
    return FittedBlock(
        model=model,
        features=features,
        unwanted=unwanted,
        residuals=np.where(np.isnan(y.T), np.nan, fit.residuals),
        problem=problem,
        left_out=_left_out(model, fit, seen),
        variances=np.column_stack([*spreads, fit.variances, fit.residual_variance]),
        tests=tests,
    )


def _mean(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return (values * seen).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)


def _fixed_effects(
    model: ModelTerms, coefficients: np.ndarray, seen: np.ndarray
) -> list[np.ndarray]:
    """Features × all samples for each fixed term, centred over each feature's observed rows."""
    rows = model.design.rows
    start = model.design.cells.shape[1]
    effects = []
    for term in model.fixed:
        end = start + term.columns.shape[1]
        effect = coefficients[:, start:end] @ term.columns.T
        effect -= _mean(effect[:, rows], seen)[:, None]
        if term.kind == "levels":  # a QC may have a level at which no study sample has a value
            effect *= (seen @ term.columns[rows] > 0) @ term.columns.T
        effects.append(effect * term.known)
        start = end
    return effects


def _left_out(model: ModelTerms, fit: MixedFit, seen: np.ndarray) -> np.ndarray:
    terms = model.removed
    clauses = np.full(len(seen), "", dtype=object)
    if not terms:
        return clauses
    single = np.column_stack([_one_level(term, model.design, seen) for term in terms])
    unknown = np.zeros_like(single)
    unknown[:, len(model.fixed) :] = ~fit.estimated[:, : len(terms) - len(model.fixed)]
    names = np.array([term.name for term in terms], dtype=object)
    for i in np.flatnonzero((single | unknown).any(axis=1) & (fit.problem == "")):
        found = {
            "seen at a single level of {}, so that term was left out": single[i],
            "its values cannot show the effect of {}, so that term was left out": (
                unknown[i] & ~single[i]
            ),
        }
        clauses[i] = "; ".join(k.format(listing(names[v])) for k, v in found.items() if v.any())
    return clauses


def _one_level(term: Term, design: Design, seen: np.ndarray) -> np.ndarray:
    value = (term.columns[:, 0] if term.kind == "slope" else term.codes)[design.rows]
    return np.where(seen, value, np.inf).min(axis=1) >= np.where(seen, value, -np.inf).max(axis=1)
