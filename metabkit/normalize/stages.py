"""The same samples and features at each stage of cleaning, to show what it achieved."""

import pandas as pd

from metabkit.core.study import Study
from metabkit.preprocessing import qc_summary

AS_READ = "As read"
BEFORE = "Before normalization"
AFTER = "Normalized"
QC_COLUMNS = {AS_READ: "cv_as_read", BEFORE: "cv_before", AFTER: "cv_after"}


def stages(before: Study, after: Study) -> dict[str, Study]:
    """The stages that differ, given the study before and after normalization."""
    found = {BEFORE: before}
    if any(step.name in ("drift", "pqn") for step in before.steps):
        found = {AS_READ: qc_summary.uncorrected(before)} | found
    return found if after.values.equals(before.values) else found | {AFTER: after}


def qc_table(found: dict[str, Study]) -> pd.DataFrame:
    """Each feature's CV in the pooled QCs at each stage. No rows without three QCs."""
    cv = {stage: qc_summary.qc_cv(study) for stage, study in found.items()}
    table = pd.DataFrame({name: cv.get(stage, cv[BEFORE]) for stage, name in QC_COLUMNS.items()})
    return table.dropna().rename_axis("feature").reset_index()
