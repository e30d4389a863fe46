"""Workbooks (xlsx, xls, xlsb, ods) as text, read by calamine after a check of their size."""

import datetime
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from metabkit.core.errors import InputError
from metabkit.io.cells import opening

MAX_UNPACKED = 1_500_000_000
MAX_CELLS = 30_000_000  # calamine holds every cell of a sheet's rectangle, empty or not

_FILLED = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,7})(\d{1,9})["'][^>/]*>""")
# calamine reads both of these as empty cells, which would pass for missing values.
_ERROR = re.compile(
    rb"""<c\s(?=[^>]*\bt=["']e["'])[^>]*?\br=["']([A-Z]+)(\d+).{0,999}?<v>([^<]*)"""
)
_UNCOMPUTED = re.compile(
    rb"""<c\s(?![^>]*\bt=["']str)[^>]*?\br=["']([A-Z]+)(\d+)[^>]*><f[^>]*>([^<]*)</f>"""
    rb"(?:<v ?/>|<v></v>)?</c>"
)

_ERRORS_UNSEEN = (
    "In this kind of workbook a cell with an error, such as #DIV/0!, may be read as missing; "
    "saved as xlsx, such cells are found."
)

Patches = dict[int, dict[int, str]]  # by row and column, from 1
Rows = Iterator[tuple[int, list[str]]]  # with their numbers


@contextmanager
def open_workbook(path: Path) -> Iterator[Iterator[tuple[str, Rows, list[str]]]]:
    """Each worksheet's name, its rows, and what to tell the user."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        patches = _inspect(path)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = [sheet.name for sheet in book.sheets_metadata if "WorkSheet" in str(sheet.typ)]
            yield (
                (
                    name,
                    _rows(book.get_sheet_by_name(name), patches.get(name, {})),
                    [] if name in patches else [_ERRORS_UNSEEN],
                )
                for name in names
            )
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError):
        raise InputError(
            f"{path} is not a workbook that can be read: it may be truncated, protected by a "
            "password, or an archive of other files. Save the table again as xlsx or CSV."
        ) from None


def _rows(sheet: Any, patches: Patches) -> Rows:
    if sheet.start is None:
        return
    left = sheet.start[1]  # calamine starts at row 1, but at the first used column
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [""] * left + [_text(value) for value in row]
        for column, text in patches.get(number, {}).items():
            cells += [""] * (column - len(cells))
            cells[column - 1] = text
        yield number, cells


def _text(value: Any) -> str:
    if type(value) is float:
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, bool):
        return str(value).upper()
    return str(value).replace("\x1f", " ")  # a grid keeps this character between its cells


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**n for n, letter in enumerate(reversed(letters)))


def _inspect(path: Path) -> dict[str, Patches]:
    """Refuse an archive that expands too far, and find the cells that calamine would blank."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return {}
    with zipfile.ZipFile(path) as archive:
        allowed = opening.expansion_limit(path.stat().st_size, MAX_UNPACKED)
        if sum(member.file_size for member in archive.infolist()) > allowed:
            raise opening.expands_too_far(path, allowed)
        parts = _sheet_parts(archive, str(path))
        patches = {}
        for member in archive.infolist():  # reading each also proves its declared size
            sheet = (
                parts.get(PurePosixPath(member.filename).name)
                if "sheets/" in member.filename
                else None
            )
            chunks = _chunks(archive, member)
            if sheet is not None:
                patches[sheet] = _scan(chunks, f'{path}, sheet "{sheet}"')
            for _ in chunks:
                pass
    return patches


def _sheet_parts(archive: zipfile.ZipFile, name: str) -> dict[str, str]:
    """The name of the worksheet in each part of an xlsx file."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = opening.parse_xml(archive.read("xl/_rels/workbook.xml.rels"), name)
    targets = {link.get("Id"): PurePosixPath(link.get("Target", "")).name for link in links}
    return {
        targets[link]: sheet.get("name", "")
        for sheet in opening.parse_xml(archive.read("xl/workbook.xml"), name).iterfind(
            ".//{*}sheet"
        )
        for key, link in sheet.items()
        if key.endswith("}id")
    }


def _chunks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """A part in pieces that end between rows."""
    rest = b""
    with archive.open(member) as part:
        while chunk := part.read(1 << 20):
            whole, end, rest = (rest + chunk).rpartition(b"row>")
            if not end:
                whole = rest
                rest = b""
            yield whole + end
    yield rest


def _scan(chunks: Iterator[bytes], name: str) -> Patches:
    patches: Patches = {}
    height = width = 0
    for chunk in chunks:
        if found := _FILLED.findall(chunk):
            letters, rows = map(set, zip(*found, strict=True))
            height = max(height, *map(int, rows))
            width = max(width, *map(_column, letters))
        opening.check_size(f"{name}, row {height}", height, width, MAX_CELLS)
        for pattern, sign, prefix in ((_ERROR, b"<v>#", ""), (_UNCOMPUTED, b"</f>", "formula =")):
            for column, row, text in pattern.findall(chunk) if sign in chunk else ():
                patches.setdefault(int(row), {})[_column(column)] = prefix + text.decode()
    return patches
