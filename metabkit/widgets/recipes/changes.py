"""The panel of what changed."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from metabkit.changes.comparisons import LevelContrasts, comparisons
from metabkit.changes.result import Result
from metabkit.changes.settings import Settings
from metabkit.core.wording import count
from metabkit.inference.design import Design
from metabkit.project.opening import Project
from metabkit.widgets.elements import Figure
from metabkit.widgets.recipe import Page, Recipe, chart_page, feature_page


class Changes(Recipe):
    title = "What changed"
    main = ()
    live = ("q_threshold",)
    live_title = "Where to cut the list. This needs no new fit."
    labels: ClassVar = {"q_threshold": "Limit for q"}

    def preview(self, project: Project, settings: Settings) -> Figure:
        asked = [c.question for c in comparisons(LevelContrasts(Design.of(project.normalized)))]
        parts = [
            f"{name} ({count(asked.count(name), 'comparison')})" for name in dict.fromkeys(asked)
        ]
        return Figure(f"Nothing needs choosing. Every feature is tested for: {', '.join(parts)}.")

    def recut(self, result: Result, values: Mapping[str, Any]) -> Result:
        return result.with_thresholds(**values)

    def pages(self, result: Result, fits: Sequence[Result]) -> list[Page]:
        listed = result.listed[result.listed["kind"] != "none"].drop(columns=["question", "note"])
        names = [*result.ranked_pathways()["pathway"], *result.members["pathway"]]

        def pathway(name: str) -> Figure:
            if not name:
                return Figure(charts=[result.plot_pathways()])
            linked = name in set(result.reactions["pathway"])
            plots = [result.plot_members, *[result.plot_network] * linked]
            return Figure(charts=[plot(name) for plot in plots])

        return [
            Page("List", lambda: Figure(f"{count(len(listed), 'feature')} changed.", table=listed)),
            chart_page("Sizes", result.plot_list),
            chart_page("Curves", result.plot_curves),
            feature_page(result.study),
            Page(
                "Pathways",
                pathway,
                {"Pathway": {"": "All found", **dict(zip(names, names, strict=True))}},
            ),
            chart_page("Patterns", result.plot_patterns),
            Page(
                "Whole study",
                lambda: Figure(charts=[result.plot_variation(), result.plot_components()]),
            ),
            chart_page("Power", result.plot_power),
            chart_page("Evidence and size", result.plot_volcano),
        ]


RECIPE = Changes()
