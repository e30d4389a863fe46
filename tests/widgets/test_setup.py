import html
import re
from pathlib import Path

import ipywidgets as widgets
import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit import bundled
from metabkit.project.opening import Project
from metabkit.project.studyfile import parse_yaml
from metabkit.widgets import yamledit
from tests.widgets.driving import button, copy_demo, drop, editor, find, message, pick, press, text

pytestmark = pytest.mark.xdist_group("widget-setup")
STEPS = {"table": 0, "design": 1, "cautions": 2, "features": 3, "changes": 4, "reports": 5}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def mice():
    """Six mice on each diet, sampled twice."""
    table = pd.DataFrame(
        [
            (f"{diet}_{diet[0]}{mouse}_{day}", f"{diet[0]}{mouse}", diet, day)
            for diet in ("Lean", "HFD")
            for mouse in range(6)
            for day in (0, 7)
        ],
        columns=["sample", "mouse", "group", "day"],
    )
    values = np.random.default_rng(1).lognormal(5, 0.1, (len(table), 12)).round(2)
    return table.join(pd.DataFrame(values).add_prefix("m"))


def opened(table, **how):
    table.to_csv("mice.csv", **{"index": False, **how})
    return mk.widgets.study_setup("mice.csv")


def go(page, step):
    page._tabs.selected_index = STEPS[step]
    assert "unexpected" not in message(page)


def menu(page, label):
    for step, menus in enumerate(page._menus):
        for found in menus:
            if found.label.startswith(label):
                page._tabs.selected_index = step
                return found.editor
    raise KeyError(label)


def saved(page):
    press(page, "Save to")
    assert message(page).startswith("Saved to"), message(page)
    return mk.read(page.path)


def colours(page, tag="th"):
    go(page, "table")
    found = re.findall(rf'<{tag} class="mk-is-(\w*)">([^<]*)', page._rows.value)
    return {html.unescape(name): kind for kind, name in found}


def test_the_control_is_corrected_and_the_list_follows(mice):
    mice["m0"] *= np.where(mice["group"] == "HFD", 4, 1)
    page = opened(mice)
    for control, sign in (("HFD", -1), ("Lean", 1)):
        pick(menu(page, "Control"), control)
        go(page, "changes")
        assert np.sign(page._panel.fit().ranked().set_index("feature").at["m0", "estimate"]) == sign
    editor(page._panel, "min_fold").text.value = "1.5"
    fit = page._panel.fit()
    assert "Not saved yet" in text(page)
    assert saved(page).control == "Lean"
    assert page._panel.result is fit
    assert Project.open("mice.yml").settings.changes.min_fold == 1.5


def test_the_first_rows_are_coloured_in_each_layout(mice):
    mice["<b>note"] = "ok"
    kinds = colours(opened(mice))
    names = ["sample", "mouse", "day", "<b>note", "m3"]
    assert [kinds[name] for name in names] == ["id", "design", "design", "note", "value"]

    turned = mice.set_index("sample").drop(columns=["mouse", "day", "<b>note"]).T
    page = opened(turned.rename_axis("metabolite"), index=True)
    assert (colours(page)["metabolite"], colours(page)["Lean_L0_0"]) == ("id", "value")
    assert colours(page, "td")["HFD"] == "design"

    long = mice.melt(list(mice)[:4], ["m0", "m1"], var_name="metabolite", value_name="area")
    kinds = colours(opened(long))
    assert [kinds[name] for name in ("metabolite", "group", "area")] == ["id", "design", "value"]


def test_a_program_export_is_coloured_by_the_values_that_were_read():
    kinds = colours(mk.widgets.study_setup(Path(__file__).parents[1] / "io/exports/cd_both.csv"))
    measured = [name for name, kind in kinds.items() if kind == "value"]
    assert (kinds["Name"], kinds["Formula"], len(measured)) == ("id", "note", 6)


def test_a_refused_table_is_shown_and_mended(mice):
    mice["m2"] = ["clotted", *mice["m2"][1:]]
    page = opened(mice)
    assert "clotted" in text(page._problem)
    assert "m2" in colours(page)
    assert button(page, "Save to").disabled
    menu(page, "Words for").widget.value = "clotted"
    assert saved(page).values["m2"].isna().sum() == 1


