"""The box around all controls. It shows when they cannot answer, and what is left of them then."""

from html import escape
from typing import Any

import ipywidgets as widgets
from IPython.display import DisplayHandle, display

from metabkit.results import Result
from metabkit.widgets.elements import style_sheet, text_widget
from metabkit.widgets.notebook_cells import kernel_cells, saved_notice

BUSY = "The notebook is running a cell. The controls will answer when it has finished."
ASLEEP = (
    "The controls are asleep, since the notebook was closed or restarted. To wake them, choose "
    "Run ▸ Run All Cells. Any results below are those of the last run."
)
# A saved notebook keeps this output but not the widgets, which JupyterLab reports as an error.
_RESTING = """<style>
.jp-OutputArea:has(.mk-panel:not(.jupyter-widgets-disconnected)) > :has(.mk-asleep),
.jp-OutputArea:has(.mk-asleep):not(:has(.mk-panel:not(.jupyter-widgets-disconnected)))
  > :has(.jupyter-widgets) {display: none}
.mk-asleep {animation: mk-appear 2s step-end}
.mk-asleep .mk-notice {padding: 6px 10px; border-left: 4px solid #e69f00; background: #e69f001c}
@keyframes mk-appear {from {visibility: hidden}}
</style>"""


class ControlBox(widgets.VBox):
    """Controls that fade while a cell runs, and leave a note for when the notebook is reopened."""

    def __init__(self) -> None:
        super().__init__(_dom_classes=["mk-panel"])
        self._top = (style_sheet(), text_widget(BUSY, "mk-busy-note"))
        self._note: DisplayHandle | None = None
        self._remembered = ""
        kernel_cells().controls.add(self)

    def fill(self, *parts: widgets.Widget) -> None:
        """Show these widgets, from top to bottom."""
        self.children = (*self._top, *parts)

    def follow_disk(self) -> None:
        """Take up changes to the files. This is called every second, and before each cell."""

    def remember(self, html: str, fit: Result | None) -> None:
        """Keep a fit's findings in the notebook, to be shown while the controls are asleep."""
        html = "" if fit is None else saved_notice([fit], stale=False) + html
        changed = html != self._remembered
        self._remembered = html
        if changed and self._note is not None:
            self._note.update(self._resting(), raw=True)

    def _ipython_display_(self) -> None:
        display(self._repr_mimebundle_(), raw=True)
        self._note = self._note or DisplayHandle()
        self._note.display(self._resting(), raw=True)

    def _resting(self) -> dict[str, Any]:
        style = "padding: 6px 10px; border-left: 4px solid #0072b2; background: #0072b214"
        body = f'<p style="{style}">{escape(ASLEEP)}</p>{self._remembered}'
        return {"text/html": f'{_RESTING}<div class="mk-asleep mathjax_ignore">{body}</div>'}
