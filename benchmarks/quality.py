"""How many planted faults the first look names, and how many sound samples.

Faults are planted in the values as read, before preprocessing. The peer is the usual screen:
samples outside Hotelling's 95% ellipse on the first two principal components.
"""

import numpy as np
import pandas as pd
from scipy import stats

import metabkit as mk
from benchmarks._measure import shared, show
from metabkit.project.opening import Project
from metabkit.quality import flags, measures
from metabkit.quality.method import principal_components
from tests.quality.test_quality import named, simulate

SEEDS = range(8001, 8031)
# Study, swapped pairs, scaled samples, and their factor.
PLANS = [
    ("humet", 2, 2, 1 / 20),
    ("infants", 0, 1, 50),
    ("infants", 0, 1, 1 / 50),
    ("onion", 1, 1, 1 / 20),
    ("mtbls79", 2, 2, 1 / 5),
    ("seals", 1, 1, 1 / 5),
]


def plant(project: Project, pairs: int, scaled: int, factor: float, seed: int):
    """The preprocessed study, and what was done to each sample."""
    rng, raw = np.random.default_rng(seed), project.raw
    values, done = raw.values.copy(), pd.Series("untouched", raw.values.index)
    left = list(rng.permutation(raw.design.index))
    for _ in range(pairs):
        first = left.pop()
        second = next(s for s in left if raw.units[s] != raw.units[first])
        left.remove(second)
        values.loc[[first, second]] = values.loc[[second, first]].to_numpy()
        done[[first, second]] = "swapped"
    rows, settings = left[:scaled], project.settings.preprocess
    logs = values.loc[rows] + np.log2(factor)
    values.loc[rows] = logs if settings.logged == 2 else values.loc[rows] * factor
    done[rows] = "scaled"
    return mk.preprocess(raw.replace(values=values), settings=settings), done


def hotelling(study: mk.Study) -> pd.Series:
    scores = principal_components(measures.comparable_values(study)[0])[0][["PC1", "PC2"]]
    n = len(scores)
    limit = 2 * (n - 1) / (n - 2) * stats.f.ppf(0.95, 2, n - 2)
    return (scores**2 / scores.var()).sum(axis=1) > limit


def measure(name: str, pairs: int, scaled: int, factor: float) -> list[dict]:
    project, runs = Project.open(shared(f"studies/{name}.yml")), []
    for seed in SEEDS:
        study, done = plant(project, pairs, scaled, factor, seed)
        own = (
            flags.flag_samples(study, mk.quality.Settings()).samples.set_index("sample")["flag"]
            != ""
        )
        runs.append(pd.DataFrame({"done": done, "metabkit": own, "Hotelling": hotelling(study)}))
    table = pd.concat(runs).dropna().astype({"metabkit": float, "Hotelling": float})
    return [
        {"study": name, "factor": f"{factor:g}", "screen": screen}
        | {f"{done} named, %": share for done, share in shares.items()}
        for screen, shares in (100 * table.groupby("done").mean()).items()
    ]


def false_alarms() -> list[dict]:
    """The share of sound simulated studies with any flag, by how much their subjects differ."""
    return [
        {"subjects × times × features": f"{subjects} × {times} × {features}"}
        | {
            f"SD between ÷ within {between:g}: any flag, %": 100
            * np.mean(
                [bool(named(simulate(seed, between, subjects, times, features))) for seed in SEEDS]
            )
            for between in (0, 0.5, 1, 2)
        }
        for subjects, times, features in [(6, 3, 60), (6, 4, 15), (16, 5, 60)]
    ]


if __name__ == "__main__":
    show([row for plan in PLANS for row in measure(*plan)])
    show(false_alarms())
