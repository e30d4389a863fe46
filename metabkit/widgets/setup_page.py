"""`study_setup`: from a table to a study file, its list of changes and its reports."""

from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from metabkit import bundled
from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError
from metabkit.core.options import Options
from metabkit.core.study import Study
from metabkit.io.settings import flow
from metabkit.project.opening import Project
from metabkit.project.settings import StudyFile
from metabkit.quality.flags import flag_samples
from metabkit.widgets import setup_menus, setup_views, wording
from metabkit.widgets.control_box import ControlBox
from metabkit.widgets.control_panel import Panel
from metabkit.widgets.editors import Checkboxes
from metabkit.widgets.elements import Canvas, Figure, box, button, explain, notice, text_widget
from metabkit.widgets.files import FilePicker
from metabkit.widgets.report_runs import ReportRuns
from metabkit.widgets.saving import is_bundled, tidy
from metabkit.widgets.search import feature_search
from metabkit.widgets.study_edits import Edit, StudyEdits, edit_of

_STEPS = ("1 Table", "2 Design", "3 Cautions", "4 Features", "5 What changed", "6 Reports")
_CHANGES = 4  # the step whose panel has its own messages
_MOST_FLAGS = 30


def study_setup(file: str | Path | None = None) -> "Setup":
    """A page on which a study is set up and run from menus. Make it the last line of a cell.

    Parameters
    ----------
    file
        A study file, a table that has none yet, or None for the bundled demo.

    Returns
    -------
    Setup
        A widget, whose ``path`` is the study file that it saves to.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.widgets.study_setup().path.name
    'study.yml'
    """
    return Setup(bundled.demo_file() if file is None else Path(file))


