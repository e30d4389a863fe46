"""Remake the tutorials' stored outputs: ``python scripts/tutorials.py [names]``.

A name is any part of a file name, such as ``pls`` or ``05``. Charts are stored as PNG pictures, so
that they show on GitHub. Whatever depends on the machine or the moment is left out.
"""

import argparse
import base64
import copy
import difflib
import hashlib
import io
import json
import math
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
import vl_convert
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
FILES = {p.stem.split("_", 1)[1]: p for p in sorted((ROOT / "notebooks").glob("*.ipynb"))}
LOCAL_DATA = ROOT.parent / "shared" / "data"
STORED_TYPES = {"text/plain", "text/html", "text/markdown", "image/png"}
PANEL = "A control panel appears here when you run this cell in JupyterLab.\n"
PICTURE_SCALE = 1.5

_QUIET = "import metabkit.core.progress\nmetabkit.core.progress.listen_always(lambda *_: None)"
_NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


def read(name: str) -> NotebookNode:
    return nbformat.read(FILES[name], as_version=4)


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """The cells that run: all code cells but the empty ones of the exercises."""
    return [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]


def digest(notebook: NotebookNode) -> str:
    """A checksum of the code and its outputs together. The prose can change freely."""
    pairs = [(cell.source, cell.outputs) for cell in code_cells(notebook)]
    return hashlib.sha256(json.dumps(pairs, sort_keys=True).encode()).hexdigest()


def execute(sources: Sequence[str], scratch: Path, **environment: object) -> list[NotebookNode]:
    """Run `sources` as cells, with this interpreter, in the empty folder ``scratch / "work"``."""
    directory, temporary = scratch / "work", scratch / "tëmp dir"
    directory.mkdir()
    temporary.mkdir()
    cells = [nbformat.v4.new_code_cell(source) for source in (_QUIET, *sources)]
    notebook = nbformat.v4.new_notebook(cells=cells)
    # Without folders to search, python3 is the running interpreter, whatever is installed.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    places = {"TMPDIR": temporary, "METABKIT_CACHE": scratch / "cache", **environment}
    if LOCAL_DATA.is_dir() and "METABKIT_DATA" not in os.environ:
        places.setdefault("METABKIT_DATA", LOCAL_DATA)
    client = NotebookClient(notebook, km=manager, startup_timeout=300, coalesce_streams=True)
    client.execute(
        cwd=str(directory),
        env=os.environ | {name: str(place) for name, place in places.items()},
        cleanup_kc=True,
    )
    return notebook.cells[1:]


def with_outputs(notebook: NotebookNode, executed: Sequence[NotebookNode]) -> NotebookNode:
    """A copy of `notebook` that holds the outputs of its `executed` cells, as they are stored."""
    notebook = copy.deepcopy(notebook)
    for number, (cell, done) in enumerate(zip(code_cells(notebook), executed, strict=True), 1):
        outputs = (_static(output) for output in done.outputs if output.get("name") != "stderr")
        cell.outputs, cell.execution_count = list(outputs), number
        if "mk.widgets.panel" in cell.source:
            cell.outputs = [nbformat.v4.new_output("stream", name="stdout", text=PANEL)]
    notebook.metadata["metabkit"] = {"outputs_sha256": digest(notebook)}
    return notebook


def _static(output: NotebookNode) -> NotebookNode:
    if output.output_type == "stream":
        return nbformat.v4.new_output("stream", name="stdout", text=_portable(output.text))
    data = {kind: _portable(text) for kind, text in output.data.items() if kind in STORED_TYPES}
    metadata = {}
    for kind, chart in output.data.items():
        if kind.startswith("application/vnd.vega"):
            draw = vl_convert.vegalite_to_png if "vegalite" in kind else vl_convert.vega_to_png
            picture = Image.open(io.BytesIO(draw(json.dumps(chart), scale=PICTURE_SCALE)))
            data["image/png"] = _small_png(picture)
            metadata["image/png"] = {"width": round(picture.width / PICTURE_SCALE)}
    return nbformat.v4.new_output("display_data", data=data, metadata=metadata)


