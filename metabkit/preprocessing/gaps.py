"""Zeros and cells such as <LOD: what they become, and the limits that they lie below."""

import math

import numpy as np
import pandas as pd
from scipy import special

from metabkit.errors import count, listing
from metabkit.io.cells.words import LIMITS
from metabkit.preprocessing.covariates import batch_column, by_source, find_column
from metabkit.preprocessing.settings import Settings
from metabkit.study import Caution, Step, Study

_FEWEST_IN_BATCH = 3  # detected values, for their smallest to stand for a batch's limit
_EVIDENT = math.log(100)  # a likelihood ratio
_CLUSTERED = 0.01  # a p-value
_MATTERS = 0.05  # of the study samples' values


def settle_gaps(study: Study, settings: Settings, *, zeros: bool) -> Study:
    """Apply the `zeros` setting to the cells marked as below a limit and, if asked, to zeros."""
    values = study.values.to_numpy()
    zero = (values == 0) & zeros
    stated = np.full(values.shape, np.nan) if study.limits is None else study.limits.to_numpy()
    marked = ~np.isnan(stated)
    gaps = zero | marked
    if not gaps.any():
        return study.replace(limits=None)
    study = study.replace(values=study.values.mask(gaps), limits=None)
    kinds = ((zero, "zero"), (marked, "undetected value"))
    what = " and ".join(count(int(cells.sum()), noun) for cells, noun in kinds if cells.any())
    what += f" ({gaps.mean():.1%} of values)"
    if settings.zeros == "censored":
        return _censor(study, zero, stated, settings.batch, what)
    meaning = "missing"
    if settings.zeros == "half_minimum":
        if study.log_base is None:
            half = study.values.where(study.values > 0).min() / 2
        else:
            half = study.values.min() - math.log(2, study.log_base)
        study = study.replace(values=study.values.mask(gaps, np.broadcast_to(half, gaps.shape)))
        meaning = "half of each feature's smallest value"
    elif settings.zeros == "auto" and (share := low_share(study, zero, marked)) >= _MATTERS:
        text = (
            f"{share:.0%} of the values seem to lie below the limit of detection and were treated "
            "as missing, which hides differences and shrinks their size. Set preprocess: "
            "{zeros: censored} to use them as low values, or zeros: missing to confirm this."
        )
        study = study.with_cautions([Caution("zeros", text)])
    # Later steps take a step named "zeros" to mean that no zero of the file is a value.
    return study.replace(Step("zeros" if zeros else "undetected", f"Set {what} to {meaning}."))


def low_share(study: Study, zero: np.ndarray, marked: np.ndarray) -> float:
    """The share of the study samples' values that are gaps at the low end.

    Zeros count if, over all features, a limit of detection explains them better than chance does.
    """
    study = study.replace(values=study.values.mask(zero))
    rows = ~study.is_qc.to_numpy()
    if zero[rows].any():
        evidence = _evidence(study, zero, _estimated_limits(study, zero, None)[0])
        low = (evidence > -_EVIDENT) & study.values.notna().any().to_numpy()
        if evidence.clip(-_EVIDENT, _EVIDENT).sum() > 0:
            marked = marked | (zero & low)
    return float(marked[rows].mean()) if rows.any() else 0.0


def _censor(
    study: Study, zero: np.ndarray, stated: np.ndarray, batch: str | None, what: str
) -> Study:
    marked = ~np.isnan(stated)
    if (column := LIMITS["LOD"].best(study.features.columns)) and study.log_base is None:
        own = pd.to_numeric(study.features[column], errors="coerce").to_numpy(dtype=float)
        stated = np.where(np.isfinite(stated), stated, own)
    known = np.isfinite(stated) & ((stated > 0) | (study.log_base is not None))
    estimated, batches = _estimated_limits(study, zero | marked, batch)
    limits = np.where(known, stated, estimated)
    at_random = zero.any(axis=0) & (_evidence(study, zero | marked, limits) < -_EVIDENT)
    censored = marked | (zero & ~at_random)
    sources = []
    if (censored & known).any():
        sources.append("as the file states it")
    if (censored & ~known).any():
        within = f" within each {listing(batches)}" if batches else ""
        sources.append(f"taken as each feature's smallest value{within}")
    summary = f"Treated {what} as below the limit of detection"
    summary += f", {' or else '.join(sources)}." if sources else "."
    if at_random.any():
        names = study.values.columns[at_random]
        summary += (
            f" The zeros of {count(len(names), 'feature')} do not lie at the low end, and are "
            f"missing instead: {listing(names, 4)}."
        )
    limits = np.where(censored, limits, np.nan)
    table = pd.DataFrame(limits, study.values.index, study.values.columns)
    return study.replace(Step("zeros", summary), limits=table if censored.any() else None)


