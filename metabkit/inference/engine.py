"""The test of every feature under a hypothesis. It draws no random number.

For a feature y, with replicates averaged, held terms H and tested columns C:

1. The working model is y = Hγ + Cβ + e with var(e) = σ²D(I + ρZZ')D. Z marks the series, and
   the diagonal D has each group's spread. ρ and D are those of the typical feature. All that
   follows is on data whitened by them.
2. A shape s, such as a step or a peak, gives the direction a ∝ Cs, free of H and of unit length.
   The effect along it is b = a'y.
3. Its variance is that among the subjects, s² = Σᵢ (aᵢ'rᵢ)² / (1 − hᵢ), where rᵢ are subject i's
   residuals and hᵢ is its leverage along a. Its degrees of freedom d are Satterthwaite's (Bell and
   McCaffrey 2002). So the test holds even if the working covariance is wrong, or groups differ in
   spread. With two groups and one time, s² is Welch's.
4. s² is moderated, s̃² = (d₀s₀² + ds²) / (d₀ + d), and b / s̃ is t with d₀ + d degrees of freedom.
   s₀² is predicted from the feature's variance in other directions (see `moderation`).
5. The shapes' p-values are combined by Cauchy's rule, cot(πp) = Σ wₛ cot(πpₛ), which holds under
   correlation (Liu and Xie 2020). The weights start even, and then lean toward the shapes of the
   other features that were found with even weights.
6. Between groups, 2 to 5 are repeated with latent factors among the held terms, which gives p'.
   The result is min(p^0.4 p'^0.6, 1.5p).
7. If the first shape alone, a constant gap or else a lasting change, finds at least five features
   and twice as many, then many weak effects share it, and the smaller of the two p-values stands.
   In a randomised trial, where that shape is the analysis of covariance, it has half the say.

The numbers in these steps are in `constants`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from metabkit.core.columns import orthonormal_basis
from metabkit.core.timecourse import TimeCourse
from metabkit.inference import constants
from metabkit.inference.censoring import fill_censored
from metabkit.inference.covariance import (
    Whitening,
    fill_gaps,
    membership,
    residualize,
    typical_covariance,
)
from metabkit.inference.design import Design
from metabkit.inference.fdr import benjamini_hochberg, cauchy
from metabkit.inference.hypotheses import Hypothesis, Question, Questions, Unanswerable, indicators
from metabkit.inference.shape_tests import LinearModel, Whitened

METHOD = (
    "Each feature was tested by moderated t-tests (Smyth 2004), whose variances were estimated "
    "among subjects (Bell and McCaffrey 2002)."
)
SHAPES_METHOD = (
    "Tests of several shapes over time were combined by Cauchy's rule (Liu and Xie 2020)."
)
REFERENCES = [
    "Smyth GK (2004). Linear models and empirical Bayes methods for assessing differential "
    "expression in microarray experiments. Statistical Applications in Genetics and Molecular "
    "Biology 3:3.",
    "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with "
    "multi-stage samples. Survey Methodology 28:169–181.",
    "Liu Y, Xie J (2020). Cauchy combination test: a powerful test with analytic p-value "
    "calculation under arbitrary dependency structures. Journal of the American Statistical "
    "Association 115:393–402.",
]

_ABSENT = 0.9  # the share of values below the limit from which a compound counts as absent


class Evidence(NamedTuple):
    """What the features' p-values were read from, for tests of sets of features."""

    engine: "FeatureTests"  # with censored values filled in under the null
    hypothesis: Hypothesis
    tested: np.ndarray  # which features
    model: LinearModel  # of those
    factors: int  # how many latent factors were held equal


class Answer(NamedTuple):
    """Each feature's p. It is NaN throughout if `unanswered` says why the design allows no test."""

    p: np.ndarray
    unanswered: str = ""
    evidence: Evidence | None = None  # None if no feature was tested


