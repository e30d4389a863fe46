"""Fetching the public studies, from a local copy or from a loopback server."""

import hashlib

import pytest

import metabkit as mk
from metabkit.datasets import download
from metabkit.datasets.registry import DATASETS, Dataset, Origin
from metabkit.pathways import kegg
from metabkit.project.opening import Project
from tests.pathways.helpers import hang_up, serve

TABLE = b"id,a,b\ns1,1,2\ns2,3,4\n"
PATH = "/owner/repository/abc/table.csv"


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    with serve({PATH: TABLE}) as server:
        monkeypatch.setattr(download, "HOST", server.address)
        monkeypatch.setattr(kegg, "ADDRESS", server.address)
        monkeypatch.setattr(download, "RETRIES", 0)
        monkeypatch.setenv("METABKIT_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("METABKIT_DATA", raising=False)
        yield server


@pytest.fixture
def tiny(monkeypatch):
    origin = Origin("tiny", "owner/repository/abc", ("table.csv",))
    monkeypatch.setitem(DATASETS, "tiny", Dataset("Tiny", "x", "y", (origin,), "data: table.csv\n"))
    digests = {"tiny/table.csv": hashlib.sha256(TABLE).hexdigest()}
    monkeypatch.setattr(download, "checksums", lambda: digests)
    return "tiny"


def test_downloads_once_and_keeps_edits(server, tiny):
    path = mk.datasets.fetch(tiny)
    assert mk.read(path).values.to_numpy().sum() == 10
    path.write_text("data: table.csv\ntitle: Mine\n", encoding="utf-8")
    assert mk.read(mk.datasets.fetch(tiny)).title == "Mine"
    assert server.asked == [PATH]


@pytest.mark.parametrize(
    ("reply", "message"), [(b"<html>", "checksum differs"), (404, "status 404"), (None, "internet")]
)
def test_a_failed_download_is_explained_and_leaves_nothing(server, tiny, tmp_path, reply, message):
    server.replies[PATH] = reply
    if reply is None:
        hang_up(server)
    with pytest.raises(mk.InputError, match=f"{message}.*METABKIT_DATA"):
        mk.datasets.fetch(tiny, folder=tmp_path / "mine")
    assert list((tmp_path / "mine").iterdir()) == []


def test_a_local_copy_is_checked_and_never_falls_back(server, tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("METABKIT_DATA", str(tmp_path))
    with pytest.raises(mk.InputError, match="missing from the local copy"):
        mk.datasets.fetch(tiny)
    (tmp_path / "tiny").mkdir()
    (tmp_path / "tiny/table.csv").write_bytes(TABLE[:-2])
    with pytest.raises(mk.InputError, match="checksum differs"):
        mk.datasets.fetch(tiny)
    assert server.asked == []


@pytest.mark.parametrize(("name", "file"), [("tiny", "table.csv"), ("demo", "samples.csv")])
def test_never_overwrites_a_file_of_the_user(tiny, tmp_path, name, file):
    (tmp_path / file).write_bytes(b"mine")
    with pytest.raises(mk.InputError, match="checksum differs"):
        mk.datasets.fetch(name, folder=tmp_path)
    assert (tmp_path / file).read_bytes() == b"mine"


def test_the_demo_needs_no_network(server, tmp_path):
    copy = mk.datasets.fetch("demo", folder=tmp_path / "copy")
    assert copy.parent == tmp_path / "copy"
    assert mk.read(copy).values.equals(mk.read(mk.datasets.fetch()).values)
    assert server.asked == []


def test_an_unknown_name():
    with pytest.raises(mk.InputError, match='Did you mean "infants"'):
        mk.datasets.fetch("infant")


def test_every_file_has_a_checksum_and_every_study_a_credit():
    origins = [origin for dataset in DATASETS.values() for origin in dataset.origins]
    assert {f"{o.folder}/{file}" for o in origins for file in o.files} == set(download.checksums())
    table = mk.datasets.available()
    assert table["name"].tolist() == ["demo", "chicken", "infants", "seals", "ecoli"]
    assert table["credit"].str.len().min() > 0


@pytest.mark.parametrize("name", list(DATASETS))
def test_a_public_study_is_ready_for_its_analyses(shared, server, monkeypatch, name):
    monkeypatch.setenv("METABKIT_DATA", str(shared / "data"))
    project = Project.open(mk.datasets.fetch(name))
    assert project.settings.analyses
    for analysis in project.settings.analyses:
        project.check(analysis)
    assert name == "chicken" or len(project.pathways.items) >= 3
    assert server.asked == []


def test_a_downloaded_study_takes_its_pathways_from_kegg(shared, server):
    (origin,) = DATASETS["infants"].origins
    for file in origin.files:
        server.replies[f"/{origin.address}/{file}"] = (shared / "data/infants" / file).read_bytes()
    project = Project.open(mk.datasets.fetch("infants"))
    assert len(project.raw.values) == 277
    assert project.settings.pathways.kegg == "hsa"
