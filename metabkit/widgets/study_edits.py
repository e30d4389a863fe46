"""What the set-up page knows, apart from its widgets: a study file and the unsaved edits to it."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError
from metabkit.core.study import Caution, Study
from metabkit.io.assembly import assemble
from metabkit.io.assembly.sampletypes import qc_setting
from metabkit.io.cells.grid import Grid, read_grids
from metabkit.io.layouts.header import mostly_text
from metabkit.io.layouts.table import Table
from metabkit.io.settings import ROLES, DataSettings, as_written
from metabkit.project import studyfile
from metabkit.project.drafting import draft_study_file
from metabkit.project.opening import Project
from metabkit.project.settings import StudyFile
from metabkit.widgets import saving, yamledit

Key = tuple[str, ...]  # as ("columns", "time")
Edit = Mapping[Key, Any]  # None removes a key

SEARCHED_ROWS = 60
# The keys that say how files become a table. The others cost no new reading.
_READING = set(DataSettings.model_fields) - {"control", "exclude", "times", "time_unit", "visits"}


def edit_of(keys: Mapping[str, Any], within: Key = ()) -> dict[Key, Any]:
    """Nested study-file keys, such as a caution's fix, as an edit."""
    edit: dict[Key, Any] = {}
    for name, value in keys.items():
        key = (*within, name)
        edit |= edit_of(value, key) if isinstance(value, dict) and value else {key: value}
    return edit


