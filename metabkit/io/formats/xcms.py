"""Peak tables of XCMS, with or without CAMERA's annotation."""

import re
from pathlib import Path

import numpy as np

from metabkit.core.wording import count, listing
from metabkit.io.cells import words
from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import row_matching, table_at
from metabkit.io.layouts.columns import before_raw_files, feature_names, from_columns, is_annotation
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.rows import describe_sheet
from metabkit.io.layouts.table import ReadRequest, Table

_SUMMARY = re.compile(
    r"(mean|sd)\d+|maxint|peakidx|peakgroup|usernotes|metlin|updown|(multi_)?(count|perc)"
    r"|.+_(count|perc|rsd)",
    re.I,
)
# What CAMERA adds for ion identity networking.
_NETWORK = words.Words(
    "annotationnetworknumber|bestion|identifiedbyn|partners|neutralmmass|correlationgroupid",
    "automs2verify",
)


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """A peak table or diffreport, in which ``npeaks`` is followed by a count for each class."""
    if (header := row_matching(grid, "npeaks")) is None:
        return None
    body = table_at(grid, header)
    total = body.find("npeaks")
    assert total is not None
    counts = _class_counts(body, total)
    samples = [
        j
        for j in body.positions
        if j > total
        and j not in counts
        and not _SUMMARY.fullmatch(body.names[j])
        and body.names[j] not in _NETWORK
        and not is_annotation(body, j, request)
    ]
    samples = [j for j in range(total) if words.RAW_FILE.search(body.names[j])] + samples
    samples = sorted(set(samples) - before_raw_files(body, request))
    if not samples:
        raise describe_sheet(body)
    about = sorted(set(body.positions) - set(samples))
    notes: list[str] = []
    features = distinct_names(feature_names(body.columns(about)), body.row_ids(), notes)
    table = from_columns(body, request, "an XCMS peak table", samples, about, features=features)
    table.annotations = [c for c in table.annotations if c.cells != table.features]
    table.notes += notes
    if counts:
        names = listing(body.names[j] for j in counts)
        table.notes.append(
            f"{count(len(counts), 'column')} count peaks by class, so are no samples: {names}."
        )
    return table


def _class_counts(body: Body, total: int) -> list[int]:
    """Whole numbers that add up to at most ``npeaks``, or to the number of samples if that is 0."""

    def whole(j: int) -> np.ndarray:
        cells = [cell.removesuffix(".0") for cell in body.column(j).cells]
        return np.array([cell if cell.isdecimal() else "nan" for cell in cells], dtype=float)

    left = whole(total)
    left[left == 0] = len(body.positions)
    counts = []
    for j in (j for j in body.positions if j > total):
        left -= whole(j)
        if not (left >= 0).all() or words.RAW_FILE.search(body.names[j]):
            break
        counts.append(j)
    return counts
