"""Every ordinary way of saving a table reads the same; what is ambiguous or broken is refused."""

import csv
import gzip
import io
import unicodedata

import numpy as np
import pytest

from tests.io.helpers import CLEAN, notes, rows

CELLS = list(csv.reader(io.StringIO(CLEAN)))


def saved(cells=CELLS, number=str, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(
        [cells[0], *([*row[:4], *map(number, row[4:])] for row in cells[1:])]
    )
    return text.getvalue()


def grouped(marks):
    return lambda cell: cell and f"{float(cell):,.3f}".translate(str.maketrans(",.", marks))


HEADER, BODY = CLEAN.split("\n", 1)
WAYS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": saved(delimiter="\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": saved(delimiter=";"),
    "bars": saved(delimiter="|"),
    "spaces": saved(number=lambda cell: cell or "NA", delimiter=" "),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "decimal commas": saved(number=lambda cell: cell.replace(".", ","), delimiter=";"),
    "quoted decimal commas": saved(number=lambda cell: cell.replace(".", ",")),
    "thousands commas": saved(number=grouped(",.")),
    "thousands points": saved(number=grouped(".,"), delimiter=";"),
    "thousands spaces": saved(number=grouped("\u202f,"), delimiter=";"),
    "exponents": saved(number=lambda cell: cell and f"{float(cell):.8E}"),
    "typographic minus": CLEAN.replace("-0.5", "−0.5"),
    "sep line": "sep=;\n" + saved(delimiter=";"),
    "title": "Plasma, second run\n\n" + CLEAN,
    "padded title": "Plasma,,,,,,\nExported:,2020-03-04,,,,,\n,,,,,,\n" + CLEAN,
    "grouped header": "Design,Design,Design,Design,Values,Values,Values\n" + CLEAN,
    "units row": f"{HEADER}\n,,,h,mM,µM,AU\n{BODY}",
    "empty rows": f"{HEADER}\n\n,,,,,,\n{BODY}\n \n,,,,,,\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "row names as R writes them": HEADER
    + "".join(f'\n"{n}",{line}' for n, line in enumerate(BODY.splitlines(), 1)),
    "index as pandas writes it": "".join(
        f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())
    ),
    "totals": CLEAN + "Total,,,,5437.375,0.5,1500039\n",
    "footnote": CLEAN + "\nValues are peak areas\n",
    "stray spaces": "\n".join(",".join(f'" {c}\xa0"' for c in row) for row in CELLS),
    "header case": CLEAN.replace("sample,subject,group,time", "SAMPLE,Subject,GROUP,Time"),
    "label case": CLEAN.replace("High fat,2", "HIGH FAT,2"),
    "times with units": CLEAN.replace(",0,", ",0h,").replace(",2,", ",2 h,"),
    "numbered times": CLEAN.replace(",0,", ",T0,").replace(",2,", ",T2,"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n.d.", "<LOD", "< 0.05", "NaN", "#N/A", "-", "N/F", "bdl")
    },
}


def test_the_clean_table(folder):
    study = folder.read(CLEAN)
    assert list(study.values.columns) == ["Glucose", "Alanine µM", "1,3-Diol"]
    assert rows(study) == [
        [1234.5, 0.25, 12],
        [2234.25, None, 13],
        [934.125, -0.5, 14],
        [1034.5, 0.75, 1500000],
    ]
    assert list(study.samples["subject"]) == ["007", "007", "59QC_1", "59QC_1"]
    assert (study.values.index.name, study.values.columns.name) == ("sample", "feature")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("named", [False, True])
def test_every_way_of_saving_gives_the_same_export(folder, way, named):
    roles = {"columns": {"subject": "subject", "group": "group", "time": "time"}} if named else {}
    assert folder.exported(folder.read(WAYS[way], **roles)) == folder.exported(folder.read(CLEAN))


def test_a_workbook_gives_the_same_export(folder):
    typed = [[*row[:3], *(float(c) if c else None for c in row[3:])] for row in CELLS[1:]]
    folder.workbook(
        "a.xlsx", Notes=[["About"]], Plasma=[[], *([None, *r] for r in [CELLS[0], *typed])]
    )
    study = folder.study("a.xlsx")
    assert folder.exported(study) == folder.exported(folder.read(CLEAN))
    assert 'sheet "Plasma"' in notes(study)


@pytest.mark.parametrize(
    ("way", "said"),
    [
        ("cp1252", "code page cp1252"),
        ("decimal commas", "comma was read as the decimal mark"),
        ("missing as <LOD", '"<LOD" were read as below a limit'),
        ("label case", "read as one group"),
        ("totals", '"Total", is a summary'),
        ("title", "The header is row 3"),
        ("units row", "Row 2 describes the features"),
        ("footnote", "footnote"),
        ("no last line end", "truncated"),
    ],
)
def test_reinterpretations_are_stated(folder, way, said):
    assert said in notes(folder.read(WAYS[way]))


@pytest.mark.parametrize(("cell", "mark", "other"), [("1,234", ",", "."), ("1.234", ".", ",")])
def test_an_ambiguous_number_names_its_setting(folder, cell, mark, other):
    table = f"sample;Glucose\na;12\nb;{cell}\n"
    message = folder.refusal(table)
    assert f'data.csv, row 3, column "Glucose": "{cell}" is ambiguous' in message
    assert 'decimal: ","' in message
    assert rows(folder.read(table, decimal=mark)) == [[12], [1.234]]
    assert rows(folder.read(table, decimal=other)) == [[12], [1234]]


