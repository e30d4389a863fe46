"""Sample columns as each data file's features see them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from metabkit.errors import InputError, suggest
from metabkit.io.cells.words import Words
from metabkit.study import Study

_BATCH = Words(
    "(analytical|analysis|run|ms)?batch(id|no|nr|number)?", "plate(id|no|number|barcode)?"
)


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


def batch_column(table: pd.DataFrame) -> str | None:
    """The column that plainly is the batch: by its name, and with several samples to a level."""
    return _BATCH.best(
        name for name in table if name in _BATCH and 1 < table[name].nunique() < len(table) / 2
    )


def column_key(name: object) -> str:
    """A name without case or spaces."""
    return "".join(str(name).split()).casefold()
