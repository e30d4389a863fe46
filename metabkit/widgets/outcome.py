"""A fit in the panel: its findings, and its charts one at a time."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from metabkit.results import Result
from metabkit.widgets.elements import Canvas, Figure, box, button, explain, notice, text_widget
from metabkit.widgets.menus import Menu
from metabkit.widgets.recipe import Page, Recipe
from metabkit.widgets.saving import unused

FOLDER = Path("results")
_STALE = "These results are from earlier choices and do not match the controls. Press Fit."


class Outcome:
    """The lower part of a panel. It keeps its page and its menus' choices from fit to fit."""

    def __init__(self, recipe: Recipe, live: widgets.Widget) -> None:
        self._recipe = recipe
        self._pages: dict[str, Page] = {}
        self._busy = False
        self._shown: Result | None = None
        self._latest: Result | None = None
        self.menus: dict[str, Menu] = {}
        self.banner = widgets.HTML()
        self.findings = widgets.HTML()
        self.canvas = Canvas(export=True)
        self.switch = widgets.ToggleButtons()
        self.switch.observe(self._draw, "value")
        self._menu_row = box("mk-row")
        self._format = widgets.Dropdown(options=["svg", "png", "pdf"])
        self._figure_button = button("Save this figure as", self._save_figure)
        self._saved = widgets.HTML()
        tables = button("Save all tables", self._save_tables)
        self._exports = box("mk-row mk-exports", tables, self._figure_button, self._format)
        self._body = box("mk-stack mk-results")
        self.findings.add_class("mk-findings")
        cuts = box("mk-stack mk-live", text_widget(recipe.live_title, "mk-part"), live)
        parts = [self.banner, self.findings, cuts, self._body]
        if not recipe.live:
            parts.remove(cuts)
        self.widget = box("mk-stack mk-outcome", *parts)

    def show(
        self, result: Result | None, fits: Sequence[Result], reminders: Callable[[], list[str]]
    ) -> None:
        """Show the fit that matches the controls. If none does, mark the last one as outdated."""
        stale = result is None and (bool(fits) or self._shown is not None)
        self.banner.value = notice(_STALE, "caution") if stale else ""
        self._exports.layout.display = "none" if stale else None
        (self.widget.add_class if stale else self.widget.remove_class)("mk-stale")
        latest = fits[-1] if fits else None
        is_new = latest is not self._latest
        self._latest = latest
        if stale:
            result = latest if is_new else self._shown
        if result is None or (result is self._shown and not is_new):
            return
        self._shown = result
        self._saved.value = ""
        cautions = "".join(notice(text, "caution") for text in [*result.warnings, *reminders()])
        items = "".join(f"<li>{escape(text)}</li>" for text in result.findings)
        heading = "Findings in simulated data" if result.study.simulated else "Findings"
        self.findings.value = f"<h4>{heading}</h4>{cautions}<ul>{items}</ul>"
        self._pages = {page.title: page for page in self._recipe.pages(result, fits)}
        if list(self.switch.options) != list(self._pages):
            self._busy = True
            title = self.switch.value
            self.switch.options = list(self._pages)
            self.switch.value = title if title in self._pages else self.switch.options[0]
            self._busy = False
        self._body.children = (self.switch, self._menu_row, self.canvas, self._exports, self._saved)
        self._draw()

    def _draw(self, _: Any = None) -> None:
        if self._busy:
            return
        page = self._pages[self.switch.value]
        for title, options in page.menus.items():
            old = self.menus.get(title)
            if old is None or list(old.options.items()) != list(options.items()):
                self.menus[title] = Menu(title, options, old.choice.value if old else None)
                self.menus[title].choice.observe(self._draw, "value")
        menus = [self.menus[title] for title in page.menus]
        self._menu_row.children = tuple(menu.widget for menu in menus if len(menu.options) > 1)
        try:
            self.canvas.draw(page.draw(*(menu.choice.value for menu in menus)))
        except Exception as error:
            self.canvas.draw(Figure(cautions=[explain(error)]))
        self._figure_button.disabled = not self.canvas.figure.charts

    def _save_tables(self) -> None:
        self._saved.value = ""
        if self._shown is not None:
            self._export(self._shown.analysis, self._shown.save)

    def _save_figure(self) -> None:
        name = re.sub(r"\W+", "-", self.switch.value).strip("-").lower()
        scale = 3 if self._format.value == "png" else 1
        self._saved.value = ""
        for chart in self.canvas.figure.charts:
            self._export(f"{name}.{self._format.value}", partial(chart.save, scale_factor=scale))

    def _export(self, name: str, write: Callable[[Path], object]) -> None:
        """Write beside the notebook, and never over an earlier file."""
        try:
            FOLDER.mkdir(exist_ok=True)
            path = unused(FOLDER / name)
            write(path)
            self._saved.value += notice(f"Saved as {path.as_posix()}.", "done")
        except Exception as error:
            self._saved.value += notice(explain(error), "error")
