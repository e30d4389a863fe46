"""Principal components of the samples."""

import numpy as np
import pandas as pd
from scipy import linalg


def principal_components(
    values: pd.DataFrame, most: int, *, standardize: bool = True
) -> tuple[pd.DataFrame, list[float]]:
    """Scores (``PC1``, ...) and shares of variance. A missing value sits at its feature's mean.

    Both are empty unless there are three samples, and two features that vary.
    """
    values = values.loc[values.notna().any(axis=1), values.max() > values.min()]
    centred = values - values.mean()
    x = (centred / values.std() if standardize else centred).fillna(0).to_numpy()
    size = min(x.shape)
    rank = min(len(x) - 1, size)
    if rank < 2:
        return pd.DataFrame(index=values.index), []
    wide = len(x) == size
    wanted = [size - min(most, rank), size - 1]
    variances, axes = linalg.eigh(x @ x.T if wide else x.T @ x, subset_by_index=wanted)
    variances = variances[::-1].clip(min=0)
    axes = axes[:, ::-1]
    scores = axes * np.sqrt(variances) if wide else x @ axes
    scores *= np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(scores.shape[1])])
    names = [f"PC{k + 1}" for k in range(len(variances))]
    return pd.DataFrame(scores, values.index, names), (variances / (x**2).sum()).tolist()
