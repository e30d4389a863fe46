"""Slow statistical checks. ``-rP`` shows the figures."""

import numpy as np
import pytest
from scipy import stats

import metabkit as mk
from benchmarks import icarh_censoring, icarh_shuffles, icarh_simulation
from metabkit.project.opening import Project
from tests.icarh import calibration
from tests.icarh.helpers import censored, distance_from_stan

pytestmark = pytest.mark.validation


def test_nuts_matches_the_authors_program(shared):
    project = Project.open(shared / "studies/icarh_small.yml", {"icarh": {"engine": "nuts"}})
    gaps = distance_from_stan(project.fit("icarh"), shared)
    print(gaps.max())
    assert gaps["mean"].max() < 0.2
    assert gaps["sd"].max() < 0.2


def test_the_engines_agree_when_extended_and_with_missing_and_censored_values():
    truth = mk.icarh.simulate(
        subjects=8,
        times=4,
        features=6,
        omics=2,
        pathways=3,
        membership=0.5,
        missing=0.05,
        missed_visits=0.08,
        crossover=True,
        seed=3,
    )
    study = censored(truth.study, truth.study.values.quantile(0.25))
    gibbs, nuts = (
        mk.icarh.fit(study, truth.pathways, engine=engine, keep_latent=True, draws=1000)
        for engine in ("gibbs", "nuts")
    )
    over = ["chain", "draw"]
    for name, ours in gibbs.posterior["posterior"].items():
        theirs = nuts.posterior["posterior"][name]
        if name.endswith("variance"):  # these have no finite sd
            ours, theirs = np.log(ours), np.log(theirs)
        gap = float((abs(ours.mean(over) - theirs.mean(over)) / ours.std(over)).max())
        ratio = float(abs(theirs.std(over) / ours.std(over) - 1).max())
        print(f"{name}: means within {gap:.2f} sd, sds within {ratio:.0%}")
        assert gap < 0.2
        assert ratio < 0.2


def test_the_latent_temporal_term_recovers_the_truth():
    truth = mk.icarh.simulate(subjects=16, times=6, features=6, pathways=1, affected=0.5, seed=2)
    options = {"engine": "nuts", "temporal": "latent", "chains": 2, "draws": 300}
    fit = mk.icarh.fit(truth.study, truth.pathways, **options)
    errors = (fit.treatment["mean"] - truth.treatment.to_numpy()) / fit.treatment["sd"]
    assert errors.abs().max() < 3
    assert np.corrcoef(fit.temporal["mean"], truth.theta)[0, 1] > 0.6
    assert "latent_variance" in fit.posterior["posterior"]
    assert "a latent AR(1) term" in fit.methods


NEAR_THE_LIMIT = {
    "intercept_prior": {"mean": 0.5, "sd": 0.7},
    "treatment_prior": {"mean": 0, "sd": 1},
    "shrinkage_prior": {"scale": 0.2},
    "tau": 3,
}
CALIBRATED = {
    "published": ("parallel", -np.inf, {"preset": "published", "pathway_prior": "uniform"}),
    "extended": (
        "parallel",
        -np.inf,
        {"temporal_prior": {"a": 3, "b": 2}, "treatment_prior": {"mean": 1, "sd": 2}},
    ),
    "crossover": ("crossover", -np.inf, {"tau": 3, "shrinkage_prior": {"scale": 0.5}}),
    "destructive": ("destructive", -np.inf, {}),
    "censored": ("crossover", -0.3, NEAR_THE_LIMIT),
    "censored, one sample an arm": ("one sample an arm", -0.3, NEAR_THE_LIMIT),
}


@pytest.mark.parametrize("name", CALIBRATED)
def test_gibbs_passes_simulation_based_calibration(name):
    layout, limit, options = CALIBRATED[name]
    # Ranks are uniform only among independent draws, and censoring slows φ in so small a design.
    spacing = 48 if name == "censored" else 12
    ranks = calibration.ranks(calibration.template(layout, **options), 600, spacing, limit)
    centred = (ranks["rank"] + 0.5) / (calibration.DRAWS + 1) - 0.5
    # Ranks of one data set depend on each other, so each data set gives one number per variable:
    # the mean rank shows a bias, and the mean square a posterior too wide or too narrow.
    uniform = (1 - (calibration.DRAWS + 1) ** -2.0) / 12
    moments = ranks.assign(bias=centred, width=centred**2 - uniform)
    moments = moments.groupby(["variable", "repeat"])[["bias", "width"]].mean().groupby("variable")
    z = moments.mean() / moments.sem()
    p = ranks.groupby(["variable", "element"])["rank"].agg(
        lambda own: stats.chisquare(np.bincount(own // 4, minlength=10)).pvalue
    )
    print(
        z.round(1),
        f"\n{len(p)} histograms: {(p < 0.05).mean():.1%} at p < 0.05, least {p.min():.2g}",
    )
    print(p.nsmallest(3))
    assert z.abs().max(axis=None) < 3.5
    assert p.min() * len(p) > 0.01


@pytest.mark.parametrize("noise", icarh_censoring.NOISE)
def test_censoring_leaves_effects_unbiased_and_their_intervals_right(noise):
    row = icarh_censoring.recovery(noise)
    print(row)
    assert row["estimate / truth"] == pytest.approx(1, abs=0.1)
    assert 0.92 <= row["coverage"] <= 0.98


def test_the_papers_simulation():
    row = icarh_simulation.papers_design()
    print(row)
    assert row["AUC"] >= 0.97
    assert 0.93 <= row["coverage of α"] <= 0.97


def test_a_fall_in_correlation_is_found_only_beyond_the_published_bounds():
    extended, published = map(icarh_simulation.falling_correlation, ["extended", "published"])
    print(extended, published, sep="\n")
    assert extended["changed, p ≤ 0.05"] >= 0.85
    assert extended["unchanged, p ≤ 0.05"] <= 0.1
    assert published["changed, interval"] == 0


@pytest.mark.parametrize("name", ["infants", "humet"])
def test_shuffled_groups_give_no_more_findings_than_chance(shared, name):
    row = icarh_shuffles.error_rates(shared / f"studies/{name}.yml", 20)
    print(row)
    assert row["pathway p < 0.05"] <= 0.08
    assert row["any treatment q < 0.05"] <= 0.1


def test_a_shuffled_second_omic_gives_no_more_findings_than_chance(shared):
    row = icarh_shuffles.association_rates(shared / "studies/infants.yml", 20)
    print(row)
    assert row["p < 0.05"] <= 0.08
    assert row["any q < 0.05"] <= 0.1


@pytest.mark.parametrize("name", ["infants", "seals", "humet"])
def test_real_studies_converge_with_the_defaults(shared, name):
    fit = Project.open(shared / f"studies/{name}.yml").fit("icarh")
    print(fit.verdict)
    assert fit.converged
