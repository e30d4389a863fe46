"""The mixed models against closed forms and quadrature, and the tests' error rates."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import metabkit as mk
from metabkit.core.timecourse import arrange, simulated_study
from metabkit.dppca import trends
from metabkit.project.opening import Project

SETTINGS = mk.dppca.Settings()
TIMES = np.array([0, 30, 60, 90, 120, 180, 240.0])


def course_of(values, groups=None, subjects=None, times=TIMES):
    subjects = range(len(values)) if subjects is None else subjects
    series = pd.DataFrame({"subject": [f"S{i:02}" for i in subjects], "group": groups or "a"})
    return arrange(simulated_study(values, series, times, title="Test"), "DPPCA")


def null_values(kind, n, features, rng):
    """Series × time × feature with subject levels, 10% missing, and no change in the mean."""
    noise = rng.standard_normal((n, len(TIMES), features))
    if kind == "serial correlation":
        noise = np.linalg.cholesky(0.8 ** (np.abs(np.subtract.outer(TIMES, TIMES)) / 30)) @ noise
    elif kind == "random slopes":
        noise += rng.normal(0, 0.015, (n, 1, features)) * TIMES[:, None]
    elif kind == "changing variance":
        noise *= np.array([0.5, 0.5, 1, 1, 1, 2, 4])[:, None]
    elif kind == "heavy tails":
        noise = rng.standard_t(3, noise.shape)
    values = noise + rng.normal(0, 2, (n, 1, features))
    return np.where(rng.random(values.shape) < 0.1, np.nan, values)


KINDS = ["independent", "serial correlation", "random slopes", "changing variance", "heavy tails"]


def test_a_spike_that_no_cubic_follows_is_found():
    values = np.random.default_rng(1).normal(size=(12, 7, 60))
    values[6:, 1, :5] += 5
    course = course_of(values, ["a"] * 6 + ["b"] * 6)
    for table in (trends.trend_table(course, SETTINGS), trends.comparison_table(course)):
        found = table.query("q < 0.05")
        assert set(found.query("group == 'b'")["feature"]) >= set(course.features[:5])
        assert len(found) <= 6


def test_posterior_matches_quadrature_on_dense_matrices():
    rng = np.random.default_rng(3)
    values = null_values("independent", 5, 1, rng) + 2e-5 * (TIMES[:, None] - 100) ** 2
    settings = mk.dppca.Settings.parse({"subject_prior": {"scale": 0.5}})
    subject, time = np.nonzero(np.isfinite(values[..., 0]))
    y, x = values[subject, time, 0], np.vander(TIMES[time] / 240, 3, increasing=True)

    def moments(ratio):
        v = np.eye(len(y)) + ratio**2 * (subject[:, None] == subject)
        information = x.T @ np.linalg.solve(v, x)
        beta, df = np.linalg.solve(information, x.T @ np.linalg.solve(v, y)), len(y) - 3
        squares = (y - x @ beta) @ np.linalg.solve(v, y - x @ beta)
        density = (np.linalg.det(v) * np.linalg.det(information) * (squares / df) ** df) ** -0.5
        scale = np.sqrt(squares / df * np.linalg.inv(information).diagonal())
        below = stats.t.cdf([lower, upper], df, beta[0], scale[0])
        figures = np.array([1, stats.t.cdf(beta[2] / scale[2], df), *below])
        return density * stats.halfcauchy.pdf(ratio, scale=0.5) * figures

    models = trends.MixedModels.fit(
        values.transpose(2, 0, 1), trends.polynomials(TIMES, 3), settings
    )
    start = np.concatenate([models.coefficients(0, 2, rng) for _ in range(20)])
    lower, upper = np.quantile(start @ trends.polynomials(TIMES, 2)[0], [0.025, 0.975])
    total, positive, *below = integrate.quad_vec(moments, 0, 200, epsabs=0)[0]
    assert models.top_term_positive()[0, 2] == pytest.approx(positive / total, abs=1e-4)
    np.testing.assert_allclose(np.array(below) / total, [0.025, 0.975], atol=0.003)


def test_degrees_and_curves_are_in_real_time():
    rng, x = np.random.default_rng(4), (TIMES - 120) / 120
    shapes = np.repeat(np.column_stack([0 * x, 2 * x, 3 * x**2, 6 * x**3 - 4 * x]), 50, axis=1)
    course = course_of(null_values("independent", 12, 200, rng) + shapes + 20)
    table = trends.trend_table(course, SETTINGS)
    right = (table["degree"].to_numpy().reshape(4, 50) == np.arange(4)[:, None]).mean(axis=1)
    assert right.min() >= 0.78  # each needless term is kept one time in twenty
    assert (table["q"][50:] < 0.05).mean() > 0.95
    curves = trends.curve_table(course, course.features[150:], SETTINGS, 1)
    x = (curves["time"] - 120) / 120
    assert 0.87 < (20 + 6 * x**3 - 4 * x).between(curves["lower"], curves["upper"]).mean() < 0.995


def test_features_without_information_are_not_tested():
    values = null_values("independent", 6, 5, np.random.default_rng(5))
    values[..., 0] = 0.1
    values[..., 1] = np.arange(6)[:, None]
    values[:, 1:, 2] = np.nan
    values[:, 2:, 3] = np.nan
    table = trends.trend_table(course_of(values), SETTINGS)
    assert table["p"].isna().tolist() == [True, True, True, False, False]
    assert table["degree"][:3].tolist() == [0, 0, 0]
    assert table["degree"][3] <= 1


def null_rates(kind, n, features):
    """The share of p below 0.05 and 0.001: within a group, between groups, and in a crossover."""
    rng = np.random.default_rng([KINDS.index(kind), n])
    values = null_values(kind, 3 * n, features, rng)
    shared = values + np.sin(TIMES / 50)[:, None]
    crossed = shared[: 2 * n] + np.tile(values[2 * n :], (2, 1, 1))
    designs = {
        "time": trends.trend_table(course_of(values[:n]), SETTINGS),
        "groups": trends.comparison_table(course_of(shared, ["a"] * n + ["b"] * 2 * n)),
        "crossover": trends.comparison_table(
            course_of(crossed, ["a"] * n + ["b"] * n, [*range(n)] * 2)
        ),
    }
    return pd.DataFrame(
        {k: [(t["p"] < a).mean() for a in (0.05, 0.001)] for k, t in designs.items()}
    )


@pytest.mark.parametrize("kind", KINDS[1:3])
def test_null_rate_holds_when_the_mixed_model_is_wrong(kind):
    assert null_rates(kind, 7, 1000).loc[0].max() < 0.05 + 3.3 * np.sqrt(0.05 * 0.95 / 1000)


@pytest.mark.validation
@pytest.mark.parametrize("n", [4, 7, 20])
def test_null_rates_far_in_the_tail(n):
    rates = pd.concat({kind: null_rates(kind, n, 10000) for kind in KINDS})
    print(f"\n{n} subjects\n{rates.unstack().round(4).to_string()}")
    assert rates.xs(0, level=1).max(axis=None) < 0.06
    assert rates.xs(1, level=1).max(axis=None) < 0.0025


@pytest.mark.validation
@pytest.mark.parametrize("name", ["infants", "seals", "humet"])
@pytest.mark.parametrize(("question", "runs"), [("trends", 100), ("comparisons", 400)])
def test_real_studies_with_times_shuffled_within_series(shared, name, question, runs):
    course = arrange(Project.open(shared / "studies" / f"{name}.yml").normalized, "DPPCA")
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        values = course.values.copy()
        for series, visited in zip(values, course.visited, strict=True):
            series[visited] = rng.permutation(series[visited])
        shuffled = dataclasses.replace(course, values=values)
        if question == "trends":
            table = trends.trend_table(shuffled, SETTINGS)
        else:
            table = trends.comparison_table(shuffled)
        rows.append([(table["p"] < 0.05).mean(), (table["q"] < 0.05).any()])
    small_p, any_finding = np.mean(rows, axis=0)
    print(f"\n{name}: {small_p:.1%} of p < 0.05, {any_finding:.1%} of runs with a finding")
    assert small_p < 0.06
    assert any_finding <= 0.1


@pytest.mark.parametrize("followed", [True, False])
def test_a_censored_constant_gap_is_no_other_course(followed):
    values = np.random.default_rng(6).normal(size=(14, 4, 60)) + np.arange(4)[:, None]
    values[7:] += 3
    series = pd.DataFrame({"subject": list("ABCDEFGHIJKLMN"), "group": np.repeat(["a", "b"], 7)})
    study = simulated_study(values, series, range(4), title="Gap", limits=np.array(2.0))
    if not followed:
        study = study.replace(samples=study.samples.drop(columns="subject"))
    assert (trends.comparison_table(arrange(study, "DPPCA"))["q"] < 0.05).sum() <= 1
