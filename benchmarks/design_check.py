"""How often the design check cautions a sound study, and how often it catches a spoilt one.

The peer is the usual look at a PCA, made into a rule: a column is suspect if one of the first five
components follows it and, unless it is a tissue, it also follows the groups or the times.
"""

import time

import numpy as np
import pandas as pd
from scipy import stats

import metabkit as mk

HARMLESS = "sound: cages within groups, with no effect"
FAULTS = {
    "batch is the group": "confounded",
    "batch is the time": "confounded",
    "batches 5:1 and 1:5": "imbalance",
    "one group is older": "imbalance",
    "cages within groups": "nested",
    "injections as samples": "replicates",
    "five tissues pooled": "pooled-factor",
}


def simulated(seed, fault=None, subjects=None, features=100):
    """Two groups at three times, with a true response, and effects of batch, age and cage.

    In a sound study the batches and cages hold both groups alike, and ages are drawn at random.
    """
    rng = np.random.default_rng(seed)
    n = subjects or int(rng.choice([6, 12]))
    group = np.repeat([0, 1], n)
    place = np.tile(np.arange(n), 2)
    people = pd.DataFrame({"subject": [f"P{i}" for i in range(2 * n)], "treated": group})
    people["Age"] = rng.normal(50 + 20 * group * (fault == "one group is older"), 10).round()
    people["Cage"] = place // 3
    if fault in (HARMLESS, "cages within groups"):
        people["Cage"] += n * group
    people["Batch"] = place % 2
    if fault == "batch is the group":
        people["Batch"] = group
    elif fault == "batches 5:1 and 1:5":
        people["Batch"] = (place % 6 == 0) ^ group
    table = people.merge(pd.DataFrame({"time": [0, 2, 6]}), how="cross")
    if fault == "batch is the time":
        table["Batch"] = table["time"]
    if fault == "five tissues pooled":
        table = table.merge(pd.DataFrame({"Material": list("vwxyz")}), how="cross")
    loadings = rng.normal(0, 0.3, (3, features))

    def correlated(rows, sd):
        return sd * (rng.normal(size=(rows, features)) + rng.normal(size=(rows, 3)) @ loadings)

    def effect(column, sd):
        codes = pd.factorize(table[column])[0]
        return correlated(codes.max() + 1, sd)[codes]

    logs = rng.uniform(8, 16, features) + correlated(len(table), 0.3) + effect("subject", 0.4)
    logs += effect("Batch", 0.4) + effect("Cage", 0 if fault == HARMLESS else 0.3)
    logs += np.outer(
        table["Age"] - 50, rng.normal(0, 0.08, features) * (rng.random(features) < 0.3)
    )
    logs[:, :6] += np.outer(table["treated"] * (table["time"] > 0), 2)
    if "Material" in table:
        logs += effect("Material", 1)
    table["group"] = np.where(table.pop("treated"), "treated", "control")
    table.index = [f"S{i:04}" for i in range(len(table))]
    if fault == "injections as samples":
        ids = [f"{row.subject}_{row.time}h_inj{k}" for row in table.itertuples() for k in (1, 2, 3)]
        table = table.loc[table.index.repeat(3), ["group", "time"]].set_axis(ids)
        logs = logs.repeat(3, axis=0) + correlated(len(table), 0.1)
    return table.join(pd.DataFrame(2**logs, table.index).add_prefix("m"))


def study_of(table):
    roles = {role: role for role in ("subject", "group", "time") if role in table}
    return mk.Study.from_frame(table, **roles)


def seen_in_pca(table):
    logs = np.log(table.filter(regex=r"^m\d"))
    scores = np.linalg.svd(stats.zscore(logs), full_matrices=False)[0][:, :5]
    people = table.drop_duplicates("subject") if "subject" in table else table
    for name in table.columns.intersection(["Batch", "Cage", "Material", "Age"]):
        column = table[name]
        if name == "Age":
            p = [stats.pearsonr(column, score).pvalue for score in scores.T]
            uneven = stats.f_oneway(*(ages for _, ages in people.groupby("group")[name])).pvalue
        else:
            p = stats.f_oneway(*(scores[column == level] for level in column.unique())).pvalue
            counts = pd.crosstab(people[name], people["group"]), pd.crosstab(column, table["time"])
            uneven = min(stats.chi2_contingency(c, correction=False).pvalue for c in counts)
        if min(p) < 0.01 and (uneven < 0.05 or name == "Material"):
            return True
    return False


def main():
    print("| Studies | Number | Design check | A look at the PCA |\n| --- | --- | --- | --- |")
    for fault, kind in {None: None, HARMLESS: None, **FAULTS}.items():
        tables = [simulated(1000 + seed, fault) for seed in range(50 if kind else 200)]
        kinds = [dict(study_of(table).doubts) for table in tables]
        ours = np.mean([kind in found if kind else bool(found) for found in kinds])
        peer = np.mean([seen_in_pca(table) for table in tables])
        print(f"| {fault or 'sound'} | {len(tables)} | {ours:.1%} | {peer:.1%} |", flush=True)
    for subjects, features in ((834, 500), (12, 50_000)):
        table = simulated(0, subjects=subjects, features=features)
        seconds = []
        for frame in (table, table.drop(columns=["Age", "Cage", "Batch"])):
            start = time.process_time()
            study_of(frame)
            seconds.append(time.process_time() - start)
        print(
            f"{len(table):,} × {features:,}: {seconds[0]:.2f} s; without its three columns, "
            f"{seconds[1]:.2f} s"
        )


if __name__ == "__main__":
    main()