@dataclass(frozen=True, eq=False)
class FeatureTests:
    """A design's features, and the questions that can be asked of them."""

    values: np.ndarray  # the samples of `ask.design` × features, NaN where missing
    ask: Questions
    limits: np.ndarray | None = None  # of the cells of `values` that were filled in

    @classmethod
    def of(cls, design: Design, values: np.ndarray, limits: np.ndarray | None = None) -> Self:
        """Replicates are averaged. Censored cells, which have `limits`, are filled label-blind."""
        visits, merged = design.without_replicates()
        if len(merged.rows) < len(design.rows):
            if limits is not None:
                detected = ~np.isnan(mean_by(visits, values))
                values = np.where(np.isnan(limits), values, limits)
                limits = np.where(detected, np.nan, mean_by(visits, limits))
            values = mean_by(visits, values)
        if limits is not None:
            values = np.where(np.isnan(limits), values, np.nan)
        return cls(fill_censored(values, limits), Questions(merged), limits)

    @classmethod
    def of_visits(cls, course: TimeCourse) -> Self:
        """The tests of a study as arranged for iCARH, DPPCA and PLS."""
        seen = course.visited
        return cls.of(Design.of_visits(course), course.values[seen], course.limits[seen])

    def answer(self, question: Question) -> Answer:
        """The `test` of the hypothesis that `question` makes, or else why the design has none."""
        try:
            return self.test(question(self.ask))
        except Unanswerable as reason:
            return Answer(np.full(self.values.shape[1], np.nan), str(reason))

    def test(self, hypothesis: Hypothesis, *, learn_shapes: bool = True) -> Answer:
        """Test every feature. Its p is NaN if the held terms leave nothing of it."""
        filled = self.filled_for(hypothesis)
        tested, model = filled.model(hypothesis)
        answer = np.full(len(tested), np.nan)
        if model is None:
            return Answer(answer)
        by_shape = model.p(hypothesis.shapes)
        if not len(by_shape):
            raise Unanswerable("no subjects are left over to measure the noise by")
        lasting = by_shape[0]
        p = _over_shapes(by_shape, learn_shapes)
        factors = np.empty((len(model.held), 0))
        if hypothesis.latent:
            # Factors come from the features not yet found, or they would take the effect with them.
            factors = _latent_factors(model, ~_found(p))
        if factors.size:
            by_shape = replace(model, held=np.hstack([model.held, factors])).p(hypothesis.shapes)
        if factors.size and len(by_shape):
            # A factor that responds all the same would lend its response to features that only
            # share its noise, and take it from those that have it. So the plain test keeps a say.
            adjusted = _over_shapes(by_shape, learn_shapes)
            mean = p ** (1 - constants.FACTOR_SAY) * adjusted**constants.FACTOR_SAY
            p = np.minimum(mean, constants.FACTOR_HANDICAP * p)
        if hypothesis.adjusted and len(by_shape) > 1:
            p = cauchy(np.array([p, lasting]))
        if _found(lasting).sum() >= max(constants.MANY, constants.MANY_TIMES * _found(p).sum()):
            p = np.minimum(p, lasting)
        answer[tested] = p
        return Answer(answer, "", Evidence(filled, hypothesis, tested, model, factors.shape[1]))

    def model(self, hypothesis: Hypothesis) -> tuple[np.ndarray, LinearModel | None]:
        """Which features can be tested, and their model if there are any."""
        design = hypothesis.design
        rows = hypothesis.rows
        values = self.values[rows]
        seen = ~np.isnan(values)
        number = np.maximum(seen.sum(axis=0), 1)
        mean = np.nansum(values, axis=0) / number
        values = np.where(seen, values - mean, 0)
        unit = np.sqrt((values**2).sum(axis=0) / number)
        unit = np.where(unit > 1e-12 * np.abs(mean), unit, np.inf)  # or it is only rounding

        plain = Whitening(design.series[rows], 0, hypothesis.levels)
        guess = replace(plain, ratio=constants.GAP_RATIO)
        values = fill_gaps(values / unit, seen, hypothesis.held, guess)
        left = residualize(plain(values), orthonormal_basis(plain(hypothesis.held)))
        tested = hypothesis.inside[rows] @ left**2 > 1e-7
        if not tested.any():
            return tested, None
        values = values[:, tested]
        seen = seen[:, tested]
        if hypothesis.adjusted:
            values -= self._explained_by_baseline(hypothesis, tested, left[:, tested], unit[tested])

        terms = np.hstack([hypothesis.held, hypothesis.columns])
        fitted = fill_gaps(values, seen, terms, guess)
        whiten = typical_covariance(fitted, terms, plain, design.group[rows])
        white = whiten(values)
        data = Whitened(white, white if fitted is values else whiten(fitted), seen, unit[tested])
        held = whiten(hypothesis.held)
        columns = whiten(hypothesis.columns)
        return tested, LinearModel(data, held, columns, design.subject[rows], whiten)

    def _explained_by_baseline(
        self, hypothesis: Hypothesis, tested: np.ndarray, left: np.ndarray, unit: np.ndarray
    ) -> np.ndarray:
        """Each series' baseline times the feature's slope on it, which is fitted under the null."""
        design = hypothesis.design
        before = np.where(design.at_baseline[:, None], self.values[:, tested], np.nan)
        start = mean_by(design.series, before)[design.series[hypothesis.rows]] / unit
        known = ~np.isnan(start)
        start = np.nan_to_num(start - np.nansum(start, axis=0) / np.maximum(known.sum(axis=0), 1))
        plain = Whitening(design.series[hypothesis.rows], 0, hypothesis.levels)
        start = residualize(plain(start), orthonormal_basis(plain(hypothesis.held)))
        return start * (start * left).sum(axis=0) / np.maximum((start**2).sum(axis=0), 1e-9)

    def filled_for(self, hypothesis: Hypothesis) -> Self:
        """With censored values as this null would have them, and nothing left to fill.

        One value for all of a feature's would flatten the course of the lower group, and so turn a
        constant gap into a response. A compound that `appears` had no gap to begin with.
        """
        values = self.values
        if hypothesis.gaps_allowed and self.limits is not None:
            values = np.where(self.appears(hypothesis.inside), values, self._filled_with_gaps)
        return replace(self, values=values, limits=None)

    def appears(self, inside: np.ndarray) -> np.ndarray:
        """Whether, in these samples, a feature is absent at the start and stays so in one group."""
        design = self.ask.design
        start = inside & design.at_baseline
        if self.limits is None or not start.any():
            return np.zeros(self.values.shape[1], dtype=bool)
        below = np.where(np.isnan(self.values), np.nan, ~np.isnan(self.limits))
        at_start = mean_by(design.group[start], below[start]) >= _ABSENT
        throughout = mean_by(design.group[inside], below[inside]) >= _ABSENT
        in_some = throughout.any(axis=0) & ~throughout.all(axis=0)
        return np.logical_and(at_start.all(axis=0), in_some)

    @cached_property
    def _filled_with_gaps(self) -> np.ndarray:
        assert self.limits is not None
        design = self.ask.design
        fixed = [design.basis, design.removed]
        if "subject" not in design.random or len(design.factors.columns):
            levels = [column.to_numpy()[design.group] for _, column in design.factors.items()]
            fixed += map(indicators, levels or [design.group])
        detected = np.where(np.isnan(self.limits), self.values, np.nan)
        return fill_censored(detected, self.limits, np.hstack(fixed), list(design.random.values()))


