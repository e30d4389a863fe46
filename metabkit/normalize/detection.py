"""Features that are detected more often in one group than in another."""

import numpy as np
import pandas as pd
from scipy import special

from metabkit.core.study import Study
from metabkit.inference.design import Design
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.normalize.published import CellStatistics
from metabkit.normalize.tables import comparison_keys, tidy
from metabkit.preprocessing.qc_summary import detected_as_read


def detection(study: Study, design: Design) -> pd.DataFrame:
    """Fisher's test of each comparison, for every feature as read that some study sample lacks.

    The unit is the subject. One seen in half of its technical replicates counts as a half, and the
    counts are rounded for the test.
    """
    seen = detected_as_read(study)
    share = seen.iloc[design.rows].mean()
    seen = seen.loc[:, (share > 0) & (share < 1)]
    cells = CellStatistics.of(design, seen.to_numpy(dtype=float)[design.rows])
    hits = cells.total(cells.values).T
    sizes = np.bincount(cells.cell, minlength=hits.shape[1])
    group, reference = design.comparisons
    counts = np.rint(hits).astype(int)
    p = np.empty((len(hits), len(group)))
    for column, (one, other) in enumerate(zip(group, reference, strict=True)):
        p[:, column] = fisher_exact(counts[:, one], sizes[one], counts[:, other], sizes[other])
    columns = {
        "detected": hits[:, group] / sizes[group],
        "detected_reference": hits[:, reference] / sizes[reference],
        "p": p,
        "q": benjamini_hochberg(p),
    }
    table = tidy(seen.columns, comparison_keys(design), columns)
    return table.sort_values("p", kind="stable", ignore_index=True)


def fisher_exact(hits: np.ndarray, size: int, others: np.ndarray, other_size: int) -> np.ndarray:
    """Two-sided p-values of many 2 × 2 tables with the same two group sizes."""

    def log_choose(n: int, k: np.ndarray) -> np.ndarray:
        return -special.gammaln(k + 1) - special.gammaln(n - k + 1)  # up to a constant

    possible = np.arange(size + 1)
    rest = (hits + others)[:, None] - possible
    chance = special.softmax(log_choose(size, possible) + log_choose(other_size, rest), axis=1)
    observed = chance[np.arange(len(hits)), hits, None]
    return chance.sum(axis=1, where=chance <= observed * (1 + 1e-7)).clip(max=1)
