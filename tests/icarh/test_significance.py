"""The tests by subject, against classical tests and simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import metabkit as mk
from metabkit.icarh.associations import jackknife_associations
from metabkit.icarh.correlation import innovations, permute_pathways
from metabkit.icarh.nuisance import Nuisance
from metabkit.icarh.specification import specify
from metabkit.icarh.tables import false_sign_q
from metabkit.icarh.treatment import treatment_tests
from tests.icarh.helpers import destructive, with_samples


def prepared(study, pathways=None, theta=0.0, between=0.3, **options):
    """A design with made-up nuisance values, under which the tests must still be valid."""
    spec = specify(study, pathways, mk.icarh.Settings(**{"permutations": 499} | options))
    ones, beta = np.ones(len(spec.x.names)), np.zeros((len(spec.x.names), len(spec.y.names)))
    arms = ones * 0.1 * spec.crossover
    omics = np.nan_to_num(spec.y.values)
    return spec, Nuisance(theta * ones, ones, between * ones, arms, beta, beta + 1e6, omics)


def pathway_p(study, pathways, **options):
    spec, fitted = prepared(study, pathways, theta=0.2, **options)
    return permute_pathways(spec, innovations(spec, fitted), np.random.SeedSequence(0)).p[0]


@pytest.mark.parametrize("layout", ["parallel", "crossover", "destructive"])
def test_treatment_p_is_about_the_mean_effect_and_not_its_departures(layout):
    study = mk.icarh.simulate(
        subjects=12,
        times=4,
        features=300,
        omics=0,
        pathways=0,
        affected=0,
        crossover=layout == "crossover",
    ).study
    case, time = study.samples["group"] == "case", study.samples["time"]
    shifts = {"M001": 5 * case * (time > 2), "M002": 5 * case * (time - 2.5)}
    study = study.replace(
        values=study.values
        + pd.DataFrame(shifts).reindex(columns=study.values.columns, fill_value=0)
    )
    found = treatment_tests(*prepared(destructive(study) if layout == "destructive" else study))
    assert found.q[0, 0] < 0.05
    assert found.p[1, 0] > 0.01
    assert layout == "destructive" or 0.02 < (found.p[2:] <= 0.05).mean() < 0.09


def test_one_effect_among_many_features_is_found():
    study = mk.icarh.simulate(features=300, omics=0, pathways=0, affected=0, times=3).study
    values = study.values.assign(M001=study.values["M001"] + 4 * (study.samples["group"] == "case"))
    spec, fitted = prepared(study.replace(values=values))
    q = treatment_tests(spec, fitted).q[:, 0]
    assert np.flatnonzero(q < 0.05).tolist() == [0]


def test_an_omic_that_differs_by_group_does_not_pass_for_a_treatment_effect():
    study = mk.icarh.simulate(features=300, pathways=0, affected=0, times=3).study
    omics = study.omics.add(3 * (study.samples["group"] == "case"), axis=0)
    study = study.replace(omics=omics, values=study.values.add(omics["Y1"], axis=0))
    p = treatment_tests(*prepared(study)).p
    assert 0.02 < (p <= 0.05).mean() < 0.09


def test_pathway_test_finds_a_lost_correlation():
    truth = mk.icarh.simulate(subjects=30, features=30, pathways=6, omics=0, correlations=(0.6, 0))
    assert ((pathway_p(truth.study, truth.pathways) < 0.01) == truth.perturbed).all()


@pytest.mark.parametrize("change", ["nothing", "variance", "level", "attendance"])
def test_pathway_test_is_not_misled_by_other_differences(change):
    truth = mk.icarh.simulate(features=600, pathways=150, omics=0, correlations=(0.5, 0.5))
    study, samples = truth.study, truth.study.samples
    case = (samples["group"] == "case").to_numpy()
    if change == "variance":
        values = study.values - study.values.mean()
        study = study.replace(values=values.mul(1 + 0.3 * case, axis=0))
    elif change == "level":
        study = study.replace(values=study.values.add(2 * case * (samples["time"] > 3), axis=0))
    elif change == "attendance":
        missed = case & (np.random.default_rng(0).random(len(case)) < 0.35)
        study = study.select(samples=samples.index[~missed])
    assert 0.01 < (pathway_p(study, truth.pathways, permutations=199) <= 0.05).mean() < 0.1


@pytest.mark.parametrize("layout", ["destructive", "one time", "one sample an arm"])
def test_pathway_test_keeps_its_level_and_its_power_without_repeated_visits(layout):
    size = {"destructive": 14, "one time": 80, "one sample an arm": 40}[layout]
    truth = mk.icarh.simulate(
        subjects=size,
        times=6,
        features=600,
        pathways=150,
        perturbed=30,
        omics=0,
        correlations=(0.7, 0),
        crossover=layout == "one sample an arm",
    )
    study, samples = truth.study, truth.study.samples
    if layout == "destructive":
        # Cases respond in level, and are scarce at the early times, when all vary more.
        case, late = samples["group"] == "case", samples["time"] > 3
        values = (
            (study.values - study.values.mean()).mul(2 - late, axis=0).add(3 * case * late, axis=0)
        )
        scarce = case & ~late & (samples["subject"] > "S11")
        study = destructive(study.replace(values=values).select(samples=samples.index[~scarce]))
    else:
        study = study.select(samples=samples.index[samples["time"] == 1])
    found = pathway_p(study, truth.pathways, permutations=199) <= 0.05
    print(found[truth.perturbed].mean(), found[~truth.perturbed].mean())
    assert found[truth.perturbed].mean() > 0.5
    assert found[~truth.perturbed].mean() < 0.1


def test_a_change_is_put_down_to_the_right_one_of_two_overlapping_pathways():
    truth = mk.icarh.simulate(subjects=40, features=8, pathways=2, omics=0, correlations=(0.6, 0))
    changed = truth.pathways.items[truth.perturbed.argmax()].features
    sets = {"changed": changed, "around it": truth.study.values.columns}
    p = pathway_p(truth.study, mk.pathways.Pathways.from_sets(sets))
    assert p[0] < 0.01
    assert p[1] > 0.05


def test_innovations_do_not_depend_on_the_labels(small):
    other = {"S01": "case", "S12": "control"}
    groups = small.study.samples["subject"].map(other).fillna(small.study.samples["group"])
    found = []
    for study in (small.study, with_samples(small.study, group=groups)):
        spec, fitted = prepared(study, theta=0.4)
        found.append(innovations(spec, fitted)[np.argsort(spec.subjects)])
    np.testing.assert_allclose(*found, atol=1e-12)


def test_association_p_is_near_the_cluster_robust_test():
    study = mk.icarh.simulate(subjects=200, times=3, features=12, pathways=0, effect=0.2).study
    spec, fitted = prepared(study, between=1e-9)
    columns = np.dstack([spec.columns, spec.y.values]).reshape(600, -1)
    for m, p in enumerate(jackknife_associations(spec, fitted)[:, 0]):
        model = sm.OLS(spec.x.values[..., m].ravel(), columns)
        expected = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(600) // 3})
        assert stats.norm.isf(p / 2) == pytest.approx(abs(expected.tvalues[-1]), rel=0.08)


def test_association_p_holds_its_level_with_few_subjects_and_a_wrong_covariance():
    study = mk.icarh.simulate(subjects=8, features=400, omics=3, pathways=0, affected=0).study
    assert 0.01 < (jackknife_associations(*prepared(study, between=0.01)) < 0.05).mean() < 0.07


def test_false_sign_q_is_a_running_mean():
    draws = np.ones((1, 999, 3))
    draws[0, :99, 0], draws[0, :990, 2] = -1, -1
    np.testing.assert_allclose(false_sign_q(xr.DataArray(draws)), [0.0365, 0.0005, 0.005])
