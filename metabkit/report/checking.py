"""``metabkit check``: how a file was read, and whether its analyses could run."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from metabkit import studyfile
from metabkit.errors import InputError
from metabkit.io import describe
from metabkit.io.layouts.table import NoMeasurements
from metabkit.pathways.describe import describe as describe_pathways
from metabkit.project import Project


def check(file: Path, overrides: Mapping[str, Any], *, as_json: bool, export: Path | None) -> None:
    """Print the account of a study file or a data file, or raise `InputError`."""
    file = file.expanduser()
    bare = file.suffix.lower() not in studyfile.SUFFIXES
    if bare and (pathways := describe_pathways(file)):
        if export is not None:
            raise InputError(pathways["message"])
        print(json.dumps(pathways, indent=1) if as_json else pathways["message"])
        return
    project = Project.open(file, overrides)
    try:
        study = project.raw
    except NoMeasurements as sheet:
        if export is not None or not bare:
            raise
        print(json.dumps(sheet.description, indent=1) if as_json else sheet)
        return
    if export is not None:
        describe.export(study, export)
    if as_json:
        print(json.dumps(describe.describe(study) | _coverage(project), indent=1))
        return
    print(describe.describe_text(study), flush=True)
    if project.pathways is not None:
        print(f"\nPathways: {project.pathways.summary()}")
    analyses = project.settings.analyses
    if analyses:
        if steps := project.study.steps[len(study.steps) :]:
            print("\nPreprocessing", *(f"  - {step.summary}" for step in steps), sep="\n")
        problems = {}
        for analysis in analyses:
            try:
                project.check(analysis)
            except InputError as error:
                problems[analysis] = error
        if ready := [name for name in analyses if name not in problems]:
            print(f"\nReady to run: {', '.join(ready)}", flush=True)
        if problems:
            raise next(iter(problems.values()))


def _coverage(project: Project) -> dict[str, Any]:
    pathways = project.pathways
    if pathways is None:
        return {}
    return {
        "n_pathways": len(pathways.items),
        "n_pathways_dropped": len(pathways.dropped),
        "features_in_no_pathway": list(pathways.unmatched),
    }
