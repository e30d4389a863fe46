"""Joining sample and feature sheets to measurements, by id and never by position."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from metabkit.core.errors import InputError, suggest
from metabkit.core.wording import count, listing
from metabkit.io.cells import words
from metabkit.io.cells.grid import Grid
from metabkit.io.cells.numbers import is_number, to_number
from metabkit.io.layouts.header import find_body
from metabkit.io.layouts.table import Column, Table, lookup, unique_name

_QUALIFIED = re.compile(r"(?:Factor Value|Characteristics|Parameter Value) ?\[(.*)\]", re.I)
_PLUMBING = re.compile(r"(Term Source REF|Term Accession Number|Protocol REF)( \(\d+\))?", re.I)


def _as_r_name(name: str) -> str:
    """A name after R has made it syntactic, which also covers names that lost their punctuation."""
    name = re.sub(r"[^\w]|_", ".", name.casefold())
    return re.sub(r"^x(?=[\d.])", "", name)


# MZmine writes its processing steps after the file's name: a.mzML filtered.
_PROCESSED_FILE = re.compile(words.RAW_FILE.pattern.removesuffix("$") + "( .*)?$")
_ION_MODE = re.compile(r"[-_. ](esi)?(pos|neg)([ai]tive)?(?![a-z])|^(pos|neg)([ai]tive)?[-_. ]")
_SPELLINGS: list[Callable[[str], str]] = [
    str,
    words.caseless,
    lambda name: _PROCESSED_FILE.sub("", words.caseless(name)),
    _as_r_name,
    lambda name: _ION_MODE.sub("", _PROCESSED_FILE.sub("", words.caseless(name))),
]


def match_ids(wanted: Sequence[str], offered: Sequence[str]) -> list[int]:
    """The position of each wanted id among those offered, or -1. Only one-to-one matches count."""
    found = [-1] * len(wanted)
    for spelling in _SPELLINGS:
        taken = set(found)
        sides: list[dict[str, list[int]]] = [{}, {}]
        for i, name in enumerate(wanted):
            if found[i] < 0:
                sides[0].setdefault(spelling(name), []).append(i)
        if not sides[0]:
            break
        for j, name in enumerate(offered):
            if j not in taken and name:
                sides[1].setdefault(spelling(name), []).append(j)
        for name, mine in sides[0].items():
            theirs = sides[1].get(name, [])
            if theirs and (spelling is str or len(mine) == len(theirs) == 1):
                for i in mine:
                    found[i] = theirs[0]
    return found


def unmatched(offered: Sequence[str], rows: Sequence[int]) -> list[str]:
    """The offered ids that `match_ids` did not use."""
    used = set(rows)
    return [cell for j, cell in enumerate(offered) if cell and j not in used]


def pick_sheet(grids: Mapping[str, Grid], name: str, path: object) -> Grid:
    """The worksheet of this name."""
    if (position := words.find_name(name, list(grids))) is None:
        hint = suggest(name, grids) if "" not in grids else "It is not a workbook."
        raise InputError(f'{path} has no sheet "{name}" with content. {hint}')
    return list(grids.values())[position]


def sheet_notes(grids: Mapping[str, Grid], used: Sequence[str]) -> list[str]:
    """What became of each worksheet. The first of `used` gave the values."""
    notes = [f'The values are those of the sheet "{used[0]}".']
    notes += [f'The sheet "{name}" was joined to them.' for name in used[1:]]
    if rest := [name for name in grids if name not in used]:
        notes.append(f"Not read as measurements: {listing(rest)} (sheet chooses another).")
    return notes


def read_sheet(grid: Grid) -> list[Column]:
    """The columns of a sheet."""
    body = find_body(grid, ragged=grid.delimiter == "\t")
    return _tidy_isa(body.columns(body.positions))


def _tidy_isa(columns: Sequence[Column]) -> list[Column]:
    """An ISA sheet with ``Factor Value[Dose]`` as ``Dose`` and no ontology references."""
    if not any(_PLUMBING.fullmatch(column.name) for column in columns):
        return list(columns)
    kept: list[Column] = []
    for column in columns:
        if _PLUMBING.fullmatch(column.name) or not any(column.cells):
            continue
        name = found[1] if (found := _QUALIFIED.fullmatch(column.name)) else column.name
        if kept and re.fullmatch(r"Unit( \(\d+\))?", name):
            last = kept[-1]
            if last.name in words.TIME and len(set(column.cells) - {""}) > 1:
                cells = [f"{a} {b}".strip() for a, b in zip(last.cells, column.cells, strict=True)]
                kept[-1] = replace(last, cells=cells)
            name = f"{last.name} unit"
        kept.append(replace(column, name=unique_name(name, (other.name for other in kept))))
    return kept


def key_column(
    sheet: Sequence[Column], ids: Sequence[str], kind: words.Words
) -> tuple[Column, int]:
    """The column that holds most of these ids, and how many."""
    wanted = {spelling: set(map(spelling, ids)) for spelling in _SPELLINGS[2:]}

    def score(column: Column) -> tuple[int, int, bool]:
        cells = set(column.cells)
        loose = max(len(names & set(map(spelling, cells))) for spelling, names in wanted.items())
        return loose, len(cells.intersection(ids)), column.name in kind

    # Small numbers turn up in any column of counts, so they match only a column meant as an id.
    if all(name.isdigit() for name in ids):
        named = [c for c in sheet if c.name in kind or words.key(c.name).endswith(("id", "name"))]
        sheet = named + [c for c in sheet[:1] if not any(c.name in kind for c in named)]
    best = max(sheet, key=score)
    return best, score(best)[0]


def _respelt(kind: str, wanted: Sequence[str], key: Column, rows: Sequence[int]) -> list[str]:
    pairs = [(a, key.cells[j]) for a, j in zip(wanted, rows, strict=True) if j >= 0]
    pairs = [pair for pair in pairs if pair[0] != pair[1]]
    if not pairs:
        return []
    return [
        f"{count(len(pairs), kind)} matched despite another spelling, such as "
        f'"{pairs[0][0]}" and "{pairs[0][1]}".'
    ]


def same_cell(a: str, b: str) -> bool:
    """Whether two cells say the same, apart from letter case and the writing of numbers."""
    if words.caseless(a) == words.caseless(b):
        return True
    readings = [{to_number(cell, mark) for mark in ".,"} - {None} for cell in (a, b)]
    return is_number(a) and bool(readings[0] & readings[1])


def _add(existing: list[Column], new: Sequence[Column], name: str, notes: list[str]) -> None:
    """Add a sheet's columns. Where both have a column, the sheet's takes the name."""
    for column in new:
        old = lookup(existing, column.name)
        if old is not None and all(map(same_cell, old.cells, column.cells)):
            continue
        if old is not None:
            renamed = unique_name(f"{old.name} (data)", (c.name for c in existing))
            existing[existing.index(old)] = replace(old, name=renamed)
            notes.append(
                f'"{column.name}" differs between the data and {name}. The sheet\'s is used, and '
                f'the other is kept as "{renamed}".'
            )
        existing.append(column)


def join_samples(
    table: Table,
    sheet: Sequence[Column],
    name: str,
    *,
    key: Column | None = None,
    subject: str | None = None,
) -> None:
    """Add a sample sheet's columns to a table. Every sample must be in the sheet, once.

    A sheet without sample ids may have a row per subject instead; `subject` names their column.
    """
    ids = table.ids
    kind = "sample"
    if ids is not None and key is None:
        key, shared = key_column(sheet, ids.cells, words.SAMPLE)
        # A laboratory's export has its own ids first, and its client's in another column.
        for other in () if shared else table.fields:
            if re.search("sample|client", other.name, re.I) and len(set(other.cells)) == len(
                ids.cells
            ):
                found, shared = key_column(sheet, other.cells, words.SAMPLE)
                if shared := shared == len(ids.cells) and found.name in words.SAMPLE:
                    ids = other
                    key = found
                    break
        key = key if shared else None
    subject = (
        subject or table.roles.get("subject") or words.SUBJECT.best(c.name for c in table.fields)
    )
    if key is None and (subjects := lookup(table.fields, subject or "")):
        found, shared = key_column(sheet, subjects.cells, words.SUBJECT)
        if shared and (ids is None or len(set(found.cells)) == len(found.cells)):
            ids = subjects
            key = found
            kind = "subject"
            table.notes.append(f"{file_name(name)} was joined by subject.")
    if ids is None:
        raise InputError(
            f"{table.name} has no sample ids by which to join {name}. Name their column: "
            "columns: {sample: ...}."
        )
    key = key or lookup(sheet, ids.name or "sample") or sheet[0]
    rows = match_ids(ids.cells, key.cells)
    # Sheets often leave out the blanks and the pooled QCs.
    absent = [i for i, j in enumerate(rows) if j < 0 and words.type_in_id(ids.cells[i]) == "sample"]
    if absent := absent or ([0] if max(rows) < 0 else []):
        spare = unmatched(key.cells, rows)
        sample = ids.cells[absent[0]]
        zeros = [cell for cell in spare if cell.lstrip("0") == sample.lstrip("0")]
        message = f'{ids.where(absent[0])}: {kind} "{sample}" is not in {name}, column "{key.name}"'
        if len(absent) > 1:
            message += f" (nor are {len(absent) - 1:,} more)"
        message += ". Add a row for it there, or correct the id."
        if kind == "sample":
            message += " If it is no sample, list it under columns: {other: [...]}."
        raise InputError(f"{message} {suggest(sample, zeros or spare)}" if spare else message)
    used = {key.cells[j] for j in rows if j >= 0}
    key.take(j for j, cell in enumerate(key.cells) if cell in used).require_unique(f"{kind} id")
    table.notes += _respelt(f"{kind} id", ids.cells, key, rows)
    if spare := [cell for cell in key.cells if cell and cell not in used]:
        table.notes.append(f"In {file_name(name)} but without measurements: {listing(spare, 4)}.")
        table.dropped |= dict.fromkeys(spare, f"in {file_name(name)} but not in the data")
    _add(table.fields, [c.take(rows) for c in sheet if c is not key], file_name(name), table.notes)
    if not ids.name:
        table.ids = replace(ids, name=key.name)
    elif lookup(table.fields, key.name) is None and words.caseless(key.name) != words.caseless(
        ids.name
    ):
        table.fields.append(key.take(rows))


def join_features(table: Table, sheet: Sequence[Column], name: str) -> None:
    """Add a feature sheet's columns to a table. Features that it lacks get no annotation."""
    names = table.features
    if table.sources:  # a name that several files share was given its file's name as well
        pairs = zip(names, table.sources, strict=True)
        names = [feature.removesuffix(f" ({source})") for feature, source in pairs]
    key, shared = key_column(sheet, names, words.FEATURE)
    if not shared:
        raise InputError(
            f"{name}: no column holds the names of the features, such as {listing(names[:3])}. "
            "Add a column that does."
        )
    rows = match_ids(names, key.cells)
    used = {key.cells[j] for j in rows if j >= 0}
    first: dict[str, int] = {}
    for j, cell in enumerate(key.cells):
        i = first.setdefault(cell, j)
        if cell in used and any(c.cells[i] != c.cells[j] for c in sheet):
            key.take([i, j]).require_unique("feature name", " name, or merge the rows")
    table.notes += _respelt("feature name", names, key, rows)
    if absent := [feature for feature, j in zip(names, rows, strict=True) if j < 0]:
        table.notes.append(
            f"{file_name(name)} does not annotate {count(len(absent), 'feature')}: "
            f"{listing(absent, 4)}."
        )
    # The key stays if it is a database id, by which pathways may be matched.
    columns = [c.take(rows) for c in sheet if c is not key or c.name in words.CHEMISTRY]
    _add(table.annotations, columns, file_name(name), table.notes)


def file_name(name: str) -> str:
    """A file's name without its folder, for sentences that reports repeat."""
    file, comma, sheet = name.partition(', sheet "')
    return re.split(r"[/\\]", file)[-1] + comma + sheet
