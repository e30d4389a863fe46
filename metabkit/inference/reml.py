"""The REML criterion of many responses at once, and its minimum over the variance ratios.

The model is y = Xβ + Σ Z_k b_k + e with var(y) = σ²V, V = I + Σ γ_k Z_k Z_k'. With
P = V⁻¹ − V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹ and ν = n − rank X, profiling out β and σ² leaves

    d(γ) = log|V| + log|X'V⁻¹X| + ν log y'Py.

The term with the most levels, the lead, has a diagonal block and is eliminated in closed form, so
cost grows linearly with its levels. W = [X, the other Z_k] stays dense. The first axis of every
array runs over responses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

MAX_RATIO = 1e6  # beyond it the residual variance is lost in rounding
_MAX_STEPS = 60
_PROBES = (0.0, 0.3, 3.0, 30.0)


@dataclass(frozen=True, eq=False)
class Criterion:
    """The sums over each response's observed rows that the criterion depends on."""

    counts: np.ndarray  # rows, or their weights, per level of the lead
    sums: np.ndarray  # Z_lead'[W y]
    within: np.ndarray  # [W y]'[W y], of deviations from the lead's level means
    used: np.ndarray  # columns of X that are not aliased
    df: np.ndarray  # ν
    columns: tuple[slice, ...]  # where each term after the lead lies in W

    def take(self, rows: np.ndarray) -> Self:
        """The criterion of some responses."""
        names = ("counts", "sums", "within", "used", "df")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


class Matrices:
    """The matrices that the responses share. Its terms are ordered by size, the lead first."""

    def __init__(self, fixed: np.ndarray, random: Sequence[np.ndarray]) -> None:
        # Without random terms, one with a single level stands in. It is never estimated.
        codes = list(random) or [np.zeros(len(fixed), dtype=int)]
        self.order = np.argsort([-term.max() for term in codes], kind="stable")
        self.back = np.argsort(self.order)[: len(random)]
        self.fixed = fixed
        self.codes = [codes[term] for term in self.order]
        self.indicators = [np.eye(term.max() + 1)[term] for term in self.codes]
        parts = [fixed, *self.indicators[1:]]
        self.dense = np.hstack(parts)  # W
        ends = np.cumsum([part.shape[1] for part in parts])
        self.columns = tuple(map(slice, ends[:-1], ends[1:]))
        self._fixed = _row_products(fixed, fixed)
        self._dense = _row_products(self.dense, self.dense)
        self._lead = _row_products(self.indicators[0], self.dense)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X' diag(w) X for each row w of `weights`."""
        return (weights @ self._fixed).reshape(len(weights), *self.fixed.shape[1:] * 2)

    def criteria(
        self, weights: np.ndarray, used: np.ndarray, df: np.ndarray, *responses: np.ndarray
    ) -> list[Criterion]:
        """The criterion of each of `responses`, whose rows have precisions σ⁻² × `weights`."""
        lead = self.indicators[0]
        size = self.dense.shape[1]
        counts = weights @ lead
        sums = (weights @ self._lead).reshape(len(weights), -1, size)
        within = np.zeros((len(weights), size + 1, size + 1))
        within[:, :-1, :-1] = (weights @ self._dense).reshape(-1, size, size)
        within[:, :-1, :-1] -= sums.mT @ (sums * _reciprocal(counts)[..., None])
        found = []
        for y in responses:
            totals = (weights * y) @ lead
            products = within.copy()
            centred = y - (totals * _reciprocal(counts))[:, self.codes[0]]
            products[:, -1, :-1] = products[:, :-1, -1] = (weights * centred) @ self.dense
            products[:, -1, -1] = np.vecdot(weights * centred, centred)
            both = np.concatenate([sums, totals[..., None]], axis=2)
            found.append(Criterion(counts, both, products, used, df, self.columns))
        return found

    def fitted(self, point: "CriterionValue") -> np.ndarray:
        """Xβ plus the predicted random effects."""
        lead = point.ratios[:, :1] * point.scores[0]
        return point.solution @ self.dense.T + lead[:, self.codes[0]]


