"""Pathways, patterns, ASCA and power, against planted truths and closed forms."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metabkit as mk
from metabkit.changes.patterns import shape_name
from metabkit.charts import PALETTE
from metabkit.core.errors import InputError
from metabkit.pathways.collection import Pathway, Pathways

IN_B = " in b, little change in a"
SHAPES = {
    "early peak": [0, 1, 0.3, 0, 0],
    "late fall": [0, 0, 0, -0.2, -1],
    "early rise": [0, 1, 1, 1, 1],
}
PLOTS = "pathways", "members", "network", "patterns", "variation", "components", "power"


def simulate(effects=(), subjects=6, times=5, features=80, groups="ab", seed=0):
    """Subjects' levels and noise of SD 1. The first features of the last group get `effects`."""
    rng = np.random.default_rng(seed)
    count = subjects * len(groups)
    cube = rng.normal(size=(count, times, features)) + rng.normal(10, 1, (count, 1, features))
    cube[-subjects:, :, : len(effects)] += np.reshape(effects, (-1, times)).T
    samples = pd.DataFrame(
        {
            "subject": np.repeat(np.arange(count), times).astype(str),
            "group": np.repeat(list(groups), subjects * times),
            "time": np.tile(np.arange(times, dtype=float), count),
        }
    ).rename(index="s{}".format)
    values = pd.DataFrame(cube.reshape(-1, features), samples.index).add_prefix("m")
    return mk.Study(values, samples, pd.DataFrame(index=values.columns), control="a", log_base=2.0)


def named(start, stop):
    return [f"m{i}" for i in range(start, stop)]


def draw_all(fit):
    for name in PLOTS:
        assert getattr(fit, f"plot_{name}")().to_dict(validate=False)["title"]["text"]


@pytest.fixture(scope="module", autouse=True)
def few_rounds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("metabkit.changes.power._ROUNDS", (3, 8))
        yield


@pytest.fixture(scope="module")
def shaped():
    effects = 6 * np.repeat(list(SHAPES.values()), [12, 10, 8], axis=0)
    chain = np.abs(np.subtract.outer(range(4), range(4))).astype(float)
    items = (
        Pathway("chain", tuple(named(0, 4)), chain),
        Pathway("quiet", ("m50", "m51"), chain[:2, :2]),
    )
    unlinked = Pathway("apart", tuple(named(12, 15)), np.where(np.eye(3), 0, np.inf))
    return mk.changes.fit(simulate(effects), Pathways(items, unlinked=(unlinked,)))


def test_small_changes_add_up_in_either_direction_but_one_member_is_no_pathway():
    sizes = np.r_[[0.75] * 15, [1.5, -1.5] * 8, 8]
    study = simulate(np.outer(sizes, SHAPES["early rise"]), subjects=8, features=120)
    sets = {"one way": named(0, 15), "two ways": named(15, 31), "one member": named(31, 37)}
    sets |= {f"quiet {i}": named(i, i + 10) for i in range(40, 120, 10)}
    found = mk.changes.fit(study, Pathways.from_sets(sets)).ranked_pathways().set_index("pathway")
    found = found[found["kind"] != "time only"]
    assert found["direction"].to_dict() == {"one way": "up", "two ways": "both"}
    assert (found["found_alone"] < found["members"] / 2).all()


def test_correlated_members_do_not_fake_a_pathway():
    study = simulate(features=240, times=3)
    values = 0.3 * study.values + np.repeat(study.values.to_numpy()[:, ::4], 4, axis=1)
    sets = Pathways.from_sets({f"p{i}": named(i, i + 4) for i in range(0, 240, 4)})
    fit = mk.changes.fit(study.replace(values=values), sets)
    assert (fit.pathways["p"] < 0.05).mean() < 0.08
    assert fit.ranked_pathways().empty
    assert any("No pathway was found" in line and "four times" in line for line in fit.findings)


def test_pathways_without_reactions_are_tested_and_icarh_stands_beside_them(shaped):
    icarh = pd.DataFrame(
        {
            "pathway": ["chain"],
            "group": "b",
            "q": 0.01,
            "correlation_control": 0.7,
            "correlation_group": 0.1,
        }
    )
    found = shaped.ranked_pathways(icarh).set_index("pathway")
    assert found["direction"].to_dict() == {"chain": "up", "apart": "down"}
    assert found.at["chain", "correlation"].startswith("changed from 0.70 to 0.10")
    assert found.at["apart", "correlation"] == "not tested"
    assert "from 0.70 to 0.10" in shaped.plot_pathways(icarh=icarh).to_json(validate=False)
    assert shaped.reactions[["feature", "neighbour"]].to_numpy().tolist() == [
        ["m0", "m1"],
        ["m1", "m2"],
        ["m2", "m3"],
    ]
    with pytest.raises(InputError, match='No pathway "chian"'):
        shaped.plot_members("chian")


