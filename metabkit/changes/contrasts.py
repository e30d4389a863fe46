"""t-tests of the researcher's own contrasts, from each feature's mixed model."""

from functools import partial

import numpy as np
import pandas as pd

from metabkit.changes.comparisons import LevelContrasts
from metabkit.changes.contrast_weights import weights_of
from metabkit.changes.fitted_levels import log2_values
from metabkit.changes.settings import Settings
from metabkit.changes.sizes import fit_model, treat_p
from metabkit.core import parallel
from metabkit.core.study import Study
from metabkit.inference.design import Design
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.mixed import TTest, block_size, fit_mixed
from metabkit.inference.moderation import variance_prior

COLUMNS = ["feature", "contrast", "estimate", "se", "df", "lower", "upper", "p", "q"]


def contrast_table(study: Study, design: Design, settings: Settings) -> pd.DataFrame:
    """A row per contrast and feature, in log2 units if the study holds logarithms."""
    if not (asked := weights_of(study, design, settings)):
        return pd.DataFrame(columns=COLUMNS)
    values, limits = log2_values(study, design)
    fixed = LevelContrasts(design).response_model.fixed
    rows = np.array([weights.cells for weights in asked])
    test, expected = t_tests(values, fixed, list(design.random.values()), rows, limits)
    if settings.moderate:
        unit = 1 if study.log_base else typical_size(values)
        test = moderated(test, expected * unit**2)
    if design.randomised:
        test = test._replace(se=test.se * np.sqrt(_slope_inflation(design, values, limits, rows)))
    features = study.values.columns
    names = {
        "feature": np.tile(features, len(asked)),
        "contrast": np.repeat([weights.name for weights in asked], len(features)),
    }
    return pd.DataFrame(names | statistics(test, np.log2(settings.min_fold)))


def _slope_inflation(
    design: Design, values: np.ndarray, limits: np.ndarray | None, rows: np.ndarray
) -> np.ndarray:
    """Features × rows: the factor on a variance for not knowing the slope on the baseline.

    Tying the groups subtracts slope × their gap at baseline, which the untied model shows. The
    slope's error counts once times the observed gap squared, as in an analysis of covariance, and
    once times its expectation, for the bias of an estimated variance (Kenward and Roger 1997).
    """
    model = LevelContrasts(design).model
    padding = (0, 0), (0, design.removed.shape[1])
    ties = np.pad(np.eye(len(design.tied_cells)) - design.tied_cells, padding)
    rows = np.pad(rows, padding)
    size = block_size(model.fixed, list(design.random.values()))
    factors = []
    for start in range(0, values.shape[1], size):
        block = slice(start, start + size)
        fit = fit_model(
            design, model, values[:, block], None if limits is None else limits[:, block]
        )
        gaps = fit.independent_rows(ties[ties.any(axis=1)])
        adjusted = rows - rows @ fit.covariance @ gaps.mT @ gaps
        # Features × variance parameters × rows × gaps: how each slope moves with each parameter.
        moves = adjusted[:, None] @ fit.covariance_slopes @ gaps.mT[:, None]
        observed = moves @ fit.departures(gaps)[:, None, :, None]
        moves = np.concatenate([moves, observed], axis=3)
        added = np.einsum("firg,fij,fjrg->fr", moves, fit.parameter_covariance, moves)
        variance = fit.satterthwaite(adjusted)[0]
        factors.append(1 + np.nan_to_num(added / np.where(variance > 0, variance, np.nan)))
    return np.concatenate(factors)


def t_tests(
    values: np.ndarray,
    fixed: np.ndarray,
    random: list[np.ndarray],
    rows: np.ndarray,
    limits: np.ndarray | None = None,
) -> tuple[TTest, np.ndarray]:
    """Test `rows`, which weigh the first columns of `fixed`, in each column of `values`.

    Returns
    -------
    TTest
        As lmerTest gives it.
    ndarray
        Features × rows: the variance that each estimate would have, given the feature's gaps, with
        a residual variance of 1 and the typical feature's ratios of the other variances to that.
    """
    rows = np.pad(rows, ((0, 0), (0, fixed.shape[1] - rows.shape[1])))

    def fit_block(block: slice, tick: parallel.Tick) -> tuple[np.ndarray, ...]:
        tick(0)
        below = None if limits is None else limits[:, block]
        fit = fit_mixed(values[:, block], fixed, random, limits=below)
        slopes = np.vecdot(rows @ fit.covariance_slopes[:, 1:], rows)
        test = fit.t_test(rows)
        # With one subject a group, a gap has only that subject's own noise to be judged by.
        unjudged = (fit.absorbed[..., None] & (slopes > 1e-6 * test.se[:, None] ** 2)).any(axis=1)
        test.se[unjudged] = np.nan
        test.df[unjudged] = np.nan
        tick(len(slopes))
        return *test, fit.residual_variance[:, None], fit.variances, slopes

    size = block_size(fixed, random)
    jobs = [partial(fit_block, slice(i, i + size)) for i in range(0, values.shape[1], size)]
    blocks = parallel.run(jobs, label="Your questions", total=values.shape[1])
    *numbers, residual, variances, slopes = map(np.concatenate, zip(*blocks, strict=True))
    test = TTest(*numbers)
    ratios = variances / residual
    departures = pd.DataFrame(ratios).median().to_numpy() - ratios
    return test, (test.se**2 + np.vecdot(slopes.mT, departures[:, None])) / residual


def moderated(test: TTest, expected: np.ndarray) -> TTest:
    """With each variance drawn toward a common multiple of `expected` (Smyth 2004).

    Without random terms this is limma's moderated t. With them, each contrast has its own prior,
    since one between subjects and one within them rest on different variances.
    """
    se = test.se.copy()
    df = test.df.copy()
    for column in range(se.shape[1]):
        known = np.isfinite(df[:, column]) & (expected[:, column] > 0)
        if not known.any():
            continue
        unit = expected[known, column]
        variance = se[known, column] ** 2 / unit
        before = df[known, column]
        scale, prior_df = variance_prior(variance, before)
        pooled = (prior_df * scale + before * variance) / (prior_df + before)
        se[known, column] = np.sqrt(pooled * unit)
        df[known, column] += prior_df
    return test._replace(se=se, df=df)


def typical_size(values: np.ndarray) -> np.ndarray:
    """Features × 1: the unit in which variances that are not of logarithms can be compared."""
    return pd.DataFrame(np.abs(values)).mean().to_numpy()[:, None]


def statistics(test: TTest, threshold: float = 0) -> dict[str, np.ndarray]:
    """Columns of a table, contrast after contrast, with q within each.

    p is for the hypothesis that the size is at most `threshold`.
    """
    p = treat_p(test, threshold)
    q = np.apply_along_axis(benjamini_hochberg, 0, p)
    columns = (test.estimate, test.se, test.df, *test.interval(), p, q)
    return {name: column.T.ravel() for name, column in zip(COLUMNS[2:], columns, strict=True)}
