"""How many planted responses each list finds, and how much of it is false, beside limma.

The subjects of a public study are split at random, and a tenth of the features get a response in
one half.

    python -m benchmarks.planted [studies | designs | analyses] [data sets] [null data sets]
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

import metabkit as mk
from benchmarks._measure import show
from benchmarks._planting import SOURCES, Scenario, calibrated, limma, listed
from metabkit.core.timecourse import arrange
from metabkit.dppca.trends import comparison_table

LEVEL = 0.05
FIRST_SEED = 5000
DEVELOPED_ON = ("HuMet ogtt", "seals", "infants")  # with seeds under 1,000
SHORT = {"chains": 1, "draws": 60, "warmup": 60, "extensions": 0}
SIZES = [((7, 7), 6), ((4, 4), 5), ((3, 3), 6), ((7, 7), 2), ((12, 12), 6)]
DESIGNS = [
    *(
        Scenario("HuMet oltt", (7, 7), 5, kind)
        for kind in ("batches", "crossover", "in concert", "dose", "dose per visit")
    ),
    Scenario("HuMet oltt", (10, 4), 5, "unequal spread"),
    Scenario("onion", (8, 4), 4, "unequal spread"),
    Scenario("HuMet oltt", (7, 7), 7, "own times"),
    Scenario("simulated", (10, 10), 8, "own times"),
    Scenario("HuMet sld", (3, 3), 5, "destructive"),
    Scenario("HuMet sld", (6, 6), 4, "destructive"),
    Scenario("onion", (6, 6), 4, "crossed factors"),
    Scenario("HuMet sld", (3, 3), 5, "one group"),
    Scenario("HuMet sld", (7, 7), 1),
    Scenario("HuMet sld", (7, 7), 1, "crossover"),
    *(
        Scenario(source, sizes, 5, kind)
        for kind in ("censored", "random gaps", "limits by batch")
        for source, sizes in (("HuMet oltt", (7, 7)), ("onion", (6, 6)))
    ),
]

# From a study, its scenario and a seed to a table with the columns feature and q.
Method = Callable[[mk.Study, Scenario, int], pd.DataFrame]


def changes(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    tests = listed(study)
    return tests[tests["question"] == scenario.question]


def normalize(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    effects = mk.normalize.fit(study, seed=seed).effects
    return effects[effects["effect"] == "group × time"].rename(columns={"q_mixed": "q"})


def dppca(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    return comparison_table(arrange(study, "DPPCA"))


def pls(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    return mk.pls.fit(study, permutations=200, resamples=10, seed=seed).selection


def icarh(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    return mk.icarh.fit(study, treatment_start=study.times[1], seed=seed, **SHORT).treatment


def measure(scenario: Scenario, methods: list[Method], planted: int, null: int) -> pd.DataFrame:
    """By list: recall, the false share, and the share of null data sets with a finding."""
    size, rows = calibrated(scenario), []
    drawn = [scenario.draw(FIRST_SEED + i, size * (i < planted)) for i in range(planted + null)]
    peers = limma([study for study, _ in drawn], [scenario.peer])
    for seed, ((study, true), peer) in enumerate(zip(drawn, peers, strict=True)):
        features, true = study.values.columns, pd.Series(true, study.raw.values.columns)
        answers = {"limma": peer.iloc[:, 0].set_axis(features)}
        for method in methods:
            answers[method.__name__] = method(study, scenario, seed).groupby("feature")["q"].min()
        for name, q in answers.items():
            found = q.reindex(true.index) < LEVEL
            scores = {"null": float(found.any())}
            if true.any():
                scores = {
                    "recall": found[true].mean(),
                    "false": found[~true].sum() / max(found.sum(), 1),
                }
            rows.append({"list": name, **scores})
    return pd.DataFrame(rows).groupby("list", sort=False).mean()


def table(scenarios: list[Scenario], methods: list[Method], planted: int, null: int) -> None:
    os.environ.update(METABKIT_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = list(
            pool.map(partial(measure, methods=methods, planted=planted, null=null), scenarios)
        )

    def row(name: str, scores: pd.DataFrame) -> dict[str, str]:
        cells = (" / ".join(f"{x:.0%}" for x in own) for own in scores.to_numpy())
        return {"Noise and design": name, **dict(zip(scores.index, cells, strict=True))}

    def mean(parts: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(parts).groupby(level=0, sort=False).mean()

    names = [f"{s.sizes[0]}+{s.sizes[1]}, {s.times} times {s.kind}".strip() for s in scenarios]
    rows = [row(f"{s.source}: {n}", r) for s, n, r in zip(scenarios, names, results, strict=True)]
    if not any(scenario.kind for scenario in scenarios):
        sources = [scenario.source for scenario in scenarios]
        used = ["developed on" if source in DEVELOPED_ON else "held out" for source in sources]
        for labels in (names, sources, used):
            for label in dict.fromkeys(labels):
                alike = [r for own, r in zip(labels, results, strict=True) if own == label]
                rows.append(row(f"Mean of {label}", mean(alike)))
        rows.append(row("Mean", mean(results)))
    print(
        f"Recall / false share in {planted} data sets / null data sets of {null} with a finding\n"
    )
    show(rows)


def main(parts: list[str], planted: int = 20, null: int = 40) -> None:
    studies = [Scenario(source, *design) for source in SOURCES for design in SIZES]
    studies = [scenario for scenario in studies if scenario.possible]
    if "studies" in parts:
        table(studies, [changes], planted, null)
    if "designs" in parts:
        table(DESIGNS, [changes], planted, null)
    if "analyses" in parts:
        some = [s for s in studies if s.source == "HuMet oltt" or s.sizes[0] == 12]
        table(some, [changes, normalize, dppca, pls, icarh], planted // 2, null // 2)


if __name__ == "__main__":
    main(sys.argv[1:2] or ["studies", "designs", "analyses"], *map(int, sys.argv[2:]))
