"""Whether values are on the scale that the settings take them to be on."""

from collections.abc import Iterator

import numpy as np

from metabkit.core.study import Caution, Study
from metabkit.core.wording import count
from metabkit.io.assembly.cautions import stands_apart
from metabkit.preprocessing.settings import Settings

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
    spread, level = positive.std(), positive.mean()
    usable = (positive.count() > 3) & (spread > 0)
    if not usable.any() or level[usable].median() < 2:
        return None
    x, y = np.log(level[usable].to_numpy()), np.log(spread[usable].to_numpy())
    cv, slope, error = np.exp(np.median(y - x)), 0.0, np.inf
    if len(x) > 5 and x.std() > 0.01:
        (slope, _), covariance = np.polyfit(x, y, 1, cov=True)
        error = 2 * np.sqrt(abs(covariance[0, 0]))
    logs = (cv < 0.1 and slope - error < 0.5) or (cv < 0.3 and slope + error < 0.5)
    return (10 if largest < 11 else 2) if logs else None


def stray_zeros(study: Study) -> int:
    """The number of zeros, if they lie far from the other values of their features."""
    values = study.values.to_numpy()
    number = int((values == 0).sum())
    return number if number and stands_apart(values, 0) else 0


def scale_cautions(study: Study, settings: Settings) -> Iterator[Caution]:
    """Doubts about preprocessing these values, as read, with these settings."""
    if settings.takes_log and (base := apparent_base(study)):
        values = study.values.where(study.values > 0)
        yield Caution(
            "already-logged",
            f"The values, from {values.min(axis=None):.3g} to {values.max(axis=None):.3g}, look "
            "like logarithms already. A second logarithm makes every fold change too small. If so, "
            f"give their base, which may be {base}: preprocess: {{logged: {base}}}.",
        )
    if settings.zeros == "auto" and not settings.takes_log and (zeros := stray_zeros(study)):
        yield Caution(
            "missing-code",
            f"Zeros count as real values here, but they lie far from all the others, like a code "
            f"for a missing value ({count(zeros, 'value')}). If so, set missing: [0], or "
            "preprocess: {zeros: censored} if they were undetected. zeros: real confirms them.",
        )
