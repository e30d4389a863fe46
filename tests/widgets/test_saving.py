import os
import stat
import subprocess
import sys

import pytest

import metabkit as mk
from metabkit import bundled
from metabkit.core.analysis import ANALYSES
from metabkit.project.opening import Project
from tests.widgets.driving import (
    QUICK,
    copy_demo,
    drop,
    editor,
    message,
    open_prior,
    pick,
    press,
    text,
)


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return copy_demo(tmp_path)


def read(path):
    return path.read_text(encoding="utf-8")


def rewrite(path, old, new):
    assert old in read(path)
    path.write_text(read(path).replace(old, new), encoding="utf-8")


def explore(panel, analysis):
    if analysis == "normalize":
        pick(editor(panel, "fixed"), "run_order")
        drop(editor(panel, "fixed"), "internal_standard")
    elif analysis == "icarh":
        editor(panel, "tau").slider.value = 5
        open_prior(panel, "noise_prior").parts["shape"].slider.value = 2
    elif analysis == "dppca":
        editor(panel, "components").slider.value = 1
        open_prior(panel, "persistence_prior").parts["mean"].slider.value = 0.3
    elif analysis == "quality":
        editor(panel, "outlier_sds").slider.value = 2
    elif analysis == "pls":
        editor(panel, "model").boxes[1].value = True
        editor(panel, "response_times").boxes[8].value = False
    press(panel, "Fit")
    if "q_threshold" in panel._recipe.live:
        editor(panel, "q_threshold").slider.value = 0.2


@pytest.mark.parametrize(
    "analysis",
    [a if a == "pls" else pytest.param(a, marks=pytest.mark.validation) for a in ANALYSES],
)
def test_metabkit_run_gives_the_tables_of_the_panel(study, tmp_path, analysis):
    overrides = {"seed": 7, "keep": {"day": [0, 2, 4, 6, 8, 10]}, analysis: QUICK[analysis]}
    overrides["preprocess"] = {"log": 10}
    panel = mk.widgets.panel(Project.open(study, overrides), analysis)
    explore(panel, analysis)
    panel.result.save("panel")
    press(panel, "Save")
    assert message(panel).startswith("Saved to study.yml.")
    assert "seed" in message(panel)

    command = [
        sys.executable,
        "-m",
        "metabkit",
        "run",
        "study.yml",
        "--out=out",
        "--only",
        analysis,
    ]
    finished = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    assert finished.returncode == 0, finished.stderr
    tables = sorted((tmp_path / "panel").glob("*.csv"))
    assert len(tables) >= (2 if analysis == "quality" else 4)
    for table in tables:
        assert table.read_bytes() == (tmp_path / "out" / analysis / table.name).read_bytes(), table


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16"])
def test_nothing_but_the_changed_settings_is_touched(study, codec):
    section = "dppca:   # größe\n    components: 2  # was 3\n    scale: 'unit'\n    chains: 4\n"
    before = read(study).replace("dppca: {components: 2}\n", section).replace("\n", "\r\n")
    study.write_bytes(before.encode(codec))
    panel = mk.widgets.panel(study, "dppca", warmup=200)
    press(panel, "Save")
    assert study.read_bytes() == before.encode(codec)
    editor(panel, "components").slider.value = 3
    editor(panel, "scale").widget.label = "none"
    editor(panel, "persistence_prior").parts["mean"].slider.value = 0
    press(panel, "Save")
    after = before.replace("components: 2 ", "components: 3 ").replace("'unit'", "'none'")
    after = after.replace("chains: 4\r\n", "chains: 4\r\n    persistence_prior: {mean: 0}\r\n")
    assert study.read_bytes() == after.encode(codec)
    assert Project.open(study).settings.dppca == panel.settings


def test_a_written_setting_can_return_to_automatic(study):
    rewrite(study, "icarh: {}", "icarh:\n  shrunk_share: 0.8\n  noise_prior: {shape: 2, scale: 1}")
    panel = mk.widgets.panel(study, "icarh")
    editor(panel, "tau").slider.value = 5
    editor(panel, "noise_prior").automatic.value = True
    press(panel, "Save")
    assert "icarh:\n  shrunk_share: null\n  noise_prior: null\n  tau: 5\n" in read(study)


