"""Fitting DPPCA: the six published steps, and the tests that say what changes over time."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from metabkit.core import parallel
from metabkit.core.errors import require_known
from metabkit.core.options import DEFAULT_SEED, lists_settings
from metabkit.core.study import Study
from metabkit.dppca.panels import PanelData, components_above_noise, prepare_panels, spectrum
from metabkit.dppca.settings import Settings
from metabkit.preprocessing.steps import ensure_preprocessed

if TYPE_CHECKING:
    import pymc as pm

    from metabkit.dppca.result import Result
    from metabkit.dppca.tables import IdentifiedFit


def check(study: Study, *, settings: Settings) -> int:
    """The number of study samples that `fit` will use. Raises `InputError` if it would refuse."""
    course, panels, _ = prepare_panels(ensure_preprocessed(study), settings)
    return int(course.samples_in[panels[0].visited].sum())


def suggest_components(study: Study, *, settings: Settings | None = None, **options: Any) -> int:
    """How many components stand above the noise at a typical time. This takes no sampling.

    Parameters
    ----------
    study, settings, **options
        As for `fit`. Of the settings, only ``center`` and ``scale`` matter.

    Returns
    -------
    int
        At least one.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.dppca.suggest_components(mk.dppca.simulate(components=2).study)
    2
    """
    settings = Settings.resolve(settings, {**options, "components": 1, "by_group": False})
    course, panels, _ = prepare_panels(ensure_preprocessed(study), settings)
    return max(1, components_above_noise(spectrum(panels[0], course.times)))


@lists_settings(Settings)
def pymc_model(
    study: Study,
    *,
    settings: Settings | None = None,
    seed: int = DEFAULT_SEED,
    group: str | None = None,
    **options: Any,
) -> "pm.Model":
    """The model that `fit` samples, in PyMC, to draw from, change or sample yourself.

    Parameters
    ----------
    study, settings
        As for `fit`.
    seed
        Accepted as in `fit`. Building the model takes no random numbers.
    group
        The group to model alone. By default, all groups together.

    Returns
    -------
    pymc.Model
        With the variables ``mean_log_variance``, ``persistence``, ``innovation_variance``,
        ``log_variance`` and ``loadings``, and ``depth`` if values are censored. The scores are
        integrated out. The observed ``x`` is time × series × feature, centred, and divided by
        one number so that its average variance is 1.

    Examples
    --------
    >>> import metabkit as mk
    >>> model = mk.dppca.pymc_model(mk.dppca.simulate(features=10).study, components=1)
    >>> model.coords["parameter"]
    ('noise', 'PC1')
    """
    from metabkit.dppca.model import build_model

    settings = Settings.resolve(settings, {**options, "by_group": group is not None})
    course, panels, _ = prepare_panels(ensure_preprocessed(study), settings)
    if group is not None:
        require_known(group, course.groups, "group")
    panel = next((alone for alone in panels[1:] if alone.name == group), panels[0])
    return build_model(panel, settings, {"time": course.times, "feature": course.features})


@lists_settings(Settings)
def fit(
    study: Study, *, settings: Settings | None = None, seed: int = DEFAULT_SEED, **options: Any
) -> "Result":
    """Fit dynamic probabilistic PCA to all groups together and to each alone.

    Parameters
    ----------
    study
        Needs two or more times that samples share. Values may be missing or censored, visits may
        be missed, and each time may have its own subjects.
    settings
        A `Settings`. Single settings are laid over it: ``fit(study, components=3)``.
    seed
        The same seed gives the same numbers on any number of cores.

    Returns
    -------
    Result
        Scores, loadings, persistence and the tests of change over time, with their charts.

    Notes
    -----
    For subject i at time t, with loadings W and scores u::

        x_it = W_t u_it + e_it,    u_it ~ N(0, diag(exp λ_t)),    e_it ~ N(0, exp(η_t) I)

    Each log variance, η and every λ, follows a stationary AR(1) process, whose coefficient is its
    persistence. Each draw of W_t is rotated to the maximum-likelihood PPCA of its time. The tests
    of change over time are made on the features themselves, and do not depend on the components.

    References
    ----------
    Nyamundanda G, Gormley IC, Brennan L (2014). A dynamic probabilistic principal components model
    for the analysis of longitudinal metabolomics data. Journal of the Royal Statistical Society,
    Series C 63, 763–782.

    Examples
    --------
    >>> import metabkit as mk
    >>> truth = mk.dppca.simulate(times=4, features=30, influential=1)
    >>> fit = mk.dppca.fit(truth.study, by_group=False)
    >>> truth.influential[0] in set(fit.influential["feature"])
    True
    """
    from metabkit.dppca import findings, persistence, predictive, tables, trends
    from metabkit.dppca.result import Result

    settings = Settings.resolve(settings, options)
    study = ensure_preprocessed(study)
    course, panels, cautions = prepare_panels(study, settings)
    sampling, checking = np.random.SeedSequence(seed).spawn(2)
    stored = tables.draws_to_store(course, len(panels), settings)
    fits = sample_and_identify(panels, settings, stored, sampling)

    rotations, alignment = tables.align(fits[0], course, settings)
    tree = tables.posterior_tree(fits, course, rotations, stored)
    posterior = tree["posterior"].to_dataset()
    jobs = [
        partial(predictive.covariance_check, each.panel, each.draws, course.times, settings, child)
        for each, child in zip(fits, checking.spawn(len(fits)), strict=True)
    ]
    jobs.append(partial(tables.diagnostics_table, posterior))
    *checks, diagnostics = parallel.run(
        jobs, label="Checking the fit", total=sum(len(each.at) for each in fits)
    )

    influential = tables.influential_table(fits, course)
    # A group's influential features come from its own fit, or else from that of all groups.
    source = {g: g if len(fits) > 1 else panels[0].name for g in course.groups}
    leaders = influential[influential["fit"].isin(source.values())]
    picked = set(zip(leaders["fit"], leaders["feature"], strict=True))
    trend = trends.trend_table(course, settings)
    pairs = zip(trend["group"].map(source), trend["feature"], strict=True)
    trend["influential"] = [pair in picked for pair in pairs]
    comparison = trends.comparison_table(course)
    comparison["influential"] = comparison["feature"].isin(leaders["feature"])

    untested = {
        name: dict(zip(table["group"], table.pop("untested"), strict=True))
        for name, table in {"trends": trend, "comparisons": comparison}.items()
    }

    result = Result(
        settings=settings,
        seed=seed,
        study=study,
        findings=[],
        warnings=[],
        methods="",
        references=findings.REFERENCES,
        scores=tables.score_table(posterior, course),
        loadings=tables.loading_table(fits, course),
        influential=influential,
        persistence=persistence.persistence_table(
            posterior["persistence"], settings.persistence_prior
        ),
        variances=tables.variance_table(posterior, influential),
        trends=_strongest_first(trend),
        comparisons=_strongest_first(comparison),
        curves=trends.curve_table(course, list(leaders["feature"].unique()), settings, seed),
        spectrum=spectrum(panels[0], course.times),
        alignment=alignment,
        covariance=pd.concat(checks, ignore_index=True),
        diagnostics=diagnostics,
        posterior=tree,
    )
    return findings.with_findings(result, course, [each.draws for each in fits], cautions, untested)


def sample_and_identify(
    panels: Sequence[PanelData],
    settings: Settings,
    stored: np.ndarray,
    seed: np.random.SeedSequence,
) -> "list[IdentifiedFit]":
    """Run the chosen engine on each panel, and identify the draws at each time."""
    from metabkit.dppca.draws import identify
    from metabkit.dppca.tables import IdentifiedFit

    if settings.engine == "gibbs":
        from metabkit.dppca.gibbs import sample as engine
    else:
        from metabkit.dppca.model import sample as engine

    draws = engine(panels, settings, seed.spawn(len(panels)))
    jobs = [
        partial(identify, panel, drawn, t, settings, stored, seed.spawn(1)[0])
        for panel, drawn in zip(panels, draws, strict=True)
        for t in panel.used
    ]
    total = len(jobs) * settings.chains * settings.draws
    done = iter(parallel.run(jobs, label="Drawing loadings", total=total))
    return [
        IdentifiedFit(panel, drawn, {t: next(done) for t in panel.used})
        for panel, drawn in zip(panels, draws, strict=True)
    ]


def _strongest_first(tests: pd.DataFrame) -> pd.DataFrame:
    """Influential features, then the others, each by rising p."""
    return tests.sort_values(["influential", "p"], ascending=[False, True], ignore_index=True)
