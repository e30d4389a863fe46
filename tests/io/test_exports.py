"""Exports as other versions of the programs write them, and as people leave them after editing."""

import json
import struct
import zipfile

import pytest

from tests.io.helpers import notes, rows


def tabs(text):
    return text.replace(",", "\t")


def mwtab(block, more=""):
    return tabs(
        "#METABOLOMICS WORKBENCH\nSUBJECT_SAMPLE_FACTORS,-,a,Diet:x,\n"
        f"SUBJECT_SAMPLE_FACTORS,-,b,Diet:y,RAW_FILE_NAME=b1.raw\n{more}"
        f"NMR_METABOLITE_DATA_START\n{block}NMR_METABOLITE_DATA_END\n#END\n"
    )


def mwtab_json(**sections):
    samples = [{"Subject ID": "-", "Sample ID": n, "Factors": {"Diet": n}} for n in "ab"]
    return json.dumps({"SUBJECT_SAMPLE_FACTORS": samples, **sections})


BLOCK = "Samples,a,b\nfactors,Diet:x,Diet:y\nUrea,1,2\nAla,3,\n"
TWO_RUNS = mwtab(BLOCK, "SUBJECT_SAMPLE_FACTORS,-,b,Diet:y,RAW_FILE_NAME=b2.raw\n")
BINS = [{"Bin range(ppm)": "1...2", "a": "1", "b": "2"}, {"Bin range(ppm)": "2...3", "a": "3"}]
MSDIAL = "Alignment ID,Metabolite name,MS/MS spectrum,a,b\n0,Unknown,,1,2\n1,Urea,5:6,3,\n"
MZTAB1 = tabs("""\
MTD,mzTab-version,1.0 rc5
MTD,ms_run[1]-location,file://L:/x/a
MTD,ms_run[2]-location,null
MTD,assay[1]-ms_run_ref,ms_run[1]
MTD,assay[2]-ms_run_ref,ms_run[2]
MTD,assay[2]-sample_ref,sample[2]
MTD,sample[2]-description,b
SMH,identifier,description,smallmolecule_abundance_assay[1],smallmolecule_abundance_assay[2],\
smallmolecule_abundance_study_variable[1],opt_global_x
SML,TG28:0,null|null,1,2,1.5,4
SML,CHEBI:16199,Urea,3,null,3,5
""")
MAF = "database_identifier,metabolite_identification"
EXPORTS = {
    "MZmine through R": "row.ID,row.m.z,a.Peak.area,b.Peak.area,a.Peak.height,b.Peak.height,X\n"
    "1,100.1,1,2,5,5,NA\n2,200.1,3,NA,5,5,NA\n",
    "XCMS with isomers": "mz,mzmin,mzmax,rt,npeaks,X1,a,b\n"
    "84.9,84,85,768,2,2,1,2\n84.9,84,85,778,1,1,3,NA\n",
    "XCMS with featureSummary": ",mzmed,npeaks,KO,count,perc,multi_count,KO_rsd,a,b\n"
    "FT1,84.9,2,2,2,100,0,0.2,1,2\nFT2,88.9,1,1,1,50,0,0.3,3,NA\n",
    "metaMS": "Name,DB.idx,monoMW,std.rt,rt.sd,rt,a,b\nX,4,291.6,5.4,0.1,5.5,1,2\n"
    "Y,NA,NA,NA,0.2,6.5,3,NA\n",
    "MS-DIAL with a note in its first cell": "RT axis: file 1,,Class,x,y\n" + MSDIAL,
    "MS-DIAL with a title": "Plasma,2020,,,\n,,Class,x,y\n" + MSDIAL,
    "MS-DIAL without labels": ",,,x,y\n" + MSDIAL,
    "MS-DIAL with an added column": ",,Class,x,y,\n"
    "Alignment ID,Metabolite name,MS/MS spectrum,a,b,Fold change\n0,X,,1,2,2\n1,Y,,3,,1\n",
    "MS-DIAL cut down": "Alignment ID,Average Mz,Fill %,S/N average,Total score,a,b\n"
    "0,100.1,1,55.5,80,1,2\n1,200.1,0.5,66.5,90,3,\n",
    "Progenesis with ion mobility and a repeated name": ",,Normalised abundance,,\n,,A,,\n"
    "Compound,m/z,a,b,dCCS (angstrom^2)\n1.2_100.1n,100.1,1,2,5\n1.2_100.1n,101.1,3,,6\n",
    "Compound Discoverer": "Name,Area (Max.),Area: a (F1),Area: b (F2),Group Area: x,"
    "Peak Rating: a (F1)\nUrea,2,1,2,1.5,9\n,3,3,,3,8\n",
    "mzTab 1": MZTAB1,
    "mzTab with a header for its metadata": tabs("MTH,key,value\n") + MZTAB1,
    "mzTab-M with values for features only": tabs(
        "MTD,assay[1],a\nMTD,assay[2],b\nSMH,SML_ID,abundance_assay[1],abundance_assay[2]\n"
        "SML,0,null,null\nSFH,SMF_ID,abundance_assay[1],abundance_assay[2]\nSMF,1,1,2\nSMF,2,3,null\n"
    ),
    "mwTab with a line for each raw file": TWO_RUNS,
    "mwTab JSON with bins at the top": mwtab_json(Data=BINS),
    "mwTab JSON with two names for a bin": mwtab_json(
        NMR_BINNED_DATA={"Data": [{"Metabolite": b["Bin range(ppm)"], **b} for b in BINS]}
    ),
    "mwTab JSON with the name last": mwtab_json(
        MS_METABOLITE_DATA={
            "Data": [{"a": 1, "b": 2, "Metabolite": "X"}, {"a": 3, "b": None, "Metabolite": "Y"}]
        }
    ),
    "MAF with samples among its own columns": tabs(
        f"{MAF},a,b,smallmolecule_abundance_sub\n,Urea,1,2,\n,Ala,3,,\n"
    ),
    "MAF with numbered deviations": tabs(
        f"{MAF},a,b,smallmolecule_abundance_stdev_sub[1]\n,Urea,1,2,9\n,Ala,3,,9\n"
    ),
    "MetaboAnalyst with #CLASS": "#NAME,a,b\n#CLASS:Diet,0,1\nAlanine,1,2\nGlycine,3,\n",
}


