"""Whole fits against simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import metabkit as mk
from metabkit.dppca import persistence

GAPS = {"complete": {}, "gaps": {"missing": 0.1, "missed_visits": 0.08}}


def recovery(seed, gaps, **options):
    truth = mk.dppca.simulate(seed=seed, degrees=(1 + seed % 3, 1 + (seed + 1) % 3), **GAPS[gaps])
    fit = mk.dppca.fit(truth.study, seed=seed, **options)
    cosines = [
        np.cos(linalg.subspace_angles(own["mean"].to_numpy().reshape(-1, 2), loadings).max())
        for (_, own), loadings in zip(
            fit.loadings.query("fit == 'all'").groupby("time"), truth.loadings, strict=True
        )
    ]
    noise = fit.variances.query("fit == 'all' and parameter == 'noise'")
    trends = fit.trends.merge(truth.trends, on=["group", "feature"], suffixes=("", "_true"))
    planted, found = trends[trends["feature"].isin(truth.influential)], trends[trends["q"] < 0.05]
    return {
        "subspace cosine": np.mean(cosines),
        "noise error": np.abs(noise["mean"] / truth.noise_variance - 1).mean(),
        "noise coverage": (noise["lower"].le(truth.noise_variance))
        .mul(noise["upper"].ge(truth.noise_variance))
        .mean(),
        "planted influential": planted["influential"].mean(),
        "planted changing": (planted["q"] < 0.05).mean(),
        "right degree": (planted["degree"] == planted["degree_true"]).mean(),
        "false discoveries": (found["degree_true"] == 0).sum() / max(len(found), 1),
        "suggests 2": fit.suggested_components == 2,
    }


@pytest.mark.parametrize("gaps", GAPS)
def test_one_study_of_the_papers_size(gaps):
    figures = recovery(1, gaps, draws=100, warmup=50, chains=2)
    assert figures["subspace cosine"] > 0.85
    assert figures["noise error"] < 0.06
    assert figures["planted influential"] == 1
    assert figures["right degree"] > 0.5
    assert figures["suggests 2"]


@pytest.mark.validation
@pytest.mark.parametrize("gaps", GAPS)
def test_many_studies_of_the_papers_size(gaps):
    mean = pd.DataFrame(
        [recovery(s, gaps, draws=100, warmup=50, chains=2) for s in range(20)]
    ).mean()
    print(f"\n{gaps}\n{mean.round(3).to_string()}")
    assert mean["subspace cosine"] > 0.85
    assert mean["noise error"] < 0.04
    assert mean["noise coverage"] > 0.9
    assert mean["planted influential"] > 0.95
    assert mean["right degree"] > 0.8
    assert mean["false discoveries"] < 0.05


def test_centring_at_each_time_does_not_shrink_the_noise():
    truth = mk.dppca.simulate(subjects=6, features=600, seed=2)
    fit = mk.dppca.fit(truth.study, center="time", draws=50, warmup=50, chains=1)
    noise = fit.variances.query("parameter == 'noise'")["mean"]
    # Uncorrected, the ratio would be (6 − 1 − 2) / (6 − 2).
    assert (noise / truth.noise_variance).mean() == pytest.approx(1, abs=0.04)


def test_overlap_is_the_shared_area():
    prior = mk.dppca.Settings().persistence_prior
    own, rng = stats.norm(0.2, 0.15), np.random.default_rng(0)
    area = integrate.quad(lambda x: min(own.pdf(x), prior.distribution().pdf(x)), -1, 1)[0]
    assert persistence.prior_overlap(own.rvs(20000, rng), prior) == pytest.approx(area, abs=0.02)


def test_the_prior_alone_is_no_evidence_although_its_interval_excludes_zero():
    prior = mk.dppca.Settings().persistence_prior
    draws = prior.distribution().rvs(4000, np.random.default_rng(0))
    assert np.quantile(draws, 0.025) > 0
    assert persistence.evidence(draws, prior) == "mostly the prior"


def weighted_with_prior(truth, seed):
    """The noise path is all but observed, so its autoregression and the prior fix the answer."""
    path = np.log(mk.dppca.simulate(times=60, persistence=truth, seed=seed).noise_variance)
    line = stats.linregress(path[:-1], path[1:])
    return np.average([line.slope, 0.75], weights=[line.stderr**-2, 10])


def persistence_fit(times, truth, seed, innovation_variance=0.1, **options):
    study = mk.dppca.simulate(
        times=times, persistence=truth, innovation_variance=innovation_variance, trend=0, seed=seed
    ).study
    return mk.dppca.fit(study, seed=seed, warmup=50, chains=2, extensions=0, **options)


def test_eight_times_without_persistence_claim_nothing():
    fit = persistence_fit(8, 0.0, 1, draws=250)
    assert "persistent" not in set(fit.persistence["evidence"])
    assert fit.findings[-1].startswith("Persistence gives no evidence of a time effect")
    assert not (fit.trends["q"] < 0.05).any()


@pytest.mark.parametrize(("truth", "evidence"), [(0.9, "persistent"), (0.0, "moved by the data")])
def test_sixty_times_recover_persistence(truth, evidence):
    fit = persistence_fit(60, truth, 1, draws=150, by_group=False)
    noise = fit.persistence.iloc[0]
    assert noise["mean"] == pytest.approx(weighted_with_prior(truth, 1), abs=0.08)
    assert noise["mean"] == pytest.approx(truth, abs=0.35)
    assert noise["evidence"] == evidence
    assert fit.findings[-1].startswith("Variance carries over") == (truth > 0)


@pytest.mark.validation
@pytest.mark.parametrize("innovation_variance", [0.1, 1])
def test_many_short_studies_claim_no_persistence(innovation_variance):
    tables = [
        persistence_fit(8, 0.0, s, innovation_variance, draws=250).persistence for s in range(20)
    ]
    claims = sum((table["evidence"] == "persistent").any() for table in tables)
    published = sum((table["lower"] > 0).any() for table in tables)
    print(f"\n{innovation_variance=}: {claims} claims in 20 studies; published rule {published}")
    assert claims <= 1


@pytest.mark.validation
@pytest.mark.parametrize(
    ("truth", "prior"),
    # The default prior, centred on 0.75, counts as ten times and so pulls a true 0 upwards.
    [(0.0, {"mean": 0, "sd": 1}), (0.5, {}), (0.9, {})],
)
def test_many_long_studies_recover_persistence(truth, prior):
    options = {"draws": 150, "by_group": False, "persistence_prior": prior}
    table = pd.concat(persistence_fit(60, truth, s, **options).persistence for s in range(8))
    table["covers"] = (table["lower"] < truth) & (truth < table["upper"])
    table["claims"] = table["evidence"] == "persistent"
    mean = table.groupby("parameter")[["mean", "prior_overlap", "covers", "claims"]].mean()
    print(f"\n{truth=}\n{mean.round(2).to_string()}")
    assert mean.loc["noise", "mean"] == pytest.approx(truth, abs=0.15)
    assert mean.loc["noise", "covers"] >= 0.75
    assert mean["covers"].mean() > 0.85


@pytest.mark.validation
def test_the_default_prior_pulls_a_true_zero_as_far_as_its_weight_says():
    fits = [persistence_fit(60, 0.0, s, draws=150, by_group=False) for s in range(8)]
    table = pd.concat(fit.persistence for fit in fits)
    means = table.groupby("parameter")["mean"].mean()
    expected = np.mean([weighted_with_prior(0.0, seed) for seed in range(8)])
    print(f"\n{means.round(2).to_dict()}, noise by closed form {expected:.2f}")
    assert means["noise"] == pytest.approx(expected, abs=0.05)
    assert not (table["evidence"] == "persistent").any()
