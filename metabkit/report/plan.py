"""What a run will do, settled before any notebook starts."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from metabkit.core.analysis import ANALYSES, unrelated_sections
from metabkit.core.errors import InputError
from metabkit.core.options import merge
from metabkit.project.opening import Project
from metabkit.report import folders, parameters
from metabkit.report.overrides import parse_set
from metabkit.report.templates import Template, bundled_template, own_templates
from metabkit.results import package_versions


@dataclass(frozen=True)
class RunRequest:
    """A study, and what the command line asked of it."""

    study_file: Path
    out: Path
    overrides: Mapping[str, Any] = field(default_factory=dict)
    only: Sequence[str] = ()
    templates: Mapping[str, Template] = field(default_factory=dict)

    @classmethod
    def parse(
        cls,
        study_file: Path,
        out: Path,
        only: Sequence[str],
        changes: Sequence[str],
        templates: Sequence[str],
    ) -> "RunRequest":
        """From the texts of ``--only``, ``--set`` and ``--template``."""
        names = [name.strip() for option in only for name in option.split(",")]
        for name in names:
            parameters.require_analysis(name, "--only")
        chosen = own_templates(templates)
        return cls(study_file.expanduser(), out.expanduser(), parse_set(changes), names, chosen)


@dataclass(frozen=True)
class Plan:
    """The opened study, and the template of each analysis to run."""

    project: Project
    out: Path
    overrides: Mapping[str, Any]
    templates: Mapping[str, Template]

    @classmethod
    def make(cls, request: RunRequest) -> "Plan":
        """Read the settings and the data, or raise `InputError`."""
        path = request.study_file
        overrides = request.overrides
        project = Project.open(path, overrides)
        present = project.settings.analyses
        analyses = [name for name in ANALYSES if name in (request.only or present)]
        # Values written into a template's parameters come between the file and the command line.
        written: dict[str, Any] = {}
        for name, template in request.templates.items():
            if name in analyses or name in present:
                written = merge(written, parameters.to_overrides(name, template.values))
        if written:
            overrides = merge(written, overrides)
            project = Project.open(path, overrides)
        _ = project.raw
        if not analyses:
            raise InputError(
                f'{path} asks for no analysis. Add a section such as "pls: {{}}" to a study file '
                "(metabkit init --data writes one), or pass --only pls."
            )
        for name in analyses:
            if (request.out / name).exists() and not (request.out / name).is_dir():
                raise InputError(f"{request.out / name} is a file. Move it, or change --out.")
        templates = {n: request.templates.get(n) or bundled_template(n) for n in analyses}
        return cls(project, request.out, overrides, templates)

    def folder(self, analysis: str) -> Path:
        """Where the analysis's result belongs."""
        return (self.out / analysis).resolve()

    def fingerprint(self, analysis: str) -> dict[str, str]:
        """Hashes of all that the analysis's report depends on."""
        return {
            **self._sources(analysis),
            "template": self.templates[analysis].digest,
            "versions": _digest(package_versions()),
        }

    def _sources(self, analysis: str) -> dict[str, str]:
        pathways = self.project.pathways_for(analysis)
        # Pathways from a web service have no file, so their content counts too.
        members = [
            (item.name, item.features, hashlib.sha256(item.distances.tobytes()).hexdigest())
            for item in (pathways.items if pathways else ())
        ]
        return {
            "data": _digest(dict(self.project.raw.inputs)),
            # A column that another analysis names as a covariate is no feature.
            "features": _digest(list(self.project.raw.values.columns)),
            "settings": settings_digest(self.project, analysis),
            "pathways": _digest([dict(pathways.inputs) if pathways else {}, members]),
        }

    def is_done(self, analysis: str) -> bool:
        """Whether the analysis's folder holds, complete, what running it would give."""
        folders.recover(self.folder(analysis))
        record = folders.finished(self.folder(analysis))
        return record.get("fingerprint") == self.fingerprint(analysis)

    def agrees_with(self, analysis: str, fingerprint: Mapping[str, str]) -> bool:
        """Whether an earlier result came from the data, pathways and settings of this plan."""
        if fingerprint.get("settings") != settings_digest(self.project, analysis):
            return False
        try:
            return self._sources(analysis).items() <= fingerprint.items()
        except InputError:  # its pathways can no longer be read
            return False


def settings_digest(project: Project, analysis: str) -> str:
    """A hash of the settings, less those of analyses that do not feed this one."""
    settings = project.settings.model_dump(mode="json", exclude=unrelated_sections(analysis))
    return _digest(
        settings | {analysis: project.settings.section(analysis).model_dump(mode="json")}
    )


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