def test_planted_shapes_are_recovered_and_named(shaped):
    pattern = shaped.features.set_index("feature")["pattern"][named(0, 30)]
    pattern = pattern.str.removesuffix(IN_B)
    assert (pattern == np.repeat(list(SHAPES), [12, 10, 8])).mean() > 0.9
    assert set(shaped.patterns["pattern"]) == {name + IN_B for name in SHAPES}
    assert shaped.patterns["stability"].min() > 0.8
    peak = shaped.patterns[shaped.patterns["pattern"] == "early peak" + IN_B]
    np.testing.assert_allclose(peak["mean"], 6 * np.array(SHAPES["early peak"]), atol=0.6)


def test_one_shape_at_many_sizes_is_one_pattern():
    fit = mk.changes.fit(simulate(np.outer(np.linspace(2, 9, 40), SHAPES["late fall"])))
    assert set(fit.patterns["pattern"]) == {"late fall" + IN_B}


@pytest.mark.parametrize(
    ("course", "name"),
    [
        ([0, -1], "fall"),
        ([0, 1, 2, 3, 4], "steady rise"),
        ([0, 0, 0, 1, 1, 1], "late rise"),
        ([0, -0.5, -1, -0.5, 0], "midway dip"),
        ([0, 1, 0, -1, -1], "rise, then fall"),
    ],
)
def test_shapes_have_plain_names(course, name):
    assert shape_name(np.array(course, dtype=float), np.arange(len(course))) == name


def test_asca_of_balanced_data_is_the_classical_decomposition(shaped):
    values, design = shaped.study.values, shaped.study.design
    z = (values - values.mean()) / values.std()
    time, group = (z.groupby(design[name]).transform("mean") for name in ("time", "group"))
    both = z.groupby([design["time"], design["group"]]).transform("mean") - time - group
    shares = shaped.variation.set_index("term")["share"]
    assert shares.sum() == pytest.approx(1)
    for term, effect in {"time": time, "group": group, "group × time": both}.items():
        assert shares[term] == pytest.approx((effect**2).sum().sum() / (z**2).sum().sum())
        axes = np.linalg.svd(effect, full_matrices=False)[2]
        for number, rows in shaped.loadings[shaped.loadings["term"] == term].groupby("component"):
            loading = rows["loading"].to_numpy()
            assert abs(loading @ axes[number - 1]) == pytest.approx(1)
            own = shaped.components.query("term == @term and component == @number")
            keys = ["time"] if term == "time" else ["group", "time"]
            scores = (effect @ loading).groupby([design[key] for key in keys]).mean()
            np.testing.assert_allclose(own["score"], scores, atol=1e-6)


def test_asca_bands_and_chance_match_the_known_noise():
    fit = mk.changes.fit(simulate([[0, 9, 9]], subjects=20, times=3, features=1))
    own = fit.components.query("term == 'time'")
    margin = stats.t.ppf(0.975, 38) * np.sqrt(2 / 3 / 40) / fit.study.values["m0"].std()
    assert (own["upper"] - own["score"]).mean() == pytest.approx(margin, rel=0.2)
    null = mk.changes.fit(simulate(features=200, times=3)).variation.dropna()
    np.testing.assert_allclose(null["share"], null["chance"], rtol=0.25)


def test_power_matches_planted_studies_and_is_given_with_nothing_found():
    pilot = mk.changes.fit(simulate(times=2, features=200, subjects=8))
    assert "No feature" in pilot.findings[0]
    assert "-fold in a tenth of the features would have been found four times" in pilot.findings[0]
    found = []
    for seed in (1, 2, 3):
        study = simulate([[0, 1.7]] * 20, times=2, features=200, subjects=20, seed=seed)
        tests = mk.changes.fit(study).tests.query("question == 'difference'")
        found.append((tests["q"].iloc[:20] < 0.05).mean())
    assert pilot.power(subjects=20, fold_change=2**1.7) == pytest.approx(np.mean(found), abs=0.15)
    assert pilot.power(20, 3, share=0) < pilot.power(20, 3) < pilot.power(30, 3)
    assert pilot.power(20, 1 / 3) == pytest.approx(pilot.power(20, 3))


