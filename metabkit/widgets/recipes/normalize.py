"""The panel of normalization: MetabR's menu."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from metabkit.normalize import terms
from metabkit.normalize.result import Result
from metabkit.normalize.settings import SCREEN_FIELDS, Settings
from metabkit.project.opening import Project
from metabkit.widgets.editors import Editor, Several
from metabkit.widgets.elements import Figure
from metabkit.widgets.recipe import Page, Recipe, chart_page, column_labels


class Normalize(Recipe):
    title = "Normalization"
    main = ("fixed", "random")
    live = SCREEN_FIELDS
    live_title = "Which differences to list. These need no new fit."
    labels: ClassVar = {
        "fixed": "Remove amounts or kinds",
        "random": "Remove batches",
        "categorical": "Numbers that are labels",
        "screen": "Screen by",
        "q_threshold": "Limit for p or q",
        "fold_change": "Fold change",
        "kegg_column": "Column of KEGG ids",
        "engine": "Solver",
    }
    choices: ClassVar = {
        "screen": {
            "q": "q-value",
            "p": "p-value",
            "fold": "fold change",
            "q_and_fold": "q and fold change",
            "p_and_fold": "p and fold change",
        },
        "test": {"mixed": "mixed model", "tukey": "Tukey, as in MetabR"},
    }

    def editors(self, project: Project, settings: Settings) -> dict[str, Editor]:
        columns = column_labels(project.raw)
        return {name: Several(columns) for name in ("fixed", "random", "categorical")}

    def preview(self, project: Project, settings: Settings) -> Figure:
        study = project.study
        models = terms.build_terms(study, settings)
        kinds = {"slope": "a straight line", "levels": "a mean for each level"}
        rows = [
            (name, "compared", "a mean for each")
            for name in ("group", "time")
            if name in study.design
        ]
        for term in (*models[0].fixed, *models[0].tested):
            action = "removed" if term.removed else "allowed for"
            rows.append((term.name, action, kinds.get(term.kind, "a random shift for each level")))
        text = "The model that each feature gets:"
        if not settings.sample_columns():
            text = f"Nothing is removed until you choose a column. {text}"
        notes = list(dict.fromkeys(note for model in models for note in model.cautions))
        return Figure(
            text, table=pd.DataFrame(rows, columns=["Column", "Is", "By"]), cautions=notes
        )

    def recut(self, result: Result, values: Mapping[str, Any]) -> Result:
        return result.with_thresholds(**values)

    def pages(self, result: Result, fits: Sequence[Result]) -> list[Page]:
        evidence = result.contrasts.groupby("feature", sort=False)["p_mixed"].min()
        names = [*evidence.sort_values(kind="stable").index, *result.study.values.columns]
        features = {"Feature, strongest first": {name: name for name in names}}

        def feature(name: str) -> Figure:
            return Figure(charts=[result.plot_means(name), result.plot_confounders(name)])

        return [
            Page("Differences", lambda: _listed(result)),
            Page("Browse features", feature, features),
            chart_page("Volcano plot", result.plot_volcano),
            chart_page("What was removed", result.plot_variance),
            chart_page("Samples before and after", result.plot_pca),
        ]


def _listed(result: Result) -> Figure:
    table = result.screened
    test = result.settings.test
    table = table.assign(time=table["time"].map(result.study.time_label, na_action="ignore"))
    names = {
        "feature": "Feature",
        "group": "Group",
        "reference": "Against",
        "time": "Time",
        "fold": "Fold change",
        "fold_lower": "From",
        "fold_upper": "To",
        f"p_{test}": "p",
        f"q_{test}": "q",
    }
    table = table[list(names)].rename(columns=names).dropna(axis=1, how="all")
    return Figure(result.screen_text, table=table)


RECIPE = Normalize()
