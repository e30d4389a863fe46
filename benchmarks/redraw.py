"""How long a panel takes to answer one move of a control.

The time runs from the change of the widget's value until the new charts are compiled and handed to
the widget. The browser then draws them; ``--browser`` measures from a key press on the slider to
the changed chart in real JupyterLab, and needs Playwright and Chromium. The peer is the least that
a redraw with Altair can cost: one area chart of 200 points, built and compiled.
"""

import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

import altair as alt
import nbformat
import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import SHARED, show, timed
from metabkit import bundled
from metabkit.charts import rendering

MOVES = 10
ONION = SHARED / "studies" / "onion.yml"
CONTROLS = [
    ("icarh", "tau", None),
    ("icarh", "treatment_prior", "sd"),
    ("icarh", "noise_prior", "scale"),
    ("dppca", "components", None),
    ("dppca", "persistence_prior", "mean"),
    ("pls", "q_threshold", None),
    ("normalize", "q_threshold", None),
]


def peer() -> None:
    table = pd.DataFrame({"x": np.arange(200.0), "y": np.sqrt(np.arange(200.0))})
    rendering.render(alt.Chart(table).mark_area().encode(x="x:Q", y="y:Q").to_dict())


def moves(panel, name: str, part: str | None) -> list[float]:
    """Seconds for each of a few steps of a setting's slider."""
    form = panel._form
    editor = form.editors[name]
    form.tabs.selected_index = form.tabs.titles.index("Priors") if part else 0
    if part:
        form.which.value, editor = name, editor.parts[part]
    if name in panel._recipe.live:
        panel.fit()
    slider, seconds = editor.slider, []
    start = slider.index
    for move in range(MOVES):
        index = start + 1 + move % 3
        seconds.append(timed(lambda index=index: setattr(slider, "index", index))[0])
        if panel._message.value:
            raise RuntimeError(panel._message.value)
    return seconds


def in_kernel(studies: dict[str, Path]) -> None:
    rows = []
    for study, path in studies.items():
        panels = {}
        for analysis, name, part in CONTROLS:
            if analysis not in panels:
                panels[analysis] = mk.widgets.panel(path, analysis)
            seconds = moves(panels[analysis], name, part)
            median = statistics.median(seconds)
            least = statistics.median(timed(peer)[0] for _ in range(MOVES))
            rows.append(
                {
                    "study": study,
                    "panel": analysis,
                    "control": name,
                    "median s": median,
                    "slowest s": max(seconds),
                    "× one plain chart": median / least,
                }
            )
    show(rows)


def in_browser(studies: dict[str, Path]) -> None:
    from playwright.sync_api import sync_playwright

    from tests.widgets import lab

    rows = []
    with (
        tempfile.TemporaryDirectory() as scratch,
        lab.serve(Path(scratch), Path(scratch)) as server,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

        def opened(name: str, call: str):
            cells = [nbformat.v4.new_code_cell(f"import metabkit as mk\nmk.widgets.{call}")]
            kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
            stored = nbformat.v4.new_notebook(cells=cells, metadata=kernel)
            nbformat.write(stored, Path(scratch, f"{name}.ipynb"))
            notebook = lab.Notebook(browser, server, f"{name}.ipynb")
            notebook.run()
            return notebook

        if ONION.exists():
            notebook = opened("onion", f"feature_search(mk.load({str(ONION)!r}))")
            median = statistics.median(_choose(notebook) for _ in range(2 * MOVES))
            rows.append({"study": "onion", "control": "feature", "key to chart, median s": median})
            notebook.close()
        for study, path in studies.items():
            notebook = opened(study, f"panel({str(path)!r}, 'icarh')")
            for name in ("tau", "treatment_prior"):
                if name != "tau":
                    notebook.tab("Priors")
                    notebook.panel.locator(".mk-which select").select_option("Treatment effects")
                seconds = [_press(notebook, name, move) for move in range(MOVES)]
                median = statistics.median(seconds)
                rows.append({"study": study, "control": name, "key to chart, median s": median})
            notebook.close()
    show(rows)


def _press(notebook, name: str, move: int) -> float:
    handle = notebook.panel.locator(f".mk-setting-{name} .noUi-handle").last
    handle.focus()
    time.sleep(1)  # the previous move has then been drawn in full
    before = notebook.chart_text()
    start = time.perf_counter()
    notebook.page.keyboard.press("ArrowLeft" if move % 2 else "ArrowRight")
    notebook.wait_for_other_chart(before)
    return time.perf_counter() - start


def search_box(path: Path) -> None:
    """Choosing the next feature in the search box."""
    study = mk.load(path)
    button = mk.widgets.feature_search(study)._menu.buttons[1]
    start = time.process_time()
    seconds = [timed(button.click)[0] for _ in range(3 * MOVES)]
    cpu, median = (time.process_time() - start) / len(seconds), statistics.median(seconds)
    least = statistics.median(timed(peer)[0] for _ in range(MOVES))
    figures = {"median s": median, "CPU s": cpu, "× one plain chart": median / least}
    show([{"search box, features": study.values.shape[1], **figures}])


def onion_controls() -> None:
    """The set-up page and the changes panel on 3,209 features, in processor time."""
    page = mk.widgets.study_setup(ONION)
    page._tabs.selected_index = 1
    menus = {menu.label: menu.editor.menu for menu in page._menus[1] if menu.options}
    menus |= {menu.label: menu.editor.widget for menu in page._menus[1] if menu.key[-1] == "zeros"}
    least = statistics.median(_processor_time(peer) for _ in range(MOVES))
    rows = []

    def measure(name: str, widget, *positions: int) -> None:
        steps = [positions[move % len(positions)] for move in range(MOVES)]
        median = statistics.median(_processor_time(setattr, widget, "index", i) for i in steps)
        if problem := page._message.value or (page._panel and page._panel._message.value):
            raise RuntimeError(problem)
        rows.append({"onion control": name, "CPU s": median, "× one plain chart": median / least})

    measure("set-up: control", menus["Control"], 1)
    measure("set-up: zeros", menus["A zero means"], 2, 0)
    measure("set-up: subject", menus["Subject"], 0, menus["Subject"].index)
    page._tabs.selected_index = 4
    editors = page._panel._form.editors
    measure("changes: randomised", editors["randomised"].widget, 0, 1)
    measure("changes: moderate", editors["moderate"].widget, 1, 0)
    page._panel.fit()
    slider = editors["q_threshold"].slider
    measure("changes: limit for q", slider, slider.index + 1, slider.index + 2, slider.index + 3)
    show(rows)


def _processor_time(function, *arguments) -> float:
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def _choose(notebook) -> float:
    """From a click on Next to the next feature's chart, by the browser's own clock."""
    notebook.panel.locator("svg.marks").wait_for()
    time.sleep(0.5)
    return notebook.panel.evaluate(
        """async panel => {
            const text = () => panel.querySelector('svg.marks')?.textContent, old = text();
            const start = performance.now();
            [...panel.querySelectorAll('button')].find(b => b.textContent === 'Next').click();
            while ((text() || old) === old) await new Promise(requestAnimationFrame);
            return (performance.now() - start) / 1000;
        }"""
    )


if __name__ == "__main__":
    found = {"demo": bundled.demo_file(), "infants": SHARED / "studies" / "infants.yml"}
    found = {study: path for study, path in found.items() if path.exists()}
    (in_browser if "--browser" in sys.argv else in_kernel)(found)
    if ONION.exists() and "--browser" not in sys.argv:
        search_box(ONION)
        onion_controls()
