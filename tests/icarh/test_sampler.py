"""The posterior, against another program, closed forms and the model's own definition."""

import os
import signal
import warnings

import numpy as np
import pytest
from scipy import stats

import metabkit as mk
from metabkit.core import progress
from metabkit.icarh import parts, sampling
from metabkit.icarh.gibbs import moves
from metabkit.icarh.sampling import Chain
from metabkit.icarh.specification import specify
from metabkit.pathways.collection import Pathways
from metabkit.project.opening import Project
from tests.icarh import calibration
from tests.icarh.helpers import QUICK, censored, distance_from_stan

pytestmark = pytest.mark.xdist_group("icarh")


def chain_of(spec, seed=0):
    return Chain(spec, np.random.default_rng(seed))


def covariance_of(spec, phi, sigma):
    precision = np.eye(len(sigma))
    for value, block in zip(phi, spec.network.blocks, strict=True):
        precision[np.ix_(block.members, block.members)] -= value * block.weights
    return np.linalg.inv(precision) * np.outer(sigma, sigma)


def test_gibbs_matches_the_authors_program(shared):
    fit = Project.open(shared / "studies/icarh_small.yml").fit("icarh")
    gaps = distance_from_stan(fit, shared)
    print(gaps.max())
    assert gaps["mean"].max() < 0.2
    assert gaps["sd"].max() < 0.2
    assert fit.converged


def test_all_updates_keep_the_state_true_to_the_data():
    truth = mk.icarh.simulate(
        subjects=6, features=8, omics=2, pathways=0, missing=0.2, missed_visits=0.1, crossover=True
    )
    values = truth.study.values + 5 * np.random.default_rng(0).normal(
        size=(len(truth.study.values), 1)
    )
    values.loc[truth.study.samples["time"] == 3, "M1"] = np.nan
    sets = {"A": values.columns[:6], "B": values.columns[:5], "C": values.columns[1:7]}
    study = censored(truth.study.replace(values=values), values.quantile(0.2))
    spec = specify(study, Pathways.from_sets(sets), mk.icarh.Settings(warmup=60))
    chain = chain_of(spec)
    chain.warm_up(60, lambda steps: None)
    chain.advance(20)
    assert (
        min(
            len(chain.moves.mode),
            len(chain.moves.ridge),
            len(chain.moves.gap),
            len(chain.moves.collinear),
        )
        > 0
    )

    state, shape = chain.state, spec.x.values.shape
    levels = (state.subject_effect[:, spec.subjects] + state.arm_effect).repeat(shape[1], axis=1)
    mean = state.coefficient @ state.columns + levels
    np.testing.assert_allclose(mean + state.residual, state.values, atol=1e-9)
    x = state.values.T.reshape(shape)
    assert (x < spec.limits).sum() == spec.censored.sum() > 0
    np.testing.assert_allclose(x[spec.observed], spec.x.values[spec.observed], atol=1e-9)
    r = state.residual.T.reshape(shape)
    e = np.concatenate([r[:, :1], r[:, 1:] - state.theta * r[:, :-1]], axis=1)
    np.testing.assert_allclose(state.innovation.T.reshape(shape), e / state.sigma, atol=1e-9)


def test_the_shortcut_for_equal_weights_gives_the_same_draws():
    study = mk.icarh.simulate(features=12, pathways=0, missed_visits=0.1, times=4).study
    values = study.values.assign(M02=study.values["M01"] + 0.1 * study.values["M02"])
    study = censored(study.replace(values=values), values.quantile(0.1))
    names = values.columns
    sets = {"A": names[:2], "B": names[2:7], "C": names[7:10], "D": names[9:11]}
    spec = specify(study, Pathways.from_sets(sets), mk.icarh.Settings())
    quick, general = chain_of(spec), chain_of(spec)
    assert (quick.graph.clique >= 0).sum() == 7
    for chain in (quick, general):
        chain.warm_up(50, lambda steps: None)
    general.graph.clique[:] = -1
    for chain in (quick, general):
        chain.advance(3, likelihood=True)
    assert len(quick.moves.collinear)
    np.testing.assert_allclose(quick.state.innovation, general.state.innovation, atol=1e-8)
    np.testing.assert_allclose(quick.work.likelihood, general.work.likelihood, atol=1e-8)


