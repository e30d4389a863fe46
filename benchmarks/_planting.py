"""Data sets with a known truth on real noise, and limma's answers to them."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import shared
from metabkit.changes.comparisons import LevelContrasts, comparisons
from metabkit.changes.fitted_levels import log2_values
from metabkit.changes.ranking import q_values
from metabkit.core.timecourse import arrange
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.normalize.method import normalized_study
from metabkit.project.opening import Project

FEATURES = 300
SHARES = {"sparse": 0.1, "together": 0.3, "dense": 0.6, "gaps": 0.25, "unequal": 0.1}
SOURCES = {
    "infants": ("infants", {"preprocess": {"min_detected": 0.9}}),
    "seals": ("seals", {}),
    "onion": ("onion", {}),
    "sepsis": ("sepsis", {}),
    **{
        f"HuMet {name}": (
            "humet",
            {"control": name, "keep": {"challenge": [name], "challenge_time": times}},
        )
        for name, times in {
            "ogtt": [0, 15, 30, 45, 60, 90, 120, 180, 240],
            "oltt": [0, 30, 60, 90, 120, 180, 240],
            "sld": [0, 60, 120, 180, 240],
        }.items()
    },
}


@cache
def noise(source: str) -> tuple[np.ndarray, np.ndarray]:
    """Series × time × feature of a public study's complete series, and the times."""
    if source == "simulated":  # a level and a slope for each subject, and variances that differ
        rng, times = np.random.default_rng(0), np.arange(8.0)
        level, slope = rng.normal(size=(2, 200, 1, 600))
        values = rng.normal(size=(200, 8, 600)) + level + slope * (times[:, None] - 3.5) / 5
        return values * rng.lognormal(-1, 0.4, 600), times
    file, overrides = SOURCES[source]
    course = arrange(Project.open(shared(f"studies/{file}.yml"), overrides).study, "The benchmark")
    values = course.values[course.visited.all(axis=1)]
    if source == "onion":  # intensities with many zeros, of which the always detected are taken
        values = np.log2(values[..., (values > 0).all(axis=(0, 1))])
    return values[..., np.isnan(values).mean(axis=(0, 1)) <= 0.05], np.array(course.times)


