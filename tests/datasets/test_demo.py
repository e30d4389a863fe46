"""The demo study is what its command makes, and holds what its truth tables say."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metabkit as mk
from metabkit import bundled

DATA = bundled.folder("data")


def table(name, index=0):
    return pd.read_csv(DATA / f"{name}.csv", index_col=index)


def test_one_command_remakes_every_file(tmp_path):
    subprocess.run([sys.executable, "-m", "metabkit.datasets.demo", tmp_path], check=True)

    def contents(folder):
        paths = [*folder.rglob("*.csv"), *folder.glob("*.yml")]
        # Git may check text out with Windows line ends.
        return {p.relative_to(folder): p.read_bytes().replace(b"\r\n", b"\n") for p in paths}

    assert contents(tmp_path) == contents(DATA)


def test_it_reads_as_described():
    study = mk.read(bundled.demo_file())
    assert study.simulated
    assert study.values.shape == (201, 54)
    assert (study.is_qc.sum(), study.values.isna().sum().sum()) == (28, 19)
    assert (study.groups, study.times) == (["placebo", "treated"], [0, 2, 4, 6, 8, 10])
    assert len(mk.load_pathways(bundled.demo_file()).items) == 7


@pytest.fixture(scope="module")
def visits():
    """The sample sheet, and log2 values with recovery and batch taken out by hand."""
    sheet = table("samples").query("type == 'sample'")
    logs = np.log2(table("measurements").loc[sheet.index].div(sheet["internal_standard"], axis=0))
    return sheet, logs - logs.groupby(sheet["batch"]).transform("mean")


def test_treatment_effects_and_trends_have_their_stated_size(visits):
    sheet, logs = visits
    truth = table("truth/features")
    means = logs.groupby([sheet["day"], sheet["group"]]).mean()
    gap = means.xs("treated", level=1) - means.xs("placebo", level=1)
    # Four standard errors of this contrast, and half of the smallest effect.
    np.testing.assert_allclose(gap.loc[4:8].mean() - gap.loc[0], truth["treatment"], atol=0.5)
    placebo = means.xs("placebo", level=1)
    np.testing.assert_allclose(
        np.polyfit(placebo.index / 10, placebo, 1)[0], truth["trend"], atol=0.4
    )


def test_associations_and_lost_correlations(visits):
    sheet, logs = visits
    left = logs - logs.groupby([sheet["day"], sheet["group"]]).transform("mean")
    left -= left.groupby(sheet["subject"]).transform("mean")
    proteins = table("proteins").loc[sheet.index]
    proteins -= proteins.groupby(sheet["subject"]).transform("mean")
    for feature, row in table("truth/associations").iterrows():
        slope = stats.linregress(proteins[row["omic"]], left[feature]).slope
        assert slope == pytest.approx(row["slope"], abs=0.08)
    for pathway, row in table("truth/pathways").iterrows():
        names = table("pathways").loc[pathway, "feature"]
        pairs = np.triu_indices(len(names), 1)
        placebo, treated = (
            part[names].corr().to_numpy()[pairs].mean() for _, part in left.groupby(sheet["group"])
        )
        assert (placebo - treated > 0.3) == row["perturbed"], pathway
