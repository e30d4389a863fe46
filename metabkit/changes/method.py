"""Ask a design's questions of every feature, and gather the answers in one list."""

from typing import Any

import numpy as np
import pandas as pd

from metabkit.changes import (
    asca,
    enrichment,
    findings,
    pathway_findings,
    pathway_tests,
    patterns,
    power,
    summaries,
)
from metabkit.changes.classes import class_tables
from metabkit.changes.comparisons import Comparison, LevelContrasts, comparisons
from metabkit.changes.contrast_weights import weights_of
from metabkit.changes.contrasts import contrast_table
from metabkit.changes.covariates import design_of
from metabkit.changes.fitted_levels import FittedLevels, log2_values
from metabkit.changes.result import Result
from metabkit.changes.settings import Settings
from metabkit.changes.testing import run_tests
from metabkit.core.errors import InputError
from metabkit.core.options import DEFAULT_SEED, lists_settings
from metabkit.core.study import Study
from metabkit.inference.hypotheses import Questions, Unanswerable
from metabkit.pathways.collection import Pathways
from metabkit.preprocessing.steps import ensure_preprocessed

NAME = "The list of changes"


@lists_settings(Settings)
def fit(
    study: Study,
    pathways: Pathways | None = None,
    *,
    settings: Settings | None = None,
    seed: int = DEFAULT_SEED,
    **options: Any,
) -> Result:
    """Find the features that differ between groups, respond to a treatment, or change over time.

    Parameters
    ----------
    study
        Needs groups, times or a dose. Terms that normalization removed are allowed for.
    pathways
        Sets of features to test as wholes, from `metabkit.load_pathways`.
    settings, options
        A `Settings`, and single settings laid over it: ``fit(study, q_threshold=0.1)``.
    seed
        For the patterns, ASCA's bands and the power. The tests and the list do not depend on it.

    Returns
    -------
    Result
        ``ranked()`` is the list, and ``tests`` has a row per feature, question and comparison.

    Notes
    -----
    Each feature has a mean for every group and time, and a random level for every subject. Sizes
    and ``p_model`` come from that mixed model. ``p`` combines moderated t-tests of steps, peaks and
    ramps in it, whose variances are taken among subjects: `metabkit.inference.engine` has the
    formulas. q is Benjamini and Hochberg's, within each question.

    References
    ----------
    Smyth GK (2004). Statistical Applications in Genetics and Molecular Biology 3:3.

    Bell RM, McCaffrey DF (2002). Survey Methodology 28:169–181.

    Liu Y, Xie J (2020). Journal of the American Statistical Association 115:393–402.

    Examples
    --------
    >>> import metabkit as mk
    >>> fit = mk.changes.fit(mk.load(mk.datasets.fetch("demo"), normalized=True))
    >>> fit.ranked()["kind"].iloc[0]
    'response'
    """
    study = ensure_preprocessed(study)
    settings = Settings.resolve(settings, options)
    levels, asked = _plan(study, settings)
    design = levels.design
    features = study.values.columns.to_numpy(dtype=object)
    values, limits = log2_values(study, design)
    members, reactions = pathway_tests.member_tables(pathways, study.values.columns)
    sets = pathway_tests.Membership.of(members, study.values.columns)
    tables = run_tests(levels, asked, features, values, limits, sets, np.log2(settings.min_fold))
    tested = pd.Index(features[tables.notes == ""])
    notes = [note or None for note in tables.notes]
    by_group, by_subject = summaries.summary_tables(study, design, settings)
    return Result(
        settings=settings,
        seed=seed,
        study=study,
        findings=[],
        warnings=[],
        methods="",
        references=[*findings.REFERENCES, *pathway_findings.references(pathways)],
        source_cautions=list(pathways.cautions) if pathways else [],
        tests=tables.tests,
        estimates=tables.estimates,
        features=pd.DataFrame(),
        listed=pd.DataFrame({"feature": features, "note": notes}),
        questions=tables.questions,
        pathways=enrichment.with_enrichment(
            tables.pathways,
            enrichment.enriched_p(design, asked, values, limits, sets.matrix),
        ),
        **class_tables(study, design, asked, values, limits),
        contrasts=contrast_table(study, design, settings),
        summaries=by_group,
        subject_summaries=by_subject,
        members=members,
        reactions=reactions,
        patterns=pd.DataFrame(columns=patterns.COLUMNS),
        planted=pd.DataFrame(columns=power.COLUMNS),
        inputs=dict(pathways.inputs) if pathways else {},
        **asca.decompose(FittedLevels.of(study, design, tables.estimates, tested), tested, seed),
    ).with_thresholds()


def check(study: Study, pathways: Pathways | None = None, *, settings: Settings) -> None:
    """Raise `InputError` if the design can answer none of the questions."""
    _plan(ensure_preprocessed(study), settings)


def _plan(study: Study, settings: Settings) -> tuple[LevelContrasts, list[Comparison]]:
    levels = LevelContrasts(design_of(study, settings, NAME))
    weights_of(study, levels.design, settings)  # a wrong name is refused before anything is fitted
    if settings.summaries:
        summaries.window(levels.design)
    if settings.min_fold > 1 and study.log_base is None:
        raise InputError(
            "min_fold: a fold change needs logarithms, and this study holds none. Leave it out, "
            "or set preprocess: {log: 2}."
        )
    asked = comparisons(levels)
    ask = Questions(levels.design.without_replicates()[1])
    reasons: dict[str, None] = {}
    for comparison in asked:
        try:
            comparison.hypothesis(ask)
        except Unanswerable as reason:
            reasons[f"{comparison.question}, because {reason}"] = None
        else:
            return levels, asked
    if not asked:
        raise InputError(
            f"{NAME} needs two groups, two times or a dose. Name their columns in the study file, "
            "as in columns: {group: Diet, time: Day}. quality needs no design."
        )
    advice = [f"This design can answer no question: not {'; not '.join(reasons)}."]
    if levels.design.removed.size:
        advice.append("If each cage or batch holds one group, read normalize's comparisons.")
    advice.append(
        "Check columns: {subject: ...}, or pool groups with groups: {name: [A, B]}. quality and "
        "study.plot show the data without a test."
    )
    raise InputError(" ".join(advice))
