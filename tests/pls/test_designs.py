"""Awkward designs give a sound result or a clear message."""

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from benchmarks.after_normalization import normalized_noise
from benchmarks.pls_designs import destructive_study
from metabkit.core.errors import InputError
from metabkit.core.study import Step
from metabkit.pls import method
from tests.pls.studies import QUICK, assert_no_nan, keep, small, with_values

ALL = [1, 2, 3, 4, 5]


def without_groups(study):
    return study.replace(samples=study.samples.drop(columns="group"), control=None)


def apart(study):
    later = study.samples["time"] + (study.samples["group"] == "control")
    return study.replace(samples=study.samples.assign(time=later))


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (small(subjects=(5, 1)), {}, r'"intervention" has one subject \("S006"\)'),
        (small(subjects=3), {"model": 4, "components": 5}, "at most 4 here, not 5.*5 series"),
        (small(features=2, discriminating=1), {"components": 3}, "at most 2 here.*2 features"),
        (small(), {"response_times": [2, 5]}, 'no sample was taken at "5".*"0", "2", "4", "24"'),
        (small(), {"response_times": ["soon"]}, 'no sample was taken at "soon"'),
        (small(), {"model": 2, "response_times": [0, 2, 4, 24]}, "Change response_times"),
        (small(times=[2]), {"model": 3}, "Model 3 needs at least two times.*model: 1"),
        (without_groups(small()), {"model": 1}, "has only one.*model: 2"),
        (without_groups(small(times=[2])), {}, "has one of each.*quality"),
        (destructive_study(0), {"model": 4}, "no subject has two times.*model: 3"),
        (destructive_study(0), {"model": 2, "response_times": [0, 1, 2, 3]}, "two at other times"),
        (small(), {"permute_within": "batch"}, 'no sample column "batch"'),
        (small(), {"permute_within": "time"}, "one value per subject"),
        (small(), {"permute_within": "group"}, "cannot be told from that of the group"),
        (apart(small()), {}, "never sampled at the same time.*visits.*changes"),
        (small().replace(values=small().values * 0), {}, "No feature varies"),
        (
            keep(small(), "group == 'control' or time != 2"),
            {"response_times": 2},
            "not both sampled at any of these times",
        ),
    ],
)
def test_check_and_fit_refuse_alike(study, options, message):
    with pytest.raises(InputError, match=message):
        method.check(study, settings=mk.pls.Settings.parse(options))
    with pytest.raises(InputError, match=message):
        mk.pls.fit(study, **options)


@pytest.mark.parametrize(
    "options", [{"model": 6}, {"model": []}, {"model": True}, {"response_times": []}]
)
def test_impossible_settings_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        mk.pls.Settings.parse(options)


@pytest.mark.parametrize(
    ("study", "options"),
    [
        (small(subjects=2), {}),
        (small(subjects=2, crossover=True), {}),
        (small(subjects=2), {"stratify": False, "folds": 2}),
        (small(features=1, discriminating=1), {}),
        (small(missed_visits=0.5), {"scaling": "column", "recenter": False}),
        (small(times=[0, 2]), {"resample": "sample"}),
        (small(between=0, within=0, noise=0), {}),
        (keep(small(crossover=True), "group == 'control' or subject > 'S002'"), {}),
    ],
)
def test_extreme_designs_give_numbers(study, options):
    fit = mk.pls.fit(study, model=ALL, **QUICK, **options)
    assert_no_nan(fit)
    np.testing.assert_allclose(fit.selection.groupby("model")["vip_mean"].mean(), 1)


@pytest.mark.parametrize(("subjects", "elsewhere"), [(7, 0.0), (7, np.nan), ((30, 3), 0.0)])
def test_a_feature_of_one_subject_is_no_finding(subjects, elsewhere):
    study = small(subjects=subjects)
    others = study.samples["subject"] != study.samples["subject"].iloc[-1]

    def change(values):
        values.loc[others, "M01"] = elsewhere
        values["M02"] = 0.1

    fit = mk.pls.fit(with_values(study, change), model=ALL, resamples=30)
    assert_no_nan(fit)
    assert (fit.selection.query("feature == 'M01'")["q"] > 0.05).all()
    constant = fit.selection.query("feature == 'M02'")
    assert (constant["q"] == 1).all()
    assert (constant["vip_mean"] == 0).all()
    assert any("did not vary" in text and '"M02"' in text for text in fit.facts)


def test_a_feature_missing_from_one_group_is_pointed_out():
    study = small()
    control = study.samples["group"] == "control"
    fit = mk.pls.fit(
        study.replace(values=study.values.assign(M01=study.values["M01"].mask(control))), **QUICK
    )
    assert any('"M01"' in text and "zeros: censored" in text for text in fit.warnings)
    assert "Missing values (28," in fit.methods
    assert len(fit.warnings) == 1


