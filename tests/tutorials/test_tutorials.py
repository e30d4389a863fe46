"""Each tutorial is executed once, with its solutions, and its prose is held to the results.

Only the first two run by default. The others take minutes, and carry the validation mark.
"""

import functools
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit import bundled
from metabkit.datasets import demo, registry
from scripts import tutorials
from tests.pathways.helpers import serve
from tests.tutorials import pitfalls, running

TRUTH = pd.read_csv(bundled.folder("data") / "truth" / "features.csv", index_col="feature")
PLANTED, DRIFTING = (set(TRUTH.index[TRUTH[name] != 0]) for name in ("treatment", "trend"))
BY_CHANCE = {"Creatinine", "Hippurate"}  # the false discoveries that the prose names
QUICK = ("first_steps", "what_changed")


def marks(name):
    group = pytest.mark.xdist_group(f"tutorial-{name}")
    return [group] if name in QUICK else [group, pytest.mark.validation]


def runs(name):
    return lambda test: functools.reduce(lambda marked, mark: mark(marked), marks(name), test)


NAMES = [pytest.param(name, marks=marks(name)) for name in tutorials.FILES]


@pytest.fixture(scope="session")
def executed(tmp_path_factory, request):
    @functools.cache
    def execute(name):
        sources = running.code(name) + running.snippets(name, "<details>")
        data = {}
        if name == "infants":
            data["METABKIT_DATA"] = request.getfixturevalue("shared") / "data"
        return running.execute(sources, tmp_path_factory.mktemp(name), **data)

    return execute


@pytest.mark.parametrize("name", NAMES)
def test_the_stored_outputs_are_those_of_a_fresh_run(executed, name):
    stored = tutorials.read(name)
    fresh = tutorials.with_outputs(stored, executed(name).cells[: len(running.code(name))])
    faults = list(tutorials.differences(stored, fresh))
    assert not faults, "\n\n".join([*faults, f"Run: python scripts/tutorials.py {name}"])


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_without_warnings_and_leaves_no_files(executed, name):
    run = executed(name)
    # ArviZ 0.23 announces its successor on the first import of each day.
    text = re.sub(r"FutureWarning:\s+ArviZ is undergoing", "", run.text(""))
    assert re.findall(r".*\wWarning.*", text) == []
    assert list(run.directory.iterdir()) == []
    for cell in run.cells:
        if re.search(r"\.plot_|\.encode\(", cell.source):
            assert any("vega" in kind for out in cell.outputs for kind in out.get("data", ()))


@pytest.mark.parametrize("name", NAMES)
def test_the_pitfall_is_shown(executed, name):
    getattr(pitfalls, name)(executed(name).values)


@runs("first_steps")
def test_the_prose_of_first_steps(executed):
    run = executed("first_steps")
    v = run.values
    assert 'row 3, column "Glucose"' in run.text("mk.read(damaged)")
    assert v.mended.values.isna().sum().loc[lambda n: n > 0].to_dict() == {
        "Glucose": 1,
        "Citrate": 1,
    }
    assert (len(v.shorter.values), len(v.shorter.dropped)) == (16, 8)
    assert mk.changes.load(v.saved).findings == v.fit.findings
    assert (v.saved / "listed.csv").is_file()


@runs("what_changed")
def test_the_prose_of_what_changed(executed):
    v = executed("what_changed").values
    assert v.look.flagged["sample"].tolist() == ["S12_d04"]
    assert v.second_look.flagged.empty
    assert set(v.listed["feature"][:11]) == PLANTED
    false = v.listed[11:].query("kind == 'response'")
    assert set(false["feature"]) == BY_CHANCE
    assert false["estimate"].abs().le(0.5).all()
    kinds = v.listed.set_index("feature")["kind"]
    assert list(kinds[["Hypoxanthine", "Betaine"]]) == ["time only", "none"]
    pathways = v.pathways.set_index("pathway")
    assert pathways.index[0] == "Fatty acid oxidation"
    assert list(pathways.iloc[0][["kind", "direction", "found_alone"]]) == ["response", "up", 5]
    assert pathways[1:].query("kind == 'response'")["found_alone"].le(1).all()
    assert set(pathways.loc[["Urea cycle", "Glycerophospholipids"], "kind"]) == {"time only"}
    assert set(v.hypoxanthine.query("q < 0.05")["question"]) == {"time"}
    assert set(v.strict.ranked().query("kind == 'response'")["feature"]) == PLANTED
    assert v.plan["power"].max() >= 0.8


