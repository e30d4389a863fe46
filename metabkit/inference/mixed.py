"""Linear mixed models with crossed random intercepts, for many responses that share a design.

Estimates are those of lme4's REML, and tests those of lmerTest (Satterthwaite). A loop over
statsmodels' MixedLM is far slower and often stops short of a variance of zero. Responses with
values below a limit of detection are fitted by the censored likelihood of `tobit`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal, NamedTuple

import numpy as np
from scipy import optimize, special

from metabkit.inference import reml, tobit

TOO_FEW = "too few values for the model"
NEVER_DETECTED = "never detected"
DETECTED_ONCE = "detected once"
NO_RESIDUAL = "no residual variation is left"
NOT_CONVERGED = "the fit did not converge"

Engine = Literal["batched", "statsmodels"]
_BLOCK_CELLS = 1_000_000


class TTest(NamedTuple):
    """Arrays of responses × contrasts, NaN where a contrast cannot be estimated."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    bound: np.ndarray  # 1 if the estimate reads "at least", −1 if "at most", and otherwise 0

    @property
    def t(self) -> np.ndarray:
        """The size of the t statistic. It is zero for a bound on the wrong side of zero."""
        size = np.where(self.bound == 0, np.abs(self.estimate), self.bound * self.estimate)
        return np.maximum(size, 0) / self.se

    @property
    def p(self) -> np.ndarray:
        """The two-sided p-value."""
        return 2 * special.stdtr(self.df, -self.t)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper confidence limits. The far end of a bound is infinite."""
        margin = self.se * special.stdtrit(self.df, (1 + level) / 2)
        return (
            self.estimate - np.where(self.bound < 0, np.inf, margin),
            self.estimate + np.where(self.bound > 0, np.inf, margin),
        )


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
    deviance: np.ndarray  # −2 × the restricted log-likelihood; NaN with censored values
    residuals: np.ndarray  # × rows, given the random effects; NaN if missing, expected if censored
    effects: np.ndarray  # × terms × levels: predicted random effects, padded with zeros
    estimated: np.ndarray  # × terms: false if left out, because the rows say nothing about it
    absorbed: np.ndarray  # × terms: true if left out because X spans its two or more levels
    aliases: np.ndarray  # l'β is estimable if l' aliases = 0
    unbounded: np.ndarray  # × directions × columns: β may lie any distance along each of these
    covariance_slopes: np.ndarray  # × (log σ², ratios) × columns × columns
    parameter_covariance: np.ndarray  # of (log σ², ratios)

    def estimable(self, contrasts: np.ndarray) -> np.ndarray:
        """Responses × contrasts: whether the observed rows determine each row of `contrasts`."""
        return np.abs(contrasts @ self.aliases).max(axis=2) < 1e-6

    def t_test(self, contrasts: np.ndarray) -> TTest:
        """Test each row of `contrasts`, (responses ×) contrasts × columns of X, against zero.

        A contrast with a mean at which nothing was detected is a bound. One that such means leave
        open at both ends cannot be estimated.
        """
        contrasts = np.atleast_2d(np.asarray(contrasts, dtype=float))
        contrasts = contrasts if contrasts.ndim == 3 else contrasts[None]
        variance, df = self.satterthwaite(contrasts)
        moves = self.unbounded @ contrasts.mT
        up = (moves > 1e-6).any(axis=1)
        down = (moves < -1e-6).any(axis=1)
        known = self.estimable(contrasts) & (variance > 0) & ~(up & down)
        estimate = np.vecdot(contrasts, self.coefficients[:, None, :])
        estimate, variance, df = (np.where(known, x, np.nan) for x in (estimate, variance, df))
        return TTest(estimate, np.sqrt(variance), df, known * (up.astype(int) - down))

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

    def departures(self, rows: np.ndarray) -> np.ndarray:
        """The estimates of `independent_rows`, with undetected means as near the null as can be."""
        estimates = np.vecdot(rows, self.coefficients[:, None, :])
        for i in np.flatnonzero(self.unbounded.any(axis=(1, 2)) & (self.problem == "")):
            moves = rows[i] @ self.unbounded[i].T
            moves[np.abs(moves) < 1e-9 * np.abs(rows[i]).max()] = 0
            estimates[i] += moves @ optimize.nnls(moves, -estimates[i], maxiter=1000)[0]
        return estimates

    def f_test(self, hypothesis: np.ndarray) -> FTest:
        """Test that all rows of `hypothesis` are zero, or as much of that as can be estimated."""
        rows = self.independent_rows(hypothesis)
        real = np.abs(rows).max(axis=2) > 0
        df = self.satterthwaite(rows)[1]
        rank = np.where(real.any(axis=1), real.sum(axis=1), np.nan)
        f = (self.departures(rows) ** 2).sum(axis=1) / rank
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
    limits: np.ndarray | None = None,
    engine: Engine = "batched",
) -> MixedFit:
    """Fit ``y ~ fixed + (1 | random[0]) + ...`` by REML to each column of `values`.

    Parameters
    ----------
    values
        Rows × responses, NaN where missing or censored.
    fixed
        Rows × columns, with any intercept. It need not have full rank. Centre and scale covariates.
    random
        For each term, each row's level as a number from 0. A term is left out for a response if it
        has one level there, or cannot be told from `fixed`, the residual or earlier terms.
    limits
        Like `values`: the limit that a censored value lies below, and NaN elsewhere.
    engine
        What estimates the variances of responses without censored values.

    Returns
    -------
    MixedFit

    Examples
    --------
    Nothing was detected in the first group, so the second is at least 2.3 higher.

    >>> values = np.array([[np.nan, np.nan, np.nan, 7.0, 6.5, 7.5]]).T
    >>> groups = np.eye(2)[[0, 0, 0, 1, 1, 1]]
    >>> fit = fit_mixed(values, groups, limits=np.where(np.isnan(values), 5.0, np.nan))
    >>> test = fit.t_test([-1, 1])
    >>> test.estimate.round(1), test.bound
    (array([[2.3]]), array([[1]]))
    """
    values = np.asarray(values, dtype=float).T
    fixed = np.asarray(fixed, dtype=float)
    limits = np.full(values.shape, np.nan) if limits is None else np.asarray(limits, dtype=float).T
    codes = [np.asarray(term, dtype=int) for term in random]
    model = reml.Matrices(fixed, codes)
    size = block_size(fixed, codes)
    censored = ~np.isnan(limits).all(axis=1)
    plain, rest = (
        [rows[start : start + size] for start in range(0, len(rows), size)]
        for rows in (np.flatnonzero(~censored), np.flatnonzero(censored))
    )
    blocks = [_fit_block(values[rows], model, engine) for rows in plain]
    blocks += [_fit_censored(values[rows], limits[rows], model) for rows in rest]
    most = max(block["unbounded"].shape[1] for block in blocks)
    for block in blocks:
        padding = ((0, 0), (0, most - block["unbounded"].shape[1]), (0, 0))
        block["unbounded"] = np.pad(block["unbounded"], padding)
    order = np.argsort(np.concatenate([*plain, *rest]))
    return MixedFit(*(np.concatenate([b[f.name] for b in blocks])[order] for f in fields(MixedFit)))


def block_size(fixed: np.ndarray, random: Sequence[np.ndarray]) -> int:
    """How many responses to handle at a time, to keep working arrays at a few megabytes."""
    dense = fixed.shape[1] + sum(sorted(int(term.max()) + 1 for term in random)[:-1]) + 1
    return max(1, _BLOCK_CELLS // (dense * max(len(fixed), dense)))


def _fit_block(values: np.ndarray, model: reml.Matrices, engine: Engine) -> dict[str, np.ndarray]:
    seen = ~np.isnan(values)
    base = _LeastSquares(values, model)
    problem = base.problem
    y = base.residuals / base.scale[:, None]
    (criterion,) = model.criteria(seen.astype(float), base.used, np.maximum(base.df, 1.0), y)
    active, absorbed = _identifiable(criterion, model, seen)
    active &= (problem == "")[:, None]
    if engine == "statsmodels":
        from metabkit.inference.mixedlm import variance_ratios

        ratios, converged = variance_ratios(
            y, seen, model.fixed, base.used, model.indicators, active
        )
    else:
        ratios, converged = reml.minimize(criterion, active)
    problem[(problem == "") & ~converged] = NOT_CONVERGED
    problem[ratios.max(axis=1) > 0.99 * reml.MAX_RATIO] = NO_RESIDUAL

    point = reml.CriterionValue(criterion, ratios)
    residuals = np.where(seen, y - model.fitted(point), np.nan)
    numbers = _estimates(model, point, base.scale, point.variance, residuals, point.full_hessian)
    numbers["coefficients"] += base.coefficients
    numbers["deviance"] = point.deviance + 2 * criterion.df * np.log(base.scale)
    numbers["aliases"] = base.aliases
    unbounded = np.zeros((len(y), 0, model.fixed.shape[1]))
    return _finished(numbers, model, problem, active, absorbed, unbounded)


def _fit_censored(
    values: np.ndarray, limits: np.ndarray, model: reml.Matrices
) -> dict[str, np.ndarray]:
    below = ~np.isnan(limits)
    detected = _LeastSquares(np.where(below, np.nan, values), model)
    base = _LeastSquares(np.where(below, limits, values), model)
    known = below | ~np.isnan(values)
    problem = detected.problem
    found = (known & ~below).sum(axis=1)
    problem[found == 0] = NEVER_DETECTED
    problem[found == 1] = DETECTED_ONCE
    fitted = (problem == "")[:, None]
    y = base.residuals / detected.scale[:, None] * fitted
    shares, unbounded = tobit.separation(model, known & ~below, below & fitted)

    # Rows whose mean the likelihood sends to −∞ say nothing about the variances.
    informative = known & (shares == 0)
    df = np.maximum(informative.sum(axis=1) - detected.used.sum(axis=1), 1.0)
    (criterion,) = model.criteria(informative.astype(float), detected.used, df, y)
    active, absorbed = _identifiable(criterion, model, informative)
    active &= fitted
    used = np.where(fitted, base.used, detected.used)
    data = tobit.Observations(y, known & ~below, below & fitted, shares, used)
    fit = tobit.fit(model, data, detected.used, active)
    problem[(problem == "") & ~fit.converged] = NOT_CONVERGED

    residuals = np.where(known, fit.residuals, np.nan)
    scale = detected.scale * fit.sd
    numbers = _estimates(model, fit.point, scale, fit.inflation, residuals, fit.hessian)
    numbers["coefficients"] += base.coefficients
    # The further below the limit a mean lies, the more it moves with the estimate of σ.
    drift = fit.drift * scale[:, None]
    doubt = numbers["parameter_covariance"][:, :1, :1]
    numbers["covariance"] = numbers["covariance"] + doubt * drift[:, :, None] * drift[:, None, :]
    numbers["deviance"] = np.full(len(y), np.nan)
    numbers["aliases"] = base.aliases
    return _finished(numbers, model, problem, active, absorbed, unbounded)


class _LeastSquares:
    """The fit without random terms. Its scaled residuals keep digits that a mean would cancel."""

    def __init__(self, values: np.ndarray, model: reml.Matrices) -> None:
        seen = ~np.isnan(values)
        y = np.nan_to_num(values)
        gram = model.gram(seen.astype(float))
        inverse, self.used = reml.generalized_inverse(gram)
        self.aliases = np.eye(gram.shape[1]) - inverse @ gram
        self.coefficients = np.vecdot(inverse, (y @ model.fixed)[:, None, :])
        self.residuals = (y - self.coefficients @ model.fixed.T) * seen
        self.scale = np.abs(self.residuals).max(axis=1)
        self.df = seen.sum(axis=1) - self.used.sum(axis=1)
        flat = self.scale <= 1e-11 * np.abs(y).max(axis=1)
        self.problem = np.select([self.df < 1, flat], [TOO_FEW, NO_RESIDUAL], "").astype(object)
        self.scale[self.problem != ""] = 1


def _estimates(
    model: reml.Matrices,
    point: reml.CriterionValue,
    scale: np.ndarray,
    variance: np.ndarray,
    residuals: np.ndarray,
    hessian: np.ndarray,
) -> dict[str, np.ndarray]:
    """Fields of `MixedFit` from the fit of responses that were divided by `scale`."""
    columns = model.fixed.shape[1]
    ratios = point.ratios
    variance = variance * scale**2
    slopes = [point.inverse[:, :columns, :columns]]
    slopes += [j[..., :columns].mT @ j[..., :columns] for j in point.leverages]
    covariances = np.stack(slopes, axis=1) * variance[:, None, None, None]
    effects = np.zeros((len(scale), len(model.codes), model.indicators[0].shape[1]))
    for term, score in enumerate(point.scores):
        effects[:, term, : score.shape[1]] = score * (ratios[:, term] * scale)[:, None]
    kept = np.r_[0, model.back + 1]
    return {
        "coefficients": point.solution[:, :columns] * scale[:, None],
        "covariance": covariances[:, 0],
        "variances": (ratios * variance[:, None])[:, model.back],
        "residual_variance": variance,
        "residuals": residuals * scale[:, None],
        "effects": effects[:, model.back],
        "covariance_slopes": covariances[:, kept],
        "parameter_covariance": _parameter_covariance(ratios, hessian)[:, kept][:, :, kept],
    }


def _finished(
    numbers: dict[str, np.ndarray],
    model: reml.Matrices,
    problem: np.ndarray,
    active: np.ndarray,
    absorbed: np.ndarray,
    unbounded: np.ndarray,
) -> dict[str, np.ndarray]:
    for array in numbers.values():
        array[problem != ""] = np.nan
    terms = {"estimated": active[:, model.back], "absorbed": absorbed[:, model.back]}
    return numbers | terms | {"problem": problem, "unbounded": unbounded}


def _identifiable(
    criterion: reml.Criterion, model: reml.Matrices, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which terms can be estimated, those that were given earlier first, and which X absorbs."""
    counts = [seen @ z for z in model.indicators]
    several = np.stack([(count > 0).sum(axis=1) > 1 for count in counts], axis=1)
    information = reml.CriterionValue(criterion, np.zeros(several.shape)).information
    absorbed = several & (information[:, 0, 1:] < 1e-7)
    sizes = np.stack([criterion.df, *((count**2).sum(axis=1) for count in counts)], axis=1)
    sizes[:, 1:][~several] = np.inf
    order = np.r_[0, np.argsort(model.order) + 1]
    kept = reml.independent_columns(information[:, order][:, :, order], sizes[:, order])
    return kept[:, np.argsort(order)][:, 1:], absorbed


def _parameter_covariance(ratios: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Twice the inverse Hessian. A variance estimated at zero counts as known, as in lmerTest."""
    units = np.column_stack([np.ones(len(ratios)), (ratios > 0) * (1 + ratios)])
    units = units[:, :, None] * units[:, None, :]
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian) * units)
    return 2 * units * ((axes / np.where(curvatures > 1e-8, curvatures, np.inf)[:, None]) @ axes.mT)
