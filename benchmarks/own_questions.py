"""Contrasts, summaries, "Age:time" and randomised trials: cost, recall and false share."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import metabkit as mk
from benchmarks._measure import show
from metabkit.changes import contrast_findings
from metabkit.changes.contrasts import contrast_table
from metabkit.changes.covariates import design_of
from metabkit.changes.summaries import summary_tables
from metabkit.core.timecourse import simulated_study
from metabkit.inference.moderation import variance_prior

FEATURES = 300
RESPONDING = 30
STUDIES = 12
TIMES = np.arange(4)
GAP = {"group": "b", "reference": "a"}

# The paired model with the same covariate: the F of group × time, and the t of its mean.
LIMMA = """
suppressMessages(library(limma))
for (file in commandArgs(TRUE)) {
  table <- read.csv(file, colClasses = c(subject = "factor"))
  later <- outer(table$time, 1:3, "==") + 0
  design <- cbind((table$group == "b") * later, later, table$Age * later,
                  model.matrix(~ 0 + subject, table))
  fit <- lmFit(t(table[-(1:4)]), design)[, 1:3]
  cat(p.adjust(eBayes(fit)$F.p.value, "BH"), "\\n")
  cat(p.adjust(eBayes(contrasts.fit(fit, rep(1 / 3, 3)))$p.value, "BH"), "\\n")
}
"""


def aged_study(seed: int, subjects: int, features: int = FEATURES) -> mk.Study:
    """One group is an SD older. Age tilts the last fifth of the features, and the first respond."""
    rng = np.random.default_rng(seed)
    treated = np.repeat([0, 1], subjects)
    age = rng.normal(50 + 10 * treated, 10)
    values = rng.normal(size=(len(age), len(TIMES), features))
    values += rng.normal(size=(len(age), 1, features))
    values += rng.normal(size=(len(age), len(TIMES), 3)) @ rng.normal(0, 0.3, (3, features))
    values[subjects:, 1:, :RESPONDING] += 2 * rng.choice([-1, 1], RESPONDING)
    tilt = np.outer((age - 55) / 10, TIMES)[..., None]
    values[..., -features // 5 :] += tilt * rng.choice([-1, 1], features // 5)
    names = np.arange(len(age)).astype(str)
    series = pd.DataFrame({"subject": names, "group": np.repeat(["a", "b"], subjects)})
    study = simulated_study(values * rng.lognormal(0, 0.3, features), series, TIMES, title="Aged")
    ages = study.samples["subject"].map(dict(zip(names, age, strict=True)))
    return study.replace(samples=study.samples.assign(Age=ages), log_base=2.0)


def limma(studies: list[mk.Study]) -> np.ndarray:
    """(F, contrast) × studies × features: whether limma finds a response."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder) / "test.R"
        script.write_text(LIMMA, encoding="utf-8")
        files = [Path(folder) / f"{number}.csv" for number in range(len(studies))]
        for study, file in zip(studies, files, strict=True):
            table = study.samples[["subject", "group", "time", "Age"]].join(study.values)
            table.to_csv(file, index=False)
        output = subprocess.check_output(["Rscript", script, *files], text=True)
    return np.loadtxt(output.splitlines()).reshape(len(studies), 2, -1).swapaxes(0, 1) < 0.05


def rates(found: np.ndarray) -> dict[str, float]:
    false = found[:, RESPONDING:].sum(axis=1) / np.maximum(found.sum(axis=1), 1)
    return {
        "false share": float(false.mean()),
        "its standard error": float(stats.sem(false)),
        "recall": float(found[:, :RESPONDING].mean()),
    }


def tilted_ages() -> None:
    rows = []
    asked = {"later": GAP | {"since": 0}}
    for subjects in (10, 20):
        studies = [aged_study(100 * subjects + seed, subjects) for seed in range(3 * STUDIES)]
        found = {}
        for held in ("Age", "Age:time"):
            fits = [mk.changes.fit(study, covariates=[held], contrasts=asked) for study in studies]
            kinds = [f.listed.set_index("feature")["kind"][f.study.values.columns] for f in fits]
            found[f"The list, {held}"] = np.isin(kinds, ["response", "constant gap", "difference"])
            found[f"Its responses, {held}"] = np.array(kinds) == "response"
            found[f"A contrast, {held}"] = np.array([f.contrasts["q"] < 0.05 for f in fits])
        found["limma's F, Age:time"], found["limma's contrast, Age:time"] = limma(studies)
        rows += [{"a group": subjects, "test": name, **rates(f)} for name, f in found.items()]
    show(rows)


