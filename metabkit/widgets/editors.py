"""An editor for each type of setting.

An editor reports a value only when the user changes it, and never reads one back from a widget, so
a starting value stays exact whatever a slider can show. Text that is no number is reported as it
is: the settings class words the complaint.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from html import escape
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import ipywidgets as widgets
from pydantic.fields import FieldInfo

from metabkit.core.errors import InputError
from metabkit.core.options import Options
from metabkit.core.wording import exact_text
from metabkit.project.studyfile import parse_yaml
from metabkit.widgets import yamledit
from metabkit.widgets.elements import box
from metabkit.widgets.slider_values import BOUNDS, Range

AUTOMATIC = "automatic"


class Editor:
    """Widgets that show one value. `on_change` is called with each value that the user gives."""

    widget: widgets.Widget

    def __init__(self) -> None:
        self.on_change: Callable[[Any], None] = lambda value: None
        self.value: Any = None
        self._quiet = False

    def show(self, value: Any) -> None:
        """Show a value without reporting it."""
        self.value = value
        self._quiet = True
        try:
            self._show(value)
        finally:
            self._quiet = False

    def _show(self, value: Any) -> None:
        raise NotImplementedError

    def _watch(self, widget: widgets.Widget, read: Callable[[], Any]) -> None:
        def changed(_: Any) -> None:
            if not self._quiet:
                self._report(read())

        widget.observe(changed, "value")

    def _report(self, value: Any) -> None:
        self.show(value)
        self.on_change(value)


class Number(Editor):
    """A slider over round numbers, and a box that takes any number."""

    def __init__(self, limits: Range, start: float | None, *, optional: bool) -> None:
        super().__init__()
        self._values = limits.slider_values(start)
        self._offset = int(optional)
        options = [AUTOMATIC] * optional + self._values
        self.slider = widgets.SelectionSlider(
            options=[(exact_text(stop), stop) for stop in options], readout=False
        )
        self.text = widgets.Text(continuous_update=False, placeholder=AUTOMATIC * optional)
        self.widget = box("mk-number", self.slider, self.text)
        self._watch(
            self.slider, lambda: self.slider.value if self.slider.index >= optional else None
        )
        self._watch(self.text, lambda: number_from(self.text.value, optional))

    def _show(self, value: Any) -> None:
        self.text.value = "" if value is None else exact_text(value)
        if isinstance(value, int | float):
            nearest = min(self._values, key=lambda stop: abs(stop - value))
            self.slider.index = self._offset + self._values.index(nearest)
        elif value is None:
            self.slider.index = 0


Labels = Mapping[Any, str] | Sequence[tuple[Any, str]]  # pairs, where a value is a list or a dict


class Choice(Editor):
    """One of a few values, each with a label. A value that has none is shown as it is written."""

    def __init__(self, labels: Labels = ()) -> None:
        super().__init__()
        self.menu = widgets.Dropdown()
        self.widget = self.menu
        self.offer(labels)
        self._listed: list[Any] = []
        self._watch(self.menu, self._picked)

    def offer(self, labels: Labels) -> None:
        """Take other values to choose from. They appear at the next `show`."""
        self._labels = list(labels.items() if isinstance(labels, Mapping) else labels)

    def _label(self, value: Any) -> str:
        written = value if isinstance(value, str) else yamledit.format_yaml(value)
        return next((text for known, text in self._labels if known == value), written)

    def _list(self, pairs: Sequence[tuple[Any, str]], chosen: int) -> None:
        self._listed = [value for value, _ in pairs]
        # By position, since a list of options takes the value None for "nothing selected".
        options = tuple((text, position) for position, (_, text) in enumerate(pairs))
        with self.menu.hold_sync():
            if options != self.menu.options:
                self.menu.options = options
            self.menu.index = chosen

    def _picked(self) -> Any:
        return self._listed[self.menu.value]

    def _show(self, value: Any) -> None:
        values = [known for known, _ in self._labels]
        other = [] if value in values else [(value, self._label(value))]
        self._list([*self._labels, *other], [*values, value].index(value))


class Several(Choice):
    """A list of values: a menu adds one, and a click on it takes it away."""

    def __init__(self, labels: Labels = (), empty: str = "none") -> None:
        super().__init__(labels)
        self._empty = empty
        self.chips: dict[str, widgets.Button] = {}
        self.widget = box("mk-row mk-several", self.menu)

    def _picked(self) -> Any:
        return [*self.value, self._listed[self.menu.value]]

    def _remove(self, chip: widgets.Button) -> None:
        self._report([value for value in self.value if self.chips[repr(value)] is not chip])

    def _show(self, value: Any) -> None:
        self.value = [] if value is None else value if isinstance(value, list) else [value]
        left = [pair for pair in self._labels if pair[0] not in self.value]
        self._list([(None, "add…" if self.value else self._empty), *left], 0)
        for item in self.value:
            if repr(item) not in self.chips:
                chip = widgets.Button(icon="times", tooltip="Remove", _dom_classes=["mk-chip"])
                chip.on_click(self._remove)
                self.chips[repr(item)] = chip
            self.chips[repr(item)].description = self._label(item)
        self.widget.children = (*(self.chips[repr(item)] for item in self.value), self.menu)


class Checkboxes(Editor):
    """Any number of a few values. `pack` turns the ticked ones into the setting's value.

    While that is None, the values of `automatic` are ticked.
    """

    def __init__(
        self,
        labels: Mapping[Any, str],
        pack: Callable[[list[Any]], Any] = list,
        automatic: Sequence[Any] = (),
    ) -> None:
        super().__init__()
        self._automatic = list(automatic)
        self.boxes = {
            value: widgets.Checkbox(description=text, indent=False)
            for value, text in labels.items()
        }
        self.widget = box("mk-ticks", *self.boxes.values())
        for tick in self.boxes.values():
            self._watch(tick, lambda: pack([v for v, ticked in self.boxes.items() if ticked.value]))

    def _show(self, value: Any) -> None:
        value = self._automatic if value is None else value
        for option, tick in self.boxes.items():
            tick.value = option in (value if isinstance(value, list) else [value])


class TextEditor(Editor):
    """A line of text, which `read` turns into a value and `write` makes from one."""

    def __init__(self, read: Callable[[str], Any], write: Callable[[Any], str], hint: str) -> None:
        super().__init__()
        self._write = write
        self.widget = widgets.Text(continuous_update=False, placeholder=hint)
        self._watch(self.widget, lambda: read(self.widget.value.strip()))

    def _show(self, value: Any) -> None:
        self.widget.value = "" if value is None else self._write(value)


class Parameters(Editor):
    """A prior, or another small section: an editor for each of its fields."""

    def __init__(self, kind: type[Options], start: Mapping[str, Any] | None, *, optional: bool):
        super().__init__()
        self.parts: dict[str, Editor] = {}
        rows = []
        for name, field in kind.model_fields.items():
            part = self.parts[name] = for_field(field, (start or {}).get(name, 1))
            part.show((start or {}).get(name, 1))
            part.on_change = lambda _: self._report(self._entered())
            label = widgets.HTML(f"{name} <small>{escape(field.description or '')}</small>")
            rows.append(box("mk-control", label, part.widget))
        self.automatic = widgets.Checkbox(description="Choose it for me", indent=False)
        self._watch(self.automatic, lambda: None if self.automatic.value else self._entered())
        self.widget = box("mk-control", *[self.automatic] * optional, *rows)

    def suggest(self, values: Mapping[str, Any]) -> None:
        """Show what the automatic choice comes to, as the place to start from."""
        for name, value in values.items():
            self.parts[name].show(value)

    def _entered(self) -> dict[str, Any]:
        return {name: part.value for name, part in self.parts.items()}

    def _show(self, value: Any) -> None:
        self.automatic.value = value is None
        self.suggest(value or {})


def for_field(field: FieldInfo, start: Any, labels: Mapping[Any, str] | None = None) -> Editor:
    """The editor that suits a field's type and bounds. `labels` puts its choices in words."""
    kinds = _alternatives(field.annotation, field.metadata)
    optional = any(kind is NoneType for kind, _ in kinds)
    kinds = [pair for pair in kinds if pair[0] is not NoneType]
    kind, bounds = kinds[-1]
    words = {None: AUTOMATIC, True: "yes", False: "no"}
    if get_origin(kind) is list:
        return _several(get_args(kind)[0], optional, len(kinds) > 1, labels or {})
    if len(kinds) == 1 and (kind is bool or get_origin(kind) is Literal):
        values = [None] * optional + list(get_args(kind) or (True, False))
        plain = {v: words[v] if v is None or kind is bool else str(v) for v in values}
        return Choice({v: (labels or {}).get(v, plain[v].replace("_", " ")) for v in values})
    if len(kinds) == 1 and kind in (int, float):
        return Number(Range(bounds, whole=kind is int), start, optional=optional)
    if len(kinds) == 1 and isinstance(kind, type) and issubclass(kind, Options):
        return Parameters(kind, start, optional=optional)
    if len(kinds) == 1 and kind is str:
        return TextEditor(
            lambda text: text or (None if optional else ""), str, AUTOMATIC * optional
        )
    return TextEditor(_yaml, yamledit.format_yaml, "as in a study file")


