"""From p-values to one list: its q-values, and what kind of change each feature shows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from metabkit.core.study import Study
from metabkit.inference.fdr import simes, two_stage

if TYPE_CHECKING:
    from metabkit.changes.comparisons import Comparison
    from metabkit.inference.design import Design

KINDS = ("response", "constant gap", "difference", "interaction", "dose", "time only", "none")
SIZE = ("time", "estimate", "lower", "upper")
SPAN = ("size", "size_lower", "size_upper", "time_from", "time_to")
LISTED = (
    *("kind", "q", "question", "group", "reference", "direction", *SIZE, "differed_at_start"),
    *("fold_change", "bound", "bound_is", "time_from", "time_to"),
    *("peak", "peak_lower", "peak_upper", "appears", "extrapolated"),
)

_CONSTANT = 0.5  # a gap is constant if it is shown to change by less than this share of itself


def q_values(p: np.ndarray, asked: "Sequence[Comparison]", design: "Design") -> np.ndarray:
    """For comparisons × features. Each question is a family of its own.

    Readers count the rows of one comparison, and the features that a question finds in any. So a
    row's q is the larger of that in its comparison, and its feature's. That rests on Simes's p
    over the comparisons, in which the pooled ones have half of the say.

    Responses and differences are read as one list, in which their false findings would add up. So
    a response must also pass among both, unless randomisation makes it the one question.
    """
    q = np.array([two_stage(row) for row in p])
    questions = np.array([comparison.question for comparison in asked])
    pooled = np.array([comparison.pooled for comparison in asked])
    of_features = {}
    for question in np.unique(questions):
        rows = questions == question
        halves = [simes(p[rows & half].T) for half in (pooled, ~pooled)]
        of_features[question] = simes(np.transpose(halves))
        q[rows] = np.maximum(q[rows], two_stage(of_features[question]))
    if "response" in of_features and not design.randomised:
        either = simes(np.transpose([of_features["difference"], of_features["response"]]))
        rows = questions == "response"
        q[rows] = np.maximum(q[rows], two_stage(either))
    return q


def ranked_features(tests: pd.DataFrame, study: Study, threshold: float) -> pd.DataFrame:
    """A row per feature in the list's order: its kind, and the comparison that shows it best."""
    rows = _claims(tests, study, threshold)
    found = rows["kind"] != "none"
    # A compound that appears is the plainest response, and one that differed before the least.
    within_kind = 0.5 * rows["differed_at_start"] - 0.25 * rows["appears"]
    rows["rank"] = rows["kind"].map(KINDS.index) + within_kind
    rows["order"] = rows["p"].where(found, rows["q"])
    # A comparison with the control reads best, and a factor's effect, which pools groups, worst.
    indirect = ~rows["reference"].isin(study.groups[:1])
    rows["indirect"] = found * (indirect.astype(int) + rows["factor"].notna())
    widest = rows.groupby(["feature", rows["question"] == "dose"])["largest"].transform("max")
    rows["largest"] = widest.where(~found)
    rows = rows.sort_values(["rank", "indirect", "order", "p"], kind="stable")
    rows = rows.drop_duplicates("feature").sort_values(["rank", "order", "p"], kind="stable")
    rows = _with_sizes(rows, logged=study.log_base is not None)
    return rows[["feature", *LISTED]].reset_index(drop=True)


def _claims(tests: pd.DataFrame, study: Study, threshold: float) -> pd.DataFrame:
    """The tests, each with the kind that it supports by its own q."""
    rows = tests.copy()
    if "size" not in rows:  # as saved by 0.3
        rows[list(SPAN)] = rows[["estimate", "lower", "upper", "time", "time"]].to_numpy()
        rows[["peak_lower", "peak_upper", "largest", "drift"]] = np.nan
        rows[["appears", "extrapolated"]] = False
    keys = ["feature", "group", "reference"]
    gap, response = (
        rows[keys]
        .merge(rows[rows["question"] == question], how="left", on=keys)
        .set_axis(rows.index)
        for question in ("difference", "response")
    )
    steady = (response["drift"] < _CONSTANT * rows["average"].abs()) | (len(study.times) < 2)
    kind = rows["question"].replace({"time": "time only"})
    kind = kind.mask((kind == "difference") & steady, "constant gap")
    rows["kind"] = kind.where(rows["q"] < threshold, "none")

    # A gap that was there at the first time has an earlier cause, and may only be fading. It
    # counts if it is a third of the response or more.
    responds = rows["kind"] == "response"
    sizeable = ~(gap["start"].abs() < rows["estimate"].abs() / 3)
    rows["differed_at_start"] = responds & sizeable & (gap["start_p"] < 0.05)
    rows["appears"] &= responds

    # Where one side was never detected, the gap itself stands for its change.
    unsized = responds & rows["estimate"].isna()
    shown = [*SIZE, *SPAN, "peak_lower", "peak_upper"]
    rows.loc[unsized, shown] = gap.loc[unsized, shown]
    rows.loc[unsized & gap["estimate"].notna(), "question"] = "difference"

    averaged = (rows["kind"] == "constant gap") & rows["average"].notna()
    averages = rows.loc[averaged, ["average", "average_lower", "average_upper"]]
    rows.loc[averaged, list(SPAN[:3])] = averages.to_numpy()
    rows.loc[averaged, ["time", *SPAN[3:]]] = np.nan
    return rows


def _with_sizes(rows: pd.DataFrame, *, logged: bool) -> pd.DataFrame:
    """With the mean over the span of times as the estimate, and what bounds the change."""
    rows = rows.assign(
        peak=rows["estimate"],
        estimate=rows["size"],
        lower=rows["size_lower"],
        upper=rows["size_upper"],
        direction=direction(rows["size"]),
    )
    open_ended = np.isinf(rows["upper"] - rows["lower"])
    near_end = rows["lower"].where(np.isinf(rows["upper"]), rows["upper"])
    at_least = open_ended & (rows["kind"] != "none") & (near_end * rows["estimate"] > 0)
    at_most = np.isfinite(rows["largest"])
    bound = near_end.abs().where(at_least, rows["largest"].where(at_most))
    # Beyond a limit of detection the estimate is no measurement, so the bound stands for it.
    size = near_end.where(at_least, rows["estimate"].mask(open_ended))
    return rows.assign(
        fold_change=np.exp2(size.clip(upper=1000)) if logged else np.nan,
        bound=np.exp2(bound.clip(upper=1000)) if logged else bound,
        bound_is=(2 * at_least + at_most).map({1: "at most", 2: "at least"}),
    )


def direction(estimates: pd.Series) -> pd.Series:
    """``up`` or ``down``, and blank without an estimate."""
    return np.sign(estimates).map({1: "up", -1: "down"})


def comparison_names(rows: pd.DataFrame) -> list[str]:
    """For each row, its group and any reference, as in ``treated against control``."""
    pairs = zip(rows["group"], rows["reference"], strict=True)
    return [group if pd.isna(other) else f"{group} against {other}" for group, other in pairs]
