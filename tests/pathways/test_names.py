"""Compounds and lipids from names alone, and the two libraries."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from pygoslin.domain.LipidLevel import LipidLevel
from pygoslin.parser.Parser import ShorthandParser

import metabkit as mk
from metabkit.pathways import human
from metabkit.pathways.lipids import parse_lipid
from metabkit.project.drafting import draft_study_file
from metabkit.report.checking import check
from tests.pathways.helpers import hang_up, serve

COMPOUNDS = {
    **{"glucose": "C00031", "pyruvate": "C00022", "L-lactate": "C00186", "D-lactate": "C00256"},
    **{"alanine": "C00041", "citrate": "C00158", "citrulline": "C00327", "cholate": "C00695"},
    **{"ATP": "C00002", "CO": "C00237", "GSH": "C00051", "stearoylcarnitine": "", "serine": ""},
}
REACTIONS = [
    ("Glycolysis", "glucose[c] + 2 ATP[c] => 2 pyruvate[c]"),
    ("Glycolysis", "pyruvate[m] + ATP[m] <=> L-lactate[m]"),
    ("Transport reactions", "glucose[c] + alanine[c] + citrate[c] => glucose[m]"),
]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """An invented model in the layout of Human-GEM's two files."""
    folder = tmp_path_factory.mktemp("model")
    species = pd.DataFrame(
        [
            (f"{name}[{place}]", name, f"MAM{number:05}{place}", kegg)
            for number, (name, kegg) in enumerate(COMPOUNDS.items())
            for place in "cm"
        ],
        columns=["ID", "NAME", "REPLACEMENT ID", "metKEGGID"],
    )
    with pd.ExcelWriter(folder / "Human-GEM.xlsx") as book:
        species.iloc[:, :3].to_excel(book, sheet_name="METS", index=False)
        reactions = pd.DataFrame(REACTIONS, columns=["SUBSYSTEM", "EQUATION"])
        reactions.to_excel(book, sheet_name="RXNS", index=False)
    ids = species.assign(mets=species["REPLACEMENT ID"], metHMDBID="", metChEBIID="", metBiGGID="")
    ids.to_csv(folder / "metabolites.tsv", sep="\t", index=False)
    return folder


def study_of(names, **sheet):
    values = pd.DataFrame(np.arange(2 * len(names)).reshape(2, -1) + 1.5, columns=names)
    return mk.Study.from_frame(values, features=pd.DataFrame(sheet, index=names))


def compounds(names, model):
    return mk.pathways.identify(names, model)["compound"].fillna("").tolist()


def test_names_match_exactly_or_not_at_all(model):
    expected = {
        "L-(+)-Lactic acid": "L-lactate",
        "lactate": "L-lactate",
        "D-Lactic acid": "D-lactate",
        "D-Glucose": "glucose",
        "Citric acid 4TMS minor": "citrate",
        "pyruvate*": "pyruvate",
        "2-oxopropanoate (pyruvic acid)": "pyruvate",
        "Glutathione (reduced)": "GSH",
        **dict.fromkeys(["D-Serine", "L-Glucose", "Glutathione (oxidized)", "alanine (d4)"], ""),
        **dict.fromkeys(["isocitrate", "citrate/pyruvate", "alanin", "CO", "a lipid (ATP)"], ""),
    }
    assert compounds(expected, model) == list(expected.values())
    miss = mk.pathways.identify(["citruline"], model).iloc[0]
    assert pd.isna(miss["compound"])
    assert miss["suggestion"] == "citrulline"


@pytest.mark.parametrize(
    ("others", "expected", "lipid"),
    [
        (["PC aa C34:1"], ["alanine", "citrulline", "cholate", "stearoylcarnitine"], "CAR"),
        (["C0", "C2", "Gly"], ["alanine", "citrulline", "cholate", "stearoylcarnitine"], "CAR"),
        (["Mal", "Fum"], ["", "citrate", "", ""], "FA"),
        (["Mal", "Fum", "Gly"], ["alanine", "", "", ""], "FA"),
        (["C1", "C2", "C3"], ["", "", "", ""], "FA"),
    ],
)
def test_short_labels_are_judged_by_the_list(model, others, expected, lipid):
    table = mk.pathways.identify(["Ala", "Cit", "CA", "C18", "C18:1", *others], model)
    assert table["compound"].fillna("")[:4].tolist() == expected
    assert table["lipid_class"][4] == lipid


