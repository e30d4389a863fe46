"""What the list claims, on the cases and public studies where a standard model knows better."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import metabkit as mk
from benchmarks import claims
from benchmarks._planting import Scenario, listed
from tests import studies

CASES = Path(__file__).parent / "cases" / "list"
RISING = {f"M0{number}" for number in range(1, 7)}
ROLES = {"sample": "Sample", "group": "Group", "time": "Time", "control": "Control"}


def case(name, **roles):
    if (CASES / name).is_dir():
        return mk.changes.fit(mk.load(CASES / name / "study.yml"))
    return mk.changes.fit(mk.Study.from_frame(pd.read_csv(CASES / f"{name}.csv"), **ROLES, **roles))


def of_kind(fit, *kinds):
    return set(fit.listed.loc[fit.listed["kind"].isin(kinds), "feature"])


def raised(frame, names, factor, where):
    frame.loc[where, names] *= factor
    return frame


def test_a_correlated_block_is_found_as_by_welchs_test():
    fit = case("correlated_block")
    means = fit.study.values.groupby([fit.study.samples["group"], fit.study.units]).mean()
    p = stats.ttest_ind(means.loc["case"], means.loc["control"], equal_var=False).pvalue
    welch = set(means.columns[stats.false_discovery_control(p) < 0.05])
    assert len(welch) == 11
    assert len(of_kind(fit, "response", "constant gap", "difference") ^ welch) <= 2


def test_a_change_in_all_groups_alike_is_found():
    found = of_kind(case("shared_time_effect"), "time only")
    assert 23 <= len(found) <= 28


@pytest.mark.parametrize(("name", "most"), [("four_groups", 6), ("three_tissues", 7)])
def test_gaps_between_other_groups_are_no_responses(name, most):
    found = of_kind(case(name, subject="Subject"), "response")
    assert found >= RISING
    assert len(found) <= most


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_row_that_is_there_twice_changes_nothing(noise):
    frame = pd.read_csv(CASES / "one_row_twice/data.csv").set_index("sample")
    copy = frame.duplicated(["subject", "time"])
    frame.loc[copy, frame.columns[3:]] *= 1 + noise
    twice, once = (mk.changes.fit(studies.study(rows)).ranked() for rows in (frame, frame[~copy]))
    assert twice["note"].isna().all()
    assert list(twice["feature"][:3]) == list(once["feature"][:3])
    assert list(twice["kind"]) == list(once["kind"])
    np.testing.assert_allclose(twice["q"], once["q"], rtol=0.02)


def test_compounds_that_appear_after_the_dose_lead_the_list():
    fit = case("appears_after_dose")
    first = fit.ranked().head(6)
    assert set(first["feature"]) == {f"f{number}" for number in range(6)}
    assert (first["kind"] == "response").all()
    assert first["appears"].all()
    assert (first["bound_is"] == "at least").all()
    np.testing.assert_allclose(first["fold_change"], 2 ** first["lower"])
    assert "appear" in fit.findings[0]


def test_controls_at_time_zero_alone_are_the_baseline_of_the_treated():
    fit = case("control_only_zero")
    assert of_kind(fit, "time only") == RISING
    np.testing.assert_allclose(fit.listed["estimate"][:6], 2, atol=0.6)
    assert any("changes count from those samples" in line for line in fit.findings)


def test_groups_that_share_no_time_are_told_so():
    assert any("the groups share no time" in line for line in case("unshared_times").findings)


def test_the_list_does_not_depend_on_seed_order_or_names():
    frame = studies.table(5, features=80)
    late = (frame["group"] == "treated") & (frame["time"] > 0)
    frame = raised(frame, [f"m{n}" for n in range(30)], 1.7, late)
    other = frame.sample(frac=1, random_state=1)
    other["subject"] = other["subject"].str[::-1]
    first = mk.changes.fit(studies.study(frame), seed=1).ranked()
    second = mk.changes.fit(studies.study(other), seed=2).ranked()
    assert 5 < (first["kind"] != "none").sum() < 40
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)


@pytest.fixture(scope="module")
def stepped():
    """m0 to m4 rise eightfold from time 2 on, m5 to m9 keep that gap, and m10 a smaller one."""
    frame = studies.table(8, features=60)
    treated = frame["group"] == "treated"
    raised(frame, [f"m{n}" for n in range(5)], 8, treated & (frame["time"] >= 2))
    raised(frame, [f"m{n}" for n in range(5, 10)], 8, treated)
    raised(frame, ["m10"], 2.5, treated)
    return frame, mk.changes.fit(studies.study(frame))


def test_a_row_shows_the_q_of_its_own_claim(stepped):
    fit = stepped[1]
    rows = fit.listed.query("kind != 'none'").merge(fit.tests, on=["feature", "question", "group"])
    np.testing.assert_array_equal(rows["q_x"], rows["q_y"])
    assert (rows["question"][rows["kind"] == "response"] == "response").all()
    assert (rows["extrapolated_x"] == (rows["p"] < 1e-4)).all()
    assert of_kind(fit, "constant gap") == {f"m{n}" for n in range(5, 10)}
    assert "m10" in of_kind(fit, "difference")


def test_the_size_is_the_mean_over_the_times_of_the_step(stepped):
    frame, fit = stepped
    rows = fit.listed.set_index("feature").loc[[f"m{n}" for n in range(5)]]
    assert set(zip(rows["time_from"], rows["time_to"], strict=True)) == {(2, 3)}
    means = np.log2(frame[rows.index]).groupby([frame["group"], frame["time"]]).mean()
    gaps = means.loc["treated"] - means.loc["control"]
    np.testing.assert_allclose(rows["estimate"], gaps.loc[2:].mean() - gaps.loc[0])
    np.testing.assert_allclose(rows["fold_change"], 2 ** rows["estimate"])
    assert ((rows["peak_lower"] < 3) & (rows["peak_upper"] > 3)).all()


def test_a_feature_not_found_has_the_largest_change_left_open(stepped):
    fit = stepped[1]
    rows = fit.listed.query("kind == 'none'").set_index("feature")
    assert (rows["bound_is"] == "at most").all()
    widest = fit.tests[["lower", "upper"]].abs().max(axis=1).groupby(fit.tests["feature"]).max()
    assert (np.log2(rows["bound"]) > widest[rows.index]).all()
    assert rows["bound"].max() < 6


def test_p_model_is_the_split_plot_f_test(stepped):
    frame, fit = stepped
    table = frame.assign(y=np.log2(frame["m20"]))
    full, null = (
        smf.ols(f"y ~ subject + C(time){more}", table).fit() for more in (" + group:C(time)", "")
    )
    row = fit.tests.query("feature == 'm20' and question == 'response'")
    assert row["p_model"].item() == pytest.approx(full.compare_f_test(null)[1], rel=1e-4)


def test_min_fold_is_a_test_and_no_filter(stepped):
    frame, fit = stepped
    strict = mk.changes.fit(studies.study(frame), min_fold=2.2)
    assert fit.listed.set_index("feature").loc["m10", "fold_change"] > 2.2
    assert of_kind(strict, "response", "constant gap", "difference") == {f"m{n}" for n in range(10)}
    assert "2.2-fold" in strict.methods
    assert "fold" not in fit.methods


def test_changes_count_from_the_baseline():
    frame = studies.table(6, times=(-10, 0, 1, 2))
    raised(frame, ["m0"], 8, (frame["group"] == "treated") & (frame["time"] >= 0))
    assert "m0" in of_kind(mk.changes.fit(studies.study(frame)), "response")
    fit = mk.changes.fit(studies.study(frame), baseline=0)
    assert "m0" not in of_kind(fit, "response")
    assert (fit.estimates.query("time == 0")["change"] == 0).all()


def test_randomised_groups_that_differ_at_the_baseline_get_a_caution(stepped):
    fit = mk.changes.fit(studies.study(stepped[0]), randomised=True)
    assert any("already differ at the baseline" in text for text in fit.warnings)
    assert not mk.changes.fit(studies.study(studies.table()), randomised=True).warnings


def test_responses_of_random_shapes_form_no_pattern():
    frame = studies.table(8, times=range(6), features=150)
    shapes = np.random.default_rng(2).normal(0, 1.5, (6, 60))
    treated = (frame["group"] == "treated").to_numpy()[:, None]
    frame.loc[:, "m0":"m59"] *= 2 ** (treated * shapes[frame["time"]])
    fit = mk.changes.fit(studies.study(frame))
    assert len(of_kind(fit, "response")) > 50
    assert fit.patterns.empty
    assert any("no pattern" in line for line in fit.findings)


def test_survivors_of_sepsis_differ(shared):
    fit = mk.changes.fit(mk.load(shared / "studies/sepsis.yml"))
    assert len(of_kind(fit, "response", "constant gap", "difference")) >= 25


def test_rat_fat_changes_with_training_and_not_with_shuffled_weeks(shared):
    study = mk.load(shared / "studies/motrpac.yml")
    found = mk.changes.fit(study).tests.query("question == 'time' and q < 0.05")["group"]
    assert (found == "Female").sum() >= 95
    assert (found == "Male").sum() >= 25
    rng = np.random.default_rng(0)
    with_response = 0
    for _ in range(10):
        weeks = study.samples.groupby("group")["time"].transform(rng.permutation)
        q = listed(study.replace(samples=study.samples.assign(time=weeks)))
        with_response += (q.query("question == 'response'")["q"] < 0.05).any()
    assert with_response <= 2


@pytest.mark.validation
@pytest.mark.parametrize("source", claims.HELD_OUT)
def test_null_p_values_hold_down_to_a_thousandth(shared, source):
    p = np.hstack([claims.null_p(Scenario(source, (n, n), 5), 200) for n in (3, 4, 6)])
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.015)
    assert (p < 0.01).mean() < 0.015
    assert (p < 0.001).mean() < 0.002
