"""ISA-Tab as MetaboLights uses it: a metabolite assignment file and the files beside it."""

import re
from collections.abc import Iterator
from pathlib import Path

from metabkit.core.wording import count, listing
from metabkit.io.cells import words
from metabkit.io.cells.grid import Grid, read_grids
from metabkit.io.cells.numbers import is_number
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.header import find_body
from metabkit.io.layouts.names import distinct_names, numbered
from metabkit.io.layouts.sheets import key_column, match_ids, read_sheet
from metabkit.io.layouts.table import (
    Column,
    NoMeasurements,
    ReadRequest,
    Table,
    lookup,
)

_ANNOTATION = re.compile(
    r"database(_identifier|_version)?|chemical_(formula|shift)|smiles|inchi(_?key)?|multiplicity"
    r"|metabolite_identification|mass_to_charge|fragmentation|modifications|charge|taxid|species"
    r"|retention_time|reliability|uri|search_engine(_score)?|smallmolecule_abundance_\w+|opt_.*"
    r"|smallmolecule_abundance_std\w+\[\d+\]",
    re.I,
)


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """An assignment file (m_), with the factors of the study file (s_) if that is beside it."""
    header = [name.lower() for name in grid.row(0)[:100]]
    if "metabolite_identification" not in header or "database_identifier" not in header:
        _refuse_other_parts(grid, header, path)
        return None
    body = find_body(grid, grid.numbers[0], ragged=True)
    known = [j for j in body.positions if _ANNOTATION.fullmatch(body.names[j])]
    numeric = [
        j
        for j in body.positions
        if j not in known and (j not in body.textual or any(map(is_number, body.probe[j])))
    ]
    samples = [j for j in numeric if body.names[j] not in words.ANNOTATION]
    # The standard columns end with smallmolecule_abundance_*, and the samples usually follow.
    ends = [j for j in known if re.fullmatch(r"smallmolecule\w+", body.names[j], re.I)]
    samples = [j for j in samples if j > max(ends, default=-1)] or samples
    about = sorted(set(body.positions) - set(samples))
    notes: list[str] = []
    if extra := [body.names[j] for j in about if j in numeric]:
        notes.append(f"Taken to describe the features, so not read as samples: {listing(extra)}.")
    rows = body.row_ids()
    names = distinct_names(body.column(header.index("metabolite_identification")), rows, notes)
    kind = "a MetaboLights assignment file"
    headings = body.heading(samples).cells
    ids = numbered(headings)  # published files repeat ids, and only their authors can mend them
    if twice := [name for name, heading in zip(ids, headings, strict=True) if name != heading]:
        notes.append(f"A duplicate sample id heads two columns; the later is now {listing(twice)}.")
    table = from_columns(body, request, kind, samples, about, ids=ids, features=names)
    table.annotations = [column for column in table.annotations if any(column.cells)]
    table.notes += notes
    kept = set(table.ids.cells if table.ids else ())
    headings = [heading for heading, name in zip(headings, ids, strict=True) if name in kept]
    _join_study(table, headings, path, request.options.encoding)
    return table


def _join_study(table: Table, headings: list[str], path: Path, encoding: str | None) -> None:
    """Columns are headed by sample, or by assay, which an assay file (a_) maps to samples."""
    assert table.ids is not None

    def sheets(pattern: str) -> Iterator[tuple[Path, list[Column], Column]]:
        for file in sorted(path.parent.glob(pattern)):
            sheet = read_sheet(*read_grids(file, encoding=encoding).values())
            if (samples := lookup(sheet, "Sample Name")) is not None:
                yield file, sheet, samples

    names = headings
    through = []
    for file, sheet, samples in sheets("a_*.txt"):
        rows = match_ids(headings, key_column(sheet, headings, words.SAMPLE)[0].cells)
        files = lookup(sheet, "Metabolite Assignment File")
        if files and path.name in files.cells and max(rows) >= 0:
            names = [samples.cells[j] if j >= 0 else n for n, j in zip(headings, rows, strict=True)]
            through = [file]
            break
    for file, sheet, samples in sheets("s_*.txt"):
        rows = match_ids(names, samples.cells)
        if max(rows) < 0:
            continue
        table.companions += [*through, file]
        table.notes.append(f"The samples are described by {file.name}.")
        if absent := [name for name, j in zip(headings, rows, strict=True) if j < 0]:
            table.notes.append(f"It has no row for {listing(absent, 4)}.")
        table.fields = [column.take(rows) for column in sheet if column is not samples]
        if names != headings:
            table.fields.append(samples.take(rows))
        for i in (i for i, heading in enumerate(headings) if headings.count(heading) > 1):
            # Either column may be any of the rows that bear its name; only what they share is sure.
            alike = [
                j for j, cell in enumerate(samples.cells) if names[i] in (cell, sheet[0].cells[j])
            ]
            for field in table.fields:
                column = lookup(sheet, field.name) or samples
                if len({column.cells[j] for j in alike}) > 1:
                    field.cells[i] = ""
        return
    table.notes.append("No study file (s_*.txt) beside it describes these samples.")


def _refuse_other_parts(grid: Grid, header: list[str], path: Path) -> None:
    if header[0] in ("ontology source reference", "investigation"):
        kind = "an ISA-Tab investigation file"
    elif "protocol ref" in header and "sample name" in header:
        kind = f"an ISA-Tab {'study' if 'source name' in header else 'assay'} file"
    else:
        return
    beside = sorted(file.name for file in path.parent.glob("m_*.tsv"))
    size = f"It has {count(len(grid) - 1, 'row')}. " if "investigation" not in kind else ""
    advice = (
        f"{size}The measurements are in the assignment files ({listing(beside) or 'm_*.tsv'}). "
        "Name one under data; the study and assay files beside it are then joined."
    )
    raise NoMeasurements(grid.name, kind, advice, n_rows=len(grid) - 1, data_files=beside)
