"""Output folders, in which a result appears whole or not at all.

An analysis is written to a hidden folder beside its place and then renamed. Its record lists the
files that the runner wrote, and no others are ever deleted.
"""

import contextlib
import hashlib
import itertools
import json
import os
import platform
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from metabkit.core import storage
from metabkit.core.analysis import ANALYSES, Claim
from metabkit.report.kernel import is_running
from metabkit.results import DEFAULT_Q, MANIFEST

RECORD = "report.json"
REPORT = "report.html"
NOTEBOOK = "notebook.ipynb"
ERROR = "error.json"

_HOST = hashlib.sha256(platform.node().encode()).hexdigest()[:8]
_KEEP = ".keep"
_PAUSES = (0.1, 0.3, 1.0)  # seconds


class KeptAside(OSError):
    """A finished result could not take its place. The message says where it is."""


def write_text(path: Path, text: str) -> None:
    """`write_bytes`, in UTF-8."""
    write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def write_bytes(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a full disk leaves the earlier one."""
    partial = _partial(path)
    try:
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        error.filename = str(path)  # not a name that the user has never seen
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object, or an empty one if the file is missing or damaged."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def read_result_table(folder: Path, name: str) -> pd.DataFrame | None:
    """One table of the result in `folder`, or None if it saved none of that name."""
    entry = read_json(folder / MANIFEST).get("contents", {}).get(name, {})
    return storage.read(entry, folder, name) if entry.get("kind") == "table" else None


def q_threshold(folder: Path) -> float:
    """The limit for q of the result in `folder`."""
    manifest = read_json(folder / MANIFEST)
    return manifest.get("q_threshold", manifest.get("settings", {}).get("q_threshold", DEFAULT_Q))


def found(folder: Path, analysis: str) -> dict[Claim, set[str]]:
    """`Result.found` of the result in `folder`, by claim, without loading all of it."""
    names = {}
    for claim in ANALYSES[analysis].claims:
        rows = claim.passing(read_result_table(folder, claim.table), q_threshold(folder))
        if rows is not None:
            names[claim] = set(rows[claim.unit])
    return names


def file_sizes(folder: Path) -> dict[str, int]:
    """The size of each file below `folder`, by its relative path."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.stat().st_size for path in files}


def finished(folder: Path) -> dict[str, Any]:
    """The record of the result in `folder`, or an empty one unless its files are all there."""
    record = read_json(folder / RECORD)
    files = record.get("files")
    if not isinstance(files, dict) or REPORT not in files:
        return {}
    present = file_sizes(folder)
    # JupyterLab saves a notebook that was only looked at, so its size may change.
    intact = all(present.get(name) == size for name, size in files.items() if name != NOTEBOOK)
    return record if intact and NOTEBOOK in present else {}


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder beside `folder`, removed afterwards unless it was published or kept."""
    staged = _partial(folder)
    staged.mkdir(parents=True)
    try:
        yield staged
    finally:
        if not (staged / _KEEP).exists():
            shutil.rmtree(staged, ignore_errors=True)


def publish(staged: Path, folder: Path) -> None:
    """Put `staged` in the place of `folder`, keeping any files that the user put there."""
    for name in file_sizes(staged):
        with (staged / name).open("rb+") as file:
            os.fsync(file.fileno())  # network disks report that they are full only now
    try:
        if folder.exists():
            _rename(folder, _previous(folder))
        _rename(staged, folder)
    except OSError as error:
        raise KeptAside(
            f"The result is complete, but could not be moved to {folder} ({error.strerror}). "
            f"It is kept in {_set_aside(staged, folder)}. Close any file that is open in these "
            "folders, such as a table in Excel. Then rename the kept folder, or run again."
        ) from error
    finally:
        with contextlib.suppress(OSError):  # the next run tries again
            _finish_swap(folder)


def recover(folder: Path) -> None:
    """Tidy up after a runner that was killed while it worked on `folder`."""
    _finish_swap(folder)
    for partial in folder.parent.glob(f".{folder.name}.partial-{_HOST}-*"):
        owner = partial.name.split("-")[-2]
        if owner.isdecimal() and not is_running(int(owner)) and not (partial / _KEEP).exists():
            shutil.rmtree(partial, ignore_errors=True)


def failure_folder(folder: Path) -> Path:
    """Where a failed analysis leaves its notebook, apart from any earlier result."""
    return folder.with_name(f"{folder.name}.failed")


def forget_failure(folder: Path) -> None:
    """Remove what the last failure of this analysis left."""
    failed = failure_folder(folder)
    with contextlib.suppress(OSError):
        (failed / ERROR).unlink()
        (failed / NOTEBOOK).unlink(missing_ok=True)
        failed.rmdir()


def _rename(source: Path, target: Path) -> None:
    """On Windows, a virus scanner holds new files for a moment."""
    for pause in _PAUSES:
        try:
            source.rename(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    source.rename(target)


def _set_aside(staged: Path, folder: Path) -> Path:
    """Give a result a visible name, or failing that, mark it so that nothing removes it."""
    names = (folder.with_name(f"{folder.name}.new{number}") for number in itertools.count(1))
    spare = next(name for name in names if not name.exists())
    try:
        return staged.rename(spare)
    except OSError:
        (staged / _KEEP).touch()
        return staged


def _partial(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial-{_HOST}-{os.getpid()}-{secrets.token_hex(3)}")


def _previous(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.previous")


def _finish_swap(folder: Path) -> None:
    """Undo or complete a swap. Each step can be repeated after a crash."""
    previous = _previous(folder)
    if not previous.exists():
        return
    if not folder.exists():
        previous.rename(folder)
        return
    ours = read_json(previous / RECORD).get("files")
    if isinstance(ours, dict):
        for path in list(previous.rglob("*")):
            if path.relative_to(previous).as_posix() in ours and not path.is_dir():
                path.unlink()
        (previous / RECORD).unlink()
        written = {parent for name in ours for parent in Path(name).parents if parent.name}
        for subfolder in sorted(written, reverse=True):
            if ".." not in subfolder.parts and not subfolder.is_absolute():
                with contextlib.suppress(OSError):
                    (previous / subfolder).rmdir()
    _move_contents(previous, folder)


def _move_contents(source: Path, target: Path) -> None:
    """Empty `source` into `target` and remove it. A name that is taken gets a suffix."""
    for path in list(source.iterdir()):
        if path.is_dir() and not path.is_symlink() and (target / path.name).is_dir():
            _move_contents(path, target / path.name)
            continue
        spare = (f"{path.stem}.kept{number}{path.suffix}" for number in itertools.count(1))
        names = itertools.chain([path.name], spare)
        path.rename(target / next(name for name in names if not (target / name).exists()))
    source.rmdir()
