"""Error rates of changes, iCARH, DPPCA and PLS on values from which a confounder was removed.

Each design has 16 series at 4 times and a confounder with a large effect on every feature. Without
a response, any finding is false. With one, the recall shows what allowing for the confounder costs.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import show
from benchmarks._planting import listed
from benchmarks.pls_error_rates import FEATURES, LEVEL, PERMUTATIONS, noise_study, q_values
from metabkit.core.timecourse import arrange
from metabkit.dppca import trends
from metabkit.normalize.method import normalized_study
from metabkit.pls import problems

RESPONDING = 40
ICARH_FEATURES = 60
SHORT = {"chains": 1, "draws": 60, "warmup": 60, "extensions": 0, "permutations": 499}

_SERIES, _TIME = np.divmod(np.arange(64), 4)
_TREATED, _PLACE = np.divmod(_SERIES, 8)


def _mostly(levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(len(levels)) < 0.7, levels, rng.permutation(levels))


# The term's role, and its value in each sample. Whole numbers are labels.
DESIGNS: dict[str, tuple[str, Callable[[np.random.Generator], np.ndarray]]] = {
    "none": ("", lambda rng: np.zeros(64)),
    "2 batches of subjects, 4:4": ("fixed", lambda rng: _PLACE % 2),
    "8 batches of subjects, 1:1": ("fixed", lambda rng: _PLACE),
    "2 batches of subjects, 7:1": ("fixed", lambda rng: _TREATED ^ (_PLACE < 1)),
    "age, 1 SD higher in one group": ("fixed", lambda rng: rng.normal(size=16)[_SERIES] + _TREATED),
    "6 batches of samples, at random": ("random", lambda rng: rng.permutation(64) % 6),
    "batches that follow the groups": ("random", lambda rng: _mostly(_SERIES // 4, rng)),
    "the same, with dropout and gaps": ("random", lambda rng: _mostly(_SERIES // 4, rng)),
    "batches that follow the times": ("random", lambda rng: _mostly(_TIME, rng)),
    "crossover, batches that follow the arms": ("fixed", lambda rng: _mostly(_TREATED, rng)),
    "cages of 2 within the groups": ("random", lambda rng: _SERIES // 2),
}


def normalized_noise(name: str, seed: int, true: int = 0) -> mk.Study:
    """A study of this design after normalization. Its first `true` features respond."""
    role, confounder = DESIGNS[name]
    rng = np.random.default_rng([seed, 4])
    untidy = {"dropout": True, "shared": 1} if "dropout" in name else {}
    study = noise_study(seed, true=true, crossover="crossover" in name, **untidy)
    if untidy:
        gaps = rng.random(study.values.shape) < 0.1
        study = study.replace(values=study.values.mask(gaps))
    subject, group, time = (study.samples[column] for column in ("subject", "group", "time"))
    term = confounder(rng)[32 * (group == "b") + 4 * (subject.astype(int) % 8) + time.astype(int)]
    if term.dtype.kind == "f":
        shifts = np.outer(term, rng.normal(0, 2, FEATURES))
    else:
        shifts, term = rng.normal(0, 2, (term.max() + 1, FEATURES))[term], [f"L{i}" for i in term]
    samples = study.samples.assign(confounder=term)
    study = study.replace(values=study.values + shifts, samples=samples, log_base=2.0)
    return normalized_study(
        study, mk.normalize.Settings(**({role: ["confounder"]} if role else {}))
    )


def _pls(model: int) -> Callable[[mk.Study, int], np.ndarray]:
    def test(study: mk.Study, seed: int) -> np.ndarray:
        settings = mk.pls.Settings(permutations=PERMUTATIONS)
        problem = problems.Problem(
            problems.plan_comparisons(study, settings)[0][0], model, settings
        )
        return q_values(problem, seed)

    return test


def _whole_model(study: mk.Study, seed: int) -> np.ndarray:
    """As the report has it, skill is claimed only with a positive Q²."""
    table = mk.pls.fit(study, permutations=99, resamples=10, seed=seed).validation
    return table["p_permutation"].where(table["q2"] > 0, 1).to_numpy()


def _dppca(table: Callable[..., pd.DataFrame]) -> Callable[[mk.Study, int], np.ndarray]:
    def test(study: mk.Study, seed: int) -> np.ndarray:
        found = table(arrange(study, "DPPCA"))
        return found.groupby("feature")["q"].min().to_numpy()

    return test


def _icarh(study: mk.Study, seed: int) -> np.ndarray:
    part = study.select(features=study.values.columns[:ICARH_FEATURES])
    return mk.icarh.fit(part, treatment_start=1, seed=seed, **SHORT).treatment["q"].to_numpy()


def _changes(study: mk.Study, seed: int) -> np.ndarray:
    """Under any question."""
    return listed(study).groupby("feature")["q"].min().to_numpy()


TESTS = {
    "changes": _changes,
    **{f"PLS {model}": _pls(model) for model in (1, 2, 3, 4)},
    "PLS Q²": _whole_model,
    "DPPCA time": _dppca(partial(trends.trend_table, settings=mk.dppca.Settings())),
    "DPPCA groups": _dppca(trends.comparison_table),
    "iCARH": _icarh,
}


def rates(
    name: str, tests: list[str], repeats: int, true: int = 0, first_seed: int = 0
) -> dict[str, float]:
    """The share of data sets with any finding or, if `true` features respond, their recall."""
    outcomes = []
    for seed in range(first_seed, first_seed + repeats):
        study = normalized_noise(name, seed, true)
        found = [TESTS[test](study, seed) < LEVEL for test in tests]
        outcomes.append([own[:true].mean() if true else own.any() for own in found])
    return dict(zip(tests, np.mean(outcomes, axis=0).tolist(), strict=True))


def _table(repeats: int, true: int) -> None:
    os.environ.update(METABKIT_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        rows = pool.map(partial(rates, tests=list(TESTS), repeats=repeats, true=true), DESIGNS)
        show([{"confounder": name, **row} for name, row in zip(DESIGNS, rows, strict=True)])


def main(repeats: int) -> None:
    print(f"Share of {repeats} null data sets with any q < {LEVEL}:\n")
    _table(repeats, 0)
    print(f"Recall of {RESPONDING} responding features, over 5 data sets:\n")
    _table(5, RESPONDING)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
