"""Progenesis QI's compound measurements."""

import re
from pathlib import Path

from metabkit.io.cells.grid import Grid
from metabkit.io.formats.recognise import row_matching, table_at
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.names import distinct_names, fill_right
from metabkit.io.layouts.quantities import choose_quantity
from metabkit.io.layouts.table import ReadRequest, Table

_TAIL = re.compile(
    r"Accepted .*|Adducts|Formula|(Fragmentation )?Score|Mass Error.*|Isotope Similarity"
    r"|Retention Time Error.*|Compound Link|dCCS.*",
    re.I,
)


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """Compound measurements: a row that names blocks, a row of conditions, then the header."""
    top = row_matching(grid, "(Normali[sz]ed|Raw) abundance")
    if top is None or top + 2 >= len(grid):
        return None
    header = next((i for i in (top + 1, top + 2) if grid.row(i)[0]), None)
    if header is None:
        return None
    body = table_at(grid, header)
    titles = grid.row(top)
    conditions = grid.row(header - 1)
    starts = [j for j, title in enumerate(titles) if title]
    blocks: dict[str, list[int]] = {}
    for start, end in zip(starts, [*starts[1:], grid.width], strict=True):
        block = blocks.setdefault(titles[start].lower().replace("ized", "ised").split()[0], [])
        first = [body.names[j] for j in next(iter(blocks.values()))]
        for j in range(start, end):
            if j in body.unnamed or conditions[j] == "Tags" or _TAIL.fullmatch(body.names[j]):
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
    samples = blocks[which]
    fields = []
    if header - 1 > top and any(conditions[j] for j in samples):
        fields = [fill_right(body.across(header - 1, samples, "Condition"))]
    kind = "a Progenesis export"
    table = from_columns(body, request, kind, samples, about, features=names, fields=fields)
    table.roles = {"group": "Condition"} if fields else {}
    return table.of_quantity(which, notes)
