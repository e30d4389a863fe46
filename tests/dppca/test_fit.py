"""What a user gets from `fit`: tables, files, sentences, charts and refusals."""

import dataclasses
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import vl_convert

import metabkit as mk
from metabkit.bundled import demo_file
from metabkit.core.errors import InputError
from metabkit.core.study import Step
from metabkit.core.timecourse import arrange, simulated_study
from metabkit.dppca.method import check
from metabkit.project.opening import Project
from metabkit.sampling.convergence import verdict

pytestmark = pytest.mark.xdist_group("dppca")

QUICK = {"draws": 40, "warmup": 20, "chains": 2, "extensions": 0}
NAMES = ["PC(16:0/18:1)", "[M+H]+", "5'-AMP", "<b>x</b></script>", "=A1", "$x$", "007"]
CHARTS = [name for name in dir(mk.dppca.Result) if name.startswith("plot_")]


def small(change=None, groups=("a", "b"), subjects=5, **options):
    """A small study with awkward names, after `change` has edited its array."""
    truth = mk.dppca.simulate(
        **{"subjects": [subjects] * len(groups), "times": 4, "features": 7, **options}
    )
    course = arrange(truth.study, "DPPCA")
    values = course.values.copy()
    if change:
        change(values)
    ids = [f"{i:03}" for i in range(len(values))]
    series = pd.DataFrame({"subject": ids, "group": np.repeat(groups, subjects)})
    return simulated_study(values, series, course.times, title="Small", features=NAMES)


def svg(chart):
    spec = chart.to_dict()
    assert max(map(len, spec["datasets"].values())) < 5000
    return vl_convert.vegalite_to_svg(json.dumps(spec, allow_nan=False))


@pytest.fixture(scope="module")
def demo():
    return Project.open(demo_file()).fit("dppca")


@pytest.fixture(scope="module")
def reloaded(tmp_path_factory):
    def gaps(values):
        values[0, 1] = values[3, 2, 4] = values[5:, 3] = np.nan

    fit = mk.dppca.fit(small(gaps, groups=("all", "<i>b</i>")), **QUICK)
    folder = fit.save(tmp_path_factory.mktemp("dppca"))
    return fit, mk.dppca.load(folder), folder


def test_demo_converges_and_finds_what_was_planted(demo):
    assert verdict(demo.diagnostics)[0]
    truth = pd.read_csv(demo_file().parent / "truth/features.csv", encoding="utf-8")
    trends = demo.trends.merge(truth, on="feature")
    placebo, found = trends["group"] == demo.study.groups[0], trends["q"] < 0.05
    real = (trends["trend"] != 0) | (~placebo & (trends["treatment"] != 0))
    assert found[real].mean() > 0.8
    assert (~real[found]).mean() <= 0.1
    assert real[trends["influential"]].mean() > 0.8
    assert (trends.loc[placebo & (trends["trend"] != 0), "degree"] == 1).mean() > 0.7
    compared = demo.comparisons.merge(truth, on="feature")
    planted = compared["treatment"] != 0
    assert compared.loc[planted, "q"].max() < 0.01 < compared.loc[~planted, "q"].min()
    # These two differ by chance in the demo's data: an ordinary ANOVA gives p = 0.02 and 0.002.
    assert set(compared[~planted].query("q < 0.05")["feature"]) <= {"Creatinine", "Hippurate"}


def test_scores_and_loadings_rebuild_the_data(demo):
    """Undoing the common rotation must put the scores back on their own time's loadings."""
    course = arrange(demo.study, "DPPCA")
    centred = course.values - np.nanmean(course.values, axis=(0, 1))
    for t, time in enumerate(course.times):
        scores = demo.scores.query("time == @time")["mean"].to_numpy().reshape(-1, 2)
        loadings = demo.loadings.query("fit == 'all' and time == @time")["mean"].to_numpy()
        rotation = demo.posterior["constant_data"]["rotation"].sel(time=time).to_numpy()
        residual = centred[course.visited[:, t], t] - scores @ rotation @ loadings.reshape(-1, 2).T
        noise = demo.variances.query("fit == 'all' and parameter == 'noise' and time == @time")
        assert 0.8 < np.nanmean(residual**2) / noise["mean"].item() < 1


