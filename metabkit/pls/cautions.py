"""What in the data qualifies a PLS result, whatever the thresholds."""

import numpy as np
import pandas as pd

from metabkit.core.wording import count, listing
from metabkit.pls.problems import GroupPair

_MANY_MISSING = 0.2


def data_notes(comparisons: list[GroupPair], features: pd.Index) -> tuple[list[str], list[str]]:
    """Facts about gaps and constant features, and cautions about what the models cannot see."""
    facts = []
    cautions = []
    for comparison in comparisons:
        seen = ~np.isnan(comparison.filled)
        visited = comparison.visited
        place = f' in the comparison of "{comparison.group}"' * (len(comparisons) > 1)
        sides = [side for side in (comparison.treated == 0, comparison.treated == 1) if side.any()]
        shares = [seen[side].sum(axis=0) / visited[side].sum(axis=0)[:, None] for side in sides]
        one_sided = ((np.min(shares, axis=0) == 0) & (np.max(shares, axis=0) >= 0.75)).any(axis=0)
        if one_sided.any():
            cautions.append(
                f"{count(int(one_sided.sum()), 'feature')}{place} had, at some time, values in "
                f"most of one group and none in the other: {listing(features[one_sided], 5)}. PLS "
                "does not see such a difference. If missing means too low to detect, write those "
                "values as 0 and set preprocess: {zeros: censored}."
            )
        if (flat := ~comparison.varies).any():
            facts.append(
                f"{count(int(flat.sum()), 'feature')}{place} did not vary, and got VIP 0 and "
                f"q = 1: {listing(features[flat], 5)}."
            )
        if (missing := ~seen[visited]).any():
            (cautions if missing.mean() > _MANY_MISSING else facts).append(
                f"Missing values{place} ({_share(missing)}) were filled with the feature's mean, "
                "taken anew inside each fold."
            )
        if (censored := ~np.isnan(comparison.limits[visited])).any():
            facts.append(
                f"Values below the limit of detection{place} ({_share(censored)}) were filled with "
                "their expected value under a censored normal distribution, fitted to each feature "
                "inside each fold and without the labels."
            )
    return facts, cautions


def _share(cells: np.ndarray) -> str:
    return f"{cells.sum():,}, or {100 * cells.mean():.2g}%"
