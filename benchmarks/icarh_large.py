"""iCARH on 5,000 features against release 0.2.0, taking turns. About ten minutes a turn.

Usage: ``python -m benchmarks.icarh_large [--turns N] [--omics N] [--features N]``.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks._measure import show
from benchmarks.whole_runs import ROOT, unpack

SIZE = {"subjects": 24, "times": 9, "mapped": 300, "pathways": 40, "membership": 0.04}
# Run by each version, in its own folder. The first, tiny fit compiles the sampler.
PROGRAM = """
import json, sys, time
import metabkit as mk
from benchmarks._measure import peak_megabytes, timed

mk.icarh.fit(mk.icarh.simulate(subjects=6, features=2, pathways=0).study, draws=20, warmup=20)
truth, start = mk.icarh.simulate(**json.loads(sys.argv[1])), time.process_time()
seconds, fit = timed(lambda: mk.icarh.fit(truth.study, truth.pathways))
print(json.dumps([seconds, time.process_time() - start, peak_megabytes(), fit.converged]))
"""


def run(code: Path, size: dict) -> list:
    """Wall and CPU seconds of the fit, the peak MB, and whether it converged."""
    command = [sys.executable, "-c", PROGRAM, json.dumps(size)]
    environment = os.environ | {"PYTHONPATH": str(code)}
    return json.loads(subprocess.check_output(command, cwd=code, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"turns": 1, "omics": 0, "features": 5000}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    asked = parser.parse_args()
    size = SIZE | {"omics": asked.omics, "features": asked.features}
    with tempfile.TemporaryDirectory() as old:
        unpack(Path(old))
        versions = {"0.2.0": Path(old), "now": ROOT}
        turns = [[run(code, size) for code in versions.values()] for _ in range(asked.turns)]
    rows = []
    for name, runs in zip(versions, zip(*turns, strict=True), strict=True):
        wall, cpu, megabytes, converged = zip(*runs, strict=True)
        row = {"seconds": statistics.median(wall), "CPU seconds": statistics.median(cpu)}
        rows.append(
            {"version": name, **row, "peak MB": max(megabytes), "converged": all(converged)}
        )
    rows[1]["times as fast"] = rows[0]["seconds"] / rows[1]["seconds"]
    show(rows)


if __name__ == "__main__":
    main()
