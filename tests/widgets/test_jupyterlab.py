import json
import shutil

import nbformat
import pandas as pd
import pytest
from playwright.sync_api import expect

import metabkit as mk
from metabkit import bundled
from metabkit.project.opening import Project
from metabkit.report import workspace
from tests.widgets import lab
from tests.widgets.driving import QUICK

expect.set_options(timeout=lab.PATIENCE)

pytestmark = pytest.mark.xdist_group("jupyterlab")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """What ``metabkit init`` writes, with short fits asked for in the study file."""
    folder = tmp_path_factory.mktemp("work")
    workspace.init(folder)
    study = folder / "study.yml"
    text = study.read_text(encoding="utf-8")
    lines = [line for line in text.splitlines() if not line.startswith(("icarh:", "pls:"))]
    lines += [f"{name}: {json.dumps(QUICK[name])}" for name in ("icarh", "pls")]
    study.write_text("\n".join([*lines, ""]), encoding="utf-8")
    other = [line for line in lines if not line.startswith(("title:", "normalize:"))]
    (folder / "other.yml").write_text("\n".join([*other, "title: Another study"]), encoding="utf-8")
    return folder


@pytest.fixture(scope="module")
def server(folder, tmp_path_factory):
    with lab.serve(folder, tmp_path_factory.mktemp("jupyter")) as server:
        yield server


@pytest.fixture(scope="module")
def opened(browser, server, folder):
    """The PLS template, cut down to one table and no charts. The tests share its kernel."""
    stored = nbformat.read(folder / "pls.ipynb", 4)
    kept = ("study_file =", "run", "fit.validation")
    cells = [c for c in stored.cells if c.cell_type == "code" and any(w in c.source for w in kept)]
    stored.cells = cells
    nbformat.write(stored, folder / "short.ipynb")
    notebook = lab.Notebook(browser, server, "short.ipynb", height=5000)
    yield notebook
    notebook.close()


@pytest.fixture
def notebook(opened):
    opened.run()
    opened.panel.get_by_text("The results below match the controls.").wait_for()
    return opened


def problems(notebook):
    raised = [out["evalue"] for out in notebook.outputs() if out["output_type"] == "error"]
    shown = notebook.panel.locator(".mk-error").all_inner_texts()
    return [*raised, *shown, *notebook.outside, *notebook.clipped()]


@pytest.mark.validation
def test_the_icarh_template_from_slider_to_results(browser, server, folder):
    notebook = lab.Notebook(browser, server, "icarh.ipynb")
    notebook.run()
    notebook.go_to("run.controls()")
    panel = notebook.panel
    before = notebook.chart_text()
    assert "τ = 1.2, 55%" in before

    notebook.drag("tau", 1)
    panel.locator("svg.marks", has_text="τ = 100, 99%").wait_for()
    panel.get_by_text("Not fitted with these choices.").wait_for()

    notebook.button("Fit").click()
    panel.get_by_text("The results below match the controls.").wait_for()
    panel.locator(".mk-results svg.marks").wait_for()
    assert panel.locator(".mk-findings li").count() > 0
    assert panel.locator(".mk-results svg.marks .mark-symbol path").count() > 5

    notebook.button("Save to study.yml").click()
    panel.get_by_text("Saved to study.yml.").wait_for()
    assert Project.open(folder / "study.yml").settings.icarh.tau == 100
    assert problems(notebook) == []

    notebook.go_to("run.fit()")
    notebook.run("notebook:run-cell")
    assert notebook.evaluate("fit.settings.tau, fit is run.controls().result") == "(100.0, True)"
    notebook.close()


@pytest.mark.validation
def test_the_other_panels_draw_and_no_text_is_clipped(browser, server, folder):
    cells = [
        nbformat.v4.new_code_cell(f"import metabkit as mk\nmk.widgets.panel('study.yml', '{name}')")
        for name in ("dppca", "pls", "normalize")
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), folder / "all.ipynb")
    notebook = lab.Notebook(browser, server, "all.ipynb", width=1100, height=2600)
    notebook.run()
    panels = notebook.page.locator(".mk-panel")
    for position, words in enumerate(["What each component holds", "looks for", "a straight line"]):
        notebook.panel = panels.nth(position)
        notebook.panel.get_by_text(words).wait_for()
        assert problems(notebook) == []
        notebook.tab("More settings")
        assert problems(notebook) == []

    notebook.button("Fit").click()
    notebook.button("Browse features").click()
    notebook.panel.locator(".mk-results svg.marks").nth(1).wait_for()
    assert problems(notebook) == []
    notebook.close()