def test_another_cell_settles_the_decimal_mark(folder):
    assert rows(folder.read("sample;Glucose\na;1,234\nb;0,5\n")) == [[1.234], [0.5]]
    assert rows(folder.read("sample;Glucose\na;1,234\nb;0.5\n")) == [[1234], [0.5]]


def test_a_code_page_that_cannot_be_told_names_its_setting(folder):
    table = "sample,Глюкоза\na,1.5\nb,2.5\n".encode("cp1251")
    message = folder.refusal(table)
    assert "encoding" in message
    assert 'cp1251 gives "Глюкоза"' in message
    assert list(folder.read(table, encoding="cp1251").values) == ["Глюкоза"]


@pytest.mark.parametrize(
    ("content", "place", "cause"),
    [
        (CLEAN.replace("s03", "s01"), 'row 4, column "sample"', 'duplicate sample id "s01"'),
        (CLEAN.replace("s03", ""), 'row 4, column "sample"', "empty"),
        (CLEAN.replace("Alanine µM", ""), "row 1, column 6", "feature name is empty"),
        (CLEAN.replace("0.75", "0.7x"), 'row 5, column "Alanine µM"', '"0.7x" is not a number'),
        (CLEAN.replace("0.75", "1_0"), 'row 5, column "Alanine µM"', "not a number"),
        (CLEAN.replace("0.75", "Inf"), 'row 5, column "Alanine µM"', "not a number"),
        (CLEAN.replace("0.75", "1e999"), 'row 5, column "Alanine µM"', "infinite"),
        (CLEAN.replace("0.75", '"0,75"'), 'row 5, column "Alanine µM"', "decimal mark"),
        (CLEAN.replace("0.75", "0,75"), "row 5, column 8", "has 8 cells"),
        (
            CLEAN.replace(",12\n", ",low\n")
            .replace(",13\n", ",low\n")
            .replace(",14\n", ",low\n")
            .replace("1500000", "1.5"),
            'row 2, column "1,3-Diol"',
            "not a number",
        ),
        (CLEAN[:-12], 'row 5, column "1,3-Diol"', "truncated"),
        (CLEAN + "s05", 'row 6, column "subject"', "truncated"),
        (CLEAN + 's05,"00', "row 6, column 2", "never closed"),
        (CLEAN.replace("2234.25,,", "2234.25,"), 'row 3, column "1,3-Diol"', "cell may be lost"),
        (CLEAN.replace("High fat,2", "High fat,4 mnths"), 'row 5, column "time"', "not a time"),
        (HEADER + "\n", "row 2, column 1", "nothing below"),
        (BODY, "row 1, column 2", "no header"),
        ("", "row 1, column 1", "empty"),
        ("\ufeff\n,,\n", "row 1, column 1", "empty"),
    ],
)
def test_a_broken_table_is_refused_with_its_place(folder, content, place, cause):
    message = folder.refusal(content)
    assert f"data.csv, {place}:" in message
    assert cause in message


def test_a_repeated_feature_name_keeps_both_columns_and_says_so(folder):
    study = folder.read(CLEAN.replace("Alanine µM", "Glucose"))
    assert list(study.values)[:2] == ["Glucose", "Glucose (2)"]
    assert rows(study) == rows(folder.read(CLEAN))
    assert 'kept apart: "Glucose (2)"' in notes(study)


def test_a_cut_at_any_byte_never_changes_an_earlier_row(folder):
    whole = rows(folder.read(CLEAN))
    for end in range(len(HEADER), len(CLEAN)):
        try:
            study = folder.read(CLEAN[:end])
        except ValueError as error:
            assert "data.csv, row" in str(error)  # noqa: PT017
            continue
        found = rows(study)
        assert found[:-1] == whole[: len(found) - 1]
        assert found[-1] == whole[len(found) - 1] or "truncated" in notes(study)


def test_more_words_and_numbers_can_mean_missing(folder):
    study = folder.read("sample,A,B\na,0,low\nb,1.5,low\nc,-999,2.5\n", missing=[0, -999, "low"])
    assert rows(study) == [[None, None], [1.5, None], [None, 2.5]]


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ",")])
def test_large_tables_are_exact_and_as_strict(folder, delimiter, decimal):
    """Beyond the first 100,000 cells, Arrow does the parsing."""
    rng = np.random.default_rng(1)
    values = rng.lognormal(0, 20, (600, 400)) * rng.choice([1, -1, np.nan], (600, 400))
    lines = [["sample", *(f"F{j}" for j in range(400))]]
    lines += [
        [f"s{i}", *(repr(v).replace("nan", "NA").replace(".", decimal) for v in row)]
        for i, row in enumerate(values.tolist())
    ]
    np.testing.assert_array_equal(folder.read("\n".join(map(delimiter.join, lines))).values, values)
    for cell in ("0x10", "1_0", "inf", "1e", "1.5" if decimal == "," else "1.5.2"):
        lines[590][300] = cell
        message = folder.refusal("\n".join(map(delimiter.join, lines)))
        assert 'row 591, column "F299"' in message
