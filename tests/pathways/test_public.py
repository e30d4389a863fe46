"""Real pathway files, against textbook distances and counts taken from their text."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import floyd_warshall

import metabkit as mk
from metabkit.pathways.describe import describe
from tests.pathways.helpers import distance, members, study_of


def test_kgml_distances_equal_floyd_warshall_on_the_raw_text(shared):
    paths = sorted((shared / "data/pathways/kgml").iterdir())
    assert len(paths) == 7
    for path in paths:
        text = path.read_text(encoding="utf-8")
        ids = sorted(set(re.findall(r'name="[^"]*?cpd:(C\d{5})', text)))
        adjacent = pd.DataFrame(0.0, ids, ids)
        for reaction in re.findall(r"<reaction .*?</reaction>", text, re.DOTALL):
            left, right = (
                re.findall(rf"<{role} [^>]*cpd:(C\d+)", reaction)
                for role in ("substrate", "product")
            )
            adjacent.loc[left, right] = 1.0
        expected = floyd_warshall(np.ascontiguousarray(adjacent), directed=False)[::2, ::2]
        (pathway,) = mk.pathways.read(study_of(ids[::2]), path).items
        np.testing.assert_array_equal(pathway.distances, expected, err_msg=path.name)


@pytest.mark.parametrize("model", ["e_coli_core.xml", "iJO1366.xml.gz"])
def test_sbml_has_textbook_distances(shared, model):
    names = ["g6p_c", "fdp_c", "pep_c", "atp_c", "cit_c", "Succinic acid", "x", "y", "succ_e"]
    study = study_of(names, ids=[None] * 6 + ["C00026", "CHEBI:30796", "C00042"])
    pathways = mk.pathways.read(study, shared / "data/pathways" / model, id_column="ids")
    glycolysis, cycle = "Glycolysis/Gluconeogenesis", "Citric Acid Cycle"
    assert members(pathways)[glycolysis] == {"g6p_c", "fdp_c", "pep_c"}
    assert distance(pathways, glycolysis, "g6p_c", "fdp_c") == 2
    assert distance(pathways, cycle, "cit_c", "x") == 3  # aconitate, isocitrate, 2-oxoglutarate
    assert distance(pathways, cycle, "x", "Succinic acid") == 2
    assert pathways.compounds["succ_e"] == ("succ_e",)
    assert pathways.currency == ("atp_c",)
    assert pathways.dropped["Biomass and maintenance functions"] == "a catch-all group of the model"


def test_reactome(shared):
    path = shared / "data/pathways/ChEBI2Reactome_human.txt.gz"
    with gzip.open(path, "rt", encoding="utf-8") as file:
        rows = [line.split("\t") for line in file]
    urea = {f"CHEBI:{row[0]}" for row in rows if row[3] == "Urea cycle"}
    pathways = mk.pathways.read(study_of(sorted(urea)), path)
    assert len(urea) > 10
    assert [name[:10] for name, found in members(pathways).items() if found == urea] == [
        "Urea cycle"
    ]
    assert pathways.dropped["Metabolism"] == "a global map"
    merged = sum(why.startswith("merged") for why in pathways.dropped.values())
    merges = len({why for why in pathways.dropped.values() if why.startswith("merged")})
    assert merged > merges
    assert len(pathways.coverage) - merges == len({row[1] for row in rows})


@pytest.mark.parametrize("name", ["icarh_small", "icarh_simulated"])
def test_the_reference_studies_keep_every_pathway_in_order(shared, name):
    table = pd.read_csv(shared / "data" / name / "pathways.csv")
    pathways = mk.load_pathways(shared / "studies" / f"{name}.yml")
    expected = [(key, tuple(rows["feature"])) for key, rows in table.groupby("pathway")]
    assert [(pathway.name, pathway.features) for pathway in pathways.items] == expected


@pytest.mark.parametrize(
    ("name", "pathway", "member"),
    [
        ("infants", "Citrate cycle (TCA cycle)", "Succinate"),
        ("seals", "Citrate cycle (TCA cycle)", "citric acid"),
        ("humet", "Urea cycle; Arginine and Proline Metabolism", "citrulline_metabolon"),
    ],
)
def test_study_files(shared, name, pathway, member):
    pathways = mk.load_pathways(shared / "studies" / f"{name}.yml")
    assert member in members(pathways)[pathway]
    assert "Carbon metabolism" not in members(pathways)


@pytest.mark.parametrize(
    ("file", "kind", "pathways"),
    [
        ("pathways/kgml", "KGML", 7),
        ("pathways/kgml/hsa00020.xml", "KGML", 1),
        ("pathways/e_coli_core.xml", "SBML", 10),
        ("pathways/iJO1366.xml.gz", "SBML", 37),
        ("pathways/kegg_human.gmt", "GMT", 291),
        ("icarh_small/pathways.csv", "table", 3),
    ],
)
def test_a_bare_file_is_described(shared, file, kind, pathways):
    found = describe(shared / "data" / file)
    assert (found["kind"], found["n_pathways"]) == (f"pathways ({kind})", pathways)


def test_no_other_file_is_taken_for_pathways(shared):
    files = [path for path in (shared / "data").rglob("*") if path.is_file()]
    others = [path for path in files if "pathways" not in (*path.parts[-3:-1], path.stem)]
    assert len(others) > 50
    assert [path for path in others if describe(path)] == []
