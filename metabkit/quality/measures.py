"""The values on which samples are compared, and robust summaries of them."""

import numpy as np
import pandas as pd
from scipy import stats

from metabkit.core.study import Study
from metabkit.preprocessing.qc_summary import detected

_LARGEST_DEVIATION = 6  # in SDs of the feature, so that a single feature decides nothing


def comparable_values(study: Study) -> tuple[pd.DataFrame, bool]:
    """The detected values, and whether they are log2. Values with a sign cannot be logged."""
    values = study.values.where(detected(study))
    if study.log_base is not None:
        return values * np.log2(study.log_base), True
    # Baseline correction leaves a few intensities below zero.
    if (values.to_numpy() < 0).sum() > 0.05 * values.count().sum():
        return values, False
    return np.log2(values.where(values > 0)), True


def sample_levels(values: pd.DataFrame) -> pd.Series:
    """Each sample's median difference from the features' medians: on logs, its dilution."""
    return _median(values - _median(values), axis=1)


def standardized_profiles(values: pd.DataFrame) -> pd.DataFrame:
    """The values less each sample's level, standardized. Features that do not vary are dropped."""
    rest = values.sub(sample_levels(values), axis=0)
    rest -= _median(rest)
    spread = 1.2533 * rest.abs().mean()  # the SD of a normal, and less swayed by one sample
    varies = (spread > 1e-9 * values.abs().max()) & (values.max() > values.min())
    standardized = rest.loc[:, varies] / spread[varies]
    return pd.DataFrame(
        np.clip(standardized.to_numpy(), -_LARGEST_DEVIATION, _LARGEST_DEVIATION),
        standardized.index,
        standardized.columns,
    )


def robust_sd(values: pd.Series | np.ndarray) -> float:
    """The standard deviation of a normal with the same median absolute deviation."""
    values = np.asarray(values)[np.isfinite(values)]
    return float(stats.median_abs_deviation(values, scale="normal")) if len(values) else np.nan


def mean_squares(first: np.ndarray, second: np.ndarray, fewest: int = 1) -> np.ndarray:
    """Mean squared differences between rows, NaN where fewer than `fewest` columns are shared."""
    seen_a = np.isfinite(first).astype(float)
    seen_b = np.isfinite(second).astype(float)
    a = np.nan_to_num(first)
    b = np.nan_to_num(second)
    squares = a**2 @ seen_b.T + seen_a @ (b**2).T - 2 * a @ b.T
    shared = seen_a @ seen_b.T
    return np.maximum(squares, 0) / np.where(shared >= fewest, shared, np.nan)


def cell_codes(study: Study) -> pd.Series:
    """A number for each sample, the same for those that share a group and a time."""
    keys = [name for name in ("group", "time") if name in study.samples]
    if not keys:
        return pd.Series(0, study.samples.index)
    return study.samples.groupby(keys, dropna=False).ngroup()


def _median(table: pd.DataFrame, axis: int = 0) -> pd.Series:
    """NaN, with no warning, where there is no value."""
    labels = table.axes[1 - axis]
    return table.dropna(axis=1 - axis, how="all").median(axis=axis).reindex(labels)
