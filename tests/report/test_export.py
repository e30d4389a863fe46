import base64
import subprocess
import sys

import altair as alt
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

import metabkit as mk
from metabkit import charts
from metabkit.charts import rendering
from metabkit.report.display import cell
from metabkit.report.export import report_html
from tests.report.support import AWKWARD

pytestmark = pytest.mark.xdist_group("export")

NAMES = [*AWKWARD, "=A1", "$x$", "007", "<!--<script>", "a &amp; b", "{{ 1 }}", "α-KG"]
TITLE = "</title><img src=x> & {{ title }}"


def showing(data, source="show()"):
    return new_code_cell(source, outputs=[new_output("display_data", data=data)])


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    means = [10, 9, np.nan, -1, 1e-8, 2500, 0.5, np.inf, 3, 4, 5, 6]
    table = pd.DataFrame({"feature": NAMES, "mean": means})
    points = table.assign(mean=range(12), lower=-1.0, upper=12.0)
    chart = charts.finish(charts.intervals(points, "feature", "Effect"), TITLE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("metabkit.report.display._files", "saved")
        html = mk.report.table(pd.concat([table, table[:4]]), file="a b.csv", caption=TITLE)
    warning = new_output("stream", name="stderr", text="/home/me/lib/fit.py:3: UserWarning: odd\n")
    notebook = new_notebook(
        cells=[
            new_markdown_cell("Only in the lab", metadata={"tags": ["lab-only"]}),
            new_code_cell("study_file = '/home/me/s.yml'", metadata={"tags": ["parameters"]}),
            new_code_cell("prepare()", outputs=[warning]),
            new_markdown_cell("## Findings & more"),
            showing(chart._repr_mimebundle_()[0]),
            new_markdown_cell("## Tables"),
            showing({"text/html": html._repr_html_()}),
            showing({"text/plain": "<u>plain</u>"}),
        ]
    )
    nbformat.validate(notebook)
    path = tmp_path_factory.mktemp("export") / "report.html"
    page = report_html(notebook, analysis="pls", title=TITLE, simulated=False, files=["a b.csv"])
    path.write_text(page, "utf-8")
    return path


def test_text_stays_text(visit, report):
    seen = visit(report)
    page = seen.page
    assert page.inner_text("h1") == page.text_content(".role-title-text") == TITLE
    assert page.locator("tbody td:first-child").all_inner_texts()[:12] == NAMES
    assert set(NAMES) <= set(page.locator(".mk-chart svg text").all_text_contents())
    page.locator(".mark-symbol.role-mark path").nth(4).hover(force=True)
    assert "<b>x</b></script>" in page.inner_text("#vg-tooltip-element")
    assert "<u>plain</u>" in page.inner_text("main")
    assert seen.requests == seen.errors == []


def test_the_page_is_for_a_reader(visit, report):
    page = visit(report).page
    shown = page.inner_text("main")
    assert shown.startswith("Findings & more")
    assert "show()" not in shown
    assert "Simulated" not in page.inner_text("body")
    assert page.locator("nav a").all_inner_texts() == ["Findings & more", "Tables"]
    assert page.inner_text(page.get_attribute("nav li:last-child a", "href")) == "Tables"
    assert page.get_attribute(".mk-note a", "href") == "a%20b.csv"
    source = report.read_text("utf-8")
    assert "fit.py:3: UserWarning: odd" in source
    assert "/home/me" not in source
    assert "Only in the lab" not in source
    page.set_viewport_size({"width": 420, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 420


def test_tables_sort_by_value_and_filter(visit, report):
    page = visit(report).page
    means = page.locator("tbody tr:visible td:last-child")
    ascending = [
        "-1",
        "-1",
        "1.0e-08",
        "0.5",
        "3",
        "4",
        "5",
        "6",
        "9",
        "9",
        "10",
        "10",
        "2500",
        "∞",
    ]
    page.click("th:text-is('mean')")
    assert means.all_inner_texts() == [*ascending, "", ""]
    page.click("th:text-is('mean')")
    assert means.all_inner_texts() == [*reversed(ascending), "", ""]
    page.fill(".mk-table input", "[m+h]")
    assert means.all_inner_texts() == ["9", "9"]


@pytest.mark.parametrize(("kind", "opening"), [("svg", b"<svg"), ("png", b"\x89PNG")])
def test_charts_can_be_saved(visit, report, kind, opening):
    seen = visit(report)
    with seen.page.expect_download() as download:
        seen.page.click(f"button[value={kind}]")
    assert download.value.suggested_filename.endswith(kind)
    assert download.value.path().read_bytes().startswith(opening)
    assert seen.errors == []


def test_pictures_of_an_own_template_are_embedded():
    picture = base64.b64encode(b"picture").decode()
    pasted = new_markdown_cell(
        "![](attachment:a.png)", attachments={"a.png": {"image/png": picture}}
    )
    notebook = new_notebook(cells=[pasted, showing({"image/png": picture, "text/plain": "Figure"})])
    page = report_html(notebook, analysis="pls", title="", simulated=False)
    assert page.count(f'src="data:image/png;base64,{picture}"') == 2
    assert len(page) < 50_000


def test_a_large_table_is_cut_and_says_so():
    html = mk.report.table(pd.DataFrame(np.ones((20_000, 100))))._repr_html_()
    assert "the first 200 of 20,000 rows and the first 30 of 100 columns" in html
    assert html.count("<td") == 6000


def test_an_empty_table_and_an_index_are_shown():
    assert "No &lt;rows&gt;" in mk.report.table(pd.DataFrame(), empty="No <rows>").html
    indexed = pd.DataFrame({"time": [1234.5]}, index=["007"])
    assert '<td>007</td><td class="n">1234.5</td>' in mk.report.table(indexed).html


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.012345, "0.0123"), (1234.5678, "1235"), (-0.0, "0"), (np.True_, "yes"), (pd.NA, "")],
)
def test_cells(value, text):
    assert cell(value) == text


def test_a_renderer_that_the_user_chose_stays():
    with alt.renderers.enable("json"):
        rendering.enable()
        assert alt.renderers.active == "json"


def test_a_chart_needs_no_setup_call():
    code = "from metabkit import charts; print(*charts.message('a', 'b')._repr_mimebundle_()[0])"
    shown = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8")
    assert shown.split() == [rendering.MIME_TYPE, "text/plain"]


def test_the_runners_kernels_leave_compiling_to_the_browser():
    code = (
        "from metabkit import charts; from metabkit.report import kernel; kernel.preload(None);"
        "print(*charts.message('a', 'b')._repr_mimebundle_()[0])"
    )
    shown = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8")
    assert shown.split() == [rendering.LITE_MIME_TYPE, "text/plain"]
