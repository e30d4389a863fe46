import json
from dataclasses import dataclass

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from metabkit import InputError
from metabkit.core import storage
from metabkit.core.options import Options
from metabkit.core.timecourse import arrange, simulated_study
from metabkit.results import Result
from metabkit.sampling.posterior import from_chains

NAMES = ["007", "NA", "=1+1", "'=x", "-a", "5'-AMP", 'β,"q"', "<b>x</b></script>"]


class Settings(Options):
    tau: float = 1.2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Toy(Result):
    analysis = "toy"
    settings: Settings
    table: pd.DataFrame
    posterior: xr.DataTree


@pytest.fixture
def result():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, 3, len(NAMES)))
    values[1, 1] = np.nan
    series = pd.DataFrame({"subject": ["01", "02"], "group": ["z", "a"]})
    study = simulated_study(values, series, [0, 2, 10], title="T", features=NAMES, omics=values)
    np.testing.assert_array_equal(arrange(study, "toy").values, values)
    draws = from_chains([{"a": rng.normal(size=(9, 8))}], {"a": ["feature"]}, {"feature": NAMES})
    return Toy(
        settings=Settings(tau=5),
        seed=1,
        study=study.select(features=NAMES[:-1]),
        findings=[NAMES[-1]],
        warnings=[],
        methods="",
        references=[],
        table=pd.DataFrame({"feature": NAMES, "=x": -values[0, 0], "n": 1, "ok": True}),
        posterior=xr.DataTree.from_dict({"posterior": draws}),
    )


def test_a_saved_result_comes_back_whole(result, tmp_path):
    again = Toy.load(result.save(tmp_path))
    pd.testing.assert_frame_equal(again.table, result.table, check_exact=True)
    for name in ("values", "samples", "omics", "dropped"):
        pd.testing.assert_frame_equal(getattr(again.study, name), getattr(result.study, name))
    pd.testing.assert_frame_equal(again.study.raw.values, result.study.raw.values)
    assert again.posterior.equals(result.posterior)
    assert (again.settings, again.findings) == (result.settings, result.findings)
    assert list(arviz.from_netcdf(tmp_path / "posterior.nc").posterior["feature"].values) == NAMES
    assert "'=1+1" in (tmp_path / "table.csv").read_text(encoding="utf-8")
    assert "</script>" not in again._repr_html_()


def test_a_newer_format_says_to_upgrade(result, tmp_path):
    (result.save(tmp_path) / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        Toy.load(tmp_path)


def test_a_full_disk_leaves_the_earlier_result(result, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    result.save(tmp_path)
    monkeypatch.setattr(storage, "write_json", full)
    with pytest.raises(OSError, match="No space"):
        result.save(tmp_path)
    assert Toy.load(tmp_path).findings == result.findings
