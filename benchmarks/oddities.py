"""How often the check for annotation among the measurements is right and wrong.

Simulated tables have samples in columns and no design, which leaves the check the least to go on.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from metabkit.io.layouts.table import ReadRequest
from metabkit.io.reader import read_data
from metabkit.io.settings import DataSettings

TABLES = 200
ANNOTATIONS = {
    "nothing": None,
    "a constant": lambda rng, values: np.full(len(values), 100),
    "a rising id": lambda rng, values: 5000 + rng.integers(1, 9, len(values)).cumsum(),
    "a retention time": lambda rng, values: rng.uniform(1, 15, len(values)),
    "a mass": lambda rng, values: rng.uniform(80, 900, len(values)),
    "the maximum": lambda rng, values: np.nanmax(values, axis=1, initial=0),
}


def simulate(rng: np.random.Generator) -> np.ndarray:
    """6 to 40 samples of 8 to 300 features, as concentrations or areas, with a strong effect."""
    samples, features = rng.integers(6, 41), int(np.exp(rng.uniform(np.log(8), np.log(300))))
    logs = rng.normal(rng.choice([2, 12]), 2, (features, 1)) + rng.normal(0, 0.3, samples)
    logs += rng.normal(0, rng.uniform(0.2, 1), logs.shape)
    logs[:, samples // 2 :] += rng.normal(0, 2, (features, 1)) * (rng.random((features, 1)) < 0.3)
    return np.where(logs < np.quantile(logs, rng.uniform(0, 0.3)), np.nan, np.exp(logs))


def main() -> None:
    """Print the share of tables with a caution: the planted column's, or any without one."""
    request = ReadRequest(DataSettings.parse({"data": "table.csv"}))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, annotation in ANNOTATIONS.items():
            rng, hits = np.random.default_rng(1), 0
            for _ in range(TABLES):
                values = simulate(rng)
                frame = pd.DataFrame(values).add_prefix("S").add_prefix("met", axis=0)
                if annotation is not None:
                    frame.insert(0, "Zork", annotation(rng, values))
                frame.round(3).rename_axis("Compound").to_csv(path)
                said = [text for _, text in read_data(path, request).cautions]
                hits += any(annotation is None or '"Zork"' in text for text in said)
            print(f"{name:>18} among the samples: caution in {hits / TABLES:.1%}")


if __name__ == "__main__":
    main()
