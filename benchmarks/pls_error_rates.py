"""Whether the q-values of PLS selection keep their promise, in simulations and on real data.

Real studies are made null by shuffling group labels between subjects. A response is then added to
a tenth of their features, so that the false discovery rate is known on real noise.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import shared, show
from metabkit.core.timecourse import simulated_study
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.pls import algorithm, problems, significance
from metabkit.pls.problems import Problem

LEVEL = 0.05
PERMUTATIONS = 200
FEATURES = 400
REAL = ("onion", "infants", "seals", "humet")
Draw = Callable[[int], tuple[mk.Study, np.ndarray]]

SCENARIOS: dict[str, dict[str, Any]] = {
    "no effect": {"true": 0},
    "no effect, correlated": {"true": 0, "shared": 1},
    "no effect, sparse, 4 and 12 subjects": {"true": 0, "sparse": True, "sizes": (12, 4)},
    "no effect, trends and dropout": {"true": 0, "trend": 3, "dropout": True},
    "few, weak": {"true": 10, "effect": 2},
    "few, strong": {"true": 10, "effect": 5},
    "many, weak": {"true": 200, "effect": 1.5},
    "many, strong": {"true": 200, "effect": 5},
    "correlated": {"shared": 1},
    "sparse, 4 and 12 subjects": {"sparse": True, "sizes": (12, 4)},
    "trends and dropout": {"trend": 3, "dropout": True},
    "crossover of 7": {"crossover": True, "sizes": (7, 7)},
}


def noise_study(
    seed: int,
    *,
    true: int = 40,
    effect: float = 3,
    sizes: tuple[int, int] = (8, 8),
    shared: float = 0,
    trend: float = 0,
    sparse: bool = False,
    dropout: bool = False,
    crossover: bool = False,
) -> mk.Study:
    """Unit noise plus subject offsets. The first `true` features respond at the middle times."""
    rng = np.random.default_rng(seed)
    treated = np.repeat([False, True], sizes)
    subject = np.arange(len(treated)) % (sizes[0] if crossover else len(treated))
    shape = (len(treated), 4, FEATURES)
    offsets = rng.normal(size=(shape[0], 1, FEATURES)) * rng.lognormal(0, 0.5, FEATURES)
    values = rng.normal(size=shape) + offsets[subject]
    factors = rng.normal(size=(shape[0], 4, 3)) + rng.normal(size=(shape[0], 1, 3))
    values += shared * factors @ rng.normal(size=(3, FEATURES)) / np.sqrt(3)
    values += trend * rng.normal(size=(4, FEATURES)) * (rng.random(FEATURES) < 0.5)
    if sparse:  # a third of the features are skewed, and zero in most subjects
        present = rng.random((shape[0], 1, FEATURES)) < 0.15
        values[..., ::3] = (np.exp(values) * present)[..., ::3]
    values[treated, 1:3, :true] += effect * rng.choice([-1, 1], true)
    if dropout:  # only treated subjects leave
        values[treated & (rng.random(len(treated)) < 0.4), 2:] = np.nan
    series = pd.DataFrame({"subject": subject.astype(str), "group": np.where(treated, "b", "a")})
    return simulated_study(values, series, [0, 1, 2, 3], title="Noise")


def simulated(options: dict[str, Any]) -> Draw:
    def draw(seed: int) -> tuple[mk.Study, np.ndarray]:
        return noise_study(seed, **options), np.arange(FEATURES) < options.get("true", 40)

    return draw


def shuffled(study: mk.Study, share: float) -> Draw:
    """A real study's first comparison, relabelled, with a response in `share` of its features."""
    settings = mk.pls.Settings(permutations=19)
    real = problems.plan_comparisons(study, settings).each[0]
    measured = np.isfinite(real.values).any(axis=(0, 1))
    sd = np.zeros(len(measured))
    sd[measured] = np.nanstd(real.values[..., measured], axis=(0, 1))
    size = 5 / np.sqrt(len(real.treated))  # about as hard to find in every study

    def draw(seed: int) -> tuple[mk.Study, np.ndarray]:
        rng = np.random.default_rng([seed, 1])
        treated = rng.choice(Problem(real, 4, settings).relabel(rng).labels[1:])
        true = rng.random(len(sd)) < share
        response = np.outer(treated, real.responds)[..., None] * size * sd * true
        order = np.argsort(treated, kind="stable")  # the control comes first
        series = real.series.assign(group=np.where(treated, "b", "a")).iloc[order]
        values = (real.values + response)[order]
        return simulated_study(values, series.reset_index(), real.times, title="Shuffled"), true

    return draw


