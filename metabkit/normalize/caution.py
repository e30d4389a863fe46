"""Whether tests that take the normalized values as exact will find too much."""

import numpy as np
from scipy.linalg import orth

from metabkit.errors import listing
from metabkit.normalize.design import Design, Term
from metabkit.normalize.layout import Layout

MAX_INFLATION = 1.1  # of a variance, at which a test at 5% rejects about 6%


def caution(designs: list[Design]) -> str:
    """A sentence for the reports of later analyses, or nothing if the terms are evenly spread."""
    names: list[str] = []
    for design in designs:
        terms = [term for term in (*design.fixed, *design.random) if term.removed]
        if terms and inflation(design.layout, terms) > MAX_INFLATION:
            alone = [t for t in terms if inflation(design.layout, [t]) > MAX_INFLATION]
            names += [term.name for term in alone or terms]
    if not names:
        return ""
    return (
        f"Normalization removed {listing(dict.fromkeys(names))}, which the groups do not share "
        "evenly. The error of that correction looks like a difference between groups here, so "
        "this analysis can find too much. Confirm a finding by its q_mixed in the normalization "
        "report."
    )


def inflation(layout: Layout, terms: list[Term]) -> float:
    """The largest factor by which estimating `terms` raises the variance of a group difference.

    Pairs of groups are taken at each time and averaged over times. Random terms count as fixed,
    which they resemble when their effects are large.
    """
    group, reference = layout.comparisons
    if not len(group):
        return 1.0
    cells, identity = layout.indicators, np.eye(layout.indicators.shape[1])
    at_times = identity[group] - identity[reference]
    pair = group // len(layout.times) * len(layout.groups) + reference // len(layout.times)
    contrasts = np.vstack([at_times, (pair == np.unique(pair)[:, None]) @ at_times])
    columns = np.hstack([term.columns[layout.rows] for term in terms])
    shared = cells.T @ orth(columns - columns.mean(axis=0), rcond=1e-7)
    plain = cells.T @ cells + 1e-8 * identity  # the ridge stands in for empty or aliased cells
    before, after = (
        np.vecdot(contrasts, np.linalg.solve(information, contrasts.T).T)
        for information in (plain, plain - shared @ shared.T)
    )
    return float((after / before).max())
