"""What was detected, and how well the pooled QCs agree."""

import numpy as np
import pandas as pd

from metabkit.core.study import Study

MIN_QCS = 3


def intensities(study: Study) -> pd.DataFrame:
    """The values on their original scale."""
    if study.log_base is None:
        return study.values
    with np.errstate(over="ignore"):
        linear = study.log_base ** study.values.to_numpy()
    return pd.DataFrame(linear, study.values.index, study.values.columns)


def qc_cv(study: Study) -> pd.Series:
    """Each feature's SD over mean in the QCs, on the original scale. NaN with under three QCs."""
    pooled = intensities(study)[study.is_qc]
    mean = pooled.mean()
    return (pooled.std() / mean.where(mean > 0)).where(pooled.count() >= MIN_QCS)


def detected(study: Study) -> pd.DataFrame:
    """Samples × features, true where the file held a value, and no zero that means "not seen"."""
    seen = study.values.notna()
    if study.raw is None or not _zeros_were_replaced(study):
        return seen
    return seen & detected_as_read(study).reindex_like(seen)


def detected_as_read(study: Study) -> pd.DataFrame:
    """`detected` for the study's samples, with the features that were dropped since."""
    read = (study.raw or study).values.reindex(study.values.index)
    if any(step.name == "negative" for step in study.steps):
        return read > 0
    return read.notna() & (read != 0) if _zeros_were_replaced(study) else read.notna()


def uncorrected(study: Study) -> Study:
    """The study's detected values on its present scale, before drift and dilution corrections."""
    raw = study.raw or study
    values = raw.values.reindex_like(study.values).where(detected(study))
    if study.log_base is not None and any(step.name == "log" for step in study.steps):
        values = np.log(values.where(values > 0)) / np.log(study.log_base)
    return study.replace(values=values, limits=None)


def _zeros_were_replaced(study: Study) -> bool:
    return any(step.name == "zeros" for step in study.steps)