@runs("own_question")
def test_the_prose_of_own_question(executed):
    v = executed("own_question").values
    found = v.fit.contrasts.query("q < 0.05")
    assert found["feature"].isin([f"m0{number}" for number in range(10)]).sum() >= 8
    assert (found["estimate"].abs() > np.log2(1.2)).all()
    assert (v.large.contrasts["q"] < 0.05).sum() < len(found)
    assert 0.85 < v.narrowing < 0.95
    summaries = v.meal_fit.summaries.set_index("summary")
    assert summaries.loc["iauc", "ratio"].between(0.85, 1.15).all()
    assert (summaries.loc["time_to_peak", "estimate"] > 60).all()


@runs("normalization")
def test_the_prose_of_normalization(executed):
    v = executed("normalization").values
    assert set(v.fit.screened["feature"]) >= {*PLANTED, "Creatinine"}
    assert set(v.fit.screened.query("feature == 'Lactate'")["time"]) == {2, 4, 6, 8, 10}
    assert v.fit.qc["cv_after"].median() < v.fit.qc["cv_before"].median() / 2
    assert v.batch_only.qc["cv_after"].median() > v.fit.qc["cv_after"].median()
    assert v.batch_only.features["residual_sd"].median() > v.fit.features["residual_sd"].median()
    assert 0 < len(v.large.screened) < len(v.fit.screened)
    assert 70 < v.fewer_alarms["p_tukey"] < v.false_alarms["p_tukey"]


@runs("icarh")
def test_the_prose_of_icarh(executed):
    v = executed("icarh").values
    assert all(fit.converged for fit in (v.strict, v.no_baseline, v.no_pathways))
    assert not any("converge" in warning for warning in v.dppca.warnings)
    effects = v.fit.treatment.query("q < 0.05").set_index("feature")["mean"].abs()
    assert (effects.drop(PLANTED) < effects[sorted(PLANTED)].min() / 2).all()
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


@runs("dppca")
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
    assert set(v.different["feature"][:11]) == PLANTED
    assert set(v.different["feature"][11:]) == BY_CHANCE
    assert "Hypoxanthine" not in set(v.different["feature"])
    assert v.false_trends == 0
    assert set(v.on_placebo.index[:-2]) == DRIFTING
    assert (v.on_placebo["treatment"] == 0).all()

    centred = v.centred.scores.pivot_table("mean", ["time", "component"], "group")
    np.testing.assert_allclose(centred["placebo"], -centred["treated"], atol=0.1)


@runs("pls")
def test_the_prose_of_pls(executed):
    v = executed("pls").values
    for column in ("found", "selected"):
        assert set(v.fit.selection.query(column)["feature"]) == PLANTED
    found = v.five.selection.query("found").groupby("model")["feature"].agg(set)
    assert [model for model in found.index if found[model] & DRIFTING] == [2]
    assert v.marks.loc["vip", "recall"] >= v.marks.loc["q", "recall"]
    assert v.marks.loc["vip", "precision"] < v.marks.loc["q", "precision"]
    assert set(v.early.selection.query("found")["feature"]) >= PLANTED


@runs("reports")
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
    assert any("do not share evenly" in warning for warning in v.after.warnings)


@runs("infants")
def test_the_prose_of_infants(executed):
    v = executed("infants").values
    assert v.look.flagged.empty
    assert v.look.swap_power < 0.2
    assert v.listed.loc["3' fucosyl lactose", "kind"] == "difference"
    assert (v.responses["direction"] == "down").mean() > 0.5
    assert v.responses["differed_at_start"].mean() > 0.25
    drawn = ["Lactate", "4-Hydroxyphenyllactate"]
    assert {*drawn, "Butyrate"} <= set(v.responses.index)
    gaps = v.fit.estimates[v.fit.estimates["feature"].isin(drawn)].query("group != 'Breast milk'")
    gaps = gaps.pivot_table("difference", ["feature", "group"], "time")
    assert gaps[[4, 6]].max(axis=None) < 0
    assert (gaps[12].abs() < gaps[6].abs()).all()

    assert "<svg" in (v.folder / "figure_1.svg").read_text(encoding="utf-8")
    methods = (v.folder / "methods.txt").read_text(encoding="utf-8")
    assert all(part in methods for part in ("He et al.", "limit of detection", v.fit.methods))
    between = ["response", "constant gap", "difference"]
    assert v.trial.ranked()["kind"].isin(between).sum() < v.listed["kind"].isin(between).sum() / 3
    assert 0.4 < v.plan["power"].iloc[0] < 0.6
    assert v.plan["power"].iloc[-1] > 0.9


