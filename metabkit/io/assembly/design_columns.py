"""From the columns that describe samples to a study's design: who, when, which group."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.core.wording import listing
from metabkit.io.assembly.groups import combine_factors, is_genotype, recode_groups, spellings
from metabkit.io.cells import words
from metabkit.io.cells.column import BLANKS, Column, lookup
from metabkit.io.cells.numbers import is_number
from metabkit.io.cells.times import Times, is_time, parse_time, read_times
from metabkit.io.layouts.sheets import same_cell
from metabkit.io.layouts.table import Table, no_column, unique_name
from metabkit.io.settings import DataSettings, Derived, Role

RESERVED = ("sample", "subject", "group", "time", "dose", "qc")

Roles = Mapping[str, Role]


def column_for(table: Table, name: str, roles: Roles | None = None) -> Column:
    """The column that a setting names: one of the files', a role, "sample" or "file"."""
    found = lookup(table.fields, name)
    if roles and name in roles and (found is None or found.name != name):
        return role_column(table, roles[name])
    if found is not None:
        return found
    if table.ids is not None and words.caseless(name) in ("sample", words.caseless(table.ids.name)):
        return table.ids
    if name == "file" and table.origins:
        return Column("file", table.origins, table.origins, axis="")
    if lookup(table.annotations, name) is not None:
        raise InputError(
            f'{table.name}: the column "{name}" describes the features, and not the samples. To '
            f"choose features by it, set keep_features: {{{name}: [...]}}."
        )
    known = [column.name for column in table.fields]
    # A misspelt column of numbers has been read as a feature.
    known += difflib.get_close_matches(name, table.features, n=1, cutoff=0.7)
    raise no_column(table.name, name, known)


def role_column(table: Table, spec: Role, needed: Sequence[bool] | None = None) -> Column:
    """The cells of a design column. A pattern must match in the `needed` samples."""
    if isinstance(spec, str):
        return column_for(table, spec)
    if isinstance(spec, list):
        return combine_factors([role_column(table, factor, needed) for factor in spec])
    column = column_for(table, spec.source)
    if spec.pattern is None:
        return column
    matches = [re.search(spec.pattern, cell) for cell in column.cells]
    for i, found in enumerate(matches):
        if found is None and needed is not None and needed[i]:
            raise InputError(
                f"{column.where(i)}: the pattern '{spec.pattern}' does not match "
                f'"{column.cells[i]}". Change the pattern, or leave the sample out with keep.'
            )
    return replace(column, cells=[(m[min(1, m.re.groups)] or "") if m else "" for m in matches])


def guess_roles(table: Table, settings: DataSettings, taken: Sequence[str] = ()) -> dict[str, str]:
    """The columns that are, by their names and cells, subject, time, group and dose."""
    roles = dict(table.roles)
    fields = table.fields
    size = len(table.values)
    if (types := table.sample_types()) and "sample" in types.cells:
        rows = [i for i, kind in enumerate(types.cells) if kind == "sample"]
        fields = [column.take(rows) for column in fields]
        size = len(rows)
    free = {
        column.name: column
        for column in fields
        if not BLANKS.issuperset(column.cells) and words.find_name(column.name, taken) is None
    }

    def levels(name: str) -> int:
        return len(set(free[name].cells) - BLANKS)

    def fits(role: str, name: str) -> bool:
        if name in roles.values():
            return False
        if role == "dose":
            return free[name].typed(table.decimal).dtype.kind == "f"
        if role == "time":
            cells = set(free[name].cells) - BLANKS
            return sum(is_time(cell, settings) for cell in cells) > len(cells) / 2
        return True

    for role, kind in words.ROLES.items():
        name = kind.best(name for name in free if name in kind and fits(role, name))
        if name is not None:
            roles.setdefault(role, name)
    timed = [name for name in free if _counts_time(name) and fits("time", name)]
    if "time" not in roles and len(timed) == 1 and levels(timed[0]) > 1:
        roles["time"] = timed[0]
    rest = [name for name in free if name not in roles.values()]
    if "subject" not in roles and "time" in roles:
        ids = [n for n in rest if words.key(n) in ("id", "name") and 1 < levels(n) < size]
        roles |= {"subject": ids[0]} if ids else {}
    if "time" not in roles and "subject" in roles and levels(roles["subject"]) < size:
        for name in (name for name in rest if words.key(name) == "age"):
            if len(set(zip(free[roles["subject"]].cells, free[name].cells, strict=True))) == size:
                roles["time"] = name
    if "time" in roles and "group" in roles and "group" not in table.roles:
        # A label that only some visit has, such as Baseline, is a phase and no treatment.
        def spans_times(name: str) -> bool:
            visits = set(zip(free[name].cells, free[roles["time"]].cells, strict=True))
            return min(Counter(g for g, t in visits if g and t).values(), default=0) > 1

        options = [n for n in (roles["group"], *rest) if n in words.GROUP and spans_times(n)]
        roles["group"] = words.GROUP.best(options) or roles["group"]
    if "group" not in roles:
        labels = [
            name
            for name in rest
            if name not in words.DESIGN
            and name not in words.TECHNICAL
            and not any(re.search(r"\d\d:\d\d", cell) for cell in free[name].cells[:20])
            and name not in roles.values()
            and 1 < levels(name) <= size / 2
        ]
        if len(labels) == 1:
            roles["group"] = labels[0]
    return roles


