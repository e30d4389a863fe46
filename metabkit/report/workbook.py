"""The main tables of a run's analyses as one Excel workbook, in which text is never a formula."""

import io
import itertools
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
import xlsxwriter

from metabkit.core.analysis import ANALYSES
from metabkit.report import folders
from metabkit.report.display import bound_texts

NAME = "metabkit_tables.xlsx"
MAX_CELLS = 600_000  # of a sheet, which then takes about five seconds to write


def write(out: Path, analyses: Collection[str], title: str) -> Path:
    """Write the workbook into `out`, under another name if Excel holds the earlier one open."""
    sheets: dict[str, pd.DataFrame] = {}
    contents = []
    order = sorted(ANALYSES, key=lambda name: name != "changes")
    for analysis in filter(analyses.__contains__, order):
        for name, meaning in ANALYSES[analysis].tables.items():
            table = folders.read_result_table(out / analysis, name)
            if table is None or table.empty:
                continue
            table = _with_bounds_marked(table)
            parts = [(f"{analysis} {name}", meaning, table, MAX_CELLS)]
            if column := ANALYSES[analysis].sheet_for_each.get(name):
                cells = MAX_CELLS // table[column].nunique()
                for value, rows in table.groupby(column, sort=False):
                    holds = f'The {column} "{value}" alone, strongest evidence first.'
                    rows = rows.sort_values("p", kind="stable", ignore_index=True)
                    parts.append((f"{column} {value}", holds, rows, cells))
            for wanted, holds, rows, cells in parts:
                sheet = _sheet_name(wanted, sheets)
                sheets[sheet] = _strongest(rows, cells // rows.shape[1])
                if (kept := len(sheets[sheet])) < len(rows):
                    holds += f" Only {kept:,} rows are here"
                    holds += ", those with the smallest q." if {"q", "q_mixed"} & {*rows} else "."
                contents.append((sheet, holds, len(rows), f"{analysis}/{name}.csv"))
    sheets = {
        "Contents": pd.DataFrame(contents, columns=["sheet", "holds", "rows", "file"])
    } | sheets
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"constant_memory": True}) as book:
        book.set_properties({"title": title})
        for name, table in sheets.items():
            _add_sheet(book, name, table)
    try:
        folders.write_bytes(out / NAME, content.getvalue())
    except PermissionError:
        names = (out / NAME.replace(".", f".new{number}.") for number in itertools.count(1))
        spare = next(path for path in names if not path.exists())
        folders.write_bytes(spare, content.getvalue())
        return spare
    return out / NAME


def _with_bounds_marked(table: pd.DataFrame) -> pd.DataFrame:
    """Beside each size that the pages show as a bound, a column that says so."""
    for name, texts in bound_texts(table).items():
        words = "only a bound is known: " + texts.dropna()
        table.insert(list(table).index(name) + 1, f"{name} (note)", words)
    return table


def _strongest(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most `most` rows, in the table's order."""
    by = list(table.columns.intersection(["q", "q_mixed"]))
    return table.sort_values(by, kind="stable").head(most).sort_index()


def _sheet_name(wanted: str, taken: Collection[str]) -> str:
    """Excel allows 31 characters, forbids some, and ignores case."""
    plain = re.sub(r"[][:*?/\\'\x00-\x1f]", " ", wanted)
    numbered = (f"{plain[:26]} {number}" for number in itertools.count(2))
    names = itertools.chain([plain[:31].strip()], numbered)
    return next(name for name in names if name.lower() not in map(str.lower, taken))


def _add_sheet(book: Any, name: str, table: pd.DataFrame) -> None:
    sheet = book.add_worksheet(name)
    bold = book.add_format({"bold": True})
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
    for column, (header, values) in enumerate(table.items()):
        longest = max((len(x) for x in values.head(200) if isinstance(x, str)), default=8)
        sheet.set_column(column, column, min(max(longest, len(str(header)) + 2) + 2, 70))
        sheet.write_string(0, column, str(header), bold)
    for row, values in enumerate(table.to_numpy(dtype=object, na_value=None), 1):
        for column, value in enumerate(values):
            if isinstance(value, str):
                sheet.write_string(row, column, _literal(value))
            elif isinstance(value, bool):
                sheet.write_boolean(row, column, value)
            elif value is not None and math.isinf(value):
                sheet.write_string(row, column, "∞" if value > 0 else "-∞")
            elif value is not None:
                sheet.write_number(row, column, value)


def _literal(text: str) -> str:
    """xlsxwriter copies text of the form <r>…</r> into the file as XML. A space prevents that."""
    return f"{text} " if text.startswith("<r>") and text.endswith("</r>") else text
