"""Studies drawn from the DPPCA model, with a trend planted in PC1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.options import DEFAULT_SEED
from metabkit.core.study import Study
from metabkit.core.timecourse import simulated_study
from metabkit.dppca.trends import polynomials

_PLANTED_LOADING = 5.0


@dataclass(frozen=True, eq=False)
class Simulation:
    """A study and the truth behind it."""

    study: Study
    loadings: np.ndarray  # time × feature × component
    scores: np.ndarray  # series × time × component
    noise_variance: np.ndarray  # time
    score_variance: np.ndarray  # time × component, about the trend
    persistence: float
    influential: list[str]
    trends: pd.DataFrame  # group, feature, degree; 0 for a feature that does not change


def simulate(
    *,
    subjects: int | Sequence[int] = (7, 8),
    times: int | Sequence[float] = 8,
    features: int = 189,
    components: int = 2,
    persistence: float = 0.8,
    innovation_variance: float = 0.1,
    noise_variance: float = 0.5,
    influential: int = 5,
    trend: float = 1.5,
    degrees: Sequence[int] = (2, 3),
    missing: float = 0.0,
    missed_visits: float = 0.0,
    seed: int = DEFAULT_SEED,
) -> Simulation:
    """Simulate a study, by default of the paper's size.

    Parameters
    ----------
    subjects
        How many in each group. The first group is the control.
    times
        The times, or their number.
    features, components
        How many of each. The variance of component j varies around 1 / 3ʲ⁻¹.
    noise_variance
        Around which that of the noise varies.
    persistence, innovation_variance
        Of every log variance.
    influential
        How many features get a PC1 loading of ±5. Half of the others get none, and never change.
        All other loadings are standard normal. Loadings are the same at all times.
    trend, degrees
        The mean of PC1 follows a polynomial in time with root mean square `trend`. Groups take
        their degree from `degrees` in turn. A trend of 0 leaves the model as published.
    missing, missed_visits
        The shares of cells and of visits that are removed at random.
    seed
        The same seed gives the same study.

    Returns
    -------
    Simulation
        The ``study``, and the true loadings, scores, variances, influential features and trends.

    Examples
    --------
    >>> simulate(subjects=(4, 5), times=3, features=20).study.values.shape
    (27, 20)
    """
    sizes = np.atleast_1d(subjects)
    when = np.arange(1.0, times + 1) if isinstance(times, int) else np.asarray(times, dtype=float)
    rules = {
        "persistence must lie strictly between -1 and 1": abs(persistence) < 1,
        "missing and missed_visits must be shares below 1": all(
            0 <= share < 1 for share in (missing, missed_visits)
        ),
        "influential must lie between 0 and features": 0 <= influential <= features,
        "variances must be positive": min(innovation_variance, noise_variance) > 0,
        "subjects, times, features and components must be 1 or more": (
            min(sizes.min(), len(when), features, components) >= 1
        ),
        "degrees must be 0 or more": min(degrees, default=-1) >= 0,
        "times must ascend": (np.diff(when) > 0).all(),
    }
    for rule, holds in rules.items():
        if not holds:
            raise InputError(f"Cannot simulate: {rule}.")
    rng = np.random.default_rng(seed)
    n = int(sizes.sum())
    length = len(when)
    groups = ["control", "treated", *(f"treated {k}" for k in range(2, len(sizes)))][: len(sizes)]
    codes = np.repeat(np.arange(len(sizes)), sizes)
    names = [f"M{k + 1:0{len(str(features))}}" for k in range(features)]

    paths = rng.normal(0, np.sqrt(innovation_variance), (length, components + 1))
    paths[0] /= np.sqrt(1 - persistence**2)
    for t in range(1, length):
        paths[t] += persistence * paths[t - 1]
    variances = np.exp(paths) * [noise_variance, *3.0 ** -np.arange(components)]
    loadings = rng.standard_normal((features, components))
    planted = np.sort(rng.choice(features, influential, replace=False))
    loadings[rng.random(features) < 0.5, 0] = 0
    loadings[planted, 0] = _PLANTED_LOADING * rng.choice([-1, 1], influential)
    scores = rng.standard_normal((n, length, components)) * np.sqrt(variances[:, 1:])
    rows = []
    for code, group in enumerate(groups):
        degree = min(degrees[code % len(degrees)], length - 1) if trend else 0
        if degree:
            shape = polynomials(list(when), degree)[:, degree]
            scores[codes == code, :, 0] += trend * np.sqrt(length) * shape
        rows += [
            (group, name, degree * bool(w)) for name, w in zip(names, loadings[:, 0], strict=True)
        ]
    noise = rng.standard_normal((n, length, features)) * np.sqrt(variances[:, :1])
    values = scores @ loadings.T + noise
    values[rng.random(values.shape) < missing] = np.nan
    values[rng.random((n, length)) < missed_visits] = np.nan

    ids = [f"S{i + 1:0{len(str(n))}}" for i in range(n)]
    series = pd.DataFrame({"subject": ids, "group": np.array(groups)[codes]})
    return Simulation(
        study=simulated_study(values, series, list(when), title="DPPCA simulation", features=names),
        loadings=np.broadcast_to(loadings, (length, features, components)),
        scores=scores,
        noise_variance=variances[:, 0],
        score_variance=variances[:, 1:],
        persistence=persistence,
        influential=[names[k] for k in planted],
        trends=pd.DataFrame(rows, columns=["group", "feature", "degree"]),
    )
