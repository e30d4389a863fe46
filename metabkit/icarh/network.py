"""Pathways as the matrices of the conditional autoregression: C = Σ_p φ_p W_p, W_p = G_p A_p."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from metabkit.core.errors import InputError
from metabkit.core.wording import count, listing
from metabkit.pathways.collection import Pathway, Pathways


@dataclass(frozen=True, eq=False)
class Block:
    """One pathway's members, as positions among the features, and W_p between them."""

    name: str
    members: np.ndarray
    weights: np.ndarray

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """ξ, ascending. The trace is zero, so the first is negative and the last positive."""
        return np.linalg.eigvalsh(self.weights)


@dataclass(frozen=True, eq=False)
class Component:
    """Pathways joined by shared members. I − C is block diagonal over the components.

    `members` is ordered so that the features which only early pathways need come last.
    """

    pathways: np.ndarray
    members: np.ndarray
    places: list[np.ndarray]  # each pathway's members as positions in `members`
    weights: list[np.ndarray]

    @cached_property
    def stacked(self) -> sparse.csr_array:
        """Pathways × members²: each row is a W_p, padded and flattened."""
        size = len(self.members)
        cells = [(place[:, None] * size + place).ravel() for place in self.places]
        rows = np.repeat(np.arange(len(cells)), [len(cell) for cell in cells])
        values = np.concatenate([weights.ravel() for weights in self.weights])
        return sparse.csr_array((values, (rows, np.concatenate(cells))), (len(cells), size * size))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.stacked.T

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Σ_p coefficient_p W_p, for one coefficient per pathway of this component."""
        return (self._transposed @ coefficients).reshape(len(self.members), -1)

    def precision(self, phi: np.ndarray) -> np.ndarray:
        """I − C, for one φ per pathway of this component."""
        return np.eye(len(self.members)) - self.combine(phi)

    def information(self, phi: np.ndarray) -> np.ndarray:
        """Fisher information of one innovation on this component's φ, then its members' log σ."""
        precision = self.precision(phi)
        covariance = np.linalg.inv(precision)
        size = len(self.pathways)
        between = np.empty((size, size))
        mixed = np.zeros((size, len(self.members)))
        for p, (place, weights) in enumerate(zip(self.places, self.weights, strict=True)):
            product = weights @ covariance[place]
            between[p] = self.stacked @ (covariance[:, place] @ product).ravel() / 2
            mixed[p, place] = product[:, place].diagonal()
        scales = np.eye(len(self.members)) + precision * covariance
        return np.block([[between, mixed], [mixed.T, scales]])


@dataclass(frozen=True, eq=False)
class Network:
    """The pathways that can enter the model, and an account of the rest."""

    blocks: list[Block]
    components: list[Component]
    lower: np.ndarray  # the bounds of each φ
    upper: np.ndarray
    dropped: dict[str, str]  # pathway -> reason
    alone: dict[str, list[str]]  # pathway -> members with no neighbour in it
    notes: list[str]

    @property
    def names(self) -> list[str]:
        """The pathways' names."""
        return [block.name for block in self.blocks]

    @property
    def mapped(self) -> np.ndarray:
        """The features that belong to a pathway, ascending."""
        members = [part.members for part in self.components]
        return np.sort(np.concatenate([np.empty(0, dtype=int), *members]))

    def restricted(self, features: np.ndarray) -> tuple["Network", np.ndarray]:
        """The network of some ascending `features` that split no component, and its pathways."""
        pathways = np.flatnonzero([block.members[0] in features for block in self.blocks])
        blocks = [
            Block(block.name, np.searchsorted(features, block.members), block.weights)
            for block in (self.blocks[p] for p in pathways)
        ]
        bounds = self.lower[pathways], self.upper[pathways]
        return Network(blocks, _components(blocks, len(features)), *bounds, {}, {}, []), pathways


