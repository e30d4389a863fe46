from typing import Literal

import ipywidgets as widgets
import numpy as np
import pytest
import vl_convert
from pydantic import Field
from scipy import stats

import metabkit as mk
from metabkit import bundled
from metabkit.core import priors
from metabkit.core.analysis import ANALYSES
from metabkit.core.options import Options
from metabkit.pls import problems
from metabkit.project.opening import Project
from metabkit.project.settings import settings_class
from metabkit.widgets import density, editors
from tests.widgets.driving import (
    button,
    charts,
    drop,
    editor,
    find,
    message,
    open_prior,
    pick,
    text,
    walk,
)

pytestmark = pytest.mark.xdist_group("widget-controls")

AWKWARD = {
    "quality": {"outlier_sds": 3.14159265358979},
    "normalize": {"q_threshold": 0.0123456789012345, "fold_change": 1e4, "kegg_column": "007"},
    "icarh": {
        "tau": 1.23456789012345,
        "treatment_start": -40.5,
        "compare_tau": [1 / 3, 7],
        "treatment_prior": {"mean": 1e4, "sd": 1e-7},
        "noise_prior": {"shape": 1234.5, "scale": 0.1 + 0.2},
    },
    "dppca": {"draws": 1_234_567, "loading_sd": 1e-9, "persistence_prior": {"mean": -33.3}},
    "pls": {"model": [3, 1, 3], "response_times": ["4", 2], "q_threshold": 1e-8, "folds": 999},
}


@pytest.fixture(scope="module")
def demo():
    return Project.open(bundled.demo_file())


@pytest.fixture(autouse=True)
def fits(monkeypatch):
    started = []
    monkeypatch.setattr(Project, "fit", lambda *arguments: started.append(arguments))
    yield
    assert not started, "a control started a fit"


@pytest.mark.parametrize("analysis", ANALYSES)
def test_every_setting_has_a_control_and_no_label_is_left_over(demo, analysis):
    panel = mk.widgets.panel(demo, analysis)
    fields, form, recipe = settings_class(analysis).model_fields, panel._form, panel._recipe
    for name in fields:
        own = open_prior(panel, name) if name in form.priors else editor(panel, name)
        assert own.widget in list(walk(panel))
        assert message(panel) == ""
    assert {*recipe.labels, *recipe.choices, *recipe.unchecked, *recipe.rivals} <= set(fields)
    assert panel.settings == demo.settings.section(analysis)
    assert panel.result is None


@pytest.mark.parametrize("analysis", AWKWARD)
def test_starting_values_stay_exact_while_other_controls_move(demo, analysis):
    start = settings_class(analysis).resolve(demo.settings.section(analysis), AWKWARD[analysis])
    panel = mk.widgets.panel(demo, analysis, start)
    for name in panel._form.priors:
        open_prior(panel, name)
        assert message(panel) == ""
    name = {"quality": "run_order", "normalize": "test", "pls": "scaling"}.get(analysis, "engine")
    editor(panel, name).widget.index = 1
    assert getattr(panel.settings, name) != getattr(start, name)
    # iCARH's default lengths follow its engine.
    assert panel.settings == type(start).resolve(start, {name: getattr(panel.settings, name)})
    editor(panel, name).widget.index = 0
    assert panel.settings.chosen() == start.chosen()


def test_moving_one_parameter_of_a_prior_leaves_the_others_exact(demo):
    panel = mk.widgets.panel(demo, "dppca")
    open_prior(panel, "persistence_prior").parts["mean"].slider.value = 0.5
    assert panel.settings.persistence_prior.mean == 0.5
    assert panel.settings.persistence_prior.sd == 0.1**0.5


@pytest.mark.parametrize("analysis", ANALYSES)
def test_every_stop_of_every_slider_is_within_bounds(analysis):
    kind = settings_class(analysis)
    for name, field in kind.model_fields.items():
        own = editors.for_field(field, kind().model_dump(mode="json")[name])
        if isinstance(own, editors.Number):
            stops = [stop for _, stop in own.slider.options if stop != editors.AUTOMATIC]
            assert 5 <= len(stops) <= 110, name
            assert [getattr(kind.parse({name: stop}), name) for stop in stops] == stops


def test_a_new_setting_needs_no_widget_code():
    class New(Options):
        share: float | None = Field(None, gt=0, lt=1)
        way: Literal["a", "b"] = "a"
        flag: bool | None = None
        names: list[str] = []  # noqa: RUF012
        table: dict[str, int] = {}  # noqa: RUF012
        prior: priors.HalfCauchy = priors.HalfCauchy(scale=2)

    chosen, made, start = {}, {}, New().model_dump()
    for name, field in New.model_fields.items():
        made[name] = editors.for_field(field, start[name])
        made[name].show(start[name])
        made[name].on_change = lambda value, name=name: chosen.update({name: value})
    made["share"].slider.value = 0.25
    made["way"].widget.label = "b"
    made["flag"].widget.label = "no"
    made["names"].widget.value = "007, run day"
    made["table"].widget.value = "{a: 1}"
    made["prior"].parts["scale"].text.value = "3.5"
    assert New.parse(chosen) == New(
        share=0.25,
        way="b",
        flag=False,
        names=["007", "run day"],
        table={"a": 1},
        prior={"scale": 3.5},
    )


@pytest.mark.parametrize("analysis", ["icarh", "dppca"])
def test_each_prior_slider_redraws_its_density(demo, analysis):
    panel = mk.widgets.panel(demo, analysis)
    drawn = 0
    for name in panel._form.priors:
        own = open_prior(panel, name)
        if before := charts(panel._form.density):
            moved = (find(own.widget, widgets.SelectionSlider) or [own.widget])[0]
            moved.index += 1
            assert message(panel) == ""
            assert charts(panel._form.density) != before, name
            drawn += 1
    assert drawn >= 6


