"""The arrays that the compiled sampler reads and writes."""

from typing import NamedTuple

import numpy as np


class Packed(NamedTuple):
    """The data of one fit, as `gibbs.pack` lays them out.

    At each time come first the features with censored cells, then the other columns of data, and
    last q columns that stand for the `spare` ones.
    """

    values: np.ndarray  # time × sample × column, zero where missing, visited samples first
    seen: np.ndarray  # the same shape: 0 where missing, else 1
    censored: np.ndarray  # censored cell × (sample, column), time by time
    limits: np.ndarray  # per censored cell
    starts: np.ndarray  # per time and one more: its first censored cell
    samples: np.ndarray  # per time
    columns: np.ndarray  # per time
    spare: np.ndarray  # per time, the features that rotation has made all zeros
    cells: np.ndarray  # per time, the degrees of freedom of the data
    squares: np.ndarray  # per time, the sum of squared values that are not censored
    features: int


class Priors(NamedTuple):
    """The priors as numbers. Process 0 is the noise and process j + 1 is component j."""

    mean: np.ndarray  # process × (mean, variance)
    persistence: tuple[float, float, float, float]  # mean, variance, lower, upper
    innovation: tuple[float, float]  # shape, scale
    loading_precision: float


class State(NamedTuple):
    """One draw of everything, or with a leading axis the draws that are kept."""

    scores: np.ndarray  # time × component × sample
    loadings: np.ndarray  # time × component × column; only the censored columns are kept
    log_variance: np.ndarray  # process × time
    ar: np.ndarray  # process × (mean, persistence, innovation variance)


class Scratch(NamedTuple):
    """What one update leaves for the next, since compiled code allocates nothing."""

    precision: np.ndarray  # component × component × sample or column
    linear: np.ndarray  # component × sample or column
    quadratic: np.ndarray  # time × component × component; see `update_scores`
    cross: np.ndarray  # time × component
    grams: np.ndarray  # (UU', WW') × component × component, of one time
    counts: np.ndarray  # process × time: the number of values that have this variance
    squares: np.ndarray  # process × time: their sum of squares
    path: np.ndarray  # time
