"""Every tutorial is executed once, with its solutions, and its prose is held to the results."""

import functools
import re
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit import bundled
from metabkit.datasets import demo
from tests.tutorials import pitfalls, running

NAMES = [pytest.param(n, marks=pytest.mark.xdist_group(f"tutorial-{n}")) for n in running.FILES]
TRUTH = pd.read_csv(bundled.folder("data") / "truth" / "features.csv", index_col="feature")
PLANTED, DRIFTING = (set(TRUTH.index[TRUTH[name] != 0]) for name in ("treatment", "trend"))


@pytest.fixture(scope="session")
def executed(tmp_path_factory):
    @functools.cache
    def execute(name):
        sources = running.code(name) + running.snippets(name, "<details>")
        return running.execute(sources, tmp_path_factory.mktemp(name))

    return execute


def test_the_index_lists_all_six():
    index = (bundled.folder("notebooks") / "README.md").read_text(encoding="utf-8")
    assert re.findall(r"\((\w+\.ipynb)\)", index) == [path.name for path in running.FILES.values()]
    assert len(running.FILES) == 6


@pytest.mark.parametrize("name", running.FILES)
def test_it_is_stored_clean_with_every_part(name):
    notebook = running.read(name)
    nbformat.validate(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    for heading in ("Aims", "The idea", "Step 1", "How to read", "Pitfall", "Exercises"):
        assert f"\n## {heading}" in prose
    assert "**simulated**" in prose
    assert len(running.snippets(name, "<details>")) == prose.count("<details>") >= 2
    assert "mk.datasets.fetch" in running.snippets(name, running.REAL_DATA)[0]
    assert set(re.findall(r"\((\w+\.ipynb)\)", prose)) <= {p.name for p in running.FILES.values()}


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_without_warnings_and_leaves_no_files(executed, name):
    run = executed(name)
    assert [out for out in run.outputs() if re.search(r"\wWarning", out.get("text", ""))] == []
    assert list(run.directory.iterdir()) == []
    for cell in run.cells:
        if re.search(r"\.plot_|\.encode\(", cell.source):
            assert any("vega" in kind for out in cell.outputs for kind in out.get("data", ()))


@pytest.mark.parametrize("name", NAMES)
def test_the_pitfall_is_shown(executed, name):
    getattr(pitfalls, name)(executed(name).values)


@pytest.mark.xdist_group("tutorial-first_steps")
def test_the_prose_of_first_steps(executed):
    run = executed("first_steps")
    v = run.values
    assert 0 not in set(v.fit.screened["time"])
    assert 'row 3, column "Glucose"' in run.text("mk.read(damaged)")
    assert v.mended.values.isna().sum().loc[lambda n: n > 0].to_dict() == {
        "Glucose": 1,
        "Citrate": 1,
    }
    assert (len(v.shorter.values), len(v.shorter.dropped)) == (16, 8)
    assert mk.normalize.load(v.saved).findings == v.fit.findings


@pytest.mark.xdist_group("tutorial-normalization")
def test_the_prose_of_normalization(executed):
    v = executed("normalization").values
    assert set(v.fit.screened["feature"]) >= PLANTED
    assert set(v.fit.screened.query("feature == 'Lactate'")["time"]) == {2, 4, 6, 8, 10}
    assert v.fit.qc["cv_after"].median() < v.fit.qc["cv_before"].median() / 2
    assert v.batch_only.qc["cv_after"].median() > v.fit.qc["cv_after"].median()
    assert v.batch_only.features["residual_sd"].median() > v.fit.features["residual_sd"].median()
    assert 0 < len(v.large.screened) < len(v.fit.screened)
    assert 70 < v.fewer_alarms["p_tukey"] < v.false_alarms["p_tukey"]


@pytest.mark.xdist_group("tutorial-icarh")
def test_the_prose_of_icarh(executed):
    v = executed("icarh").values
    assert all(fit.converged for fit in (v.strict, v.no_baseline, v.no_pathways))
    assert not any("converge" in warning for warning in v.dppca.warnings)
    assert set(v.fit.treatment.query("q < 0.05")["feature"]) == PLANTED
    assert sorted(v.by_pathway.query("q < 0.05").index) == pitfalls.DECOUPLED
    planted = {("Glucose", "Insulin"), ("Kynurenine", "IL-6"), ("Palmitate", "Leptin")}
    assert set(v.associations.index[:3]) == planted
    sizes = v.associations["mean"].abs()
    assert sizes.iloc[3:].max() < sizes.iloc[:3].min() / 2

    assert mk.icarh.tau_for_share(0.9) == pytest.approx(v.strict.settings.tau)
    assert v.comparison["high_k_share"].min() > 0.9
    np.testing.assert_allclose(*v.links.loc[sorted(planted)].to_numpy().T, rtol=0.05)

    np.testing.assert_allclose(v.deviation["ratio"], 1, atol=0.25)
    mad = v.deviation["mad"]
    np.testing.assert_allclose(mad["iCARH"] / mad["DPPCA"], 0.5, atol=0.1)

    assert set(v.by_interval["pathway"]) == {*pitfalls.DECOUPLED, "Urea cycle"}
    assert (v.sizes["no baseline"].abs() < v.sizes["mean"].abs()).all()
    np.testing.assert_allclose(v.no_pathways.covariance.eval("mad / expected"), 1, atol=0.25)


@pytest.mark.xdist_group("tutorial-dppca")
def test_the_prose_of_dppca(executed):
    v = executed("dppca").values
    assert not any("converge" in warning for warning in v.fit.warnings + v.centred.warnings)
    means = v.fit.scores.pivot_table("mean", "time", ["component", "group"])
    first, second = (means[component] for component in means.columns.levels[0])
    assert ((first.loc[10] - first.loc[0]).abs() > 0.3).all()
    gap = (second["treated"] - second["placebo"]).abs()
    assert gap.loc[2:].min() > 3 * gap.loc[0]
    leaders = v.fit.influential.query("fit == 'all' and rank == 1").set_index("time")["feature"]
    assert {leaders[0], leaders[10]} <= DRIFTING
    assert leaders[4] in PLANTED
    assert set(v.different["feature"]) >= PLANTED
    assert "Hypoxanthine" not in set(v.different["feature"])
    assert v.false_trends == 0
    assert set(v.on_placebo.index) == DRIFTING

    centred = v.centred.scores.pivot_table("mean", ["time", "component"], "group")
    np.testing.assert_allclose(centred["placebo"], -centred["treated"], atol=0.1)


@pytest.mark.xdist_group("tutorial-pls")
def test_the_prose_of_pls(executed):
    v = executed("pls").values
    for column in ("found", "selected"):
        assert set(v.fit.selection.query(column)["feature"]) == PLANTED
    found = v.five.selection.query("found").groupby("model")["feature"].agg(set)
    assert [model for model in found.index if found[model] & DRIFTING] == [2]
    assert v.marks.loc["vip", "recall"] >= v.marks.loc["q", "recall"]
    assert v.marks.loc["vip", "precision"] < v.marks.loc["q", "precision"]
    assert set(v.early.selection.query("found")["feature"]) >= PLANTED


@pytest.mark.xdist_group("tutorial-reports")
def test_the_prose_of_reports(executed):
    run = executed("reports")
    v = run.values
    assert (v.reports / "index.html").is_file()
    assert v.icarh.converged
    assert not any("converge" in warning for warning in v.dppca.warnings)
    table = v.side_by_side.drop(columns=["treatment", "trend"])
    assert table.loc[sorted(PLANTED)].all(axis=None)
    assert list(table.columns[table.loc[sorted(DRIFTING)].any()]) == ["DPPCA time"]

    runs = [v.folder / "models" / f"study_pls.model={model}" / "pls" for model in (3, 5, 1)]
    for folder in runs:
        assert set(mk.pls.load(folder).selection.query("found")["feature"]) >= PLANTED
    second_batch = run.text("pls.model=1,3,5")
    assert len(re.findall(r"model=[35].*unchanged", second_batch)) == 2, second_batch

    assert sorted(v.lost_ties["pathway"]) == pitfalls.DECOUPLED
    assert v.lost_ties["members_changed"].sum() == 0
    assert not v.after.selection["found"].any()
    assert any("q_mixed" in warning for warning in v.after.warnings)


@pytest.mark.validation
@pytest.mark.parametrize("seed", [2, 3, 4])
@pytest.mark.parametrize("name", [name for name in running.FILES if name != "first_steps"])
def test_the_pitfall_is_no_fluke_of_one_seed(name, seed, tmp_path):
    source = "\n".join(running.code(name, "pitfall"))
    changed = source.replace("seed=1", f"seed={seed}")
    if changed == source:
        demo.write(tmp_path, seed=seed)
        changed = source.replace('mk.datasets.fetch("demo")', repr(str(tmp_path / "study.yml")))
    assert changed != source
    variables = {"mk": mk, "pd": pd}
    exec(changed, variables)
    getattr(pitfalls, name)(SimpleNamespace(**variables))


@pytest.mark.validation
@pytest.mark.parametrize("name", running.FILES)
def test_the_switch_to_real_data(name, shared, tmp_path):
    setting_up = running.code(name)[: 3 if name == "reports" else 1]
    sources = setting_up + running.snippets(name, running.REAL_DATA)
    shown = running.execute(sources, tmp_path, METABKIT_DATA=shared / "data").text(sources[-1])
    print(shown)
    assert re.search(r"Chicken|Infant|Elephant seal|Open .*index\.html", shown)
