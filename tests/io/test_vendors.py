"""The exports of instrument makers and service laboratories. All values are invented."""

# ruff: noqa: E501  (rows of files)

import csv
import io
from pathlib import Path

import numpy as np
import pytest

from metabkit.core.errors import InputError
from metabkit.io.cells.grid import read_text_rows
from tests.io.helpers import cells, read_table

EXPORTS = Path(__file__).parent / "exports"
NO, INF = np.nan, np.inf
OTHERWISE = {
    "cd_both": (8, 4_627_154),
    "metabolon_cdt": (8, 1_984_680),
    "metabolon_chemical_id": (4, 3_605_982),
}
FILES = sorted(EXPORTS.iterdir())
same = np.testing.assert_array_equal


def grid(text):
    return [line.split(",") for line in text.splitlines()]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_only_the_measurements_are_read(path):
    table = read_table(path)
    features, total = OTHERWISE.get(path.stem, (8, 2_313_577))
    assert table.values.shape == (6, features)
    assert round(np.nansum(table.values)) == total
    assert not table.cautions
    with pytest.raises(InputError, match='no quantity "volume"'):
        read_table(path, quantity="volume")


@pytest.mark.parametrize("path", [p for p in FILES if "cdt" not in p.stem], ids=lambda p: p.stem)
def test_saved_again_with_semicolons_and_decimal_commas(folder, path):
    text = io.StringIO()
    for _, row in read_text_rows(path):
        commas = [c.replace(".", ",") if c.replace(".", "", 1).isdigit() else c for c in row]
        csv.writer(text, delimiter=";").writerow(commas)
    again, table = folder.table(text.getvalue().encode("utf-16")), read_table(path)
    same(again.values, table.values)
    assert again.ids.cells == table.ids.cells


@pytest.mark.parametrize(
    ("name", "column"), [("xcms_iin.txt", "A_0h.mzXML"), ("elmaven.csv", "A_0h")]
)
def test_other_takes_a_column_out_of_a_known_format(name, column):
    table = read_table(EXPORTS / name, columns={"other": [column]})
    assert len(table.values) == 5
    assert column in cells(table.annotations)


def test_biocrates(folder):
    table = folder.table("""\
#MetIDQ Concentration [uM],,,,,,,,
Plate Bar Code,Sample Bar Code,Sample Type,Sample Identification,Measurement Time,Ala,Ala Status,C0,C0 Status
,,,,Class,aminoacids,,acylcarnitines,
,,,,LOD (calc.) 1001/1 [uM],0.5,,0,
,,,,LOD (calc.) 1002/1 [uM],0.7,,2.5,
,,,,LOD (from OP) 1001/1 [uM],9,,1.5,
,,,,LLOQ 1001/1 [uM],20,,,
1001-1,71,Sample,a,2020.10.05,0,< LOD,< LOD,< LOD
1002-1,72,Sample,b,2020.10.05,< LOD,< LOD,2.1,< LOD
1001-1,73,Sample,b,2020.10.05,< LLOQ,< LLOQ,> ULOQ,> ULOQ
1001-1,10000001,Blank,,2020.10.05,NA,Valid,-Infinity,No Intercept
1001-1,75,QC Level 2,QC2,2020.10.05,300,Valid,40,Valid
1002-1,75,QC Level 2,QC2,2020.10.05,310,Valid,41,Valid
1001-1,76,QC Level 3,QC3,2020.10.05,900,Valid,90,Valid
""")
    assert table.ids.cells == ["a", "b", "b (2)", "10000001", "QC2", "QC2 (2)", "QC3"]
    assert table.sample_types().cells[2:] == ["sample", "blank", "QC", "QC", "standard"]
    same(table.values[:4], [[NO, NO], [NO, 2.1], [NO, NO], [NO, NO]])
    same(table.limits[:4], [[0.5, 1.5], [0.7, NO], [20, NO], [NO, NO]])
    assert cells(table.annotations) == {
        "Class": ["aminoacids", "acylcarnitines"],
        "LOD": ["0.7", "2.5"],
        "LLOQ": ["20", ""],
        "Unit": ["uM", "uM"],
    }
    assert [kind for kind, _ in table.cautions] == ["repeated-sample", "above-limit"]


def test_metabolon_by_chemical_id():
    path = EXPORTS / "metabolon_cdt.xlsx"
    table = read_table(path)
    assert np.isnan(table.values).sum() == 6
    assert (table.features[1], cells(table.annotations)["KEGG"][1]) == ("Citrate", "C00041")
    assert cells(table.fields)["GROUP_NAME"] == list("AAABBB")
    assert np.isnan(read_table(path, quantity="batch-normalised data").values).sum() == 6
    assert read_table(path, sheet="Batch-norm Imputed Data").cautions[0][0] == "imputed"


