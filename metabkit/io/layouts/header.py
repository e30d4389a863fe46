"""Finding a table inside a grid: its header, its body, and what surrounds them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from metabkit.core.errors import InputError
from metabkit.core.wording import count
from metabkit.io.cells import words
from metabkit.io.cells.grid import Grid
from metabkit.io.cells.numbers import is_number, is_text
from metabkit.io.layouts.table import Column, unique_name

_SEARCHED = 60  # rows in which a header is looked for
_PROBED = 24  # rows that show what kind of cells a column has


@dataclass(frozen=True)
class _Places(Sequence[str]):
    """Worded on demand, since a long table has millions of rows."""

    name: str
    numbers: list[int]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, i: Any) -> Any:
        return f"{self.name}, row {self.numbers[i]}"


@dataclass
class Body:
    """A header and the rows below it."""

    grid: Grid
    header: int
    names: list[str]  # one per column of the grid; "column 3" where none was written
    unnamed: set[int]
    positions: list[int]  # the columns that have a name or a value
    rows: list[int]
    notes: list[str]

    @cached_property
    def places(self) -> Sequence[str]:
        """Where each row is."""
        return _Places(self.grid.name, [self.grid.numbers[i] for i in self.rows])

    @cached_property
    def probe(self) -> list[tuple[str, ...]]:
        """For each column, its cells in a few rows spread over the table."""
        last = len(self.rows) - 1
        size = min(_PROBED, len(self.rows))
        rows = [self.rows[n * last // max(1, size - 1)] for n in range(size)]
        return list(zip(*map(self.grid.row, rows), strict=True))

    @cached_property
    def textual(self) -> set[int]:
        """The columns that have more words than numbers."""
        suspects = [j for j in self.positions if _has_text(self.probe[j])]
        columns = zip(suspects, self.grid.columns(suspects, self.rows), strict=True)
        return {j for j, cells in columns if mostly_text(cells)}

    def columns(self, positions: Sequence[int]) -> list[Column]:
        """These columns as text, under distinct names."""
        found: list[Column] = []
        for j, cells in zip(positions, self.grid.columns(positions, self.rows), strict=True):
            name = unique_name(self.names[j], (column.name for column in found))
            found.append(Column(name, cells, self.places))
        return found

    def column(self, position: int) -> Column:
        """One column as text."""
        return self.columns([position])[0]

    def heading(self, positions: Sequence[int], names: Sequence[str] | None = None) -> Column:
        """The names of these columns, as cells of the header."""
        places = [f"{self.grid.place(self.header)}, column {j + 1}" for j in positions]
        cells = ["" if j in self.unnamed else self.names[j] for j in positions]
        return Column("", list(names or cells), places, axis="")

    def across(self, i: int, positions: Sequence[int], name: str) -> Column:
        """A row that says something about each of these columns."""
        row = self.grid.row(i)
        places = [f'{self.grid.place(i)}, column "{self.names[j]}"' for j in positions]
        return Column(name, [row[j] for j in positions], places, axis="")

    def row_ids(self) -> list[str]:
        """A stand-in for each row's name."""
        return [f"row {n}" for n in range(1, len(self.rows) + 1)]

    def find(self, name: str) -> int | None:
        """The position of a column."""
        return words.find_name(name, self.names)

    def without(self, rows: Sequence[int]) -> "Body":
        """The same table without these rows."""
        if not rows:
            return self
        gone = set(rows)
        kept = [i for i in self.rows if i not in gone]
        if not kept:
            raise _no_rows(self.grid, self.header)
        return Body(
            self.grid, self.header, self.names, self.unnamed, self.positions, kept, self.notes
        )


def _has_text(cells: Sequence[str]) -> bool:
    return any(not cell.replace(".", "", 1).isdecimal() and is_text(cell) for cell in cells)


def mostly_text(cells: Sequence[str]) -> bool:
    """Whether more of these cells are words than numbers."""
    return sum(n * (is_text(c) - is_number(c)) for c, n in Counter(cells).items()) > 0


def find_body(grid: Grid, header_row: int | None = None, *, ragged: bool = False) -> Body:
    """The table in a grid. With `ragged`, rows before the last may leave off empty cells."""
    if header_row is not None and header_row not in grid.numbers:
        raise InputError(f"{grid.name}, row {header_row} is empty. Correct header_row.")
    header = _header(grid) if header_row is None else grid.numbers.index(header_row)
    names = grid.row(header)
    notes = list(grid.notes)
    end = len(grid)
    for i in range(len(grid) - 1, header + 1, -1):
        filled = [cell for cell in grid.row(i) if cell]
        if len(filled) > 1 or len(names) < 2 or not is_text(filled[0]):
            break
        if filled[0][0] in "#*" or grid.numbers[i] > grid.numbers[i - 1] + 1:
            end = i
    rows = list(range(header + 1, end))
    if not rows:
        raise _no_rows(grid, header)
    if end < len(grid):
        notes.append(f"The text from row {grid.numbers[end]} on was taken as a footnote.")
    width = grid.widths[header]
    if grid.delimiter and _lacks_corner(grid, width, rows, names):
        names = ["", *names[:-1]]
        width = width + 1
    unnamed = {j for j, name in enumerate(names) if not name}
    blank = sorted(unnamed)
    used = {j for j, cells in zip(blank, grid.columns(blank, rows), strict=True) if any(cells)}
    positions = [j for j in range(grid.width) if j not in unnamed or j in used]
    names = [name or f"column {j + 1}" for j, name in enumerate(names)]
    body = Body(grid, header, names, unnamed, positions, rows, notes)
    if grid.delimiter:
        _check_widths(body, width, ragged)
    return body


