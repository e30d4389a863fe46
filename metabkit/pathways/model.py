"""`Pathways`: sets of a study's features, with the distances between their members."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Pathway:
    """The measured members of one pathway.

    `distances` is symmetric, members × members: the shortest path in reactions, 0 on the diagonal
    and infinite where no path exists. In a plain set every distance is 1.
    """

    name: str
    features: tuple[str, ...]
    distances: np.ndarray


@dataclass(frozen=True, eq=False)
class Pathways:
    """Pathways with unique names, and an account of what did not make it in."""

    items: tuple[Pathway, ...] = ()
    dropped: Mapping[str, str] = field(default_factory=dict)  # pathway -> reason
    unmatched: tuple[str, ...] = ()  # features in no pathway
    inputs: Mapping[str, str] = field(default_factory=dict)  # file -> SHA-256

    @classmethod
    def from_sets(cls, sets: Mapping[str, Iterable[str]]) -> "Pathways":
        """Pathways from the feature names in each."""
        members = {name: tuple(dict.fromkeys(features)) for name, features in sets.items()}
        return cls(tuple(Pathway(name, m, 1 - np.eye(len(m))) for name, m in members.items()))
