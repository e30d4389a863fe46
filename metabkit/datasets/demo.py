"""Remake the simulated demo study: ``python -m metabkit.datasets.demo FOLDER``.

The generator shares no code with the analyses, so that finding its effects tests them.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from metabkit.datasets.demo_design import (
    CORRELATIONS,
    DAYS,
    GROUPS,
    LIPID_PANEL,
    METABOLITES,
    OXIDATION,
    OXIDATION_MEMBERS,
    PROTEINS,
    RESPONSE,
)

SEED = 1
SUBJECTS = 30
MISSED_VISITS = 7
BATCHES = 4
QC_EVERY = 7
NON_DETECTS = {"Adenosine": 6, "Hippurate": 4, "Caffeine [M+H]+": 9}

NAMES = [metabolite.name for metabolite in METABOLITES]

STUDY_FILE = """\
# A simulated study. README.md in this folder says what was planted in it.
title: Plasma over ten days of a drug or a placebo
simulated: true

data: measurements.csv
samples: samples.csv
features: features.csv
columns: {sample: sample, subject: subject, time: day, group: group, other: [run_order]}
control: placebo
qc: {type: QC}
omics: {data: proteins.csv}
pathways: {source: pathways.csv}

seed: 1
quality: {}
changes: {}
normalize: {fixed: [internal_standard], random: [batch]}
icarh: {}
dppca: {components: 2}
pls: {model: 3, response_times: [2, 4, 6, 8, 10]}
"""


def _autoregressive(rng: np.random.RandomState, size: int, persistence: float) -> np.ndarray:
    """Stationary AR(1) series of unit variance: subject × day × size."""
    series = rng.standard_normal((SUBJECTS, len(DAYS), size))
    for day in range(1, len(DAYS)):
        fresh = np.sqrt(1 - persistence**2) * series[:, day]
        series[:, day] = persistence * series[:, day - 1] + fresh
    return series


def _fluctuations(rng: np.random.RandomState, treated: np.ndarray) -> np.ndarray:
    """Day-to-day variation, correlated within pathways. Its variance is 1 in both groups."""
    separate = _autoregressive(rng, len(METABOLITES), 0.3)
    common = _autoregressive(rng, len(CORRELATIONS), 0.3)
    shares = np.array(
        [
            [
                np.array(pair) * (pathway in m.pathways) / max(len(m.pathways), 1)
                for m in METABOLITES
            ]
            for pathway, pair in CORRELATIONS.items()
        ]
    )[..., treated]  # pathway × feature × subject
    shared = np.einsum("stp,pfs->stf", common, np.sqrt(shares))
    return shared + np.sqrt(1 - shares.sum(axis=0)).T[:, None] * separate


def _biology(rng: np.random.RandomState) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The visits that took place, with their log2 deviations from baseline and their proteins."""
    treated = np.arange(SUBJECTS) % 2
    # The groups are matched on the factor: a chance gap would show in all its features at once.
    scores = pd.Series(rng.normal(0, 0.5, SUBJECTS))
    scores -= scores.groupby(treated).transform("mean")
    factor = (
        (np.array(DAYS) / DAYS[-1])[:, None]
        + scores.to_numpy()[:, None, None]
        + 0.12 * _autoregressive(rng, 1, 0.5)
    )
    proteins = _autoregressive(rng, len(PROTEINS), 0.3)
    slopes = np.array([[m.slope * (m.protein == name) for m in METABOLITES] for name in PROTEINS])
    values = (
        np.outer(treated, RESPONSE)[..., None] * [m.treatment for m in METABOLITES]
        + factor * [m.trend for m in METABOLITES]
        + proteins @ slopes
        + rng.normal(0, 0.18, (SUBJECTS, 1, len(METABOLITES)))
        + 0.28 * _fluctuations(rng, treated)
    )
    visits = pd.DataFrame(
        [
            (f"S{s + 1:02}_d{day:02}", "sample", f"S{s + 1:02}", GROUPS[treated[s]], str(day))
            for s in range(SUBJECTS)
            for day in DAYS
        ],
        columns=["sample", "type", "subject", "group", "day"],
    )
    came = np.ones((SUBJECTS, len(DAYS)), dtype=bool)
    absent = rng.permutation(SUBJECTS)[:MISSED_VISITS]
    came[absent, rng.randint(1, len(DAYS), MISSED_VISITS)] = False
    return visits[came.ravel()], values[came], proteins[came]


