"""The panel of iCARH."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

from metabkit.core.priors import Normal, Prior
from metabkit.core.wording import count
from metabkit.icarh import criteria, prior, prior_charts, shrinkage
from metabkit.icarh.settings import Settings
from metabkit.icarh.specification import specify
from metabkit.project.opening import Project
from metabkit.widgets import density
from metabkit.widgets.editors import Choice, Editor
from metabkit.widgets.elements import Figure
from metabkit.widgets.recipe import Page, Recipe, chart_page

if TYPE_CHECKING:
    from metabkit.icarh.result import Result

_TAU = {"tau", "shrunk_share", "compare_tau"}
_COLUMNS = {
    "tau": "τ",
    "waic": "WAIC",
    "loo": "LOO",
    "loo_difference": "LOO above the best",
    "difference_se": "Its standard error",
}


class Icarh(Recipe):
    title = "iCARH"
    main = ("tau", "shrunk_share", "treatment_start")
    priors = ("pathway_prior", "treatment_prior", "treatment_variation")
    unchecked = ("tau", "shrunk_share")
    rivals: ClassVar = {"tau": "shrunk_share", "shrunk_share": "tau"}
    fits_kept = 8
    labels: ClassVar = {
        "tau": "Shrinkage τ",
        "shrunk_share": "Or: the share to shrink away",
        "treatment_start": "The treatment can act",
        "preset": "Version of the model",
        "bounds": "Limits of pathway correlation",
        "temporal": "Dependence between visits",
        "treatment": "Kind of treatment",
        "treatment_variation": "Change of an effect over time",
        "treatment_by_time": "An effect at each time",
        "compare_tau": "Other τ for the report",
        "keep_latent": "Keep all draws",
        "pathway_prior": "Dependence within a pathway",
        "treatment_prior": "Treatment effects",
        "intercept_prior": "Level of a feature",
        "subject_prior": "Differences between subjects",
        "noise_prior": "Noise",
        "temporal_prior": "Carry-over between visits",
        "latent_prior": "Latent time course",
        "shrinkage_prior": "Size of omic associations",
        "omic_step_prior": "Missing omic values",
    }

    def editors(self, project: Project, settings: Settings) -> dict[str, Editor]:
        study = project.study
        start = settings.treatment_start
        times = sorted({*(study.visits or study.times), *([] if start is None else [start])})
        labels: dict[float | None, str] = {None: "at all times"}
        labels.update({time: f"from time {study.time_label(time)}" for time in times})
        return {"treatment_start": Choice(labels)}

    def preview(self, project: Project, settings: Settings) -> Figure:
        tau = shrinkage.resolved_tau(settings)
        chart = prior_charts.shrinkage_chart(tau, settings.shrinkage_prior.scale)
        text = (
            "Most features have no link with most variables of the second omic. τ says how "
            "firmly the model pulls weak links to zero."
        )
        cautions = []
        if settings.shrunk_share is not None:
            cautions.append(f"The share sets τ to {tau:.3g}, until you move the τ slider.")
        if project.study.omics is None:
            cautions.append("This study has no second omic, so τ does not change its results.")
        return Figure(text, [chart], cautions=cautions)

    def resolved_priors(self, project: Project, settings: Settings) -> Mapping[str, Prior]:
        return prior.resolved_priors(project.normalized, project.pathways, settings)

    def prior_figure(self, name: str, project: Project, settings: Settings) -> Figure:
        if name == "pathway_prior":
            return Figure(charts=[prior_charts.pathway_prior_chart(settings)])
        sd = specify(project.normalized, project.pathways, settings).treatment.variation
        if not sd:
            return Figure(
                "With this study and these settings, an effect does not vary around a mean."
            )
        return density.figure(Normal(mean=0, sd=sd), Normal(mean=0, sd=1), self.label(name))

    def predictive(self, project: Project, settings: Settings) -> Figure:
        seed = project.settings.seed
        table = prior.prior_predictive(project.normalized, project.pathways, settings, seed)
        return Figure(charts=[prior_charts.prior_predictive_chart(table).properties(columns=3)])

    def pages(self, result: "Result", fits: Sequence["Result"]) -> list[Page]:
        return [
            chart_page("Treatment effects", result.plot_treatment),
            chart_page("Pathways", result.plot_pathways),
            chart_page("Omic associations", result.plot_associations),
            Page("Compare τ", lambda: _compared(result, fits)),
        ]


def _compared(result: "Result", fits: Sequence["Result"]) -> Figure:
    """The kept fits that differ from `result` in τ alone."""
    if result.associations.empty:
        return Figure("τ plays no part without a second omic.")
    rest = result.settings.model_dump(exclude=_TAU)
    alike = [fit for fit in fits if fit.settings.model_dump(exclude=_TAU) == rest]
    notes = []
    if others := len(fits) - len(alike):
        notes.append(f"Left out, since they differ in more than τ: {count(others, 'kept fit')}.")
    by_tau = dict(sorted({shrinkage.resolved_tau(f.settings): f for f in alike}.items()))
    if len(by_tau) > 1:
        table = criteria.compare(list(by_tau.values()))
        text = "Lower is better. Set τ back to one of these values to see its results again."
    else:
        table = result.comparison
        text = f"Move τ and press Fit again: the last {Icarh.fits_kept} fits are kept and compared."
    level = result.settings.q_threshold
    found = {tau: (fit.associations["q"] < level).sum() for tau, fit in by_tau.items()}
    shown = table[list(_COLUMNS)].rename(columns=_COLUMNS)
    shown[f"Associations at q < {level:g}"] = [str(found.get(tau, "")) for tau in table["tau"]]
    for warning, rows in table[table["warning"] != ""].groupby("warning", sort=False):
        notes.append(f"τ = {', '.join(rows['tau'].map('{:.3g}'.format))}: {warning}")
    chart = [prior_charts.comparison_chart(table)] if len(table) > 1 else []
    return Figure(text, chart, shown, notes)


RECIPE = Icarh()
