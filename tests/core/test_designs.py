"""Designs other than a full grid of subjects by times, from the table to its arrangement."""

import numpy as np
import pandas as pd
import pytest

from metabkit.core.errors import InputError
from metabkit.core.timecourse import arrange
from metabkit.io.assembly.visits import planned_visits
from tests.studies import doubts, study, table


def jittered(times=(0, 90, 180, 360), spread=12):
    frame = table(times=times)
    return frame.assign(
        time=frame["time"] + np.random.default_rng(1).integers(-spread, spread + 1, len(frame))
    )


def test_crossed_factors_make_the_groups():
    frame = table().assign(Watered=lambda f: f["subject"].str[1].astype(int) % 2)
    crossed = study(frame, group=["group", "Watered"])
    assert crossed.groups == ["control / 0", "control / 1", "treated / 0", "treated / 1"]
    assert crossed.factors == ("group (file)", "Watered")
    assert crossed.samples.loc["t1_0", list(crossed.factors)].tolist() == ["treated", "1"]
    assert "Watered" not in crossed.values
    for control in (["treated", 1], "treated / 1", "treated_1"):
        assert study(frame, group=["group", "Watered"], control=control).control == "treated / 1"
    assert study(frame, group=["group", "Watered"], control="treated").control == "treated / 0"
    with pytest.raises(InputError, match="listed twice"):
        study(frame, group=["group", "Group"])


def test_ids_that_start_again_in_each_group():
    frame = table().assign(subject=lambda f: f["subject"].str[1])
    assert study(frame).design["subject"].nunique() == 6
    nested = study(frame, subjects_within_groups=True)
    assert nested.design["subject"].nunique() == 12
    assert not nested.cautions
    with pytest.raises(InputError, match="no group column"):
        study(frame.drop(columns="group"), subjects_within_groups=True)


def test_excluded_samples_are_listed():
    frame = table().astype({"time": object})
    frame.loc["c0_1", "time"] = "spilt"
    kept = study(frame, exclude=["c0_1"])
    assert kept.dropped.to_numpy().tolist() == [["sample", "c0_1", "exclude", "named by exclude"]]
    with pytest.raises(InputError, match='Did you mean "c0_1"'):
        study(frame, exclude=["c0_1x"])


def test_samples_go_to_their_nearest_visit():
    frame = pd.DataFrame(
        {"subject": list("aaabb"), "time": [1, 8, 13, 5, 10], "m": [1, 2, 4, 5, 6]}
    )
    own = study(frame, visits=[10, 0, 50], time_unit="day")
    assert own.samples["time"].tolist() == [1, 8, 13, 5, 10]
    course = arrange(own, "A test")
    assert course.times == [0, 10]
    assert course.values[..., 0].tolist() == [[1, 3], [5, 6]]
    assert course.samples_in.tolist() == [[1, 2], [1, 1]]
    moved, shared, empty = course.notes
    assert "4 of 5 samples" in moved
    assert 'median of 2.5 days and at most 5 days ("3")' in moved
    assert 'averaged, at 1 visit: "1", "2"' in shared
    assert '"50"' in empty
    assert "visits" in doubts(study(frame, visits=[0, 4]))


def test_own_times_are_told_from_a_grid_with_missed_visits():
    assert study(jittered()).own_times
    assert not study(table().sample(frac=0.7, random_state=0)).own_times
    frame = table(times=(0.0, 1.0, 2.0))
    frame.loc[frame["group"] == "treated", "time"] *= 1.5
    assert not study(frame).own_times


def test_visits_are_proposed():
    assert planned_visits(study(jittered().sample(frac=0.85, random_state=0))) == [0, 90, 180, 360]
    assert planned_visits(study(table())) == []
    frame = table(times=(0, 30, 60))
    frame.loc["c0_30", "time"] = 33
    assert planned_visits(study(frame)) == [0, 30, 60]


@pytest.mark.parametrize(
    ("lacking", "shape", "destructive"),
    [
        (["subject"], (48, 4), True),
        (["group"], (12, 4), False),
        (["time"], (12, 1), False),
        (["subject", "time", "group"], (48, 1), False),
    ],
)
def test_a_design_may_lack_any_column(lacking, shape, destructive):
    course = arrange(study(table().drop(columns=lacking)), "A test")
    assert (course.visited.shape, course.destructive) == (shape, destructive)
    assert course.samples_in.sum() == 48


def test_subjects_that_were_sampled_once_are_destructive_sampling():
    frame = table().assign(subject=lambda f: f.index)
    frame.loc["c0_0", "subject"] = None
    assert arrange(study(frame), "A test").destructive
