import threading

import pandas as pd
import pytest

import metabkit as mk
from metabkit import bundled
from metabkit.core import parallel
from metabkit.core.analysis import ANALYSES
from metabkit.project.opening import Project
from tests.widgets.driving import QUICK, button, charts, copy_demo, editor, message, press, text

pytestmark = pytest.mark.xdist_group("widget-fits")


@pytest.fixture(scope="module")
def demo():
    return Project.open(bundled.demo_file())


@pytest.fixture
def started(monkeypatch):
    calls, fit = [], Project.fit

    def counted(*arguments):
        calls.append(arguments)
        return fit(*arguments)

    monkeypatch.setattr(Project, "fit", counted)
    return calls


@pytest.mark.parametrize("analysis", ANALYSES)
def test_fit_shows_the_findings_and_every_page(demo, analysis):
    panel = mk.widgets.panel(demo, analysis, **QUICK[analysis])
    press(panel, "Fit")
    assert message(panel) == ""
    assert all(line in text(panel) for line in panel.result.findings + panel.result.warnings)
    outcome = panel._outcome
    for title in outcome.switch.options:
        outcome.switch.value = title
        figure = outcome.canvas.figure
        assert figure.charts or figure.page or len(figure.table), text(outcome.canvas)


def test_results_that_no_longer_match_are_marked_and_withheld(demo, started):
    panel = mk.widgets.panel(demo, "pls", **QUICK["pls"])
    first = panel.fit()
    editor(panel, "model").boxes[1].value = True
    assert panel.result is None
    assert "do not match the controls" in text(panel)
    editor(panel, "model").boxes[1].value = False
    assert "do not match the controls" not in text(panel)
    assert panel.fit() is first
    editor(panel, "q_threshold").slider.value = 0.2
    assert panel.result is not first
    editor(panel, "q_threshold").slider.value = 0.05
    assert panel.result is first
    assert len(started) == 1


@pytest.mark.parametrize(
    ("analysis", "name", "value", "table"),
    [("pls", "vip_threshold", 0.1, "selection"), ("normalize", "q_threshold", 0.5, "contrasts")],
)
def test_a_threshold_changes_the_list_without_a_fit(demo, started, analysis, name, value, table):
    panel = mk.widgets.panel(demo, analysis, **QUICK[analysis])
    press(panel, "Fit")
    before = panel._outcome.canvas.table.value
    editor(panel, name).slider.value = value
    assert panel._outcome.canvas.table.value != before
    assert len(started) == 1
    fresh = demo.fit(analysis, panel.settings)
    pd.testing.assert_frame_equal(getattr(panel.result, table), getattr(fresh, table))
    assert (panel.result.findings, panel.result.methods) == (fresh.findings, fresh.methods)


def test_fits_at_several_tau_are_kept_and_compared(demo, started):
    panel = mk.widgets.panel(demo, "icarh", **QUICK["icarh"])
    first = panel.fit()
    editor(panel, "tau").slider.value = 5
    second = panel.fit()
    panel._outcome.switch.value = "Compare τ"
    shown = text(panel._outcome.canvas)
    assert all(f"{waic:,.0f}" in shown for waic in mk.icarh.compare([first, second])["waic"])
    editor(panel, "tau").slider.value = 1.2
    assert panel.result is first
    assert len(started) == 2

    editor(panel, "pathway_prior").widget.label = "uniform"
    press(panel, "Fit")
    assert "more than τ: 2 kept fits" in text(panel._outcome.canvas)


@pytest.fixture
def endless(monkeypatch):
    """Makes a fit report half its steps, then run until it is stopped or released."""
    halfway, released, fit = threading.Event(), threading.Event(), Project.fit

    def work(tick):
        while not released.wait(0.01):
            tick(0 if halfway.is_set() else 5)
            halfway.set()

    def slow(*arguments):
        parallel.run([work], label="Sampling", total=10)
        return fit(*arguments)

    monkeypatch.setattr(Project, "fit", slow)
    monkeypatch.setattr("metabkit.widgets.fitting._INTERVAL", -1)
    yield halfway, released
    released.set()


def test_a_fit_shows_progress_and_can_be_stopped(demo, endless):
    panel = mk.widgets.panel(demo, "pls", **QUICK["pls"])
    button(panel, "Fit").click()
    assert endless[0].wait(60)
    assert (panel._bar.value, button(panel, "Fit").disabled) == (0.5, True)
    assert "Sampling" in text(panel)
    job = panel._job
    press(panel, "Stop")
    job.wait()
    assert (panel.result, message(panel)) == (None, "The fit was stopped.")
    endless[1].set()
    press(panel, "Fit")
    assert panel.result is not None


def test_a_choice_made_during_a_fit_is_not_credited_to_it(demo, endless):
    panel = mk.widgets.panel(demo, "pls", **QUICK["pls"])
    button(panel, "Fit").click()
    job = panel._job
    editor(panel, "components").slider.value = 1
    endless[1].set()
    job.wait()
    assert panel.result is None
    assert "do not match the controls" in text(panel)
    assert panel.fit().settings.components == 1


def test_a_failed_fit_is_reported(demo, monkeypatch):
    monkeypatch.setattr(Project, "fit", lambda *_: 1 / 0)
    panel = mk.widgets.panel(demo, "pls")
    press(panel, "Fit")
    assert "ZeroDivisionError" in message(panel)
    with pytest.raises(ZeroDivisionError):
        panel.fit()


def test_names_stay_text_and_features_can_be_browsed(tmp_path):
    study, name = copy_demo(tmp_path), "<b>x</b></script>"
    for file in ("measurements.csv", "features.csv", "samples.csv"):
        content = (tmp_path / file).read_text(encoding="utf-8")
        content = content.replace("Cortisol", name).replace("run_order", "<i>order")
        (tmp_path / file).write_text(content.replace("treated", "<u>drug"), encoding="utf-8")
    panel = mk.widgets.panel(
        Project.open(study, {"columns": {"other": ["<i>order"]}}), "normalize", alpha=0.999
    )
    press(panel, "Fit")
    assert all(word in text(panel) for word in (name, "<u>drug"))
    assert any("<i>order" in label for label, _ in editor(panel, "fixed").menu.options)
    outcome = panel._outcome
    outcome.switch.value = "Browse features"
    (menu,) = outcome.menus.values()
    first = charts(outcome.canvas)
    press(panel, "Next")
    assert charts(outcome.canvas) != first
    menu.dropdown.value = name
    assert name in str(charts(outcome.canvas))


def test_picking_a_file_starts_afresh_from_it(tmp_path, monkeypatch):
    copy_demo(tmp_path / "mine")
    (tmp_path / "mine" / "bad.yml").write_text("dta: x\n", encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    panel = mk.widgets.panel(None, "normalize", alpha=0.2)
    press(panel, "Fit")
    picker = panel._picker.widget
    picker.label = "mine/ (folder)"
    picker.label = "bad.yml"
    assert 'Did you mean "data"' in message(panel)
    assert (picker.label, panel.settings.alpha) == ("the bundled demo", 0.2)
    picker.label = "mine/ (folder)"
    picker.label = "study.yml"
    assert panel.project.path == tmp_path / "mine" / "study.yml"
    assert (panel.result, panel.settings.alpha, message(panel)) == (None, 0.05, "")
