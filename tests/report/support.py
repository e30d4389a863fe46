"""Tiny studies and templates, and the command line called in this process or in another."""

import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import nbformat
import numpy as np
import pandas as pd
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from metabkit.report.kernel import is_running

AWKWARD = ["PC(16:0/18:1)", "[M+H]+", "5'-AMP", "M104.1066T25", "<b>x</b></script>"]
QUICK_PLS = "pls: {model: 1, components: 1, resamples: 20, permutations: 99}"

# Notes the kernel's pid beside the study, then waits for as long as a "<study>.hold" file exists.
HOLD = """
import os, pathlib, time
study = pathlib.Path(study_file).resolve()
with study.with_suffix(".pids").open("a") as file:
    file.write(f"{os.getpid()}\\n")
pathlib.Path("half.csv").write_text("a")
while study.with_suffix(".hold").exists():
    time.sleep(0.05)
"""


class Ended(NamedTuple):
    status: int
    out: str
    err: str


def write_study(folder, sections=QUICK_PLS, *, name="study", seed=0, title="Tiny"):
    """Twelve subjects at four times. The awkward names respond to the drug, more so over time."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    design = pd.DataFrame(
        [(f"s{n}", "drug" if n % 2 else "control", hour) for n in range(12) for hour in range(4)],
        columns=["subject", "group", "hour"],
    )
    logs = rng.normal(10, 0.3, (len(design), 10))
    logs[:, :5] += ((design["group"] == "drug") * (1 + design["hour"])).to_numpy()[:, None]
    values = pd.DataFrame(2**logs, columns=[*AWKWARD, *"abcde"])
    design.join(values).to_csv(folder / f"{name}.csv", index=False, encoding="utf-8")
    path = folder / f"{name}.yml"
    path.write_text(
        f"title: '{title}'\ndata: {name}.csv\ncontrol: control\n"
        f"columns: {{subject: subject, group: group, time: hour}}\n{sections}\n",
        encoding="utf-8",
    )
    return path


def write_template(path, *cells, analysis="pls", parameters=""):
    """A template whose cells can call ``start()``. One that does not is spared the imports."""
    common = "study_file = None\noutput_dir = None\nseed = None\noverrides = None\n"
    start = f"""def start():
    import metabkit as mk
    return mk.report.start("{analysis}", globals())"""
    notebook = new_notebook(
        cells=[
            new_code_cell(common + parameters, metadata={"tags": ["parameters"]}),
            new_code_cell(start),
            new_markdown_cell("## My own section"),
            *map(new_code_cell, cells),
        ]
    )
    nbformat.write(notebook, path)
    return path


def write_fitting_template(path, parameters=""):
    cells = ("run = start()\nfit = run.fit()", "run.findings(fit)", "run.finish(fit)")
    return write_template(path, *cells, parameters=parameters)


def publish(study, out, overrides=None, only=()):
    """Fit in this process and write the index, with reports that hold no outputs."""
    from metabkit.report import index, job
    from metabkit.report.plan import Plan, RunRequest

    plan = Plan.make(RunRequest(study, out, overrides or {}, only))
    for analysis, template in plan.templates.items():
        saved = plan.project.fit(analysis).save(plan.folder(analysis))
        job._write_report(plan, analysis, template.notebook(), saved, 0)
    index.write_run(plan, dict.fromkeys(plan.templates))
    return plan


# The width in pixels within margins of 15 mm.
PAPERS = {"A4": 680, "Letter": 702}
_CUT_TABLES = """() => [...document.querySelectorAll("table")].filter((table) => {
  const box = table.getBoundingClientRect();
  let cut = box.right > document.documentElement.clientWidth + 1;
  for (let part = table.parentElement; part; part = part.parentElement) {
    const inner = part.getBoundingClientRect();
    const clips = getComputedStyle(part).overflow !== "visible";
    cut ||= clips && (box.right > inner.right + 1 || box.bottom > inner.bottom + 1);
  }
  return box.width > 0 && cut;
}).map((table) => table.rows[0].innerText)"""


def cut_on_paper(page):
    """The headings of the tables that either paper or a scroll box would cut."""
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    cut = []
    for paper, width in PAPERS.items():
        page.set_viewport_size({"width": width, "height": 1000})
        cut += [f"{paper}: {heading}" for heading in page.evaluate(_CUT_TABLES)]
    return cut


def launch(*arguments, module="metabkit", **options):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen(command, **(pipes | options))


def finish(process, timeout=1800):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return Ended(process.returncode, out, err)


def until(condition, timeout=300):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.05)
    return value


def kernels(study):
    """The pids of the kernels that have run `HOLD` for this study."""
    path = study.with_suffix(".pids")
    return [int(pid) for pid in path.read_text("utf-8").split()] if path.exists() else []


def ended(pid):
    return not is_running(pid)


def snapshot(folder: Path):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def tables(folder: Path):
    return {name: text for name, text in snapshot(folder).items() if name.suffix == ".csv"}


def text_of(path: Path):
    from bs4 import BeautifulSoup

    return " ".join(BeautifulSoup(path.read_text("utf-8"), "html.parser").body.get_text().split())
