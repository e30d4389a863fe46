"""The KEGG client, against a loopback server that answers as the service does."""

import numpy as np
import pytest

import metabkit as mk
from metabkit.pathways import kegg
from tests.pathways.helpers import cpd, distance, hang_up, kgml, members, serve, study_of

LIST, MAP = "/list/pathway/hsa", "/get/hsa00010/kgml"
STUDY = study_of("abcd", KEGG=[cpd(n) for n in (1, 3, 4, 7)])
LINKS = {"00010": [1, 2, 3, 4], "00020": [1, 9], "01100": [1, 3, 4, 7], "02010": [1, 3, 7]}


def table(rows):
    return "".join(f"{left}\t{right}\n" for left, right in rows).encode()


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    titles = ["Glycolysis", "Small - but named", "Metabolic pathways", "ABC transporters"]
    replies = {
        LIST: table(
            (f"hsa{code}", f"{title} - Homo sapiens (human)")
            for code, title in zip(LINKS, titles, strict=True)
        ),
        "/link/compound/pathway": table(
            (f"path:map{code}", f"cpd:{cpd(n)}") for code in LINKS for n in LINKS[code]
        ),
        "/list/compound": table([(cpd(1), "D-Glucose; Grape sugar"), (cpd(3), "Pyruvate")]),
        "/conv/chebi/compound": table([(f"cpd:{cpd(4)}", "chebi:422")]),
        MAP: kgml("hsa00010", "Glycolysis", [(1, 2), (2, 3), (3, 4)]).encode(),
        "/list/pathway/zzz": 400,
    }
    with serve(replies) as server:
        monkeypatch.setattr(kegg, "ADDRESS", server.address)
        monkeypatch.setattr(kegg, "BACKOFF", 0)
        monkeypatch.setenv("METABKIT_CACHE", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server


@pytest.fixture
def unpaced(monkeypatch):
    monkeypatch.setattr(kegg, "INTERVAL", 0)


def read(study=STUDY):
    return mk.pathways.read(study, kegg="hsa")


def test_asks_only_for_maps_that_can_be_used_and_keeps_kegg_s_pace(server):
    pathways = read()
    assert members(pathways) == {"Glycolysis": set("abc"), "ABC transporters": set("abd")}
    assert distance(pathways, "Glycolysis", "a", "c") == 3
    assert distance(pathways, "ABC transporters", "a", "d") == 1  # it has no KGML
    assert set(pathways.dropped) == {"Small - but named", "Metabolic pathways"}
    assert [path for path in server.asked if "/get/" in path] == [MAP, "/get/hsa02010/kgml"]
    assert np.diff(server.times).min() >= 1 / 3


@pytest.mark.usefixtures("unpaced")
class TestUnpaced:
    def test_second_read_needs_no_network(self, server):
        first = read()
        hang_up(server)
        second = read()
        assert members(second) == members(first)
        assert second.inputs == first.inputs
        assert len(first.inputs) == 6

    def test_matches_names_and_chebi_ids(self):
        study = study_of(["glucose", "Pyruvic acid", "x"], ChEBI=[None, None, 422])
        assert members(read(study)) == {"Glycolysis": set(study.features.index)}

    @pytest.mark.parametrize("failure", [503, 429, (b"hsa00010\tGlyc", 500)])
    def test_retries_a_passing_failure(self, server, failure):
        server.replies[LIST] = [failure, failure, server.replies[LIST]]
        assert len(read().items) == 2
        assert server.asked.count(LIST) == 3

    def test_gives_up_and_later_resumes(self, server):
        server.replies[MAP] = [500, 500, 500, server.replies[MAP]]
        with pytest.raises(mk.InputError, match=r"3 tries.*status 500"):
            read()
        assert server.asked.count(MAP) == 3
        assert len(read().items) == 2
        assert server.asked.count(LIST) == 1

    def test_takes_no_for_an_answer(self, server):
        server.replies[LIST] = 403
        with pytest.raises(mk.InputError, match=r"refused.*academic"):
            read()
        assert server.asked == [LIST]

    def test_explains_itself_offline(self, server):
        hang_up(server)
        with pytest.raises(mk.InputError, match=r"could not be reached.*pathways\.source"):
            read()

    @pytest.mark.parametrize("path", [MAP, "/conv/chebi/compound"])
    def test_only_404_means_no_such_entry(self, server, path):
        server.replies[path] = [400, server.replies[path]]
        with pytest.raises(mk.InputError, match="status 400"):
            read()
        assert distance(read(), "Glycolysis", "a", "c") == 3

    def test_unknown_organism(self):
        with pytest.raises(mk.InputError, match='no organism "zzz"'):
            mk.pathways.read(STUDY, kegg="zzz")

    @pytest.mark.parametrize("path", [LIST, MAP])
    def test_a_login_page_is_not_cached(self, server, path):
        server.replies[path] = [b"<html>\t<p>Sign in</p></html>", server.replies[path]]
        with pytest.raises(mk.InputError, match=r"not a KEGG table|not KGML"):
            read()
        assert len(read().items) == 2

    def test_refuses_an_endless_reply(self, monkeypatch):
        monkeypatch.setattr(kegg, "MAX_BYTES", 20)
        with pytest.raises(mk.InputError, match="over 20 bytes"):
            read()

    def test_the_organism_cannot_be_a_path(self, server):
        with pytest.raises(mk.InputError, match="kegg"):
            mk.pathways.read(STUDY, kegg="../x")
        assert server.asked == []
