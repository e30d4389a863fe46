import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import metabkit as mk
from metabkit.core.priors import InverseGamma
from metabkit.icarh import prior, prior_charts, shrinkage
from metabkit.icarh.settings import Settings


@pytest.mark.parametrize("tau", [0.1, 1, 1.2, 10, 100])
def test_shrinkage_is_beta_at_unit_scale(tau):
    table = shrinkage.density(tau)
    np.testing.assert_allclose(table["density"], stats.beta.pdf(table["kappa"], tau / 2, 0.5))
    assert mk.icarh.expected_share(tau) == pytest.approx(tau / (tau + 1), abs=1e-6)


@pytest.mark.parametrize("scale", [0.3, 4])
def test_shrinkage_at_other_scales_matches_simulation(scale):
    kappa = 1 / (1 + (np.random.default_rng(0).standard_t(2, 400_000) * scale) ** 2 / 2)
    assert mk.icarh.expected_share(2, scale) == pytest.approx(kappa.mean(), abs=0.002)
    middle = shrinkage.density(2, scale).query("0.2 < kappa < 0.6")["density"].sum() / 200
    assert middle == pytest.approx(((kappa > 0.2) & (kappa < 0.6)).mean(), abs=0.003)


def test_tau_follows_from_the_share():
    assert shrinkage.resolved_tau(Settings(shrunk_share=0.8)) == pytest.approx(4)
    assert mk.icarh.expected_share(mk.icarh.tau_for_share(0.3, 2), 2) == pytest.approx(0.3)
    with pytest.raises(mk.InputError, match="between 0 and 1"):
        mk.icarh.tau_for_share(1)
    with pytest.raises(mk.InputError, match="Give only one"):
        Settings.parse({"tau": 3, "shrunk_share": 0.5})


def test_options_override_the_preset_one_by_one():
    settings = Settings(preset="published", noise="per_feature", shrunk_share=0.7)
    settings = Settings.parse(settings.model_dump(mode="json"))
    assert not any([settings.shared_noise, settings.joint_bounds, settings.has_time_effects])
    assert Settings(time_effects=False).joint_bounds


def test_defaults_that_depend_on_the_data_are_filled_in(small):
    settings = Settings(preset="published", temporal="latent")
    priors = prior.resolved_priors(small.study, small.pathways, settings)
    assert priors["noise_prior"] == InverseGamma(shape=15, scale=14)  # 12 × 5 visits
    assert priors["latent_prior"] == InverseGamma(shape=2, scale=1)  # floored
    without = prior.resolved_priors(small.study.replace(omics=None), None, Settings())
    assert not {"shrinkage_prior", "omic_step_prior", "latent_prior"} & set(without)


def test_the_prior_predictive_shows_how_little_the_published_bounds_allow():
    truth = mk.icarh.simulate(correlations=(0.5, 0.5))
    tables = {
        preset: prior.prior_predictive(truth.study, truth.pathways, Settings(preset=preset), 1)
        for preset in ("published", "extended")
    }
    published, extended = (
        table.query("statistic == 'Correlation within a pathway'").groupby("source")["value"].max()
        for table in tables.values()
    )
    # At its bound of 1/11, φ gives a set of three the correlation φ / (2 − φ).
    assert published["prior"] == pytest.approx(1 / 21, abs=0.002)
    assert published["prior"] < published["observed"] < extended["prior"]
    assert "prior" in str(prior_charts.prior_predictive_chart(tables["extended"]).to_dict())


def test_the_prior_of_phi_and_its_charts():
    table = prior.pathway_density(Settings())
    np.testing.assert_allclose(table["density"], stats.arcsine.pdf(table["position"]))
    assert (prior.pathway_density(Settings(pathway_prior="uniform"))["density"] == 1).all()
    assert "80%" in str(prior_charts.shrinkage_chart(4).to_dict()["title"])
    assert prior_charts.pathway_prior_chart(Settings()).to_dict()["mark"]["type"] == "area"


def test_checking_and_priors_load_no_sampler():
    code = (
        "import sys, metabkit as mk; from metabkit.icarh import method, prior;"
        "s = mk.icarh.simulate(); method.check(s.study, s.pathways);"
        "prior.prior_predictive(s.study, s.pathways, mk.icarh.Settings());"
        "sys.exit(bool({'numba', 'pymc'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
