"""The mixed model of `reml` for responses with values below a limit of detection.

Let y be the value, or the limit where it is censored, and e = (y − Xβ − Zb) / σ. A detected value
contributes φ(e) / σ to the likelihood and a censored one Φ(e). Expectation propagation (Minka 2001)
integrates out the random effects b by putting a normal curve, exp(−w(e − m)² / 2), in the place of
each Φ. That is an ordinary mixed model of y / σ − m with weights w, whose criterion

    d(σ, γ) = log|V| + log|X'V⁻¹X| + (y / σ − m)'P(y / σ − m) + 2ν log σ

has the slopes of the censored one. Each round renews the curves, solves for σ and takes a step in
the ratios γ. As in REML, ν counts the detected values less those spent on the means.

Without random terms the rounds are Newton's method for the exact likelihood, and β is that of R's
survreg. The allowance for the means is then made afterwards, in the standard errors.

The first axis of every array runs over responses.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from metabkit.inference import reml

_MAX_ROUNDS = 200
_TOLERANCE = 1e-3
_MAX_RATIO = 1e4
_LEAST_INFORMATION = 0.02  # detected over censored; with less, a knot is a wild extrapolation


def tail_moments(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the mean and the variance of a standard normal fall when it is known to be < z."""
    drop = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))  # φ(z) / Φ(z)
    return drop, np.clip(drop * (drop + z), 0, 1)


@dataclass(frozen=True, eq=False)
class Observations:
    """Responses × rows, but for `used`."""

    y: np.ndarray  # the value or its limit
    detected: np.ndarray
    censored: np.ndarray
    shares: np.ndarray  # see `separation`
    used: np.ndarray  # columns of X that are not aliased

    def take(self, rows: np.ndarray) -> Self:
        """The data of some responses."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


class TobitFit(NamedTuple):
    """The fit in units of σ."""

    point: reml.CriterionValue
    sd: np.ndarray  # σ
    inflation: np.ndarray  # of σ², for the means that were estimated
    residuals: np.ndarray  # their expectation where censored
    hessian: np.ndarray  # of d, in (log σ², γ)
    drift: np.ndarray  # ∂β / ∂ log σ²
    converged: np.ndarray


def separation(
    model: reml.Matrices, detected: np.ndarray, censored: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the means at which nothing was detected, or for a spline's knot next to nothing.

    Returns each censored row's share in such a mean (1/n in a cell of n, and zero for most rows),
    and responses × directions × columns of X: how β moves when one such mean falls.
    """
    fixed = model.fixed
    gram = model.gram(1.0 * detected)
    identity = np.eye(fixed.shape[1])
    knots = detected @ fixed**2 < _LEAST_INFORMATION * (censored @ fixed**2)
    knots &= ((fixed != 0) & (fixed != 1)).any(axis=0)
    gram *= ~knots[:, :, None] & ~knots[:, None, :]
    free = identity - reml.generalized_inverse(gram)[0] @ gram
    some = np.flatnonzero(censored.any(axis=1) & (np.abs(free).max(axis=(1, 2)) > 1e-6))
    shares = np.zeros(censored.shape)
    if not len(some):
        return shares, np.zeros((len(shares), 0, len(identity)))
    unknown = fixed @ free[some] * censored[some, :, None]
    unknown[np.abs(unknown) < 1e-6] = 0
    # The level at a knot lies below the limit as the rows around it do, so it goes first.
    means = _independent_rows(np.hstack([knots[some, :, None] * free[some], unknown]))
    dual = np.linalg.pinv(means, rcond=1e-9)
    directions = np.zeros((len(shares), *means.shape[1:]))
    directions[some] = -(free[some] @ dual).mT
    parts = unknown @ dual
    inverse = np.linalg.pinv(parts.mT @ parts, rcond=1e-9, hermitian=True)
    shares[some] = np.vecdot(parts @ inverse, parts).clip(max=1)
    return shares, directions


def _independent_rows(rows: np.ndarray) -> np.ndarray:
    """Of each matrix, the rows that earlier ones do not span, padded with zeros."""
    left = rows.copy()
    chosen = []
    each = np.arange(len(rows))
    while True:
        sizes = np.vecdot(left, left)
        first = (sizes > 1e-10).argmax(axis=1)
        size = np.where(sizes[each, first] > 1e-10, sizes[each, first], np.inf)[:, None]
        chosen.append(rows[each, first] * np.isfinite(size))
        if np.isinf(size).all():
            return np.stack(chosen[:-1] or chosen, axis=1)
        axis = left[each, first] / np.sqrt(size)
        left -= (left @ axis[..., None]) * axis[:, None, :]


