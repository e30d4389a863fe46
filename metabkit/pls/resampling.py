"""Cross-validation folds and bootstrap resamples that keep a subject's rows together.

`units` gives each row the code of what it belongs to, usually its subject.
"""

import numpy as np


def folds(units: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold, from 0. With no more than `most` units, each unit is a fold.

    Folds take no notice of groups. Folds balanced on the observed groups would suit that labelling
    better than any other, and a permutation test on them would reject too often.
    """
    found, codes = np.unique(units, return_inverse=True)
    if len(found) <= most:
        return codes
    return rng.permutation(len(found))[codes] % most


def balanced_bootstrap(
    units: np.ndarray, resamples: int, rng: np.random.Generator, *, groups: np.ndarray | None = None
) -> np.ndarray:
    """How often each row is drawn: resamples × rows. Each is drawn `resamples` times in all.

    With `groups`, a code per row, units are drawn among those seen in the same groups, so that
    every resample keeps the group sizes, also in a crossover that some subjects did not finish.
    """
    found, codes = np.unique(units, return_inverse=True)
    strata = np.zeros(len(found), dtype=int)
    if groups is not None:
        seen_in = np.zeros((len(found), groups.max() + 1), dtype=bool)
        seen_in[codes, groups] = True
        strata = np.unique(seen_in, axis=0, return_inverse=True)[1].ravel()
    counts = np.zeros((resamples, len(found)))
    for stratum in np.unique(strata):
        pool = np.repeat(np.flatnonzero(strata == stratum), resamples)
        drawn = rng.permutation(pool).reshape(resamples, -1)
        np.add.at(counts, (np.arange(resamples)[:, None], drawn), 1)
    return counts[:, codes]
