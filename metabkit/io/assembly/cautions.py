"""Cautions about tables that read cleanly and may mean something else."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from metabkit.core.study import Caution, Study
from metabkit.core.wording import count, listing
from metabkit.io.assembly import structure
from metabkit.io.cells import words
from metabkit.io.settings import DataSettings

_NEGATIVE_CODES = (-1, -9, -99, -999, -9999, -99999, -99.9, -999.9, -666, -777, -888, -88)
_POSITIVE_CODES = (999, 9999, 99999, 999999, 999.9, 9999.9)


def reading_cautions(
    study: Study, settings: DataSettings, named: Sequence[str], group: str | None
) -> Iterator[Caution]:
    """The doubts about a study as read.

    `named` are the sample columns that the study file has a use for, and `group` is the name that
    the group column has in the files.
    """
    if codes := missing_codes(study.values.to_numpy()):
        listed = ", ".join(f"{code:g}" for code in codes)
        total = count(sum(codes.values()), "value")
        yield Caution(
            "missing-code",
            f"{total} of exactly {listed.replace(', ', ' or ')} stand apart from the rest, like a "
            f"code for a missing value, but were read as measurements. If so, set missing: "
            f"[{listed}].",
        )
    if settings.subjects_within_groups is None:
        yield from _crossover(study)
    unused = [
        name
        for name in structure.spare_columns(study)
        if words.find_name(name, [*named, *settings.columns.other]) is None
    ]
    for name in structure.pooled_factors(study, unused):
        yield _pooled(study, name, group)
    if subject := structure.hidden_subject(study, unused):
        if isinstance(subject, str):
            written, setting = f'"{subject}"', subject
        else:
            written = "a part of their id"
            setting = f"{{from: sample, pattern: '{subject.pattern}'}}"
        yield Caution(
            "repeated-subjects",
            f"Each sample counts as a subject of its own, but those that share {written} resemble "
            "one another. If they are from one subject, the tests are not valid as they stand: "
            f"set columns: {{subject: {setting}}}. If not, set columns: {{subject: sample}}.",
        )
    yield from _far_from_visits(study)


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
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    with np.errstate(over="ignore", invalid="ignore"):
        apart = np.maximum(low - code, code - high) > high - low
    apart &= (~np.isnan(others)).sum(axis=0) > 4
    uses = (values == code).sum(axis=0)
    return bool(uses[apart].sum() > 0.6 * uses.sum())


def _crossover(study: Study) -> Iterator[Caution]:
    """Ids that recur across groups, unless the values show that they are the same subjects."""
    if not {"subject", "group"} <= set(study.design):
        return
    design = study.design.dropna(subset=["subject", "group"])
    arms = design.groupby("subject")["group"].nunique()
    crossing = arms.index[arms > 1]
    if crossing.empty:
        return
    remedies = (
        "If the ids start again in each group, set subjects_within_groups: true. If subjects did "
        "cross over, set it to false."
    )
    if len(crossing) < len(arms) / 2:
        yield Caution(
            "crossover",
            f"{count(len(crossing), 'subject')} of {len(arms):,} ({listing(crossing)}) "
            f"{'is' if len(crossing) == 1 else 'are'} in more than one group, and will count as "
            f"crossing over. Check the group of these samples for a slip. {remedies}",
        )
    elif not structure.same_across_groups(study):
        yield Caution(
            "crossover",
            f"The subject ids {listing(crossing, 4)} recur across groups, so the study is analysed "
            f"as a crossover of {count(len(arms), 'subject')}, but the values do not show that "
            f"they are the same subjects. {remedies}",
        )


def _pooled(study: Study, name: str, group: str | None) -> Caution:
    levels = pd.unique(study.samples.loc[study.design.index, name].dropna())
    shown = listing(f"{level:g}" if isinstance(level, float) else level for level in levels)
    factors = [*(study.factors or filter(None, [group])), name]
    remedy = f"group: [{', '.join(factors)}]" if len(factors) > 1 else f"group: {name}"
    if name in words.TIME and not study.times:
        remedy = f"time: {name}"
    return Caution(
        "pooled-factor",
        f'"{name}" looks like a factor of the design, but its levels ({shown}) are pooled, which '
        f"can hide an effect. To test it, set columns: {{{remedy}}}. To pool it on purpose, list "
        "it under columns: {other: [...]}.",
    )


def _far_from_visits(study: Study) -> Iterator[Caution]:
    if len(visits := study.visits) < 2:
        return
    times = study.design["time"]
    first, last = (
        visits[0] - (visits[1] - visits[0]) / 2,
        visits[-1] + (visits[-1] - visits[-2]) / 2,
    )
    if len(far := times[(times < first) | (times > last)]):
        yield Caution(
            "visits",
            f"The planned visits, {visits[0]:g} to {visits[-1]:g}, are far from the time of "
            f"{count(len(far), 'sample')} ({listing(far.index, 4)}), which iCARH, DPPCA and PLS "
            "count at the nearest all the same. Add a visit to visits, or use exclude.",
        )
