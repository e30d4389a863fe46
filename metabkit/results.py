"""What every analysis returns, and how it is saved and loaded without pickle."""

import dataclasses
import json
import platform
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar, Self, get_type_hints

import metabkit
from metabkit import storage
from metabkit.errors import InputError
from metabkit.options import Options
from metabkit.study import Study

FORMAT_VERSION = 3
MANIFEST = "run.json"
_PACKAGES = (
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "statsmodels",
    "pymc",
    "nutpie",
    "arviz",
    "altair",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The part of a result that all analyses share.

    A subclass adds fields, and `save` stores each by its type: a DataFrame (its columns, not its
    index) as ``<field>.csv``, a DataTree as ``<field>.nc``, an array as ``<field>.npy``, a study as
    a folder, and anything else as JSON.
    """

    analysis: ClassVar[str]

    settings: Options
    seed: int
    study: Study
    findings: list[str]  # a few plain sentences, which open the report
    warnings: list[str]  # what qualifies them, most serious first
    methods: str  # a paragraph for a manuscript
    references: list[str]
    inputs: Mapping[str, str] = dataclasses.field(default_factory=dict)  # besides the study's

    def save(self, folder: str | Path) -> Path:
        """Write the tables and ``run.json`` into `folder`. The analysis's ``load`` reads them."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        # Everything is written aside first and the manifest arrives last, so that a full disk
        # neither harms an earlier result nor leaves one that passes for finished.
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=folder) as scratch:
            staged = Path(scratch)
            contents = {
                field.name: storage.write(getattr(self, field.name), staged, field.name)
                for field in dataclasses.fields(self)
                if field.name not in ("settings", "seed")
            }
            self._write_extras(staged)
            manifest = {
                "format_version": FORMAT_VERSION,
                "analysis": self.analysis,
                "settings": self.settings.model_dump(mode="json"),
                "seed": int(self.seed),
                "inputs": {**self.study.inputs, **self.inputs},
                "versions": package_versions(),
                "contents": contents,
            }
            storage.write_json(manifest, staged / MANIFEST)
            (folder / MANIFEST).unlink(missing_ok=True)
            files = [path for path in staged.rglob("*") if path.is_file()]
            for path in sorted(files, key=lambda path: path == staged / MANIFEST):
                target = folder / path.relative_to(staged)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.replace(target)
        return folder

    def _write_extras(self, folder: Path) -> None:
        """Write files for other programs, which `load` does not need."""

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Read a folder written by `save` or by ``metabkit run``."""
        folder = Path(folder)
        manifest = read_manifest(folder)
        if manifest.get("analysis") != cls.analysis:
            raise InputError(
                f"{folder} holds results of {manifest.get('analysis')}, not of {cls.analysis}. "
                f"Open it with metabkit.{manifest.get('analysis')}.load."
            )
        try:
            contents = manifest["contents"].items()
            fields = {name: storage.read(entry, folder, name) for name, entry in contents}
            settings = get_type_hints(cls)["settings"].parse(manifest["settings"])
            return cls(settings=settings, seed=manifest["seed"], **fields)
        except (OSError, EOFError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{folder}: the saved result is incomplete or was edited ({error}). Restore the "
                "folder, or run the analysis again."
            ) from error

    def __repr__(self) -> str:
        lines = [*(f"Warning: {text}" for text in self.warnings), *self.findings]
        return "\n".join([f"{self.analysis}: {self.study.title}", *(f"  {t}" for t in lines)])

    def _repr_html_(self) -> str:
        warnings = [f"<li><b>Caution:</b> {escape(text)}</li>" for text in self.warnings]
        findings = [f"<li>{escape(text)}</li>" for text in self.findings]
        return f'<ul class="tex2jax_ignore mathjax_ignore">{"".join(warnings + findings)}</ul>'


def read_manifest(folder: Path) -> dict[str, Any]:
    """The ``run.json`` of a finished result in a format that this version reads."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version = int(manifest["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} holds no finished result: {MANIFEST} is missing or damaged. Give the folder "
            "of one analysis, such as out/icarh, or run the analysis again."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and metabkit {metabkit.__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade metabkit to open it."
        )
    return manifest


def package_versions() -> dict[str, str]:
    """Versions of Python, metabkit and the libraries that shape the numbers."""
    versions = {"metabkit": metabkit.__version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _PACKAGES}
