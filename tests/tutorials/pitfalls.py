"""What each tutorial's pitfall claims, checked on the variables that its cells leave."""

import numpy as np

DECOUPLED = ["Branched-chain amino acids", "Citrate cycle"]


def first_steps(v):
    assert v.guessed.values.shape == (24, 6)
    hasty, mended = (
        fit.ranked().query("kind == 'response'").set_index("feature") for fit in (v.hasty, v.fit)
    )
    assert "Food" in hasty.index
    assert list(hasty.loc["Palmitate", ["reference", "direction"]]) == ["High fat", "down"]
    assert (v.study.values.shape, v.study.control) == ((24, 5), "Starch")
    assert mended["direction"].to_dict() == {"Palmitate": "up", "Glucose": "up"}


def what_changed(v):
    whole, small = ((fit.ranked()["kind"] != "none").sum() for fit in (v.fit, v.small))
    assert v.small.study.design.groupby("group")["subject"].nunique().tolist() == [3, 3]
    assert small > whole / 2
    power = v.power.set_index(["subjects", "fold_change"])["power"]
    assert power[3, 1.5] < 0.5 < power[15, 1.5]
    assert power[3, 4] > 0.8


def own_question(v):
    assert v.false_findings["Age"] >= 8
    assert v.false_findings["Age:time"] <= 2


def normalization(v):
    alarms = v.false_alarms
    assert len(v.null_fit.contrasts) == 1000
    assert alarms["p_tukey"] > 125
    assert abs(alarms["p_mixed"] - 50) < (alarms["p_tukey"] - 50) / 3
    assert alarms["q_mixed"] <= 3


def icarh(v):
    assert v.fit.converged
    changed = v.by_pathway.loc[DECOUPLED]
    assert changed["q"].max() < 0.05
    assert changed["members_changed"].sum() == 0
    assert changed["level_mean"].abs().max() < 0.2
    tie = {g: own["Leucine"].corr(own["Isoleucine"]) for g, own in v.swings.groupby("group")}
    assert tie["placebo"] > 0.5
    assert abs(tie["treated"]) < 0.3
    assert v.by_pathway.loc["Glycolysis", "members_changed"] >= 1
    assert v.by_pathway.loc["Glycolysis", "q"] > 0.05


def dppca(v):
    usual, opposite = (
        fit.persistence.query("parameter != 'noise'") for fit in (v.usual, v.opposite)
    )
    assert v.usual.warnings == v.opposite.warnings == []
    np.testing.assert_allclose(usual["mean"], 0.6, atol=0.15)
    np.testing.assert_allclose(opposite["mean"], -0.6, atol=0.15)
    assert usual["lower"].min() > -0.05
    assert set(usual["evidence"]) == {"mostly the prior"}


def pls(v):
    leaky, honest = v.leaky.validation.iloc[0], v.honest.validation.iloc[0]
    assert min(leaky["q2"], leaky["auc"]) > 0.9
    assert honest["q2"] < 0.1
    assert min(leaky["p_permutation"], honest["p_permutation"]) > 0.05
    assert v.listed["selected"] >= 5
    assert v.listed["found"] == 0


def reports(v):
    assert len(v.agreed) >= 10
    assert len(v.remaining) <= 2


def infants(v):
    acids = ["Butyrate", "Propionate"]
    rows = v.listed.loc[acids]
    assert set(rows["kind"] + " " + rows["direction"]) == {"response down"}
    assert rows["differed_at_start"].all()
    assert rows["q"].max() < 0.005
    gaps = v.fit.estimates.query("feature in @acids and group != 'Breast milk'")
    assert gaps.query("time == 2")["difference_lower"].min() > 0
    assert gaps.query("time == 12")["difference"].abs().max() < 1.5


def pymc_arviz(v):
    assert v.normal.converged
    intervals = v.intervals.set_index(["feature", "likelihood"])
    normal, heavy = (intervals.loc["Lactate"].loc[name] for name in ("normal", "Student t"))
    assert normal["lower"] < 0 < normal["mean"] < 0.7
    assert 0.3 < heavy["lower"] < 1 < heavy["upper"]
    assert intervals.loc[["Citrate", "Alanine"], "mean"].abs().max() < 0.4
