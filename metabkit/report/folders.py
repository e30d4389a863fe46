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
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from metabkit.report.kernel import is_running

RECORD, REPORT, NOTEBOOK, ERROR = "report.json", "report.html", "notebook.ipynb", "error.json"

_HOST = hashlib.sha256(platform.node().encode()).hexdigest()[:8]


def write_text(path: Path, text: str) -> None:
    """Replace a file in one step, so that a full disk leaves the earlier one."""
    partial = _partial(path)
    try:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object, or an empty one if the file is missing or damaged."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def sizes(folder: Path) -> dict[str, int]:
    """The size of each file below `folder`, by its relative path."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.stat().st_size for path in files}


def finished(folder: Path) -> dict[str, Any]:
    """The record of the result in `folder`, or an empty one unless its files are all there."""
    record = read_json(folder / RECORD)
    files = record.get("files")
    if not isinstance(files, dict) or REPORT not in files:
        return {}
    present = sizes(folder)
    # JupyterLab saves a notebook that was only looked at, so its size may change.
    intact = all(present.get(name) == size for name, size in files.items() if name != NOTEBOOK)
    return record if intact and NOTEBOOK in present else {}


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder beside `folder`, removed afterwards unless it was published."""
    staged = _partial(folder)
    staged.mkdir(parents=True)
    try:
        yield staged
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def publish(staged: Path, folder: Path) -> None:
    """Put `staged` in the place of `folder`, keeping any files that the user put there."""
    for name in sizes(staged):
        with (staged / name).open("rb+") as file:
            os.fsync(file.fileno())  # network disks report that they are full only now
    if folder.exists():
        folder.rename(_previous(folder))
    try:
        staged.rename(folder)
    finally:
        _finish_swap(folder)


def recover(folder: Path) -> None:
    """Tidy up after a runner that was killed while it worked on `folder`."""
    _finish_swap(folder)
    for partial in folder.parent.glob(f".{folder.name}.partial-{_HOST}-*"):
        owner = partial.name.split("-")[-2]
        if owner.isdecimal() and not is_running(int(owner)):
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
