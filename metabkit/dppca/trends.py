"""Each feature's course over time: a Bayesian random-intercept polynomial, and tests.

A feature is influential partly because it changes, and its degree is chosen for fitting well, so a
test of the chosen term in the chosen features would find change in noise. Here every feature is
tested, on all terms at once, and the false discovery rate is taken over all of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from metabkit.dppca.panels import observed_mean
from metabkit.dppca.settings import Settings
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.timecourse import TimeCourse

_RATIOS = np.exp(np.linspace(-4, 6, 51))  # subject SD over residual SD: the quadrature's nodes
_CAUTION = 3  # subjects' worth of weight on the least favourable covariance
_BLOCK = 256
_CURVE_POINTS = 21
_CURVE_DRAWS = 2000


def polynomials(times: Sequence[float], degree: int, at: np.ndarray | None = None) -> np.ndarray:
    """Polynomials of degree 0, 1, ... that are orthonormal over `times`, there or `at` others."""
    terms = min(degree + 1, len(times))

    def powers(points: np.ndarray) -> np.ndarray:
        return np.vander((points - np.mean(times)) / np.ptp(times), terms, increasing=True)

    own = powers(np.asarray(times))
    return (own if at is None else powers(at)) @ np.linalg.inv(np.linalg.qr(own, mode="r"))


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
        seen, terms = np.isfinite(values), basis.shape[1]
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
        freedom, terms = self.freedom[k, degree], degree + 1
        variance = self.variance[k, node, degree] * freedom / rng.chisquare(freedom, len(node))
        noise = np.sqrt(variance)[:, None] * rng.standard_normal((len(node), terms))
        inverse = np.linalg.inv(self.factor[k, :, :terms, :terms])[node]
        return np.einsum("da,dab->db", self.factor[k, node, -1, :terms] + noise, inverse)


def within_subject_test(
    values: np.ndarray, tested: np.ndarray, others: np.ndarray, subjects: np.ndarray
) -> np.ndarray:
    """p for each feature that the `tested` terms are zero, given `others` and each series' level.

    `values` is feature × series × time and the terms are series × time × term. The result is the
    larger p of two F tests. One is the usual test of the random-intercept model, within series.
    The other takes its error from how subjects differ in the tested terms, with Greenhouse and
    Geisser's degrees of freedom, to allow for serial correlation, random slopes and changing
    variance.
    """
    seen = np.isfinite(values)[..., None]
    visits = seen.sum(axis=2, keepdims=True)
    features, series, times = values.shape

    def within(columns: np.ndarray) -> np.ndarray:
        columns = np.where(seen, columns, 0)
        columns = seen * (columns - columns.sum(axis=2, keepdims=True) / np.maximum(visits, 1))
        return columns.reshape(features, series * times, -1)

    def by_subject(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left, right = (x.reshape(features, series, times, -1) for x in (left, right))
        products = left.mT @ right
        member = np.unique(subjects)[:, None] == subjects
        sums = member.astype(float) @ products.reshape(features, series, -1)
        return sums.reshape(features, -1, *products.shape[2:])

    y, z, every = within(values[..., None]), within(tested), np.empty((features, series * times, 0))
    if others.shape[2]:
        every = _orthonormal(within(others))
    z = _orthonormal(z - every @ (every.mT @ z))
    every = np.concatenate([every, z], axis=2)
    terms = _squares(z).round()
    residual = y - every @ (every.mT @ y)
    left = (visits - 1).clip(0).sum(axis=(1, 2, 3)) - _squares(every).round()
    explained = _squares(z.mT @ y)

    # Under independent errors the subjects' score vectors have covariance δ_ij A_i − B_i B_j'. Its
    # trace removes the bias of their spread, and Satterthwaite's rule gives its degrees of freedom.
    scores = by_subject(z, residual)[..., 0]
    a, b = by_subject(z, z), by_subject(z, every)
    trace = terms - _squares(b)
    trace_of_square = _squares(a) - 2 * (a * (b @ b.mT)).sum(axis=(1, 2, 3))
    stacked = b.reshape(features, -1, b.shape[-1])
    trace_of_square += _squares(stacked.mT @ stacked)
    with np.errstate(divide="ignore", invalid="ignore"):
        usual = special.fdtrc(terms, left, explained / terms * left / _squares(residual))
        units = trace**2 / trace_of_square / terms
        box = _squares(scores) ** 2 / _squares(scores.mT @ scores)
        # Few subjects can hide that one shape dominates, which inflates the small p-values that a
        # false discovery rate depends on. So the estimate is drawn toward its lower bound.
        nu = 1 + (box - 1) * units / (units + _CAUTION)
        robust = special.fdtrc(nu, nu * units, explained / terms * trace / _squares(scores))
    testable = (terms > 0) & (left > 0) & (trace > 1e-6) & (_squares(residual) > 1e-12)
    return np.where(testable, np.maximum(usual, robust), np.nan)


def _squares(stack: np.ndarray) -> np.ndarray:
    return (stack**2).reshape(len(stack), -1).sum(axis=1)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of each matrix's columns, padded with zeros where they lack rank."""
    size, vectors = np.linalg.eigh(columns.mT @ columns)
    return columns @ (vectors / np.sqrt(np.where(size > 1e-9, size, np.inf))[:, None])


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