def fit(
    model: reml.Matrices, data: Observations, determined: np.ndarray, active: np.ndarray
) -> TobitFit:
    """Fit the `active` random terms. `determined` are the columns that detected rows determine.

    The likelihood sends a mean at which nothing was detected to −∞. The variances are estimated
    without its rows. Its bound is then what it would be with one value detected at the limit.
    """
    rest = data.censored & (data.shares == 0)
    weights = data.detected + 0.5 * rest
    centres = data.censored.astype(float)
    state = _State(weights, centres, active.astype(float), np.ones(len(active)))
    informative = Observations(data.y, data.detected, rest, np.zeros(rest.shape), determined)
    converged = _iterate(model, informative, state, active, np.flatnonzero(data.y.any(axis=1)))
    last = _Round(model, informative, state)
    inflation = last.df / last.restricted_df
    hessian = last.hessian() / inflation[:, None, None]

    state.weights[:] = np.where(data.shares > 0, 0.5 * (1 - data.shares), state.weights)
    bounded = np.flatnonzero(data.shares.any(axis=1))
    converged &= _iterate(model, data, state, None, bounded)
    last = _Round(model, data, state)
    residuals = state.weights * (last.errors - state.centres)
    drift = -last.of_centres.solution[:, : model.fixed.shape[1]] / 2
    return TobitFit(
        last.point(), 1 / state.precision, inflation, residuals, hessian, drift, converged
    )


class _State(NamedTuple):
    weights: np.ndarray  # w: one where detected and zero where missing
    centres: np.ndarray  # m: zero where detected
    ratios: np.ndarray  # γ
    precision: np.ndarray  # 1 / σ


def _iterate(
    model: reml.Matrices,
    data: Observations,
    state: _State,
    active: np.ndarray | None,
    todo: np.ndarray,
) -> np.ndarray:
    """Update the responses `todo` of `state` until they settle. Without `active`, hold σ and γ."""
    pace, previous = np.ones((2, *state.ratios.shape))
    df = np.empty(len(pace))
    for number in range(_MAX_ROUNDS):
        if not len(todo):
            break
        here = _State(*(array[todo] for array in state))
        now = _Round(model, data.take(todo), here)
        moved = np.zeros(len(todo))
        if active is not None:
            if number % 4 == 1 or not number:  # ν moves little, and is costly
                df[todo] = now.df
            state.precision[todo] = now.update_precision(df[todo])
            moved += np.abs(np.log(now.precision / here.precision))
        if active is not None and active[todo].any():
            step = now.ratio_step(active[todo])
            turned = step * previous[todo] < 0
            pace[todo] = np.minimum(pace[todo] * np.where(turned, 0.5, 1.2), 1.5)
            place = np.log1p(4 * here.ratios)
            target = np.clip(place + (pace[todo] * step).clip(-1, 1), 0, np.log1p(4 * _MAX_RATIO))
            state.ratios[todo] = np.expm1(target) / 4
            previous[todo] = step
            moved += (np.abs(target - place) / np.minimum(pace[todo], 1)).max(axis=1)
        state.weights[todo], state.centres[todo], change = now.curves()
        todo = todo[moved + change > _TOLERANCE]
    return ~np.isin(np.arange(len(pace)), todo)