def test_metabolon_with_samples_in_columns(folder):
    top = """\
Project 7,,,SAMPLE NAME,LAB-1,LAB-2,LAB-3
,,,CLIENT IDENTIFIER,m1,m2,m3
,,,RUN DAY,1,1,2
BIOCHEMICAL,SUB PATHWAY,COMP ID,Group   HMDB,fed,fed,fasted
"""
    folder.workbook(
        "a.xlsx",
        Explanation=[["Text"]],
        ScaledImpData=grid(top + "X - 1,,5,,1,1,2.5\nalanine,Amino,6,HMDB00161,0.5,1,2"),
        OrigScale=grid(top + "X - 1,,5,,,10,25\nalanine,Amino,6,HMDB00161,50,100,200"),
    )
    folder.write("design.csv", "sample,Subject\nm3,c\nm1,a\nm2,b\n")
    study = folder.study("a.xlsx", samples="design.csv")
    same(study.values, [[NO, 50], [10, 100], [25, 200]])
    assert study.samples["group"].tolist() == ["fed", "fed", "fasted"]
    assert study.samples["subject"].tolist() == ["a", "b", "c"]
    assert study.features.loc["alanine", "HMDB"] == "HMDB00161"


def test_nightingale_workbook(folder):
    rows = ",Unit,{0}\n,Success %,{0}\n,Group,Lipids,,Amino acids\n,Subgroup,Total,,\n"
    head = "Project 9\nNotes,,Cholesterol,Triglycerides,Alanine\n,Sample id,C,TG,Ala\n"
    head += rows.format("1,1,1")
    path = folder.workbook(
        "a.xlsx",
        **{
            "Tags per biomarker": grid(head + ",1001,,,\n,1002,,Low,"),
            "Results": grid(head + "x,1001,4.5,1.25,0.3\n,1002,5.5,TAG,NDEF"),
            "Quality control tags and notes": grid(",,High lactate\n,Sample id\n,1002,1\n,1001,0"),
            "Biomarker annotations": grid("Excel column name,Unit\nAla,mM\nC,mmol/l\nTG,g/l"),
        },
    )
    table = read_table(path)
    same(table.values, [[4.5, 1.25, 0.3], [5.5, NO, NO]])
    assert cells(table.fields) == {
        "Sample id": ["1001", "1002"],
        "Notes": ["x", ""],
        "High lactate": ["0", "1"],
    }
    about = cells(table.annotations)
    assert about["Unit"] == ["mmol/l", "g/l", "mM"]
    assert about["Subgroup"] == ["Total", "Total", ""]


def test_nightingale_single_sheet(folder):
    table = folder.table("""\
Low glucose,High lactate,,Alanine,Glycine
,,sampleid,Ala,Gly
,,,mmol/l,mmol/l
,,success %,100,50
x,,a,0.3,0.2
,x,b,0.4,TAG
""")
    same(table.values, [[0.3, 0.2], [0.4, NO]])
    assert list(cells(table.fields)) == ["sampleid", "Low glucose", "High lactate"]


def test_skyline(folder):
    text = """\
Molecule.Name,Replicate.Name,Precursor.Mz,Product.Mz,Area,Total.Area,Sample.Type
Ala,a,90.1,44.1,10,30,Unknown
Ala,a,90.1,72,20,30,Unknown
Gly,a,76,30,5,5,Unknown
Ala,b,90.1,44.1,#N/A,2,Solvent
Ala,b,90.1,72,2,2,Solvent
Gly,b,76,30,1,1,Solvent
"""
    table = folder.table(text)
    assert table.features == ["Ala (90.1 > 44.1)", "Ala (90.1 > 72)", "Gly"]
    same(table.values, [[10, 20, 5], [NO, 2, 1]])
    assert table.sample_types().cells == ["sample", "blank"]
    same(folder.table(text, quantity="Total Area").values, [[30, 5], [2, 1]])


def test_skyline_pivoted(folder):
    table = folder.table("""\
Peptide,Protein,Mean Total Area,s1.Replicate,s1.Area,s1.Sample Type,s10.Replicate,s10.Area,s10.Sample Type
PE 34:1,PE,7,s1,5,Unknown,s10,9,Blank
PE 36:0,PE,8,s1,#N/A,Unknown,s10,8,Blank
""")
    same(table.values, [[5, NO], [9, 8]])
    assert (table.ids.cells, table.sample_types().cells) == (["s1", "s10"], ["sample", "blank"])


def test_masshunter(folder):
    text = """\
Sample,,,,,Ala Method,Ala Results,,,Qualifier (90 -> 72) Results,D4 (ISTD) Results,Gly Results,,D4 (ISTD) Results
,,Name,Data File,Type,Precursor Ion,RT,Area,Final Conc.,Area,Area,Area,Final Conc.,Area
!,!,Blank,01.d,DoubleBlank,90.1,3.4,51,,7,900,,,900
,!,Blank,02.d,Cal,90.1,3.5,500,1.5,70,910,40,0.5,910
,,s1,03.d,Sample,90.1,3.4,800,2.5,99,920,60,0.75,920
"""
    table = folder.table(text)
    assert (table.features, table.ids.cells[0]) == (["Ala", "D4 (ISTD)", "Gly"], "01.d")
    same(table.values, [[51, 900, NO], [500, 910, 40], [800, 920, 60]])
    assert table.sample_types().cells == ["blank", "calibrator", "sample"]
    assert cells(table.annotations) == {"Precursor Ion": ["90.1", "", ""]}
    same(folder.table(text, quantity="Final Conc").values[2], [2.5, 0.75])


