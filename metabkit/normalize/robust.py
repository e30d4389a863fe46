"""The p-values that the findings rest on, from the moderated tests of `inference.engine`.

Random intercepts give every group and time the same variance, and every two times the same
correlation. Real series break both, and then the mixed model's smallest p-values are far too small.
These tests see the values before normalization, and hold the removed terms equal.
"""

from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from metabkit.core import parallel
from metabkit.core.study import Study
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.fdr import simes
from metabkit.inference.hypotheses import Hypothesis, Question, Questions
from metabkit.normalize.anova import TIME, Effect
from metabkit.normalize.mixed_model import limits_of
from metabkit.normalize.terms import ModelTerms


class RobustP(NamedTuple):
    """Arrays of features × hypotheses."""

    p: np.ndarray
    answered: np.ndarray  # false where the design allows no such test
    df_between: np.ndarray  # features × 1: see `ModelTerms.df_between`

    def beside(
        self, p_mixed: np.ndarray, f: np.ndarray, df_numerator: np.ndarray | int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """p_robust, and the p for q: p_mixed stands in. What has no estimate has neither.

        Where a batch's variance is estimated as zero by chance, Satterthwaite counts the samples
        and not the batches. So the stand-in has no more degrees of freedom than the batches give.
        """
        p = np.where(np.isnan(p_mixed), np.nan, self.p)
        few = np.isfinite(self.df_between)
        least = special.fdtrc(df_numerator, np.where(few, self.df_between, np.nan), f)
        return p, np.where(self.answered, p, np.maximum(p_mixed, np.nan_to_num(least)))


def robust_tests(
    study: Study, models: list[ModelTerms], effects: list[Effect]
) -> tuple[RobustP, RobustP]:
    """The tests of the design's comparisons, and of `effects`."""
    design = models[0].design
    values = study.values.to_numpy()
    limits = limits_of(study)
    asked = [*_of_comparisons(design), *(_of_effect(design, effect) for effect in effects)]
    p = np.full((values.shape[1], len(asked)), np.nan)
    answered = np.zeros(p.shape, dtype=bool)
    df = np.full((len(p), 1), np.inf)

    def job(tests: list[FeatureTests], rows: np.ndarray, column: int, tick: parallel.Tick) -> None:
        known: list[np.ndarray] = []
        for question in asked[column]:
            answers = (test.answer(question) for test in tests)
            known += islice((answer.p for answer in answers if not answer.unanswered), 1)
        if known:
            p[rows, column] = simes(np.transpose(known))
            answered[rows, column] = True
        tick(1)

    jobs = []
    first = len(design.comparisons[0])
    for model in models:
        cells = np.ix_(design.rows, model.features)
        tests = [FeatureTests.of(d, values[cells], limits[cells]) for d in model.testable()]
        df[model.features] = model.df_between
        jobs += [partial(job, tests, model.features, column) for column in range(len(asked))]
    parallel.run(jobs, label="Moderated tests", total=len(jobs))
    return (
        RobustP(p[:, :first], answered[:, :first], df),
        RobustP(p[:, first:], answered[:, first:], df),
    )


def _of_comparisons(design: Design) -> list[list[Question]]:
    times = np.eye(len(design.times))
    cells, references = design.comparisons
    return [
        [partial(Questions.average, pair=[reference, group], weights=times[time])]
        for group, time, reference in zip(
            *np.divmod(cells, len(times)), references // len(times), strict=True
        )
    ]


def _of_effect(design: Design, effect: Effect) -> list[Question]:
    """The parts of an effect: one for each group or level beside the control's."""
    groups = list(range(len(design.groups)))
    times = len(design.times)
    if effect.name == TIME:
        return [partial(Questions.time, groups=groups)]
    if not effect.factors and effect.over_time:
        return [partial(Questions.response, groups=[0, group]) for group in groups[1:]]
    if not effect.factors:
        return [partial(Questions.average, pair=[0, g], weights=np.ones(times)) for g in groups[1:]]

    def part(whole: Hypothesis) -> Hypothesis:
        """Of a difference at any time, its average or how it changes."""
        gaps = np.eye(whole.columns.shape[1] // times)
        if effect.over_time:
            return whole.only(np.kron(gaps, np.diff(np.eye(times), axis=0)), whole.shapes)
        return whole.only(np.kron(gaps, np.ones(times) / times))

    def factor(ask: Questions, pair: list[str]) -> Hypothesis:
        whole = ask.factor(effect.factors[0], pair, response=effect.over_time)
        return whole if effect.over_time else part(whole)

    if len(effect.factors) == 1:
        first, *others = design.factors[effect.factors[0]].unique()
        return [partial(factor, pair=[first, level]) for level in others]
    if len(effect.factors) == 2:
        return [lambda ask: part(ask.interaction(*effect.factors))]
    return []
