"""Cautions about tables that read cleanly and may mean something else."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.options import merge
from metabkit.core.study import Caution, Study
from metabkit.core.wording import count, listing
from metabkit.io.settings import ROLES, flow

_NEGATIVE_CODES = (-1, -9, -99, -999, -9999, -99999, -99.9, -999.9, -666, -777, -888, -88)
_POSITIVE_CODES = (999, 9999, 99999, 999999, 999.9, 9999.9)
_COMPARED = 200  # features by which a copied row is first known


def reading_cautions(study: Study) -> Iterator[Caution]:
    """The doubts about a study's values and times, as read."""
    values = study.values.to_numpy()
    if codes := missing_codes(values):
        fix = {"missing": list(codes)}
        yield Caution(
            "missing-code",
            f"{count(sum(codes.values()), 'value')} of exactly {' or '.join(map(str, codes))} "
            "stand apart from the rest, like a code for a missing value, but were read as "
            f"measurements. If so, set {flow(fix)}.",
            fix,
        )
    yield from _copied_rows(study)
    yield from _unshared_times(study)
    yield from _far_from_visits(study)


def completed(caution: Caution, written: Mapping[str, Any], guessed: Mapping[str, Any]) -> Caution:
    """The caution with a fix that loses nothing when it is laid over the keys that are `written`.

    Its lists gain the entries that they would replace. Naming one design column ends the guessing
    of the others, so it then states what was `guessed` as well.
    """

    def extended(new: Any, old: Any, key: str = "") -> Any:
        if isinstance(new, dict) and isinstance(old, dict):
            return {name: extended(value, old.get(name), name) for name, value in new.items()}
        if isinstance(new, list) and isinstance(old, list) and key != "group":
            return [*old, *(item for item in new if item not in old)]
        return new

    fix = extended(caution.fix, written)
    if fix and set(fix.get("columns", ())) & set(ROLES):
        fix = merge(guessed, fix)
    return Caution(caution.kind, caution.text, fix)


def missing_codes(values: np.ndarray) -> dict[float, int]:
    """The usual codes for a missing value that stand apart in this table, with their counts."""
    negative = values[values < 0]
    only_negatives = np.isin(negative, _NEGATIVE_CODES).all() and (values > 0).sum() > len(negative)
    codes = (*_NEGATIVE_CODES, *_POSITIVE_CODES)
    found = {}
    for code in codes:
        if not (cells := (values if code > 0 else negative) == code).any():
            continue
        number = int(cells.sum())
        if (code < 0 and only_negatives) or (number > 1 and stands_apart(values, code, codes)):
            found[code] = number
    return found


def stands_apart(values: np.ndarray, code: float, ignored: Sequence[float] = ()) -> bool:
    """Whether `code` mostly lies further from its feature's other values than their own range."""
    values = values[:, (values == code).any(axis=0)]
    others = np.where(np.isin(values, [code, *ignored]), np.nan, values)
    low = np.fmin.reduce(others)
    high = np.fmax.reduce(others)
    with np.errstate(over="ignore", invalid="ignore"):
        apart = np.maximum(low - code, code - high) > high - low
    apart &= (~np.isnan(others)).sum(axis=0) > 4
    uses = (values == code).sum(axis=0)
    return bool(uses[apart].sum() > 0.6 * uses.sum())


def _copied_rows(study: Study) -> Iterator[Caution]:
    values = study.values[~study.is_qc]
    part = values.iloc[:, :: -(-values.shape[1] // _COMPARED)]
    values = values[pd.util.hash_pandas_object(part, index=False).duplicated(keep=False)]
    values = values[values.nunique(axis=1) >= 5]  # a few values can agree by chance
    if values.empty:
        return
    first = values.index.to_series().groupby(pd.util.hash_pandas_object(values, index=False))
    copies = first.transform("first").loc[lambda original: original != original.index]
    if copies.empty:
        return
    text = (
        f"The values of {listing(copies.index, 4)} are exactly those of {listing(copies, 4)}, "
        "and a copied row counts as a measurement."
    )
    labels = study.design.astype(str)
    if np.array_equal(labels.loc[copies.index], labels.loc[copies]):
        fix = {"exclude": list(copies.index)}
        yield Caution("repeated-sample", f"{text} List the copies under exclude.", fix)
    else:
        remedy = "Their labels differ: find which is right, and list the other under exclude."
        yield Caution("repeated-sample", f"{text} {remedy}")


def _unshared_times(study: Study) -> Iterator[Caution]:
    if len(study.groups) < 2 or len(study.times) < 2:
        return
    times = study.visit_times.groupby(study.design["group"])
    if study.own_times and not study.visits:
        shared = times.min().sort_values().iloc[1] <= times.max().sort_values().iloc[-2]
    else:
        shared = times.unique().explode().duplicated().any()
    # Controls that were sampled only at the start are the baseline of the other groups.
    if not shared and not (times.max() == study.times[0]).any():
        yield Caution(
            "unshared-times",
            "The groups share no time, so a difference between them cannot be told from a change "
            "over time. If their times were meant to be the same, set visits to the planned ones.",
        )


def _far_from_visits(study: Study) -> Iterator[Caution]:
    if len(visits := study.visits) < 2:
        return
    times = study.design["time"]
    first = visits[0] - (visits[1] - visits[0]) / 2
    last = visits[-1] + (visits[-1] - visits[-2]) / 2
    if len(far := times[(times < first) | (times > last)]):
        yield Caution(
            "visits",
            f"The planned visits, {visits[0]:g} to {visits[-1]:g}, are far from the time of "
            f"{count(len(far), 'sample')} ({listing(far.index, 4)}), which iCARH, DPPCA and PLS "
            "count at the nearest all the same. Add a visit to visits, or use exclude.",
        )
