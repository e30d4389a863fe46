"""The panel of DPPCA."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import altair as alt
import numpy as np

from metabkit import charts
from metabkit.core.priors import Normal, Prior
from metabkit.dppca.panels import components_above_noise, prepare_panels, spectrum
from metabkit.dppca.settings import Settings
from metabkit.project.opening import Project
from metabkit.widgets import density
from metabkit.widgets.elements import Figure
from metabkit.widgets.recipe import Page, Recipe, chart_page

if TYPE_CHECKING:
    from metabkit.dppca.result import Result


class Dppca(Recipe):
    title = "DPPCA"
    main = ("components", "scale", "center")
    priors = ("persistence_prior", "innovation_prior", "loading_sd")
    labels: ClassVar = {
        "center": "Centring",
        "scale": "Scaling",
        "align": "Axes of the trajectories",
        "by_group": "Fit each group too",
        "influential": "Influential features",
        "max_degree": "Highest degree of a trend",
        "persistence_prior": "Persistence",
        "innovation_prior": "Change of variance between times",
        "noise_mean_prior": "Level of the noise",
        "score_mean_prior": "Level of a component",
        "loading_sd": "Loadings",
        "subject_prior": "Differences between subjects",
    }
    choices: ClassVar = {"center": {"once": "once, over all times", "time": "at each time"}}

    def preview(self, project: Project, settings: Settings) -> Figure:
        course, panels, _ = prepare_panels(project.normalized, settings)
        table = spectrum(panels[0], course.times)
        suggested = max(1, components_above_noise(table))
        table = table[table["component"] <= max(8, settings.components + 2, suggested + 2)]
        table = table.groupby("component", as_index=False)["share"].median()
        kinds = ["fitted", "left as noise"]
        table["kind"] = np.where(table["component"] <= settings.components, *kinds)
        chart = (
            alt.Chart(table, width=360, height=190)
            .mark_bar()
            .encode(
                alt.X("component:O", title="Component", axis={"labelAngle": 0}),
                alt.Y("share:Q", title="Share of variation", axis={"format": "%"}),
                alt.Color(
                    "kind:N",
                    title=None,
                    scale={"domain": kinds, "range": [charts.BLUE, charts.GREY]},
                    legend={"orient": "top"},
                ),
            )
        )
        hint = f"Ordinary PCA at a typical time. Suggested number of components: {suggested}."
        return Figure(charts=[charts.finish(chart, "What each component holds", hint)])

    def prior_figure(self, name: str, project: Project, settings: Settings) -> Figure:
        def loadings(chosen: Settings) -> Prior:
            return Normal(mean=0, sd=chosen.loading_sd)

        return density.figure(loadings(settings), loadings(Settings.parse({})), self.label(name))

    def pages(self, result: "Result", fits: Sequence["Result"]) -> list[Page]:
        return [
            chart_page("Trajectories", result.plot_trajectories),
            chart_page("Prior beside posterior", result.plot_persistence),
            chart_page("Influential features", result.plot_influential),
            chart_page("Trends", result.plot_curves),
            chart_page("Model check", result.plot_covariance),
        ]


RECIPE = Dppca()
