import ast
import json

import nbformat
import pytest

import metabkit as mk
from metabkit import bundled
from metabkit.core.analysis import ANALYSES
from metabkit.project.settings import settings_class
from metabkit.report import folders, notebook, parameters
from tests.report.support import finish, launch


def template(analysis):
    return bundled.folder("templates") / f"{analysis}.ipynb"


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_template_has_a_parameter_per_setting_and_no_outputs(analysis):
    stored = nbformat.read(template(analysis), 4)
    nbformat.validate(stored)
    (cell,) = [c for c in stored.cells if "parameters" in c.metadata.get("tags", ())]
    values = {k: ast.literal_eval(v) for k, v in parameters.assignments(cell.source).items()}
    common = ["study_file", "output_dir", "seed", "overrides"]
    assert values == dict.fromkeys([*common, *settings_class(analysis).model_fields])
    assert not any(c.get("outputs") or c.get("execution_count") for c in stored.cells)
    assert stored.metadata.kernelspec.name == "python3"


def test_parameters_lie_over_the_overrides_and_the_study_file(study):
    given = {
        "study_file": study,
        "overrides": {"seed": 3, "pls": {"resamples": 40, "permutations": 40}},
        "permutations": 50,
        "recenter": "false",
        "response_times": "[1, 2]",
        "components": None,
    }
    run = mk.report.start("pls", given)
    chosen = run.settings
    assert (run.seed, chosen.components, chosen.resamples, chosen.permutations) == (3, 1, 40, 50)
    assert chosen.recenter is False
    assert list(chosen.response_times) == [1, 2]
    assert run.study.values.shape == (48, 10)
    assert run.pathways is None
    assert "<td>permutations</td><td>50</td>" in run.controls()._repr_html_()


def test_without_parameters_the_demo_is_opened():
    assert mk.report.start("pls", {}).project.path == bundled.demo_file()


def test_only_names_that_nothing_declares_are_refused():
    own = "# Parameters\nstudy_file = None\ntop = 5"
    parameters.refuse_unknown("pls", ["", own, "# Parameters\ntop = 6\nmodel = 2\n"])
    with pytest.raises(mk.InputError, match=r'no parameter "modle"\. Did you mean "model"'):
        parameters.refuse_unknown("pls", ["", own, "# Parameters\nmodle = 2\n"])


def test_in_jupyterlab_the_run_is_that_of_its_panel(study, monkeypatch):
    monkeypatch.setattr(notebook, "_attended", lambda: True)
    run = mk.report.start("pls", {"study_file": study, "resamples": 30, "seed": 9})
    panel = run.controls()
    assert run.controls() is panel
    fit = run.fit()
    assert fit is panel.result is run.fit()
    assert (fit.settings.resamples, fit.seed) == (run.settings.resamples, run.seed) == (30, 9)


def test_a_reopened_notebook_does_not_overwrite_its_report(study, out):
    out.mkdir()
    (out / folders.RECORD).write_text("{}", "utf-8")
    run = mk.report.start("pls", {"study_file": study, "output_dir": out})
    assert "Nothing was saved" in run.finish(run.fit())._repr_html_()
    assert [path.name for path in out.iterdir()] == [folders.RECORD]


def papermill(analysis, folder, *options):
    return finish(launch(template(analysis), "out.ipynb", *options, module="papermill", cwd=folder))


def test_a_misspelt_parameter_fails_under_plain_papermill(tmp_path):
    ended = papermill("icarh", tmp_path, "-p", "tua", 5)
    assert ended.status == 1
    assert 'There is no parameter "tua"' in ended.err


@pytest.mark.validation
@pytest.mark.parametrize(
    ("analysis", "options"), [*((name, ()) for name in ANALYSES), ("icarh", ("-p", "tau", 5))]
)
def test_plain_papermill_runs_a_template_on_the_demo(tmp_path, analysis, options):
    ended = papermill(analysis, tmp_path, *options)
    assert ended.status == 0, ended.err
    assert [path.name for path in tmp_path.iterdir()] == ["out.ipynb"]
    executed = json.dumps(nbformat.read(tmp_path / "out.ipynb", 4))
    assert "These data are simulated" in executed
    assert "widget-view" not in executed
