"""Menus that correct what was guessed about a bare data file: its design columns and control."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from metabkit.core.errors import InputError
from metabkit.core.options import merge
from metabkit.io.assembly.assemble import Files, read_tables, settle_roles
from metabkit.io.settings import ROLES
from metabkit.project.drafting import draft_study_file
from metabkit.project.opening import Project
from metabkit.project.studyfile import SUFFIXES, parse_yaml
from metabkit.widgets.editors import Choice
from metabkit.widgets.elements import box, text_widget

_INTRODUCTION = (
    "This is a table with no study file, so these were guessed from its column names. Check them: "
    "a day on which samples were run is not a time."
)


class Guesses:
    """`on_change` gets the project with a correction among its overrides. A study file says these
    things itself, and gets no menus."""

    def __init__(self, project: Project, on_change: Callable[[Project], None]) -> None:
        self._project = project
        self._on_change = on_change
        self._roles: dict[str, Any] = {}
        self.menus: dict[str, Choice] = {}
        self.widget = box("mk-control")
        self._row = box("mk-row")
        if project.path.suffix.lower() in SUFFIXES:
            return
        with suppress(InputError):  # the panel says why the table cannot be read
            settings = project.settings
            named = settings.section("normalize").sample_columns()
            table = read_tables(settings, Files(project.path.parent, settings.encoding), named)
            self._roles = dict(settle_roles(table, settings, named)[0])
            self.widget.children = (text_widget(_INTRODUCTION), self._row)
            columns = {None: "none"} | {column.name: column.name for column in table.fields}
            for role in ROLES:
                chosen = self._roles.get(role)
                if isinstance(chosen, str | None) and (chosen or role != "dose"):
                    self._add(role, columns, chosen)
            if project.raw.control is not None:
                self._add("control", {g: g for g in project.raw.groups}, project.raw.control)

    def _add(self, name: str, options: Mapping[Any, str], chosen: str | None) -> None:
        menu = self.menus[name] = Choice({**options, chosen: options.get(chosen, str(chosen))})
        menu.show(chosen)
        menu.on_change = partial(self._correct, name)
        label = text_widget(name.capitalize(), "mk-part")
        self._row.children += (box("mk-row", label, menu.widget),)

    def _correct(self, name: str, value: str | None) -> None:
        project = self._project
        overrides = dict(self._project.overrides)
        if name == "control":
            overrides["control"] = value
        else:
            if name == "group":
                overrides.pop("control", None)
            others = {k: v for k, v in overrides.get("columns", {}).items() if k not in ROLES}
            roles = {k: v for k, v in {**self._roles, name: value}.items() if v is not None}
            overrides = merge(self._pooled(), overrides | {"columns": others | roles})
        self._on_change(Project.open(project.path, overrides))

    def _pooled(self) -> dict[str, Any]:
        """The ``qc`` setting that was guessed. Once a column is named, nothing is guessed."""
        project = self._project
        with suppress(InputError):
            if project.raw.is_qc.any() and not project.settings.qc:
                draft = parse_yaml(draft_study_file(project.path, project.path.parent), "")
                return {"qc": draft["qc"]} if "qc" in draft else {}
        return {}
