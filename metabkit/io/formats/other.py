"""Files that people may take for data: what they are, and where they belong."""

import re
from pathlib import Path

from metabkit.core.errors import InputError
from metabkit.core.wording import count
from metabkit.io.cells.grid import Grid
from metabkit.io.cells.numbers import is_text
from metabkit.io.layouts.table import NoMeasurements, ReadRequest

PATHWAY_ROOT = re.compile(r"<(pathway|sbml)[\s>]")
_PATHWAYS = "In a study file it belongs under pathways: {source: ...}."


def refuse_markup(path: Path, start: str) -> None:
    """Say what an XML or HTML file is."""
    if re.search(r"<(indexedmzML|mzML|mzXML)\b", start):
        advice = "Pick peaks first, for example with MZmine, MS-DIAL or XCMS, and use their table."
        raise NoMeasurements(str(path), "a file of raw spectra", advice)
    if re.search(r"<(!doctype )?html", start, re.I):
        raise InputError(
            f"{path}, row 1: this is a web page, as a failed download leaves. Download the table "
            "again, or open it in a spreadsheet and save it as CSV."
        )
    if found := PATHWAY_ROOT.search(start):
        kind = "an SBML model" if found[1] == "sbml" else "a KGML pathway"
        raise NoMeasurements(str(path), kind, _PATHWAYS)
    raise InputError(f"{path}, row 1: this is XML, not a table. Save the table as CSV or xlsx.")


def refuse_sets(grid: Grid, request: ReadRequest, path: Path) -> None:
    """Say so if a grid is a GMT file or Reactome's mapping."""
    top = [list(filter(None, grid.raw(i, 400)[:400])) for i in range(min(len(grid), 10))]
    if all(len(row) > 3 and re.fullmatch(r"R-[A-Z]{3}-\d+", row[1]) for row in top):
        size = len(set(grid.column(1, range(len(grid)))))
        kind = "a Reactome mapping"
    elif ".gmt" in map(str.lower, path.suffixes) or (
        grid.delimiter == "\t"
        and len(set(grid.widths[:10])) > 3
        and all(len(row) > 2 and all(map(is_text, row)) for row in top)
        and "protocol ref" not in map(str.lower, top[0])
    ):
        size = len(grid)
        kind = "a GMT file"
    else:
        return
    advice = f"It lists {count(size, 'pathway')}. {_PATHWAYS}"
    raise NoMeasurements(grid.name, kind, advice, n_rows=len(grid), n_pathways=size)