class CriterionValue:
    """The criterion at given ratios γ (lead first). Each quantity is computed on first use."""

    def __init__(self, criterion: Criterion, ratios: np.ndarray) -> None:
        self.criterion = criterion
        self.ratios = ratios
        counts = criterion.counts
        sums = criterion.sums
        self._shrink = 1 / (1 + ratios[:, :1] * counts)
        self._cross = sums * self._shrink[..., None]  # Z_lead'V₁⁻¹[W y], V₁ of the lead alone
        self._gram = criterion.within + self._cross.mT @ (sums * _reciprocal(counts)[..., None])
        size = sums.shape[2] - 1
        fixed = criterion.used.shape[1]
        self._scale = np.empty((len(ratios), size))
        ridge = np.ones((len(ratios), size))
        self._scale[:, :fixed] = criterion.used
        ridge[:, :fixed] = ~criterion.used
        for term, columns in enumerate(criterion.columns, 1):
            self._scale[:, columns] = np.sqrt(ratios[:, term, None])
        # Henderson's equations in spherical form, which stay regular when a variance is zero.
        self._system = self._gram[:, :-1, :-1] * _outer(self._scale)
        self._system[:, np.arange(size), np.arange(size)] += ridge

    @cached_property
    def solution(self) -> np.ndarray:
        """β and the predicted effects of the terms after the lead, in the order of W."""
        right = (self._scale * self._gram[:, :-1, -1])[..., None]
        return self._scale * np.linalg.solve(self._system, right)[..., 0]

    @cached_property
    def variance(self) -> np.ndarray:
        """σ² = y'Py / ν."""
        left = self._gram[:, -1, -1] - np.vecdot(self._gram[:, :-1, -1], self.solution)
        return np.maximum(left, 1e-100) / self.criterion.df

    @cached_property
    def deviance(self) -> np.ndarray:
        """−2 × the restricted log-likelihood."""
        determinants = np.linalg.slogdet(self._system)[1] - np.log(self._shrink).sum(axis=1)
        return determinants + self.criterion.df * (1 + np.log(2 * np.pi * self.variance))

    @cached_property
    def inverse(self) -> np.ndarray:
        """K in P = V₁⁻¹ − V₁⁻¹WKW'V₁⁻¹. Its leading block is var(β) / σ²."""
        return np.linalg.inv(self._system) * _outer(self._scale)

    @cached_property
    def _crosses(self) -> list[np.ndarray]:
        """Z_k'V₁⁻¹[W y] for each term."""
        return [self._cross, *(self._gram[:, columns] for columns in self.criterion.columns)]

    @cached_property
    def scores(self) -> list[np.ndarray]:
        """a_k = Z_k'Py. The predicted effects are γ_k a_k."""
        return [c[..., -1] - _times(c[..., :-1], self.solution) for c in self._crosses]

    @cached_property
    def leverages(self) -> list[np.ndarray]:
        """Z_k'V₁⁻¹WK. With J its columns for X, ∂var(β)/∂γ_k = σ²J'J."""
        return [cross[..., :-1] @ self.inverse for cross in self._crosses]

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With T = Z'PZ: tr T_kk, the sum of squares of T_kl, and a_k'T_kl a_l."""
        responses, terms = self.ratios.shape
        traces = np.empty((responses, terms))
        squares, forms = np.empty((2, responses, terms, terms))
        # The lead's own block is diagonal less low rank, and is never formed.
        diagonal = self.criterion.counts * self._shrink
        cross = self._cross[..., :-1]
        leverage = self.leverages[0]
        score = self.scores[0]
        removed = np.vecdot(leverage, cross)
        small = leverage.mT @ cross
        traces[:, 0] = (diagonal - removed).sum(axis=1)
        squares[:, 0, 0] = np.vecdot(diagonal, diagonal - 2 * removed)
        squares[:, 0, 0] += (small * small.mT).sum(axis=(1, 2))
        forms[:, 0, 0] = np.vecdot(diagonal, score**2)
        forms[:, 0, 0] -= np.vecdot(_times(leverage.mT, score), _times(cross.mT, score))
        for j, columns in enumerate(self.criterion.columns, 1):
            for i in range(j + 1):
                block = (
                    self._crosses[i][..., columns] - self.leverages[i] @ self._gram[:, :-1, columns]
                )
                squares[:, i, j] = squares[:, j, i] = (block**2).sum(axis=(1, 2))
                form = np.vecdot(self.scores[i], _times(block, self.scores[j]))
                forms[:, i, j] = forms[:, j, i] = form
            traces[:, j] = np.trace(block, axis1=1, axis2=2)
        return traces, squares, forms

    @cached_property
    def _score_squares(self) -> np.ndarray:
        return np.stack([np.vecdot(a, a) for a in self.scores], axis=1) / self.variance[:, None]

    @property
    def gradient(self) -> np.ndarray:
        """∂d/∂γ_k = tr T_kk − a_k'a_k / σ²."""
        return self.moments[0] - self._score_squares

    @property
    def full_hessian(self) -> np.ndarray:
        """Second derivatives of the unprofiled criterion in (log σ², γ)."""
        _, squares, forms = self.moments
        inner = 2 * forms / self.variance[:, None, None] - squares
        return bordered(self.criterion.df, self._score_squares, inner)

    @property
    def hessian(self) -> np.ndarray:
        """Second derivatives of d."""
        full = self.full_hessian
        return full[:, 1:, 1:] - _outer(full[:, 0, 1:]) / full[:, :1, :1]

    @property
    def information(self) -> np.ndarray:
        """The expectation of `full_hessian`. It is singular where variances are confounded."""
        traces, squares, _ = self.moments
        return bordered(self.criterion.df, traces, squares)


