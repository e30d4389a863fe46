"""A column of text cells that knows where each was written."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.io.cells import numbers, words

BLANKS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>"})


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
                    raise numbers.ambiguous_number_error(self.where(i), cell)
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
    position = words.find_name(name, [column.name for column in columns])
    return None if position is None else columns[position]


def as_text(value: Any) -> str:
    """A value as a file would hold it."""
    if value is None or value is pd.NA or value is pd.NaT or value != value:
        return ""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, timedelta):
        return f"{value.total_seconds() / 3600:.10g} h"
    return str(value)
