"""The planned visits of a study whose subjects were sampled at their own times."""

import math

import numpy as np
import pandas as pd

from metabkit.core.study import Study


def planned_visits(study: Study) -> list[float]:
    """The visits that subjects' own times gather around. Empty if they share their times."""
    if len(study.times) < 3:
        return []
    seen = pd.DataFrame({"subject": study.units, "time": study.design["time"]})
    seen = seen.dropna().drop_duplicates().sort_values("time")
    times = seen["time"].to_numpy()
    if not study.own_times:  # perhaps a few samples were taken a little early or late
        uses = seen["time"].value_counts().sort_index()
        usual = uses.index[uses > uses.max() / 4].to_numpy()
        if not 1 < len(usual) < len(uses):
            return []
        off = np.abs(times[:, None] - usual).min(axis=1)
        return usual.tolist() if off.max() < np.diff(usual).min() / 4 else []
    per_subject = seen.groupby("subject")["time"]
    if study.destructive:
        number = min(4, len(seen) // max(8, 4 * len(study.groups)))
    else:
        number = int(per_subject.size().quantile(0.8, interpolation="higher"))
    if number < 2:
        return []
    starts = [np.quantile(times, (np.arange(number) + 0.5) / number)]
    if len(complete := seen[per_subject.transform("size") == number]) and not study.destructive:
        nth = complete.groupby("subject").cumcount()
        starts.append(complete["time"].groupby(nth).median().to_numpy())
    centres = min(
        (_medians(times, start) for start in starts),
        key=lambda found: np.abs(times[:, None] - found).min(axis=1).sum(),
    )
    if len(centres) < 2:
        return []
    gaps = np.diff(centres)
    room = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) / 12
    return [_roundest(centre, within) for centre, within in zip(centres, room, strict=True)]


def _medians(times: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """K-medians from these starting points."""
    for _ in range(20):
        nearest = np.abs(times[:, None] - centres).argmin(axis=1)
        centres = pd.Series(times).groupby(nearest).median().to_numpy()
    return centres


def _roundest(number: float, within: float) -> float:
    digits = -math.ceil(math.log10(within)) - 1
    while abs(round(number, digits) - number) > within:
        digits += 1
    return float(round(number, digits)) + 0.0
