"""Sets of features whose posteriors are independent, and which can so be sampled apart.

Pathways tie their members together. One noise variance for all, or an omic value that is missing
from a sample, ties all features together.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from metabkit.icarh.specification import Scaled, Specification

# Features to a part. With fewer the time goes to Python, and with more to needless extensions.
PART_SIZE = 128


@dataclass(frozen=True, eq=False)
class Part:
    """A model of its own, and the positions of its features and pathways in the whole."""

    spec: Specification
    features: np.ndarray
    pathways: np.ndarray

    @classmethod
    def whole(cls, spec: Specification) -> "Part":
        """All of a model as one part."""
        return cls(spec, np.arange(len(spec.x.names)), np.arange(len(spec.network.blocks)))


def independent_parts(spec: Specification) -> list[Part]:
    """Split a model, slowest parts first. Features that lack values, which lag, go together."""
    if spec.settings.shared_noise or np.isnan(spec.y.values[spec.visited]).any():
        return [Part.whole(spec)]
    alone = np.setdiff1d(np.arange(len(spec.x.names)), spec.network.mapped)
    alone = alone[np.argsort(spec.observed.sum(axis=(0, 1))[alone], kind="stable")]
    linked = sorted((part.members for part in spec.network.components), key=len, reverse=True)
    packed: list[list[int]] = [[]]
    for members in [*linked, *alone[:, None]]:
        if packed[-1] and len(packed[-1]) + len(members) > PART_SIZE:
            packed.append([])
        packed[-1].extend(members)
    return [_part(spec, np.sort(features)) for features in packed]


def _part(spec: Specification, features: np.ndarray) -> Part:
    x = spec.x
    network, pathways = spec.network.restricted(features)
    names = [x.names[m] for m in features]
    chosen = Scaled(x.values[..., features], names, x.centre[features], x.spread[features])
    limits = spec.limits[..., features]
    return Part(
        dataclasses.replace(spec, x=chosen, limits=limits, network=network), features, pathways
    )
