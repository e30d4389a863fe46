"""Limits of detection that a file does not state, and whether gaps lie below them at all."""

import math

import numpy as np
import pandas as pd
from scipy import special

from metabkit.core.columns import by_source, find_column
from metabkit.core.study import Study
from metabkit.preprocessing.covariates import batch_column

_FEWEST_IN_BATCH = 3  # detected values, for their smallest to stand for a batch's limit
_EVIDENT = math.log(100)  # a log likelihood ratio
_NEUTRAL = 1  # what the ratio gains, on average, from a limit placed at the smallest value
_CLUSTERED = 0.01  # a p-value
_ENOUGH_FEATURES = 500  # to judge a whole study by


def estimate_limits(
    study: Study, gaps: np.ndarray, batch: str | None
) -> tuple[np.ndarray, list[str]]:
    """For each cell, its feature's smallest value in its batch; and the batch columns used.

    A batch with few values of a feature takes the feature's smallest value overall, raised by as
    much as the batch raises the limits of other features.
    """
    values = study.values.to_numpy()
    limits = np.tile(np.fmin.reduce(values), (len(values), 1))
    names = []
    for table, features in by_source(study):
        if (name := batch or batch_column(table)) is None:
            continue
        names.append(name)
        codes = pd.factorize(find_column(table, name, "preprocess, batch"))[0]
        overall = limits[0, features]
        relative = study.log_base is None and not (overall <= 0).any()
        for code in range(codes.max() + 1):
            cells = np.ix_(codes == code, features)
            in_batch = np.fmin.reduce(values[cells])
            enough = (~np.isnan(values[cells])).sum(axis=0) >= _FEWEST_IN_BATCH
            usual = overall
            telling = enough & gaps[cells].any(axis=0)
            if telling.any() and relative:
                usual = overall * np.median((in_batch / overall)[telling])
            elif telling.any():
                usual = overall + np.median((in_batch - overall)[telling])
            limits[cells] = np.where(enough, in_batch, np.fmin(in_batch, usual))
    return limits, list(dict.fromkeys(names))


