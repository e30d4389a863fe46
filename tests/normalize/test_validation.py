"""Error rates. With ``-m validation -s`` these print the figures in docs/validation.md."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metabkit as mk
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.project.opening import Project
from tests.normalize.helpers import shuffled, with_values

pytestmark = pytest.mark.validation


@pytest.mark.parametrize(("day_sd", "bird_sd"), [(0, 0), (1, 0.7), (0.5, 2)])
@pytest.mark.parametrize("feature", ["Glutamine", "ATP"])  # each file has its own IS
def test_level_on_the_chicken_design(shared, feature, day_sd, bird_sd):
    study, rng, size = mk.load(shared / "studies/chicken.yml"), np.random.default_rng(1), 20_000
    samples = study.covariates(study.features["source"][feature])
    y = rng.normal(size=(len(samples), size))
    for column, sd in (("Day", day_sd), ("subject", bird_sd)):
        codes = pd.factorize(samples[column])[0]
        y += rng.normal(0, sd, (codes.max() + 1, size))[codes]
    null = with_values(study.replace(samples=samples), y)
    fit = mk.normalize.fit(null, fixed=["Quantity", "IS"], random=["Day"])
    rates = (fit.contrasts.groupby("feature")[["p_mixed", "p_tukey"]].min() < 0.05).mean()
    print(f"\nIS of {feature}, day SD {day_sd}, bird SD {bird_sd}: {rates.round(4).to_dict()}")
    assert fit.features["fitted"].all()
    assert rates["p_mixed"] <= 0.07


@pytest.mark.parametrize("name", ["chicken", "infants", "seals", "mtbls79", "humet", "onion"])
def test_shuffled_labels_give_no_findings(shared, name):
    project, rng, shuffles = (
        Project.open(shared / f"studies/{name}.yml"),
        np.random.default_rng(1),
        100,
    )
    study, settings = project.study, project.settings.section("normalize")
    features = study.values.columns
    study = study.select(features=list(features[:: -(-len(features) // 200)]))
    outcomes = []
    for _ in range(shuffles):
        fit = mk.normalize.fit(shuffled(study, rng), settings=settings)
        effects = fit.effects[fit.effects["effect"] != "time"].groupby("effect")["q_mixed"].min()
        outcomes.append(
            {
                "q_mixed": fit.contrasts["q_mixed"].min(),
                **effects,
                "detection": fit.detection["q"].min(),
                "p_mixed with plain BH": np.nanmin(benjamini_hochberg(fit.contrasts["p_mixed"])),
                "q_tukey": fit.contrasts["q_tukey"].min(),
            }
        )
    false = (pd.DataFrame(outcomes) < 0.05).sum()
    print(f"\n{name}, {study.values.shape[1]} features, shuffles with a finding: {false.to_dict()}")
    assert false.iloc[:-2].max() <= stats.binom.ppf(0.99, shuffles, 0.05)


@pytest.mark.parametrize(("features", "affected", "studies"), [(10, 2, 400), (200, 20, 100)])
def test_false_discovery_rate_among_true_effects(features, affected, studies):
    outcomes = []
    for seed in range(studies):
        sim = mk.normalize.simulate(groups=3, features=features, affected=affected, seed=seed)
        fit = mk.normalize.fit(sim.study, fixed="Mass", random="Batch")
        planted = set(sim.truth.query("difference != 0")["feature"])
        found = fit.contrasts.query("q_mixed < 0.05")
        true = found["feature"].isin(planted) & (found["group"] == "treated2") & (found["time"] > 0)
        names = set(found["feature"])
        outcomes.append(
            {
                "rows": (~true).sum() / max(len(found), 1),
                "features": len(names - planted) / max(len(names), 1),
                "power": len(names & planted) / affected,
            }
        )
    rates = pd.DataFrame(outcomes).mean()
    print(f"\n{affected} of {features} features affected: {rates.round(3).to_dict()}")
    assert max(rates["rows"], rates["features"]) <= 0.05
    assert rates["power"] > 0.8


def test_bias_of_a_planted_interaction():
    sim = mk.normalize.simulate(features=5000, affected=5000, effect=1, overlap=0.6)
    fit = mk.normalize.fit(sim.study, fixed="Mass", random="Batch")
    means = fit.means.pivot(index="feature", columns=["time", "group"], values="mean")
    change = means[3] - means[0]
    found = change["treated"] - change["control"]
    print(f"\nplanted 1, found {found.mean():.4f} with standard error {found.sem():.4f}")
    assert abs(found.mean() - 1) < 3 * found.sem()


def test_qc_cv_falls_on_mtbls79(shared):
    fit = Project.open(shared / "studies/mtbls79.yml").fit("normalize")
    cv = fit.qc[["cv_before", "cv_after"]].median()
    print(f"\nmedian QC CV: {cv.round(4).to_dict()}")
    assert cv["cv_after"] < cv["cv_before"]
    assert fit.features["fitted"].all()


@pytest.mark.parametrize("sd", [0.3, 1, 2.5])
def test_effects_with_a_third_censored(sd):
    sim = mk.normalize.simulate(subjects=5, features=600, affected=600, noise_sd=sd, batch_sd=0.5)
    values, rates = sim.study.values, {}
    limit = values.quantile(0.35)
    missing = sim.study.replace(values=values.mask(values < limit))
    censored = missing.replace(limits=(0 * values + limit).where(values < limit))
    for name, study in (("missing", missing), ("censored", censored)):
        fit = mk.normalize.fit(study, fixed="Mass", random="Batch")
        rows = fit.contrasts.query("time == 3").dropna(subset="difference")
        covered = (rows["lower"] < 2) & (rows["upper"] > 2)
        rates[name] = rows["difference"].mean() / 2, covered.mean()
    print(f"\nSD {sd}, share of effect, coverage: {pd.DataFrame(rates).round(3).to_dict('list')}")
    assert rates["censored"][0] == pytest.approx(1, abs=0.1)
    assert rates["censored"][1] == pytest.approx(0.95, abs=0.03)
