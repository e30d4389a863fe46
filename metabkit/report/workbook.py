"""The main tables of a run's analyses as one Excel workbook, in which text is never a formula."""

import io
import itertools
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
import xlsxwriter

from metabkit.core.analysis import ANALYSES
from metabkit.report import folders

NAME = "metabkit_tables.xlsx"
MAX_CELLS = 600_000  # of a sheet, which then takes about five seconds to write


def write(out: Path, analyses: Collection[str], title: str) -> Path:
    """Write the workbook into `out`, under another name if Excel holds the earlier one open."""
    sheets, contents = {}, []
    order = sorted(ANALYSES, key=lambda name: name != "changes")
    for analysis in filter(analyses.__contains__, order):
        for name, meaning in ANALYSES[analysis].tables.items():
            table = folders.read_result_table(out / analysis, name)
            if table is None or table.empty:
                continue
            sheet, rows, most = f"{analysis} {name}", len(table), MAX_CELLS // table.shape[1]
            if rows > most:
                by = table.columns.intersection(["q", "q_mixed"])
                table = table.sort_values(list(by), kind="stable").head(most).sort_index()
                meaning += f" Only {most:,} rows are here, those with the smallest q."
            sheets[sheet] = table
            contents.append((sheet, meaning, rows, f"{analysis}/{name}.csv"))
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


def _add_sheet(book: Any, name: str, table: pd.DataFrame) -> None:
    sheet, bold = book.add_worksheet(name), book.add_format({"bold": True})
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
