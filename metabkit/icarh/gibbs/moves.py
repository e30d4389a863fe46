"""Directions in which one-at-a-time updates crawl, and which therefore get moves of their own.

Any direction leaves the posterior as it is. They are chosen during warm-up and then held fixed.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from metabkit.icarh.gibbs.state import flat, held_values, starts
from metabkit.icarh.specification import Specification

# A direction is slow if its precision is under this share of what single updates see.
SLOW = 0.4
_SLOWEST = 0.03  # about the variance of θ between features
# A move along a ridge factorizes its component, so large components get fewer.
_RIDGE_BUDGET = 3e6


class Moves(NamedTuple):
    """The extra moves of a sweep."""

    mode: np.ndarray  # move × feature: features that rise and fall together
    mode_owner: np.ndarray  # move × (component, turns): see `sweep._update_mode`
    collinear: np.ndarray  # sets of features that are nearly copies of each other
    collinear_starts: np.ndarray
    ridge: np.ndarray  # move × pathway: overlapping pathways that trade their φ, one sd long
    ridge_owner: np.ndarray  # move × (group, component)
    gap: np.ndarray  # move × column: coefficients that rest on missing values
    gap_starts: np.ndarray  # per feature


def find_moves(spec: Specification, phi: np.ndarray, gaps: list[np.ndarray]) -> Moves:
    """The slow directions near `phi` (group × pathway), with the `gaps` of `find_gaps`."""
    network = spec.network
    n_features = len(spec.x.names)
    visits = np.bincount(spec.groups) * spec.visited.shape[1]
    modes = []
    mode_owners = []
    ridges = []
    owners = []
    collinear: dict[tuple[int, bytes], np.ndarray] = {}
    for c, component in enumerate(network.components):
        linked = component.pathways
        precisions = np.array([component.precision(row[linked]) for row in phi])
        for vector in np.linalg.eigh(precisions.mean(axis=0))[1].T:
            if (least := (precisions @ vector @ vector).min()) < SLOW:
                modes.append(np.zeros(n_features))
                modes[-1][component.members] = vector
                mode_owners.append((c, 2 if least < _SLOWEST else 1))
        for eigenvalues, vectors in zip(*np.linalg.eigh(precisions), strict=True):
            # The variance that one direction gives a feature, against the 1 that its update sees.
            tied = (SLOW * vectors**2 > eigenvalues).T
            for members in tied[tied.sum(axis=1) > 1]:
                collinear[c, members.tobytes()] = component.members[members]
        if len(linked) == 1:
            continue
        # The arcsine prior has variance width² / 8.
        prior = np.diag(8 / (network.upper - network.lower)[linked] ** 2)
        most = max(int(_RIDGE_BUDGET / len(component.members) ** 3), 1)
        for g, row in enumerate(phi):
            precision = (
                visits[g] * component.information(row[linked])[: len(linked), : len(linked)] + prior
            )
            shares, vectors = linalg.eigh(precision, np.diag(precision.diagonal()))
            for share, vector in zip(shares[shares < SLOW][:most], vectors.T, strict=False):
                ridges.append(np.zeros(phi.shape[1]))
                ridges[-1][linked] = vector / np.sqrt(max(share, 1e-6))
                owners.append((g, c))
    return Moves(
        mode=flat(modes, float).reshape(len(modes), n_features),
        mode_owner=np.array(mode_owners, dtype=np.int64).reshape(-1, 2),
        collinear=flat(list(collinear.values())),
        collinear_starts=starts([len(members) for members in collinear.values()]),
        ridge=flat(ridges, float).reshape(len(ridges), phi.shape[1]),
        ridge_owner=np.array(owners, dtype=np.int64).reshape(-1, 2),
        gap=np.concatenate(gaps).copy(order="C"),
        gap_starts=starts([len(gap) for gap in gaps]),
    )


def find_gaps(spec: Specification) -> list[np.ndarray]:
    """Per feature, the combinations of coefficients on which most values are missing."""
    columns = np.dstack([spec.columns, spec.filled_omics])
    n_fixed = spec.columns.shape[2]
    prior = np.diag(np.concatenate([spec.column_priors[1] ** -2.0, np.ones(len(spec.y.names))]))
    complete = np.einsum("itc,itd->cd", columns, columns) + prior

    def directions(seen: np.ndarray) -> np.ndarray:
        observed = columns[seen].T @ columns[seen] + prior
        found = []
        # A shrunk β blocks any move that involves it, so the other columns also move alone.
        for size in sorted({n_fixed, len(prior)}):
            shares, vectors = linalg.eigh(observed[:size, :size], complete[:size, :size])
            found.append(np.pad(vectors.T[shares < SLOW], [(0, 0), (0, len(prior) - size)]))
        return np.concatenate(found)

    patterns = np.moveaxis(held_values(spec), 2, 0)
    distinct = {seen.tobytes(): seen for seen in patterns}
    by_pattern = {key: directions(seen) for key, seen in distinct.items()}
    return [by_pattern[seen.tobytes()] for seen in patterns]
