import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.decomposition import PCA

import metabkit as mk
from metabkit import bundled
from metabkit.charts import rendering
from metabkit.quality import flags


def simulate(seed=0, between=1.5, subjects=12, times=5, features=60):
    """Log2 values with a level per subject, a time course and a strong response in one group."""
    rng = np.random.default_rng(seed)
    design = pd.DataFrame(
        [(f"s{s}", "ab"[s % 2], float(t)) for s in range(subjects) for t in range(times)],
        columns=["subject", "group", "time"],
    )
    logs = 15 + rng.normal(0, 0.4, (len(design), features))
    logs += np.repeat(rng.normal(0, 0.4 * between, (subjects, features)), times, axis=0)
    logs += np.tile(rng.normal(0, 0.3, (times, features)), (subjects, 1))
    frame = design.join(pd.DataFrame(2**logs).add_prefix("m"))
    return frame.set_axis(design["subject"] + "_" + design["time"].map("{:g}".format))


FEATURES = [f"m{n}" for n in range(60)]


def study_of(frame, **keywords):
    roles = {name: name for name in ("subject", "group", "time") if name in frame}
    return mk.Study.from_frame(frame, **roles, **keywords)


def named(frame):
    samples = flags.flag_samples(mk.preprocess(study_of(frame)), mk.quality.Settings()).samples
    return dict(samples.loc[samples["flag"] != "", ["sample", "flag"]].to_numpy())


@pytest.fixture(scope="module")
def faulty():
    frame = simulate()
    frame.loc["s0_1", FEATURES] /= 20
    frame.loc["s1_2", FEATURES[5:]] = np.nan
    frame.loc["s2_3", FEATURES] = (1.5 * frame.loc["s3_3", FEATURES].astype(float)).round(1)
    frame.loc[["s4_0", "s7_4"], FEATURES] = frame.loc[["s7_4", "s4_0"], FEATURES].to_numpy()
    frame.loc["s8_2", FEATURES] *= 2 ** np.random.default_rng(1).normal(0, 3, 60)
    return frame.assign(again=frame["m9"], run_order=np.arange(60.0))


@pytest.fixture(scope="module")
def fit(faulty):
    return mk.quality.fit(study_of(faulty, other=["run_order"]))


def test_each_fault_is_named_with_its_reason_and_nothing_is_removed(fit):
    found = fit.flagged.set_index("sample")
    assert found[["flag", "resembles"]].apply(tuple, axis=1).to_dict() == {
        "s0_1": ("outlier", ""),
        "s1_2": ("sparse", ""),
        "s2_3": ("duplicate", "s3_3"),
        "s3_3": ("duplicate", "s2_3"),
        "s4_0": ("swap", "s7"),
        "s7_4": ("swap", "s4"),
        "s8_2": ("outlier", ""),
    }
    assert "times lower" in found.at["s0_1", "reason"]
    assert len(fit.study.values) == 60
    assert fit.features.query("duplicate_of != ''")[
        ["feature", "duplicate_of"]
    ].values.tolist() == [["again", "m9"]]


def test_sound_studies_have_no_flag():
    assert [named(simulate(seed, between=seed / 4)) for seed in range(8)] == [{}] * 8
    small = [named(simulate(seed, 0.5, subjects=6, times=4, features=15)) for seed in range(20)]
    assert sum(map(bool, small)) <= 2


def test_a_response_that_a_group_shares_is_no_outlier():
    frame = simulate()
    frame.loc[(frame["group"] == "b") & (frame["time"] == 2), FEATURES[:40]] *= 30
    assert named(frame) == {}


def test_it_says_when_a_swap_would_not_show(fit):
    alike = mk.quality.fit(study_of(simulate(between=0)))
    assert alike.swap_power < 0.1 < 0.9 < fit.swap_power
    assert any("too alike for a swap to show" in line for line in alike.findings)
    assert alike.warnings == []


def test_it_works_without_a_design(faulty):
    found = named(faulty[FEATURES])
    assert set(found) == {"s0_1", "s1_2", "s2_3", "s3_3", "s8_2"}


@pytest.mark.parametrize("shape", [(1, 1), (2, 60), (60, 1), (4, 3)])
def test_a_tiny_table_is_described_and_drawn(shape):
    fit = mk.quality.fit(study_of(simulate()[FEATURES].iloc[: shape[0], : shape[1]]))
    assert fit.flagged.empty
    for plot in (fit.plot_outliers, fit.plot_drift, fit.plot_pca):
        assert plot().to_dict(validate=False)["title"]


def test_components_and_drift_agree_with_other_programs():
    frame = simulate()[FEATURES]
    order = np.random.default_rng(3).permutation(60)
    frame["m0"] *= 2 ** (order / 10)
    fit = mk.quality.fit(study_of(frame.assign(place=order), other=["place"]), run_order="place")
    logs = np.log2(frame)
    peer = PCA(2, svd_solver="full").fit(scaled := stats.zscore(logs.to_numpy(), ddof=1))
    assert np.allclose(fit.explained[:2], peer.explained_variance_ratio_)
    assert np.allclose(fit.samples[["PC1", "PC2"]].abs(), abs(peer.transform(scaled)))
    tests = [stats.spearmanr(order, logs[name]) for name in FEATURES]
    assert np.allclose(fit.features["drift"], [test.statistic for test in tests])
    q = stats.false_discovery_control([test.pvalue for test in tests])
    assert np.allclose(fit.features["q_drift"], q)
    with pytest.raises(mk.InputError, match=r'"s0" of sample "s0_0" is no number'):
        mk.quality.fit(study_of(simulate()), run_order="subject")


def test_a_saved_result_opens_whole_and_draws(fit, tmp_path):
    again = mk.quality.load(fit.save(tmp_path))
    pd.testing.assert_frame_equal(again.samples, fit.samples)
    pd.testing.assert_frame_equal(again.features, fit.features)
    assert again.swap_power == fit.swap_power
    for name in ("outliers", "swaps", "missing", "totals", "drift", "pca"):
        assert "s4_0" in str(rendering.render(getattr(again, f"plot_{name}")().to_dict()))
    with pytest.raises(mk.InputError, match='no column "bach"'):
        fit.plot_pca("bach")


def test_other_reports_mention_a_flagged_sample_until_it_is_excluded(tmp_path):
    frame = simulate()
    frame.loc["s0_1", FEATURES] *= 50
    frame.rename_axis("sample").to_csv(tmp_path / "table.csv")
    for overrides, mentioned in (({}, True), ({"exclude": ["s0_1"]}, False)):
        given = {"study_file": tmp_path / "table.csv", "overrides": overrides}
        run = mk.report.start("normalize", given)
        assert ("s0_1&#34; (outlier)" in run.findings(run.fit()).html) == mentioned


def test_the_demo_is_sound():
    fit = mk.quality.fit(mk.load(bundled.demo_file()))
    assert (len(fit.flagged), fit.warnings) == (0, [])


def test_the_seals_have_17_duplicate_features(shared):
    fit = mk.quality.fit(mk.load(shared / "studies" / "seals.yml"))
    assert (fit.features["duplicate_of"] != "").sum() == 17
