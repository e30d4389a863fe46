"""Time and memory of the list of changes as the features grow, beside limma's paired test."""

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import isolated, show, timed
from benchmarks._planting import limma
from metabkit.core.timecourse import simulated_study


def study_of(features: int) -> mk.Study:
    """20 subjects at 6 times, with 2% of the values missing. A tenth of the features respond."""
    rng = np.random.default_rng(1)
    values = rng.normal(size=(20, 6, features)) + rng.normal(size=(20, 1, features))
    values += rng.normal(size=(20, 6, 3)) @ rng.normal(0, 0.4, (3, features))
    values[10:, 2:, : features // 10] += 2
    values[rng.random(values.shape) < 0.02] = np.nan
    series = pd.DataFrame(
        {"subject": np.arange(20).astype(str), "group": np.repeat(["a", "b"], 10)}
    )
    return simulated_study(values, series, range(6), title="Speed").replace(log_base=2.0)


def seconds(features: int) -> float:
    study = study_of(features)
    return timed(lambda: mk.changes.fit(study))[0]


def main() -> None:
    rows = []
    for features in (5000, 50_000):
        own, peak = isolated(seconds, features)
        rows.append({"features": f"{features:,}", "seconds": own, "peak MB": peak})
    study = study_of(5000)
    rows[0]["times limma's one test"] = rows[0]["seconds"] / timed(lambda: limma([study]))[0]
    show(rows)


if __name__ == "__main__":
    main()
