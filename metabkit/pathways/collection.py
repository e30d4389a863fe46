"""`Pathways`: sets of a study's features, with the distances between their members."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from metabkit.core.wording import count


@dataclass(frozen=True, eq=False)
class Pathway:
    """The measured members of one pathway.

    `distances` is symmetric, members × members: the shortest path in reactions, 0 on the diagonal
    and infinite where no path exists. In a plain set every distance is 1.
    """

    name: str
    features: tuple[str, ...]
    distances: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Pathways:
    """Pathways with unique names, and an account of what did not make it in.

    `coverage` and `features` give that account as tables, and `summary` in a sentence.

    Attributes
    ----------
    items
        The pathways, each with its ``name`` and its ``features``.
    dropped
        The reason for each pathway that was set aside.
    unmatched
        The features that are in no pathway.
    unlinked
        Pathways that were set aside only for lack of reactions. ``changes`` still tests them.
    references, cautions
        The credit that a report owes to the source, and any library that could not be had.
    """

    items: tuple[Pathway, ...] = ()
    dropped: Mapping[str, str] = field(default_factory=dict)  # pathway -> reason
    unmatched: tuple[str, ...] = ()  # features in no pathway
    inputs: Mapping[str, str] = field(default_factory=dict)  # file -> SHA-256
    compounds: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # feature -> matches
    currency: tuple[str, ...] = ()  # features that are currency metabolites
    sizes: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # -> compounds, measured
    # Dropped only because too few members are joined by reactions; as sets they are large enough.
    unlinked: tuple[Pathway, ...] = ()
    references: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @classmethod
    def from_sets(cls, sets: Mapping[str, Iterable[str]]) -> "Pathways":
        """Pathways from the feature names in each.

        Parameters
        ----------
        sets
            The members of each pathway, by its name. All are taken to be one reaction apart.

        Returns
        -------
        Pathways

        Examples
        --------
        >>> Pathways.from_sets({"Urea cycle": ["Arg", "Orn", "Cit"]}).items[0].name
        'Urea cycle'
        """
        members = {name: tuple(dict.fromkeys(features)) for name, features in sets.items()}
        return cls(tuple(Pathway(name, m, 1 - np.eye(len(m))) for name, m in members.items()))

    @property
    def coverage(self) -> pd.DataFrame:
        """One row per pathway of the source, the kept ones first.

        Columns: pathway, compounds (in the source), measured (of those), kept, reason (if not).
        """
        kept = {p.name: (len(p.features), len(p.features)) for p in self.items}
        rows = [
            (name, *self.sizes.get(name, kept.get(name, (0, 0))), name in kept, reason)
            for name, reason in [*((name, "") for name in kept), *self.dropped.items()]
        ]
        table = pd.DataFrame(rows, columns=["pathway", "compounds", "measured", "kept", "reason"])
        return table.sort_values(["kept", "measured"], ascending=False, ignore_index=True)

    @property
    def features(self) -> pd.DataFrame:
        """One row per feature.

        Columns: feature, compounds (that it matched), pathways, reason (if it is in none).
        """
        homes: dict[str, list[str]] = {feature: [] for feature in self.compounds}
        for pathway in self.items:
            for feature in pathway.features:
                homes.setdefault(feature, []).append(pathway.name)
        homes |= {feature: [] for feature in self.unmatched}
        rows = []
        for feature, names in homes.items():
            found = self.compounds.get(feature, ())
            reason = "in no pathway that was kept" if found else "not found in the source"
            reason = "a currency metabolite" if feature in self.currency else reason
            rows.append((feature, " | ".join(found), " | ".join(names), "" if names else reason))
        return pd.DataFrame(rows, columns=["feature", "compounds", "pathways", "reason"])

    def summary(self) -> str:
        """Coverage in plain words."""
        placed = len({feature for pathway in self.items for feature in pathway.features})
        cover = count(len(self.items), "pathway covers", "pathways cover")
        text = f"{cover} {placed:,} of {count(placed + len(self.unmatched), 'feature')}."
        if unknown := sum(not found for found in self.compounds.values()):
            text += f" The source has no match for {count(unknown, 'feature')}."
        reasons = Counter(
            "merged, having the same measured members" if why.startswith("merged") else why
            for why in self.dropped.values()
        )
        if reasons:
            parts = [f"{count(n, 'pathway')} ({why})" for why, n in reasons.most_common()]
            text += f" Set aside: {', '.join(parts)}."
        return " ".join([text, *self.cautions])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        kept = self.coverage.iloc[: len(self.items), :3]
        table = kept.to_html(index=False, max_rows=30, border=0)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(self.summary())}</p>{table}'
            "<p>See <code>.coverage</code> for every pathway and <code>.features</code> for "
            "every feature.</p></div>"
        )