def test_the_design_is_cut_out_of_the_sample_ids(mice):
    page = opened(mice.drop(columns=["mouse", "group", "day"]))
    for label, part in (("Group", 1), ("Subject", 2), ("Time", 3)):
        pick(menu(page, label), f"part {part}")
    design = saved(page).design
    assert design["subject"].tolist() == mice["mouse"].tolist()
    assert (set(design["group"]), set(design["time"])) == ({"Lean", "HFD"}, {0, 7})


def test_a_second_factor_is_crossed_and_a_number_that_loses_its_role_is_no_feature(mice):
    mice["cohort"] = ["x", "x", "y", "y"] * 6
    mice = mice.rename(columns={"day": "Wet"})
    page = opened(mice)
    pick(menu(page, "Time"), "Wet")
    pick(menu(page, "Time"), "none")
    if "cohort" not in menu(page, "Crossed").value:
        pick(menu(page, "Crossed"), "cohort")
    study = saved(page)
    assert (len(study.groups), "Wet" in study.values) == (4, False)
    drop(menu(page, "Crossed"), "cohort")
    assert len(saved(page).groups) == 2


def test_a_fix_is_applied_undone_and_a_flagged_sample_excluded(mice):
    mice["height_cm"] = np.repeat(np.arange(12) + 9.5, 2)
    mice.loc[3, "m0":"m11"] /= 30
    page = opened(mice)

    def click(words):
        go(page, "cautions")
        row = next(row for row in page._cautions.children if words in text(row))
        find(row, widgets.Button)[0].click()

    click("height_cm")
    press(page, "Undo")
    assert "height_cm" in page._study.project.raw.values
    click("height_cm")
    click("Lean_L1_7")
    study = saved(page)
    assert ("height_cm" in study.values, list(study.dropped["name"])) == (False, ["Lean_L1_7"])


def test_comments_and_edits_made_on_disk_are_kept(tmp_path):
    path = copy_demo(tmp_path)
    page = mk.widgets.study_setup(path)
    pick(menu(page, "Control"), "treated")
    pick(menu(page, "Pathways"), "none")
    edited = path.read_text(encoding="utf-8").replace("seed: 1", "seed: 5  # lucky")
    path.write_text(edited, encoding="utf-8")
    saved(page)
    expected = edited.replace("control: placebo", "control: treated")
    assert path.read_text(encoding="utf-8") == expected.replace("\npathways:", "\n# pathways:")


def test_every_step_opens_on_the_demo_which_is_saved_as_a_copy(tmp_path):
    before = bundled.demo_file().read_bytes()
    page = mk.widgets.study_setup()
    for step in STEPS:
        go(page, step)
        assert (message(page), text(page._problem).strip()) == ("", "")
    pick(menu(page, "A zero"), "below")
    saved(page)
    assert page.path == tmp_path / "demo-study" / "study.yml"
    assert bundled.demo_file().read_bytes() == before


def test_a_run_that_fails_says_why_and_is_marked_once_the_study_changes(mice):
    page = opened(mice.drop(columns=["group", "day"]))
    go(page, "reports")
    press(page, "Save and run")
    page._reports.thread.join()
    assert "two groups" in text(page._reports.widget)
    page._analyses.boxes["pls"].value = True
    assert "has changed since" in text(page._reports.widget)


@pytest.mark.parametrize(
    "wanted",
    [
        {"a": {"y": [1]}, "b": {"p": 1, "q": 2}},
        {"a": {"z": 3}, "b": {"q": 2}},
        {"a": {}, "c": "new"},
        {"b": {}},
    ],
)
def test_keys_are_removed_and_comments_stay(wanted):
    before = "a:  # one\n  x: 1  # two\n  y:\n    - 1  # three\nb: {p: 1, q: 2}  # four\n"
    after = yamledit.rewrite(before, wanted)
    assert parse_yaml(after, "") == wanted
    assert all(f"# {word}" in after for word in ("one", "two", "three", "four"))
