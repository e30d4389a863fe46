"""A file's cells as text, before anything is taken to be a header or a number."""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TextIO

import numpy as np

from metabkit.core.csv_files import unescape_formula
from metabkit.core.errors import InputError
from metabkit.io.cells import excel, opening, words
from metabkit.io.cells.opening import check_size

MAX_LINE = 20_000_000

SEP = "\x1f"
_PADDING = " \t\n\r\x00\x1a\xa0\u2009\u202f\u3000\u200b\ufeff"


def clean(cell: str) -> str:
    """A cell as its author meant it: no stray spaces, composed accents, no formula guard."""
    if cell[:1].isalnum() and cell[-1].isalnum() and cell.isascii():
        return cell
    return unescape_formula(unicodedata.normalize("NFC", cell.strip(_PADDING)).replace("\xa0", " "))


class Grid:
    """Rows of cells. Each row is held as one string, a seventh of the memory of a list of cells.

    Blank rows are left out; `numbers` has the row numbers that a spreadsheet would show.
    """

    def __init__(self, name: str, delimiter: str | None = None) -> None:
        self.name = name
        self.delimiter = delimiter  # None where rows have no width of their own, as in a workbook
        self.numbers: list[int] = []
        self.widths: list[int] = []
        self.width = 0
        self.notes: list[str] = []
        self._rows: list[bytes] = []

    @classmethod
    def of(cls, name: str, rows: Iterable[tuple[int, Sequence[str]]]) -> "Grid":
        """A grid of numbered rows of cells."""
        grid = cls(name)
        for number, cells in rows:
            grid.add(number, SEP.join(cells))
        return grid

    def add(self, number: int, joined: str) -> None:
        """Append a row whose cells are joined by `SEP`, unless it is blank."""
        if not joined.strip(_PADDING + SEP):
            return
        self.numbers.append(number)
        self.widths.append(joined.count(SEP) + 1)
        self.width = max(self.width, self.widths[-1])
        self._rows.append(joined.encode())
        check_size(f"{self.name}, row {number}", len(self._rows), self.width)

    def __len__(self) -> int:
        return len(self.numbers)

    def raw(self, i: int, upto: int | None = None) -> list[str]:
        """A row as written, padded to the grid's width; with `upto`, only so many cells count."""
        cells = self._rows[i].decode().split(SEP, -1 if upto is None else upto)
        return cells + [""] * ((self.width if upto is None else upto) - len(cells))

    @cached_property
    def corner(self) -> list[str]:
        """The names at the top left, by which a format is known: a row's `words.key`s as lines."""
        rows = (self.raw(i, 100)[:100] for i in range(min(len(self), 60)))
        return ["\n".join(words.key(c) for c in row if c and not c[0].isdigit()) for row in rows]

    @cached_property
    def after_comments(self) -> list[int]:
        """The first row below a preamble of lines that start with #, if there is one."""
        plain = (i for i, row in enumerate(self._rows) if not row.startswith(b"#"))
        return [i for i in itertools.islice(plain, 1) if i]

    def part(self, rows: Sequence[int]) -> "Grid":
        """These rows alone."""
        grid = Grid.of(self.name, ((self.numbers[i], self.raw(i)[: self.widths[i]]) for i in rows))
        grid.notes = self.notes
        return grid

    def encoded(self, rows: Sequence[int]) -> list[bytes]:
        """Rows as they are held: UTF-8, with `SEP` between cells."""
        return [self._rows[i] for i in rows]

    def row(self, i: int) -> list[str]:
        """A row of clean cells."""
        return list(map(clean, self.raw(i)))

    def columns(self, positions: Sequence[int], rows: Sequence[int]) -> list[list[str]]:
        """Columns of clean cells."""
        found: list[list[str]] = [[] for _ in positions]
        upto = max(positions, default=-1) + 1
        seen: dict[str, str] = {}
        for i in rows if positions else ():
            cells = self.raw(i, upto)
            for column, j in zip(found, positions, strict=True):
                cell = cells[j]
                column.append(seen.get(cell) or seen.setdefault(cell, clean(cell)))
        return found

    def column(self, position: int, rows: Sequence[int]) -> list[str]:
        """One column of clean cells."""
        return self.columns([position], rows)[0]

    def block(self, rows: Sequence[int], positions: Sequence[int]) -> np.ndarray | None:
        """These cells as floats, if the grid holds them as numbers already."""
        return None

    def place(self, i: int) -> str:
        """Where a row is, for messages."""
        return f"{self.name}, row {self.numbers[i]}"


def read_grids(path: Path, *, encoding: str | None = None) -> dict[str, Grid]:
    """The worksheets of a workbook by name, or a text file's one grid under the name ""."""
    with opening.open_binary(path) as file:
        start = file.read(4)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _read_workbook(path)
    return {"": _read_delimited(path, encoding)}


