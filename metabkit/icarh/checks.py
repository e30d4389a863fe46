"""How well the model and the pathways describe the data."""

import numpy as np
import pandas as pd
from scipy import special

from metabkit.icarh.draws import Draws, Snapshot
from metabkit.icarh.specification import Specification
from metabkit.icarh.tables import empty_table

THRESHOLDS = (0.3, 0.5)  # of |correlation|, as in the paper
WITHIN = "same pathway"
BETWEEN = "different pathways"
_MOST_FEATURES = 500  # in a covariance check, whose cost is quadratic


def residual_quantiles(spec: Specification, draws: Draws) -> pd.DataFrame:
    """Whitened innovations against the standard normal. Columns: group, expected, observed."""
    whitened = [_colour(spec, s.innovation, s.phi, whiten=True) for s in draws.snapshots[::2]]
    tables = []
    for g, group in enumerate(spec.course.groups):
        seen = (spec.observed | spec.censored) & (spec.groups == g)[:, None, None]
        if not seen.any():
            continue
        reach = -special.ndtri(0.5 / max(seen.sum(), 2))
        expected = np.linspace(-reach, reach, 61)
        shares = special.ndtr(expected)
        observed = np.mean([np.quantile(w[seen], shares, method="hazen") for w in whitened], axis=0)
        tables.append(pd.DataFrame({"group": group, "expected": expected, "observed": observed}))
    return pd.concat(tables, ignore_index=True)


def covariance_deviation(
    spec: Specification, draws: Draws, rng: np.random.Generator
) -> pd.DataFrame:
    """Mean absolute deviation of replicated from observed covariances, in the data's units.

    Columns: group, mad, lower, upper (over the replicates), expected (between two replicates of
    one draw, which is what a perfect model gives) and size (the mean absolute observed covariance).
    """
    n_features = len(spec.x.names)
    chosen = np.sort(rng.permutation(n_features)[:_MOST_FEATURES])
    spread = spec.x.spread[chosen]
    deviations = []
    seen = (spec.observed | spec.censored)[..., chosen]
    limits = spec.limits[..., chosen]
    # Values below the limit of detection count at that limit, in the data and the replicates.
    floor = np.where(np.isnan(limits), np.fmin.reduce(limits, axis=(0, 1)), limits)

    def covariances(cube: np.ndarray) -> np.ndarray:
        scaled = np.fmax(cube, floor) * spread
        groups = (spec.groups == g for g in range(len(spec.course.groups)))
        return np.array([_covariance(scaled[rows], seen[rows]) for rows in groups])

    observed = covariances(spec.x.values[..., chosen])
    for snapshot in draws.snapshots:
        first, second = map(covariances, replicate(spec, snapshot, rng, 2, chosen))
        deviations.append([np.abs(first - other).mean(axis=(1, 2)) for other in (observed, second)])
    mad, expected = np.moveaxis(np.array(deviations), 1, 0)
    lower, upper = np.quantile(mad, [0.025, 0.975], axis=0)
    return pd.DataFrame(
        {
            "group": spec.course.groups,
            "mad": mad.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "expected": expected.mean(axis=0),
            "size": np.abs(observed).mean(axis=(1, 2)),
        }
    )


def replicate(
    spec: Specification,
    snapshot: Snapshot,
    rng: np.random.Generator,
    size: int,
    features: np.ndarray,
) -> np.ndarray:
    """`size` new standardized cubes of some `features`, for the same subjects, from one draw."""
    drawn = np.union1d(features, spec.network.mapped)
    white = np.zeros((size, *snapshot.mean.shape), dtype=np.float32)
    white[..., drawn] = rng.standard_normal((*white.shape[:3], len(drawn)), dtype=np.float32)
    residual = (
        _colour(spec, white, snapshot.phi, whiten=False)[..., features] * snapshot.sigma[features]
    )
    for t in range(1, residual.shape[2]):
        residual[:, :, t] += snapshot.theta[features] * residual[:, :, t - 1]
    return snapshot.mean[..., features] + residual


def pathway_correlations(
    spec: Specification, innovation: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Whether features that share a pathway are the ones that move together.

    Returns the correlations' distribution (columns: pairs, count, lower, q25, median, q75, upper)
    and the share of misassigned features (columns: threshold, misassigned, mapped, share). A
    feature is misassigned if it correlates beyond the threshold with some mapped feature, but with
    none that shares a pathway with it.
    """
    mapped = spec.network.mapped
    quantiles = ["lower", "q25", "median", "q75", "upper"]
    if not len(mapped):
        shares = ["threshold", "misassigned", "mapped", "share"]
        return empty_table(["pairs"], ["count", *quantiles]), empty_table([], shares)
    rows = innovation.reshape(-1, innovation.shape[2])[:, mapped]
    rows = rows / np.linalg.norm(rows, axis=0).clip(1e-12)
    correlation = rows.T @ rows
    np.fill_diagonal(correlation, 0)
    together = np.zeros(correlation.shape, dtype=bool)
    for block in spec.network.blocks:
        places = np.searchsorted(mapped, block.members)
        together[np.ix_(places, places)] = True

    summary = []
    for name, pairs in ((WITHIN, together), (BETWEEN, ~together)):
        values = correlation[np.triu(pairs, 1)]
        if len(values):
            summary.append(
                (name, len(values), *np.quantile(values, [0.025, 0.25, 0.5, 0.75, 0.975]))
            )
    inside, outside = ((np.abs(correlation) * pairs).max(axis=1) for pairs in (together, ~together))
    wrong = np.array([((outside > limit) & (inside <= limit)).sum() for limit in THRESHOLDS])
    return pd.DataFrame(summary, columns=["pairs", "count", *quantiles]), pd.DataFrame(
        {
            "threshold": THRESHOLDS,
            "misassigned": wrong,
            "mapped": len(mapped),
            "share": wrong / len(mapped),
        }
    )


def _colour(spec: Specification, cube: np.ndarray, phi: np.ndarray, *, whiten: bool) -> np.ndarray:
    """With I − C = LL': L'ε is white, and L'⁻¹ z has covariance (I − C)⁻¹."""
    result = cube.copy()
    for g, row in enumerate(phi):
        series = result[..., slice(*np.searchsorted(spec.groups, [g, g + 1])), :, :]
        for component in spec.network.components:
            factor = np.linalg.cholesky(component.precision(row[component.pathways]))
            factor = factor if whiten else np.linalg.inv(factor)
            series[..., component.members] = series[..., component.members] @ factor
    return result


def _covariance(cube: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Between features, over all visits at which both have a value."""
    present = seen.reshape(-1, seen.shape[2]).astype(np.float32)
    rows = np.where(seen, cube, 0).reshape(present.shape)
    rows = ((rows - rows.sum(axis=0) / present.sum(axis=0).clip(1)) * present).astype(np.float32)
    return (rows.T @ rows / (present.T @ present - 1).clip(1)).astype(float)
