"""Reports of El-MAVEN and MAVEN."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from metabkit.core.wording import listing
from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import after_annotations, header_with, table_at
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.header import Body, find_body
from metabkit.io.layouts.long import from_long
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.quantities import quantity_column
from metabkit.io.layouts.rows import peel_feature_rows, peel_totals
from metabkit.io.layouts.table import ReadRequest, Table

_LEADING = words.Words(
    "label|(meta)?groupid|goodpeakcount|medmz|medrt|maxquality|adductname|isotopelabel|note",
    "compound(id)?|formula|category|database|expectedrtdiff|ppmdiff|parent",
    "ms2eventcount|frag(numions|mentfraction)matched|ticmatched|(weigh?ted)?dotproduct",
    "hypergeomscore|spearmanrankcorrelation|mzfragmenterror",
)
_KIND = "an El-MAVEN report"


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """The report of groups has a column for each sample, and that of peaks a row."""
    if (header := header_with(grid, "groupid", "sample", "peakareatop")) is not None:
        return _read_peaks(table_at(grid, header), request)
    header = header_with(grid, "(meta)?groupid|goodpeakcount", "medmz", "medrt")
    if header is None:
        return None
    body = find_body(grid, grid.numbers[header])
    cohorts = [i for i in body.rows[:1] if not any(grid.row(i)[: (body.find("medRt") or 0) + 1])]
    body = peel_totals(peel_feature_rows(body.without(cohorts))[0])[0]
    samples, about = after_annotations(body, request, _LEADING)
    columns = body.columns(about)
    notes = list[str]()
    groups = lookup(columns, "groupId")
    keys = groups.cells if groups and len(set(groups.cells)) == len(body.rows) else body.row_ids()
    names = distinct_names(_names(body, columns), keys, notes)
    fields = [body.across(i, samples, "Cohort") for i in cohorts]
    table = from_columns(body, request, _KIND, samples, about, features=names, fields=fields)
    marks = (lookup(columns, "label") or names).cells
    if bad := [name for name, mark in zip(table.features, marks, strict=True) if mark == "b"]:
        notes.append(f"Kept, although they were marked as bad peaks: {listing(bad, 4)}.")
    table.notes += notes
    return table


def _names(body: Body, columns: Sequence[Column]) -> Column:
    """The compound, with its isotope label unless it is the unlabelled parent."""
    compounds = lookup(columns, "compound") or lookup(columns, "compoundId")
    if compounds is None:
        return Column("compound", [""] * len(body.rows), body.places)
    labels = lookup(columns, "isotopeLabel") or lookup(columns, "note")
    pairs = zip(compounds.cells, (labels or compounds).cells, strict=True)
    return replace(
        compounds, cells=[f"{c} {k}" if labels and "-label-" in k else c for c, k in pairs]
    )


def _read_peaks(body: Body, request: ReadRequest) -> Table | None:
    if (value := quantity_column(body, request)) is None:
        return None
    columns = body.columns([j for j in body.positions if j != value[0]])
    groups = lookup(columns, "groupId")
    sample = lookup(columns, "sample")
    if groups is None or sample is None:
        return None
    names = _names(body, columns)
    first = {key: i for i, key in enumerate(zip(groups.cells, names.cells, strict=True))}
    distinct = distinct_names(names.take(first.values()), [group for group, _ in first], value[1])
    named = dict(zip(first, distinct.cells, strict=True))
    names = replace(
        names, cells=[named[key] for key in zip(groups.cells, names.cells, strict=True)]
    )
    table = from_long(body, request, _KIND, names, [sample], value[0], columns, _LEADING)
    table.notes += value[1]
    return table
