"""Cells below a limit are told from missing ones, in every layout."""

import numpy as np
import pytest

from metabkit.io.assembly.combine import combine
from metabkit.io.cells.column import Column
from metabkit.io.cells.times import read_times
from metabkit.io.settings import DataSettings

NO, INF = np.nan, np.inf
ROWS = "sample,Ala,Gly,Ser\nLOD,0.5,0.25,\nLLOQ,2,1,\ns1,<LOD,< LLOQ,below LOD\ns2,NA,<0.05,3.5\n"
COLUMNS = "compound,LOD,LLOQ,s1,s2\nAla,0.5,2,<LOD,NA\nGly,0.25,1,< LLOQ,<0.05\nSer,,,ND,3.5\n"
LONG = (
    "sample,compound,value,LOD,LLOQ\ns1,Ala,<LOD,0.5,2\ns1,Gly,BLQ,0.25,1\ns1,Ser,n.d.,,\n"
    "s2,Ala,,0.5,2\ns2,Gly,<0.05,0.25,1\ns2,Ser,3.5,,\n"
)
LIMITS = [[0.5, 1, INF], [NO, 0.05, NO]]


@pytest.mark.parametrize("text", [ROWS, COLUMNS, LONG, ROWS.replace(",", ";").replace(".", ",")])
def test_censored_cells_have_their_limits(folder, text):
    found = folder.table(text)
    np.testing.assert_array_equal(found.limits, LIMITS)
    assert np.nansum(found.values) == 3.5
    assert "LOD" in [column.name for column in found.annotations]


def test_a_word_listed_as_missing_is_not_censored(folder):
    assert folder.table("sample,Ala\ns1,ND\ns2,1.5\n", missing=["nd"]).limits is None


def test_a_visit_with_only_censored_values_is_kept(folder):
    found = folder.table("subject,Ala_T0,Ala_T1\na,<0.1,2.5\nb,,3.5\n")
    assert found.ids.cells == ["a_T0", "a_T1", "b_T1"]
    np.testing.assert_array_equal(found.limits, [[0.1], [NO], [NO]])


def test_limits_follow_their_cells_when_files_are_combined(folder):
    first, options = folder.table(ROWS), DataSettings.parse({"data": "a"})
    more = folder.table("sample,Ser,Gly,Ala\ns3,<2,1.5,1\n", "b.csv")
    np.testing.assert_array_equal(combine([first, more], options).limits, [*LIMITS, [NO, NO, 2]])
    other = folder.table("sample,Val\ns2,<7\ns1,1.5\n", "c.csv")
    np.testing.assert_array_equal(combine([first, other], options).limits[:, 3], [NO, 7])


def test_sample_types_are_named_alike_in_every_program(folder):
    labels = ["Unknown", "Double Blank", "Cal", "Standard", "Quality Control"]
    text = "sample,Sample Type,Ala\n" + "".join(f"s{n},{t},1.5\n" for n, t in enumerate(labels))
    kinds = folder.table(text).sample_types().cells
    assert kinds == ["sample", "blank", "calibrator", "standard", "QC"]


@pytest.mark.parametrize(
    ("name", "cell", "unit"),
    [("Time (h)", "2", "h"), ("Day", "2", "day"), ("t", "2 min", "min"), ("Time", "2", None)],
)
def test_times_know_their_unit(name, cell, unit):
    settings = DataSettings.parse({"data": "a"})
    assert read_times(Column(name, [cell], ["row 2"]), settings, None).unit == unit