class StudyEdits:
    """A table that has no study file gets a drafted one, which is written on the first `save`.

    Attributes
    ----------
    keys
        The study file with the edits.
    table, project, problem
        As far as those keys can be read, and why no further.
    columns
        The cells of each sample column, from the last table that could be read.
    """

    def __init__(self, file: Path) -> None:
        self.edits: list[Edit] = []
        self.columns: dict[str, list[str]] = {}
        self.features: list[str] = []
        self.table: Table | None = None
        self.path = file.expanduser()
        self.is_new = file.suffix.lower() not in studyfile.SUFFIXES
        self._source = self.path
        if self.is_new:
            self.path = saving.study_file_for(self.path)
            self._text = f"data: {yamledit.format_yaml(file.name)}\n"
            self._written: dict[str, Any] = {"data": file.name}
            with suppress(InputError):  # the page says why, and has the menus to mend it
                self._written = studyfile.parse_yaml(
                    draft_study_file(self._source, self.path.parent), ""
                )
            slow = [name for name in ANALYSES if not self._written.get(name)]
            self._written = {key: v for key, v in self._written.items() if key not in slow}
            self._written |= {"quality": {}, "changes": {}}
        self.reload()

    def reload(self) -> None:
        """Read the files again, and keep the edits."""
        if not self.is_new:
            studyfile.read_settings(self.path)  # its errors have the line
            self._text = studyfile.read_source(self.path)
            self._written = studyfile.parse_yaml(self._text, str(self.path))
        self._read_keys: Any = None
        self._read_with: Any = None
        self._hashes: dict[str, str] = {}
        self._grids: tuple[Any, dict[str, Grid]] = (None, {})
        self.read()

    def stamps(self) -> dict[Path, tuple[int, int]]:
        """What differs once the study file or the data have changed on disk."""
        return saving.stamps(self._source, self._hashes)

    @property
    def unsaved(self) -> bool:
        """Whether the file on disk says something else."""
        return self.is_new or self.keys != self._written

    def state(self) -> object:
        """What differs once the study would give other results."""
        return self.keys, self._hashes

    def cautions(self) -> tuple[Caution, ...]:
        """What reading and preprocessing doubt, as far as they get."""
        if self.project is None:
            return ()
        return (self.project.raw if self.problem else self.project.study).doubts

    def sheets(self) -> dict[str, Grid]:
        """The cells of the first data file, by worksheet."""
        written = (str(np.atleast_1d(self.keys.get("data") or "")[0]), self.keys.get("encoding"))
        if written != self._grids[0]:
            self._grids = (written, {})
            with suppress(InputError):
                path = assemble.Files(self.path.parent, None).locate(written[0])[1]
                self._grids = (written, read_grids(path, encoding=written[1]))
        return self._grids[1]

    def top(self) -> tuple[Grid, int] | None:
        """The worksheet that was read, and the position of the row that names most of it."""
        sheets = self.sheets()
        table = self.table
        names = set(self.columns)
        if table is not None:
            names.update(table.features, [table.named_by], (c.name for c in table.annotations))
            names.update([table.ids.name, *table.ids.cells] if table.ids else [])
            names.discard("")
        read = [grid for grid in sheets.values() if table and table.name.startswith(grid.name)]
        wanted = [grid for name, grid in sheets.items() if name == self.keys.get("sheet")]
        scores = {}
        for grid in wanted or read or sheets.values():
            for i, number in enumerate(grid.numbers[:SEARCHED_ROWS]):
                cells = set(grid.raw(i, 200)[:200])
                named = number == self.keys.get("header_row")
                scores[grid, i] = (named, len(cells & names), sum(c[:1].isalpha() for c in cells))
        return max(scores, key=scores.__getitem__, default=None)

    def get(self, key: Key) -> Any:
        """A key's value, or None if it is not set. A role that was guessed counts as set."""
        value: Any = self.keys
        for name in key:
            value = value.get(name) if isinstance(value, dict) else None
        return self._guessed.get(key, value)

    def apply(self, edit: Edit) -> None:
        """Make an edit, with what has to go with it."""
        edit = dict(edit)
        if any(key[0] == "columns" and key[-1] in ROLES for key in edit):
            edit = self._guessed | edit  # once a column is named, nothing is guessed
        if ("columns", "group") in edit:
            edit.setdefault(("control",), None)
        before = self._named()
        self.edits.append(edit)
        self.keys = self._edited()
        # Numbers that lose their role, such as a dose, must not turn into a metabolite.
        freed = [name for name in before if name not in self._named() and name in self.columns]
        numbers = [name for name in freed if not mostly_text(self.columns[name])]
        if numbers and ("columns", "other") not in edit:
            other = self.get(("columns", "other")) or []
            edit["columns", "other"] = [*np.atleast_1d(other).tolist(), *numbers]
            self.keys = self._edited()

    def undo(self) -> None:
        """Take back the last edit."""
        self.edits = self.edits[:-1]
        self.keys = self._edited()

    def save(self) -> None:
        """Write the study file. The bundled demo is copied first."""
        if self.is_new:
            self.path = saving.unused(self.path)
        with saving.writable(self.path) as path:
            saving.write(path, self._text, self.keys)
        self.path = self._source = path
        self.is_new = False
        self.edits = []
        self.reload()

    def read(self) -> None:
        """Read the study as far as the keys allow, if they have changed."""
        self.keys = self._edited()
        if self.keys == self._read_keys:
            return
        self._read_keys = self.keys
        self.project: Project | None = None
        self.problem = ""
        self._guessed: dict[Key, Any] = {}
        try:
            # Pathways may be a download, and a second omic another large file. Neither is shown.
            shown = {key: v for key, v in self.keys.items() if key not in ("pathways", "omics")}
            project = Project(self.path, StudyFile.parse(shown))
            vars(project)["raw"] = self._study(project)
            self.project = project
            project.study  # noqa: B018
            StudyFile.parse(self.keys)
        except InputError as error:
            self.problem = str(error)

    def _study(self, project: Project) -> Study:
        settings = project.settings
        named = project.named_columns
        reading = (settings.model_dump(include=_READING), set(named) - self._plain())
        if reading != self._read_with:
            self.table = None
            self._read_with = None
            files = assemble.Files(self.path.parent, settings.encoding)
            self.table = assemble.read_tables(settings, files, named)
            self.columns = {column.name: column.cells for column in self.table.fields}
            self.features = self.table.features
            self._hashes = files.hashes
            self._read_with = (reading[0], set(named) - self._plain())
        assert self.table is not None
        table = copy.copy(self.table)  # building a study adds to its notes
        table.notes = list(table.notes)
        roles, guess = assemble.settle_roles(table, settings, named)
        if guess:
            self._guessed = {("columns", role): as_written(spec) for role, spec in roles.items()}
        study = assemble.build_study(table, settings, named)
        if guess and table.ids:
            is_qc = np.isin(table.ids.cells, study.values.index[study.is_qc])
            self._guessed |= edit_of(qc_setting(table, is_qc))
        return study.replace(title=settings.title or self._source.name)

    def _plain(self) -> set[str]:
        """The columns of words, which are no features whether or not a setting names them."""
        return {name for name, cells in self.columns.items() if mostly_text(cells)}

    def _named(self) -> list[str]:
        with suppress(InputError):
            project = Project(self.path, StudyFile.parse(self.keys))
            settings = project.settings
            return assemble.named_columns(settings, project.named_columns, [*settings.keep])
        return []

    def _edited(self) -> dict[str, Any]:
        keys = copy.deepcopy(self._written)
        for edit in self.edits:
            for (*sections, name), value in edit.items():
                place = keys
                for section in sections:
                    found = place.get(section)
                    place[section] = dict(found) if isinstance(found, dict) else {}
                    place = place[section]
                if value is None:
                    place.pop(name, None)
                else:
                    place[name] = value
        return keys
