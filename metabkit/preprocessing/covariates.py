"""Sample columns whose names say what they are."""

import pandas as pd

from metabkit.io.cells.words import Words

_BATCH = Words(
    "(analytical|analysis|run|ms)?batch(id|no|nr|number)?", "plate(id|no|number|barcode)?"
)


def batch_column(table: pd.DataFrame) -> str | None:
    """The column that plainly is the batch: by its name, and with several samples to a level."""
    return _BATCH.best(
        name for name in table if name in _BATCH and 1 < table[name].nunique() < len(table) / 2
    )
