"""Keeping a notebook's cells true to its panels.

A cell that uses a panel's fit begins its output with two places for a notice. One is a widget,
which the kernel can still reach after the page was reloaded. The other is plain HTML, which is
saved with the notebook and shows when the widget is gone.
"""

import ast
import asyncio
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from html import escape
from typing import Any, Protocol
from uuid import uuid4
from weakref import WeakKeyDictionary, WeakSet

import ipywidgets as widgets
from IPython.core.getipython import get_ipython
from IPython.display import DisplayHandle, display

from metabkit.results import Result

FIT = "fit"  # the one variable that follows the panel; a copy under another name stays as it is
OUT_OF_DATE = (
    "Out of date: this is from an earlier fit, not the one that the panel above describes. Click "
    "the cell below the panel and choose Run ▸ Run Selected Cell and All Below."
)
WAS_OUT_OF_DATE = (
    "Out of date: the settings had changed since this was computed. Choose Run ▸ Run All Cells."
)
_BOX = "padding: 6px 10px; border-left: 4px solid #e69f00; background: #e69f001c"
_NOTICE = (
    f'<div class="mk-out-of-date" role="status" style="{_BOX}">{escape(OUT_OF_DATE)}</div>'
    "<style>.jp-OutputArea:has(.mk-mark:not(.jupyter-widgets-disconnected) .mk-out-of-date) > "
    ":not(:has(.mk-mark)) {opacity: 0.35}</style>"
)
# One of the two places is shown. Without its kernel, the widget would read as an error.
_EITHER = """
.jp-OutputArea:has(.mk-mark:not(.jupyter-widgets-disconnected)) > :has(.mk-saved-mark),
.jp-OutputArea > :has(.mk-mark.jupyter-widgets-disconnected),
.jp-OutputArea > :has(.mk-mark > :last-child:empty),
.jp-OutputArea > :has(.jupyter-widgets):not(:has(.mk-mark)):has(+ * .mk-saved-mark) {display: none}
"""
_WATCH_SECONDS = 1
_names: WeakKeyDictionary[Result, str] = WeakKeyDictionary()


def _css_class(fit: Result) -> str:
    return _names.setdefault(fit, f"mk-fit-{uuid4().hex}")


def saved_notice(fits: Iterable[Result], *, stale: bool) -> str:
    """The notice that a reopened notebook shows above what came from these fits."""
    classes = " ".join(["mk-was-out-of-date", *map(_css_class, fits)])
    shown = "block" if stale else "none"
    return f'<div class="{classes}" style="{_BOX}; display: {shown}">{WAS_OUT_OF_DATE}</div>'


class PanelSource(Protocol):
    """A panel, as the cells see it."""

    @property
    def current(self) -> Result | None:
        """The fit that cells may show."""


@dataclass
class _Shown:
    fits: set[Result]
    live: widgets.HTML
    saved: DisplayHandle
    html: str = ""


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
            self._watch()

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
            html = self._saved_html(shown.fits, stale=stale)
            with self._lock:
                shown.live.value = _NOTICE if stale else ""
                if html != shown.html:
                    shown.html = html
                    shown.saved.update({"text/html": html}, raw=True)

    def _saved_html(self, fits: set[Result], *, stale: bool) -> str:
        """After a reload, older cells' HTML is out of reach. So each cell marks the others too."""
        others = sorted(_css_class(fit) for fit in list(self._sources) if self.is_stale(fit))
        style = _EITHER + "".join(f".{name} {{display: block !important}}" for name in others)
        notice = saved_notice(fits, stale=stale)
        return f'<div class="mk-saved-mark"><style>{style}</style>{notice}</div>'

    def _watch(self) -> None:
        """Look at the files between cells, on the kernel's own thread."""
        with suppress(RuntimeError):  # a kernel without an event loop looks only before a cell
            asyncio.get_running_loop().call_later(_WATCH_SECONDS, self._watch)
        for widget in list(self.controls):
            widget.follow_disk()

    def _before(self, cell: Any) -> None:
        for widget in list(self.controls):
            widget.follow_disk()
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
            shown = _Shown(set(), widgets.HTML(_dom_classes=["mk-mark"]), DisplayHandle())
            display(shown.live._repr_mimebundle_() | {"text/plain": ""}, raw=True)
            shown.saved.display({"text/html": self._saved_html(fits, stale=False)}, raw=True)
            self._shown[key] = shown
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
