"""Planted shapes recovered as patterns, and predicted power against measured, on real noise."""

import sys

import numpy as np
import pandas as pd
from scipy.special import comb

import metabkit as mk
from benchmarks._measure import show
from benchmarks._planting import Scenario
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.fdr import benjamini_hochberg

SHAPES = np.array([[0, 1, 0.4, 0, 0], [0, 1, 1, 1, 1], [0, 0, 0, -0.4, -1], [0, 0, 0.2, 0.6, 1]])


def with_responses(study: mk.Study, responses: np.ndarray) -> mk.Study:
    """The study with features × times added to the first features of its second group."""
    time = pd.Index(study.times).get_indexer(study.design["time"])
    values = study.values.copy()
    values.iloc[:, : len(responses)] += (
        responses[:, time] * (study.design["group"] == "b").to_numpy()
    ).T
    return study.replace(values=values)


def adjusted_rand(a: np.ndarray, b: np.ndarray) -> float:
    """Hubert and Arabie's index."""
    table = pd.crosstab(a, b).to_numpy()
    both, rows, columns = (comb(x, 2).sum() for x in (table, table.sum(1), table.sum(0)))
    chance = rows * columns / comb(len(a), 2)
    return (both - chance) / ((rows + columns) / 2 - chance)


def patterns(source: str, shapes: int, seeds: range) -> dict[str, object]:
    """In 7 + 7 subjects, 60 of up to 300 features respond by 2.5 to 5 SDs within subjects."""
    scores, numbers, listed = [], [], []
    for seed in seeds:
        study, rng = Scenario(source, (7, 7), 5).draw(seed, 0)[0], np.random.default_rng(seed)
        left = study.values - study.values.groupby(study.design["time"]).transform("mean")
        sd = np.sqrt(left.groupby(study.design["subject"]).var().mean()).to_numpy()
        truth = np.resize(rng.permutation(len(SHAPES))[:shapes], min(60, len(sd) // 2))
        courses = SHAPES if len(study.times) == 5 else SHAPES[:, [0, 1, 3, 4]]
        sizes = rng.uniform(2.5, 5, len(truth)) * sd[: len(truth)]
        fit = mk.changes.fit(with_responses(study, courses[truth] * sizes[:, None]))
        own = fit.features.set_index("feature").loc[study.values.columns[: len(truth)]]
        found = (own["kind"] == "response").to_numpy()
        labels = own["pattern"].fillna("none").to_numpy()[found]
        scores.append(adjusted_rand(truth[found], labels) if shapes > 1 else np.nan)
        numbers.append(fit.patterns["pattern"].nunique())
        listed.append(found.mean())
    row = {"Noise": source, "Shapes": shapes, "Listed as responses": np.mean(listed)}
    return row | {"Adjusted Rand": np.mean(scores), "Patterns": " ".join(map(str, numbers))}


def simulated(subjects: int, seed: int) -> mk.Study:
    """200 features at 5 times, with unequal SDs, levels of subjects and three shared factors."""
    rng, own = np.random.default_rng([seed, subjects]), np.random.default_rng(0)
    sd, loadings = own.lognormal(-1, 0.4, 200), own.normal(0, 0.35, (3, 200))
    cube = rng.normal(size=(2 * subjects, 5, 200)) + rng.normal(size=(2 * subjects, 1, 200))
    cube += rng.normal(size=(2 * subjects, 5, 3)) @ loadings
    subject, time = np.indices(cube.shape[:2]).reshape(2, -1)
    group = np.where(subject < subjects, "a", "b")
    samples = pd.DataFrame({"subject": subject.astype(str), "group": group, "time": time * 1.0})
    samples = samples.rename(index="s{}".format)
    values = pd.DataFrame((cube * sd).reshape(-1, 200), samples.index).add_prefix("m")
    values = values.iloc[:, rng.permutation(200)]
    return mk.Study(values, samples, pd.DataFrame(index=values.columns), control="a", log_base=2.0)


def measured(subjects: int, fold: float, seeds: range) -> float:
    """The share found of a tenth of the features, with a lasting response up or down."""
    found = []
    for seed in seeds:
        responses = np.outer(np.resize([1, -1], 20) * np.log2(fold), SHAPES[1])
        study = with_responses(simulated(subjects, seed), responses)
        engine = FeatureTests.of(Design.of(study), study.values.to_numpy())
        found.append(benjamini_hochberg(engine.test(engine.ask.difference([0, 1])).p)[:20] < 0.05)
    return float(np.mean(found))


def main(runs: int = 4) -> None:
    """Patterns, then power from pilots of 8 + 8 and 4 + 4."""
    seeds = range(3000, 3000 + runs)
    show([patterns(source, k, seeds) for source in ("HuMet oltt", "infants") for k in (1, 4)])
    pilots = {n: [mk.changes.fit(simulated(n, seed)) for seed in seeds] for n in (8, 4)}
    rows = []
    for subjects, fold in [(8, 1.3), (8, 1.5), (8, 1.8), (20, 1.2), (20, 1.3), (20, 1.5)]:
        truth = measured(subjects, fold, range(2000, 2000 + 2 * runs))
        row = {"Subjects": subjects, "Fold change": fold, "Measured": truth}
        for n, fits in pilots.items():
            row[f"From {n} + {n}"] = np.mean([fit.power(subjects, fold) for fit in fits])
        rows.append(row)
    show(rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
