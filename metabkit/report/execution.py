"""One notebook executed by papermill."""

import contextlib
import json
import pickle
import signal
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, wait
from pathlib import Path
from typing import Any

from nbformat import NotebookNode
from papermill.clientwrap import PapermillNotebookClient
from papermill.engines import NotebookExecutionManager
from papermill.exceptions import PapermillExecutionError
from papermill.execute import raise_for_execution_errors
from papermill.parameterize import parameterize_notebook

from metabkit.core import parallel
from metabkit.project.opening import Project
from metabkit.report import pool
from metabkit.report.kernel import PROGRESS, PROJECT


class NotebookError(Exception):
    """A notebook did not reach its end. `kind` is the exception's name, or ``KernelDied``."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message if kind in ("InputError", "KernelDied") else f"{kind}: {message}")
        self.kind = kind


def parameterize(notebook: NotebookNode, parameters: Mapping[str, Any]) -> NotebookNode:
    """The notebook with papermill's cell of `parameters`, which must be JSON types."""
    notebook.metadata.papermill = {}
    notebook.metadata.kernelspec = {
        "name": "python3",
        "display_name": "Python 3",
        "language": "python",
    }
    for cell in notebook.cells:
        cell.metadata.setdefault("tags", [])
    return parameterize_notebook(notebook, dict(parameters), kernel_name="python3")


def execute(
    notebook: NotebookNode,
    kernel: pool.Kernel,
    folder: Path,
    *,
    project: Project | None,
    threads: int,
    report: Callable[[str, int], None],
    stopped: Callable[[], bool],
) -> None:
    """Run `notebook` in `folder`, filling in its outputs, or raise `NotebookError`.

    With a `project`, the kernel takes its stages and does not read the study again. Without one,
    the kernel is shut down in good order afterwards, which closes any file that a cell left open.
    `report` gets each task's label and its percentage. Once `stopped` returns true,
    `CancelledError` is raised.
    """
    handed = kernel.scratch / PROJECT
    if project:
        handed.write_bytes(pickle.dumps(project.at(project.path.absolute()), protocol=-1))
    with (kernel.scratch / PROGRESS).open(encoding="utf-8") as lines:
        if kernel.notebooks:
            lines.read()
        entered = kernel.call("enter", str(folder), threads, project and str(handed))
        running = kernel.thread.submit(
            lambda: _papermill(notebook, kernel, entered.result, shut_down=not project)
        )
        while not running.done():
            if stopped():
                raise CancelledError
            wait([running], timeout=0.1)
            for line in lines.readlines():
                with contextlib.suppress(ValueError):  # a line still being written
                    report(*json.loads(line))
    running.result()


def _papermill(
    notebook: NotebookNode, kernel: pool.Kernel, entered: Callable[[], bool], *, shut_down: bool
) -> None:
    state = NotebookExecutionManager(notebook, progress_bar=False, autosave_cell_every=0)
    client = PapermillNotebookClient(
        state, km=kernel.manager, log=pool.log, iopub_timeout=60, store_widget_state=False
    )
    client.kc = kernel.client
    state.notebook_start()
    try:
        if not entered():
            raise RuntimeError("The kernel did not get ready")
        client.execute(cleanup_kc=shut_down)
    except RuntimeError as error:
        advice = _why_stopped(kernel.exit_status(), kernel.last_words())
        raise NotebookError(
            "KernelDied", f"Python stopped before the notebook ended. {advice}"
        ) from error
    state.notebook_complete()
    try:
        raise_for_execution_errors(notebook, None)
    except PapermillExecutionError as error:
        advice = f" {_memory_advice()}" if error.ename == "MemoryError" else ""
        raise NotebookError(error.ename, error.evalue + advice) from None
    if state.nb.metadata.papermill["exception"]:  # papermill takes sys.exit(0) for success
        raise NotebookError("SystemExit", "a cell ended the notebook early.")


def _why_stopped(status: int | None, said: str) -> str:
    """The likely cause of a kernel's death, with its remedy."""
    if "Fatal process out of memory" in said and parallel.address_limit():
        return (
            "A cell saved a chart as an image, or used vl_convert in another way, which needs more "
            "address space than ulimit allows here. Remove that cell: the report has buttons that "
            "save each chart."
        )
    if status is not None and -status == getattr(signal, "SIGKILL", None):
        return (
            "It was killed, most often for lack of memory. Pass --jobs 1, or ask the cluster for "
            "more memory."
        )
    how = f"status {status}" if status is None or status >= 0 else signal.strsignal(-status)
    last = "".join(f": {line}" for line in said.strip().splitlines()[-1:])
    limit = f" {_memory_advice()}" if parallel.address_limit() else ""
    return f"It crashed ({how}{last}).{limit}"


def _memory_advice() -> str:
    if limit := parallel.address_limit():
        return (
            f"ulimit allows each process {limit / 1e9:.3g} GB here. Raise that limit, or use fewer "
            "threads, as with METABKIT_THREADS=2."
        )
    return "Pass --jobs 1, or use a machine with more memory."
