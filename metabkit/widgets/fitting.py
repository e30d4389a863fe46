"""A fit in a thread of its own, so that the notebook can show its progress and stop it."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError

from metabkit.core import progress
from metabkit.results import Result

_INTERVAL = 0.1  # seconds between reports; each is a message to the browser


class Stopped(KeyboardInterrupt):
    """The user stopped a fit that a cell was waiting for, which needs no traceback."""

    TEXT = "The fit was stopped. Run this cell again to fit."

    def _render_traceback_(self) -> list[str]:
        return [self.TEXT]


class Job:
    """Runs `fit`, sets `result` or `error` unless it was stopped, then calls `on_end`."""

    def __init__(
        self,
        fit: Callable[[], Result],
        on_progress: progress.Listener,
        on_end: Callable[["Job"], None],
    ) -> None:
        self.result: Result | None = None
        self.error: Exception | None = None
        self._fit = fit
        self._on_progress = on_progress
        self._on_end = on_end
        self._stopped = threading.Event()
        self._ended = threading.Event()
        self._reported = 0.0

    def start(self) -> None:
        """Begin, and return at once."""
        threading.Thread(target=self._run, name="metabkit-fit", daemon=True).start()

    def stop(self) -> None:
        """End the fit when it next reports progress."""
        self._stopped.set()

    @property
    def stopped(self) -> bool:
        """Whether the job was told to stop."""
        return self._stopped.is_set()

    def wait(self) -> None:
        """Return when the job has ended. Interrupting the kernel stops it."""
        try:
            # A wait without a timeout cannot be interrupted on Windows.
            while not self._ended.wait(0.2):
                pass
        except KeyboardInterrupt:
            self.stop()
            raise

    def _listen(self, label: str, done: int, total: int) -> None:
        if self.stopped:
            raise CancelledError
        if done in (0, total) or time.monotonic() - self._reported > _INTERVAL:
            self._reported = time.monotonic()
            self._on_progress(label, done, total)

    def _run(self) -> None:
        try:
            with progress.listen(self._listen):
                result = self._fit()
            self.result = None if self.stopped else result
        except Exception as error:
            self.error = None if self.stopped else error
        finally:
            try:
                self._on_end(self)
            finally:
                self._ended.set()
