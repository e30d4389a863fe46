import errno
import io
import json
import os
import re
import signal
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest

import metabkit as mk
from metabkit.project.opening import Project
from metabkit.report import execution, folders
from metabkit.report.index import without_folders
from metabkit.report.terminal import Terminal
from tests.report import support
from tests.report.support import HOLD, QUICK_PLS, snapshot, text_of, write_study, write_template

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals")


def test_an_own_template_stands_in_and_its_values_yield_to_the_command_line(metabkit, tmp_path):
    study = write_study(tmp_path / "a {b} é'")
    own = tmp_path / "own.ipynb"
    support.write_fitting_template(own, "resamples = 30\npermutations = 50")
    out = tmp_path / "out {0} [ü]"
    ended = metabkit("run", study, "--out", out, "--template", own, "--set", "pls.permutations=60")
    assert ended.status == 0, ended.err
    fit = mk.pls.load(out / "pls")
    assert (fit.settings.resamples, fit.settings.permutations) == (30, 60)
    assert "My own section" in text_of(out / "pls/report.html")
    assert fit.findings[0] in text_of(out / "index.html")
    nbformat.validate(nbformat.read(out / "pls/notebook.ipynb", 4))
    assert {path.name for path in out.iterdir()} == {"index.html", "pls"}


def test_the_kernel_is_this_interpreter_and_its_progress_is_shown(
    metabkit, study, out, tmp_path, monkeypatch
):
    stray = tmp_path / "jupyter/kernels/python3"
    stray.mkdir(parents=True)
    spec = {"argv": ["absent-python"], "display_name": "Stray", "language": "python"}
    (stray / "kernel.json").write_text(json.dumps(spec), "utf-8")
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setattr("metabkit.report.terminal.LOG_INTERVAL", 0)
    cell = (
        "import sys\nfrom metabkit.core import progress\n"
        "with progress.task('Counting', 4) as advance:\n    advance(1)\nprint(sys.prefix)"
    )
    ended = metabkit("run", study, "--out", out, "--template", write_template(tmp_path / "t", cell))
    assert sys.prefix in text_of(out / "pls/report.html")
    assert ended.err.splitlines()[:2] == ["pls: started", "pls: Counting 0%"]


def test_bundled_templates_share_a_kernel_and_the_study_as_read(
    metabkit, tmp_path, out, monkeypatch
):
    study = write_study(tmp_path, f"{QUICK_PLS}\nnormalize: {{}}")
    expected = Project.open(study).fit("pls").selection
    used, execute = [], execution.execute

    def without_the_data(notebook, kernel, *arguments, **options):
        study.with_suffix(".csv").unlink(missing_ok=True)
        used.append(kernel)
        execute(notebook, kernel, *arguments, **options)

    monkeypatch.setattr(execution, "execute", without_the_data)
    ended = metabkit("run", study, "--out", out, "--jobs", 1)
    assert ended.status == 0, ended.err
    assert used[0] is used[1]
    assert used[0].exit_status() is not None
    pd.testing.assert_frame_equal(mk.pls.load(out / "pls").selection, expected)
    cells = nbformat.read(out / "pls/notebook.ipynb", 4).cells
    assert "widget-view" not in json.dumps(cells)
    assert next(cell.execution_count for cell in cells if cell.cell_type == "code") == 1


def test_a_failure_spares_the_others_and_earlier_results(metabkit, tmp_path, out):
    study = write_study(tmp_path, f"{QUICK_PLS}\nnormalize: {{}}")
    write_template(tmp_path / "normalize.ipynb", "print('first')", analysis="normalize")
    write_template(tmp_path / "pls.ipynb", "print('first')")
    run = ("run", study, "--out", out, "--template", tmp_path, "--jobs", 2)
    assert metabkit(*run).status == 0
    (out / "pls/notes.txt").write_text("mine", "utf-8")
    earlier = snapshot(out / "normalize")

    write_template(tmp_path / "normalize.ipynb", "raise KeyError('<i>')", analysis="normalize")
    write_template(tmp_path / "pls.ipynb", "print('second')")
    ended = metabkit(*run)
    assert ended.status == 1
    assert "normalize: FAILED. KeyError: '<i>'" in ended.err
    assert snapshot(out / "normalize") == earlier
    assert "second" in text_of(out / "pls/report.html")
    assert (out / "pls/notes.txt").read_text("utf-8") == "mine"
    kept = nbformat.read(out / "normalize.failed/notebook.ipynb", 4)
    assert kept.cells[-1].outputs[0].ename == "KeyError"
    assert "Failed KeyError: '<i>'" in text_of(out / "index.html")

    write_template(tmp_path / "normalize.ipynb", analysis="normalize")
    assert metabkit(*run, "--only", "normalize", "--set", "seed=2").status == 0
    assert not (out / "normalize.failed").exists()
    assert "(PLS) From an earlier run" in text_of(out / "index.html")
    assert text_of(out / "index.html").count("other data or settings") == 1


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (
            "import os; os._exit(3)",
            "Python stopped before the notebook ended. It crashed (status 3",
        ),
        pytest.param("import os; os.kill(os.getpid(), 9)", "lack of memory", marks=posix),
        ("raise SystemExit", "ended the notebook early"),
    ],
)
def test_a_notebook_that_stops_early_is_a_failure(metabkit, study, out, tmp_path, cell, message):
    ended = metabkit("run", study, "--out", out, "--template", write_template(tmp_path / "t", cell))
    assert ended.status == 1
    assert message in ended.err
    assert {path.name for path in out.iterdir()} == {"index.html", "pls.failed"}