def test_masshunter_by_compound(folder):
    table = folder.table(
        "Compound Method,,s1,,s2,\nName,Transition,RT,Area,RT,Area\n"
        "Ala,90 -> 44,3.4,51,3.5,29\nGly,76 -> 30,2.1,163,2.2,\n"
    )
    same(table.values, [[51, 163], [29, NO]])
    assert (table.ids.cells, table.features) == (["s1", "s2"], ["Ala", "Gly"])


def test_multiquant(folder):
    text = """\
Index,Sample Index,Sample Name,Sample Type,Component Name,Conc. Units,Area,Calculated Concentration
1,1,wash,Solvent,Ala,uM,N/A,N/A
2,1,wash,Solvent,Gly,uM,3,< 0
3,2,s1,Unknown,Ala,uM,1.5e3,2.5
4,2,s1,Unknown,Gly,uM,700,No Root
5,3,wash,Solvent,Ala,uM,8,0.1
6,3,wash,Solvent,Gly,uM,9,0.2
"""
    table = folder.table(text)
    assert (table.ids.cells, table.cautions) == (["wash", "s1", "wash (2)"], [])
    same(table.values, [[NO, 3], [1500, 700], [8, 9]])
    assert cells(table.annotations)["Conc. Units"] == ["uM", "uM"]
    same(folder.table(text, quantity="calculated concentration").limits[:2], [[NO, INF], [NO, NO]])


def test_elmaven(folder):
    table = folder.table("""\
label,metaGroupId,groupId,goodPeakCount,medMz,medRt,isotopeLabel,compound,parent,blk,s1
,,,,,,,,,water,fed
g,1,1,2,133.01,6.4,C12 PARENT,malate,133.01,4,1.06e+007
,1,2,2,134.01,6.4,C13-label-1,malate,133.01,0,45
b,3,3,1,133.01,9.4,C12 PARENT,malate,133.01,1,2
""")
    assert table.features == ["malate (1)", "malate C13-label-1", "malate (3)"]
    same(table.values, [[4, 0, 1], [1.06e7, 45, 2]])
    assert cells(table.fields) == {"Cohort": ["water", "fed"]}
    peaks = "groupId,compound,sample,peakAreaTop,peakArea\n1,malate,a,5,50\n1,malate,b,6,60\n"
    same(folder.table(peaks + "2,malate,a,7,70\n").values, [[5, 7], [6, NO]])


@pytest.mark.parametrize(
    "head",
    [
        "SHARED_NAME,FEATURE_ID,RT,PEPMASS,NAME,CAS,Fed_MeanIntensity",
        "Bucket label,RT [min],m/z meas.,Unheard of,Name,mSigma,MS/MS score",
    ],
)
def test_metaboscape(folder, head):
    table = folder.table(f"{head},a.d,b.d\n1,4,18.9,140.7,Ala,,6,5,7\n2,6,19.9,166.6,,,3,2,4\n")
    same(table.values, [[5, 2], [7, 4]])
    assert table.features[0] == "Ala"


def test_compound_discoverer(folder):
    assert np.nansum(read_table(EXPORTS / "cd_both.csv", quantity="normalized").values) == 2_313_577
    table = folder.table("""\
Tags,Checked,Name,Area: a.raw (F1),Area: a.raw (F2),Gap Status: a.raw (F1)
,FALSE,Ala,5,7,No gap
,Tags,Checked,Area,Study File ID,FWHM,m/z
,,FALSE,5,F1,0.1,90.05
,FALSE,,2,4,Full gap
""")
    same(table.values, [[5, 2], [7, 4]])
    assert (table.ids.cells, table.features) == (["a.raw (F1)", "a.raw (F2)"], ["Ala", "row 2"])


def test_an_unknown_program_with_several_columns_for_each_sample(folder):
    text = "Compound,a RT,a Area,a Height,b RT,b Area,b Height\nAla,3.1,50,5,3.2,70,7\nGly,2,20,2,2,40,4\n"
    same(folder.table(text).values, [[50, 20], [70, 40]])
    same(folder.table(text, quantity="height").values, [[5, 2], [7, 4]])


def test_excluding_a_repeated_injection_ends_its_caution(folder):
    text = "Sample Name,Component Name,Area\na,Ala,1\nb,Ala,2\na,Ala,3\n"
    assert [kind for kind, _ in folder.table(text).cautions] == ["repeated-sample"]
    assert not folder.table(text, exclude=["a"]).cautions
    assert list(folder.read(text, exclude=["a (2)"]).values.index) == ["a", "b"]
