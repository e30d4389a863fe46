"""iCARH's effects when the lowest 35% of each feature's values are below the limit of detection."""

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import show
from metabkit.core.timecourse import simulated_study

SUBJECTS, TIMES, FEATURES, EFFECT, CENSORED = 20, 5, 300, 1.0, 0.35
NOISE = (0.3, 1.0, 2.5)
SHORT = {"chains": 1, "draws": 500, "permutations": 99}


def recovery(noise: float, censored: bool = True) -> dict:
    """Mean estimate over truth and coverage. Without `censored`, the gaps count as missing."""
    rng, case = np.random.default_rng(int(10 * noise)), np.arange(SUBJECTS) >= SUBJECTS // 2
    truth = EFFECT * rng.choice([-1, 1], FEATURES)
    values = 10 + case[:, None, None] * truth + rng.normal(0, noise, (SUBJECTS, TIMES, FEATURES))
    values += rng.normal(0, noise / 2, (SUBJECTS, 1, FEATURES))
    series = pd.DataFrame(
        {"subject": [f"S{i}" for i in range(SUBJECTS)], "group": np.where(case, "case", "control")}
    )
    limits = np.quantile(values, CENSORED, axis=(0, 1))
    study = simulated_study(values, series, range(TIMES), title="Censored", limits=limits)
    table = mk.icarh.fit(study if censored else study.replace(limits=None), **SHORT).treatment
    ratio = table["mean"] / truth
    return {
        "noise sd": noise,
        "gaps": "censored" if censored else "missing",
        "estimate / truth": ratio.mean(),
        "its standard error": ratio.sem(),
        "coverage": ((table["lower"] < truth) & (truth < table["upper"])).mean(),
    }


if __name__ == "__main__":
    print(f"{SUBJECTS} subjects, {TIMES} times, {FEATURES} features with an effect of ±{EFFECT:g}")
    show([recovery(noise, censored) for censored in (True, False) for noise in NOISE])
