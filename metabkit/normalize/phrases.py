"""Phrases that the findings, the methods and the charts share."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from metabkit.study import Study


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
    sign, direction = (1, "higher") if row["difference"] > 0 else (-1, "lower")
    size, near, far = sign * row["difference"], *sorted(sign * row[["lower", "upper"]])

    def shown(value: float) -> str:
        value = log_base ** min(value, 300) if log_base else value
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"

    if np.isinf(near):
        return "of unknown size"
    least, end = ("at least ", "or more") if np.isinf(far) else ("", f"to {shown(far)}")
    amount = f"{least}{shown(size)}-fold {direction}"
    if not log_base:
        amount = f"{direction} by {least}{shown(size)}"
    return f"{amount}, 95% interval {shown(near)} {end}"
