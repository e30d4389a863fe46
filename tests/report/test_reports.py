"""The bundled templates, run for real and read in a browser."""

import json

import nbformat
import pandas as pd
import pytest

from metabkit import bundled
from metabkit.core.analysis import ANALYSES
from tests.report.support import AWKWARD, cut_on_paper, finish, launch, tables, text_of, write_study

pytestmark = pytest.mark.xdist_group("reports")

COLUMNS = {
    "normalize/normalized.csv": "sample",
    "normalize/by_subject.csv": "subject",
    "normalize/contrasts.csv": (
        "feature group reference time fold_change p_tukey q_tukey p_mixed q_mixed"
    ),
    "icarh/treatment.csv": "feature group mean sd lower upper q",
    "icarh/associations.csv": "feature omic mean sd lower upper q",
    "icarh/pathways.csv": "pathway group mean sd lower upper p_permutation q",
    "icarh/diagnostics.csv": "parameter r_hat ess_bulk",
    "dppca/diagnostics.csv": "parameter r_hat ess_bulk",
    "dppca/scores.csv": "subject group time component mean lower upper",
    "dppca/loadings.csv": "fit feature time component mean lower upper",
    "dppca/persistence.csv": "fit parameter mean lower upper prior_overlap",
    "dppca/trends.csv": "group feature degree p q",
    "pls/selection.csv": "model feature vip_mean vip_sd selected p_permutation q",
    "pls/validation.csv": "model components q2 auc p_permutation",
}
OF_FEATURES = [name for name in ANALYSES if name != "quality"]
TINY = """
changes: {}
normalize: {}
icarh: {draws: 100, warmup: 100, chains: 2}
dppca: {components: 1, draws: 100, warmup: 100, chains: 2}
pls: {model: 1, components: 1, resamples: 20, permutations: 199}
"""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    ended = finish(launch("demo", "--out", out))
    assert ended.status == 0, ended.err
    return out


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    study = write_study(folder, TINY, title=AWKWARD[-1])
    ended = finish(launch("run", study, "--out", folder / "out", "--set", "icarh.tau=5"))
    assert ended.status == 0, ended.err
    return folder / "out"


