"""Each group's own change behind a response, which is only the difference of the two."""

from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.wording import number
from metabkit.inference.design import Design

SIDES = ("group", "reference")
COLUMNS = [f"{side}_change{suffix}" for side in SIDES for suffix in ("", "_is")]


def with_own_changes(rows: pd.DataFrame, estimates: pd.DataFrame, design: Design) -> pd.DataFrame:
    """`rows` with each side's mean change from the baseline, from ``time_from`` to ``time_to``.

    Only responses have one. ``_change_is`` says "at least" where a limit of detection leaves just
    a bound, and the change is missing where it leaves the direction open.
    """
    groups = [(group, group) for group in design.groups]
    for factor, levels in design.factors.items():
        groups += zip((f"{factor} {level}" for level in levels), design.groups, strict=True)
    members = pd.DataFrame(groups, columns=["name", "group"])
    rows = rows.reset_index(drop=True)
    responses = rows[rows["kind"] == "response"].reset_index(names="row")
    for side in SIDES:
        cells = responses[["row", "feature", "time_from", "time_to"]]
        cells = cells.assign(name=responses[side].astype(str)).merge(members).merge(estimates)
        cells = cells[cells["time"].between(cells["time_from"], cells["time_to"])]
        columns = cells[["change", "change_lower", "change_upper"]].astype(float)
        known = np.isfinite(columns).groupby(cells["row"]).all()
        change, lower, upper = (x for _, x in columns.groupby(cells["row"]).mean()[known].items())
        measured = lower.notna() & upper.notna()
        bound = lower.where(lower > 0, upper.where(upper < 0)).mask(measured)
        rows[f"{side}_change"] = change.where(measured, bound)
        rows[f"{side}_change_is"] = bound.notna().map({True: "at least"}).astype(object)
    return rows


def in_words(row: Any, *, logged: bool) -> str:
    """As in: rises 3.6-fold in "A" and falls more than 2-fold in "B"."""
    clauses = []
    for side in SIDES:
        change = getattr(row, f"{side}_change")
        where = f'in "{getattr(row, side)}"'
        if np.isnan(change):
            clauses.append(f"has too few detected values to give its change {where}")
            continue
        size = f"{number(2 ** abs(change))}-fold" if logged else f"{number(abs(change))} units"
        if getattr(row, f"{side}_change_is") == "at least":
            size = f"more than {size}"
        if size in ("1-fold", "0 units"):
            clauses.append(f"barely changes {where}")
            continue
        clauses.append(f"{'rises' if change > 0 else 'falls'} {size} {where}")
    return " and ".join(clauses)
