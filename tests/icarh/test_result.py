"""Tables, checks, charts and the saved folder."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metabkit as mk
from metabkit import bundled
from metabkit.icarh.criteria import criteria_table
from metabkit.pathways.collection import Pathways
from metabkit.project.opening import Project
from tests.icarh.helpers import QUICK

pytestmark = pytest.mark.xdist_group("icarh")


def test_the_demo_gives_what_was_planted():
    fit = Project.open(bundled.demo_file()).fit("icarh")
    features, associations, pathways = (
        pd.read_csv(bundled.folder("data") / "truth" / f"{name}.csv")
        for name in ("features", "associations", "pathways")
    )
    assert fit.converged
    found = fit.treatment.query("q < 0.05").set_index("feature")["mean"]
    planted = features.query("treatment != 0").set_index("feature")["treatment"]
    # The effect is a mean over all days, and the planted size is that of the peak.
    share = pd.read_csv(bundled.folder("data") / "truth" / "response.csv")["share"].mean()
    assert (found[planted.index] / (share * planted)).between(0.75, 1.25).all()
    assert len(found) <= len(planted) + 1
    found = fit.associations.query("q < 0.05").set_index(["feature", "omic"])["mean"]
    planted = associations.query("slope != 0").set_index(["feature", "omic"])["slope"]
    assert (found[planted.index] / planted).between(0.7, 1.3).all()
    assert len(found) <= len(planted) + 1
    found = fit.pathways.query("q < 0.05")
    assert set(found["pathway"]) == set(pathways.loc[pathways["perturbed"], "pathway"])
    assert (found["lower"] > 0).all()
    assert "not in their levels" in fit.findings[1]


def test_the_folder_has_the_promised_tables_and_loads_again(small_fit, tmp_path):
    import arviz

    small_fit.save(tmp_path)
    summary = {"mean", "sd", "lower", "upper", "q"}
    for name, columns in {
        "treatment": {"feature", "group", *summary},
        "associations": {"feature", "omic", *summary},
        "pathways": {"pathway", "group", "p_permutation", *summary},
        "diagnostics": {"parameter", "r_hat", "ess_bulk"},
    }.items():
        assert columns <= set(pd.read_csv(tmp_path / f"{name}.csv"))
    posterior = arviz.from_netcdf(tmp_path / "posterior.nc")["posterior"]
    assert posterior["phi"].dims == ("chain", "draw", "group", "pathway")
    assert set(posterior.data_vars) == {
        "alpha",
        "beta",
        "theta",
        "phi",
        "sigma2",
        "subject_variance",
    }
    loaded = mk.icarh.load(tmp_path)
    assert loaded.findings == small_fit.findings
    np.testing.assert_allclose(loaded.pathways["mean"], small_fit.pathways["mean"])
    assert mk.icarh.compare([loaded, small_fit])["loo_difference"].tolist() == [0, 0]


def test_imputed_values_cover_the_values_that_were_removed():
    truth = mk.icarh.simulate(
        features=20, pathways=2, correlations=(0.7, 0.7), missing=0.1, missed_visits=0.05
    )
    fit = mk.icarh.fit(truth.study, truth.pathways, keep_latent=True, **QUICK)
    table = fit.imputed.query("kind == 'feature'")
    real = np.array(
        [
            truth.complete.at[f"{r.subject}_{r.group}_t{r.time:g}", r.variable]
            for r in table.itertuples()
        ]
    )
    assert 0.92 < ((table["lower"] < real) & (real < table["upper"])).mean() < 0.98
    guess = truth.study.values.mean()[table["variable"]].to_numpy()
    assert (table["mean"] - real).std() < 0.75 * (guess - real).std()
    kept = fit.posterior["posterior"]["imputed"].mean(["chain", "draw"])
    np.testing.assert_allclose(kept, fit.imputed["mean"], atol=1e-3)
    assert (fit.imputed["kind"] == "omic").any()


def test_checks_pass_with_the_right_pathways_and_fail_with_wrong_ones():
    size = {"features": 24, "pathways": 4, "omics": 0, "affected": 0, "subjects": 40}
    truth = mk.icarh.simulate(correlations=(0.7, 0.7), **size)
    names = truth.study.values.columns
    across = Pathways.from_sets({f"W{i}": names[i::6] for i in range(6)})
    right, wrong = (mk.icarh.fit(truth.study, p, **QUICK) for p in (truth.pathways, across))

    assert right.residuals.query("abs(expected) < 2.5").eval("abs(observed - expected)").max() < 0.2
    assert (right.covariance["mad"] < 1.3 * right.covariance["expected"]).all()
    assert (wrong.covariance["mad"] > 1.5 * wrong.covariance["expected"]).all()
    np.testing.assert_allclose(right.correlations["median"], [0.7, 0], atol=0.08)
    assert right.misassigned["share"].tolist() == [0, 0]
    assert wrong.misassigned["share"].tolist() == [1, 1]
    table = mk.icarh.compare([wrong, right])
    assert table["loo_difference"][0] > 5 * table["difference_se"][0] > 0


def test_loo_and_waic_match_leaving_each_value_out_of_a_normal_mean():
    rng = np.random.default_rng(0)
    y = rng.normal(size=30)
    means = rng.normal(y.mean(), 30**-0.5, (4000, 1))
    row = criteria_table([1], [stats.norm.logpdf(y, means)], [True]).iloc[0]
    exact = -2 * stats.norm.logpdf(y, (y.sum() - y) / 29, np.sqrt(30 / 29))
    assert [row["loo"], row["waic"]] == pytest.approx([exact.sum()] * 2, abs=0.1)
    assert row["loo_se"] == pytest.approx(np.sqrt(30 * exact.var()), rel=0.02)
    assert row["warning"] == ""
    wild = stats.norm.logpdf(y * 30, means)
    assert "Pareto k" in criteria_table([1], [wild], [True])["warning"][0]


def test_compare_tau_is_compare_of_separate_fits(small):
    together = mk.icarh.fit(
        small.study, small.pathways, shrunk_share=0.5, compare_tau=[10], **QUICK
    )
    other = mk.icarh.fit(small.study, small.pathways, tau=10, **QUICK)
    pd.testing.assert_frame_equal(together.comparison, mk.icarh.compare([together, other]))
    assert "τ = 10" in json.dumps(together.plot_comparison().to_dict(), ensure_ascii=False)
    fewer = mk.icarh.fit(small.study.select(features=["M01"]), **QUICK)
    with pytest.raises(mk.InputError, match="same study"):
        mk.icarh.compare([other, fewer])


def test_charts_show_names_as_they_are_after_loading(small, tmp_path):
    import vl_convert

    odd = ["PC(16:0/18:1)", "[M+H]+", "5'-AMP", "<b>x</b></script>", "=A1", "007"]
    names = dict(zip(small.study.values, odd, strict=False))
    study = small.study.replace(
        values=small.study.values.rename(columns=names),
        features=small.study.features.rename(names),
        omics=small.study.omics.set_axis(["a.b", "NA"], axis=1),
    )
    study = study.replace(raw=study.replace(raw=None))
    pathways = Pathways.from_sets({"a['b'].c": odd[:3], "1": odd[2:]})
    fit = mk.icarh.load(mk.icarh.fit(study, pathways, **QUICK).save(tmp_path))
    drawn = {
        name: vl_convert.vegalite_to_svg(getattr(fit, name)().to_dict())
        for name in dir(fit)
        if name.startswith("plot_")
    }
    for name in ("plot_treatment", "plot_associations"):
        for text in ("PC(16:0/18:1)", "[M+H]+", ">007<", ">=A1<", "&lt;b&gt;x&lt;/b&gt;"):
            assert text in drawn[name]
    assert ">NA<" in drawn["plot_associations"]
    assert "a['b'].c" in drawn["plot_pathways"]
    assert "a['b'].c" in drawn["plot_dependence"]
    with pytest.raises(mk.InputError, match='Did you mean "5\'-AMP"'):
        fit.plot_profiles(["5-AMP"])


def test_misassignment_changes_the_pathways_and_not_the_data():
    right, wrong = (mk.icarh.simulate(misassigned=share) for share in (0, 0.5))
    assert right.study.values.equals(wrong.study.values)
    pairs = zip(right.pathways.items, wrong.pathways.items, strict=True)
    kept = [len(set(a.features) & set(b.features)) / len(a.features) for a, b in pairs]
    assert np.mean(kept) == pytest.approx(0.5, abs=0.05)
    assert (right.phi["control"] != right.phi["case"]).equals(right.perturbed)
