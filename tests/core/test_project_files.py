import ast
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest

import metabkit
from scripts import generate

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("name", generate.FILES)
def test_generated_files_are_current(name):
    written = (ROOT / name).read_text(encoding="utf-8")
    assert written == generate.FILES[name](), "run: make generated"


def test_every_imported_library_is_declared():
    def canonical(name):
        return re.sub(r"[-_.]", "-", re.match(r"[\w.-]+", name)[0]).lower()

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = {*map(canonical, project["dependencies"] + extras["anndata"] + extras["cluster"])}
    # These arrive with a declared library, which pins them.
    declared |= {"distributed", "pytensor", "traitlets", "ipython", "pydantic-core", "metabkit"}
    providers = metadata.packages_distributions()
    used = {
        name.split(".")[0] for path in (ROOT / "metabkit").rglob("*.py") for name in imports(path)
    }
    for module in used - sys.stdlib_module_names:
        assert declared & {*map(canonical, providers.get(module, [module]))}, module


def test_the_package_and_its_command_line_import_nothing_heavy():
    code = "import sys, metabkit.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "numba", "pymc", "arviz", "altair", "scipy"} & set(loaded)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_manual_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_citation_has_the_package_version():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {metabkit.__version__}\n" in citation
