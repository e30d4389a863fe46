"""Results saved by earlier releases must open whole. The archives are never remade."""

import json
import zipfile
from pathlib import Path

import pytest

import metabkit as mk
from metabkit.core.analysis import ANALYSES
from metabkit.results import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
SINCE = {"quality": 3, "changes": 3}


@pytest.mark.parametrize(
    ("version", "analysis"),
    [(v, name) for name in ANALYSES for v in range(SINCE.get(name, 1), FORMAT_VERSION + 1)],
)
def test_every_format_version_opens_whole(version, analysis, tmp_path):
    with zipfile.ZipFile(SAVED / f"format-{version}.zip") as archive:
        archive.extractall(tmp_path)
    folder = tmp_path / analysis
    manifest = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    assert manifest["format_version"] == version

    fit = getattr(mk, analysis).load(folder)
    assert fit.findings == manifest["contents"]["findings"]["value"]
    names = getattr(fit.settings, "former_names", {})
    saved = {names.get(name, name): value for name, value in manifest["settings"].items()}
    assert saved.items() <= fit.settings.model_dump(mode="json").items()
    assert fit.study.values.shape[1] == 6
    assert [name for name in manifest["contents"] if not hasattr(fit, name)] == []

    again = fit.save(tmp_path / "again")
    for name, entry in manifest["contents"].items():
        if entry["kind"] == "table":
            assert (again / f"{name}.csv").read_bytes() == (folder / f"{name}.csv").read_bytes()


def test_values_normalized_in_format_1_carry_a_caution_also_when_saved_again(tmp_path):
    for version in (1, 2):
        with zipfile.ZipFile(SAVED / f"format-{version}.zip") as archive:
            archive.extractall(tmp_path / str(version))
    old, new = (mk.normalize.load(tmp_path / version / "normalize") for version in "12")
    assert new.study.steps[-1].removed == {"batch": "levels"}
    assert "Normalize again" not in "".join(new.study.cautions)
    assert "Normalize again" in mk.pls.fit(old.study, resamples=10).warnings[0]
    assert mk.normalize.load(old.save(tmp_path / "again")).study.steps == old.study.steps
