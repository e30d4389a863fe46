"""p of the pathway differences, by permuting group labels over per-subject scores.

A subject's score for pathway p is Σ_t ε_t' B_p ε_t, where B_p is the row of the inverse information
matrix times the score matrices of all φ and σ. So neither an overlapping pathway nor a change of
variance alone is taken for a change in this one. The innovations and B are made without the group
labels, and group means are removed anew under each labelling. Where each subject has one sample,
labels move within a time, and the means are those of a group at that time.
"""

from dataclasses import dataclass

import numpy as np

from metabkit.core import progress
from metabkit.icarh.network import Component
from metabkit.icarh.nuisance import Nuisance
from metabkit.icarh.specification import Specification
from metabkit.inference.permutation import p_values, relabel

_SCORING_STEPS = 30


@dataclass(frozen=True, eq=False)
class PathwayTest:
    """Each group after the control against it. NaN where no time has two subjects of each."""

    p: np.ndarray  # group × pathway
    smallest_p: np.ndarray  # by group


def innovations(spec: Specification, fitted: Nuisance) -> np.ndarray:
    """Series × time × feature: what omics, time, the series' level and the visit before leave.

    Zero where a value is missing. No group label is used.
    """
    seen = spec.observed
    residual = np.where(seen, spec.x.values - fitted.omics @ fitted.beta.T, 0)
    if not spec.temporal:
        return spec.less_time_means(residual, seen)
    for axis in (0, 1) * (1 if seen.all() else 10):  # alternating, these give the two-way fit
        means = residual.sum(axis, keepdims=True) / seen.sum(axis, keepdims=True).clip(1)
        residual = (residual - means) * seen
    innovation = residual.copy()
    level = seen.astype(float)
    innovation[:, 1:] -= fitted.theta * residual[:, :-1]
    level[:, 1:] -= fitted.theta * seen[:, :-1]
    innovation = innovation * seen
    level = level * seen
    length = (level**2).sum(axis=1, keepdims=True).clip(1e-12)
    return innovation - level * (level * innovation).sum(axis=1, keepdims=True) / length


def permute_pathways(
    spec: Specification, innovation: np.ndarray, seed: np.random.SeedSequence
) -> PathwayTest:
    """Test each pathway's dependence in each group against the control's."""
    network = spec.network
    n_cases = len(spec.course.groups) - 1
    p = np.full((n_cases, len(network.blocks)), np.nan)
    smallest = np.full(n_cases, np.nan)
    strata = np.zeros_like(spec.groups) if spec.subject_effects else spec.time_codes[:, 0]
    with progress.task("iCARH: permuting pathway scores", p.size) as advance:
        for case, stream in enumerate(seed.spawn(n_cases)):
            series = _comparable(spec, case + 1, strata)
            if not len(series) or not network.blocks:
                continue
            labels = (spec.groups[series] > 0).astype(int)
            subjects = np.unique(spec.subjects[series], return_inverse=True)[1]
            rng = np.random.default_rng(stream)
            most = spec.settings.permutations
            relabelling = relabel(subjects, labels, most, rng, strata=strata[series])
            smallest[case] = relabelling.smallest_p
            contrast = _Contrast(relabelling.labels, subjects, strata[series])
            for component in network.components:
                of_members, seen = (
                    c[..., component.members][series] for c in (innovation, spec.observed)
                )
                for pathway, kernel in zip(
                    component.pathways, _kernels(component, of_members, seen), strict=True
                ):
                    p[case, pathway] = p_values(contrast.statistics(kernel))
                    advance(1)
    return PathwayTest(p, smallest)


def _comparable(spec: Specification, group: int, strata: np.ndarray) -> np.ndarray:
    """The series of a group and the control, in the strata that have at least two of each."""
    sizes = [np.bincount(strata, spec.groups == g) for g in (0, group)]
    return np.flatnonzero(np.isin(spec.groups, [0, group]) & (np.minimum(*sizes) > 1)[strata])


