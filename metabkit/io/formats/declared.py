"""Exports that are known by their signs and their columns alone. A new program is a few lines."""

import re
from dataclasses import dataclass
from pathlib import Path

from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.cells.grid import Grid
from metabkit.io.cells.words import Words
from metabkit.io.formats.recognise import after_annotations, header_with, row_matching, table_at
from metabkit.io.layouts.blocks import from_listing
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.names import distinct_names, row_labels
from metabkit.io.layouts.quantities import choose_quantity, ranked_quantities
from metabkit.io.layouts.sheets import file_name
from metabkit.io.layouts.table import ReadRequest, Table


@dataclass(frozen=True)
class Wide:
    """An export with a row per feature.

    Attributes
    ----------
    sign
        A pattern for one cell of its header.
    key, names
        The column that tells the rows apart, and those that may identify their compounds.
    column
        A pattern with the groups ``sample`` and ``quantity``, for all columns about one sample.
    leading
        Without `column`: the annotations, after which each column is a sample.
    alias
        A pattern with two groups, for rows that give a sample's code and its file.
    """

    kind: str
    sign: str
    key: Words
    names: Words = Words("name")  # noqa: RUF009
    column: str = ""
    leading: Words = words.ANNOTATION
    alias: str = ""


_MZMINE = "an MZmine feature list"
_MZMINE_NAMES = Words(r"rowidentity|\w*compoundname|preferredannotation")
WIDE = (
    Wide(
        _MZMINE,
        sign=r"datafile:[^\0]+:(area|height)",
        key=Words("(row)?id"),
        names=_MZMINE_NAMES,
        column=r"datafile:(?P<sample>.+?):(?P<quantity>[a-z_\d]+(:\w+)?)",
    ),
    Wide(
        _MZMINE,
        sign=r"row[ ._](ID|m.z|retention.time)",  # R and pandas rewrite the spaces
        key=Words("(row)?id"),
        names=_MZMINE_NAMES,
        column=r"(?P<sample>.+)[ ._]Peak[ ._](?P<quantity>.+)",
    ),
    Wide(
        "a MetaboScape table",
        sign=r"PEPMASS|Bucket.label|M.meas\.?",
        key=Words("featureid", "bucketlabel"),
        names=Words("namemetaboscape", "name"),
        leading=Words(
            "sharedname|featureid|rt|pepmass|ccs|sigmascore|name(metaboscape)?|molecularformula"
            "|adduct|kegg|cas|bucketlabel|mz|mzmeas|mmeas|ions|msms(score)?|msigma|δ(mz|rt|ccs)"
            "|mob1k0|annotations?(source)?|aq|flags|boxplot|include|(qc|samples)rsd"
            r"|\w*(mean|max|median)intensity"
        ),
    ),
    Wide(
        "a LipidSearch alignment",
        sign=r"\w*(Area|Height)[\[.][cs]\d*[-.]\d+[\].]",
        key=Words("lipidid"),
        names=Words("lipidion", "lipidmolec", "lipidgroup"),
        column=r"(Org)?(?P<quantity>[^\[]+?)[\[.](?P<sample>[cs]\d*[-.]\d+)[\].]",
        alias=r"#\[(\S+)\]:\s*([^\t]+)",
    ),
    Wide(
        "an OpenMS consensus table",
        sign="#?rt_cf",
        key=Words("id"),
        column=r"(?P<quantity>[a-z]+)_(?P<sample>\d+)",
        alias=r"MAP\t(\d+)\t([^\t]+)",
    ),
    Wide(
        "an asari feature table",
        sign="parent.masstrack.id|cSelectivity",
        key=Words("idnumber"),
        leading=Words(
            r"idnumber|mz|rtime\w*|parentmasstrackid|peakarea|cselectivity|goodnessfitting|snr"
            "|detectioncounts"
        ),
    ),
)

# Exports with a row per injection and compound: the columns of each, and a further sign.
LONG = {
    "a MultiQuant results table": ("samplename", "componentname", ".+"),
    "a TraceFinder report": (
        "filename|rawfilename",
        "compound(name)?",
        "actualrt|calculatedamt|batchorder|peaklabel",
    ),
}


def read_long(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """An export of `LONG`."""
    for kind, signs in LONG.items():
        if (header := header_with(grid, *signs)) is not None:
            body = table_at(grid, header)
            sample, feature = (Words(sign).best(body.names) for sign in signs[:2])
            return from_listing(body, request, kind, sample or "", feature or "")
    return None


def read_wide(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """An export of `WIDE`."""
    for export in WIDE:
        header = row_matching(grid, export.sign)
        if header is not None and (table := _read(export, grid, header, request)):
            return table
    return None


def _read(export: Wide, grid: Grid, header: int, request: ReadRequest) -> Table | None:
    heading = grid.row(header)
    found = {j: re.fullmatch(export.column, name, re.I) for j, name in enumerate(heading)}
    split = {j: match for j, match in found.items() if match and export.column}
    offered = ranked_quantities([match["quantity"].lower() for match in split.values()])
    if export.column and not offered:
        return None
    lines = ("\t".join(grid.raw(i, 3)[:3]) for i in range(len(grid)) if export.alias)
    files = {match[1]: match[2] for line in lines if (match := re.match(export.alias, line))}
    if heading[0].startswith("#"):  # each kind of row has its tag, and a header of its own
        tags = grid.column(0, range(len(grid)))
        others = {tag.removeprefix("#") for tag in tags if tag[:1] == "#" and tag != heading[0]}
        grid = grid.part([i for i, tag in enumerate(tags) if tag.removeprefix("#") not in others])
        header = grid.column(0, range(len(grid))).index(heading[0])
    body = table_at(grid, header)
    which = ""
    notes: list[str] = []
    ids = None
    if export.column:
        which, notes = choose_quantity(offered, request, grid.name)
        samples = [j for j in split if split[j]["quantity"].lower() == which]
        about = [j for j in body.positions if j not in split]
        ids = [file_name(files.get(split[j]["sample"], "")) or split[j]["sample"] for j in samples]
    else:
        samples, about = after_annotations(body, request, export.leading)
    columns = body.columns(about)
    key = lookup(columns, export.key.best(column.name for column in columns) or "")
    if key is None or len(set(key.cells) - {""}) < len(body.rows):
        key = Column("row", row_labels(columns), body.places)
    filled = [column.name for column in columns if any(column.cells)]
    names = lookup(columns, export.names.best(filled) or "")
    names = distinct_names(names, key.cells, notes) if names else key
    table = from_columns(body, request, export.kind, samples, about, ids=ids, features=names)
    return table.of_quantity(which, notes)
