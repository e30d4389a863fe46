"""Pages, paper and the workbook say what the results say, and nothing stale passes for current."""

import errno
import json
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import metabkit as mk
from metabkit.changes import list_page
from metabkit.report import batch, folders, index, overview, pages, runner, workbook
from metabkit.report.plan import Plan, RunRequest
from tests.report import support
from tests.report.support import cut_on_paper, publish, text_of, write_study

pytestmark = pytest.mark.xdist_group("truth")

LONG = "1-(1-enyl-palmitoyl)-2-arachidonoyl-glycerophosphoethanolamine (P-16:0/20:4) isomer two"
NAMES = ["Isoleucine", "L-Leucine", "Isobutyrate", "Butyrate", LONG, *"abcde"]
SECTIONS = """
preprocess: {zeros: censored, min_detected: 0.2}
exclude: [x5]
pathways: {source: sets.gmt}
quality: {}
changes: {q_threshold: 0.01}
"""


def write_named(folder):
    """Five responses, of which Butyrate is never detected in the controls."""
    study = write_study(folder, SECTIONS)
    (folder / "sets.gmt").write_text("\t".join(["Planted", "", *NAMES[:3]]), "utf-8")
    table = pd.read_csv(study.with_suffix(".csv"))
    table.columns = [*table.columns[:3], *NAMES]
    table.loc[table["group"] == "control", "Butyrate"] = 0
    table.insert(0, "sample", [f"x{n}" for n in table.index])
    table.to_csv(study.with_suffix(".csv"), index=False)
    return study


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("truth")
    return publish(write_named(folder), folder / "out")


def page_of(visit, path, html):
    folders.write_text(path, pages.render_page("page.html", title="") + html)
    return visit(path).page


def test_a_bound_is_one_in_the_page_the_tables_and_the_workbook(plan, visit):
    fit = mk.changes.load(plan.out / "changes")
    row = fit.listed.set_index("feature").loc["Butyrate"]
    assert row["bound_is"] == "at least"
    page = visit(plan.out / "index.html").page
    page.fill(".mk-choose input", "Butyrate")
    shown = page.inner_text("tr[data-index]")
    assert float(re.search(r"> ([\d.]+)-fold higher", shown)[1]) == pytest.approx(
        row["bound"], rel=0.006
    )
    bound = f"> {row['lower']:.3g}"
    assert bound.replace(">", "&gt;") in mk.report.table(fit.listed).html
    path = plan.out / workbook.NAME
    sheet = pd.read_excel(path, "changes listed", index_col="feature", engine="openpyxl")
    assert sheet["estimate (note)"].dropna().to_dict() == {
        "Butyrate": f"only a bound is known: {bound}"
    }
    assert "estimate (note)" in next(openpyxl.load_workbook(path)["changes tests"].values)


def test_the_index_gives_the_limit_the_gaps_and_the_excluded_as_they_are(plan, visit):
    page = visit(plan.out / "index.html").page
    assert "q below 0.01, up to 1% are" in page.inner_text(".mk-columns")
    text = text_of(plan.out / "index.html")
    assert 'Excluded1 sample: "x5"' in text
    in_summary = float(re.search(r"Missing values([\d.]+)%", text)[1])
    assert f"{in_summary:.2g}% of the values are missing or not detected" in text
    page.get_by_role("button", name="Not found").click()
    assert "at most" in page.inner_text("tr[data-index]")


def test_a_caution_is_given_once_and_after_the_answer(tmp_path):
    study = write_study(tmp_path, "quality: {}\nnormalize: {}\n" + support.QUICK_PLS)
    table = pd.read_csv(study.with_suffix(".csv"))
    table.iloc[::3, 8:] = 0
    table.to_csv(study.with_suffix(".csv"), index=False)
    out = publish(study, tmp_path / "out").out
    cautions = [w for name in ("quality", "pls") for w in folders.finished(out / name)["warnings"]]
    (repeated, *_) = [text for text in cautions if cautions.count(text) > 1]
    text = text_of(out / "index.html")
    assert text.count(repeated) == 1
    assert text.index(folders.finished(out / "quality")["findings"][0]) < text.index(repeated)