def test_power_is_for_the_features_that_are_mostly_detected_and_says_so():
    def fit(*effects, seed=0):
        study = simulate(*effects, times=2, features=200, subjects=12, seed=seed)
        limits = 0 * study.values + np.repeat([8.5, 12], [120, 80])  # 86% and 8% lie above
        low = study.values < limits
        study = study.replace(values=study.values.mask(low), limits=limits[low])
        return mk.changes.fit(mk.preprocess(study, zeros="censored"))

    pilot = fit()
    scope = f"for the 120 of {len(pilot.features)} features detected in most samples"
    assert scope in pilot.findings[0]
    assert scope in pilot.plot_power().to_json(validate=False)
    fold = float(re.search(r"change of ([\d.]+)-fold", pilot.findings[0])[1])
    assert pilot.power(12, fold) == pytest.approx(0.8, abs=0.03)
    effects = np.outer([1, -1] * 10, [0, np.log2(fold)])
    tests = [fit(effects, seed=seed).tests.query("question == 'difference'") for seed in (1, 2, 3)]
    assert np.mean([own["q"].iloc[:20] < 0.05 for own in tests]) == pytest.approx(0.8, abs=0.15)


def test_a_lone_comparison_has_the_colour_of_its_group(shaped):
    def colours(chart):
        scale = chart.encoding.color.to_dict()["scale"]
        return dict(zip(scale["domain"], scale["range"], strict=True))

    for layer in shaped.plot_list().vconcat[0].layer[1:]:
        assert colours(layer)["b against a"] == PALETTE[shaped.study.groups.index("b")]


@pytest.mark.parametrize(
    "given",
    [{"subjects": 1}, {"subjects": 2.5}, {"fold_change": 0}, {"fold_change": "2"}, {"share": 2}],
)
def test_power_refuses_what_can_mean_nothing(shaped, given):
    with pytest.raises(InputError, match=f"{next(iter(given))} is"):
        shaped.power(**given)


def test_a_saved_result_does_all_that_a_fresh_one_does(shaped, tmp_path):
    loaded = mk.changes.load(shaped.save(tmp_path))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "power.csv"), loaded.power())
    assert loaded.power(5, 2) == shaped.power(5, 2)
    draw_all(loaded)
    strict = loaded.with_thresholds(q_threshold=1e-30)
    assert strict.patterns.empty
    assert strict.features["pattern"].isna().all()
    assert strict.ranked_pathways().empty
    draw_all(strict)
    back = strict.with_thresholds(q_threshold=0.05)
    assert back.findings == shaped.findings
    np.testing.assert_allclose(back.patterns["mean"], shaped.patterns["mean"])


def design_of(kind):
    effects = 5 * np.tile([0, 1, 1, 1], (6, 1))
    groups = {"one group": "a", "crossed": "abcd"}.get(kind, "ab")
    study = simulate(effects, subjects=4, times=4, features=20, groups=groups)
    samples, values, rng = study.samples.copy(), study.values, np.random.default_rng(1)
    if kind == "own times":
        samples["time"] += rng.uniform(0, 0.6, len(samples)).round(3)
    if kind == "destructive":
        samples["subject"] = samples.index
    if kind == "dose":
        samples = samples.assign(dose=values["m0"], group="a")
    if kind == "crossed":
        second = samples["group"].isin(["b", "d"])
        samples = samples.assign(
            diet=np.where(samples["group"] > "b", "x", "y"), sex=np.where(second, "f", "m")
        )
        return study.replace(samples=samples, factors=("diet", "sex"))
    if kind == "one time":
        last = samples["time"] == 3
        return study.replace(values=values[last], samples=samples[last].drop(columns="time"))
    if kind == "censored":
        low = values < 9.5
        study = study.replace(values=values.mask(low), limits=(0 * values + 9.5).where(low))
        return mk.preprocess(study, zeros="censored")
    if kind == "gaps":
        values = values.mask(rng.random(values.shape) < 0.2).assign(m18=np.nan, m19=1.0)
    return study.replace(samples=samples, values=values)


@pytest.mark.parametrize(
    "kind",
    ["own times", "destructive", "crossed", "one group", "one time", "dose", "censored", "gaps"],
)
def test_every_design_is_answered(kind):
    sets = Pathways.from_sets({"moved": named(0, 6), "quiet": named(12, 20), "absent": ["x", "y"]})
    fit = mk.changes.fit(design_of(kind), sets)
    assert fit.ranked_pathways()[["pathway", "direction"]].iloc[0].tolist() == ["moved", "up"]
    assert fit.variation["share"].sum() == pytest.approx(1)
    assert fit.power(12, 1.05) < 0.2 < 0.8 < fit.power(12, 100)
    assert fit.patterns.empty == (kind == "one time") or kind == "dose"
    draw_all(fit)


def test_without_pathways_the_chart_says_so(shaped):
    bare = replace(shaped, pathways=shaped.pathways[:0], members=shaped.members[:0])
    assert "No pathways with measured members" in bare.plot_pathways().to_json(validate=False)
