import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from metabkit.sampling import convergence, posterior


@pytest.mark.parametrize("persistence", [-0.3, 0, 0.6, 0.95])
def test_r_hat_and_ess_match_arviz(persistence):
    rng = np.random.default_rng(0)
    draws = lfilter([1], [1, -persistence], rng.standard_t(4, (4, 501, 4)), axis=1)
    draws[0, :, 1] += 1
    draws[0, :, 2] *= 3
    draws[..., 3] = draws[..., 3].round()
    r_hat, ess = convergence.r_hat_and_ess(draws)
    for i in range(4):
        assert r_hat[i] == pytest.approx(float(array_stats.rhat(draws[..., i])), abs=1e-6)
        assert ess[i] == pytest.approx(float(array_stats.ess(draws[..., i])), rel=0.01)


def stacked(shift):
    rng = np.random.default_rng(1)
    chains = [{"a": rng.normal(shift * c, size=(800, 2)), "fixed": np.ones(800)} for c in range(4)]
    return posterior.from_chains(chains, {"a": ["feature"], "fixed": []}, {"feature": ["x", "y"]})


@pytest.mark.parametrize(("shift", "converged"), [(0, True), (1, False)])
def test_verdict(shift, converged):
    table = convergence.diagnose(stacked(shift), ["a", "fixed"])
    assert list(table["parameter"]) == ["a[x]", "a[y]"]
    assert convergence.verdict(table)[0] is converged


def test_arviz_computes_what_is_reported_starting_with_the_worst(monkeypatch):
    draws = stacked(0.2)
    right = convergence.diagnose(draws, ["a", "fixed"])
    screened = right.assign(r_hat=[1.0, 2.0], ess_bulk=[900.0, 9.0])
    pd.testing.assert_frame_equal(convergence.reported(draws, ["a", "fixed"], screened), right)
    monkeypatch.setattr(convergence, "_MOST_BY_ARVIZ", 1)
    table = convergence.reported(draws, ["a", "fixed"], screened)
    assert table["r_hat"].tolist() == [1, pytest.approx(right["r_hat"][1])]


def test_one_stuck_parameter_among_many_is_not_converged():
    table = pd.DataFrame({"r_hat": [1.0] * 500 + [1.5], "ess_bulk": 1000})
    assert "has not converged" in convergence.verdict(table)[1]


def test_summary_is_the_central_95_percent_interval():
    table = posterior.summarize(stacked(0)["a"])
    assert list(table["feature"]) == ["x", "y"]
    expected = [[0, 1, -1.96, 1.96]] * 2
    np.testing.assert_allclose(table[["mean", "sd", "lower", "upper"]], expected, atol=0.13)