def test_overrides_of_other_analyses_stay_out_and_parameters_are_pointed_out(study):
    before = read(study)
    project = Project.open(study, {"icarh": {"tau": 9}, "dppca": {"components": 4}})
    panel = mk.widgets.panel(project, "dppca")
    editor(panel, "components").slider.value = 3
    press(panel, "Save")
    assert read(study) == before.replace("components: 2", "components: 3")
    assert "parameters still set components" in message(panel)


def test_an_unrelated_edit_on_disk_is_kept(study):
    panel = mk.widgets.panel(study, "dppca", components=3)
    rewrite(study, "icarh: {}", "icarh: {tau: 2}  # mine")
    edited = read(study)
    press(panel, "Save")
    assert read(study) == edited.replace("components: 2", "components: 3")


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("study.yml", "seed: 1", "seed: 2", "seed"),
        ("study.yml", "random: [batch]", "random: []", "normalize"),
        ("study.yml", "model: 3", "model: 1", "pls"),
        ("measurements.csv", "5", "6", "measurements.csv"),
    ],
)
def test_an_edit_that_changes_the_results_is_read_before_saving(study, file, old, new, named):
    panel = mk.widgets.panel(study, "pls", **QUICK["pls"])
    press(panel, "Fit")
    path = study.with_name(file)
    if file == "study.yml":
        rewrite(path, old, new)
    else:
        path.write_text(read(path).rstrip() + new + "\n", encoding="utf-8")
    edited, chosen = read(study), panel.settings
    press(panel, "Save")
    assert f"changed on disk ({named})" in message(panel)
    assert (read(study), panel.result, panel.settings) == (edited, None, chosen)
    press(panel, "Save")
    assert Project.open(study).settings.pls == chosen
    assert (new in read(path)) == (named != "pls")


@pytest.mark.parametrize("content", ["data: [", None])
def test_a_file_broken_or_removed_meanwhile_is_not_overwritten(study, content):
    panel = mk.widgets.panel(study, "dppca", components=3)
    study.unlink()
    if content:
        study.write_text(content, encoding="utf-8")
    press(panel, "Save")
    assert "study.yml" in message(panel)
    assert (read(study) if study.exists() else None) == content


def test_a_value_shared_through_an_anchor_is_not_changed(study):
    rewrite(study, "icarh: {}\ndppca: {components: 2}", "dppca: &both {chains: 2}\nicarh: *both")
    before = read(study)
    panel = mk.widgets.panel(study, "dppca", chains=3)
    press(panel, "Save")
    assert read(study) == before
    assert "by hand: dppca: {chains: 3}" in message(panel)


def test_a_full_disk_leaves_the_file_whole(study, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = read(study), sorted(study.parent.iterdir())
    panel = mk.widgets.panel(study, "dppca", components=3)
    monkeypatch.setattr(os, "fsync", full)
    press(panel, "Save")
    assert "No space left on device. Nothing was saved." in message(panel)
    assert (read(study), sorted(study.parent.iterdir())) == before


@pytest.mark.skipif(sys.platform == "win32", reason="links and modes work otherwise on Windows")
def test_a_link_and_the_file_mode_survive(study):
    study.chmod(0o640)
    link = study.with_name("link.yml")
    link.symlink_to(study)
    press(mk.widgets.panel(link, "dppca", components=3), "Save")
    assert link.is_symlink()
    assert "components: 3" in read(study)
    assert stat.S_IMODE(study.stat().st_mode) == 0o640


def test_the_demo_is_copied_and_never_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo-study").mkdir()
    before = read(bundled.demo_file())
    panel = mk.widgets.panel(None, "dppca", components=3)
    press(panel, "Save to a copy of the demo")
    assert 'study_file = "demo-study-2/study.yml"' in message(panel)
    editor(panel, "components").slider.value = 1
    press(panel, "Save to study.yml")
    assert read(bundled.demo_file()) == before
    assert read(panel.project.path) == before.replace("components: 2", "components: 1")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["demo-study", "demo-study-2"]


@pytest.fixture
def bare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        f"s{i},{'AB'[i % 2]},{10 + i * 7 % 11},{100 + i * 13 % 17},{50 + i * 5 % 7 + 20 * (i % 2)}"
        for i in range(16)
    ]
    path = tmp_path / "my data.csv"
    path.write_text("\n".join(["sample,group,Wet,Alanine,Serine", *rows]), encoding="utf-8")
    return path


