"""PLS's test of Q² where each sample is its own subject, and where values are censored.

The peer is the usual permutation test, which shuffles labels over all samples whatever their time.
The argument is the number of data sets.
"""

import dataclasses
import sys
from typing import Any

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import show
from metabkit.core.timecourse import simulated_study
from metabkit.inference.permutation import p_values
from metabkit.pls import problems, validation
from metabkit.pls.validation import folds

DESIGNS: dict[str, dict[str, Any]] = {
    "4 a group and time": {},
    "group sizes change with time": {"sizes": ((6, 5, 3, 2), (2, 3, 5, 6))},
    "30% censored": {"censored": 0.3},
}


def destructive_study(
    seed: int,
    *,
    effect: float = 0,
    trend: float = 1,
    sizes: tuple[tuple[int, ...], ...] = ((4, 4, 4, 4), (4, 4, 4, 4)),
    censored: float = 0,
    features: int = 100,
) -> mk.Study:
    """Unit noise and a trend that the groups share. A tenth of the features respond in "b"."""
    rng, (groups, times) = np.random.default_rng(seed), np.shape(sizes)
    group, time = np.divmod(np.repeat(np.arange(groups * times), np.ravel(sizes)), times)
    samples = rng.normal(size=(len(time), features))
    samples += trend * np.outer(time - time.mean(), rng.normal(size=features))
    samples[(group == 1) & np.isin(time, [1, 2]), : features // 10] += effect
    values = np.full((len(time), times, features), np.nan)
    values[np.arange(len(time)), time] = samples
    series = pd.DataFrame(
        {"subject": [f"P{i:02}" for i in range(len(time))], "group": np.array(["a", "b"])[group]}
    )
    limits = np.quantile(samples, censored, axis=0) if censored else None
    return simulated_study(values, series, range(times), title="Plants", limits=limits)


def model_p(study: mk.Study, model: int, seed: int, *, freely: bool = False) -> float:
    """p of Q² from 99 permutations, within times or else `freely`."""
    settings = mk.pls.Settings(model=model, permutations=99, folds=8, max_components=3)
    (comparison,) = problems.plan_comparisons(study, settings).each
    if freely:
        comparison = dataclasses.replace(comparison, blocks=0 * comparison.blocks)
    problem, rng = problems.Problem(comparison, model, settings), np.random.default_rng(seed)
    fold_of = folds(problem.units, settings.folds, rng)
    return float(
        p_values(validation.cross_validate(problem, problem.relabel(rng).labels, fold_of, int).q2)
    )


def main(sets: int) -> None:
    rows = []
    for name, options in DESIGNS.items():
        # What is null and what is real differs in model 2, which asks about time.
        cases = [
            ("1", 1, False, {}, {"effect": 3}),
            ("1, shuffled freely", 1, True, {}, {"effect": 3}),
            ("3", 3, False, {}, {"effect": 2}),
            ("3, shuffled freely", 3, True, {}, {"effect": 2}),
            ("2", 2, False, {"trend": 0}, {"trend": 0, "effect": 3}),
        ]
        for label, model, freely, *truths in cases:
            null, power = (
                np.mean(
                    [
                        model_p(destructive_study(s, **options, **truth), model, s, freely=freely)
                        <= 0.05
                        for s in range(n)
                    ]
                )
                for truth, n in zip(truths, (sets, sets // 4), strict=True)
            )
            rows.append({"design": name, "model": label, "null: p ≤ 0.05": null, "power": power})
    show(rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
