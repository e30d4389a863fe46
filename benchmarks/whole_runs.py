"""Whole runs against release 0.3.0 (commit b731a4a), on its study files, taking turns.

Usage: ``python -m benchmarks.whole_runs [--turns N] [--first-turns N] [--only NAMES] [CASE ...]``.
Each version has its own caches, and every first run starts with them empty. R-hat and ESS stand
beside the times, since a sampler that stops sooner is not faster. Needs the machine to itself.
"""

import argparse
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks._measure import SHARED, show

BASE = "b731a4a"
ROOT = Path(__file__).resolve().parents[1]
TARGETS = {"first": 1.0, "demo": 1.0, "humet": 1.5}
LABELS = {"first": "demo, clean cache", "demo": "demo", "humet": "HuMet"}


def unpack(folder: Path) -> None:
    archive = subprocess.run(["git", "archive", BASE], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        print(f"Skipped: this checkout lacks commit {BASE}.")
        sys.exit(0)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")


def mixing(out: Path) -> list[dict[str, object]]:
    """How well each sampler of a finished run has converged."""
    rows = []
    for path in sorted(out.glob("*/diagnostics.csv")):
        table = pd.read_csv(path)
        if "ess_bulk" in table:
            rows.append(
                {
                    "sampler": path.parent.name,
                    "largest R-hat": f"{table['r_hat'].max():.3f}",
                    "smallest ESS": table["ess_bulk"].min(),
                    "ESS, first percentile": table["ess_bulk"].quantile(0.01),
                    "median ESS": table["ess_bulk"].median(),
                }
            )
    return rows


def run(code: Path, cache: Path, study: Path, options: list[str]) -> dict[str, Any]:
    """Wall and CPU seconds of one command with its kernels, and its samplers' `mixing`."""
    places = {"PYTHONPATH": code, "NUMBA_CACHE_DIR": cache / "numba", "METABKIT_CACHE": cache}
    environment = os.environ | {name: str(path) for name, path in places.items()}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "metabkit", "run", str(study), "--out", out, *options]
        start, before = time.perf_counter(), os.times()
        subprocess.run(command, cwd=out, env=environment, check=True, stdout=subprocess.DEVNULL)
        return {
            "wall": time.perf_counter() - start,
            "cpu": sum(os.times()[2:4]) - sum(before[2:4]),
            "mixing": mixing(Path(out)),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--turns", type=int, default=2)
    parser.add_argument("--first-turns", type=int, help="for first runs, if not --turns")
    parser.add_argument("--only", help="as for metabkit run")
    asked = parser.parse_args()
    options = ["--only", asked.only] if asked.only else []
    rows = []
    samplers = []
    with tempfile.TemporaryDirectory() as scratch:
        old = Path(scratch, "old")
        unpack(old)
        demo = old / "data/study.yml"
        studies = {"first": demo, "demo": demo, "humet": SHARED / "studies/humet.yml"}
        versions = {"0.3.0": (old, Path(scratch, "a")), "now": (ROOT, Path(scratch, "b"))}
        for code, _ in versions.values():  # as pip does when it installs
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", code / "metabkit"], check=True
            )
        for case in (case for case in asked.cases if studies[case].exists()):
            turns = (asked.first_turns if case == "first" else None) or asked.turns
            runs = []
            for name, (code, cache) in [*versions.items()] * turns:
                if case == "first":
                    shutil.rmtree(cache, ignore_errors=True)
                elif not cache.exists():
                    run(code, cache, demo, options)
                runs.append({"version": name, **run(code, cache, studies[case], options)})
            medians = pd.DataFrame(runs).groupby("version")[["wall", "cpu"]].median()
            ratio = medians.loc["0.3.0"] / medians.loc["now"]
            rows.append(
                {
                    "run": LABELS[case],
                    "turns": turns,
                    "0.3.0, s": medians.loc["0.3.0", "wall"],
                    "now, s": medians.loc["now", "wall"],
                    "ratio": ratio["wall"],
                    "target": TARGETS[case],
                    "ratio of CPU time": ratio["cpu"],
                }
            )
            for found in runs[:2]:  # the seed is fixed, so every turn gives the same
                label = {"run": LABELS[case], "version": found["version"]}
                samplers += [label | row for row in found["mixing"]]
    show(rows)
    show(samplers)


if __name__ == "__main__":
    main()