class Setup(ControlBox):
    """What `study_setup` returns. Only the step that is open is drawn."""

    def __init__(self, file: Path) -> None:
        super().__init__()
        self._study = StudyEdits(file)
        self._stamps = self._study.stamps()
        self._noticed = self._stamps
        self._panel: Panel | None = None
        self._skipped: set[str] = set()
        self._panel_state: object = None
        self._menus = [
            setup_menus.table_menus(),
            setup_menus.design_menus(),
            setup_menus.caution_menus(),
        ]
        table, design, excluded = (box("mk-grid", *map(self._row, part)) for part in self._menus)
        self._title = widgets.HTML()
        self._problem = widgets.HTML()
        self._message = widgets.HTML()
        self._rows = widgets.HTML(_dom_classes=["mk-preview"])
        self._notes = text_widget("")
        self._picture = Canvas(export=True)
        self._cautions = box("mk-control")
        self._search = box("mk-stack")
        self._changes = box("mk-stack")
        self._analyses = Checkboxes({name: record.heading for name, record in ANALYSES.items()})
        self._analyses.on_change = partial(self._act, self._choose_analyses)
        self._analyses.widget.add_class("mk-one-a-line")
        self._reports = ReportRuns(partial(self._act, self._run))
        self._picker = FilePicker(partial(self._act, self._open))
        self._save = button("", partial(self._act, self._write), "primary")
        self._undo = button("Undo", partial(self._act, lambda: self._study.undo()))
        self._status = text_widget("")
        pages = [
            box("mk-stack", self._rows, self._notes, table),
            box("mk-stack", design, self._picture),
            box("mk-stack", self._cautions, excluded),
            self._search,
            self._changes,
            box("mk-stack", self._analyses.widget, self._reports.widget),
        ]
        self._tabs = widgets.Tab(pages, titles=_STEPS)
        self._tabs.observe(lambda _: self._act(lambda: None), "selected_index")
        self.add_class("mk-setup")
        self.fill(
            box(
                "mk-row mk-heading",
                self._title,
                text_widget("File", "mk-part"),
                self._picker.widget,
            ),
            box("mk-row mk-buttons", self._save, self._undo, self._status),
            self._message,
            self._problem,
            self._tabs,
        )
        self._picker.show(file)
        self._act(lambda: None)

    @property
    def path(self) -> Path:
        """The study file. That of a new table exists once it has been saved."""
        return self._study.path

    def __repr__(self) -> str:
        return f"Set-up page of {self.path.name}"

    def follow_disk(self) -> None:
        """Read the files again if they have changed, and lay the unsaved edits over them."""
        if (stamps := self._study.stamps()) not in (self._stamps, self._noticed):
            self._noticed = stamps  # a file that cannot be read is tried once
            self._act(lambda: None)

    def _row(self, menu: setup_menus.Menu) -> widgets.Widget:
        menu.editor.on_change = lambda value: self._edit(menu.edit(value))
        heading = widgets.HTML(f"<b>{menu.label}</b> <code>{menu.key[-1]}</code>")
        style = f"mk-control mk-key-{menu.key[-1]}"
        return box(style, heading, menu.editor.widget, text_widget(menu.hint))

    def _edit(self, edit: Edit) -> None:
        self._act(lambda: self._study.apply(edit))

    def _act(self, action: Callable[..., object], *arguments: Any) -> None:
        """Do what a control asks for on the files as they now are, and show the outcome."""
        self._message.value = ""
        try:
            try:
                if action != self._open and self._study.stamps() != self._stamps:
                    self._study.reload()
                action(*arguments)
                self._study.read()
                self._stamps = self._study.stamps()
            finally:
                self._show()
        except Exception as error:
            self._message.value = notice(explain(error), "error")

    def _open(self, file: Path) -> None:
        try:
            self._study = StudyEdits(file)
            self._panel_state = None
        finally:
            self._picker.show(file if self._study.is_new else self.path)

    def _write(self) -> None:
        before = self.path if not self._study.is_new else None
        self._study.save()
        self._picker.show(self.path)
        name = wording.shown_path(self.path)
        text = f"Saved to {name}."
        if self.path != before:
            text += " Next time, and in the other notebooks, choose it under File, or set "
            text += f'study_file = "{name}".'
        self._message.value = notice(text, "done")

    def _choose_analyses(self, chosen: list[str]) -> None:
        """An analysis that is unticked keeps its settings, and is only left out of the run."""
        self._skipped = set(ANALYSES).intersection(self._study.keys).difference(chosen)
        if new := [name for name in chosen if name not in self._study.keys]:
            self._study.apply({(name,): {} for name in new})

    def _chosen_analyses(self) -> list[str]:
        return [name for name in ANALYSES if name in self._study.keys.keys() - self._skipped]

    def _run(self) -> None:
        study = self._study
        if not (analyses := self._chosen_analyses()):
            raise InputError("Tick at least one analysis.")
        if study.unsaved or is_bundled(self.path):
            self._write()
        self._reports.start(self.path, analyses, study.state())

    def _show(self) -> None:
        study = self._study
        project = study.project
        summary = wording.study_summary(project.raw) if project else self.path.stem
        self._title.value = f"<h4>Set up your study</h4>{escape(summary)}"
        self._save.description = wording.save_button(self.path)
        self._save.disabled = bool(study.problem)
        self._show_unsaved()
        problem = notice(study.problem, "error") if study.problem else ""
        if project and not problem and self._tabs.selected_index != _CHANGES:
            try:
                project.check("changes")
            except InputError as error:
                problem = notice(str(error).removeprefix(f"{self.path}, changes: "), "caution")
        self._problem.value = problem
        doubts = len(study.cautions())
        self._tabs.set_title(2, f"{_STEPS[2]} ({doubts})" if doubts else _STEPS[2])
        step = self._tabs.selected_index or 0
        for menu in self._menus[step] if step < len(self._menus) else ():
            menu.show(study)
        ready = None if study.problem else project
        shows = (
            self._show_table,
            self._show_design,
            self._show_cautions,
            self._show_features,
            self._show_changes,
            self._show_reports,
        )
        shows[step](ready)

    def _show_table(self, _: Project | None) -> None:
        project = self._study.project
        self._rows.value = setup_views.first_rows(self._study)
        self._notes.value = escape(project.raw.steps[0].summary) if project else ""

    def _show_design(self, _: Project | None) -> None:
        project = self._study.project
        self._picture.draw(setup_views.design_figure(project.raw) if project else Figure())

    def _show_cautions(self, project: Project | None) -> None:
        rows = []
        for caution in self._study.cautions():
            parts = [widgets.HTML(notice(caution.text, "caution"))]
            if caution.fix:
                parts.append(button("Apply", partial(self._edit, edit_of(caution.fix))))
                parts[-1].tooltip = f"Sets {flow(caution.fix)}"
            rows.append(box("mk-advice", *parts))
        if project is not None:
            rows += self._flag_rows(project.study, project.settings.section("quality"))
        self._cautions.children = rows

    def _flag_rows(self, study: Study, settings: Any) -> list[widgets.Widget]:
        samples = flag_samples(study, settings).samples
        flagged = samples.loc[samples["flag"] != "", ["sample", "reason"]]
        text = f"The first look flags {len(flagged):,} of {len(samples):,} samples."
        if len(flagged):
            text += " Exclude one only if you have reason to think that it went wrong."
        rows = [widgets.HTML(f"<b>{text}</b>")]
        excluded = self._study.project.settings.exclude if self._study.project else []
        for name, reason in flagged.head(_MOST_FLAGS).to_numpy():
            exclude = button("Exclude", partial(self._edit, {("exclude",): [*excluded, name]}))
            rows.append(
                box("mk-advice", widgets.HTML(notice(f"{name}: {reason}", "caution")), exclude)
            )
        return rows

    def _show_features(self, project: Project | None) -> None:
        self._search.children = [feature_search(project.normalized)] if project else []

    def _show_changes(self, project: Project | None) -> None:
        study = self._study
        if study.state() == self._panel_state:
            return
        if self._panel is not None:
            self._panel.disconnect()
        self._panel_state = study.state()
        self._changes.children = []
        if project is not None:
            settings = StudyFile.parse(study.keys)
            section = settings.section("changes")
            self._panel = Panel(Project(self.path, settings), "changes", section, self._take_choice)
            self._changes.children = [self._panel]

    def _take_choice(self, settings: Options) -> None:
        """Make the panel's choices edits, so that one button saves everything."""
        study = self._study
        old = settings.parse(study.keys.get("changes") or {})
        new = tidy(settings.model_dump(mode="json", exclude_defaults=True))
        study.apply({("changes", n): new.get(n) for n, v in settings if v != getattr(old, n)})
        self._panel_state = study.state()
        self._message.value = ""
        self._show_unsaved()

    def _show_unsaved(self) -> None:
        self._undo.disabled = not self._study.edits
        self._status.value = "Not saved yet." if self._study.unsaved else "Everything is saved."

    def _show_reports(self, _: Project | None) -> None:
        self._analyses.show(self._chosen_analyses())
        self._reports.compare(self._study.state())
