"""The first look: flags, missing values, drift and principal components."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from metabkit.core.columns import column_key, find_column
from metabkit.core.errors import InputError
from metabkit.core.options import DEFAULT_SEED, lists_settings
from metabkit.core.study import Study
from metabkit.inference.components import principal_components
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.preprocessing import qc_summary
from metabkit.preprocessing.steps import ensure_preprocessed
from metabkit.quality import findings, flags, measures
from metabkit.quality.result import Result
from metabkit.quality.settings import Settings

_COMPONENTS = 4
_RUN_ORDER = re.compile(
    r"(injection|inj|run|acquisition|analytical|analysis)[._-]?(order|sequence)"
)


def check(study: Study, *, settings: Settings | None = None) -> None:
    """Raise `InputError` for any setting that `fit` would refuse."""
    _run_order(ensure_preprocessed(study), Settings.resolve(settings, {}))


@lists_settings(Settings)
def fit(
    study: Study, *, settings: Settings | None = None, seed: int = DEFAULT_SEED, **options: Any
) -> Result:
    """Name the samples that deserve a second look. It needs no design, and removes nothing.

    Parameters
    ----------
    study
        A study as read is given the default preprocessing first.
    settings
        The thresholds. Single ones can be passed as keywords.
    seed
        For the trial swaps that measure whether a swap would show. No flag depends on it.

    Returns
    -------
    Result
        ``samples`` has a row per sample with its flag and the reason, ``features`` one per feature.
        ``design_check`` says how each other sample column lies against the design.

    Notes
    -----
    A sample's level is its median log ratio to the features' medians, and its distance the mean
    absolute value of its standardized deviations once the level is removed. Each is judged against
    the median and the median absolute deviation of all samples. The design check sums the squares
    of ranks over features, and refers their ratio to an F distribution [1]_.

    References
    ----------
    .. [1] Dempster (1958). A high dimensional two sample significance test. Annals of
       Mathematical Statistics 29, 995-1010.

    Examples
    --------
    >>> import metabkit as mk
    >>> study = mk.pls.simulate(features=100).study
    >>> twice = study.values.copy()
    >>> twice.iloc[1] = twice.iloc[0]
    >>> mk.quality.fit(study.replace(values=twice)).flagged["flag"].tolist()
    ['duplicate', 'duplicate']
    """
    settings = Settings.resolve(settings, options)
    study = ensure_preprocessed(study)
    order = _run_order(study, settings)
    screen = flags.flag_samples(study, settings)
    values = measures.comparable_values(study)[0]
    seen = qc_summary.detected_as_read(study)
    scores, shares = principal_components(values, _COMPONENTS)
    described = study.samples.filter(["subject", "group", "time"]).assign(
        qc=study.is_qc,
        run_order=np.nan if order is None else order,
        missing=1 - seen.mean(axis=1),
        total=qc_summary.intensities(study).sum(axis=1),
    )
    samples = screen.samples.join(described.join(scores), on="sample")
    features = pd.DataFrame(
        {
            "kept": seen.columns.isin(study.values.columns),
            "missing": 1 - seen.mean(),
            "duplicate_of": _repeated((study.raw or study).values.loc[study.values.index]),
        }
    ).assign(qc_cv=qc_summary.qc_cv(study))
    features = features.join(_drift(study, values, order)).rename_axis("feature").reset_index()
    power = None if screen.subjects is None else screen.subjects.power(settings.swap_ratio, seed)
    return Result(
        settings=settings,
        seed=seed,
        study=study,
        samples=samples,
        features=features,
        explained=shares,
        swap_power=power,
        findings=findings.findings(samples, features, power),
        warnings=list(study.cautions),
        methods=findings.methods(settings, swaps=power is not None, drift=order is not None),
        references=[],
    )


def _run_order(study: Study, settings: Settings) -> pd.Series | None:
    if settings.run_order is None:
        named = (
            study.samples[name] for name in study.samples if _RUN_ORDER.fullmatch(column_key(name))
        )
        numbers = (pd.to_numeric(column, errors="coerce") for column in named)
        return next((order.astype(float) for order in numbers if order.nunique() > 1), None)
    written = find_column(study.samples, settings.run_order, "quality, run_order")
    order = pd.to_numeric(written, errors="coerce").astype(float)
    if len(wrong := written[order.isna() & written.notna()]):
        raise InputError(
            f'quality, run_order: "{wrong.iloc[0]}" of sample "{wrong.index[0]}" is no number. '
            "Name the column that numbers the injections."
        )
    return order


def _repeated(values: pd.DataFrame) -> pd.Series:
    """For each feature, the first one with the same values. A few values can agree by chance."""
    varied = values.loc[:, values.nunique() >= 3]
    names = varied.columns.to_series()
    keys = pd.util.hash_pandas_object(varied.T, index=False)
    first = names.groupby(keys).transform("first")
    return first[first != names].reindex(values.columns, fill_value="")


def _drift(study: Study, values: pd.DataFrame, order: pd.Series | None) -> pd.DataFrame:
    """Each feature's rank correlation with the run order, in the pooled QCs if there are enough.

    Otherwise it is taken within groups and times, whose own differences are no drift.
    """
    table = pd.DataFrame(np.nan, values.columns, ["drift", "q_drift"])
    if order is None:
        return table
    pooled = study.is_qc.sum() >= flags.FEWEST_SAMPLES
    used = (study.is_qc == pooled) & order.notna()
    strata = measures.cell_codes(study)[used] * (not pooled)
    y = values[used].rank()
    x = (y * 0).add(order[used].rank(), axis=0)
    df = y.count() - y.groupby(strata).count().gt(0).sum() - 1
    x, y = (ranks - ranks.groupby(strata).transform("mean") for ranks in (x, y))
    r = ((x * y).sum() / np.sqrt((x**2).sum() * (y**2).sum()))[df >= 3].dropna()
    # Without drift, r² has a beta distribution.
    p = stats.beta.sf(r**2, 0.5, df[r.index] / 2)
    table.loc[r.index] = np.column_stack([r, benjamini_hochberg(p)])
    return table
