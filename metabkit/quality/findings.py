"""The first look in words."""

import pandas as pd

from metabkit.core.wording import count, listing
from metabkit.quality import flags
from metabkit.quality.settings import Settings

# shares of trial swaps that were named
_CLEAR = 0.8
_HIDDEN = 0.25
_LEVEL = 0.05


def findings(samples: pd.DataFrame, features: pd.DataFrame, power: float | None) -> list[str]:
    """What was flagged, what could not have been, then missing values and drift."""
    lines = [_flagged(samples), _swaps(power)]
    if len(copies := features[features["duplicate_of"] != ""]):
        lines.append(
            f"{count(len(copies), 'feature is a duplicate', 'features are duplicates')}, with "
            f"exactly the values of another: {listing(copies['feature'], 4)}. A list of findings "
            "counts such a feature twice."
        )
    lines.append(_missing(features))
    if features["qc_cv"].count():
        lines.append(
            f"In the pooled QCs, the median coefficient of variation is "
            f"{features['qc_cv'].median():.0%}."
        )
    if tested := features["q_drift"].count():
        drifting = (features["q_drift"] < _LEVEL).sum()
        pooled = samples["qc"].sum()
        where = "the pooled QCs" if pooled >= flags.FEWEST_SAMPLES else "the samples"
        lines.append(
            f"In {where}, {drifting:,} of {count(tested, 'feature')} rise or fall along the run "
            f"(q < {_LEVEL:g})."
        )
    return lines


def _flagged(samples: pd.DataFrame) -> str:
    flagged = samples[samples["flag"] != ""]
    if len(flagged):
        return (
            f"{len(flagged):,} of {count(len(samples), 'sample')} "
            f"{'is' if len(flagged) == 1 else 'are'} flagged: {flags.by_kind(flagged)}. A flag "
            "removes nothing. To leave a sample out, name it under exclude in the study file."
        )
    if (~samples["qc"]).sum() < flags.FEWEST_SAMPLES:
        return (
            f"No sample is flagged, but fewer than {flags.FEWEST_SAMPLES} cannot show an outlier."
        )
    return f"None of the {len(samples):,} samples is flagged."


def _swaps(power: float | None) -> str:
    if power is None:
        return (
            "Swaps were not looked for: that needs several samples from each of several subjects."
        )
    trial = f"when pairs of samples were swapped as a trial, {power:.0%} were named"
    if power >= _CLEAR:
        return f"Subjects differ enough for a swap between them to show: {trial}."
    if power >= _HIDDEN:
        return f"Subjects are too alike for every swap to show: {trial}."
    return f"Subjects are too alike for a swap to show: {trial}. No flag does not mean no swap."


def _missing(features: pd.DataFrame) -> str:
    share = features["missing"].mean()
    rare = int((features["missing"] > 0.5).sum())
    if not share:
        return "No value is missing."
    text = f"In the data as read, {100 * share:.2g}% of the values are missing or not detected."
    if rare:
        text += f" More than half are missing for {rare:,} of {count(len(features), 'feature')}."
    return text


def methods(settings: Settings, *, swaps: bool, drift: bool) -> str:
    """A paragraph for a manuscript."""
    text = (
        "Samples were screened after preprocessing, pooled QCs among themselves. A sample was "
        f"flagged as nearly empty if it had less than {settings.sparse_share:.0%} of the median "
        "number of values, and as a duplicate if its values equalled another's up to a constant "
        "factor. It was flagged as an outlier if its median log ratio to the features' medians "
        f"was off by more than {settings.outlier_sds:g} robust standard deviations and "
        f"{settings.outlier_fold:g}-fold, or if its mean absolute standardized deviation was more "
        f"than {settings.outlier_sds:g} robust standard deviations above, and "
        f"{flags.OUTLIER_DISTANCE} times, the median, unless the other samples of its group and "
        "time shared the deviation."
    )
    if swaps:
        text += (
            " A sample was flagged as a possible swap if its distance to the mean of its subject's "
            f"other samples was over {settings.swap_ratio:g} times that to another subject's mean, "
            "and this ratio was an outlier among all samples."
        )
    if drift:
        text += (
            " Drift was tested by rank correlation with the run order, with Benjamini–Hochberg "
            "adjustment."
        )
    return text + " The screen removed no sample."
