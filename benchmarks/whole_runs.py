"""Whole runs against release 0.2.0 (commit 7722822), on its study files, taking turns.

Usage: ``python -m benchmarks.whole_runs [--turns N] [--only NAMES] [CASE ...]``. Each version has
its own caches, and every first run starts with them empty. Needs the machine to itself.
"""

import argparse
import io
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks._measure import SHARED, show

BASE = "7722822"
ROOT = Path(__file__).resolve().parents[1]
TARGETS = {"first": 1.7, "demo": 1.7, "humet": 2.5}
LABELS = {"first": "demo, clean cache", "demo": "demo", "humet": "HuMet"}


def unpack(folder: Path) -> None:
    archive = subprocess.run(["git", "archive", BASE], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        print(f"Skipped: this checkout lacks commit {BASE}.")
        sys.exit(0)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")


def run(code: Path, cache: Path, study: Path, options: list[str]) -> tuple[float, float]:
    """Wall and CPU seconds of one command, with its kernels."""
    places = {"PYTHONPATH": code, "NUMBA_CACHE_DIR": cache / "numba", "METABKIT_CACHE": cache}
    environment = os.environ | {name: str(path) for name, path in places.items()}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "metabkit", "run", str(study), "--out", out, *options]
        start, before = time.perf_counter(), os.times()
        subprocess.run(command, cwd=out, env=environment, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--turns", type=int, default=2)
    parser.add_argument("--only", help="as for metabkit run")
    asked = parser.parse_args()
    options = ["--only", asked.only] if asked.only else []
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        old = Path(scratch, "old")
        unpack(old)
        demo = old / "data/study.yml"
        studies = {"first": demo, "demo": demo, "humet": SHARED / "studies/humet.yml"}
        versions = {"0.2.0": (old, Path(scratch, "a")), "now": (ROOT, Path(scratch, "b"))}
        for code, _ in versions.values():  # as pip does when it installs
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", code / "metabkit"], check=True
            )
        for case in (case for case in asked.cases if studies[case].exists()):
            times: dict[str, list[tuple[float, float]]] = {name: [] for name in versions}
            for name, (code, cache) in [*versions.items()] * asked.turns:
                if case == "first":
                    shutil.rmtree(cache, ignore_errors=True)
                elif not cache.exists():
                    run(code, cache, demo, options)
                times[name].append(run(code, cache, studies[case], options))
            (before, cpu_before), (now, cpu_now) = (
                map(statistics.median, zip(*runs, strict=True)) for runs in times.values()
            )
            row = {"run": LABELS[case], "0.2.0, s": before, "now, s": now, "ratio": before / now}
            rows.append(row | {"target": TARGETS[case], "ratio of CPU time": cpu_before / cpu_now})
    print(f"Medians of {asked.turns} turns.\n")
    show(rows)


if __name__ == "__main__":
    main()
