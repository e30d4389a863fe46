"""Times, groups, subsets, QCs and the second omic."""

import datetime

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit.io.assembly.omics import short_names
from tests.io.helpers import CLEAN, notes, rows


def timed(*times):
    return "sample,time,Glu\n" + "".join(f'x{i},"{t}",1.5\n' for i, t in enumerate(times))


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["T10", "T2", "t0"], [10, 2, 0]),
        (["2h", "30 min", "0", "1.5 hours"], [120, 30, 0, 90]),
        (["Day 10", "Day 2", "D1", "day -1"], [10, 2, 1, -1]),
        (["Day-10", "Day-2"], [10, 2]),
        (["T-30", "T0", "T30"], [-30, 0, 30]),
        (["1 week", "3 d"], [7, 3]),
        (["Baseline", "Week 4"], [0, 4]),
        (["Post", "Pre"], [1, 0]),
        (["0,5", "1,5"], [0.5, 1.5]),
        (["8:30", "10:00"], [8.5, 10]),
        (["30m", "2h"], [30, 120]),
        (["2020-03-01", "2020-02-28"], [2, 0]),
        (["13/04/2020", "03/04/2020"], [10, 0]),
        (["4/13/2020", "4/3/2020"], [10, 0]),
        (["03.05.2020", "03.04.2020"], [30, 0]),
        (["3 Apr 2020", "March 31, 2020"], [3, 0]),
    ],
)
def test_times_are_ordered_by_value(folder, written, expected):
    assert list(folder.read(timed(*written)).samples["time"]) == expected


def test_times_keep_their_labels_and_can_be_converted(folder):
    study = folder.read(timed("2h", "30 min"), time_unit="h")
    assert study.time_labels == {2: "2h", 0.5: "30 min"}
    study = folder.read(timed("fed", "Fasted"), times={"fasted": 0, "fed": 3})
    assert list(map(study.time_label, study.times)) == ["Fasted", "fed"]


def test_ambiguous_times_name_their_setting(folder):
    table = timed("03/04/2020", "03/05/2020")
    message = folder.refusal(table)
    assert 'row 2, column "time": the date "03/04/2020" is ambiguous' in message
    assert "dates: day-first" in message
    assert folder.read(table, dates="day-first").times == [0, 30]
    assert folder.read(table, dates="month-first").times == [0, 1]
    assert 'row 4, column "time": the unit of "5"' in folder.refusal(timed("2h", "30 min", "5"))
    assert "ambiguous" in folder.refusal(timed("2 weeks", "6m"))


def test_dates_in_a_workbook_from_each_subjects_start(folder):
    visits = [("a", 1), ("a", 8), ("b", 10), ("b", 17)]
    table = [[s, datetime.date(2020, 3, day), 1.5] for s, day in visits]
    folder.workbook("a.xlsx", Data=[["subject", "date", "Glu"], *table])
    assert folder.study("a.xlsx").time_labels[7] == "2020-03-08"
    assert list(folder.study("a.xlsx", dates_from="subject").samples["time"]) == [0, 7, 0, 7]


def test_an_unknown_column_names_the_file_and_the_nearest(folder):
    table = "sample,Gender,Quantum,Glu\na,f,1.5,2.5\nb,m,2.5,3.5\n"
    message = folder.refusal(table, normalize={"fixed": ["Gendr"]})
    assert message == '/data.csv: there is no column "Gendr". Did you mean "Gender"?'
    assert 'Did you mean "Quantum"' in folder.refusal(table, columns={"dose": "Quantun"})
    study = folder.read(table, normalize={"fixed": ["gender", "Quantum"]})
    assert list(study.values) == ["Glu"]
    assert list(study.samples["gender"]) == ["f", "m"]


def test_a_clash_with_a_design_name_loses_nothing(folder):
    study = folder.read("sample,diet,group,Glu\na,x,1,1.5\nb,y,2,2.5\n", columns={"group": "diet"})
    assert list(study.samples["group"]) == ["x", "y"]
    assert list(study.samples["group (file)"]) == [1, 2]


def test_the_control_is_stated_when_it_is_guessed(folder):
    table = "sample,group,Glu\na,Drug,1\nb,Placebo,2\nc,Aa,3\nd,aa,4\n"
    study = folder.read(table)
    assert study.groups == ["Placebo", "Aa", "Drug", "aa"]
    assert 'No control was given, so "Placebo"' in notes(study)
    assert folder.read(table, control="drug").control == "Drug"
    assert 'Did you mean "Placebo"' in folder.refusal(table, control="Plazebo")


