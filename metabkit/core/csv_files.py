"""CSV output that is safe in a spreadsheet and reads back unchanged."""

import csv
import hashlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# Text that starts like a formula gets one more leading apostrophe, which reading takes off again.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escape_formula(text: Any) -> Any:
    """Keep a spreadsheet from running this text as a formula."""
    return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) else text


def unescape_formula(text: Any) -> Any:
    """The inverse of `escape_formula`."""
    guarded = isinstance(text, str) and text.startswith("'") and _FORMULA.match(text)
    return text[1:] if guarded else text


_PARSERS: dict[str, Callable[[str], Any]] = {
    "U": unescape_formula,
    "f": float,
    "i": int,
    "u": int,
    "b": {"True": True, "False": False}.__getitem__,
}


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write the columns, not the index, as UTF-8 CSV with every digit of each number."""
    table = table.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            table.isetitem(position, table.iloc[:, position].map(escape_formula))
    header = [escape_formula(str(name)) for name in table.columns]
    table.to_csv(path, header=header, index=False, encoding="utf-8", lineterminator="\r\n")


def column_kinds(table: pd.DataFrame) -> dict[str, str]:
    """The type of each column that is not float, for `read_table`."""
    kinds = {}
    for position, (name, dtype) in enumerate(table.dtypes.items()):
        if dtype.kind in "iub":
            kinds[str(name)] = str(dtype)
        elif dtype.kind != "f":
            inferred = pd.api.types.infer_dtype(table.iloc[:, position])
            known = {"boolean": "boolean", "integer": "Int64", "floating": "float64"}
            kinds[str(name)] = known.get(inferred, "str")
    return kinds


def read_table(path: Path, kinds: Mapping[str, str]) -> pd.DataFrame:
    """Read what `write_table` wrote. Only an empty cell is missing."""
    # pandas 2 reads floats exactly only with an option that pandas 3 deprecates.
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    columns = {}
    for name, *cells in zip(map(unescape_formula, header), *rows, strict=True):
        kind = kinds.get(name, "float64")
        parse = _PARSERS[pd.api.types.pandas_dtype(kind).kind if kind != "str" else "U"]
        parsed = [parse(cell) if cell else np.nan for cell in cells]
        columns[name] = pd.Series(parsed, dtype=None if kind == "str" and cells else kind)
    return pd.DataFrame(columns)


def sha256(path: Path) -> str:
    """The hash that results record for each input file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
