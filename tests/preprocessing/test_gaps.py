"""Values below the limit of detection, from the file through preprocessing to what is saved."""

import json

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit.core import storage
from metabkit.core.errors import InputError
from metabkit.core.timecourse import arrange
from metabkit.io.exchange import from_anndata, to_anndata
from metabkit.report.checking import check
from tests.studies import censored, doubts, measured, study, table

STATED = pd.DataFrame({"a": ["<0.5", "<LOD", "NA", "4", "8"], "b": [0, 2, 4, 8, 16]})


def test_stated_and_estimated_limits():
    ready = mk.preprocess(study(STATED), zeros="censored")
    np.testing.assert_array_equal(ready.limits["a"], [-1, 2, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(ready.limits["b"], [1, *[np.nan] * 4])
    assert ready.values[ready.limits.notna()].isna().all(axis=None)
    assert mk.preprocess(ready).limits.equals(ready.limits)
    with pytest.raises(InputError, match="settled"):
        mk.preprocess(mk.preprocess(study(STATED)), zeros="censored")
    lod = pd.DataFrame({"LOD": [0.25, 0.125]}, ["a", "b"])
    ready = mk.preprocess(study(STATED, features=lod), zeros="censored")
    assert ready.limits.iloc[:2].fillna(9).to_numpy().tolist() == [[-1, -3], [-2, 9]]


def test_other_settings_leave_no_limits():
    for zeros in ("auto", "missing", "half_minimum"):
        ready = mk.preprocess(study(STATED), zeros=zeros)
        assert ready.limits is None
    np.testing.assert_array_equal(ready.values["a"], [1, 1, np.nan, 2, 3])


def test_each_batch_has_its_own_limit():
    frame = table(subjects=20).assign(Batch=np.arange(160) % 2)
    logs = np.log2(measured(frame))
    true = logs.mean().to_numpy() + np.where(frame[["Batch"]], 0, -0.7)
    frame = frame.assign(**measured(frame).mask(logs < true, 0))
    limits = mk.preprocess(study(frame), zeros="censored").limits
    assert limits.notna().equals(logs.lt(true).rename_axis(columns="feature"))
    errors = (limits - true).to_numpy()
    assert np.nanmin(errors) >= 0
    assert np.nanmean(errors) < 0.06


def test_limits_move_with_their_samples_dilution():
    raw = study(censored(table()))
    before, after = (mk.preprocess(raw, zeros="censored", pqn=pqn) for pqn in (False, True))
    factors = (after.values - before.values).mean(axis=1)
    assert factors.std() > 0.01
    np.testing.assert_allclose(after.limits, before.limits.add(factors, axis=0))


def test_gaps_that_fall_by_chance_stay_missing():
    frame, rng = table(subjects=20), np.random.default_rng(0)
    random = study(frame.assign(**measured(frame).mask(rng.random((160, 30)) < 0.2, 0)))
    limits = mk.preprocess(random, zeros="censored").limits
    assert limits is None or limits.notna().any().sum() <= 2
    assert not mk.preprocess(random).cautions
    low = study(censored(frame))
    assert mk.preprocess(low, zeros="censored").limits.notna().any().all()
    assert "zeros: censored" in doubts(mk.preprocess(low))["zeros"]
    assert not mk.preprocess(low, zeros="missing").cautions


def test_far_above_the_other_limits_a_gap_is_a_missed_peak_unless_a_group_lacks_it():
    frame = table(subjects=3)
    values = measured(frame) / measured(frame).median()
    frame = frame.assign(**values.mask(values < 0.8, 0), missed=values["m0"] * 1e4)
    frame["absent"] = frame["missed"].where(frame["group"] == "treated", 0)
    frame.loc[["c0_1", "t2_3"], "missed"] = 0
    prepared = mk.preprocess(study(frame), zeros="censored")
    counts = prepared.limits.count()
    assert (counts["missed"], counts["absent"]) == (0, 12)
    summary = next(step.summary for step in prepared.steps if step.name == "zeros")
    assert summary.startswith(f"Treated {counts.sum()} zeros")


def test_features_seen_never_or_once_are_listed():
    frame = table().assign(never=0.0, once=[5.0] + [0] * 47)
    reasons = mk.preprocess(study(frame), zeros="censored").dropped.set_index("name")["reason"]
    assert reasons.to_dict() == {
        "never": "not detected in any study sample",
        "once": "detected only once in the study samples",
    }


def test_an_undetected_replicate_counts_at_its_limit():
    frame = pd.DataFrame({"subject": list("aabbcc"), "m": ["<2", "8", "<2", "<8", "4", "NA"]})
    course = arrange(mk.preprocess(study(frame), zeros="censored"), "A test")
    np.testing.assert_array_equal(course.values.ravel(), [2, np.nan, 2])
    np.testing.assert_array_equal(course.limits.ravel(), [np.nan, 2, np.nan])


@pytest.mark.parametrize("way", ["saved", "anndata"])
def test_limits_and_design_survive(way, tmp_path):
    frame = censored(table()).astype({"m0": object}).assign(fed=[0, 1] * 24)
    frame.loc["c0_0", "m0"] = "<LOD"
    raw = study(frame, group=["group", "fed"], visits=[0, 1], time_unit="h")
    ready = mk.preprocess(raw, zeros="censored")
    if way == "saved":
        back = storage.read(storage.write(ready, tmp_path, "study"), tmp_path, "study")
    else:
        pytest.importorskip("anndata")
        back = from_anndata(to_anndata(ready))
    np.testing.assert_array_equal(back.limits, ready.limits)
    np.testing.assert_array_equal(back.raw.limits, raw.limits)
    assert ready.doubts
    for name in ("factors", "visits", "time_unit", "doubts"):
        assert getattr(back, name) == getattr(ready, name)
    assert back.samples["fed"].tolist() == ready.samples["fed"].tolist()


def test_an_export_keeps_censored_cells(tmp_path, capsys):
    STATED.rename("s{}".format).to_csv(tmp_path / "data.csv", index_label="sample")
    settings = {"preprocess": {"zeros": "censored"}}
    check(tmp_path / "data.csv", settings, as_json=True, export=tmp_path / "out.csv")
    assert json.loads(capsys.readouterr().out)["n_censored"] == 2
    np.testing.assert_array_equal(mk.read(tmp_path / "out.csv").limits, study(STATED).limits)


def test_random_gaps_that_gather_in_a_group_by_chance_stay_missing():
    rng = np.random.default_rng(0)
    values = pd.DataFrame(2 ** rng.normal(10, 1, (120, 1000))).add_prefix("m")
    group = pd.Series(np.repeat(["a", "b"], 60), name="group")
    gaps = pd.DataFrame(rng.random(values.shape) < 0.3, columns=values.columns)
    uneven = gaps.groupby(group).mean().diff().iloc[-1].abs() > 0.22
    study = mk.Study.from_frame(values.mask(gaps, 0).join(group), group="group")
    limits = mk.preprocess(study, zeros="censored").limits
    assert uneven.sum() >= 5
    assert limits is None or limits.loc[:, uneven].notna().any().sum() <= 1
