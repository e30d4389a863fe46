"""Designs that iCARH takes, and those that it refuses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import metabkit as mk
from metabkit.core.study import Step
from metabkit.icarh.method import check
from metabkit.pathways.collection import Pathways
from tests.icarh.helpers import QUICK, censored, destructive, with_samples

pytestmark = pytest.mark.xdist_group("icarh")


@pytest.fixture(scope="module")
def null():
    """Nothing to find: 18 subjects, 4 times, features M1 to M6."""
    return mk.icarh.simulate(subjects=18, times=4, features=6, omics=0, pathways=2, affected=0)


def shifted(study, shift):
    return study.replace(values=study.values.assign(M1=study.values["M1"] + shift))


def row(table, **keys):
    return table.set_index(list(keys)).loc[
        tuple(keys.values()) if len(keys) > 1 else keys["feature"]
    ]


def test_three_groups_are_each_set_against_the_control(null):
    number = null.study.samples["subject"].str[1:].astype(int)
    groups = (number % 3).map({0: "control", 1: "high", 2: "low"})
    study = shifted(with_samples(null.study, group=groups), 8 * (groups == "low"))
    fit = mk.icarh.fit(study, null.pathways, **QUICK | {"permutations": 999})
    assert fit.treatment.query("q < 0.05")[["feature", "group"]].values.tolist() == [["M1", "low"]]
    assert row(fit.treatment, feature="M1", group="low")["mean"] == pytest.approx(8, abs=1)
    assert fit.pathways["group"].tolist() == ["high", "high", "low", "low"]
    phi = fit.dependence.set_index(["group", "pathway"])["mean"]
    np.testing.assert_allclose(fit.pathways["mean"][2:], phi["control"] - phi["low"])


def test_a_dose_that_varies_over_time_gives_a_slope_per_unit(null):
    dose = pd.Series(np.random.default_rng(0).uniform(0, 200, 72), null.study.samples.index)
    study = shifted(with_samples(null.study, dose=dose), 0.03 * dose)
    fit = mk.icarh.fit(study.select(samples=dose.index[3:]), **QUICK)
    slope = row(fit.treatment, feature="M1")
    assert (slope["group"], fit.by_dose) == ("dose", True)
    assert slope["mean"] == pytest.approx(0.03, abs=0.005)
    assert fit.treatment.query("q < 0.05")["feature"].tolist() == ["M1"]
    assert not mk.icarh.fit(study, treatment="group", **QUICK).by_dose


def test_a_response_after_a_baseline_is_estimated_in_each_of_three_ways(null):
    study = shifted(null.study, 8 * null.study.samples.eval("group == 'case' and time > 2"))
    mean, later, each = (
        mk.icarh.fit(study, **QUICK, **options)
        for options in ({}, {"treatment_start": 3}, {"treatment_by_time": True})
    )
    assert row(mean.treatment, feature="M1")["mean"] == pytest.approx(4, abs=0.8)
    assert row(later.treatment, feature="M1")["mean"] == pytest.approx(8, abs=0.8)
    by_time = each.treatment.query("feature == 'M1'")
    np.testing.assert_allclose(by_time["mean"], [0, 0, 8, 8], atol=1.5)
    assert by_time.query("q < 0.05")["time"].tolist() == [3, 4]
    assert "at some time" in each.findings[0]
    assert "facet" in each.plot_treatment().to_dict()


def test_a_crossover_removes_the_variation_between_subjects():
    truth = mk.icarh.simulate(subjects=10, features=6, pathways=0, omics=0, crossover=True)
    subject = truth.study.samples["subject"].str[1:].astype(int)
    study = shifted(truth.study, 2 * subject + 2 * (truth.study.samples["group"] == "case"))
    effect = row(mk.icarh.fit(study, **QUICK).treatment, feature="M1")
    assert effect["sd"] < 0.8  # between subjects it would be 2.7
    assert effect["mean"] == pytest.approx(truth.treatment["M1"] + 2, abs=1)
    assert effect["q"] < 0.05


@pytest.mark.parametrize("layout", ["destructive", "one time", "one sample an arm"])
def test_without_repeated_visits_the_effect_is_that_of_least_squares(layout, tmp_path):
    crossover = layout == "one sample an arm"
    study = mk.icarh.simulate(
        subjects=16, times=3, features=6, omics=0, pathways=0, crossover=crossover
    ).study
    pathways = Pathways.from_sets({"P": ["M5", "M6"]})
    study = shifted(study, 6 * (study.samples["group"] == "case"))
    if layout == "destructive":
        study = destructive(study)
    else:
        study = study.select(samples=study.samples.index[study.samples["time"] == 1])
    assert check(study) == len(study.values)
    fit = mk.icarh.load(mk.icarh.fit(study, pathways, **QUICK | {"draws": 400}).save(tmp_path))
    table = study.samples.assign(x=study.values["M1"], case=1 * (study.samples["group"] == "case"))
    terms = "C(subject)" if crossover else "C(time)"
    expected = smf.ols(f"x ~ case + {terms}", table).fit()
    effect = row(fit.treatment, feature="M1")
    assert effect["mean"] == pytest.approx(expected.params["case"], abs=0.3 * expected.bse["case"])
    assert effect["sd"] == pytest.approx(expected.bse["case"], rel=0.3)
    assert effect["q"] < 0.05
    assert fit.pathways["q"].notna().all()
    assert fit.temporal.empty
    assert ("subject_variance" in fit.posterior["posterior"]) == crossover
    assert "AR(1)" not in fit.methods
    for name in dir(fit):
        if name.startswith("plot_"):
            assert getattr(fit, name)().to_dict()["title"]


def test_censored_values_are_drawn_below_their_limits_and_keep_the_effect_whole():
    truth = mk.icarh.simulate(features=20, omics=0, pathways=0, affected=1, effect=2, times=4)
    values = truth.study.values
    limits = values.quantile(0.35)
    limits["M01"] = np.inf
    case = truth.study.samples["group"] == "case"
    study = censored(
        truth.study.replace(values=values.assign(M02=values["M02"] - 20 * case)),
        limits.clip(upper=99),
    )
    fit = mk.icarh.fit(study, **QUICK | {"draws": 200})
    ratio = fit.treatment.set_index("feature")["mean"] / truth.treatment
    assert ratio.drop(["M01", "M02"]).mean() == pytest.approx(1, abs=0.1)
    assert (fit.imputed["upper"] <= fit.imputed["limit"]).all()
    np.testing.assert_allclose(fit.imputed["limit"], limits[fit.imputed["variable"]])
    assert "detected at fewer than 3" in fit.study.dropped.set_index("name").loc["M01", "reason"]
    assert row(fit.treatment, feature="M02")[["upper", "q"]].lt([0, 0.05]).all()
    assert '"M02" never rose above the limit' in " ".join(fit.warnings)
    assert "at random" not in " ".join(fit.warnings)


def test_a_prior_that_overrules_the_data_is_a_caution_and_gives_no_directions(null):
    study = shifted(null.study, 8 * (null.study.samples["group"] == "case"))
    fit = mk.icarh.fit(study, treatment_prior={"mean": 0, "sd": 1e-4}, q_threshold=0.1, **QUICK)
    assert "outweighs the data" in " ".join(fit.warnings)
    assert "at q < 0.1: 0 higher and 0 lower" in fit.findings[0]
    assert fit.ranked(q_threshold=0.1)["feature"].iloc[0] == "M1"


def test_results_follow_the_units_of_the_data(small, small_fit):
    study = small.study.replace(values=small.study.values * 1024, omics=small.study.omics * 4)
    fit = mk.icarh.fit(study, small.pathways, settings=small_fit.settings)
    np.testing.assert_allclose(fit.treatment["mean"], 1024 * small_fit.treatment["mean"])
    np.testing.assert_allclose(fit.associations["mean"], 256 * small_fit.associations["mean"])
    assert fit.pathways["q"].equals(small_fit.pathways["q"])


def test_one_group_without_pathways_or_omics_still_gives_a_whole_result(null, tmp_path):
    study = null.study.replace(samples=null.study.samples.drop(columns="group"), control=None)
    fit = mk.icarh.load(mk.icarh.fit(study, **QUICK).save(tmp_path))
    assert fit.treatment.empty
    assert {"pathway", "group", "mean", "p_permutation", "q"} <= set(fit.pathways)
    assert "one group" in fit.findings[0]
    assert len(fit.temporal) == 6
    assert fit.ranked("associations").query("q < 0.05").empty
    for name in dir(fit):
        if name.startswith("plot_"):
            assert getattr(fit, name)().to_dict()["title"]


def test_a_group_of_one_subject_gives_estimates_with_a_caution(null):
    groups = null.study.samples["subject"].eq("S01").map({True: "control", False: "case"})
    study = shifted(with_samples(null.study, group=groups), 9 * (groups == "case"))
    fit = mk.icarh.fit(study, null.pathways, **QUICK)
    assert fit.pathways["q"].isna().all()
    text = " ".join(fit.warnings)
    assert 'Only one subject stands for "control"' in text


def test_what_cannot_be_estimated_is_said_and_not_guessed(null):
    values = null.study.values.assign(M2=7.0)
    values.loc[null.study.samples["group"] == "case", "M1"] = np.nan
    omics = pd.DataFrame({"flat": 1.0}, values.index)
    study = null.study.replace(values=values, omics=omics)
    fit = mk.icarh.fit(study, Pathways.from_sets({"P": ["M2", "M3"]}), **QUICK | {"draws": 300})
    effect = row(fit.treatment, feature="M1")
    assert np.isnan(effect["q"])
    assert effect["sd"] == pytest.approx(10 * values["M1"].std(), rel=0.15)  # the prior
    assert fit.study.dropped["name"].tolist() == ["M2"]
    assert not fit.coverage["fitted"].any()
    assert '"flat"' in fit.methods
    text = " ".join(fit.warnings)
    for words in ('no values to compare for "M1"', "None of the pathways", "at random"):
        assert words in text


def test_collinear_pathways_and_identical_features_give_finite_results(null):
    study = null.study.replace(values=null.study.values.assign(M2=null.study.values["M1"]))
    sets = {"A": ["M1", "M2"], "B": ["M2", "M3"], "C": ["M1", "M3"], "D": ["M1", "M2", "M3"]}
    fit = mk.icarh.fit(study, Pathways.from_sets(sets), **QUICK)
    assert np.isfinite(fit.pathways.select_dtypes("number")).all(axis=None)
    assert (fit.pathways["q"] > 0.05).all()


def test_cautions_of_earlier_steps_come_first(null):
    study = null.study.replace(Step("normalize", "Removed a batch.", caution="Batch is uneven."))
    assert mk.icarh.fit(study, **QUICK).warnings[0] == "Batch is uneven."


def test_unsuitable_settings_are_warned_of():
    truth = mk.icarh.simulate(features=20, pathways=5, omics=0, correlations=(0.6, 0.6))
    study = truth.study.replace(values=truth.study.values + 25)
    fit = mk.icarh.fit(study, truth.pathways, preset="published", standardize=False, **QUICK)
    assert "Set standardize: true" in " ".join(fit.warnings)
    assert "Set bounds: joint" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": 1.0, "group": "control"}, {}, "one group and one time.*quality"),
        ({"time": np.arange(72.0), "subject": lambda s: s.index}, {}, "72 samples.*visits"),
        ({"subject": lambda s: s.index}, {"temporal": "latent", "engine": "nuts"}, "several times"),
        ({"time": np.arange(72.0)}, {}, "72 distinct times.*visits.*changes"),
        (
            {"time": lambda s: s["time"] + 9 * (s["group"] == "case")},
            {},
            "together with the control",
        ),
        ({"dose": lambda s: s["time"]}, {}, "same dose at each time"),
        ({"dose": np.nan}, {}, "needs each sample's dose"),
        ({}, {"treatment": "dose"}, "needs each sample's dose"),
        ({}, {"treatment_start": 5}, "after the last time"),
        ({}, {"treatment_by_time": True, "treatment_variation": 1}, "one effect per group"),
        ({}, {"temporal": "latent"}, "engine: nuts"),
        ({}, {"compare_tau": [5]}, "nothing to compare"),
    ],
)
def test_check_refuses_what_the_model_cannot_use(null, columns, options, message):
    study = with_samples(null.study, **columns)
    with pytest.raises(mk.InputError, match=message):
        check(study, settings=mk.icarh.Settings(**options))


def test_a_misspelt_option_is_refused(null):
    with pytest.raises(mk.InputError, match='Did you mean "draws"'):
        mk.icarh.fit(null.study, drwas=10)


def test_a_posterior_too_large_to_hold_is_refused():
    with pytest.raises(mk.InputError, match="Keep fewer omic variables"):
        check(mk.icarh.simulate(features=1000, omics=500, pathways=0).study)
