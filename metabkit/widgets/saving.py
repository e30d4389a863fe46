"""Writing a panel's choices to the study file, so that ``metabkit run`` repeats them."""

import codecs
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from metabkit import bundled
from metabkit.core.analysis import ANALYSES, unrelated_sections
from metabkit.core.errors import InputError
from metabkit.core.options import Options, merge
from metabkit.project import studyfile
from metabkit.project.opening import Project
from metabkit.project.settings import StudyFile
from metabkit.widgets import yamledit
from metabkit.widgets.exploration import Exploration

_CODECS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class ChangedOnDisk(InputError):
    """The study is no longer the one that was explored. `project` is the present one."""

    def __init__(self, project: Project, names: list[str]) -> None:
        super().__init__(f"{project.path.name} or its data changed on disk ({', '.join(names)}).")
        self.project = project


@dataclass(frozen=True)
class Saved:
    """The saved study, and the keys that were written besides the analysis's section."""

    project: Project
    also: list[str]


def is_bundled(path: Path) -> bool:
    """Whether a file is part of the demo that ships with metabkit."""
    return path.resolve().is_relative_to(bundled.folder("data").resolve())


def save(exploration: Exploration) -> Saved:
    """Write the choices, and the seed and overrides that they were explored with.

    The bundled demo is copied first, and a bare data file gets a study file beside it.
    """
    exploration.check()
    explored = exploration.project
    read_again = Project(explored.path, explored.settings)
    hashes = (inputs(project, exploration.analysis) for project in (explored, read_again))
    refuse_if_changed(exploration, *hashes)
    with writable(exploration.opened.path) as path:
        return _write(exploration, path)


@contextmanager
def writable(path: Path) -> Iterator[Path]:
    """`path`, or its place in a new copy of the demo. A failure to write is an `InputError`."""
    copy = None
    try:
        if is_bundled(path):
            folder = path.resolve().parent
            parent = Path.home() if is_bundled(Path.cwd()) else Path.cwd()
            copy = unused(parent / "demo-study")
            # File by file, since an installed package may be read-only and the copy must not be.
            copy.mkdir()
            for file in filter(Path.is_file, folder.iterdir()):
                shutil.copyfile(file, copy / file.name)
            path = copy / path.name
        yield path
    except (OSError, InputError) as error:
        if copy is not None:
            shutil.rmtree(copy, ignore_errors=True)
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{path}: {error.strerror or error}. Nothing was saved. Check that the file and its "
            "folder can be written to."
        ) from None


def _relevant(settings: StudyFile, analysis: str) -> dict[str, Any]:
    """The parts of a study file on which an analysis's tables depend."""
    unused = unrelated_sections(analysis)
    if not ANALYSES[analysis].uses_pathways:
        unused.add("pathways")
    section = settings.section(analysis).model_dump(mode="json")
    return settings.model_dump(mode="json", exclude=unused) | {analysis: section}


def inputs(project: Project, analysis: str) -> dict[str, str]:
    """The hash of each file that an analysis reads."""
    pathways = project.pathways_for(analysis)
    return {**project.raw.inputs, **(pathways.inputs if pathways else {})}


def stamps(path: Path, names: Iterable[str] = ()) -> dict[Path, tuple[int, int]]:
    """The time and size of a file, and of those that it names: a quick sign of a change."""
    found = {}
    for file in (path, *(path.parent / Path(name).expanduser() for name in names)):
        with suppress(OSError):
            status = file.stat()
            found[file] = (status.st_mtime_ns, status.st_size)
    return found


def _differing(before: Mapping[Any, Any], now: Mapping[Any, Any]) -> list[Any]:
    return [name for name in {**before, **now} if before.get(name) != now.get(name)]


def refuse_if_changed(
    exploration: Exploration, before: Mapping[Any, Any], now: Mapping[Any, Any]
) -> None:
    """Raise `ChangedOnDisk` if settings that matter have changed, or these signs of the data."""
    opened = exploration.opened
    analysis = exploration.analysis
    present = Project.open(opened.path, opened.overrides)
    names = _differing(_relevant(opened.settings, analysis), _relevant(present.settings, analysis))
    if names := names or [Path(file).name for file in _differing(before, now)]:
        raise ChangedOnDisk(present, names)


