"""The mixed model's estimates, judged by how much the subjects really differ about them.

Random intercepts give every group and time the same variance, and every two times the same
correlation. Real series break both, and then the model's smallest p-values are far too small.
The sandwich estimate by subject assumes neither. In a balanced study without confounders it gives
Welch's or the paired t statistic, and for an F test Box's (Greenhouse-Geisser) correction.
"""

import numpy as np
from scipy import special

from metabkit.inference.mixed import MixedFit
from metabkit.normalize.design import Design

_AT_ONCE = 32  # contrasts


class Sandwich:
    """Errors from each subject's influence on β, var(β) X_i'e_i / σ², for a block of features."""

    def __init__(self, design: Design, fit: MixedFit, subjects: np.ndarray) -> None:
        """`subjects` counts the subjects with a value, features × cells."""
        layout, self._fit = design.layout, fit
        seen = ~np.isnan(fit.residuals)
        self._weights = fit.covariance @ design.matrix.T * seen[:, None, :]
        self._weights /= fit.residual_variance[:, None, None]
        # Residuals about a mean of n subjects are too small by this factor.
        self._inflation = np.sqrt(subjects / np.maximum(subjects - 1, 1))[:, None, layout.cell]
        self._residuals = np.nan_to_num(fit.residuals)[:, None, :] * self._inflation
        self._members = np.eye(layout.subject.max() + 1)[layout.subject]

    def errors(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standard errors and their degrees of freedom, features × contrasts."""
        se, df = np.empty((2, len(self._weights), len(contrasts)))
        for start in range(0, len(contrasts), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            weights = contrasts[part] @ self._weights
            se[:, part] = np.linalg.norm(self._influences(weights), axis=2)
            df[:, part] = self._df(weights**2)
        return se, df

    def f_test(self, hypothesis: np.ndarray, between: int) -> np.ndarray:
        """p-values of a hypothesis that has `between` degrees of freedom among the groups."""
        rows = self._fit.independent_rows(hypothesis)
        weights = rows @ self._weights
        influences = self._influences(weights)
        covariance = influences @ influences.mT
        total = np.trace(covariance, axis1=1, axis2=2)
        total = np.where(total > 0, total, np.nan)
        f = (np.vecdot(rows, self._fit.coefficients[:, None, :]) ** 2).sum(axis=1) / total
        numerator = total**2 / (covariance**2).sum(axis=(1, 2))
        df = self._df((weights**2).sum(axis=1, keepdims=True))[:, 0]
        df *= np.maximum(1, numerator / between)
        # lmerTest gives an F test two degrees of freedom even where a part of it has fewer.
        least = np.fmin.reduce(self._fit.satterthwaite(rows)[1], axis=1)
        return special.fdtrc(numerator, np.where(least < 2, np.minimum(df, least), df), f)

    def _influences(self, weights: np.ndarray) -> np.ndarray:
        return (weights * self._residuals) @ self._members

    def _df(self, squares: np.ndarray) -> np.ndarray:
        """Satterthwaite's formula on the subjects' weights, so from the design and not the data."""
        spread = (((squares * self._inflation) @ self._members) ** 2).sum(axis=2)
        return squares.sum(axis=2) ** 2 / np.where(spread > 0, spread, np.nan)