class _Contrast:
    """A studentized difference of two groups' scores, under each labelling."""

    def __init__(self, labels: np.ndarray, subjects: np.ndarray, strata: np.ndarray) -> None:
        self.members = [(labels == group).astype(float) for group in (0, 1)]
        self.together = (strata[:, None] == strata).astype(float)
        self.by_subject = np.eye(subjects.max() + 1)[subjects]
        self.paired = subjects.max() + 1 < len(subjects)

    def statistics(self, kernel: np.ndarray) -> np.ndarray:
        """`kernel` is series × series: Σ_t ε_it' B ε_jt. Off its diagonal lie the group means."""
        squares = kernel.diagonal()
        between = kernel * self.together - np.diag(squares)
        difference = np.zeros(len(self.members[0]))
        deviations = np.zeros_like(self.members[0])
        for sign, member in zip((1, -1), self.members, strict=True):
            # the same in each labelling
            size = member[0].sum()
            peers = self.together @ member[0]
            shared = member @ between / (peers - 1)
            mean_shared = (member * shared) @ self.together / peers
            mean = np.einsum("bi,bi->b", member, squares - shared) / size
            difference += sign * mean
            deviations += (
                sign / size * member * (squares - 2 * shared + mean_shared - mean[:, None])
            )
        if self.paired:
            deviations = deviations @ self.by_subject
        variance = np.einsum("bi,bi->b", deviations, deviations) + 1e-6 * squares.var() + 1e-300
        return np.abs(difference) / np.sqrt(variance)


def _kernels(component: Component, innovation: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    """For each pathway of a component, Σ_t ε_it' B_p ε_jt between all series i and j."""
    n_series, _, size = innovation.shape
    counts = seen.sum(axis=(0, 1)).clip(1)
    innovation = innovation / np.sqrt((innovation**2).sum(axis=(0, 1)) / counts).clip(1e-9)
    rows = innovation.reshape(-1, size)
    present = seen.reshape(-1, size).astype(float)
    products = rows.T @ rows
    covariance = products / np.sqrt(np.outer(counts, counts)) + 1e-3 * np.eye(size)
    np.fill_diagonal(covariance, 1.001)
    visits = int(seen.any(axis=2).sum()) or 1
    phi, sigma = _pooled_fit(component, covariance, visits)

    n_pathways = len(phi)
    precision = component.precision(phi)
    inverse = np.linalg.inv(_information(component, phi, visits))[:n_pathways]
    typical = products / (present.T @ present).clip(1)
    kernels = []
    for row in inverse:
        of_scales = row[n_pathways:, None] * precision
        matrix = (component.combine(row[:n_pathways]) + of_scales + of_scales.T) / np.outer(
            sigma, sigma
        )
        kernel = (rows @ matrix).reshape(n_series, -1) @ innovation.reshape(n_series, -1).T
        # Centring each score on what its own missing values let it be keeps groups comparable
        # when one of them misses more visits.
        expected = (present @ (matrix * typical) * present).reshape(n_series, -1).sum(axis=1)
        kernels.append(kernel - np.diag(expected))
    return kernels


def _ridge(component: Component, visits: int) -> np.ndarray:
    """As much information on each φ as a standard normal prior, which collinear pathways need."""
    return np.repeat([1 / visits, 0], [len(component.pathways), len(component.members)])


def _information(component: Component, phi: np.ndarray, visits: int) -> np.ndarray:
    return component.information(phi) + np.diag(_ridge(component, visits))


def _pooled_fit(
    component: Component, covariance: np.ndarray, visits: int
) -> tuple[np.ndarray, np.ndarray]:
    """φ and σ of both groups together, by Fisher scoring. φ is free of the preset's bounds."""
    n_pathways = len(component.pathways)
    ridge = _ridge(component, visits)

    def split(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale = np.exp(-point[n_pathways:])
        return component.precision(point[:n_pathways]), covariance * np.outer(scale, scale)

    def objective(point: np.ndarray) -> float:
        precision, scaled = split(point)
        try:
            half = np.log(np.linalg.cholesky(precision).diagonal()).sum()
        except np.linalg.LinAlgError:
            return -np.inf
        penalty = point[n_pathways:].sum() + ridge @ point**2 / 2
        return half - (precision * scaled).sum() / 2 - penalty

    point = np.zeros(len(ridge))
    for _ in range(_SCORING_STEPS):
        precision, scaled = split(point)
        of_phi = component.stacked @ (scaled - np.linalg.inv(precision)).ravel() / 2
        score = np.concatenate([of_phi, (precision * scaled).sum(axis=1) - 1]) - ridge * point
        step = np.linalg.solve(_information(component, point[:n_pathways], visits), score)
        if visits * score @ step < 1e-3:
            break
        before = objective(point)
        lengths = (
            length for length in 0.5 ** np.arange(30) if objective(point + length * step) > before
        )
        point = point + next(lengths, 0.0) * step
    return point[:n_pathways], np.exp(point[n_pathways:])
