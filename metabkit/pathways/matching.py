"""From a catalogue of compounds to `Pathways` of a study's features."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations, compress

import numpy as np

from metabkit.core.errors import InputError, suggest
from metabkit.core.wording import count, listing
from metabkit.pathways.catalogue import Catalogue, Definition
from metabkit.pathways.collection import Pathway, Pathways
from metabkit.pathways.settings import Settings

Matches = Mapping[str, frozenset[str]]  # feature -> compounds


def match_pathways(catalogue: Catalogue, matches: Matches, settings: Settings) -> Pathways:
    """Keep the pathways with enough measured members, and account for the rest."""
    definitions = _by_unique_name(catalogue.definitions)
    excluded = _excluded(definitions, settings.exclude)
    features_of = defaultdict(list)
    for position, (feature, compounds) in enumerate(matches.items()):
        for compound in compounds:
            features_of[compound].append((position, feature))

    alike: dict[tuple[str, ...], list[Pathway]] = {}
    unlinked: dict[tuple[str, ...], list[Pathway]] = {}
    dropped = {}
    sizes = {}
    for name, definition in definitions.items():
        found = {pair for item in definition.compounds for pair in features_of.get(item, ())}
        members = {feature: matches[feature] & definition.compounds for _, feature in sorted(found)}
        sizes[name] = (len(definition.compounds), _size(members.values()))
        reason = "excluded in the settings" if name in excluded else definition.objection
        if not reason and sizes[name][1] < settings.min_size:
            reason = f"fewer than {settings.min_size} measured compounds"
        if not reason:
            nodes = list(members.values())
            steps = distances(definition, nodes)
            if _size(_linked(nodes, steps)) < settings.min_size:
                reason = f"fewer than {settings.min_size} measured compounds joined by reactions"
                unlinked.setdefault(tuple(members), []).append(Pathway(name, tuple(members), steps))
        if reason:
            dropped[name] = reason
        else:
            alike.setdefault(tuple(members), []).append(Pathway(name, tuple(members), steps))

    items = []
    for same in alike.values():
        same.sort(key=lambda pathway: sizes[pathway.name][0])  # the most specific one leads
        items.append(merged := _merge(same))
        if len(same) > 1:
            sizes[merged.name] = sizes[same[0].name]
            dropped |= {part.name: f'merged into "{merged.name}"' for part in same}
    placed = {feature for pathway in items for feature in pathway.features}
    return Pathways(
        tuple(items),
        dropped,
        tuple(feature for feature in matches if feature not in placed),
        compounds={feature: tuple(sorted(found)) for feature, found in matches.items()},
        currency=tuple(f for f, found in matches.items() if found and found <= catalogue.currency),
        sizes=sizes,
        unlinked=tuple(_merge(same) for members, same in unlinked.items() if members not in alike),
    )


def distances(definition: Definition, members: Sequence[frozenset[str]]) -> np.ndarray:
    """Fewest reactions between members, in either direction and through any compound.

    A member with several compounds is as near as its nearest. Two members that share a compound
    are 1 apart, not 0, since iCARH weighs a pair by 1 / distance.
    """
    steps = 1 - np.eye(len(members))
    if definition.links is None:
        return steps
    import networkx as nx

    graph = nx.Graph(list(definition.links))
    graph.add_nodes_from(definition.compounds)
    reach = {c: nx.single_source_shortest_path_length(graph, c) for m in members for c in m}
    for (i, here), (j, there) in combinations(enumerate(members), 2):
        nearest = min(reach[a].get(b, np.inf) for a in here for b in there)
        steps[i, j] = steps[j, i] = max(nearest, 1)
    return steps


def _size(members: Collection[frozenset[str]]) -> int:
    """Two features of one compound count once, and so does one feature of two compounds."""
    return min(len(set(members)), len(frozenset().union(*members)))


def _linked(members: Sequence[frozenset[str]], steps: np.ndarray) -> list[frozenset[str]]:
    """The members from which a path leads to another measured compound."""
    return [
        member
        for member, row in zip(members, np.isfinite(steps), strict=True)
        if any(other != member for other in compress(members, row))
    ]


def _merge(same: Sequence[Pathway]) -> Pathway:
    """The data cannot tell apart pathways with the same measured members."""
    names = [pathway.name for pathway in same]
    name = "; ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1} others"
    return Pathway(name, same[0].features, np.min([p.distances for p in same], axis=0))


def _by_unique_name(definitions: Sequence[Definition]) -> dict[str, Definition]:
    uses = Counter(definition.name for definition in definitions)
    named: dict[str, Definition] = {}
    for item in definitions:
        with_id = uses[item.name] > 1 and item.id not in ("", item.name)
        name = stem = f"{item.name} ({item.id})" if with_id else item.name
        number = 1
        while name in named:
            number += 1
            name = f"{stem} ({number})"
        named[name] = item
    return named


def _excluded(definitions: Mapping[str, Definition], exclude: Sequence[str]) -> set[str]:
    called = defaultdict(set)
    for name, item in definitions.items():
        for label in (name, item.name, item.id):
            called[label.casefold()].add(name)
    excluded: set[str] = set()
    for entry in exclude:
        # A merged pathway is shown under its parts' names, joined.
        parts = [entry] if entry.casefold() in called else entry.split("; ")
        if not all(part.casefold() in called for part in parts):
            raise InputError(
                f'pathways.exclude: there is no pathway "{entry}". {suggest(entry, definitions)}'
            )
        excluded = excluded.union(*(called[part.casefold()] for part in parts))
    return excluded


def explain_empty(pathways: Pathways, catalogue: Catalogue, place: str) -> InputError:
    """Say why no pathway is left, and what would help."""
    matched = sum(map(bool, pathways.compounds.values()))
    if not catalogue.compounds:
        return InputError(f"{place} lists no member of any pathway. Check that it is complete.")
    if not matched:
        return InputError(
            f"{place}: no feature matches a compound. The compounds look like "
            f"{listing(sorted(catalogue.compounds)[:3])} and the features like "
            f"{listing(pathways.unmatched[:3])}. Put such ids in a column of the feature sheet "
            "and name it under pathways.id_column."
        )
    reasons = Counter(pathways.dropped.values()).most_common()
    return InputError(
        f"{place}: {count(matched, 'feature')} matched, but no pathway is left ("
        f"{'; '.join(f'{number:,}: {reason}' for reason, number in reasons)}). "
        "Lower pathways.min_size, add ids to the feature sheet, or use another source."
    )
