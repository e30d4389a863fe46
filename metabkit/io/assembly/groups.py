"""Group labels: their spellings, the combinations of crossed factors, and the reference."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.core.study import natural_order
from metabkit.core.wording import listing
from metabkit.io.cells import words
from metabkit.io.cells.column import BLANKS, Column
from metabkit.io.layouts.sheets import same_cell
from metabkit.io.settings import DataSettings

NO_GROUNDS = "as the first by name. Nothing marks a control, so choose one with control"


def is_genotype(label: str) -> bool:
    """AA, Aa and aa differ only in letter case and are three groups."""
    return bool(re.fullmatch(r"(?:([a-z])/?\1)+", label.lower()))


def spellings(cells: Sequence[str], preferred: object = None) -> dict[str, list[str]]:
    """The labels that are spelt in several ways, under their most usual spelling."""
    uses = Counter(cell for cell in cells if cell not in BLANKS and not is_genotype(cell))
    alike: dict[str, list[str]] = {}
    for label in uses:
        alike.setdefault(words.caseless(label), []).append(label)
    return {
        max(labels, key=lambda s: (s == preferred, uses[s], not s.isupper())): labels
        for labels in alike.values()
        if len(labels) > 1
    }


def combine_factors(factors: Sequence[Column]) -> Column:
    """The combinations of these columns' levels. A sample that lacks a level has none."""
    rows = zip(*(column.cells for column in factors), strict=True)
    cells = [" / ".join(row) if BLANKS.isdisjoint(row) else "" for row in rows]
    return replace(factors[0], name=" / ".join(column.name for column in factors), cells=cells)


def recode_groups(
    factors: Sequence[Column], settings: DataSettings, notes: list[str]
) -> list[Column]:
    """The group column, or each factor, with one spelling a label and `groups` applied."""
    merged = _merged(factors, settings, notes)
    relabelled = []
    for column in factors:
        renamed = dict(merged)
        rest = [cell for cell in column.cells if cell not in renamed]
        for best, labels in spellings(rest, settings.control).items():
            renamed |= dict.fromkeys(labels, best)
            notes.append(f'{listing(labels)} were read as one group, "{best}".')
        relabelled.append(replace(column, cells=[renamed.get(c, c) for c in column.cells]))
    return relabelled


def _merged(factors: Sequence[Column], settings: DataSettings, notes: list[str]) -> dict[str, str]:
    """The group that the `groups` setting gives to each label."""
    used = dict.fromkeys(c for column in factors for c in column.cells if c not in BLANKS)
    listed = {label for labels in settings.groups.values() for label in labels}
    merged: dict[str, str] = {}
    for group, labels in settings.groups.items():
        for label in labels:
            found = [c for c in used if c == label or (same_cell(c, label) and c not in listed)]
            if not found and not (settings.keep or settings.exclude):
                raise InputError(
                    f'{factors[0].where(0)}: no sample has the label "{label}" that the setting '
                    f"groups names. {suggest(label, used)}"
                )
            for cell in found:
                if merged.setdefault(cell, group) != group:
                    raise InputError(f'Setting "groups": "{label}" is in two groups. Keep one.')
        notes.append(f'The group "{group}" is made of {listing(labels)}.')
    return merged


def choose_control(
    given: str | list[str] | None, samples: pd.DataFrame, factors: Sequence[str], notes: list[str]
) -> str | None:
    """The reference group: the one named, one whose name says so, or the first by name."""
    if "group" not in samples:
        samples = samples.assign(group=None)
    rows = samples.dropna(subset="group").drop_duplicates("group")
    levels = {
        row["group"]: [row[name] for name in factors or ["group"]]
        for row in rows.to_dict("records")
    }
    options = sorted(levels) if given is None else _named_groups(given, levels)
    if len(options) < 2:
        return None if given is None else options[0]
    by_name = True
    for n in range(len(factors) or 1):
        labels = sorted({levels[group][n] for group in options}, key=natural_order)
        level = words.CONTROL.best(labels) or _untreated(labels)
        by_name &= level is not None or len(labels) == 1
        options = [group for group in options if levels[group][n] == (level or labels[0])]
    reason = "No control was given" if given is None else "The control fits several groups"
    why = "by its name" if by_name else NO_GROUNDS
    notes.append(f'{reason}, so "{options[0]}" is the reference group, {why}.')
    return options[0]


def _untreated(labels: Sequence[str]) -> str | None:
    """The one label with a word for a control in it, or else the one that reads as none."""

    def mentions_control(label: str) -> bool:
        parts = re.findall(r"[^\W_]+", label)
        return any(part in words.CONTROL for part in (*parts, *map("".join, pairwise(parts))))

    def says_none(label: str) -> bool:
        none = r"(?i:(no|none|without|false)\b|non(?!a)|no_)|no[A-Z]|0(\.0+)?(?![\d.,])"
        negated = any(words.key(label) == f"un{words.key(other)}" for other in labels)
        return negated or bool(re.match(none, label))

    for found in (list(filter(test, labels)) for test in (mentions_control, says_none)):
        if len(found) == 1:
            return found[0]
    return None


def _named_groups(given: str | list[str], levels: Mapping[str, list[str]]) -> list[str]:
    """The group of this name, or else the groups that have these levels."""
    parts = [given] if isinstance(given, str) else given
    name = " / ".join(parts)
    found = [g for g in levels if g == name] or [g for g in levels if same_cell(g, name)][:1]
    if not found and any(len(crossed) > 1 for crossed in levels.values()):
        found = [g for g in levels if words.key(g) == words.key(name)] or [
            group
            for group, crossed in levels.items()
            if all(any(same_cell(level, part) for level in crossed) for part in parts)
        ]
    if not found:
        raise InputError(
            f'Setting "control": there is no group "{name}". '
            + (suggest(name, levels) if levels else "Name the column: columns: {group: ...}.")
        )
    return sorted(found)