def set_number(notebook, setting, value):
    notebook.tab("More settings")
    box = notebook.panel.locator(f".mk-setting-{setting} input[type=text]")
    box.fill(str(value))
    box.press("Enter")
    notebook.panel.get_by_text("Not fitted with these choices.").wait_for()


def test_what_is_shown_and_saved_is_one_fit_or_is_marked(notebook, folder):
    marks = notebook.page.locator(".mk-out-of-date")
    assert (marks.count(), problems(notebook)) == (0, [])
    set_number(notebook, "permutations", 99)
    expect(marks).to_have_count(4)

    notebook.button("Fit").click()
    notebook.panel.get_by_text("The results below match the controls.").wait_for()
    notebook.run_cell("run.finish(fit)")
    expect(marks).to_have_count(3)
    assert "<td>permutations</td><td>99</td>" in notebook.shown("run.finish(fit)")

    notebook.evaluate("setattr(run, 'output_dir', run.project.path.with_name('unsaved'))")
    notebook.panel.locator(".mk-heading select").select_option("other.yml")
    notebook.panel.get_by_text("Another study").wait_for()
    notebook.run_cell("run.finish(fit)")
    assert "Nothing was saved" in notebook.shown("run.finish(fit)")
    assert not (folder / "unsaved").exists()

    notebook.go_to("run.fit()")
    notebook.run("notebook:run-all-below")
    expect(marks).to_have_count(0)
    assert "other.yml" in notebook.shown("run.finish(fit)")
    assert mk.pls.load(folder / "unsaved").study.title == "Another study"


def test_marks_follow_the_controls_after_a_reload_and_go_when_they_are_put_back(notebook):
    marks = notebook.page.locator(".mk-out-of-date:visible")
    notebook.run("docmanager:save")
    notebook.page.reload()
    notebook.wait_for_kernel()
    limit = notebook.panel.locator(".mk-setting-q_threshold input[type=text]")
    for value, marked in (("0.001", 4), ("0.05", 0)):
        limit.fill(value)
        limit.press("Enter")
        expect(marks).to_have_count(marked)
    expect(notebook.page.locator(".mk-was-out-of-date:visible")).to_have_count(0)


@pytest.fixture
def rewrite(folder):
    study = folder / "study.yml"
    before = study.read_text(encoding="utf-8")
    yield lambda old, new: study.write_text(before.replace(old, new), encoding="utf-8")
    study.write_text(before, encoding="utf-8")


def test_a_study_file_changed_on_disk_marks_the_cells_and_is_fitted(notebook, rewrite):
    rewrite("control: placebo", "control: treated")
    notebook.panel.get_by_text("changed on disk (control)").wait_for()
    expect(notebook.page.locator(".mk-out-of-date:visible")).to_have_count(4)
    notebook.button("Fit").click()
    notebook.panel.get_by_text("The results below match the controls.").wait_for()
    assert notebook.evaluate("run.fit().study.control") == "'treated'"


def test_stop_ends_a_fit_during_run_all(opened, rewrite):
    notebook = opened
    rewrite('"permutations": 199', '"permutations": 100000')
    notebook.start("notebook:run-all-cells")
    notebook.panel.locator(".mk-interrupt button").wait_for()
    expect(notebook.panel.get_by_text("The notebook is running a cell.")).to_be_visible()
    expect(notebook.panel.locator(".jupyter-widget-tab")).to_have_css("opacity", "0.4")

    notebook.button("Stop").click()
    notebook.page.get_by_text("Run this cell again to fit.").wait_for()
    assert notebook.page.locator(".jp-Dialog").count() == 0
    notebook.panel.get_by_text("The fit was stopped.").wait_for()
    expect(notebook.button("Fit")).to_be_enabled()
    expect(notebook.panel.locator(".jupyter-widget-tab")).to_have_css("opacity", "1")


