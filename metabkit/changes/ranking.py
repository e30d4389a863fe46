"""From p-values to one list: its q-values, and what kind of change each feature shows."""

import numpy as np
import pandas as pd

from metabkit.core.study import Study
from metabkit.inference.fdr import benjamini_hochberg, simes

KINDS = ("response", "constant gap", "interaction", "dose", "time only", "none")
SIZE = ("time", "estimate", "lower", "upper")

_TIME_SHARE = 0.2  # of the error rate. Changes over time are mostly large, and need little of it


def q_values(p: np.ndarray, questions: np.ndarray) -> np.ndarray:
    """For comparisons × features, where each `response` follows the `difference` of its pair.

    Readers count the rows of one comparison, those of one question, and the features on the whole
    list. A row's q is the largest of its Benjamini-Hochberg q-values in those three families. A
    response is a kind of difference, so its q is never below that one's.
    """
    q = np.array([benjamini_hochberg(row) for row in p])
    for question in np.unique(questions):
        own = questions == question
        q[own] = np.maximum(q[own], benjamini_hochberg(p[own]))
    time, response = questions == "time", questions == "response"
    sides = np.array([simes(p[~time & ~response].T), simes(p[time].T)])
    shares = np.array([[1 - _TIME_SHARE], [_TIME_SHARE]]) * ~np.isnan(sides)
    shares = np.where(shares > 0, shares / np.maximum(shares.sum(axis=0), 1e-9), np.nan)
    listed = benjamini_hochberg(np.fmin.reduce(sides / shares))
    for own, side in zip((~time, time), sides, strict=True):
        q[own] = np.maximum(q[own], np.fmax(benjamini_hochberg(side), listed))
    q[response] = np.fmax(q[response], q[np.flatnonzero(response) - 1])
    return np.where(np.isnan(p), np.nan, q)


def ranked_features(tests: pd.DataFrame, study: Study, threshold: float) -> pd.DataFrame:
    """A row per feature in the list's order: its kind, and the comparison that shows it best."""
    rows = tests[tests["question"] != "response"].reset_index(drop=True)
    keys = ["feature", "group", "reference"]
    response = rows[keys].merge(tests[tests["question"] == "response"], how="left", on=keys)
    found, gap = rows["q"] < threshold, rows["question"] == "difference"
    # A difference is real by now, so the test of its kind is corrected among the findings only.
    # If that leaves it open, it is the kind with the stronger evidence.
    changing = benjamini_hochberg(response["p"].where(found & gap)) < threshold
    changing |= (response["q"] < threshold) | (response["p"] < rows["average_p"])
    changing |= response["p"].notna() & rows["estimate"].isna()  # no gap could be measured
    kinds = rows["question"].replace({"difference": "constant gap", "time": "time only"})
    rows["kind"] = kinds.mask(gap & changing, "response").where(found, "none")

    responds = rows["kind"] == "response"
    rows["order"] = response["p"].where(responds, rows["p"])
    # A gap that was there at the first time has an earlier cause, and may only be fading. It
    # counts if it is a third of the response or more.
    sizeable = ~(rows["start"].abs() < response["estimate"].abs() / 3)
    rows["differed_at_start"] = responds & sizeable & (rows["start_p"] < 0.05)
    responds &= response["estimate"].notna()
    rows.loc[responds, ["question", *SIZE]] = response.loc[responds, ["question", *SIZE]]
    constant = (rows["kind"] == "constant gap") & rows["average"].notna()
    averages = rows.assign(time=np.nan)[["time", "average", "average_lower", "average_upper"]]
    rows.loc[constant, list(SIZE)] = averages[constant].to_numpy()

    rows["rank"] = rows["kind"].map(KINDS.index) + 0.5 * rows["differed_at_start"]
    rows["order"] = rows["order"].where(found, rows["q"])
    # A comparison with the control reads best, and a factor's effect, which pools groups, worst.
    indirect = ~rows["reference"].isin(study.groups[:1])
    rows["indirect"] = found * (indirect.astype(int) + rows["factor"].notna())
    rows = rows.sort_values(["rank", "indirect", "order", "p"], kind="stable").drop_duplicates(
        "feature"
    )
    rows = rows.sort_values(["rank", "order", "p"], kind="stable").set_index("feature")
    rows = rows.reindex([*rows.index, *study.values.columns.difference(rows.index, sort=False)])
    rows["differed_at_start"] = rows["differed_at_start"].eq(True)
    rows = rows.assign(kind=rows["kind"].fillna("none"), direction=direction(rows["estimate"]))
    columns = [
        "kind",
        "q",
        "question",
        "group",
        "reference",
        "direction",
        *SIZE,
        "differed_at_start",
    ]
    return rows[columns].rename_axis("feature").reset_index()


def direction(estimates: pd.Series) -> pd.Series:
    """``up`` or ``down``, and blank without an estimate."""
    return np.sign(estimates).map({1: "up", -1: "down"})


def comparison_names(rows: pd.DataFrame) -> list[str]:
    """For each row, its group and any reference, as in ``treated against control``."""
    pairs = zip(rows["group"], rows["reference"], strict=True)
    return [group if pd.isna(other) else f"{group} against {other}" for group, other in pairs]