def q_values(problem: Problem, seed: int) -> np.ndarray:
    return significance.feature_tests(problem)[0]["q"]


def pooled_vip(problem: Problem, seed: int) -> np.ndarray:
    """The peer: squared VIP of two components against its pooled permutation null."""
    labels = problem.relabel(np.random.default_rng([seed, 2])).labels
    scaled = algorithm.standardize(problem.x, "slab")
    found = algorithm.extract(
        algorithm.gram(scaled), problem.y(labels), np.ones((1, len(scaled))), 2
    )
    shares = found.explained / found.explained.sum(axis=0)
    vip = np.einsum("abj,ab->bj", (found.duals @ scaled[:, 0]) ** 2, shares)
    below = np.searchsorted(np.sort(vip, axis=None), vip[0] * (1 - 1e-9))
    return benjamini_hochberg(1 - below / vip.size)


def rates(
    draw: Draw,
    model: int,
    repeats: int,
    test: Callable[[Problem, int], np.ndarray] = q_values,
    **options: Any,
) -> tuple[float, float, float]:
    """The false discovery rate, its standard error, and the recall (NaN with nothing to find)."""
    settings, false, recall = mk.pls.Settings(permutations=PERMUTATIONS, **options), [], []
    for seed in range(repeats):
        study, true = draw(seed)
        problem = Problem(problems.plan_comparisons(study, settings).each[0], model, settings)
        found = test(problem, seed) < LEVEL
        false.append(found[~true].sum() / max(found.sum(), 1))
        recall.append(found[true].mean() if true.any() else np.nan)
    return float(np.mean(false)), float(np.std(false) / np.sqrt(repeats)), float(np.mean(recall))


def whole_model(model: int, repeats: int) -> dict[str, Any]:
    """Complete fits on noise plus subject offsets."""
    fits = (
        mk.pls.fit(noise_study(seed, true=0), model=model, permutations=99, seed=seed)
        for seed in range(repeats)
    )
    table = pd.concat(
        fit.validation.assign(
            any=fit.selection["found"].any(), rule=fit.selection["selected"].sum()
        )
        for fit in fits
    )
    return {
        "model": model,
        "mean Q²": table["q2"].mean(),
        "mean AUC": table["auc"].mean(),
        "share with p ≤ 0.05": (table["p_permutation"] <= LEVEL).mean(),
        "share with any q < 0.05": table["any"].mean(),
        "selected by the published rule": table["rule"].mean(),
    }


def rows(draws: dict[str, Draw], repeats: int) -> Iterator[dict[str, str]]:
    tests = {f"model {model}": (model, q_values) for model in (1, 3, 4)}
    for name, draw in draws.items():
        row = {"data": name}
        for label, (model, test) in (tests | {"model 3, pooled VIP": (3, pooled_vip)}).items():
            false, _, recall = rates(draw, model, repeats, test)
            row[label] = f"{false:.3f}" + ("" if np.isnan(recall) else f" ({recall:.2f})")
        yield row


def main(repeats: int) -> None:
    print(f"Noise plus subject offsets, {FEATURES} features, {repeats} data sets:\n")
    show([whole_model(model, repeats) for model in (1, 2, 3, 4)])
    print(f"False discovery rate (recall) at q < {LEVEL}, {repeats} data sets each:\n")
    show(list(rows({name: simulated(options) for name, options in SCENARIOS.items()}, repeats)))
    draws = {}
    for name in REAL:
        study = mk.load(shared(f"studies/{name}.yml"))
        draws[f"{name}, shuffled"] = shuffled(study, 0)
        draws[f"{name}, shuffled, with a response"] = shuffled(study, 0.1)
    show(list(rows(draws, repeats)))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
