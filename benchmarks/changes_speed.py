"""Time and memory of the list of changes as a study grows, beside limma's duplicateCorrelation."""

import subprocess

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import isolated, show, timed
from benchmarks._planting import limma
from metabkit.core.timecourse import simulated_study

# Subjects, times, features, and whether there are covariates and missing values.
SIZES = [
    (20, 5, 5000, False),
    (20, 5, 50_000, False),
    (100, 5, 300, False),
    (1000, 5, 300, False),
    (100, 5, 300, True),
    (1000, 5, 300, True),
    (20, 5, 300, False),
    (20, 50, 300, False),
]
BESIDE_LIMMA = [(20, 5, 5000, False), (1000, 5, 300, False)]


def study_of(subjects: int, times: int, features: int, untidy: bool = False) -> mk.Study:
    """Two groups with correlated features, of which a tenth respond. `untidy` has 10% missing."""
    rng = np.random.default_rng(1)
    values = rng.normal(size=(subjects, times, features)) + rng.normal(size=(subjects, 1, features))
    values += rng.normal(size=(subjects, times, 3)) @ rng.normal(0, 0.4, (3, features))
    values[subjects // 2 :, times // 2 :, : features // 10] += 2
    values[rng.random(values.shape) < 0.1 * untidy] = np.nan
    series = pd.DataFrame({"subject": np.arange(subjects).astype(str)})
    series["group"] = np.repeat(["a", "b"], subjects // 2)
    study = simulated_study(values, series, range(times), title="Speed")
    subject = study.samples["subject"].astype(int)
    samples = study.samples.assign(Age=rng.normal(50, 10, subjects)[subject], Sex=subject % 2)
    return mk.preprocess(study.replace(samples=samples), logged=2)


def seconds(subjects: int, times: int, features: int, untidy: bool) -> float:
    covariates = ["Age", "Sex"] if untidy else []
    mk.changes.fit(study_of(6, 3, 20))  # so that imports are not timed
    study = study_of(subjects, times, features, untidy)
    return timed(lambda: mk.changes.fit(study, covariates=covariates))[0]


def main() -> None:
    rows = []
    for size in SIZES:
        taken, peak = isolated(seconds, *size)
        row = dict(zip(("subjects", "times", "features", "untidy"), size, strict=True))
        row |= {"seconds": taken, "peak MB": peak, "limma's time over ours": ""}
        if size in BESIDE_LIMMA:
            study = study_of(*size)
            row["limma's time over ours"] = limma_seconds(study, taken)
        rows.append(row)
    show(rows)


def limma_seconds(study: mk.Study, ours: float) -> str:
    """As a ratio. limma is stopped once it has taken ten times as long."""
    try:
        taken = timed(lambda: limma([study], ["all features"], timeout=10 * ours))[0]
    except subprocess.TimeoutExpired:
        return "over 10"
    return f"{taken / ours:.1f}"


if __name__ == "__main__":
    main()
