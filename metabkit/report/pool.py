"""Kernels of this interpreter that start early, serve several notebooks and cannot outlive us.

Starting a kernel and importing the libraries takes longer than most notebooks do. So this module
imports little, and the first kernel loads its libraries while the runner loads its own.
"""

import contextlib
import logging
import os
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Self

import psutil
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import ensure_event_loop, run_sync

import metabkit
from metabkit.report import kernel

MAX_NOTEBOOKS = 24  # in one kernel, so that a long batch does not pile up memory

_BLAS_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LONGEST_SOCKET_FOLDER = 85  # a socket's whole path has at most 103 bytes on macOS

# Failures reach the user as one message each, not also as papermill's log.
log = logging.getLogger("papermill")
log.addHandler(logging.NullHandler())


class Kernel:
    """A kernel's process, its scratch folder, and the one thread that talks to it."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="metabkit-", ignore_cleanup_errors=True)
        self.scratch = Path(self._folder.name)
        self.manager = _manager(self.scratch)
        self.client: Any = None
        self.notebooks = 0
        self._process: Any = None
        (self.scratch / kernel.PROGRESS).touch()
        self.thread = ThreadPoolExecutor(1)
        self.started = self.thread.submit(self._start)

    def call(self, function: str, *arguments: Any) -> Future[bool]:
        """Queue a call of a function in `kernel`, unseen by notebooks. Gives whether it ended."""
        code = f"__import__('importlib').import_module({kernel.__name__!r}).{function}"
        return self.thread.submit(lambda: run_sync(self._execute)(f"{code}(*{arguments!r})"))

    def last_words(self) -> str:
        """The end of what the process wrote to its own stdout and stderr."""
        return (self.scratch / "kernel.log").read_text("utf-8", errors="replace")[-20_000:]

    def exit_status(self) -> int | None:
        """The status that the process ended with, negative for a signal."""
        return self._process and self._process.poll()

    def close(self) -> None:
        """Kill the process, whatever it is doing, and remove the scratch folder."""
        closing = self.thread.submit(self._disconnect)
        while not closing.done():
            if self._process is not None and self._process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    kernel.kill_tree(psutil.Process(self._process.pid))
            wait([closing], timeout=0.05)
        self.thread.shutdown()
        self._folder.cleanup()

    def _start(self) -> None:
        ensure_event_loop(prefer_selector_loop=True)  # which ZeroMQ needs on Windows
        with (self.scratch / "kernel.log").open("wb") as file:
            options = {"cwd": self.scratch, "env": _environment(), "stdout": file, "stderr": file}
            run_sync(self.manager.start_kernel)(**options)
        self._process = getattr(self.manager.provisioner, "process", None)
        self.client = self.manager.client()
        self.client.start_channels()
        self.client.allow_stdin = False  # which tells a template that nobody is watching
        run_sync(self.client.wait_for_ready)(timeout=300)

    async def _execute(self, code: str) -> bool:
        self.started.result()
        sent = self.client.execute(code, silent=True, store_history=False, stop_on_error=False)
        while await self.manager.is_alive():
            if await self.client.shell_channel.socket.poll(50):
                reply = await self.client.get_shell_msg()
                if reply["parent_header"].get("msg_id") == sent:
                    return reply["content"]["status"] == "ok"
        return False

    def _disconnect(self) -> None:
        with contextlib.closing(ensure_event_loop()):
            if self.client is not None and self.client.channels_running:
                self.client.stop_channels()
            if self.manager.has_kernel:
                run_sync(self.manager.shutdown_kernel)(now=True)


class Pool:
    """The idle kernels of a command. Only bundled templates, which leave nothing behind, share."""

    def __init__(self, *, early: bool = False) -> None:
        self._lock = threading.Lock()
        self._idle: dict[Kernel, str | None] = {}  # with the analysis that each is loading
        if early:
            self.prepare([None])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.prepare([])

    def prepare(self, analyses: Sequence[str | None]) -> None:
        """Keep one idle kernel for each of these analyses, and have it load what that needs."""
        with self._lock:
            spare = list(self._idle)
            self._idle = {}
            for analysis in analyses:
                ready = spare.pop() if spare else Kernel()
                ready.call("preload", analysis)
                self._idle[ready] = analysis
        for unused in spare:
            unused.close()

    @contextlib.contextmanager
    def lend(self, analysis: str, *, shared: bool) -> Iterator[Kernel]:
        """A kernel for one notebook. Unless `shared`, it is new and serves no other."""
        with self._lock:
            free = [k for k, name in self._idle.items() if name in (analysis, None)] * shared
            lent = max(free, key=lambda k: self._idle[k] == analysis) if free else Kernel()
            self._idle.pop(lent, None)
        kept = False
        try:
            if shared and not free:
                lent.call("preload", None)
            yield lent
            lent.notebooks += 1
            if shared and lent.notebooks < MAX_NOTEBOOKS:
                kept = lent.call("leave", str(lent.scratch)).result()
        finally:
            if kept:
                with self._lock:
                    self._idle[lent] = None
            else:
                lent.close()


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
        log=log,
    )


def _environment() -> dict[str, str]:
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
        "PYTHONPATH": os.pathsep.join(map(str, paths)),
        "PYDEVD_DISABLE_FILE_VALIDATION": "1",
    }
