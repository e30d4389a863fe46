"""`panel`: the controls of one analysis, with its Fit and Save buttons and its results."""

import importlib
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from metabkit import bundled
from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError, require_known
from metabkit.core.options import Options
from metabkit.project import studyfile
from metabkit.project.opening import Project
from metabkit.project.settings import settings_class
from metabkit.results import Result
from metabkit.widgets import saving, wording
from metabkit.widgets.control_box import ControlBox
from metabkit.widgets.elements import Tone, box, explain, notice, text_widget
from metabkit.widgets.exploration import Exploration
from metabkit.widgets.files import FilePicker
from metabkit.widgets.fitting import Job, Stopped
from metabkit.widgets.form import Form
from metabkit.widgets.notebook_cells import kernel_cells
from metabkit.widgets.outcome import Outcome

# A click on a widget waits for the running cell to end. This one presses the toolbar's own button.
_INTERRUPT = """<button class="jupyter-button" title="The same as ■ in the toolbar" onclick="
const stop = this.closest('.jp-NotebookPanel').querySelector('[data-jp-item-name=interrupt] > *');
for (const kind of ['mousedown', 'click']) stop.dispatchEvent(new MouseEvent(kind, {bubbles: true}))
">Stop</button>"""


def panel(
    project: Project | str | Path | None,
    analysis: str,
    settings: Options | None = None,
    **options: Any,
) -> "Panel":
    """The control panel of an analysis. Make it the last line of a cell to show it.

    Parameters
    ----------
    project
        The path of a study file or of a bare data file, or None for the bundled demo.
    analysis
        "quality", "changes", "normalize", "icarh", "dppca" or "pls".
    settings, options
        Where the controls start: by default the study file's section, with single settings laid
        over it, as in ``panel("study.yml", "icarh", tau=5)``.

    Returns
    -------
    Panel
        A widget, with the choices in ``settings`` and the fit that matches them from ``fit()``.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.widgets.panel(None, "quality", outlier_fold=5).settings.outlier_fold
    5.0
    """
    require_known(analysis, ANALYSES, "analysis")
    if project is None or isinstance(project, str | Path):
        project = Project.open(bundled.demo_file() if project is None else project)
    if not isinstance(project, Project):
        raise InputError(
            f"A panel opens a file, not a {type(project).__name__}, so that it can save to it. "
            "Give the path of a study file or of a data file."
        )
    start = settings or project.settings.section(analysis)
    return Panel(project, analysis, settings_class(analysis).resolve(start, options))