def test_the_feature_sheet_corrects_names_and_its_ids_win(model):
    study = study_of(
        ["lactate", "glucose", "peak 7", "citrate", "PC 34:1"],
        KEGG=["C00256", None, None, "C99999", None],
        compound=[None, "none", "Pyruvic acid", None, None],
        lipid_class=[None, None, None, None, "O-PC"],
    )
    assert compounds(study, model) == ["D-lactate", "", "pyruvate", "citrate", ""]
    assert mk.pathways.identify(study, model)["lipid_class"][4] == "PC O-"


DIALECTS = {
    "PC 34:1": ["PC aa C34:1", "PC.aa.C34.1", "PC34:1", "PC(16:0_18:1)+H", "C34:1 PC"],
    "PC 16:0/18:1": ["1-palmitoyl-2-oleoyl-GPC (16:0/18:1)", "PC 34:1|PC 16:0_18:1"],
    "PC O-34:2": ["PC ae C34:2", "PC (p-34:1) or PC (o-34:2)", "C34:2 PC plasmalogen"],
    "PE P-16:0/20:4": ["PE 36:4 p", "PE(16:0p_20:4)", "EtherPE 36:5e", "PE-P 36:4"],
    "LPC 16:0": ["lysoPC a C16:0", "1-palmitoyl-GPC (16:0)*", "PC(16:0/0:0)", "16:0 Lyso PC"],
    "TG 52:2": ["TAG52:2-FA18:1", "TG(16:0_36:2)", "TAG 16:0-18:1-18:1", "TG_52_2"],
    "Cer 18:1;O2/16:0": ["Ceramide 34:1 d", "CER(16:0)", "Cer 18:1;2O/16:0", "Cer(d18:1+hO_16:0)"],
    "SM 34:1;O2": ["SM C16:0", "palmitoyl sphingomyelin (d18:1/16:0)", "SM(d34:1)_feature1"],
    "CAR 18:1": ["AcCa(18:1)", "oleoylcarnitine", "C18:1 carnitine", "octadecenoylcarnitine"],
    "BMP 36:2": ["BMP(18:1_18:1)"],
}


def test_each_dialect_gives_what_goslin_reads_in_the_shorthand():
    parser = ShorthandParser()
    for shorthand, spellings in DIALECTS.items():
        species = parser.parse(shorthand).get_lipid_string(LipidLevel.SPECIES).partition(";")[0]
        for name in (shorthand, *spellings):
            lipid_class, carbons, bonds = parse_lipid(name)
            assert f"{lipid_class} {carbons}:{bonds}".replace("- ", "-") == species, name


def test_other_names_are_no_lipids():
    names = ["PC1", "12:30", "lactate_10.5", "Carnitine 10.2", "phenylacetate", "nicotinamide"]
    names += ["PC 15:0_18:1(d7)", "1_CE (22:1) iSTD", "glycerophosphocholine", "2-aminoadipate"]
    assert [name for name in names if parse_lipid(name)] == []


NAMES = ["Glucose", "Pyruvic acid", "Lactate", "ATP", "Ala", "TG 50:1", "TG 52:2", "TG 54:3"]