def first_rows(grid: Grid, header_row: int | None) -> str:
    """For a table that could not be read: its top, what was taken for what, and the keys to set."""
    header = grid.numbers.index(header_row) if header_row in grid.numbers else _header(grid)
    rows = range(max(0, header - 3), min(len(grid), header + 4))
    lines = ["The table was taken like this:"]
    for i in rows:
        role = "header" if i == header else "above" if i < header else "data"
        cells = (f"{cell[:13]!r:<15}"[1:].replace("'", " ") for cell in grid.row(i)[:6])
        lines.append(f"  {role:<6} {grid.numbers[i]:>3}  {''.join(cells)}".rstrip())
    columns = grid.columns(range(min(grid.width, 6)), rows[rows.index(header) + 1 :])
    kinds = ("labels" if mostly_text(cells) else "numbers" for cells in columns)
    lines.append(f"{'':13}{''.join(f'{kind:<14}' for kind in kinds)}".rstrip())
    lines.append(
        "If its layout is one that metabkit does not know, these keys settle it: header_row, "
        "layout (rows, columns or long) and columns: {sample, feature, value, other, measured}."
    )
    return "\n".join(lines)


def _no_rows(grid: Grid, header: int) -> InputError:
    return InputError(
        f"{grid.name}, row {grid.numbers[header] + 1}, column 1: there is nothing below the "
        "header. The file may be truncated; export or copy it again."
    )


def _header(grid: Grid) -> int:
    """The first row that spans the table, unless it only groups the names in the next one."""

    def filled(i: int) -> list[str]:
        return [cell for cell in grid.raw(i) if cell.strip()]

    def indent(i: int) -> int:
        return next((j for j, cell in enumerate(grid.raw(i)) if cell.strip()), 0)

    first = range(min(len(grid), _SEARCHED))
    sizes = [len(filled(i)) for i in first]
    widest = max(sizes)
    header = next(i for i in first if sizes[i] > widest / 2)
    if indent(header) > indent(first[-1]) + 1:  # labels that stand above the samples only
        full = next(i for i in first[header:] if indent(i) <= indent(first[-1]) + 1)
        if not any(is_number(cell.strip()) for cell in filled(full)):
            return full
    for i in range(header + 1, min(header + 12, len(first) - 1)):
        names = filled(header)
        below = [cell.strip() for cell in filled(i)]
        if not mostly_text(below[:200]):
            if indent(i) > indent(first[-1]):
                continue  # a row of times or batches, set above the samples only
            break
        repeats = len(set(names)) <= 0.6 * len(names) + 0.4
        gap = grid.numbers[i] > grid.numbers[i - 1] + 1
        titled = below[0] in words.SAMPLE or below[0] in words.FEATURE
        narrow = len(names) < len(below) - (0 if gap or titled or names[0].endswith(":") else 1)
        if not (repeats or narrow):
            break
        if len(set(below)) == len(below) >= widest - 1:
            header = i
    return header


def _lacks_corner(grid: Grid, width: int, rows: list[int], names: list[str]) -> bool:
    """R writes no name above its row names, which leaves the header one cell short."""
    if any(grid.widths[i] != width + 1 for i in rows[:-1] or rows) or grid.width != width + 1:
        return False
    if not names[0] or not any(grid.column(width, rows)):
        return False
    first = grid.column(0, rows)
    return len(set(first)) > len(first) / 2


def _check_widths(body: Body, width: int, ragged: bool) -> None:
    grid = body.grid
    needed = max(j for j in body.positions if j < width) + 1
    ragged = ragged and any(grid.widths[i] < needed for i in body.rows[:-1])
    for i in body.rows:
        size = grid.widths[i]
        if size < needed and not ragged:
            remedy = "Complete the row, or set header_row if this is not the table's header."
            if size > needed / 2:  # a much shorter row is more likely a heading
                remedy = f"A cell may be lost. {remedy}"
            if i == len(grid) - 1:
                remedy = "The file may be truncated; complete the row or export the file again."
            raise InputError(
                f'{grid.place(i)}, column "{body.names[size]}": the row ends after '
                f"{count(size, 'cell')}, but the header has {needed:,}. {remedy}"
            )
        if size > width and any(grid.row(i)[width:]):
            raise InputError(
                f"{grid.place(i)}, column {width + 1}: the row has {size:,} cells, but the header "
                f'has {width:,}. Put quotes around cells that contain "{grid.delimiter}", or set '
                f"header_row if row {grid.numbers[body.header]} is not the header."
            )
