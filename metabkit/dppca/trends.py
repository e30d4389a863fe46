"""Each feature's course over time: a Bayesian random-intercept polynomial, and tests.

A feature is influential partly because it changes, and its degree is chosen for fitting well, so a
test of the chosen term in the chosen features would find change in noise. Here every feature is
tested, for change of any shape, and the false discovery rate is taken over all of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from metabkit.core.timecourse import TimeCourse
from metabkit.dppca.panels import observed_mean
from metabkit.dppca.settings import Settings
from metabkit.inference.censoring import fill_censored
from metabkit.inference.engine import FeatureTests
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.hypotheses import Questions

_RATIOS = np.exp(np.linspace(-4, 6, 51))  # subject SD over residual SD: the quadrature's nodes
_BLOCK = 256
_CURVE_DRAWS = 2000


def polynomials(times: Sequence[float], degree: int, at: np.ndarray | None = None) -> np.ndarray:
    """Polynomials of degree 0, 1, ... that are orthonormal over `times`, there or `at` others."""
    terms = min(degree + 1, len(times))

    def powers(points: np.ndarray) -> np.ndarray:
        return np.vander((points - np.mean(times)) / np.ptp(times), terms, increasing=True)

    at_times = powers(np.asarray(times))
    return (at_times if at is None else powers(at)) @ np.linalg.inv(
        np.linalg.qr(at_times, mode="r")
    )


@dataclass(frozen=True, eq=False)
class MixedModels:
    """y = polynomial + subject + noise for some features, with all degrees fitted at once.

    Coefficients are flat a priori and the noise variance has Jeffreys' prior, so given the ratio of
    the two standard deviations the posterior is Student's t. The ratio is summed over a grid.
    """

    factor: np.ndarray  # feature × ratio × term × term: Cholesky factor of [X y]' V⁻¹ [X y]
    weight: np.ndarray  # feature × ratio × degree: the posterior of the ratio
    variance: np.ndarray  # feature × ratio × degree: residual sum of squares over `freedom`
    freedom: np.ndarray  # feature × degree
    highest: np.ndarray  # feature: the highest degree that its data can carry

    @classmethod
    def fit(cls, values: np.ndarray, basis: np.ndarray, settings: Settings) -> "MixedModels":
        """`values` is feature × series × time, standardized, and `basis` is time × term."""
        seen = np.isfinite(values)
        terms = basis.shape[1]
        columns = np.concatenate([seen[..., None] * basis, np.nan_to_num(values)[..., None]], 3)
        visits = seen.sum(axis=2)
        means = columns.sum(axis=2) / np.maximum(visits, 1)[..., None]
        within = (columns - seen[..., None] * means[:, :, None]).reshape(len(seen), -1, terms + 1)
        inflation = 1 + visits[:, None] * _RATIOS[:, None] ** 2
        outer = (means[..., None] * means[..., None, :]).reshape(*visits.shape, -1)
        between = (visits[:, None] / inflation) @ outer
        gram = (within.mT @ within)[:, None] + between.reshape(len(seen), -1, terms + 1, terms + 1)
        # The ridge only keeps the factor defined for terms above `highest`.
        factor = np.linalg.cholesky(gram + 1e-10 * np.eye(terms + 1))

        cells = visits.sum(axis=1)
        freedom = np.maximum(cells[:, None] - 1 - np.arange(terms), 1)
        squares = np.cumsum(factor[..., -1, :0:-1] ** 2, axis=2)[..., ::-1]
        edges = np.concatenate([[0], np.sqrt(_RATIOS[1:] * _RATIOS[:-1]), [np.inf]])
        prior = np.diff(np.arctan(edges / settings.subject_prior.scale))
        log_weight = (
            (np.log(prior) - np.log(inflation).sum(axis=2) / 2)[..., None]
            - np.cumsum(np.log(factor.diagonal(axis1=2, axis2=3)[..., :-1]), axis=2)
            - freedom[:, None] * np.log(squares) / 2
        )
        highest = np.minimum(seen.any(axis=1).sum(axis=1) - 1, cells - 3).clip(0, terms - 1)
        weight = special.softmax(log_weight, axis=1)
        return cls(factor, weight, squares / freedom[:, None], freedom, highest)

    def top_term_positive(self) -> np.ndarray:
        """Feature × degree: the posterior probability that the highest coefficient is positive."""
        t = self.factor[..., -1, :-1] / np.sqrt(self.variance)
        return (self.weight * special.stdtr(self.freedom[:, None], t)).sum(axis=1)

    def degrees(self) -> np.ndarray:
        """Drop the highest term for as long as its 95% interval includes zero."""
        degree = np.arange(self.freedom.shape[1])
        kept = (np.abs(self.top_term_positive() - 0.5) > 0.475) & (degree <= self.highest[:, None])
        return (kept * degree).max(axis=1)

    def coefficients(self, k: int, degree: int, rng: np.random.Generator) -> np.ndarray:
        """Posterior draws × term for feature k."""
        node = rng.choice(len(_RATIOS), _CURVE_DRAWS, p=self.weight[k, :, degree])
        freedom = self.freedom[k, degree]
        terms = degree + 1
        variance = self.variance[k, node, degree] * freedom / rng.chisquare(freedom, len(node))
        noise = np.sqrt(variance)[:, None] * rng.standard_normal((len(node), terms))
        inverse = np.linalg.inv(self.factor[k, :, :terms, :terms])[node]
        return np.einsum("da,dab->db", self.factor[k, node, -1, :terms] + noise, inverse)


def _standardized(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Series × time × feature as feature × series × time in z-scores, with the mean and SD."""
    values = values.transpose(2, 0, 1)
    mean = observed_mean(values, (1, 2))
    sd = np.sqrt(observed_mean((values - mean) ** 2, (1, 2)))
    # What varies only by rounding is constant.
    scores = (values - mean) / np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)
    return scores, mean.ravel(), sd.ravel()


