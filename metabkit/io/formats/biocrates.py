"""Exports of Biocrates' MetIDQ and WebIDQ."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from metabkit.core.study import Caution
from metabkit.core.wording import listing
from metabkit.io.cells import words
from metabkit.io.cells.column import Column, as_text, lookup
from metabkit.io.cells.grid import Grid, clean
from metabkit.io.cells.numbers import decimal_mark
from metabkit.io.formats.recognise import header_with
from metabkit.io.layouts.header import Body, find_body
from metabkit.io.layouts.rows import from_rows, surely_design
from metabkit.io.layouts.table import ReadRequest, Table

_OF_SAMPLE = words.Words(
    "(plate|sample)barcode|sample(type|identification|description|volume)|submissionname",
    "collectiondate|species|material|op|orginfo|plate(productionno|note)|wellposition",
    "(run|injection)number|measurementtime",
)
_LIMIT = re.compile(r"(LOD|LLOQ|ULOQ)\b", re.I)
_ABOVE = "> ULOQ"
_NO_VALUE = (
    *(_ABOVE, "∞", "-∞", "Inf", "-Inf", "Infinity", "-Infinity", "Invalid", "Missing measurement"),
    *("No Intercept", "No Interception", "ISTD Out of Range", "STD/QC < Limit", "STD/QC > Limit"),
)


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """A row for each well. Rows without a sample give the class and each plate's limits."""
    header = header_with(
        grid, "platebarcode|measurementtime|submissionname", "samplebarcode|sampleidentification"
    )
    if header is None:
        return None
    body = find_body(grid, grid.numbers[header], ragged=True)
    corner = _corner(body)
    labels = _labels(body, corner)
    body = body.without(list(labels))
    positions, statuses, added = _metabolites(body, corner, request)
    fields = body.columns([j for j in body.positions if j <= corner or j in added])
    rows = [body.across(i, positions, label) for i, label in labels.items()]
    features = body.heading(positions)
    annotations = [row for row in rows if not _LIMIT.match(row.name)]
    plates = lookup(fields, "Plate Bar Code")
    stated = {}
    for name in ("LOD", "LLOQ", "ULOQ"):
        if (limits := _limits(rows, name, plates, len(body.rows))) is not None:
            stated[name.replace("LLOQ", "LOQ")] = limits
            highest = list(map(as_text, np.fmax.reduce(limits)))
            annotations.append(replace(features, name=name, cells=highest))
    titles = [*grid.row(0)[:1], *filter(_LIMIT.match, labels.values())]
    if unit := re.search(r"\[([^\]]+/[^\]]+|.?M)\]", " ".join(titles)):
        annotations.append(replace(features, name="Unit", cells=[unit[1]] * len(positions)))
    kind = "a Biocrates export"
    ids = _ids(fields)
    request = request.also_missing(_NO_VALUE)
    table = from_rows(body, request, kind, features, positions, fields, ids, annotations, stated)
    by_name = dict(zip(features.cells, positions, strict=True))
    _apply_statuses(table, body, by_name, statuses, stated.get("LOD"))
    return table


def _labels(body: Body, corner: int) -> dict[int, str]:
    """The rows that hold no sample, only a label in front of their cells."""
    labels = {}
    for i in body.rows:
        front = list(map(clean, body.grid.raw(i, corner + 1)[: corner + 1]))
        filled = [cell for cell in front if cell]
        label = filled[0] if filled else f"row {body.grid.numbers[i]}"
        is_id = len(filled) == 1 and body.names[front.index(label)] in words.SAMPLE
        if len(filled) < 2 and (not is_id or label == "Class" or _LIMIT.match(label)):
            labels[i] = label
    return labels


def _corner(body: Body) -> int:
    """The last column that describes the samples. The labels of the other rows stand in it."""
    for row in map(body.grid.row, body.rows[:8]):
        j = next(j for j, cell in enumerate(row) if cell)
        if j and (row[j] == "Class" or _LIMIT.match(row[j])):
            return j
    return max(j for j in body.positions[:100] if body.names[j] in _OF_SAMPLE)