def test_a_bare_data_file_gets_a_study_file_beside_it(bare):
    content = bare.read_bytes()
    bare.with_suffix(".yml").write_text("someone else's", encoding="utf-8")
    panel = mk.widgets.panel(bare, "normalize")
    assert "Wet" in panel.project.study.values
    pick(editor(panel, "fixed"), "Wet")
    assert list(panel.fit().study.values) == ["Alanine", "Serine"]
    press(panel, "Save as a new study file")
    saved = bare.with_name("my data-2.yml")
    assert read(saved) == "data: my data.csv\nnormalize:\n  fixed: [Wet]\n"
    assert 'metabkit run "my data-2.yml"' in message(panel)
    assert Project.open(saved).fit("normalize").contrasts.equals(panel.result.contrasts)
    assert (bare.read_bytes(), read(bare.with_suffix(".yml"))) == (content, "someone else's")


def test_a_column_that_is_no_longer_removed_does_not_become_a_feature(bare):
    study = bare.with_name("study.yml")
    study.write_text("data: my data.csv\nnormalize: {fixed: [wet]}\n", encoding="utf-8")
    panel = mk.widgets.panel(study, "normalize")
    drop(editor(panel, "fixed"), "wet")
    assert list(panel.fit().study.values) == ["Alanine", "Serine"]
    press(panel, "Save")
    assert list(mk.read(study).values) == ["Alanine", "Serine"]
    assert Project.open(study).settings.normalize.fixed == []


def test_a_misspelt_column_can_be_mended_and_saved(bare):
    study = bare.with_name("study.yml")
    study.write_text("data: my data.csv\nnormalize: {fixed: Wett}\n", encoding="utf-8")
    panel = mk.widgets.panel(study, "normalize")
    assert 'Did you mean "Wet"' in message(panel)
    editor(panel, "fixed").widget.value = "Wet"
    press(panel, "Save")
    assert read(study) == "data: my data.csv\nnormalize: {fixed: [Wet]}\n"


def test_contrasts_are_built_from_menus_saved_briefly_and_removed(study):
    panel = mk.widgets.panel(study, "changes")
    builder = editor(panel, "contrasts")
    press(panel, "Add this question")
    assert "Choose a group" in text(builder.widget)
    for key, choice in (("group", "treated"), ("reference", "placebo"), ("time", "4")):
        pick(builder.parts[key], choice)
    press(panel, "Add this question")
    pick(builder.parts["since"], "baseline")
    builder.name.value = "drift"
    press(panel, "Add this question")
    assert '"treated" against "placebo" at' in text(panel._form.preview)
    press(panel, "Save")
    assert "drift: {since: [baseline]}" in read(study)
    assert Project.open(study).settings.changes == panel.settings
    press(panel, "drift")
    press(panel, "Save")
    (left,) = Project.open(study).settings.changes.contrasts.values()
    assert (left.group, left.reference, left.time) == (["treated"], ["placebo"], [4])


def test_a_file_changed_on_disk_is_followed_and_unsaved_choices_are_kept(study):
    panel = mk.widgets.panel(study, "pls", **QUICK["pls"])
    first = panel.fit()
    rewrite(study, "icarh: {}", "icarh: {tau: 2}")
    assert panel.result is first
    rewrite(study, "model: 3", "model: 1")
    press(panel, "Fit")
    assert (panel.result.settings.model, panel.result.settings.permutations) == (1, 199)

    whole = read(study)
    study.write_text("data: [", encoding="utf-8")
    assert panel.result is None
    with pytest.raises(mk.InputError, match="line 1"):
        panel.fit()
    study.write_text(whole, encoding="utf-8")
    assert (panel.result.settings.model, message(panel)) == (1, "")

    rewrite(study.with_name("samples.csv"), "treated", "drug")
    assert panel.result is None
    assert "samples.csv" in message(panel)
    assert panel.fit().study.groups == ["placebo", "drug"]


def test_tables_and_figures_are_saved_and_replace_nothing(study, tmp_path):
    panel = mk.widgets.panel(study, "quality")
    fit = panel.fit()
    for name in ("Save all tables", "Save this figure", "Save this figure"):
        press(panel, name)
    assert mk.quality.load(tmp_path / "results" / "quality").findings == fit.findings
    assert "<svg" in read(tmp_path / "results" / "features-2.svg")
