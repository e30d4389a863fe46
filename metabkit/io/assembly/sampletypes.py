"""Injections that are not study samples: pooled QCs, blanks, standards and calibrators."""

import numpy as np
import pandas as pd

from metabkit.core.study import Step
from metabkit.core.wording import count, listing
from metabkit.io.assembly.design_columns import Roles, chosen_by, role_column
from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.layouts.table import Table
from metabkit.io.settings import DataSettings

_TECHNICAL = ("blank", "standard", "calibrator")
# Also the names of diets, vehicles, doses and genotypes.
_AMBIGUOUS = words.Words("standard|std|pbs|solvent|zero|cc|cal")
_UNLIKE = 4  # the typical fold difference from the other samples


def pooled_qcs(
    table: Table, settings: DataSettings, roles: Roles, notes: list[str]
) -> np.ndarray | None:
    """Which samples are pooled QCs: by the `qc` setting, a column of flags, or their labels."""
    if settings.qc:
        return np.logical_or.reduce(chosen_by(table, "qc", settings.qc, roles))
    flags = lookup(table.fields, "qc")
    if flags is not None and {c.lower() for c in flags.cells} <= {"true", "false", "0", "1"}:
        table.fields = [column for column in table.fields if column is not flags]
        notes.append(f'The column "{flags.name}" marks the pooled QCs.')
        return np.array([cell.lower() in ("true", "1") for cell in flags.cells])
    guessing = not settings.columns.roles()
    groups = role_column(table, roles["group"]).text() if "group" in roles else None
    for column in table.fields:
        if column.name in words.TYPE or (guessing and column.name == roles.get("group")):
            kinds = list(map(words.sample_type, column.cells))
            if (types := table.sample_types()) and types.name == column.name:
                kinds = types.cells  # of a kit's several QC levels, one is the pool
            labels = sorted(
                {c for c, kind in zip(column.cells, kinds, strict=True) if kind == "QC"}
            )
            found = np.isin(column.cells, labels)
            grouped = () if guessing or groups is None else set(groups[found & pd.notna(groups)])
            if any(words.sample_type(group) != "QC" for group in grouped):
                continue
            if labels and not found.all() and settings.control not in labels:
                notes.append(f'Guessed: {listing(labels)} in "{column.name}" marks pooled QCs.')
                return found
    assert table.ids is not None
    found = (_types_by_id(table, roles) == "QC") & ~_asked_for(table, settings, roles)
    if not found.any() or found.mean() > 0.5:
        return None
    notes.append(f"Guessed from their ids: {listing(np.array(table.ids.cells)[found], 4)} are QCs.")
    return found


def qc_setting(table: Table, qc: np.ndarray | None) -> dict[str, dict[str, list[str]]]:
    """Once a column is named, QCs are no longer guessed from the groups, so they are named too."""
    for column in table.fields if qc is not None and qc.any() else ():
        labels = sorted(set(np.array(column.cells)[qc].tolist()))
        named_so = all(words.sample_type(label) == "QC" for label in labels)
        if named_so and column is not table.ids and (np.isin(column.cells, labels) == qc).all():
            return {"qc": {column.name: labels}}
    return {}


def _types_by_id(table: Table, roles: Roles) -> np.ndarray:
    """Each sample's type by its id, unless the design gives it a place in the study."""
    assert table.ids is not None
    labels = [c.cells for c in table.fields if c.name in words.SAMPLE or c.name == "Label"]
    names = pd.Series(map(" ".join, zip(table.ids.cells, *labels, strict=True)), dtype=object)
    kinds = pd.Series(map(words.type_in_id, table.ids.cells), dtype=object)
    kinds = kinds.where(kinds != "sample", names.map(words.type_in_id))
    design = pd.DataFrame({role: role_column(table, spec).text() for role, spec in roles.items()})
    design = design.reindex(kinds.index)
    unplaced = design.filter(["subject", "time"]).isna().any(axis=1)
    plain = kinds.isin(["blank", "QC"])
    if "group" not in design:
        return kinds.where(
            unplaced | (kinds == "blank") | (plain & design.empty), "sample"
        ).to_numpy()
    # A group that holds nothing but blanks and QCs is no group. Pool_1 may be a study's own.
    plain &= ~names.str.match("(?i)(?!.*qc).*pool")
    ungrouped = design["group"].isna() | plain.groupby(design["group"].fillna("")).transform("all")
    return kinds.where(ungrouped, "sample").to_numpy()


