import numpy as np
from scipy import stats

from metabkit.inference.censoring import fill_censored, fit_tail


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
