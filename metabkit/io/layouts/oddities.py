"""Samples and features that are unlike the rest, as a column of annotation would be.

No list of names covers every program. What annotation has in common is that it does not behave
like measurements: it is constant, it counts up, or it ignores which features are abundant.
"""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from metabkit.core.study import Caution
from metabkit.core.variation import codes_of
from metabkit.core.wording import count
from metabkit.io.cells import words
from metabkit.io.cells.column import BLANKS, lookup
from metabkit.io.layouts.names import study_samples
from metabkit.io.layouts.table import ReadRequest, Table

_LOOKED_AT = 500  # features that show what a sample is like
_EDGE = 3  # ordinary features in a row that show where the annotation has ended
_DETAIL = re.compile(
    r"(^|[ _.])(rt|ret(ention)?[ _.]?time|m/z|s/n|fwhm|width|background)( ?[(\[].*[)\]])?$", re.I
)
_STATISTIC = words.Words(
    *words.SUMMARY.patterns, *words.LIMITS["LOD"].patterns, "[ul]?loq|max|score|ppm|pvalue|rt|mz"
)


def find_oddities(table: Table, request: ReadRequest) -> list[Caution]:
    """Cautions that name them. Those that the user has listed as `measured` are passed over."""
    cautions = []
    measured = request.options.columns.measured
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # rows without values
        found = {
            "sample": _odd_samples(table, study_samples(table, request)) | _quantities(table),
            "feature": _odd_features(table) | _clinical_features(table, request),
        }
    for noun, reasons in found.items():
        if odd := [name for name in reasons if name not in measured]:
            named = ", ".join(f'"{name}" ({reasons[name]})' for name in odd[:12])
            more = " and more" if odd[12:] else ""
            text = (
                f"{count(len(odd), noun)} may be annotation and not measurements: {named}{more}. "
                "List annotation under columns: {other: [...]}, and what was measured under "
                "columns: {measured: [...]}."
            )
            cautions.append(Caution(f"not-a-{noun}", text, {"columns": {"other": odd}}))
    return cautions


