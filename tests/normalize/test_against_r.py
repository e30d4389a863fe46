"""Agreement with the paper, and with lme4, lmerTest, emmeans and qvalue (see golden/*.R)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import metabkit as mk
from metabkit.inference.storey import storey
from tests.normalize.helpers import logged

pytestmark = pytest.mark.xdist_group("normalize_r")

TERMS = {
    "crossed": {"fixed": ["Mass"], "random": ["Batch", "Operator"]},
    "course": {"fixed": ["Mass", "Sex"], "random": ["Batch"]},
    "crossover": {"fixed": ["Mass"], "random": ["Batch"]},
}
CHICKEN = {"fixed": ["Quantity", "IS"], "random": ["Day"]}
# Table 2 of Ernest et al. (2012): fold change and p for Fast-Control, InsNeut-Control and
# InsNeut-Fast. A p of 0 stands for "<0.001".
TABLE_2 = {
    "ATP": (1.273, 0.384, 1.059, 0.932, 0.832, 0.588),
    "Citraconate": (0.969, 0.694, 0.982, 0.915, 1.014, 0.907),
    "Citrate": (1.251, 0.047, 1.054, 0.720, 0.842, 0.196),
    "Dihexose": (0.082, 0, 0.590, 0.928, 7.217, 0.001),
    "Inosine": (0.736, 0.328, 0.910, 0.580, 1.236, 0.890),
    "Lactate": (0.873, 0.137, 0.991, 0.974, 1.135, 0.198),
    "Pyruvate": (1.100, 0.353, 1.065, 0.640, 0.969, 0.870),
    "2-Oxoglutarate": (0.929, 0.754, 1.511, 0.001, 1.627, 0),
    "1-Methyladenosine": (0.934, 0.878, 0.923, 0.865, 0.989, 1.000),
    "Glutamine": (0.676, 0.026, 2.512, 0, 3.715, 0),
    "Guanosine": (0.762, 0.215, 0.833, 0.257, 1.094, 0.993),
    "O-Acetyl-L-serine": (0.614, 0.337, 2.276, 0.085, 3.707, 0.004),
    "Glucosamine": (1.014, 0.959, 2.073, 0, 2.044, 0),
    "Thiamine": (0.486, 0.059, 0.781, 0.860, 1.607, 0.156),
}


def golden(name, **options):
    return pd.read_csv(Path(__file__).parent / "golden" / f"{name}.csv", **options)


def agree(ours, theirs, keys, **tolerances):
    both = theirs.merge(ours, on=keys, suffixes=("_r", ""), validate="1:1")
    assert len(both) == len(theirs) > 0
    for column, tolerance in tolerances.items():
        assert_allclose(both[column], both[f"{column}_r"], atol=tolerance, rtol=0, err_msg=column)


@pytest.fixture(scope="module", params=list(TERMS))
def simulated(request):
    sheet = golden(request.param, index_col="sample")
    values = sheet.filter(regex=r"^f\d")
    fit = mk.normalize.fit(logged(values, sheet.drop(columns=values)), **TERMS[request.param])
    return request.param, fit


def test_simulated_normalized_values(simulated):
    name, fit = simulated
    assert_allclose(fit.study.values, golden(f"{name}_normalized", index_col=0), atol=1e-5, rtol=0)


def test_simulated_variances_including_exact_zeros(simulated):
    name, fit = simulated
    theirs = golden("variances").query(f"design == {name!r}")
    agree(fit.variances, theirs, ["feature", "component"], variance=1e-5)
    assert (fit.variances["variance"] == 0).sum() == (theirs["variance"] < 1e-10).sum() > 0


def test_simulated_contrasts(simulated):
    name, fit = simulated
    theirs = golden("contrasts").query(f"design == {name!r}")
    keys = ["feature", "group", "reference", "time"]
    agree(
        fit.contrasts, theirs, keys, difference=1e-5, se=1e-5, df=1e-3, p_mixed=1e-5, p_tukey=1e-5
    )


def test_simulated_f_tests(simulated):
    name, fit = simulated
    theirs = golden("effects").query(f"design == {name!r}").replace("group:time", "group × time")
    agree(fit.effects, theirs, ["feature", "effect"], f=1e-3, df_numerator=0, df=1e-3, p_mixed=1e-5)


@pytest.mark.parametrize(
    "name", ["own_times", "destructive", "factors", "one_group", "one_sample_an_arm"]
)
def test_other_designs_match_lme4(name):
    sheet = golden("designs").query("design == @name").dropna(axis="columns", how="all")
    crossed = {"factors": ("Genotype", "Diet"), "control": "wt / chow"} if name == "factors" else {}
    study = logged(sheet[["y"]], sheet.drop(columns="y"), **crossed)
    fit = mk.normalize.fit(study, random="Batch")
    theirs = golden("designs_tests").query("design == @name")
    pairs = theirs["effect"] == "b vs a"
    agree(
        fit.effects.rename(columns={"f": "statistic"}),
        theirs[~pairs],
        ["effect"],
        statistic=1e-3,
        df=0.05,  # of several rows, it depends a little on how they are written
        p_mixed=1e-4,
    )
    if pairs.any():
        ours = fit.contrasts.rename(columns={"difference": "statistic"})
        agree(ours, theirs[pairs], ["time"], statistic=1e-5, se=1e-5, df=1e-3, p_mixed=1e-5)


@pytest.mark.parametrize("nulls", [60, 110, 150])
def test_storey_matches_qvalue(nulls):
    theirs = golden("qvalues").query("nulls == @nulls")
    q, pi0 = storey(np.r_[theirs["p"], np.nan])
    assert pi0 == pytest.approx(theirs["pi0"].iloc[0], abs=1e-4)
    assert_allclose(q, np.r_[theirs["q"], np.nan], atol=1e-4)


@pytest.fixture(scope="module")
def chicken(shared):
    return mk.normalize.fit(mk.load(shared / "studies/chicken.yml"), **CHICKEN)


def reference(shared, name):
    table = pd.read_csv(shared / f"reference/normalize/chicken_{name}.csv")
    if "contrast" in table:
        table[["group", "reference"]] = table["contrast"].str.split("-", expand=True)
    return table.rename(columns={"metabolite": "feature", "ID": "sample"})


def test_chicken_gives_table_2(chicken):
    for feature, printed in TABLE_2.items():
        rows = chicken.contrasts[chicken.contrasts["feature"] == feature]
        assert_allclose(rows[["fold_change", "p_tukey"]].to_numpy().ravel(), printed, atol=1e-3)


def test_chicken_fails_levene_where_the_paper_does(chicken):
    assert set(chicken.features.query("p_levene < 0.05")["feature"]) == {"Citraconate", "Inosine"}


def test_chicken_matches_lme4(shared, chicken):
    ours = chicken.study.values.reset_index().melt("sample", value_name="normalized_log2")
    agree(ours, reference(shared, "normalized"), ["sample", "feature"], normalized_log2=1e-4)
    agree(
        chicken.variances, reference(shared, "variances"), ["feature", "component"], variance=1e-4
    )
    keys = ["feature", "group", "reference"]
    tests = reference(shared, "tests").rename(columns={"p": "p_tukey"})
    agree(chicken.contrasts, tests, keys, fold_change=1e-4, p_tukey=1e-4)
    names = {"log2_difference": "difference", "p_tukey": "p_mixed"}
    mixed = reference(shared, "one_stage").rename(columns=names)
    agree(chicken.contrasts, mixed, keys, difference=1e-5, se=1e-5, df=1e-3, p_mixed=1e-5)


def test_statsmodels_engine_agrees(shared, chicken):
    study = mk.load(shared / "studies/chicken.yml").select(
        features=["Glucosamine", "ATP", "Citrate"]
    )
    fit = mk.normalize.fit(study, engine="statsmodels", **CHICKEN)
    assert_allclose(fit.study.values, chicken.study.values[study.values.columns], atol=1e-3, rtol=0)
    agree(chicken.contrasts, fit.contrasts, ["feature", "group", "reference"], p_mixed=1e-3)
