"""The shared test of features, against closed forms, limma and simulated truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import fdrcorrection_twostage

from metabkit.core.timecourse import simulated_study
from metabkit.inference.covariance import Whitening, fill_gaps
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.fdr import benjamini_hochberg, cauchy, simes, two_stage
from metabkit.inference.moderation import variance_prior
from metabkit.inference.permutation import relabel


def layout(sizes=(5, 5), times=4):
    treated = np.repeat(["a", "b"], sizes)
    series = pd.DataFrame({"subject": [f"s{i:02}" for i in range(len(treated))], "group": treated})
    study = simulated_study(np.ones((len(series), times, 1)), series, range(times), title="")
    return Design.of(study)


def noise(design, seed, features=200):
    rng = np.random.default_rng(seed)
    levels = rng.normal(size=(design.subject.max() + 1, features))[design.subject]
    return (rng.normal(size=levels.shape) + levels) * rng.lognormal(0, 0.3, features)


def p_of(design, values, question, limits=None):
    p, why, _ = FeatureTests.of(design, values, limits).answer(question)
    assert why == ""
    return p


def difference(ask):
    return ask.difference([0, 1])


def response(ask):
    return ask.response([0, 1])


def test_the_variance_prior_is_that_of_limma():
    # limma::fitFDist(((1:40) / 10)^3, df1 = 6)
    scale, df = variance_prior((np.arange(1, 41) / 10) ** 3, np.full(40, 6))
    assert (scale, df) == pytest.approx((1.019403, 0.8550154), rel=1e-5)


def test_with_one_time_p_is_close_to_the_t_test():
    design = layout((12, 12), times=1)
    values = np.random.default_rng(0).normal(size=(24, 300)) * np.logspace(-3, 3, 300)
    expected = stats.ttest_ind(values[design.group == 0], values[design.group == 1]).pvalue
    assert np.abs(p_of(design, values, difference) - expected).mean() < 0.05


def test_a_lone_feature_has_welchs_t():
    design = layout((9, 4), times=1)
    values = noise(design, 11, 1) * (1 + 2 * design.group[:, None])
    tests = FeatureTests.of(design, values)
    model = tests.model(difference(tests.ask))[1]
    test = model.test(model.span[:, -1])
    welch = stats.ttest_ind(values[design.group == 0], values[design.group == 1], equal_var=False)
    np.testing.assert_allclose(np.abs(test.estimate / test.se), np.abs(welch.statistic))
    # Welch's degrees of freedom for equal variances.
    np.testing.assert_allclose(test.df, (1 / 9 + 1 / 4) ** 2 / (1 / 81 / 8 + 1 / 16 / 3))


def test_a_lone_feature_before_and_after_has_the_paired_t_test():
    design = layout((7, 0), times=2)
    values = noise(design, 12, 1)
    expected = stats.ttest_rel(values[design.time == 0], values[design.time == 1]).pvalue
    np.testing.assert_allclose(p_of(design, values, lambda ask: ask.time([0])), expected)


def test_whitening_inverts_the_covariance_and_removes_fixed_levels():
    series = np.array([0, 0, 0, 1, 1, 2, 3, 3])
    subject = np.array([0, 0, 0, 0, 0, 1, 1, 1])
    inverse = np.linalg.inv(np.eye(8) + 1.7 * (series[:, None] == series))
    levels = inverse @ np.eye(2)[subject]
    expected = inverse - levels @ np.linalg.solve(np.eye(2)[subject].T @ levels, levels.T)
    whiten = Whitening(series, 1.7, subject)
    np.testing.assert_allclose(whiten.transposed(whiten(np.eye(8))), expected, atol=1e-12)


def test_gaps_are_filled_by_least_squares():
    design = layout()
    values = noise(design, 1, 1)
    seen = np.arange(40)[:, None] % 7 > 0
    filled = fill_gaps(
        values * seen, seen, design.basis, Whitening(design.series, 0, design.series)
    )
    terms = np.hstack([design.basis, np.eye(10)[design.series]])
    fitted = terms @ np.linalg.lstsq(terms[seen[:, 0]], values[seen[:, 0]])[0]
    np.testing.assert_allclose(filled, np.where(seen, values, fitted), atol=1e-4)


NULLS = {
    "difference": difference,
    "response": response,
    "time": lambda ask: ask.time([1]),
    "one time": lambda ask: ask.average([0, 1], np.eye(4)[2]),
}


@pytest.mark.parametrize("question", NULLS)
@pytest.mark.parametrize("trouble", ["none", "gaps", "unequal spread", "uneven batch"])
def test_p_is_uniform_without_an_effect(question, trouble):
    design = layout((10, 4))
    values, rng = noise(design, 2, 600), np.random.default_rng(3)
    if trouble == "gaps":
        values[rng.random(values.shape) < 0.2] = np.nan
    if trouble == "unequal spread":
        values[design.group == 1] *= 2
    if trouble == "uneven batch":
        batch = (design.subject >= 9) - 0.4
        design = replace(design, removed=batch[:, None])
        values += np.outer(batch, rng.normal(0, 5, 600))
    p = p_of(design, values, NULLS[question])
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.035)
    assert np.nanmean(p) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("shape", [(0, 1, 1, 1), (0, 0, 1, 0), (1, 1, 1, 1), (0, 1, -1, 1)])
def test_three_subjects_a_group_find_any_shape(shape):
    design = layout((3, 3))
    values = noise(design, 4)
    values[:, :20] += 7 * (design.group * (design.basis @ shape))[:, None]
    found = benjamini_hochberg(p_of(design, values, difference)) < 0.05
    assert found[:20].mean() >= 0.7
    assert found[20:].sum() <= 3


def test_a_gap_is_no_response_and_an_effect_at_one_time_is_none_at_another():
    design = layout()
    values = noise(design, 5)
    values[:, :20] += 8 * design.group[:, None]
    values[:, 20:40] += 8 * (design.group * (design.time == 1))[:, None]
    assert np.median(p_of(design, values, response)[:20]) > 0.2
    assert np.median(p_of(design, values, NULLS["one time"])[20:40]) > 0.2


def test_a_censored_gap_on_a_shared_trend_is_no_response():
    design = layout((7, 7))
    values = noise(design, 6, 100) / 2 + design.time[:, None]
    values[:, :30] += 3 * design.group[:, None]
    limit = np.quantile(values, 0.35, axis=0)
    limits, values = np.where(
        values < limit, [limit + 0 * values, values * np.nan], [values * np.nan, values]
    )
    assert (benjamini_hochberg(p_of(design, values, difference, limits))[:30] < 0.05).all()
    assert (benjamini_hochberg(p_of(design, values, response, limits)) < 0.05).sum() <= 1


def test_latent_factors_add_power():
    design, rng = layout((6, 6)), np.random.default_rng(7)
    values = noise(design, 7, 300) + rng.normal(size=(48, 2)) @ rng.normal(0, 1.5, (2, 300))
    values[:, :30] += 3.5 * (design.group * (design.time > 0))[:, None]
    plain, adjusted = (
        benjamini_hochberg(p_of(design, values, question)) < 0.05
        for question in (lambda ask: replace(difference(ask), latent=False), difference)
    )
    assert adjusted[:30].sum() >= plain[:30].sum() + 5
    assert adjusted[30:].sum() <= 4


def test_p_does_not_depend_on_units_or_on_the_order_of_features():
    design = layout()
    values = noise(design, 8, 60)
    p = p_of(design, values, difference)
    np.testing.assert_allclose(p_of(design, 1e-9 * values[:, ::-1], difference)[::-1], p, atol=2e-3)


def test_cauchys_rule_holds_its_level_under_correlation():
    rng = np.random.default_rng(0)
    z = 0.8 * rng.normal(size=200_000) + 0.6 * rng.normal(size=(8, 200_000))
    assert (cauchy(2 * stats.norm.sf(np.abs(z))) < 0.001).mean() == pytest.approx(0.001, rel=0.3)


def test_a_feature_that_varies_in_one_subject_is_no_finding():
    design = layout((3, 3))
    values = noise(design, 13)
    values[design.subject == 4, 0] += [0, 300, 300, 300]
    assert p_of(design, values, difference)[0] > 0.05


def test_labels_move_within_strata():
    rng = np.random.default_rng(0)
    drawn = relabel(np.arange(8), np.tile([0, 1], 4), 100, rng, strata=np.arange(8) // 4)
    assert len(drawn.labels) == 36
    assert (drawn.labels[:, :4].sum(axis=1) == 2).all()


def test_two_stages_find_what_statsmodels_finds():
    p = np.random.default_rng(0).random(400) ** np.repeat([1, 12], [300, 100])
    expected = fdrcorrection_twostage(p, 0.05, method="bky")[0]
    np.testing.assert_array_equal(two_stage(p) < 0.05, expected)
    assert expected.sum() > (benjamini_hochberg(p) < 0.05).sum()


def test_simes():
    np.testing.assert_allclose(simes([[0.02, 0.03, np.nan], [np.nan] * 3]), [0.03, np.nan])


def test_many_weak_effects_are_not_taken_for_a_latent_factor():
    design = layout((8, 8))
    values = noise(design, 9, 400)
    values[:, :200] += 1.6 * (design.group * np.isin(design.time, [1, 2]))[:, None]
    found = benjamini_hochberg(p_of(design, values, difference)) < 0.05
    assert found[:200].mean() > 0.3
    assert found[200:].sum() <= 0.1 * found.sum()


def test_spikes_that_happen_to_coincide_in_half_the_subjects_are_no_change_over_time():
    design = layout((6, 0), times=5)
    spiked = design.time == np.array([2, 2, 2, 0, 1, 4])[design.subject]
    values = noise(design, 10) + 6 * spiked[:, None]
    assert benjamini_hochberg(p_of(design, values, lambda ask: ask.time([0]))).min() > 0.05


@pytest.mark.parametrize("question", NULLS)
@pytest.mark.parametrize("subjects", [2, 3])
def test_gaps_that_leave_no_residual_give_no_small_p(question, subjects):
    design = layout((subjects, subjects))
    values = noise(design, 14, 1000)
    values[np.random.default_rng(0).random(values.shape) < 0.4] = np.nan
    assert (p_of(design, values, NULLS[question]) < 0.005).sum() <= 12
