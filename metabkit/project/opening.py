"""A study file opened: the chain from its files to what each analysis takes."""

import copy
import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError
from metabkit.core.options import Options
from metabkit.core.study import Study
from metabkit.pathways.collection import Pathways
from metabkit.project import studyfile
from metabkit.project.settings import StudyFile
from metabkit.results import Result


@dataclass(frozen=True, eq=False)
class Project:
    """Settings and where they were read. Each stage is computed once, on first use."""

    path: Path
    settings: StudyFile
    overrides: Mapping[str, Any] = field(default_factory=dict)  # already part of `settings`

    # In a kernel of the runner: the project as the runner read, preprocessed and normalized it.
    prepared: ClassVar["Project | None"] = None

    @classmethod
    def open(cls, path: str | Path, overrides: Mapping[str, Any] | None = None) -> "Project":
        """Open a study file, or a bare data file, with nested `overrides` laid over it."""
        path = Path(path).expanduser()
        overrides = overrides or {}
        if path.suffix.lower() in studyfile.SUFFIXES:
            project = cls(path, studyfile.read_settings(path, overrides), overrides)
        else:
            project = cls(path, StudyFile.parse({"data": path.name, **overrides}), overrides)
        known = cls.prepared
        if known and known.settings == project.settings and known.path.resolve() == path.resolve():
            return known.at(path)
        return project

    def at(self, path: Path) -> "Project":
        """A copy with the stages computed so far, whose study file is reached by `path`."""
        project = copy.copy(self)
        object.__setattr__(project, "path", path)
        return project

    @cached_property
    def raw(self) -> Study:
        """The study as read."""
        from metabkit.io.assembly.assemble import read_study

        return read_study(self.settings, self.path.parent, named=self.named_columns)

    @property
    def named_columns(self) -> list[str]:
        """The sample columns that preprocessing and the analyses name."""
        settings = self.settings
        sections = [settings.preprocess, *map(settings.section, settings.analyses)]
        return [name for part in sections for name in part.sample_columns()]

    @cached_property
    def study(self) -> Study:
        """The study after preprocessing."""
        from metabkit.preprocessing.steps import preprocess

        return preprocess(self.raw, settings=self.settings.preprocess)

    @cached_property
    def normalized(self) -> Study:
        """What iCARH, DPPCA and PLS take: normalized values if the study file asks for them."""
        if self.settings.normalize is None:
            return self.study
        from metabkit.normalize.method import normalized_study

        return normalized_study(self.study, self.settings.normalize)

    @cached_property
    def pathways(self) -> Pathways | None:
        """The pathways, matched to the features that preprocessing kept."""
        if self.settings.pathways is None:
            return None
        from metabkit.pathways.sources import read_pathways

        return read_pathways(self.study, self.settings.pathways, self.path.parent)

    def pathways_for(self, analysis: str) -> Pathways | None:
        """The pathways, if the analysis takes them."""
        return self.pathways if ANALYSES[analysis].uses_pathways else None

    def arguments(self, analysis: str) -> tuple[Any, ...]:
        """The positional arguments of an analysis's ``fit`` and ``check``."""
        record = ANALYSES[analysis]
        study = self.normalized if record.stage == "normalized" else self.study
        return (study, self.pathways) if record.uses_pathways else (study,)

    def check(self, analysis: str) -> int | None:
        """Without fitting it, the number of samples that an analysis would use, or None for all.

        Raises `InputError` if the analysis cannot use this study.
        """
        arguments = self.arguments(analysis)
        try:
            return _method(analysis).check(*arguments, settings=self.settings.section(analysis))
        except InputError as error:
            raise InputError(f"{self.path}, {analysis}: {error}") from None

    def fit(self, analysis: str, settings: Options | None = None) -> Result:
        """Run an analysis with the study file's seed and, by default, its settings."""
        return _method(analysis).fit(
            *self.arguments(analysis),
            settings=settings or self.settings.section(analysis),
            seed=self.settings.seed,
        )


def _method(analysis: str) -> Any:
    return importlib.import_module(f"metabkit.{analysis}.method")


def read(path: str | Path, **keys: Any) -> Study:
    """Read a study, with its values as written.

    Parameters
    ----------
    path
        A study file, or a bare data file.
    **keys
        Study-file keys, laid over the file's: ``missing=["clotted"]``, or a caution's ``fix``.

    Returns
    -------
    Study
        Before any filter or transform.

    Examples
    --------
    >>> import metabkit as mk
    >>> from metabkit.bundled import demo_file
    >>> mk.read(demo_file()).groups
    ['placebo', 'treated']
    """
    return Project.open(path, keys).raw


def load(path: str | Path, *, normalized: bool = False, **keys: Any) -> Study:
    """Read a study and apply its ``preprocess`` section.

    Parameters
    ----------
    path
        A study file, or a bare data file.
    normalized
        Apply its ``normalize`` section too, which gives the values that ``metabkit run`` passes to
        changes, iCARH, DPPCA and PLS.
    **keys
        Study-file keys, laid over the file's: ``exclude=["S12"]``, or a caution's ``fix``.

    Returns
    -------
    Study
        Ready for any analysis.

    Examples
    --------
    >>> import metabkit as mk
    >>> from metabkit.bundled import demo_file
    >>> mk.load(demo_file()).log_base == 2
    True
    """
    project = Project.open(path, keys)
    return project.normalized if normalized else project.study


def load_pathways(path: str | Path) -> Pathways | None:
    """Read the pathways that a study file names.

    Parameters
    ----------
    path
        A study file.

    Returns
    -------
    Pathways or None
        Matched to the features that preprocessing kept. None if the file names no pathways.

    Examples
    --------
    >>> import metabkit as mk
    >>> from metabkit.bundled import demo_file
    >>> len(mk.load_pathways(demo_file()).items)
    7
    """
    return Project.open(path).pathways
