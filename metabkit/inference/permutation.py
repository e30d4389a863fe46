"""Permutation of group labels with the subject as the unit."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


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
