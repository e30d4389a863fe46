from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline

from metabkit.inference.censoring import fill_censored, fit_tail
from metabkit.inference.mixed import DETECTED_ONCE, NEVER_DETECTED, fit_mixed

GOLDEN = Path(__file__).parent / "golden"


def censor(values, limit):
    below = values < limit
    return np.where(below, np.nan, values), np.where(below, limit, np.nan)


def test_tail_matches_scipy_and_fills_new_rows():
    values, limits = censor(np.random.default_rng(0).normal(20, 2, (2000, 1)), 19.5)
    tail = fit_tail(values, limits)
    data = stats.CensoredData(values[~np.isnan(values)], left=limits[~np.isnan(limits)])
    mean, sd = stats.norm.fit(data)
    np.testing.assert_allclose([tail.mean[0], tail.sd[0]], [mean, sd], atol=2e-3)
    filled = tail.fill(np.array([[np.nan], [np.nan], [21]]), np.array([[18], [np.nan], [np.nan]]))
    expected = stats.truncnorm.mean(-np.inf, (18 - mean) / sd, mean, sd)
    np.testing.assert_allclose(filled.ravel(), [expected, np.nan, 21], atol=2e-3)


def test_fill_of_features_detected_once_or_never():
    values = np.full((30, 3), np.nan)
    values[0, :2] = 3, 9
    filled = fill_censored(values, np.where(np.isnan(values), 3.0, np.nan))
    assert np.isfinite(filled).all()
    assert (filled[1:, :2] < 3).all()
    assert (filled[:, 2] == 3).all()


def course(subjects, times, sd, subject_sd, effect, features, seed=0):
    """Two groups, of which the second rises by `effect` after the first time."""
    rng = np.random.default_rng(seed)
    subject, time = np.divmod(np.arange(2 * subjects * times), times)
    group = subject // subjects
    y = (effect * group * (time > 0))[:, None] + rng.normal(0, sd, (len(time), features))
    y += rng.normal(0, subject_sd, (2 * subjects, features))[subject]
    return y, np.eye(2 * times)[group * times + time], subject


def test_fill_with_subjects_and_times_is_nearer_the_truth():
    y, cells, subject = course(5, 6, 0.5, 1, 2, 40)
    values, limits = censor(y, np.quantile(y, 0.3))
    plain, closer = fill_censored(values, limits), fill_censored(values, limits, cells, [subject])
    assert np.nanmax(closer - limits) <= 0
    assert np.median(abs(closer - y)[limits > -99]) < 0.8 * np.median(abs(plain - y)[limits > -99])


def test_fit_matches_survreg():
    data, theirs = (pd.read_csv(GOLDEN / f"{name}.csv") for name in ("censored", "survreg"))
    x = np.column_stack([np.ones(36), data.group == "b", data.group == "c", data.mass])
    limits = data.limit.where(data.value.isna()).to_numpy()[:, None]
    fit = fit_mixed(data[["value"]].to_numpy(), x, limits=limits)
    test = fit.t_test(np.eye(4))
    np.testing.assert_allclose(test.estimate[0], theirs.estimate, atol=1e-4)
    # Ours allows for the four coefficients, as least squares does and survreg does not.
    inflation = np.sqrt(fit.residual_variance[0]) / theirs.scale[0]
    detected = data.value.count()
    assert 1 < inflation < np.sqrt(detected / (detected - 4))
    np.testing.assert_allclose(test.se[0] / inflation, theirs.se, rtol=1e-3)


def test_means_maximize_the_likelihood_found_by_quadrature():
    y, cells, subject = course(6, 3, 0.6, 1, 1, 1, seed=3)
    values, limits = censor(y, np.quantile(y, 0.35))
    fit = fit_mixed(values, cells, [subject], limits=limits)
    sd, nodes = np.sqrt(fit.residual_variance[0]), np.linspace(-7, 7, 281)
    effects = nodes * np.sqrt(fit.variances[0, 0])

    def deviance(means):
        e = (np.fmax(values, limits) - (cells @ means)[:, None] - effects) / sd
        terms = np.where(np.isnan(values), special.log_ndtr(e), -(e**2) / 2)
        return -special.logsumexp(np.eye(12)[subject].T @ terms - nodes**2 / 2, axis=1).sum()

    best = optimize.minimize(deviance, np.zeros(6)).x
    np.testing.assert_allclose(fit.coefficients[0], best, atol=0.01)


