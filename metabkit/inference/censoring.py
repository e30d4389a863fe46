"""Values below a limit of detection: what they are expected to be, judged without the labels.

Arrays are rows × features. `limits` holds the limit where a cell is censored and NaN elsewhere,
and `values` is NaN there. A cell that is NaN in both is missing, and stays so.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from metabkit.inference.mixed import fit_mixed
from metabkit.inference.tobit import tail_moments


@dataclass(frozen=True, eq=False)
class NormalTail:
    """Each feature's normal distribution. NaN for a feature that was never detected."""

    mean: np.ndarray
    sd: np.ndarray

    def fill(self, values: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """`values` with each censored cell at its expectation. The rows may be new ones."""
        expected = self.mean - self.sd * tail_moments((limits - self.mean) / self.sd)[0]
        return np.where(np.isnan(limits), values, np.fmin(expected, limits))


def fit_tail(values: np.ndarray, limits: np.ndarray) -> NormalTail:
    """Fit a normal distribution to each feature's detected and censored values.

    Parameters
    ----------
    values, limits
        Rows × features.

    Returns
    -------
    NormalTail
        Maximum likelihood, with one more observation's worth of the spread that the feature has
        when censored cells sit at their limits. That keeps a feature detected once finite.

    Examples
    --------
    >>> values = np.array([[np.nan], [5.0], [6.0], [7.0]])
    >>> limits = np.where(np.isnan(values), 5.0, np.nan)
    >>> fit_tail(values, limits).fill(values, limits).round(1).ravel()
    array([4.4, 5. , 6. , 7. ])
    """
    below = ~np.isnan(limits)
    detected = ~np.isnan(values)
    known = below | detected
    rows = np.maximum(known.sum(axis=0), 1)
    y = np.where(below, limits, np.where(detected, values, 0))
    centre = y.sum(axis=0) / rows
    y = (y - centre) * known
    scale = np.sqrt((y**2).sum(axis=0) / rows)
    varies = scale > 1e-9 * np.abs(centre)
    scale[~varies] = np.median(scale[varies]) if varies.any() else 1
    y /= scale

    # Newton's method in (mean / sd, 1 / sd), where the log-likelihood is concave (Olsen 1978).
    count = detected.sum(axis=0)
    ever = detected.any(axis=0)
    total = (y * detected).sum(axis=0)
    squares = (y**2 * detected).sum(axis=0) + 1
    row, feature = np.nonzero(below & ever)
    limit = y[row, feature]
    shift = np.zeros(len(rows))
    precision = np.ones(len(rows))
    for _ in range(50):
        drop, weight = tail_moments(precision[feature] * limit - shift[feature])
        terms = (drop, drop * limit, weight, weight * limit, weight * limit**2)
        d0, d1, w0, w1, w2 = (np.bincount(feature, term, len(rows)) for term in terms)
        by_shift = precision * total - count * shift - d0
        by_precision = (count + 1) / precision - precision * squares + shift * total + d1
        a = count + w0 + ~ever
        b = total + w1
        c = (count + 1) / precision**2 + squares + w2
        step = np.array([c * by_shift + b * by_precision, b * by_shift + a * by_precision])
        step /= a * c - b**2
        step /= np.maximum(1, -2 * step[1] / precision)
        shift = shift + step[0]
        precision = precision + step[1]
        if np.abs(step).max(initial=0) < 1e-7:
            break
    sd = np.where(ever, scale / precision, np.nan)
    return NormalTail(centre + shift * sd, sd)


def fill_censored(
    values: np.ndarray,
    limits: np.ndarray | None,
    fixed: np.ndarray | None = None,
    random: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """Put in each censored cell its expected value, without looking at the groups.

    The result does not depend on the labels, so a permutation test of it stays exact. Sizes of
    effects in it are too small: estimate those with ``fit_mixed(..., limits=)``.

    Parameters
    ----------
    values, limits
        Rows × features. With `limits` None, nothing is censored.
    fixed, random
        Terms as for `fit_mixed`, such as times, batches and subjects, that the expectation allows
        for. They must not depend on the labels that will be permuted.

    Returns
    -------
    numpy.ndarray
        `values`, filled. A feature that was never detected is put at its limits.

    Examples
    --------
    >>> values = np.array([[np.nan], [np.nan], [6.0], [7.0], [5.5]])
    >>> limits = np.array([[5.0], [np.nan], [np.nan], [np.nan], [np.nan]])
    >>> (fill_censored(values, limits) < 5).ravel()
    array([ True, False, False, False, False])
    """
    filled = np.array(values, dtype=float)
    if limits is None or not len(some := np.flatnonzero(~np.isnan(limits).all(axis=0))):
        return filled
    values = filled[:, some]
    limits = limits[:, some]
    expected = fit_tail(values, limits).fill(values, limits)
    if fixed is not None or len(random):
        ones = np.ones((len(values), 1))
        fixed = ones if fixed is None else np.hstack([fixed, ones])
        fit = fit_mixed(values, fixed, random, limits=limits)
        closer = fit.coefficients @ fixed.T + fit.residuals
        for term, codes in enumerate(random):
            closer += fit.effects[:, term, codes]
        better = ~np.isnan(limits) & (fit.problem == "")
        expected = np.where(better, np.minimum(closer.T, limits), expected)
    filled[:, some] = expected
    return filled
