"""The kernel that the runner starts: IPython's, which also reports progress and ends with it.

Usage: ``python -m metabkit.report.kernel RUNNER_PID SCRATCH_FOLDER [ipykernel's options]``
"""

import contextlib
import gc
import importlib
import json
import os
import pickle
import pkgutil
import shutil
import sys
import threading
import time
from pathlib import Path

import psutil

from metabkit.core import progress
from metabkit.core.analysis import ANALYSES

PROGRESS = "progress.jsonl"
PROJECT = "project.pickle"


def kill_tree(process: psutil.Process) -> None:
    """End a process and all that it started."""
    with contextlib.suppress(psutil.Error):
        for member in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.Error):
                member.kill()


def is_running(pid: int) -> bool:
    """Whether a process of this machine has not ended."""
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def skip_slow_imports() -> None:
    """Hide two optional libraries that take longer to import than most reports take to draw.

    jsonschema builds a grammar of IRIs, which no notebook or chart holds, and ipykernel loads a
    debugger. Both do without them. Garbage is collected less often from here on, too.
    """
    for name in ("rfc3987_syntax", "debugpy"):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    gc.set_threshold(20_000)  # at the default, a tenth of the imports' time goes to collecting


def preload(analysis: str | None) -> None:
    """Import what a bundled template needs, and compile its sampler, while the runner reads."""
    from altair.utils.schemapi import disable_debug_mode

    from metabkit.charts import rendering

    gc.disable()
    disable_debug_mode()  # a chart is validated once when it is shown, not part by part as well
    rendering.enable(compiled=False)
    importlib.import_module("metabkit.report.notebook")
    importlib.import_module(f"metabkit.{analysis}.method" if analysis else "scipy.stats")
    if analysis and (warm_up := ANALYSES[analysis].warm_up):
        pkgutil.resolve_name(warm_up)()
    gc.freeze()  # or every collection would walk through the libraries again
    gc.enable()


def enter(folder: str, threads: int, project: str | None) -> None:
    """Get ready for a notebook. `project` is a file in the runner's private scratch folder."""
    os.chdir(folder)
    os.environ["METABKIT_THREADS"] = str(threads)
    if project:
        from metabkit.project.opening import Project

        Project.prepared = pickle.loads(Path(project).read_bytes())


def leave(scratch: str) -> None:
    """Forget a notebook, and leave its folder, which Windows could otherwise not rename."""
    from IPython import get_ipython

    os.chdir(scratch)
    get_ipython().reset(new_session=True)


def _follow(runner: int, scratch: Path) -> None:
    """A runner that is killed cannot stop its kernel, so the kernel watches."""
    while is_running(runner):
        time.sleep(0.25)
    shutil.rmtree(scratch, ignore_errors=True)
    kill_tree(psutil.Process())


def _writer(path: Path) -> progress.Listener:
    last = ("", -1)

    def write(label: str, done: int, total: int) -> None:
        nonlocal last
        state = (label, 100 * done // max(total, 1))
        if state != last:
            last = state
            with contextlib.suppress(OSError), path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(state) + "\n")

    return write


def main() -> None:
    """Run the kernel until the runner stops it or disappears."""
    runner = int(sys.argv[1])
    scratch = Path(sys.argv[2])
    threading.Thread(target=_follow, args=(runner, scratch), daemon=True).start()
    progress.listen_always(_writer(scratch / PROGRESS))
    # ipykernel's own watch on its parent would end the process before `_follow` has tidied up.
    os.environ.pop("JPY_PARENT_PID", None)
    skip_slow_imports()
    from ipykernel.kernelapp import IPKernelApp

    IPKernelApp.launch_instance(sys.argv[3:])


if __name__ == "__main__":
    main()
