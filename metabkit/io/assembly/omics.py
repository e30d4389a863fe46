"""A second omic: matched to the samples, transformed and thinned."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.core.study import Step
from metabkit.core.wording import count, listing
from metabkit.io.assembly.design_columns import Roles, role_column
from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.cells.times import Times, parse_time, read_times
from metabkit.io.layouts.sheets import file_name, match_ids
from metabkit.io.layouts.table import Table
from metabkit.io.settings import DataSettings, Omics

_LONG_NAME = 40


def attach_omics(
    table: Table,
    options: Omics,
    samples: pd.DataFrame,
    roles: Roles,
    times: Times | None,
    settings: DataSettings,
) -> tuple[pd.DataFrame, Step]:
    """The omic with one row per sample of the study, NaN where it was not measured."""
    notes = list(table.notes)
    rows = [-1] * len(samples)
    by_design = bool(options.columns.roles()) and options.columns.sample is None
    if table.ids is not None and not by_design:
        # Numbers in an unnamed column may be times that happen to equal some of the ids.
        numbered = table.ids.name in words.COUNTER and all(map(parse_time, table.ids.cells))
        if not numbered or set(table.ids.cells) <= set(samples.index):
            rows = match_ids(list(samples.index), table.ids.cells)
    if max(rows) < 0:
        columns = _visit_columns(table, options, samples, roles, notes)
        rows = _match_visits(columns, samples, times, settings, table.decimal)
    found = np.array(rows)
    used = sorted(set(rows) - {-1})
    if spare := len(table.values) - len(used):
        notes.append(f"{count(spare, 'row')} of it matched no sample of the study.")
    values, names = _transform(table, used, options, notes)
    filled = np.full((len(samples), len(names)), np.nan)
    filled[found >= 0] = values[np.searchsorted(used, found[found >= 0])]
    labels = short_names(names)
    if labels != names:
        notes.append("Taxa are named by their lowest known rank.")
    first, *others = table.name.split(" and ")
    files = f"{file_name(first)} and others" if others else file_name(first)
    summary = (
        f"The second omic ({files}) has {count(len(table.features), 'variable')} "
        f"for {(found >= 0).sum():,} of {count(len(samples), 'sample')}."
    )
    return pd.DataFrame(filled, samples.index, labels), Step("omics", " ".join([summary, *notes]))


def _visit_columns(
    table: Table, options: Omics, samples: pd.DataFrame, roles: Roles, notes: list[str]
) -> dict[str, Column]:
    """The omic's subject and time, and its group if subjects cross over."""
    names = [column.name for column in table.fields]
    columns: dict[str, Column] = {}
    for role in ("subject", "time", "group"):
        spec = roles.get(role)
        if role not in samples:
            continue
        if (given := getattr(options.columns, role)) is not None:
            columns[role] = role_column(table, given, [True] * len(table.values))
        elif isinstance(spec, list) and all(lookup(table.fields, str(name)) for name in spec):
            columns[role] = role_column(table, spec)
        elif isinstance(spec, str) and (column := lookup(table.fields, spec)):
            columns[role] = column
        elif name := table.roles.get(role) or words.ROLES[role].best(names):
            columns[role] = table.fields[names.index(name)]
    if "subject" in samples and "subject" not in columns:
        subjects = set(samples["subject"].dropna())
        owners = [subjects & {file, *re.split(r"[-_. ]", file)} for file in table.origins]
        if owners and all(len(owner) == 1 for owner in owners):
            columns["subject"] = Column("file", [min(o) for o in owners], table.origins, axis="")
            notes.append("Each file's subject was taken from its name.")
    if "time" in samples and "time" not in columns and names[:1] == ["column 1"]:
        parsed = [parse_time(cell) for cell in table.fields[0].cells]
        if all(time and time[0] in set(samples["time"]) for time in parsed):
            columns["time"] = table.fields[0]
            notes.append("Its unnamed first column was taken as the time.")
    wanted = ["subject", "time"] if "time" in samples else ["subject"]
    if {"subject", "group"} <= set(samples) and samples.groupby("subject")[
        "group"
    ].nunique().max() > 1:
        wanted.append("group")
    if lacking := [role for role in wanted if role not in columns]:
        example = f' "{table.ids.cells[0]}"' if table.ids else ""
        raise InputError(
            f"{table.name}: no sample id{example} is one of the study's, such as "
            f'"{samples.index[0]}", and there is no {lacking[0]} to match by. Name the columns: '
            f"omics: {{columns: {{sample: ...}}}} or omics: {{columns: {{{lacking[0]}: ...}}}}."
        )
    notes.append(f"It was matched by {' and '.join(wanted)}.")
    return {role: columns[role] for role in wanted}


