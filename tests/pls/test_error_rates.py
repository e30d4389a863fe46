"""Error rates over many data sets. A rate may exceed its level by two standard errors."""

import numpy as np
import pytest

import metabkit as mk
from benchmarks import pls_error_rates as study_of
from benchmarks._measure import isolated
from benchmarks.pls_models import mean_scores
from benchmarks.pls_speed import wide
from metabkit.core.timecourse import arrange, simulated_study
from metabkit.normalize.method import normalized_study
from metabkit.pls import problems


def test_many_strong_effects_do_not_hide_one_another():
    false, _, recall = study_of.rates(study_of.simulated({"true": 200, "effect": 5}), 3, 5)
    assert recall > 0.9
    assert false < 0.05


@pytest.mark.validation
@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_noise_with_subject_offsets_shows_nothing(model):
    row = study_of.whole_model(model, 200)
    assert row["mean Q²"] < 0
    assert row["share with any q < 0.05"] <= 0.1
    assert row["share with p ≤ 0.05"] <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / 200)


@pytest.mark.validation
@pytest.mark.parametrize("model", [1, 3, 4])
@pytest.mark.parametrize("scenario", study_of.SCENARIOS)
def test_false_discovery_rate_in_simulations(scenario, model):
    false, error, _ = study_of.rates(study_of.simulated(study_of.SCENARIOS[scenario]), model, 200)
    assert false <= 0.05 + 2 * error


@pytest.mark.validation
@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("name", study_of.REAL)
def test_false_discovery_rate_on_shuffled_real_data(shared, name, share):
    draw = study_of.shuffled(mk.load(shared / f"studies/{name}.yml"), share)
    for model in (1, 3, 4):
        false, error, _ = study_of.rates(draw, model, 200)
        assert false <= 0.05 + 2 * error


@pytest.mark.validation
@pytest.mark.parametrize("response_times", [[1, 2], [2, 3], [1, 2, 3]])
def test_model_2_is_not_misled_by_autocorrelation(response_times):
    course, true = arrange(study_of.noise_study(0), "PLS"), np.arange(study_of.FEATURES) < 40

    def draw(seed):
        walk = np.random.default_rng([seed, 3]).normal(size=course.values.shape).cumsum(axis=1)
        walk += 2 * np.outer(np.isin(course.times, response_times), true)
        return simulated_study(walk, course.series, course.times, title="Walk"), true

    false, error, recall = study_of.rates(draw, 2, 200, response_times=response_times)
    print(f"False discovery rate {false:.3f}, recall {recall:.2f}")
    assert false <= 0.05 + 2 * error
    assert recall > 0.5


@pytest.mark.validation
def test_model_3_selects_best_as_the_paper_found():
    scores = mean_scores(5)
    assert scores.loc["vip", "f1"].idxmax() == 3
    assert scores.loc["q", "f1"][[3, 4, 5]].min() > scores.loc["vip", "f1"].max()


@pytest.mark.validation
def test_50000_features_fit_in_a_gigabyte():
    assert isolated(wide, 50_000, [1, 2, 3, 4, 5])[1] < 1000


@pytest.mark.validation
@pytest.mark.parametrize("crossing", [2, 1])
def test_permuting_within_batches_holds_after_normalization(crossing):
    """`crossing` of each group's 8 subjects are in the other group's batch."""
    settings = mk.pls.Settings(permutations=study_of.PERMUTATIONS, permute_within="batch")
    found = []
    for seed in range(100):
        study = study_of.noise_study(seed, true=0)
        number = study.samples["subject"].astype(int)
        second = (number >= 8) ^ (number % 8 < crossing)
        shifts = np.outer(second, np.random.default_rng([seed, 4]).normal(0, 2, study_of.FEATURES))
        samples = study.samples.assign(batch=np.where(second, "B", "A"))
        study = study.replace(values=study.values + shifts, samples=samples, log_base=2.0)
        study = normalized_study(study, mk.normalize.Settings(fixed=["batch"]))
        problem = problems.Problem(problems.plan_comparisons(study, settings)[0][0], 3, settings)
        found.append((study_of.q_values(problem, seed) < study_of.LEVEL).any())
    assert np.mean(found) <= 0.1
