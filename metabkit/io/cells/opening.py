"""Opening files safely: size limits, gzip, text encodings and XML."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import Element, ParseError

from metabkit.core.errors import InputError, suggest

MAX_BYTES = 2_000_000_000
MAX_CELLS = 100_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 500_000
MAX_XML_BYTES = 200_000_000
MAX_XML_ELEMENTS = 3_000_000
MAX_EXPANSION = 200  # of compressed data, once it has passed FREE_BYTES
FREE_BYTES = 20_000_000

_CHUNK = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "gbk", "cp932", "cp949")
_WESTERN = re.compile(r"[À-ÿŒœŠšŽžŸµ°±²³¹·®©™‘’“”„–—…€£§ºª«»´‰½\xa0]{1,2}")


def megabytes(size: float) -> str:
    """``2,000 MB``."""
    return f"{size / 1e6:,.0f} MB"


def check_size(place: str, rows: int, columns: int, cells: int = MAX_CELLS) -> None:
    """Refuse a table that is over the limits."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > cells:
        raise InputError(
            f"{place}: the table is over the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns "
            f"or {cells:,} cells. Delete stray cells far from the data, or export less."
        )


def expansion_limit(size: int, limit: int) -> int:
    """How far `size` compressed bytes may expand."""
    return min(limit, max(FREE_BYTES, MAX_EXPANSION * size))


def expands_too_far(name: object, allowed: int) -> InputError:
    """The refusal of compressed data."""
    return InputError(
        f"{name} expands to over {megabytes(allowed)}, the limit for a compressed file of its "
        "size. If it is genuine, unpack it or save it as CSV."
    )


@contextmanager
def open_binary(path: Path, *, limit: int = MAX_BYTES) -> Iterator[IO[bytes]]:
    """A file's content, unpacked if it is gzip. Limits are checked before anything is kept."""
    try:
        if not path.is_file():
            raise _not_a_file(path)
        size = path.stat().st_size
        if size > limit:
            raise InputError(
                f"{path} has {megabytes(size)}, over the limit of {megabytes(limit)}. "
                "Export fewer rows or columns."
            )
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                yield file
                return
            unpacked: Any = gzip.GzipFile(fileobj=file)
            with unpacked:
                while unpacked.read(_CHUNK):
                    if unpacked.tell() > expansion_limit(file.tell(), limit):
                        raise expands_too_far(path, expansion_limit(file.tell(), limit))
                unpacked.seek(0)
                yield unpacked
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a truncated or damaged gzip file. Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and who may read it.") from None


def _not_a_file(path: Path) -> InputError:
    if path.exists():
        return InputError(f"{path} is not a file. Name a file, or several as in folder/*.csv.")
    beside = sorted(item.name for item in path.parent.iterdir()) if path.parent.is_dir() else []
    return InputError(
        f"{path}: there is no such file. "
        + (suggest(path.name, beside) if beside else "Paths are relative to the study file.")
    )


def empty_file_error(name: object) -> InputError:
    """The refusal of a file without content."""
    return InputError(f"{name}, row 1, column 1: the file is empty. Export or copy it again.")


def read_bytes(path: Path, *, limit: int = MAX_BYTES) -> bytes:
    """A whole file, unpacked if it is gzip."""
    with open_binary(path, limit=limit) as file:
        content = file.read()
    if not content:
        raise empty_file_error(path)
    return content


@contextmanager
def open_text(
    path: Path, *, encoding: str | None = None, limit: int = MAX_BYTES
) -> Iterator[io.TextIOWrapper]:
    """A file as text with ``\\n`` line ends. `encoding` applies to files that are not Unicode."""
    with open_binary(path, limit=limit) as file:
        chosen = _encoding(file, str(path), encoding)
        file.seek(0)
        try:
            with io.TextIOWrapper(file, encoding=chosen) as text:
                yield text
        except UnicodeError:
            raise InputError(
                f"{path} is truncated, or is not {chosen} text. Check the setting encoding, or "
                "save the file as UTF-8."
            ) from None


