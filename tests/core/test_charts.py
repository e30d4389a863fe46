import inspect
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
import vl_convert

import metabkit as mk
from metabkit.charts import curves


def svg(chart):
    return vl_convert.vegalite_to_svg(chart.to_dict())


def texts(chart):
    return [unescape(text) for text in re.findall(r">([^<>]+)</(?:text|tspan)>", svg(chart))]


def size(chart):
    return tuple(map(int, re.search(r'width="(\d+)" height="(\d+)"', svg(chart)).groups()))


def rows(chart, part):
    return chart.data[chart.data["part"] == part]


@pytest.fixture
def frame():
    table = pd.DataFrame(
        [(f"{g}{i}", g, t) for g in "ab" for i in range(3) for t in (0.0, 1.0, 10.0)],
        columns=["subject", "group", "time"],
    )
    levels = 2 ** np.random.default_rng(0).normal(10, 1, (len(table), 4))
    return table.join(pd.DataFrame(levels, columns=list("wxyz")))


def study_of(frame, **preprocess):
    roles = {name: name for name in ("subject", "group", "time") if name in frame}
    return mk.preprocess(mk.Study.from_frame(frame, **roles), **preprocess)


def test_the_means_are_those_of_the_subjects(frame):
    means = rows(curves.plot(study_of(frame), "x"), "mean")
    expected = np.log2(frame["x"]).groupby([frame["group"], frame["time"]])
    assert np.allclose(means["value"], expected.mean())
    assert np.allclose(means["upper"] - means["value"], expected.std() / np.sqrt(3))


@pytest.mark.parametrize("features", [["x"], ["x", "y"]])
def test_points_and_means_share_one_y_axis_in_each_panel(frame, features):
    assert texts(curves.plot(study_of(frame), features)).count("log2 level") == len(features)


def test_a_filtered_feature_is_drawn_on_the_scale_of_the_others(frame):
    frame.loc[frame["time"] > 0, "x"] = np.nan
    chart = curves.plot(study_of(frame, min_detected=0.9), "x")
    assert np.allclose(rows(chart, "sample")["value"], np.log2(frame["x"].dropna()))
    assert any("The analyses leave it out" in text for text in texts(chart))


def test_a_censored_value_stands_at_its_limit_with_its_own_mark(frame):
    frame.loc[0, "x"] = np.nan
    study = study_of(frame)
    limits = study.values * np.nan
    limits.iloc[0, 1] = 5.0
    chart = curves.plot(study.replace(limits=limits), "x")
    assert rows(chart, "sample").query("censored == True")["value"].tolist() == [5.0]
    assert "triangle-down" in chart.to_json()


def test_fitted_levels_replace_the_means_and_an_open_interval_is_drawn(frame):
    study = study_of(frame)
    fitted = pd.DataFrame({"feature": "x", "group": "a", "time": [0.0, 1.0], "value": 10.0})
    means = rows(
        curves.plot(study, "x", fitted=fitted.assign(lower=[9, -np.inf], upper=11)), "mean"
    )
    assert means["value"].tolist() == [10, 10]
    assert means["lower"].iloc[0] == 9
    assert -np.inf < means["lower"].iloc[1] < study.values["x"].min()


def test_a_chart_may_have_more_rows_than_altair_allows(frame, monkeypatch):
    monkeypatch.setattr(curves, "MOST_SUBJECTS", 1000)
    many = pd.concat([frame.assign(subject=frame["subject"] + f"-{n}") for n in range(80)])
    chart = curves.plot(study_of(many.reset_index(drop=True)), list("wxyz"), width=100)
    (data,) = chart.to_dict()["datasets"].values()
    assert len(data) == 4 * (len(many) + 6)


def test_own_sampling_times_are_pooled_for_the_means_only(frame):
    frame["time"] += np.linspace(0, 0.2, len(frame))
    study = study_of(frame)
    for own in (study, study.replace(visits=(0.0, 1.0, 10.0))):
        chart = curves.plot(own, "x")
        assert rows(chart, "mean")["subjects"].tolist() == [3] * 6
        assert np.allclose(rows(chart, "sample")["time"], frame["time"])


@pytest.mark.parametrize("absent", [["subject"], ["time"], ["subject", "group", "time"]])
def test_without_repeated_samples_there_are_points_and_no_curves(frame, absent):
    drawn = texts(curves.plot(study_of(frame.drop(columns=absent)), "x"))
    assert any("Small points are samples" in text for text in drawn)


def test_every_panel_has_a_time_axis_with_its_unit_or_labels(frame):
    study = study_of(frame)
    drawn = texts(curves.plot(study.replace(time_unit="days"), list("wxyz")))
    assert drawn.count("Time (days)") == 4
    label = "'] + \"<end>"
    assert label in texts(curves.plot(study.replace(time_labels={10.0: label}), "x"))


def test_every_plot_of_a_result_takes_a_size_and_a_title(frame):
    fit = mk.pls.fit(study_of(frame), resamples=10, permutations=19, components=1)
    plots = [getattr(fit, name) for name in dir(fit) if name.startswith("plot_")]
    assert len(plots) >= 6
    for plot in plots:
        assert {"width", "height", "title"} <= set(inspect.signature(plot).parameters)
        assert "Figure 2" in texts(plot(width=300, height=200, title="Figure 2"))
    small, large = (
        size(fit.plot_vip(width=w, height=h, title="")) for w, h in [(400, 90), (500, 290)]
    )
    assert np.subtract(large, small) == pytest.approx([100, 200], abs=12)
    with pytest.raises(mk.InputError, match=r"width is '8cm'\. Give a number of pixels"):
        fit.plot_vip(width="8cm")