def _logs(study: Study, values: np.ndarray) -> np.ndarray:
    """Values on a log scale, where they can have one."""
    return values if study.log_base or (study.values <= 0).any(axis=None) else np.log(values)


def _estimated_limits(
    study: Study, gaps: np.ndarray, batch: str | None
) -> tuple[np.ndarray, list[str]]:
    """For each cell, its feature's smallest value in its batch; and the batch columns used.

    A batch with few values of a feature takes the feature's smallest value overall, raised by as
    much as the batch raises the limits of other features.
    """
    values = study.values.to_numpy()
    limits, names = np.tile(np.fmin.reduce(values), (len(values), 1)), []
    for table, features in by_source(study):
        if (name := batch or batch_column(table)) is None:
            continue
        names.append(name)
        codes = pd.factorize(find_column(table, name, "preprocess, batch"))[0]
        overall = limits[0, features]
        relative = study.log_base is None and not (overall <= 0).any()
        for code in range(codes.max() + 1):
            cells = np.ix_(codes == code, features)
            own = np.fmin.reduce(values[cells])
            enough = (~np.isnan(values[cells])).sum(axis=0) >= _FEWEST_IN_BATCH
            usual, telling = overall, enough & gaps[cells].any(axis=0)
            if telling.any() and relative:
                usual = overall * np.median((own / overall)[telling])
            elif telling.any():
                usual = overall + np.median((own - overall)[telling])
            limits[cells] = np.where(enough, own, np.fmin(own, usual))
    return limits, list(dict.fromkeys(names))


def _evidence(study: Study, gaps: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Each feature's log likelihood ratio: its gaps are a normal's lower tail, or fall by chance.

    Chance is ruled out, whatever the shape of the values, where most are gaps or where the gaps
    gather in some subjects, groups or times: that is a compound absent from some samples.
    """
    rows, evidence = ~study.is_qc.to_numpy(), np.zeros(gaps.shape[1])
    some = gaps[rows].any(axis=0)
    cells = np.ix_(rows, some)
    gaps = gaps[cells]
    heights = _logs(study, study.values.to_numpy()[cells]) - _logs(study, limits[cells])
    seen = ~np.isnan(heights)
    n, k = seen.sum(axis=0), gaps.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(heights, axis=0) / n
        variance = np.nansum((heights - mean) ** 2, axis=0) / n
        by_chance = k * np.log(k / (n + k)) + n * (np.log(n / (n + k)) - np.log(variance) / 2 - 0.5)
        ratio = _censored_log_likelihood(n, k, mean, variance) - by_chance
    design = study.design.assign(subject=study.units, time=study.visit_times)
    absent = k > n
    for keys in (["subject"], ["time"], ["group"], ["group", "time"]):
        if set(keys) <= set(design):
            codes = design.groupby(keys, dropna=False).ngroup().to_numpy()
            absent |= _gathered(gaps, gaps | seen, codes) < _CLUSTERED
    evidence[some] = np.where(absent, np.inf, np.where(np.isfinite(ratio), ratio, 0))
    return evidence


def _censored_log_likelihood(
    n: np.ndarray, k: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The maximum, by EM, for `n` values of this mean and variance and `k` more below zero."""
    centre, spread = mean, np.sqrt(variance)
    for _ in range(60):
        z = -centre / spread
        mills = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / math.sqrt(2 * math.pi)
        tail_mean, tail_variance = centre - spread * mills, spread**2 * (1 - z * mills - mills**2)
        centre = (n * mean + k * tail_mean) / (n + k)
        above, below = variance + (mean - centre) ** 2, tail_variance + (tail_mean - centre) ** 2
        spread = np.sqrt((n * above + k * below) / (n + k))
    misfit = (variance + (mean - centre) ** 2) / (2 * spread**2)
    return k * special.log_ndtr(-centre / spread) - n * (np.log(spread) + misfit)


def _gathered(gaps: np.ndarray, measured: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each feature's p-value, by Pearson's chi-square, that gaps are as common in every level."""
    hits, sizes = (pd.DataFrame(x).groupby(codes).sum().to_numpy() for x in (gaps, measured))
    share = hits.sum(axis=0) / sizes.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.nansum((hits - sizes * share) ** 2 / (sizes * share * (1 - share)), axis=0)
    return special.chdtrc(np.maximum((sizes > 0).sum(axis=0) - 1, 1), statistic)
