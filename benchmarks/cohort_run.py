"""A whole run of a cohort with ``quality`` and ``changes``: its time, and the size of each page.

Usage: ``python -m benchmarks.cohort_run [SUBJECTS ...]``. Each subject has 5 times and 300
features, of which a tenth respond, and 2% of the values are missing. Needs the machine to itself.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks._measure import show

TIMES = 5
FEATURES = 300
STUDY = """
data: data.csv
columns: {subject: subject, group: group, time: day}
control: control
quality: {}
changes: {}
"""


def write_study(folder: Path, subjects: int) -> Path:
    rng = np.random.default_rng(1)
    subject = np.repeat(np.arange(subjects), TIMES)
    day = np.tile(np.arange(TIMES), subjects)
    treated = subject % 2 == 1
    logs = rng.normal(0, 0.5, (subjects, FEATURES))[subject] + rng.uniform(8, 20, FEATURES)
    logs += rng.normal(0, 0.4, logs.shape)
    logs[:, : FEATURES // 10] += 0.5 * (treated & (day > 0))[:, None]
    logs[rng.random(logs.shape) < 0.02] = np.nan
    design = {"subject": subject, "group": np.where(treated, "treated", "control"), "day": day}
    table = pd.DataFrame(design).join(pd.DataFrame(2**logs).add_prefix("m"))
    table.to_csv(folder / "data.csv", index=False, float_format="%.6g")
    (folder / "study.yml").write_text(STUDY, encoding="utf-8")
    return folder / "study.yml"


def measure(subjects: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        study = write_study(Path(scratch), subjects)
        out = Path(scratch, "out")
        start = time.perf_counter()
        before = sum(os.times()[2:4])
        command = [sys.executable, "-m", "metabkit", "run", str(study), "--out", str(out)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        row = {"subjects": subjects, "wall, s": time.perf_counter() - start}
        row["processor, s"] = sum(os.times()[2:4]) - before
        for page in ("index.html", "quality/report.html", "changes/report.html"):
            row[f"{page}, MB"] = (out / page).stat().st_size / 1e6
        return row


def main() -> None:
    print("Targets for 1,000 subjects: under 60 s, and each page under 10 MB.\n")
    show([measure(int(subjects)) for subjects in sys.argv[1:] or (100, 1000)])


if __name__ == "__main__":
    main()