def read_text(path: Path, *, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    """A whole text file."""
    with open_text(path, encoding=encoding, limit=limit) as file:
        text = file.read()
    if not text.strip():
        raise empty_file_error(path)
    return text


def _encoding(file: IO[bytes], name: str, given: str | None) -> str:
    start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for zeros, others, encoding in (
        (start[1::2], start[::2], "utf-16-le"),
        (start[::2], start[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > 0.6 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > 2 + len(start) / 25:
        raise InputError(f"{name} is not a text file or a workbook. Export the table as CSV.")
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while chunk := file.read(_CHUNK):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        file.seek(0)
        return given or _code_page(file, name)
    return "utf-8"


def _code_page(file: IO[bytes], name: str) -> str:
    """Western Windows text shows itself by lone accents. Other code pages cannot be told apart."""
    lines = [(n, line[:_CHUNK]) for n, line in enumerate(file, 1) if not line.isascii()][:2000]
    content = b"".join(line for _, line in lines)
    runs = re.findall(r"[^\x00-\x7f]+", content.decode("cp1252", "replace"))
    partly_unicode = not content.decode("utf-8", "ignore").isascii()
    in_words = re.search(rb"[A-Za-z][\x80-\xff]|[\x80-\xff][A-Za-z]", content)
    lone = in_words or all(len(run) == 1 for run in runs)
    central = re.search(rb"[\xb3\xb9][a-z]", content)  # Polish letters, in cp1250
    if lone and not (partly_unicode or central) and all(map(_WESTERN.fullmatch, runs)):
        return "cp1252"
    number, line = next(
        ((n, line) for n, line in lines if "\ufffd" in line.decode("utf-8", "replace")), lines[0]
    )
    foreign = [w for w in re.split(rb"[,;\t\r\n]", line) if not w.isascii()]
    word = next((w for w in foreign if "\ufffd" in w.decode("utf-8", "replace")), foreign[0])
    start = max(0, next(n for n, byte in enumerate(word) if byte > 0x7F) - 10)
    word = word[start : start + 24]
    readings = ((page, word.decode(page, "replace")) for page in _CODE_PAGES)
    shown = [f'{page} gives "{text}"' for page, text in readings if "\ufffd" not in text]
    raise InputError(
        f"{name}, row {number}: the text is not UTF-8 throughout, and its code page is ambiguous. "
        f"Save the file as UTF-8, or name the code page with the setting encoding: "
        f"{', '.join(shown)}."
    )


def read_xml(path: Path) -> Element:
    """The root of an XML file, which may be gzipped."""
    return parse_xml(read_bytes(path, limit=MAX_XML_BYTES), str(path))


def parse_xml(content: bytes | str, name: str) -> Element:
    """The root of an XML document. No entity is expanded and nothing is fetched."""
    from defusedxml import DefusedXmlException, ElementTree

    tags = content.count(b"<") if isinstance(content, bytes) else content.count("<")
    if len(content) > MAX_XML_BYTES or tags > MAX_XML_ELEMENTS:
        raise InputError(
            f"{name} is over the limit for XML of {megabytes(MAX_XML_BYTES)} and "
            f"{MAX_XML_ELEMENTS:,} tags. Use a smaller file."
        )
    try:
        return ElementTree.fromstring(content)
    except DefusedXmlException:
        raise InputError(
            f"{name} declares XML entities, which are never expanded. Remove its DOCTYPE."
        ) from None
    except ParseError as error:
        line, column = error.position
        raise InputError(
            f"{name}, line {line}, column {column + 1}: the XML is truncated or damaged "
            f"({str(error).split(':')[0]}). Copy the file again."
        ) from None
    except (ValueError, LookupError):
        raise InputError(f"{name} declares an unknown encoding. Save it as UTF-8.") from None
