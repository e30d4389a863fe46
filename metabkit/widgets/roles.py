"""The editor that makes each sample column a fixed term, a random term or neither."""

from collections.abc import Mapping, Sequence
from functools import partial
from html import escape

import ipywidgets as widgets

from metabkit.core.columns import column_key
from metabkit.widgets.editors import Editor
from metabkit.widgets.elements import box, text_widget

FIELDS = ("fixed", "random", "categorical")
_ROLES = {
    "leave in": (),
    "remove: fixed": ("fixed",),
    "remove: fixed, as labels": ("fixed", "categorical"),
    "remove: random": ("random",),
}
_HELP = (
    "Fixed suits an amount, such as tissue mass or an internal standard, or a few kinds, such as "
    "sex. Choose “as labels” if its numbers are only names. Random suits batches and run days."
)

Terms = Mapping[str, list[str]]


class Roles(Editor):
    """Holds the lists of `FIELDS`. `columns` says what each column holds, in a few words."""

    def __init__(self, columns: Mapping[str, str], features: Sequence[str]) -> None:
        super().__init__()
        self.menus: dict[str, widgets.Dropdown] = {}
        self._rows = box("mk-roles")
        for name, summary in columns.items():
            self._add(name, summary)
        self._features = set(features)
        self.finder = widgets.Combobox(
            options=list(features), placeholder="Not listed? Type the column's name"
        )
        self.finder.continuous_update = False
        self.finder.observe(self._found, "value")
        self._unknown = text_widget("")
        self.widget = box("mk-control", self._rows, self.finder, self._unknown, text_widget(_HELP))

    def _add(self, name: str, summary: str) -> None:
        if column_key(name) not in self.menus:
            menu = self.menus[column_key(name)] = widgets.Dropdown(options=list(_ROLES))
            self._watch(menu, partial(self._assigned, name, menu))
            label = widgets.HTML(f"{escape(name)}<br><small>{escape(summary)}</small>")
            self._rows.children += (label, menu)

    def _found(self, _: object) -> None:
        typed = column_key(self.finder.value)
        name = next(
            (feature for feature in sorted(self._features) if column_key(feature) == typed), None
        )
        known = name is not None or not typed or typed in self.menus
        self._unknown.value = "" if known else "There is no column of that name."
        if name is not None:
            self._add(name, "a feature, unless it is removed")
            self.finder.value = ""

    def _assigned(self, name: str, menu: widgets.Dropdown) -> Terms:
        terms = {}
        for field in FIELDS:
            others = [term for term in self.value[field] if column_key(term) != column_key(name)]
            if field not in _ROLES[menu.value]:
                terms[field] = others
            elif others == self.value[field]:
                terms[field] = [*others, name]
            else:
                terms[field] = list(self.value[field])
        return terms

    def _show(self, value: Terms) -> None:
        for name in (name for field in FIELDS for name in value[field]):
            self._add(name, "")
        for key, menu in self.menus.items():
            held = {field for field in FIELDS if key in map(column_key, value[field])}
            menu.value = [role for role, fields in _ROLES.items() if held.issuperset(fields)][-1]
