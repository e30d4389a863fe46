"""Sample columns as each data file's features see them, and those that normalization removed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.core.study import Study
from metabkit.core.wording import listing


def by_source(study: Study) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Each distinct table of sample columns, with the positions of the features that it serves."""
    if not study.source_columns or "source" not in study.features:
        yield study.samples, np.arange(study.values.shape[1])
        return
    codes, sources = pd.factorize(study.features["source"], use_na_sentinel=False)
    for code, source in enumerate(sources):
        yield study.covariates(str(source)), np.flatnonzero(codes == code)


def find_column(table: pd.DataFrame, name: str, setting: str) -> pd.Series:
    """The column of that name, or the only one that differs from it just in case and spaces."""
    if name in table:
        return table[name]
    alike = [column for column in table if column_key(column) == column_key(name)]
    # "Subject" as the file spelled it and the design's "subject" are one column.
    if alike and all(table[column].equals(table[alike[0]]) for column in alike):
        return table[alike[0]]
    raise InputError(
        f'{setting}: there is no column "{name}". {suggest(name, table.columns)} If it was read as '
        "a feature, name it under columns: {other: [...]}, or other=[...] in Study.from_frame."
    )


def column_key(name: object) -> str:
    """A name without case or spaces."""
    return "".join(str(name).split()).casefold()


def removed_columns(study: Study) -> pd.DataFrame:
    """Study samples × columns that span the removed terms of every data file, and sum to zero."""
    ids = study.design.index
    parts = [np.empty((len(study.design), 0))]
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
