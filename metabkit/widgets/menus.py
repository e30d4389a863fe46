"""Choosing one of a few things, or finding one among thousands."""

import re
from collections.abc import Mapping
from functools import cache
from html import escape
from typing import Any

import ipywidgets as widgets

from metabkit.core.errors import suggest
from metabkit.pathways.identifiers import name_key
from metabkit.widgets.elements import box, text_widget

_FEW = 6
_MANY = 20
_MOST_LISTED = 300


@cache
def _key(name: str) -> str:
    return re.sub(r"^(?:l|d|dl) ", "", name_key(name))


class Menu:
    """A drop-down list. A long one has buttons to step through it, and a search box."""

    def __init__(
        self, title: str, options: Mapping[Any, str], chosen: Any, *, searchable: bool = False
    ) -> None:
        self.options = dict(options)
        self._matches = list(options)
        self._listing = False
        self.choice = widgets.ValueWidget(value=chosen if chosen in options else self._matches[0])
        self.dropdown = widgets.Dropdown()
        self._tally = text_widget("")
        self.search = widgets.Text(placeholder="Type to search", _dom_classes=["mk-search"])
        self.buttons = [widgets.Button(description=text) for text in ("Previous", "Next")]
        for button, step in zip(self.buttons, (-1, 1), strict=True):
            button.on_click(lambda _, step=step: self._step(step))
        self._show(self.choice.value)
        self.dropdown.observe(self._picked, "value")
        self.search.observe(self._find, "value")
        searched = searchable or len(options) > _MANY
        parts = [self.search, self.dropdown] if searched else [self.dropdown]
        parts += self.buttons if len(options) > _FEW else []
        self.widget = box("mk-row mk-menu", text_widget(title, "mk-part"), *parts, self._tally)

    def _find(self, _: Any) -> None:
        """Keep the options that hold every word typed. The closest match is chosen at once."""
        typed = self.search.value.casefold().strip()
        texts = {value: text.casefold() for value, text in self.options.items()}
        found = [value for value, text in texts.items() if all(w in text for w in typed.split())]
        # "leucine" is L-Leucine before it is Isoleucine, and "butyric acid" is butyrate.
        key = _key(typed)
        same = {value for value, text in texts.items() if key and _key(text) == key}
        found += same.difference(found)
        if not found:
            near = suggest(typed, self.options.values())
            self._tally.value = escape(f"Nothing matches. {near if near.endswith('?') else ''}")
            return
        closest = sorted(
            found, key=lambda v: (v not in same, not texts[v].startswith(typed), len(str(v)))
        )
        self._matches = closest if typed else found
        self._show(self._matches[0] if typed else self.choice.value)

    def _step(self, step: int) -> None:
        at = self._matches.index(self.choice.value) + step
        self._show(self._matches[at % len(self._matches)])

    def _show(self, value: Any) -> None:
        """List the part of the matches that holds `value`: thousands would slow the browser."""
        start = self._matches.index(value) // _MOST_LISTED * _MOST_LISTED
        listed = tuple((self.options[v], v) for v in self._matches[start : start + _MOST_LISTED])
        self._listing = True
        with self.dropdown.hold_sync():
            if listed != self.dropdown.options:
                self.dropdown.options = listed
            self.dropdown.index = self._matches.index(value) - start
        self._listing = False
        cut = len(listed) < len(self.options)
        self._tally.value = f"{len(listed):,} of {len(self.options):,} are listed." if cut else ""
        self.choice.value = value

    def _picked(self, _: Any) -> None:
        if not self._listing:
            self.choice.value = self.dropdown.value
