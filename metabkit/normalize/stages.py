"""The same samples and features at each stage of cleaning, to show what it achieved."""

import numpy as np
import pandas as pd

from metabkit.preprocessing import quality
from metabkit.study import Study

AS_READ, BEFORE, AFTER = "As read", "Before normalization", "Normalized"
QC_COLUMNS = {AS_READ: "cv_as_read", BEFORE: "cv_before", AFTER: "cv_after"}


def stages(study: Study, before: np.ndarray, *, normalized: bool) -> dict[str, Study]:
    """The stages that differ, from the normalized `study` and its values `before`."""
    values = pd.DataFrame(before, study.values.index, study.values.columns)
    found = {BEFORE: study.replace(values=values)}
    if any(step.name in ("drift", "pqn") for step in study.steps):
        found = {AS_READ: quality.uncorrected(found[BEFORE])} | found
    return found | {AFTER: study} if normalized else found


def qc_table(found: dict[str, Study]) -> pd.DataFrame:
    """Each feature's CV in the pooled QCs at each stage. No rows without three QCs."""
    cv = {stage: quality.qc_cv(study) for stage, study in found.items()}
    table = pd.DataFrame({name: cv.get(stage, cv[BEFORE]) for stage, name in QC_COLUMNS.items()})
    return table.dropna().rename_axis("feature").reset_index()