@pytest.mark.parametrize("name", EXPORTS)
def test_only_the_samples_values_are_read(folder, name):
    study = folder.read(EXPORTS[name])
    assert list(study.values.index) == ["a", "b"]
    assert rows(study) == [[1, 3], [2, None]]


@pytest.mark.parametrize(
    "content",
    [
        "row ID,Top peak 1.mzML Peak area,b.mzML filtered Peak area\n1,1,2\n2,3,\n",
        "row ID,correlation group ID,Top peak 1.mzML,b.mzML\n1,4,1,2\n2,5,3,\n",
        ",Top peak 1.CDF,b.CDF,mzmed,npeaks,KO\nFT1,1,2,84.9,2,2\nFT2,3,NA,88.9,1,1\n",
    ],
)
def test_samples_named_by_raw_file_find_their_sheet(folder, content):
    folder.write("samples.csv", "sample,group\nb,y\nTop peak 1,x\n")
    study = folder.read(content, samples="samples.csv")
    assert rows(study) == [[1, 3], [2, None]]
    assert list(study.samples["group"]) == ["x", "y"]


def test_names_and_sample_data_survive(folder):
    assert list(folder.read(MZTAB1).values) == ["TG28:0", "Urea"]
    assert folder.read(TWO_RUNS).samples.loc["b", "RAW_FILE_NAME"] == "b1.raw; b2.raw"
    assert '"Mean"' in notes(folder.read(tabs(f"{MAF},a,b,Mean\n,Urea,1,2,1.5\n")))


@pytest.mark.parametrize(
    "content",
    [
        mwtab_json(Data=BINS).replace('"b":', '"a":'),
        mwtab(BLOCK, "SUBJECT_SAMPLE_FACTORS,-,a,Diet:y,\n"),
    ],
)
def test_an_mwtab_sample_that_is_given_twice_is_refused(folder, content):
    assert 'duplicate sample id "a"' in folder.refusal(content)


def test_w4m_metadata_show_where_the_samples_are(folder):
    folder.write("dataMatrix.tsv", tabs("profile,a,b\nX,1,2\nY,3,NA\n"))
    folder.write("sampleMetadata.tsv", tabs("id,class\nb,y\na,x\n"))
    study = folder.study("dataMatrix.tsv")
    assert rows(study) == [[1, 3], [2, None]]
    assert list(study.samples["group"]) == ["x", "y"]


