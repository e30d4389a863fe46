"""MZmine's feature lists."""

import re
from pathlib import Path

from metabkit.io.cells import words
from metabkit.io.cells.column import Column
from metabkit.io.cells.grid import Grid, clean
from metabkit.io.formats.recognise import row_matching, table_at
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.quantities import choose_quantity
from metabkit.io.layouts.table import ReadRequest, Table

_FORMS = (
    re.compile(r"(?P<file>.+)[ ._]Peak[ ._](?P<what>.+)", re.I),  # R and pandas rewrite the spaces
    re.compile(r"datafile:(?P<file>.+?):(?P<what>[a-z_\d]+(?::\w+)?)", re.I),
)
_IDENTITY = re.compile(
    r"row identity( \(main ID\))?|(.*:)?compound_name|preferred_annotation", re.I
)


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """A feature list, with ``<file> Peak area`` or ``datafile:<file>:area`` columns."""
    header = row_matching(grid, r"datafile:[^\0]+:(area|height)|row[ ._](ID|m.z|retention.time)")
    if header is None:
        return None
    names = list(map(clean, grid.raw(header)))
    form = _FORMS[any(name.lower().startswith("datafile:") for name in names)]
    found = {j: match for j, name in enumerate(names) if (match := form.fullmatch(name))}
    offered = [q for q in ("area", "height") if any(m["what"].lower() == q for m in found.values())]
    if not offered:
        return None
    body = table_at(grid, header)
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
    return table.of_quantity(which, notes)
