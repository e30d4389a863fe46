"""Files that are too large, that expand too far, or that are not what they should be."""

import gzip
import zipfile

import openpyxl
import pytest

from metabkit.core.errors import InputError
from metabkit.io.cells import opening
from tests.io.helpers import CLEAN


def test_a_file_over_the_limit_is_refused_unread(folder):
    path = folder.write("data.csv", CLEAN)
    with pytest.raises(InputError, match="over the limit"):
        opening.read_bytes(path, limit=100)


def test_gzip_may_not_expand_without_bound(folder):
    assert "expands to over 20 MB" in folder.refusal(gzip.compress(b"0" * 30_000_000))
    assert "truncated" in folder.refusal(gzip.compress(CLEAN.encode())[:-12])


def test_a_workbook_may_not_expand_without_bound(folder):
    path = folder.workbook("a.xlsx", Data=[["sample", "X"], ["a", 1]])
    whole = path.read_bytes()
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 30_000_000)
    assert "expands to over 20 MB" in folder.refusal(None, data="a.xlsx")
    assert "truncated" in folder.refusal(whole[:-200])


def test_a_stray_cell_in_the_far_corner_is_refused_before_memory_is_taken(folder):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "sample", 1
    book.save(folder.path / "a.xlsx")
    assert "row 1048576: the table is over the limit" in folder.refusal(None, data="a.xlsx")


def test_too_many_columns(folder):
    assert "over the limit" in folder.refusal("a," * 500_001 + "\n")


def test_xml_entities_are_never_expanded(folder):
    private = folder.write("private.txt", "not for reading")
    for entity in (f'SYSTEM "{private.as_uri()}"', '"aaaaaaaaaa"'):
        path = folder.write("a.xml", f"<!DOCTYPE a [<!ENTITY e {entity}>]><a>&e;</a>")
        with pytest.raises(InputError, match="entities"):
            opening.read_xml(path)
    with_dtd = '<!DOCTYPE a SYSTEM "absent.dtd"><a b="1"/>'
    assert opening.parse_xml(with_dtd, "a.xml").get("b") == "1"
    with pytest.raises(InputError, match="line 2, column"):
        opening.parse_xml("<a>\n<b", "a.xml")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (bytes(range(256)) * 4, "not a text file"),
        ("<!DOCTYPE html><html>404</html>", "web page"),
        ('<?xml version="1.0"?><mzML/>', "raw spectra"),
        ('{"a": 1}', "not mwTab"),
        ("Dear colleague\nhere are the data\n", "no column holds numbers"),
    ],
)
def test_other_files_are_named_for_what_they_are(folder, content, said):
    assert said in folder.refusal(content)


def test_a_missing_file_suggests_its_neighbour(folder):
    folder.write("plasma.csv", CLEAN)
    assert 'Did you mean "plasma.csv"' in folder.refusal(None, data="plsma.csv")
