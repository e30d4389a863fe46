"""What opens ``index.html``: the list of what changed, set beside the other analyses' tables."""

from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from markupsafe import Markup

from metabkit.changes.ranking import comparison_names
from metabkit.changes.result import Result
from metabkit.project.opening import Project
from metabkit.quality.flags import flagged_caution
from metabkit.report import folders
from metabkit.report.display import table
from metabkit.report.job import COUNTED_Q
from metabkit.report.list_page import INDEX_BYTES, FeatureList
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


class Overview(NamedTuple):
    """The lists as HTML, and a caution if they rest on flagged samples."""

    features: Markup
    pathways: Markup
    cautions: list[str]


def build_overview(project: Project, out: Path, analyses: Collection[str]) -> Overview:
    """What changed, beside the results of `analyses`."""
    folder = out / "changes"
    fit, listed, flagged = _read(project, folder, (folder / MANIFEST).stat().st_mtime_ns)
    icarh = folders.read_result_table(out / "icarh", "pathways") if "icarh" in analyses else None
    features = listed.html(found_by(out, analyses), gallery=True)
    return Overview(features, _pathways(fit, icarh), flagged)


def _pathways(fit: Result, icarh: pd.DataFrame | None) -> Markup:
    """The pathways whose levels changed, with iCARH's verdict on their correlation."""
    if fit.pathways.empty or (found := fit.ranked_pathways(icarh)).empty:
        return Markup()
    early = found["differed_at_start"].map({True: " (differed at the start)", False: ""})
    found = found.assign(kind=found["kind"] + early, groups=comparison_names(found))
    names = {"found_alone": "found alone", "correlation": "correlation (iCARH)"}
    columns = ["pathway", "kind", "groups", "direction", "q", "members", *names]
    return Markup(table(found.filter(columns).rename(columns=names)).html)


def found_by(out: Path, analyses: Collection[str]) -> dict[str, set[str]]:
    """The features that each analysis found, at its own threshold."""
    found: dict[str, set[str]] = {}
    for analysis, label, name, column, rows in _TESTS:
        tests = folders.read_result_table(out / analysis, name) if analysis in analyses else None
        if tests is not None and column in tests:
            settings = folders.read_json(out / analysis / MANIFEST)["settings"]
            tests = tests.query(rows) if rows else tests
            below = tests[column] < settings.get("q_threshold", COUNTED_Q)
            found.setdefault(label, set()).update(tests.loc[below, "feature"])
    return found


@lru_cache(maxsize=1)
def _read(project: Project, folder: Path, written: int) -> tuple[Result, FeatureList, list[str]]:
    """The index is written again as each analysis ends. `written` tells results apart."""
    fit, flagged = Result.load(folder), flagged_caution(project.study, project.settings.quality)
    return fit, FeatureList.of(fit, INDEX_BYTES), flagged
