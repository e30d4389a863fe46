"""Data sets with a known truth on real noise, and limma's answers to them."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import metabkit as mk
from benchmarks._measure import shared
from metabkit.project import Project
from metabkit.timecourse import arrange

FEATURES = 300
SOURCES = {
    "infants": ("infants", {"preprocess": {"min_detected": 0.9}}),
    "seals": ("seals", {}),
    "onion": ("onion", {}),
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
    file, overrides = SOURCES[source]
    course = arrange(Project.open(shared(f"studies/{file}.yml"), overrides).study, "The benchmark")
    values = course.values[course.visited.all(axis=1)]
    if source == "onion":  # intensities with many zeros, of which the always detected are taken
        values = np.log2(values[..., (values > 0).all(axis=(0, 1))])
    return values[..., np.isnan(values).mean(axis=(0, 1)) <= 0.05], np.array(course.times)


def shapes(times: int, rng: np.random.Generator) -> np.ndarray:
    """One of: a step, a ramp, a peak, a late step, a rise then fall, a constant gap."""
    place = np.arange(times)
    rise_fall = np.sin(np.pi * place / (times - 1)) if times > 2 else place
    kinds = [place > 0, place / (times - 1), place == rng.integers(1, times)]
    kinds += [place >= (times + 1) // 2, rise_fall / rise_fall.max(), np.ones(times)]
    return kinds[rng.integers(len(kinds))].astype(float)


@dataclass(frozen=True)
class Scenario:
    """How a data set is drawn. `kind` names what departs from two parallel groups."""

    source: str
    sizes: tuple[int, int]
    times: int
    kind: str = ""

    @property
    def possible(self) -> bool:
        needed = self.sizes[0] if self.kind == "crossover" else sum(self.sizes)
        return len(noise(self.source)[0]) >= needed

    def draw(self, seed: int, size: float) -> tuple[mk.Study, np.ndarray]:
        """A study in which a tenth of the features respond by `size` SDs, and which those are."""
        rng = np.random.default_rng([seed, *self.sizes, self.times, *self.source.encode()])
        cube, times = noise(self.source)
        kept = np.unique(np.linspace(0, len(times) - 1, self.times).round().astype(int))
        treated = np.repeat([False, True], self.sizes)
        series = rng.permutation(len(cube))[: len(treated)]
        cube = cube[series][:, kept][..., rng.permutation(cube.shape[2])[:FEATURES]]
        course = np.nanmean(cube, axis=0)
        left = cube - course
        levels = np.nan_to_num(left).mean(axis=1, keepdims=True)
        freedom = (len(cube) - 1) * (len(kept) - 1)
        sd = np.sqrt(np.nansum((left - levels) ** 2, axis=(0, 1)) / freedom)
        subject = np.arange(len(cube))
        if self.kind == "crossover":  # two series share most of their level, as one subject's do
            subject = subject % self.sizes[0]
            cube = cube + 0.7 * (levels[subject + self.sizes[0] * rng.integers(2)] - levels)
            swap = np.tile(rng.random(self.sizes[0]) < 0.5, 2)
            treated = treated ^ swap
        if self.kind == "unequal spread":
            cube[treated] += left[treated]

        count = cube.shape[2] // 10 if size else 0
        chosen, signs = rng.permutation(cube.shape[2])[:count], rng.choice([-1, 1], count)
        courses = [shapes(len(kept), rng) for _ in chosen]
        if self.kind == "in concert" and count:  # features that vary together respond together
            flat = np.nan_to_num(left - levels).reshape(-1, len(sd)) / sd
            near = np.argsort(-flat.T @ flat[:, chosen[0]])[: count * 3 // 2]
            chosen, signs, courses = (
                rng.permutation(near)[:count],
                np.ones(count),
                courses[:1] * count,
            )
        for feature, sign, shape in zip(chosen, signs, courses, strict=True):
            strength = rng.gamma(9, 1 / 9, (treated.sum(), 1))
            cube[treated, :, feature] += sign * size * sd[feature] * strength * shape

        samples = pd.DataFrame(
            {
                "subject": np.repeat(subject, len(kept)).astype(str),
                "group": np.repeat(np.where(treated, "b", "a"), len(kept)),
                "time": np.tile(times[kept], len(cube)),
            }
        )
        values = pd.DataFrame(cube.reshape(len(samples), -1)).add_prefix("m")
        ids = pd.Index([f"s{i}" for i in samples.index], name="sample")
        study = mk.Study(
            values.set_axis(ids),
            samples.set_axis(ids),
            pd.DataFrame(index=values.columns),
            control="a",
            log_base=2.0,
        )
        return study.replace(raw=study), np.isin(np.arange(cube.shape[2]), chosen)


def limma(studies: Sequence[mk.Study], tests: Sequence[str] = ("paired",)) -> list[pd.DataFrame]:
    """q for each study. `paired` has subjects as fixed terms, and `all` tests all group terms."""
    if not shutil.which("Rscript"):
        print("Skipped: this needs R with limma (r-bioc-limma in Debian).")
        sys.exit(0)
    with tempfile.TemporaryDirectory() as folder:
        for number, study in enumerate(studies):
            study.samples.to_csv(Path(folder, f"{number}.samples.csv"))
            np.ascontiguousarray(study.values, dtype=float).tofile(Path(folder, f"{number}.values"))
        script = Path(__file__).with_name("_limma.R")
        subprocess.run(["Rscript", script, folder, *tests], check=True)
        return [pd.read_csv(Path(folder, f"{number}.q.csv")) for number in range(len(studies))]


def calibrated(scenarios: Sequence[Scenario], test: str = "paired") -> list[float]:
    """For each scenario, the size at which limma finds about half, on data sets of their own."""
    sizes, seeds = (1.5, 2, 2.5, 3, 4), range(10**6, 10**6 + 4)
    drawn = [own.draw(seed, size) for own in scenarios for size in sizes for seed in seeds]
    answers = limma([study for study, _ in drawn], [test])
    recall = [(q[test][true] < 0.05).mean() for q, (_, true) in zip(answers, drawn, strict=True)]
    recall = np.reshape(recall, (len(scenarios), len(sizes), -1)).mean(axis=2)
    return [sizes[i] for i in np.abs(recall - 0.5).argmin(axis=1)]
