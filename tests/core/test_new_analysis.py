"""The analysis that docs/contributing.md adds is added to a copy of the checkout, and works."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
from nbformat.v4 import new_code_cell, new_notebook

from tests.report.support import AWKWARD, write_study

ROOT = Path(__file__).resolve().parents[2]
PANEL = """
import metabkit as mk
fit = mk.widgets.panel("study.yml", "medians").fit()
print(len(fit.found()))
"""


def add_the_analysis(checkout):
    """Each block of the page starts with a comment that names its file."""
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    for name, code in re.findall(r"```py\n# ([\w./]+).*\n((?s:.*?))```", page):
        path = checkout / name
        path.parent.mkdir(exist_ok=True)
        if path.suffix == ".ipynb":
            cells = [new_code_cell("", metadata={"tags": ["parameters"]})]
            cells += map(new_code_cell, code.strip().split("\n\n"))
            nbformat.write(new_notebook(cells=cells), path)
        elif path.name == "analysis.py":
            text = path.read_text("utf-8").replace("_RECORDS = (\n", f"_RECORDS = (\n{code},")
            path.write_text(text, "utf-8")
        else:
            path.write_text(code, "utf-8")


def test_one_folder_record_recipe_and_template_make_an_analysis(tmp_path):
    for folder in ("metabkit", "templates", "scripts", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.nb?"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    add_the_analysis(tmp_path)
    write_study(tmp_path, "medians: {q_threshold: 0.02}")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        options = {"cwd": tmp_path, "env": environment, "encoding": "utf-8"}
        return subprocess.check_output([sys.executable, *arguments], **options)

    python("scripts/generate.py")
    assert "## `medians`" in (tmp_path / "docs/study-file.md").read_text("utf-8")

    python("-m", "metabkit", "run", "study.yml", "--out", "out")
    out = tmp_path / "out"
    tests = pd.read_csv(out / "medians/tests.csv")
    assert set(tests.query("q < 0.02")["feature"]) == set(AWKWARD)
    assert "Median levels" in (out / "index.html").read_text("utf-8")
    assert json.loads((out / "medians/report.json").read_text("utf-8"))["counts"] == {"tests": 5}

    assert python("-c", PANEL).split()[-1] == "5"