def _metabolites(
    body: Body, corner: int, request: ReadRequest
) -> tuple[list[int], dict[str, int], list[int]]:
    """The columns of values, those of their statuses, and those that someone added by hand."""
    positions = list[int]()
    statuses = {}
    added = []
    measured = request.options.columns.measured
    for j in (j for j in body.positions if j > corner):
        name = body.names[j]
        last = body.names[positions[-1]] if positions else ""
        if name.lower() == f"{last} status".lower():
            statuses[last] = j
        elif last and name.startswith(f"{last} ") and name.endswith("]"):
            continue  # an intensity or an accuracy of the same metabolite
        elif name in words.DESIGN and name not in measured and surely_design(name, body.probe[j]):
            added.append(j)
            body.notes.append(f'Taken to describe the samples, so not read as a feature: "{name}".')
        else:
            positions.append(j)
    return positions, statuses, added


def _ids(fields: list[Column]) -> Column:
    """Sample Identification, which blanks lack, and else the bar code."""
    named = [
        c
        for name in ("sampleidentification", "samplebarcode", "sampletype")
        for c in fields
        if words.key(c.name) == name
    ]
    cells = [next(filter(None, row), "") for row in zip(*(c.cells for c in named), strict=True)]
    fields[fields.index(named[0])] = ids = replace(named[0], cells=cells)
    return ids


def _limits(
    rows: Sequence[Column], name: str, plates: Column | None, size: int
) -> np.ndarray | None:
    """Samples × features. A plate's own limit comes before the kit's, and 0 means none."""
    found = np.full((size, len(rows[0].cells)), np.nan) if rows else None
    rows = [row for row in rows if row.name.upper().startswith(name)]
    if found is None or not rows:
        return None
    mark = decimal_mark(cell for row in rows for cell in row.cells) or "."
    for any_plate, from_kit in product((False, True), repeat=2):
        limits = np.full_like(found, np.nan)
        for row in (row for row in rows if ("from OP" in row.name) == from_kit):
            values = np.array(row.floats(mark), dtype=float)
            plate = re.search(r"\d{4,}", row.name)
            on_plate = (
                [any_plate or not plate or plate[0] in c for c in plates.cells]
                if plates
                else slice(None)
            )
            limits[on_plate] = np.fmax(limits[on_plate], np.where(values > 0, values, np.nan))
        found = np.where(np.isnan(found), limits, found)
    return found


def _apply_statuses(
    table: Table,
    body: Body,
    positions: Mapping[str, int],
    statuses: Mapping[str, int],
    lod: np.ndarray | None,
) -> None:
    """Censor the zeros whose status is < LOD, and warn of values that were too high to give."""
    at = {name: n for n, name in enumerate(positions)}
    gappy = [
        n for n, gaps in zip(table.features, np.isnan(table.values).T, strict=True) if gaps.any()
    ]
    cells = body.grid.columns([positions[name] for name in gappy], body.rows)
    if high := [name for name, column in zip(gappy, cells, strict=True) if _ABOVE in column]:
        text = (
            f'The highest values of {listing(high)} are given as "{_ABOVE}" and read as missing, '
            "so a rise in these may be understated. Export the numbers in place of that status."
        )
        table.cautions.append(Caution("above-limit", text))
    flags = dict(zip(statuses, body.grid.columns(list(statuses.values()), body.rows), strict=True))
    limits = np.full_like(table.values, np.nan) if table.limits is None else table.limits
    for j, name in enumerate(table.features):
        below = (np.array(flags.get(name, "")) == "< LOD") & ~(table.values[:, j] > 0)
        table.values[below, j] = np.nan
        limits[below, j] = (
            np.inf if lod is None else np.nan_to_num(lod[below, at[name]], nan=np.inf)
        )
    table.limits = None if np.isnan(limits).all() else limits
    if statuses:
        table.notes.append('Zeros with the status "< LOD" are below a limit; other numbers stay.')
