"""What the data, as against the prior, say about persistence."""

import numpy as np
import pandas as pd
import xarray as xr

from metabkit.core.priors import Prior
from metabkit.sampling.posterior import summarize

UNINFORMED = "mostly the prior"
MOVED = "moved by the data"
PERSISTENT = "persistent"
OVERLAP_LIMIT = 0.7
_BINS = 20
_LOW = 0.1
_BAYES_FACTOR = 20


def prior_overlap(draws: np.ndarray, prior: Prior) -> float:
    """The area shared by the prior and the posterior: 1 if they are the same, 0 if disjoint.

    The area does not depend on the scale, so it is taken where the prior is uniform.
    """
    counts = np.histogram(prior.distribution().cdf(draws.ravel()), _BINS, range=(0, 1))[0]
    return float(np.minimum(counts / draws.size, 1 / _BINS).sum())


def evidence(draws: np.ndarray, prior: Prior) -> str:
    """`PERSISTENT` only if the data themselves speak against low values.

    An interval above zero is not enough, since the published prior has one. The data must also have
    cut the odds of the prior's lowest tenth twentyfold.
    """
    low = ((prior.distribution().cdf(draws) < _LOW).sum() + 1) / (draws.size + 2)
    factor = _LOW / (1 - _LOW) / (low / (1 - low))
    if prior_overlap(draws, prior) >= OVERLAP_LIMIT:
        return UNINFORMED
    return PERSISTENT if factor >= _BAYES_FACTOR and np.quantile(draws, 0.025) > 0 else MOVED


def persistence_table(draws: xr.DataArray, prior: Prior) -> pd.DataFrame:
    """Columns: fit, parameter, mean, lower, upper, prior_overlap, evidence."""
    table = summarize(draws).drop(columns="sd")
    each = draws.stack(pair=("fit", "parameter")).transpose("pair", ...).to_numpy()
    return table.assign(
        prior_overlap=[prior_overlap(sample, prior) for sample in each],
        evidence=[evidence(sample, prior) for sample in each],
    )