@pytest.mark.parametrize("preset", ["published", "extended"])
def test_a_visits_likelihood_is_the_normal_density_of_its_observed_values(preset):
    spec = calibration.template(preset=preset)
    chain = chain_of(spec)
    chain.advance(30, likelihood=True)
    state, found = chain.state, chain.work.likelihood
    e = (state.innovation.T * state.sigma).reshape(spec.x.values.shape)
    for i, t in np.argwhere(spec.visited):
        seen = spec.observed[i, t]
        covariance = covariance_of(spec, state.phi[spec.groups[i]], state.sigma)
        expected = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(
            e[i, t, seen]
        )
        assert found.reshape(spec.visited.shape)[i, t] == pytest.approx(expected)


@pytest.mark.parametrize("temporal", ["residual", "latent"])
def test_the_pymc_model_has_the_density_of_the_equations(temporal):
    import pytensor

    spec = calibration.template("crossover", temporal=temporal)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = mk.icarh.pymc_model(
            spec.study, Pathways.from_sets(calibration.SETS), settings=spec.settings
        )
        rng = np.random.default_rng(1)
        names = [variable.name for variable in model.free_RVs]
        point = {v.name: rng.uniform(0.1, 0.9, v.shape.eval()) for v in model.free_RVs}
        point["phi_unit"] = -spec.network.lower / (spec.network.upper - spec.network.lower)
        point["phi_unit"] = point["phi_unit"] + rng.uniform(-0.1, 0.1, (2, 3))
        outputs = [model[name] for name in ("x", "phi")]
        function = pytensor.function(model.free_RVs, outputs, on_unused_input="ignore")
        found, phi = function(*(point[name] for name in names))

    x, y = spec.x.values.copy(), spec.y.values.copy()
    x[np.isnan(x)], y[np.isnan(y)] = point["x_missing"], point["y_missing"]
    beta = point["beta_unit"] * point["local"] * point["b"][:, None]
    level = (point["subject_unit"] * np.sqrt(point["subject_variance"]))[spec.subjects]
    level += point["arm_unit"] * np.sqrt(point["arm_variance"])
    r = x - spec.columns @ point["fixed"].T - y @ beta.T - level[:, None]
    theta, e = 2 * point["theta_unit"] - 1, r.copy()
    if temporal == "residual":
        e[:, 1:] -= theta * r[:, :-1]
    else:
        nu = 0
        for t in range(e.shape[1]):
            nu = theta * nu + point["latent_unit"][:, t] * np.sqrt(point["latent_variance"])
            e[:, t] -= nu
    sigma = np.sqrt(point["sigma2"])
    densities = [stats.multivariate_normal(cov=covariance_of(spec, row, sigma)) for row in phi]
    assert found == pytest.approx(
        sum(densities[g].logpdf(e[i]).sum() for i, g in enumerate(spec.groups))
    )


def test_moves_along_slow_directions_help_strongly_correlated_members(monkeypatch):
    truth = mk.icarh.simulate(
        features=20, pathways=1, omics=0, correlations=(0.8, 0.8), missed_visits=0.1, times=4
    )
    fit = mk.icarh.fit(truth.study, truth.pathways, **QUICK | {"draws": 300})
    assert fit.dependence["mean"].to_numpy() == pytest.approx(truth.phi.iloc[0], abs=0.02)
    monkeypatch.setattr(moves, "SLOW", 0)
    plain = mk.icarh.fit(truth.study, truth.pathways, settings=fit.settings)
    ess = [
        f.diagnostics.set_index("parameter")["ess_bulk"].filter(like="alpha") for f in (fit, plain)
    ]
    assert ess[0].median() > 2 * ess[1].median()


def test_the_seed_decides_the_numbers_and_the_cores_do_not(small, monkeypatch):
    fits = []
    for threads, seed in (("1", 5), ("3", 5), ("1", 6)):
        monkeypatch.setenv("METABKIT_THREADS", threads)
        fits.append(mk.icarh.fit(small.study, small.pathways, seed=seed, **QUICK))
    for table in ("treatment", "associations", "pathways", "imputed", "covariance"):
        assert getattr(fits[0], table).equals(getattr(fits[1], table))
        assert not getattr(fits[0], table).equals(getattr(fits[2], table))


