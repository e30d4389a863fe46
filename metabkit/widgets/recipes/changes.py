"""The panel of what changed."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from metabkit.changes.comparisons import LevelContrasts, comparisons
from metabkit.changes.contrast_findings import SUMMARIES, formula
from metabkit.changes.contrast_weights import weights_of
from metabkit.changes.covariates import design_of
from metabkit.changes.list_page import list_html
from metabkit.changes.result import Result
from metabkit.changes.settings import CARRYOVER, Settings
from metabkit.core.study import Study
from metabkit.core.wording import count, joined, number
from metabkit.project.opening import Project
from metabkit.widgets.contrast_editor import Contrasts, time_labels
from metabkit.widgets.editors import Editor, Several
from metabkit.widgets.elements import Figure
from metabkit.widgets.recipe import Page, Recipe, chart_page, column_labels, feature_page


class Changes(Recipe):
    title = "What changed"
    main = ("covariates", "baseline", "randomised")
    questions = ("contrasts", "summaries")
    live = ("q_threshold",)
    live_title = "Where to cut the list. This needs no new fit."
    labels: ClassVar = {
        "q_threshold": "Limit for q",
        "covariates": "Adjust for",
        "categorical": "Numbers that are labels",
        "missing_covariates": "If a covariate is missing",
        "randomised": "Randomised after baseline",
        "min_fold": "Smallest fold change of interest",
        "contrasts": "Comparisons",
        "summaries": "Areas and peaks",
        "moderate": "Borrow strength across features",
    }
    hints: ClassVar = {
        "covariates": "Held equal in every test. Take “and its course” where it may also alter "
        "how a subject changes over time.",
        "missing_covariates": "The average is the mean of the others, or their mix of categories.",
        "contrasts": "Several groups or times in one line are averaged.",
        "summaries": "Each subject's curve becomes one number, and the groups are compared in it.",
    }
    choices: ClassVar = {
        "missing_covariates": {"refuse": "stop and tell me", "fill": "use the average"},
        "summaries": SUMMARIES,
    }

    def editors(self, project: Project, settings: Settings) -> dict[str, Editor]:
        study = project.raw
        return {
            "covariates": Several(covariate_labels(study), "nothing"),
            "categorical": Several(column_labels(study)),
            "baseline": Several(time_labels(study), "the first time"),
            "contrasts": Contrasts(study),
        }

    def preview(self, project: Project, settings: Settings) -> Figure:
        study = project.normalized
        design = design_of(study, settings)
        asked = [comparison.question for comparison in comparisons(LevelContrasts(design))]
        tests = (
            f"{name} ({count(asked.count(name), 'comparison')})" for name in dict.fromkeys(asked)
        )
        rows = [("Always tested", joined(tests))]
        rows += [(found.name, found.words) for found in weights_of(study, design, settings)]
        rows.append(("The model, for lme4", formula(study, design, settings)))
        return Figure(table=pd.DataFrame(rows, columns=["Question", "Of each feature"]))

    def recut(self, result: Result, values: Mapping[str, Any]) -> Result:
        return result.with_thresholds(**values)

    def pages(self, result: Result, fits: Sequence[Result]) -> list[Page]:
        names = [*result.ranked_pathways()["pathway"], *result.members["pathway"]]

        def pathway(name: str) -> Figure:
            if not name:
                return Figure(charts=[result.plot_pathways()])
            linked = name in set(result.reactions["pathway"])
            plots = [result.plot_members, *[result.plot_network] * linked]
            return Figure(charts=[plot(name) for plot in plots])

        def contrast(name: str) -> Figure:
            rows = result.contrasts[result.contrasts["contrast"] == name]
            return _tests(result, rows, result.study.log_base is not None, result.plot_contrasts())

        def summary(name: str) -> Figure:
            rows = result.summaries[result.summaries["summary"] == name]
            return _tests(result, rows, False, result.plot_summaries())

        asked = []
        if contrasts := {name: name for name in result.settings.contrasts}:
            asked.append(Page("Your comparisons", contrast, {"Comparison": contrasts}))
        if summaries := {name: SUMMARIES[name] for name in result.settings.summaries}:
            asked.append(Page("Areas and peaks", summary, {"Summary": summaries}))
        return [
            *asked,
            Page("List", lambda: Figure(page=list_html(result))),
            chart_page("Sizes", result.plot_list),
            chart_page("Curves", result.plot_curves),
            feature_page(result.study),
            Page(
                "Pathways",
                pathway,
                {"Pathway": {"": "All found", **dict(zip(names, names, strict=True))}},
            ),
            chart_page("Heatmap", result.plot_heatmap),
            *([chart_page("Lipids", result.plot_lipids)] if len(result.lipids) else []),
            chart_page("Patterns", result.plot_patterns),
            Page(
                "Whole study",
                lambda: Figure(charts=[result.plot_variation(), result.plot_components()]),
            ),
            chart_page("Power", result.plot_power),
            chart_page("Evidence and size", result.plot_volcano),
        ]


def covariate_labels(study: Study) -> dict[str, str]:
    """What can be adjusted for: a column's level, or its course too."""
    labels = {}
    timed = len(study.times) > 1
    for name, label in column_labels(study).items():
        labels[name] = label
        if timed and name not in study.values:
            labels[f"{name}:time"] = f"{name}, and its course"
    if study.groups and study.design["group"].groupby(study.units).nunique().max() > 1:
        return {CARRYOVER: "carryover (the treatment before)"} | labels
    return labels


def _tests(result: Result, rows: pd.DataFrame, log2: bool, chart: Any) -> Figure:
    """One question's tests, strongest first, with sizes as folds or in the study's units."""
    rows = rows.dropna(subset="p").sort_values("p", kind="stable")
    sizes = rows[["estimate", "lower", "upper"]]
    shown = (2**sizes if log2 else sizes).map(number)
    table = rows.filter(["feature", "group", "reference"]).rename(columns=str.capitalize)
    table["Fold change" if log2 else "Difference"] = shown["estimate"]
    table["95% interval"] = [f"{low} to {high}" for _, low, high in shown.to_numpy()]
    table = table.assign(p=rows["p"], q=rows["q"])
    scale = "A fold change below 1 is a fall." if log2 else "Differences are in the study's units."
    found = (rows["q"] < result.q_threshold).sum()
    text = f"{found:,} of {count(len(rows), 'test')} have q below {result.q_threshold:g}. {scale}"
    return Figure(text, [chart], table)


RECIPE = Changes()
