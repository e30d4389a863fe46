"""MetaboScape's feature tables."""

import re
from pathlib import Path

from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import after_annotations, header_with, table_at
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.table import ReadRequest, Table

_LEADING = words.Words(
    "sharedname|featureid|rt|pepmass|ccs|sigmascore|name(metaboscape)?|molecularformula|adduct",
    "kegg|cas|maxintensity",
    "bucketlabel|mz|mzmeas|mmeas|ions|msms(score)?|msigma|δ(mz|rt|ccs)|mob1k0|annotations?(source)?",
    "aq|flags|boxplot|include|(qc|samples)rsd",
)
_BY_GROUP = re.compile(r".*(Mean|Max|Median)[ _]?Intensity", re.I)


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """The export for GNPS, or the feature table as the program shows it."""
    header = header_with(grid, "featureid", "pepmass")
    if header is None:
        header = header_with(grid, "bucketlabel|mmeas", "mz(meas)?", "rt")
    if header is None:
        return None
    body = table_at(grid, header)
    samples, about = after_annotations(body, request, _LEADING)
    means = [j for j in samples if _BY_GROUP.fullmatch(body.names[j])]
    samples, about = [j for j in samples if j not in means], sorted(about + means)
    columns, notes = body.columns(about), list[str]()
    key = lookup(columns, "FEATURE_ID") or lookup(columns, "Bucket label")
    own = key.cells if key and len(set(key.cells) - {""}) == len(body.rows) else body.row_ids()
    names = lookup(columns, "NAME_METABOSCAPE") or lookup(columns, "Name")
    names = distinct_names(names or Column("row", own, body.places), own, notes)
    table = from_columns(body, request, "a MetaboScape table", samples, about, features=names)
    table.notes += notes
    return table
