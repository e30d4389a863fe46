"""Which feature is which compound, and which pathways are kept."""

import numpy as np
import pytest

import metabkit as mk
from metabkit.pathways.catalogue import Catalogue
from metabkit.pathways.identifiers import feature_ids, identify_compounds, split_entries
from tests.pathways.helpers import cpd, distance, kgml, members, study_of


def found(study, compounds, columns=None):
    catalogue = Catalogue.of_pairs("table", [("P", compound) for compound in compounds])
    return list(
        map(set, identify_compounds(feature_ids(study.features, columns), catalogue).values())
    )


@pytest.mark.parametrize(
    ("written", "compound"),
    [
        ("cpd:C00022", "C00022"),
        ("c00022", "cpd:C00022"),
        ("HMDB00243", "HMDB0000243"),
        ("chebi_15361", "CHEBI:15361"),
        ("M_glc__D_e", "glc__D_e"),
        ("pyr[c]", "pyr_c"),
        ("glc-D[e]", "glc__D_e"),
        ("acon__C_c", "acon_C_c"),
        ("Citric  Acid", "citrate"),
        ("1_5-anhydroglucitol", "1,5-Anhydroglucitol"),
        ("β-Alanine", "beta-alanine"),
        ("5′-AMP", "5'-AMP"),
        ("alanine", "L-Alanine"),
        ("L-Alanine", "Alanine"),
    ],
)
def test_spellings_of_one_compound(written, compound):
    assert found(study_of([written]), [compound, "other"]) == [{compound}]


@pytest.mark.parametrize(
    ("written", "compound"),
    [
        ("D-Alanine", "L-Alanine"),
        ("D-Alanine", "Alanine"),
        ("beta-Alanine", "Alanine"),
        ("PC(16:0/18:1)", "PC(16:1/18:0)"),
        ("(-)-menthol", "(+)-menthol"),
        ("15361", "CHEBI:15361"),
        ("007", "7"),
    ],
)
def test_different_compounds(written, compound):
    assert found(study_of([written]), [compound]) == [set()]


def test_an_exact_name_is_nobody_else_s_near_miss():
    assert found(study_of(["CO", "Co"]), ["CO"]) == [{"CO"}, set()]


def test_a_plain_name_prefers_the_l_form():
    assert found(study_of(["lactate"]), ["D-Lactate", "L-Lactate"]) == [{"L-Lactate"}]


def test_only_ids_split_at_commas_and_slashes():
    assert split_entries("C00123, C00407/C00183") == ["C00123", "C00407", "C00183"]
    assert split_entries("PC(16:0/18:1); 1,3-diol | NA") == ["PC(16:0/18:1)", "1,3-diol"]
    assert split_entries(np.nan) == []


def test_a_bare_number_is_chebi_only_under_that_header():
    study = study_of("ab", PubChem=[5, np.nan], ChEBI=[np.nan, 5])
    assert found(study, ["CHEBI:5"]) == [set(), {"CHEBI:5"}]
    assert found(study, ["CHEBI:5"], ["pubchem"]) == [set(), set()]
    assert found(study, ["5"], ["ChEBI"]) == [set(), {"5"}]


@pytest.fixture
def maps(tmp_path):
    def read(study, *documents, **options):
        for number, document in enumerate(documents):
            (tmp_path / f"{number}.xml").write_text(document, encoding="utf-8")
        return mk.pathways.read(study, tmp_path, **options)

    return read


def measured(*numbers):
    return study_of(map(cpd, numbers))


CHAIN = kgml("hsa00010", "Chain", [(1, 2), (3, 2), (3, 4), (4, 5)], drawn=[9])


def test_paths_ignore_direction_and_cross_unmeasured_compounds(maps):
    (pathway,) = maps(measured(1, 3, 5, 9), CHAIN).items
    far = np.inf
    expected = [[0, 2, 4, far], [2, 0, 2, far], [4, 2, 0, far], [far, far, far, 0]]
    np.testing.assert_array_equal(pathway.distances, expected)


def test_two_features_of_one_compound_are_neighbours_and_count_once(maps):
    study = study_of(["pos", "neg", "x", "y"], KEGG=[cpd(1), cpd(1), cpd(3), cpd(5)])
    pathways = maps(study, CHAIN)
    assert distance(pathways, "Chain", "pos", "neg") == 1
    assert distance(pathways, "Chain", "neg", "y") == 4
    assert pathways.coverage.loc[0, ["compounds", "measured"]].tolist() == [6, 3]
    with pytest.raises(mk.InputError, match="fewer than 4 measured compounds"):
        maps(study, CHAIN, min_size=4)


def test_a_feature_with_several_ids_is_as_near_as_its_nearest(maps):
    study = study_of("abc", KEGG=[f"{cpd(1)};{cpd(4)}", cpd(2), cpd(5)])
    pathways = maps(study, CHAIN)
    assert distance(pathways, "Chain", "a", "b") == distance(pathways, "Chain", "a", "c") == 1


def test_every_pathway_and_feature_is_accounted_for(maps):
    pathways = maps(
        measured(1, 3, 5, 6, 77),
        CHAIN,
        kgml("hsa00020", "Same", [(1, 5), (5, 3)]),
        kgml("hsa01200", "Carbon metabolism", [(1, 3), (3, 6)]),
        kgml("hsa00030", "Small", [(1, 6)]),
        kgml("hsa00040", "Scattered", [(1, 3)], drawn=[6]),
        kgml("hsa00050", "Unwanted", [(1, 6), (6, 5)]),
        exclude=["hsa00050"],
    )
    assert distance(pathways, "Same; Chain", cpd(1), cpd(5)) == 1
    assert pathways.coverage.set_index("pathway")["reason"].to_dict() == {
        "Same; Chain": "",
        "Same": 'merged into "Same; Chain"',
        "Chain": 'merged into "Same; Chain"',
        "Carbon metabolism": "a global map",
        "Small": "fewer than 3 measured compounds",
        "Scattered": "fewer than 3 measured compounds joined by reactions",
        "Unwanted": "excluded in the settings",
    }
    assert pathways.unmatched == (cpd(6), cpd(77))
    reasons = ["", "", "", "in no pathway that was kept", "not found in the source"]
    assert pathways.features["reason"].tolist() == reasons
    assert pathways.summary().startswith("1 pathway covers 3 of 5 features.")


def test_namesakes_stay_apart(maps):
    pathways = maps(measured(1, 2, 3, 6), CHAIN, kgml("mmu00010", "Chain", [(1, 2), (2, 6)]))
    assert list(members(pathways)) == ["Chain (hsa00010)", "Chain (mmu00010)"]


def test_mistakes_are_explained(maps):
    study = study_of("abc", code=[cpd(1), cpd(2), cpd(3)])
    with pytest.raises(mk.InputError, match=r'no feature matches.*"C00001".*id_column'):
        maps(study, CHAIN)
    with pytest.raises(mk.InputError, match=r'no column "cod". Did you mean "code"'):
        maps(study, CHAIN, id_column="cod")
    with pytest.raises(mk.InputError, match=r'no pathway "Chan". Did you mean "Chain"'):
        maps(study, CHAIN, id_column="code", exclude=["Chan"])
    with pytest.raises(mk.InputError, match="exactly one of"):
        maps(study, CHAIN, column="code")


def test_the_notebook_view_shows_names_as_text():
    pathways = mk.pathways.Pathways.from_sets({"<b>x</b></script>": "abc"})
    assert "&lt;b&gt;x&lt;/b&gt;&lt;/script&gt;" in pathways._repr_html_()
    assert pathways.coverage["measured"].tolist() == [3]
