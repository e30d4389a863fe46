"""Known effects in each design, as tables, sentences and charts give them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import vl_convert
from numpy.testing import assert_allclose

import metabkit as mk
from metabkit.core.study import Caution
from metabkit.normalize.method import check
from metabkit.project.opening import Project
from tests.normalize.helpers import logged, three_groups

SIZE = re.compile(r"([\d.]+)-fold (higher|lower), 95% interval ([\d.]+) to ([\d.]+)")


def fit_case(name, folder, columns):
    data = Path(__file__).parent / "cases" / f"{name}.csv"
    (folder / "data.csv").write_bytes(data.read_bytes())
    (folder / "study.yml").write_text(f"data: data.csv\ncolumns: {{{columns}}}\n", encoding="utf-8")
    return Project.open(folder / "study.yml").fit("normalize")


def sizes(sentence):
    """Each stated interval, as ratios."""
    for _, direction, *ends in SIZE.findall(sentence):
        yield sorted(float(end) ** (1 if direction == "higher" else -1) for end in ends)


def drawn(chart):
    return vl_convert.vegalite_to_svg(chart.to_dict())


def test_one_group_has_a_direction_and_a_size(tmp_path):
    fit = fit_case("prepost_no_direction", tmp_path, "subject: subject, time: time")
    assert re.search(r"m0 \(at time 1 compared with time 0: [\d.]+-fold higher", fit.findings[0])
    doubles, halves = sizes(fit.findings[0])
    assert 1.5 < doubles[0] < 2 < doubles[1]
    assert halves[0] < 0.5 < halves[1] < 0.7
    assert set(fit.ranked()["feature"][:2]) == {"m0", "m1"}


def test_a_large_effect_in_three_subjects_is_found(tmp_path):
    fit = fit_case("large_effect_not_found", tmp_path, "subject: subject, group: group, time: time")
    assert any(
        text.startswith("high differs from control in 1 feature: m0") for text in fit.findings
    )
    assert set(fit.screened["feature"]) == {"m0"}


def test_own_times_give_a_curve(tmp_path):
    fit = fit_case("irregular_times", tmp_path, "subject: subject, group: group, time: day")
    assert check(fit.study, settings=fit.settings) == 60
    assert (fit.effects.query("effect == 'time'")["q_mixed"] < 0.05).all()
    for _, rows in fit.means.groupby("feature"):
        assert 1 / np.polyfit(rows["time"], rows["mean"], 1)[0] == pytest.approx(150, rel=0.1)
    assert fit.contrasts["p_mixed"].notna().all()
    svg = drawn(fit.plot_means("m0"))
    assert svg.count("X-axis titled 'Time (day)' for a linear scale") == 2
    assert max(path.count("L") for path in re.findall(r' d="([^"]*)"', svg)) > 20


def test_crossed_factors_and_their_interaction(tmp_path):
    columns = "sample: sample, group: [Genotype, Watered], time: day"
    fit = fit_case("crossed_factors", tmp_path, columns)
    rows = fit.effects.query("effect == 'Genotype × Watered × time'")
    assert (fit.effects["q_mixed"] < 0.05).all()
    assert ((rows["lower"] < -3) & (rows["upper"] > -3)).all()
    assert fit.findings[0].startswith("The effect of Genotype depends on Watered")
    assert not fit.warnings


def test_a_combination_that_was_not_studied_leaves_the_rest_of_an_effect():
    combinations = [("a", "x"), ("a", "y"), ("b", "x"), ("b", "y"), ("c", "x")]
    samples = pd.DataFrame(combinations * 4, columns=["A", "B"])
    samples["group"] = samples["A"] + " / " + samples["B"]
    y = np.random.default_rng(0).normal(0, 0.1, 20) + 2 * (samples["group"] == "b / y")
    effects = mk.normalize.fit(logged(y, samples, factors=("A", "B"))).effects.set_index("effect")
    assert effects["df_numerator"].to_dict() == {"group": 4, "A": 1, "A × B": 1}
    assert effects.loc["A × B", "difference"] == pytest.approx(2, abs=0.3)


def test_a_stated_size_is_the_tested_one():
    study = three_groups(features=1)
    y = study.values["0"] + 3 * (study.samples["group"] == "b")
    y.iloc[8] += 6  # it dominates the arithmetic mean
    fit = mk.normalize.fit(logged(y.to_frame(), study.samples), random="Batch")
    row = fit.screened.query("group == 'b'").iloc[0]
    assert row["fold_change"] > row["fold_upper"]
    assert f"{row['fold']:.3g}-fold higher" in fit.findings[1]
    assert f">{row['fold']:.3g}<" in drawn(fit.plot_means("0"))
    (points,) = fit.plot_volcano(group="b").to_dict()["datasets"].values()
    assert points[0]["x"] == pytest.approx(row["difference"], abs=1e-5)


@pytest.fixture(scope="module")
def censored():
    sim = mk.normalize.simulate(features=150, affected=150, batch_sd=0.5, missing=0)
    values = sim.study.values.copy()
    values.iloc[(sim.study.samples["group"] == "control").to_numpy(), 0] -= 20
    limit = values.quantile(0.35)
    limit.iloc[:2] = values.iloc[:, 0].median(), 99
    below = values < limit
    study = sim.study.replace(values=values.mask(below), limits=(0 * values + limit).where(below))
    return sim, study, mk.normalize.fit(study, fixed="Mass", random="Batch")


def test_censored_effects_keep_their_size(censored):
    fit = censored[2]
    rows = fit.contrasts.query("time == 3")[2:]
    assert rows["difference"].mean() == pytest.approx(2, rel=0.05)
    means = fit.means.query("time == 3").pivot(index="feature", columns="group", values="mean")
    assert_allclose((means["treated"] - means["control"])[rows["feature"]], rows["difference"])
    assert fit.exceptions["note"][0].startswith("never detected")


def test_limits_move_with_the_values(censored):
    _, study, fit = censored
    assert fit.study.limits.isna().equals(study.limits.isna())
    shift = (fit.study.values - study.values).fillna(fit.study.limits - study.limits)
    terms = np.column_stack([pd.get_dummies(study.samples["Batch"]), study.samples["Mass"]])
    assert shift.std().median() > 0.2
    assert_allclose(terms @ np.linalg.lstsq(terms.astype(float), shift)[0], shift, atol=1e-9)


def test_a_feature_absent_from_one_group_is_a_finding_with_a_bound(censored, tmp_path):
    fit = mk.normalize.load(censored[2].save(tmp_path))
    name = fit.study.values.columns[0]
    rows = fit.contrasts[fit.contrasts["feature"] == name]
    assert (rows["q_mixed"] < 0.05).all()
    assert rows["lower"].between(3, 20).all()
    assert (rows["upper"] == np.inf).all()
    assert "≥" in drawn(fit.plot_means(name))
    for chart in (fit.plot_means(name), fit.plot_confounders(name), fit.plot_heatmap(top=5)):
        assert "below the limit of detection" in drawn(chart)
    alone = mk.normalize.fit(censored[1].select(features=[name]))
    assert re.search(
        r"at least [\d,.]+-fold higher, 95% interval [\d,.]+ or more", alone.findings[1]
    )


@pytest.mark.parametrize("followed", [True, False])
def test_censoring_does_not_turn_a_constant_gap_into_a_response(followed):
    subject, time = np.divmod(np.arange(64), 4)
    samples = {"group": np.repeat(["a", "b"], 32), "time": time * 1.0}
    samples |= {"subject": subject.astype(str)} if followed else {}
    y = np.random.default_rng(0).normal(0, 0.5, (64, 40)) + (time + 2.5 * (subject > 7))[:, None]
    y[:, :4] += (2 * (subject > 7) * (time == 3))[:, None]
    study = logged(np.where(y < 2, np.nan, y), samples)
    fit = mk.normalize.fit(
        study.replace(limits=study.values.isna().map({True: 2.0}.get).astype(float))
    )
    found = fit.effects.query("effect == 'group × time' and q_mixed < 0.05")["feature"].astype(int)
    assert (found < 4).sum() >= 3
    assert (found >= 4).sum() <= 1


def test_cautions_of_the_study_head_the_warnings():
    study = three_groups(Batch=np.repeat(list("wxyz"), 6))
    fit = mk.normalize.fit(
        study.with_cautions([Caution("already-logged", "Look.")]), random="Batch"
    )
    assert fit.warnings[0] == "Look."
    assert len(fit.warnings) == 2


def test_alpha_is_the_former_name_of_q_threshold():
    fit = mk.normalize.fit(three_groups(), alpha=0.2)
    assert fit.settings.q_threshold == fit.settings.alpha == 0.2
    assert fit.with_screen(alpha=0.1).settings.chosen() == {"q_threshold": 0.1}
    assert "rate of 10%" in fit.with_screen(q_threshold=0.1).findings[0]
