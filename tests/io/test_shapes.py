"""Exports in the general shapes: blocks, stacked rows, quantities in names, repeated names."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest

import metabkit as mk
from metabkit.io.cells.grid import read_grids
from tests.io.helpers import notes, rows
from tests.studies import doubts

CASES = Path(__file__).parent / "cases" / "exports"
EXPECTED = {  # study samples, QCs, features, total
    "shimadzu.txt": (1, 0, 12, 7_977_313),
    "chenomx.xlsx": (4, 0, 12, 26.1186),
    "asari.tsv": (6, 0, 12, 30_045_079),
    "xcms_class_count.csv": (6, 0, 12, 61_821_296),
    "qc_by_id.csv": (6, 3, 12, 111_119_821),
    "biocrates_time_as_group.txt": (12, 0, 6, 7_427.3),
    "targetlynx.txt": (6, 0, 3, 11_738_302),
    "xcalibur.xlsx": (6, 0, 3, 20_228_588),
    "tracefinder.csv": (6, 0, 3, 17_895_285),
    "openms.csv": (3, 0, 12, 49_839_147),
    "lipidsearch.txt": (4, 0, 12, 58_770_109),
    "wcmc_gc.csv": (6, 0, 12, 48_378_392),
    "staggered_header.csv": (8, 0, 6, 523_049.2),
    "wcmc_lipids.csv": (6, 2, 12, 95_390_039),
    "repeated_lipid_names.csv": (6, 0, 12, 43_611_263),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_exports(name):
    study = mk.read(CASES / name)
    found = len(study.design), study.is_qc.sum(), study.values.shape[1], np.nansum(study.values)
    assert found == pytest.approx(EXPECTED[name], rel=1e-9)
    assert list(doubts(study)) == (["repeated-sample"] if "biocrates" in name else [])
    assert study.groups in ([], ["A", "B"], ["fed", "starved"], ["fasted", "fed"])


@pytest.mark.parametrize("saved", ["comma", "semicolon", "unicode", "xlsx"])
@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "xcalibur.xlsx"])
def test_as_a_spreadsheet_saves_them(folder, name, saved):
    (grid,) = read_grids(CASES / name).values()
    cells = [[""] * grid.width for _ in range(grid.numbers[-1])]
    for i, number in enumerate(grid.numbers):
        cells[number - 1] = grid.row(i)
    if saved == "semicolon":
        cells = [[re.sub(r"^(\d+)\.(\d+)$", r"\1,\2", cell) for cell in row] for row in cells]
    if saved == "xlsx":
        path = folder.workbook("book.xlsx", Sheet1=cells)
    else:
        text = io.StringIO()
        mark = {"comma": ",", "semicolon": ";", "unicode": "\t"}[saved]
        csv.writer(text, delimiter=mark).writerows(cells)
        encoding = "utf-16" if saved == "unicode" else "utf-8-sig"
        path = folder.write("data.csv", text.getvalue().encode(encoding))
    assert folder.exported(mk.read(path)) == folder.exported(mk.read(CASES / name))


def test_a_file_per_compound(folder):
    header, *lines = (CASES / "tracefinder.csv").read_text().splitlines()
    for n in range(3):
        folder.write(f"compound{n}.csv", "\n".join([header, *lines[6 * n : 6 * n + 6], ""]))
    whole = mk.read(CASES / "tracefinder.csv")
    assert folder.exported(folder.study("compound*.csv")) == folder.exported(whole)


def test_a_file_per_run_and_runs_in_one_file(folder):
    first = (CASES / "shimadzu.txt").read_text()
    peaks = "[Peak Table]\nPeak#\tR.Time\tArea\tName\n1\t2.5\t77\tZork\n\n[MS Quant"
    second = first.replace("run_01", "run_02").replace("1070853", "Not Identified")
    second = second.replace("[MS Quant", peaks)
    folder.write("a.txt", first)
    folder.write("b.txt", second)
    for study in (folder.study("*.txt"), folder.read(f"{first}\n{second}")):
        assert list(study.values.index) == ["run_01.qgd", "run_02.qgd"]
        assert [row[:2] for row in rows(study)] == [[1070853, 1309815], [None, 1309815]]


def test_untitled_lists_of_peaks_are_named_by_their_file_or_sheet(folder):
    runs = {
        f"s{n}": [
            ["Compound", "RT", "Area", "Height"],
            ["Urea", 1.5, n, 9],
            ["Urea", 3, 7, 9],
            ["Ser", 4, 5, 9],
        ]
        for n in (1, 2)
    }
    for name, lines in runs.items():
        folder.write(f"{name}.csv", "".join(",".join(map(str, line)) + "\n" for line in lines))
    for study in (folder.study("s?.csv"), mk.read(folder.workbook("book.xlsx", **runs))):
        assert study.values.to_dict("list") == {"Urea": [1, 2], "Urea (2)": [7, 7], "Ser": [5, 5]}
        assert list(study.values.index) == ["s1", "s2"]


def test_blocks_of_an_unknown_program_and_a_run_without_a_peak(folder):
    block = "{}\nFile name,RT,Area,Height\na,1.5,{},1\nb,,,\nc,1.5,30,3\n"
    study = folder.read(block.format("Urea", 10) + block.format("Serine", 20))
    assert (list(study.values), rows(study)) == (
        ["Urea", "Serine"],
        [[10, 20], [None] * 2, [30] * 2],
    )


def test_a_block_per_sample(folder):
    block = (
        "Sample Name: {}\tSample ID: 7\n\n\tName\tRT\tArea\n1\tUrea\t1.5\t{}\n2\tSerine\t2\t5\n\n"
    )
    study = folder.read(block.format("a", 10) + block.format("b", 20))
    assert study.values.to_dict("index")["b"] == {"Urea": 20, "Serine": 5}


@pytest.mark.parametrize("form", ["{q} {s}", "{q}: {s}", "{q}[{s}]", "{q} ({s})", "{s}_{q}"])
def test_a_quantity_and_a_sample_in_one_name(folder, form):
    names = [form.format(q=q, s=s) for q in ("Height", "Area", "RT") for s in ("ko_1", "wt_1")]
    text = f"Compound,{','.join(names)}\nUrea,1,2,10,20,3,3\nSerine,4,5,40,50,6,6\n"
    assert folder.read(text).values["Urea"].to_dict() == {"ko_1": 10, "wt_1": 20}
    assert rows(folder.read(text, quantity="height")) == [[1, 4], [2, 5]]


def test_repeated_names_are_told_apart_with_a_note(folder):
    study = mk.read(CASES / "repeated_lipid_names.csv")
    assert study.values.columns[1] == "PC(30:1)+H (m/z 700.5, RT 5.4)"
    assert "share a name" in notes(study)
    study = folder.read("Sample,Urea,Serine,Urea\na,1.5,2,3\nb,4,5,6\n")
    assert (list(study.values), "numbered" in notes(study)) == (
        ["Urea", "Serine", "Urea (2)"],
        True,
    )


def test_quantities_that_were_taken_for_samples_are_named(folder):
    text = "Metabolite,Area,Ion Height,Zork\nUrea,1.5,2,3\nSerine,4,5,6\nLactate,7,8,9\n"
    assert '"Ion Height"' in doubts(folder.read(text))["not-a-sample"]


def test_an_unknown_table_is_shown_and_not_blamed(folder):
    message = folder.refusal("Part,a,b,c\nx,1,2,3\nNext part\ny,4,5,6\n")
    assert re.search(r"header +1 +Part +a +b +c\n +data +2 +x +1", message)
    assert "header_row, layout" in message
    assert not re.search("damaged|truncated|lost", message)