def test_saved_files_keep_the_contract(reloaded):
    import arviz as az

    fit, loaded, folder = reloaded
    contract = {
        "scores": "subject group time component mean lower upper",
        "loadings": "fit feature time component mean lower upper",
        "persistence": "fit parameter mean lower upper prior_overlap evidence",
        "trends": "group feature degree p q influential",
        "diagnostics": "parameter r_hat ess_bulk",
    }
    for name, columns in contract.items():
        assert list(pd.read_csv(folder / f"{name}.csv", encoding="utf-8")) == columns.split()
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name), check_dtype=False)
    draws = az.from_netcdf(folder / "posterior.nc")["posterior"]["log_variance"]
    assert draws.dims == ("chain", "draw", "fit", "parameter", "time")
    assert list(draws["fit"].to_numpy()) == ["all groups", "all", "<i>b</i>"]
    assert len(fit.scores) == 2 * len(fit.study.values)
    assert set(fit.loadings.query("fit == '<i>b</i>'")["time"]) == {1, 2, 3}


def test_an_unconverged_fit_says_so_first(reloaded):
    warnings = reloaded[0].warnings
    assert warnings[0].startswith("The sampler has not converged")
    assert not any("have no sample" in text for text in warnings)
    assert "6 of 40 possible visits have no sample." in reloaded[0].methods


@pytest.mark.parametrize("name", CHARTS)
def test_charts_draw_after_loading(reloaded, name):
    drawn = svg(getattr(reloaded[1], name)())
    assert "NaN" not in drawn
    assert name == "plot_components" or "&lt;i&gt;b&lt;/i&gt;" in drawn


def test_charts_show_names_literally_and_refuse_unknown_ones(reloaded):
    fit = reloaded[1]
    drawn = svg(fit.plot_trends(NAMES))
    assert all(f">{n.replace('<', '&lt;').replace('>', '&gt;')}<" in drawn for n in NAMES)
    assert ">1 (007)<" in svg(fit.plot_trajectories(["007"]))
    for call, text in [
        (lambda: fit.plot_trends(["5-AMP"]), 'Did you mean "5\'-AMP"'),
        (lambda: fit.plot_trajectories(["x"]), 'no subject "x"'),
        (lambda: fit.plot_group_means(components=(1, 3)), "from 1 to 2"),
        (lambda: fit.plot_influential("c"), 'no fit "c"'),
    ]:
        with pytest.raises(InputError, match=text):
            call()


def test_hovering_singles_out_a_subject(reloaded, browser):
    page = browser.new_page()
    page.set_content(
        reloaded[1].plot_trajectories().to_html(inline=True, embed_options={"renderer": "svg"})
    )
    page.wait_for_selector("svg.marks")
    labels = page.locator("g.role-mark.mark-text text")
    before = labels.count()
    page.locator("g.role-mark.mark-symbol").last.locator("path").last.hover(force=True)
    page.wait_for_selector("#vg-tooltip-element.visible")
    assert labels.count() > before
    assert "subject" in page.inner_text("#vg-tooltip-element")


@pytest.mark.parametrize(
    "options", [{"components": 1, "center": "time"}, {"components": 4, "align": "pooled"}]
)
def test_other_numbers_of_components_and_one_group(options):
    fit = mk.dppca.fit(small(groups=("a",), subjects=8, times=2), scale="unit", **options, **QUICK)
    assert set(fit.scores["component"]) == set(range(1, options["components"] + 1))
    assert set(fit.persistence["fit"]) == {"all"}
    assert fit.comparisons.empty
    assert fit.trends["influential"].sum() >= 5
    assert fit.trends["degree"].max() <= 1
    assert "PC1 score" in svg(fit.plot_trajectories())


