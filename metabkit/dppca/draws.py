"""What either engine returns for one fit, and its identification."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from metabkit.dppca.panels import Panel, procrustes
from metabkit.dppca.settings import Settings
from metabkit.parallel import Tick

_SUMMARIZED = 1000  # draws of all loadings that are held at once, for their means and intervals
_CHUNK = 100


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays of chain × draw × ... . Process 0 is the noise and process j is component j."""

    scores: np.ndarray  # time × component × sample, the visited samples first
    log_variance: np.ndarray  # process × time
    ar: np.ndarray  # process × (mean, persistence, innovation variance)
    sweeps: int  # iterations per chain after warm-up
    divergences: int = 0

    @classmethod
    def ordered(
        cls, scores: np.ndarray, log_variance: np.ndarray, ar: np.ndarray, **counts: int
    ) -> Self:
        """Number the components of each draw by falling log variance, averaged over time.

        The posterior is the same under any numbering, so without this each would be a mixture.
        """
        order = np.argsort(-log_variance[:, :, 1:].mean(axis=3), axis=2)
        process = np.concatenate([np.zeros_like(order[..., :1]), order + 1], axis=2)[..., None]
        return cls(
            np.take_along_axis(scores, order[:, :, None, :, None], axis=3),
            np.take_along_axis(log_variance, process, axis=2),
            np.take_along_axis(ar, process, axis=2),
            **counts,
        )


@dataclass(frozen=True, eq=False)
class Identified:
    """One fit at one time, with every draw rotated to that time's PPCA."""

    scores: np.ndarray  # chain × draw × component × sample
    loadings: np.ndarray  # (mean, lower, upper) × component × feature
    leaders: np.ndarray  # the features with the largest PC1 loadings, largest first
    leading: np.ndarray  # chain × draw × leader
    stored: np.ndarray  # chain × stored draw × component × feature


def loadings_given(
    panel: Panel, draws: Draws, t: int, picks: np.ndarray, sd: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and scores at time t for some draws, numbered through all chains, unrotated."""
    from metabkit.dppca.sweep import draw_loadings

    values, seen = map(np.ascontiguousarray, panel.at(t))
    chain, draw = np.unravel_index(picks, draws.ar.shape[:2])
    scores = np.ascontiguousarray(draws.scores[chain, draw, t, :, : len(values)])
    log_noise = draws.log_variance[chain, draw, 0, t]
    return draw_loadings(rng, values, seen, scores, log_noise, float(sd) ** -2), scores


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` positions, spread over `size`."""
    most = min(size, most)
    return np.arange(most) * size // most


def identify(
    panel: Panel,
    draws: Draws,
    t: int,
    settings: Settings,
    stored: np.ndarray,
    seed: np.random.SeedSequence,
    tick: Tick,
) -> Identified:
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
            loadings, own = loadings_given(panel, draws, t, part, settings.loading_sd, rng)
            rotation = procrustes(loadings, template)
            scores[part] = rotation @ own
            parts.append((rotation @ loadings[..., features]).astype(np.float32))
            tick(len(part))
        return np.concatenate(parts)

    to_store = np.arange(chains)[:, None] * length + stored
    first = np.union1d(evenly(len(scores), _SUMMARIZED), to_store)
    held = rotated(first, slice(None))
    mean = held.mean(axis=0, dtype=float)
    leaders = np.argsort(-np.abs(mean[0]), kind="stable")[: settings.influential]
    leading = np.empty((len(scores), len(leaders)), dtype=np.float32)
    leading[first] = held[:, 0, leaders]
    rest = np.setdiff1d(np.arange(len(scores)), first)
    leading[rest] = rotated(rest, leaders)[:, 0]
    return Identified(
        scores=scores.reshape(chains, length, *start.shape),
        loadings=np.stack([mean, *np.quantile(held, [0.025, 0.975], axis=0)]),
        leaders=leaders,
        leading=leading.reshape(chains, length, -1),
        stored=held[np.searchsorted(first, to_store)],
    )
