"""The numerical tools against SciPy, statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import metabkit as mk
from metabkit.inference import mixed, reml
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.storey import storey
from metabkit.inference.tukey import studentized_range_sf
from metabkit.normalize.screen import compact_letters
from metabkit.normalize.tables import fisher_exact, largest_q
from tests.normalize.helpers import three_groups


@pytest.mark.parametrize("means", [2, 3, 12])
@pytest.mark.parametrize("df", [1, 4.5, 300])
def test_studentized_range_matches_scipy(means, df):
    q = [0.2, 3.5, 7]
    assert_allclose(
        studentized_range_sf(q, means, df), stats.studentized_range.sf(q, means, df), atol=1e-8
    )


def test_studentized_range_far_tail_lies_between_one_pair_and_bonferroni():
    q = np.array([10, 20, 40.0])
    pair = 2 * stats.t.sf(q / np.sqrt(2), 200)
    ratio = studentized_range_sf(q, 4, 200) / pair
    assert ((ratio > 5.9) & (ratio < 6.000001)).all()
    assert np.isnan(studentized_range_sf([np.nan, 1, 1], [3, 1, 3], [5, 5, 0])).all()


@pytest.mark.parametrize("p", [np.linspace(0.01, 0.9, 14), np.zeros(80)])
def test_storey_falls_back_with_few_tests_or_no_positive_estimate(p):
    q, pi0 = storey(p)
    assert pi0 is None
    assert_allclose(q, benjamini_hochberg(p))


def test_without_random_terms_the_fit_is_least_squares():
    rng = np.random.default_rng(0)
    x, y = sm.add_constant(rng.normal(size=(20, 3))), rng.normal(size=20)
    y[:3] = np.nan
    ours, theirs = mixed.fit_mixed(y[:, None], x), sm.OLS(y, x, missing="drop").fit()
    test = ours.t_test(np.eye(4))
    assert_allclose(
        np.r_[test.estimate, test.se, test.p], [theirs.params, theirs.bse, theirs.pvalues]
    )
    assert_allclose(ours.f_test(np.eye(4)[1:]).p, theirs.f_pvalue)


def dense_deviance(y, x, codes, ratios):
    v = np.eye(len(y)) + sum(g * (c[:, None] == c) for g, c in zip(ratios, codes, strict=True))
    information = x.T @ np.linalg.solve(v, x)
    r = y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
    df = len(y) - x.shape[1]
    spread = df * (1 + np.log(2 * np.pi * r @ np.linalg.solve(v, r) / df))
    return np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1] + spread


def test_no_point_of_a_grid_beats_the_optimum():
    rng = np.random.default_rng(1)
    codes = [rng.integers(3, size=18), rng.integers(8, size=18)]
    x = sm.add_constant(rng.normal(size=18))
    y = rng.normal(size=(18, 25)) + 0.6 * sum(rng.normal(size=(8, 25))[c] for c in codes)
    fit, grid = mixed.fit_mixed(y, x, codes), [0, 0.05, 0.2, 0.7, 2, 8, 50]
    for i, ratios in enumerate(fit.variances / fit.residual_variance[:, None]):
        assert dense_deviance(y[:, i], x, codes, ratios) == pytest.approx(fit.deviance[i])
        best = min(dense_deviance(y[:, i], x, codes, (a, b)) for a in grid for b in grid)
        assert fit.deviance[i] <= best + 1e-8


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)])
def test_balanced_variances_are_those_of_anova_at_any_scale(scale, offset):
    rng = np.random.default_rng(2)
    table = rng.normal(size=(300, 1)) * 30 + rng.normal(size=(300, 3))
    y = offset + scale * table.reshape(-1, 1)
    fit = mixed.fit_mixed(y, np.ones((900, 1)), [np.repeat(np.arange(300), 3)])
    within = table.var(axis=1, ddof=1).mean()
    between = table.mean(axis=1).var(ddof=1) - within / 3
    assert_allclose(
        [fit.residual_variance[0], fit.variances[0, 0]],
        np.r_[within, between] * scale**2,
        rtol=1e-5,
    )
    assert fit.t_test([1]).df[0, 0] == pytest.approx(299, rel=1e-4)


def test_a_response_is_fitted_the_same_in_any_block(monkeypatch):
    study = three_groups()
    whole = mk.normalize.fit(study, random="Batch")
    monkeypatch.setattr(mixed, "_BLOCK_CELLS", 1)
    pd.testing.assert_frame_equal(
        mk.normalize.fit(study, random="Batch").contrasts, whole.contrasts
    )


def test_a_search_that_stops_early_is_reported(monkeypatch):
    monkeypatch.setattr(reml, "_MAX_STEPS", 1)
    fit = mk.normalize.fit(three_groups(), random="Batch")
    assert fit.exceptions["note"].str.contains("did not converge").any()


def test_assumption_checks_and_intervals_match_scipy():
    fit = mk.normalize.fit(three_groups(features=1), random="Batch")
    groups = fit.study.values["0"].to_numpy().reshape(3, 8)
    assert fit.features["p_levene"][0] == pytest.approx(stats.levene(*groups).pvalue)
    assert fit.features["p_shapiro"][0] == pytest.approx(stats.shapiro(fit.residuals[:, 0]).pvalue)
    assert_allclose(
        fit.residuals[:, 0], (groups - groups.mean(axis=1, keepdims=True)).ravel(), atol=1e-9
    )
    interval = stats.ttest_1samp(groups, 0, axis=1).confidence_interval()
    assert_allclose(fit.means[["lower", "upper"]].T, interval)


def test_fisher_matches_scipy():
    hits, others = np.array([0, 3, 7, 5, 7]), np.array([9, 3, 0, 8, 9])
    expected = [
        stats.fisher_exact([[a, 7 - a], [b, 9 - b]]).pvalue
        for a, b in zip(hits, others, strict=True)
    ]
    assert_allclose(fisher_exact(hits, 7, others, 9), expected)


def test_letters():
    assert compact_letters(3, {(0, 1): 0, (0, 2): 0, (1, 2): 1}) == ["ab", "a", "b"]
    assert compact_letters(3, {(0, 1): 1, (0, 2): -1, (1, 2): -1}) == ["a", "b", ""]


def test_strong_features_do_not_carry_a_chance_row_into_the_findings():
    p = np.full((20, 10), 0.6)
    p[:5], p[5, 0] = 1e-9, 0.004
    assert benjamini_hochberg(p)[5, 0] < 0.05
    q = largest_q(p)
    assert q[5, 0] == pytest.approx(0.004 * 10 * 20 / 6)
    assert (q[:5] < 1e-6).all()
