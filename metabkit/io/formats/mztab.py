"""mzTab-M 2, and the small-molecule section of mzTab 1."""

import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from metabkit.core.errors import InputError
from metabkit.io.cells.grid import Grid
from metabkit.io.cells.numbers import is_number
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.quantities import choose_quantity
from metabkit.io.layouts.table import Column, NoMeasurements, ReadRequest, Table

_SECTIONS = {"molecules": ("SMH", "SML"), "features": ("SFH", "SMF")}
_ABUNDANCE = r"(?:smallmolecule_)?abundance_({}\[\d+\])"


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """Each assay is a sample, and each row of the summary section a feature."""
    if grid.column(0, [0])[0] not in ("MTD", "MTH", "COM"):
        return None
    tags, keys, texts = grid.columns([0, 1, 2], range(len(grid)))
    meta = {key: text for tag, key, text in zip(tags, keys, texts, strict=True) if tag == "MTD"}
    present = [name for name, (head, row) in _SECTIONS.items() if head in tags and row in tags]
    if not present:
        raise InputError(
            f"{grid.place(-1)}, column 1: this mzTab file ends without small-molecule (SML) rows. "
            "It is truncated, or holds only proteins."
        )
    if len(present) > 1 and not _has_values(_section(grid, tags, *_SECTIONS[present[0]])):
        present.reverse()
    section, notes = choose_quantity(present, request, grid.name)
    body = _section(grid, tags, *_SECTIONS[section])
    for level in ("assay", "sub", "study_variable"):
        found = {j: re.fullmatch(_ABUNDANCE.format(level), body.names[j]) for j in body.positions}
        if assays := {j: match[1] for j, match in found.items() if match}:
            break
    else:
        raise NoMeasurements(grid.name, "an mzTab file of identifications", n_rows=len(body.rows))
    if level == "study_variable":
        notes.append("It has no values per assay, so each study variable is one sample.")
    places = body.heading(list(assays)).places
    labels = Column("", [_assay_name(meta, assay) for assay in assays.values()], places, axis="")
    ids = distinct_names(labels, list(assays.values()), []).cells
    about = [j for j in body.positions if "abundance_" not in body.names[j]]
    ids_given = body.column(1).cells if body.names[1].endswith("_ID") else None
    keys = [f"{tags[body.rows[0]]} {n}" for n in ids_given or range(1, len(body.rows) + 1)]
    names = distinct_names(_names(body), keys, notes)
    samples = [meta.get(f"{assay}-sample_ref", "") for assay in assays.values()]
    variables = _study_variables(meta)
    groups = [" | ".join(variables.get(assay, [])) for assay in assays.values()]
    said = {"sample_ref": [meta.get(s) or s for s in samples], "study_variable": groups}
    fields = [Column(name, cells, places, axis="") for name, cells in said.items() if any(cells)]
    table = from_columns(
        body, request, "an mzTab file", list(assays), about, ids=ids, features=names, fields=fields
    )
    table.annotations = [column for column in table.annotations if any(column.cells)]
    table.roles = {"group": "study_variable"} if any(groups) else {}
    return table.of_quantity(section, notes)


def _section(grid: Grid, tags: list[str], head: str, tag: str) -> Body:
    header = tags.index(head)
    names = grid.row(header)
    positions = [j for j, name in enumerate(names) if name and j]
    rows = [i for i, found in enumerate(tags) if found == tag]
    last = max((j for j in positions if not names[j].startswith("opt_")), default=0)
    for i in rows:
        if grid.widths[i] <= last:
            raise InputError(
                f'{grid.place(i)}, column "{names[grid.widths[i]]}": the row ends early, so the '
                "file may be truncated. Export or copy it again."
            )
    return Body(grid, header, names, set(), positions, rows, list(grid.notes))


def _has_values(body: Body) -> bool:
    abundances = (j for j in body.positions if "abundance_" in body.names[j])
    return any(any(map(is_number, body.column(j).cells)) for j in abundances)


def _names(body: Body) -> Column:
    """Each row's name, or else its identifier. Candidates are listed between bars."""
    titles = [j for j in map(body.find, ("chemical_name", "description", "identifier")) if j]
    if not titles:
        return Column("", [""] * len(body.rows), body.places, axis="")
    columns = body.columns(titles)
    cells = [
        next((cell for cell in row if not re.fullmatch(r"(null|[ |])*", cell)), "")
        for row in zip(*(column.cells for column in columns), strict=True)
    ]
    return replace(columns[0], cells=cells)


def _assay_name(meta: dict[str, str], assay: str) -> str:
    run = meta.get(f"{assay}-ms_run_ref", "").split("|")[0].strip()
    file = re.split(r"[/\\]", unquote(meta.get(f"{run}-location", "")))[-1]
    sample = meta.get(f"{assay}-sample_ref", "")
    direct = (meta.get(assay), meta.get(f"{assay}-name"), file, meta.get(f"{assay}-description"))
    names = (*direct, meta.get(sample), meta.get(f"{sample}-description"))
    return next((name for name in names if name and name != "null"), "")


def _study_variables(meta: dict[str, str]) -> dict[str, list[str]]:
    """The names of the study variables that each assay belongs to."""
    found: dict[str, list[str]] = {}
    for key, refs in meta.items():
        if match := re.fullmatch(r"(study_variable\[\d+\])-assay_refs", key):
            name = meta.get(match[1]) or meta.get(f"{match[1]}-description") or match[1]
            for assay in re.findall(r"assay\[\d+\]", refs) if name != "undefined" else ():
                found.setdefault(assay, []).append(name)
    return found
