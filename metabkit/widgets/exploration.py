"""What a panel knows, apart from its widgets: the study, the choices and the fits so far."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from weakref import WeakValueDictionary

from metabkit.core.columns import column_key
from metabkit.core.errors import InputError
from metabkit.core.options import Options, merge
from metabkit.project.opening import Project
from metabkit.quality.flags import flagged_caution
from metabkit.results import Result


class Exploration:
    """One analysis of one opened study. The choices are plain values, and may be invalid."""

    def __init__(self, opened: Project, analysis: str, start: Options) -> None:
        self.analysis = analysis
        self.start = start
        self.fits: list[Result] = []  # the latest is last
        # By their settings, the fits that the panel or a cell still holds.
        self.known: WeakValueDictionary[str, Result] = WeakValueDictionary()
        self._values = start.chosen()
        self.rebase(opened)

    def rebase(self, opened: Project) -> None:
        """Continue from another study file that describes the same data."""
        self.opened = self._project = opened
        self._amendments: dict[str, Any] = {}

    def choose(self, changes: Mapping[str, Any]) -> None:
        """Take these values. One that is back at a default which nobody wrote is unset again."""
        values = {**self._values, **changes}
        first = self.start.model_dump(mode="json")
        for name, value in changes.items():  # taken out and put back, an item comes last
            both_lists = isinstance(value, list) and isinstance(first[name], list)
            if both_lists and sorted(value, key=str) == sorted(first[name], key=str):
                values[name] = first[name]
        for name in changes.keys() - self.start.model_fields_set:
            if values[name] == first[name]:
                del values[name]
        self._values = values

    @property
    def settings(self) -> Options:
        """The choices, or `InputError` if they are no valid settings."""
        return type(self.start).parse(self._values)

    @property
    def project(self) -> Project:
        """The study as these choices read it: a column that they name is no feature."""
        settings = self.settings
        if settings != self._project.settings.section(self.analysis):
            self._follow(settings)
        return self._project

    @property
    def overrides(self) -> dict[str, Any]:
        """What `project` lays over the file, besides the choices."""
        return merge(self.opened.overrides, self._amendments)

    def on(self, opened: Project) -> "Exploration":
        """The choices that differ from the old file's, laid over a file that has changed."""
        before = self.opened.settings.section(self.analysis)
        section = opened.settings.section(self.analysis)
        with suppress(InputError):
            old = before.model_dump(mode="json")
            chosen = self.settings.model_dump(mode="json")
            unsaved = {name: value for name, value in chosen.items() if value != old[name]}
            section = section.parse(section.chosen() | unsaved)
        return Exploration(opened, self.analysis, section)

    def reminders(self) -> list[str]:
        """The caution about flagged samples, for the study as it was last read."""
        if self.analysis == "quality":
            return []
        return flagged_caution(self._project.study, self._project.settings.quality)

    def check(self) -> None:
        """Raise `InputError` if a fit would refuse the choices."""
        project = self.project
        try:
            project.check(self.analysis)
        except InputError as error:
            problem = str(error).removeprefix(f"{project.path}, {self.analysis}: ")
            raise InputError(problem) from None

    def _follow(self, settings: Options) -> None:
        analysis = self.analysis
        before = self._project
        named = set(settings.sample_columns())
        if named == set(before.settings.section(analysis).sample_columns()):
            self._project = _changed(before, {analysis: settings}, _stages(before, analysis))
            return
        project = _changed(self.opened, {analysis: settings})
        amendments = {}
        # Left unnamed, a tissue mass or an internal standard would be read as a metabolite.
        features = set(map(column_key, project.raw.values.columns))
        first = self.opened.settings.section(analysis).sample_columns()
        if unnamed := [
            name for name in first if name not in named and column_key(name) in features
        ]:
            columns = project.settings.columns
            other = {"other": [*columns.other, *unnamed]}
            project = _changed(project, {"columns": columns.resolve(columns, other)})
            amendments = {"columns": other}
        self._project = project
        self._amendments = amendments


def _stages(project: Project, analysis: str) -> dict[str, Any]:
    """What a project has computed so far that does not depend on the analysis's settings."""
    skipped = {field.name for field in dataclasses.fields(project)}
    skipped |= {"normalized"} if analysis == "normalize" else set()
    return {name: stage for name, stage in vars(project).items() if name not in skipped}


def _changed(
    project: Project, sections: Mapping[str, Options], stages: Mapping[str, Any] | None = None
) -> Project:
    changed = dataclasses.replace(project, settings=project.settings.model_copy(update=sections))
    vars(changed).update(stages or {})
    return changed
