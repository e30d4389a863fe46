"""Keeping a notebook's cells true to its panels.

A cell that uses a panel's fit begins its output with an empty place for a notice. When the panel
moves on, the notice appears there, and is saved with the notebook.
"""

import ast
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from html import escape
from typing import Any, Protocol
from weakref import WeakKeyDictionary, WeakSet

from IPython.core.getipython import get_ipython
from IPython.display import DisplayHandle

from metabkit.results import Result

FIT = "fit"  # the one variable that follows the panel; a copy under another name stays as it is
OUT_OF_DATE = (
    "Out of date: this is from an earlier fit, not the one that the panel above describes. Click "
    "the cell below the panel and choose Run ▸ Run Selected Cell and All Below."
)
_NOTICE = (
    "<style>.jp-OutputArea:has(.mk-out-of-date) > :not(:has(.mk-out-of-date)) {opacity: 0.35}"
    '</style><div class="mk-out-of-date" role="status" style="padding: 6px 10px; border-left: 4px '
    f'solid #e69f00; background: #e69f001c">{escape(OUT_OF_DATE)}</div>'
)


class PanelSource(Protocol):
    """A panel, as the cells see it."""

    @property
    def current(self) -> Result | None:
        """The fit that cells may show."""


@dataclass
class _Shown:
    fits: set[Result]
    place: DisplayHandle
    marked: bool = False


class Cells:
    """The cells of the running kernel, and the fits that their outputs come from."""

    def __init__(self, shell: Any) -> None:
        self.controls: WeakSet[Any] = WeakSet()  # widgets that cannot answer while a cell runs
        self._sources: WeakKeyDictionary[Result, PanelSource] = WeakKeyDictionary()
        self._shell = shell
        self._lock = threading.Lock()
        self._shown: dict[str, _Shown] = {}
        self._derived: dict[str, set[Result]] = {}  # by variable, the fits that it was made from
        self._running: tuple[str, set[str]] | None = None  # a cell, and the variables that it sets
        if shell is not None:
            shell.events.register("pre_run_cell", self._before)
            shell.events.register("post_run_cell", self._after)

    def hand_out(self, fit: Result, panel: PanelSource) -> None:
        """Take note that the running cell has asked a panel for its fit."""
        self._sources[fit] = panel
        self._uses({fit})

    def is_stale(self, fit: Result) -> bool:
        """Whether a panel handed out this fit and has since moved on."""
        return fit in self._sources and self._sources[fit].current is not fit

    def mark(self) -> None:
        """Put up or take down the notice of each cell."""
        for shown in list(self._shown.values()):
            stale = any(map(self.is_stale, shown.fits))
            with self._lock:
                if stale != shown.marked:
                    shown.marked = stale
                    shown.place.update({"text/html": _NOTICE if stale else ""}, raw=True)

    def _before(self, cell: Any) -> None:
        for widget in self.controls:
            widget.add_class("mk-busy")
        namespace = self._shell.user_ns
        for fit in self._fits(namespace, FIT):
            if (current := self._sources[fit].current) is not None:
                self._sources[current] = self._sources[fit]
                namespace[FIT] = current
        read, written = _variables(self._shell.transform_cell(cell.raw_cell))
        self._running = (cell.cell_id or cell.raw_cell, written)
        self._shown.pop(self._running[0], None)
        used = [self._fits(namespace, name) or self._derived.get(name, ()) for name in read]
        for name in written:
            self._derived.pop(name, None)
        self._uses({fit for fits in used for fit in fits})

    def _uses(self, fits: set[Result]) -> None:
        """Take note that the running cell's output and variables come from these fits."""
        if not fits or self._running is None:
            return
        key, written = self._running
        if key not in self._shown:
            self._shown[key] = _Shown(set(), DisplayHandle())
            self._shown[key].place.display({"text/html": ""}, raw=True)
        self._shown[key].fits = self._shown[key].fits | fits
        self._derived.update(dict.fromkeys(written, self._shown[key].fits))

    def _after(self, _: Any) -> None:
        self._running = None
        for widget in self.controls:
            widget.remove_class("mk-busy")
        self.mark()

    def _fits(self, namespace: Mapping[str, Any], name: str) -> list[Result]:
        value = namespace.get(name)
        return [value] if isinstance(value, Result) and value in self._sources else []


@cache
def kernel_cells() -> Cells:
    """The one `Cells` of this process. Outside a kernel it has no cell to mark."""
    shell = get_ipython()
    return Cells(shell if hasattr(shell, "kernel") else None)


def _variables(source: str) -> tuple[set[str], set[str]]:
    """The variables that code reads before it sets them, and those that it sets."""
    read: set[str] = set()
    written: set[str] = set()
    try:
        statements = ast.parse(source).body
    except (SyntaxError, ValueError):
        statements = []
    for statement in statements:
        names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
        stored = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        loaded = {node.id for node in names if isinstance(node.ctx, ast.Load)}
        # A loop or a comprehension sets its variables before it reads them.
        read |= loaded - written - (set() if isinstance(statement, ast.Assign) else stored)
        written |= stored
    return read, written
