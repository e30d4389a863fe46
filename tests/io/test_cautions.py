"""Tables that read cleanly and mean something else, and tables that only look so."""

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit.bundled import demo_file
from metabkit.core.errors import InputError
from tests.studies import doubts, measured, study, table


def test_ids_that_recur_across_groups():
    restarted = table().assign(subject=lambda f: f["subject"].str[1])
    assert "subjects_within_groups: true" in doubts(study(restarted))["crossover"]
    assert not study(restarted, subjects_within_groups=False).cautions
    assert not study(table(crossover=True)).cautions
    slip = table()
    slip.loc["c0_2", "group"] = "treated"
    assert '"c0"' in doubts(study(slip))["crossover"]


def test_a_second_factor_that_is_pooled():
    halves = np.where(table()["subject"].str[1].astype(int) % 2, "yes", "no")
    frame = table().assign(Watered=halves)
    assert "group: [group, Watered]" in doubts(study(frame))["pooled-factor"]
    assert not study(frame, other=["Watered"]).cautions
    assert not study(table().assign(Batch=halves, Sex=halves)).cautions
    assert "time: time" in doubts(study(table(), time=None))["pooled-factor"]


def test_subjects_that_only_the_ids_show(folder):
    frame = table().drop(columns="subject")
    text = doubts(study(frame))["repeated-subjects"]
    pattern = text.split("'")[1]
    columns = {"time": "time", "group": "group", "subject": {"from": "sample", "pattern": pattern}}
    assert folder.read(frame.to_csv(), columns=columns).design["subject"].nunique() == 12
    assert not folder.read(frame.to_csv(), columns=columns | {"subject": "sample"}).cautions
    independent = table(subjects=24, times=[0])
    assert not study(frame.assign(**measured(independent).set_axis(frame.index))).cautions


@pytest.mark.parametrize(("codes", "logs"), [([-9, -99], False), ([-999], True), ([9999], True)])
def test_codes_for_a_missing_value(codes, logs):
    frame = table()
    if logs:
        frame = frame.assign(**np.log2(measured(frame)) - 12)
    assert not study(frame).cautions
    frame.iloc[:4, 5] = np.resize(codes, 4)
    assert f"missing: {codes}" in doubts(study(frame))["missing-code"]


def test_a_code_is_named_when_it_has_no_logarithm():
    frame = table().assign(m0=lambda f: f["m0"].mask(f["time"] == 1, -9))
    with pytest.raises(InputError, match=r"missing: \[-9\]"):
        mk.preprocess(study(frame))


def test_logarithms_and_a_zero_among_them():
    frame = table()
    logs = frame.assign(**np.log2(measured(frame)))
    assert "logged: 2" in doubts(mk.preprocess(study(logs)))["already-logged"]
    assert not mk.preprocess(study(logs), logged=2).cautions
    small = frame.assign(**measured(frame) / measured(frame).mean() * np.linspace(2, 9, 30))
    assert not mk.preprocess(study(small)).cautions
    logs.loc["c0_0", "m3"] = 0
    assert "missing-code" in doubts(mk.preprocess(study(logs), logged=2))
    assert not mk.preprocess(study(logs), logged=2, zeros="real").cautions


def test_drift_follows_the_order_of_injection():
    frame = table()
    pool = pd.DataFrame([measured(frame).mean()] * 13, [f"QC{n}" for n in range(13)])
    clean = pd.concat([frame, pool.assign(group="QC")])
    order = np.r_[np.random.default_rng(0).permutation(np.flatnonzero(np.arange(61) % 5)), 0:61:5]
    drifted = clean.assign(**measured(clean).mul(2 ** (-order / 30), axis=0))
    keys = {"qc": {"group": "QC"}}
    assert "run-order" in doubts(mk.preprocess(study(drifted, **keys), drift=True))
    ready = mk.preprocess(study(drifted.assign(**{"Injection order": order}), **keys), drift=True)
    assert not ready.cautions
    assert (ready.values - np.log2(measured(clean)))[:48].std().max() < 1e-6


@pytest.mark.parametrize(
    ("label", "factor", "aside"),
    [("Blank", 1, True), ("Cal 1", 1, True), ("Standard", 1, False), ("Standard", 50, True)],
)
def test_blanks_and_standards_are_no_group(label, factor, aside):
    frame = table(times=[0]).drop(columns=["subject", "time"])
    frame.loc[frame.index[:3], "group"] = label
    frame.loc[frame.index[:3], measured(frame).columns] *= factor
    found = study(frame)
    assert (label not in found.groups) == aside
    assert list(found.dropped["name"]) == list(frame.index[: 3 * aside])
    assert study(frame, control=label).groups[0] == label


