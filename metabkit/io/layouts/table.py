"""What every reader takes and returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metabkit.errors import InputError, suggest
from metabkit.io.cells import numbers, words
from metabkit.io.settings import Reading

BLANKS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "<NA>"})


@dataclass(frozen=True, eq=False)
class Column:
    """Text cells that remember where they were written, through any join or selection."""

    name: str
    cells: list[str]
    places: Sequence[str]
    axis: str = "column"  # empty where `places` are complete

    def where(self, i: int) -> str:
        """File, row and column of a cell."""
        return f'{self.places[i]}, column "{self.name}"' if self.axis else self.places[i]

    def take(self, positions: Iterable[int]) -> "Column":
        """These cells. Position -1 gives an empty cell."""
        positions = list(positions)
        cells = [self.cells[i] if i >= 0 else "" for i in positions]
        return replace(self, cells=cells, places=[self.places[i] for i in positions])

    def require_unique(self, kind: str, remedy: str = "") -> None:
        """Refuse an empty or repeated id."""
        seen: dict[str, int] = {}
        for i, cell in enumerate(self.cells):
            if not cell:
                raise InputError(f"{self.where(i)}: the {kind} is empty. Fill it in.")
            if seen.setdefault(cell, i) != i:
                first = self.places[seen[cell]]
                if first.rpartition(", ")[0] == self.places[i].rpartition(", ")[0]:
                    first = first.rpartition(", ")[2]
                raise InputError(
                    f'{self.where(i)}: duplicate {kind} "{cell}", first used in {first}. '
                    f"Give each its own{remedy}."
                )

    def floats(self, decimal: str | None) -> list[float | None]:
        """Each cell as a number, NaN if missing, None if text."""
        mark = numbers.decimal_mark(self.cells) or decimal
        if mark is None:
            for i, cell in enumerate(self.cells):
                if "," in cell and numbers.is_number(cell):
                    raise numbers.ambiguous(self.where(i), cell)
        known = {
            cell: np.nan if numbers.is_missing(cell) else numbers.to_number(cell, mark or ".")
            for cell in set(self.cells)
        }
        return [known[cell] for cell in self.cells]

    def text(self) -> np.ndarray:
        """The cells as objects, NaN where blank."""
        return np.array([np.nan if c in BLANKS else c for c in self.cells], dtype=object)

    def typed(self, decimal: str | None) -> np.ndarray:
        """Floats if all cells are numbers, else text. Ids such as ``007`` are text."""
        filled = {cell for cell in self.cells if not numbers.is_missing(cell)}
        if not all(numbers.is_number(cell) and not looks_like_id(cell) for cell in filled):
            return self.text()
        if not filled and not BLANKS.issuperset(self.cells):
            return self.text()
        try:
            floats = self.floats(decimal)
        except InputError:
            return self.text()
        return self.text() if None in floats else np.array(floats, dtype=float)


def looks_like_id(cell: str) -> bool:
    """Whether digits would change as a float: a leading zero, or too many of them."""
    return cell.isdigit() and ((len(cell) > 1 and cell[0] == "0") or len(cell) > 15)


def lookup(columns: Sequence[Column], name: str) -> Column | None:
    """The column of this name, whatever its letter case."""
    position = words.find(name, [column.name for column in columns])
    return None if position is None else columns[position]


def no_column(file: str, name: str, known: Iterable[str]) -> InputError:
    """The refusal of a name that the files do not have."""
    return InputError(f'{file}: there is no column "{name}". {suggest(name, known)}')


def to_frame(columns: Sequence[Column], index: pd.Index, decimal: str | None) -> pd.DataFrame:
    """Columns as a typed table."""
    return pd.DataFrame({column.name: column.typed(decimal) for column in columns}, index=index)


def unused(name: str, taken: Iterable[str]) -> str:
    """`name`, numbered if it is taken."""
    taken = set(taken)
    options = (f"{name} ({n})" if n > 1 else name for n in range(1, len(taken) + 2))
    return next(option for option in options if option not in taken)


@dataclass(frozen=True)
class Request:
    """How to read a file, and what the rest of the study says about it."""

    options: Reading
    named: Sequence[str] = ()  # sample columns that the study file mentions
    ids: frozenset[str] = frozenset()  # sample ids known from elsewhere


@dataclass
class Table:
    """The measurements of one file or several, with what they say about samples and features."""

    name: str
    kind: str  # the format or layout, in words
    values: np.ndarray  # samples × features
    ids: Column | None
    features: list[str]
    fields: list[Column] = field(default_factory=list)  # one cell per sample
    annotations: list[Column] = field(default_factory=list)  # one cell per feature
    roles: dict[str, str] = field(default_factory=dict)  # design columns that the format defines
    named_by: str = ""  # the column that gave the features their names
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)  # samples left out, with the reason
    companions: list[Path] = field(default_factory=list)  # other files that were read
    origins: list[str] = field(default_factory=list)  # each sample's file, without its extension
    sources: list[str] = field(default_factory=list)  # each feature's file, if there are several
    source_fields: dict[str, list[Column]] = field(default_factory=dict)

    def take(self, rows: Sequence[int]) -> "Table":
        """These samples."""
        taken = {column: column.take(rows) for column in (*self.fields, self.ids) if column}
        return replace(
            self,
            values=self.values[list(rows)],
            ids=self.ids and taken[self.ids],
            fields=[taken[column] for column in self.fields],
            origins=[self.origins[i] for i in rows] if self.origins else [],
            source_fields={
                source: [column.take(rows) for column in columns]
                for source, columns in self.source_fields.items()
            },
        )


class NoMeasurements(InputError):
    """A file that is something other than data. `description` says what, as JSON types."""

    def __init__(self, file: str, kind: str = "", advice: str = "", **facts: Any) -> None:
        super().__init__(f"{file} is {kind} and holds no measurements. {advice}" if kind else file)
        what = kind.removeprefix("an ").removeprefix("a ")
        self.description = {"file": file, "kind": what, "message": str(self), **facts}
