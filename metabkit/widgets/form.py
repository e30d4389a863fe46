"""A control for every setting, in tabs, with the charts that show what a choice means."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from html import escape
from typing import Any

import ipywidgets as widgets

from metabkit.core.errors import InputError
from metabkit.core.options import Options, field_default
from metabkit.project.opening import Project
from metabkit.widgets import density, editors
from metabkit.widgets.elements import Canvas, Figure, box, notice, text_widget
from metabkit.widgets.recipe import Recipe

MAIN = "Main choices"
QUESTIONS = "Your questions"
PRIORS = "Priors"
MORE = "More settings"


class Form:
    """`on_change` gets the settings that the user changed, and no settings for a change of tab."""

    def __init__(
        self,
        recipe: Recipe,
        project: Project,
        start: Options,
        on_change: Callable[[Mapping[str, Any]], None],
    ) -> None:
        self._recipe = recipe
        self._on_change = on_change
        self._kind = type(start)
        values = start.model_dump(mode="json")
        special: dict[str, editors.Editor] = {}
        with suppress(InputError):  # the panel says why the study cannot be read
            special = recipe.editors(project, start)
        self._complaints: dict[str, widgets.HTML] = {}
        self._last = self._problem = ""
        self.editors: dict[str, editors.Editor] = {}
        rows: dict[str, widgets.Widget] = {}
        for name, field in self._kind.model_fields.items():
            editor = special.get(name) or editors.for_field(
                field, values[name], recipe.choices.get(name)
            )
            editor.show(values[name])
            editor.on_change = partial(self._changed, name)
            self.editors[name] = editor
            rows[name] = self._row(name, editor)

        typed = [n for n, editor in self.editors.items() if isinstance(editor, editors.Parameters)]
        self.priors = list(dict.fromkeys([*recipe.priors, *typed]))
        self._prior_rows = {name: rows.pop(name) for name in self.priors}
        self.preview = Canvas()
        self.density = Canvas()
        self.predictive = Canvas()
        main = box("mk-stack", *(rows.pop(name) for name in recipe.main if name in rows))
        pages = {MAIN: box("mk-sides", main, self.preview)}
        if recipe.questions:
            asked = box("mk-stack", *(rows.pop(name) for name in recipe.questions))
            pages[QUESTIONS] = box("mk-sides", asked, self.preview)
        if self.priors:
            pages[PRIORS] = self._prior_page()
        for name in recipe.live:  # a new list takes too long to follow a drag
            if isinstance(editor := self.editors[name], editors.Number):
                editor.slider.continuous_update = False
        self.live = box("mk-grid", *(rows.pop(name) for name in recipe.live))
        if rows:
            pages[MORE] = box("mk-grid", *rows.values())
        self.tabs = widgets.Tab(list(pages.values()), titles=list(pages))
        self.tabs.observe(lambda _: on_change({}), "selected_index")

    def draw(self, project: Project, settings: Options) -> None:
        """Draw the charts of the tab that is open."""
        recipe = self._recipe
        tab = self.tabs.titles[self.tabs.selected_index or 0]
        if tab in (MAIN, QUESTIONS):
            self.preview.draw(recipe.preview(project, settings))
        elif tab == PRIORS:
            self.density.draw(self._prior_figure(self.which.value, project, settings))
            self.predictive.draw(recipe.predictive(project, settings))

    def complain(self, problem: str) -> None:
        """Fade the charts, and show a problem, if any, under the control that brought it about."""
        (self.tabs.add_class if problem else self.tabs.remove_class)("mk-outdated")
        if problem != self._problem:
            self._problem = problem
            for name, line in self._complaints.items():
                # The main controls are next to the panel's own message already.
                here = problem and name == self._last and name not in self._recipe.main
                line.value = notice(problem, "error") if here else ""

    def _row(self, name: str, editor: editors.Editor) -> widgets.Widget:
        heading = widgets.HTML(f"<b>{escape(self._recipe.label(name))}</b> <code>{name}</code>")
        field = self._kind.model_fields[name]
        default = {"True": "yes", "False": "no"}.get(field_default(field), field_default(field))
        usual = f" Default: {default}." if default else ""
        meaning = self._recipe.hints.get(name, f"{field.description}{usual}")
        parts = [editor.widget, text_widget(meaning)]
        if isinstance(editor, editors.Parameters):
            parts.reverse()
        complaint = self._complaints[name] = widgets.HTML()
        return box(f"mk-control mk-setting-{name}", heading, *parts, complaint)

    def _prior_page(self) -> widgets.Widget:
        self.which = widgets.Dropdown(options=[(self._recipe.label(n), n) for n in self.priors])
        holder = box("mk-stack", self._prior_rows[self.which.value])

        def switch(_: Any) -> None:
            holder.children = (self._prior_rows[self.which.value],)
            self._on_change({})

        self.which.observe(switch, "value")
        menu = box(
            "mk-control mk-which",
            text_widget("A prior is what the model assumes before it sees your data. Show:"),
            self.which,
        )
        sides = box("mk-sides", box("mk-stack", menu, holder), self.density)
        return box("mk-stack", sides, self.predictive)

    def _prior_figure(self, name: str, project: Project, settings: Options) -> Figure:
        recipe = self._recipe
        editor = self.editors[name]
        if not isinstance(editor, editors.Parameters):
            return recipe.prior_figure(name, project, settings)
        prior = recipe.resolved_priors(project, settings).get(name)
        if prior is None:
            return Figure(
                "With this study and these settings, the model has no use for this prior."
            )
        if editor.value is None:
            editor.suggest(prior.model_dump())
        if (default := self._kind.model_fields[name].default) is None:
            usual = settings.model_copy(update={name: None})
            default = recipe.resolved_priors(project, usual).get(name)
        return density.figure(prior, default, recipe.label(name))

    def _changed(self, name: str, value: Any) -> None:
        self._last = name
        changes = {name: value}
        if value is not None and (rival := self._recipe.rivals.get(name)):
            changes[rival] = self._kind.model_fields[rival].default
            self.editors[rival].show(changes[rival])
        self._on_change(changes)
