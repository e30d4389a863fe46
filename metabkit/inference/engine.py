"""The test of every feature under a hypothesis: moderated evidence against a permutation null."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from metabkit.core.options import DEFAULT_SEED
from metabkit.core.timecourse import TimeCourse
from metabkit.inference.censoring import fill_censored
from metabkit.inference.covariance import Covariance
from metabkit.inference.design import Design
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.hypotheses import Hypothesis, Question, Questions, Unanswerable, indicators
from metabkit.inference.moderation import log_bayes_factors

METHOD = (
    "Each feature was tested in a mixed model whose variances were moderated across features "
    "(Smyth 2004), with a weight for each sample (Ritchie et al. 2006). Its Bayes factor was "
    "compared with those of all features under permutations of the subjects."
)
REFERENCES = [
    "Smyth GK (2004). Linear models and empirical Bayes methods for assessing differential "
    "expression in microarray experiments. Statistical Applications in Genetics and Molecular "
    "Biology 3:3.",
    "Ritchie ME, Diyagama D, Neilson J, et al. (2006). Empirical array quality weights in the "
    "analysis of microarray data. BMC Bioinformatics 7:261.",
]

# The null is pooled over features, so many features need few labellings.
_POOL = 60_000
_FEWEST_LABELLINGS, _MOST_LABELLINGS = 100, 500
_HANDICAP = 0.5  # in log Bayes factor
_ROUNDS = 3  # of the samples' weights, enough for groups whose spreads differ twofold
_ONE_SUBJECT = 0.95


class Evidence(NamedTuple):
    """What the features' p-values were read from, for tests of sets of features."""

    engine: "FeatureTests"  # with censored values filled in under the null
    hypothesis: Hypothesis
    tested: np.ndarray  # which features
    log_bayes_factors: np.ndarray  # labellings × tested features


class Answer(NamedTuple):
    """Each feature's p. It is NaN throughout if `unanswered` says why the design allows no test."""

    p: np.ndarray
    unanswered: str = ""
    evidence: Evidence | None = None  # None if no feature was tested


@dataclass(frozen=True, eq=False)
class FeatureTests:
    """A design's features, and the questions that can be asked of them."""

    values: np.ndarray  # the design's samples × features, NaN where missing
    ask: Questions
    limits: np.ndarray | None = None  # of the cells of `values` that were filled in

    @classmethod
    def of(
        cls,
        design: Design,
        values: np.ndarray,
        limits: np.ndarray | None = None,
        *,
        seed: int = DEFAULT_SEED,
        labellings: int | None = None,
    ) -> Self:
        """Censored cells, where `limits` is not NaN, are filled in without the labels.

        No more labellings are drawn than the pool needs, nor than `labellings`.
        """
        enough = int(np.clip(_POOL // values.shape[1], _FEWEST_LABELLINGS, _MOST_LABELLINGS))
        ask = Questions(design, min(labellings or enough, enough), seed)
        return cls(fill_censored(values, limits), ask, limits)

    @classmethod
    def of_visits(
        cls, course: TimeCourse, *, seed: int = DEFAULT_SEED, labellings: int | None = None
    ) -> Self:
        """The tests of a study as arranged for iCARH, DPPCA and PLS."""
        values, limits = course.values[course.visited], course.limits[course.visited]
        return cls.of(Design.of_visits(course), values, limits, seed=seed, labellings=labellings)

    def filled_for(self, hypothesis: Hypothesis) -> Self:
        """With censored values as this null would have them, and nothing left to fill.

        One value for all of a feature's would flatten the course of the lower group, and so turn a
        constant gap into a response.
        """
        design, limits, values = self.ask.design, self.limits, self.values
        if hypothesis.gaps_allowed and limits is not None:
            fixed = [design.basis, design.removed]
            if "subject" not in design.random or len(design.factors.columns):
                levels = [column.to_numpy()[design.group] for _, column in design.factors.items()]
                fixed += map(indicators, levels or [design.group])
            values = np.where(np.isnan(limits), values, np.nan)
            values = fill_censored(values, limits, np.hstack(fixed), list(design.random.values()))
        return replace(self, values=values, limits=None)

    def test(self, hypothesis: Hypothesis) -> Answer:
        """Test every feature. Its p is NaN if the held terms leave nothing of it."""
        hypothesis = hypothesis.distinct()
        filled = self.filled_for(hypothesis)
        tested, evidence = filled.evidence(hypothesis)
        p = np.full(len(tested), np.nan)
        if not tested.any():
            return Answer(p)
        p[tested] = hypothesis.p(evidence)
        return Answer(p, evidence=Evidence(filled, hypothesis, tested, evidence))

    def answer(self, question: Question) -> Answer:
        """The `test` of the hypothesis that `question` makes, or else why the design has none."""
        try:
            return self.test(question(self.ask))
        except Unanswerable as reason:
            return Answer(np.full(self.values.shape[1], np.nan), str(reason))

    def evidence(self, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray]:
        """Which features can be tested, and labellings × those: their log Bayes factors."""
        values = self.values[hypothesis.rows]
        seen = ~np.isnan(values)
        number = np.maximum(seen.sum(axis=0), 1)
        mean = np.nansum(values, axis=0) / number
        values = np.where(seen, values - mean, 0)
        unit = np.sqrt((values**2).sum(axis=0) / number)
        unit = np.where(unit > 1e-12 * np.abs(mean), unit, np.inf)  # or it is only rounding

        covariance = Covariance.of(hypothesis)
        values = covariance.completed(values / unit, seen)
        tested = covariance.rotation.squares(values)[0] > 1e-7
        if not tested.any():
            return tested, np.empty((len(hypothesis.columns), 0))
        values, seen, unit = values[:, tested], seen[:, tested], unit[tested]
        covariance = covariance.with_slopes(values, hypothesis)
        for _ in range(_ROUNDS):
            covariance = covariance.rescaled(values, seen)

        def under(own: Covariance) -> np.ndarray:
            return log_bayes_factors(hypothesis, own.rotation, values, seen.mean(axis=0), unit)

        evidence = under(covariance)
        if hypothesis.latent:
            # Factors come from the features not yet found, or they would take the effect with them.
            # One that responds all the same would lend its response to features that only share its
            # noise, so the evidence without factors keeps half of the say. It also sets a floor,
            # since many weak effects together pass for a factor.
            quiet = benjamini_hochberg(hypothesis.p(evidence)) >= 0.05
            if adjusted := covariance.without_factors(values[:, quiet]):
                evidence = np.maximum((evidence + under(adjusted)) / 2, evidence - _HANDICAP)
        # Weights would break the tie among all labellings that leave such a subject where it is.
        evidence[:, _of_one_subject(self.values, tested, hypothesis)] = evidence.min()
        return tested, evidence


def _of_one_subject(values: np.ndarray, tested: np.ndarray, hypothesis: Hypothesis) -> np.ndarray:
    """Whether nearly all of a tested feature's variation about its median lies in one subject."""
    values = values[np.ix_(hypothesis.rows, tested)].astype(float, copy=False)
    members = indicators(hypothesis.design.subject[hypothesis.rows])
    last = (~np.isnan(values)).sum(axis=0) - 1  # np.nanmedian takes several times the memory
    middle = np.array([last // 2, (last + 1) // 2])
    values -= np.take_along_axis(np.sort(values, axis=0), middle, axis=0).mean(axis=0)
    squares = members.T @ np.square(np.nan_to_num(values, copy=False), out=values)
    return squares.max(axis=0) > _ONE_SUBJECT * squares.sum(axis=0)
