"""Cells as numbers: missing values, decimal marks and thousands separators."""

import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from metabkit.core.errors import InputError
from metabkit.core.wording import exact_text, listing
from metabkit.io.cells.grid import SEP, Grid, clean
from metabkit.io.cells.words import caseless
from metabkit.io.settings import Reading

_CENSORED = re.compile(
    r"n[./]? ?d\.?|not detected|(<=?|≤) ?(?P<limit>\d[\d.,]*(e[-+]?\d+)?)"
    r"|(<|b|below( the)?)? ?(l?lo[dq]|[dq]l|l[dq])"
    r"|(<|below( the)?) ?(limit of )?(detection|quanti(fication|tation))( limit)?",
    re.I,
)
_MISSING = re.compile(
    r"|[-–—.?]|--+|#?n[./]? ?[adfq]\.?|\\N|-?nan|<na>|null|none|missing"
    rf"|not (found|measured)|{_CENSORED.pattern}",
    re.I,
)
_CHUNK = 100_000  # cells
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


class CellError(InputError):
    """A fault of one cell, in a table whose layout is not in doubt."""


def is_missing(cell: str) -> bool:
    """Whether a clean cell is empty, or a usual word for no value."""
    return _MISSING.fullmatch(cell) is not None


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell
    return "".join(
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
    ).translate({0x2212: "-", 0x2013: "-"})


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The finite number in a clean cell, or None."""
    cell = _plain(cell)
    if not _FORMS[decimal].fullmatch(cell):
        return None
    number = float(cell.translate(_GROUPING[decimal]))
    return number if math.isfinite(number) else None


def is_number(cell: str) -> bool:
    """Whether a clean cell is a number under either decimal mark."""
    cell = _plain(cell)
    return bool(_FORMS["."].fullmatch(cell) or _FORMS[","].fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether a clean cell is neither a number nor missing."""
    return not is_number(cell) and not is_missing(cell)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark shown by the first cell that is a number under one mark only."""
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark in ".," if to_number(clean(cell), mark) is not None]
            if len(fits) == 1:
                return fits[0]
    return None


def ambiguous_number_error(place: str, cell: str) -> InputError:
    """The refusal of a number such as ``1,234``."""
    mark, other = ",." if "," in cell else ".,"
    return CellError(
        f'{place}: "{cell}" is ambiguous: {to_number(cell, mark):g} if "{mark}" is the decimal '
        f'mark, {to_number(cell, other):g} if it separates thousands. Set decimal: "{mark}" for '
        f'the first or decimal: "{other}" for the second.'
    )


@dataclass
class Measurements:
    """Measurements, the decimal mark if the cells showed it, and what to tell the user."""

    values: np.ndarray
    decimal: str | None
    notes: list[str]
    censored: dict[str, list[int]]  # the flat positions of each word such as <LOD

    def limits(self, stated: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """The limit of each censored cell. `stated` has the file's LOD and LOQ, to broadcast."""
        if not self.censored:
            return None
        limits = np.full(self.values.shape, np.nan)
        for word, where in self.censored.items():
            found = _CENSORED.fullmatch(word)
            limit: np.ndarray | float | None
            if text := found and found["limit"]:
                limit = to_number(text, self.decimal or decimal_mark([text]) or ".")
            else:
                limit = stated.get("LOQ" if "q" in word.lower() else "LOD")
            cells = np.broadcast_to(np.nan if limit is None else limit, limits.shape).flat[where]
            limits.flat[where] = np.where(cells > 0, cells, np.inf)
        return limits


