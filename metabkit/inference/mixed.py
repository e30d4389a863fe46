"""Linear mixed models with crossed random intercepts, for many responses that share a design.

Estimates are those of lme4's REML, and tests those of lmerTest (Satterthwaite). A loop over
statsmodels' MixedLM is far slower and often stops short of a variance of zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from metabkit.inference import reml

TOO_FEW = "too few values for the model"
NO_RESIDUAL = "no residual variation is left"
NOT_CONVERGED = "the fit did not converge"

Engine = Literal["batched", "statsmodels"]
_BLOCK_CELLS = 1_000_000


class TTest(NamedTuple):
    """Arrays of responses × contrasts, NaN where a contrast cannot be estimated."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    p: np.ndarray


class FTest(NamedTuple):
    """One value per response, NaN where no part of the hypothesis can be estimated."""

    f: np.ndarray
    df_numerator: np.ndarray
    df: np.ndarray
    p: np.ndarray


@dataclass(frozen=True, eq=False)
class MixedFit:
    """Fits of many responses, along the first axis. Numbers are NaN where there is a `problem`."""

    problem: np.ndarray  # why a response has no fit, or ""
    coefficients: np.ndarray  # × columns of X; zero for a column that earlier ones span
    covariance: np.ndarray  # of the coefficients
    variances: np.ndarray  # × terms
    residual_variance: np.ndarray
    deviance: np.ndarray  # −2 × the restricted log-likelihood
    residuals: np.ndarray  # × rows, given the predicted random effects; NaN where missing
    effects: np.ndarray  # × terms × levels: predicted random effects, padded with zeros
    estimated: np.ndarray  # × terms: false if left out, because the rows say nothing about it
    absorbed: np.ndarray  # × terms: true if left out because X spans its two or more levels
    aliases: np.ndarray  # l'β is estimable if l' aliases = 0
    covariance_slopes: np.ndarray  # × (log σ², ratios) × columns × columns
    parameter_covariance: np.ndarray  # of (log σ², ratios)

    def estimable(self, contrasts: np.ndarray) -> np.ndarray:
        """Responses × contrasts: whether the observed rows determine each row of `contrasts`."""
        return np.abs(contrasts @ self.aliases).max(axis=2) < 1e-6

    def t_test(self, contrasts: np.ndarray) -> TTest:
        """Test each row of `contrasts` (contrasts × columns of X) against zero."""
        contrasts = np.atleast_2d(np.asarray(contrasts, dtype=float))
        variance, df = self.satterthwaite(contrasts[None])
        known = self.estimable(contrasts) & (variance > 0)
        estimate, variance, df = (
            np.where(known, x, np.nan) for x in (self.coefficients @ contrasts.T, variance, df)
        )
        se = np.sqrt(variance)
        return TTest(estimate, se, df, 2 * special.stdtr(df, -np.abs(estimate / se)))

    def independent_rows(self, hypothesis: np.ndarray) -> np.ndarray:
        """The estimable part of `hypothesis` as uncorrelated contrasts of variance one.

        Responses × rows × columns of X, with rows of zeros for what cannot be estimated.
        """
        hypothesis = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        unknown = hypothesis @ np.nan_to_num(self.aliases)
        sizes, axes = np.linalg.eigh(unknown @ unknown.mT)
        rows = (axes * (sizes < 1e-10)[:, None, :]).mT @ hypothesis
        sizes, axes = np.linalg.eigh(rows @ np.nan_to_num(self.covariance) @ rows.mT)
        sizes = np.where(sizes > 1e-11 * sizes[:, -1:], sizes, np.inf)
        return axes.mT @ rows / np.sqrt(sizes)[..., None]

    def f_test(self, hypothesis: np.ndarray) -> FTest:
        """Test that all rows of `hypothesis` are zero, or as much of that as can be estimated."""
        rows = self.independent_rows(hypothesis)
        real, df = np.abs(rows).max(axis=2) > 0, self.satterthwaite(rows)[1]
        rank = np.where(real.any(axis=1), real.sum(axis=1), np.nan)
        f = (np.vecdot(rows, self.coefficients[:, None, :]) ** 2).sum(axis=1) / rank
        # The F whose mean is that of these independent t² (Fai and Cornelius 1996).
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = (df / (df - 2)).sum(axis=1, where=real)
            least = df.min(axis=1, where=real, initial=np.inf)
            pooled = np.where(least > 2, 2 * mean / (mean - rank), np.where(rank == 1, least, 2))
        pooled = np.where(np.isnan(f), np.nan, pooled)
        return FTest(f, rank, pooled, special.fdtrc(rank, pooled, f))

    def satterthwaite(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance v and the df, 2v² / var(v), of responses × contrasts × columns of X."""
        variance = np.vecdot(rows @ self.covariance, rows)
        slopes = np.vecdot(rows[:, None] @ self.covariance_slopes, rows[:, None]).mT
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = slopes / variance[..., None]
            return variance, 2 / np.vecdot(slopes @ self.parameter_covariance, slopes)


def fit_mixed(
    values: np.ndarray,
    fixed: np.ndarray,
    random: Sequence[np.ndarray] = (),
    *,
    engine: Engine = "batched",
) -> MixedFit:
    """Fit ``y ~ fixed + (1 | random[0]) + ...`` by REML to each column of `values`.

    Parameters
    ----------
    values
        Rows × responses, NaN where missing.
    fixed
        Rows × columns, with any intercept. It need not have full rank. Centre and scale covariates.
    random
        For each term, each row's level as a number from 0. A term is left out for a response if it
        has one level there, or cannot be told from `fixed`, the residual or earlier terms.
    """
    values, fixed = np.asarray(values, dtype=float), np.asarray(fixed, dtype=float)
    codes = [np.asarray(term, dtype=int) for term in random]
    size = block_size(fixed, codes)
    blocks = [
        _fit_block(values[:, start : start + size].T, fixed, codes, engine)
        for start in range(0, values.shape[1], size)
    ]
    return MixedFit(*(np.concatenate([b[f.name] for b in blocks]) for f in fields(MixedFit)))


def block_size(fixed: np.ndarray, random: Sequence[np.ndarray]) -> int:
    """How many responses to handle at a time, to keep working arrays at a few megabytes."""
    dense = fixed.shape[1] + sum(sorted(int(term.max()) + 1 for term in random)[:-1]) + 1
    return max(1, _BLOCK_CELLS // (dense * max(len(fixed), dense)))


def _fit_block(
    values: np.ndarray, fixed: np.ndarray, random: list[np.ndarray], engine: Engine
) -> dict[str, np.ndarray]:
    seen = ~np.isnan(values)
    y = np.where(seen, values, 0)
    # Fitting scaled least-squares residuals keeps the digits that a large mean would cancel.
    gram = (seen[:, None, :] * fixed.T) @ fixed
    used = reml.independent_columns(gram, np.diagonal(gram, axis1=1, axis2=2))
    both = used[:, :, None] & used[:, None, :]
    inverse = np.linalg.inv(np.where(both, gram, np.eye(fixed.shape[1]))) * both
    start = np.vecdot(inverse, (y @ fixed)[:, None, :])
    residuals = (y - start @ fixed.T) * seen
    scale, df = np.abs(residuals).max(axis=1), seen.sum(axis=1) - used.sum(axis=1)
    flat = scale <= 1e-11 * np.abs(y).max(axis=1)
    problem = np.select([df < 1, flat], [TOO_FEW, NO_RESIDUAL], "").astype(object)
    scale[problem != ""] = 1
    y = residuals / scale[:, None]

    # Without random terms, one with a single level stands in. It is never estimated.
    codes = random or [np.zeros(len(fixed), dtype=int)]
    order = np.argsort([-term.max() for term in codes], kind="stable")
    back = np.argsort(order)[: len(random)]
    indicators = [_indicators(codes[term]) for term in order]
    criterion = _criterion(y, seen, fixed, indicators, used, np.maximum(df, 1))
    counts = [seen @ z for z in indicators]
    active, absorbed = _identifiable(criterion, counts, np.argsort(order))
    active &= (problem == "")[:, None]
    if engine == "statsmodels":
        from metabkit.inference.mixedlm import variance_ratios

        ratios, converged = variance_ratios(y, seen, fixed, used, indicators, active)
    else:
        ratios, converged = reml.minimize(criterion, active)
    problem[(problem == "") & ~converged] = NOT_CONVERGED
    problem[ratios.max(axis=1) > 0.99 * reml.MAX_RATIO] = NO_RESIDUAL

    point, columns = reml.Point(criterion, ratios), fixed.shape[1]
    variance = point.variance * scale**2
    slopes = [point.inverse[:, :columns, :columns]]
    slopes += [j[..., :columns].mT @ j[..., :columns] for j in point.leverages]
    covariances = np.stack(slopes, axis=1) * variance[:, None, None, None]
    effects = np.zeros((len(y), len(codes), indicators[0].shape[1]))
    for term, score in enumerate(point.scores):
        effects[:, term, : score.shape[1]] = score * (ratios[:, term] * scale)[:, None]
    correction = point.solution[:, :columns] * scale[:, None]
    residuals -= correction @ fixed.T
    residuals -= sum(effects[:, place, codes[term]] for place, term in enumerate(order))
    parameters = np.r_[0, back + 1]
    numbers = {
        "coefficients": start + correction,
        "covariance": covariances[:, 0],
        "variances": (ratios * variance[:, None])[:, back],
        "residual_variance": variance,
        "deviance": point.deviance + 2 * criterion.df * np.log(scale),
        "residuals": np.where(seen, residuals, np.nan),
        "effects": effects[:, back],
        "aliases": np.eye(columns) - inverse @ gram,
        "covariance_slopes": covariances[:, parameters],
        "parameter_covariance": _parameter_covariance(point)[:, parameters][:, :, parameters],
    }
    for array in numbers.values():
        array[problem != ""] = np.nan
    return numbers | {
        "problem": problem,
        "estimated": active[:, back],
        "absorbed": absorbed[:, back],
    }


def _indicators(codes: np.ndarray) -> np.ndarray:
    return (codes[:, None] == np.arange(codes.max() + 1)).astype(float)


def _criterion(
    y: np.ndarray,
    seen: np.ndarray,
    fixed: np.ndarray,
    indicators: list[np.ndarray],
    used: np.ndarray,
    df: np.ndarray,
) -> reml.Criterion:
    lead, dense = indicators[0], [fixed, *indicators[1:]]
    ends = np.cumsum([part.shape[1] for part in dense])
    rows = np.concatenate([seen[..., None] * np.hstack(dense), y[..., None]], axis=2)
    counts, sums = seen @ lead, lead.T @ rows
    rows -= (sums / np.maximum(counts, 1)[..., None])[:, lead.argmax(axis=1)] * seen[..., None]
    columns = tuple(map(slice, ends[:-1], ends[1:]))
    return reml.Criterion(counts, sums, rows.mT @ rows, used, df.astype(float), columns)


def _identifiable(
    criterion: reml.Criterion, counts: list[np.ndarray], priority: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which terms can be estimated, earlier ones in `priority` first, and which X absorbs."""
    several = np.stack([(count > 0).sum(axis=1) > 1 for count in counts], axis=1)
    information = reml.Point(criterion, np.zeros(several.shape)).information
    absorbed = several & (information[:, 0, 1:] < 1e-7)
    sizes = np.stack([criterion.df, *((count**2).sum(axis=1) for count in counts)], axis=1)
    sizes[:, 1:][~several] = np.inf
    order = np.r_[0, priority + 1]
    kept = reml.independent_columns(information[:, order][:, :, order], sizes[:, order])
    return kept[:, np.argsort(order)][:, 1:], absorbed


def _parameter_covariance(point: reml.Point) -> np.ndarray:
    """Twice the inverse Hessian. A variance estimated at zero counts as known, as in lmerTest."""
    units = np.column_stack([np.ones(len(point.ratios)), (point.ratios > 0) * (1 + point.ratios)])
    units = units[:, :, None] * units[:, None, :]
    curvatures, axes = np.linalg.eigh(np.nan_to_num(point.full_hessian) * units)
    return 2 * units * ((axes / np.where(curvatures > 1e-8, curvatures, np.inf)[:, None]) @ axes.mT)