def test_a_full_disk_leaves_the_earlier_result(metabkit, study, out, tmp_path, monkeypatch):
    run = ("run", study, "--out", out, "--template", write_template(tmp_path / "t", "1"))
    metabkit(*run)
    earlier = snapshot(out)

    def write_half(path, content):
        path.write_text(str(content[:10]), "utf-8")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", write_half)
    ended = metabkit(*run)
    assert ended.status == 1
    assert "No space left on device" in ended.err
    assert snapshot(out) == earlier


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_no_kernel_outlives_the_runner(metabkit, study, out, tmp_path, name):
    run = ("run", study, "--out", out, "--template", write_template(tmp_path / "t", HOLD))
    study.with_suffix(".hold").touch()
    process = support.launch(*run)
    (kernel,) = support.until(lambda: support.kernels(study) or process.poll())
    process.send_signal(getattr(signal, name))
    ended = support.finish(process)
    if name == "SIGKILL":
        support.until(lambda: support.ended(kernel))
        assert not (out / "pls").exists()
        study.with_suffix(".hold").unlink()
        assert metabkit(*run).status == 0
        assert {path.name for path in out.iterdir()} == {"index.html", "pls"}
    else:
        assert support.ended(kernel)
        assert ended.status == 1
        assert "Traceback" not in ended.err
        assert [path.name for path in out.iterdir()] == ["index.html"]
        assert "Interrupted" in text_of(out / "index.html")


def result(folder, **files):
    for name, text in {"report.html": "", "notebook.ipynb": "", **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    (folder / folders.RECORD).write_text(json.dumps({"files": folders.file_sizes(folder)}), "utf-8")
    return folder


def test_publishing_removes_only_what_the_runner_wrote(tmp_path):
    folder = result(tmp_path / "pls", **{"old/stale.csv": "old", "study/a": "old"})
    for name in ("study/mine.txt", "new.csv"):
        (folder / name).write_text("mine", "utf-8")
    folders.publish(result(tmp_path / "staged", **{"new.csv": "new", "study/a": "new"}), folder)
    left = {name.as_posix(): text for name, text in snapshot(folder).items() if len(text) in (3, 4)}
    assert left == {
        "new.csv": b"new",
        "new.kept1.csv": b"mine",
        "study/a": b"new",
        "study/mine.txt": b"mine",
    }
    assert not (folder / "old").exists()
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.parametrize("locked", ["pls", "partial"])
def test_a_result_that_cannot_be_moved_into_place_is_kept(
    metabkit, study, out, tmp_path, monkeypatch, locked
):
    run = ("run", study, "--out", out, "--template", write_template(tmp_path / "t", "1"))
    metabkit(*run)
    earlier, rename = snapshot(out / "pls"), Path.rename

    def refuse(source, target):
        if source.name == locked or f".{locked}-" in source.name:
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", refuse)
    monkeypatch.setattr(folders, "_PAUSES", ())
    ended = metabkit(*run)
    assert ended.status == 1
    kept = Path(re.search(r"It is kept in (.*?)\. Close", ended.err)[1])
    assert kept.name in text_of(out / "index.html")
    assert snapshot(out / "pls") == earlier
    monkeypatch.setattr(folders, "is_running", lambda pid: False)
    folders.recover(out / "pls")
    assert folders.finished(kept)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_reports_are_written_where_address_space_is_limited(tmp_path, out, visit):
    import resource

    study = write_study(tmp_path, f"{QUICK_PLS}\nnormalize: {{}}")
    image = "import vl_convert; vl_convert.vegalite_to_svg({'mark': 'point'})"
    own = write_template(tmp_path / "t", image, analysis="normalize")
    process = support.launch(
        *("run", study, "--out", out, "--template", own),
        env=os.environ | {"METABKIT_CACHE": str(study)},  # a file, so nothing can be kept there
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (16 * 10**9,) * 2),
    )
    assert "A cell saved a chart as an image" in support.finish(process).err
    seen = visit(out / "pls/report.html")
    assert seen.page.locator(".mk-chart[data-state=drawn]").count() >= 5
    assert seen.errors == []


def test_a_crash_between_the_renames_is_undone(tmp_path):
    earlier = snapshot(result(tmp_path / ".pls.previous"))
    folders.recover(tmp_path / "pls")
    assert snapshot(tmp_path / "pls") == earlier


def test_a_result_that_lost_part_of_a_file_is_not_finished(tmp_path):
    assert folders.finished(result(tmp_path, table="1,2,3"))
    (tmp_path / "table").write_text("1,", "utf-8")
    assert not folders.finished(tmp_path)


def test_a_terminal_gets_one_line_and_a_log_gets_few():
    class Screen(io.StringIO):
        def isatty(self):
            return True

    screen, log = Screen(), io.StringIO()
    for terminal in (Terminal(screen), Terminal(log)):
        terminal.begin("a")
        terminal.begin("b")
        for percent in range(50):
            terminal.advance("a", "Sampling\x1b", percent)
    assert screen.getvalue().split("\r")[-1] == "a: Sampling  49% | b: starting"
    assert "\n" not in screen.getvalue()
    assert log.getvalue() == "a: started\nb: started\n"


def test_pages_lose_folders_but_not_names():
    message = '/home/me/s.yml, ../../x/d.csv: "PC(16:0/18:1)", "<b>x</b></script>" and a / b'
    assert (
        without_folders(message) == 's.yml, d.csv: "PC(16:0/18:1)", "<b>x</b></script>" and a / b'
    )
