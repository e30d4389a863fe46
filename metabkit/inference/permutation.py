"""Permutation of group labels with the subject as the unit."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from metabkit.inference.fdr import benjamini_hochberg

_TAIL = 10
_MARGIN = 1.5  # real data have heavier tails than their top values show
_SET_ASIDE = 0.05


@dataclass(frozen=True, eq=False)
class Relabelling:
    """Group labels under the null. Row 0 is the observed labelling, so p is never zero."""

    labels: np.ndarray  # labellings × series
    possible: int  # how many distinct labellings the design has

    @property
    def exact(self) -> bool:
        """Whether `labels` holds every labelling once."""
        return len(self.labels) == self.possible

    @property
    def smallest_p(self) -> float:
        """The least two-sided p that these labellings allow."""
        return float(ties(self.labels).mean())


def ties(labels: np.ndarray) -> np.ndarray:
    """Which labellings score as the observed one does: itself and, of two labels, its mirror."""
    same = labels == labels[0]
    return same.all(axis=1) | (~same.any(axis=1) & (len(np.unique(labels[0])) == 2))


def relabel(
    subjects: np.ndarray,
    groups: np.ndarray,
    most: int,
    rng: np.random.Generator,
    *,
    strata: np.ndarray | None = None,
) -> Relabelling:
    """The observed labelling and `most` random ones, or all of them if there are no more.

    `subjects` and `groups` are integer codes, one per series. Subjects with one series exchange
    labels with each other, within their `strata` if given; a subject with several, as in a
    crossover, swaps its own arms.
    """
    single = np.bincount(subjects)[subjects] == 1
    blocks = [np.flatnonzero(subjects == subject) for subject in np.unique(subjects[~single])]
    strata = np.zeros(len(groups)) if strata is None else strata
    blocks += [np.flatnonzero(single & (strata == s)) for s in np.unique(strata[single])]
    possible = math.prod(_count_orders(groups[block].tolist()) for block in blocks)
    labels = np.tile(groups, (min(possible, most + 1), 1))
    if possible <= most + 1:
        orders = itertools.product(*(_orders(Counter(groups[b].tolist())) for b in blocks))
        every = np.empty_like(labels)
        every[:, np.concatenate(blocks)] = [list(itertools.chain(*order)) for order in orders]
        labels[1:] = every[(every != groups).any(axis=1)]
    else:
        for block in blocks:
            labels[1:, block] = rng.permuted(labels[1:, block], axis=1)
    return Relabelling(labels, possible)


def p_values(statistics: np.ndarray) -> np.ndarray:
    """The share of labellings (axis 0, observed first) at least as large as the observed one."""
    observed = statistics[0]
    # Mirror-image labellings tie in exact arithmetic, and must not be split by rounding.
    share = (statistics >= observed - 1e-9 * np.abs(observed)).mean(axis=0)
    return np.where(np.isnan(observed), np.nan, share)


def _count_orders(labels: list[int]) -> int:
    return math.factorial(len(labels)) // math.prod(map(math.factorial, Counter(labels).values()))


def _orders(left: Counter[int]) -> Iterator[tuple[int, ...]]:
    """Each distinct order of a multiset."""
    if len(left) <= 1:
        yield tuple(left.elements())
        return
    for label in sorted(left):
        for rest in _orders(left - Counter([label])):
            yield (label, *rest)


def flip_signs(units: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Labellings × units: all ones, then up to `most` other signs, none the mirror of another."""
    if units <= 20:
        numbers = 1 + rng.permutation(2 ** (units - 1) - 1)[:most]
        flipped = numbers[:, None] >> np.arange(units) & 1
    else:
        flipped = rng.integers(2, size=(most, units))
    return 1.0 - 2 * np.vstack([np.zeros(units), flipped])


def pooled_p(statistics: np.ndarray, copies: float = 0) -> np.ndarray:
    """Each feature's p against all features' statistics under the other labellings.

    `statistics` is labellings × features with the real labelling first, on a scale where the null's
    tail falls off about exponentially. Real effects fatten the null of labellings that resemble the
    real one, so the features found at first are left out of the pool for a second look.
    `copies` is the share of all labellings that the real one stands for, if it repeats in others.
    """
    observed, null = statistics[0], statistics[1:]
    cut = observed - 1e-4 * (1 + np.abs(observed))  # ties must not be split by rounding
    own = _own_limit((null >= cut).sum(axis=0), len(null))
    weight = max(1, copies * len(statistics))
    p = _against_pool(cut, null, own, weight)
    kept = (benjamini_hochberg(p) >= _SET_ASIDE) | (observed <= np.median(observed))
    return p if kept.all() else _against_pool(cut, null[:, kept], own, weight)


def _own_limit(larger: np.ndarray, labellings: int) -> np.ndarray:
    """A lower confidence limit of each feature's own permutation p, which no p may go below.

    A feature carried by one or two subjects has a null unlike the pool's.
    """
    counts, position = np.unique(larger, return_inverse=True)
    limit = special.betaincinv(np.maximum(counts, 1), labellings - counts + 1, 0.01)
    return np.where(counts, limit, 0)[position]


def _against_pool(cut: np.ndarray, null: np.ndarray, own: np.ndarray, weight: float) -> np.ndarray:
    pool = np.sort(null, axis=None)
    p = (weight + len(pool) - np.searchsorted(pool, cut)) / (weight + len(pool))
    # Few subjects give few labellings, and no count of them could show that an effect of ten
    # standard deviations is real. Beyond the pool the tail is continued as a Lomax distribution,
    # the forecast of an exponential from its top values, with a margin on its scale.
    top = pool[:: -round(weight)][: _TAIL + 1].astype(float)
    scale = _MARGIN * max(1, (top - top[-1]).sum() / max(len(top) - 1, 1))
    beyond = (1 + np.maximum(cut - top[0], 0) / (scale * _TAIL)) ** -_TAIL
    p = np.maximum(p * beyond, own)
    # Correlated features pass the pool together. However many do, the real labelling is only one
    # among the others, which bounds the q of the whole list.
    least = beyond.min() * weight / (1 + len(null))
    return np.maximum(p, least * np.searchsorted(np.sort(p), p, side="right") / len(p))