def test_a_run_is_extended_until_it_converges_and_else_says_so(small):
    options = QUICK | {"chains": 4, "draws": 200}
    short = mk.icarh.fit(small.study, small.pathways, extensions=0, **options)
    assert not short.converged
    assert short.warnings[0].startswith("The sampler has not converged")

    longer = mk.icarh.fit(small.study, small.pathways, extensions=2, **options)
    assert "800 iterations, thinned to 200" in longer.methods
    before, after = (fit.posterior["posterior"]["theta"].to_numpy() for fit in (short, longer))
    np.testing.assert_array_equal(after[:, :50], before[:, 3::4])
    assert longer.diagnostics["ess_bulk"].median() > 1.3 * short.diagnostics["ess_bulk"].median()


def test_parts_are_put_together_in_the_right_places(monkeypatch):
    truth = mk.icarh.simulate(
        features=12, mapped=8, pathways=3, correlations=(0.7, 0.1), missed_visits=0.05, times=4
    )
    values = truth.study.values.iloc[:, np.random.default_rng(0).permutation(12)] * np.arange(1, 13)
    values = values.mask(np.random.default_rng(1).random(values.shape) < 0.05)
    study = truth.study.replace(values=values, features=truth.study.features.loc[values.columns])
    options = QUICK | {"draws": 400, "extensions": 0, "keep_latent": True}
    whole = mk.icarh.fit(study, truth.pathways, **options)
    monkeypatch.setattr(parts, "PART_SIZE", 3)
    assert len(parts.independent_parts(specify(study, truth.pathways, whole.settings))) > 3
    split = mk.icarh.fit(study, truth.pathways, **options)
    for table in ("treatment", "associations", "temporal", "dependence", "imputed"):
        first, second = getattr(whole, table), getattr(split, table)
        assert ((first["mean"] - second["mean"]).abs() < 0.4 * first["sd"]).all()
    assert split.diagnostics["parameter"].equals(whole.diagnostics["parameter"])
    assert split.comparison["waic"][0] == pytest.approx(whole.comparison["waic"][0], abs=15)
    assert split.covariance["mad"].to_numpy() == pytest.approx(whole.covariance["mad"], rel=0.2)


def test_only_the_features_that_lag_are_run_for_longer(monkeypatch):
    monkeypatch.setattr(parts, "PART_SIZE", 2)
    study = mk.icarh.simulate(features=6, omics=0, pathways=0, subjects=12).study
    rare = np.random.default_rng(0).random(len(study.values)) < 0.85
    study = study.replace(values=study.values.assign(M3=study.values["M3"].mask(rare)))
    draws, _ = sampling.sample(specify(study, None, mk.icarh.Settings()), np.random.SeedSequence(0))
    assert draws.sweeps[2] > 500
    assert (draws.sweeps == 500).sum() == 4


def test_a_long_fit_says_how_long_before_it_has_done_much(small, monkeypatch):
    monkeypatch.setattr(sampling, "_LONG_RUN", 0)
    labels = []
    with progress.listen(lambda label, done, total: labels.append(label)):
        mk.icarh.fit(small.study, **QUICK)
    assert "iCARH: sampling will take about 0 minutes" in labels


@pytest.mark.skipif(os.name == "nt", reason="raises the signal in this process")
def test_progress_is_shown_and_ctrl_c_stops_the_chains(small, request):
    # A shell starts background commands with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    steps = []

    def listener(label, done, total):
        if label.startswith("iCARH: sampling"):
            steps.append((done, total))
            if len(steps) == 50:
                signal.raise_signal(signal.SIGINT)

    with progress.listen(listener), pytest.raises(KeyboardInterrupt):
        mk.icarh.fit(small.study, small.pathways, warmup=100_000)
    assert 50 <= steps[-1][0] < steps[-1][1] / 10


def test_plain_features_have_forgotten_their_start_after_their_short_warm_up():
    study = mk.icarh.simulate(subjects=6, times=3, features=400, pathways=0, omics=0).study
    chain = chain_of(specify(study, None, mk.icarh.Settings()))
    assert chain.warmup == 25
    draws = []
    for _ in range(250):
        chain.advance(1)
        draws.append([chain.state.theta.copy(), np.log(chain.state.sigma)])
    z = (draws - np.mean(draws[100:], axis=0)) / np.std(draws[100:], axis=0)
    assert np.abs(z[0].mean(axis=1)).max() > 1
    assert np.abs(z[chain.warmup].mean(axis=1)).max() < 0.25  # five standard errors