@pytest.fixture
def server(model, monkeypatch, tmp_path):
    files = {name: (model / name).read_bytes() for name in human.FILES}
    with serve({f"/{name}": content for name, content in files.items()}) as server:
        digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        monkeypatch.setattr(human, "ADDRESS", server.address)
        monkeypatch.setattr(human, "FILES", digests)
        monkeypatch.setenv("METABKIT_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("METABKIT_DATA", raising=False)
        yield server


def test_the_model_is_downloaded_once_and_gives_distances(server):
    for _ in range(2):
        pathways = mk.pathways.read(study_of(NAMES), library=["human", "lipids"])
    assert len(server.asked) == 2
    glycolysis, triglycerides = pathways.items
    assert glycolysis.features == ("Glucose", "Pyruvic acid", "Lactate")
    assert glycolysis.distances[0].tolist() == [0, 1, 2]  # across compartments, and not by ATP
    assert (triglycerides.name, len(triglycerides.features)) == ("TG", 3)
    assert "CC BY 4.0" in pathways.references[0]


def test_a_wrong_download_is_not_kept(server, tmp_path):
    server.replies["/Human-GEM.xlsx"] = b"<html>Sign in</html>"
    assert "checksum" in mk.pathways.read(study_of(NAMES), library="human").cautions[0]
    assert not list((tmp_path / "cache").rglob("*.xlsx"))


def test_a_folder_stands_in_for_the_download(server, model, tmp_path):
    assert mk.pathways.read(study_of(NAMES), model).items[0].name == "Glycolysis"
    assert not server.asked
    for name in human.FILES:
        (tmp_path / name).write_text("something else", encoding="utf-8")
    with pytest.raises(mk.InputError, match="not Human-GEM's files"):
        mk.pathways.identify(NAMES, tmp_path)


def test_init_proposes_the_libraries_and_the_run_finishes_offline(server, tmp_path, capsys):
    hang_up(server)
    names = [*NAMES, "Gly", "Ser", "Val", "GABA", "Betaine", "Taurine", "Malic acid", "Sorbitol"]
    table = pd.DataFrame(np.random.default_rng(0).lognormal(8, 1, (16, len(names))), columns=names)
    table = table.assign(Group=["control", "treated"] * 8, Batch=["a"] * 8 + ["b"] * 8)
    table.rename(index="s{}".format).to_csv(tmp_path / "data.csv", index_label="Sample")
    text = draft_study_file(tmp_path / "data.csv", tmp_path)
    assert "pathways: {library: [human, lipids]}" in text
    path = tmp_path / "study.yml"
    path.write_text(text, encoding="utf-8")

    check(path, {}, as_json=True, export=None)
    facts = json.loads(capsys.readouterr().out)
    assert facts["lipid_classes"] == {"TG": 3}
    assert "pathways-missing" in [caution["kind"] for caution in facts["cautions"]]
    fit = mk.changes.fit(mk.load(path), mk.load_pathways(path)).with_thresholds(q_threshold=0.1)
    assert set(fit.pathways["pathway"]) == {"TG"}
    assert any(str(tmp_path / "cache" / "human-gem") in warning for warning in fit.warnings)
    with pytest.warns(UserWarning, match="Only lipids"):
        assert mk.pathways.identify(NAMES)["lipid_class"].count() == 3


@pytest.mark.parametrize(
    ("name", "column", "least"), [("seals", "kegg_id", 0.58), ("infants", "KEGG", 0.75)]
)
def test_public_names_agree_with_their_ids(shared, name, column, least):
    given = mk.read(shared / f"studies/{name}.yml").features[column]
    table = mk.pathways.identify(given.index, shared / "data/pathways/human-gem")
    table = table.assign(given=given.to_numpy())
    assert table["compound"].notna().mean() >= least
    both = table.dropna(subset=["compound", "given"])
    assert (both["kegg"] == both["given"]).mean() >= 0.85


def test_public_lipids_agree_with_their_authors(shared):
    folder = shared / "data/pathways/human-gem"
    humet = pd.read_csv(shared / "data/humet/features.csv")
    metabolon = humet.loc[humet["platform_name"].str.contains("Metabolon"), "Metabolite"]
    assert mk.pathways.identify(metabolon, folder)["compound"].notna().mean() >= 0.45

    given = mk.read(shared / "studies/motrpac.yml").features.dropna(subset="lipid_class")
    table = mk.pathways.identify(given.index, folder).set_index("feature")
    assert table["lipid_class"].notna().mean() >= 0.95
    given = given.dropna(subset="chain_length")
    table = table.loc[given.index]
    spelling = {"^O-(.*)": r"\1 O-", "^Car$": "CAR", "Acyl CoAs": "CoA", ".* FA$": "FA"}
    agrees = table["lipid_class"] == given["lipid_class"].replace(spelling, regex=True)
    agrees &= table["carbons"] == given["chain_length"]
    agrees &= table["double_bonds"] == given["double_bond"]
    assert agrees.mean() >= 0.98