def at_random(study: Study, gaps: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Whether each feature's gaps are evidently not at the low end.

    The evidence must be strong, unless the study's gaps as a whole fall by chance. A feature also
    says so by lying far above the level at which the others disappear.
    """
    evidence = _evidence(study, gaps, limits)
    by_chance = evidence.clip(-_EVIDENT, _EVIDENT).sum() < -_EVIDENT
    if by_chance:
        # Some features' gaps then gather in a group by chance, and as low values would be findings.
        evidence = _evidence(study, gaps, limits, tries=gaps.shape[1])
    found = evidence < (_NEUTRAL if by_chance else -_EVIDENT)
    logs = pd.DataFrame(_logs(study, study.values.to_numpy()))
    lowest = logs.min()
    if len(floors := lowest[gaps.any(axis=0)].dropna()) >= 5:
        reach = floors.median() + 3 * 1.48 * (floors - floors.median()).abs().median()
        found |= (lowest - 2 * logs.std() > reach).to_numpy() & (evidence < _EVIDENT)
    return found & gaps.any(axis=0) & (gaps.sum(axis=0) < logs.count().to_numpy())


def low_share(study: Study, zero: np.ndarray, marked: np.ndarray) -> float:
    """The share of the study samples' values that are gaps at the low end.

    Cells `marked` as undetected count. Zeros count if, over all features, a limit of detection
    explains them better than chance does, or if weaker features have more of them.
    """
    rows = ~study.is_qc.to_numpy()
    if not zero[rows].any():
        return float(marked[rows].mean()) if rows.any() else 0.0
    part = slice(None, None, math.ceil(zero.shape[1] / _ENOUGH_FEATURES))
    zero = zero[:, part]
    marked = marked[:, part]
    values = study.values.iloc[:, part].mask(zero)
    study = study.replace(values=values, features=study.features.iloc[part], limits=None)
    evidence = _evidence(study, zero, estimate_limits(study, zero, None)[0])
    seen = values.notna().any().to_numpy()
    of_zeros = evidence[zero[rows].any(axis=0) & seen]
    if (of_zeros.clip(-_EVIDENT, _EVIDENT) - _NEUTRAL).sum() > 0 or _weak_have_more(values, zero):
        marked = marked | (zero & seen & (evidence > -_EVIDENT))
    return float(marked[rows].mean())


def _weak_have_more(values: pd.DataFrame, gaps: np.ndarray) -> bool:
    """Whether the features' levels and numbers of gaps have a clearly negative rank correlation."""
    ranks = pd.DataFrame({"level": values.median(), "gaps": gaps.sum(axis=0)}).dropna().rank()
    return bool(ranks.corr().iloc[0, 1] * math.sqrt(len(ranks)) < special.ndtri(_CLUSTERED))


def _logs(study: Study, values: np.ndarray) -> np.ndarray:
    """Values on a log scale, where they can have one."""
    return values if study.log_base or (study.values <= 0).any(axis=None) else np.log(values)


def _evidence(study: Study, gaps: np.ndarray, limits: np.ndarray, tries: int = 1) -> np.ndarray:
    """Each feature's log likelihood ratio: its gaps are a normal's lower tail, or fall by chance.

    Chance is ruled out, whatever the shape of the values, where the gaps gather in some subjects,
    groups or times: that is a compound absent from some samples. Nor does it explain half of them.
    """
    rows = ~study.is_qc.to_numpy()
    evidence = np.zeros(gaps.shape[1])
    some = gaps[rows].any(axis=0)
    cells = np.ix_(rows, some)
    gaps = gaps[cells]
    heights = _logs(study, study.values.to_numpy()[cells]) - _logs(study, limits[cells])
    seen = ~np.isnan(heights)
    n = seen.sum(axis=0)
    k = gaps.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(heights, axis=0) / n
        variance = np.nansum((heights - mean) ** 2, axis=0) / n
        by_chance = k * np.log(k / (n + k)) + n * (np.log(n / (n + k)) - np.log(variance) / 2 - 0.5)
        ratio = _censored_log_likelihood(n, k, mean, variance) - by_chance
    design = study.design.assign(subject=study.units, time=study.visit_times)
    ratio = np.where(np.isfinite(ratio), ratio, 0)
    ratio = np.where(k >= n, np.maximum(ratio, _NEUTRAL), ratio)
    absent = np.zeros(len(ratio), dtype=bool)
    for keys in (["subject"], ["time"], ["group"], ["group", "time"]):
        if set(keys) <= set(design):
            codes = design.groupby(keys, dropna=False).ngroup().to_numpy()
            absent |= _clustered_gaps_p(gaps, gaps | seen, codes) < _CLUSTERED / tries
    evidence[some] = np.where(absent, np.inf, ratio)
    return evidence


def _censored_log_likelihood(
    n: np.ndarray, k: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The maximum, by EM, for `n` values of this mean and variance and `k` more below zero."""
    centre = mean
    spread = np.sqrt(variance)
    for _ in range(60):
        z = -centre / spread
        mills = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / math.sqrt(2 * math.pi)
        tail_mean = centre - spread * mills
        tail_variance = spread**2 * (1 - z * mills - mills**2)
        centre = (n * mean + k * tail_mean) / (n + k)
        above = variance + (mean - centre) ** 2
        below = tail_variance + (tail_mean - centre) ** 2
        spread = np.sqrt((n * above + k * below) / (n + k))
    misfit = (variance + (mean - centre) ** 2) / (2 * spread**2)
    return k * special.log_ndtr(-centre / spread) - n * (np.log(spread) + misfit)


def _clustered_gaps_p(gaps: np.ndarray, measured: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each feature's p-value, by Pearson's chi-square, that gaps are as common in every level."""
    hits, sizes = (pd.DataFrame(x).groupby(codes).sum().to_numpy() for x in (gaps, measured))
    share = hits.sum(axis=0) / sizes.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.nansum((hits - sizes * share) ** 2 / (sizes * share * (1 - share)), axis=0)
    return special.chdtrc(np.maximum((sizes > 0).sum(axis=0) - 1, 1), statistic)
