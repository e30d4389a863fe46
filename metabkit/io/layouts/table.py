"""What every reader takes and returns."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.core.study import Caution
from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.settings import Reading


def no_column(file: str, name: str, known: Iterable[str]) -> InputError:
    """The refusal of a name that the files do not have."""
    return InputError(f'{file}: there is no column "{name}". {suggest(name, known)}')


def to_frame(columns: Sequence[Column], index: pd.Index, decimal: str | None) -> pd.DataFrame:
    """Columns as a typed table."""
    return pd.DataFrame({column.name: column.typed(decimal) for column in columns}, index=index)


def stated_limits(annotations: Sequence[Column], decimal: str | None) -> dict[str, np.ndarray]:
    """Each feature's LOD and LOQ, from the annotations that are so named."""
    found = {}
    for name, kind in words.LIMITS.items():
        if column := lookup(annotations, kind.best(c.name for c in annotations) or "\0"):
            found[name] = np.array(column.floats(decimal or "."), dtype=float)
    return found


def unique_name(name: str, taken: Iterable[str]) -> str:
    """`name`, numbered if it is taken."""
    taken = set(taken)
    options = (f"{name} ({n})" if n > 1 else name for n in range(1, len(taken) + 2))
    return next(option for option in options if option not in taken)


@dataclass(frozen=True)
class ReadRequest:
    """How to read a file, and what the rest of the study says about it."""

    options: Reading
    named: Sequence[str] = ()  # sample columns that the study file mentions
    ids: frozenset[str] = frozenset()  # sample ids known from elsewhere

    def also_missing(self, cells: Sequence[str]) -> "ReadRequest":
        """The request with a program's own words for no value."""
        missing = [*self.options.missing, *cells]
        return replace(self, options=self.options.model_copy(update={"missing": missing}))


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
    # Like `values`: the limit that a cell such as <LOD lies below, infinity if none is stated, and
    # NaN in every other cell. Such cells are NaN in `values`. None if the table has none.
    limits: np.ndarray | None = None
    cautions: list[Caution] = field(default_factory=list)
    quantity: str = ""  # which values were read, in a format that may have several

    def of_quantity(self, quantity: str, notes: Sequence[str]) -> "Table":
        """The table with the name of its values, and the notes on choosing them."""
        return replace(self, quantity=quantity, notes=[*self.notes, *notes])

    def sample_types(self) -> Column | None:
        """Each sample as blank, standard, calibrator, QC or sample, if a column of types says."""
        for column in self.fields:
            if column.name in words.TYPE:
                kinds = {cell: words.sample_type(cell) for cell in set(column.cells)}
                # A kit's QCs come at several levels, and only those of one level are alike.
                levels = Counter(
                    c for c in column.cells if kinds[c] == "QC" and "level" in c.lower()
                )
                kinds |= {level: "standard" for level, _ in levels.most_common()[1:]}
                if set(kinds.values()) != {"sample"}:
                    return replace(column, cells=[kinds[cell] for cell in column.cells])
        return None

    def take(self, rows: Sequence[int]) -> "Table":
        """These samples."""
        taken = {column: column.take(rows) for column in (*self.fields, self.ids) if column}
        return replace(
            self,
            values=self.values[list(rows)],
            limits=None if self.limits is None else self.limits[list(rows)],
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
