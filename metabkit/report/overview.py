"""What opens ``index.html``: the list of what changed, set beside the other analyses' tables."""

from collections.abc import Collection
from functools import lru_cache
from pathlib import Path

from markupsafe import Markup

from metabkit.changes.result import Result
from metabkit.project import Project
from metabkit.quality.flags import reminder
from metabkit.report import folders
from metabkit.report.features import INDEX_BYTES, FeatureList
from metabkit.report.job import COUNTED_Q
from metabkit.results import MANIFEST

# Each analysis's tests of single features: its label, its table, the column of q, and which rows.
_TESTS = (
    ("normalize", "normalize", "effects", "q_mixed", "effect != 'time'"),
    ("normalize", "normalize", "contrasts", "q_mixed", None),
    ("icarh", "iCARH", "treatment", "q", None),
    ("dppca", "DPPCA", "comparisons", "q", None),
    ("pls", "PLS", "selection", "q", "model != 2"),
    ("normalize", "normalize (time)", "effects", "q_mixed", "effect == 'time'"),
    ("dppca", "DPPCA (time)", "trends", "q", None),
    ("pls", "PLS (time)", "selection", "q", "model == 2"),
)


def opening(project: Project, out: Path, analyses: Collection[str]) -> tuple[Markup, list[str]]:
    """The list beside the results of `analyses`, and a caution if it includes flagged samples."""
    folder = out / "changes"
    listed, flagged = _read(project, folder, (folder / MANIFEST).stat().st_mtime_ns)
    return listed.html(found_by(out, analyses), gallery=True), flagged


def found_by(out: Path, analyses: Collection[str]) -> dict[str, set[str]]:
    """The features that each analysis found, at its own threshold."""
    found: dict[str, set[str]] = {}
    for analysis, label, name, column, rows in _TESTS:
        table = folders.read_table(out / analysis, name) if analysis in analyses else None
        if table is not None and column in table:
            settings = folders.read_json(out / analysis / MANIFEST)["settings"]
            table = table.query(rows) if rows else table
            below = table[column] < settings.get("q_threshold", COUNTED_Q)
            found.setdefault(label, set()).update(table.loc[below, "feature"])
    return found


@lru_cache(maxsize=1)
def _read(project: Project, folder: Path, written: int) -> tuple[FeatureList, list[str]]:
    """The index is written again as each analysis ends. `written` tells results apart."""
    flagged = reminder(project.study, project.settings.quality)
    return FeatureList.of(Result.load(folder), INDEX_BYTES), flagged
