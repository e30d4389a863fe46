"""Whether values are on the scale that the settings take them to be on."""

from collections.abc import Iterator

import numpy as np

from metabkit.core.study import Caution, Study
from metabkit.core.wording import count
from metabkit.io.assembly.cautions import stands_apart
from metabkit.io.settings import flow
from metabkit.preprocessing.limits import low_share
from metabkit.preprocessing.settings import Settings

_STRAY_NEGATIVES = 0.05  # for each positive value
_FAR_BELOW = 10  # times below a feature's other values
_LARGEST_LOG = 40  # 2 to this power is beyond any instrument


def apparent_base(study: Study) -> int | None:
    """2 or 10 if the values look like logarithms of intensities, and otherwise None.

    Logarithms are small, and their spread is small beside their level and does not grow with it.
    """
    values = study.values.to_numpy()
    largest = np.fmax.reduce(values, axis=None)
    if not 1 < largest < _LARGEST_LOG:
        return None
    positive = study.values.where(values > 0)
    spread = positive.std()
    level = positive.mean()
    usable = (positive.count() > 3) & (spread > 0)
    if not usable.any() or level[usable].median() < 2:
        return None
    x = np.log(level[usable].to_numpy())
    y = np.log(spread[usable].to_numpy())
    cv = np.exp(np.median(y - x))
    slope = 0.0
    error = np.inf
    if len(x) > 5 and x.std() > 0.01:
        (slope, _), covariance = np.polyfit(x, y, 1, cov=True)
        error = 2 * np.sqrt(abs(covariance[0, 0]))
    logs = (cv < 0.1 and slope - error < 0.5) or (cv < 0.3 and slope + error < 0.5)
    return (10 if largest < 11 else 2) if logs else None


def few_negatives(study: Study) -> bool:
    """Whether the negative values are as few as a subtracted baseline leaves among intensities."""
    values = study.values.to_numpy()
    rare = (values < 0).sum() <= _STRAY_NEGATIVES * (values > 0).sum()
    return bool(rare) and apparent_base(study) is None


def stray_zeros(study: Study) -> int:
    """The number of zeros, if they lie far from the other values of their features."""
    values = study.values.to_numpy()
    number = int((values == 0).sum())
    return number if number and stands_apart(values, 0) else 0


def _floor_code(values: np.ndarray) -> float | None:
    """The constant that is the lowest value of most features, if it lies far below their others."""
    lowest = np.fmin.reduce(np.where(values == 0, np.nan, values))
    floors, features = np.unique(lowest, return_counts=True)
    code = float(floors[np.where(np.isnan(floors), 0, features).argmax()])
    values = values[:, (values == code).any(axis=0)]
    uses = (values == code).sum(axis=0)
    if uses.sum() < 3 or len(uses) < 2:
        return None
    following = np.fmin.reduce(np.where(values > code, values, np.nan))
    far = uses[following > _FAR_BELOW * code].sum() > 0.6 * uses.sum()
    return code if (far and code > 0) or stands_apart(values, code) else None


def scale_cautions(study: Study, settings: Settings) -> Iterator[Caution]:
    """Doubts about preprocessing these values, as read, with these settings."""
    if settings.takes_log and (base := apparent_base(study)):
        values = study.values.where(study.values > 0)
        yield Caution(
            "already-logged",
            f"The values, from {values.min(axis=None):.3g} to {values.max(axis=None):.3g}, look "
            "like logarithms already. A second logarithm makes every fold change too small. If so, "
            f"give their base, which may be {base}: preprocess: {{logged: {base}}}.",
            {"preprocess": {"logged": base}},
        )
    noticed = any(doubt.kind == "missing-code" for doubt in study.doubts)
    if not noticed and (code := _floor_code(study.values.to_numpy())) is not None:
        cells = study.values.to_numpy() == code
        scaled = study.replace(log_base=None if settings.logged is None else 2)
        at_low_end = low_share(scaled, cells, np.zeros_like(cells)) > 0
        zeros = "censored" if at_low_end or settings.zeros == "censored" else "missing"
        fix = {"undetected": [code], "preprocess": {"zeros": zeros}}
        yield Caution(
            "missing-code",
            f"{count(int(cells.sum()), 'value')} of exactly {code:g} lie far below the rest, like "
            "a code for not detected. Read as measurements, they hide real effects. If so, set "
            f"{flow(fix)}.",
            fix,
        )
    if settings.zeros == "auto" and not settings.takes_log and (stray := stray_zeros(study)):
        yield Caution(
            "missing-code",
            f"Zeros count as real values here, but they lie far from all the others, like a code "
            f"for a missing value ({count(stray, 'value')}). If so, set preprocess: "
            "{zeros: missing}, or zeros: censored if they were undetected. zeros: real confirms "
            "them.",
            {"preprocess": {"zeros": "missing"}},
        )
