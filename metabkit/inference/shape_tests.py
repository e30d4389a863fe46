"""A moderated t-test of each shape, whose variance comes from how much the subjects differ in it.

Steps 2 to 4 of the model in `metabkit.inference.engine`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from metabkit.core.columns import orthonormal_basis
from metabkit.inference import constants
from metabkit.inference.covariance import Whitening, membership, residualize
from metabkit.inference.moderation import Predictor, moderate


class Whitened(NamedTuple):
    """Samples × features after whitening, each divided by its `unit`."""

    under_null: np.ndarray  # with gaps filled as if there were no effect, so that they show none
    under_effect: np.ndarray  # with gaps filled by the full model, so that they have no residual
    seen: np.ndarray
    unit: np.ndarray


class ShapeTest(NamedTuple):
    """By feature: the effect along one direction of unit length."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray

    @property
    def p(self) -> np.ndarray:
        """Two-sided."""
        return 2 * special.stdtr(self.df, -np.abs(self.estimate) / self.se)


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Whitened features on whitened `held` and tested `columns`."""

    data: Whitened
    held: np.ndarray
    columns: np.ndarray
    subject: np.ndarray
    whiten: Whitening

    @cached_property
    def null_span(self) -> np.ndarray:
        """An orthonormal basis of the held terms."""
        return orthonormal_basis(self.held)

    @cached_property
    def span(self) -> np.ndarray:
        """An orthonormal basis of all terms."""
        tested = orthonormal_basis(residualize(self.columns, self.null_span))
        return np.hstack([self.null_span, tested])

    @cached_property
    def residuals(self) -> np.ndarray:
        """Samples × features, with any effect taken out."""
        return residualize(self.data.under_effect, self.span)

    @cached_property
    def subject_df(self) -> np.ndarray:
        """Each subject's share of the residual degrees of freedom."""
        return self._subjects @ (1 - (self.span**2).sum(axis=1) - self.whiten.leverage)

    def p(self, shapes: np.ndarray) -> np.ndarray:
        """Distinct shapes × features. A shape that no subject can vary in is left out."""
        directions = residualize(self.columns, self.null_span) @ shapes
        length = np.linalg.norm(directions, axis=0)
        left = length > 1e-6 * length.max()
        directions = directions[:, left] / length[left]
        repeats = np.triu(np.abs(directions.T @ directions), 1) > constants.SAME_SHAPE
        tests = map(self.test, directions.T[~repeats.any(axis=0)])
        return np.array([test.p for test in tests if test is not None])

    def test(self, direction: np.ndarray) -> ShapeTest | None:
        """The test along a `direction` of unit length within the tested columns."""
        along = sparse.csr_array(self._subjects * direction)
        weight = self._subjects @ direction**2
        overlap = along @ self.span
        free = weight - (overlap**2).sum(axis=1)  # what the fit leaves of each subject's weight
        informs = free > 1e-7 * weight.max()
        if not informs.any():
            return None
        enlargement = np.divide(weight, free, out=np.zeros_like(free), where=informs)
        total = weight[informs].sum()
        squares = (along @ self.residuals) ** 2
        variance = enlargement @ squares / total

        # Satterthwaite's degrees of freedom of that sum under the working covariance.
        overlap *= np.sqrt(enlargement)[:, None]
        diagonal = enlargement * weight
        spread = diagonal @ (diagonal - 2 * (overlap**2).sum(axis=1))
        df = total**2 / (spread + ((overlap.T @ overlap) ** 2).sum())

        # A gap takes its share of the estimate's variance, and more than that of the residuals.
        # Each share is the sample's weight over what the other terms leave of that sample.
        parts = direction**2
        room = np.maximum(1 - self.whiten.leverage, 0.05)
        kept = self._left_by_gaps(parts, enlargement @ self._subjects / room)
        room = np.maximum(room - (self.null_span**2).sum(axis=1), 0.05)
        share = self._left_by_gaps(parts, 1 / room)

        predictor = self._predictor(direction, weight, free, squares)
        variance, df = moderate(variance / kept, df * kept, self.data.unit, predictor)
        se = np.sqrt(np.maximum(variance * share, 1e-12))
        return ShapeTest(direction @ self.data.under_null, se, df)

    def _left_by_gaps(self, parts: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """By feature, what is left of 1 if each gap takes its part times its cost, compounded."""
        missing = np.clip(parts @ self._gaps, 1e-12, 0.95)
        return np.maximum((1 - missing) ** ((parts * costs) @ self._gaps / missing), 0.05)

    def _predictor(
        self, direction: np.ndarray, weight: np.ndarray, free: np.ndarray, squares: np.ndarray
    ) -> Predictor | None:
        """The same subjects' variance in all other directions, or else that of the bystanders."""
        others = weight @ self.subject_df - free.sum()
        bystanders = weight < constants.BYSTANDER * weight.max()
        if others > 0.1:
            variances = (weight @ self._squares - squares.sum(axis=0)) / others
            series = self.whiten.members
            between = ((series @ direction) ** 2 / series.sum(axis=1)).sum()
            predictor = Predictor(variances, others / (weight @ weight), True, max(1 - between, 0))
        elif (df := self.subject_df[bystanders].sum()) > 0.9:
            predictor = Predictor(self._squares[bystanders].sum(axis=0) / df, df, False, 1)
        else:
            return None
        return predictor._replace(
            variances=predictor.variances / self._kept, df=predictor.df * self._kept
        )

    @cached_property
    def _subjects(self) -> sparse.csr_array:
        return membership(self.subject)

    @cached_property
    def _squares(self) -> np.ndarray:
        return self._subjects @ self.residuals**2

    @cached_property
    def _gaps(self) -> sparse.csc_array:
        return sparse.csc_array(~self.data.seen, dtype=float)

    @cached_property
    def _kept(self) -> np.ndarray:
        """The share of the residual degrees of freedom that each feature's gaps leave."""
        return np.maximum(1 - self._gaps.sum(axis=0) / self.subject_df.sum(), 0.05)
