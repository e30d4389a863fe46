"""The manual's examples, as they are written."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from metabkit.project.settings import StudyFile

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
INSTALLS_OR_SERVES = re.compile(r"^(make |metabkit lab |pip |python3 -m venv |source )")


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(page):
    scripts = [block for block in blocks(page, "sh") if "dask scheduler" not in block]
    return [line for line in "".join(scripts).splitlines() if not INSTALLS_OR_SERVES.match(line)]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")])
def test_the_study_files_are_valid(page):
    for block in blocks(page, "yaml"):
        lines = block.splitlines()
        alternatives = len({line.split(":")[0] for line in lines}) == 1
        for text in lines if alternatives else [block]:
            assert StudyFile.parse({"data": "table.csv", **YAML(typ="safe").load(text)}).data


@pytest.mark.validation
@pytest.mark.parametrize("page", [p for p in PAGES if commands(p) or blocks(p, "python")])
def test_the_examples_run(page, tmp_path, request):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    environment = os.environ | {
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]]),
        "METABKIT_CACHE": str(tmp_path / "cache"),
    }
    if page == "docs/datasets.md":
        environment["METABKIT_DATA"] = str(request.getfixturevalue("shared") / "data")
    programs = [[sys.executable, "-c", block] for block in blocks(page, "python")]
    for command in [*commands(page), *programs]:
        done = subprocess.run(
            command,
            shell=isinstance(command, str),
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