def _small_png(picture: Image.Image) -> str:
    """In base 64. A palette makes a chart several times smaller."""
    file = io.BytesIO()
    picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(file, "PNG")
    return base64.b64encode(file.getvalue()).decode()


def _portable(text: str) -> str:
    """`text` without the place of the tutorial's temporary folder."""
    start = r"[A-Z]:\\|(?<=file://)/|(?<![\w/:<])/"
    return re.sub(rf"(?:{start})[^\n:<>]*metabkit-tutorial-\w+", "…", text)


def differences(stored: NotebookNode, fresh: NotebookNode) -> Iterator[str]:
    """Where a reader would see something else than is stored.

    Other library versions round, sample and break ties in other ways. So a cell must give the same
    kinds of output, mostly the same words, and numbers that are mostly close. Of a cell tagged
    ``varies``, only the kinds of output count. Pictures are known by their titles.
    """
    for old, new in zip(code_cells(stored), code_cells(fresh), strict=True):
        before, after = _text(old), _text(new)
        if _kinds(old) != _kinds(new):
            reason = "other kinds of output"
        elif "varies" in old.metadata.get("tags", ()):
            continue
        elif _likeness(_words(before), _words(after)) < 0.8:
            reason = "other words"
        elif _share_kept(_numbers(before), _numbers(after)) < 0.7:
            reason = "other numbers"
        else:
            continue
        yield f"Cell {old.execution_count} gives {reason}.\nStored:\n{before}\nNow:\n{after}"


def _kinds(cell: NotebookNode) -> list[set[str]]:
    return [set(output.get("data", ["stream"])) for output in cell.outputs]


def _text(cell: NotebookNode) -> str:
    return "\n".join(out.get("text") or out.data.get("text/plain", "") for out in cell.outputs)


def _words(text: str) -> list[str]:
    """Sorted, since rows that nearly tie can change places."""
    return sorted(re.findall(r"[^\W\d_]+", _NUMBER.sub("", text)))


def _likeness(before: list[str], after: list[str]) -> float:
    return difflib.SequenceMatcher(a=before, b=after, autojunk=False).ratio()


def _numbers(text: str) -> list[float]:
    return [float(number.replace(",", "")) for number in _NUMBER.findall(text)]


def _share_kept(before: list[float], after: list[float]) -> float:
    """The share of numbers that have a partner of their own within 15%, or within 0.02."""
    left = list(after)
    for number in before:
        nearest = min(left, key=lambda other: abs(other - number), default=math.inf)
        if math.isclose(number, nearest, rel_tol=0.15, abs_tol=0.02):
            left.remove(nearest)
    return (len(after) - len(left)) / max(len(before), len(after)) if before or after else 1.0


def remake(name: str, *, check: bool = False) -> list[str]:
    """Run a tutorial and store its outputs, or only `check` them. Returns what is wrong."""
    stored = read(name)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            executed = execute([cell.source for cell in code_cells(stored)], Path(scratch))
        except CellExecutionError as error:
            return [str(error)]
    fresh = with_outputs(stored, executed)
    if check:
        return list(differences(stored, fresh))
    FILES[name].write_text(nbformat.writes(fresh) + "\n", encoding="utf-8", newline="\n")
    return []


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all tutorials")
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    parser.add_argument("--jobs", type=int, default=2, help="tutorials at a time (default: 2)")
    arguments = parser.parse_args()
    wanted = [Path(part).name for part in arguments.names] or [""]
    for part in wanted:
        if not any(part in path.name for path in FILES.values()):
            parser.error(f'no tutorial has "{part}" in its name. Choose from {", ".join(FILES)}.')
    names = [name for name, path in FILES.items() if any(part in path.name for part in wanted)]
    failed = False
    with ThreadPoolExecutor(arguments.jobs) as pool:
        results = pool.map(lambda name: remake(name, check=arguments.check), names)
        for name, faults in zip(names, results, strict=True):
            verdict = "FAILED" if faults else "up to date" if arguments.check else "remade"
            print(f"{FILES[name].name}: {verdict}", *faults, sep="\n", flush=True)
            failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