@runs("pymc_arviz")
def test_the_prose_of_pymc_arviz(executed):
    v = executed("pymc_arviz").values
    np.testing.assert_allclose(v.effects.groupby("prior")["effect"].std(), [10, 2], rtol=0.1)
    assert v.summary["r_hat"].max() <= 1.02
    assert v.summary["ess_bulk"].min() > 300
    assert v.divergences <= 2
    assert min(v.probability, v.positive) > 0.95
    assert "Lactate" in v.noise_variances["mean"].idxmax()


@pytest.mark.validation
@pytest.mark.parametrize("seed", [2, 3, 4])
@pytest.mark.parametrize("name", ["normalization", "icarh", "dppca", "pls", "reports"])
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


@pytest.fixture
def stand_in(shared):
    """A server on loopback that answers as GitHub and KEGG do, from the public files."""
    data = shared / "data"
    replies = {
        f"/{origin.address}/{file}": (data / origin.folder / file).read_bytes()
        for dataset in registry.DATASETS.values()
        for origin in dataset.origins
        for file in origin.files
    }
    lines = (data / "pathways" / "kegg_human.gmt").read_text(encoding="utf-8").splitlines()
    sets = [line.split("\t") for line in lines]
    members = [(code, compound) for code, _, *compounds in sets for compound in compounds]
    tables = {
        "list/pathway/hsa": [(code, f"{title} - Homo sapiens (human)") for code, title, *_ in sets],
        "link/compound/pathway": [(f"path:map{code[3:]}", f"cpd:{c}") for code, c in members],
        "conv/chebi/compound": [("cpd:C00022", "chebi:32816")],
        "list/compound": [(compound, compound) for _, compound in members],
    }
    for request, rows in tables.items():
        replies[f"/{request}"] = "".join(f"{key}\t{value}\n" for key, value in rows).encode()
    for file in (data / "pathways" / "kgml").iterdir():
        replies[f"/get/{file.stem}/kgml"] = file.read_bytes()
    with serve(replies) as server:
        yield server


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "first_steps" else [pytest.mark.validation])
        for name in tutorials.FILES
        if name != "infants"
    ],
)
def test_the_switch_to_real_data(name, stand_in, tmp_path):
    redirect = [
        "import metabkit as mk",
        "import metabkit.datasets.download as _files, metabkit.pathways.kegg as _kegg",
        f"_files.HOST = _kegg.ADDRESS = {stand_in.address!r}",
        "_kegg.INTERVAL = 0",
    ]
    if name == "reports":  # its command is another process, which takes KEGG's from the cache
        redirect.append("mk.load_pathways(mk.datasets.fetch('infants'));")
    setting_up = running.code(name)[: 3 if name == "reports" else 1]
    sources = ["\n".join(redirect), *setting_up, *running.snippets(name, running.REAL_DATA)]
    only_loopback = {"https_proxy": stand_in.address, "no_proxy": "127.0.0.1"}
    run = running.execute(sources, tmp_path, METABKIT_DATA="", **only_loopback)
    assert re.search(r"Chicken|Infant|Elephant seal|Open .*index\.html", run.text(sources[-1]))
    assert stand_in.asked


def test_progress_in_a_notebook_leaves_no_error_output(tmp_path):
    source = """
import time
from metabkit.core import progress
progress.listen_always(None)
with progress.task("Sampling", 2) as advance:
    time.sleep(2.1)  # a bar appears only after two seconds
    advance(1)
"""
    outputs = running.execute([source], tmp_path).outputs()
    assert [output["name"] for output in outputs] == ["stdout"]
