"""Text, tables and charts inside a panel. Whatever comes from a user is escaped here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources
from typing import Literal

import ipywidgets as widgets
import pandas as pd

from metabkit.charts import Chart, rendering
from metabkit.core.errors import InputError
from metabkit.core.wording import number

_ROWS = 200
_ROWS_IN_VIEW = 10

Tone = Literal["error", "caution", "done"]


@dataclass(frozen=True)
class Figure:
    """What a `Canvas` shows, from top to bottom."""

    text: str = ""
    charts: Sequence[Chart] = ()
    table: pd.DataFrame | None = None
    cautions: Sequence[str] = ()
    page: str = ""  # HTML with scripts or links, which only an output can hold


class Canvas(widgets.VBox):
    """A place for a `Figure`. With `export`, its charts have a menu that saves them as images."""

    def __init__(self, *, export: bool = False) -> None:
        self._embed = {} if export else {"actions": False}
        self.figure = Figure()
        self.text = widgets.HTML()
        self.table = widgets.HTML()
        self.outputs: list[widgets.Output] = []
        super().__init__([self.text, self.table], _dom_classes=["mk-canvas"])

    def draw(self, figure: Figure) -> None:
        """Replace what is shown."""
        self.figure = figure
        bundles = [
            rendering.render(chart.to_dict(validate=False), embed_options=self._embed)
            for chart in figure.charts
        ]
        if figure.page:
            bundles.append(({"text/html": figure.page}, {}))
        self.outputs += [widgets.Output() for _ in bundles[len(self.outputs) :]]
        for output, (data, metadata) in zip(self.outputs, bundles, strict=False):
            output.outputs = ({"output_type": "display_data", "data": data, "metadata": metadata},)
        self.text.value = f"<p>{escape(figure.text)}</p>" if figure.text else ""
        table = "" if figure.table is None else _table(figure.table)
        self.table.value = table + "".join(notice(line, "caution") for line in figure.cautions)
        self.children = (self.text, *self.outputs[: len(bundles)], self.table)


def box(style: str, *children: widgets.Widget) -> widgets.Box:
    """Widgets laid out by a class of ``panel.css``."""
    return widgets.Box(children, _dom_classes=style.split())


def button(text: str, action: Callable[[], object], style: str = "") -> widgets.Button:
    """A button that calls `action`."""
    made = widgets.Button(description=text, button_style=style)
    made.on_click(lambda _: action())
    return made


def text_widget(text: str, style: str = "mk-help") -> widgets.HTML:
    """Plain text."""
    return widgets.HTML(escape(text), _dom_classes=style.split())


def notice(text: str, tone: Tone) -> str:
    """Plain text in a coloured box, as HTML."""
    role = "alert" if tone == "error" else "status"
    return f'<div class="mk-notice mk-{tone}" role="{role}">{escape(text)}</div>'


def explain(error: Exception) -> str:
    """An exception in words. Raised in a widget's callback, it would reach only the log."""
    if isinstance(error, InputError):
        return str(error)
    return f"Something unexpected went wrong. {type(error).__name__}: {error}"


def style_sheet() -> widgets.HTML:
    """The look of a panel, as a widget that takes no room."""
    css = resources.files(__package__).joinpath("panel.css").read_text(encoding="utf-8")
    return widgets.HTML(f"<style>{css}</style>", layout={"display": "none"})


def _table(table: pd.DataFrame) -> str:
    if table.empty:
        return ""
    shown = table.head(_ROWS)
    flags = shown.select_dtypes(bool)
    shown = shown.assign(**{name: flags[name].map({True: "yes", False: "no"}) for name in flags})
    html = shown.to_html(index=False, border=0, na_rep="", float_format=number)
    size = (
        f"{len(table):,} rows"
        if len(table) <= _ROWS
        else f"The first {_ROWS} of {len(table):,} rows"
    )
    more = f"<small>{size}. Scroll to see them.</small>" if len(table) > _ROWS_IN_VIEW else ""
    return f'<div class="mk-list">{html}</div>{more}'
