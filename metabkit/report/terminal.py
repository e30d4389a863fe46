"""Progress in a terminal: one line that updates, or in a log file a plain line now and then."""

import contextlib
import re
import shutil
import sys
import threading
import time
from typing import TextIO

LOG_INTERVAL = 10  # seconds between the progress lines of one job, where lines cannot be redrawn

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class Terminal:
    """Where jobs in several threads say how far they are."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self._stream = stream or sys.stderr
        self._live = self._stream.isatty()
        self._lock = threading.RLock()
        self._states: dict[str, str] = {}
        self._logged: dict[str, float] = {}
        self._drawn = 0

    def begin(self, job: str) -> None:
        """Show that a job has started."""
        with self._lock:
            self._states[job] = "starting"
            self._logged[job] = time.monotonic()
            self._write("" if self._live else f"{job}: started\n")

    def advance(self, job: str, label: str, percent: int) -> None:
        """Show the task that a job is at."""
        with self._lock:
            self._states[job] = f"{label} {percent}%" if percent < 100 else "working"
            waited = time.monotonic() - self._logged[job]
            due = not self._live and percent < 100 and waited >= LOG_INTERVAL
            if due:
                self._logged[job] = time.monotonic()
            self._write(f"{job}: {self._states[job]}\n" if due else "")

    def end(self, job: str, text: str) -> None:
        """Replace a job's progress by a line that stays."""
        with self._lock:
            self._states.pop(job, None)
            self._write(f"{job}: {text}\n")

    def say(self, text: str) -> None:
        """Print a line that stays."""
        with self._lock:
            self._write(f"{text}\n")

    def _write(self, lines: str) -> None:
        text = _CONTROL.sub(" ", lines)
        if self._live:
            status = " | ".join(f"{job}: {state}" for job, state in self._states.items())
            status = _CONTROL.sub(" ", status)[: shutil.get_terminal_size().columns - 1]
            text = f"\r{' ' * self._drawn}\r{text}{status}"
            self._drawn = len(status)
        with contextlib.suppress(OSError):  # a closed pipe or a full log must not fail a job
            self._stream.write(text)
            self._stream.flush()
