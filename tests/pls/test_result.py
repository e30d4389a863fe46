import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import vl_convert

import metabkit as mk
from metabkit.core.errors import InputError
from metabkit.preprocessing.steps import preprocess
from tests.pls.studies import QUICK, keep, small

pytestmark = pytest.mark.xdist_group("pls")

NAMES = ["PC(16:0/18:1)", "[M+H]+", "5'-AMP", "<b>x</b></script>", "=A1", "007"]
OPTIONS = {"model": [1, 2, 3, 4, 5], **QUICK}
PLOTS = ["vip", "profiles", "overlap", "predictions", "validation", "permutations"]


@pytest.fixture(scope="module")
def whole():
    study = small(subjects=12)
    names = dict(zip(study.values.columns, NAMES, strict=False))
    return study.replace(
        values=study.values.rename(columns=names), features=study.features.rename(index=names)
    )


@pytest.fixture(scope="module")
def study(whole):
    return keep(whole, "'S004' < subject < 'S021'")


@pytest.fixture(scope="module")
def new(whole):
    return keep(whole, "not 'S004' < subject < 'S021'")


@pytest.fixture(scope="module")
def fit(study):
    return mk.pls.fit(study, **OPTIONS)


@pytest.fixture(scope="module")
def loaded(fit, tmp_path_factory):
    return mk.pls.load(fit.save(tmp_path_factory.mktemp("pls")))


def assert_same(a, b):
    for name in ("selection", "validation", "cross_validation", "null", "predictions"):
        pd.testing.assert_frame_equal(getattr(a, name), getattr(b, name))
    assert (a.findings, a.warnings, a.methods) == (b.findings, b.warnings, b.methods)
    assert a.settings.model_dump() == b.settings.model_dump()


def test_save_and_load_keep_everything(fit, loaded):
    assert_same(fit, loaded)


def test_the_seed_alone_decides_the_numbers(study, fit, monkeypatch):
    for threads in ("1", "3"):
        monkeypatch.setenv("METABKIT_THREADS", threads)
        assert_same(fit, mk.pls.fit(study, **OPTIONS))
    pd.testing.assert_frame_equal(fit.ranked(), mk.pls.fit(study, **QUICK).ranked())
    backwards = study.replace(values=study.values[::-1], samples=study.samples[::-1])
    assert_same(fit, mk.pls.fit(backwards, **OPTIONS))
    other = mk.pls.fit(study, seed=2, **OPTIONS)
    assert not np.allclose(other.selection["vip_mean"], fit.selection["vip_mean"])


def test_new_thresholds_give_what_a_new_fit_gives(study, fit, loaded):
    changes = {"q_threshold": 0.4, "vip_threshold": 0.5, "vip_sds": 0}
    fresh = mk.pls.fit(study, **OPTIONS, **changes)
    assert_same(loaded.with_thresholds(**changes), fresh)
    for column in ("found", "selected", "selected_by_weight"):
        assert fresh.selection[column].sum() > fit.selection[column].sum()
    with pytest.raises(InputError, match="q_threshold"):
        fit.with_thresholds(q_threshold=5)


def test_difference_is_of_group_means_at_the_response_times(study, fit):
    inside = study.samples["time"].isin([2, 4])
    means = study.values[inside].groupby(study.samples["group"]).mean()
    expected = {
        3: means.loc["intervention"] - means.loc["control"],
        2: study.values[inside].mean() - study.values[~inside].mean(),
    }
    for model, difference in expected.items():
        table = fit.selection[fit.selection["model"] == model]
        np.testing.assert_allclose(table["difference"], difference)


def test_findings_state_the_table(fit):
    found = fit.ranked().query("found")
    assert fit.findings[0].startswith(f"{len(found)} of 60 features differ")
    assert f'"{found["feature"].iloc[0]}"' in fit.findings[0]
    assert fit.findings[1].startswith('The model tells "intervention" from "control"')


def test_noise_gives_no_claim():
    fit = mk.pls.fit(small(discriminating=0), **QUICK)
    assert fit.findings[0].startswith("None of the 60 features")
    assert "not shown" in fit.findings[1]
    assert "No feature has q" in fit.plot_profiles().to_json()
    assert "Every list is empty" in fit.with_thresholds(vip_threshold=99).plot_overlap().to_json()


@pytest.mark.parametrize("model", [1, 3, 4, 5])
def test_a_loaded_result_predicts_new_subjects(fit, loaded, new, model):
    unlabelled = new.replace(samples=new.samples.drop(columns="group"), control=None)
    reordered = unlabelled.replace(values=new.values.iloc[:, ::-1], features=new.features[::-1])
    table = loaded.predict(reordered, model=model)
    pd.testing.assert_frame_equal(table, fit.predict(new, model=model))
    right = table.set_index("sample")["predicted"] == new.samples["group"]
    assert right[new.samples["time"].isin([2, 4])].all()


@pytest.mark.parametrize("model", [3, 4])
def test_prediction_of_a_subject_ignores_the_others_and_reports_gaps(fit, new, model):
    one = keep(new, "subject == 'S001'")
    np.testing.assert_allclose(
        fit.predict(one, model=model)["prediction"], fit.predict(new, model=model)["prediction"][:4]
    )
    fewer = one.select(features=list(one.values.columns[15:]))
    assert (fit.predict(fewer, model=model)["missing"] == 0.25).all()


def test_new_samples_as_read_get_the_logarithm_of_the_fit(study, new):
    study, new = (s.replace(values=s.values.abs(), raw=None) for s in (study, new))
    fit = mk.pls.fit(preprocess(study, log=10), **QUICK)
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict(preprocess(new, log=10)))
    with pytest.raises(InputError, match=r"base 10.*base 2"):
        fit.predict(preprocess(new))


def test_unusable_requests_are_explained(fit, new):
    later = new.replace(samples=new.samples.assign(time=new.samples["time"] * 2))
    for call, message in [
        (lambda: fit.predict(new.replace(values=new.values * 1000)), "another scale"),
        (lambda: fit.predict(new.select(features=NAMES)), "lack 54 of the model's 60"),
        (lambda: fit.predict(later, model=4), 'include "8", "48"'),
        (lambda: fit.predict(new.values), "Expected a Study"),
        (lambda: fit.ranked(model=7), "Model 7 was not fitted"),
        (lambda: fit.plot_vip(group="interventoin"), 'Did you mean "intervention"'),
        (lambda: fit.plot_vip(top=0), "from 1 to"),
        (lambda: fit.plot_profiles(["nothing"]), 'no feature "nothing"'),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("plot", PLOTS)
def test_charts_draw_after_loading(loaded, plot):
    scene = json.dumps(
        vl_convert.vegalite_to_scenegraph(getattr(loaded, f"plot_{plot}")().to_dict())
    )
    expected = {
        "vip": NAMES,
        "profiles": [[name] for name in loaded.ranked()["feature"][:9]],  # headings, as lines
        "overlap": [f"Model 3, q < 0.05 ({loaded.ranked()['found'].sum()})"],
        "predictions": ["intervention", "24"],
    }
    for text in expected.get(plot, ["4: N-PLS on group"]):
        assert f'"text": {json.dumps(text)}' in scene


def test_fitting_loads_no_heavy_library():
    code = (
        "import sys, metabkit as mk; mk.pls.fit(mk.pls.simulate(features=80).study);"
        "sys.exit(any(name in sys.modules for name in ('numba', 'pymc', 'altair', 'sklearn')))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
