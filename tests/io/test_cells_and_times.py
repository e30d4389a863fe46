"""Cells and times that look like something else."""

import numpy as np
import pytest

from metabkit.io.cells.column import Column
from metabkit.io.cells.times import read_times
from metabkit.io.settings import DataSettings
from metabkit.project.studyfile import parse_yaml
from tests.io.helpers import cells


@pytest.mark.parametrize(
    ("labels", "times", "cautioned"),
    [
        ("0-2h|2-4 h|4 to 8 h|8h-24h", [1, 3, 6, 16], False),
        ("0-30 min|30 min-2 h", [15, 75], False),
        ("baseline|Day 1-3", [0, 2], False),
        ("D-7|D-1|baseline", [-7, -1, 0], False),
        ("baseline|Day-7|Day-14", [0, 7, 14], False),
        ("Day-0|Day-7", [0, 7], False),
        ("D-7|D-1", [7, 1], True),
        ("22:00|02:00|06:00|10:00", [22, 26, 30, 34], False),
        ("02:00|06:00|10:00|22:00", [2, 6, 10, 22], True),
        ("20:00|08:00", [20, 8], True),
        ("08:00|12:00|20:00", [8, 12, 20], False),
        ("0:00|0:30|2:00|23:00", [0, 0.5, 2, 23], True),
    ],
)
def test_times(labels, times, cautioned):
    column = Column("Time", labels.split("|") * 2, ["row 2"] * 2 * len(times))
    subjects = list(np.repeat(["a", "b"], len(times)))
    found = read_times(column, DataSettings.parse({"data": "a"}), None, subjects)
    assert found.values.tolist() == times * 2
    assert [kind for kind, _ in found.cautions] == ["time-order"] * cautioned


def test_features_that_differ_only_in_case_stay_apart_in_a_wide_table(folder):
    table = folder.table("subject,GLU_T0,Glu_T0,ala_T0,GLU_T1,Glu_T1,Ala_T1\na,1,2,3,4,5,6\n")
    assert table.features == ["GLU", "Glu", "ala"]
    assert table.values.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(("name", "days"), [("Sowing day", (0, 1)), ("Drawn", (45364, 45371))])
def test_days_and_spreadsheet_dates_describe_the_samples(folder, name, days):
    rows = "".join(f"s{n},a,{days[n % 2]},{n}.5,7\n" for n in range(4))
    assert folder.table(f"sample,group,{name},Ala,Gly\n{rows}").features == ["Ala", "Gly"]


def test_null_is_a_genotype(folder):
    study = folder.read("sample,group,Ala\na,WT,1.5\nb,null,null\nc,het,2.5\n")
    assert set(study.groups) == {"WT", "het", "null"}


def test_a_missing_code_with_a_decimal_comma(folder):
    table = folder.table("sample;Ala\na;999,9\nb;1,5\n", missing=["999,9"])
    np.testing.assert_array_equal(table.values, [[np.nan], [1.5]])


def test_the_readings_of_a_code_page_show_where_they_differ(folder):
    name = "a long systematic name of a compound: глюкоза".encode("cp1251")
    assert "глюкоза" in folder.refusal(b"metabolite,s1,s2\n" + name + b",1,2\n")


def test_assays_with_numbers_for_names_find_their_samples(folder):
    folder.write(
        "a_X.txt",
        "Sample Name\tMS Assay Name\tMetabolite Assignment File\nb\t1\tm_X.tsv\na\t2\tm_X.tsv\n",
    )
    folder.write("s_X.txt", "Sample Name\tDay\na\t0\nb\t30\n")
    text = "database_identifier\tmetabolite_identification\t1\t2\nCHEBI:1\tAla\t1.5\t2.5\n"
    assert cells(folder.table(text, "m_X.tsv").fields)["Day"] == ["30", "0"]


def test_non_breaking_spaces_in_a_study_file_are_spaces():
    assert parse_yaml("columns:\n\xa0\xa0time:\xa0Day\n", "a") == {"columns": {"time": "Day"}}


def test_files_join_under_crossed_factors(folder):
    folder.write("a.csv", "sample,Line,Water,Ala\ns1,wt,dry,1.5\ns2,ko,wet,2.5\n")
    folder.write("b.csv", "sample,Line,Water,Gly\ns2,ko,wet,4.5\ns1,wt,dry,3.5\n")
    study = folder.study(["a.csv", "b.csv"], columns={"group": ["Line", "Water"]})
    assert study.values.to_numpy().tolist() == [[1.5, 3.5], [2.5, 4.5]]
