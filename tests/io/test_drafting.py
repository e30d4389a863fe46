"""A drafted study file reads as the bare file did, and its analyses accept the design."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import metabkit as mk
from metabkit.bundled import demo_file
from metabkit.core.analysis import ANALYSES
from metabkit.project.drafting import cautions_in, draft_study_file
from metabkit.project.opening import Project
from metabkit.report.checking import check
from tests.core.test_designs import jittered
from tests.io.test_formats import EXPORTS
from tests.io.test_layouts import LAYOUTS
from tests.studies import censored, measured, table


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


def from_frame(frame, folder):
    frame.to_csv(folder / "data.csv")
    return drafted(folder / "data.csv", folder)


def test_gaps_at_the_low_end_are_censored_and_random_ones_are_not(tmp_path):
    section = from_frame(censored(table()), tmp_path)[1].settings.preprocess
    assert (section.zeros, section.min_detected) == ("censored", 0)
    values = measured(table())
    missed = values.mask(np.random.default_rng(0).random(values.shape) < 0.2, 0)
    assert from_frame(table().assign(**missed), tmp_path)[1].settings.preprocess.zeros == "auto"


def test_visits_and_crossed_factors_are_proposed(tmp_path):
    frame = jittered().assign(Watered=lambda f: f["subject"].str[1].isin(list("012")))
    text, project = from_frame(frame, tmp_path)
    assert len(project.settings.visits) == 4
    assert project.settings.columns.group == ["group", "Watered"]
    assert not cautions_in(text)


def test_codes_are_missing_and_the_logarithm_stays(tmp_path):
    frame = table()
    frame.iloc[:5, 4] = [-9, -9, -9, -99, -99]
    text, project = from_frame(frame, tmp_path)
    assert (project.study.values.isna().sum().sum(), project.study.log_base) == (5, 2)
    assert cautions_in(text)[0].startswith("missing-code: 5 values")


def test_a_sheet_that_cannot_be_used_is_named(tmp_path):
    design = table()[["subject", "group", "time"]].astype(str)
    design.iloc[-1, -1] = "Relapse"
    design.to_csv(tmp_path / "metadata.csv")
    (caution,) = cautions_in(from_frame(measured(table()), tmp_path)[0])
    assert "metadata.csv" in caution
    assert '"Relapse" is not a time' in caution


EXTRAS = {
    "Batch": [1, 2],
    "Diet": ["a: #1", "no"],
    "Sex": ["f", "m", ""],
    "dose": [0, 0.5, 5],
    "Sample type": ["Sample", "Sample", "QC", "Sample", "Blank"],
    "Pathway\x85": ["x"],
}
SCALES = [np.log10, np.round, lambda x: x - 900, lambda x: x.where(x > 3000, 0)]
SCALES += [lambda x: x.where(x > 2000), lambda x: x.astype(object).where(x > 2000, "<LOD")]


@settings(max_examples=12)
@given(
    frame=st.builds(table, st.integers(1, 4), st.sampled_from([[0], [0, 1, 5]]), st.integers(3, 6)),
    lacking=st.sets(st.sampled_from(["subject", "group", "time"])),
    extras=st.lists(st.sampled_from(list(EXTRAS)), unique=True),
    scale=st.sampled_from(SCALES),
    layout=st.sampled_from(["rows", "R", "no ids", "columns"]),
)
def test_whatever_check_reads_its_draft_passes_check(frame, lacking, extras, scale, layout):
    values = scale(measured(frame).assign(m0=lambda f: f["m0"] + 5000))
    design = frame.iloc[:, :3].drop(columns=list(lacking))
    frame = design.assign(**{n: np.resize(EXTRAS[n], len(frame)) for n in extras}).join(values)
    if layout == "R":
        frame = frame.set_axis(range(1, len(frame) + 1))
    with tempfile.TemporaryDirectory() as name:
        data = Path(name, "data.csv")
        (frame.T if layout == "columns" else frame).to_csv(data, index=layout != "no ids")
        try:
            bare = mk.read(data)
        except mk.InputError:
            return
        _, project = drafted(data, data.parent)
        check(project.path, {}, as_json=False, export=None)
        assert list(project.raw.values) == list(bare.values)
        np.testing.assert_array_equal(project.raw.values, bare.values)


@pytest.mark.parametrize(
    ("name", "subjects", "analyses"),
    [
        ("exports/metaboanalyst/human_cachexia.csv", 77, 4),
        ("exports/isatab/m_MTBLS2028_AA_LC-MS_metabolite_profiling_v2_maf.tsv", 116, 5),
        ("infants/mtb.tsv", 80, 6),
        ("seals/ST000048_AN000084.txt", 22, 6),
    ],
)
def test_public_studies_are_drafted_whole(shared, tmp_path, name, subjects, analyses):
    text, project = drafted(shared / "data" / name, tmp_path)
    assert project.study.units.nunique() == subjects
    assert len(project.settings.analyses) >= analyses
    assert not cautions_in(text)
