"""Ask a design's questions of every feature, and gather the answers in one list."""

from collections.abc import Sequence
from functools import partial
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
    ranking,
    sizes,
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
from metabkit.core import parallel
from metabkit.core.errors import InputError
from metabkit.core.options import DEFAULT_SEED, lists_settings
from metabkit.core.study import Study
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.hypotheses import Questions, Unanswerable
from metabkit.inference.mixed import MixedFit, block_size
from metabkit.pathways.collection import Pathways
from metabkit.preprocessing.steps import ensure_preprocessed

NAME = "The list of changes"

_KEYS = ("question", "group", "reference")
_NUMBERS = (
    *ranking.SIZE,
    "average",
    "average_lower",
    "average_upper",
    "average_p",
    "start",
    "start_p",
)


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
        Draws the permutations. The same seed gives the same numbers on any number of cores.

    Returns
    -------
    Result
        ``ranked()`` is the list, and ``tests`` has a row per feature, question and comparison.

    Examples
    --------
    >>> import metabkit as mk
    >>> fit = mk.changes.fit(mk.load(mk.datasets.fetch("demo"), normalized=True))
    >>> fit.ranked()["kind"].iloc[0]
    'response'
    """
    study, settings = ensure_preprocessed(study), Settings.resolve(settings, options)
    levels, asked = _plan(study, settings)
    design, features = levels.design, study.values.columns.to_numpy(dtype=object)
    values, limits = log2_values(study, design)
    engine = FeatureTests.of(design, values, limits, seed=seed)

    members, reactions = pathway_tests.member_tables(pathways, study.values.columns)
    sets = pathway_tests.Membership.of(members, study.values.columns)

    def test(comparison: Comparison, tick: parallel.Tick) -> tuple[np.ndarray, np.ndarray, str]:
        tick(0)
        p, unanswered, evidence = engine.answer(comparison.hypothesis)
        of_sets = sets.p(evidence)
        tick(len(features))
        return p, of_sets, unanswered

    def estimate(block: slice, tick: parallel.Tick) -> tuple[Any, ...]:
        tick(0)
        own = values[:, block], None if limits is None else limits[:, block]
        models = dict.fromkeys([levels.model, *(comparison.model for comparison in asked)])
        fits = {model: sizes.fit_model(design, model, *own) for model in models}
        largest = [_sizes(c, fits[c.model], features[block]) for c in asked]
        t = [_t_values(c, fits[c.model]) for c in asked if len(members)]
        tick(len(features[block]))
        whole = fits[levels.model]
        return largest, t, sizes.estimate_table(levels, whole, features[block]), whole.problem

    size = block_size(levels.model.fixed, list(design.random.values()))
    jobs: list[Any] = [partial(test, comparison) for comparison in asked]
    jobs += [partial(estimate, slice(i, i + size)) for i in range(0, len(features), size)]
    done = parallel.run(jobs, label="What changed", total=(len(asked) + 1) * len(features))
    p, of_sets, reasons = zip(*done[: len(asked)], strict=True)
    largest, t, parts, problems = zip(*done[len(asked) :], strict=True)

    notes = np.concatenate(problems)
    supported = np.array([_supported(c, design, values, limits) for c in asked]) & (notes == "")
    tests = _tests(asked, np.where(supported, p, np.nan), largest)
    untested = tests["p"].isna().groupby(tests["feature"]).all()[features].to_numpy()
    notes[untested & (notes == "")] = "too few subjects have a value"
    estimates, names = pd.concat(parts, ignore_index=True), pd.Index(features[notes == ""])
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
        tests=tests,
        estimates=estimates,
        features=pd.DataFrame(),
        listed=pd.DataFrame({"feature": features, "note": [note or None for note in notes]}),
        questions=_questions(design, asked, reasons),
        pathways=enrichment.with_enrichment(
            _pathways(asked, sets, np.array(of_sets), t),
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
        **asca.decompose(FittedLevels.of(study, estimates, names), names, seed),
    ).with_thresholds()


def check(study: Study, pathways: Pathways | None = None, *, settings: Settings) -> None:
    """Raise `InputError` if the design can answer none of the questions."""
    _plan(ensure_preprocessed(study), settings)


def _plan(study: Study, settings: Settings) -> tuple[LevelContrasts, list[Comparison]]:
    levels = LevelContrasts(design_of(study, settings, NAME))
    weights_of(study, levels.design, settings)  # a wrong name is refused before anything is fitted
    if settings.summaries:
        summaries.window(study, levels.design, settings)
    asked, ask = comparisons(levels), Questions(levels.design, 10, DEFAULT_SEED)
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
    cages = "If each cage or batch holds one group, read normalize's comparisons. "
    raise InputError(
        f"This design can answer no question: not {'; not '.join(reasons)}. "
        + cages * bool(levels.design.removed.size)
        + "Check columns: {subject: ...}, or pool groups with groups: {name: [A, B]}. quality and "
        "study.plot show the data without a test."
    )


def _supported(
    comparison: Comparison, design: Design, values: np.ndarray, limits: np.ndarray | None
) -> np.ndarray:
    """Whether each side of the comparison has values of a feature, and one from two subjects.

    Undetected values show a gap, but not whether it changes.
    """
    seen = ~np.isnan(values)
    if limits is not None and comparison.question == "difference":
        seen |= ~np.isnan(limits)
    counts = np.array(
        [
            pd.DataFrame(seen[side]).groupby(design.subject[side]).any().sum().to_numpy()
            for side in comparison.sides or [np.ones(len(seen), dtype=bool)]
        ]
    )
    return (counts.min(axis=0) > 0) & (counts.max(axis=0) > 1)


def _keys(comparison: Comparison) -> dict[str, str | None]:
    return {name: getattr(comparison, name) for name in (*_KEYS, "factor")}


def _sizes(comparison: Comparison, fitted: MixedFit, features: np.ndarray) -> pd.DataFrame:
    columns = {"feature": features, **_keys(comparison), **dict.fromkeys(_NUMBERS, np.nan)}
    return pd.DataFrame(columns | sizes.largest_effects(comparison, fitted))


def _tests(
    asked: list[Comparison], p: np.ndarray, largest: Sequence[list[pd.DataFrame]]
) -> pd.DataFrame:
    q = ranking.q_values(p, np.array([comparison.question for comparison in asked]))
    parts = [block[number] for number in range(len(asked)) for block in largest]
    table = pd.concat(parts, ignore_index=True).assign(p=p.ravel(), q=q.ravel())
    table["direction"] = ranking.direction(table["estimate"])
    return table[["feature", *_KEYS, "p", "q", *ranking.SIZE, "direction", *_NUMBERS[4:], "factor"]]


def _t_values(comparison: Comparison, fitted: MixedFit) -> np.ndarray:
    """Features × the comparison's contrasts."""
    contrasts = np.zeros((len(comparison.contrasts), fitted.coefficients.shape[1]))
    if not len(contrasts):
        return np.empty((len(fitted.coefficients), 0))
    contrasts[:, : comparison.contrasts.shape[1]] = comparison.contrasts
    test = fitted.t_test(contrasts / (np.abs(contrasts).max() or 1))
    return test.estimate / test.se


