"""The tutorials as they are stored, and the script that stores them. Nothing is executed."""

import json
import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from scripts import tutorials
from tests.tutorials import running

each = pytest.mark.parametrize("name", tutorials.FILES)
FILE_NAMES = [path.name for path in tutorials.FILES.values()]
TABLE = "feature kind q estimate\nLactate response 0.001 1.24\nUrea response 0.002 -0.95\n"


def test_the_index_lists_them_in_order():
    index = (tutorials.ROOT / "notebooks" / "README.md").read_text(encoding="utf-8")
    assert re.findall(r"\((\w+\.ipynb)\)", index) == FILE_NAMES


def test_they_are_small():
    assert sum(path.stat().st_size for path in tutorials.FILES.values()) < 3e6


@each
def test_the_outputs_belong_to_the_code(name):
    notebook = tutorials.read(name)
    stamp = notebook.metadata.get("metabkit", {}).get("outputs_sha256")
    assert stamp == tutorials.digest(notebook), f"Run: python scripts/tutorials.py {name}"


@each
def test_the_outputs_are_static_and_name_no_place_or_duration(name):
    notebook = tutorials.read(name)
    assert "widgets" not in notebook.metadata
    for cell in tutorials.code_cells(notebook):
        shown = {kind for output in cell.outputs for kind in output.get("data", ())}
        assert shown <= tutorials.STORED_TYPES
        assert ("image/png" in shown) == bool(re.search(r"\.plot\w*\(|\.encode\(", cell.source))
        for output in cell.outputs:
            text = output.get("text") or json.dumps({**output.data, "image/png": ""})
            assert not re.search(r"(?<![\w.…/<])/(tmp|home|Users|var)/|<script|it/s|\d s\b", text)


@each
def test_it_has_every_part(name):
    notebook = tutorials.read(name)
    nbformat.validate(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    for heading in ("Aims", "The idea", "Step 1", "How to read", "Pitfall", "Exercises"):
        assert f"\n## {heading}" in prose
    assert set(re.findall(r"\((\w+\.ipynb)\)", prose)) <= set(FILE_NAMES)
    if name == "infants":
        assert "**Credit.**" in prose
    else:
        assert "**simulated**" in prose
        assert "mk.datasets.fetch" in running.snippets(name, running.REAL_DATA)[0]


@each
def test_each_exercise_has_an_empty_cell_and_a_solution(name):
    cells = tutorials.read(name).cells
    exercises = [n for n, cell in enumerate(cells) if re.match(r"\*\*\d\.\*\*", cell.source)]
    assert len(exercises) == len(running.snippets(name, "<details>")) >= 2
    for n in exercises:
        assert (cells[n + 1].cell_type, cells[n + 1].source) == ("code", "")
        assert cells[n + 2].source.startswith("<details>")


def printing(text, source="show()", tags=()):
    cell = new_code_cell(source, metadata={"tags": list(tags)})
    cell.outputs = [new_output("stream", name="stdout", text=text)] if text else []
    return tutorials.with_outputs(new_notebook(cells=[cell]), [cell])


def test_the_checksum_follows_code_and_outputs():
    notebooks = [printing("1"), printing("2"), printing("1", source="other()")]
    assert len(set(map(tutorials.digest, notebooks))) == 3


@pytest.mark.parametrize(
    ("fresh", "stale"),
    [
        (TABLE.replace("1.24", "1.2399").replace("0.002", "3e-03"), False),
        ("\n".join(reversed(TABLE.splitlines())), False),
        (TABLE.replace("1.24", "2.48").replace("-0.95", "0.95"), True),
        (TABLE.replace("response", "none"), True),
        ("", True),
    ],
    ids=["rounding", "order", "numbers", "words", "nothing"],
)
def test_only_a_change_that_a_reader_would_see_is_stale(fresh, stale):
    assert bool(list(tutorials.differences(printing(TABLE), printing(fresh)))) == stale


def test_a_cell_that_varies_must_only_show_something():
    stored = printing("Divergences: 0", tags=["varies"])
    assert not list(tutorials.differences(stored, printing("Divergences: 1")))
    assert list(tutorials.differences(stored, printing("")))


@pytest.mark.parametrize(
    ("shown", "stored"),
    [
        ("Open /var/a b/metabkit-tutorial-x_1/index.html", "Open …/index.html"),
        ("file:///var/a%20b/metabkit-tutorial-x_1/index.html", "file://…/index.html"),
        (r"C:\Temp\metabkit-tutorial-x_1\a.csv, row 3", r"…\a.csv, row 3"),
    ],
)
def test_the_temporary_folder_is_not_stored(shown, stored):
    assert printing(shown).cells[0].outputs[0].text == stored
