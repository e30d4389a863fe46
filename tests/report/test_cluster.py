import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import metabkit as mk
from metabkit.report import folders
from tests.report import support
from tests.report.support import HOLD, kernels, tables, text_of, write_study, write_template

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster


def test_a_cluster_gives_the_tables_of_a_local_batch(metabkit, cluster, study, tmp_path):
    own = support.write_fitting_template(tmp_path / "own.ipynb")
    grid = ("--set", "pls.model=3", "--grid", "pls.response_times=[1,2],[3]")
    batch = ("batch", study, "--template", own, *grid, "--out")
    local, remote = tmp_path / "local", tmp_path / "remote"
    assert metabkit(*batch, local).status == 0
    assert metabkit(*batch, remote, "--scheduler", cluster.scheduler_address).status == 0
    assert len(list(remote.glob("*/pls/selection.csv"))) == 2
    assert tables(remote) == tables(local)
    fit = mk.pls.load(remote / "study_pls.response_times=1+2/pls")
    assert list(fit.settings.response_times) == [1, 2]
    assert fit.findings[0] in text_of(remote / "index.html")
    counts = folders.finished(local / "study_pls.response_times=1+2/pls")["counts"]
    assert counts == {"selection": (fit.selection["q"] < 0.05).sum()}


def held_batch(cluster, tmp_path, out):
    studies = [write_study(tmp_path, name=name) for name in "abc"]
    studies[0].with_suffix(".hold").touch()
    own = write_template(tmp_path / "hold.ipynb", HOLD)
    options = ("--out", out, "--template", own, "--scheduler", cluster.scheduler_address)
    process = support.launch("batch", *studies, *options)
    (kernel,) = support.until(lambda: kernels(studies[0]) or process.poll())
    return process, studies[0], kernel


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_stopping_the_batch_stops_the_kernels_on_the_workers(cluster, tmp_path, out):
    process, _, kernel = held_batch(cluster, tmp_path, out)
    process.send_signal(signal.SIGTERM)
    assert support.finish(process).status == 1
    support.until(lambda: support.ended(kernel))
    assert not (out / "a/pls").exists()


def test_the_batch_survives_a_killed_worker(cluster, tmp_path, out):
    process, study, kernel = held_batch(cluster, tmp_path, out)
    workers = [nanny.pid for nanny in cluster.workers.values()]
    worker = next(p for p in psutil.Process(kernel).parents() if p.pid in workers)
    worker.kill()
    support.until(lambda: support.ended(kernel))
    study.with_suffix(".hold").unlink()
    ended = support.finish(process)
    assert ended.status == 0, ended.err
    assert len(kernels(study)) == 2
    assert len(list(out.glob("*/pls/report.html"))) == 3
    assert not list(out.glob("*/.*"))


def test_a_scheduler_that_does_not_answer_is_bad_input(metabkit, study, out, monkeypatch):
    monkeypatch.setattr("metabkit.report.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        ended = metabkit("batch", study, "--out", out, "--scheduler", address)
    assert ended.status == 2
    assert "no Dask scheduler answered" in ended.err
    assert not out.exists()


def test_a_lost_scheduler_ends_the_batch_with_one_message(metabkit, study, out, monkeypatch):
    monkeypatch.setattr("metabkit.report.cluster.CONNECT_SECONDS", 5)
    idle = distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")

    def lose():
        support.until(lambda: idle.scheduler.tasks)
        idle.close()

    with idle, ThreadPoolExecutor(1) as pool:
        pool.submit(lose)
        options = ("--grid", "seed=1,2", "--jobs", 1, "--scheduler", idle.scheduler_address)
        ended = metabkit("batch", study, "--out", out, *options)
    assert ended.status == 1
    assert "The Dask scheduler was lost" in ended.err
    assert "2 interrupted" in text_of(out / "index.html")