def _counts_time(name: str) -> bool:
    """Whether a name such as Sowing day is a time of the study, and not of the laboratory."""
    *start, last = re.split(r"[\s_.]+", name.casefold())
    technical = re.search(
        r"run|analy|batch|extract|inject|acqui|prep|measur|birth", " ".join(start)
    )
    return bool(start and not technical and re.fullmatch(r"(hour|day|week|month)s?", last))


def chosen_by(
    table: Table,
    setting: str,
    wanted: Mapping[str, list[str]],
    roles: Roles,
    qc: np.ndarray | None = None,
) -> list[np.ndarray]:
    """For each column of `keep` or `qc`, which samples have one of its values.

    A pooled QC has no time or group to be chosen by, so it passes where its cell is blank.
    """
    masks = []
    for name, values in wanted.items():
        column = column_for(table, name, roles)
        cells = list(dict.fromkeys(column.cells))
        timed = name == "time" or roles.get("time") == name or name in words.TIME
        hits: set[str] = set()
        for value in values:
            found = {c for c in cells if same_cell(c, value) or (timed and _same_time(c, value))}
            if value in cells and (column is table.ids or is_genotype(value)):
                found = {value}
            if not found:
                raise InputError(
                    f'{table.name}, column "{column.name}": no sample has the value "{value}" '
                    f"that the setting {setting} names. {suggest(value, filter(None, cells))}"
                )
            hits |= found
        exempt = False if qc is None else qc & pd.isna(column.text())
        masks.append(np.array([cell in hits for cell in column.cells]) | exempt)
    return masks


def _same_time(cell: str, value: str) -> bool:
    a = parse_time(cell)
    b = parse_time(value)
    return a is not None and b is not None and a[0] == b[0] and (b[1] in ("", a[1]) or not a[0])


@dataclass
class DesignColumns:
    """The canonical columns, the columns that they came from, and the times as read."""

    frame: pd.DataFrame
    used: list[Column]
    times: Times | None
    notes: list[str]
    factors: tuple[str, ...]  # the columns of `frame` whose combinations are the groups


