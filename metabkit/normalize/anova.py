"""The effects that the F tests ask about, as contrasts of the cells."""

from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from metabkit.core.study import Study
from metabkit.inference.design import Design

GROUP = "group"
TIME = "time"
INTERACTION = "group × time"


class Effect(NamedTuple):
    """A type III hypothesis: levels against the first, averaged evenly over all else."""

    name: str
    factors: tuple[str, ...]  # those of the crossed factors that it is about
    over_time: bool
    hypothesis: np.ndarray  # rows × cells
    contrasts: np.ndarray  # the single comparisons that it is made of, × cells
    labels: list[str]  # of these


def effects_of(study: Study, design: Design) -> list[Effect]:
    """Group, time and their interaction; then each crossed factor and their interactions."""
    groups = pd.DataFrame({GROUP: design.groups})
    times = [_time_label(study, time) for time in design.times]
    found = [
        _effect(groups, chosen, times, over_time)
        for chosen, over_time in (((GROUP,), False), ((), True), ((GROUP,), True))
    ]
    found = [effect._replace(factors=()) for effect in found]
    names = list(design.factors)
    for size in range(1, len(names) + 1):
        for chosen, over_time in product(combinations(names, size), (False, True)):
            found.append(_effect(design.factors, chosen, times, over_time, named=True))
    return [effect for effect in found if len(effect.hypothesis)]


def _time_label(study: Study, time: float) -> str:
    """``day 7``, as saved tables have it in their ``contrast`` column, which programs filter by."""
    unit = None if time in study.time_labels else study.time_unit
    if unit in ("s", "min", "h"):
        return f"{study.time_label(time)} {unit}"
    return f"{unit or 'time'} {study.time_label(time)}"


def _effect(
    factors: pd.DataFrame,
    chosen: tuple[str, ...],
    times: list[str],
    over_time: bool,
    *,
    named: bool = False,
) -> Effect:
    """`factors` has a row per group, the control's first."""
    levels = {name: list(column.unique()) for name, column in factors.items()}
    weights = [_weights(len(values), name in chosen) for name, values in levels.items()]
    rows = reduce(np.kron, [*weights, _weights(len(times), over_time)])
    words = []
    for name in chosen:
        prefix = f"{name} " if named else ""
        words.append([f"{prefix}{level} vs {levels[name][0]}" for level in levels[name][1:]])
    if over_time:
        words.append([f"at {time} compared with {times[0]}" for time in times[1:]])
    labels = np.array([", ".join(parts) for parts in product(*words)], dtype=object)

    # Combinations of levels that no group has leave only part of an effect to test.
    grid = list(product(*levels.values()))
    places = np.array([grid.index(tuple(group)) for group in factors.to_numpy()])
    cells = (places[:, None] * len(times) + np.arange(len(times))).ravel()
    absent = np.delete(rows, cells, axis=1)
    whole = ~absent.any(axis=1)
    hypothesis = rows if whole.all() else null_space(absent.T).T @ rows
    name = " × ".join([*chosen, TIME] if over_time else chosen)
    return Effect(
        name, chosen, over_time, hypothesis[:, cells], rows[whole][:, cells], list(labels[whole])
    )


def _weights(levels: int, compared: bool) -> np.ndarray:
    identity = np.eye(levels)
    return identity[1:] - identity[0] if compared else identity.mean(axis=0, keepdims=True)
