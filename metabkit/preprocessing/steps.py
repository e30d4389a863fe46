"""The preprocessing steps, in the order in which they run."""

import math
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.options import lists_settings
from metabkit.core.study import Caution, Step, Study
from metabkit.core.wording import count, listing
from metabkit.preprocessing import qc_summary
from metabkit.preprocessing.corrections import correct_dilution, correct_drift
from metabkit.preprocessing.gaps import settle_gaps
from metabkit.preprocessing.scale import few_negatives, scale_cautions
from metabkit.preprocessing.settings import Settings

_BASES: dict[int | str | None, float] = {2: 2.0, 10: 10.0, "e": math.e}


@lists_settings(Settings)
def preprocess(study: Study, *, settings: Settings | None = None, **options: Any) -> Study:
    """Filter, correct and log-transform a study.

    The steps run in this order: zeros, detection filter, drift, dilution, QC CV filter, logarithm.
    A study that holds logarithms already is filtered and corrected as it stands.

    Parameters
    ----------
    study
        As `metabkit.read` or `Study.from_frame` returns it.
    settings
        The ``preprocess`` section of a study file.
    **options
        Single settings, laid over `settings`: ``zeros``, ``min_detected``, ``log``, ``logged``,
        ``drift``, ``run_order``, ``batch``, ``drift_span``, ``pqn`` and ``max_qc_cv``.

    Returns
    -------
    Study
        With ``raw`` (the study as read), ``log_base``, and what each step did in ``steps``. Under
        ``zeros="censored"``, ``limits`` holds the limit of each undetected value.

    Examples
    --------
    >>> study = Study.from_frame(pd.DataFrame({"urea": [0, 4, 8, 16]}))
    >>> preprocess(study, zeros="censored").limits["urea"].tolist()
    [2.0, nan, nan, nan]
    """
    settings = Settings.resolve(settings, options)
    _refuse_infinite(study)
    if study.log_base is not None:
        _refuse_other_scale(study, settings)
    zeros_are_gaps = study.log_base is None  # otherwise a zero is now the logarithm of one
    raw = study.raw or study
    again = study.raw is not None
    if study.log_base is None and not again:
        study = study.with_cautions(scale_cautions(study, settings))
    if study.log_base is None and settings.logged is not None:
        study = _declare_logged(study, _BASES[settings.logged])
    takes_log = settings.takes_log and study.log_base is None
    if takes_log:
        study = _settle_negatives(study, settings)
    if settings.zeros == "real" or (settings.zeros == "auto" and not takes_log):
        zeros_are_gaps = False

    study = study.replace(raw=raw)
    if not again or (zeros_are_gaps and study.limits is None):
        study = settle_gaps(study, settings, zeros=zeros_are_gaps)
    study = _filter_detection(study, settings.min_detected, settings.zeros == "censored")
    if settings.drift or settings.pqn:
        study = _correct(study, settings)
    if settings.max_qc_cv is not None:
        study = _filter_qc_cv(study, settings.max_qc_cv)
    return _take_logs(study, _BASES[settings.log]) if takes_log else study


def ensure_preprocessed(study: Study) -> Study:
    """The study as an analysis takes it: with the default preprocessing, unless it has had some."""
    if not isinstance(study, Study):
        raise InputError(
            f"Expected a Study, not {type(study).__name__}. Make one with metabkit.load(path) or "
            "metabkit.Study.from_frame(table, ...)."
        )
    return study if study.raw is not None else preprocess(study)


def _first_cell(study: Study, where: np.ndarray) -> str:
    row, column = np.argwhere(where)[0]
    return (
        f'feature "{study.values.columns[column]}" is {study.values.iat[row, column]:.4g} in '
        f'sample "{study.values.index[row]}"'
    )


def _refuse_infinite(study: Study) -> None:
    infinite = np.isinf(study.values.to_numpy())
    if infinite.any():
        raise InputError(
            f"The {_first_cell(study, infinite)}. Leave such cells empty, so that they are missing."
        )


def _settle_negatives(study: Study, settings: Settings) -> Study:
    """A few negative cells are what a subtracted baseline leaves of nothing, and become zeros."""
    negative = study.values.to_numpy() < 0
    if not negative.any():
        return study
    number = count(int(negative.sum()), "negative value")
    coded = " ".join(doubt.text for doubt in study.doubts if "missing" in (doubt.fix or ()))
    if coded or not few_negatives(study):
        remedy = coded or (
            "If the values are logarithms already, give their base with preprocess: {logged: 2}. "
            "To analyse them as they are, set preprocess: {log: none}."
        )
        raise InputError(
            f"A negative value has no logarithm: {_first_cell(study, negative)} ({number} in "
            f"all). {remedy}"
        )
    values = study.values
    cells = (f"{values.columns[j]} in {values.index[i]}" for i, j in np.argwhere(negative))
    summary = f"Took {number}, which can have no logarithm, as not detected: {listing(cells)}."
    study = study.replace(Step("negative", summary), values=values.mask(negative, 0))
    if settings.zeros != "auto":
        return study
    remedy = "Set preprocess: {zeros: censored} to confirm this, or log: none to keep them."
    fix = {"preprocess": {"zeros": "censored"}}
    return study.with_cautions([Caution("negative", f"{summary} {remedy}", fix)])


