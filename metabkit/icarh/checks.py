"""How well the model and the pathways describe the data."""

import numpy as np
import pandas as pd
from scipy import special

from metabkit.icarh.design import Design
from metabkit.icarh.draws import Draws, Snapshot
from metabkit.icarh.tables import empty

THRESHOLDS = (0.3, 0.5)  # of |correlation|, as in the paper
WITHIN, BETWEEN = "same pathway", "different pathways"
_MOST_FEATURES = 500  # in a covariance check, whose cost is quadratic


def residual_quantiles(design: Design, draws: Draws) -> pd.DataFrame:
    """Whitened innovations against the standard normal. Columns: group, expected, observed."""
    whitened = [_colour(design, s.innovation, s.phi, whiten=True) for s in draws.snapshots[::4]]
    tables = []
    for g, group in enumerate(design.course.groups):
        seen = design.observed & (design.groups == g)[:, None, None]
        if not seen.any():
            continue
        reach = -special.ndtri(0.5 / max(seen.sum(), 2))
        expected = np.linspace(-reach, reach, 61)
        shares = special.ndtr(expected)
        observed = np.mean([np.quantile(w[seen], shares, method="hazen") for w in whitened], axis=0)
        tables.append(pd.DataFrame({"group": group, "expected": expected, "observed": observed}))
    return pd.concat(tables, ignore_index=True)


def covariance_deviation(design: Design, draws: Draws, rng: np.random.Generator) -> pd.DataFrame:
    """Mean absolute deviation of replicated from observed covariances, in the data's units.

    Columns: group, mad, lower, upper (over the replicates), expected (between two replicates of
    one draw, which is what a perfect model gives) and size (the mean absolute observed covariance).
    """
    n_features = len(design.x.names)
    chosen = np.sort(rng.permutation(n_features)[:_MOST_FEATURES])
    spread, deviations = design.x.spread[chosen], []

    def covariances(cube: np.ndarray) -> np.ndarray:
        scaled, seen = cube[..., chosen] * spread, design.observed[..., chosen]
        groups = (design.groups == g for g in range(len(design.course.groups)))
        return np.array([_covariance(scaled[own], seen[own]) for own in groups])

    observed = covariances(design.x.values)
    for snapshot in draws.snapshots:
        first, second = (covariances(replicate(design, snapshot, rng)) for _ in range(2))
        deviations.append([np.abs(first - other).mean(axis=(1, 2)) for other in (observed, second)])
    mad, expected = np.moveaxis(np.array(deviations), 1, 0)
    lower, upper = np.quantile(mad, [0.025, 0.975], axis=0)
    return pd.DataFrame(
        {
            "group": design.course.groups,
            "mad": mad.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "expected": expected.mean(axis=0),
            "size": np.abs(observed).mean(axis=(1, 2)),
        }
    )


def replicate(design: Design, snapshot: Snapshot, rng: np.random.Generator) -> np.ndarray:
    """New standardized data for the same subjects and visits, from one draw."""
    white = rng.standard_normal(snapshot.mean.shape)
    residual = _colour(design, white, snapshot.phi, whiten=False) * snapshot.sigma
    for t in range(1, residual.shape[1]):
        residual[:, t] += snapshot.theta * residual[:, t - 1]
    return snapshot.mean + residual


def pathway_correlations(
    design: Design, innovation: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Whether features that share a pathway are the ones that move together.

    Returns the correlations' distribution (columns: pairs, count, lower, q25, median, q75, upper)
    and the share of misassigned features (columns: threshold, misassigned, mapped, share). A
    feature is misassigned if it correlates beyond the threshold with some mapped feature, but with
    none that shares a pathway with it.
    """
    mapped, quantiles = design.network.mapped, ["lower", "q25", "median", "q75", "upper"]
    if not len(mapped):
        shares = ["threshold", "misassigned", "mapped", "share"]
        return empty(["pairs"], ["count", *quantiles]), empty([], shares)
    rows = innovation.reshape(-1, innovation.shape[2])[:, mapped]
    rows = rows / np.linalg.norm(rows, axis=0).clip(1e-12)
    correlation = rows.T @ rows
    np.fill_diagonal(correlation, 0)
    together = np.zeros(correlation.shape, dtype=bool)
    for block in design.network.blocks:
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


def _colour(design: Design, cube: np.ndarray, phi: np.ndarray, *, whiten: bool) -> np.ndarray:
    """With I − C = LL': L'ε is white, and L'⁻¹ z has covariance (I − C)⁻¹."""
    result = cube.astype(float)
    for g, row in enumerate(phi):
        series = result[np.searchsorted(design.groups, g) : np.searchsorted(design.groups, g + 1)]
        for component in design.network.components:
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
