import json
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest

import metabkit as mk
from metabkit.report.plan import Plan, RunRequest
from metabkit.report.templates import own_templates
from tests.report import support
from tests.report.support import HOLD, QUICK_PLS, kernels, text_of, write_study, write_template


@pytest.fixture
def hold(tmp_path):
    return write_template(tmp_path / "hold.ipynb", HOLD)


def test_one_bad_study_among_ten_fails_alone(metabkit, tmp_path, out, hold):
    studies = [write_study(tmp_path / f"site{n}", seed=n, title=f"<i>{n}") for n in range(10)]
    studies[3].with_suffix(".csv").rename(tmp_path / "moved.csv")
    batch = ("batch", *studies, "--out", out, "--template", hold, "--jobs", 2)
    ended = metabkit(*batch)
    assert ended.status == 2
    assert "10 runs: 1 failed, 9 finished." in ended.err
    reports = {path.parts[-3] for path in out.glob("*/pls/report.html")}
    assert reports == {f"site{n}-study" for n in range(10) if n != 3}
    page = text_of(out / "index.html")
    assert "site3-study: study.csv" in page
    assert "<i>9" in page
    assert str(tmp_path) not in page

    (tmp_path / "moved.csv").rename(studies[3].with_suffix(".csv"))
    assert "10 runs: 1 finished, 9 unchanged." in metabkit(*batch).err
    assert [len(kernels(study)) for study in studies] == [1] * 10


def test_a_batch_counts_features_and_not_rows(metabkit, tmp_path, out):
    study = write_study(tmp_path / "study", "normalize: {}")
    cells = ("run = start()", "run.finish(run.fit())")
    template = write_template(tmp_path / "bare.ipynb", *cells, analysis="normalize")
    assert metabkit("batch", study, "--out", out, "--template", template).status == 0
    found = mk.normalize.load(out / "study/normalize").found()["claim"].value_counts()
    assert found["normalize"] >= 5
    assert f"study0.05{found['normalize']}{found['normalize (time)']}" in text_of(
        out / "index.html"
    )


def test_a_later_batch_does_not_take_an_earlier_folder(metabkit, tmp_path, out, hold):
    first, second = (write_study(tmp_path / name, title=name) for name in ("first", "second"))
    for study in (first, second, first):
        assert metabkit("batch", study, "--out", out, "--template", hold).status == 0
    assert text_of(out / "study/index.html").startswith("Reports first")
    assert text_of(out / "study-2/index.html").startswith("Reports second")
    assert len(kernels(first)) == 1
    metabkit("batch", first, "--out", out, "--template", hold, "--force")
    assert len(kernels(first)) == 2


def test_a_grid_runs_once_what_it_does_not_touch(metabkit, tmp_path, out):
    study = write_study(tmp_path, f"{QUICK_PLS}\nnormalize: {{}}")
    write_template(tmp_path / "normalize.ipynb", HOLD, analysis="normalize")
    write_template(tmp_path / "pls.ipynb", "print(overrides)")
    batch = ("batch", study, "--out", out, "--template", tmp_path, "--jobs", 2)
    batch += ("--grid", "pls.resamples=20,30")
    ended = metabkit(*batch)
    assert ended.err.startswith("This batch has 2 runs.\n")
    assert "2 runs: 2 finished." in ended.err
    assert len(kernels(study)) == 1
    assert "2 runs: 2 unchanged." in metabkit(*batch).err

    (out / "study_pls.resamples=20/normalize/notes.txt").write_text("mine", "utf-8")
    assert "2 runs: 2 finished." in metabkit(*batch, "--force").err
    assert len(kernels(study)) == 2
    first, second = (support.snapshot(path) for path in sorted(out.glob("*/normalize")))
    assert first == second | {Path("notes.txt"): b"mine"}
    assert "'resamples': 30" in text_of(out / "study_pls.resamples=30/pls/report.html")
    assert text_of(out / "study_pls.resamples=30/index.html").count("Finished") == 2