def _blocks(values: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, values.shape[2], _BLOCK):
        yield _standardized(values[..., start : start + _BLOCK])[0]


def _filled(course: TimeCourse) -> np.ndarray:
    """The values, with censored cells at their expectation given the rest of their group."""
    values = course.values.copy()
    for code in range(len(course.groups)):
        in_group = course.visited & (course.group_codes == code)[:, None]
        values[in_group] = fill_censored(values[in_group], course.limits[in_group])
    return values


def trend_table(course: TimeCourse, settings: Settings) -> pd.DataFrame:
    """A row per group and feature. Columns: group, feature, degree, p, q, untested.

    `untested` says why the design allows no test in that group, or is empty.
    """
    basis = polynomials(course.times, settings.max_degree)
    tables = []
    tests = FeatureTests.of_visits(course)
    values = _filled(course)
    for code, group in enumerate(course.groups):
        blocks = _blocks(values[course.group_codes == code])
        degree = np.concatenate([MixedModels.fit(b, basis, settings).degrees() for b in blocks])
        p, why, _ = tests.answer(partial(Questions.time, groups=[code]))
        table = {"degree": degree, "p": p, "q": np.nan, "untested": why}
        tables.append(pd.DataFrame({"group": group, "feature": course.features, **table}))
    trends = pd.concat(tables, ignore_index=True)
    return trends.assign(q=benjamini_hochberg(trends["p"]))


def comparison_table(course: TimeCourse) -> pd.DataFrame:
    """Whether each group's course has another shape than the first group's.

    Columns: group, reference, feature, p, q, untested.
    """
    tests = FeatureTests.of_visits(course)
    others = range(1, len(course.groups))
    answers = [tests.answer(partial(Questions.response, groups=[0, code])) for code in others]
    p = np.array([answer.p for answer in answers], dtype=float).ravel()
    why = [answer.unanswered for answer in answers for _ in course.features]
    levels = [course.groups[1:], course.groups[:1], course.features]
    table = pd.MultiIndex.from_product(levels, names=["group", "reference", "feature"])
    return table.to_frame(index=False).assign(p=p, q=benjamini_hochberg(p), untested=why)


def curve_table(
    course: TimeCourse, features: Sequence[str], settings: Settings, seed: int
) -> pd.DataFrame:
    """Each group's fitted curve. Columns: group, feature, degree, time, mean, lower, upper.

    It is given at the sampled times only, since between them a polynomial can invent a peak.
    """
    basis = polynomials(course.times, settings.max_degree)
    tables = []
    positions = pd.Index(course.features).get_indexer(features)
    chosen = _filled(course)[..., positions]
    for code, group in enumerate(course.groups):
        values, mean, sd = _standardized(chosen[course.group_codes == code])
        models = MixedModels.fit(values, basis, settings)
        for k, degree in enumerate(models.degrees()):
            if np.isfinite(values[k]).sum() < 3:
                continue
            times = np.array(course.times)[np.isfinite(values[k]).any(axis=0)]
            rng = np.random.default_rng([seed, code, positions[k]])
            terms = polynomials(course.times, degree, times)
            curves = mean[k] + sd[k] * models.coefficients(k, degree, rng) @ terms.T
            lower, upper = np.quantile(curves, [0.025, 0.975], axis=0)
            labels = {"group": group, "feature": features[k], "degree": degree, "time": times}
            summary = {"mean": curves.mean(axis=0), "lower": lower, "upper": upper}
            tables.append(pd.DataFrame(labels | summary))
    columns = ["group", "feature", "degree", "time", "mean", "lower", "upper"]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)