def build_network(pathways: Pathways | None, features: Sequence[str], *, joint: bool) -> Network:
    """The matrices of `pathways` over `features`, with joint or published bounds on φ."""
    if pathways is not None and not isinstance(pathways, Pathways):
        raise InputError(
            f"pathways must be a Pathways value, not {type(pathways).__name__}. Make one with "
            "metabkit.load_pathways(study_file) or metabkit.pathways.Pathways.from_sets(sets)."
        )
    if pathways and pathways.unlinked and not pathways.items:
        raise InputError(
            "No pathway has enough measured compounds joined by reactions, which iCARH needs. "
            "Lower pathways.min_size or use another source."
        )
    position = {name: index for index, name in enumerate(features)}
    items = pathways.items if pathways else ()
    dropped = dict(pathways.dropped) if pathways else {}
    distinct: dict[bytes, Block] = {}
    alone: dict[str, list[str]] = {}
    for pathway in items:
        block = _block(pathway, position)
        present = [name for name in pathway.features if name in position]
        key = block.members.tobytes() + block.weights.round(12).tobytes()
        if len(present) < 2:
            dropped[pathway.name] = "fewer than two of its members are in the study"
        elif not len(block.members):
            dropped[pathway.name] = "no reactions connect its measured members"
        elif key in distinct:
            dropped[pathway.name] = f'the same measured members as "{distinct[key].name}"'
        else:
            distinct[key] = block
            alone[pathway.name] = [name for name in present if position[name] not in block.members]

    notes = []
    if absent := sorted({name for item in items for name in item.features} - set(position)):
        notes.append(f"Pathway members that are not among the features: {listing(absent, 4)}.")
    if unconnected := sum(map(len, alone.values())):
        notes.append(
            f"Pathways were fitted without {count(unconnected, 'member')} that no reactions "
            "connect to the others. The coverage table names them."
        )
    blocks = list(distinct.values())
    divisor = 1 if joint else len(blocks)
    lower, upper = (
        np.array([1 / (divisor * b.eigenvalues[end]) for b in blocks]) for end in (0, -1)
    )
    return Network(blocks, _components(blocks, len(features)), lower, upper, dropped, alone, notes)


def _block(pathway: Pathway, position: dict[str, int]) -> Block:
    index = np.array([position.get(name, -1) for name in pathway.features], dtype=int)
    kept = np.argsort(index)[np.sort(index) >= 0]
    distances = np.asarray(pathway.distances, dtype=float)[np.ix_(kept, kept)]
    # Two features of one compound are 0 reactions apart, and count as direct neighbours.
    adjacency = 1 / np.maximum(np.minimum(distances, distances.T), 1)
    np.fill_diagonal(adjacency, 0)
    neighbours = (adjacency > 0).sum(axis=1)
    linked = neighbours > 0
    # With shortest paths, neighbours have equal counts and G^½ A G^½ is G A. With other
    # distances it keeps the precision symmetric, and has the same eigenvalues.
    root = np.sqrt(neighbours[linked])
    weights = adjacency[np.ix_(linked, linked)] / np.outer(root, root)
    return Block(pathway.name, index[kept][linked], weights)


def _components(blocks: list[Block], n_features: int) -> list[Component]:
    member = np.zeros((len(blocks), n_features))
    for p, block in enumerate(blocks):
        member[p, block.members] = 1
    n_components, labels = connected_components(member @ member.T) if blocks else (0, np.empty(0))
    components = []
    for label in range(n_components):
        pathways = np.flatnonzero(labels == label)
        backwards = np.concatenate([blocks[p].members for p in pathways[::-1]])
        place = {feature: i for i, feature in enumerate(dict.fromkeys(backwards))}
        components.append(
            Component(
                pathways,
                np.array(list(place)),
                [np.array([place[m] for m in blocks[p].members]) for p in pathways],
                [blocks[p].weights for p in pathways],
            )
        )
    return components
