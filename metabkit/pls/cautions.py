"""What in the data qualifies a PLS result, whatever the thresholds."""

import numpy as np

from metabkit.errors import count, listing
from metabkit.pls.design import Comparison
from metabkit.study import Study


def data_notes(study: Study, comparisons: list[Comparison]) -> list[str]:
    """Sentences on missing values, and on features that the models cannot see."""
    notes, names = [], study.values.columns
    for comparison in comparisons:
        seen, visited = ~np.isnan(comparison.values), comparison.visited
        place = f' in the comparison of "{comparison.group}"' * (len(comparisons) > 1)
        sides = [side for side in (comparison.treated == 0, comparison.treated == 1) if side.any()]
        shares = [seen[side].sum(axis=0) / visited[side].sum(axis=0)[:, None] for side in sides]
        one_sided = ((np.min(shares, axis=0) == 0) & (np.max(shares, axis=0) >= 0.75)).any(axis=0)
        if one_sided.any():
            notes.append(
                f"{count(int(one_sided.sum()), 'feature')}{place} had, at some time, values in "
                f"most of one group and none in the other: {listing(names[one_sided], 5)}. PLS "
                "does not see such a difference. If missing means too low to detect, write those "
                "values as 0 and set preprocess: {zeros: half_minimum}."
            )
        flat = ~comparison.varies
        if flat.any():
            notes.append(
                f"{count(int(flat.sum()), 'feature')}{place} did not vary, and got VIP 0 and "
                f"q = 1: {listing(names[flat], 5)}."
            )
    values = study.values.loc[study.design.index].to_numpy()
    if missing := int(np.isnan(values).sum()):
        notes.append(
            f"Missing values ({missing:,}, or {100 * missing / values.size:.2g}%) were filled with "
            "the feature's mean, taken anew inside each fold."
        )
    return notes