def test_no_file_is_cited_unless_written_and_a_reopened_notebook_says_what_to_do(notebook):
    page = notebook.page
    assert "fit.save" in notebook.shown("fit.validation")
    assert "are in" not in notebook.shown("fit.validation")
    assert ".csv" not in notebook.shown("fit.validation")
    expect(page.locator(".mk-asleep")).to_be_hidden()

    set_number(notebook, "permutations", 99)
    notebook.button("Fit").click()
    notebook.panel.get_by_text("The results below match the controls.").wait_for()
    notebook.settle()
    notebook.run("docmanager:save")
    page.evaluate("jupyterapp.shell.currentWidget.sessionContext.session.kernel.restart()")
    page.reload()
    page.get_by_text("The controls are asleep").wait_for()
    assert page.locator(".mk-asleep li").count() > 0
    expect(page.locator(".mk-was-out-of-date:visible")).to_have_count(4)
    expect(page.get_by_text("model not found").locator("visible=true")).to_have_count(0)
    shown = page.locator(".jp-Notebook").inner_text()
    assert "Run All Cells" in shown
    assert not any(advice in shown for advice in ("Press Fit", "All Below"))


def test_from_the_raw_sepsis_table_to_its_adjusted_list_by_menus(browser, server, folder, shared):
    here = folder / "sepsis"
    here.mkdir()
    shutil.copyfile(shared / "data" / "sepsis" / "RACE_combined.csv", here / "race.csv")
    shutil.copyfile(bundled.folder("templates") / "start.ipynb", here / "start.ipynb")
    notebook = lab.Notebook(browser, server, "sepsis/start.ipynb")
    page = notebook.panel
    notebook.run()
    notebook.choose(".mk-heading", "race.csv")
    expect(page.locator("th.mk-is-design", has_text="Timepoint")).to_be_visible()
    for name in ("CohortDemStatus", "ACstatus"):
        notebook.choose(".mk-key-other", name)
        expect(page.locator("th.mk-is-note", has_text=name)).to_be_attached()

    notebook.tab("2 Design")
    covariates = ["Age", "Sex", "Calculated.T0.SOFA.Value"]
    choices = [("subject", "studyid"), ("group", "X28DaySurvival"), ("dose", "none")]
    choices += [("pathways", "none"), ("zeros", "not measured"), ("keep", "dose: 0")]
    choices += [("keep", f"Timepoint: {time}") for time in ("T0", "T24", "T48")]
    choices += [("covariates", f"{name} (") for name in covariates]
    for key, entry in choices:
        notebook.choose(f".mk-key-{key}", entry)
    page.locator("svg.marks", has_text="Expired").wait_for()

    notebook.tab("3 Cautions")
    page.locator(".mk-advice", has_text="may be annotation").wait_for()
    page.locator(".mk-advice", has_text="may be annotation").get_by_role("button").click()
    page.get_by_text("51 features").wait_for()

    notebook.tab("5 What changed")
    notebook.tab("Your questions")
    notebook.choose(".mk-contrast-group", "Expired")
    notebook.choose(".mk-contrast-reference", "Alive")
    notebook.button("Add this question").click()
    notebook.tab("More settings")
    notebook.choose(".mk-setting-moderate", "no")
    notebook.button("Fit").click()
    page.locator(".mk-results td", has_text="Lactate").wait_for()
    notebook.button("List").click()
    page.locator(".mk-results .mk-rows td").first.wait_for()
    notebook.button("Save all tables").click()
    page.get_by_text("Saved as results/changes.").wait_for()

    notebook.tab("6 Reports")
    page.get_by_label("A first look at the samples").uncheck()
    notebook.settle()
    notebook.button("Save and run the reports").click()
    with notebook.page.expect_popup() as opened:
        page.get_by_role("link", name="Overview").click()
    opened.value.get_by_text("Lactate").first.wait_for(state="attached")
    opened.value.close()
    assert problems(notebook) == []
    notebook.close()

    assert Project.open(here / "race.yml").settings.changes.covariates == covariates
    for table in ("listed.csv", "tests.csv", "contrasts.csv"):
        in_panel = (here / "results" / "changes" / table).read_bytes()
        assert in_panel == (here / "race-reports" / "changes" / table).read_bytes()
    ours = pd.read_csv(here / "results" / "changes" / "contrasts.csv", index_col="feature")
    lmer = pd.read_csv(shared / "reference" / "changes" / "sepsis_lmer.csv", index_col="feature")
    lmer = lmer[lmer["contrast"] == lmer["contrast"].iloc[0]]
    pd.testing.assert_series_equal(ours["estimate"][lmer.index], lmer["estimate"], atol=1e-3)
