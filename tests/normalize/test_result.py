"""The screen, saved files and charts."""

import csv
import json
from html import escape

import numpy as np
import pandas as pd
import pytest
import vl_convert

import metabkit as mk
from tests.normalize.helpers import logged, three_groups

pytestmark = pytest.mark.xdist_group("normalize_result")

NAMES = ["<b>x</b></script>", "PC(16:0/18:1)", "[M+H]+", "5'-AMP", "=A1", "007", "group"]
FOLDS = [4, 2.5, 1.7, 1 / 1.7, 1 / 2.5, 1 / 4, 1.2]
PLOTS = [name for name in dir(mk.normalize.Result) if name.startswith("plot_")]


@pytest.fixture(scope="module")
def fit():
    study = three_groups(features=7)
    values = 15 + np.random.default_rng(1).normal(0, 0.01, (24, 7))
    values[8:16] += np.log2(FOLDS)
    study = logged(pd.DataFrame(values, columns=NAMES), study.samples)
    study = study.replace(features=study.features.assign(KEGG=["C00031", *[np.nan] * 6]))
    return mk.normalize.fit(study, fixed="Mass", random="Batch")


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    return fit.save(tmp_path_factory.mktemp("normalize"))


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_saved_result_comes_back(fit, folder):
    again = mk.normalize.load(folder)
    for name in ("contrasts", "effects", "means", "variances", "normalized", "by_subject"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(fit, name), check_dtype=False)
    assert (again.findings, again.settings) == (fit.findings, fit.settings)


def test_files_have_the_promised_columns(folder):
    features = [*NAMES[:4], "'=A1", "007", "group (feature)"]
    assert rows_of(folder / "normalized.csv")[0] == ["sample", "subject", "group", *features]
    assert rows_of(folder / "by_subject.csv")[0] == ["subject", "group", *features]
    promised = "feature,group,reference,time,fold_change,p_tukey,q_tukey,p_mixed,q_mixed,"
    assert ",".join(rows_of(folder / "contrasts.csv")[0]).startswith(promised)
    wide = pd.read_csv(folder / "fold_change.csv")
    assert list(wide) == ["feature", "b vs a", "c vs a", "c vs b"]
    np.testing.assert_allclose(wide["b vs a"], FOLDS, rtol=0.02)


def test_pathway_projector_file(folder):
    path = folder / "pathway_projector/01_b_vs_a.csv"
    assert path.read_text(encoding="utf-8").startswith('"C00031","#FF00FF","80","q=')
    rows = rows_of(path)
    colours = ["#FF00FF", "#FF0000", "#800000", "#000080", "#0000FF", "#00FFFF", "#808080"]
    assert [row[1] for row in rows] == colours
    assert (rows[1][0], rows[1][4]) == (NAMES[1], "80")
    assert rows_of(folder / "pathway_projector/02_c_vs_a.csv") == []


@pytest.mark.parametrize(
    ("options", "passing"),
    [
        ({"screen": "fold", "fold_change": 3}, 4),
        ({"screen": "q_and_fold", "fold_change": 2}, 8),
        ({"screen": "p_and_fold", "test": "tukey"}, 12),
        ({"screen": "p", "alpha": 1e-6}, 14),
        ({"q_threshold": 1e-200}, 0),
    ],
)
def test_screen_needs_no_new_fit(fit, folder, options, passing):
    screened = mk.normalize.load(folder).with_screen(**options)
    assert len(screened.screened) == passing
    before = fit.study.replace(values=pd.DataFrame(fit.before, *fit.study.values.axes))
    fresh = mk.normalize.fit(before, settings=screened.settings)
    assert list(screened.means["letters"]) == list(fresh.means["letters"])
    assert screened.findings == fresh.findings
    assert (screened.findings == fit.findings) == (options != {"q_threshold": 1e-200})


def test_bad_arguments(fit):
    with pytest.raises(mk.InputError, match="needs a new fit"):
        fit.with_screen(random=[])
    with pytest.raises(mk.InputError, match='Did you mean "5\'-AMP"'):
        fit.plot_means("5-AMP")
    with pytest.raises(mk.InputError, match="No comparison has group"):
        fit.plot_volcano(group="z")


@pytest.mark.parametrize("name", PLOTS)
def test_charts_draw_after_loading(folder, name):
    svg = vl_convert.vegalite_to_svg(getattr(mk.normalize.load(folder), name)().to_dict())
    assert "role-mark" in svg
    if name in ("plot_heatmap", "plot_volcano"):
        assert escape(NAMES[0]) in svg


def test_confounder_chart_pairs_each_value_with_its_sample(fit):
    svg = vl_convert.vegalite_to_svg(fit.plot_confounders("007").to_dict())
    mass, value = fit.study.samples["Mass"], fit.study.values["007"]
    label = next(
        part for part in svg.split('aria-label="') if "Mass" in part and "sample: r9;" in part
    )
    shown = dict(item.split(": ") for item in label.split('"')[0].split("; "))
    assert float(shown["Mass"]) == pytest.approx(mass["r9"], abs=1e-3)
    assert float(shown["log2 level"]) == pytest.approx(value["r9"], abs=0.02)


def test_charts_stay_small_with_thousands_of_features():
    study = mk.normalize.simulate(features=5200, affected=2000, subjects=4, times=3).study
    fit = mk.normalize.fit(study, random="Batch")
    specs = [getattr(fit, name)().to_dict(validate=False) for name in PLOTS]
    assert max(len(rows) for spec in specs for rows in spec["datasets"].values()) < 5000
    assert len(json.dumps(specs)) < 5e6
