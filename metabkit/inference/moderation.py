"""Evidence against a hypothesis, with each feature's variances drawn toward those of all features.

σ² has an inverse-gamma prior as in limma (Smyth 2004), and the ratio ρ of the variance between
series to it has one on a grid. Both are estimated from all features, without the labels. Under
Zellner's prior of size g, an effect in k columns that explains a share R² of the sum of squares has
the Bayes factor (1 + g)^(−k/2) (1 − R² g / (1 + g))^(−df/2), which is averaged over ρ.
"""

import numpy as np
from scipy import optimize, special

from metabkit.inference.covariance import Rotation
from metabkit.inference.hypotheses import Hypothesis

_ONE_SHAPE = np.float32(25)  # g of the shape that fits best, which shares a weight of 1 with all
_ANY_SHAPE = np.float32(5)  # g of an effect of any shape
_ANY_WEIGHT = np.float32(0.05)
_MOST_PRIOR_DF = 30
_BLOCK_CELLS = 1_000_000


def log_bayes_factors(
    hypothesis: Hypothesis,
    rotation: Rotation,
    values: np.ndarray,
    share: np.ndarray,
    unit: np.ndarray,
) -> np.ndarray:
    """Labellings × features, from samples × features without gaps.

    `share` is the part of each feature's samples that had a value, and `unit` its divisor.
    """
    squares, contrasts = rotation.squares(values), len(rotation.contrasts)
    deviance = rotation.deviance(squares)
    log_prior = _mixture_weights(deviance)[:, None]
    typical = np.take_along_axis(squares, (log_prior - deviance / 2).argmax(axis=0)[None], 0)[0]
    df = np.maximum(contrasts * share, 1)
    scale, prior_df = variance_prior(typical * unit**2 / df, df)
    # A variance too far below the rest to be chance, as of a weak peak without logs, stays its own.
    highest = typical / special.chdtri(df, 0.999)
    squares += prior_df * share * np.minimum(scale / unit**2, highest)
    weights = special.log_softmax(log_prior - rotation.deviance(squares, prior_df) / 2, axis=0)

    scores, turned = rotation.contrasts @ values, rotation.contrasts @ hypothesis.columns
    total = np.full((len(turned), values.shape[1]), -np.inf, dtype=np.float32)
    size = max(1, _BLOCK_CELLS // (len(turned) * sum(hypothesis.shapes.shape)))
    for ratio, root in enumerate(np.sqrt(rotation.weights)[..., None]):
        directions = _Directions(hypothesis, turned * root)
        scaled = (scores * root / np.sqrt(squares[ratio])).astype(np.float32)
        for start in range(0, values.shape[1], size):
            block = slice(start, start + size)
            own = directions.evidence(scaled[:, block], contrasts + prior_df)
            own += weights[ratio, block]
            total[:, block] = _log_sum(total[:, block], own)
    return total


def variance_prior(variances: np.ndarray, df: np.ndarray) -> tuple[float, float]:
    """The scale and degrees of freedom of the variances' prior, from the moments of their logs."""
    logs = np.log(variances) - special.digamma(df / 2) + np.log(df / 2)
    prior_df = float(min(_MOST_PRIOR_DF, len(logs) - 1))
    if not prior_df:
        return float(variances[0]), 0
    spread = logs.var(ddof=1) - special.polygamma(1, df / 2).mean()
    if spread > special.polygamma(1, prior_df / 2):
        prior_df = optimize.brentq(lambda x: special.polygamma(1, x / 2) - spread, 1e-4, prior_df)
    scale = np.exp(logs.mean() + special.digamma(prior_df / 2) - np.log(prior_df / 2))
    return float(scale), prior_df


def _mixture_weights(deviance: np.ndarray) -> np.ndarray:
    """The log share of the features at each ratio, by EM. None is ruled out."""
    likelihood = special.softmax(-deviance / 2, axis=0)
    weights = np.full(len(deviance), 1 / len(deviance))
    for _ in range(15):
        counts = weights * (likelihood @ (1 / (weights @ likelihood)))
        counts += (3 + 0.02 * counts.sum()) / len(counts)
        weights = counts / counts.sum()
    return np.log(weights)


class _Directions:
    """For each labelling, the combinations of whitened contrasts that the test looks along."""

    def __init__(self, hypothesis: Hypothesis, columns: np.ndarray) -> None:
        span, along = hypothesis.directions(columns)
        self._along = along.astype(np.float32)
        self._span = span.mT.reshape(-1, span.shape[1]).astype(np.float32)
        self._rank = (span**2).sum(axis=(1, 2))[:, None].astype(np.float32)

    def evidence(self, scores: np.ndarray, df: float) -> np.ndarray:
        """Labellings × features, from contrasts in units of the root of their sum of squares."""
        labellings, shapes, tested = self._along.shape
        scores = (self._span @ scores).reshape(labellings, tested, -1)
        along = self._along @ scores
        explained = np.square(along, out=along).max(axis=1)
        best = _zellner(explained, 1, _ONE_SHAPE, df) - np.log(np.float32(shapes))
        if tested == 1:
            return best
        anywhere = _zellner(np.square(scores).sum(axis=1), self._rank, _ANY_SHAPE, df)
        return _log_sum(best, anywhere + np.log(_ANY_WEIGHT))


def _zellner(explained: np.ndarray, rank: np.ndarray | int, g: np.float32, df: float) -> np.ndarray:
    return np.float32(-df / 2) * np.log(1 - g / (1 + g) * explained) - rank * np.log1p(g) / 2


def _log_sum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`np.logaddexp`, which is several times slower."""
    return np.maximum(a, b) + np.log(1 + np.exp(-np.minimum(np.abs(a - b), 50)))