def test_the_shift_taken_by_centring_at_each_time_can_be_added_back():
    study = mk.dppca.simulate(subjects=30, times=4, features=60, trend=2).study
    once, each = (mk.dppca.fit(study, center=c, **QUICK) for c in ("once", "time"))
    kept, taken = (
        f.scores.query("component == 1").groupby("time")["mean"].mean() for f in (once, each)
    )
    assert taken.abs().max() < 0.05 * kept.abs().max()
    assert abs(np.corrcoef(each.alignment.query("component == 1")["shift"], kept)[0, 1]) > 0.97
    assert not once.alignment["shift"].any()


def test_same_seed_on_any_cores_and_any_units(monkeypatch):
    fits = []
    for threads, unit, seed in [("1", 1, 5), ("3", 1, 5), ("1", 2.0**20, 5), ("1", 1, 6)]:
        monkeypatch.setenv("METABKIT_THREADS", threads)
        study = small(lambda values, unit=unit: np.multiply(values, unit, out=values))
        fits.append(mk.dppca.fit(study, seed=seed, by_group=False, draws=200, chains=2))
    for name in ("scores", "loadings", "covariance", "curves"):
        pd.testing.assert_frame_equal(*(getattr(f, name) for f in fits[:2]), check_exact=True)
    assert not fits[0].scores.equals(fits[3].scores)
    np.testing.assert_allclose(fits[2].persistence["mean"], fits[0].persistence["mean"], atol=0.07)
    ratio = fits[2].variances["mean"] / fits[0].variances["mean"] / 2.0**40
    assert ratio.median() == pytest.approx(1, abs=0.1)


def test_predictive_check_notices_a_missing_component():
    truth = mk.dppca.simulate(subjects=300, times=2, features=30, influential=0, trend=0)
    right, short = (mk.dppca.fit(truth.study, components=q, **QUICK) for q in (2, 1))
    assert right.covariance["p"].min() > 0.05
    assert short.covariance["p"].max() < 0.05
    assert any("reproduces the observed covariances poorly" in text for text in short.warnings)


@pytest.mark.parametrize("components", [1, 2, 3])
def test_suggested_components(components):
    truth = mk.dppca.simulate(subjects=30, components=components, noise_variance=0.2, missing=0.1)
    assert mk.dppca.suggest_components(truth.study) == components


def baseline_is_zero(values):
    values -= values[:, :1].copy()


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (lambda: small(times=1), {}, r"one time point \(1\)"),
        (lambda: small(subjects=2), {}, r'Group "a" is too small for 2 components.*to 1.*by_group'),
        (lambda: small(subjects=3), {"center": "time"}, "needs 4 subjects"),
        (lambda: small(subjects=1), {"by_group": False}, "The study is too small"),
        (small, {"components": 7}, "more features than components"),
        (lambda: small(baseline_is_zero), {}, "no noise left at time 1"),
    ],
)
def test_designs_that_cannot_be_fitted(study, options, message):
    with pytest.raises(InputError, match=message):
        check(study(), settings=mk.dppca.Settings(**options))
    with pytest.raises(InputError, match=message):
        mk.dppca.fit(study(), **options)


def test_a_time_with_too_few_samples_is_left_out_and_named():
    def thin(values):
        values[:4, 2] = np.nan

    fit = mk.dppca.fit(small(thin), **QUICK)
    assert 'Group "a" has fewer than 3 samples at time "3"' in fit.methods
    assert 3 not in set(fit.variances.query("fit == 'a'")["time"])


def test_no_complete_feature_a_constant_one_and_one_absent_from_a_group():
    def ragged(values):
        values[..., 0] = 3.0
        values[np.arange(7), :, np.arange(7)] = values[5:, :, 1] = np.nan

    fit = mk.dppca.fit(small(ragged), **QUICK)
    assert np.isfinite(fit.loadings[["mean", "lower", "upper"]]).all(axis=None)
    assert "2 features could not be tested" in fit.methods
    assert "NaN" not in svg(fit.plot_trends())