def shapes(times: int, rng: np.random.Generator) -> np.ndarray:
    """One of: a step, a ramp, a peak, a late step, a rise then fall, a constant gap."""
    if times == 1:
        return np.ones(1)
    place = np.arange(times)
    rise_fall = np.sin(np.pi * place / (times - 1)) if times > 2 else place
    kinds = [place > 0, place / (times - 1), place == rng.integers(1, times)]
    kinds += [place >= (times + 1) // 2, rise_fall / rise_fall.max(), np.ones(times)]
    return kinds[rng.integers(len(kinds))].astype(float)


@dataclass(frozen=True)
class Scenario:
    """How a data set is drawn.

    `kind` names what departs from parallel groups on a grid, and `regime` what is planted:

    - sparse: a random tenth of the features, each in its own shape and direction
    - together: the 30% most correlated with one feature, in one shape and direction
    - dense: 60% of the features, as in sparse
    - gaps: constant gaps between all groups in a quarter, and no response
    - unequal: sparse, with a fifth of the features 2 or 3 times as variable in the last group
    """

    source: str
    sizes: tuple[int, ...]
    times: int
    kind: str = ""
    regime: str = "sparse"

    @property
    def possible(self) -> bool:
        return len(noise(self.source)[0]) >= sum(self.sizes)

    @property
    def question(self) -> str:
        named = {"crossed factors": "interaction", "one group": "time"}
        return "dose" if "dose" in self.kind else named.get(self.kind, "difference")

    @property
    def peer(self) -> str:
        """limma's test: `paired` where the effect lies within subjects that share their times."""
        between = self.times == 1 or self.kind in ("own times", "destructive")
        return "all" if between else "paired"

    def draw(self, seed: int, size: float) -> tuple[mk.Study, np.ndarray]:
        """A study in which some features respond by `size` SDs, and which those are."""
        study, effects = self.draw_effects(seed, size)
        return study, effects.any(axis=0)

    def draw_effects(self, seed: int, size: float) -> tuple[mk.Study, np.ndarray]:
        """The same, with the expected effect in each sample and feature."""
        rng = np.random.default_rng([seed, *self.sizes, self.times, *self.source.encode()])
        samples, values, residuals, times = self.unplanted(rng)
        sd = np.sqrt((residuals**2).sum(axis=0))
        count = int(values.shape[1] * SHARES[self.regime]) if size else 0
        chosen, signs = rng.permutation(len(sd))[:count], rng.choice([-1, 1], count)
        courses = [shapes(len(times), rng) for _ in chosen]
        if self.regime == "together" and count:
            means = pd.DataFrame(values).groupby(samples["time"].to_numpy()).transform("mean")
            deviations = np.nan_to_num(values - means.to_numpy())
            deviations /= np.linalg.norm(deviations, axis=0)
            chosen = np.argsort(-deviations.T @ deviations[:, chosen[0]])[:count]
            signs = np.full(count, signs[0])
            courses = courses[:1] * count
        effects = np.zeros(values.shape)
        if self.regime == "gaps":
            group = pd.factorize(samples["group"])[0]
            gaps = rng.normal(0, size, (len(self.sizes), count))
            effects[:, chosen] = gaps[group] * sd[chosen]
            return self._study(samples, values + effects, sd, rng), effects
        if self.kind == "dose per visit":
            courses = [np.ones(len(times))] * count
        exposed = samples.get("dose", samples["group"] == "b") * samples.get("other", 1)
        exposed = np.ones(len(samples)) if self.kind == "one group" else exposed.to_numpy(float)
        subject = pd.factorize(samples["subject"])[0]
        for feature, sign, course in zip(chosen, signs, courses, strict=True):
            strength = rng.gamma(9, 1 / 9, subject.max() + 1)[subject]
            shape = np.interp(samples["time"], times, course)
            effects[:, feature] = sign * size * sd[feature] * exposed * shape
            values[:, feature] += effects[:, feature] * strength
        return self._study(samples, values, sd, rng), effects

    def unplanted(
        self, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
        """Samples, their values, residuals whose squares sum to the variance, and the times."""
        cube, times = noise(self.source)
        kept = np.unique(np.linspace(0, len(times) - 1, self.times).round().astype(int))
        times = times[kept]
        group = np.repeat(np.arange(len(self.sizes)), self.sizes)
        treated = group == 1
        series = rng.permutation(len(cube))[: len(treated)]
        cube = cube[series][:, kept][..., rng.permutation(cube.shape[2])[:FEATURES]]
        subject = np.arange(len(cube))
        if self.kind == "destructive":
            cube = np.stack([rng.permutation(visit) for visit in cube.swapaxes(0, 1)], axis=1)
        if (
            self.kind == "one group"
        ):  # in an order of its own, no subject's course is the common one
            cube, treated = np.stack([rng.permutation(own) for own in cube]), treated & False
        left = np.nan_to_num(cube - np.nanmean(cube, axis=0))
        levels = left.mean(axis=1, keepdims=True)
        if self.kind == "crossover":  # two series share most of their level, as one subject's do
            subject = subject % self.sizes[0]
            cube = cube + 0.7 * (levels[subject] - levels)
            treated = treated ^ np.tile(rng.random(self.sizes[0]) < 0.5, 2)
        if self.kind == "unequal spread":
            cube[treated] += left[treated]
        if self.regime == "unequal":
            wider = rng.choice([0, 1, 2], cube.shape[2], p=[0.8, 0.1, 0.1])
            cube[treated] += left[treated] * wider
        within = len(times) > 1 and self.kind != "destructive"
        residuals = (left - levels * within) / np.sqrt((len(cube) - 1) * (len(times) - within))

        each = np.repeat(np.arange(len(cube)), len(times))
        samples = pd.DataFrame({"subject": subject[each].astype(str)})
        samples["group"] = np.where(treated[each], "b", "a")
        if len(self.sizes) > 2:
            samples["group"] = np.array(list("abcdef"))[group[each]]
        samples["time"] = np.tile(times, len(cube))
        values, residuals = (x.reshape(len(samples), -1) for x in (cube, residuals))
        if self.kind == "destructive":
            samples["subject"] = samples.index.astype(str)
        if self.kind == "crossed factors":  # each factor has effects of its own
            samples["other"] = each % 2
            for exposed in (samples["other"], treated[each]):
                effects = rng.normal(0, 3, values.shape[1]) * (rng.random(values.shape[1]) < 0.2)
                values += np.outer(exposed, effects * np.linalg.norm(residuals, axis=0))
        if "dose" in self.kind:
            wander = rng.normal(0, 0.2, cube.shape[:2]).cumsum(axis=1) * (self.kind != "dose")
            samples["dose"] = (rng.normal(0, 0.5, (len(cube), 1)) + wander).ravel()
            samples["group"] = "a"
        if self.kind == "own times":
            place = np.tile(np.arange(len(times)), len(cube)) + rng.uniform(-0.5, 0.5, len(each))
            samples["time"] = np.interp(place, np.arange(len(times)), times).round(2)
            sampled = rng.random(len(each)) < 0.65
            samples, values = samples[sampled], values[sampled]
        return samples, values, residuals, times

    def _study(
        self, samples: pd.DataFrame, values: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> mk.Study:
        """As a user would load it: read, preprocessed and, with batches, normalized."""
        options: dict[str, object] = {"logged": 2}
        subject = pd.factorize(samples["subject"])[0]
        if self.kind == "batches":
            batch = rng.permutation(len(samples)) % 3
            values = values + rng.normal(0, 2, (3, len(sd)))[batch] * sd
            samples = samples.assign(batch=[f"b{number}" for number in batch])
        if self.kind in ("censored", "random gaps", "limits by batch"):
            share = np.full(len(samples), 0.3)
            if self.kind == "limits by batch":  # most of one group is in the less sensitive batch
                late = (rng.random(subject.max() + 1) < 0.25)[subject] ^ (samples["group"] == "b")
                samples, share = samples.assign(batch=np.where(late, "b", "a")), 0.15 + 0.3 * late
            rank = pd.DataFrame(values).rank(pct=True).to_numpy()
            rank = rng.random(values.shape) if self.kind == "random gaps" else rank
            values = np.where(rank <= np.asarray(share)[:, None], 0, 2**values)
            options = {"zeros": "censored"}
        table = samples.reset_index(drop=True).join(pd.DataFrame(values).add_prefix("m"))
        table.index = [f"s{number}" for number in table.index]
        study = mk.Study.from_frame(
            table,
            subject="subject",
            time="time",
            group=["group", "other"] if "other" in table else "group",
            dose="dose" if "dose" in table else None,
        )
        study = mk.preprocess(study, **options)
        batches = mk.normalize.Settings(fixed=["batch"] * (self.kind == "batches"))
        return normalized_study(study, batches)


def listed(study: mk.Study) -> pd.DataFrame:
    """The q-values of ``mk.changes.fit(study).tests``, without the time that sizes take."""
    design = Design.of(study)
    engine = FeatureTests.of(design, *log2_values(study, design))
    asked = comparisons(LevelContrasts(design))
    questions = np.array([comparison.question for comparison in asked])
    q = q_values(
        np.array([engine.answer(comparison.hypothesis).p for comparison in asked]), asked, design
    )
    rows = pd.MultiIndex.from_product([questions, study.values], names=["question", "feature"])
    return pd.DataFrame({"q": q.ravel()}, rows).reset_index()


def limma(
    studies: Sequence[mk.Study], tests: Sequence[str] = ("paired",), timeout: float | None = None
) -> list[pd.DataFrame]:
    """q for each study. `paired` has subjects as fixed terms, and `all` tests all group terms."""
    if not shutil.which("Rscript"):
        print("Skipped: this needs R with limma (r-bioc-limma in Debian).")
        sys.exit(0)
    with tempfile.TemporaryDirectory() as folder:
        for number, study in enumerate(studies):
            values = study.raw.values[study.values.columns]
            if (values == 0).any(axis=None) and any(step.name == "log" for step in study.steps):
                values = np.log2(values.mask(values == 0, values[values > 0].min() / 2, axis=1))
            study.samples.to_csv(Path(folder, f"{number}.samples.csv"))
            np.ascontiguousarray(values, dtype=float).tofile(Path(folder, f"{number}.values"))
        script = Path(__file__).with_name("_limma.R")
        subprocess.run(["Rscript", script, folder, *tests], check=True, timeout=timeout)
        return [pd.read_csv(Path(folder, f"{number}.q.csv")) for number in range(len(studies))]


def calibrated(scenario: Scenario) -> float:
    """The size at which limma finds about half, on data sets of their own."""
    if scenario.kind == "random gaps":  # there limma finds nothing at any size
        scenario = replace(scenario, kind="censored")
    sizes = (1.5, 2, 2.5, 3, 4)
    if scenario.regime in ("together", "dense"):
        sizes = (1, 1.5, 2, 2.5, 3)
    if scenario.regime in ("gaps", "unequal"):
        scenario = replace(scenario, sizes=scenario.sizes[:2], regime="sparse")
    seeds = range(10**6, 10**6 + 4)
    drawn = [scenario.draw(seed, size) for size in sizes for seed in seeds]
    answers = limma([study for study, _ in drawn], [scenario.peer])
    recall = [
        (q.iloc[:, 0][true] < 0.05).mean() for q, (_, true) in zip(answers, drawn, strict=True)
    ]
    return sizes[np.abs(np.reshape(recall, (len(sizes), -1)).mean(axis=1) - 0.5).argmin()]
