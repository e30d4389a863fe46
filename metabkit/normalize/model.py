"""Fit each feature's mixed model, take the unwanted effects out, and test in the model itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from metabkit import parallel
from metabkit.errors import listing
from metabkit.inference.mixed import Engine, MixedFit, block_size, fit_mixed
from metabkit.normalize.design import Design, Term
from metabkit.normalize.layout import Layout

CONSTANT = "constant"


@dataclass(frozen=True, eq=False)
class Fitted:
    """A block of features. Every array has the features along its first axis."""

    design: Design
    features: np.ndarray  # positions in the study
    normalized: np.ndarray  # × all samples; the values as given where `problem` is not ""
    residuals: np.ndarray  # × study samples
    problem: np.ndarray
    left_out: np.ndarray  # a clause on terms that the feature's values cannot show, or ""
    variances: np.ndarray  # × (cells, fixed terms, random terms, residual)
    tests: dict[str, np.ndarray]


Tester = Callable[[Design, np.ndarray, MixedFit], dict[str, np.ndarray]]


def fit_features(
    values: np.ndarray, designs: list[Design], engine: Engine, tester: Tester | None = None
) -> list[Fitted]:
    """Normalize samples × features in blocks, so that memory does not grow with the features."""

    def job(design: Design, features: np.ndarray, tick: parallel.Tick) -> Fitted:
        block = _fit_block(values[:, features], design, features, engine, tester)
        tick(len(features))
        return block

    jobs = []
    for design in designs:
        size = block_size(design.matrix, design.codes(design.tested))
        size = size if engine == "batched" else 1
        for start in range(0, len(design.features), size):
            jobs.append(partial(job, design, design.features[start : start + size]))
    return parallel.run(jobs, label="Mixed models", total=values.shape[1])


def gather(blocks: list[Fitted], part: Callable[[Fitted], np.ndarray]) -> np.ndarray:
    """One array from all blocks, in the study's order of features."""
    order = np.argsort(np.concatenate([block.features for block in blocks]))
    return np.concatenate([part(block) for block in blocks])[order]


def _fit_block(
    values: np.ndarray, design: Design, features: np.ndarray, engine: Engine, tester: Tester | None
) -> Fitted:
    layout = design.layout
    y = values[layout.rows]
    seen = ~np.isnan(y.T)
    fit = fit_mixed(y, design.matrix, design.codes(design.random), engine=engine)
    problem = fit.problem.copy()
    problem[(np.fmax.reduce(y) == np.fmin.reduce(y)) & (seen.sum(axis=1) > 1)] = CONSTANT

    fixed = _fixed_effects(design, fit.coefficients, seen)
    random = [
        fit.effects[:, number, : term.columns.shape[1]] @ term.columns.T
        for number, term in enumerate(design.random)
    ]
    unwanted = np.zeros(values.T.shape)
    for term, effect in zip([*design.fixed, *design.random], [*fixed, *random], strict=True):
        if term.removed:
            unwanted += effect
    unwanted[problem != ""] = 0

    parts = [fit.coefficients[:, layout.cell], *(part[:, layout.rows] for part in fixed)]
    spreads = [_mean((part - _mean(part, seen)[:, None]) ** 2, seen) for part in parts]
    tests = {}
    if tester is not None:
        full = fit
        if len(design.tested) > len(design.random):
            full = fit_mixed(y, design.matrix, design.codes(design.tested), engine=engine)
        tests = tester(design, seen, full)
    return Fitted(
        design=design,
        features=features,
        normalized=values.T - unwanted,
        residuals=fit.residuals,
        problem=problem,
        left_out=_left_out(design, fit, seen),
        variances=np.column_stack([*spreads, fit.variances, fit.residual_variance]),
        tests=tests,
    )


def _mean(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return (values * seen).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)


def _fixed_effects(design: Design, coefficients: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    """Features × all samples for each fixed term, centred over each feature's observed rows."""
    rows, start, effects = design.layout.rows, design.layout.indicators.shape[1], []
    for term in design.fixed:
        end = start + term.columns.shape[1]
        effect = coefficients[:, start:end] @ term.columns.T
        effect -= _mean(effect[:, rows], seen)[:, None]
        if term.kind == "levels":  # a QC may have a level at which no study sample has a value
            effect *= (seen @ term.columns[rows] > 0) @ term.columns.T
        effects.append(effect * term.known)
        start = end
    return effects


def _left_out(design: Design, fit: MixedFit, seen: np.ndarray) -> np.ndarray:
    terms = design.removed
    clauses = np.full(len(seen), "", dtype=object)
    if not terms:
        return clauses
    single = np.column_stack([_one_level(term, design.layout, seen) for term in terms])
    unknown = np.zeros_like(single)
    unknown[:, len(design.fixed) :] = ~fit.estimated[:, : len(terms) - len(design.fixed)]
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


def _one_level(term: Term, layout: Layout, seen: np.ndarray) -> np.ndarray:
    value = (term.columns[:, 0] if term.kind == "slope" else term.codes)[layout.rows]
    return np.where(seen, value, np.inf).min(axis=1) >= np.where(seen, value, -np.inf).max(axis=1)
