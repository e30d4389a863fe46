"""Covariates, contrasts and summaries, against lmerTest, limma, closed forms and planted truths."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import integrate, stats

import metabkit as mk
from metabkit.changes import Settings, contrast_findings
from metabkit.changes.contrasts import contrast_table
from metabkit.changes.covariates import design_of
from metabkit.changes.method import check
from metabkit.changes.summaries import summary_tables
from metabkit.core.errors import InputError
from metabkit.report import workbook

CASES = Path(__file__).parent / "cases"
GAP = {"group": "b", "reference": "a"}


def simulate(subjects=8, times=(0, 1, 2), features=30, groups="ab", seed=0, level_sd=1):
    rng = np.random.default_rng(seed)
    count = subjects * len(groups)
    cube = rng.normal(size=(count, len(times), features))
    cube += rng.normal(10, level_sd, (count, 1, features))
    samples = pd.DataFrame(
        {
            "subject": np.repeat([f"p{i:02}" for i in range(count)], len(times)),
            "group": np.repeat(list(groups), subjects * len(times)),
            "time": np.tile(np.array(times, dtype=float), count),
            "Age": np.repeat(rng.normal(50, 10, count), len(times)),
        }
    ).rename(index="s{}".format)
    values = pd.DataFrame(cube.reshape(-1, features), samples.index).add_prefix("m")
    annotations = pd.DataFrame(index=values.columns)
    return mk.Study(values, samples, annotations, control=groups[0], log_base=2.0)


def with_columns(study, **columns):
    return study.replace(samples=study.samples.assign(**columns))


def contrasts(study, asked, **options):
    settings = Settings.parse({"contrasts": asked, **options})
    return contrast_table(study, design_of(study, settings), settings)


def contrast(study, asked, **options):
    return contrasts(study, {"mine": asked}, **options).set_index("feature")


def summaries(study, names, **options):
    settings = Settings.parse({"summaries": names, **options})
    return summary_tables(study, design_of(study, settings), settings)


def at(study, group, time):
    return study.values[(study.samples["group"] == group) & (study.samples["time"] == time)]


def assert_agrees(table, reference, keys):
    both = reference.merge(table, on=keys, suffixes=("_r", ""))
    assert len(both) == len(reference)
    np.testing.assert_allclose(both["estimate"], both["estimate_r"], rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(both["se"], both["se_r"], rtol=1e-3)
    np.testing.assert_allclose(np.log(both["p"]), np.log(both["p_r"]), rtol=0.02, atol=1e-9)


@pytest.fixture(scope="module", autouse=True)
def few_rounds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("metabkit.changes.power._ROUNDS", (3, 8), raising=False)
        yield


def test_sepsis_has_the_contrasts_of_lmertest(shared):
    gap = {"group": "Expired", "reference": "Alive"}
    asked = {
        "average": gap,
        "gap at 48 since 0": gap | {"time": "T48", "since": "T0"},
        "48 since 0": {"time": 48, "since": 0},
    }
    held = ["Age", "Sex", "Calculated.T0.SOFA.Value"]
    study = mk.load(shared / "studies/sepsis.yml")
    table = contrasts(study, asked, covariates=held, moderate=False)
    reference = pd.read_csv(shared / "reference/changes/sepsis_lmer.csv")
    assert_agrees(table, reference, ["feature", "contrast"])
    assert table.query("q < 0.05")["contrast"].value_counts().tolist() == [23, 13]


def test_supro_has_the_summaries_of_lmertest(shared):
    study = mk.load(shared / "studies/supro.yml")
    names = ["iauc", "peak", "time_to_peak"]
    table = summaries(study, names, covariates=["Period"], moderate=False)[0]
    reference = pd.read_csv(shared / "reference/changes/supro_lmer.csv")
    assert_agrees(table, reference, ["feature", "summary", "group", "reference"])


def test_motrpac_has_the_contrasts_of_limma(shared):
    reference = pd.read_csv(shared / "reference/changes/motrpac_limma.csv")
    study = mk.load(shared / "studies/motrpac.yml").select(features=reference["feature"].unique())
    asked = {f"{sex} 8 since 0": {"group": sex, "time": 8, "since": 0} for sex in study.groups}
    table = contrasts(study, asked | {"8 since 0": {"time": "8W", "since": "SED"}})
    assert_agrees(table, reference, ["feature", "contrast"])
    assert table.query("q < 0.05")["contrast"].value_counts().tolist() == [179, 60, 57]


def test_a_change_between_two_visits_is_the_t_test_of_the_changes():
    study = simulate(times=(0, 4), level_sd=3)
    table = contrast(study, GAP | {"since": 0}, moderate=False)
    changes = [at(study, group, 4).to_numpy() - at(study, group, 0).to_numpy() for group in "ba"]
    test = stats.ttest_ind(*changes)
    np.testing.assert_allclose(table["p"], test.pvalue, rtol=1e-4)
    np.testing.assert_allclose(table[["lower", "upper"]].T, test.confidence_interval(), atol=1e-4)
    np.testing.assert_allclose(table["q"], stats.false_discovery_control(test.pvalue), rtol=1e-4)


def test_weights_and_names_ask_the_same():
    study = simulate(groups="abc")
    named = contrast(study, {"group": "c", "reference": ["a", "B"], "time": 2})
    weighted = contrast(study, {"weights": {"c @ 2": 1, "a@2": -0.5, "b @ 2.0": -0.5}})
    pd.testing.assert_frame_equal(named, weighted)
    means = {group: at(study, group, 2).mean() for group in "abc"}
    np.testing.assert_allclose(named["estimate"], means["c"] - (means["a"] + means["b"]) / 2)


def test_rounded_weights_do_not_let_the_level_in():
    study = simulate(groups="abcd")
    rounded = contrast(study, {"weights": {"d": 1, "a": -0.33, "b": -0.33, "c": -0.33}})
    exact = contrast(study, {"group": "d", "reference": ["a", "b", "c"]})
    np.testing.assert_allclose(rounded["estimate"], exact["estimate"])


def test_levels_of_a_factor_meet_only_where_both_exist():
    study = simulate(groups=["WT / chow", "KO / chow", "WT / fat", "KO / fat", "WT / fast"])
    parts = study.samples["group"].str.split(" / ", expand=True)
    study = with_columns(study, Line=parts[0], Diet=parts[1]).replace(factors=("Line", "Diet"))
    table = contrast(study, {"group": "KO", "reference": "Line WT", "time": 1})
    gaps = [
        at(study, f"KO / {d}", 1).mean() - at(study, f"WT / {d}", 1).mean() for d in ("chow", "fat")
    ]
    np.testing.assert_allclose(table["estimate"], np.mean(gaps, axis=0))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"group": "x", "reference": "a"}, 'no group "x". Choose from "a", "b"'),
        (GAP | {"time": 7}, 'no time "7". Choose from "0", "1", "2"'),
        ({"group": "a"}, "compares nothing"),
        ({"group": "a", "reference": "a"}, "cannot be compared"),
        ({"time": 1, "since": 1}, "with itself"),
        ({"since": 2}, "no later time"),
        ({"weights": {"a @ 1": 1, "b @ 1": -0.5}}, "sum to 0.5"),
        ({"weights": {"a @ 9": 1, "b @ 1": -1}}, 'no time "9"'),
        (GAP | {"weights": {"a": 1, "b": -1}}, "either weights"),
    ],
)
def test_a_wrong_contrast_is_refused_before_fitting(asked, message):
    with pytest.raises(InputError, match=message):
        check(simulate(), settings=Settings.parse({"contrasts": {"x": asked}}))


def test_a_time_that_a_group_lacks_is_named():
    study = simulate()
    study = study.select(samples=study.values.index.difference(at(study, "b", 2).index))
    with pytest.raises(InputError, match='"b" has no samples at time 2'):
        contrast(study, GAP | {"time": 2})
    shared_times = contrast(study, GAP | {"time": [0, 1]})
    pd.testing.assert_frame_equal(contrast(study, GAP), shared_times)


def test_a_group_sampled_only_at_the_start_is_the_baseline_of_all():
    study = simulate(groups="abc")
    study = study.select(samples=study.samples.query("(group == 'a') == (time == 0)").index)
    table = contrast(study, {"time": 2, "since": 0})
    later = (at(study, "b", 2).mean() + at(study, "c", 2).mean()) / 2
    np.testing.assert_allclose(table["estimate"], later - at(study, "a", 0).mean())


def test_moderation_is_calibrated_with_gaps_and_gains_power():
    study = simulate(subjects=4, features=3000)
    rng = np.random.default_rng(1)
    values = 10 + (study.values - 10) * rng.lognormal(0, 0.3, 3000)
    values.loc[at(study, "b", 2).index, "m0":"m299"] += 4
    study = study.replace(values=values.mask(rng.random(values.shape) < 0.1))
    asked = {"between": GAP | {"time": 2}, "within": GAP | {"time": 2, "since": 0}}
    moderated = contrasts(study, asked)
    plain = contrasts(study, asked, moderate=False)
    real = moderated["feature"].str[1:].astype(int) < 300
    for name in asked:
        null = moderated[~real & (moderated["contrast"] == name)]
        assert 0.035 < (null["p"] < 0.05).mean() < 0.065
    assert (moderated["q"][real] < 0.05).sum() > 1.2 * (plain["q"][real] < 0.05).sum()


def test_without_logarithms_a_weak_feature_keeps_its_own_variance():
    study = simulate(subjects=4, features=200)
    scaled = study.replace(values=study.values * np.logspace(-3, 3, 200), log_base=None)
    np.testing.assert_allclose(
        contrast(scaled, GAP)["p"], contrast(study.replace(log_base=None), GAP)["p"], rtol=1e-3
    )


def test_min_fold_is_a_test_against_that_size():
    study = simulate(features=2000, times=(0,))
    values = study.values.copy()
    values.loc[at(study, "b", 0).index] += 2
    study = study.replace(values=values)
    assert (contrast(study, GAP)["p"] < 0.05).mean() > 0.7
    assert 0.035 < (contrast(study, GAP, min_fold=4)["p"] < 0.05).mean() < 0.065


def test_randomised_has_the_precision_of_an_analysis_of_covariance():
    study = simulate(subjects=30, times=(0, 1), features=200)
    table = contrast(study, GAP, randomised=True, moderate=False)
    before = pd.concat([at(study, group, 0) for group in "ab"]).to_numpy()
    after = pd.concat([at(study, group, 1) for group in "ab"]).to_numpy()
    arm = np.repeat([0, 1], 30)
    ancova = [
        np.linalg.lstsq(np.column_stack([arm, 1 - arm, x]), y)[0] @ [1, -1, 0]
        for x, y in zip(before.T, after.T, strict=True)
    ]
    assert np.std(table["estimate"] - ancova) < 0.1 * np.std(ancova)
    assert table["se"].mean() == pytest.approx(np.sqrt(1.5 * 2 / 30), rel=0.03)
    with pytest.raises(InputError, match="equal at baseline"):
        contrast(study, GAP | {"time": 0}, randomised=True)


def test_a_small_randomised_trial_keeps_its_error_rate():
    study = simulate(subjects=6, times=(0, 1), features=6000)
    assert (contrast(study, GAP, randomised=True)["p"] < 0.01).mean() < 0.013


def test_own_times_give_the_planted_change_and_area():
    study = simulate(subjects=30, times=(0, 3, 6, 9, 12), features=10)
    time = study.samples["time"] + np.random.default_rng(2).uniform(-1, 1, 300)
    slope = (study.samples["group"] == "b") * time
    study = with_columns(study, time=time).replace(values=study.values.add(slope, axis=0))
    assert study.own_times
    table = contrast(study, GAP | {"time": 10, "since": 2})
    assert table["estimate"].mean() == pytest.approx(8, abs=0.3)
    areas, subjects = summaries(study.replace(log_base=None), ["iauc"])
    assert subjects["iauc"].notna().all()
    assert areas["estimate"].mean() == pytest.approx(12**2 / 2, rel=0.07)


def test_a_group_below_the_limit_gives_a_bound():
    study = simulate()
    limits = study.values * np.nan
    limits.loc[at(study, "a", 2).index, "m0"] = 5.0
    study = study.replace(values=study.values.mask(limits.notna()), limits=limits)
    row = contrast(study, GAP | {"time": 2}).loc["m0"]
    assert row["lower"] > 2
    assert row["upper"] == np.inf
    assert row["q"] < 0.01
    assert summaries(study, ["auc"])[1]["auc"].notna().all()


def test_summaries_bridge_a_missed_visit_and_drop_a_curve_without_its_end():
    study = simulate(times=(0, 1, 3, 6), features=2)
    values = study.values.copy()
    values.iloc[1] = np.nan
    values.iloc[7] = np.nan
    names = ["iauc", "auc", "peak", "time_to_peak"]
    fit = mk.changes.fit(study.replace(values=values), summaries=names)
    subjects = fit.subject_summaries.query("feature == 'm0'").set_index("subject")[names]
    y = 2 ** values["m0"].iloc[[0, 2, 3]].to_numpy()
    area = integrate.trapezoid(y, [0, 3, 6])
    expected = [area - 6 * y[0], area, y.max(), 3 * y.argmax()]
    np.testing.assert_allclose(subjects.loc["p00"], expected)
    assert subjects.loc["p01"].isna().all()
    assert any("1 of 16 curves" in text and "p01" in text for text in fit.warnings)
    assert "bridged by a straight line" in fit.methods


def test_groups_that_each_peak_as_one_are_found_to_differ():
    study = simulate()
    values = study.values.copy()
    values.loc[at(study, "a", 1).index, "m0"] += 9
    values.loc[at(study, "b", 2).index, "m0"] += 9
    row = summaries(study.replace(values=values), ["time_to_peak"])[0].iloc[0]
    assert row["estimate"] == 1
    assert row["q"] < 0.01


def test_summaries_need_curves():
    study = simulate()
    with pytest.raises(InputError, match="no subject was sampled at two times"):
        summaries(with_columns(study, subject=study.samples.index), ["auc"])


def test_an_age_that_tilts_the_course_is_held_equal_only_with_time():
    study = simulate(subjects=15, features=200)
    age = study.samples["Age"] + 15 * (study.samples["group"] == "b")
    tilt = (age - 50) / 10 * study.samples["time"]
    study = with_columns(study, Age=age).replace(values=study.values.add(tilt, axis=0))
    asked = GAP | {"time": 2, "since": 0}
    assert (contrast(study, asked, covariates=["Age"])["p"] < 0.05).mean() > 0.5
    assert (contrast(study, asked, covariates=["Age:time"])["p"] < 0.05).mean() < 0.1


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda s: s["group"].map({"a": "F", "b": "M"}), "cannot be told from the group"),
        (lambda s: s["subject"].str[-1].astype(int) % 2 + 2 * (s["group"] == "b"), "the group"),
        (lambda s: "run " + s["time"].astype(str), "cannot be told from the time"),
        (lambda s: s.index, "as many terms"),
    ],
)
def test_a_confounded_covariate_is_refused(column, message):
    with pytest.raises(InputError, match=message):
        design_of(
            with_columns(simulate(), Batch=column(simulate().samples)),
            Settings(covariates=["Batch"]),
        )


def test_covariates_must_leave_some_subjects_to_compare():
    study = simulate(subjects=2)
    study = with_columns(study, Mass=np.repeat([3.0, 1, 4, 9], 3))
    with pytest.raises(InputError, match="every subject's level"):
        contrast(study, GAP, covariates=["Age", "Mass"])


def test_repeated_injections_of_one_subject_a_group_test_no_gap():
    study = simulate(subjects=3)
    study = with_columns(study, subject=study.samples["group"])
    assert contrast(study, GAP)["p"].isna().all()


def test_the_column_of_the_group_is_no_covariate():
    study = mk.load(CASES / "trial_covariates/study.yml", changes={"covariates": ["Arm"]})
    with pytest.raises(InputError, match="the group"):
        mk.changes.fit(study, covariates=["Arm"])


def test_a_value_written_at_one_visit_serves_the_subject():
    study = simulate()
    once = with_columns(study, Age=study.samples["Age"].where(study.samples["time"] == 0))
    pd.testing.assert_frame_equal(*(contrast(s, GAP, covariates=["Age"]) for s in (study, once)))


def test_an_unreadable_number_names_its_subject():
    study = simulate()
    age = study.samples["Age"].astype(object).mask(study.samples["subject"] == "p03", "forty")
    with pytest.raises(InputError, match=r'no number for 1 subject \("p03"\), but "forty"'):
        contrast(with_columns(study, Age=age), GAP, covariates=["Age"])


def test_carryover_is_the_treatment_of_the_period_before():
    study = simulate(subjects=12, times=(0,), groups="abc", level_sd=0)
    rng = np.random.default_rng(0)
    period = np.array([rng.permutation(3) for _ in range(12)]).T.ravel() + 1
    study = with_columns(study, subject=np.tile(np.arange(12), 3).astype(str), Period=period)
    before = study.samples.sort_values("Period").groupby("subject")["group"].shift()
    lasting = 5.0 * (before == "b").reindex(study.samples.index)
    study = with_columns(study, Before=before).replace(values=study.values.add(lasting, axis=0))
    derived = contrast(study, GAP, covariates=["Period", "carryover"])
    pd.testing.assert_frame_equal(derived, contrast(study, GAP, covariates=["Period", "Before"]))
    assert abs(derived["estimate"].mean()) < 0.25
    assert contrast(study, GAP, covariates=["Period"])["estimate"].mean() < -1


def test_the_slow_meal_has_the_same_area_and_a_later_peak(tmp_path):
    fit = mk.changes.fit(
        mk.load(CASES / "meal_crossover/study.yml"),
        covariates=["Period"],
        summaries=["iauc", "time_to_peak"],
        contrasts={"early: a/b": {"group": "slow", "reference": "quick", "time": 30, "since": 0}},
    )
    acids = fit.summaries[fit.summaries["feature"].str.startswith("acid")].set_index("summary")
    assert acids.loc["iauc", "ratio"].mean() == pytest.approx(0.95, abs=0.03)
    assert (acids.loc["iauc", "q"] > 0.05).all()
    assert (acids.loc["time_to_peak", "lower"] > 60).all()
    assert fit.findings[0].startswith(
        '"early: a/b" tests the change from time 0 to time 30, in "slow" against "quick". 4 of 8'
    )
    model = "log2(y) ~ group * factor(time) + factor(Period) + (1 | subject) + (1 | subject:group)"
    assert model in fit.methods

    loaded = mk.changes.load(fit.save(tmp_path / "changes"))
    assert loaded.with_thresholds().findings == fit.findings
    for chart in (loaded.plot_contrasts(), loaded.plot_summaries()):
        assert chart.to_dict()["facet"]
    sheets = openpyxl.load_workbook(workbook.write(tmp_path, ["changes"], "Meals")).sheetnames
    assert {"contrast early  a b", "changes summaries", "changes subject_summaries"} <= set(sheets)


def test_a_trial_names_the_subjects_whose_covariates_are_in_doubt():
    study = mk.load(CASES / "trial_covariates/study.yml")
    with pytest.raises(InputError, match=r'"BMI" has no value .*"k5".*missing_covariates: fill'):
        mk.changes.fit(study, covariates=["BMI"])
    fit = mk.changes.fit(
        study,
        covariates=["Age", "BMI"],
        missing_covariates="fill",
        contrasts={"top": {"group": 20, "reference": 0.0, "since": 0}},
    )
    cautions = contrast_findings.warnings(fit)
    assert '"k2"): ">89"' in cautions[0]
    assert '"k5"' in cautions[1]
    assert set(cautions) <= set(fit.warnings)
    assert study.groups == ["0", "5", "10", "20"]
    assert fit.contrasts["p"].notna().all()


def test_changes_count_from_the_mean_of_two_baselines():
    study = mk.load(CASES / "two_baselines/baseline.yml")
    means = study.values.groupby(study.samples["time"]).mean()
    change = means.loc[60] - means.loc[[-15, 0]].mean()
    fit = mk.changes.fit(
        study,
        baseline=[-15, 0],
        contrasts={"hour": {"time": "60min", "since": "baseline"}},
        summaries=["iauc"],
    )
    np.testing.assert_allclose(fit.contrasts["estimate"], change, atol=1e-8)
    y = 2 ** study.values.loc[study.samples["subject"] == "P0", "m000"].to_numpy()
    area = integrate.trapezoid(y[1:] - y[:2].mean(), [0, 30, 60])
    assert fit.subject_summaries["iauc"].iloc[0] == pytest.approx(area)