def minimize(criterion: Criterion, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best ratios, zero for terms that are not `active`, and whether the search converged."""
    ratios, deviance, converged = _newton(criterion, active.astype(float), active)
    # With few levels the criterion can have one minimum at zero and another inside.
    start = ratios.copy()
    lowest = deviance - 1e-6
    for term in np.flatnonzero(active.any(axis=0)):
        for probe in _PROBES:
            trial = ratios.copy()
            trial[:, term] = probe * active[:, term]
            value = CriterionValue(criterion, trial).deviance
            better = value < lowest
            start[better] = trial[better]
            lowest[better] = value[better]
    again = np.flatnonzero((start != ratios).any(axis=1))
    if len(again):
        ratios[again], _, converged[again] = _newton(
            criterion.take(again), start[again], active[again]
        )
    return ratios, converged


def _newton(
    criterion: Criterion, start: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Projected Newton steps in φ = log(1 + 4γ), where d is nearly quadratic and zero is finite."""
    top = np.log1p(4 * MAX_RATIO)
    place = np.log1p(4 * start)
    identity = np.eye(start.shape[1])
    deviance = np.empty(len(start))
    converged = np.zeros(len(start), dtype=bool)
    todo = np.arange(len(start))
    for _ in range(_MAX_STEPS):
        part = criterion.take(todo)
        here = place[todo]
        point = CriterionValue(part, np.expm1(here) / 4)
        deviance[todo] = point.deviance
        stretch = np.exp(here) / 4
        gradient = point.gradient * stretch
        hessian = point.hessian * _outer(stretch) + gradient[..., None] * identity
        held = ((here <= 0) & (gradient > 0)) | ((here >= top) & (gradient < 0))
        free = active[todo] & ~held
        step = newton_step(gradient, hessian, free)
        # A term at zero that the joint step would push below it must not bend the others' step.
        step = newton_step(gradient, hessian, free & ~((here <= 0) & (step < 0)))
        gain = -np.vecdot(gradient, step)
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / 2)

        pending = np.flatnonzero(gain > 1e-12)
        moved = np.zeros(len(todo), dtype=bool)
        for halvings in range(25):
            if not len(pending):
                break
            trial = np.clip(here[pending] + step[pending] / 2**halvings, 0, top)
            value = CriterionValue(part.take(pending), np.expm1(trial) / 4).deviance
            better = value < point.deviance[pending]
            place[todo[pending[better]]] = trial[better]
            deviance[todo[pending[better]]] = value[better]
            moved[pending[better]] = True
            pending = pending[~better & (gain[pending] > 1e-8)]  # less is rounding
        converged[todo] = gain < 1e-4
        todo = todo[moved]
        if not len(todo):
            break
    return np.expm1(place) / 4, deviance, converged


def newton_step(gradient: np.ndarray, hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Newton's step in the free terms, turned downhill where the curvature is negative."""
    hessian = np.where(_outer(free), np.nan_to_num(hessian), np.eye(free.shape[1]))
    curvatures, axes = np.linalg.eigh(hessian)
    along = _times(axes.mT, gradient * free) / np.maximum(np.abs(curvatures), 1e-8)
    return -_times(axes, along) * free


def independent_columns(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From Gram matrices, the columns that earlier ones do not span, to within 1e-9 of `sizes`."""
    gram = gram.copy()
    kept = np.empty(gram.shape[:2], dtype=bool)
    for j in range(gram.shape[1]):
        pivot = gram[:, j, j]
        rest = gram[:, j, j + 1 :]
        kept[:, j] = pivot > 1e-9 * sizes[:, j]
        gram[:, j + 1 :, j + 1 :] -= (
            _outer(rest) / np.where(kept[:, j], pivot, np.inf)[:, None, None]
        )
    return kept


def generalized_inverse(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of Gram matrices on the columns that earlier ones do not span, and those."""
    used = independent_columns(gram, np.diagonal(gram, axis1=1, axis2=2))
    return np.linalg.inv(np.where(_outer(used), gram, np.eye(gram.shape[1]))) * _outer(used), used


def _row_products(left: np.ndarray, right: np.ndarray) -> sparse.csr_array:
    """Each row's outer product, flattened. Rows are mostly zeros, so weighted sums are cheap."""
    i, j = (
        np.argsort(x == 0, axis=1, kind="stable")[:, : np.count_nonzero(x, axis=1).max()]
        for x in (left, right)
    )
    rows = np.arange(len(left))[:, None]
    products = left[rows, i][:, :, None] * right[rows, j][:, None, :]
    places = i[:, :, None] * right.shape[1] + j[:, None, :]
    starts = np.arange(len(left) + 1) * products[0].size
    shape = (len(left), left.shape[1] * right.shape[1])
    return sparse.csr_array((products.ravel(), places.ravel(), starts), shape=shape)


def _reciprocal(counts: np.ndarray) -> np.ndarray:
    return 1 / np.where(counts > 0, counts, np.inf)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None, :]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def bordered(corner: np.ndarray, edge: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Symmetric matrices from their first entry, the rest of their first row, and the rest."""
    return np.block([[corner[:, None, None], edge[:, None, :]], [edge[:, :, None], inner]])
