"""The list that opens the index page, read in a browser, and the workbook beside it."""

import dataclasses
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import metabkit as mk
from metabkit.changes import list_page
from metabkit.report import folders, index, job, pages, workbook
from metabkit.report.plan import Plan, RunRequest
from tests.report.support import AWKWARD, QUICK_PLS, text_of, write_study

pytestmark = pytest.mark.xdist_group("index")

FORMULAS = {"d": "=1+1", "e": "<r><f>1</f></r>"}
HOURS = {0: 0, 1: 1, 2: 2, 3: 8}


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    """Five responses, a gap in a, censored values in b, and too few values in c."""
    folder = tmp_path_factory.mktemp("index")
    sections = "time_unit: h\npreprocess: {zeros: censored, min_detected: 0.5}\nchanges: {}"
    (folder / "sets.gmt").write_text("\t".join(["Planted", "", *AWKWARD[:4]]), "utf-8")
    study = write_study(folder, f"{sections}\npathways: {{source: sets.gmt}}\n{QUICK_PLS}")
    table = pd.read_csv(study.with_suffix(".csv")).rename(columns=FORMULAS)
    table["hour"] = table["hour"].map(HOURS)
    table.loc[table["group"] == "drug", "a"] /= 8
    table.loc[table["b"].nsmallest(5).index, "b"] = 0
    table.loc[6:, "c"] = np.nan
    table.to_csv(study.with_suffix(".csv"), index=False)
    plan = Plan.make(RunRequest(study, folder / "out"))
    for analysis, template in plan.templates.items():
        saved = plan.project.fit(analysis).save(plan.folder(analysis))
        job._write_report(plan, analysis, template.notebook(), saved, 0)
    index.write_run(plan, dict.fromkeys(plan.templates))
    return plan


def rows(page):
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return page.locator("tr[data-index]").evaluate_all(script)


def numbers(text):
    return [float(number) for number in re.findall(r"\d[\d.]*", text)]


def test_the_list_has_responses_first_with_the_tested_sizes(plan, visit):
    seen, fit = visit(plan.out / "index.html"), mk.changes.load(plan.out / "changes")
    page, listed = seen.page, fit.ranked().set_index("feature")
    assert page.locator("section").first.get_attribute("id") == "changes"
    assert fit.findings[0] in text_of(plan.out / "index.html")
    kinds = page.locator(".mk-kinds button").all_inner_texts()
    assert kinds == ["Responses 5", "Constant gaps 1", "Not found 3", "Left out 1"]
    assert page.locator(".mk-gallery svg").count() == 4
    assert "drug vs control" in page.inner_text(".mk-meaning")
    assert {row[0].removesuffix("differed at the start") for row in rows(page)} == set(AWKWARD)
    for (_, own, change, interval, time, _, also), (_, row) in zip(
        rows(page), listed.head(5).iterrows(), strict=True
    ):
        assert (own[0], change.split()[-1], also) == ("▲", "higher", "PLS")
        assert numbers(time) == sorted({row["time_from"], row["time_to"]})
        expected = 2 ** row[["estimate", "lower", "upper"]].to_numpy(float)
        assert numbers(f"{change} {interval}") == pytest.approx(expected, rel=0.006)

    pathway, kind, groups, direction, *_ = page.locator("#changes .mk-table td").all_inner_texts()
    assert (pathway, kind[:8], groups, direction) == (
        "Planted",
        "response",
        "drug against control",
        "higher",
    )
    page.get_by_role("button", name="Constant gaps").click()
    ((name, _, change, interval, time, *_),) = rows(page)
    assert (name, change.split()[-1], time) == ("a", "lower", "all times")
    assert numbers(interval)[0] < 8 < numbers(interval)[1]
    assert (seen.errors, seen.requests) == ([], [])