def test_a_concentrated_sample_is_an_outlier_and_no_annotation(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(np.linspace(5, 12, 40), 0.3, (24, 40)))
    table = table.add_prefix("m").rename_axis("sample").rename(index="S{:02}".format)
    table.iloc[7] *= 50
    table.assign(group=["a", "b"] * 12).to_csv(tmp_path / "data.csv")
    fit = mk.quality.fit(mk.load(tmp_path / "data.csv"))
    assert list(fit.flagged["sample"]) == ["S07"]
    assert "annotation" not in " ".join(fit.warnings)


def test_only_other_tests_are_a_second_opinion_each_at_its_own_limit(tmp_path):
    sections = "normalize: {q_threshold: 1.0e-200}\n" + support.QUICK_PLS.replace("l: 1", "l: 4")
    out = publish(write_study(tmp_path, sections), tmp_path / "out").out
    assert len(mk.pls.load(out / "pls").found())
    fit = mk.normalize.load(out / "normalize")
    strict, usual = (
        set(result.found().query("claim == 'normalize'")["name"])
        for result in (fit, fit.with_thresholds(q_threshold=0.05))
    )
    found = overview.found_by(out, ["normalize", "pls"])
    assert found["normalize"] == strict != usual
    assert not any(label.startswith("PLS") for label in found)
    # A limit for p is no limit for q.
    fit.with_thresholds(screen="p").save(out / "normalize")
    assert overview.found_by(out, ["normalize"])["normalize"] == usual


def test_where_nothing_is_found_the_subjects_needed_follow_the_power_curve(plan):
    fit = mk.changes.fit(plan.project.study.select(features=list("abcde")))
    size, needed = re.search(
        r"For ([\d.]+)-fold, you would need about (\d+) subjects", fit.findings[0]
    ).groups()
    assert fit.power(int(needed) - 1, float(size)) <= 0.8 < fit.power(int(needed), float(size))


def test_findings_come_first_and_all_of_them_are_printed(visit, tmp_path):
    data = pd.DataFrame({"feature": [f"{LONG * 2}{n}" for n in range(700)], "q": 0.5, "unseen": 1})
    data.loc[600:649, "q"] = 1e-7
    columns = {"feature": "name", "q": "evidence"}
    html = mk.report.table(data, columns=columns, found=data["q"] < 0.05).html
    wide = mk.report.table(pd.DataFrame(np.full((3, 30), -1.23e-7))).html
    page = page_of(visit, tmp_path / "page.html", html + wide)
    page.fill("input", "no such row")
    assert cut_on_paper(page) == []
    table = page.locator(".mk-table").first
    assert table.locator("th").all_inner_texts() == ["name", "evidence"]
    assert table.locator("td.n:visible").all_inner_texts() == ["< 0.0001"] * 50
    assert "450 rows are not printed, and no finding is among them" in table.inner_text()
    page.add_style_tag(content=".mk .mk-scroll { max-height: 9em; overflow: auto }")
    assert cut_on_paper(page), "the check itself must be able to fail"


@pytest.mark.parametrize(
    ("typed", "drawn"),
    [("leucine", "L-Leucine"), ("butyric acid", "Butyrate"), ("Butanoic Acid", "Butyrate")],
)
def test_search_prefers_the_exact_name_in_any_spelling(plan, visit, typed, drawn):
    page = visit(plan.out / "index.html").page
    page.fill(".mk-choose input", typed)
    assert page.get_attribute(".mk-plot svg", "aria-label") == drawn
    page.fill(".mk-choose input", "leucien")
    page.locator(".mk-meaning").get_by_role("button", name="L-Leucine").click()
    assert page.get_attribute(".mk-plot svg", "aria-label") == "L-Leucine"


