"""One notebook executed by papermill, in a kernel of this interpreter that cannot outlive us."""

import contextlib
import json
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import psutil
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import ensure_event_loop
from nbformat import NotebookNode
from papermill.clientwrap import PapermillNotebookClient
from papermill.engines import NotebookExecutionManager
from papermill.exceptions import PapermillExecutionError
from papermill.execute import raise_for_execution_errors
from papermill.parameterize import parameterize_notebook

import metabkit
from metabkit.report import kernel

_BLAS_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LONGEST_SOCKET_FOLDER = 85  # a socket's whole path has at most 103 bytes on macOS

# Failures reach the user as one message each, not also as papermill's log.
_log = logging.getLogger("papermill")
_log.addHandler(logging.NullHandler())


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
    folder: Path,
    *,
    threads: int,
    report: Callable[[str, int], None],
    stopped: Callable[[], bool],
) -> None:
    """Run `notebook` in `folder`, filling in its outputs, or raise `NotebookError`.

    `report` gets each task's label and its percentage. Once `stopped` returns true, the kernel is
    killed and `CancelledError` is raised.
    """
    with (
        tempfile.TemporaryDirectory(prefix="metabkit-", ignore_cleanup_errors=True) as temporary,
        ThreadPoolExecutor(1) as pool,
    ):
        scratch = Path(temporary)
        manager = _manager(scratch)
        (scratch / kernel.PROGRESS).touch()
        running = pool.submit(_papermill, notebook, manager, folder, scratch, threads)
        try:
            with (scratch / kernel.PROGRESS).open(encoding="utf-8") as lines:
                while not running.done():
                    if stopped():
                        raise CancelledError
                    wait([running], timeout=0.1)
                    for line in lines.readlines():
                        with contextlib.suppress(ValueError):  # a line still being written
                            report(*json.loads(line))
        finally:
            while not running.done():
                _kill(manager)
                wait([running], timeout=0.1)
        running.result()


def _manager(scratch: Path) -> AsyncKernelManager:
    command = [sys.executable, "-m", kernel.__name__, str(os.getpid()), str(scratch)]
    options = ["-f", "{connection_file}", "--HistoryManager.enabled=False"]

    class Manager(AsyncKernelManager):
        @property
        def kernel_spec(self) -> KernelSpec:
            """This interpreter, whatever kernels are installed."""
            return KernelSpec(argv=command + options, language="python")

    local = sys.platform != "win32" and len(bytes(scratch)) <= _LONGEST_SOCKET_FOLDER
    return Manager(
        connection_file=str(scratch / "kernel.json"),
        transport="ipc" if local else "tcp",
        ip=str(scratch / "socket") if local else "127.0.0.1",
        log=_log,
    )


def _papermill(
    notebook: NotebookNode, manager: AsyncKernelManager, folder: Path, scratch: Path, threads: int
) -> None:
    state = NotebookExecutionManager(notebook, progress_bar=False, autosave_cell_every=0)
    client = PapermillNotebookClient(
        state, km=manager, log=_log, startup_timeout=300, iopub_timeout=60, store_widget_state=False
    )
    log = scratch / "kernel.log"
    state.notebook_start()
    try:
        with contextlib.closing(ensure_event_loop()), log.open("wb") as file:
            environment = _environment(threads)
            client.execute(cleanup_kc=True, cwd=folder, env=environment, stdout=file, stderr=file)
    except RuntimeError as error:
        said = log.read_text(encoding="utf-8", errors="replace").strip().splitlines()[-1:]
        raise NotebookError(
            "KernelDied",
            "Python stopped before the notebook ended: it crashed, was killed or ran out of "
            f"memory. If memory is short, pass --jobs 1. ({' '.join([str(error), *said])})",
        ) from error
    finally:
        _kill(manager)
    state.notebook_complete()
    try:
        raise_for_execution_errors(notebook, None)
    except PapermillExecutionError as error:
        raise NotebookError(error.ename, error.evalue) from None
    if state.nb.metadata.papermill["exception"]:  # papermill takes sys.exit(0) for success
        raise NotebookError("SystemExit", "a cell ended the notebook early.")


def _kill(manager: AsyncKernelManager) -> None:
    process = getattr(manager.provisioner, "process", None)
    if process is not None and process.poll() is None:
        with contextlib.suppress(psutil.Error):
            kernel.kill_tree(psutil.Process(process.pid))


def _environment(threads: int) -> dict[str, str]:
    """The kernel starts in another folder, and must import the same metabkit as we did."""
    entries = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    paths = [Path(entry).absolute() for entry in entries]
    home = Path(metabkit.__file__).absolute().parents[1]
    if home.name not in ("site-packages", "dist-packages"):
        paths.insert(0, home)
    return {
        **os.environ,
        # The analyses spread over threads themselves, and idle BLAS threads would spin.
        **dict.fromkeys(_BLAS_LIMITS, "1"),
        "METABKIT_THREADS": str(threads),
        "PYTHONPATH": os.pathsep.join(map(str, paths)),
        "PYDEVD_DISABLE_FILE_VALIDATION": "1",
    }
