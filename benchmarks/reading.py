"""Time and memory to read 1,000 samples × 20,000 features, beside pandas on the same file."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._measure import isolated, show

# layout, number format, delimiter, decimal mark
CASES = {
    "samples in rows": ("rows", ".7g", ",", "."),
    "samples in columns": ("columns", ".7g", "\t", "."),
    "rows, 17 digits": ("rows", ".17g", ",", "."),
    "rows, decimal commas": ("rows", ".7g", ";", ","),
}


def write(path: Path, case: str, samples: int, features: int) -> None:
    """Log-normal intensities, 5% of them NA. Fifty distinct lines are used in turn."""
    layout, form, delimiter, decimal = CASES[case]
    ids = [f"S{i:04}" for i in range(samples)]
    names = [f"M{100 + j / 16:.4f}T{j % 600}" for j in range(features)]
    corner, down, across = ("sample", ids, names) if layout == "rows" else ("feature", names, ids)
    rng = np.random.default_rng(1)
    values = rng.lognormal(10, 2, (50, len(across)))
    values[rng.random(values.shape) < 0.05] = np.nan
    lines = [
        delimiter.join(format(value, form) for value in row).replace("nan", "NA")
        for row in values.tolist()
    ]
    with path.open("w", encoding="utf-8") as file:
        file.write(delimiter.join([corner, *across]) + "\n")
        for i, name in enumerate(down):
            file.write(f"{name}{delimiter}{lines[i % 50].replace('.', decimal)}\n")


def read(path: Path, case: str, reader: str) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and the sum of the values."""
    import metabkit

    _, _, delimiter, decimal = CASES[case]
    wall, cpu = time.perf_counter(), time.process_time()
    if reader == "metabkit":
        table = metabkit.read(path).values
    else:
        table = pd.read_csv(path, sep=delimiter, decimal=decimal, index_col=0)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return wall, cpu, sum(float(np.nansum(column)) for _, column in table.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--features", type=int, default=20_000)
    size = parser.parse_args()
    numeric = size.samples * size.features * 8 / 1e6
    rows = []
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.csv")
            write(path, case, size.samples, size.features)
            (wall, cpu, total), peak = isolated(read, path, case, "metabkit")
            (peer, _, expected), peer_peak = isolated(read, path, case, "pandas")
            np.testing.assert_allclose(total, expected, rtol=1e-9)
            rows.append(
                {
                    "file": case,
                    "MB": path.stat().st_size / 1e6,
                    "seconds": wall,
                    "CPU seconds": cpu,
                    "× pandas time": wall / peer,
                    "peak MB": peak,
                    "× numeric size": peak / numeric,
                    "pandas peak MB": peer_peak,
                }
            )
    show(rows)


if __name__ == "__main__":
    main()
