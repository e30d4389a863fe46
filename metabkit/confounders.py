"""The terms that normalization removed, as covariates for the tests that come after it.

Their effects were estimated, so normalized values hold the error of that estimate: a combination of
the terms' columns. It passes for an effect of whatever the terms overlap with, and the variation
that went with them is missing from any permutation null. A test with these columns as covariates
is free of both. Random terms count as fixed, which is safe however large their effects are.
"""

import numpy as np
import pandas as pd

from metabkit.errors import InputError, listing
from metabkit.preprocessing.covariates import by_source, find_column
from metabkit.study import Study

_REFILLS = 8  # rounds of filling gaps with their fit, which approach least squares


def removed_columns(study: Study) -> pd.DataFrame:
    """Study samples × columns that span the removed terms of every data file, and sum to zero."""
    ids, parts = study.design.index, [np.empty((len(study.design), 0))]
    for name, kind in (term for step in study.steps for term in step.removed.items()):
        for table, _ in by_source(study):
            column = find_column(table, name, "a term that normalization removed").loc[ids]
            if column.isna().any():
                raise InputError(
                    f'Normalization removed "{name}", which now has no value for '
                    f"{listing(ids[column.isna()])}. Restore it, or normalize again."
                )
            part = pd.to_numeric(column).to_frame() if kind == "slope" else pd.get_dummies(column)
            parts.append(part.to_numpy(dtype=float))
    columns = np.hstack(parts)
    columns -= columns.mean(axis=0)
    size = np.linalg.norm(columns, axis=0)
    return pd.DataFrame(
        orthonormal_basis(columns[:, size > 0] / size[size > 0]) * np.sqrt(len(ids)), ids
    )


def orthonormal_basis(columns: np.ndarray, *, relative: bool = False) -> np.ndarray:
    """A basis of the columns, without the directions that are only rounding.

    Those are judged against columns of about unit size, or if `relative` against the largest.
    """
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-7 * (sizes.max(initial=0) if relative else 1)]


def centred_basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the centred columns, whatever their size."""
    return orthonormal_basis(columns - columns.mean(axis=0), relative=True)


def impute_by_projection(values: np.ndarray, seen: np.ndarray, span: np.ndarray) -> np.ndarray:
    """`values`, whose cells not `seen` hold a first guess, with those fitted on `span`."""
    gaps = ~seen.all(axis=0)
    values, part, known = values.copy(), values[:, gaps], seen[:, gaps]
    for _ in range(_REFILLS):
        part = np.where(known, part, span @ (span.T @ part))
    values[:, gaps] = part
    return values


def methods_sentence(study: Study, tests: str) -> list[str]:
    """For a methods paragraph: that `tests` allowed for the removed terms, if there are any."""
    if not (names := dict.fromkeys(name for step in study.steps for name in step.removed)):
        return []
    return [f"{tests} took the terms that normalization removed ({listing(names)}) as covariates."]