class _Round:
    """The weighted mixed model of one set of normal curves."""

    def __init__(self, model: reml.Matrices, data: Observations, state: _State) -> None:
        self.model = model
        self.data = data
        self.state = state
        self.precision = state.precision
        self.of_values, self.of_centres = self._points()
        self._left = data.y - model.fitted(self.of_values)
        self._shift = model.fitted(self.of_centres)
        self._squares = np.maximum(np.vecdot(state.weights * self._left, data.y), 1e-100)  # y'Py

    @cached_property
    def restricted_df(self) -> np.ndarray:
        """The number of detected values, less their leverages on the means."""
        detected = self.data.detected.astype(float)
        gram = self.model.gram
        inverse = reml.generalized_inverse(gram(self.state.weights))[0]
        return np.maximum(detected.sum(axis=1) - (inverse * gram(detected)).sum(axis=(1, 2)), 1)

    @property
    def df(self) -> np.ndarray:
        """ν."""
        if len(self.model.back):
            return self.restricted_df
        return np.maximum(self.data.detected.sum(axis=1), 1)

    def _points(self) -> list[reml.CriterionValue]:
        """The models of y and of m. A value at the limit holds up each undetected mean."""
        model = self.model
        data = self.data
        state = self.state
        criteria = model.criteria(
            state.weights, data.used, np.ones(len(data.y)), data.y, state.centres
        )
        if data.shares.any():
            held = data.shares / (1 + state.ratios.sum(axis=1, keepdims=True))
            gram = model.gram(held)
            size = model.fixed.shape[1]
            for criterion in criteria:
                criterion.within[:, :size, :size] += gram
            criteria[0].within[:, :size, -1] += (held * data.y) @ model.fixed
        return [reml.CriterionValue(criterion, state.ratios) for criterion in criteria]

    def point(self) -> reml.CriterionValue:
        """The model of y / σ − m."""
        first = self.of_values.criterion
        second = self.of_centres.criterion
        sums = first.sums.copy()
        within = first.within.copy()
        for new, other in ((sums, second.sums), (within, second.within)):
            new[..., -1] = new[..., -1] * self.precision[:, None] - other[..., -1]
        return reml.CriterionValue(replace(first, sums=sums, within=within), self.state.ratios)

    @property
    def errors(self) -> np.ndarray:
        """The expectation of e."""
        return self.precision[:, None] * self._left + self._shift

    def update_precision(self, df: np.ndarray) -> np.ndarray:
        """Minimize d over τ = 1 / σ, where τ² y'Py − τ y'Pm = ν."""
        half = np.vecdot(self.state.weights * self._left, self.state.centres) / 2
        self.precision = (half + np.sqrt(half**2 + df * self._squares)) / self._squares
        return self.precision

    def ratio_step(self, active: np.ndarray) -> np.ndarray:
        """A step of Fisher's scoring in log(1 + 4γ)."""
        point = self.point()
        ratios = self.state.ratios
        traces, squares, _ = point.moments
        gradient = traces - np.stack([np.vecdot(a, a) for a in point.scores], axis=1)
        # Subjects that were never detected could lie at any depth. A prior of (1 + γ) to the power
        # of minus the censored share keeps the variance from following them.
        rows = (self.data.detected | self.data.censored).sum(axis=1).clip(min=1)
        gradient += 2 * (self.data.censored.sum(axis=1) / rows)[:, None] / (1 + ratios)
        rows = (rows - self.data.used.sum(axis=1)).clip(min=1)
        information = squares - traces[:, :, None] * traces[:, None, :] / rows[:, None, None]
        stretch = ratios + 0.25
        information *= stretch[:, :, None] * stretch[:, None, :]
        held = ((ratios <= 0) & (gradient > 0)) | ((ratios > 0.99 * _MAX_RATIO) & (gradient < 0))
        return reml.newton_step(gradient * stretch, information, active & ~held)

    def hessian(self) -> np.ndarray:
        """Second derivatives of d in (log σ², γ)."""
        point = self.point()
        _, squares, forms = point.moments
        pairs = zip(self.of_values.scores, point.scores, strict=True)
        edge = np.stack([np.vecdot(*pair) for pair in pairs], axis=1) * self.precision[:, None]
        corner = (self.precision**2 * self._squares + self.df) / 2
        return reml.bordered(corner, edge, 2 * forms - squares)

    def curves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """New weights and centres, and the largest change that they make to a row's pull."""
        weights = self.state.weights.copy()
        centres = self.state.centres.copy()
        at = np.nonzero(self.data.censored)
        w = weights[at]
        m = centres[at]
        e = self.errors[at]
        h = self._uncertainty()[at]
        # What the other rows say of e, and the curve that changes its moments as Φ does.
        variance = h / np.maximum(1 - w * h, 1e-12)
        sd = np.sqrt(1 + variance)
        z = np.clip((e + variance * w * (e - m)) / sd, -1e3, None)
        drop, loss = tail_moments(z)
        weight = (1 - self.data.shares[at]) * loss / (1 + variance * (1 - loss))
        pull = weight * sd * (z + 1 / (z + drop))
        # Rows of one subject are renewed at once, and would overshoot together.
        pace = 1 - 0.2 * variance / (1 + variance)
        weights[at] = np.maximum(w + pace * (weight - w), 1e-12)
        centres[at] = (w * m + pace * (pull - w * m)) / weights[at]
        change = np.zeros(weights.shape)
        change[at] = np.abs(pull - weight * e - w * (m - e)) + np.abs(weight - w)
        return weights, centres, change.max(axis=1)

    def _uncertainty(self) -> np.ndarray:
        """The variance of each row's Zb / σ, given β."""
        model = self.model
        ratios = self.state.ratios
        criterion = self.of_values.criterion
        lead = ratios[:, :1] / (1 + ratios[:, :1] * criterion.counts)
        variance = lead[:, model.codes[0]]
        if model.columns:
            others = slice(model.fixed.shape[1], model.dense.shape[1])
            given = reml.CriterionValue(
                replace(criterion, used=np.zeros_like(criterion.used)), ratios
            )
            taken = lead[..., None] * criterion.sums[..., others]
            rows = model.dense[:, others] - taken[:, model.codes[0]]
            variance = variance + np.vecdot(rows @ given.inverse[:, others, others], rows)
        return variance
