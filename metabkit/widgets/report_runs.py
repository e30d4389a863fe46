"""``metabkit run`` from a button. It is a process of its own, so the page goes on answering."""

import os
import re
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from urllib.parse import quote

import ipywidgets as widgets

from metabkit.core.analysis import ANALYSES
from metabkit.widgets.elements import Canvas, Figure, box, button, notice

_OLD = "The study has changed since these reports were made. Run them again."
_WITHIN = (
    "Jupyter blocks links from one report to another. Come back here for the next, or open "
    "index.html from your file manager."
)
# JupyterLab's own viewer would run no scripts, so the click is left to the browser.
_LINK = '<li><a href="{}" target="_blank" onclick="event.stopImmediatePropagation()">{}</a></li>'


class ReportRuns:
    """A Run button that calls `on_run`, with the progress of `start` and links to its reports."""

    def __init__(self, on_run: Callable[[], object]) -> None:
        self.thread: threading.Thread | None = None
        self._process: subprocess.Popen[str] | None = None
        self._made_from: object = None
        self._run = button("Save and run the reports", on_run, "primary")
        self._stop = button("Stop", self.stop)
        self._bar = widgets.FloatProgress(max=1)
        self._status = widgets.HTML()
        self._outcome = widgets.HTML()
        self._age = widgets.HTML()
        self._links = Canvas()
        buttons = box("mk-row", self._run, self._stop, self._bar, self._status)
        self.widget = box("mk-stack", buttons, self._outcome, self._age, self._links)
        self._show_running(False)

    def start(self, study: Path, analyses: Sequence[str], state: object) -> None:
        """Run a study file into a folder beside it. `state` stands for what it now says."""
        if self._run.disabled:
            return
        out = study.with_name("reports" if study.stem == "study" else f"{study.stem}-reports")
        options = [f"--out={out.absolute()}", f"--only={','.join(analyses)}"]
        self._process = subprocess.Popen(
            [sys.executable, "-m", "metabkit", "run", study.absolute(), *options],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            start_new_session=True,  # interrupting a cell must not end it
        )
        self._made_from = state
        self._age.value = self._outcome.value = ""
        self._links.draw(Figure())
        self._show_running(True)
        self.thread = threading.Thread(target=self._follow, args=(self._process, out, analyses))
        self.thread.daemon = True
        self.thread.start()

    def stop(self) -> None:
        """End the run. Reports that are finished are kept."""
        if self._process is not None:
            self._process.terminate()

    def compare(self, state: object) -> None:
        """Mark the reports if the study is no longer the one that they were made from."""
        self._age.value = "" if self._made_from in (None, state) else notice(_OLD, "caution")

    def _show_running(self, running: bool) -> None:
        self._run.disabled = running
        self._stop.disabled = not running
        self._bar.value = 0.03
        self._bar.layout.display = None if running else "none"
        self._status.value = "Reading the study…" if running else ""

    def _follow(self, process: "subprocess.Popen[str]", out: Path, analyses: Sequence[str]) -> None:
        states: dict[str, str] = {}
        others = []
        with process:
            for line in process.stderr or ():
                name, _, state = line.strip().partition(": ")
                if name not in analyses:
                    others.append(line.strip())
                    continue
                states[name] = state
                ended = sum(bool(re.match("finished|FAILED", text)) for text in states.values())
                self._bar.value = (len(states) + 3 * ended) / (4 * len(analyses))
                self._status.value = escape(line)
        pages = {
            ANALYSES[name].heading: out / name / "report.html"
            for name in analyses
            if states.get(name, "").startswith("finished")
        }
        if pages:
            pages = {"Overview, with the list of what changed": out / "index.html"} | pages
            links = (
                _LINK.format(quote(Path(os.path.relpath(page)).as_posix()), escape(text))
                for text, page in pages.items()
            )
            self._links.draw(Figure(page=f"<ul>{''.join(links)}</ul><small>{_WITHIN}</small>"))
        lines = [f"{name}: {state}" for name, state in states.items()]
        if process.returncode:
            self._outcome.value = notice("\n".join([*lines, *others[-12:]]) or "Stopped.", "error")
        else:
            self._outcome.value = notice(
                "\n".join([f"The reports are in {out.name}.", *lines]), "done"
            )
        self._show_running(False)
