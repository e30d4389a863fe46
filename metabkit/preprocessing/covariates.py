"""Sample columns as each data file's features see them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from metabkit.errors import InputError, suggest
from metabkit.study import Study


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
    alike = [column for column in table if fold(column) == fold(name)]
    # "Subject" as the file spelled it and the design's "subject" are one column.
    if alike and all(table[column].equals(table[alike[0]]) for column in alike):
        return table[alike[0]]
    raise InputError(
        f'{setting}: there is no column "{name}". {suggest(name, table.columns)} If it was read as '
        "a feature, name it under columns: {other: [...]}, or other=[...] in Study.from_frame."
    )


def fold(name: object) -> str:
    """A name without case or spaces."""
    return "".join(str(name).split()).casefold()