def set_aside(
    table: Table, settings: DataSettings, roles: Roles, candidates: np.ndarray
) -> tuple[np.ndarray, list[Step]]:
    """Which of the `candidates` are blanks, standards or calibrators, and a step that lists them.

    A label that `control`, `groups` or `keep` names is a study's own, whatever it is.
    """
    assert table.ids is not None
    kinds = np.full(len(table.values), "sample", dtype=object)
    if (types := table.sample_types()) is not None:
        kinds[:] = types.cells
    design = {role: role_column(table, spec) for role, spec in roles.items()}
    blank = {role: pd.isna(column.text()) for role, column in design.items()}
    undesigned = np.zeros(len(kinds), dtype=bool)
    for role in {"subject", "time"} & set(blank):
        undesigned |= blank[role]
    if "group" in design:
        by_label = _by_label(table, design["group"], undesigned)
        kinds = np.where(kinds == "sample", by_label, kinds)
    kinds = np.where(kinds == "sample", _types_by_id(table, roles), kinds)
    aside = np.isin(kinds, _TECHNICAL) & candidates & ~_asked_for(table, settings, roles)
    if not aside.any() or np.array_equal(aside, candidates):
        return np.zeros_like(aside), []
    found = pd.Series(kinds, table.ids.cells)[aside]
    parts = [
        f"{count(len(ids), str(k))} ({listing(ids.index, 4)})" for k, ids in found.groupby(found)
    ]
    summary = (
        f"Set aside {' and '.join(parts)}. If these are study samples, name their label under "
        "control, groups or keep."
    )
    reasons = {str(name): f"a {kind}, not a study sample" for name, kind in found.items()}
    return aside, [Step("set aside", summary, dropped_samples=reasons)]


def _by_label(table: Table, group: Column, undesigned: np.ndarray) -> list[str]:
    """Each sample's type by its group. A label such as Standard needs more than its name."""
    kinds = {label: words.sample_type(label) for label in set(group.cells) - {""}}
    doubtful = [label for label in kinds if label in _AMBIGUOUS]
    plain = [kind for label, kind in kinds.items() if label not in doubtful]
    among_blanks = "blank" in plain and plain.count("sample") > 1
    others = np.array([kinds.get(cell) == "sample" for cell in group.cells])
    for label in doubtful:
        members = np.array(group.cells) == label
        lacks_design = undesigned[members].all() and not undesigned[others].all()
        if not (
            among_blanks or lacks_design or _unlike(table.values[members], table.values[others])
        ):
            kinds[label] = "sample"
    return [kinds.get(cell, "sample") for cell in group.cells]


def _unlike(members: np.ndarray, others: np.ndarray) -> bool:
    """Whether most features are absent from these samples, or far from their usual level."""
    if not len(others):
        return False
    level, usual = (np.median(np.nan_to_num(part), axis=0) for part in (members, others))
    ratio = level[usual > 0] / usual[usual > 0]
    far = (ratio > _UNLIKE) | (ratio < 1 / _UNLIKE)
    return not (others < 0).any() and len(far) > 4 and bool(far.mean() > 0.75)


def _asked_for(table: Table, settings: DataSettings, roles: Roles) -> np.ndarray:
    control = settings.control if isinstance(settings.control, list) else [settings.control]
    lists = (control, *settings.groups.values(), *settings.keep.values())
    named = {words.caseless(label) for labels in lists for label in labels if label}
    named = {label for label in named if words.type_in_id(label) != "sample"}
    asked = np.zeros(len(table.values), dtype=bool)
    groups = [role_column(table, roles["group"])] if "group" in roles else []
    for column in filter(None, (*table.fields, *groups, table.ids)) if named else ():
        asked |= [words.caseless(cell) in named for cell in column.cells]
    return asked