class Panel(ControlBox):
    """What `panel` returns. The notebook reads the user's choices from it.

    With `on_choice` it is part of a page that has the files in its care. That is told each valid
    choice, and the panel neither saves nor watches the disk.
    """

    def __init__(
        self,
        project: Project,
        analysis: str,
        settings: Options,
        on_choice: Callable[[Options], None] | None = None,
    ) -> None:
        super().__init__()
        self._on_choice = on_choice
        self._recipe = importlib.import_module(f"metabkit.widgets.recipes.{analysis}").RECIPE
        # Widgets' callbacks, a fit that ends and the notebook's cells come on different threads.
        self._lock = threading.RLock()
        self._job: Job | None = None
        self._replaced = False
        self._stamps: dict[Path, tuple[int, int]] = {}
        self._unreadable: InputError | None = None
        self._interrupt = widgets.HTML(_dom_classes=["mk-interrupt"])
        self._title = widgets.HTML()
        self._message = widgets.HTML()
        self._status = widgets.HTML()
        self._picker = FilePicker(self._pick)
        self._bar = widgets.FloatProgress(max=1)
        self._fit = widgets.Button(description="Fit", button_style="primary")
        self._stop = widgets.Button(description="Stop")
        self._save = widgets.Button()
        self._fit.on_click(self._on_fit)
        self._stop.on_click(self._on_stop)
        self._save.on_click(self._on_save)
        buttons = (self._fit, self._stop, self._interrupt, *([] if on_choice else [self._save]))
        self._buttons = box("mk-row mk-buttons", *buttons, self._bar, self._status)
        self._heading = box(
            "mk-row mk-heading", self._title, text_widget("File", "mk-part"), self._picker.widget
        )
        self._open(Exploration(project, analysis, settings))

    @property
    def settings(self) -> Options:
        """What the controls hold. Raises `InputError` while that is no valid choice."""
        return self._exploration.settings

    @property
    def project(self) -> Project:
        """The open study file, with the notebook's seed and overrides and the choices."""
        with self._lock:
            return self._exploration.project

    @property
    def result(self) -> Result | None:
        """The fit that matches the controls, or None if there is none yet."""
        self.follow_disk()
        return self._matching()

    @property
    def current(self) -> Result | None:
        """`result`, for as long as the notebook listens to this panel."""
        return None if self._replaced else self._matching()

    def _matching(self) -> Result | None:
        with self._lock, suppress(InputError):
            if self._unreadable is not None:
                return None
            settings = self.settings
            known = self._exploration.known
            if (result := known.get(settings.model_dump_json())) is not None:
                return result
            values = settings.model_dump()
            fits = self._exploration.fits
            for position, fit in enumerate(fits):
                changed = {
                    name for name, v in fit.settings.model_dump().items() if v != values[name]
                }
                if changed <= set(self._recipe.live):
                    if changed:
                        fits[position] = self._recipe.recut(fit, {n: values[n] for n in changed})
                    known[settings.model_dump_json()] = fits[position]
                    return fits[position]
        return None

    def follow_disk(self) -> None:
        """Read the study again if its files have changed in a way that matters here."""
        with self._lock:
            exploration = self._exploration
            before = self._stamps
            self._stamps = saving.stamps(exploration.opened.path, self._inputs)
            if self._stamps == before or self._on_choice:
                return
            ignored = {exploration.opened.path: None} if self._has_study_file else {}
            with self._reporting():
                self._unreadable = None
                try:
                    saving.refuse_if_changed(exploration, before | ignored, self._stamps | ignored)
                except saving.ChangedOnDisk as change:
                    self._open(exploration.on(change.project))
                    self._tell(f"{change} {wording.FOLLOWED}")
                    return
                except InputError as error:
                    self._unreadable = error
                self._on_change({})

    def _note_files(self) -> None:
        exploration = self._exploration
        self._inputs: dict[str, str] = {}
        with suppress(InputError):
            self._inputs = saving.inputs(exploration.project, exploration.analysis)
        self._stamps = saving.stamps(exploration.opened.path, self._inputs)

    def _tell(self, news: str) -> None:
        """Put a caution before any message on why the choices are unusable."""
        problem = "" if self._usable else self._message.value
        self._message.value = notice(news, "caution") + problem

    def fit(self) -> Result:
        """The fit that matches the controls. If there is none, press Fit and wait."""
        fit = self._fitted()
        kernel_cells().hand_out(fit, self)
        return fit

    def disconnect(self) -> None:
        """Take note that the notebook has started anew, and no longer reads this panel."""
        self._replaced = True
        self._on_stop()
        kernel_cells().controls.discard(self)
        self.remove_class("mk-busy")
        self._say(wording.REPLACED, "caution")

    def _fitted(self) -> Result:
        while True:
            with self._lock:
                if (result := self.result) is not None:
                    return result
                if self._unreadable is not None:
                    raise self._unreadable
                running = self._job
                job = running or self._start()
                wanted = not job.stopped
            self._wait(job)
            if wanted and job.stopped:
                raise InputError(Stopped.TEXT)
            # A fit that was running already may have had other settings.
            if running is None:
                if job.result is None:
                    raise job.error or RuntimeError("The fit ended without a result.")
                return job.result

    def _wait(self, job: Job) -> None:
        self._stop.layout.display = "none"
        self._interrupt.value = _INTERRUPT
        try:
            job.wait()
        except KeyboardInterrupt:
            self._on_stop()
            raise Stopped from None
        finally:
            self._stop.layout.display = None
            self._interrupt.value = ""

    def __repr__(self) -> str:
        return f"Control panel of {self._recipe.title} on {self._exploration.opened.path.name}"

    def _open(self, exploration: Exploration) -> None:
        self._on_stop()
        recipe = self._recipe
        form = Form(recipe, exploration.opened, exploration.start, self._on_change)
        self._exploration = exploration
        self._form = form
        self._outcome = Outcome(recipe, form.live)
        self._usable = False
        self._design = text_widget("")
        self._unreadable = None
        self.fill(
            self._heading,
            self._design,
            form.tabs,
            self._buttons,
            self._message,
            self._outcome.widget,
            text_widget(wording.FOOTER, "mk-help mk-footer"),
        )
        self._show_title("")
        self._show_file()
        self._on_change({})

    def _show_file(self) -> None:
        path = self._exploration.opened.path
        self._picker.show(path)
        self._has_study_file = path.suffix.lower() in studyfile.SUFFIXES
        self._design.value = "" if self._has_study_file else escape(wording.GUESSED)
        self._note_files()
        self._save.description = wording.save_button(path)

    def _on_change(self, changes: Mapping[str, Any]) -> None:
        """Check and draw what these changes can affect, or everything after a bad choice."""
        recipe = self._recipe
        form = self._form
        exploration = self._exploration
        fitted = changes.keys() - set(recipe.live)
        with self._reporting():
            exploration.choose(changes)
            try:
                if self._unreadable is not None:
                    raise self._unreadable
                project = exploration.project
                settings = exploration.settings
                self._show_title(wording.study_summary(project.study))
                if not self._usable or fitted - {*form.priors, *recipe.unchecked}:
                    exploration.check()
                redraw = not self._usable or fitted or not changes
                self._usable = True
                if redraw:
                    form.draw(project, settings)
            except InputError as error:
                self._usable = False
                form.complain(str(error))
                raise
            form.complain("")
            if changes and self._on_choice:
                self._on_choice(settings)
            self._message.value = ""

    def _show_title(self, summary: str) -> None:
        self._title.value = f"<h4>{self._recipe.title}</h4>{escape(summary)}"

    def _pick(self, path: Path) -> None:
        with self._reporting():
            analysis = self._exploration.analysis
            try:
                project = Project.open(path)
            except InputError:
                self._show_file()
                raise
            self._open(Exploration(project, analysis, project.settings.section(analysis)))

    def _on_fit(self, _: Any) -> None:
        with self._reporting():
            if self.result is None and self._job is None and self._usable:
                self._start()

    def _start(self) -> Job:
        exploration = self._exploration
        fit = partial(exploration.project.fit, exploration.analysis, exploration.settings)
        job = self._job = Job(fit, self._on_progress, partial(self._on_end, exploration))
        self._message.value = ""
        self._on_progress("Preparing", 0, 1)
        self._refresh()
        job.start()
        return job

    def _on_progress(self, label: str, done: int, total: int) -> None:
        self._bar.value = done / max(total, 1)
        self._status.value = escape(f"{label}…")

    def _on_stop(self, _: Any = None) -> None:
        if (job := self._job) is not None:
            job.stop()
            self._status.value = "Stopping at the end of this step…"

    def _on_end(self, exploration: Exploration, job: Job) -> None:
        with self._reporting():
            self._job = None
            if job.result is not None:
                exploration.fits = [*exploration.fits, job.result][-self._recipe.fits_kept :]
            elif job.error is not None:
                raise job.error
            elif self._usable and exploration is self._exploration:
                self._say("The fit was stopped.", "caution")

    def _on_save(self, _: Any) -> None:
        with self._reporting():
            exploration = self._exploration
            try:
                saved = saving.save(exploration)
            except saving.ChangedOnDisk as change:
                self._open(Exploration(change.project, exploration.analysis, self.settings))
                self._tell(f"{change} {wording.REREAD}")
                return
            self._say(wording.saved(exploration, saved), "done")
            if self._recipe.fits_kept == 1 and self._matching() is None:
                exploration.fits = []  # the saved file may read other columns as features
                exploration.known.clear()
            exploration.rebase(saved.project)
            self._show_file()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        """Show an error as text in the panel, and leave the buttons and the results up to date."""
        with self._lock:
            try:
                try:
                    yield
                finally:
                    self._refresh()
            except Exception as error:
                self._say(explain(error), "error")

    def _say(self, text: str, tone: Tone) -> None:
        self._message.value = notice(text, tone)

    def _refresh(self) -> None:
        running = self._job is not None
        result = self._matching()
        self._fit.disabled = running or not self._usable
        self._save.disabled = not self._usable
        self._stop.disabled = not running
        self._bar.layout.display = None if running else "none"
        if not running:
            self._status.value = wording.status(self._usable, fitted=result is not None)
        self._outcome.show(result, self._exploration.fits, self._exploration.reminders)
        self.remember(self._outcome.findings.value, result)
        kernel_cells().mark()