def _tests(
    course: TimeCourse, rows: np.ndarray, tested: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """`within_subject_test` of every feature, in the series that `rows` marks."""
    design = tested[rows], others[rows], course.subject_codes[rows]
    return np.concatenate([within_subject_test(b, *design) for b in _blocks(course.values[rows])])


def _removed_varies(course: TimeCourse) -> bool:
    """Whether a term that normalization removed changes within a series. Others cancel."""
    own = (course.removed[i, visited] for i, visited in enumerate(course.visited))
    return any((np.ptp(columns, axis=0) > 1e-7).any() for columns in own)


def _with_removed(course: TimeCourse, sets: list[np.ndarray]) -> np.ndarray:
    """The removed terms, and a mean at each time for each set of series.

    Polynomials would not do: what they miss of a course would be taken for the terms' effect.
    """
    means = [np.eye(len(course.times)) * members[:, None, None] for members in sets]
    return np.dstack([course.removed, *means])


def trend_table(course: TimeCourse, settings: Settings) -> pd.DataFrame:
    """A row per group and feature. Columns: group, feature, degree, p, q."""
    basis, tables = polynomials(course.times, settings.max_degree), []
    adjusted = _removed_varies(course)
    for code, group in enumerate(course.groups):
        own = course.group_codes == code
        degree = [
            MixedModels.fit(b, basis, settings).degrees() for b in _blocks(course.values[own])
        ]
        terms = basis[:, 1:] * own[:, None, None]
        rows, others = own, terms[..., :0]
        if adjusted:  # every group then helps to estimate those terms
            apart = [course.group_codes == g for g in range(len(course.groups)) if g != code]
            rows, others = np.ones_like(own), _with_removed(course, apart)
        table = {"degree": np.concatenate(degree), "p": _tests(course, rows, terms, others)}
        tables.append(pd.DataFrame({"group": group, "feature": course.features, **table}))
    trends = pd.concat(tables, ignore_index=True)
    return trends.assign(q=benjamini_hochberg(trends["p"]))


def comparison_table(course: TimeCourse, settings: Settings) -> pd.DataFrame:
    """Whether each group's curve has another shape than the first group's.

    Columns: group, reference, feature, p, q.
    """
    basis = polynomials(course.times, settings.max_degree)[:, 1:]
    p = np.empty((len(course.groups) - 1, len(course.features)))
    common = np.broadcast_to(basis, (len(course.series), *basis.shape))
    if _removed_varies(course):
        common = _with_removed(course, [np.ones(len(course.series), dtype=bool)])
    for code in range(1, len(course.groups)):
        own = basis * (course.group_codes == code)[:, None, None]
        p[code - 1] = _tests(course, np.isin(course.group_codes, [0, code]), own, common)
    levels = [course.groups[1:], course.groups[:1], course.features]
    table = pd.MultiIndex.from_product(levels, names=["group", "reference", "feature"])
    return table.to_frame(index=False).assign(p=p.ravel(), q=benjamini_hochberg(p.ravel()))


def curve_table(
    course: TimeCourse, features: Sequence[str], settings: Settings, seed: int
) -> pd.DataFrame:
    """Each group's fitted curve. Columns: group, feature, degree, time, mean, lower, upper."""
    basis, tables = polynomials(course.times, settings.max_degree), []
    positions = pd.Index(course.features).get_indexer(features)
    for code, group in enumerate(course.groups):
        values, mean, sd = _standardized(course.values[course.group_codes == code][..., positions])
        models = MixedModels.fit(values, basis, settings)
        for k, degree in enumerate(models.degrees()):
            if np.isfinite(values[k]).sum() < 3:
                continue
            covered = np.array(course.times)[np.isfinite(values[k]).any(axis=0)]
            times = np.unique(np.linspace(covered[0], covered[-1], _CURVE_POINTS))
            rng = np.random.default_rng([seed, code, positions[k]])
            terms = polynomials(course.times, degree, times)
            curves = mean[k] + sd[k] * models.coefficients(k, degree, rng) @ terms.T
            lower, upper = np.quantile(curves, [0.025, 0.975], axis=0)
            labels = {"group": group, "feature": features[k], "degree": degree, "time": times}
            summary = {"mean": curves.mean(axis=0), "lower": lower, "upper": upper}
            tables.append(pd.DataFrame(labels | summary))
    columns = ["group", "feature", "degree", "time", "mean", "lower", "upper"]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)
