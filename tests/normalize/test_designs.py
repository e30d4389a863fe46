"""Designs of every shape, awkward features, and what is refused."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import metabkit as mk
from metabkit import bundled
from metabkit.normalize.method import check, normalized_study
from metabkit.project.opening import Project
from tests.normalize.helpers import logged, three_groups, without

TERMS = {"fixed": ["Mass"], "random": ["Batch"]}


def test_demo_effects_are_found():
    fit = Project.open(bundled.demo_file()).fit("normalize")
    truth = pd.read_csv(bundled.folder("data") / "truth/features.csv", index_col="feature")
    planted = truth["treatment"][truth["treatment"] != 0]
    found = fit.contrasts.query("q_mixed < 0.05")
    true = found[found["feature"].isin(planted.index) & (found["time"] > 0)]
    assert set(true["feature"]) == set(planted.index)
    assert (np.sign(true["difference"]) == np.sign(true["feature"].map(planted))).all()
    assert len(true) >= 0.9 * len(found)
    assert not fit.study.cautions + fit.warnings
    assert fit.qc["cv_after"].median() < fit.qc["cv_before"].median() / 2


def test_planted_interaction_comes_through_unbiased():
    sim = mk.normalize.simulate(features=600, affected=600, effect=1, overlap=0.6)
    fit = mk.normalize.fit(sim.study, **TERMS)
    means = fit.means.pivot(index=["feature", "time"], columns="group", values="mean")
    error = (means["treated"] - means["control"]) - sim.truth.set_index(["feature", "time"])[
        "difference"
    ]
    by_time = error.groupby("time")
    assert (by_time.mean().abs() < 3 * by_time.sem()).all()
    rows = fit.contrasts.merge(sim.truth, on=["feature", "time"], suffixes=("", "_true"))
    assert 0.93 < rows["difference_true"].between(rows["lower"], rows["upper"]).mean() < 0.97


def test_subject_differences_survive_a_between_subject_covariate():
    sim = mk.normalize.simulate(subjects=20, subject_sd=2, missing=0)
    samples = sim.study.samples
    sex = samples["subject"].str[-1].astype(int).mod(2).map({0: "F", 1: "M"})
    study = sim.study.replace(samples=samples.assign(Sex=sex))
    for random in (["Batch"], ["Batch", "subject"]):
        after = mk.normalize.fit(study, fixed=["Mass", "Sex"], random=random).study.values
        spreads = [x.groupby(samples["subject"]).mean().var().mean() for x in (after, sim.clean)]
        assert spreads[0] == pytest.approx(spreads[1], rel=0.05)


def test_qcs_are_corrected_but_shape_nothing():
    study = three_groups()
    pooled = pd.DataFrame(
        {"Batch": ["B0", "B1", "B2", "B9"], "group": "QC"}, ["q0", "q1", "q2", "q9"]
    )
    samples = pd.concat([study.samples.assign(qc=False), pooled.assign(qc=True)])
    both = logged(np.r_[study.values, np.full((4, 6), 30)], samples)
    fit, alone = mk.normalize.fit(both, **TERMS), mk.normalize.fit(study, **TERMS)
    pd.testing.assert_frame_equal(fit.contrasts, alone.contrasts)
    assert (fit.study.values.loc["q9"] == 30).all()
    fit = mk.normalize.fit(both, random="Batch")
    shift = fit.study.values - both.values
    assert_allclose(shift.loc[["q0", "q1", "q2"]], shift.iloc[:3], atol=1e-12)
    assert any("agree less" in text for text in fit.warnings)


def test_normalized_study_is_the_fits_study():
    study, settings = mk.normalize.simulate(features=20).study, mk.normalize.Settings(**TERMS)
    quick, full = (
        normalized_study(study, settings),
        mk.normalize.fit(study, settings=settings).study,
    )
    pd.testing.assert_frame_equal(quick.values, full.values)
    assert (quick.raw, quick.steps) == (study.raw, full.steps)
    assert quick.values.isna().equals(study.values.isna())
    assert normalized_study(study, mk.normalize.Settings()) is study


def test_row_order_does_not_matter():
    study = mk.normalize.simulate(features=20, groups=3).study
    order = np.random.default_rng(0).permutation(len(study.values))
    other = logged(study.values.iloc[order], study.samples.iloc[order], control="control")
    one, two = (mk.normalize.fit(each, **TERMS).contrasts for each in (study, other))
    pd.testing.assert_frame_equal(one, two, rtol=1e-4)


def test_numbers_can_be_labels_and_names_are_lenient():
    study = three_groups(Run=np.tile([1.0, 2, 3, 4], 6))
    labels = mk.normalize.fit(study, fixed=" run", categorical="Run")
    assert_allclose(labels.study.values, mk.normalize.fit(study, fixed="Batch").study.values)
    assert_allclose(labels.study.values.groupby(study.samples["Run"]).mean().std(), 0, atol=1e-12)
    assert_allclose(labels.study.values.mean(), study.values.mean())
    assert "straight line" in mk.normalize.fit(study, fixed="Run").warnings[0]


def test_replicates_in_a_time_course_are_not_extra_subjects():
    study = mk.normalize.simulate(features=10, missing=0, subject_sd=1).study
    noise = np.random.default_rng(0).normal(0, 0.1, study.values.shape)
    twice = logged(
        np.r_[study.values + noise, study.values - noise],
        pd.concat([study.samples] * 2, ignore_index=True),
    )
    fit, once = mk.normalize.fit(twice), mk.normalize.fit(study)
    assert_allclose(fit.contrasts[["se", "df"]], once.contrasts[["se", "df"]], rtol=1e-4)
    assert len(fit.by_subject) == len(study.values)


@pytest.mark.parametrize(
    ("absent", "effects", "words"),
    [
        (["group"], {"time"}, "one group"),
        (["group", "time"], set(), "one group"),
        (["subject"], {"group", "time", "group × time"}, "count as independent"),
        (["subject", "group", "time"], set(), "one group"),
    ],
)
def test_designs_that_lack_a_column(absent, effects, words, tmp_path):
    fit = mk.normalize.fit(
        without(mk.normalize.simulate(features=5, affected=1).study, *absent), **TERMS
    )
    assert set(fit.effects["effect"]) == effects
    assert words in repr(fit)
    again = mk.normalize.load(fit.save(tmp_path))
    assert again.by_subject.columns[0] == "subject"
    for name in (name for name in dir(again) if name.startswith("plot_")):
        assert getattr(again, name)().to_dict(validate=False)["title"]


def test_an_empty_cell_leaves_the_rest_testable():
    study = mk.normalize.simulate(features=5, affected=0, groups=3, missing=0).study
    kept = study.samples.query("not (group == 'treated2' and time == 3)").index
    fit = mk.normalize.fit(study.select(samples=list(kept)), **TERMS)
    assert len(fit.contrasts) == fit.contrasts["q_mixed"].count() == 5 * 10
    ranks = fit.effects.groupby("effect")["df_numerator"].max().to_dict()
    assert ranks == {"group": 1, "time": 2, "group × time": 5}


@pytest.mark.parametrize("engine", ["batched", "statsmodels"])
def test_awkward_features_are_listed_and_harm_no_other(engine):
    study = three_groups(features=1)
    y, group, batch = study.values["0"], study.samples["group"], study.samples["Batch"]
    awkward = {
        "constant": y * 0 + 3.3,
        "single group": y.where(group == "b"),
        'single level of "Batch"': y.where(batch == "B2"),
        "too few values": y.where(np.arange(24) % 8 == 0),
        "no residual variation": batch.str[1].astype(float) ** 2,
        "cannot be told from group": y.where((group + batch).isin(["aB0", "bB1", "cB2"])),
        "2 comparisons not tested": y.where((group != "c") | (np.arange(24) == 23)),
    }
    if engine == "statsmodels":
        del awkward["no residual variation"]
    fit = mk.normalize.fit(
        logged({"0": y, **awkward}, study.samples), random="Batch", engine=engine
    )
    notes = fit.exceptions.set_index("feature")["note"]
    assert set(notes.index) == set(awkward)
    assert all(reason in note for reason, note in notes.items())
    assert (fit.study.values["constant"] == 3.3).all()
    tested = fit.contrasts.dropna(subset=["p_mixed", "p_tukey"], how="all")["feature"]
    assert set(tested) == {"0", 'single level of "Batch"', "2 comparisons not tested"}
    alone = mk.normalize.fit(study, random="Batch")
    assert_allclose(fit.contrasts["p_mixed"][:3], alone.contrasts["p_mixed"], atol=1e-4)
    assert '"constant"' in fit.study.steps[-1].summary


def test_a_nearly_saturated_fit_is_not_tested():
    samples = {
        "subject": list("ABABABC"),
        "time": [0.0, 0, 1, 1, 2, 2, 2],
        "Batch": list("xyyxxxy"),
    }
    values = [-1.401, -1.436, -0.704, -0.739, -0.391, -0.426, 0.738]
    fit = mk.normalize.fit(logged(values, samples), random="Batch")
    assert fit.effects["q_mixed"].isna().all()
    assert "not tested" in fit.exceptions["note"][0]


def test_detection_includes_features_that_preprocessing_dropped():
    study = three_groups(features=3)
    values = 2**study.values
    values.loc[study.samples["group"] != "c", "1"] = 0
    values.iloc[16, 1] = 0
    raw = study.replace(values=values, raw=None, log_base=None)
    fit = mk.normalize.fit(mk.preprocess(raw, min_detected=1))
    found = fit.detection.query("q < 0.05")
    assert (
        found[["feature", "group", "detected", "detected_reference"]].values.tolist()
        == [["1", "c", 7 / 8, 0]] * 2
    )
    assert mk.normalize.fit(mk.preprocess(raw, log="none")).detection.empty


def test_partial_aliasing_is_told_here_and_to_later_analyses():
    assert not mk.normalize.fit(three_groups(), random="Batch").warnings
    for batches in (np.repeat(list("wxyz"), 6), np.repeat(list("uvwxyz"), 4)):
        fit = mk.normalize.fit(three_groups(Batch=batches), random="Batch")
        assert '"Batch" is partly aliased with group' in fit.warnings[0]
        assert '"Batch"' in fit.study.cautions[0]


@pytest.mark.parametrize(("split", "told"), [(4, False), (5, False), (6, True), (7, True)])
def test_later_analyses_are_cautioned_when_their_tests_would_fail(split, told):
    rng, first = np.random.default_rng(0), np.arange(8) < split
    batch = np.r_[first, ~first].astype(int)
    values = rng.normal(size=(16, 6000)) + rng.normal(0, 2, (2, 6000))[batch]
    study = logged(values, {"group": np.repeat(["a", "b"], 8), "Batch": batch})
    after = normalized_study(study, mk.normalize.Settings(random=["Batch"]))
    rejected = (stats.ttest_ind(after.values[:8], after.values[8:]).pvalue < 0.05).mean()
    print(f"{split}:{8 - split} rejects {rejected:.3f}")
    assert bool(after.cautions) == told == (rejected > 0.08)


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (None, {"random": "Bach"}, 'no column "Bach". Did you mean "Batch"'),
        (None, {"fixed": "Batch", "random": "batch"}, "named twice"),
        (None, {"categorical": "Batch"}, "Add it under fixed"),
        (None, {"random": "Mass"}, "differs in every sample"),
        (np.r_[20.5, np.arange(23) + 20.5], {"random": "X"}, "differs in nearly every sample"),
        (None, {"kegg_column": "id"}, "no annotation"),
        (np.repeat(list("xyz"), 8), {"random": "X"}, "fully aliased with group"),
        (np.repeat([1.0, 5, 6], 8), {"fixed": "X"}, "fully aliased with group"),
        (np.repeat(list("uvwxyz"), 4), {"fixed": "X"}, "fully aliased with group"),
        (np.tile(list("wxyz"), 6), {"random": ["Batch", "X"]}, "split the samples alike"),
        (np.tile(list("xy"), 12), {"fixed": "Batch", "random": "X"}, "says nothing"),
        ([np.nan, *range(23)], {"fixed": "X"}, 'no value for "r0"'),
        (["2O", *map(str, range(23))], {"fixed": "X"}, '"2O" for sample "r0"'),
    ],
)
def test_refusals(column, options, message):
    with pytest.raises(mk.InputError, match=message):
        check(three_groups(X=column), settings=mk.normalize.Settings.parse(options))


def test_a_model_with_nothing_left_for_noise_is_refused():
    with pytest.raises(mk.InputError, match="several samples per group and time"):
        mk.normalize.fit(mk.normalize.simulate(subjects=1).study)


def test_check_loads_no_heavy_library():
    code = (
        "import sys; import metabkit.normalize.method;"
        "sys.exit(bool({'numba', 'pymc', 'altair', 'statsmodels'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def caged(cage_of, seed, effect):
    """Two groups of 12 at three times. The cages' SD equals the noise, and 20 features differ."""
    rng, (subject, time) = np.random.default_rng(seed), np.divmod(np.arange(72), 3)
    cage, treated = cage_of(subject, time), subject >= 12
    values = rng.normal(size=(72, 200)) + rng.normal(size=(6, 200))[cage]
    values[:, :20] += effect * (treated + time)[:, None]
    design = {"subject": subject.astype(str), "group": np.where(treated, "b", "a"), "time": time}
    table = pd.DataFrame(design | {"cage": [f"c{number}" for number in cage]})
    table = table.join(pd.DataFrame(values).add_prefix("m")).rename(index="s{}".format)
    study = mk.Study.from_frame(table, subject="subject", group="group", time="time")
    return mk.normalize.fit(mk.preprocess(study, logged=2), random="cage")


def test_cages_within_groups_are_the_units_of_the_test():
    fits = [caged(lambda subject, _: subject // 4, seed, 6) for seed in range(3)]
    found = np.array(
        [fit.contrasts.groupby("feature", sort=False)["q_mixed"].min() for fit in fits]
    )
    assert all(fit.contrasts["p_robust"].notna().all() for fit in fits)
    assert (found[:, :20] < 0.05).mean() > 0.7
    assert (found[:, 20:] < 0.05).sum() <= 3


def test_batches_within_times_give_the_test_of_time_their_degrees_of_freedom():
    fit = caged(lambda subject, time: 2 * time + subject % 2, 0, 0)
    effect = fit.effects.query("effect == 'time'")
    p = np.maximum(stats.f.sf(effect["f"], 2, 3), effect["p_mixed"])  # 6 batches less 3 times
    assert effect["p_robust"].isna().all()
    assert_allclose(effect["q_mixed"], stats.false_discovery_control(p))
