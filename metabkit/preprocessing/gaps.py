"""Zeros and cells such as <LOD: what they become."""

import math

import numpy as np
import pandas as pd

from metabkit.core.study import Caution, Step, Study
from metabkit.core.wording import count, listing
from metabkit.io.cells.words import LIMITS
from metabkit.preprocessing.limits import at_random, estimate_limits, low_share
from metabkit.preprocessing.settings import Settings

_MATTERS = 0.05  # of the study samples' values


def settle_gaps(study: Study, settings: Settings, *, zeros: bool) -> Study:
    """Apply the `zeros` setting to the cells marked as below a limit and, if asked, to zeros."""
    values = study.values.to_numpy()
    zero = (values == 0) & zeros
    stated = np.full(values.shape, np.nan) if study.limits is None else study.limits.to_numpy()
    marked = ~np.isnan(stated)
    gaps = zero | marked
    if not gaps.any():
        return study.replace(limits=None)
    study = study.replace(values=study.values.mask(gaps), limits=None)
    if settings.zeros == "censored":
        return _censor(study, zero, stated, settings.batch)
    meaning = "missing"
    if settings.zeros == "half_minimum":
        if study.log_base is None:
            half = study.values.where(study.values > 0).min() / 2
        else:
            half = study.values.min() - math.log(2, study.log_base)
        study = study.replace(values=study.values.mask(gaps, np.broadcast_to(half, gaps.shape)))
        meaning = "half of each feature's smallest value"
    elif settings.zeros == "auto" and (share := low_share(study, zero, marked)) >= _MATTERS:
        text = (
            f"{share:.0%} of the values seem to lie below the limit of detection and were treated "
            "as missing, which hides differences and shrinks their size. Set preprocess: "
            "{zeros: censored} to use them as low values, or zeros: missing to confirm this."
        )
        study = study.with_cautions([Caution("zeros", text, {"preprocess": {"zeros": "censored"}})])
    # Later steps take a step named "zeros" to mean that no zero of the file is a value.
    summary = f"Set {_counted(zero, marked)} to {meaning}."
    return study.replace(Step("zeros" if zeros else "undetected", summary))


def _counted(zero: np.ndarray, marked: np.ndarray) -> str:
    kinds = ((zero, "zero"), (marked, "undetected value"))
    what = " and ".join(count(int(cells.sum()), noun) for cells, noun in kinds if cells.any())
    return f"{what} ({(zero | marked).mean():.1%} of values)" if what else "no zeros"


def _censor(study: Study, zero: np.ndarray, stated: np.ndarray, batch: str | None) -> Study:
    marked = ~np.isnan(stated)
    if (column := LIMITS["LOD"].best(study.features.columns)) and study.log_base is None:
        listed = pd.to_numeric(study.features[column], errors="coerce").to_numpy(dtype=float)
        stated = np.where(np.isfinite(stated), stated, listed)
    known = np.isfinite(stated) & ((stated > 0) | (study.log_base is not None))
    estimated, batches = estimate_limits(study, zero | marked, batch)
    limits = np.where(known, stated, estimated)
    missed = zero.any(axis=0) & at_random(study, zero | marked, limits) & ~marked.any(axis=0)
    censored = marked | (zero & ~missed)
    sources = []
    if (censored & known).any():
        sources.append("as the file states it")
    if (censored & ~known).any():
        within = f" within each {listing(batches)}" if batches else ""
        sources.append(f"taken as each feature's smallest value{within}")
    summary = f"Treated {_counted(zero & ~missed, marked)} as below the limit of detection"
    summary += f", {' or else '.join(sources)}." if sources else "."
    if missed.any():
        names = study.values.columns[missed]
        summary += (
            f" The zeros of {count(len(names), 'feature')} do not lie at the low end, and are "
            f"missing instead ({(zero & missed).mean():.1%} of values): {listing(names, 4)}."
        )
    limits = np.where(censored, limits, np.nan)
    table = pd.DataFrame(limits, study.values.index, study.values.columns)
    return study.replace(Step("zeros", summary), limits=table if censored.any() else None)