def test_cautions_of_earlier_steps_are_passed_on():
    study = small().replace(Step("normalize", "Removed batch.", caution="Batch follows group."))
    assert mk.dppca.fit(study, **QUICK).warnings[0] == "Batch follows group."


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="between -1 and 1"):
        mk.dppca.fit(small(), persistence_prior={"upper": 2})
    with pytest.raises(InputError, match="persistence must lie"):
        mk.dppca.simulate(persistence=1)


def test_checking_and_suggesting_load_no_compiler():
    code = (
        "import sys, metabkit as mk; from metabkit.dppca.method import check;"
        "study = mk.dppca.simulate().study; check(study, settings=mk.dppca.Settings());"
        "mk.dppca.suggest_components(study); sys.exit(bool({'numba', 'pymc'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.validation
@pytest.mark.parametrize("name", ["infants", "seals", "humet"])
def test_public_studies_converge_with_defaults(shared, name):
    converged, sentence = verdict(
        Project.open(shared / "studies" / f"{name}.yml").fit("dppca").diagnostics
    )
    print(f"\n{name}: {sentence}")
    assert converged


def test_ranked_holds_both_tables_and_follows_the_threshold(reloaded):
    fit = reloaded[1]
    table = fit.ranked()
    assert table["question"].value_counts().to_dict() == {"time": 14, "response": 7}
    assert table["q"].is_monotonic_increasing
    assert set(fit.ranked(group="all")["question"]) == {"time"}
    strict = dataclasses.replace(fit, settings=mk.dppca.Settings(q_threshold=0.01)).ranked()
    assert 0 < strict["found"].sum() == (table["q"] < 0.01).sum() < table["found"].sum()


def test_each_time_may_have_its_own_subjects():
    truth = mk.dppca.simulate(subjects=(8, 8), times=4, features=40, influential=3, trend=2)
    study = truth.study.replace(samples=truth.study.samples.drop(columns="subject"))
    alone, followed = (mk.dppca.fit(s, **QUICK) for s in (study, truth.study))
    assert check(study, settings=alone.settings) == 64
    # Scores are independent between times, so the components never use who was sampled.
    np.testing.assert_allclose(alone.variances["mean"], followed.variances["mean"], rtol=0.7)
    assert set(truth.influential) <= set(alone.ranked().query("found")["feature"])
    assert "Dots: single samples" in svg(alone.plot_trajectories())


def test_own_times_are_refused_until_visits_are_given():
    study = small()
    study = study.replace(samples=study.samples.eval("time = time + subject.astype('int') / 50"))
    with pytest.raises(InputError, match=r"own times.*visits.*changes"):
        check(study, settings=mk.dppca.Settings())
    assert check(study.replace(visits=(1.0, 2.0, 3.0, 4.0)), settings=mk.dppca.Settings()) == 40


@pytest.mark.parametrize("center", ["once", "time"])
def test_censoring_leaves_the_noise_and_the_loadings_their_size(center):
    truth = mk.dppca.simulate(subjects=40, times=2, features=40, influential=0, trend=0)
    course = arrange(truth.study, "DPPCA")
    limits = np.quantile(course.values, 0.35, axis=(0, 1))
    low = simulated_study(course.values, course.series, course.times, title="Low", limits=limits)
    whole, censored = (mk.dppca.fit(s, center=center, **QUICK) for s in (truth.study, low))

    def sizes(fit):
        noise = fit.variances.query("parameter == 'noise'")["mean"].mean()
        first = (own.query("component == 1")["mean"] for own in (fit.scores, fit.loadings))
        return noise, np.prod([own.std() for own in first])

    np.testing.assert_allclose(sizes(censored), sizes(whole), rtol=0.08)
    assert censored.covariance["p"].min() > 0.05
    assert "were drawn below their limits" in censored.methods
