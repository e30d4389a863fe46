"""Spoilt designs get their caution, and its fix takes the caution away and mends the answer."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metabkit as mk
from benchmarks.design_check import FAULTS, simulated, study_of
from metabkit.core.options import merge
from metabkit.core.variation import Variation, codes_of
from metabkit.io.assembly.design_check import confounded_clause
from metabkit.project.drafting import CHOOSE_CONTROL, draft_study_file
from metabkit.report.checking import check
from tests.studies import censored, doubts, measured, study, table

CASES = Path(__file__).parent / "cases" / "designs"
RISING = [f"M0{n}" for n in range(1, 7)]


def drafted(name, folder):
    path = folder / "study.yml"
    path.write_text(draft_study_file(CASES / f"{name}.csv", folder), encoding="utf-8")
    return path


def fix_of(found, kind):
    (caution,) = [doubt for doubt in found.doubts if doubt.kind == kind]
    return caution.fix


def listed(found):
    rows = mk.changes.fit(found).listed
    return sorted(rows.loc[rows["kind"] != "none", "feature"])


@pytest.mark.parametrize(
    ("name", "kind", "changed"),
    [
        ("triplicate_injections", "replicates", []),
        ("cage", "nested", []),
        ("one_for_absent", "missing-code", RISING),
        ("negatives", "negative", RISING),
    ],
)
def test_a_fix_mends_the_list(tmp_path, name, kind, changed):
    path = drafted(name, tmp_path)
    mended = mk.load(path, **fix_of(mk.load(path), kind))
    assert not mended.doubts
    assert listed(mended) == changed


def test_tissues_are_told_apart(tmp_path):
    path = drafted("five_tissues", tmp_path)
    mended = mk.load(path, **fix_of(mk.load(path), "pooled-factor"))
    assert (mended.doubts, len(mended.groups)) == ((), 10)
    assert set(RISING) <= set(listed(mk.load(path, keep={"Material": "liver"})))


@pytest.mark.parametrize("factor", ["group", "time"])
def test_a_batch_that_is_the_design(tmp_path, factor):
    found = mk.load(drafted(f"batch_is_{factor}", tmp_path))
    assert fix_of(found, "confounded") is None
    assert mk.quality.fit(found).design_check["lies"].tolist() == [f"the same as {factor}"]
    assert '"Batch" could explain this' in " ".join(mk.changes.fit(found).findings)
    assert not confounded_clause(found, "time" if factor == "group" else "difference")
    assert not confounded_clause(found, "response")
    asked = {"group": {"group": "Drug", "reference": "Control"}, "time": {"time": 6, "since": 0}}
    sentences = mk.changes.fit(found, contrasts=asked).findings
    assert [s.split('"')[1] for s in sentences if " tests " in s and "Batch" in s] == [factor]


def test_a_batch_for_each_group_after_a_shared_start():
    frame = table().assign(Batch=lambda f: f["group"].where(f["time"] > 0, "first"))
    assert confounded_clause(study(frame), "response")


@pytest.mark.parametrize(("fault", "kind"), [(None, None), *FAULTS.items()])
def test_simulated_faults(folder, fault, kind):
    path = folder.write("data.csv", simulated(2, fault, subjects=12).to_csv(index_label="sample"))
    found = mk.read(path)
    assert list(doubts(found)) == ([kind] if kind else [])
    if kind and (fix := fix_of(found, kind)):
        mended = mk.read(path, **fix)
        assert not mended.doubts
        assert mended.times == found.times  # the guessed columns are kept


@pytest.mark.parametrize(
    ("fault", "old", "new"),
    [
        ("batch is the group", "Batch", "Extraction day"),
        ("batch is the group", "Batch", "MS_run"),
        ("batch is the time", "Batch", "Plate no."),
        ("cages within groups", "Cage", "Tank"),
        ("cages within groups", "Cage", "litter_id"),
        ("one group is older", "Age", "age_years"),
    ],
)
def test_other_spellings(fault, old, new):
    frame = simulated(2, fault, subjects=12).rename(columns={old: new})
    assert list(doubts(study_of(frame))) == [FAULTS[fault]]


def test_cages_that_are_numbered_within_groups():
    frame = simulated(1, "cages within groups", subjects=12).assign(Cage=lambda f: f["Cage"] % 12)
    fix = fix_of(study_of(frame), "nested")
    assert fix == {"columns": {"subject": "Cage"}, "subjects_within_groups": True}


def test_another_name_for_the_groups_is_no_confounder():
    frame = table().assign(Description=lambda f: f["group"].str.upper(), Code=lambda f: f["group"])
    assert not study(frame).doubts


def test_numbered_subjects_are_found_and_a_common_trait_is_no_cage():
    frame = table(subjects=12).drop(columns="group")
    numbers = pd.factorize(frame.pop("subject"))[0]
    frame = frame.assign(studyid=numbers + 9000, Origin=np.array(list("abcd"))[numbers.clip(0, 3)])
    found = study(frame, other=["studyid"])
    assert [doubt.fix for doubt in found.doubts] == [{"columns": {"subject": "studyid"}}]


def test_a_column_can_be_left_unchecked(folder):
    text = simulated(1, "batch is the group").to_csv()
    assert not folder.read(text, columns={"unchecked": "Batch"}).doubts


def test_with_one_feature_the_measure_is_the_f_test_on_ranks():
    frame = table(subjects=20, times=[0], features=1).drop(columns="group")
    labels = np.resize([0, 1, 2, 1, 1], len(frame))
    frame["m0"] *= 1 + labels / 4
    design = Variation(study(frame))
    expected = stats.f_oneway(*(frame["m0"].rank()[labels == n] for n in range(3))).pvalue
    assert design.measure(codes_of(labels), design.sample).p == pytest.approx(expected)


def test_unbalanced_periods_and_a_fix_that_keeps_other_covariates():
    path = CASES / "meal_crossover" / "study.yml"
    fix = fix_of(mk.read(path, changes={"covariates": ["carryover"]}), "imbalance")
    assert fix == {"changes": {"covariates": ["carryover", "Period"]}}
    assert not mk.read(path, **fix).doubts
    assert not mk.changes.fit(mk.load(path), covariates=["Period"]).warnings


def test_factors_of_dilution_that_follow_the_design():
    frame = table(features=60)
    assert not mk.preprocess(study(frame), pqn=True).doubts
    frame.loc[(frame["group"] == "treated") & (frame["time"] > 0), "m0":"m35"] *= 4
    fix = fix_of(mk.preprocess(study(frame), pqn=True), "dilution")
    mended = mk.preprocess(study(frame), **fix["preprocess"])
    assert not mended.doubts
    assert len(set(listed(mended)) - set(frame.loc[:, "m0":"m35"])) <= 4


def test_a_code_at_the_low_end_is_censored(folder):
    frame = censored(table())
    path = folder.write("data.csv", frame.assign(**measured(frame).replace(0, 0.5)).to_csv())
    mended = mk.load(path, **fix_of(mk.load(path), "missing-code"))
    assert not mended.doubts
    assert mended.limits.count().sum() > 0.9 * (measured(frame) == 0).sum().sum()


def test_negative_cells_are_named_and_the_logarithm_stays(tmp_path):
    found = mk.load(drafted("negatives", tmp_path))
    assert found.log_base == 2
    assert "M51 in S001" in doubts(found)["negative"]


def test_a_copied_row():
    path = CASES / "one_row_twice" / "study.yml"
    mended = mk.read(path, **fix_of(mk.read(path), "repeated-sample"))
    assert not mended.doubts
    assert mended.summary()["Excluded"] == '1 sample: "again"'


def test_groups_that_share_no_time(capsys):
    check(CASES / "unshared_times.csv", {}, as_json=True, export=None)
    (caution,) = json.loads(capsys.readouterr().out)["cautions"]
    assert (caution["kind"], caution["fix"]) == ("unshared-times", None)
    frame = table()
    assert not study(frame[(frame["group"] == "control") == (frame["time"] == 0)]).doubts


def test_clinical_columns_and_numbered_arms():
    path = CASES / "trial_covariates" / "data.csv"
    roles = {"subject": "Subject", "group": "Arm", "time": "Week"}
    found = mk.read(path, columns=roles)
    assert found.groups == ["0", "5", "10", "20"]
    mended = mk.read(path, columns=roles | fix_of(found, "not-a-feature")["columns"])
    assert (mended.doubts, mended.values.shape[1]) == ((), 6)


def test_what_never_changes_within_a_subject_is_no_metabolite(folder):
    frame = table().assign(Zork=lambda f: pd.factorize(f["subject"])[0] * 1.37 + 3)
    assert '"Zork"' in doubts(folder.read(frame.to_csv()))["not-a-feature"]


def test_features_are_kept_by_their_annotation():
    folder = CASES / "two_baselines"
    with pytest.raises(mk.InputError, match="keep_features"):
        mk.read(folder / "study.yml")
    used = pd.read_csv(folder / "data.csv").query("Use == 'yes'")["Molecule"].tolist()
    assert list(mk.read(folder / "data.csv", keep_features={"Use": "yes"}).values) == used
    with pytest.raises(mk.InputError, match='no feature has the value "maybe"'):
        mk.read(folder / "data.csv", keep_features={"Use": "maybe"})


def test_check_takes_a_sheet(capsys):
    check(CASES / "two_baselines" / "book.xlsx#Values", {}, as_json=True, export=None)
    assert json.loads(capsys.readouterr().out)["n_samples"] == 24


def test_two_ion_modes_one_label_and_sums():
    assert mk.read(CASES / "pos_neg" / "study.yml").values.shape == (36, 120)
    labelled = mk.read(CASES / "compound_label" / "study.yml")
    assert (len(labelled.factors), labelled.control, labelled.times) == (2, "WT / lean", [0, 12])
    assert mk.read(CASES / "sum_names" / "study.yml").values.shape[1] == 20


@pytest.mark.parametrize("control", ["nonIBD", "Scrambled", "Lean", "siNC", "DMSO", "Uninfected"])
def test_the_reference_group(control):
    assert study(table().replace({"control": control, "treated": "CD"})).control == control


def test_a_reference_without_grounds_must_be_chosen(folder):
    assert CHOOSE_CONTROL not in draft_study_file(CASES / "reference_group.csv", folder.path)
    path = folder.write("data.csv", table().replace({"control": "Red", "treated": "Blue"}).to_csv())
    assert CHOOSE_CONTROL in draft_study_file(path, folder.path)


@pytest.mark.parametrize("qc", ["QC01", "QC_P_1", "pbQC101", "07_pool_b"])
def test_qcs_and_blanks_by_their_ids(folder, qc):
    frame = table(times=[0])[["group", "m0", "m1"]]
    extra = frame[:2].set_axis([qc, "solvent blank_inj1"]).assign(group="")
    found = folder.read(pd.concat([frame, extra]).to_csv(index_label="sample"))
    assert list(found.values.index[found.is_qc]) == [qc]
    assert list(found.dropped["name"]) == ["solvent blank_inj1"]


def test_a_study_sample_keeps_its_place_whatever_its_id():
    assert not study(table().rename(index={"c0_0": "QC_c0", "c0_1": "blank_c0"})).is_qc.any()


def test_a_fix_is_saved_and_a_caution_is_still_a_pair(tmp_path):
    found = mk.load(CASES / "cage.csv")
    saved = mk.quality.load(mk.quality.fit(found).save(tmp_path)).study
    for copy in (saved, pickle.loads(pickle.dumps(found))):
        assert dict(copy.doubts) == dict(found.doubts)
        assert copy.doubts[0].fix["columns"]["subject"] == "Cage"
        assert copy.design_check == found.design_check


def test_the_summary_counts_what_was_not_detected():
    found = study(censored(table(), 0.36))
    for stage in (found, mk.preprocess(found, zeros="censored")):
        assert stage.summary()["Missing values"].startswith("35.4%")


def test_a_concentrated_sample_is_not_called_annotation(folder):
    frame = measured(table(times=[0])).copy()
    frame.iloc[2] *= 200
    assert not folder.read(frame.T.to_csv(index_label="Metabolite")).doubts


def logged(frame):
    return frame.assign(**np.log2(measured(frame)))


def with_cells(frame, value):
    frame.iloc[:4, 5] = value
    return frame


CLOCK = {0: "02:00", 1: "06:00", 2: "18:00", 3: "22:00"}
SPOILT = [
    ("crossover", lambda f: f.assign(subject=f["subject"].str[1]), {}),
    ("repeated-subjects", lambda f: f.drop(columns="subject"), {}),
    ("pooled-factor", lambda f: f.assign(Diet=f["subject"].str[1].isin(list("012"))), {}),
    ("missing-code", lambda f: with_cells(f, 9999), {}),
    ("missing-code", lambda f: with_cells(logged(f), 0), {"preprocess": {"logged": 2}}),
    ("already-logged", logged, {}),
    ("zeros", censored, {}),
    ("time-order", lambda f: f.assign(time=f["time"].map(CLOCK)), {}),
    ("not-a-feature", lambda f: f.assign(Zork=7.5), {}),
]


@pytest.mark.parametrize(("kind", "spoil", "keys"), SPOILT)
def test_every_other_fix_takes_its_caution_away(folder, kind, spoil, keys):
    frame = table()
    frame["m2"] *= 300 / frame["m2"].mean()  # so that a code of 9999 stands apart from it
    path = folder.write("data.csv", spoil(frame).to_csv())
    fix = fix_of(mk.load(path, **keys), kind)
    assert not mk.load(path, **merge(keys, fix)).doubts
