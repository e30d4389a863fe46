"""The working covariance of a feature's samples, σ² D(I + ρ ZZ')D.

Z marks the series, and the diagonal D has the spread of each sample's group. The covariance
has one small block for each subject, so nothing here is of size samples × samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from metabkit.core.columns import orthonormal_basis
from metabkit.inference import constants


def membership(codes: np.ndarray) -> sparse.csr_array:
    """Distinct codes × samples: 1 where the sample has that code."""
    position = np.unique(codes, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(codes)), (position, np.arange(len(codes)))))


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map W under which noise with this covariance is white, and fixed levels are gone.

    Attributes
    ----------
    series
        Each sample's series, which has a random level.
    ratio
        ρ: the variance of those levels over that of a sample.
    levels
        Each sample's unit with a fixed level of its own, if there are any.
    spread
        D, as a column.
    """

    series: np.ndarray
    ratio: float = 0
    levels: np.ndarray | None = None
    spread: np.ndarray | float = 1

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """W × columns."""
        return self._without_levels(self._shrunk(columns / self.spread))

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """W' × columns."""
        return self._shrunk(self._without_levels(columns)) / self.spread

    @cached_property
    def leverage(self) -> np.ndarray:
        """Each sample's share of the degree of freedom that its fixed level takes."""
        if self.levels is None:
            return np.zeros(len(self.series))
        return (self._level_axes**2).sum(axis=0)

    def _shrunk(self, columns: np.ndarray) -> np.ndarray:
        """Less the share 1 − 1 / √(1 + nρ) of the mean of a series with n samples."""
        if not self.ratio:
            return columns
        members = self.members
        counts = members.sum(axis=1)
        share = 1 - 1 / np.sqrt(1 + counts * self.ratio)
        return columns - members.T @ (members @ columns * (share / counts)[:, None])

    def _without_levels(self, columns: np.ndarray) -> np.ndarray:
        if self.levels is None:
            return columns
        return columns - self._level_axes.T @ (self._level_axes @ columns)

    @cached_property
    def members(self) -> sparse.csr_array:
        """Series × samples."""
        return membership(self.series)

    @cached_property
    def _level_axes(self) -> sparse.csr_array:
        assert self.levels is not None
        shrunk = self._shrunk(np.ones((len(self.series), 1)) / self.spread)[:, 0]
        axes = membership(self.levels) * shrunk
        return sparse.csr_array(axes / np.sqrt((axes**2).sum(axis=1))[:, None])


def residualize(columns: np.ndarray, span: np.ndarray) -> np.ndarray:
    """What is left of `columns` beside the orthonormal `span`."""
    return columns - span @ (span.T @ columns)


def typical_covariance(
    values: np.ndarray, terms: np.ndarray, plain: Whitening, group: np.ndarray
) -> Whitening:
    """`plain` with the typical feature's ρ and D, from least-squares residuals beside `terms`."""
    span = orthonormal_basis(plain(terms))
    residuals = residualize(plain(values), span)
    ratio = _typical_ratio(residuals, span, plain)
    if values.shape[1] < constants.FEWEST_FOR_PRIOR:  # a feature must not set its own weights
        return replace(plain, ratio=ratio)
    groups = membership(group)
    df = groups @ (1 - (span**2).sum(axis=1) - plain.leverage)
    squares = groups @ residuals**2
    shares = (squares / np.maximum(squares.sum(axis=0), 1e-12)).mean(axis=1)
    variance = (shares * df.sum() + 1e-3) / (np.maximum(df, 0) + 1e-3)
    spread = groups.T @ np.sqrt(variance.clip(1e-2, 1e2))
    return replace(plain, ratio=ratio, spread=spread[:, None])


def _typical_ratio(residuals: np.ndarray, span: np.ndarray, plain: Whitening) -> float:
    """By analysis of variance. It is 0 if series cannot be told from samples or from terms."""
    members = plain.members
    counts = members.sum(axis=1)
    fixed = 0 if plain.levels is None else len(np.unique(plain.levels))
    between_df = len(counts) - fixed - ((members @ span) ** 2 / counts[:, None]).sum()
    within_df = len(span) - span.shape[1] - fixed - between_df
    if min(between_df, within_df) < 0.5:
        return 0
    between = (1 / counts) @ (members @ residuals) ** 2
    within = np.maximum((residuals**2).sum(axis=0) - between, 1e-12)
    excess = np.median(between / within) * within_df / between_df - 1
    return float(np.clip(excess / counts.mean(), 0, 1e4))


def fill_gaps(
    values: np.ndarray, seen: np.ndarray, terms: np.ndarray, whiten: Whitening
) -> np.ndarray:
    """With each cell not `seen` at what `terms` and its series predict, where it has no residual.

    This is generalized least squares for all features at once, by conjugate gradients.
    """
    pending = np.flatnonzero(~seen.all(axis=0))
    if not len(pending):
        return values
    span = orthonormal_basis(whiten(terms))

    def precision(columns: np.ndarray) -> np.ndarray:
        return whiten.transposed(residualize(whiten(columns), span)) * ~seen[:, pending]

    filled = values.copy()
    residual = -precision(values[:, pending])
    step = residual
    for _ in range(len(values)):
        size = (residual**2).sum(axis=0)
        moving = size > 1e-12 * len(values)
        if not moving.any():
            break
        pending = pending[moving]
        step = step[:, moving]
        turned = precision(step)
        length = size[moving] / (step * turned).sum(axis=0)
        filled[:, pending] += length * step
        residual = residual[:, moving] - length * turned
        step = residual + (residual**2).sum(axis=0) / size[moving] * step
    return filled
