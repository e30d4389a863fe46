"""The PyMC model: in a user's hands, and as the check of the Gibbs sampler."""

import warnings

import numpy as np
import pytest

import metabkit as mk
from metabkit.icarh.sampling import Chain
from metabkit.icarh.specification import specify
from metabkit.pathways.collection import Pathways
from tests.icarh.helpers import censored

pytestmark = pytest.mark.xdist_group("icarh")


@pytest.fixture(autouse=True)
def interpreted():
    """PyTensor without its compilers, which would take a minute."""
    import pytensor

    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@pytest.fixture(scope="module")
def arguments():
    """A crossover with overlapping pathways, an omic, and missing and censored values."""
    study = mk.icarh.simulate(subjects=6, times=3, features=4, pathways=0, crossover=True).study
    values = study.values.mask(np.random.default_rng(0).random(study.values.shape) < 0.05)
    study = censored(study.replace(values=values), values.quantile(0.25))
    return study, Pathways.from_sets({"A": ["M1", "M2"], "B": ["M1", "M2", "M3"]})


def as_pymc_names_it(chain):
    spec, state, first = chain.spec, chain.state, chain.data.n_fixed
    x, network = state.values.T.reshape(spec.limits.shape), spec.network
    return {
        "x_missing": x[~spec.observed & ~spec.censored],
        "x_depth": (spec.limits - x)[spec.censored],
        "fixed": state.coefficient[:, :first].copy(),
        "subject_variance": state.subject_variance.copy(),
        "subject_unit": state.subject_effect.T / np.sqrt(state.subject_variance),
        "arm_variance": state.arm_variance.copy(),
        "arm_unit": state.arm_effect.T / np.sqrt(state.arm_variance),
        "b": state.global_scale.copy(),
        "local": state.local_scale / state.global_scale[:, None],
        "beta_unit": state.coefficient[:, first:] / state.local_scale,
        "theta_unit": (state.theta + 1) / 2,
        "sigma2": state.sigma**2,
        "phi_unit": (state.phi - network.lower) / (network.upper - network.lower),
    }


@pytest.fixture
def near_copies():
    """One pathway of equal weights, so tight that every move for correlated features is made."""
    truth = mk.icarh.simulate(subjects=8, times=4, features=4, pathways=0)
    values = truth.study.values
    values = 0.1 * values + values[["M1"]].to_numpy() + 0.1 * values[["M2"]].to_numpy()
    return truth.study.replace(values=values), Pathways.from_sets({"A": values.columns})


@pytest.mark.parametrize("case", ["arguments", "near_copies"])
def test_gibbs_draws_have_the_density_of_the_pymc_model(case, request):
    """With s the gradient of a log density, its own draws z have E[s] = 0 and E[s z] = −1."""
    import pytensor

    arguments = request.getfixturevalue(case)
    model, draws = mk.icarh.pymc_model(*arguments), []
    chain = Chain(specify(*arguments, mk.icarh.Settings()), np.random.default_rng(0))
    chain.warm_up(100, lambda steps: None)
    if case == "near_copies":
        assert chain.moves.mode_owner[:, 1].max() == 2
        assert len(chain.moves.collinear)
    for _ in range(300):
        chain.advance(20)
        draws.append(as_pymc_names_it(chain))

    free = []
    for variable in model.free_RVs:
        values = np.array([draw[variable.name] for draw in draws])
        if transform := model.rvs_to_transforms[variable]:
            values = transform.forward(pytensor.shared(values), *variable.owner.inputs).eval()
        free.append(values)
    inputs = [model.rvs_to_values[variable] for variable in model.free_RVs]
    gradient = pytensor.function(inputs, pytensor.grad(model.logp(), inputs))
    scores = zip(*(gradient(*point) for point in zip(*free, strict=True)), strict=True)
    for variable, z, s in zip(model.free_RVs, free, map(np.array, scores), strict=True):
        z, s = (z - z.mean(axis=0)).reshape(len(z), -1), s.reshape(len(z), -1)
        for zero in (s, (s * z + 1).mean(axis=1)):
            t = zero.mean(axis=0) / zero.std(axis=0) * np.sqrt(len(z))
            assert np.abs(t).max() < 4, variable.name


def test_the_prior_can_be_drawn_from(arguments):
    import pymc as pm

    model = mk.icarh.pymc_model(*arguments, treatment_prior={"mean": 3, "sd": 0.1}, seed=1)
    assert {"alpha", "beta", "theta", "phi", "sigma2"} <= set(model.named_vars_to_dims)
    alpha, *_ = pm.draw([model["alpha"], *model.free_RVs], 20, random_seed=0)
    assert alpha.mean() == pytest.approx(3, abs=0.05)


def test_a_normal_likelihood_of_ones_own_gives_the_same_model(arguments):
    import pymc as pm

    given = mk.icarh.pymc_model(arguments[0])
    with mk.icarh.pymc_model(arguments[0], likelihood=False) as own:
        noise = pm.Normal.dist(own["expected"], own["sigma"])
        pm.Potential("x", pm.logp(noise, own["values"]).sum())
    point = {name: value + 0.3 for name, value in given.initial_point().items()}
    assert own.compile_logp()(point) == pytest.approx(given.compile_logp()(point))