def test_a_saved_figure_has_its_whole_title_and_its_key(plan, visit):
    page = visit(plan.out / "index.html").page
    page.fill(".mk-choose input", LONG)
    outside = """svg => [...svg.querySelectorAll('tspan')].filter(
      (line) => line.getBoundingClientRect().right > svg.getBoundingClientRect().right).length"""
    assert page.locator(".mk-plot svg").evaluate(outside) == 0
    with page.expect_download() as saved:
        page.get_by_role("button", name="SVG").click()
    text = re.sub("<[^>]*>", "", Path(saved.value.path()).read_text("utf-8"))
    for words in (LONG, "one standard error", "Shaded are", "in drug", "in control"):
        assert words in text


def test_charts_wrap_long_names_and_say_when_they_show_only_some(plan):
    import vl_convert

    fit = mk.changes.load(plan.out / "changes")
    for chart in (fit.plot_curves([LONG, "a"]), fit.plot_list()):
        svg = vl_convert.vegalite_to_svg(chart.to_dict())
        assert LONG.replace(" ", "") in re.sub(r"<[^>]*>|\s", "", svg)
    assert "These are 2 of 10 features" in " ".join(fit.plot_curves(top=2).title.subtitle)
    assert "These are" not in " ".join(fit.plot_curves(["a", "b"]).title.subtitle)


def test_a_large_study_is_drawn_as_a_sample_with_the_means_of_all(visit, tmp_path):
    design = pd.DataFrame(
        [(f"s{n}", "ab"[n % 2], time) for n in range(300) for time in (0, 1)],
        columns=["subject", "group", "time"],
    )
    values = np.random.default_rng(0).lognormal(8, 0.3, (len(design), 3))
    design.join(pd.DataFrame(values, columns=list("xyz"))).to_csv(tmp_path / "a.csv", index=False)
    study = mk.load(tmp_path / "a.csv")
    chart = study.plot("x")
    assert "A sample of 100 of the 300 subjects" in " ".join(chart.title.subtitle)
    assert chart.data["subject"].nunique() == 100
    assert set(chart.data.query("part == 'mean'")["subjects"]) == {150}
    page = page_of(visit, tmp_path / "page.html", list_page.list_html(mk.changes.fit(study)))
    assert page.locator(".mk-plot .mk-subject").count() == 100
    assert "a sample of 100 of 300" in page.text_content(".mk-plot")
    assert "of 150" in page.text_content(".mk-mean")


@pytest.mark.parametrize("edited", ["Other\t\ta\tb\tc", ""], ids=["edited", "emptied"])
def test_pathways_of_an_earlier_file_are_not_current(tmp_path, edited):
    study = write_named(tmp_path)
    out = publish(study, tmp_path / "out").out
    publish(study, out, only=["quality"])
    assert "Planted" in text_of(out / "index.html")
    (tmp_path / "sets.gmt").write_text(edited, "utf-8")
    publish(study, out, only=["quality"])
    assert "Planted" not in text_of(out / "index.html")
    assert "other data or settings" in text_of(out / "index.html")
    assert not (out / workbook.NAME).exists()


def test_a_run_killed_before_its_index_leaves_no_earlier_finding_there(
    metabkit, tmp_path, monkeypatch
):
    study = write_named(tmp_path)
    out = publish(study, tmp_path / "out").out
    earlier = folders.finished(out / "changes")["findings"][0]
    left = []

    def note_what_a_kill_would_leave(*_):
        left.append((text_of(out / "index.html"), (out / workbook.NAME).exists()))

    monkeypatch.setattr(runner, "run_with_progress", note_what_a_kill_would_leave)
    metabkit("run", study, "--out", out, "--only", "changes", "--set", "changes.min_fold=3")
    ((text, has_workbook),) = left
    assert earlier not in text
    assert "What changed Not finished yet" in text
    assert not has_workbook


