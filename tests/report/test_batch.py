import json
import signal
import sys

import pandas as pd
import pytest

from metabkit.report.plan import Plan, Request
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


def test_a_later_batch_does_not_take_an_earlier_folder(metabkit, tmp_path, out, hold):
    first, second = (write_study(tmp_path / name, title=name) for name in ("first", "second"))
    for study in (first, second, first):
        assert metabkit("batch", study, "--out", out, "--template", hold).status == 0
    assert text_of(out / "study/index.html").startswith("Reports first")
    assert text_of(out / "study-2/index.html").startswith("Reports second")
    assert len(kernels(first)) == 1
    metabkit("batch", first, "--out", out, "--template", hold, "--force")
    assert len(kernels(first)) == 2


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


def test_the_fingerprint_follows_all_that_a_report_depends_on(tmp_path, monkeypatch):
    study = write_study(tmp_path, f"{QUICK_PLS}\nicarh: {{}}\npathways: {{source: sets.gmt}}")
    sets = tmp_path / "sets.gmt"
    sets.write_text("one\t\ta\tb\tc\n", "utf-8")
    own = write_template(tmp_path / "own.ipynb", analysis="icarh")

    def fingerprint(**overrides):
        request = Request(study, tmp_path, overrides, ["icarh"], own_templates([str(own)]))
        return json.dumps(Plan.make(request).fingerprint("icarh"))

    seen = [fingerprint()]
    write_template(own, analysis="icarh")
    assert fingerprint(pls={"resamples": 50}) == seen[0]
    seen += [fingerprint(seed=2), fingerprint(icarh={"tau": 5}), fingerprint(normalize={})]
    sets.write_text("one\t\ta\tb\td\n", "utf-8")
    seen.append(fingerprint())
    data = study.with_suffix(".csv")
    pd.read_csv(data).iloc[:-1].to_csv(data, index=False)
    seen.append(fingerprint())
    write_template(own, "1", analysis="icarh")
    seen.append(fingerprint())
    monkeypatch.setattr("metabkit.__version__", "99")
    seen.append(fingerprint())
    assert len(set(seen)) == 8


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