def mean_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Distinct codes × features: the mean of the values that are not NaN, or NaN without any."""
    members = membership(codes)
    counts = members @ ~np.isnan(values)
    return members @ np.nan_to_num(values) / np.where(counts > 0, counts, np.nan)


def _found(p: np.ndarray) -> np.ndarray:
    return benjamini_hochberg(p) < constants.FIRST_LOOK


def _over_shapes(p: np.ndarray, learn: bool) -> np.ndarray:
    """Shapes × features to one p for each feature."""
    even = cauchy(p)
    if not learn or len(p) == 1:
        return even
    votes = 1 / np.maximum(p, 1e-300)
    votes *= _found(even) / votes.sum(axis=0)
    of_others = votes.sum(axis=1, keepdims=True) - votes
    return cauchy(p, constants.SHAPE_PRIOR / len(p) + of_others)


def _latent_factors(model: LinearModel, quiet: np.ndarray) -> np.ndarray:
    """Samples × the principal components of `quiet` features that stand above pure noise.

    They come from the residuals under the null, and the edge of noise is Marchenko and Pastur's.
    """
    contrasts = round(model.subject_df.sum()) + model.span.shape[1] - model.null_span.shape[1]
    most = min(
        contrasts // constants.CONTRASTS_PER_FACTOR,
        quiet.sum() // constants.FEATURES_PER_FACTOR,
        constants.MOST_FACTORS,
    )
    scores = residualize(model.data.under_null[:, quiet], model.null_span)
    if not most:
        return scores[:, :0]
    scores /= np.linalg.norm(scores, axis=0)
    wide = scores.shape[1] > len(scores)
    sizes, axes = np.linalg.eigh(scores @ scores.T if wide else scores.T @ scores)
    edge = constants.EDGE_MARGIN * (1 + np.sqrt(scores.shape[1] / contrasts)) ** 2
    leading = axes[:, len(sizes) - min(most, (sizes > edge).sum()) :]
    return leading if wide else scores @ leading
