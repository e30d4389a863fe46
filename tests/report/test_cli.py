import json
import subprocess
import sys

import pandas as pd
import pytest

from metabkit.core.errors import InputError
from metabkit.report.overrides import parse_grid, parse_set
from tests.report.support import finish, launch, write_study, write_template


def test_help_loads_nothing_heavy():
    heavy = {"numpy", "pandas", "pydantic", "altair", "numba", "pymc", "papermill", "rich"}
    ended = finish(
        subprocess.Popen(
            [sys.executable, "-X", "importtime", "-m", "metabkit", "--help"],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )
    )
    assert ended.status == 0
    for command in ("demo", "init", "check", "run", "batch", "lab"):
        assert f"\n  {command} " in ended.out
    assert not heavy & {line.split("|")[-1].strip() for line in ended.err.splitlines()}


def test_bad_input_is_one_line_without_a_traceback(tmp_path):
    ended = finish(launch("check", tmp_path / "absent.yml"))
    assert ended.status == 2
    assert ended.err.count("\n") == 1
    assert "absent.yml" in ended.err


def test_check_counts_and_exports_what_was_read(metabkit, study, tmp_path):
    values = pd.read_csv(study.with_suffix(".csv")).iloc[:, 3:]
    ended = metabkit("check", study, "--json", "--export", tmp_path / "clean.csv")
    read = json.loads(ended.out)
    assert (read["n_samples"], read["n_features"], read["n_missing"]) == (48, 10, 0)
    assert read["total"] == pytest.approx(values.to_numpy().sum())
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "clean.csv")[values.columns], values)


def test_check_takes_changes_and_bare_files(metabkit, study):
    fewer = metabkit("check", study, "--json", "--set", "keep.hour=[0, 1]")
    assert json.loads(fewer.out)["n_samples"] == 24
    bare = metabkit("check", study.with_suffix(".csv"), "--json", "--set", "columns.time=hour")
    assert json.loads(bare.out)["n_features"] == 10


def test_check_describes_a_pathway_file(metabkit, tmp_path):
    (tmp_path / "sets.gmt").write_text("one\t\ta\tb\ntwo\t\tb\tc\n", "utf-8")
    read = json.loads(metabkit("check", tmp_path / "sets.gmt", "--json").out)
    assert (read["n_pathways"], read["n_compounds"]) == (2, 3)
    assert metabkit("check", tmp_path / "sets.gmt", "--export", tmp_path / "a.csv").status == 2


def test_check_says_which_analyses_can_run(metabkit, study):
    assert "Ready to run: pls" in metabkit("check", study).out
    ended = metabkit("check", study, "--set", "dppca={}", "--set", "keep.hour=[0]")
    assert ended.status == 2
    assert "dppca" in ended.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "data=absent.csv"], "absent.csv"),
        (["--set", "columns.time=huor"], '"hour"'),
        (["--set", "icarh.drwas=5"], 'Did you mean "draws"?'),
        (["--set", "pls.resamples=many"], "pls.resamples"),
        (["--set", "dppca={}", "--set", "keep.hour=[0]"], "dppca"),
        (["--set", "seed"], "write a setting and its value"),
        (["--only", "pls,icrah"], 'Did you mean "icarh"?'),
        (["--template", "absent.ipynb"], "absent.ipynb"),
    ],
)
def test_bad_input_ends_a_run_before_anything_is_written(metabkit, study, out, options, message):
    ended = metabkit("run", study, "--out", out, *options)
    assert ended.status == 2
    assert message in ended.err
    assert ended.err.count("\n") == 1
    assert not out.exists()


def test_a_study_without_analyses_is_refused(metabkit, tmp_path, out):
    ended = metabkit("run", write_study(tmp_path, ""), "--out", out)
    assert ended.status == 2
    assert "asks for no analysis" in ended.err


def test_unusable_templates_are_refused(metabkit, study, out, tmp_path):
    def refusal(option):
        ended = metabkit("run", study, "--out", out, "--template", option)
        assert ended.status == 2
        return ended.err

    own = tmp_path / "own.ipynb"
    assert "not a Jupyter notebook" in refusal(study)
    assert "holds no template" in refusal(tmp_path)
    assert "for pls, not for icarh" in refusal(f"icarh={write_template(own)}")
    assert "is computed" in refusal(write_template(own, parameters="resamples = 10 * 10"))
    assert "pls.resamples" in refusal(write_template(own, parameters="resamples = -1"))
    own.write_text(own.read_text("utf-8").replace('"parameters"', '"other"'), "utf-8")
    assert 'no cell tagged "parameters"' in refusal(own)


@pytest.mark.parametrize("name", ["index.html", "pls"])
def test_a_file_of_the_user_is_not_replaced(metabkit, study, out, name):
    out.mkdir()
    (out / name).write_text("mine", "utf-8")
    assert metabkit("run", study, "--out", out).status == 2
    assert [path.read_text("utf-8") for path in out.iterdir()] == ["mine"]


def test_values_are_read_as_in_a_study_file():
    assert parse_set(["a.b=false", "a.c=[2, 4]", "d=007", "e=x=y", "f=1e-3"]) == {
        "a": {"b": False, "c": [2, 4]},
        "d": "007",
        "e": "x=y",
        "f": 0.001,
    }


def test_a_grid_is_every_combination_and_may_hold_lists():
    assert parse_grid([]) == [{}]
    assert parse_grid(["t=1,1.2", "times=[2,4],[6]"]) == [
        {"t": 1, "times": [2, 4]},
        {"t": 1, "times": [6]},
        {"t": 1.2, "times": [2, 4]},
        {"t": 1.2, "times": [6]},
    ]


@pytest.mark.parametrize("options", [["t="], ["t=1,1"], ["t=1", "t=2"], ["t=[1"], ["=1"]])
def test_a_bad_grid_is_refused(options):
    with pytest.raises(InputError, match="--grid"):
        parse_grid(options)


def test_init_prints_the_cautions(metabkit, study, out):
    data = study.with_suffix(".csv")
    assert "Caution" not in metabkit("init", out / "clean", "--data", data).out
    table = pd.read_csv(data)
    table.iloc[::5, 3:] = -999
    table.to_csv(data, index=False)
    cautions = metabkit("init", out, "--data", data).out.partition("Caution, ")[2]
    assert "-999" in cautions.splitlines()[0]
