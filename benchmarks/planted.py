"""How many planted responses each list finds, and how much of it is false, beside limma.

The subjects of a public study are split at random, and some features get a response in one half.

    python -m benchmarks.planted [regimes | noise | parts | designs | analyses] [sets] [null sets]
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from unittest.mock import patch

import pandas as pd

import metabkit as mk
from benchmarks._measure import show
from benchmarks._planting import SOURCES, Scenario, calibrated, limma, listed
from metabkit.core.timecourse import arrange
from metabkit.dppca.trends import comparison_table
from metabkit.inference import constants

LEVEL = 0.05
FIRST_SEED = 6000
DEVELOPED_ON = ("HuMet ogtt", "seals", "infants", "onion")  # with seeds under 1,000
SHORT = {"chains": 1, "draws": 60, "warmup": 60, "extensions": 0}
SIZES = [((7, 7), 6), ((4, 4), 5), ((3, 3), 6), ((7, 7), 2), ((12, 12), 6)]
DESIGNS = [
    *(
        Scenario("HuMet oltt", (7, 7), 5, kind)
        for kind in ("batches", "crossover", "dose", "dose per visit")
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

PARTS = {
    "latent factors": {"MOST_FACTORS": 0},
    "learnt shapes": {"SHAPE_PRIOR": 1e9},
    "first shape alone": {"MANY": 1e9},
    "moderation": {"MOST_PRIOR_DF": 0.01},
    "limit on the prior": {"MOST_PRIOR_DF": 1000},
    "floor on variances": {"LEAST_OWN_VARIANCE": 0},
}

# From a study, its scenario and a seed to a table with the columns feature and q.
Method = Callable[[mk.Study, Scenario, int], pd.DataFrame]


def changes(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    tests = listed(study)
    asked = ["difference", "response"] if scenario.question == "difference" else [scenario.question]
    return tests[tests["question"].isin(asked)]


def without(study: mk.Study, scenario: Scenario, seed: int, *, part: str) -> pd.DataFrame:
    """The list with one part of the engine switched off."""
    with patch.multiple(constants, **PARTS[part]):
        return changes(study, scenario, seed)


def normalize(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    effects = mk.normalize.fit(study, seed=seed).effects
    return effects[effects["effect"] == "group × time"].rename(columns={"q_mixed": "q"})


def dppca(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    return comparison_table(arrange(study, "DPPCA"))


def pls(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    return mk.pls.fit(study, permutations=200, resamples=10, seed=seed).selection


def icarh(study: mk.Study, scenario: Scenario, seed: int) -> pd.DataFrame:
    return mk.icarh.fit(study, treatment_start=study.times[1], seed=seed, **SHORT).treatment


def measure(
    scenario: Scenario, methods: dict[str, Method], planted: int, null: int, peer: bool = True
) -> pd.DataFrame:
    """By list: recall, the false share, and the share of null data sets with a finding.

    limma is taken in whichever of its two forms has the higher recall here.
    """
    size = calibrated(scenario)
    null = null if scenario.regime in ("sparse", "unequal") else 0  # the others' nulls are sparse's
    drawn = [scenario.draw(FIRST_SEED + i, size * (i < planted)) for i in range(planted + null)]
    forms = list(dict.fromkeys([scenario.peer, "all"]))
    peers = limma([study for study, _ in drawn], forms) if peer else [pd.DataFrame()] * len(drawn)
    rows = []
    for seed, ((study, true), by_form) in enumerate(zip(drawn, peers, strict=True)):
        true = pd.Series(true, study.raw.values.columns)
        answers = {form: q.set_axis(study.values.columns) for form, q in by_form.items()}
        for name, method in methods.items():
            answers[name] = method(study, scenario, seed).groupby("feature")["q"].min()
        for name, q in answers.items():
            found = q.reindex(true.index) < LEVEL
            scores = {"null": float(found.any())}
            if true.any():
                false = found[~true].sum() / max(found.sum(), 1)
                scores = {"recall": found[true].mean(), "false": false}
            rows.append({"list": name, **scores})
    means = pd.DataFrame(rows).groupby("list", sort=False).mean()
    if not peer:
        return means
    best = means.loc[forms, "recall"].idxmax()
    return means.loc[[best, *methods]].rename({best: "limma"})


def table(
    scenarios: list[Scenario], labels: list[Callable[[Scenario], str]], **arguments: object
) -> None:
    """For each of `labels`, a row per value: the mean of the scenarios that have it."""
    os.environ.update(METABKIT_THREADS="1", OPENBLAS_NUM_THREADS="1")
    scenarios = [scenario for scenario in scenarios if scenario.possible]
    workers = int(os.environ.get("BENCHMARK_WORKERS", os.cpu_count() or 1))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(partial(measure, **arguments), scenarios))
    rows = []
    for label in labels:
        for name in dict.fromkeys(map(label, scenarios)):
            alike = [r for s, r in zip(scenarios, results, strict=True) if label(s) == name]
            means = pd.concat(alike).groupby(level=0, sort=False).mean()
            cells = {
                method: " / ".join(f"{x:.1%}" for x in scores.dropna())
                for method, scores in means.iterrows()
            }
            rows.append({"Setting": name, **cells})
    print("Recall / false share / null data sets with a finding\n")
    show(rows)


def design(scenario: Scenario) -> str:
    return f"{'+'.join(map(str, scenario.sizes))}, {scenario.times} times {scenario.kind}".strip()


def regimes(sources: list[str]) -> list[Scenario]:
    even = product(["sparse", "together", "dense"], sources, SIZES)
    scenarios = [Scenario(source, *size, regime=regime) for regime, source, size in even]
    return scenarios + [Scenario(source, (8, 4), 5, regime="unequal") for source in sources]


def main(parts: list[str], planted: int = 20, null: int = 40) -> None:
    counts = {"planted": planted, "null": null}
    ours = {"metabkit": changes}
    held_out = [source for source in SOURCES if source not in DEVELOPED_ON]
    if "regimes" in parts:
        labels = [
            lambda s: s.regime,
            lambda s: f"{s.regime}, {'3+3' if 3 in s.sizes else 'larger'}",
        ]
        table(regimes(held_out), labels, methods=ours, **counts)
    if "noise" in parts:
        scenarios = [s for s in regimes(list(DEVELOPED_ON)) if s.regime in ("sparse", "together")]
        table(scenarios, [lambda s: s.source], methods=ours, **counts)
    if "parts" in parts:
        methods = ours | {f"no {part}": partial(without, part=part) for part in PARTS}
        scenarios = [s for s in regimes(held_out) if s.regime != "dense"]
        table(scenarios, [lambda s: s.regime], methods=methods, peer=False, **counts)
    if "designs" in parts:
        table(DESIGNS, [lambda s: f"{s.source}: {design(s)}"], methods=ours, **counts)
    if "analyses" in parts:
        scenarios = [Scenario("HuMet oltt", *size) for size in SIZES]
        scenarios.append(Scenario("infants", *SIZES[-1]))
        methods = {method.__name__: method for method in (changes, normalize, dppca, pls, icarh)}
        table(scenarios, [lambda s: "Mean"], methods=methods, **counts)


if __name__ == "__main__":
    main(
        sys.argv[1:2] or ["regimes", "noise", "parts", "designs", "analyses"],
        *map(int, sys.argv[2:]),
    )
