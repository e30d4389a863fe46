"""What opens ``index.html``: the list of what changed, set beside the other analyses' tables."""

from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from markupsafe import Markup

from metabkit.changes.ranking import comparison_names
from metabkit.changes.result import Result
from metabkit.core.analysis import ANALYSES
from metabkit.project.opening import Project
from metabkit.quality.flags import flagged_caution
from metabkit.report import folders
from metabkit.report.display import table
from metabkit.report.list_page import INDEX_BYTES, FeatureList
from metabkit.report.own_questions import question_tables
from metabkit.results import DEFAULT_Q, MANIFEST

_ROWS = 5  # of each contrast


class Overview(NamedTuple):
    """The lists as HTML, and a caution if they rest on flagged samples."""

    questions: Markup
    features: Markup
    pathways: Markup
    classes: Markup
    class_unit: str
    cautions: list[str]


def build_overview(project: Project, out: Path, analyses: Collection[str]) -> Overview:
    """What changed, beside the results of `analyses`."""
    folder = out / "changes"
    fit, listed, flagged = _read(project, folder, (folder / MANIFEST).stat().st_mtime_ns)
    icarh = folders.read_result_table(out / "icarh", "pathways") if "icarh" in analyses else None
    features = listed.html(found_by(out, analyses), gallery=True)
    return Overview(
        Markup(question_tables(fit, rows=_ROWS, cite=False).html),
        features,
        _pathways(fit, icarh),
        _classes(fit),
        "the study's units" if fit.study.log_base is None else "log2 units, where 1 is a doubling",
        flagged,
    )


def _pathways(fit: Result, icarh: pd.DataFrame | None) -> Markup:
    """The pathways whose levels changed, with iCARH's verdict on their correlation."""
    if fit.pathways.empty or (found := fit.ranked_pathways(icarh)).empty:
        return Markup()
    early = found["differed_at_start"].map({True: " (differed at the start)", False: ""})
    found = found.assign(kind=found["kind"] + early, groups=comparison_names(found))
    found["stands_out"] = found["stands_out"].map({True: "yes", False: ""})
    names = {
        "stands_out": "stands out",
        "found_alone": "found alone",
        "correlation": "correlation (iCARH)",
    }
    columns = ["pathway", "kind", "groups", "direction", "q", "members", *names]
    return Markup(table(found.filter(columns).rename(columns=names)).html)


def _classes(fit: Result) -> Markup:
    if (found := fit.ranked_classes()).empty:
        return Markup()
    found = found.assign(groups=comparison_names(found)).rename(columns={"lipid_class": "class"})
    columns = ["class", "measure", "kind", "groups", "time", "estimate", "lower", "upper", "q"]
    return Markup(table(found[columns].dropna(axis=1, how="all")).html)


def found_by(out: Path, analyses: Collection[str]) -> dict[str, set[str]]:
    """The features that each of the other analyses found to change, at its own threshold."""
    found: dict[str, set[str]] = {}
    for analysis, record in ANALYSES.items():
        if analysis == "changes" or analysis not in analyses:
            continue
        settings = folders.read_json(out / analysis / MANIFEST).get("settings", {})
        limit = settings.get("q_threshold", DEFAULT_Q)
        for claim in record.claims:
            if claim.of_change and claim.unit == "feature":
                rows = claim.passing(folders.read_result_table(out / analysis, claim.table), limit)
                if rows is not None:
                    found.setdefault(claim.label, set()).update(rows["feature"])
    return found


@lru_cache(maxsize=1)
def _read(project: Project, folder: Path, written: int) -> tuple[Result, FeatureList, list[str]]:
    """The index is written again as each analysis ends. `written` tells results apart."""
    fit = Result.load(folder)
    flagged = flagged_caution(project.study, project.settings.quality)
    return fit, FeatureList.of(fit, INDEX_BYTES), flagged