def _match_visits(
    columns: dict[str, Column],
    samples: pd.DataFrame,
    times: Times | None,
    settings: DataSettings,
    decimal: str | None,
) -> list[int]:
    """For each sample, the omic's row with the same cells in these columns, or -1."""
    theirs: list[Sequence[object]] = []
    mine: list[Sequence[object]] = []
    for role in columns:
        if role == "time":
            read = read_times(columns[role], settings, decimal, like=times)
            theirs.append(list(read.values.round(6)))
            mine.append(list(samples[role].round(6)))
        else:
            spell = words.caseless if role == "group" else str
            merged = {
                spell(a): b
                for b, labels in settings.groups.items()
                for a in labels
                if role == "group"
            }
            theirs.append([spell(merged.get(spell(cell), cell)) for cell in columns[role].cells])
            mine.append([spell(str(cell)) for cell in samples[role]])
    visits = [", ".join(map(str, key)) for key in zip(*theirs, strict=True)]
    *_, last = columns.values()
    Column(last.name, visits, last.places).require_unique("visit", " row")
    position = {visit: j for j, visit in enumerate(visits)}
    rows = [position.get(", ".join(map(str, key)), -1) for key in zip(*mine, strict=True)]
    if max(rows) < 0:
        raise InputError(
            f"{last.where(0)}: no sample of the study has this visit "
            f"({visits[0]}), nor that of any other row. Check omics: {{columns: ...}}."
        )
    return rows


def _transform(
    table: Table, used: list[int], options: Omics, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    raw = pd.DataFrame(table.values[used], columns=table.features)
    values = raw
    if options.transform != "none":
        if (raw < 0).any(axis=None):
            i, j = np.argwhere(raw.to_numpy() < 0)[0]
            place = table.fields[0].places[used[i]] if table.fields else table.name
            raise InputError(
                f'{place}, column "{raw.columns[j]}": {raw.iat[i, j]:g} is negative and has no '
                "logarithm. If the values are transformed already, set omics: {transform: none}."
            )
        raw = raw.where((raw > 0).any(axis=1), np.nan, axis=0)  # all zeros: nothing was measured
        present = raw.loc[:, (raw > 0).any()]
        floor = np.nanmin(present[present > 0].to_numpy(), initial=np.inf) / 2
        if (present == 0).any(axis=None):
            notes.append(f"Zeros became {floor:.3g}, half of its smallest value.")
        values = np.log(present.mask(present == 0, floor))
        if options.transform == "clr":
            values = values.sub(values.mean(axis=1), axis=0)
            notes.append("Values are centred log-ratios over all variables that occur.")
        else:
            values = values / np.log(2)
            notes.append("Values are logarithms to base 2.")
    if options.variables:
        names = list(values.columns)
        labels = short_names(list(values.columns))
        chosen = []
        for name in options.variables:
            j = words.find_name(name, names if name in names else labels)
            if j is None:
                raise InputError(f'{table.name}: no variable "{name}". {suggest(name, labels)}')
            chosen.append(names[j])
        values = values[list(dict.fromkeys(chosen))]
    varies = raw.max() > raw.min()
    unvarying = [n for n in (values if options.variables else raw) if not varies[n]]
    if unvarying and len(used) > 1:
        values = values.drop(columns=unvarying, errors="ignore")
        notes.append(f"Left out because they never vary: {listing(short_names(unvarying), 4)}.")
    if values.columns.empty:
        raise InputError(f"{table.name}: no variable of the second omic varies. Check the file.")
    if options.top is not None and options.top < values.shape[1]:
        relative = options.transform == "clr"
        score = (
            raw.div(raw.sum(axis=1), axis=0).mean()[values.columns] if relative else values.var()
        )
        values = values[score.sort_values(ascending=False, kind="stable").index[: options.top]]
        notes.append(f"The {options.top} most {'abundant' if relative else 'variable'} were kept.")
    return values.to_numpy(), list(values.columns)


def short_names(names: Sequence[str]) -> list[str]:
    """Lineages such as ``d__Bacteria;...;g__Blautia`` cut to their last ranks, still distinct."""

    def ranks(name: str) -> list[str]:
        parts = [part.strip() for part in re.split(r"[;|]", name)]
        if len(parts) < 3 or (len(name) <= _LONG_NAME and "__" not in name):
            return [name]
        bare = [re.sub(r"^(?:[a-zA-Z]|D_\d+)?__", "", part) for part in parts]
        known = [part for part in bare if part] or ["Unassigned"]
        return [*known[:-1], known[-1] + ("" if bare[-1] else " (unclassified)")]

    lineages = [ranks(name) for name in names]
    labels = [lineage[-1] for lineage in lineages]
    for depth in (2, 3):
        uses = Counter(labels)
        pairs = zip(labels, lineages, strict=True)
        labels = [label if uses[label] == 1 else " ".join(r[-depth:]) for label, r in pairs]
    uses = Counter(labels)
    seen = Counter[str]()
    for j, label in enumerate(labels):
        seen[label] += 1
        labels[j] = label if uses[label] == 1 else f"{label} #{seen[label]}"
    return labels
