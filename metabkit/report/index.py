"""``index.html``: each analysis's status, findings and warnings, as found in the output folder."""

import contextlib
import errno
import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError
from metabkit.report import folders, pages, workbook
from metabkit.report.job import Failure
from metabkit.report.plan import Plan
from metabkit.results import MANIFEST

INDEX = "index.html"

_MARK = b'<meta name="generator" content="metabkit'
# The folders of an absolute or upward path, which say nothing to the reader of a page.
_FOLDERS = re.compile(r"""(?<![^\s"'(])(?:[A-Za-z]:|\.\.)?[\\/](?:[^\s"'\\/]+[\\/])+""")


@dataclass(frozen=True)
class Entry:
    """One analysis on an index page. `record` is empty where it has no finished result."""

    analysis: str
    status: str
    record: Mapping[str, Any]
    problem: str = ""
    notebook: bool = False  # whether a failed notebook was kept
    outdated: bool = False

    @property
    def current(self) -> Mapping[str, Any]:
        """The record, if the result is the one that was asked for."""
        return self.record if self.status in ("finished", "unchanged") else {}


def refuse_foreign(out: Path) -> None:
    """Raise `InputError` if `out` is a file, or has an index page that is not ours to replace."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Name a folder.")
    if (out / INDEX).exists() and not _is_ours(out / INDEX):
        raise InputError(
            f"{out / INDEX} was not written by metabkit and would be replaced. Move it, or "
            "choose another --out."
        )


def make_folder(out: Path) -> None:
    """Create the output folder, or raise `InputError` if we may not write there."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):  # no fault of the input
            raise OSError(error.errno, error.strerror, str(out)) from None
        raise InputError(f"{out}: {error.strerror}. Choose another folder.") from None


def entries(
    plan: Plan, outcomes: Mapping[str, Failure | None], *, running: bool = False
) -> list[Entry]:
    """The analyses of the plan, and any others that earlier runs left in its folder."""
    found = []
    for analysis in ANALYSES:
        folder = plan.folder(analysis)
        record = folders.finished(folder)
        failed = folders.failure_folder(folder)
        failure = outcomes.get(analysis)
        problem = failure.message if failure else ""
        if analysis in outcomes:
            status = "failed" if failure else "finished"
        elif analysis in plan.templates:
            status = "waiting" if running else "interrupted"
            if running:  # it is about to be replaced, and this page may be the last one written
                record = {}
        else:
            problem = folders.read_json(failed / folders.ERROR).get("message", "")
            if not (problem or record):
                continue
            status = "failed" if problem else "earlier"
        outdated = bool(record) and not plan.agrees_with(analysis, record.get("fingerprint", {}))
        kept = bool(problem) and (failed / folders.NOTEBOOK).is_file()
        found.append(Entry(analysis, status, record, without_folders(problem), kept, outdated))
    return found


def write_run(
    plan: Plan, outcomes: Mapping[str, Failure | None], *, running: bool = False
) -> list[Entry]:
    """Write the index of one study. Returns its entries."""
    study = plan.project.raw
    listed = entries(plan, outcomes, running=running)
    html = pages.render_page(
        "index.html",
        title=study.title,
        simulated=study.simulated,
        summary={key: text for key, text in study.summary().items() if key != "Steps"},
        entries=listed,
        **_list_and_workbook(plan, listed, running=running),
    )
    folders.write_text(plan.out / INDEX, html)
    return listed


def _list_and_workbook(plan: Plan, listed: list[Entry], *, running: bool) -> dict[str, Any]:
    """What the page gains from a list of changes. Results of other data or settings stay out."""
    current = {entry.analysis: entry for entry in listed if entry.record and not entry.outdated}
    opening = None
    book = None
    if "changes" in current and MANIFEST in current["changes"].record["files"]:
        from metabkit.report import overview

        lists = overview.build_overview(plan.project, plan.out, current)
        entry = current["changes"]
        record = {**entry.record, "warnings": [*entry.record["warnings"], *lists.cautions]}
        opening = {"entry": replace(entry, record=record), **lists._asdict()}
    if opening and not running:
        book = workbook.write(plan.out, current, plan.project.raw.title).name
    else:  # an earlier workbook must not outlast the results that it was made from
        with contextlib.suppress(OSError):
            (plan.out / workbook.NAME).unlink()
    return {"opening": opening, "workbook": book}


def without_folders(message: str) -> str:
    """A message with its paths cut to the names of the files."""
    return _FOLDERS.sub("", message)


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK in file.read(1000)
