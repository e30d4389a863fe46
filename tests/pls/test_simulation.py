import numpy as np
import pytest
from sklearn.metrics import precision_recall_fscore_support, roc_auc_score

import metabkit as mk
from metabkit.core.errors import InputError
from tests.pls.studies import QUICK


def test_noise_has_the_stated_covariance():
    study = mk.pls.simulate(subjects=200, features=100, discriminating=0).study
    values = study.values.to_numpy().reshape(400, 4, 100)
    relative = (values / values.mean(axis=0)).transpose(1, 0, 2).reshape(4, -1)
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    np.testing.assert_allclose(
        np.cov(relative), 0.09 + 0.04 * 0.5**lags + 0.0025 * (lags == 0), atol=0.004
    )


def test_only_the_six_discriminating_profiles_differ_between_groups():
    simulation = mk.pls.simulate(features=100, discriminating=30, between=0, within=0, noise=0)
    study, truth = simulation.study, simulation.truth
    means = study.values.groupby([study.samples["group"], study.samples["time"]]).mean()
    differs = (means.loc["control"] != means.loc["intervention"]).any()
    assert differs.tolist() == truth["discriminating"].tolist()
    assert truth.groupby("discriminating")["profile"].nunique().tolist() == [2, 6]


def test_scores_match_scikit_learn():
    simulation = mk.pls.simulate(subjects=7, features=200, discriminating=30, effect=0.5)
    fit = mk.pls.fit(simulation.study, **QUICK)
    scores, true = simulation.score(fit).set_index("rule"), simulation.truth["discriminating"]
    table = fit.selection
    for rule, column in {"q": "found", "vip": "selected", "weight": "selected_by_weight"}.items():
        theirs = precision_recall_fscore_support(true, table[column], average="binary")[:3]
        assert scores.loc[rule, ["precision", "recall", "f1"]].tolist() == pytest.approx(theirs)
    lower = table["vip_mean"] - table["vip_sd"]
    assert scores.at["vip", "auvsc"] == pytest.approx(roc_auc_score(true, lower))


@pytest.mark.parametrize(
    "options", [{"features": 10}, {"times": [2, 0]}, {"subjects": (3, 4), "crossover": True}]
)
def test_impossible_simulations_are_refused(options):
    with pytest.raises(InputError, match=f"simulate: .*{next(iter(options))}"):
        mk.pls.simulate(**options)