@pytest.mark.parametrize(
    ("subjects", "times", "sd", "subject_sd", "effect"),
    [(4, 4, 0.3, 0.5, 1), (7, 2, 1, 1, 2), (5, 4, 2.5, 1, 3)],
)
def test_effects_and_intervals_with_a_third_censored(subjects, times, sd, subject_sd, effect):
    y, cells, subject = course(subjects, times, sd, subject_sd, effect, 800)
    values, limits = censor(y, np.quantile(y, 0.35))
    each = np.eye(2 * times)
    fit = fit_mixed(values, cells, [subject], limits=limits)
    test = fit.t_test([each[-1] - each[times - 1], each[-1] - each[times]])
    lower, upper = test.interval()
    np.testing.assert_allclose(test.estimate.mean(axis=0), effect, rtol=0.1)
    np.testing.assert_allclose(((lower < effect) & (effect < upper)).mean(axis=0), 0.95, atol=0.03)


def test_a_censored_value_far_above_its_mean_is_as_good_as_missing():
    y, cells, subject = course(5, 3, 1, 1, 1, 4)
    batch = np.arange(30) % 4
    y += np.random.default_rng(1).normal(0, 2, (4, 4))[batch]
    y[7], limits = np.nan, np.full(y.shape, np.nan)
    limits[7, 1:] = 60
    ours, plain = (fit_mixed(y, cells, [batch, subject], limits=x) for x in (limits, None))
    np.testing.assert_allclose(ours.coefficients[0], plain.coefficients[0])
    np.testing.assert_allclose(ours.coefficients, plain.coefficients, atol=0.02)
    np.testing.assert_allclose(ours.variances, plain.variances, rtol=0.1, atol=0.01)


@pytest.mark.parametrize("coding", ["cells", "treatment"])
def test_a_mean_without_a_detected_value_gives_a_bound(coding):
    y, cells, subject = course(6, 2, 0.3, 0.3, 0, 1)
    y += cells @ [[-9], [4], [-9], [5]]
    change = np.eye(4) if coding == "cells" else np.column_stack([np.ones(4), np.eye(4)[:, 1:]])
    values, limits = censor(y, 0)
    fit = fit_mixed(values, cells @ change, [subject], limits=limits)
    rows = np.array([[-1, 1, 0, 0], [1, -1, 0, 0], [0, -1, 0, 1], [-1, 0, 1, 0]]) @ change
    test = fit.t_test(rows)
    lower, upper = test.interval()
    assert test.bound.tolist() == [[1, -1, 0, 0]]
    assert 3 < lower[0, 0] < test.estimate[0, 0] < 5
    assert (upper[0, 0], lower[0, 1]) == (np.inf, -np.inf)
    assert test.p[0, 0] < 1e-6
    assert np.isnan(test.estimate[0, 3])  # neither group was detected
    # The groups end apart, but may have started so: that is no evidence of an interaction.
    assert fit.f_test(rows[2] - rows[3]).p[0] == pytest.approx(1)
    assert fit.f_test(rows[0]).p[0] == pytest.approx(test.p[0, 0])


@pytest.mark.parametrize(("start", "bounds"), [(5, [0, -1, -1]), (-9, [-1, -1, -1])])
def test_a_curve_gives_bounds_where_it_was_not_detected(start, bounds):
    time, knots = np.linspace(0, 1, 41), np.linspace(0, 1, 4)
    basis = CubicSpline(knots, np.eye(4), bc_type="natural")(time)
    y = np.r_[np.full(41, 5), start - 25 * time][:, None]
    values, limits = censor(y + np.random.default_rng(0).normal(0, 0.3, (82, 50)), 0)
    fit = fit_mixed(values, np.kron(np.eye(2), basis), limits=limits)
    test = fit.t_test(np.kron([-1, 1], np.eye(4)[[0, 2, 3]]))
    assert (test.bound == bounds).all()
    assert (test.interval()[1] > start - 5 - 25 * knots[[0, 2, 3]]).mean() > 0.95
    assert (np.abs(test.estimate) < 30).all()
    assert (test.p[:, 1:] < 0.01).all()


def test_a_bound_on_the_wrong_side_of_zero_is_no_evidence():
    values = np.array([[np.nan, np.nan, np.nan, 1, 1.1, 0.9]]).T
    limits = np.where(np.isnan(values), 5.0, np.nan)
    fit = fit_mixed(values, np.eye(2)[[0, 0, 0, 1, 1, 1]], limits=limits)
    assert fit.t_test([-1, 1]).p[0, 0] == 1


def test_features_detected_never_or_once_say_so():
    y, cells, subject = course(4, 3, 1, 1, 1, 3)
    values, limits = censor(y, np.array([99, y[:, 1].max(), 0]))
    fit = fit_mixed(values, cells, [subject], limits=limits)
    assert fit.problem.tolist() == [NEVER_DETECTED, DETECTED_ONCE, ""]
