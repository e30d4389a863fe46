import json

import nbformat
import pytest

from metabkit.project import Project
from metabkit.report import workspace
from tests.widgets import lab
from tests.widgets.driving import QUICK

pytestmark = pytest.mark.xdist_group("jupyterlab")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """What ``metabkit init`` writes, with short fits asked for in the study file."""
    folder = tmp_path_factory.mktemp("work")
    workspace.init(folder)
    study = folder / "study.yml"
    text = study.read_text(encoding="utf-8")
    lines = [line for line in text.splitlines() if not line.startswith("icarh:")]
    study.write_text(
        "\n".join([*lines, f"icarh: {json.dumps(QUICK['icarh'])}\n"]), encoding="utf-8"
    )
    return folder


@pytest.fixture(scope="module")
def server(folder, tmp_path_factory):
    with lab.serve(folder, tmp_path_factory.mktemp("jupyter")) as server:
        yield server


def problems(notebook):
    raised = [out["evalue"] for out in notebook.outputs() if out["output_type"] == "error"]
    shown = notebook.panel.locator(".mk-error").all_inner_texts()
    return [*raised, *shown, *notebook.outside, *notebook.clipped()]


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


def test_the_other_panels_draw_and_no_text_is_clipped(browser, server, folder):
    cells = [
        nbformat.v4.new_code_cell(f"import metabkit as mk\nmk.widgets.panel('study.yml', '{name}')")
        for name in ("dppca", "pls", "normalize")
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), folder / "all.ipynb")
    notebook = lab.Notebook(browser, server, "all.ipynb", width=1100, height=2600)
    notebook.run()
    panels = notebook.panel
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