def _run_sheet(rng: np.random.RandomState, visits: pd.DataFrame) -> pd.DataFrame:
    """The visits in random order, in batches that begin and end with a pooled QC."""
    rows: list[dict[str, str]] = []
    for number, members in enumerate(np.array_split(rng.permutation(len(visits)), BATCHES), 1):
        batch = f"B{number}"
        blocks = np.array_split(members, len(members) // QC_EVERY)
        for position, block in enumerate([*blocks, members[:0]], 1):
            rows.append({"sample": f"QC_{batch}_{position}", "type": "QC", "batch": batch})
            rows += visits.iloc[block].assign(batch=batch).to_dict("records")
    sheet = pd.DataFrame(rows, columns=[*visits.columns, "batch"]).set_index("sample")
    return sheet.assign(run_order=np.arange(1, len(sheet) + 1))


def _measure(
    rng: np.random.RandomState, sheet: pd.DataFrame, levels: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray]:
    """What the instrument reports for these log2 levels: intensities and the internal standard."""
    pool = np.log2(np.exp2(levels).mean())
    batch = pd.factorize(sheet["batch"])[0]
    progress = sheet.groupby("batch")["run_order"].rank(pct=True).to_numpy()[:, None] - 0.5
    # The pool is extracted once, so only the injected volume varies between QCs.
    recovery = rng.normal(0, np.where(sheet[["type"]] == "QC", 0.05, 0.2))
    by_batch = (BATCHES, len(NAMES))
    logs = (
        levels.reindex(sheet.index).fillna(pool)
        + rng.uniform(12, 19, len(NAMES))
        + (rng.normal(0, 0.3, (BATCHES, 1)) + rng.normal(0, 0.35, by_batch))[batch]
        + rng.normal(-0.05, 0.1, by_batch)[batch] * progress
        + recovery
        + rng.normal(0, 0.06, (len(sheet), len(NAMES)))
    )
    intensities = np.exp2(logs).round().astype("Int64")
    for name, number in NON_DETECTS.items():
        intensities.loc[logs[name].nsmallest(number).index, name] = pd.NA
    standard = np.exp2(17 + recovery[:, 0] + rng.normal(0, 0.02, len(sheet)))
    return intensities, standard.round().astype(int)


def _lipid_panel(
    rng: np.random.RandomState, sheet: pd.DataFrame, visits: pd.DataFrame, standard: np.ndarray
) -> pd.DataFrame:
    """The lipids' intensities, in runs with the recovery that `standard` shows."""
    size = len(LIPID_PANEL)
    effects = np.outer(np.arange(SUBJECTS) % 2, RESPONSE)[..., None]
    values = (
        effects * [m.treatment for m in LIPID_PANEL]
        + rng.normal(0, 0.18, (SUBJECTS, 1, size))
        + 0.28 * _autoregressive(rng, size, 0.3)
    )
    names = [m.name for m in LIPID_PANEL]
    levels = pd.DataFrame(values.reshape(-1, size)[visits.index], visits["sample"], names)
    logs = (
        levels.reindex(sheet.index).fillna(np.log2(np.exp2(levels).mean()))
        + np.log2(standard)[:, None]
        + rng.uniform(-3, 0, size)
        + rng.normal(0, 0.45, (BATCHES, size))[pd.factorize(sheet["batch"])[0]]
        + rng.normal(0, 0.06, (len(sheet), size))
    )
    return np.exp2(logs).round().astype(int)


def _annotation() -> dict[str, pd.DataFrame]:
    """The tables that no random number enters."""
    features = METABOLITES + LIPID_PANEL
    members = [(name, m.name) for name in CORRELATIONS for m in METABOLITES if name in m.pathways]
    members += [(OXIDATION, name) for name in OXIDATION_MEMBERS]
    correlations = CORRELATIONS | {OXIDATION: (0.0, 0.0)}
    return {
        "features": pd.DataFrame([m[:2] for m in features], columns=["feature", "KEGG"]),
        "pathways": pd.DataFrame(members, columns=["pathway", "feature"]),
        "truth/features": pd.DataFrame(
            [(m.name, m.treatment, m.trend) for m in features],
            columns=["feature", "treatment", "trend"],
        ),
        "truth/associations": pd.DataFrame(
            [(m.name, m.protein, m.slope) for m in METABOLITES if m.protein],
            columns=["feature", "omic", "slope"],
        ),
        "truth/pathways": pd.DataFrame(
            [(name, *pair, pair[0] != pair[1]) for name, pair in correlations.items()],
            columns=["pathway", *(f"correlation_{group}" for group in GROUPS), "perturbed"],
        ),
        "truth/response": pd.DataFrame({"time": DAYS, "share": RESPONSE}),
    }


def write(folder: Path, *, seed: int = SEED) -> Path:
    """Write the study and its truth into `folder`. Returns the study file."""
    # NumPy promises a fixed stream for RandomState only, not for Generator.
    rng = np.random.RandomState(seed)
    visits, values, proteins = _biology(rng)
    ids = pd.Index(visits["sample"])
    sheet = _run_sheet(rng, visits)
    intensities, standard = _measure(rng, sheet, pd.DataFrame(values, ids, NAMES))
    lipids = _lipid_panel(np.random.RandomState([seed, 1]), sheet, visits, standard)
    intensities = intensities.join(lipids)
    tables = {
        "measurements": intensities.reset_index(),
        "samples": sheet.assign(internal_standard=standard).reset_index(),
        "proteins": pd.DataFrame(proteins + 8, ids, list(PROTEINS)).round(3).reset_index(),
        **_annotation(),
    }
    (folder / "truth").mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, encoding="utf-8", lineterminator="\n")
    (folder / "study.yml").write_text(STUDY_FILE, encoding="utf-8", newline="\n")
    return folder / "study.yml"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write the simulated demo study.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=SEED)
    arguments = parser.parse_args()
    print(write(arguments.folder, seed=arguments.seed))
