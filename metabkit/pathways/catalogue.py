"""What every reader returns: pathways of compounds, before any study is looked at."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

# KEGG numbers its global and overview maps from 01100 to 01399.
_OVERVIEW_ID = re.compile(r"(?:^|[\s:])[a-z]{2,4}01[123]\d\d(?!\d)")
_OVERVIEW_NAMES = {
    "metabolic pathways",
    "biosynthesis of secondary metabolites",
    "microbial metabolism in diverse environments",
}
GLOBAL = "a global map"


@dataclass(frozen=True)
class Definition:
    """A pathway as its source defines it. Without `links` it is a plain set."""

    name: str
    compounds: frozenset[str]
    id: str = ""
    links: frozenset[tuple[str, str]] | None = None  # (substrate, product) of each reaction
    unfit: str = ""  # why this is no pathway to analyse

    @property
    def objection(self) -> str:
        """Why it is left out whatever was measured; empty if nothing speaks against it."""
        overview = _OVERVIEW_ID.search(self.id or self.name) or (
            self.name.casefold() in _OVERVIEW_NAMES
        )
        return self.unfit or (GLOBAL if overview else "")


@dataclass(frozen=True)
class Catalogue:
    """The pathways of one or more sources."""

    kind: str
    definitions: Sequence[Definition]
    ids: Mapping[str, Sequence[str]] = field(default_factory=dict)  # compound -> its other ids
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)  # compound -> its names
    currency: frozenset[str] = frozenset()

    @classmethod
    def of_pairs(cls, kind: str, pairs: Iterable[tuple[str, str]]) -> "Catalogue":
        """Plain sets from (pathway, compound) pairs."""
        sets: dict[str, set[str]] = {}
        for pathway, compound in pairs:
            sets.setdefault(pathway, set()).add(compound)
        return cls(kind, [Definition(name, frozenset(members)) for name, members in sets.items()])

    @classmethod
    def join(cls, parts: Sequence["Catalogue"]) -> "Catalogue":
        """Several sources as one."""
        return cls(
            " and ".join(dict.fromkeys(part.kind for part in parts)),
            list(dict.fromkeys(item for part in parts for item in part.definitions)),
            {compound: ids for part in parts for compound, ids in part.ids.items()},
            {compound: names for part in parts for compound, names in part.names.items()},
            frozenset().union(*(part.currency for part in parts)),
        )

    @property
    def compounds(self) -> frozenset[str]:
        """Every compound that the source knows."""
        members = (definition.compounds for definition in self.definitions)
        return self.currency.union(self.ids, self.names, *members)
