"""A drafted study file reads as the bare file did, and its analyses accept the design."""

import pytest

import metabkit as mk
from metabkit.bundled import demo_file
from metabkit.drafting import draft_study_file
from metabkit.project import Project
from metabkit.settings import ANALYSES
from tests.io.test_formats import EXPORTS
from tests.io.test_layouts import LAYOUTS


def drafted(data, folder):
    text = draft_study_file(data, folder)
    (folder / "study.yml").write_text(text, encoding="utf-8")
    return text, Project.open(folder / "study.yml")


def test_the_demo_is_guessed_with_its_sheets(tmp_path):
    text, project = drafted(demo_file().with_name("measurements.csv"), tmp_path)
    expected = mk.read(demo_file())
    assert project.raw.design.equals(expected.design)
    assert project.raw.control == expected.control
    assert project.settings.analyses == list(ANALYSES)
    for key in ("subject:", "time:", "group:", "control:", "qc:", "samples:"):
        assert any(line.strip().startswith(key) and "# guess" in line for line in text.splitlines())


@pytest.mark.parametrize(
    "content",
    [*LAYOUTS.values(), *EXPORTS.values(), 'sample,Group,X\na,"no: #1",1\nb,007,2\nc,null x,3\n'],
)
def test_a_draft_reads_as_the_bare_file(folder, content):
    bare = folder.read(content)
    _, project = drafted(folder.path / "data.csv", folder.path)
    assert folder.exported(project.raw) == folder.exported(bare)


@pytest.mark.parametrize(
    ("name", "analyses"),
    [
        ("chicken/Chicken_pos.csv", 1),
        ("exports/cimcb/GastricCancer_NMR.xlsx", 1),
        ("exports/metaboanalyst/human_cachexia.csv", 1),
        ("exports/xcms/data.csv", 1),
        ("humet/postprandial_log2.csv", 4),
        ("icarh_small/metabolites.csv", 4),
        ("infants/mtb.tsv", 4),
        ("onion/onion.csv", 4),
        ("seals/ST000048_AN000084.txt", 1),
    ],
)
def test_the_drafted_analyses_can_run(shared, tmp_path, name, analyses):
    _, project = drafted(shared / "data" / name, tmp_path)
    assert len(project.settings.analyses) >= analyses
    for analysis in project.settings.analyses:
        project.check(analysis)
