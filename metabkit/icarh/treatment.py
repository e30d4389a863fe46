"""p and q of the treatment effects: each α as a question to the shared tests of features."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from metabkit.core import progress
from metabkit.icarh.nuisance import Nuisance
from metabkit.icarh.specification import Specification
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.hypotheses import Hypothesis, Questions, Unanswerable


@dataclass(frozen=True, eq=False)
class TreatmentTest:
    """Arrays are feature × effect, NaN where nothing can be compared."""

    p: np.ndarray
    q: np.ndarray
    untested: dict[str, str]  # effect -> why the design cannot test it


def treatment_tests(spec: Specification, fitted: Nuisance) -> TreatmentTest:
    """Test each treatment effect of each feature, with the second omic held equal."""
    effects = spec.treatment.effects
    course = spec.course
    untested: dict[str, str] = {}
    p = np.full((len(spec.x.names), len(effects)), np.nan)
    if effects.empty:
        return TreatmentTest(p, p, untested)
    series, time = np.nonzero(course.visited)
    cells = (series, time * spec.temporal)
    values = course.values[course.visited]
    limits = course.limits[course.visited]
    omics = fitted.omics[cells]
    design = Design.of_visits(course)
    if omics.shape[1] > (room := max(len(series) - design.cells.shape[1], 0) // 3):
        # Holding them all would leave too little to measure the noise by.
        explained = omics @ fitted.beta.T * spec.x.spread
        values = values - explained
        limits = limits - explained
        omics = np.linalg.svd(omics - omics.mean(axis=0), full_matrices=False)[0][:, :room]
    tests = FeatureTests.of(design, values, limits)

    known = (spec.observed | spec.censored)[cells]
    with progress.task("iCARH: testing treatments", len(effects)) as advance:
        for effect, name in enumerate(effects["treatment"]):
            of_effect, why, _ = tests.answer(partial(_question, spec, effect, omics))
            treated = spec.treatment.columns[..., effect][cells] != 0
            compared = known[treated].any(axis=0)
            if not spec.treatment.by_dose:
                compared &= known[spec.groups[series] == 0].any(axis=0)
            p[compared, effect] = of_effect[compared]
            untested |= {name: why} if why else {}
            advance(1)
    return TreatmentTest(p, benjamini_hochberg(p.ravel()).reshape(p.shape), untested)


def _question(spec: Specification, effect: int, omics: np.ndarray, ask: Questions) -> Hypothesis:
    """That this effect is zero, as the model defines it."""
    treatment = spec.treatment
    n_times = len(spec.course.times)
    exposure = np.zeros(spec.course.visited.shape)
    np.put_along_axis(exposure, spec.time_codes, treatment.columns[..., effect], axis=1)
    if treatment.by_dose:
        return ask.profiles(exposure).holding(omics)
    pair = [0, spec.course.groups.index(treatment.effects["group"].iloc[effect])]
    acting = exposure.any(axis=0) & ask.design.shared_times(pair)
    if not acting.any():
        raise Unanswerable("the groups were not sampled at the same times")
    if spec.settings.treatment_by_time:
        return ask.average(pair, acting).holding(omics)
    hypothesis = ask.difference(pair).within(np.eye(n_times)[:, acting])
    size = acting.sum()
    if treatment.variation and size > 1:
        return hypothesis.only(np.full(size, 1 / size)).holding(omics)
    return hypothesis.within(np.ones((size, 1))).holding(omics)