def test_a_grid_past_the_limit_is_refused_before_it_is_laid_out(metabkit, study, out):
    values = ",".join(map(str, range(100)))
    grid = [f"--grid={key}={values}" for key in ("seed", "pls.resamples", "icarh.tau", "a", "b")]
    ended = metabkit("batch", study, "--out", out, *grid)
    assert ended.status == 2
    assert "10,000,000,000 runs: 1 study × 100 values of seed ×" in ended.err
    assert "at most 10,000 runs" in ended.err
    assert not out.exists()


def test_kernels_share_the_cores(metabkit, study, out, tmp_path, monkeypatch):
    monkeypatch.setenv("METABKIT_THREADS", "4")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    cell = (
        "import os\nprint('limits', *map(os.getenv, ['METABKIT_THREADS', 'OPENBLAS_NUM_THREADS']))"
    )
    own = write_template(tmp_path / "t", cell)
    metabkit("batch", study, "--out", out, "--template", own, "--grid", "seed=1,2")
    for name in ("study_seed=1", "study_seed=2"):
        assert "limits 2 1" in text_of(out / name / "pls/report.html")


@pytest.mark.parametrize("name", ["icarh", "changes"])
def test_the_fingerprint_follows_all_that_a_report_depends_on(tmp_path, monkeypatch, name):
    study = write_study(tmp_path, f"{QUICK_PLS}\nicarh: {{}}\npathways: {{source: sets.gmt}}")
    sets = tmp_path / "sets.gmt"
    sets.write_text("one\t\ta\tb\tc\n", "utf-8")
    own = write_template(tmp_path / "own.ipynb", analysis=name)

    def fingerprint(**overrides):
        request = RunRequest(study, tmp_path, overrides, [name], own_templates([str(own)]))
        return json.dumps(Plan.make(request).fingerprint(name))

    seen = [fingerprint()]
    write_template(own, analysis=name)
    assert fingerprint(pls={"resamples": 50}) == seen[0]
    seen += [fingerprint(seed=2), fingerprint(normalize={})]
    assert (fingerprint(icarh={"tau": 5}) == seen[0]) == (name == "changes")
    sets.write_text("one\t\ta\tb\td\n", "utf-8")
    seen.append(fingerprint())
    data = study.with_suffix(".csv")
    pd.read_csv(data).iloc[:-1].to_csv(data, index=False)
    seen.append(fingerprint())
    write_template(own, "1", analysis=name)
    seen.append(fingerprint())
    monkeypatch.setattr("metabkit.__version__", "99")
    seen.append(fingerprint())
    assert len(set(seen)) == 7


def test_a_study_edited_while_it_ran_is_not_skipped_later(metabkit, study, out, tmp_path):
    original = study.read_bytes()
    cell = "with open(study_file, 'a') as file:\n    file.write('seed: 5')"
    batch = ("batch", study, "--out", out, "--template", write_template(tmp_path / "t", cell))
    metabkit(*batch)
    study.write_bytes(original)
    assert "1 run: 1 finished." in metabkit(*batch).err


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_after_ctrl_c_a_rerun_does_only_what_is_left(metabkit, tmp_path, out, hold):
    studies = [write_study(tmp_path, name=name) for name in "abc"]
    studies[1].with_suffix(".hold").touch()
    batch = ("batch", *studies, "--out", out, "--template", hold, "--jobs", 1)
    # A shell starts background commands with Ctrl-C ignored, and children inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = support.launch(*batch)
    signal.signal(signal.SIGINT, before)
    (kernel,) = support.until(lambda: kernels(studies[1]) or process.poll())
    process.send_signal(signal.SIGINT)
    assert support.finish(process).status == 1
    assert support.ended(kernel)
    assert list(out.rglob("half.csv")) == [out / "a/pls/half.csv"]
    assert "1 finished, 2 interrupted" in text_of(out / "index.html")

    studies[1].with_suffix(".hold").unlink()
    assert "2 finished, 1 unchanged" in metabkit(*batch).err
    assert [len(kernels(study)) for study in studies] == [1, 2, 1]
