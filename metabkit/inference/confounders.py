"""The terms that normalization removed, as covariates for the tests that come after it.

Their effects were estimated, so normalized values hold the error of that estimate: a combination of
the terms' columns. It passes for an effect of whatever the terms overlap with, and the variation
that went with them is missing from any permutation null. A test with these columns as covariates
is free of both. Random terms count as fixed, which is safe however large their effects are.
"""

import numpy as np

from metabkit.core.columns import orthonormal_basis
from metabkit.core.study import Study
from metabkit.core.wording import listing

_REFILLS = 8  # rounds of filling gaps with their fit, which approach least squares


def centred_basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the centred columns, whatever their size."""
    return orthonormal_basis(columns - columns.mean(axis=0), relative=True)


def impute_by_projection(values: np.ndarray, seen: np.ndarray, span: np.ndarray) -> np.ndarray:
    """`values`, whose cells not `seen` hold a first guess, with those fitted on `span`."""
    gaps = ~seen.all(axis=0)
    values = values.copy()
    part = values[:, gaps]
    known = seen[:, gaps]
    for _ in range(_REFILLS):
        part = np.where(known, part, span @ (span.T @ part))
    values[:, gaps] = part
    return values


def methods_sentence(study: Study, tests: str) -> list[str]:
    """For a methods paragraph: that `tests` allowed for the removed terms, if there are any."""
    if not (names := dict.fromkeys(name for step in study.steps for name in step.removed)):
        return []
    return [f"{tests} took the terms that normalization removed ({listing(names)}) as covariates."]