def test_keep_qc_and_patterns(folder):
    table = "sample,type,time,Glu\nA1-0,s,0h,1\nA1-2,s,2h,2\nA1-4,s,4h,3\npool,QC,start,4\n"
    columns = {"subject": {"from": "sample", "pattern": r"^(\w+)-"}, "time": "time"}
    assert "does not match" in folder.refusal(table.replace("pool,QC", "x,s"), columns=columns)
    assert folder.read(table, columns=columns).is_qc.sum() == 1
    study = folder.read(table, columns=columns, qc={"type": "qc"})
    assert list(study.is_qc) == [False, False, False, True]
    assert list(study.design["subject"]) == ["A1"] * 3
    study = folder.read(table, columns=columns, keep={"time": [0, 4]})
    assert rows(study) == [[1], [3]]
    assert list(study.dropped["name"]) == ["A1-2", "pool"]
    assert 'no sample has the value "3"' in folder.refusal(table, keep={"time": [0, 3]})


def test_omics_at_some_samples_with_clr_and_top(folder):
    folder.write("o.csv", "taxon,s04,s01,s03\nA,0.1,0.2,0.5\nB,0.9,0.7,0.3\nC,0,0.1,0.2\n")
    study = folder.read(CLEAN, omics={"data": "o.csv", "transform": "clr", "top": 2})
    logs = np.log([[0.2, 0.7, 0.1], [0.5, 0.3, 0.2], [0.1, 0.9, 0.05]])
    expected = (logs - logs.mean(axis=1, keepdims=True))[:, [1, 0]]
    assert list(study.omics) == ["B", "A"]
    np.testing.assert_allclose(study.omics.loc[["s01", "s03", "s04"]], expected)
    assert study.omics.loc["s02"].isna().all()


def test_omics_without_ids_match_by_subject_and_time(folder):
    folder.write("o.csv", "subject,time,P1\n59QC_1,2,1.5\n007,2,2.5\n")
    study = folder.read(CLEAN, omics={"data": "o.csv"})
    assert study.omics["P1"].fillna(0).tolist() == [0, 2.5, 0, 1.5]
    folder.write("o.csv", "sample,P1\nx,1.5\ny,2.5\n")
    assert "no sample id" in folder.refusal(CLEAN, omics={"data": "o.csv"})


def test_lineages_get_short_distinct_names():
    names = [
        "d__B;f__Lachno;g__Blautia",
        "d__B;f__Lachno;g__",
        "d__B;f__X;g__UCG",
        "d__B;f__Y;g__UCG",
        "IL-6; total",
    ]
    assert short_names(names) == [
        "Blautia",
        "Lachno (unclassified)",
        "X UCG",
        "Y UCG",
        "IL-6; total",
    ]


def test_a_frame_reads_like_its_file(folder):
    expected = folder.read(CLEAN)
    frame = pd.read_csv(folder.path / "data.csv", dtype={"subject": str})
    roles = {"subject": "subject", "time": "time", "group": "group"}
    omics = pd.DataFrame({"P": [1.0, 2.0]}, index=["s03", "s01"])
    features = pd.DataFrame({"KEGG": ["C00031"]}, index=["Glucose"])
    for given, sample in ((frame, "sample"), (frame.set_index("sample"), None)):
        study = mk.Study.from_frame(given, sample=sample, omics=omics, features=features, **roles)
        pd.testing.assert_frame_equal(study.values, expected.values)
        pd.testing.assert_frame_equal(study.samples, expected.samples)
        assert study.omics["P"].fillna(0).tolist() == [2, 0, 1, 0]
        assert study.features.loc["Glucose", "KEGG"] == "C00031"
    assert list(mk.Study.from_frame(frame, **roles).values.index) == ["0", "1", "2", "3"]
    frame.loc[0, "Glucose"] = -1
    assert study.values.iat[0, 0] == 1234.5
    with pytest.raises(mk.InputError, match='row 2, column "Glucose": "high" is not a number'):
        mk.Study.from_frame(frame.assign(Glucose=[1.5, "high", 2.5, 3.5]), **roles)
    with pytest.raises(mk.InputError, match='Did you mean "subject"'):
        mk.Study.from_frame(frame, subject="subjct")


def test_keep_spares_pooled_samples_that_have_no_time(folder):
    table = "sample,type,time,Glu\na,s,0,1\nb,s,2,2\npool,QC,,4\n"
    study = folder.read(table, qc={"type": "QC"}, keep={"time": 2})
    assert list(study.values.index) == ["b", "pool"]
