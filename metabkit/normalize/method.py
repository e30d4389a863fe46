"""Mixed-model normalization and its tests, from a study to a result."""

from functools import partial
from typing import Any

import numpy as np

from metabkit.core.options import DEFAULT_SEED, lists_settings
from metabkit.core.study import Step, Study
from metabkit.core.wording import count, listing
from metabkit.inference.censoring import fill_censored
from metabkit.normalize import findings, screen, tables
from metabkit.normalize.anova import effects_of
from metabkit.normalize.cautions import caution
from metabkit.normalize.estimates import run_tests
from metabkit.normalize.mixed_model import FittedBlock, fit_features, gather, limits_of
from metabkit.normalize.published import CellStatistics
from metabkit.normalize.result import Result
from metabkit.normalize.robust import robust_tests
from metabkit.normalize.settings import Settings
from metabkit.normalize.stages import qc_table, stages
from metabkit.normalize.terms import ModelTerms, build_terms, removed_terms
from metabkit.preprocessing.steps import ensure_preprocessed


@lists_settings(Settings)
def fit(
    study: Study, *, settings: Settings | None = None, seed: int = DEFAULT_SEED, **options: Any
) -> Result:
    """Remove confounders from each feature with a mixed model, and test the groups and times.

    Parameters
    ----------
    study
        Preprocessed with the defaults, if it has not been yet.
    settings
        All settings at once. Single ones, such as ``random=["Day"]``, are laid over them.
    seed
        Recorded with the result. Nothing here is random.

    Returns
    -------
    Result
        ``study`` holds the normalized values, ready for the other analyses, and ``contrasts`` has
        a row per feature, pair of groups and time.

    Notes
    -----
    Each feature is fitted by restricted maximum likelihood as::

        level = mean of the group at the time + fixed terms + random terms + subject terms + noise

    Its normalized values are the data less the estimated fixed and random terms. Group, time and
    the differences between subjects stay. ``p_mixed`` has Satterthwaite's degrees of freedom.

    References
    ----------
    Ernest B, Gooding JR, Campagna SR, Saxton AM, Voy BH (2012). MetabR: an R script for linear
    model analysis of quantitative metabolomic data. BMC Research Notes 5:596.

    Kuznetsova A, Brockhoff PB, Christensen RHB (2017). lmerTest package: tests in linear mixed
    effects models. Journal of Statistical Software 82(13):1-26.

    Examples
    --------
    >>> import metabkit as mk
    >>> study = mk.normalize.simulate(features=10, affected=1).study
    >>> result = mk.normalize.fit(study, fixed=["Mass"], random=["Batch"])
    >>> result.ranked()["feature"][0]
    'M01'
    """
    study = ensure_preprocessed(study)
    settings = Settings.resolve(settings, options)
    models = _models(study, settings)
    design = models[0].design
    features = study.values.columns
    before = study.values.to_numpy()
    effects = effects_of(study, design)
    blocks = fit_features(study, models, settings.engine, partial(run_tests, effects))
    of_comparisons, of_effects = robust_tests(study, models, effects)
    normalized = _normalized(study, models, blocks)
    limits = limits_of(normalized)[design.rows]
    cells = CellStatistics.of(
        design, fill_censored(normalized.values.to_numpy()[design.rows], limits)
    )
    censored = (~np.isnan(limits)).sum(axis=0)
    contrasts, pi0 = tables.contrasts(features, blocks, of_comparisons, cells, study.log_base)
    found = {
        **screen.apply(contrasts, tables.mean_table(features, blocks, cells, censored), settings),
        "effects": tables.effects(features, blocks, of_effects, effects),
        "variances": tables.variance_components(features, blocks),
        "features": tables.diagnostics(features, blocks, cells, before, censored),
        "detection": tables.detection(study, design),
        "qc": qc_table(stages(study, normalized)),
    }
    wording = findings.Findings(normalized, before, models, found, screen.fdr(settings))
    methods = findings.methods_paragraph(normalized, models, found["features"], pi0)
    return Result(
        settings=settings,
        seed=seed,
        study=normalized,
        findings=wording.findings(),
        warnings=[*study.cautions, *wording.warnings()],
        methods=methods,
        references=findings.references(normalized, methods),
        before=before,
        before_limits=None if study.limits is None else study.limits.to_numpy(),
        residuals=gather(blocks, lambda block: block.residuals).T,
        **found,
    )


def check(study: Study, *, settings: Settings) -> int:
    """The number of study samples that `fit` will use. Raises `InputError` where it would."""
    return len(_models(ensure_preprocessed(study), settings)[0].design.rows)


def normalized_study(study: Study, settings: Settings) -> Study:
    """The study that ``fit(...).study`` holds, without the tests."""
    study = ensure_preprocessed(study)
    if not (settings.fixed or settings.random):
        return study
    models = build_terms(study, settings)
    return _normalized(study, models, fit_features(study, models, settings.engine))


def _models(study: Study, settings: Settings) -> list[ModelTerms]:
    screen.kegg_column(study, settings)
    return build_terms(study, settings)


def _normalized(study: Study, models: list[ModelTerms], blocks: list[FittedBlock]) -> Study:
    removed = removed_terms(models)
    if not removed:
        return study
    summary = f"Removed the effects of {removed} from each feature."
    names = study.values.columns
    if len(failed := names[gather(blocks, lambda block: block.problem != "")]):
        summary += (
            f" {count(len(failed), 'feature')} could not be fitted and stayed as given: "
            f"{listing(failed, 5)}."
        )
    unwanted = gather(blocks, lambda block: block.unwanted).T
    kinds = {
        term.name: "slope" if term.kind == "slope" else "levels"
        for model in models
        for term in model.removed
    }
    return study.replace(
        Step("normalize", summary, caution=caution(models), removed=kinds),
        values=study.values - unwanted,
        limits=None if study.limits is None else study.limits - unwanted,
    )
