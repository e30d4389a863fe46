import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.nonparametric.smoothers_lowess import lowess

import metabkit as mk
from metabkit.preprocessing.qc_summary import qc_cv
from metabkit.preprocessing.settings import Settings
from metabkit.preprocessing.steps import ensure_preprocessed

NAN = np.nan


def study_of(values, **samples):
    values = pd.DataFrame(values, dtype=float).rename(index="r{}".format, columns=str)
    return mk.Study(values, pd.DataFrame(samples, values.index), pd.DataFrame(index=values.columns))


@pytest.mark.parametrize(
    ("options", "expected", "base"),
    [
        ({}, [NAN, 0, 2, NAN], 2),
        ({"log": "10"}, [NAN, 0, np.log10(4), NAN], 10),
        ({"log": "e"}, [NAN, 0, np.log(4), NAN], np.e),
        ({"zeros": "half_minimum"}, [-1, 0, 2, NAN], 2),
        ({"log": "none"}, [0, 1, 4, NAN], None),
        ({"log": "none", "zeros": "missing"}, [NAN, 1, 4, NAN], None),
        ({"logged": 2}, [0, 1, 4, NAN], 2),
        ({"logged": 2, "zeros": "half_minimum"}, [0, 1, 4, NAN], 2),
    ],
)
def test_zeros_and_logs_happen_once(options, expected, base):
    raw = study_of({"x": [0, 1, 4, NAN]})
    once = mk.preprocess(raw, **options)
    stored = Settings.parse(Settings.parse(options).model_dump(mode="json"))
    for study in (once, mk.preprocess(once, **options), mk.preprocess(raw, settings=stored)):
        assert_allclose(study.values["x"], expected)
        assert (study.log_base, study.raw) == (base, raw)
    assert ensure_preprocessed(once) is once


@pytest.mark.parametrize("name", ["onion", "gao_simulated", "icarh_small"])
def test_unlogged_studies_come_through_unchanged(shared, name):
    study = mk.load(shared / f"studies/{name}.yml")
    assert study.values.equals(study.raw.values)


@pytest.mark.parametrize("zeros", ["missing", "half_minimum"])
def test_detection_filter_asks_for_one_group_and_ignores_qcs(zeros):
    values = {"one group": [1, 2, 0, 0, 0], "sparse": [1, 0, NAN, 1, 1], "QC only": [0, 0, 0, 0, 1]}
    raw = study_of(values, group=list("aabbq"), qc=[False] * 4 + [True])
    study = mk.preprocess(raw, min_detected=0.7, zeros=zeros)
    assert list(study.values) == ["one group"]
    assert study.dropped.set_index("name")["reason"].to_dict() == {
        "QC only": "not detected in any study sample",
        "sparse": "detected in under 70% of every group",
    }


def test_qc_cv_filter():
    values = {"steady": [5, 9, 10, 11], "noisy": [5, 5, 10, 15], "unseen": [5, 0, 0, 9]}
    study = mk.preprocess(study_of(values, qc=[False, True, True, True]), max_qc_cv=0.3)
    assert qc_cv(study).to_dict() == pytest.approx({"steady": 0.1})
    assert list(study.dropped["name"]) == ["unseen", "noisy"]


@pytest.mark.parametrize("logged", [None, 10])
def test_quotients_remove_dilution_and_keep_a_real_change(logged):
    values = np.outer([1, 0.5, 2, 4, 0.25], np.arange(1.0, 8))
    values[3, 0] *= 8
    raw = study_of(np.log10(values) if logged else values)
    study = mk.preprocess(raw, pqn=True, logged=logged)
    expected = np.tile(np.arange(1.0, 8), (5, 1))
    expected[3, 0] = 8
    assert_allclose(study.log_base**study.values, expected)


def test_drift_is_lowess_within_each_batch_whatever_the_row_order():
    rng = np.random.default_rng(0)
    order, batch = np.tile(np.arange(37.0), 2), np.repeat([0, 1], 37)
    qc = order % 4 == 0
    y = 10 + 3 * batch + np.sin(order / 12) + rng.normal(0, 0.05, 74)
    y[4] = NAN
    rows = rng.permutation(74)
    raw = study_of({"x": 2 ** y[rows]}, qc=qc[rows], Order=order[rows], Plate=batch[rows])
    study = mk.preprocess(raw, drift=True, run_order="order", batch="Plate")
    corrected = study.values["x"].to_numpy()[np.argsort(rows)]
    for number in (0, 1):
        known, wanted = (batch == number) & qc & ~np.isnan(y), (batch == number) & ~qc
        curve = np.interp(order[wanted], *lowess(y[known], order[known], frac=0.75, it=0).T)
        assert_allclose(corrected[wanted], y[wanted] - curve + y[known].mean())
        assert corrected[wanted].std() < y[wanted].std() / 3


def test_drift_correction_cannot_flatter_the_qcs():
    noise = np.random.default_rng(1).lognormal(10, 0.1, (12, 300))
    raw = study_of(noise, qc=np.arange(12) % 2 == 0)
    study = mk.preprocess(raw, drift=True)
    assert qc_cv(study).median() > qc_cv(raw).median()
    assert "adds more noise" in " ".join(mk.normalize.fit(study).warnings)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, -2], {}, r'"x" is -2 in sample "r1".*logged: 2.*log: none'),
        ([1, np.inf], {}, "Leave such cells empty"),
        ([1, 5e4], {"logged": 2}, "too large for a logarithm"),
        ([1, 2], {"zeros": "real"}, "zero has no logarithm"),
        ([0, 0], {}, "No feature has a value"),
        ([0, 1], {"min_detected": 0.9}, "the best has 50%"),
        ([1, 2], {"max_qc_cv": 0.3}, "Mark the QCs"),
        ([1, 2], {"drift": True}, "Mark the QCs"),
        ([1, 2], {"drift": True, "run_order": "Ordre"}, 'Did you mean "Order"'),
        ([1, 2], {"drift": True, "run_order": "Order"}, "share places"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(mk.InputError, match=message):
        mk.preprocess(study_of({"x": values}, Order=1.0), **options)


@pytest.mark.parametrize("options", [{"log": 10}, {"log": "none"}, {"zeros": "half_minimum"}])
def test_a_settled_scale_is_not_changed_silently(options):
    with pytest.raises(mk.InputError, match=r"Preprocess study\.raw"):
        mk.preprocess(mk.preprocess(study_of({"x": [0, 1, 2]})), **options)
