"""Fit and tests on mtbls79 against loops over statsmodels and lme4, and growth with features."""

import shutil
import subprocess
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import shared, show, timed
from metabkit.inference.mixedlm import crossed_model

PEER_FEATURES = 40
# The two models that metabkit fits: one to normalize, and one with the subject to test.
LME4 = """
suppressPackageStartupMessages(library(lmerTest))
d <- read.csv(commandArgs(TRUE)[1])
time <- system.time(for (name in grep("^y", names(d), value = TRUE)) suppressMessages({
  d$value <- d[[name]]
  lme4::lmer(value ~ group + (1 | Batch), d)
  anova(lmer(value ~ group + (1 | Batch) + (1 | subject), d))
}))
cat(time[["elapsed"]])
"""


def fit(study: mk.Study) -> mk.normalize.Result:
    return mk.normalize.fit(study, random=["Batch"])


def statsmodels_loop(values: pd.DataFrame, samples: pd.DataFrame, *, both: bool) -> None:
    """MixedLM with its default options, on prepared arrays. It has no Satterthwaite tests."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    groups, batches, subjects = (
        pd.get_dummies(samples[name]).to_numpy(float) for name in ("group", "Batch", "subject")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for y in values.to_numpy().T:
            rows = ~np.isnan(y)
            MixedLM(y[rows], groups[rows], batches[rows].argmax(axis=1)).fit()
            if both:
                crossed_model(y[rows], groups[rows], [batches[rows], subjects[rows]]).fit()


def lme4_seconds(values: pd.DataFrame, samples: pd.DataFrame) -> float | None:
    if not shutil.which("Rscript"):
        return None
    table = samples[["group", "Batch", "subject"]].join(values.add_prefix("y"))
    with tempfile.TemporaryDirectory() as scratch:
        data, script = Path(scratch, "data.csv"), Path(scratch, "loop.R")
        table.to_csv(data, index=False, encoding="utf-8")
        script.write_text(LME4, encoding="utf-8")
        command = ["Rscript", str(script), str(data)]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    return None if done.returncode else float(done.stdout)


def widened(study: mk.Study, copies: int) -> mk.Study:
    """Copies of every feature, each with a little noise of its own."""
    values = pd.concat([study.values.add_suffix(f"_{i}") for i in range(copies)], axis=1)
    values += np.random.default_rng(1).normal(0, 0.05, values.shape)
    wide = study.replace(values=values, features=pd.DataFrame(index=values.columns), raw=None)
    return wide.replace(raw=wide)


def working_megabytes(study: mk.Study) -> float:
    """The peak that the fit allocates. The libraries' own memory would hide its growth."""
    tracemalloc.start()
    fit(study)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    study = mk.load(shared("studies/mtbls79.yml"))
    features, samples = study.values.shape[1], study.samples[~study.is_qc]
    seconds, result = timed(lambda: fit(study), repeats=3)
    some = study.values.loc[samples.index].iloc[:, :: features // PEER_FEATURES]
    some = some.iloc[:, :PEER_FEATURES]
    statsmodels_loop(some.iloc[:, :1], samples, both=True)
    peers = {
        "statsmodels, both models": timed(lambda: statsmodels_loop(some, samples, both=True))[0],
        "statsmodels, batch alone": timed(lambda: statsmodels_loop(some, samples, both=False))[0],
        "lme4 and lmerTest, both models": lme4_seconds(some, samples),
    }
    each = {"metabkit, both models and all tests": seconds / features}
    each |= {name: total / PEER_FEATURES for name, total in peers.items() if total is not None}
    if len(each) <= len(peers):
        print("lme4 is left out: R with lmerTest is not installed.\n")
    show(
        [
            {
                "mtbls79": name,
                "ms per feature": 1000 * cost,
                f"s for {features:,} features": cost * features,
                "times metabkit's": cost * features / seconds,
            }
            for name, cost in each.items()
        ]
    )

    rows = []
    for copies in (1, 10):
        wide = widened(study, copies)
        cost, memory = timed(lambda wide=wide: fit(wide), repeats=2)[0], working_megabytes(wide)
        rows.append({"features": features * copies, "s": cost, "working MB": memory})
    rows.append({"features": "ratio", **{k: rows[1][k] / rows[0][k] for k in ("s", "working MB")}})
    show(rows)
    cv = 100 * result.qc[["cv_before", "cv_after"]].median()
    show([{"median QC CV before, %": cv["cv_before"], "after, %": cv["cv_after"]}])


if __name__ == "__main__":
    main()
