"""A drop-down list for picking a study file or a table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from metabkit.project import studyfile
from metabkit.widgets.saving import is_bundled

TABLES = (
    ".csv",
    ".tsv",
    ".txt",
    ".tab",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".ods",
    ".mztab",
    ".h5ad",
    ".gz",
)
_MOST = 500


class FilePicker:
    """Lists one folder. Choosing a folder lists that one; choosing a file calls `on_pick`."""

    def __init__(self, on_pick: Callable[[Path], None]) -> None:
        self._on_pick = on_pick
        self._quiet = False
        self.widget = widgets.Dropdown()
        self.widget.observe(self._picked, "value")

    def show(self, current: Path) -> None:
        """Show `current` as the open file. Beside the demo, list the notebook's folder."""
        self._current = current.absolute()
        self._list(Path.cwd() if is_bundled(current) else self._current.parent, browsing=False)

    def _list(self, folder: Path, *, browsing: bool) -> None:
        try:
            entries = sorted(p for p in folder.iterdir() if not p.name.startswith((".", "__")))
            folders = [path for path in entries if path.is_dir()]
        except OSError:
            entries = folders = []
        files = [
            path
            for suffixes in (studyfile.SUFFIXES, TABLES)
            for path in entries
            if path.suffix.lower() in suffixes and path not in folders and path != self._current
        ]
        name = "the bundled demo" if is_bundled(self._current) else self._current.name
        options = [(f"Now choose a file in {folder.name or folder}", "")] * browsing
        options += [(name, str(self._current))]
        options += [(path.name, str(path)) for path in files[:_MOST]]
        options += [(f"{path.name}/ (folder)", str(path)) for path in folders[:_MOST]]
        options += [("../ (one folder up)", str(folder.resolve().parent))]
        self._quiet = True
        self.widget.options = options
        self.widget.index = 0
        self._quiet = False

    def _picked(self, _: Any) -> None:
        if self._quiet or not self.widget.value:
            return
        path = Path(self.widget.value)
        if path.is_dir():
            self._list(path, browsing=True)
        elif path == self._current:
            self.show(path)
        else:
            self._on_pick(path)