def _several(item: Any, optional: bool, or_one: bool, labels: Mapping[Any, str]) -> Editor:
    def pack(values: list[Any]) -> Any:
        return values[0] if or_one and len(values) == 1 else values or (None if optional else [])

    (kind, bounds), *others = _alternatives(item)
    if kind is int and bounds.get("le", 100) - bounds.get("ge", 0) < 10:
        numbers = Range(bounds, whole=True).slider_values(None)
        return Checkboxes({n: labels.get(n, str(n)) for n in numbers}, pack)
    if get_origin(kind) is Literal:
        return Checkboxes({name: labels.get(name, name) for name in get_args(kind)}, pack)
    numeric = kind in (int, float)

    def read(text: str) -> Any:
        parts = re.split(r"[,;\s]" if numeric and not others else ",", text.strip("[]"))
        parts = [part.strip() for part in parts if part.strip()]
        return pack([number_from(part, False) if numeric else part for part in parts])

    def write(value: Any) -> str:
        return ", ".join(map(exact_text, value if isinstance(value, list) else [value]))

    return TextEditor(read, write, AUTOMATIC if optional else "none; separate several by commas")


def _alternatives(kind: Any, notes: Sequence[Any] = ()) -> list[tuple[Any, dict[str, float]]]:
    """Each type that an annotation allows, with its bounds."""
    if get_origin(kind) is Annotated:
        kind, *more = get_args(kind)
        inner = [part for note in more for part in getattr(note, "metadata", [note])]
        return _alternatives(kind, [*notes, *inner])
    if get_origin(kind) in (Union, UnionType):
        return [pair for branch in get_args(kind) for pair in _alternatives(branch, notes)]
    found = ((name, getattr(note, name, None)) for note in notes for name in BOUNDS)
    return [(kind, {name: bound for name, bound in found if bound is not None})]


def number_from(text: str, optional: bool) -> Any:
    """Typed text as a number, or as it is if it is none."""
    text = text.strip()
    if optional and text.lower() in ("", AUTOMATIC):
        return None
    with suppress(ValueError):
        number = float(text.replace("−", "-"))
        return int(number) if number.is_integer() and abs(number) < 1e15 else number
    return text


def _yaml(text: str) -> Any:
    try:
        return parse_yaml(text, "")
    except InputError:
        return text
