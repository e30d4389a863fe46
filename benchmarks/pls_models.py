"""The five PLS models on simulated studies, as one property of the study varies at a time."""

import sys
from typing import Any

import pandas as pd

import metabkit as mk
from benchmarks._measure import show

# Around the simulator's defaults: 10 subjects a group, 3,000 features of which 80 discriminate,
# between 0.3, within 0.2, and four times.
VARIED: dict[str, list[Any]] = {
    "subjects": [6, 8, 12],
    "features": [1000, 5000, 7000],
    "between": [0.1, 0.5, 0.7],
    "within": [0.1, 0.3, 0.4],
    "times": [(0, 2, 24), (0, 2, 4, 6, 24), (0, 1, 2, 4, 6, 24)],
}
MODELS = [1, 2, 3, 4, 5]


def mean_scores(repeats: int, **design: Any) -> pd.DataFrame:
    """`Simulation.score`, averaged over data sets and indexed by rule and model."""
    scores = []
    for seed in range(repeats):
        simulation = mk.pls.simulate(seed=seed, **design)
        fit = mk.pls.fit(simulation.study, model=MODELS, folds=5, permutations=100, seed=seed)
        scores.append(simulation.score(fit))
    return pd.concat(scores).groupby(["rule", "model"]).mean()


def main(repeats: int) -> None:
    results = {"default": mean_scores(repeats)}
    print(f"Means of {repeats} data sets at the defaults:\n")
    show(results["default"].reset_index().to_dict("records"))
    for name, values in VARIED.items():
        for value in values:
            label = f"{name} {len(value) if name == 'times' else value}"
            results[label] = mean_scores(repeats, **{name: value})
    for rule, title in (("vip", "the published rule"), ("q", "q < 0.05")):
        print(f"Recall / precision of {title}:\n")
        show(
            [
                {"study": label}
                | {
                    f"model {row.Index}": f"{row.recall:.2f} / {row.precision:.2f}"
                    for row in table.loc[rule].itertuples()
                }
                for label, table in results.items()
            ]
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
