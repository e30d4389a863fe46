"""What every analysis returns, and how it is saved and loaded without pickle."""

import dataclasses
import functools
import inspect
import json
import platform
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from html import escape
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar, Self, get_type_hints

import pandas as pd

import metabkit
from metabkit.core import storage
from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError
from metabkit.core.options import Options, add_keywords
from metabkit.core.study import Study

FORMAT_VERSION = 4
MANIFEST = "run.json"
DEFAULT_Q = 0.05
_ALWAYS_USED = ("numpy", "scipy", "pandas")
_PACKAGES = (*_ALWAYS_USED, "numba", "statsmodels", "pymc", "nutpie", "arviz_stats", "altair")
_RETURNS_CHART = "Returns\n-------\naltair.Chart\n    A notebook shows it, and ``save`` writes it."
_FIGURE_KEYWORDS = {
    "width": "The width of a panel's plotting area, in pixels.",
    "height": "Its height.",
    "title": 'Replaces the title. "" removes the title and the notes below it.',
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The part of a result that all analyses share.

    A subclass adds fields, and `save` stores each by its type: a DataFrame (its columns, not its
    index) as ``<field>.csv``, a DataTree as ``<field>.nc``, an array as ``<field>.npy``, a study as
    a folder, and anything else as JSON.

    Each ``plot_*`` method of a subclass gains the keywords `width`, `height` and `title`. A method
    that declares one of them applies it itself.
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

    def __init_subclass__(cls) -> None:
        for name, method in list(vars(cls).items()):
            if name.startswith("plot_") and inspect.isfunction(method):
                setattr(cls, name, _with_figure_keywords(method))

    @property
    def q_threshold(self) -> float:
        """Something is a finding when its q is below this."""
        return getattr(self.settings, "q_threshold", DEFAULT_Q)

    def ranked(self) -> pd.DataFrame:
        """The analysis's main table, strongest evidence first. Every analysis has one.

        Returns
        -------
        pandas.DataFrame
            Where features are tested, it has ``feature`` and ``q``, and the size of the effect, if
            there is one, as ``estimate``. A row that is one test also has its ``p``.
        """
        raise NotImplementedError

    def found(self) -> pd.DataFrame:
        """What this fit found at its own limit for q, in the same form for every analysis.

        Returns
        -------
        DataFrame
            A row per ``claim`` and ``name``, with the smallest ``q`` behind it. ``unit`` says
            whether the name is that of a feature or of a pathway.

        Examples
        --------
        >>> import metabkit as mk
        >>> fit = mk.changes.fit(mk.load(mk.datasets.fetch("demo"), normalized=True))
        >>> list(fit.found())
        ['claim', 'unit', 'name', 'q']
        """
        rows = []
        for claim in ANALYSES[self.analysis].claims:
            passed = claim.passing(getattr(self, claim.table), self.q_threshold)
            if passed is not None:
                for name, q in zip(passed[claim.unit], passed[claim.q], strict=True):
                    rows.append((claim.label, claim.unit, name, q))
        found = pd.DataFrame(rows, columns=["claim", "unit", "name", "q"])
        found = found.sort_values("q", kind="stable")
        return found.drop_duplicates(["claim", "name"], ignore_index=True)

    def save(self, folder: str | Path) -> Path:
        """Write the tables and ``run.json``, which the analysis's ``load`` reads.

        Parameters
        ----------
        folder
            Made if it does not exist. Files of an earlier result in it are replaced.

        Returns
        -------
        Path
            The folder.
        """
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
                "q_threshold": self.q_threshold,
                "inputs": {**self.study.inputs, **self.inputs},
                "versions": versions_used(self),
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
        """Read a result that was saved earlier, by this version or an older one.

        Parameters
        ----------
        folder
            Written by `save`, or one analysis's folder from ``metabkit run``, such as ``out/pls``.

        Returns
        -------
        Result
            With all its tables and charts.

        Examples
        --------
        Every analysis has a ``load`` like this one:

        >>> import metabkit as mk
        >>> folder = mk.quality.fit(mk.load(mk.datasets.fetch("demo"))).save("first-look")
        >>> len(mk.quality.load(folder).samples)
        201
        """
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


def _with_figure_keywords(method: Callable[..., Any]) -> Callable[..., Any]:
    declared = inspect.signature(method).parameters
    added = {name: meaning for name, meaning in _FIGURE_KEYWORDS.items() if name not in declared}

    @functools.wraps(method)
    def plot(self: Result, *arguments: Any, **keywords: Any) -> Any:
        from metabkit import charts

        style = {name: keywords.pop(name, None) for name in added}
        return charts.restyle(method(self, *arguments, **keywords), **style)

    text, heading, examples = (inspect.getdoc(method) or "").partition("\n\nExamples\n---")
    if "\nReturns\n---" not in text:
        plot.__doc__ = f"{text}\n\n{_RETURNS_CHART}{heading}{examples}"
    return add_keywords(plot, [(name, None, meaning) for name, meaning in added.items()])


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


def package_versions(names: Iterable[str] = _PACKAGES) -> dict[str, str]:
    """Versions of Python, metabkit and libraries: by default, all that can shape a report."""
    versions = {"metabkit": metabkit.__version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in names}


def versions_used(result: Result) -> dict[str, str]:
    """Versions of what made a result: the libraries that its method can call and that are loaded.

    Being loaded is not enough, since another analysis may have run in the same notebook.
    """
    possible = ["statsmodels"]
    if hasattr(result, "posterior"):
        gibbs = getattr(result.settings, "engine", None) == "gibbs"
        possible += ["numba", "arviz_stats", *([] if gibbs else ["pymc", "nutpie"])]
    return package_versions([*_ALWAYS_USED, *(name for name in possible if name in sys.modules)])
