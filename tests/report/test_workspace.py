import json
import os
import re
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import nbformat

import metabkit as mk
from metabkit import bundled
from metabkit.core.analysis import ANALYSES
from tests.report import support
from tests.report.support import snapshot


def parameters_of(path):
    cells = nbformat.read(path, 4).cells
    values = {}
    exec(next(c.source for c in cells if "parameters" in c.metadata.get("tags", ())), values)
    return values


def test_init_copies_the_demo_and_never_overwrites(metabkit, tmp_path, monkeypatch):
    work = tmp_path / "my work"
    assert metabkit("init", work).status == 0
    monkeypatch.chdir(work)
    for analysis in ANALYSES:
        run = mk.report.start(analysis, parameters_of(f"{analysis}.ipynb"))
        assert run.project.path.resolve() == (work / "study.yml").resolve()
    assert run.project.raw.values.equals(mk.read(bundled.demo_file()).values)
    tutorials = {path.name for path in bundled.folder("notebooks").glob("*.ipynb")}
    assert {path.name for path in work.glob("tutorials/*.ipynb")} == tutorials

    for name in ("study.yml", "pls.ipynb"):
        (work / name).write_text("edited", "utf-8")
    before = snapshot(work)
    (work / "icarh.ipynb").unlink()
    assert metabkit("init", work).out.count("Wrote") == 1
    assert snapshot(work) == before


def test_init_describes_a_table(metabkit, study, out):
    data = study.with_suffix(".csv")
    assert metabkit("init", out, "--data", data).status == 0
    assert mk.read(out / "study.yml").values.shape == (48, 10)
    assert not list(out.glob("*.csv"))
    ended = metabkit("init", out, "--data", data)
    assert ended.status == 2
    assert "exists already" in ended.err


def test_init_writes_nothing_after_bad_input(metabkit, out):
    assert metabkit("init", out, "--data", "absent.csv").status == 2
    assert not out.exists()
    out.mkdir()
    (out / "samples.csv").write_text("mine", "utf-8")
    assert metabkit("init", out).status == 2
    assert len(snapshot(out)) == 1


def test_lab_serves_the_folder_with_this_interpreter(metabkit, tmp_path, out):
    assert metabkit("lab", out).status == 2
    metabkit("init", out)
    stray = tmp_path / "jupyter/kernels/python3"
    stray.mkdir(parents=True)
    spec = {"argv": ["absent-python"], "display_name": "Stray", "language": "python"}
    (stray / "kernel.json").write_text(json.dumps(spec), "utf-8")
    names = ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR")
    environment = os.environ | dict.fromkeys(names, str(tmp_path / "jupyter"))
    options = ("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port", 0)
    process = support.launch("lab", out, *options, env=environment)
    try:
        lines = (
            re.search(r"(http://127.0.0.1:[1-9]\d*)(/lab\S*)\?token=(\w+)", x)
            for x in process.stderr
        )
        address, opened, token = next(filter(None, lines)).groups()

        def get(path):
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return json.load(direct.open(f"{address}/api/{path}?token={token}", timeout=120))

        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", int(address.rpartition(":")[2]))) == 0

        support.until(listening)
        assert opened == "/lab/tree/start.ipynb"
        assert get("kernelspecs")["kernelspecs"]["python3"]["spec"]["argv"][0] == sys.executable
        assert "study.yml" in [item["name"] for item in get("contents")["content"]]
    finally:
        process.terminate()
        support.finish(process)


def test_a_wheel_works_outside_the_checkout(tmp_path):
    checkout, target = Path(__file__).resolve().parents[2], tmp_path / "installed"
    options = (
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--no-compile",
        "--target",
        target,
    )
    installed = support.finish(support.launch("install", checkout, *options, module="pip"))
    assert installed.status == 0, installed.err
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    code = "from metabkit import bundled; print(bundled.demo_file())"
    found = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8", **elsewhere)
    assert Path(found.strip()).is_relative_to(target.resolve())
    for command in (["demo", "--only", "normalize"], ["init", "work"]):
        ended = support.finish(support.launch(*command, **elsewhere))
        assert ended.status == 0, ended.err
    assert "These data are simulated" in support.text_of(tmp_path / "reports/normalize/report.html")
    assert {path.stem for path in tmp_path.glob("work/*.ipynb")} == {*ANALYSES, "start"}
