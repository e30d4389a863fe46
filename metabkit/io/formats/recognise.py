"""What the readers of programs' exports share."""

import re

from metabkit.io.cells import words
from metabkit.io.cells.grid import Grid
from metabkit.io.layouts.columns import is_annotation
from metabkit.io.layouts.header import Body, find_body
from metabkit.io.layouts.rows import peel_feature_rows, peel_totals
from metabkit.io.layouts.table import ReadRequest


def header_with(grid: Grid, *patterns: str) -> int | None:
    """The first row that starts with a name for each pattern. Patterns are on `words.key`."""
    forms = [re.compile(f"^(?:{pattern})$", re.M) for pattern in patterns]
    return next(
        (i for i, keys in enumerate(grid.corner) if all(f.search(keys) for f in forms)), None
    )


def row_matching(grid: Grid, pattern: str) -> int | None:
    """The first of the top rows that has a cell like this anywhere."""
    cell = re.compile(rf"(^|\0)\s*({pattern})\s*(\0|$)", re.I)
    rows = [*range(min(len(grid), 12)), *grid.after_comments]
    return next((i for i in rows if cell.search("\0".join(grid.raw(i)))), None)


def table_at(grid: Grid, header: int) -> Body:
    """The table under this row, without a row of units or of totals."""
    return peel_totals(peel_feature_rows(find_body(grid, grid.numbers[header]))[0])[0]


def after_annotations(
    body: Body, request: ReadRequest, leading: words.Words
) -> tuple[list[int], list[int]]:
    """The samples and the annotations of a table whose program writes `leading` columns first."""
    known = [j for j in body.positions if body.names[j] in leading]
    rest = [j for j in body.positions if j not in known and not is_annotation(body, j, request)]
    # A known name behind most of the samples was moved there by hand.
    last = max((j for j in known if rest and j < rest[len(rest) // 2]), default=-1)
    samples = [j for j in rest if j > last]
    return samples, sorted(set(body.positions) - set(samples))