@pytest.mark.parametrize("codes", ["010110", "112233"])
@pytest.mark.parametrize("turned", [False, True])
def test_numbered_classes_are_no_feature(folder, codes, turned):
    table = [["Sample", *"abcdef"], ["Line", *codes], ["X", *"987654"]]
    lines = zip(*table, strict=True) if turned else table
    study = folder.read("".join(",".join(line) + "\n" for line in lines))
    assert study.values.to_dict("list") == {"X": [9, 8, 7, 6, 5, 4]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Code,Ala\n101,1\n102,2\n", {"Ala": [1, 2]}),
        ("Sample,Pair,Ala\na,-1,1\nb,1,2\n", {"Ala": [1, 2]}),
        ("subject,Days_post_infection,Ala\na,0,1\na,7,2\n", {"Ala": [1, 2]}),
        ("sample,metabolite,value\na,Ala,1\nb,Ala,2\n", {"Ala": [1, 2]}),
        (
            "sample,mz,intensity\na,90.1,1\na,76.5,3\nb,90.1,2\nb,76.5,4\n",
            {"90.1": [1, 2], "76.5": [3, 4]},
        ),
        (",Ala,,Gly,\nMouse,T0,T1,T0,T1\nm1,1,2,3,4\n", {"Ala": [1, 2], "Gly": [3, 4]}),
    ],
)
def test_small_lab_tables(folder, content, expected):
    assert folder.read(content).values.to_dict("list") == expected


def test_a_long_table_merges_spellings_unless_a_sample_has_both(folder):
    study = folder.read(
        "sample,metabolite,value\na,Urea,1\na,CO,3\na,Co,5\nb,UREA,2\nb,CO,4\nb,Co,6\n"
    )
    assert study.values.to_dict("list") == {"Urea": [1, 2], "CO": [3, 4], "Co": [5, 6]}
    assert '"UREA"' in notes(study)


def test_a_first_column_of_words_and_numbers_is_reported(folder):
    study = folder.read("sample,A,B\ns1,low,2\ns2,low,4\ns3,5,6\n")
    assert 'not read as features: "A"' in notes(study)


CELLS = [["sample", "X", "Y"], ["007", 1.5, 3], ["b", 2, None]]


def write_ods(path):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p>'
        number = "" if value is None else f' office:value-type="float" office:value="{value}"'
        return f"<table:table-cell{number}>"

    body = "".join(
        "<table:table-row>"
        + "".join(f"{cell(value)}</table:table-cell>" for value in row)
        + "</table:table-row>"
        for row in CELLS
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="S">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def write_xls(path):
    """BIFF8 records in a compound file of one allocation sector, one directory and one stream."""

    def record(kind, data=b""):
        return struct.pack("<HH", kind, len(data)) + data

    def begin(part):
        return record(0x809, struct.pack("<HH12x", 0x600, part))

    def book(offset):
        return begin(5) + record(0x85, struct.pack("<I2xBx", offset, 1) + b"S") + record(0xA)

    def entry(name, kind, child, start, size):
        text = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBx3i36xiQ", text, len(text), kind, -1, -1, child, start, size)

    stream = book(len(book(0))) + begin(0x10)
    for i, row in enumerate(CELLS):
        for j, value in enumerate(row):
            if isinstance(value, str):
                stream += record(0x204, struct.pack("<HH2xHx", i, j, len(value)) + value.encode())
            elif value is not None:
                stream += record(0x203, struct.pack("<HH2xd", i, j, value))
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H10x9i", 0x3E, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0
    )
    chain = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    path.write_bytes(
        header.ljust(512, b"\xff")
        + chain.ljust(512, b"\xff")
        + directory.ljust(512, b"\0")
        + (stream + record(0xA)).ljust(4096, b"\0")
    )


@pytest.mark.parametrize("write", [write_ods, write_xls])
def test_other_workbooks(folder, write):
    path = folder.path / "book"
    write(path)
    study = folder.study("book")
    assert list(study.values.index) == ["007", "b"]
    assert rows(study) == [[1.5, 3], [2, None]]
    assert "#DIV/0!" in notes(study)
    assert "truncated" in folder.refusal(path.read_bytes()[:700])
