"""``metabkit check``: how a file was read, and whether its analyses could run."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from metabkit.core.errors import InputError
from metabkit.core.study import Caution
from metabkit.core.wording import count
from metabkit.io import describe
from metabkit.io.assembly.visits import planned_visits
from metabkit.io.layouts.table import NoMeasurements
from metabkit.pathways.describe import describe as describe_pathways
from metabkit.pathways.names import lipid_table
from metabkit.project import studyfile
from metabkit.project.opening import Project

_LEAST_USED = 0.8  # of the study samples, for an analysis to be ready without a caution


def check(file: Path, overrides: Mapping[str, Any], *, as_json: bool, export: Path | None) -> None:
    """Print the account of a study file or a data file, or raise `InputError`."""
    file = file.expanduser()
    bare = file.suffix.lower() not in studyfile.SUFFIXES
    if bare and file.exists() and (pathways := describe_pathways(file)):
        if export is not None:
            raise InputError(pathways["message"])
        print(json.dumps({"cautions": []} | pathways, indent=1) if as_json else pathways["message"])
        return
    project = Project.open(file, overrides)
    try:
        study = project.raw
    except NoMeasurements as sheet:
        if export is not None or not bare:
            raise
        print(json.dumps({"cautions": []} | sheet.description, indent=1) if as_json else sheet)
        return
    if export is not None:
        describe.export(study, export, censored=project.settings.preprocess.zeros == "censored")
    if as_json:
        verdicts = _verdicts(project)
        facts = describe.describe(study) | _coverage(project)
        facts["analyses"] = {name: verdict._asdict() for name, verdict in verdicts.items()}
        facts["cautions"] = [
            c.as_json() for c in (*study_cautions(project), *_losses(project, verdicts))
        ]
        print(json.dumps(facts, indent=1, allow_nan=False))
        return
    print(describe.describe_text(study), flush=True)
    verdicts = {}
    try:
        if project.pathways is not None:
            print(f"\nPathways: {project.pathways.summary()}")
            if classes := _lipid_classes(project):
                sizes = ", ".join(f"{name} ({size:,})" for name, size in classes.items())
                print(f"Lipid classes: {sizes}.")
        if project.settings.analyses:
            _section("Preprocessing", [s.summary for s in project.study.steps[len(study.steps) :]])
            verdicts = _verdicts(project)
    finally:  # a caution often explains the error
        found = (*study_cautions(project), *_losses(project, verdicts))
        _section("Cautions", [f"{caution.kind}: {caution.text}" for caution in found])
    if ready := {name: v.samples for name, v in verdicts.items() if v.refusal is None}:
        reminder = " (but see the cautions)" if found else ""
        print(f"\nReady to run: {', '.join(ready)}{reminder}")
        for name, used in ready.items():
            print(f"  {name:<10} uses {used:,} of {count(len(study.design), 'sample')}", flush=True)
    if refusals := [verdict.refusal for verdict in verdicts.values() if verdict.refusal]:
        raise InputError("\n".join(refusals))


def study_cautions(project: Project) -> list[Caution]:
    """What reading and preprocessing doubt about a study, as far as it gets."""
    try:
        return list(project.study.doubts)
    except InputError:
        return list(project.raw.doubts)


class Verdict(NamedTuple):
    """How many study samples an analysis will use, or else why it cannot run."""

    samples: int
    refusal: str | None = None


def _verdict(project: Project, analysis: str) -> Verdict:
    try:
        used = project.check(analysis)
    except InputError as error:
        return Verdict(0, str(error))
    return Verdict(len(project.raw.design) if used is None else int(used))


def _verdicts(project: Project) -> dict[str, Verdict]:
    return {name: _verdict(project, name) for name in project.settings.analyses}


def _losses(project: Project, verdicts: Mapping[str, Verdict]) -> Iterator[Caution]:
    study = project.raw
    with suppress(InputError):
        for text in project.pathways.cautions if project.pathways else ():
            yield Caution("pathways-missing", text)
    for name, (used, refusal) in verdicts.items():
        if refusal is None and used < _LEAST_USED * len(study.design):
            remedy = "" if name == "changes" else " The changes analysis needs no shared times."
            fix = None
            if not study.visits and (visits := planned_visits(study)):
                listed = ", ".join(f"{visit:g}" for visit in visits)
                remedy = f" Set visits: [{listed}] to assign each to a planned time.{remedy}"
                fix = {"visits": visits}
            text = f"{name} will use only {used:,} of {count(len(study.design), 'sample')}."
            yield Caution("samples-lost", text + remedy, fix)


def _section(title: str, items: Sequence[str]) -> None:
    if items:
        print(f"\n{title}", *map(describe.bullet, items), sep="\n", flush=True)


def _lipid_classes(project: Project) -> dict[str, int]:
    return lipid_table(project.study.features)["lipid_class"].value_counts().to_dict()


def _coverage(project: Project) -> dict[str, Any]:
    pathways = project.pathways
    if pathways is None:
        return {}
    return {
        "n_pathways": len(pathways.items),
        "n_pathways_dropped": len(pathways.dropped),
        "features_in_no_pathway": list(pathways.unmatched),
        "n_features_matched": sum(map(bool, pathways.compounds.values())),
        "lipid_classes": _lipid_classes(project),
    }
