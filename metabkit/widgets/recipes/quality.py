"""The panel of the first look."""

from collections.abc import Sequence
from typing import ClassVar

from metabkit.project.opening import Project
from metabkit.quality import charts, flags
from metabkit.quality.result import Result
from metabkit.quality.settings import Settings
from metabkit.widgets.editors import Choice, Editor
from metabkit.widgets.elements import Figure
from metabkit.widgets.recipe import Page, Recipe, chart_page, feature_page


class Quality(Recipe):
    title = "A first look"
    main = ("outlier_sds", "outlier_fold")
    labels: ClassVar = {
        "outlier_sds": "How unusual an outlier is",
        "outlier_fold": "Smallest factor that counts",
        "sparse_share": "Nearly empty below",
        "swap_ratio": "How clear a swap is",
    }

    def editors(self, project: Project, settings: Settings) -> dict[str, Editor]:
        numbers = project.study.samples.select_dtypes("number")
        names = [name for name in [*numbers, settings.run_order] if name not in (None, "time")]
        return {"run_order": Choice({None: "by its name"} | {name: name for name in names})}

    def preview(self, project: Project, settings: Settings) -> Figure:
        samples = flags.flag_samples(project.study, settings).samples
        flagged = samples.loc[samples["flag"] != "", ["sample", "flag", "reason"]]
        text = f"These choices flag {len(flagged):,} of {len(samples):,} samples."
        return Figure(text, table=flagged.rename(columns=str.capitalize))

    def pages(self, result: Result, fits: Sequence[Result]) -> list[Page]:
        names: list[str | None] = [*charts.colour_columns(result.study)] or [None]
        columns = {name: str(name) for name in names}
        return [
            feature_page(result.study),
            Page("PCA", lambda by: Figure(charts=[result.plot_pca(by)]), {"Colour by": columns}),
            chart_page("Outliers", result.plot_outliers),
            chart_page("Swaps", result.plot_swaps),
            chart_page("Missing values", result.plot_missing),
            chart_page("Totals", result.plot_totals),
            chart_page("Drift", result.plot_drift),
        ]


RECIPE = Quality()
