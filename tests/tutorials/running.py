"""Execute a tutorial in a real kernel, and bring back what its cells computed."""

import pickle
import re
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from scripts import tutorials

REAL_DATA = "## Switch to real data"

# The kernel talks through ZeroMQ, so any look-up of a host would be the tutorial's own.
_OFFLINE = """
import sys as _sys

def _offline(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] != "127.0.0.1":
        raise RuntimeError(f"A tutorial looked up {arguments[0]}.")

_sys.addaudithook(_offline)
"""
_KEEP = """
import numbers as _numbers, pathlib as _pathlib, pickle as _pickle
import pandas as _pd, metabkit as _mk, metabkit.results as _results

_kinds = (_pd.DataFrame, _pd.Series, _mk.Study, _results.Result, _pathlib.Path, _numbers.Real, set)
_kept = {k: v for k, v in globals().items() if k[0] != "_" and isinstance(v, _kinds)}
_pathlib.Path(%r).write_bytes(_pickle.dumps(_kept))
"""


@dataclass(frozen=True)
class Executed:
    cells: list
    values: SimpleNamespace  # the notebook's tables, studies, fits, paths and numbers
    directory: Path  # where the kernel worked

    def outputs(self, source=""):
        """The outputs of the code cells that hold `source`."""
        cells = [cell for cell in self.cells if source in cell.source]
        return [output for cell in cells for output in cell.get("outputs", ())]

    def text(self, source):
        """What those cells printed or showed, as plain text."""
        return "".join(
            output.get("text") or output.get("data", {}).get("text/plain", "")
            for output in self.outputs(source)
        )


def code(name, tag=None):
    """The sources of a tutorial's code cells, or of those with a tag."""
    cells = tutorials.code_cells(tutorials.read(name))
    return [cell.source for cell in cells if tag is None or tag in cell.metadata.get("tags", ())]


def snippets(name, marker):
    """The Python blocks in the Markdown cells that hold `marker`."""
    texts = [cell.source for cell in tutorials.read(name).cells if marker in cell.source]
    return [block for text in texts for block in re.findall(r"(?s)```python\n(.*?)```", text)]


def execute(sources, scratch, **environment):
    """Run `sources` as cells, offline."""
    kept = scratch / "values"
    cells = tutorials.execute([_OFFLINE, *sources, _KEEP % str(kept)], scratch, **environment)
    values = SimpleNamespace(**pickle.loads(kept.read_bytes()))
    return Executed(cells[1:-1], values, scratch / "work")
