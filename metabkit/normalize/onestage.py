"""Tests in the mixed model itself, which count the uncertainty of what was removed."""

import numpy as np
from scipy import special

from metabkit.inference.mixed import TOO_FEW, MixedFit
from metabkit.inference.tukey import tukey_p
from metabkit.normalize.design import Design
from metabkit.normalize.layout import Layout
from metabkit.normalize.robust import Sandwich

MIN_SUBJECTS = 2
INTERACTION = "group × time"


def hypotheses(layout: Layout) -> dict[str, np.ndarray]:
    """Type III hypotheses on the cell means: each level against the first, averaged evenly."""
    differences = [np.eye(size)[1:] - np.eye(size)[:1] for size in layout.shape]
    means = [np.full((1, size), 1 / size) for size in layout.shape]
    rows = {
        "group": np.kron(differences[0], means[1]),
        "time": np.kron(means[0], differences[1]),
        INTERACTION: np.kron(*differences),
    }
    return {name: matrix for name, matrix in rows.items() if len(matrix)}


def run_tests(design: Design, seen: np.ndarray, fit: MixedFit) -> dict[str, np.ndarray]:
    """Arrays with a row per feature: of each comparison, of the F tests, and why there are none.

    ``effects`` is features × hypotheses × (F, its two degrees of freedom, p, robust p).
    """
    layout = design.layout
    visits = seen @ np.eye(layout.visit.max() + 1)[layout.visit] > 0
    subjects = layout.by_cell(visits.T).T
    cells = np.eye(subjects.shape[1], design.matrix.shape[1])

    group, reference = layout.comparisons
    test = fit.t_test(cells[group] - cells[reference])
    present = (subjects > 0).reshape(-1, *layout.shape).sum(axis=1)
    family = present[:, group % len(layout.times)]
    sandwich = Sandwich(design, fit, subjects)
    robust_se, robust_df = sandwich.errors(cells[group] - cells[reference])
    robust_se = np.maximum(robust_se, 1e-6 * test.se)  # tied values give zero
    enough = np.minimum(subjects[:, group], subjects[:, reference]) >= MIN_SUBJECTS

    effects = np.empty((len(seen), len(hypotheses(layout)), 5))
    for number, (name, rows) in enumerate(hypotheses(layout).items()):
        robust = sandwich.f_test(rows @ cells, 1 if name == "time" else len(layout.groups) - 1)
        effects[:, number] = np.column_stack([*fit.f_test(rows @ cells), robust])

    untested = fit.problem.copy()
    for term, absorbed in zip(design.tested, fit.absorbed.T, strict=True):
        untested[absorbed & (untested == "")] = (
            f'where it has values, "{term.name}" cannot be told from {layout.name}'
        )
    # With nearly as many variances as residuals, REML can explain the noise away.
    terms = fit.estimated.sum(axis=1)
    residuals = seen.sum(axis=1) - np.trace(np.eye(cells.shape[1]) - fit.aliases, axis1=1, axis2=2)
    untested[(terms > 1) & (residuals < 2 * (terms + 1) - 0.5) & (untested == "")] = TOO_FEW
    if subjects.shape[1] > 1:
        untested[(subjects >= MIN_SUBJECTS).sum(axis=1) < 2] = (
            f"seen in too few subjects per {layout.name}"
        )
    effects[untested != ""] = np.nan
    valid = enough & (untested == "")[:, None]
    numbers = {
        "difference": test.estimate,
        "se": test.se,
        "margin": test.se * special.stdtrit(test.df, 0.975),
        "df": test.df,
        "p": tukey_p(test.estimate / test.se, family, test.df),
        "p_robust": tukey_p(test.estimate / robust_se, family, robust_df),
    }
    return {name: np.where(valid, array, np.nan) for name, array in numbers.items()} | {
        "effects": effects,
        "untested": untested,
        "confounded": fit.absorbed[:, : len(design.random)].sum(axis=1) > 0,
    }