def _odd_samples(table: Table, rows: list[int]) -> dict[str, str]:
    if table.ids is None or len(rows) < 3:
        return {}
    step = -(-len(table.features) // _LOOKED_AT)
    values = table.values[rows, ::step]
    names = table.ids.take(rows).cells
    designed = _has_design(table, rows)
    odd_name = _odd_names(names)
    suspect = odd_name if designed is None else ~designed
    low_profile, far_level, remote_level, follows = _unlike(values)
    # A sample that is named like the others and has their profile is at worst diluted.
    remote_level &= odd_name | ~follows
    far_level &= odd_name | ~follows
    empty = np.isnan(table.values).all(axis=1)
    if table.limits is not None:
        empty &= np.isnan(table.limits).all(axis=1)
    signs = {
        "it has no values": empty[rows] & suspect,
        "the same value throughout": _minority(_constant(values, 5)),
        "it counts up": _minority(_counts_up(values)),
        "it sums up the others": _sums_up(values) & suspect,
        "its values are of another size": far_level & suspect | remote_level & (designed is None),
        "its values do not follow the others": low_profile & (suspect | (designed is None)),
        "by its name": _minority(np.array(list(map(_is_statistic, names)))) & suspect,
        "it has no design": np.zeros(len(rows), bool) if designed is None else ~designed,
    }
    return _first_reasons(names, signs)


def _quantities(table: Table) -> dict[str, str]:
    """Columns such as Area and Ref.Ion Height say several things of one sample."""
    ids = table.ids.cells if table.ids and table.named_by and not table.quantity else []
    plain = any(name in words.QUANTITY for name in ids)
    odd = [n for n in ids if _DETAIL.search(n) or (plain and re.search("(?i)area|height|conc", n))]
    return dict.fromkeys(odd if len(ids) > 1 else (), "by its name")


def _odd_features(table: Table) -> dict[str, str]:
    """Among thousands of features a few are constant by chance, so only the ends are looked at."""
    names = table.features
    size = len(names)
    if table.named_by or size < 3:  # from a column of names, so only its first rows are in doubt
        constant = _minority(_constant(table.values[:, :20].T, 4))
        return dict.fromkeys(names[: constant.argmin()], "the same value throughout")
    ends = sorted({*range(min(size, 40)), *range(max(0, size - 40), size)})
    values = table.values[:, ends].T
    whole = ((values == values.round()) | np.isnan(values)).all(axis=1)
    levels = np.array([len(np.unique(row[~np.isnan(row)])) for row in values])
    seen = (np.nan_to_num(values) != 0).sum(axis=1)
    spread = np.nanstd(values, axis=1) / np.abs(np.nanmean(values, axis=1))
    codes = (
        whole
        & (levels > 1)
        & (levels <= min(12, values.shape[1] / 3))
        & (3 * seen > values.shape[1])
    )
    steady = (seen >= 6) & (spread < min(0.01, np.nanmedian(spread) / 20))
    signs = {
        "the same value throughout": _minority(_constant(values, 6)),
        "it counts up": _minority(_counts_up(values)),
        "a few whole numbers, like codes": codes & (whole.mean() <= 0.5),
        "it hardly varies, like a date, a mass or a retention time": steady,
    }
    odd = np.logical_or.reduce(list(signs.values()))
    outer = _before_gap(odd) | _before_gap(odd[::-1])[::-1]
    reasons = _first_reasons([names[j] for j in ends], {k: v & outer for k, v in signs.items()})
    details = [name for name in names if _DETAIL.search(name)]
    return reasons | dict.fromkeys(details if len(details) < size else (), "by its name")


def _clinical_features(table: Table, request: ReadRequest) -> dict[str, str]:
    """What a clinic records: by its name, or because it never changes within a subject."""
    names = table.features
    found = {name: "by its name" for name in names[:300] + names[-300:] if name in words.CLINICAL}
    named = request.options.columns.subject
    if not isinstance(named, str):
        named = words.SUBJECT.best(column.name for column in table.fields)
    if subjects := lookup(table.fields, named or ""):
        codes = codes_of(subjects.cells)
        first = np.unique(codes, return_index=True)[1][codes]
        later = np.flatnonzero(first != np.arange(len(codes)))[:_LOOKED_AT]
        values = table.values[later]
        same = values == table.values[first[later]]
        steady = (same | np.isnan(values)).all(axis=0) & ((same & (values != 0)).sum(axis=0) >= 6)
        for j in np.flatnonzero(_minority(steady)):
            if len(np.unique(values[same[:, j], j])) > 1:
                found[names[j]] = "it never changes within a subject"
    return found if len(found) < len(names) else {}


def _first_reasons(names: Sequence[str], signs: dict[str, np.ndarray]) -> dict[str, str]:
    odd = np.flatnonzero(np.logical_or.reduce(list(signs.values()))).tolist()
    return {names[i]: next(why for why, sign in signs.items() if sign[i]) for i in odd}


def _minority(sign: np.ndarray) -> np.ndarray:
    """What most rows do is no oddity."""
    return sign & (sign.mean() < 0.5)


def _before_gap(odd: np.ndarray) -> np.ndarray:
    end = next((j for j in range(len(odd)) if not odd[j : j + _EDGE].any()), len(odd))
    return np.arange(len(odd)) < end


def _constant(values: np.ndarray, least: int) -> np.ndarray:
    top = np.nanmax(values, axis=1)
    seen = (~np.isnan(values)).sum(axis=1)
    return (
        (top == np.nanmin(values, axis=1)) & (top != 0) & (seen >= max(least, values.shape[1] / 2))
    )


def _counts_up(values: np.ndarray) -> np.ndarray:
    """Evenly spaced whole numbers in any order, or any that rise for longer than chance allows."""
    size = values.shape[1]
    whole = (values == values.round()).all(axis=1)
    steps = np.diff(np.sort(values), axis=1)
    even = (steps == steps[:, :1]).all(axis=1) & (steps > 0).all(axis=1)
    rises = np.diff(values, axis=1)
    # A sorted sample rises too, but by ever larger steps.
    rising = (rises > 0).all(axis=1) & (rises.mean(axis=1) < 10) if size >= 10 else False
    return whole & (size >= 5) & (even | rising)


def _sums_up(values: np.ndarray) -> np.ndarray:
    """The largest value, the mean or the sum of all the other rows."""
    whole = ~np.isnan(values).any(axis=0)
    values = values[:, whole] if whole.sum() >= 5 else values
    totals = np.nanmax(values, axis=0), np.nanmean(values, axis=0), np.nansum(values, axis=0) / 2
    same = [np.isclose(values, total, rtol=1e-3).mean(axis=1) > 0.95 for total in totals]
    ties = ((values == totals[0]).sum(axis=0) > 1).mean() > 0.25
    return _minority((same[0] & ties | same[1] | same[2]) & (values.shape[1] >= 3))


def _unlike(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Whether each row ignores the usual profile, is 10 or 100 times off in size, and follows it.

    Programs write annotation first, so the usual is that of the later rows.
    """
    later = slice(len(values) // 2, None)
    ranks = pd.DataFrame(np.where(values == 0, np.nan, values)).rank(axis=1, pct=True).to_numpy()
    pair = np.stack([ranks, np.broadcast_to(np.nanmedian(ranks[later], axis=0), ranks.shape)])
    pair[:, np.isnan(pair).any(axis=0)] = np.nan
    row, profile = (pair - np.nanmean(pair, 2, keepdims=True)) / np.nanstd(pair, 2, keepdims=True)
    agreement = np.arctanh(np.nanmean(row * profile, axis=1).clip(-0.99, 0.99))  # Fisher's z
    usual = np.nanmedian(agreement[later])
    error = 1 / np.sqrt(np.maximum((~np.isnan(row)).sum(axis=1) - 3, 0.01))
    low = (agreement < usual / 4) & (usual - agreement > 4 * error) & (usual > 1)
    if (values < 0).mean() > 0.05:  # centred values have no size
        return low, np.zeros_like(low), np.zeros_like(low), ~low
    level = np.nanmedian(np.log10(np.where(values > 0, values, np.nan)), axis=1)
    distance = np.abs(level - np.nanmedian(level[later]))
    far = distance > max(1, 6 * np.nanmedian(distance[later]))
    return low, far, far & (distance > 2), (agreement > usual / 2) & (usual > 0.5)


def _has_design(table: Table, rows: Sequence[int]) -> np.ndarray | None:
    """Whether each row has a cell in a design column that most rows fill; None without any."""
    filled = [
        np.array([column.cells[i] not in BLANKS for i in rows])
        for column in table.fields
        if column is not table.ids and any(column.name in kind for kind in words.ROLES.values())
    ]
    filled = [cells for cells in filled if cells.mean() > 0.5]
    return np.logical_or.reduce(filled) if filled else None


def _odd_names(names: Sequence[str]) -> np.ndarray:
    """Samples are named by a scheme, so a name without a digit, or of its own shape, stands out."""
    shapes = [re.sub(r"[^\W\d_]+", "a", re.sub(r"\d+", "0", name)) for name in names]
    uses = Counter(shapes)
    return np.array([uses[shape] == 1 or "0" not in shape for shape in shapes])


def _is_statistic(name: str) -> bool:
    parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return name in words.CHEMISTRY or any(part in _STATISTIC for part in parts)
