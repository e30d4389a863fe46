"""One analysis carried from its template to a published folder, or to a kept notebook."""

import contextlib
import json
import os
import shutil
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat

from metabkit.core.errors import InputError
from metabkit.project.opening import Project
from metabkit.report import execution, export, folders
from metabkit.report.plan import Plan, settings_digest
from metabkit.report.pool import Pool
from metabkit.report.provenance import now
from metabkit.results import FORMAT_VERSION, MANIFEST


@dataclass(frozen=True)
class Failure:
    """Why something did not finish. `kind` is the name of the exception."""

    kind: str
    message: str
    notebook: Path | None = None

    @classmethod
    def of(cls, error: Exception, notebook: Path | None = None) -> "Failure":
        """The failure that an exception stands for."""
        if isinstance(error, execution.NotebookError):
            return cls(error.kind, str(error), notebook)
        if isinstance(error, InputError):
            return cls("InputError", str(error), notebook)
        if isinstance(error, folders.KeptAside):
            return cls("KeptAside", str(error))
        kind = type(error).__name__
        return cls(kind, f"{kind}: {getattr(error, 'strerror', None) or error}", notebook)


def perform(
    plan: Plan,
    analysis: str,
    *,
    pool: Pool,
    threads: int,
    report: Callable[[str, int], None],
    stopped: Callable[[], bool],
) -> Failure | None:
    """Execute, export and publish. An earlier result stays until the new one is complete."""
    folder = plan.folder(analysis)
    started = time.monotonic()
    bundled = plan.templates[analysis].is_bundled
    notebook = execution.parameterize(
        plan.templates[analysis].notebook(),
        # The plan's overrides already hold what the template's own parameters said.
        {name: None for name, value in plan.templates[analysis].values.items() if value is not None}
        | {
            "study_file": relative(plan.project.path, folder),
            "output_dir": ".",
            "overrides": dict(plan.overrides) or None,
        },
    )
    try:
        folders.recover(folder)
        with folders.staging(folder) as staged:
            with pool.lend(analysis, shared=bundled) as kernel:
                execution.execute(
                    notebook,
                    kernel,
                    staged,
                    project=plan.project if bundled else None,
                    threads=threads,
                    report=report,
                    stopped=stopped,
                )
            _write_report(plan, analysis, notebook, staged, time.monotonic() - started)
            folders.publish(staged, folder)
    except CancelledError:
        raise
    except Exception as error:  # whatever went wrong, the other analyses go on
        return _keep(notebook, folder, error)
    folders.forget_failure(folder)
    return None


def reuse_result(plan: Plan, analysis: str, source: Path) -> bool:
    """Copy another run's result if it is the one that this plan would give. Says if it was."""
    record = folders.finished(source)
    folder = plan.folder(analysis)
    if record.get("fingerprint") != plan.fingerprint(analysis):
        return False
    folders.recover(folder)
    with folders.staging(folder) as staged:
        for name in [*record["files"], folders.RECORD]:
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source / name, staged / name)
        folders.publish(staged, folder)
    folders.forget_failure(folder)
    return True


def relative(path: Path, folder: Path) -> str:
    """`path` as seen from `folder`, so that a notebook there can be run again where it lies."""
    path = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # another drive
        return str(path)


def _write_report(
    plan: Plan, analysis: str, notebook: nbformat.NotebookNode, staged: Path, seconds: float
) -> None:
    study = plan.project.raw
    manifest = folders.read_json(staged / MANIFEST)
    # nbformat.writes would indent the charts' data, which takes several times as long.
    folders.write_text(staged / folders.NOTEBOOK, json.dumps(notebook, ensure_ascii=False))
    html = export.report_html(
        notebook,
        analysis=analysis,
        title=study.title,
        simulated=study.simulated,
        files=folders.file_sizes(staged),
    )
    folders.write_text(staged / folders.REPORT, html)
    contents = manifest.get("contents", {})
    record = {
        "format_version": FORMAT_VERSION,
        "title": study.title,
        "simulated": study.simulated,
        "findings": contents.get("findings", {}).get("value", []),
        "warnings": contents.get("warnings", {}).get("value", []),
        **_discoveries(analysis, staged),
        "finished": now(),
        "seconds": round(seconds, 1),
        "fingerprint": {} if _edited(plan, analysis, manifest) else plan.fingerprint(analysis),
        "files": folders.file_sizes(staged),
    }
    folders.write_text(staged / folders.RECORD, json.dumps(record, indent=1, ensure_ascii=False))


def _edited(plan: Plan, analysis: str, manifest: dict[str, Any]) -> bool:
    """Whether the study changed after it was planned, so that the kernel may have read another."""
    pathways = plan.project.pathways_for(analysis)
    planned = {**plan.project.raw.inputs, **(pathways.inputs if pathways else {})}
    read = manifest.get("inputs", {})
    if any(read.get(name, digest) != digest for name, digest in planned.items()):
        return True
    try:
        latest = Project.open(plan.project.path, plan.overrides)
    except InputError:
        return True
    return settings_digest(latest, analysis) != settings_digest(plan.project, analysis)


def _discoveries(analysis: str, folder: Path) -> dict[str, Any]:
    """What a batch compares: the features and pathways found, and any criteria of the model."""
    by_table: dict[str, set[str]] = {}
    by_claim: dict[str, set[str]] = {}
    for claim, names in folders.found(folder, analysis).items():
        by_table.setdefault(claim.table, set()).update(names)
        label = claim.label if claim.unit in claim.label else f"{claim.label}: {claim.unit}s"
        by_claim.setdefault(label, set()).update(names)
    criteria = folders.read_result_table(folder, "comparison")
    fitted = [] if criteria is None or "loo" not in criteria else criteria.to_dict("records")
    return {
        "q_threshold": folders.q_threshold(folder),
        "counts": {table: len(names) for table, names in by_table.items()},
        "found": {label: sorted(names) for label, names in by_claim.items()},
        "criteria": fitted[0] if fitted else {},  # the first row is of the fit's own tau
    }


def _keep(notebook: nbformat.NotebookNode, folder: Path, error: Exception) -> Failure:
    failure = Failure.of(error)
    failed = folders.failure_folder(folder)
    with contextlib.suppress(OSError):  # the disk may be full
        failed.mkdir(exist_ok=True)
        account = {"kind": failure.kind, "message": failure.message, "failed": now()}
        folders.write_text(failed / folders.ERROR, json.dumps(account, indent=1))
        (failed / folders.NOTEBOOK).unlink(missing_ok=True)
        if not isinstance(error, folders.KeptAside):  # there the notebook lies with its result
            folders.write_text(failed / folders.NOTEBOOK, nbformat.writes(notebook))
            failure = Failure.of(error, failed / folders.NOTEBOOK)
    return failure
