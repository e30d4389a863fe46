"""The one list: its sizes against lme4, its kinds against a planted truth, and awkward designs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from benchmarks._planting import listed as benchmarked
from metabkit.changes.comparisons import LevelContrasts, comparisons
from metabkit.changes.ranking import q_values
from metabkit.core.timecourse import simulated_study
from metabkit.inference.design import Design

HERE = Path(__file__).parent
GOLDEN = pd.read_csv(HERE / "golden/sizes.csv")


def study_of(table, **roles):
    named = {role: role for role in ("subject", "group", "time", "dose") if role in table}
    return mk.Study.from_frame(table, **named | roles)


def case(name, **roles):
    file = next(HERE.parent.glob(f"*/cases/{name}.csv"))
    return mk.changes.fit(study_of(pd.read_csv(file), **roles))


def planted(sizes=(6, 6), times=4):
    """M01 to M05 respond, M06 to M10 keep a gap, and M11 to M15 rise in both groups."""
    rng, treated = np.random.default_rng(3), np.repeat([0, 1], sizes)
    values = rng.normal(0, 0.25, (len(treated), times, 60)) + rng.normal(
        9, 0.2, (len(treated), 1, 60)
    )
    late = np.arange(times)[:, None] >= times / 2
    values[..., :5] -= 2 * treated[:, None, None] * late
    values[..., 5:10] += 2 * treated[:, None, None]
    values[..., 10:15] += 2 * late
    series = pd.DataFrame(
        {"subject": np.arange(len(treated)).astype(str), "group": treated.astype(str)}
    )
    return simulated_study(values, series, range(times), title="Planted").replace(log_base=2.0)


@pytest.fixture(scope="module")
def fit():
    return mk.changes.fit(planted())


@pytest.mark.parametrize("design", GOLDEN["design"].unique())
def test_sizes_are_those_of_lme4(design):
    table = pd.read_csv(HERE / "golden/samples.csv").query("design == @design")
    table = table.drop(columns="design").dropna(axis=1).reset_index(drop=True)
    if "other" in table:
        study = study_of(table.rename(columns={"group": "one"}), group=["one", "other"])
    else:
        study = study_of(table)
    tests = mk.changes.fit(mk.preprocess(study, logged=2)).tests
    expected = GOLDEN.query("design == @design")
    rows = expected.merge(tests, on=["question", "group"], suffixes=("_lme4", ""))
    assert len(rows) == len(expected)
    np.testing.assert_allclose(rows["estimate"], rows["estimate_lme4"], atol=1e-5)
    np.testing.assert_allclose(rows["upper"] - rows["estimate"], rows["margin"], rtol=1e-3)


def test_each_kind_is_told_from_the_others_with_its_size(fit):
    listed = fit.ranked()
    assert list(listed["kind"].unique()) == ["response", "constant gap", "time only", "none"]
    listed = listed.set_index("feature").sort_index()
    assert list(listed["kind"][:15]) == list(
        np.repeat(["response", "constant gap", "time only"], 5)
    )
    np.testing.assert_allclose(listed["estimate"][:15], np.repeat([-2, 2, 2], 5), atol=0.6)
    assert (listed["kind"][15:] != "none").sum() <= 2
    assert fit.warnings == []


def test_a_response_that_differed_at_the_start_follows_the_others(fit):
    assert "already differed" not in fit.findings[0]
    study = planted()
    values, samples = study.values.copy(), study.samples
    treated, late = samples["group"] == "1", samples["time"] >= 2
    values["M06"] += 4 * (treated & late)  # on top of its constant gap
    values[["M01", "M02", "M03", "M04", "M05"]] += 0.8 * (treated & late).to_numpy()[:, None]
    other = mk.changes.fit(study.replace(values=values))
    responses = other.ranked().query("kind == 'response'")
    assert responses.query("differed_at_start")["feature"].tolist() == ["M06"]
    first, sentence = responses["feature"].iloc[0], other.findings[0]
    assert responses["feature"].iloc[-1] == "M06"
    assert f"First is {first}. " in sentence
    assert "already differed at the start" in sentence


def test_the_tables_agree(fit):
    assert list(fit.features.columns[:4]) == ["feature", "q", "kind", "pattern"]
    found = fit.features.set_index("feature")["kind"] != "none"
    assert found.equals(
        (fit.tests.groupby("feature")["q"].min() < 0.05)[found.index].rename("kind")
    )
    means = (
        fit.study.values["M01"].groupby([fit.study.samples[c] for c in ("group", "time")]).mean()
    )
    own = fit.estimates.query("feature == 'M01'").set_index(["group", "time"])
    np.testing.assert_allclose(own["level"], means)
    np.testing.assert_allclose(own.loc["1", "change"], means["1"] - means["1"][0], atol=1e-9)
    np.testing.assert_allclose(own.loc["1", "difference"], means["1"] - means["0"])
    gap = fit.tests.query("feature == 'M01' and question == 'difference'")
    assert gap["average"].item() == pytest.approx((means["1"] - means["0"]).mean())


def test_sizes_are_log2_whatever_the_base(fit):
    study = planted()
    other = mk.changes.fit(study.replace(values=study.values * np.log10(2), log_base=10.0))
    np.testing.assert_allclose(other.tests["estimate"], fit.tests["estimate"], atol=1e-7)


def test_each_question_is_a_family_of_its_own():
    design = Design.of(planted())
    asked = comparisons(LevelContrasts(design))
    assert [c.question for c in asked] == ["difference", "response", "time", "time", "time"]
    p = np.full((5, 100), 0.9)
    p[:, 0] = [0.002, 0.004, 0.001, 0.9, 0.9]
    # 100 features, at 1.05 as nothing is found. For time, two groups share half of the say.
    np.testing.assert_allclose(q_values(p, asked, design)[:3, 0], [0.21, 0.42, 0.42])


def test_a_large_effect_in_three_subjects_is_found():
    found = case("large_effect_not_found").ranked().query("kind != 'none'")
    assert found[["feature", "kind", "group", "direction"]].to_numpy().tolist() == [
        ["m0", "response", "high", "up"]
    ]


def test_an_early_spike_is_found():
    listed = case("early_spike").ranked()
    assert set(zip(listed["kind"], listed["time"], strict=True)) == {("time only", 4)}
    np.testing.assert_allclose(listed["estimate"], 4, atol=0.2)


def test_before_and_after_has_a_direction_and_says_what_it_cannot_tell():
    fit = case("prepost_no_direction")
    found = fit.ranked().query("kind != 'none'").set_index("feature").sort_index()
    assert ((found["lower"] < [1, -1]) & (found["upper"] > [1, -1])).all()
    assert any("difference" in line and "only one group" in line for line in fit.findings)


def test_crossed_factors_interact():
    fit = case("crossed_factors", sample="sample", group=["Genotype", "Watered"], time="day")
    rows = fit.tests.query("question == 'interaction'")
    assert (rows["q"] < 0.05).all()
    np.testing.assert_allclose(rows[["time", "estimate"]], [[1, -3]] * 3, atol=0.4)


def test_own_times_give_a_curve():
    fit = case("irregular_times", time="day")
    assert (fit.ranked()["kind"] == "time only").all()
    slopes = fit.estimates.groupby("feature")[["time", "level"]].cov().xs("time", level=1)
    np.testing.assert_allclose(slopes["time"] / slopes["level"], 150, rtol=0.1)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_the_slope_within_subjects_is_told_from_that_between(unit):
    study, rng = planted((9, 9)), np.random.default_rng(1)
    between = np.repeat(rng.normal(size=18), 4)
    within = rng.normal(size=(18, 4))
    within = (within - within.mean(axis=1, keepdims=True)).ravel()
    values = study.values.assign(
        M20=study.values["M20"] + between, M21=study.values["M21"] - within
    )
    samples = study.samples.assign(dose=(between + within) * unit)
    tests = mk.changes.fit(study.replace(values=values, samples=samples)).tests
    found = tests.query("question == 'dose' and q < 0.05")
    assert found[["feature", "group"]].to_numpy().tolist() == [
        ["M20", "between subjects"],
        ["M21", "within subjects"],
    ]
    np.testing.assert_allclose(found["estimate"] * unit, [1, -1], atol=0.2)


def test_present_in_one_group_and_absent_in_the_other():
    study = planted()
    values = (2**study.values).assign(
        M30=lambda table: table["M30"] * (study.samples["group"] == "1")
    )
    values["M31"] = 5.0
    study = study.replace(values=values, log_base=None, raw=None)
    listed = mk.changes.fit(mk.preprocess(study, zeros="censored")).ranked().set_index("feature")
    assert tuple(listed.loc["M30", ["kind", "upper"]]) == ("difference", np.inf)
    assert listed.loc["M30", "lower"] > 0
    assert listed.loc["M31", "note"] == "no residual variation is left"
    as_missing = mk.changes.fit(mk.preprocess(study, zeros="missing"))
    assert any('"M30"' in text and "zeros: censored" in text for text in as_missing.warnings)


def test_cages_within_groups_leave_the_responses():
    study = planted()
    cage = [f"c{int(subject) // 2}" for subject in study.samples["subject"]]
    study = study.replace(samples=study.samples.assign(cage=cage))
    listed = mk.changes.fit(mk.normalize.fit(study, random="cage").study).ranked()
    assert set(listed["feature"][:5]) == {f"M0{n}" for n in range(1, 6)}
    assert "constant gap" not in set(listed["kind"])


def test_a_design_answers_what_it_can_or_is_refused():
    fit = mk.changes.fit(planted((1, 6)))
    unanswered = fit.questions.dropna(subset="unanswered")
    assert unanswered[["question", "group"]].to_numpy().tolist() == [["time", "0"]]
    assert any("only one subject" in line for line in fit.findings)
    with pytest.raises(mk.InputError, match="one subject in each group"):
        mk.changes.fit(planted((1, 1)))


def test_humet_opens_with_responses_to_the_drinks(shared):
    names = mk.changes.fit(mk.load(shared / "studies/humet.yml")).ranked()["feature"][:20]
    assert names.str.contains("leucine|oleoyl").sum() >= 3
    assert not names.str.contains("caffeine|xanthine|theobromine|urate|piperine|quinate").any()


def test_the_benchmarks_measure_the_list_that_users_get(fit):
    np.testing.assert_array_equal(benchmarked(fit.study)["q"], fit.tests["q"])


def test_a_trend_that_most_features_share_is_found_in_three_subjects_a_group():
    study = planted((3, 3), times=6)
    trend = np.outer(study.samples["time"] / 5, np.arange(60) >= 30)
    tests = mk.changes.fit(study.replace(values=study.values + 1.2 * trend)).tests
    found = tests.query("group == 'all groups'")["q"].to_numpy() < 0.05
    assert found[30:].mean() > 0.8
    assert found[15:30].sum() <= 2