def test_any_feature_shows_its_subjects_and_means_to_scale(plan, visit):
    seen, study = visit(plan.out / "index.html"), plan.project.study
    page, plot = seen.page, seen.page.locator(".mk-plot")
    page.fill(".mk-features input", "B")
    assert plot.locator("svg").get_attribute("aria-label") == "b"
    assert plot.locator(".mk-subject path").count() == 12
    assert plot.locator(".mk-censored").count() == 5
    assert "Time (h)" in plot.text_content()
    script = "marks => marks.map(mark => [mark.cx.baseVal.value, mark.cy.baseVal.value])"
    x, y = np.array(plot.locator(".mk-mean").evaluate_all(script)).T
    levels = study.values["b"].fillna(study.limits["b"])
    means = levels.groupby([study.samples["group"], study.samples["time"]]).mean()
    assert np.corrcoef(x, [*HOURS.values()] * 2)[0, 1] > 0.999999
    assert np.corrcoef(y, means)[0, 1] < -0.99999
    assert f"mean {means.iloc[0]:.4g} of 6" in plot.locator(".mk-mean").first.text_content()
    with page.expect_download() as saved:
        page.get_by_role("button", name="PNG").click()
    assert Path(saved.value.path()).read_bytes().startswith(b"\x89PNG")

    page.get_by_role("button", name="Left out").click()
    assert plot.locator(".mk-subject circle").count() == 6
    assert "Not tested" in page.inner_text(".mk-details")
    page.get_by_role("button", name="Responses").click()
    page.locator("tr[data-index]").nth(1).click()
    page.keyboard.press("ArrowDown")
    assert rows(page)[2][0].startswith(plot.locator("svg").get_attribute("aria-label"))
    assert seen.errors == []


def test_a_list_too_long_for_its_page_says_so(plan, visit, tmp_path):
    fit = mk.changes.load(plan.out / "changes")
    budget = len(list_page.FeatureList.of(fit, 10**6).data) - 1500
    listed = list_page.FeatureList.of(fit, budget)
    assert 0 < len(listed.names) < 10
    assert len(listed.data.encode()) <= budget
    assert listed.names == list(fit.ranked()["feature"][: len(listed.names)])
    path = tmp_path / "page.html"
    folders.write_text(path, pages.render_page("page.html", title="") + str(listed.html()))
    page = visit(path).page
    assert f"the first {len(listed.names)} of 10 features" in page.inner_text(".mk-cut")
    page.fill("input", "absent")
    assert "Not every feature fits" in page.inner_text(".mk-meaning")


@pytest.mark.parametrize("without", [["time"], ["group"], ["subject"]], ids=str)
def test_other_designs_are_drawn(plan, visit, tmp_path, without):
    study = plan.project.study
    samples = study.samples.drop(columns=without)
    study = study.replace(samples=samples, control=None if "group" in without else study.control)
    shown = mk.report.feature_list(mk.changes.fit(study))
    folders.write_text(
        tmp_path / "page.html", pages.render_page("page.html", title="") + shown._repr_html_()
    )
    seen = visit(tmp_path / "page.html")
    assert "{" not in seen.page.inner_text("body")
    means = {"time": 2, "group": 4, "subject": 8}[without[0]]
    assert seen.page.locator(".mk-plot .mk-mean").count() == means
    assert seen.errors == []


def test_the_workbook_holds_each_analysis_and_no_formula(plan):
    path = plan.out / workbook.NAME
    book = openpyxl.load_workbook(path)
    assert {"changes listed", "changes tests", "pls selection"} < set(book.sheetnames)
    header, *values = book["changes listed"].values
    sheet, listed = (
        pd.DataFrame(values, columns=header),
        mk.changes.load(plan.out / "changes").listed,
    )
    assert list(sheet["feature"].str.strip()) == list(listed["feature"])
    assert list(sheet["q"]) == pytest.approx(list(listed["q"]), rel=1e-12)
    with zipfile.ZipFile(path) as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())


def test_a_workbook_that_is_open_or_too_long_loses_nothing_in_silence(plan, monkeypatch):
    replace = Path.replace

    def refuse(source, target):
        if target.name == workbook.NAME:
            raise PermissionError
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr(workbook, "MAX_CELLS", 60)
    index.write_run(plan, {})
    assert "metabkit_tables.new1.xlsx" in (plan.out / "index.html").read_text("utf-8")
    contents = openpyxl.load_workbook(plan.out / "metabkit_tables.new1.xlsx")["Contents"]
    assert "rows are here" in contents["B2"].value


def test_results_of_other_settings_stay_out_of_the_list(plan, tmp_path):
    def page(**overrides):
        other = Plan.make(RunRequest(plan.project.path, plan.out, overrides))
        index.write_run(dataclasses.replace(other, templates={}), {}, running=True)
        return (plan.out / "index.html").read_text("utf-8")

    assert '"PLS":"1' in page()
    assert '"PLS":' not in page(pls={"resamples": 30})
    assert "mk-features" not in page(seed=5)
