"""The panel of PLS selection."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.core.study import DESIGN
from metabkit.pls import findings, problems
from metabkit.pls.result import Result
from metabkit.pls.settings import THRESHOLDS, Settings
from metabkit.project.opening import Project
from metabkit.widgets.editors import Checkboxes, Choice, Editor
from metabkit.widgets.elements import Figure
from metabkit.widgets.recipe import Page, Recipe, chart_page

_MODELS = {
    1: "1: the groups differ overall",
    2: "2: a response over time, in any group",
    3: "3: the groups differ at the response times",
    4: "4: the groups' whole series differ",
    5: "5: group and time, on whole series",
}


class Pls(Recipe):
    title = "PLS selection"
    main = ("model", "response_times")
    live = THRESHOLDS
    live_title = "Where to cut the list. These need no new fit."
    labels: ClassVar = {
        "model": "What to look for",
        "max_components": "Most components",
        "recenter": "Centre each resample",
        "resample": "What to resample",
        "stratify": "Keep group sizes",
        "permute_within": "Shuffle the groups within",
        "q_threshold": "Limit for q",
        "vip_threshold": "VIP threshold",
        "vip_sds": "VIP safety margin",
    }
    choices: ClassVar = {"model": _MODELS}

    def editors(self, project: Project, settings: Settings) -> dict[str, Editor]:
        study = project.study
        labels: dict[Any, str] = {
            time: study.time_label(time) for time in study.visits or study.times
        }
        # A time keeps the spelling that it came in, and one that the study lacks can be unticked.
        for written in settings.response_times or ():
            if written not in labels:
                text = written if isinstance(written, str) else f"{written:.10g}"
                labels = {(written if label == text else t): label for t, label in labels.items()}
                labels.setdefault(written, text)
        columns = [name for name in study.samples if name not in (*DESIGN, "qc")]
        strata = {None: "all subjects together"} | {
            name: name for name in [*columns, settings.permute_within] if name is not None
        }
        times = list(study.visits or study.times)
        automatic = times[1:-1] or times[1:]

        def pack(ticked: list[Any]) -> list[Any] | None:
            as_before = settings.response_times is None and ticked == automatic
            return None if as_before else ticked or None

        return {
            "response_times": Checkboxes(labels, pack, automatic),
            "permute_within": Choice(strata),
        }

    def preview(self, project: Project, settings: Settings) -> Figure:
        study = project.study
        comparisons = problems.plan_comparisons(study, settings)[0]
        first = comparisons[0]
        model = findings.leading_model(settings)
        code = np.where(first.responds & (model in problems.TIMED), settings.response_weight, 1.0)
        lines = {first.group: code}
        if study.groups and study.groups[0] != first.group:
            lines[study.groups[0]] = {2: code, 5: -np.ones_like(code)}.get(model, -code)
        table = pd.DataFrame(lines, pd.Index(first.times, name="time")).rename_axis(columns="group")
        chart = (
            alt.Chart(table.stack().rename("code").reset_index(), width=360, height=170)
            .mark_line(point=True)
            .encode(
                charts.time_axis(study),
                alt.Y("code:Q", title="What the model predicts"),
                charts.colour("group", study.groups or [first.group]).legend(
                    orient="top", columns=2, values=list(lines)
                ),
            )
        )
        hint = ["Features that follow this pattern, or its mirror image, rank highest."]
        if len(comparisons) > 1:
            hint.append("Each other group is compared with the control likewise.")
        title = f"The pattern that model {model} looks for"
        return Figure(charts=[charts.finish(chart, title, hint)])

    def recut(self, result: Result, values: Mapping[str, Any]) -> Result:
        return result.with_thresholds(**values)

    def pages(self, result: Result, fits: Sequence[Result]) -> list[Page]:
        models = [findings.leading_model(result.settings), *result.settings.models]
        menus: dict[str, dict[Any, str]] = {
            "Model": {model: _MODELS[model] for model in models},
            "Group": {group: group for group in result.response_times},
        }

        def page(title: str, plot: Any) -> Page:
            return Page(title, lambda m, g: Figure(charts=[plot(model=m, group=g)]), menus)

        return [
            Page("List", lambda m, g: _listed(result, result.ranked(model=m, group=g)), menus),
            page("Importance (VIP)", result.plot_vip),
            page("Time profiles", result.plot_curves),
            chart_page("Better than chance?", result.plot_permutations),
        ]


def _listed(result: Result, ranked: pd.DataFrame) -> Figure:
    names = {
        "feature": "Feature",
        "q": "q",
        "found": "A finding",
        "vip_mean": "Mean squared VIP",
        "selected": "Passes the VIP rule",
        "difference": "Difference",
    }
    text = (
        f"Of {len(ranked):,} features, {ranked['found'].sum():,} have q below "
        f"{result.settings.q_threshold:g} and {ranked['selected'].sum():,} pass the published VIP "
        "rule, which has no error rate."
    )
    table = ranked.loc[ranked["found"] | ranked["selected"], list(names)]
    return Figure(text, table=table.rename(columns=names))


RECIPE = Pls()
