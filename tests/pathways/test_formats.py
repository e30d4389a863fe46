"""Each format in the forms that people have it, and the messages for broken files."""

import gzip

import pandas as pd
import pytest

import metabkit as mk
from tests.pathways.helpers import cpd, distance, kgml, members, serve, study_of

NAMES = ["PC(16:0/18:1)", "5'-AMP", "007", "a;b"]
STUDY = study_of(NAMES)
SETS = {"Über, one": set(NAMES[:3]), "=Two": set(NAMES[1:])}
PAIRS = pd.DataFrame([(p, f) for p in SETS for f in sorted(SETS[p])], columns=["Pathway", "Name"])


@pytest.fixture
def read(tmp_path):
    def read(name, content, study=STUDY, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mk.pathways.read(study, path, **options)

    return read


@pytest.mark.parametrize("order", [["Pathway", "Name"], ["Name", "Pathway"]])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("separator", "encoding"), [(",", "utf-8"), (";", "utf-8-sig"), ("\t", "utf-16")]
)
def test_tables(read, order, header, separator, encoding):
    text = PAIRS[order].to_csv(index=False, header=header, sep=separator)
    pathways = read("table.txt", text.encode(encoding))
    assert members(pathways) == SETS
    assert not pathways.dropped


def test_a_workbook_with_more_columns(tmp_path):
    table = PAIRS.replace("=Two", "'=Two")  # or it would be written as a formula
    table.assign(**{"Pathway ID": "x", "Note": 1}).to_excel(tmp_path / "p.xlsx", index=False)
    assert members(mk.pathways.read(STUDY, tmp_path / "p.xlsx")) == SETS


def test_a_table_with_lists_in_its_cells(read):
    text = 'pathway,compounds\nOne,"C00001, C00002;C00003"\nOne|Two,C00004\n'
    pathways = read("p.csv", text, study_of(map(cpd, range(1, 5))))
    assert [len(pathway.features) for pathway in pathways.items] == [4]
    assert list(pathways.dropped) == ["Two"]


@pytest.mark.parametrize("name", ["sets.gmt", "sets.txt", "sets.GMT.gz"])
def test_gmt(read, name):
    text = "map00010\tTitled\tA\tB\tC\r\n\r\nOWN_NAME\thttps://example.org\tB\tC\tD\tE\t\r\n"
    content = gzip.compress(text.encode()) if name.endswith("gz") else text
    pathways = read(name, content, study_of("ABCD"))
    assert members(pathways) == {"Titled": set("ABC"), "OWN_NAME": set("BCD")}


def test_an_annotation_column():
    classes = ["Urea cycle; Arginine"] * 3 + ["Lipids|Heads", "lipids", "Lipids ", None]
    pathways = mk.pathways.read(study_of("abcdefg", Class=classes), column="class")
    assert members(pathways) == {"Urea cycle; Arginine": set("abc"), "Lipids": set("def")}
    assert pathways.unmatched == ("g",)


def test_reactome_needs_one_species(read):
    text = "".join(
        f"{n}\tR-{code}-7\thttps://example.org\t{code} cycle\tTAS\t{species}\n"
        for n in (1, 2, 3)
        for code, species in (("HSA", "Homo sapiens"), ("MMU", "Mus musculus"))
    )
    study = study_of("abc", ChEBI=[1, 2, 3])
    assert list(members(read("r.txt", text, study, species="mus musculus"))) == ["MMU cycle"]
    with pytest.raises(mk.InputError, match=r"several species.*pathways\.species"):
        read("r.txt", text, study)
    with pytest.raises(mk.InputError, match="line 7"):
        read("r.txt", text + "4\tR-HSA-7\thttps:", study)


MAP = kgml("hsa00010", "Map", [(1, 2), (2, 3)])
COMPOUNDS = study_of(map(cpd, (1, 2, 3)))


def test_nothing_that_a_map_points_at_is_fetched(read):
    with serve({}) as server:
        doctype = f'?>\n<!DOCTYPE pathway SYSTEM "{server.address}/kgml.dtd">'
        assert list(members(read("m.xml", MAP.replace("?>", doctype), COMPOUNDS))) == ["Map"]
        entity = f'?>\n<!DOCTYPE pathway [<!ENTITY e SYSTEM "{server.address}/e">]>'
        with pytest.raises(mk.InputError, match=r"m\.xml"):
            read("m.xml", MAP.replace("?>", entity).replace("</pathway>", "&e;</pathway>"))
        assert server.asked == []


def test_a_node_of_several_compounds(read):
    shared_node = MAP.replace('id="3" name="cpd:C00003"', 'id="3" name="gl:G00001 cpd:C00003"')
    pathways = read("m.xml", shared_node, study_of([cpd(1), cpd(2), "G00001"]))
    assert distance(pathways, "Map", cpd(1), "G00001") == 2


