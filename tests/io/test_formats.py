"""Each export format, in the forms that the public examples do not show."""

import json

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit.io.layouts.table import NoMeasurements
from tests.io.helpers import CLEAN, notes, rows


def tabs(text):
    return text.replace(",", "\t")


MWTAB = tabs("""\
#METABOLOMICS WORKBENCH STUDY_ID:ST000000
ST:STUDY_SUMMARY    ,"A quotation that never ends
SUBJECT_SAMPLE_FACTORS   ,m2,b,Diet:fat | Time:08:30,Batch=2; RAW_FILE_NAME=b.raw
SUBJECT_SAMPLE_FACTORS   ,m1,a,Diet:chow | Time:10:00,Batch=1; RAW_FILE_NAME=a.raw
SUBJECT_SAMPLE_FACTORS   ,m3,c,Diet:chow | Time:10:00,
NMR_BINNED_DATA_START
Bin range(ppm),a,b
0.4...0.46,1,2
0.46...0.52,3,
NMR_BINNED_DATA_END
#END
""")
MZTAB = tabs("""\
COM,A comment first
MTD,mzTab-version,2.0.0-M
MTD,assay[1],a
MTD,assay[2],b
MTD,study_variable[1],fed
MTD,study_variable[1]-assay_refs,assay[2]
MTD,study_variable[2],fasted
MTD,study_variable[2]-assay_refs,assay[1]
SMH,SML_ID,chemical_name,theoretical_neutral_mass,abundance_assay[1],abundance_assay[2],abundance_study_variable[1]
SML,1,null,null,1,2,2
SML,2,Urea,60.03,3,null,null
SFH,SMF_ID,exp_mass_to_charge,abundance_assay[1],abundance_assay[2]
SMF,1,61.04,10,20
""")
MSDIAL = tabs("""\
,,,Class,x,y,NA,NA,NA,NA
,,,File type,Sample,Sample,NA,NA,NA,NA
,,,Injection order,1,2,NA,NA,NA,NA
,,,Batch ID,1,1,Average,Average,Stdev,Stdev
Alignment ID,Average RI,Metabolite name,EI spectrum,a,b,x,y,x,y
0,1100.5,Unknown,73:999,1,2,1,2,0,0
1,1200.5,Urea,147:999,3,,3,0,0,0
""")
PROGENESIS = """\
,,Normalised abundance,,Raw abundance,,,
,,fed,,fed,,Tags,
Compound,m/z,a,b,a,b,Good,Score
1.2_100.1m/z,100.1,1,2,10,20,x,40.5
1.3_200.1n,201.1,3,,30,40,,
"""
MZMINE3 = """\
id,area,mz,compound_db_identity:compound_name,datafile:a:feature_state,\
datafile:a:area,datafile:a:height,datafile:a:rt_range:min,datafile:b:area,datafile:b:height
1,2,100.1,,DETECTED,1,10,0.5,2,20
2,3,61.04,Urea,DETECTED,3,30,0.6,,40
"""
EXPORTS = {
    "mwTab": MWTAB,
    "mzTab-M": MZTAB,
    "MS-DIAL": MSDIAL,
    "MS-DIAL without its class rows": MSDIAL.split("\n", 4)[4],
    "Progenesis": PROGENESIS,
    "Progenesis, raw only": ",,Raw abundance,,\n"
    ",,fed,,\nCompound,m/z,a,b,Score\nX,1.5,1,2,9\nY,2.5,3,,9\n",
    "Progenesis, semicolons": PROGENESIS.replace(",", ";"),
    "MZmine 2": "row ID,row m/z,row retention time,row number of detected peaks,a Peak status,"
    "a Peak RT,a Peak height,a Peak area,b Peak area,\n1,100.1,0.5,2,DETECTED,0.5,9,1,2,\n"
    "2,61.04,0.6,1,DETECTED,0.6,9,3,,\n",
    "MZmine 3": MZMINE3,
    "XCMS peak table": '"","mz","mzmin","rt","npeaks","KO","WT","a","b","isotopes","pcgroup"\n'
    '"1",100.1,100,50,2,1,1,1,2,"",7\n"2",61.04,61,60,1,1,0,3,NA,"",8\n',
    "XCMS diffreport": tabs(
        '"name","fold","tstat","mzmed","rtmed","npeaks","KO","WT","a","b"\n'
        '"1","M100T50",2.5,1.5,100.1,50,2,1,1,1,2\n"2","M61T60",3.5,1.5,61,60,1,1,0,3,NA\n'
    ),
    "W4M": tabs("dataMatrix,a,b\nX,1,2\nY,3,NA\n"),
    "MAF": tabs(
        "database_identifier,metabolite_identification,chemical_shift,smallmolecule_abundance_sub,a,b\n"
        ""
        ",unknown,1.33,,1,2\nCHEBI:16199,Urea,5.78,,3,\n"
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_only_the_samples_values_are_read(folder, name):
    study = folder.read(EXPORTS[name])
    assert list(study.values.index) == ["a", "b"]
    assert rows(study) == [[1, 3], [2, None]]


@pytest.mark.parametrize(
    ("content", "quantity", "expected"),
    [
        (PROGENESIS, "raw", [[10, 30], [20, 40]]),
        (MZMINE3, "height", [[10, 30], [20, 40]]),
        (MZTAB, "features", [[10], [20]]),
    ],
)
def test_the_other_quantity_is_offered(folder, content, quantity, expected):
    assert f"quantity: {quantity}" in notes(folder.read(content))
    assert rows(folder.read(content, quantity=quantity)) == expected
    assert "no quantity" in folder.refusal(content, quantity="volume")


def test_formats_carry_their_design_and_names(folder):
    study = folder.read(MWTAB)
    assert study.design.to_numpy().tolist() == [["m1", "chow", 10], ["m2", "fat", 8.5]]
    assert list(study.samples["Batch"]) == [1, 2]
    assert list(study.dropped["name"]) == ["c"]
    study = folder.read(MZTAB)
    assert list(study.samples["group"]) == ["fasted", "fed"]
    assert list(study.values) == ["SML 1", "Urea"]
    assert list(folder.read(MSDIAL).samples["group"]) == ["x", "y"]
    assert list(folder.read(PROGENESIS).samples["group"]) == ["fed", "fed"]
    assert list(folder.read(MZMINE3).values) == ["1", "Urea"]


@pytest.mark.parametrize(
    "content", [MWTAB[:-28], MWTAB[:200], MZTAB[:150], MZTAB[:-110], MSDIAL[:-8], PROGENESIS[:-8]]
)
def test_a_truncated_export_is_refused(folder, content):
    message = folder.refusal(content)
    assert "data.csv, row" in message
    assert "truncated" in message


def test_mwtab_as_json(folder):
    document = {
        "SUBJECT_SAMPLE_FACTORS": [
            {"Subject ID": "-", "Sample ID": name, "Factors": {"Diet": diet}}
            for name, diet in (("b", "fat"), ("a", "chow"))
        ],
        "MS_METABOLITE_DATA": {
            "Data": [
                {"Metabolite": "1_5-AG", "a": "1", "b": "2"},
                {"Metabolite": "Urea", "a": "3", "b": ""},
            ],
            "Metabolites": [{"Metabolite": "1,5-AG", "kegg_id": "C07326"}],
        },
    }
    study = folder.read(json.dumps(document))
    assert rows(study) == [[1, 3], [2, None]]
    assert list(study.samples["group"]) == ["chow", "fat"]
    assert study.features.loc["1_5-AG", "kegg_id"] == "C07326"


def test_isa_columns_headed_by_assay_names_find_their_samples(folder):
    folder.write("m_x.tsv", EXPORTS["MAF"])
    folder.write(
        "a_x.txt",
        tabs(
            "Sample Name,Protocol REF,NMR Assay Name,Metabolite Assignment File\n"
            "q,NMR,b,m_x.tsv\np,NMR,a,m_x.tsv\n"
        ),
    )
    folder.write(
        "s_x.txt",
        tabs(
            "Source Name,Protocol REF,Sample Name,Factor Value[Time],Unit\n"
            "1,Take,p,30,minute\n1,Take,q,2,hour\n"
        ),
    )
    study = folder.study("m_x.tsv")
    assert list(study.samples["time"]) == [30, 120]
    assert list(study.inputs) == ["m_x.tsv", "a_x.txt", "s_x.txt"]
    with pytest.raises(NoMeasurements, match=r"ISA-Tab study file.*m_x\.tsv"):
        folder.study("s_x.txt")


def test_a_workbook_with_data_and_peak_sheets(folder):
    data = [
        ["Idx", "SampleID", "Class", "Creatinine ratio", "M1", "M2"],
        [1, "a", "x", 0.5, 1, 3],
        [2, "b", "y", 0.7, 2, None],
    ]
    folder.workbook(
        "a.xlsx", Peak=[["Idx", "Name", "Label"], [1, "M2", "Urea"], [2, "M1", "Lac"]], Data=data
    )
    study = folder.study("a.xlsx", columns={"feature": "Label"})
    assert rows(study) == [[1, 3], [2, None]]
    assert list(study.values) == ["Lac", "Urea"]
    assert list(study.samples["Creatinine ratio"]) == [0.5, 0.7]


def test_worksheets_can_be_named(folder):
    folder.workbook(
        "a.xlsx",
        pos=[["sample", "X"], ["a", 1], ["b", 2]],
        neg=[["sample", "Y"], ["b", 4], ["a", 3]],
        who=[["sample", "group"], ["b", "y"], ["a", "x"]],
    )
    study = folder.study(["a.xlsx#pos", "a.xlsx#neg"], samples="a.xlsx#who")
    assert rows(study) == [[1, 3], [2, 4]]
    assert list(study.samples["group"]) == ["x", "y"]
    assert rows(folder.study("a.xlsx", sheet="NEG")) == [[4], [3]]
    assert 'Did you mean "neg"' in folder.refusal(None, data="a.xlsx", sheet="negg")


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+2"])
def test_errors_and_uncomputed_formulas_do_not_pass_for_missing(folder, cell):
    folder.workbook(
        "a.xlsx",
        Data=[
            [],
            [None, "sample", "X", "Y"],
            [None, "a", 1, 2],
            [None, "b", cell, 3],
            [None, "c", 4, 5],
        ],
    )
    assert 'sheet "Data", row 4, column "X"' in folder.refusal(None, data="a.xlsx")


@pytest.mark.parametrize("stage", [mk.read, mk.load])
def test_anndata_out_and_in(folder, stage):
    pytest.importorskip("anndata")
    from metabkit.bundled import demo_file

    study = stage(demo_file())
    data = mk.io.to_anndata(study)
    np.testing.assert_array_equal(data.X, study.values)
    data.write_h5ad(folder.path / "a.h5ad")
    back = mk.io.from_anndata(folder.path / "a.h5ad")
    for name in ("values", "samples", "features", "omics"):
        pd.testing.assert_frame_equal(getattr(back, name), getattr(study, name), check_like=True)
    assert (back.control, back.log_base, back.steps) == (study.control, study.log_base, study.steps)
    assert (back.raw is None) == (study.raw is None)
    np.testing.assert_array_equal(folder.study("a.h5ad").values, study.values)


def test_foreign_anndata_with_a_sparse_layer(folder):
    anndata = pytest.importorskip("anndata")
    from scipy import sparse

    values = folder.read(CLEAN).values.fillna(0)
    obs = pd.DataFrame({"donor": list("aabb"), "when": ["D1", "D10"] * 2}, index=values.index)
    data = anndata.AnnData(
        np.ones(values.shape), obs=obs, layers={"counts": sparse.csr_matrix(values)}
    )
    study = mk.io.from_anndata(data, subject="donor", time="when", layer="counts")
    assert rows(study) == values.to_numpy().tolist()
    assert study.times == [1, 10]