def read_design(
    table: Table, roles: Roles, qc: np.ndarray | None, settings: DataSettings
) -> DesignColumns:
    """The design columns. Pooled QCs need no subject, time or dose."""
    needed = [True] * len(table.values) if qc is None else list(~qc)
    columns = {role: role_column(table, spec, needed) for role, spec in roles.items()}
    data: dict[str, np.ndarray] = {}
    notes: list[str] = []
    times = None
    group = roles.get("group")
    factors: dict[str, Column] = {}
    for spec in group if isinstance(group, list) else ():
        factor = role_column(table, spec, needed)
        if isinstance(spec, Derived):  # named by its levels, as in WT or KO
            name = " or ".join(list(dict.fromkeys(filter(None, sorted(factor.cells))))[:3])
        else:
            name = f"{spec} (file)" if spec in RESERVED else spec
        factors[unique_name(name, factors)] = factor
    levels: list[Column] = []
    if (subjects := columns.get("subject")) is not None:
        data["subject"] = subjects.text()
        unnamed = pd.isna(data["subject"]) & needed
        others = pd.Series(data["subject"][~unnamed & needed])
        if table.ids and 0 < unnamed.sum() < len(others) and others.is_unique:
            alone = table.ids.take(np.flatnonzero(unnamed)).cells
            data["subject"][unnamed] = alone
            notes.append(
                f"No subject is given for {listing(alone, 4)}. Like every other sample, each is "
                "taken to have a subject to itself."
            )
        folded = Counter(map(words.caseless, set(subjects.cells)))
        if alike := sorted({cell for cell in subjects.cells if folded[words.caseless(cell)] > 1}):
            notes.append(f"The subjects {listing(alike)} differ only in case and are kept apart.")
    if "group" in columns:
        levels = recode_groups(list(factors.values()) or [columns["group"]], settings, notes)
        data["group"] = combine_factors(levels).text()
    if (column := columns.get("time")) is not None:
        pairs = zip(column.cells, needed, strict=True)
        cells = [cell if need or is_number(cell) else "" for cell, need in pairs]
        who = subjects.cells if subjects else None
        if who and settings.subjects_within_groups and "group" in data:
            who = list(map(str, zip(data["group"], who, strict=True)))
        times = read_times(replace(column, cells=cells), settings, table.decimal, who)
        data["time"] = times.values
        notes += times.notes
    if (column := columns.get("dose")) is not None:
        doses = column.floats(table.decimal)
        for i, dose in enumerate(doses):
            if dose is None and needed[i]:
                raise InputError(
                    f'{column.where(i)}: "{column.cells[i]}" is not a dose. Write a plain number, '
                    "in one unit throughout."
                )
        data["dose"] = np.array(doses, dtype=float)
    for role, values in data.items():
        if blank := [i for i in np.flatnonzero(pd.isna(values)).tolist() if needed[i]]:
            ids = table.ids.take(blank).cells if table.ids else [f"sample {i + 1}" for i in blank]
            notes.append(f"No {role} is given for {listing(ids, 4)}.")
    if qc is not None:
        data["qc"] = qc
    data |= {name: column.text() for name, column in zip(factors, levels, strict=False)}
    # A column stays beside its role if the role holds less than it did.
    whole = [
        r for r, s in roles.items() if isinstance(s, str) and (r != "group" or not settings.groups)
    ]
    frame = pd.DataFrame(data, index=range(len(table.values)))
    used = [*(columns[role] for role in whole), *factors.values()]
    return DesignColumns(frame, used, times, notes, tuple(factors))


def nest_subjects(samples: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Tell apart the subjects that have the same id in different groups."""
    if lacking := [role for role in ("subject", "group") if role not in samples]:
        raise InputError(
            f'Setting "subjects_within_groups": there is no {lacking[0]} column. Name it, '
            f"columns: {{{lacking[0]}: ...}}, or leave the setting out."
        )
    known = samples[["subject", "group"]].dropna()
    if not known.drop_duplicates().duplicated("subject").any():
        return samples
    nested = known["group"] + ": " + known["subject"]
    notes.append(f'Subject ids start again in each group, so they read "{nested.iloc[0]}".')
    return samples.assign(subject=samples["subject"].mask(samples.index.isin(known.index), nested))


def make_ids(table: Table, roles: Roles) -> Column:
    """Ids for samples that have none: subject, group and time if these tell them apart."""
    parts = {
        r: role_column(table, roles[r]).cells for r in ("subject", "group", "time") if r in roles
    }
    if groups := parts.get("group"):
        usual = {label: best for best, labels in spellings(groups).items() for label in labels}
        parts["group"] = [usual.get(label, label) for label in groups]
    size = len(table.values)
    cells = ["_".join(filter(None, row)) for row in zip(*parts.values(), strict=True)]
    if len(set(cells) - {""}) < size:
        cells = [f"sample_{n}" for n in range(1, size + 1)]
    places = table.fields[0].places if table.fields else [table.name] * size
    return Column("", cells, places, axis="")


def other_columns(table: Table, design: DesignColumns, named: Sequence[str]) -> list[Column]:
    """The columns that a study keeps beside its design, named as the study file spells them."""
    spelt: dict[Column, list[str]] = {}
    for name in dict.fromkeys(named):
        if name not in design.frame and name != "sample":
            column = column_for(table, name)
            if name in RESERVED:
                raise InputError(
                    f'{table.name}, column "{name}": this name is kept for the design. Name it '
                    f"under columns: {{{name}: {name}}}, or rename it in the file."
                )
            spelt.setdefault(column, []).append(name)
    kept: list[Column] = []
    for column in dict.fromkeys(filter(None, (*table.fields, table.ids))):
        if column in spelt:
            kept += [replace(column, name=name) for name in spelt[column]]
        elif column in (*design.used, table.ids):
            continue
        elif column.name in RESERVED:
            name = unique_name(f"{column.name} (file)", (c.name for c in table.fields))
            design.notes.append(f'The column "{column.name}" has no role and is kept as "{name}".')
            kept.append(replace(column, name=name))
        else:
            kept.append(column)
    return kept