def batch_page(out, study, points, records):
    tasks, _ = batch._tasks([study], RunRequest(study, out), points, force=False)
    outcomes = {
        n: batch.TaskOutcome(entries=[index.Entry(analysis, "finished", record)])
        for n, (analysis, record) in enumerate(records)
    }
    out.mkdir()
    batch._write_index(out, tasks, outcomes, "waiting")
    return text_of(out / "index.html")


def test_a_batch_shows_what_differs_at_each_runs_own_limit(tmp_path):
    study = write_named(tmp_path)
    limits = (0.05, 1e-200)
    records, found = [], []
    for limit in limits:
        out = publish(study, tmp_path / str(limit), {"changes": {"q_threshold": limit}}).out
        records.append(("changes", folders.finished(out / "changes")))
        found.append(mk.changes.load(out / "changes").found().query("claim == 'changes'")["name"])
    points = [{"changes.q_threshold": limit} for limit in limits]
    text = batch_page(tmp_path / "batch", study, points, records)
    assert len(found[0]) > len(found[1])
    assert f"0.05{len(found[0])}1" in text  # the limit, then features, then one pathway
    assert f"1e-200{len(found[1])}00" in text  # no pathway, and no caution
    for name in found[0]:
        assert (f" {name}changes: features" in text) == (name not in set(found[1]))


def test_a_grid_of_tau_names_the_run_that_waic_and_loo_favour(tmp_path):
    from metabkit.icarh.criteria import criteria_table
    from metabkit.report import job

    study = write_study(tmp_path)
    draws = np.random.default_rng(0).normal(-3, 0.1, (200, 12))
    records = []
    for tau, shift in ((1, 0), (5, 1), (9, 0.5)):
        folder = tmp_path / str(tau)
        folder.mkdir()
        table = criteria_table([tau], [draws + shift], [True])
        contents = {"comparison": folders.storage.write(table, folder, "comparison")}
        (folder / "run.json").write_text(json.dumps({"contents": contents}), "utf-8")
        record = {"findings": [], "warnings": [], **job._discoveries("icarh", folder)}
        records.append(("icarh", record))
    text = batch_page(tmp_path / "batch", study, [{"icarh.tau": t} for t in (1, 5, 9)], records)
    assert "WAIC and LOO both favour study_icarh.tau=5." in text
    assert f"{table['waic'][0]:.1f}{table['loo'][0]:.1f}12.0" in text


def test_a_read_only_disk_is_reported_by_the_folder_that_was_named(study, out, monkeypatch):
    def refuse(dir):
        raise OSError(errno.EROFS, "Read-only file system", str(dir / "tmpx1y2"))

    plan = Plan.make(RunRequest(study, out))
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(mk.InputError, match=re.escape(f"{out}: Read-only file system. Choose")):
        index.make_folder(plan.out)


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGINT can be sent")
@pytest.mark.parametrize("loading", ["typer", "psutil", "pandas"])
def test_ctrl_c_while_libraries_load_prints_no_traceback(study, out, loading):
    script = f"""
import os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(event, arguments):
    if event == "import" and arguments[0] == "{loading}":
        os.kill(os.getpid(), {int(signal.SIGINT)})
        time.sleep(1)
sys.addaudithook(press)
from metabkit.__main__ import main
main()
"""
    command = [sys.executable, "-c", script, "run", study, "--out", out]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert ended.returncode
    assert "Traceback" not in ended.stderr
    assert not out.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_saving_an_image_under_a_limit_on_addresses_does_not_end_the_process(tmp_path):
    script = """
import resource, metabkit as mk
from metabkit import charts
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
try:
    charts.message("A", "b").save("chart.png")
    print(open("chart.png", "rb").read(4))
except mk.InputError as error:
    print(error)
"""
    ended = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert ended.returncode == 0
    assert b"PNG" in ended.stdout or b"more address space than ulimit" in ended.stdout
