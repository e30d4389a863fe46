"""What either engine returns for one fit, and its identification."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from metabkit.core.parallel import Tick
from metabkit.dppca.panels import PanelData, procrustes
from metabkit.dppca.settings import Settings

_SUMMARIZED = 1000  # draws of all loadings that are held at once, for their means and intervals
_CHUNK = 64


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays of chain × draw × ... . Process 0 is the noise and process j is component j.

    Loadings are drawn afterwards, given the scores. Only those of features with censored cells
    are held, since they depend on the values that were drawn for those cells.
    """

    scores: np.ndarray  # time × component × sample, the visited samples first
    loadings: np.ndarray  # time × component × feature with censored cells at that time
    log_variance: np.ndarray  # process × time
    ar: np.ndarray  # process × (mean, persistence, innovation variance)
    sweeps: int = 0  # iterations per chain after warm-up
    divergences: int = 0

    @classmethod
    def empty(cls, panel: PanelData, chains: int, draws: int) -> Self:
        """Room for the draws of a panel."""
        times = panel.values.shape[1]
        q = panel.components
        return cls(
            np.zeros((chains, draws, times, q, panel.visited.sum(axis=0).max())),
            np.zeros((chains, draws, times, q, panel.censored.sum(axis=1).max()), np.float32),
            np.zeros((chains, draws, q + 1, times)),
            np.zeros((chains, draws, q + 1, 3)),
        )

    @classmethod
    def ordered(
        cls, scores: np.ndarray, loadings: np.ndarray, log_variance: np.ndarray, ar: np.ndarray
    ) -> Self:
        """Number the components of each draw by falling log variance, averaged over time.

        The posterior is the same under any numbering, so without this each would be a mixture.
        """
        order = np.argsort(-log_variance[:, :, 1:].mean(axis=3), axis=2)
        process = np.concatenate([np.zeros_like(order[..., :1]), order + 1], axis=2)[..., None]
        return cls(
            np.take_along_axis(scores, order[:, :, None, :, None], axis=3),
            np.take_along_axis(loadings, order[:, :, None, :, None], axis=3),
            np.take_along_axis(log_variance, process, axis=2),
            np.take_along_axis(ar, process, axis=2),
        )

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.scores, self.loadings, self.log_variance, self.ar


@dataclass(frozen=True, eq=False)
class RotatedDraws:
    """One fit at one time, with every draw rotated to that time's PPCA."""

    scores: np.ndarray  # chain × draw × component × sample
    loadings: np.ndarray  # (mean, lower, upper) × component × feature
    leaders: np.ndarray  # the features with the largest PC1 loadings, largest first
    leading: np.ndarray  # chain × draw × leader
    stored: np.ndarray  # chain × stored draw × component × feature


def draw_coefficients(
    design: np.ndarray,
    values: np.ndarray,
    seen: np.ndarray,
    noise: np.ndarray,
    prior: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw × q × column: a draw from the regression of each column's seen cells on each design.

    `design` is draw × q × row, and `values` row × column, with or without a leading axis of draws.
    `noise` is a variance per draw, and `prior` the coefficients' variances, draw × q. The q × q
    Cholesky factors are worked out by hand, for all columns at once.
    """
    q = design.shape[1]
    weighted = design / noise[:, None, None]
    factor = [[(weighted[:, a] * design[:, b]) @ seen for b in range(a + 1)] for a in range(q)]
    x = weighted @ values
    for a in range(q):
        factor[a][a] += 1 / prior[:, [a]]
        for b in range(a):
            for c in range(b):
                factor[a][b] -= factor[a][c] * factor[b][c]
            factor[a][b] /= factor[b][b]
            factor[a][a] -= factor[a][b] ** 2
            x[:, a] -= factor[a][b] * x[:, b]
        x[:, a] /= np.sqrt(factor[a][a], out=factor[a][a])
    x += rng.standard_normal(x.shape, dtype=np.float32)
    for a in reversed(range(q)):
        for b in range(a + 1, q):
            x[:, a] -= factor[b][a] * x[:, b]
        x[:, a] /= factor[a][a]
    return x


def loadings_given(
    panel: PanelData, draws: Draws, t: int, picks: np.ndarray, sd: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and scores at time t for some draws, numbered through all chains, unrotated."""
    values, seen = panel.at(t)
    censored = panel.censored[t]
    chain, draw = np.unravel_index(picks, draws.ar.shape[:2])
    scores = draws.scores[chain, draw, t, :, : len(values)]
    noise = np.exp(draws.log_variance[chain, draw, 0, t])
    prior = np.full(scores.shape[:2], sd**2)
    loadings = draw_coefficients(scores, values, seen, noise, prior, rng)
    loadings[..., censored] = draws.loadings[chain, draw, t, :, : censored.sum()]
    return loadings, scores


def thinned_positions(size: int, most: int) -> np.ndarray:
    """At most `most` positions, spread over `size`."""
    most = min(size, most)
    return np.arange(most) * size // most


def identify(
    panel: PanelData,
    draws: Draws,
    t: int,
    settings: Settings,
    stored: np.ndarray,
    seed: np.random.SeedSequence,
    tick: Tick,
) -> RotatedDraws:
    """Draw the loadings that go with each draw of the scores, and rotate both.

    `stored` lists the draws of each chain whose loadings are all returned.
    """
    rng = np.random.default_rng(seed)
    template, start = panel.templates[t]
    chains, length = draws.ar.shape[:2]
    scores = np.empty((chains * length, *start.shape))

    def rotated(picks: np.ndarray, features: np.ndarray | slice) -> np.ndarray:
        parts = []
        for part in np.array_split(picks, len(picks) // _CHUNK + 1):
            loadings, unrotated = loadings_given(panel, draws, t, part, settings.loading_sd, rng)
            rotation = procrustes(loadings, template)
            scores[part] = rotation @ unrotated
            parts.append((rotation @ loadings[..., features]).astype(np.float32))
            tick(len(part))
        return np.concatenate(parts)

    to_store = np.arange(chains)[:, None] * length + stored
    first = np.union1d(thinned_positions(len(scores), _SUMMARIZED), to_store)
    held = rotated(first, slice(None))
    mean = held.mean(axis=0, dtype=float)
    leaders = np.argsort(-np.abs(mean[0]), kind="stable")[: settings.influential]
    leading = np.empty((len(scores), len(leaders)), dtype=np.float32)
    leading[first] = held[:, 0, leaders]
    rest = np.setdiff1d(np.arange(len(scores)), first)
    if len(rest):
        leading[rest] = rotated(rest, leaders)[:, 0]
    tail = round(0.025 * (len(held) - 1))  # sorting is several times faster than np.quantile
    return RotatedDraws(
        scores=scores.reshape(chains, length, *start.shape),
        loadings=np.stack([mean, *np.sort(held, axis=0)[[tail, -1 - tail]]]),
        leaders=leaders,
        leading=leading.reshape(chains, length, -1),
        stored=held[np.searchsorted(first, to_store)],
    )
