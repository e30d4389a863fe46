"""Estimates and tests in the mixed model, which count the uncertainty of what was removed."""

import numpy as np

from metabkit.inference.mixed import TOO_FEW, MixedFit
from metabkit.inference.tukey import tukey_p
from metabkit.normalize.anova import Effect
from metabkit.normalize.published import CellStatistics
from metabkit.normalize.terms import ModelTerms

MIN_SUBJECTS = 2
EFFECT_NUMBERS = (
    "f",
    "df_numerator",
    "df",
    "p_mixed",
    "contrast",
    "difference",
    "lower",
    "upper",
)


def run_tests(
    effects: list[Effect], model: ModelTerms, seen: np.ndarray, fit: MixedFit
) -> dict[str, np.ndarray]:
    """Arrays with a row per feature: of each comparison, of the F tests, and why there are none.

    ``effects`` is features × effects × `EFFECT_NUMBERS`, and ``levels`` is features × cells ×
    (mean, lower, upper).
    """
    design = model.design
    subjects = CellStatistics.of(design, np.where(seen.T, 1, np.nan)).n.T
    cells = np.eye(subjects.shape[1], model.matrix.shape[1])
    untested = _untested(model, seen, fit, subjects)

    group, reference = design.comparisons
    test = fit.t_test(cells[group] - cells[reference])
    present = (subjects > 0).reshape(-1, *design.shape).sum(axis=1)
    family = present[:, group % len(design.times)]
    numbers = {
        "difference": test.estimate,
        **dict(zip(("lower", "upper"), test.interval(), strict=True)),
        "se": test.se,
        "df": test.df,
        "p": tukey_p(test.t, family, test.df),
    }
    valid = np.minimum(subjects[:, group], subjects[:, reference]) >= MIN_SUBJECTS
    valid &= (untested == "")[:, None]

    overall = np.empty((len(seen), len(effects), len(EFFECT_NUMBERS)))
    for number, effect in enumerate(effects):
        clearest = _clearest(fit, effect.contrasts @ cells)
        overall[:, number] = np.column_stack([*fit.f_test(effect.hypothesis @ cells), clearest])
    overall[untested != ""] = np.nan
    return {name: np.where(valid, array, np.nan) for name, array in numbers.items()} | {
        "effects": overall,
        "levels": _levels(model, seen, fit),
        "untested": untested,
        "confounded": fit.absorbed[:, : len(model.random)].sum(axis=1) > 0,
    }


def _clearest(fit: MixedFit, contrasts: np.ndarray) -> np.ndarray:
    """Features × (position, estimate, lower, upper) of the contrast with the largest t."""
    if not len(contrasts):
        return np.full((len(fit.problem), 4), np.nan)
    test = fit.t_test(contrasts)
    best = np.nan_to_num(test.t, nan=-1).argmax(axis=1)
    position = np.where(np.isnan(test.t), np.nan, np.arange(len(contrasts)))
    return np.stack([position, test.estimate, *test.interval()], axis=2)[np.arange(len(best)), best]


def _levels(model: ModelTerms, seen: np.ndarray, fit: MixedFit) -> np.ndarray:
    """Each cell's level at the feature's mean covariates, which is where normalized values lie."""
    cells = model.design.cells.shape[1]
    average = seen @ model.matrix / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    average[:, :cells] = 0
    test = fit.t_test(np.eye(cells, model.matrix.shape[1]) + average[:, None, :])
    return np.stack([test.estimate, *test.interval()], axis=2)


def _untested(
    model: ModelTerms, seen: np.ndarray, fit: MixedFit, subjects: np.ndarray
) -> np.ndarray:
    design = model.design
    untested = fit.problem.copy()
    for term, absorbed in zip(model.tested, fit.absorbed.T, strict=True):
        untested[absorbed & (untested == "")] = (
            f'where it has values, "{term.name}" cannot be told from {design.name}'
        )
    # With nearly as many variances as residuals, REML can explain the noise away.
    terms = fit.estimated.sum(axis=1)
    residuals = seen.sum(axis=1) - fit.aliases.shape[1] + np.trace(fit.aliases, axis1=1, axis2=2)
    untested[(terms > 1) & (residuals < 2 * (terms + 1) - 0.5) & (untested == "")] = TOO_FEW
    if subjects.shape[1] > 1:
        untested[(subjects >= MIN_SUBJECTS).sum(axis=1) < 2] = (
            f"seen in too few subjects per {design.name}"
        )
    return untested
