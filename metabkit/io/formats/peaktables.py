"""The peak tables of MS-DIAL, Progenesis QI, MZmine, Compound Discoverer and XCMS."""

import re
from pathlib import Path

import numpy as np

from metabkit.errors import count, listing
from metabkit.io.cells import words
from metabkit.io.cells.grid import Grid, clean
from metabkit.io.layouts.columns import (
    choose_quantity,
    distinct_names,
    fill_right,
    from_columns,
    is_annotation,
)
from metabkit.io.layouts.header import Body, find_body
from metabkit.io.layouts.rows import describe_sheet, peel_feature_rows, peel_totals
from metabkit.io.layouts.table import Column, Request, Table

_MZMINE = (
    re.compile(r"(?P<file>.+)[ ._]Peak[ ._](?P<what>.+)", re.I),  # R and pandas rewrite the spaces
    re.compile(r"datafile:(?P<file>.+?):(?P<what>[a-z_\d]+(?::\w+)?)", re.I),
)
_IDENTITY = re.compile(
    r"row identity( \(main ID\))?|(.*:)?compound_name|preferred_annotation", re.I
)
_MSDIAL_LABELS = ("class", "filetype", "injectionorder", "batchid")
_PROGENESIS_TAIL = re.compile(
    r"Accepted .*|Adducts|Formula|(Fragmentation )?Score|Mass Error.*|Isotope Similarity"
    r"|Retention Time Error.*|Compound Link|dCCS.*",
    re.I,
)
_XCMS_SUMMARY = re.compile(
    r"(mean|sd)\d+|maxint|peakidx|peakgroup|usernotes|metlin|updown|(multi_)?(count|perc)"
    r"|.+_(count|perc|rsd)",
    re.I,
)
_DISCOVERER = r"Area: ([^\0]+) \(F\d+\)"


def _top_row(grid: Grid, pattern: str) -> int | None:
    """The first of the top rows that has a cell like this."""
    cell = re.compile(rf"(^|\0)\s*({pattern})\s*(\0|$)", re.I)
    return next((i for i in range(min(len(grid), 12)) if cell.search("\0".join(grid.raw(i)))), None)


def _body(grid: Grid, header: int) -> Body:
    return peel_totals(peel_feature_rows(find_body(grid, grid.numbers[header]))[0])[0]