def _pathways(
    asked: list[Comparison],
    sets: pathway_tests.Membership,
    p: np.ndarray,
    t: Sequence[list[np.ndarray]],
) -> pd.DataFrame:
    if sets.names.empty:
        return pd.DataFrame(columns=pathway_tests.COLUMNS)
    q = ranking.q_values(p, np.array([comparison.question for comparison in asked]))
    named = pd.DataFrame({"pathway": sets.names, "members": sets.matrix.sum(axis=0).astype(int)})
    directions = [sets.directions(np.vstack(blocks)) for blocks in zip(*t, strict=True)]
    parts = [
        named.assign(**_keys(comparison), direction=directions[i], p=p[i], q=q[i])
        for i, comparison in enumerate(asked)
    ]
    return pd.concat(parts, ignore_index=True)[pathway_tests.COLUMNS]


def _questions(design: Design, asked: list[Comparison], reasons: Sequence[str]) -> pd.DataFrame:
    """A row per comparison, and for each question that has none, with why it has no answer."""
    rows = [_keys(c) | {"unanswered": why or None} for c, why in zip(asked, reasons, strict=True)]
    lacking: dict[str, str] = {}
    if not design.is_time_course:
        lacking |= dict.fromkeys(["response", "time"], "there is only one time")
    if not design.pairs:
        lacking |= dict.fromkeys(["difference", "response"], "there is only one group")
    if design.factors.shape[1] > 1 and not any(c.question == "interaction" for c in asked):
        lacking["interaction"] = "not all combinations of the factors were sampled"
    return pd.DataFrame([*rows, *({"question": k, "unanswered": v} for k, v in lacking.items())])
