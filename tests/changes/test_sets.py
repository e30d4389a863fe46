"""Lipid classes against closed forms, and the competitive test against planted truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metabkit as mk
from benchmarks.enrichment import response_p, simulate
from metabkit.changes.classes import class_measures
from metabkit.changes.list_page import INDEX_BYTES, FeatureList

SPECIES = [(34, 1), (36, 2), (36, 4), (38, 6), (40, 6)]
NAMES = [f"{head} {c}:{d}" for head in ("PC", "PE", "TG") for c, d in SPECIES]


@pytest.fixture(scope="module")
def lipids():
    """All PE fall. So do the four small TG, while the large one makes up for them."""
    rng = np.random.default_rng(3)
    subject, time = np.divmod(np.arange(40), 2)
    amounts = pd.DataFrame(rng.lognormal(5, 0.1, (40, 15)), columns=NAMES)
    amounts *= rng.lognormal(0, 0.2, (20, 15))[subject]
    amounts["TG 34:1"] *= 200
    after = (subject >= 10) & (time == 1)
    amounts.loc[after, [*NAMES[5:10], *NAMES[11:]]] /= 2
    design = {
        "subject": subject.astype(str),
        "time": time,
        "group": np.where(subject < 10, "A", "B"),
    }
    study = mk.Study.from_frame(
        amounts.assign(**design), subject="subject", time="time", group="group"
    )
    return amounts, mk.changes.fit(study, mk.pathways.read(study, library="lipids"))


def test_each_measure_is_a_t_test_of_the_subjects_changes(lipids):
    amounts, fit = lipids
    members = amounts[NAMES[5:10]].to_numpy()
    total = members.sum(axis=1)
    by_hand = {
        "total": np.log2(total),
        "share": np.log2(total / amounts.sum(axis=1).to_numpy()),
        "carbons": members @ np.array(SPECIES)[:, 0] / total,
        "double_bonds": members @ np.array(SPECIES)[:, 1] / total,
    }
    rows = fit.classes.query("lipid_class == 'PE' and question == 'response'").set_index("measure")
    for measure, values in by_hand.items():
        change = values[1::2] - values[::2]
        test = stats.ttest_ind(change[10:], change[:10])
        expected = [
            change[10:].mean() - change[:10].mean(),
            *test.confidence_interval(),
            test.pvalue,
        ]
        found = rows.loc[measure, ["estimate", "lower", "upper", "p"]].astype(float)
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_falling_members_and_a_falling_total_are_worded_apart(lipids, tmp_path):
    fit = mk.changes.load(lipids[1].save(tmp_path)).with_thresholds()
    text = " ".join(fit.findings)
    assert "the PE class falls" in text
    assert 'In "TG", members change, but the total was not found to.' in text


def test_the_charts_hold_the_lipids_and_the_list(lipids):
    fit = lipids[1]
    grid = fit.plot_lipids("PE").vconcat[0]
    cells = next(iter(fit.plot_lipids("PE").to_dict()["datasets"].values()))
    assert grid.title.text == "PE"
    assert [(cell["carbons"], cell["double_bonds"]) for cell in cells] == SPECIES
    assert all(abs(cell["estimate"] + 1) < 0.3 for cell in cells)
    assert {"PE", "TG"} <= {block.title.text for block in fit.plot_heatmap().vconcat}
    with pytest.raises(mk.InputError, match='No lipid class "SM"'):
        fit.plot_lipids("SM")


def test_a_set_opens_to_its_members(lipids, browser):
    page = browser.new_page()
    page.set_content(str(FeatureList.of(lipids[1], INDEX_BYTES).html()))
    page.select_option("select", label="PE")
    rows = page.locator(".mk-rows tr[data-index] td:first-child")
    assert sorted(text[:7] for text in rows.all_inner_texts()) == NAMES[5:10]
    assert page.locator(".mk-members svg").count() == 5
    page.fill("input", "tg")
    assert "Lipid class “TG”, with 5 members" in page.inner_text(".mk-meaning")


def test_a_gap_is_no_fall_of_the_total():
    values = pd.DataFrame(np.add.outer([0.0, 1, -1, 0], [10, 5, 4]), columns=NAMES[:3])
    about = pd.DataFrame({"lipid_class": "PC", "carbons": 34, "double_bonds": 1}, NAMES[:3])
    whole = class_measures(values, about, 2)
    values.iloc[3, 0] = np.nan
    pd.testing.assert_frame_equal(class_measures(values, about, 2), whole)


def test_the_competitive_test_holds_its_level_under_dense_signal_and_finds_planted_sets():
    rng = np.random.default_rng(0)
    null = np.concatenate([response_p(simulate(rng, 8, 0.3)[0]) for _ in range(25)])
    assert (null < 0.05).mean() <= 0.05
    for way in ("one way", "both ways"):
        studies = [simulate(rng, 8, 0.3, way) for _ in range(8)]
        p = np.concatenate([response_p(values)[chosen] for values, chosen in studies])
        assert (p < 0.05).mean() >= 0.7


def test_the_demos_pathway_and_class_respond():
    path = mk.datasets.fetch("demo")
    fit = mk.changes.fit(mk.load(path, normalized=True), mk.load_pathways(path))
    standing = fit.ranked_pathways().query("kind == 'response' and stands_out")
    assert standing["pathway"].tolist() == ["Fatty acid oxidation"]
    totals = fit.ranked_classes().query("measure == 'total'")
    assert totals[["lipid_class", "kind"]].to_numpy().tolist() == [["CAR", "response"]]


def test_the_lipid_case_needs_no_setting(shared):
    fit = mk.changes.fit(mk.load(shared / "cases/questions/lipid_classes/study.yml"))
    assert "the PE class falls" in " ".join(fit.findings)
