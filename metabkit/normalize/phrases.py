"""Phrases that the findings, the methods and the charts share."""

from collections.abc import Iterable

import pandas as pd

from metabkit.core.study import Study
from metabkit.core.wording import unsigned_size


def joined(names: Iterable[str]) -> str:
    """``a, b and c``."""
    *first, last = list(names) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def time_in_words(study: Study, time: float) -> str:
    """``day 7`` or ``30 min``; ``time 7`` where the unit is not known or the label has it."""
    unit = None if time in study.time_labels else study.time_unit
    if unit in ("s", "min", "h"):
        return f"{study.time_label(time)} {unit}"
    return f"{unit or 'time'} {study.time_label(time)}"


def size_in_words(row: pd.Series, log_base: float | None) -> str:
    """A row's tested difference and interval: ``2.1-fold lower, 95% interval 1.6 to 2.8``."""
    size, near, far = unsigned_size(row["difference"], row["lower"], row["upper"], log_base)
    if near is None:
        return "of unknown size"
    direction = "higher" if row["difference"] > 0 else "lower"
    least, end = ("at least ", "or more") if far is None else ("", f"to {far}")
    amount = f"{least}{size}-fold {direction}"
    if not log_base:
        amount = f"{direction} by {least}{size}"
    return f"{amount}, 95% interval {near} {end}"
