"""What opens ``index.html``: the list of what changed, set beside the other analyses' tables."""

from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from markupsafe import Markup

from metabkit.changes.list_page import INDEX_BYTES, FeatureList
from metabkit.changes.pathway_findings import ways
from metabkit.changes.ranking import comparison_names
from metabkit.changes.result import Result
from metabkit.core.analysis import ANALYSES
from metabkit.project.opening import Project
from metabkit.quality.flags import flagged_caution
from metabkit.report import folders
from metabkit.report.display import table
from metabkit.report.lists import SIZE_COLUMNS, question_tables
from metabkit.results import MANIFEST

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
    found["direction"] = ways(found)
    found["stands_out"] = found["stands_out"].map({True: "yes", False: ""})
    columns = {name: name for name in ("pathway", "kind", "groups", "direction", "q", "members")}
    columns["stands_out"] = "stands out"
    columns["found_alone"] = "found alone"
    columns["correlation"] = "correlation (iCARH)"
    return Markup(table(found, columns=columns, found=True).html)


def _classes(fit: Result) -> Markup:
    if (found := fit.ranked_classes()).empty:
        return Markup()
    found = found.assign(groups=comparison_names(found))
    columns = {"lipid_class": "class", "measure": "measure", "kind": "kind", "groups": "groups"}
    columns["group_change"] = "first group's change"
    columns["reference_change"] = "second group's change"
    return Markup(table(found, columns=columns | SIZE_COLUMNS, found=True).html)


def found_by(out: Path, analyses: Collection[str]) -> dict[str, set[str]]:
    """The features that each other analysis found to change, by another test than ours."""
    found: dict[str, set[str]] = {}
    for analysis in ANALYSES:
        if analysis == "changes" or analysis not in analyses:
            continue
        for claim, names in folders.found(out / analysis, analysis).items():
            if claim.independent and claim.of_change and claim.unit == "feature":
                found.setdefault(claim.label, set()).update(names)
    return found


@lru_cache(maxsize=1)
def _read(project: Project, folder: Path, written: int) -> tuple[Result, FeatureList, list[str]]:
    """The index is written again as each analysis ends. `written` tells results apart."""
    fit = Result.load(folder)
    flagged = flagged_caution(project.study, project.settings.quality)
    return fit, FeatureList.of(fit, INDEX_BYTES), flagged
