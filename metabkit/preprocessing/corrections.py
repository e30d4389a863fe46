"""Corrections that divide values by a factor: drift over the run, and dilution."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pandas as pd

from metabkit.core.columns import by_source, find_column
from metabkit.core.errors import InputError
from metabkit.core.study import Caution, Step, Study
from metabkit.core.variation import Variation
from metabkit.core.wording import count, listing
from metabkit.io.cells.words import Words
from metabkit.preprocessing.qc_summary import qc_cv
from metabkit.preprocessing.settings import Settings

MIN_DRIFT_QCS = 4
_NEIGHBOURS = 5  # a local line through fewer QCs follows their noise
_OUTSIDE = 0.1  # the share of samples beyond the outermost QCs that calls for a caution
_NOTABLE_FOLD = 1.2  # between the mean dilution factors of two groups or times
_FOLLOWS = 0.005  # a p-value
_ORDER = Words(
    "(injection|inj|run|acquisition|analytical|analysis)(order|sequence|index)",
    "(injection|inj)(no|nr|number)?|order",
)


def correct_drift(study: Study, settings: Settings) -> Study:
    """Remove a LOWESS curve through each batch's QCs. Each batch keeps its mean QC level."""
    logs = _natural_logs(study)
    is_qc = study.is_qc.to_numpy()
    drift = np.zeros_like(logs)
    fitted = skipped = 0
    outside = np.zeros(len(logs), dtype=bool)
    for table, features in by_source(study):
        column = settings.run_order or _order_column(table, settings)
        order, batches = _run(table, column, settings.batch)
        for batch in np.unique(batches):
            rows = np.flatnonzero(batches == batch)
            qcs = rows[is_qc[rows]]
            if len(qcs) >= MIN_DRIFT_QCS:
                outside[rows] |= (order[rows] < order[qcs].min()) | (order[rows] > order[qcs].max())
            seen = ~np.isnan(logs[np.ix_(qcs, features)])
            patterns, which = np.unique(seen.T, axis=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                alike = features[which.ravel() == number]
                used = qcs[pattern]
                if len(used) < MIN_DRIFT_QCS:
                    skipped += len(alike)
                    continue
                weights = _curve(order[used], order[rows], settings.drift_span)
                # A QC that helped to draw its own curve would look better than any sample can.
                for place, row in enumerate(np.searchsorted(rows, used)):
                    others = np.delete(used, place)
                    without = _curve(order[others], order[[used[place]]], settings.drift_span)
                    weights[row] = np.insert(without[0], place, 0)
                pooled = logs[np.ix_(used, alike)]
                drift[np.ix_(rows, alike)] = weights @ pooled - pooled.mean(axis=0)
                fitted += len(alike)
    if not fitted:
        raise InputError(
            f"preprocess, drift: no batch has {MIN_DRIFT_QCS} pooled QCs with a value. Mark the "
            "QCs with qc: {column: value}, or leave drift out."
        )
    along = f'"{column}"' if column else "the row order"
    within = f' within each "{settings.batch}"' if settings.batch else ""
    summary = f"Corrected drift along {along}{within} by LOWESS through the pooled QCs."
    if skipped:
        summary += (
            f" {skipped:,} of {fitted + skipped:,} feature-batch pairs had under {MIN_DRIFT_QCS} "
            "QC values and stay uncorrected."
        )
    corrected = _divide(study, drift)
    old, new = (qc_cv(each).median() for each in (study, corrected))
    summary += f" The median QC CV went from {old:.1%} to {new:.1%}."
    if outside.sum() > _OUTSIDE * (~is_qc).sum():
        text = (
            f"Along {along}, {outside.sum():,} of {(~is_qc).sum():,} samples come before "
            "the first pooled QC or after the last, where drift cannot be followed. They keep "
            "their drift, and the QC CV does not show it. Name the column with the order of "
            "injection, preprocess: {run_order: ...}, or leave drift out."
        )
        corrected = corrected.with_cautions([Caution("run-order", text)])
    return corrected.replace(Step("drift", summary))


def correct_dilution(study: Study) -> Study:
    """Divide each sample by its median quotient to the median QC, or else the median sample."""
    logs = pd.DataFrame(_natural_logs(study), study.values.index)
    has_qcs = study.is_qc.any()
    reference = (logs[study.is_qc] if has_qcs else logs).median()
    quotients = (logs - reference).median(axis=1)
    known = np.exp(quotients.dropna())
    if known.empty:
        raise InputError("preprocess, pqn: there are no positive values to compare. Leave pqn out.")
    summary = (
        f"Corrected dilution by probabilistic quotients to the median "
        f"{'QC' if has_qcs else 'sample'} (factors {known.min():.2g} to {known.max():.2g})."
    )
    if lacking := int(quotients.isna().sum()):
        summary += f" {count(lacking, 'sample')} with no positive value stayed uncorrected."
    study = study.with_cautions(_factors_follow_design(study, quotients))
    return _divide(study, quotients.fillna(0).to_numpy()[:, None]).replace(Step("pqn", summary))


def _factors_follow_design(study: Study, quotients: pd.Series) -> Iterator[Caution]:
    """PQN assumes that most features do not change. If they do, it moves all the others."""
    design = Variation(study)
    logs = quotients[study.design.index].fillna(0).to_numpy()
    means = pd.Series(logs).groupby(design.cell).mean()
    fold = np.exp(means.max() - means.min())
    if fold > _NOTABLE_FOLD and design.follows(logs) < _FOLLOWS:
        yield Caution(
            "dilution",
            f"The dilution factors of PQN follow the groups or times, by up to {fold:.1f}-fold. If "
            "most features really change there, PQN makes the unchanged ones seem to move the "
            "other way. Unless these samples are known to be more dilute, set preprocess: "
            "{pqn: false}.",
            {"preprocess": {"pqn": False}},
        )


def _natural_logs(study: Study) -> np.ndarray:
    values = study.values.to_numpy()
    if study.log_base is not None:
        return values * np.log(study.log_base)
    return np.log(np.where(values > 0, values, np.nan))


def _divide(study: Study, log_factor: np.ndarray) -> Study:
    def corrected(table: pd.DataFrame) -> pd.DataFrame:
        if study.log_base is None:
            return table * np.exp(-log_factor)
        return table - log_factor / np.log(study.log_base)

    limits = None if study.limits is None else corrected(study.limits)
    return study.replace(values=corrected(study.values), limits=limits)


def _order_column(table: pd.DataFrame, settings: Settings) -> str | None:
    """The column that is named like the order of injection, if it gives each sample a place."""
    name = _ORDER.best(table.columns)
    try:
        _run(table, name, settings.batch)
    except InputError:
        return None
    return name


def _run(
    table: pd.DataFrame, order_column: str | None, batch_column: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's place in the run and its batch."""
    order = pd.Series(np.arange(len(table), dtype=float), table.index)
    batch = pd.Series(0, table.index)
    if order_column is not None:
        written = find_column(table, order_column, "preprocess, run_order")
        order = pd.to_numeric(written, errors="coerce")
    if batch_column is not None:
        batch = find_column(table, batch_column, "preprocess, batch")
    for column, wanted in ((order, "number"), (batch, "value")):
        if column.isna().any():
            raise InputError(
                f'preprocess, drift: column "{column.name}" has no {wanted} for '
                f"{listing(table.index[column.isna()])}. Fill it in."
            )
    repeated = pd.DataFrame({"order": order, "batch": batch}).duplicated(keep=False)
    if repeated.any():
        raise InputError(
            f'preprocess, drift: {listing(table.index[repeated], 4)} share places in "{order.name}"'
            ". Give each injection its own, or name the batch column if the count restarts."
        )
    return order.to_numpy(dtype=float), pd.factorize(batch)[0]


def _curve(known: np.ndarray, wanted: np.ndarray, span: float) -> np.ndarray:
    """Weights, wanted × known, that give the curve. It stays level beyond the outermost QCs."""
    rank = np.argsort(known)
    smoother = _smoother(tuple(known[rank]), span)
    weights = np.column_stack([np.interp(wanted, known[rank], unit) for unit in smoother])
    return weights[:, np.argsort(rank)]


@lru_cache(maxsize=256)
def _smoother(places: tuple[float, ...], span: float) -> np.ndarray:
    """LOWESS without robustness passes is linear: its fits to unit vectors serve all features."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    share = min(1.0, max(span, _NEIGHBOURS / len(places)))
    units = np.eye(len(places))
    return np.array([lowess(y, places, frac=share, it=0, return_sorted=False) for y in units])
