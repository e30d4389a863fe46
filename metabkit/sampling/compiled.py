"""How the samplers are compiled with numba, and where the compiled code is kept."""

import gc
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock

from metabkit.core import progress
from metabkit.sampling.linking import LinkedOnly

F = TypeVar("F", bound=Callable[..., Any])

_LONGEST_WAIT = 300  # seconds for another process to finish compiling


def _accepted(**options: bool) -> dict[str, bool]:
    """Those of numba's undocumented options that this version has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Infinities mark impossible values, so of fastmath only the reordering of sums is allowed.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}
# Counting references to array views would double the run time of code that allocates nothing.
_UNCOUNTED = _accepted(_nrt=False)
_INNER = _accepted(no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(function: F) -> F:
    """Compile a function that allocates nothing, and that only compiled functions call."""
    return cast(
        F, numba.njit(**_OPTIONS, **_UNCOUNTED, **_INNER, pipeline_class=LinkedOnly)(function)
    )


def entry_point(function: F) -> F:
    """Compile a kernel that Python calls, and keep it on disk if any folder can be written.

    numba notices edits of the function's own file only. Here an edit counts in any file of its
    folder, or of this one, that imports this module or numba.
    """
    folders = (Path(__file__).parent, Path(inspect.getfile(function)).parent)
    texts = [path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py"))]
    this_module = Path(__file__).stem.encode()  # so that a move or a new name is followed
    sources = [text for text in texts if this_module in text or b"numba" in text]
    digest = hashlib.sha256(b"".join(sources)).hexdigest()
    function.__qualname__ += f"_{digest[:12]}"  # which names the files of the cache
    options = _OPTIONS | _accepted(no_cfunc_wrapper=True) | _UNCOUNTED
    # numba tries NUMBA_CACHE_DIR, the installation and the home folder, then raises.
    with suppress(RuntimeError):
        return cast(F, numba.njit(cache=True, **options)(function))
    with suppress(RuntimeError, OSError), _temporary_cache():
        return cast(F, numba.njit(cache=True, **options)(function))
    return cast(F, numba.njit(**options)(function))


@contextmanager
def _temporary_cache() -> Iterator[None]:
    """Point numba to a temporary folder that only this user can write, since it holds code."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows has a folder for each user
    folder = Path(tempfile.gettempdir()) / f"metabkit-compiled-{user or 0}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if user is not None and (status.st_uid != user or status.st_mode & 0o077):
        raise PermissionError(f"{folder} is not private.")
    config: Any = numba.config
    before = config.CACHE_DIR
    config.CACHE_DIR = str(folder)
    try:
        yield
    finally:
        config.CACHE_DIR = before


@contextmanager
def compiling(function: Any, label: str) -> Iterator[None]:
    """Surround a call of an entry point that may compile it or load it from disk.

    If another process is compiling the same function, this one waits and then loads its work.
    """
    if getattr(function, "signatures", True):  # ready, or NUMBA_DISABLE_JIT is set
        yield
        return
    with ExitStack() as stack:
        advance = stack.enter_context(progress.task(label, 1))
        if folder := function.stats.cache_path:
            with suppress(OSError, NotImplementedError):  # without the lock, both compile
                lock = FileLock(Path(folder) / f"{function.__name__}.lock", timeout=_LONGEST_WAIT)
                stack.enter_context(lock)
        if gc.isenabled():
            gc.disable()  # numba makes millions of objects, and scanning them costs seconds
            stack.callback(gc.enable)
        yield
        advance(1)
