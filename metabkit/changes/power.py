"""What the study could have found, from responses planted in its own noise.

Planting shows how often the real test finds an effect of so many standard errors. Other numbers of
subjects then change only the standard errors and the degrees of freedom.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, sparse, special

from metabkit.changes.comparisons import Comparison, LevelContrasts, comparisons
from metabkit.changes.fitted_levels import log2_values, ols_residuals
from metabkit.changes.pathway_tests import KEYS, Membership, member_means
from metabkit.core import parallel
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.inference.covariance import residualize
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.hypotheses import Hypothesis

if TYPE_CHECKING:
    from metabkit.changes.result import Result

METHOD = "Power was estimated by planting responses in the residuals and repeating the test."
PATHWAYS = "pathways"
SHARE = 0.1  # of the features that respond, unless said otherwise
USUAL = 0.8
COLUMNS = ["question", "error", "size", "p", "subjects", "df", "tests", "family"]

_MOST_FEATURES = 400
_PLANTED = 400
_ROUNDS = 2, 24
_WORK = 1e6  # rounds × samples × features: a large study needs few rounds, and each is slow
_SIZES = 0.45, 3.5  # in units of the t at which a feature is about to be found
_MOSTLY = 0.5  # a feature detected less often can hide a change of any size below its limit
_CUTS = 12
_SUBJECTS = 3, 4, 5, 6, 8, 10, 12, 15, 20, 30, 50
_FOLD_CHANGES = 1.1, 1.2, 1.3, 1.5, 2, 3, 4
_PRIOR_DF = 4  # about what moderation adds


def main_question(questions: pd.DataFrame) -> str:
    """The first that the design answers: about groups if it can, else about a dose or time."""
    return str(questions.loc[questions["unanswered"].isna(), "question"].iloc[0])


def _detected(values: np.ndarray, limits: np.ndarray | None) -> np.ndarray:
    """The share of each feature's measurements that lie above the limit of detection."""
    seen = ~np.isnan(values)
    measured = seen if limits is None else seen | ~np.isnan(limits)
    return seen.sum(axis=0) / np.maximum(measured.sum(axis=0), 1)


def scope_sentence(result: "Result", question: str | None = None) -> str:
    """A sentence on which features or pathways the power is for, unless it is for all."""
    study = result.study
    if study.limits is None:
        return ""
    shown = _detected(*log2_values(study, Design.of(study)))
    what = "feature"
    if question == PATHWAYS:
        sets = Membership.of(result.members, study.values.columns).matrix
        shown = shown @ sets / sets.sum(axis=0)
        what = "pathway"
    usual = int((shown > _MOSTLY).sum())
    if usual in (0, np.count_nonzero(shown)):
        return ""
    return (
        f"This is for the {usual:,} of {len(shown):,} {what}s detected in most samples; "
        "the others need a larger change."
    )


def plant(result: "Result", design: Design, wanted: list[str]) -> list[pd.DataFrame]:
    """For each of `wanted`, a row per response planted in the question's first comparison."""
    values, limits = log2_values(result.study, design)
    engine = FeatureTests.of(design, values, limits)
    # Of a shift, a feature shows only the part that lies above its limit of detection.
    detected = _detected(values, limits)
    open_questions = result.questions.dropna(subset="unanswered")
    keys = open_questions[KEYS].astype(object)
    unanswered = set(keys.where(keys.notna(), None).itertuples(index=False, name=None))
    asked = comparisons(LevelContrasts(engine.ask.design))
    asked = [c for c in asked if (c.question, c.group, c.reference) not in unanswered]
    tables = []
    for question in wanted:
        comparison = next(c for c in asked if question in (c.question, PATHWAYS))
        hypothesis = comparison.hypothesis(engine.ask)
        filled = engine.filled_for(hypothesis)
        shown = detected
        if question == PATHWAYS and (evidence := filled.test(hypothesis).evidence):
            sets = Membership.of(result.members, result.study.values.columns).matrix
            tested = sparse.csc_array(sets[np.flatnonzero(evidence.tested)])
            filled = replace(filled, values=member_means(evidence, tested))
            shown = detected @ sets / sets.sum(axis=0)
        alike = [c for c in asked if c.question == comparison.question]
        # A group's response shows in its own comparisons only, and q counts them all.
        family = len(alike) / sum(comparison.group in (c.group, c.reference) for c in alike)
        table = _planted(filled, comparison, hypothesis, shown, np.random.default_rng(result.seed))
        tables.append(table.assign(question=question, family=family)[COLUMNS])
    return tables