def test_sample_types_are_set_aside_before_times_are_read(folder):
    rows = "a,Unknown,0,1.5\nb,Unknown,1,2.5\nc,Double Blank,none,0.1\nd,Standard,x,9.5\ne,QC,,2\n"
    found = folder.read("Sample,Sample Type,Time,Glu\n" + rows)
    assert list(found.is_qc.items()) == [("a", False), ("b", False), ("e", True)]
    assert [reason[:7] for reason in found.dropped["reason"]] == ["a blank", "a stand"]


def test_a_kit_s_own_wells_suggest_no_design_and_one_qc_level_is_the_pool(folder):
    rows = [f"s{n},Sample,,plasma,{n}.5" for n in range(6)]
    rows += [f"q{n},QC Level {n % 2 + 1},2020-01-02,kit,{n}.5" for n in range(3)]
    found = folder.read("\n".join(["Sample,Sample Type,Collection Date,Material,Glu", *rows]))
    assert list(found.values.index[found.is_qc]) == ["q0", "q2"]
    assert (found.groups, found.times, list(found.dropped["name"])) == ([], [], ["q1"])


@pytest.mark.parametrize("control", ["wild type plants", "No GLP1", "vehicle only", "0 mg"])
def test_the_control_is_known_by_a_word(control):
    frame = table().replace({"control": control, "treated": "+ a mutant line"})
    assert study(frame).control == control


@pytest.mark.parametrize(("name", "times"), [("Sowing day", [0, 1]), ("Extraction day", [])])
def test_a_time_is_known_by_its_unit(folder, name, times):
    content = table(times=[0, 1]).rename(columns={"time": name}).to_csv()
    assert folder.read(content).times == times


def test_the_demo_raises_no_caution():
    assert not mk.load(demo_file()).cautions


@pytest.mark.parametrize("name", ["chicken", "humet", "infants", "onion", "seals"])
def test_public_studies_raise_no_false_caution(shared, name):
    expected = {"zeros"} if name == "infants" else set()  # a third of its values are zeros
    assert set(doubts(mk.load(shared / "studies" / f"{name}.yml"))) == expected


def long_table(names, written=None):
    """Twelve samples. `written` maps a sample and a name to another name, or to None for no row."""
    rng, lines = np.random.default_rng(0), ["sample,group,metabolite,value"]
    for i in range(12):
        for name in filter(None, ((written or {}).get((i, name), name) for name in names)):
            lines.append(f"s{i},{'ab'[i % 2]},{name},{rng.lognormal(5):.2f}")
    return "\n".join(lines)


@pytest.mark.parametrize("slip", ["Alanine.", "Alanine .", "alanine_", "Alaninee", "Alanin"])
@pytest.mark.parametrize("sample", [0, 4])
def test_a_stray_character_in_a_long_table(folder, slip, sample):
    text = long_table(["Glucose", "Alanine", "Serine"], {(sample, "Alanine"): slip})
    caution = doubts(folder.read(text))["stray-character"]
    place = f'data.csv, row {3 * sample + 3}, column "metabolite"'
    assert f'{place}: "{slip}" differs from "Alanine"' in caution
    assert "correct the name in the file" in caution
    assert not folder.read(text, columns={"measured": [slip]}).cautions


def test_a_stray_full_stop_in_a_sparse_long_table(folder):
    written = {(i, "Alanine"): None for i in range(6)} | {(8, "Alanine"): "Alanine."}
    assert "stray-character" in doubts(folder.read(long_table(["Glucose", "Alanine"], written)))


@pytest.mark.parametrize(
    ("name", "other"), [("PC 34:1", "PC 34:2"), ("PC 34:1", "PC 34:10"), ("M1", "M12")]
)
def test_isomers_and_numbered_features_are_no_slips(folder, name, other):
    text = long_table(["Glucose", "Serine", name], {(4, name): other})
    assert "stray-character" not in doubts(folder.read(text))


@pytest.mark.parametrize("other", ["NADH", "NAD+", "NAD*"])
def test_rare_features_of_a_sparse_long_table_are_no_slips(folder, other):
    written = {(i, "Serine"): None for i in range(5)} | {(4, "NAD"): other}
    text = long_table(["Glucose", "Serine", "NAD"], written)
    assert "stray-character" not in doubts(folder.read(text))


def test_names_that_share_a_sample_are_no_slips(folder):
    assert not folder.read(long_table(["Glucose", "Unknown", "Unknown."])).cautions
