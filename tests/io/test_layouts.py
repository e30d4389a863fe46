"""Layouts are recognised by content, and several files or sheets make one study."""

import numpy as np
import pytest

from tests.io.helpers import notes, rows

ROWS = """\
subject,group,time,Glu,Lac
a,chow,T0,1.5,20.5
a,chow,T2,2.5,21.5
b,fat,T0,3.5,
b,fat,T2,4.5,23.5
"""
LAYOUTS = {
    "columns": """\
Name,x1,x2,x3,x4
Subject,a,a,b,b
Group,chow,chow,fat,fat
Time,0,2,0,2
Glu,1.5,2.5,3.5,4.5
Lac,20.5,21.5,,23.5
""",
    "columns with labels above": """\
,Subject,a,a,b,b
,Group,chow,chow,fat,fat
,Time,0,2,0,2
Metabolite,m/z,x1,x2,x3,x4
Glu,148.06,1.5,2.5,3.5,4.5
Lac,89.02,20.5,21.5,,23.5
""",
    "long": """\
subject,group,time,metabolite,KEGG,value
a,chow,0,Glu,C00025,1.5
a,chow,2,Glu,C00025,2.5
b,fat,0,Glu,C00025,3.5
b,fat,2,Glu,C00025,4.5
b,fat,2,Lac,C00186,23.5
a,chow,0,Lac,C00186,20.5
a,chow,2,Lac,C00186,21.5
""",
    "long with other names": """\
ID,diet,hours,Stoff,Wert
a,chow,0,Glu,1.5
a,chow,0,Lac,20.5
a,chow,2,Glu,2.5
a,chow,2,Lac,21.5
b,fat,0,Glu,3.5
b,fat,0,Lac,NA
b,fat,2,Glu,4.5
b,fat,2,Lac,23.5
""",
    "wide": "subject,group,Glu_T0,Glu_T2,Lac_T0,Lac_T2\n"
    "a,chow,1.5,2.5,20.5,21.5\nb,fat,3.5,4.5,,23.5\n",
    "wide, time first": "ID,group,0h Glu,0h Lac,2h Glu,2h Lac\n"
    "a,chow,1.5,20.5,2.5,21.5\nb,fat,3.5,,4.5,23.5\n",
    "wide, plain numbers": "mouse,diet,Glu_0,Glu_2,Lac_0,Lac_2\n"
    "a,chow,1.5,2.5,20.5,21.5\nb,fat,3.5,4.5,,23.5\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_study(folder, layout):
    expected, study = folder.read(ROWS), folder.read(LAYOUTS[layout])
    assert rows(study) == rows(expected) == [[1.5, 20.5], [2.5, 21.5], [3.5, None], [4.5, 23.5]]
    assert list(study.values) == ["Glu", "Lac"]
    assert study.design.to_numpy().tolist() == expected.design.to_numpy().tolist()


@pytest.mark.parametrize(
    ("table", "samples"),
    [
        ("Sample,a,b,c,d\nLabel,0,0,1,1\nX,1,2,3,4\nY,5,6,7,8\n", "abcd"),
        ("Sample,Label,X,Y\na,0,1,5\nb,0,2,6\nc,1,3,7\nd,1,4,8\n", "abcd"),
        (",a,b,c,d\nOutcome,ill,ill,fit,fit\nX,1,2,3,4\nY,5,6,7,8\n", "abcd"),
        ("Code,Outcome,X,Y\na,ill,1,5\nb,ill,2,6\nc,fit,3,7\nd,fit,4,8\n", "abcd"),
        ("Code,Outcome,X,Y\n1,ill,1,5\n2,ill,2,6\n3,fit,3,7\n4,fit,4,8\n", "1234"),
        ("id,mz,rt,a,b,c,d\nX,101.1,3.2,1,2,3,4\nY,99.2,4.1,5,6,7,8\n", "abcd"),
        ("Name,Class,a,b,c,d\nPC 34:1,PC,1,2,3,4\nPC 36:2,PC,5,6,7,8\n", "abcd"),
        ("Sample,a,b,c,d\nCitrate,1,2,3,4\nAlanine,5,6,7,8\n", "abcd"),
        (",Citrate,Alanine\na,1,5\nb,2,6\nc,3,7\nd,4,8\n", "abcd"),
        (
            ",,Sample name,a,b,c,d\nCompound,MW,CAS,u,u,v,v\nX,75,C,1,2,3,4\nY,89,D,5,6,7,8\n",
            "abcd",
        ),
        ("a,b,c,d,Metabolite\n1,2,3,4,X\n5,6,7,8,Y\n", "abcd"),
        ("Mouse,Mass,Batch,X,Y\na,20.5,1,1,5\nb,21.5,1,2,6\nc,22.5,2,3,7\nd,23.5,2,4,8\n", "abcd"),
        ("Compound,a_T0,a_T2,b_T0,b_T2\nX,1,2,3,4\nY,5,6,7,8\n", ["a_T0", "a_T2", "b_T0", "b_T2"]),
    ],
)
def test_orientation_is_recognised(folder, table, samples):
    study = folder.read(table)
    assert list(study.values.index) == list(samples)
    assert rows(study) == [[1, 5], [2, 6], [3, 7], [4, 8]]


def test_without_names_to_go_by_the_sizes_decide_and_the_guess_is_stated(folder):
    values = np.random.default_rng(1).lognormal([0, 3, 6, 9, 12], 0.3, (4, 5)).round(2)
    for matrix, down, across in ((values, "abcd", "vwxyz"), (values.T, "vwxyz", "abcd")):
        lines = [
            f"{name}," + ",".join(map(str, row)) for name, row in zip(down, matrix, strict=True)
        ]
        table = "\n".join(["," + ",".join(across), *lines])
        study = folder.read(table)
        assert rows(study) == values.tolist()
        assert "This is a guess" in notes(study)
    assert rows(folder.read(table, layout="rows")) == values.T.tolist()


def test_a_sample_sheet_settles_the_orientation(folder):
    folder.write("s.csv", "sample,group\ny,B\nx,A\n")
    study = folder.read(",x,y\np,1,2\nq,3,4\n", samples="s.csv")
    assert rows(study) == [[1, 3], [2, 4]]
    assert list(study.samples["group"]) == ["A", "B"]


def test_design_columns_are_no_features_unless_said_to_be(folder):
    table = "sample,Batch,BMI,NR,Glucose\na,1,22.5,18234,1.5\nb,2,24.5,20111,2.5\n"
    study = folder.read(table)
    assert list(study.values) == ["NR", "Glucose"]
    assert '"Batch", "BMI"' in notes(study)
    assert list(folder.read(table, columns={"measured": ["bmi"], "other": ["NR"]}).values) == [
        "BMI",
        "Glucose",
    ]


def test_isotopologues_and_peak_names_are_no_times(folder):
    for names in ("Glu_M0,Glu_M1,Lac_M0,Lac_M1", "M104.1T25,M104.1T30,M90.2T25,M90.2T30"):
        study = folder.read(f"sample,group,{names}\na,x,1,2,3,4\nb,y,5,6,7,8\n")
        assert list(study.values) == names.split(",")


def test_a_wide_crossover_with_a_missed_visit(folder):
    study = folder.read(
        "subject,arm,BMI,Glu_T0,Glu_T2,Lac_T0,Lac_T2\na,x,22,1,2,3,4\na,y,22,5,,6,\n"
    )
    assert list(study.values.index) == ["a_x_T0", "a_x_T2", "a_y_T0"]
    assert rows(study) == [[1, 3], [2, 4], [5, 6]]
    assert list(study.dropped["name"]) == ["a_y_T2"]


def test_a_long_table_keeps_annotations_and_refuses_doubt(folder):
    table = LAYOUTS["long"]
    assert list(folder.read(table).features["KEGG"]) == ["C00025", "C00186"]
    message = folder.refusal(table + "a,chow,2,Lac,C00186,9.5\n")
    assert 'row 9, column "metabolite": duplicate' in message
    assert "row 8" in message
    assert 'row 6, column "group"' in folder.refusal(table.replace("b,fat,2,Lac", "b,chow,2,Lac"))
    two = "sample,compound,first,second\na,X,1,2\na,Y,3,4\nb,X,5,6\nb,Y,7,8\n"
    assert "columns: {value: ...}" in folder.refusal(two)
    assert rows(folder.read(two, columns={"value": "second"})) == [[2, 4], [6, 8]]


def test_files_over_the_same_samples_join_by_id(folder):
    folder.write("pos.csv", "sample,group,IS,A,X,Y\na,g,10,1,2,3\nb,h,11,4,5,6\n")
    folder.write("neg.csv", "sample,group,IS,A,Z,W\nb,h,21,7,8,9\na,g,20,10,11,12\n")
    study = folder.study(["pos.csv", "neg.csv"])
    assert list(study.values) == ["A (pos)", "X", "Y", "A (neg)", "Z", "W"]
    assert rows(study) == [[1, 2, 3, 10, 11, 12], [4, 5, 6, 7, 8, 9]]
    assert list(study.features["source"]) == ["pos"] * 3 + ["neg"] * 3
    assert list(study.covariates("neg")["IS"]) == [20, 21]
    assert list(study.inputs) == ["pos.csv", "neg.csv"]
    folder.write("neg.csv", "sample,group,Z\nb,g,7\na,g,10\n")
    message = folder.refusal(None, data=["pos.csv", "neg.csv"], columns={"group": "group"})
    assert 'neg.csv, row 2, column "group": "g" contradicts "h"' in message
    folder.write("neg.csv", "sample,Z\nb,7\nc,10\n")
    assert 'row 2, column "sample": sample "a" is not in' in folder.refusal(
        None, data=["pos.csv", "neg.csv"]
    )


def test_one_file_per_subject_is_stacked_by_name(folder):
    folder.write("m1_chow.csv", "time,Glu,Lac\n0,1,2\n2,3,4\n")
    folder.write("m2_fat.csv", "TIME,LAC,Glu,Cit\n0,6,5,9\n2,8,7,9\n")
    columns = {
        "subject": {"from": "file", "pattern": "^m\\d"},
        "group": {"from": "file", "pattern": "_(.+)"},
        "time": "time",
    }
    study = folder.study("m*.csv", columns=columns)
    assert rows(study) == [[1, 2, None], [3, 4, None], [5, 6, 9], [7, 8, 9]]
    assert list(study.values.index) == ["m1_chow_0", "m1_chow_2", "m2_fat_0", "m2_fat_2"]
    assert 'lacks 1 feature, missing in its samples: "Cit"' in notes(study)


def test_files_with_the_same_ids_and_features_need_a_setting(folder):
    for name in ("a.csv", "b.csv"):
        folder.write(name, "sample,Glu\nx,1\ny,2\n")
    assert "combine: join" in folder.refusal(None, data=["a.csv", "b.csv"])
    assert folder.study(["a.csv", "b.csv"], combine="join").values.shape == (2, 2)
    assert list(folder.study(["a.csv", "b.csv"], combine="stack").values.index) == [
        "a_x",
        "a_y",
        "b_x",
        "b_y",
    ]


def test_sheets_join_by_id_and_nothing_is_lost(folder):
    folder.write("s.csv", "note,id,diet,code\nx,7,fat,01\ny,007,chow,02\nz,8,fat,03\n")
    folder.write("f.csv", "label,name,KEGG\nB,Lac,C00186\nC,Cit,C00158\n")
    study = folder.read("sample,Glu,Lac\n007,1,2\n7,3,4\n", samples="s.csv", features="f.csv")
    assert list(study.samples["group"]) == ["chow", "fat"]
    assert list(study.samples["code"]) == ["02", "01"]
    assert study.features["KEGG"].fillna("").tolist() == ["", "C00186"]
    assert list(study.dropped["name"]) == ["8"]
    assert 'does not annotate 1 feature: "Glu"' in notes(study)


def test_a_sheet_must_list_each_sample_once(folder):
    folder.write("s.csv", "sample,group\na,x\n7,y\n")
    message = folder.refusal("sample,Glu\na,1\n007,2\n", samples="s.csv")
    assert 'data.csv, row 3, column "sample": sample "007" is not in /s.csv' in message
    folder.write("s.csv", "sample,group\na,x\n007,y\na,y\n")
    assert 's.csv, row 4, column "sample": duplicate' in folder.refusal(None, samples="s.csv")


def test_a_bad_cell_of_a_sheet_is_placed_in_that_sheet(folder):
    folder.write("s.csv", "sample,Age\nc,4 mnths\nb,4\na,2\n")
    message = folder.refusal(
        "sample,Glu\na,1\nb,2\nc,3\n", samples="s.csv", columns={"time": "Age"}
    )
    assert message.startswith('/s.csv, row 2, column "Age": "4 mnths" is not a time. Other rows')


def test_ids_match_without_their_file_extension_and_it_is_said(folder):
    folder.write("s.csv", "sample,group\nb,y\na,x\n")
    study = folder.read("feature,a.mzML,b.mzML\nX,1,2\n", samples="s.csv")
    assert list(study.samples["group"]) == ["x", "y"]
    assert "another spelling" in notes(study)


@pytest.mark.parametrize(
    "table", ["subject,time,Glu\na,0,1\na,2,2\nb,0,3\nb,2,4\n", "ID,Glu_T0,Glu_T2\na,1,2\nb,3,4\n"]
)
def test_a_sheet_may_have_a_row_per_subject(folder, table):
    folder.write("s.csv", "subject,group\nb,fat\na,chow\n")
    assert list(folder.read(table, samples="s.csv").samples["group"]) == ["chow"] * 2 + ["fat"] * 2


def test_an_id_in_two_stacked_files_is_a_duplicate(folder):
    folder.write("a.csv", "sample,Glu\nx,1\ny,2\nz,3\n")
    folder.write("b.csv", "sample,Glu\nv,1\nw,2\nz,3\n")
    message = folder.refusal(None, data=["a.csv", "b.csv"])
    assert 'b.csv, row 4, column "sample": duplicate sample id "z", first used in /a.csv' in message