def assert_whole(seen, folder):
    notebook = nbformat.read(folder / "notebook.ipynb", 4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    expected = sum(any("vega" in kind for kind in o.get("data", ())) for o in outputs)
    drawn = seen.page.locator(".mk-chart[data-state=drawn]:has(svg .role-mark > *)").count()
    assert drawn == expected >= 3
    assert seen.requests == seen.errors == []


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_demo_report_is_whole_offline_and_says_simulated(visit, demo, analysis):
    report = demo / analysis / "report.html"
    seen = visit(report)
    assert_whole(seen, demo / analysis)
    assert "Simulated" in seen.page.inner_text("header")
    assert seen.page.inner_text("main").startswith("Findings\n\nThese data are simulated")
    assert seen.page.evaluate("document.documentElement.scrollWidth") <= 1280
    assert report.stat().st_size < 10e6
    for folder in (demo, bundled.demo_file().parent):
        assert str(folder) not in report.read_text("utf-8")
    assert seen.page.get_attribute("header a", "href") == "../index.html"
    assert cut_on_paper(seen.page) == []


@pytest.mark.validation
@pytest.mark.parametrize("name", ["seals", "infants"])
def test_no_table_of_a_public_study_is_cut_on_paper(visit, shared, tmp_path, name):
    few = ("draws=60", "warmup=60", "chains=1", "extensions=0")
    options = [f"--set={sampler}.{setting}" for sampler in ("icarh", "dppca") for setting in few]
    study = shared / f"studies/{name}.yml"
    ended = finish(launch("run", study, "--out", tmp_path, "--only", ",".join(ANALYSES), *options))
    assert ended.status == 0, ended.err
    for path in [tmp_path / "index.html", *tmp_path.glob("*/report.html")]:
        assert cut_on_paper(visit(path).page) == [], path
    page = visit(tmp_path / "dppca/report.html").page
    page.emulate_media(media="print")
    printed = page.locator(".mk-table:has(a[href='comparisons.csv']) tbody tr:visible")
    found = pd.read_csv(tmp_path / "dppca/comparisons.csv").query("q < 0.05")["feature"]
    assert set(found) <= set(printed.locator("td").all_inner_texts())


def test_no_association_is_claimed_to_be_absent_without_a_second_omic(awkward):
    text = text_of(awkward / "icarh/report.html")
    assert "No second omic was given." in text
    assert "No association was found" not in text


@pytest.mark.parametrize("analysis", OF_FEATURES)
def test_demo_findings_name_planted_effects(visit, demo, analysis):
    truth = pd.read_csv(bundled.folder("data") / "truth/features.csv", index_col="feature")
    planted = truth["treatment"] != 0
    if analysis == "dppca":
        planted |= truth["trend"] != 0
    findings = visit(demo / analysis / "report.html").page.inner_text(".mk-findings > ul")
    assert sum(name in findings for name in truth.index[planted]) >= 3


def test_the_demo_writes_the_promised_files(demo):
    for name, columns in COLUMNS.items():
        table = pd.read_csv(demo / name)
        assert set(columns.split()) <= set(table), name
        assert len(table), name
    for analysis in ANALYSES:
        manifest = json.loads((demo / analysis / "run.json").read_text("utf-8"))
        assert all(manifest[key] for key in ("format_version", "settings", "seed", "inputs"))
    assert {path.parent.name for path in demo.glob("*/posterior.nc")} == {"icarh", "dppca"}


def test_the_index_links_every_report(visit, demo):
    seen = visit(demo / "index.html")
    links = {link.get_attribute("href") for link in seen.page.locator("a").all()}
    assert {f"{analysis}/report.html" for analysis in ANALYSES} <= links
    assert all((demo / link).is_file() for link in links)
    assert seen.page.locator(".mk-findings > ul").count() == len(ANALYSES)
    assert "correlation (iCARH)" in seen.page.inner_text("#changes")
    assert "normalize, iCARH, PLS" in seen.page.inner_text("tr[data-index]")
    assert "Simulated" in seen.page.inner_text("header")
    assert seen.requests == seen.errors == []
    assert cut_on_paper(seen.page) == []


@pytest.mark.parametrize("analysis", OF_FEATURES)
def test_awkward_names_are_literal_in_tables_and_charts(visit, awkward, analysis):
    seen = visit(awkward / analysis / "report.html")
    assert_whole(seen, awkward / analysis)
    assert seen.page.inner_text("h1") == AWKWARD[-1]
    assert set(AWKWARD) <= set(seen.page.locator("td").all_text_contents())
    assert set(AWKWARD) <= set(seen.page.locator(".mk-chart svg text").all_text_contents())
    assert "simulated" not in seen.page.inner_text("header").lower()
    assert text_of(awkward / "index.html").startswith(f"Reports {AWKWARD[-1]}")


def test_plain_papermill_gives_the_tables_of_the_runner(awkward, tmp_path):
    given = {"tau": 5, "study_file": awkward.parent / "study.yml", "output_dir": "saved"}
    options = [part for name, value in given.items() for part in ("-p", name, value)]
    template = bundled.folder("templates") / "icarh.ipynb"
    ended = finish(launch(template, "out.ipynb", *options, module="papermill", cwd=tmp_path))
    assert ended.status == 0, ended.err
    assert tables(tmp_path / "saved") == tables(awkward / "icarh") != {}
    cells = nbformat.read(tmp_path / "out.ipynb", 4).cells
    controls = next(cell for cell in cells if cell.source.strip() == "run.controls()")
    assert "<td>tau</td><td>5</td>" in controls.outputs[0].data["text/html"]