def ancova(values: np.ndarray, treated: np.ndarray, *, moderate: bool) -> np.ndarray:
    """Whether each feature is found in: mean of the later visits ~ arm + baseline."""
    before = values[:, 0].T
    after = values[:, 1:].mean(axis=1).T
    terms = np.stack(np.broadcast_arrays(treated, 1.0, before), axis=2)
    inverse = np.linalg.pinv(terms)
    coefficients = np.vecdot(inverse, after[:, None])
    df = len(treated) - 3.0
    variance = ((after - np.vecdot(terms, coefficients[:, None])) ** 2).sum(axis=1) / df
    if moderate:
        scale, prior_df = variance_prior(variance, np.full(len(variance), df))
        variance = (prior_df * scale + df * variance) / (prior_df + df)
        df += prior_df
    t = coefficients[:, 0] / np.sqrt(variance * (inverse[:, 0] ** 2).sum(axis=1))
    return stats.false_discovery_control(2 * stats.t.sf(np.abs(t), df)) < 0.05


def randomised_trials() -> None:
    """A lasting step in independent features, which is the analysis of covariance's best case."""
    rows = []
    for subjects, visits, step in ((8, 2, 2.6), (25, 2, 1.3), (8, 4, 1.9), (25, 4, 1.0)):
        found: dict[str, list[np.ndarray]] = {}
        treated = np.repeat([0.0, 1.0], subjects)
        names = np.arange(len(treated)).astype(str)
        series = pd.DataFrame({"subject": names, "group": np.repeat(["a", "b"], subjects)})
        for seed in range(STUDIES):
            rng = np.random.default_rng([subjects, visits, seed])
            values = rng.normal(size=(len(treated), visits, FEATURES))
            values += rng.normal(size=(len(treated), 1, FEATURES))
            values[subjects:, 1:, :RESPONDING] += step * rng.choice([-1, 1], RESPONDING)
            values *= rng.lognormal(0, 0.3, FEATURES)
            study = simulated_study(values, series, range(visits), title="Trial").replace(
                log_base=2.0
            )
            fit = mk.changes.fit(study, randomised=True, contrasts={"gap": GAP})
            answers = {
                "Responses": fit.listed.set_index("feature")["kind"][study.values.columns]
                == "response",
                "A contrast": fit.contrasts["q"] < 0.05,
                "ANCOVA": ancova(values, treated, moderate=False),
                "ANCOVA, moderated": ancova(values, treated, moderate=True),
            }
            for name, answer in answers.items():
                found.setdefault(name, []).append(np.asarray(answer))
        design = {"a group": subjects, "visits": visits}
        rows += [design | {"test": name, **rates(np.array(f))} for name, f in found.items()]
    show(rows)


def moderated_areas() -> None:
    """Incremental areas of four subjects a group, with features on scales far apart."""
    rows = []
    for moderate in (True, False):
        settings = mk.changes.Settings(summaries=["iauc"], moderate=moderate)
        found = []
        for seed in range(STUDIES):
            rng = np.random.default_rng(seed)
            noise = rng.normal(size=(8, len(TIMES), FEATURES)) + rng.normal(size=(8, 1, FEATURES))
            values = noise * rng.lognormal(np.log(0.3), 0.3, FEATURES) + rng.normal(12, 3, FEATURES)
            values[4:, 1:, :RESPONDING] += 1
            series = pd.DataFrame({"subject": list("12345678"), "group": list("aaaabbbb")})
            study = simulated_study(values, series, TIMES, title="Areas").replace(log_base=2.0)
            found.append(summary_tables(study, design_of(study, settings), settings)[0]["q"] < 0.05)
        rows.append({"moderate": moderate, **rates(np.array(found))})
    show(rows)


def processor_seconds(function: Callable[[], object]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def twenty_contrasts() -> None:
    """The time that contrasts add to a fit: their table, and their sentences."""
    pairs = [(time, since) for time in range(4) for since in range(time)]
    sides = [{"group": "a"}, {"group": "b"}, GAP, {}]
    asked = [side | {"time": time, "since": since} for side in sides for time, since in pairs]
    study = aged_study(1, 15, 5000)
    gaps = np.random.default_rng(1).random(study.values.shape) < 0.02
    study = study.replace(values=study.values.mask(gaps))
    fit = mk.changes.fit(study, contrasts=dict(enumerate(asked[:20])))
    design = design_of(study, fit.settings)
    added = processor_seconds(lambda: contrast_table(study, design, fit.settings))
    added += processor_seconds(lambda: contrast_findings.findings(fit))
    without = processor_seconds(lambda: mk.changes.fit(study))
    show([{"20 contrasts on 5,000 features, s": added, "share of a fit without": added / without}])


if __name__ == "__main__":
    twenty_contrasts()
    moderated_areas()
    tilted_ages()
    randomised_trials()