def read_block(
    grid: Grid,
    rows: Sequence[int],
    positions: Sequence[int],
    names: Sequence[str],
    options: Reading,
) -> Measurements:
    """Rows × positions of a grid as floats. `names` are the grid's column names, for messages."""

    def place(i: int, j: int) -> str:
        return f'{grid.place(rows[i])}, column "{names[positions[j]]}"'

    def cells(part: Sequence[int] = rows) -> Iterator[Sequence[str]]:
        pick = itemgetter(*positions, positions[0])
        return (pick(grid.raw(i))[:-1] for i in part)

    def beside() -> str | None:
        return decimal_mark(
            cell for i in rows[:20] for cell in grid.raw(i, 100)[:100] if "," in cell
        )

    def refusal(i: int, j: int, cell: str) -> InputError:
        """Only remedies that keep annotation out of the values: `missing` is for stray words."""
        row = grid.row(rows[i])
        across = [row[k] for k in positions]
        down = grid.column(positions[j], rows[:1000])
        label = next((text for text in row[: min(positions)] if text), "")
        if len(across) > 2 and len(rows) > 1 and not any(map(is_number, across)):
            listed = f"; or list it: columns: {{other: [{_quoted(label)}]}}" if label else ""
            remedy = f"Its row has no number, so it seems to be annotation. Delete the row{listed}."
        else:
            remedy = "Correct it"
            if len(positions) == 1 or len(set(filter(is_text, down))) < 5:
                remedy += f"; or, if it means not measured, set missing: [{_quoted(cell)}]"
            if len(positions) > 1:
                name = _quoted(names[positions[j]])
                remedy += (
                    f"; or, if the column holds no measurements, set columns: {{other: [{name}]}}"
                )
            remedy += "."
        stray = sum(map(is_text, down)) < 5 and any(map(is_number, across + down[:2]))
        return (CellError if stray else InputError)(
            f'{place(i, j)}: "{cell[:60]}" is not a number. {remedy}'
        )

    values = grid.block(rows, positions)
    decimal = None
    words: dict[str, None] = {}
    grouped = ""
    if values is None:
        decimal = options.decimal or _settle(cells, grid.delimiter, place, beside)
        values = np.empty((len(rows), len(positions)))
        parser = _Parser(decimal or ".", options.missing, place, refusal)
        step = max(1, _CHUNK // grid.width)
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            chunk = parser.parse_chunk(grid, part, positions) if start else None
            if chunk is None:
                chunk = np.array([parser.parse(r, i) for i, r in enumerate(cells(part), start)])
            values[start : start + step] = chunk
        words = dict.fromkeys(filter(None, map(clean, parser.blanks)))
        grouped = parser.grouped
    if np.isinf(values).any():
        i, j = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"{place(i, j)}: the value is infinite. Empty the cell if nothing was measured."
        )
    values[np.isin(values, options.undetected)] = 0
    notes = ["The comma was read as the decimal mark."] if decimal == "," else []
    if options.undetected:
        notes.append(f"Values of {listing(map(exact_text, options.undetected))} were read as 0.")
    if grouped:
        notes.append(f'Numbers such as "{grouped}" were read with thousands separators.')
    unmeasured = set(map(caseless, options.missing))
    censored: dict[str, list[int]] = {
        word: [] for word in words if _CENSORED.fullmatch(word) and caseless(word) not in unmeasured
    }
    if censored:
        gaps = np.isnan(values)
        gappy = np.flatnonzero(gaps.any(axis=1)).tolist()
        for i, row in zip(gappy, cells([rows[i] for i in gappy]), strict=True):
            for j in np.flatnonzero(gaps[i]).tolist():
                if (word := clean(row[j])) in censored:
                    censored[word].append(i * len(positions) + j)
        notes.append(f"Cells with {listing(sorted(censored), 5)} were read as below a limit.")
    if missing := sorted(words.keys() - censored.keys()):
        notes.append(f"Cells with {listing(missing, 5)} were read as missing.")
    return Measurements(
        values, decimal, notes + blank_out(values, options.missing, decimal), censored
    )


def _quoted(text: str) -> str:
    return json.dumps(text[:200], ensure_ascii=False)


def blank_out(values: np.ndarray, missing: Sequence[str], decimal: str | None = None) -> list[str]:
    """Make the numbers among `missing` NaN, in place. Returns notes."""
    notes = []
    for word in missing:
        number = to_number(word, decimal_mark([word]) or ("," in word and decimal) or ".")
        if number is not None and (hits := values == number).any():
            values[hits] = np.nan
            notes.append(f"Values of {word} were read as missing.")
    return notes