@pytest.mark.parametrize(
    ("design", "labellings", "smallest"),
    [
        ({"subjects": 3}, 20, 0.1),
        ({"subjects": 5, "crossover": True}, 32, 2 / 32),
        ({"subjects": (4, 2)}, 15, 1 / 15),
    ],
)
def test_small_designs_are_enumerated_and_say_what_they_cannot_show(design, labellings, smallest):
    fit = mk.pls.fit(small(effect=3, **design), **QUICK)
    row = fit.validation.iloc[0]
    assert (row["labellings"], row["exact"]) == (labellings, True)
    assert row["smallest_p"] == pytest.approx(smallest)
    assert row["p_permutation"] >= row["smallest_p"]
    assert fit.findings[1].startswith("There are too few subjects to test the model as a whole")
    assert fit.selection["found"].sum() >= 6  # of 12


def test_each_group_is_compared_with_the_control_alone():
    study = small(subjects=(14, 7))
    sham = study.samples["subject"] <= "S007"
    three = study.replace(
        samples=study.samples.assign(group=study.samples["group"].mask(sham, "sham"))
    )
    fit = mk.pls.fit(three, **QUICK)
    pair = mk.pls.fit(keep(three, "group != 'sham'"), **QUICK)
    assert list(fit.validation["group"]) == ["intervention", "sham"]
    pd.testing.assert_frame_equal(fit.ranked(group="intervention"), pair.ranked())
    assert pair.selection["found"].sum() >= 10
    assert not fit.ranked(group="sham")["found"].any()
    assert len(fit.ranked()) == 120
    pd.testing.assert_frame_equal(fit.predict(three, group="intervention"), pair.predict(three))
    with pytest.raises(InputError, match="Say which to apply"):
        fit.predict(three)


def test_response_times_by_default_and_by_label():
    assert mk.pls.fit(small(times=[0, 3]), **QUICK).response_times == {"intervention": [3]}
    assert mk.pls.fit(small(), **QUICK).response_times == {"intervention": [2, 4]}
    labelled = small().replace(time_labels={2.0: "2 h", 4.0: "4 h", 24.0: "Next day"})
    fit = mk.pls.fit(labelled, response_times=["next day", "2"], **QUICK)
    assert fit.response_times == {"intervention": [2, 24]}
    assert "times 2 h, Next day" in fit.findings[0]


def test_a_time_of_one_group_only_is_left_out_and_reported():
    fit = mk.pls.fit(keep(small(), "group == 'control' or time != 4"), **QUICK)
    assert set(fit.predictions["time"]) == {0, 2, 24}
    assert 'not both sampled: "4".' in fit.methods


def test_one_group_or_one_time_suits_the_model_that_needs_no_more():
    assert mk.pls.fit(without_groups(small()), model=2, **QUICK).validation.at[0, "q2"] > 0.5
    assert mk.pls.fit(small(times=[3]), model=1, **QUICK).validation.at[0, "auc"] == 1


def test_a_trend_with_dropout_in_one_group_is_no_difference():
    study = small(subjects=12, discriminating=0)
    study = study.replace(values=study.values.add(1000 * study.samples["time"], axis=0))
    fit = mk.pls.fit(keep(study, "time < 24 or subject < 'S016'"), model=[1, 3, 4], **QUICK)
    assert fit.selection["found"].sum() <= 1  # by chance; the trend is in all 60 features


def test_a_gap_from_the_start_is_pointed_out():
    study = small(between=0.05, within=0.05)
    gap = 500 * (study.samples["group"] == "control")
    fit = mk.pls.fit(
        study.replace(values=study.values.assign(M60=study.values["M60"] + gap)), **QUICK
    )
    assert fit.selection["found"].iloc[-1]
    assert fit.warnings[0].startswith("In 1 of")
    assert fit.warnings[0].endswith('may not be a response: "M60".')


def test_permute_within_moves_labels_only_inside_a_batch():
    uneven = normalized_noise("2 batches of subjects, 7:1", 1)
    within = mk.pls.fit(uneven, permute_within="confounder", **QUICK)
    assert within.validation.at[0, "labellings"] == 8 * 8
    assert not within.selection["found"].any()


def test_a_caution_of_an_earlier_step_comes_first():
    study = small(subjects=3).replace(Step("normalize", "Removed a batch.", caution="Beware."))
    warnings = mk.pls.fit(study, **QUICK).warnings
    assert warnings[0] == "Beware."
    assert warnings.count("Beware.") == 1