def _write(exploration: Exploration, path: Path) -> Saved:
    analysis = exploration.analysis
    settings = exploration.settings
    if path.suffix.lower() in studyfile.SUFFIXES:
        text = studyfile.read_source(path)
    else:
        text = f"data: {yamledit.format_yaml(path.name)}\n"
        path = study_file_for(path)
    written = studyfile.parse_yaml(text, str(path))

    expected = _relevant(exploration.project.settings, analysis)
    overrides = to_jsonable_python(exploration.overrides, fallback=lambda value: value.tolist())
    changes = {k: v for k, v in overrides.items() if k in expected and k != analysis}
    changes[analysis] = _section(settings, written.get(analysis) or {})
    wanted = merge(written, changes)
    # A whole mapping, such as the contrasts, may have lost an entry.
    wanted[analysis] |= {
        name: value
        for name, value in changes[analysis].items()
        if type(settings).model_fields[name].default == {}
    }
    saved = StudyFile.parse(wanted)
    if _relevant(saved, analysis) != expected:
        raise _by_hand(path, changes)
    project = Project(path, saved)
    inputs(project, analysis)  # a path among the overrides may lead nowhere from a copy
    write(path, text, wanted)
    also = [key for key in changes if key != analysis and wanted[key] != written.get(key, ...)]
    return Saved(project, also)


def study_file_for(table: Path) -> Path:
    """A free name for the study file of a table, beside it."""
    return unused(table.with_name(Path(table.name.removesuffix(".gz")).stem + ".yml"))


def write(path: Path, text: str, wanted: Mapping[str, Any]) -> None:
    """Save `text`, changed to mean `wanted`, in the encoding that the file has."""
    written = studyfile.parse_yaml(text, str(path))
    text = yamledit.rewrite(text, wanted)
    outcome = None
    with suppress(InputError):
        outcome = StudyFile.parse(studyfile.parse_yaml(text, str(path)))
    if outcome != StudyFile.parse(wanted):
        raise _by_hand(path, {key: v for key, v in wanted.items() if v != written.get(key)})
    start = path.read_bytes()[:3] if path.exists() else b""
    codec = next((codec for mark, codec in _CODECS.items() if start.startswith(mark)), None)
    _replace(path, f"\ufeff{text}".encode(codec) if codec else text.encode())


def _by_hand(path: Path, changes: Mapping[str, Any]) -> InputError:
    return InputError(
        f"{path.name} cannot be changed without touching other settings, as happens where it "
        "repeats a value with & and *. Nothing was saved. Write those values out, or enter "
        f"this by hand: {yamledit.format_yaml(changes)[1:-1]}"
    )


def _section(settings: Options, written: Mapping[str, Any]) -> dict[str, Any]:
    """The changes that make a written section mean `settings`. What is right already is left."""
    kind = type(settings)
    values = settings.model_dump(mode="json")
    defaults = kind().model_dump(mode="json")
    changes = {}
    for name, value in values.items():
        old = written.get(name, defaults[name])
        default = defaults[name]
        try:
            if kind.parse({**values, name: old}).model_dump(mode="json") == values:
                continue
        except InputError:
            pass  # what is written was overridden by a parameter, or conflicts with a choice
        if kind.model_fields[name].default == {}:
            value = settings.model_dump(mode="json", exclude_defaults=True).get(name, {})
        elif isinstance(value, dict) and isinstance(old, dict):
            before = {**(default or {}), **old}
            value = {key: item for key, item in value.items() if item != before.get(key)}
        changes[name] = tidy(value)
    return changes


def tidy(value: Any) -> Any:
    """Whole numbers as a person writes them: 5, not 5.0."""
    if isinstance(value, dict):
        return {key: tidy(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(tidy, value))
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if is_whole else value


def unused(path: Path) -> Path:
    """`path`, numbered if it is taken."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(p for p in itertools.chain([path], numbered) if not os.path.lexists(p))


def _replace(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a full disk leaves the old one whole."""
    path = path.resolve()
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError("The file is read-only")
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=path.parent) as scratch:
        staged = Path(scratch, path.name)
        with staged.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, staged)
        staged.replace(path)