def _settle(
    cells: Callable[[], Iterator[Sequence[str]]],
    delimiter: str | None,
    place: Callable[[int, int], str],
    beside: Callable[[], str | None],
) -> str | None:
    """The decimal mark of a block, unless the cells leave a doubt that matters.

    `beside` gives the mark that the other columns show.
    """
    doubts: dict[str, tuple[int, int, str]] = {}
    whole = padded = False
    for i, row in enumerate(cells()):
        joined = SEP.join(row)
        whole = whole or bool(re.search(rf"(^|{SEP})[1-9]\d{{0,2}}({SEP}|$)", joined))
        if "." not in joined and "," not in joined:
            continue
        if mark := decimal_mark(row):
            return mark
        for j, cell in enumerate(map(clean, row)):
            for mark in ".,":
                if mark in cell and is_number(cell):
                    doubts.setdefault(mark, (i, j, cell))
                    padded = padded or cell.endswith("0")
    # A writer of decimals gives 12 and 1.2, or 12.000 and 1.200, but never 12 and 1.200.
    european = delimiter == ";" or (delimiter == "\t" and whole and padded)
    european = european or (delimiter == "\t" and "." in doubts and beside() == ",")
    if doubt := doubts.get(",") or (doubts.get(".") if european else None):
        raise ambiguous_number_error(place(*doubt[:2]), doubt[2])
    return None


class _Parser:
    """Converts whole rows at once, and looks at single cells only where that fails."""

    def __init__(
        self,
        decimal: str,
        missing: list[str],
        place: Callable[[int, int], str],
        refusal: Callable[[int, int, str], InputError],
    ) -> None:
        self.decimal = decimal
        self.place = place
        self.refusal = refusal
        self.missing = {caseless(word) for word in missing}
        self.blanks: dict[str, str] = {}
        self.grouped = ""  # the first cell with a thousands separator

    def parse_chunk(
        self, grid: Grid, rows: Sequence[int], positions: Sequence[int]
    ) -> np.ndarray | None:
        """Many rows through Arrow, as exact as float() and faster; None if a cell is unusual."""
        import pyarrow as pa
        import pyarrow.compute as pc

        lines = pc.split_pattern(pa.array(grid.encoded(rows), pa.binary()), SEP)
        offsets = lines.offsets.to_numpy()
        if np.diff(offsets).min() <= max(positions):
            return None
        cells = lines.values.take((offsets[:-1, None] + np.asarray(positions)).ravel())
        blanks = pa.array([word.encode() for word in self.blanks], pa.binary())
        cells = pc.if_else(pc.is_in(cells, blanks), pa.scalar(None, pa.binary()), cells)
        if self.decimal == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        try:
            values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return None if np.isinf(values).any() else values.reshape(len(rows), -1)

    def parse(self, cells: Sequence[str], i: int) -> np.ndarray:
        joined = SEP.join(cells)
        quick: Iterable[str] = map(self.blanks.get, cells, cells) if self.blanks else cells
        if self.decimal == ",":
            joined = SEP.join(quick)
            quick = joined.replace(",", ".").split(SEP)
        # float() would accept 1_000, Inf, and a thousands point.
        grouped = self.decimal == "," and "." in joined
        if not grouped and not any(c in joined for c in ("_", "nf", "NF")):
            try:
                return np.fromiter(map(float, quick), float, len(cells))
            except ValueError:
                pass
        return np.array([self._cell(cell, i, j) for j, cell in enumerate(cells)])

    def _cell(self, written: str, i: int, j: int) -> float:
        cell = clean(written)
        if (number := to_number(cell, self.decimal)) is not None:
            if not self.grouped and {".": ",", ",": "."}[self.decimal] in cell:
                self.grouped = cell
            return number
        if is_missing(cell) or caseless(cell) in self.missing:
            self.blanks[written] = "nan"
            return np.nan
        if is_number(cell):
            raise InputError(
                f'{self.place(i, j)}: "{cell}" is not a number with "{self.decimal}" as the '
                "decimal mark, which is how this file is read. Use one mark throughout, or "
                "correct the setting decimal."
            )
        raise self.refusal(i, j, cell)