def read_msdial(grid: Grid, request: Request, path: Path) -> Table | None:
    """An alignment result: class rows above the header, and class means after the samples."""
    if (header := _top_row(grid, "Alignment ID")) is None:
        return None
    body = _body(grid, header)
    above = {i: grid.row(i) for i in range(header) if sum(map(bool, grid.row(i))) > 1}
    spectra = [j for j in body.positions if body.names[j].lower().endswith("spectrum")]
    if not above and not spectra:
        return None
    # The labels of the class rows stand over the last annotation, unless they were moved or lost.
    labelled = [
        j for row in above.values() for j, c in enumerate(row) if words.key(c) in _MSDIAL_LABELS
    ]
    starts = [next(j for j, cell in enumerate(row) if cell) for row in above.values()]
    corner = max(spectra + labelled[:1]) if spectra or labelled else min(starts)
    if not spectra and not labelled and not is_annotation(body, corner, request):
        corner -= 1
    above = {i: row for i, row in above.items() if any(row[corner + 1 :])}
    after = [j for j in body.positions if j > corner]
    summaries = {
        j for j in after for row in above.values() if row[j].lower() in ("average", "stdev")
    }
    if not above:  # the means and the deviations are both headed by the class names
        tail = [body.names[j] for j in after]
        size = next((n for n in range(len(tail) // 2, 0, -1) if tail[-n:] == tail[-2 * n : -n]), 0)
        summaries = set(after[len(after) - 2 * size :])
    added = [
        j
        for j in after
        if j not in summaries
        and not any(row[j] for row in above.values())
        and is_annotation(body, j, request)
    ]
    samples = [j for j in after if j not in summaries and j not in added]
    about = [j for j in body.positions if j <= corner or j in added]
    notes = [f"Not read as samples: {listing(body.names[j] for j in added)}."] if added else []
    ids = body.column(body.find("Alignment ID") or about[0])
    title = body.find("Metabolite name")
    names = ids if title is None else distinct_names(body.column(title), ids.cells, notes)
    table = from_columns(body, request, "an MS-DIAL alignment", samples, about, features=names)
    for i, row in above.items():
        label = next(filter(None, row[corner::-1]), f"row {grid.numbers[i]}")
        table.fields.append(body.across(i, samples, label))
    if summaries:
        notes.append(f"Its {len(summaries)} Average and Stdev columns are not samples.")
    table.notes += notes
    return table


def read_progenesis(grid: Grid, request: Request, path: Path) -> Table | None:
    """Compound measurements: a row that names blocks, a row of conditions, then the header."""
    top = _top_row(grid, "(Normali[sz]ed|Raw) abundance")
    if top is None or top + 2 >= len(grid):
        return None
    header = next((i for i in (top + 1, top + 2) if grid.row(i)[0]), None)
    if header is None:
        return None
    body = _body(grid, header)
    titles, conditions = grid.row(top), grid.row(header - 1)
    starts = [j for j, title in enumerate(titles) if title]
    blocks: dict[str, list[int]] = {}
    for start, end in zip(starts, [*starts[1:], grid.width], strict=True):
        block = blocks.setdefault(titles[start].lower().replace("ized", "ised").split()[0], [])
        first = [body.names[j] for j in next(iter(blocks.values()))]
        for j in range(start, end):
            if (
                j in body.unnamed
                or conditions[j] == "Tags"
                or _PROGENESIS_TAIL.fullmatch(body.names[j])
            ):
                break
            if first and len(block) == len(first):
                break
            block.append(j)
    which, notes = choose_quantity(
        [b for b in blocks if b in ("normalised", "raw")], request, grid.name
    )
    inside = {j for block in blocks.values() for j in block}
    about = [j for j in body.positions if j not in inside]
    names = distinct_names(body.column(about[0]), body.row_ids(), notes)
    table = from_columns(body, request, "a Progenesis export", blocks[which], about, features=names)
    if header - 1 > top and any(conditions[j] for j in blocks[which]):
        table.fields = [fill_right(body.across(header - 1, blocks[which], "Condition"))]
        table.roles = {"group": "Condition"}
    table.notes += notes
    return table


def read_mzmine(grid: Grid, request: Request, path: Path) -> Table | None:
    """A feature list, with ``<file> Peak area`` or ``datafile:<file>:area`` columns."""
    header = _top_row(grid, r"datafile:[^\0]+:(area|height)|row[ ._](ID|m.z|retention.time)")
    if header is None:
        return None
    names = list(map(clean, grid.raw(header)))
    form = _MZMINE[any(name.lower().startswith("datafile:") for name in names)]
    found = {j: match for j, name in enumerate(names) if (match := form.fullmatch(name))}
    offered = [q for q in ("area", "height") if any(m["what"].lower() == q for m in found.values())]
    if not offered:
        return None
    body = _body(grid, header)
    which, notes = choose_quantity(offered, request, grid.name)
    samples = [j for j, match in found.items() if match["what"].lower() == which]
    about = [j for j in body.positions if j not in found]
    key = next((j for j in about if words.key(names[j]) in ("rowid", "id")), None)
    own = [str(n + 1) for n in range(len(body.rows))]
    features = Column("row", own, body.places) if key is None else body.column(key)
    features.require_unique("row ID")
    for j in (j for j in about if _IDENTITY.fullmatch(names[j])):
        if any((identity := body.column(j)).cells):
            features = distinct_names(identity, features.cells, notes)
            break
    ids = [found[j]["file"] for j in samples]
    table = from_columns(
        body, request, "an MZmine feature list", samples, about, ids=ids, features=features
    )
    table.notes += notes
    return table


def read_discoverer(grid: Grid, request: Request, path: Path) -> Table | None:
    """A compounds table, with an ``Area: <file> (F1)`` column for each sample."""
    if (header := _top_row(grid, _DISCOVERER)) is None:
        return None
    body = _body(grid, header)
    found = {j: m[1] for j in body.positions if (m := re.fullmatch(_DISCOVERER, body.names[j]))}
    about = [j for j in body.positions if not re.search(r" \(F\d+\)$", body.names[j])]
    notes = ['The values are its "Area" columns.']
    title, rows = body.find("Name"), body.row_ids()
    names = Column("row", rows, body.places) if title is None else body.column(title)
    names, ids = distinct_names(names, rows, notes), list(found.values())
    kind = "a Compound Discoverer table"
    table = from_columns(body, request, kind, list(found), about, ids=ids, features=names)
    table.notes += notes
    return table


def read_xcms(grid: Grid, request: Request, path: Path) -> Table | None:
    """A peak table or diffreport, in which ``npeaks`` is followed by a count for each class."""
    if (header := _top_row(grid, "npeaks")) is None:
        return None
    body = _body(grid, header)
    total = body.find("npeaks")
    assert total is not None
    counts = _class_counts(body, total)
    samples = [
        j
        for j in body.positions
        if j > total
        and j not in counts
        and not _XCMS_SUMMARY.fullmatch(body.names[j])
        and not is_annotation(body, j, request)
    ]
    samples = [j for j in range(total) if words.RAW_FILE.search(body.names[j])] + samples
    if not samples:
        raise describe_sheet(body)
    about = sorted(set(body.positions) - set(samples))
    table = from_columns(body, request, "an XCMS peak table", samples, about)
    if counts:
        names = listing(body.names[j] for j in counts)
        table.notes.append(
            f"{count(len(counts), 'column')} count peaks by class, so are no samples: {names}."
        )
    return table


def _class_counts(body: Body, total: int) -> list[int]:
    def whole(j: int) -> np.ndarray | None:
        cells = [cell.removesuffix(".0") for cell in body.column(j).cells]
        return np.array(cells, dtype=float) if all(map(str.isdecimal, cells)) else None

    left, counts = whole(total), []
    for j in (j for j in body.positions if j > total):
        found = whole(j)
        if (
            left is None
            or found is None
            or (found > left).any()
            or words.RAW_FILE.search(body.names[j])
        ):
            break
        left -= found
        counts.append(j)
    return counts