def level2(subsystem="SUBSYSTEM: Chain"):
    """a + atp -> b -> c -> d + atp, as the older COBRA tools wrote it."""
    ids = {"a": "M_a_DASH_L_c", **{key: f"M_{key}_c" for key in ("b", "c", "d", "atp")}}
    species = "".join(
        f'<species id="{i}" name="{k.upper()}" compartment="c"/>' for k, i in ids.items()
    )

    def side(keys):
        return "".join(f'<speciesReference species="{ids[key]}"/>' for key in keys.split())

    reactions = "".join(
        f'<reaction id="R_{right[0]}"><notes><p xmlns="http://www.w3.org/1999/xhtml">{subsystem}'
        f"</p></notes><listOfReactants>{side(left)}</listOfReactants>"
        f"<listOfProducts>{side(right)}</listOfProducts></reaction>"
        for left, right in (("a atp", "b"), ("b", "c"), ("c", "d atp"))
    )
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level2"><model>'
        f"<listOfSpecies>{species}</listOfSpecies><listOfReactions>{reactions}</listOfReactions>"
        "</model></sbml>"
    )


def test_currency_carries_no_path_unless_asked(read):
    study = study_of(["a__L_c", "b_c", "d", "ATP"])
    pathways = read("model.xml", level2(), study)
    assert members(pathways) == {"Chain": {"a__L_c", "b_c", "d"}}
    assert pathways.features["reason"].iloc[3] == "a currency metabolite"
    assert distance(read("model.xml", level2(), study, currency=[]), "Chain", "b_c", "ATP") == 1
    broken = read("model.xml", level2(), study, currency=["c", "atp"])
    assert not broken.items
    assert "joined by reactions" in broken.dropped["Chain"]
    assert [set(pathway.features) for pathway in broken.unlinked] == [{"a__L_c", "b_c", "d"}]


def test_groups_of_species_and_of_groups(read):
    def group(code, *references):
        listed = "".join(f'<member idRef="{reference}"/>' for reference in references)
        return f'<group id="{code}"><listOfMembers>{listed}</listOfMembers></group>'

    groups = (
        group("set", "M_a_DASH_L_c", "M_b_c", "M_d_c")
        + group("inner", "R_b", "outer")
        + group("outer", "inner", "R_c", "R_d")
    )
    text = level2("").replace("</model>", f"<listOfGroups>{groups}</listOfGroups></model>")
    pathways = read("model.xml", text, study_of(["a__L", "b", "c", "d"]), exclude=["inner"])
    assert distance(pathways, "set", "a__L", "d") == 1
    assert distance(pathways, "outer", "a__L", "d") == 3


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("empty.gmt", "", "empty"),
        ("spaces.gmt", "One\tna\ta\nTwo na a b\n", "line 2.*tabs"),
        ("cut.xml", MAP[:-30], "line"),
        ("cut.xml.gz", gzip.compress(MAP.encode(), mtime=0)[:-20], ""),
        ("other.xml", '<?xml version="1.0"?><mzML/>', "not KGML"),
        ("plain.xml", level2(""), "no groups"),
        ("hole.xml", level2().replace('id="M_b_c"', 'id="M_x"'), 'R_b.*no species "M_b_c"'),
        ("wide.csv", "a,b,c\n1,2,3\n", "two columns"),
        ("gap.csv", "pathway,feature\nOne,a\nOne,\n", "row 3, column 2"),
        ("header.csv", "pathway,feature\n", "no member"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_broken_files(read, name, content, message):
    with pytest.raises(mk.InputError, match=f"{name}.*{message}"):
        read(name, content)


def test_missing_sources(tmp_path):
    with pytest.raises(mk.InputError, match="holds no file"):
        mk.pathways.read(STUDY, tmp_path)
    with pytest.raises(mk.InputError, match=r"absent\.gmt"):
        mk.pathways.read(STUDY, tmp_path / "absent.gmt")


@pytest.mark.parametrize("second", ["Kynurenine pathway", "Other"])
def test_a_first_row_that_ends_in_pathway_is_no_header(read, second):
    text = f"Kynurenine pathway,a\n{second},b\nKynurenine pathway ,c\n"
    found = read("sets.csv", text, study_of("abc"), min_size=2)
    assert "a" in members(found)["Kynurenine pathway"]


def test_d_sugars_match_their_plain_names_and_d_amino_acids_do_not(read):
    study = study_of(["D-Glucose", "D-Ribose 5-phosphate", "D-Serine"])
    found = read("sets.gmt", "P\t\tglucose\tribose 5-phosphate\tserine\n", study, min_size=2)
    assert members(found) == {"P": {"D-Glucose", "D-Ribose 5-phosphate"}}


def test_reactome_s_top_level_in_any_letter_case(read):
    text = "R-HSA-400253\tCircadian clock\ta\tb\tc\nR-HSA-70171\tGlycolysis\ta\tb\td\n"
    assert list(members(read("sets.gmt", text, study_of("abcd")))) == ["Glycolysis"]


def test_human_gem_ids_match_in_every_compartment(read):
    species = [f"M_MAM0{n}{place}" for n in (2819, 2403) for place in "cm"]
    listed = "".join(f'<species id="{s}" compartment="{s[-1]}"/>' for s in species)
    grouped = "".join(f'<member idRef="{s}"/>' for s in species)
    text = (
        f"<sbml><model><listOfSpecies>{listed}</listOfSpecies><listOfGroups>"
        f'<group name="Toy">{grouped}</group></listOfGroups></model></sbml>'
    )
    found = read("model.xml", text, study_of(["MAM02819", "MAM02403m"]), min_size=2)
    assert found.compounds == {"MAM02819": ("MAM02819c", "MAM02819m"), "MAM02403m": ("MAM02403m",)}
