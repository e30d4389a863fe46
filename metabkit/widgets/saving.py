"""Writing a panel's choices to the study file, so that ``metabkit run`` repeats them."""

import codecs
import itertools
import os
import shutil
import tempfile
from collections.abc import Mapping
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

_CODECS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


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
    _refuse_if_changed(exploration)
    path = exploration.opened.path
    copy = None
    try:
        if is_bundled(path):
            folder = path.resolve().parent
            parent = Path.home() if is_bundled(Path.cwd()) else Path.cwd()
            copy = _unused(parent / "demo-study")
            # File by file, since an installed package may be read-only and the copy must not be.
            copy.mkdir()
            for file in filter(Path.is_file, folder.iterdir()):
                shutil.copyfile(file, copy / file.name)
            path = copy / path.name
        return _write(exploration, path)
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


def _inputs(project: Project, analysis: str) -> dict[str, str]:
    pathways = project.pathways_for(analysis)
    return {**project.raw.inputs, **(pathways.inputs if pathways else {})}


def _refuse_if_changed(exploration: Exploration) -> None:
    opened = exploration.opened
    explored = exploration.project
    analysis = exploration.analysis
    present = Project.open(opened.path, opened.overrides)

    def compare(before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
        if names := [name for name in {**before, **now} if before.get(name) != now.get(name)]:
            raise ChangedOnDisk(present, names)

    compare(_relevant(opened.settings, analysis), _relevant(present.settings, analysis))
    read_again = Project(explored.path, explored.settings)
    compare(_inputs(explored, analysis), _inputs(read_again, analysis))


def _write(exploration: Exploration, path: Path) -> Saved:
    analysis = exploration.analysis
    settings = exploration.settings
    if path.suffix.lower() in studyfile.SUFFIXES:
        content = path.read_bytes()
        codec = _CODECS.get(content[:2], "utf-8")
        text = content.decode(codec)
    else:
        codec = "utf-8"
        text = f"data: {yamledit.format_yaml(path.name)}\n"
        path = _unused(path.with_name(Path(path.name.removesuffix(".gz")).stem + ".yml"))
    mark, text = ("\ufeff", text[1:]) if text.startswith("\ufeff") else ("", text)
    written = studyfile.parse_yaml(text, str(path))

    expected = _relevant(exploration.project.settings, analysis)
    overrides = to_jsonable_python(exploration.overrides, fallback=lambda value: value.tolist())
    changes = {k: v for k, v in overrides.items() if k in expected and k != analysis}
    changes[analysis] = _section(settings, written.get(analysis) or {})
    wanted = merge(written, changes)

    text = yamledit.update(text, changes)
    try:
        outcome = StudyFile.parse(studyfile.parse_yaml(text, str(path)))
    except InputError:
        outcome = None
    if outcome != (saved := StudyFile.parse(wanted)) or _relevant(saved, analysis) != expected:
        raise InputError(
            f"{path.name} cannot be changed without touching other settings, as happens where it "
            "repeats a value with & and *. Nothing was saved. Write those values out, or enter "
            f"this by hand: {yamledit.format_yaml(changes)[1:-1]}"
        )
    project = Project(path, saved)
    _inputs(project, analysis)  # a path among the overrides may lead nowhere from a copy
    _replace(path, (mark + text).encode(codec))
    also = [key for key in changes if key != analysis and wanted[key] != written.get(key, ...)]
    return Saved(project, also)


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
        if isinstance(value, dict) and isinstance(old, dict):
            before = {**(default or {}), **old}
            value = {key: item for key, item in value.items() if item != before.get(key)}
        changes[name] = _tidy(value)
    return changes


def _tidy(value: Any) -> Any:
    """Whole numbers as a person writes them: 5, not 5.0."""
    if isinstance(value, dict):
        return {key: _tidy(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_tidy, value))
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if is_whole else value


def _unused(path: Path) -> Path:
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