def _refuse_other_scale(study: Study, settings: Settings) -> None:
    """What was decided when the logs were taken cannot be changed afterwards."""
    asked = settings.logged or (settings.log if "log" in settings.model_fields_set else None)
    lost = study.raw is not None and bool(
        (study.values.isna() & (study.raw.values.reindex_like(study.values) == 0)).any(axis=None)
    )
    if (asked and _BASES.get(asked) != study.log_base) or (
        lost and settings.zeros not in ("auto", "missing" if study.limits is None else "censored")
    ):
        raise InputError(
            f"This study holds {_log_name(study.log_base)} values already, so its scale and its "
            "zeros are settled. Preprocess study.raw, or metabkit.read(path), instead."
        )


def _log_name(base: float | None) -> str:
    return "natural log" if base == math.e else f"log{base:g}"


def _declare_logged(study: Study, base: float) -> Study:
    huge = np.abs(study.values.to_numpy()) * math.log10(base) > 100
    if huge.any():
        raise InputError(
            f"preprocess, logged: {_first_cell(study, huge)}, which is too large for a logarithm. "
            "Leave logged out."
        )
    step = Step("logged", f"The values were {_log_name(base)} already.")
    return study.replace(step, log_base=base)


def _take_logs(study: Study, base: float) -> Study:
    logarithm = {2.0: np.log2, 10.0: np.log10}.get(base, np.log)
    step = Step("log", f"Took {_log_name(base)} of the values.")
    limits = None if study.limits is None else logarithm(study.limits)
    return study.replace(step, values=logarithm(study.values), limits=limits, log_base=base)


def _filter_detection(study: Study, share: float, censored: bool) -> Study:
    design = study.design
    if design.index.empty:
        raise InputError("Every sample is marked as a pooled QC. Check the qc setting.")
    seen = qc_summary.detected(study).loc[design.index]
    groups = design["group"] if study.groups else np.zeros(len(design))
    best = seen.groupby(groups).mean().max()
    ever = seen.any()
    if not ever.any():
        raise InputError("No feature has a value in any study sample. Check the data.")
    where = "every group" if len(study.groups) > 1 else "the samples"
    keep = ever & (best >= share - 1e-12)
    once = seen.sum() == 1
    if censored and (keep & ~once).any():  # one value says nothing of the spread below the limit
        keep &= ~once
    if not keep.any():
        raise InputError(
            f"preprocess, min_detected: no feature reaches {share:.0%}; the best has "
            f"{best.max():.0%}. Lower it."
        )
    reason = f"detected in under {100 * share:g}% of {where}"
    study = _keep(study, ever, "detection", "not detected in any study sample")
    left = ever & (keep | ~once)
    study = _keep(study, left[ever], "detection", "detected only once in the study samples")
    return _keep(study, keep[left], "detection", reason)


def _correct(study: Study, settings: Settings) -> Study:
    """Drift and dilution are judged from measured values, and leave filled-in ones alone."""
    measured = qc_summary.detected(study)
    filled = study.values
    study = study.replace(values=filled.where(measured))
    if settings.drift:
        study = correct_drift(study, settings)
    if settings.pqn:
        study = correct_dilution(study)
    return study.replace(values=study.values.where(measured, filled))


def _filter_qc_cv(study: Study, limit: float) -> Study:
    cv = qc_summary.qc_cv(study)
    if cv.isna().all():
        raise InputError(
            f"preprocess, max_qc_cv: no feature has a value in {qc_summary.MIN_QCS} pooled QCs. "
            "Mark the QCs with qc: {column: value}, or leave max_qc_cv out."
        )
    if not (cv <= limit).any():
        raise InputError(
            f"preprocess, max_qc_cv: no feature is within {limit:.0%}; the best has "
            f"{cv.min():.0%}. Raise it."
        )
    study = _keep(study, cv.notna(), "qc_cv", f"no CV, with under {qc_summary.MIN_QCS} QC values")
    return _keep(study, cv.dropna() <= limit, "qc_cv", f"QC CV above {100 * limit:g}%")


def _keep(study: Study, keep: pd.Series, name: str, reason: str) -> Study:
    if keep.all():
        return study
    return study.select(features=list(keep.index[keep]), reason=reason, name=name)