def _planted(
    engine: FeatureTests,
    comparison: Comparison,
    hypothesis: Hypothesis,
    shown: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Real effects are taken out, and each round gives each subject's residuals a random sign."""
    design = hypothesis.design
    rows = hypothesis.rows
    some = rng.permutation(len(shown))
    some = some[shown[some] > _MOSTLY * (shown.max() > _MOSTLY)][:_MOST_FEATURES]
    tested, model = replace(engine, values=engine.values[:, some]).model(hypothesis)
    if model is None:
        return pd.DataFrame(columns=COLUMNS)
    effect = _effect(comparison, hypothesis)
    direction = residualize(model.whiten(effect[:, None]), model.null_span)[:, 0]
    length = np.linalg.norm(direction)
    if length < 1e-6 or (test := model.test(direction / length)) is None:
        return pd.DataFrame(columns=COLUMNS)
    noisy = np.linalg.norm(model.residuals, axis=0) > 1e-6
    some = some[tested][noisy]
    if not len(some):
        return pd.DataFrame(columns=COLUMNS)
    errors = (test.se * model.data.unit / length)[noisy]
    df = max(float(np.median(test.df)) - _PRIOR_DF, 1)

    noise = engine.values[:, some]
    terms = np.hstack([design.cells, design.removed])
    if comparison.question == "dose":
        terms = np.zeros((len(noise), comparison.model.fixed.shape[1]))
        terms[comparison.model.rows] = comparison.model.fixed
    left, enlargement = ols_residuals(noise, terms)
    noise = np.where(np.isnan(noise), np.nan, left * enlargement)

    count = max(1, round(SHARE * len(errors)))
    rounds = int(np.clip(min(_PLANTED / count, _WORK / noise.size), *_ROUNDS))
    sizes = rng.permutation(np.geomspace(*_SIZES, rounds * count))
    sizes *= _detectable_effect(df, 0.005, 0.5)
    chosen = np.resize(rng.permutation(len(errors)), (rounds, count))
    shifts = sizes.reshape(chosen.shape) * errors[chosen] * rng.choice([-1, 1], chosen.shape)
    flips = rng.choice([-1, 1], (rounds, design.subject.max() + 1))[:, design.subject, None]

    def trial(number: int, tick: parallel.Tick) -> np.ndarray:
        tick(1)
        made = noise * flips[number]
        made[np.ix_(rows, chosen[number])] += np.outer(effect, shifts[number])
        # All planted responses have one shape, which real ones need not.
        return replace(engine, values=made).test(hypothesis, learn_shapes=False).p[chosen[number]]

    p = parallel.run([partial(trial, i) for i in range(rounds)], label="Power", total=rounds)
    sides = comparison.sides or [design.group == group for group in np.unique(design.group)]
    subjects = 1 / np.mean([1 / len(np.unique(design.subject[side])) for side in sides])
    table = {"error": (errors / shown[some])[chosen.ravel()], "size": sizes}
    return pd.DataFrame(table).assign(
        p=np.nan_to_num(np.concatenate(p), nan=1), subjects=subjects, df=df, tests=len(shown)
    )


def _effect(comparison: Comparison, hypothesis: Hypothesis) -> np.ndarray:
    """At the hypothesis's samples, an effect of 1 that begins after the baseline and lasts."""
    design = hypothesis.design
    step = (np.array(design.times) > max(design.start)) | (not design.is_time_course)
    if comparison.sides:
        return (comparison.sides[0] * (design.basis @ step))[hypothesis.rows]
    if comparison.question == "dose":  # a slope, per SD of the dose
        return hypothesis.columns.sum(axis=1)
    return hypothesis.columns[:, : len(step)] @ step


def _detectable_effect(df: float, cut: np.ndarray | float, power: float) -> np.ndarray:
    """The effect, in standard errors, that a t-test finds at this `cut` for p with this power."""
    return special.stdtrit(df + _PRIOR_DF, power) - special.stdtrit(df + _PRIOR_DF, cut / 2)


class PowerCurve:
    """The share of responses found at a limit for q, from one question's planted responses."""

    def __init__(self, planted: pd.DataFrame, q_threshold: float, share: float) -> None:
        planted = planted.sort_values("size")
        self.subjects, self._df, tests, family = planted[COLUMNS[4:]].iloc[0]
        self._errors = planted["error"].to_numpy()
        self._sizes = planted["size"].to_numpy()
        # Benjamini and Hochberg's cut for p rises with the share of all tests that are found.
        found = np.linspace(1, max(share * tests, 1), _CUTS) / tests
        self._cuts = q_threshold / family * found
        self._curves = [
            optimize.isotonic_regression((planted["p"] <= cut).to_numpy(dtype=float)).x
            for cut in self._cuts
        ]

    def power(self, sizes: ArrayLike, subjects: float | None = None) -> np.ndarray:
        """For responses of each of these sizes in log2 units, with so many subjects a group."""
        subjects = subjects or self.subjects
        df = self._df * (subjects - 1) / max(self.subjects - 1, 1)
        gains = _detectable_effect(self._df, self._cuts, 0.6) / _detectable_effect(
            df, self._cuts, 0.6
        )
        t = np.abs(np.reshape(sizes, (-1, 1))) / self._errors * np.sqrt(subjects / self.subjects)
        at_cuts = np.array(
            [
                np.interp(t * gain, np.r_[0, self._sizes], np.r_[0, curve]).mean(axis=1)
                for gain, curve in zip(gains, self._curves, strict=True)
            ]
        )
        power = at_cuts[-1]
        steps = np.arange(_CUTS)[:, None]
        for _ in range(15):  # a feature is found beside that share of the others
            power = (np.maximum(1 - np.abs(power * (_CUTS - 1) - steps), 0) * at_cuts).sum(axis=0)
        return power

    def detectable(self) -> float:
        """The size that this study finds four times in five, which is infinite if none is."""
        sizes = np.median(self._errors) * np.geomspace(0.3, 300, 200)
        power = self.power(sizes)
        return float(np.interp(USUAL, power, sizes)) if power[-1] > USUAL else np.inf

    def step(self, *, fold: bool = False) -> float:
        """A round number that is about an eighth of the detectable size, or of that fold less 1."""
        size = min(self.detectable(), 30 * np.median(self._errors))
        size = (2 ** min(size, 4) - 1 if fold else size) / 8
        decade = 10 ** np.floor(np.log10(size))
        return float(decade * max(digit for digit in (1, 2, 5) if digit * decade <= size * 1.001))


def curve_of(
    result: "Result", question: str | None = None, share: float = SHARE
) -> PowerCurve | None:
    """For a question, by default the main one. None if there was no noise to plant in."""
    planted = result.planted
    rows = planted[planted["question"] == (question or main_question(result.questions))]
    return PowerCurve(rows, result.settings.q_threshold, share) if len(rows) else None


def to_size(study: Study, fold_change: ArrayLike) -> np.ndarray:
    """In log2 units. Where the study holds no logarithms, a change is a difference already."""
    return np.asarray(fold_change, float) if study.log_base is None else np.log2(fold_change)


def power_table(
    curve: PowerCurve, study: Study, subjects: ArrayLike | None, fold_change: ArrayLike | None
) -> pd.DataFrame:
    """A row per number of subjects and fold change. None stands for a usual range."""
    if subjects is None:
        subjects = sorted({*_SUBJECTS, max(round(curve.subjects), 2)})
    if fold_change is None:
        in_units = (curve.step() * np.array([2, 4, 6, 8, 12, 16, 24])).tolist()
        fold_change = in_units if study.log_base is None else _FOLD_CHANGES
    numbers = _numbers("subjects", subjects, 1)
    folds = _numbers("fold_change", fold_change, 0)
    if (numbers % 1).any():
        raise InputError(f"subjects is {subjects!r}. Give whole numbers of subjects a group.")
    return pd.DataFrame(
        {
            "subjects": np.repeat(numbers, len(folds)).astype(int),
            "fold_change": np.tile(folds, len(numbers)),
            "power": np.concatenate([curve.power(to_size(study, folds), n) for n in numbers]),
        }
    )


def _numbers(name: str, given: ArrayLike, above: float) -> np.ndarray:
    numbers = np.ravel(given)
    if numbers.dtype.kind not in "iuf" or not (
        numbers.size and np.isfinite(numbers).all() and numbers.min() > above
    ):
        raise InputError(f"{name} is {given!r}. Give a number above {above}, or a list of them.")
    return numbers.astype(float)
