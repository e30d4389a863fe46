"""Tests after normalization allow for the removed terms, and so ignore the correction's error."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metabkit as mk
from benchmarks import after_normalization as designs
from benchmarks.pls_error_rates import noise_study
from metabkit.core.columns import removed_columns
from metabkit.core.errors import InputError
from metabkit.core.study import Step
from metabkit.core.timecourse import arrange
from metabkit.dppca import trends

QUICK = {"permutations": 59, "resamples": 10}
UNEVEN = [
    "2 batches of subjects, 7:1",
    "age, 1 SD higher in one group",
    "batches that follow the times",
    "crossover, batches that follow the arms",
]


def miscorrected(study):
    """The study as a normalization with another error would have left it."""
    columns = removed_columns(study)
    effects = np.random.default_rng(0).normal(size=(columns.shape[1], designs.FEATURES))
    return study.replace(values=study.values + columns.to_numpy() @ effects)


@pytest.mark.parametrize("name", UNEVEN)
@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_the_error_of_the_correction_changes_no_test_of_pls(name, model):
    study = designs.normalized_noise(name, 1, true=40)
    other = miscorrected(study)
    one, other = (mk.pls.fit(each, model=model, **QUICK).selection for each in (study, other))
    # In single precision, a near tie in the pool of 24,000 null statistics can fall either way.
    np.testing.assert_allclose(other["p_permutation"], one["p_permutation"], rtol=0, atol=1e-4)


@pytest.mark.parametrize(("name", "model"), list(zip(UNEVEN, [1, 3, 2, 4], strict=True)))
def test_cross_validation_does_not_see_the_error_of_the_correction(name, model):
    study = designs.normalized_noise(name, 1, true=40)
    one, other = (mk.pls.fit(s, model=model, **QUICK) for s in (study, miscorrected(study)))
    np.testing.assert_allclose(other.validation["q2"], one.validation["q2"], atol=1e-6)


@pytest.mark.parametrize("name", UNEVEN)
@pytest.mark.parametrize(
    "table", [partial(trends.trend_table, settings=mk.dppca.Settings()), trends.comparison_table]
)
def test_the_error_of_the_correction_changes_no_test_of_dppca(name, table):
    study = designs.normalized_noise(name, 1, true=40)
    p = [table(arrange(s, ""))["p"] for s in (study, miscorrected(study))]
    np.testing.assert_allclose(*p, rtol=1e-6)


def test_cages_within_groups_leave_model_3_its_findings_and_their_sizes():
    study = designs.normalized_noise("cages of 2 within the groups", 1, true=40)
    planted = mk.pls.fit(study, **QUICK).selection[:40]
    assert planted["found"].mean() > 0.8
    assert planted["difference"].abs().median() == pytest.approx(3, abs=0.7)


def test_at_one_time_pls_states_the_least_squares_difference():
    study = designs.normalized_noise("age, 1 SD higher in one group", 2)
    study = study.select(samples=study.design.query("time == 0").index)
    terms = np.column_stack([study.samples["group"] == "b", study.samples["confounder"], [1] * 16])
    expected = np.linalg.lstsq(terms.astype(float), study.values)[0][0]
    np.testing.assert_allclose(mk.pls.fit(study, **QUICK).selection["estimate"], expected)


@pytest.mark.parametrize("name", ["8 batches of subjects, 1:1", "cages of 2 within the groups"])
def test_normalized_noise_gives_uniform_p_values(name):
    study = designs.normalized_noise(name, 5)
    pls = mk.pls.fit(study, permutations=199, resamples=10)
    part = study.select(features=study.values.columns[:150])
    icarh = mk.icarh.fit(part, treatment_start=1, **designs.SHORT)
    for p in (pls.selection["p_permutation"], icarh.treatment["p_permutation"]):
        assert stats.kstest(p, "uniform").pvalue > 0.001
    assert pls.validation.at[0, "p_permutation"] > 0.05
    assert '("confounder") as covariates' in pls.methods
    assert '("confounder") as covariates' in icarh.methods


def test_a_difference_that_a_term_explains_wholly_is_not_found_and_the_report_says_why():
    study = designs.normalized_noise("cages of 2 within the groups", 1, true=40)
    fit = mk.pls.fit(study, model=1, **QUICK)
    assert (fit.selection["q"] == 1).all()
    assert "miss a difference that such a term could explain" in fit.warnings[0]


def test_the_caution_names_what_is_uneven():
    by_time = designs.normalized_noise("batches that follow the times", 1).cautions[0]
    assert "times do not share" in by_time
    assert "the groups do not share" in designs.normalized_noise(UNEVEN[0], 1).cautions[0]
    assert not designs.normalized_noise("8 batches of subjects, 1:1", 1).cautions


def test_each_data_files_own_column_counts_whatever_its_spelling():
    study, rng = noise_study(0), np.random.default_rng(0)
    own = {s: pd.DataFrame({"IS": rng.normal(size=64)}, study.values.index) for s in "pn"}
    features = study.features.assign(source=["p", "n"] * (designs.FEATURES // 2))
    study = study.replace(features=features, source_columns=own, log_base=2.0)
    columns = removed_columns(mk.normalize.fit(study, fixed=["is"]).study).to_numpy()
    assert columns.shape == (64, 2)
    for table in own.values():
        centred = table["IS"] - table["IS"].mean()
        np.testing.assert_allclose(columns @ (columns.T @ centred) / 64, centred, atol=1e-10)


def test_a_removed_term_that_was_lost_is_refused():
    study = noise_study(0).replace(Step("normalize", "", removed={"batch": "levels"}))
    with pytest.raises(InputError, match='normalization removed: there is no column "batch"'):
        mk.pls.fit(study)
    gap = study.samples.assign(batch=[None, *"AB" * 31, "A"])
    with pytest.raises(InputError, match='"batch", which now has no value for "0_a_t0"'):
        mk.pls.fit(study.replace(samples=gap))


@pytest.mark.validation
@pytest.mark.parametrize("name", designs.DESIGNS)
def test_error_rates_after_normalization(name):
    rates = designs.rates(name, list(designs.TESTS), 100, first_seed=1000)
    print(rates)
    # Three standard errors, since this is one of 88 rates.
    assert max(rates.values()) <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 100)
