"""Destructive sampling, planned visits, one group or one time, and censored values."""

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from benchmarks.pls_designs import destructive_study, model_p
from metabkit.core.timecourse import arrange, simulated_study
from metabkit.pls import method, problems
from tests.pls.studies import QUICK, assert_no_nan, keep, small

UNEVEN = ((6, 5, 3, 2), (2, 3, 5, 6))


def test_without_a_subject_column_models_1_to_3_run_and_find_the_response():
    study = destructive_study(0, effect=4, trend=0.3)
    study = study.replace(samples=study.samples.drop(columns="subject"))
    fit = mk.pls.fit(study, model=[1, 2, 3], **QUICK)
    assert_no_nan(fit)
    assert method.check(study) == 32
    assert set(fit.ranked().head(10)["feature"]) == set(study.values.columns[:10])
    assert fit.ranked().head(10)["found"].all()
    assert fit.validation.query("model == 3")["p_permutation"].item() <= 0.05
    assert fit.warnings == []


@pytest.mark.parametrize(("model", "within"), [(3, "time"), (2, "group")])
def test_labels_of_destructive_samples_move_within_a_time_and_times_within_a_group(model, within):
    study, settings = destructive_study(0, sizes=UNEVEN), mk.pls.Settings(model=model)
    problem = problems.Problem(problems.plan_comparisons(study, settings).each[0], model, settings)
    labels = pd.DataFrame(problem.relabel(np.random.default_rng(0)).labels.T)
    assert (labels.groupby(study.design[within].to_numpy()).sum().nunique(axis=1) == 1).all()
    assert (labels.nunique(axis=1) == 2).all()


@pytest.mark.validation
@pytest.mark.parametrize("options", [{"sizes": UNEVEN}, {"censored": 0.3}])
def test_a_shared_trend_does_not_pass_for_skill(options):
    p = np.array([model_p(destructive_study(s, **options), 1, s) for s in range(300)])
    assert (p <= 0.05).mean() < 0.08


def one_sample_an_arm():
    study = small(crossover=True, subjects=8, times=[2, 4])
    first = (study.samples["subject"] < "S005") == (study.samples["group"] == "control")
    return study.select(samples=list(study.samples.index[first == (study.samples["time"] == 2)]))


@pytest.mark.parametrize(
    ("study", "model", "labellings"),
    [
        (keep(small(), "group == 'control'"), 2, 100),
        (small(times=[2]), 1, 100),
        (small(times=[2], crossover=True, subjects=6), 1, 2**6),
        (one_sample_an_arm(), 1, 100),
    ],
)
def test_the_default_model_suits_the_design(study, model, labellings):
    fit = mk.pls.fit(study, **QUICK)
    assert_no_nan(fit)
    assert fit.validation[["model", "labellings"]].to_numpy().tolist() == [[model, labellings]]
    assert f"Model {model} was fitted because" in fit.methods
    assert len(fit.predict(study)) == method.check(study) == len(study.design)


def test_visits_bring_back_the_samples_that_own_times_lose():
    planned = small()
    late = (planned.samples["group"] == "control") & (planned.samples["time"] > 2)
    study = planned.replace(samples=planned.samples.assign(time=planned.samples["time"] + late / 4))
    assert method.check(study) == 28
    assert any("28 of 56 samples" in w and "visits" in w for w in mk.pls.fit(study, **QUICK).notes)
    study = study.replace(visits=(0.0, 2.0, 4.0, 24.0))
    assert method.check(study) == 56
    fits = [mk.pls.fit(s, model=[3, 4], response_times=[2, 4], **QUICK) for s in (study, planned)]
    pd.testing.assert_series_equal(*(fit.selection["vip_mean"] for fit in fits))
    pd.testing.assert_frame_equal(
        fits[0].predict(study, model=4), fits[1].predict(planned, model=4)
    )


@pytest.fixture(scope="module")
def absent_in_controls():
    """Intensities in which five features are zero in every control."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(2 ** rng.normal(8, 1, (48, 30))).add_prefix("m")
    table.iloc[:24, :5] = 0
    subject, time = np.divmod(np.arange(48), 3)
    table = table.assign(subject=subject.astype(str), time=time, group=np.repeat(["a", "b"], 24))
    return mk.Study.from_frame(table, subject="subject", time="time", group="group", control="a")


@pytest.mark.parametrize("model", [1, 4])
def test_features_absent_from_one_group_lead_and_predict(absent_in_controls, model):
    study = mk.preprocess(absent_in_controls, zeros="censored")
    fit = mk.pls.fit(study, model=model, **QUICK)
    assert set(fit.selection.nlargest(5, "vip_mean")["feature"]) == {f"m{j}" for j in range(5)}
    assert (fit.selection["difference"][:5] > 2).all()
    assert fit.validation["auc"].item() == 1
    assert "below the limit of detection (120," in fit.methods
    # As read and alone, the controls have no detected value from which to judge a limit.
    new = fit.predict(keep(absent_in_controls, "group == 'a'"))
    np.testing.assert_allclose(new["prediction"], fit.predict(study)["prediction"][:24])
    assert (new["predicted"] == "a").all()
    assert not new["missing"].any()


def test_held_out_rows_take_no_part_in_filling_censored_values():
    course = arrange(small(), "PLS")
    limit = np.nanquantile(course.values, 0.3, axis=(0, 1))
    study = simulated_study(course.values, course.series, course.times, title="Low", limits=limit)
    course, train = arrange(study, "PLS"), np.arange(14) > 1
    shifted = course.values + 100 * ~train[:, None, None]
    a, b = (problems.fill_censored_rows(x, course.limits, train) for x in (course.values, shifted))
    np.testing.assert_array_equal(a[train], b[train])
    assert (a < course.limits)[np.isnan(course.values)].all()
