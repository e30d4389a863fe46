"""The editor that builds the researcher's own contrasts from menus."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import ipywidgets as widgets

from metabkit.changes.settings import Contrast
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.core.wording import exact_text
from metabkit.io.layouts.table import unique_name
from metabkit.widgets.editors import Editor, Several
from metabkit.widgets.elements import box, button, notice, text_widget


def time_labels(study: Study) -> dict[Any, str]:
    """The times to choose from. Where subjects have their own, the planned visits."""
    return {time: study.time_label(time) for time in study.visits or study.times}


class Contrasts(Editor):
    """Holds the contrasts by name. One is added once its menus are set, and removed by a click."""

    def __init__(self, study: Study) -> None:
        super().__init__()
        studied = study.samples[~study.is_qc]
        levels = [level for name in study.factors for level in studied[name].dropna().unique()]
        groups = {exact_text(name): exact_text(name) for name in [*study.groups, *levels]}
        times = time_labels(study)
        self.parts = {
            "group": Several(groups, "all groups"),
            "reference": Several(groups, "no other group"),
            "time": Several(times, "all times"),
            "since": Several({"baseline": "baseline"} | times, "no earlier time"),
        }
        captions = ("Compare", "with", "at", "in the change since")
        rows = []
        for caption, (key, part) in zip(captions, self.parts.items(), strict=True):
            part.show([])
            rows.append(
                box(f"mk-row mk-contrast-{key}", text_widget(caption, "mk-word"), part.widget)
            )
        self.name = widgets.Text(placeholder="A name, if you like")
        self._asked = box("mk-row")
        self._problem = widgets.HTML()
        adding = box("mk-row", self.name, button("Add this question", self._add))
        self.widget = box("mk-control mk-contrasts", self._asked, *rows, adding, self._problem)

    def _add(self) -> None:
        contrast = {key: part.value for key, part in self.parts.items() if part.value}
        try:
            Contrast.parse(contrast)
        except InputError:
            text = "Choose a group and one to compare it with, or a time to count the change from."
            self._problem.value = notice(text, "error")
            return
        words = {"group": "", "reference": "vs ", "time": "at ", "since": "since "}
        usual = " ".join(words[key] + "+".join(map(exact_text, v)) for key, v in contrast.items())
        name = unique_name(self.name.value.strip() or usual, self.value)
        self.name.value = self._problem.value = ""
        for part in self.parts.values():
            part.show([])
        self._report({**self.value, name: contrast})

    def _remove(self, name: str) -> None:
        self._report({key: contrast for key, contrast in self.value.items() if key != name})

    def _show(self, value: Mapping[str, Any]) -> None:
        self._asked.children = [button(name, partial(self._remove, name)) for name in value]
        for chip in self._asked.children:
            chip.icon = "times"
            chip.add_class("mk-chip")
