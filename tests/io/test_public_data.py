"""Every public data file and study, against counts and totals taken another way."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import metabkit as mk
from metabkit.cli import app
from metabkit.io.describe import describe, export
from metabkit.project.opening import Project

STRAINS = ["B1", "B2", "DH1", "I1", "I2", "I3", "L1", "L2", "L3"]


def after(first, **options):
    """The columns from position `first` on."""
    return lambda path: pd.read_csv(path, **options).iloc[:, first:]


def tagged(path, start, end):
    lines = [line.split("\t") for line in path.read_text(encoding="utf-8").splitlines()]
    tags = [line[0] for line in lines]
    return lines[tags.index(start) : tags.index(end)]


def seals(path):
    _, header, _, *lines = tagged(path, "MS_METABOLITE_DATA_START", "MS_METABOLITE_DATA_END")
    return pd.DataFrame([line[1:] for line in lines], columns=header[1:]).apply(pd.to_numeric).T


def workbook(path):
    return pd.read_excel(path, "Data", engine="openpyxl").iloc[:, 4:]


def mztab(path):
    header, *lines = (line for line in tagged(path, "SMH", "SFH") if line[0])
    return pd.DataFrame(lines, columns=header).filter(regex=r"^abundance_assay").astype(float).T


TSV = {"sep": "\t"}
DATA = {
    **{f"chicken/Chicken_{mode}.csv": after(6) for mode in ("pos", "neg")},
    **{f"ecoli/{strain}.csv": after(6) for strain in STRAINS},
    **{f"ecoli/{strain}_prot.csv": after(1) for strain in STRAINS},
    "exports/cimcb/GastricCancer_NMR.xlsx": workbook,
    **{
        f"exports/isatab/m_MTBLS2028_{assay}_v2_maf.tsv": lambda p: (
            after(21, **TSV)(p).filter(regex="smp|PND").T
        )
        for assay in ("AA_LC-MS_metabolite_profiling", "Lipid_FIA-MS_metabolite_profiling.")
    },
    "exports/metaboanalyst/ST000002_AN000002_clean.csv": lambda p: (
        after(1, skiprows=[1], **TSV)(p).T
    ),
    "exports/metaboanalyst/human_cachexia.csv": after(2),
    "exports/msdial/MSDIAL_Alignment_result_LC-MS.txt": lambda p: (
        after(32, skiprows=4, **TSV)(p).iloc[:, :5].filter(regex="(?i)^(?!.*blank)").T
    ),
    "exports/mztab/MTBLS263.mztab": mztab,
    "exports/progenesis/data.csv": lambda p: after(13, skiprows=2)(p).iloc[:, :50].T,
    "exports/w4m/sacurine_dataMatrix.tsv": lambda p: after(1, **TSV)(p).T,
    "exports/xcms/data.csv": lambda p: after(0, **TSV)(p).T,
    "gao_simulated/gao_simulated.csv": after(4),
    "humet/postprandial_log2.csv": after(3),
    **{f"icarh_{size}/metabolites.csv": after(5) for size in ("small", "simulated")},
    **{f"icarh_{size}/omics.csv": after(1) for size in ("small", "simulated")},
    "infants/genera.tsv": after(1, **TSV),
    "infants/mtb.tsv": after(1, **TSV),
    "mtbls79/intensities.csv": after(1),
    "onion/onion.csv": after(4),
    "seals/ST000048_AN000084.txt": seals,
}
OTHER = {
    "feature sheet": [
        "ecoli/metabolite_id*",
        "exports/w4m/*variable*",
        "exports/xcms/feature.csv",
        "humet/features.csv",
        "infants/mtb.map.tsv",
    ],
    "sample sheet": [
        "exports/w4m/*sample*",
        "exports/xcms/sample.csv",
        "infants/metadata.tsv",
        "mtbls79/samples.csv",
    ],
    "ISA-Tab": ["exports/isatab/[ais]_*"],
    "pathway": ["icarh_*/pathways.csv", "pathways/kgml/*"],
    "SBML": ["pathways/*.xml*"],
    "GMT": ["pathways/*.gmt"],
    "Reactome": ["pathways/ChEBI*"],
}


def check(path):
    result = CliRunner().invoke(app, ["check", str(path), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def assert_counts(facts, expected):
    expected = expected.to_numpy(dtype=float)
    assert (facts["n_samples"], facts["n_features"]) == expected.shape
    assert facts["n_missing"] == np.isnan(expected).sum()
    assert facts["total"] == pytest.approx(np.nansum(expected), rel=1e-11)


@pytest.mark.filterwarnings("ignore:Unknown extension")
@pytest.mark.parametrize("name", DATA)
def test_a_bare_data_file(shared, name, tmp_path):
    path = shared / "data" / name
    study, expected = mk.read(path), DATA[name](path)
    assert_counts(describe(study), expected)
    np.testing.assert_allclose(study.values, expected.to_numpy(dtype=float), rtol=1e-12)
    export(study, tmp_path / "export.csv")
    again = mk.read(tmp_path / "export.csv")
    pd.testing.assert_frame_equal(again.values, study.values, check_exact=True)
    pd.testing.assert_frame_equal(again.design, study.design, check_column_type=False)


def test_every_other_file_is_named_for_what_it_is(shared):
    folder = shared / "data"
    kinds = {p: kind for kind, patterns in OTHER.items() for x in patterns for p in folder.glob(x)}
    for path, kind in kinds.items():
        facts = check(path)
        assert kind in facts["message"], path
        assert "n_samples" not in facts


@pytest.mark.parametrize(
    ("name", "files", "subjects", "groups", "times"),
    [
        ("chicken", ["Chicken_pos.csv", "Chicken_neg.csv"], 21, 3, 0),
        ("gao_simulated", ["gao_simulated.csv"], 16, 2, 4),
        ("humet", ["postprandial_log2.csv"], 15, 2, 7),
        ("icarh_simulated", ["metabolites.csv"], 22, 2, 7),
        ("icarh_small", ["metabolites.csv"], 16, 2, 6),
        ("infants", ["mtb.tsv"], 80, 3, 4),
        ("mtbls79", ["intensities.csv"], 20, 2, 0),
        ("onion", ["onion.csv"], 6, 2, 4),
        ("seals", ["ST000048_AN000084.txt"], 12, 3, 5),
    ],
)
def test_a_study_file(shared, name, files, subjects, groups, times):
    folder = shared / "data" / name
    expected = pd.concat([DATA[f"{name}/{file}"](folder / file) for file in files], axis=1)
    if name == "humet":
        design = pd.read_csv(folder / files[0], usecols=[1, 2])
        expected = expected[(design["challenge"] != "sld") & (design["challenge_time"] % 30 == 0)]
    if name == "seals":
        expected = expected[expected.index.str.match("[ABC]")]
    facts = check(shared / "studies" / f"{name}.yml")
    assert_counts(facts, expected)
    assert facts["n_subjects"] == subjects
    assert (len(facts["groups"]), len(facts.get("times", []))) == (groups, times)


def test_the_infant_sheets_are_joined_by_id(shared):
    study = mk.read(shared / "studies" / "infants.yml")
    sheet = pd.read_csv(shared / "data/infants/metadata.tsv", sep="\t", index_col="Sample")
    expected = sheet.loc[study.values.index, ["Subject", "diet", "Age"]]
    assert study.design.to_numpy().tolist() == expected.to_numpy().tolist()
    assert "Bifidobacterium" in study.omics


@pytest.fixture
def ecoli(shared, tmp_path):
    """One file per strain, and proteins at 9 of the 14 times."""
    data = shared / "data"
    settings = {
        "data": [str(data / "ecoli" / f"{strain}.csv") for strain in STRAINS],
        "features": str(data / "ecoli" / "metabolite_identifiers.csv"),
        "columns": {
            "subject": "Strain",
            "group": "Strain",
            "time": "Hour",
            "other": ["ex_con.id", "fold_production"],
        },
        "groups": {"control": "DH1", "producers": [s for s in STRAINS if s != "DH1"]},
        "control": "control",
        "missing": 0,
        "omics": {"data": [str(data / "ecoli" / f"{s}_prot.csv") for s in STRAINS], "top": 5},
        "pathways": {"source": str(data / "pathways" / "iJO1366.xml.gz")},
        "preprocess": {"min_detected": 0.5},
        "icarh": {"draws": 100, "warmup": 100, "chains": 2},
    }
    (tmp_path / "ecoli.yml").write_text(json.dumps(settings), encoding="utf-8")
    return Project.open(tmp_path / "ecoli.yml")


def test_the_ecoli_study_is_assembled(shared, ecoli):
    study, folder = ecoli.raw, shared / "data" / "ecoli"
    assert study.values.shape == (9 * 14, 85)
    assert study.groups == ["control", "producers"]
    for strain in STRAINS:
        own = study.samples["subject"] == strain
        table = pd.read_csv(folder / f"{strain}.csv")[study.values.columns]
        np.testing.assert_allclose(study.values[own], table.replace(0, np.nan), rtol=1e-12)
        proteins = pd.read_csv(folder / f"{strain}_prot.csv", index_col=0)[study.omics.columns]
        expected = proteins.reindex(study.samples.loc[own, "time"])
        np.testing.assert_allclose(study.omics[own], expected, rtol=1e-12)
    assert study.omics.notna().all(axis=1).sum() == 9 * 9


def test_the_ecoli_study_runs_through_icarh(ecoli):
    fit = ecoli.fit("icarh")
    assert set(fit.associations["omic"]) == set(ecoli.raw.omics.columns)
    assert len(fit.pathways) >= 3
    assert np.isfinite(fit.treatment["mean"]).all()
