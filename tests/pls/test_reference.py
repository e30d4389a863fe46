"""The authors' MATLAB program, their simulated data, and the demo study's truth."""

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit import bundled
from metabkit.project.opening import Project
from tests.pls.studies import assert_no_nan

COMPONENTS = {"onion": [4, 3, 4, 4, 4], "gao_simulated": [3, 5, 5, 1, 1]}
AUTHORS = {"scaling": "column", "recenter": False, "resample": "sample", "stratify": False}


@pytest.mark.parametrize("name", COMPONENTS)
@pytest.mark.parametrize("model", [1, 2, 3, 4, 5])
def test_matches_the_authors_program(shared, name, model):
    study, components = mk.load(shared / f"studies/{name}.yml"), COMPONENTS[name][model - 1]
    ours = mk.pls.fit(
        study, model=model, components=components, permutations=19, **AUTHORS
    ).selection
    theirs = pd.read_csv(shared / f"reference/pls/{name}_vip.csv").query("model == @model")
    theirs = theirs.set_index("feature").loc[ours["feature"]]
    a, b = ours["selected"].to_numpy(), theirs["selected"].to_numpy(dtype=bool)
    correlation = np.corrcoef(ours["vip_mean"], theirs["vip2_mean"])[0, 1]
    jaccard = (a & b).sum() / (a | b).sum()
    print(f"{name}, model {model}: correlation {correlation:.4f}, Jaccard {jaccard:.3f}")
    assert correlation >= 0.99
    assert jaccard >= 0.8


def test_recovers_the_authors_planted_features(shared):
    table = Project.open(shared / "studies/gao_simulated.yml").fit("pls").selection
    # The last 200 have irregular profiles, and are not null: a t test of the subjects' means at the
    # response times gives p < 0.01 for 16% of them, and for 1.5% of the other unplanted features.
    table = table[:2800]
    true = table["feature"].isin([f"V{number}" for number in range(1, 81)])
    f1 = 2 * (table["found"] & true).sum() / (table["found"].sum() + 80)
    for rule in ("selected", "found"):
        print(f"{rule}: {table[rule].sum()}, of which true {table[rule][true].sum()}")
    assert table["selected"][true].sum() >= 76
    assert f1 >= 0.9


@pytest.mark.parametrize(("name", "comparisons"), [("infants", 2), ("seals", 2), ("humet", 1)])
def test_real_studies_give_complete_tables(shared, name, comparisons):
    study = mk.load(shared / f"studies/{name}.yml")
    fit = mk.pls.fit(study, model=[2, 3, 4], permutations=39, resamples=20, folds=4)
    assert len(fit.selection) == 3 * comparisons * study.values.shape[1]
    assert_no_nan(fit)


def test_finds_what_the_demo_planted():
    table = Project.open(bundled.demo_file()).fit("pls").ranked().set_index("feature")
    truth = pd.read_csv(bundled.folder("data") / "truth/features.csv", index_col="feature")
    effect = truth.loc[table.index, "treatment"]
    assert table["found"][effect != 0].mean() >= 0.75
    assert table["found"][effect == 0].sum() <= 2
    hits = table["found"] & (effect != 0)
    assert (np.sign(table["difference"][hits]) == np.sign(effect[hits])).all()