def test_the_prior_predictive_chart_follows_a_prior(demo):
    panel = mk.widgets.panel(demo, "icarh")
    own = open_prior(panel, "treatment_prior")
    before = charts(panel._form.predictive)
    own.parts["sd"].slider.value = 0.5
    assert before
    assert charts(panel._form.predictive) != before


def test_tau_redraws_the_expected_share_and_gives_way_to_a_chosen_share(demo):
    panel = mk.widgets.panel(demo, "icarh")
    editor(panel, "tau").slider.value = 4
    assert "80%" in str(charts(panel._form.preview)[0]["title"])  # τ / (τ + 1)
    editor(panel, "shrunk_share").text.value = "0.9"
    assert "90%" in str(charts(panel._form.preview)[0]["title"])
    editor(panel, "tau").slider.value = 3
    assert (panel.settings.tau, panel.settings.shrunk_share, message(panel)) == (3, None, "")


def test_an_automatic_prior_starts_from_what_it_resolves_to(demo):
    panel = mk.widgets.panel(demo, "icarh")
    own = open_prior(panel, "noise_prior")
    assert panel.settings.noise_prior is None
    own.parts["shape"].slider.value = 3
    assert panel.settings.noise_prior == priors.InverseGamma(shape=3, scale=0.1)
    own.automatic.value = True
    assert panel.settings.noise_prior is None


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (priors.Normal(mean=1, sd=2), stats.norm(1, 2).pdf),
        (priors.InverseGamma(shape=3, scale=2), lambda x: x * stats.invgamma(3, scale=2).pdf(x)),
    ],
)
def test_the_drawn_curve_is_the_density(prior, expected):
    table = density.figure(prior, None, "").charts[0].data
    np.testing.assert_allclose(table["density"], expected(table["value"]), rtol=0.01)


@pytest.mark.parametrize(
    ("typed", "complaint"),
    [
        ("0", "greater than or equal to 1"),
        ("<b>x</b>", "<b>x</b>"),
        ("2.5", "integer"),
        ("99", "99"),
    ],
)
def test_a_bad_choice_is_explained_and_can_be_mended(demo, typed, complaint):
    panel = mk.widgets.panel(demo, "dppca")
    editor(panel, "components").text.value = typed
    assert complaint in message(panel)
    assert button(panel, "Fit").disabled
    assert button(panel, "Save").disabled
    open_prior(panel, "subject_prior").parts["scale"].slider.index += 1
    assert complaint in message(panel)
    editor(panel, "components").text.value = "3"
    assert (message(panel), panel.settings.components) == ("", 3)
    assert not button(panel, "Fit").disabled


def test_a_problem_far_from_the_buttons_also_shows_under_its_control(demo):
    panel = mk.widgets.panel(demo, "dppca")
    editor(panel, "draws").text.value = "1,5"
    editor(panel, "chains").slider.value = 2
    lines = panel._form._complaints
    assert [name for name in lines if "1,5" in lines[name].value] == ["draws"]
    editor(panel, "draws").text.value = "50"
    assert not any(line.value for line in lines.values())


def test_the_notebook_never_gets_older_settings_than_the_controls_show(demo):
    panel = mk.widgets.panel(demo, "pls")
    editor(panel, "model").boxes[3].value = False
    for ask in (lambda: panel.settings, panel.fit):
        with pytest.raises(mk.InputError, match="give a model"):
            ask()


def test_a_response_time_that_the_study_lacks_can_be_unticked(demo):
    panel = mk.widgets.panel(demo, "pls", response_times=[4, 5])
    assert 'no sample was taken at "5"' in message(panel)
    editor(panel, "response_times").boxes[5].value = False
    assert (message(panel), panel.settings.response_times) == ("", [4])


def test_the_response_times_in_use_are_ticked(demo):
    panel = mk.widgets.panel(demo, "pls", response_times=None)
    ticked = [time for time, tick in editor(panel, "response_times").boxes.items() if tick.value]
    first = problems.plan_comparisons(demo.study, panel.settings)[0][0]
    assert ticked == list(np.array(first.times)[first.responds])
    for ticked in (False, True):
        editor(panel, "response_times").boxes[4].value = ticked
    assert panel.settings.response_times is None


def test_a_column_taken_out_and_put_back_changes_nothing(demo):
    panel = mk.widgets.panel(demo, "changes", covariates=["run_order", "batch"])
    before = panel.settings
    drop(editor(panel, "covariates"), "run_order")
    pick(editor(panel, "covariates"), "run_order")
    assert panel.settings == before


def test_a_wide_prior_has_plain_numbers_on_its_axis():
    chart = density.figure(priors.Normal(mean=0, sd=10), None, "").charts[0]
    assert ">−30<" in vl_convert.vegalite_to_svg(chart.to_dict())


def test_wrong_arguments_are_explained(demo):
    with pytest.raises(mk.InputError, match='Did you mean "icarh"'):
        mk.widgets.panel(None, "icar")
    with pytest.raises(mk.InputError, match="opens a file, not a Study"):
        mk.widgets.panel(demo.raw, "pls")
    with pytest.raises(mk.InputError, match='Did you mean "draws"'):
        mk.widgets.panel(None, "dppca", drwas=5)


def test_a_study_whose_data_is_missing_says_so_in_the_panel(tmp_path):
    (tmp_path / "study.yml").write_text("data: gone.csv\n", encoding="utf-8")
    for analysis in ANALYSES:
        panel = mk.widgets.panel(str(tmp_path / "study.yml"), analysis)
        assert "gone.csv" in message(panel)
        assert "unexpected" not in text(panel)