def read_text_rows(path: Path, *, encoding: str | None = None) -> list[tuple[int, list[str]]]:
    """A small table as numbered rows of text cells, all of one width; a workbook's first sheet."""
    grid = next(iter(read_grids(path, encoding=encoding).values()))
    return [(number, grid.row(i)) for i, number in enumerate(grid.numbers)]


def _read_workbook(path: Path) -> dict[str, Grid]:
    grids = {}
    with excel.open_workbook(path) as sheets:
        for title, rows, notes in sheets:
            if len(grid := Grid.of(f'{path}, sheet "{title}"', rows)):
                grids[title] = grid
                grid.notes = notes
    if not grids:
        raise opening.empty_file_error(path)
    return grids


def _read_delimited(path: Path, encoding: str | None) -> Grid:
    with opening.open_text(path, encoding=encoding) as file:
        lines = _lines(file, str(path))
        start = _first_lines(lines)
        declared = re.fullmatch(r'"?sep=(.)"?\s*', start[0], re.I) if start else None
        if declared:
            start[0] = "\n"
        filled = [line for line in start if line.strip()]
        # These two formats are tab-separated by definition, and their free text is not quoted.
        tagged = bool(filled) and re.match(r"#METABOLOMICS WORKBENCH|(MT[DH]|COM)\t", filled[0])
        delimiter = declared[1] if declared else "\t" if tagged else _delimiter(filled)
        grid = Grid(str(path), delimiter)
        rest = itertools.chain(start, lines)
        line = "\n"
        for number, line in enumerate(rest, 1):
            if line.startswith("```"):
                continue
            if tagged:
                grid.add(number, SEP.join(map(_unquoted, line.rstrip("\n").split("\t"))))
            elif '"' in line or delimiter == " ":
                grid.add(number, SEP.join(_record(line, rest, grid, number)))
            else:
                grid.add(number, line.rstrip("\n").replace(delimiter, SEP))
        if not file.encoding.startswith("utf"):
            hint = "" if encoding else " (if accents look wrong, set encoding)"
            grid.notes.append(f"The text was read in the code page {file.encoding}{hint}.")
    if not len(grid):
        raise opening.empty_file_error(path)
    if not line.endswith("\n") and not tagged:
        grid.notes.append("The last row has no line end; check that the file is not truncated.")
    return grid


def _lines(file: TextIO, name: str) -> Iterator[str]:
    while line := file.readline(MAX_LINE):
        if len(line) == MAX_LINE:
            raise InputError(
                f"{name} has a row over the limit of {MAX_LINE:,} characters. "
                "Check that it is a table."
            )
        yield line.replace(SEP, " ")


def _first_lines(lines: Iterator[str]) -> list[str]:
    start: list[str] = []
    for line in lines:
        start.append(line)
        if len(start) >= 60 or (len(start) >= 8 and sum(map(len, start)) > 300_000):
            break
    return start


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _record(line: str, rest: Iterator[str], grid: Grid, number: int) -> list[str]:
    """One row with quotes, which may run over several lines."""
    ended: list[bool] = []

    def lines() -> Iterator[str]:
        yield line.strip(" \n") + "\n" if grid.delimiter == " " else line
        while (following := next(rest, None)) is not None:
            yield following
        ended.append(True)

    try:
        cells = next(csv.reader(lines(), delimiter=grid.delimiter or ",", skipinitialspace=True))
    except csv.Error:  # the csv module's limit on the length of a cell
        cells = line.rstrip("\n").split(grid.delimiter)
        cells = list(map(_unquoted, cells))
        ended += [True for cell in cells if cell.startswith('"')]
    if ended:
        raise InputError(
            f"{grid.name}, row {number}, column {len(cells)}: a quotation mark is never closed. "
            "The file may be truncated; export or copy it again."
        )
    return cells


def _delimiter(lines: list[str]) -> str:
    """The mark that cuts most lines into equally many cells, and most cells into numbers."""
    lines = [re.sub(r'"[^"]*"', "q", line) for line in lines]

    def regular(mark: str) -> int:
        counts = Counter(line.count(mark) for line in lines if mark in line)
        return max((n + min(1, counts[marks - 1]) for marks, n in counts.items()), default=0)

    def numeric(mark: str) -> int:
        cells = (cell for line in lines for cell in line.split(mark, 200)[:200])
        return sum(bool(re.fullmatch(r"\s*[-+]?\d[\d.,]*([eE][-+]?\d+)?\s*", c)) for c in cells)

    scores = {mark: regular(mark) for mark in "\t;,|"}
    best = max(scores.values())
    if best <= len(lines) / 2 and numeric(" ") > max(len(lines), *map(numeric, scores)):
        return " "
    likely = [mark for mark, score in scores.items() if score >= 0.6 * best]
    if likely[0] == "\t" or (likely[0] == ";" and scores[";"] == best and numeric(";")):
        return likely[0]
    return max(likely, key=lambda mark: (numeric(mark), scores[mark]))
