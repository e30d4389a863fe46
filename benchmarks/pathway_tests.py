"""Pathway findings on HuMet's sub-pathways, beside Fisher's test and limma's fry."""

import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import metabkit as mk
from benchmarks._measure import shared, show
from benchmarks._planting import shapes
from metabkit.changes.pathway_tests import Membership
from metabkit.core.timecourse import arrange
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.project.opening import Project

# Subjects a group, whether members move both ways, and by how many SDs.
SCENARIOS = [(7, False, 1.3), (4, False, 1.8), (7, True, 1.6), (4, True, 2.2)]
SCENARIOS += [(subjects, both_ways, 0) for subjects, both_ways, _ in SCENARIOS]


@cache
def humet() -> tuple[Project, np.ndarray, pd.DataFrame]:
    """The project, its complete subjects × challenges × times × features, and the sets' members."""
    project = Project.open(shared("studies/humet.yml"))
    course = arrange(project.study, "The benchmark")
    cube = np.full((course.subject_codes.max() + 1, 2, *course.values.shape[1:]), np.nan)
    cube[course.subject_codes, course.group_codes] = course.values
    cube = cube[~np.isnan(cube).all(axis=3).any(axis=(1, 2))]
    cube = np.where(np.isnan(cube), np.nanmean(cube, axis=(0, 2), keepdims=True), cube)  # for fry
    rows = [(item.name, name) for item in project.pathways.items for name in item.features]
    members = pd.DataFrame(rows, columns=["pathway", "feature"])
    position = project.study.values.columns.get_indexer(members["feature"])
    return project, cube, members.assign(position=position + 1)


def shuffled(seed: int) -> mk.Study:
    """The study as it is, with each subject's two challenges swapped at random."""
    study = humet()[0].study
    samples, rng = study.samples.copy(), np.random.default_rng(seed)
    subjects = samples["subject"].unique()
    swap = samples["subject"].isin(subjects[rng.random(len(subjects)) < 0.5])
    samples.loc[swap, "group"] = samples["group"].map({"ogtt": "oltt", "oltt": "ogtt"})
    return study.replace(samples=samples)


def planted(seed: int, subjects: int, both_ways: bool, size: float) -> tuple[mk.Study, str]:
    """Two random groups after one challenge. In one set, all members respond by `size` SDs."""
    project, cube, members = humet()
    rng = np.random.default_rng([seed, subjects, both_ways])
    cube = cube[rng.permutation(len(cube))[: 2 * subjects], rng.integers(2)]
    sd = np.sqrt(np.diff(cube - cube.mean(axis=0), axis=1).var(axis=(0, 1)) / 2)
    counts = members["pathway"].value_counts()
    name = rng.choice(sorted(counts.index[counts >= 6]))
    own = members.loc[members["pathway"] == name, "position"].to_numpy() - 1
    signs = rng.permutation(np.resize([1, -1], len(own))) if both_ways else rng.choice([1, -1])
    while np.ptp(shape := shapes(cube.shape[1], rng)) == 0:
        pass
    treated = np.arange(len(cube)) >= subjects
    term = np.outer(treated, shape)
    strength = rng.gamma(9, 1 / 9, (len(cube), 1, 1))
    cube[..., own] += size * sd[own] * signs * strength * term[..., None]
    samples = pd.DataFrame(
        {
            "subject": np.repeat(np.arange(len(cube)), len(shape)).astype(str),
            "group": np.repeat(np.where(treated, "b", "a"), len(shape)),
            "time": np.tile(project.study.times, len(cube)),
            "planted": term.ravel(),
            "step": np.outer(treated, np.arange(len(shape)) > 0).ravel().astype(float),
        }
    ).rename(index="s{}".format)
    values = pd.DataFrame(
        cube.reshape(len(samples), -1), samples.index, project.study.values.columns
    )
    study = mk.Study(values, samples, project.study.features[[]], control="a", log_base=2.0)
    return study.replace(raw=study), name


def fry(studies: list[mk.Study]) -> list[pd.DataFrame]:
    """Sets × fry's tests: q for each study."""
    if not shutil.which("Rscript"):
        print("Skipped: this needs R with limma (r-bioc-limma in Debian).")
        sys.exit(0)
    members = humet()[2]
    with tempfile.TemporaryDirectory() as folder:
        members.to_csv(Path(folder, "sets.csv"))
        for number, study in enumerate(studies):
            study.samples.to_csv(Path(folder, f"{number}.samples.csv"))
            np.ascontiguousarray(study.values, dtype=float).tofile(Path(folder, f"{number}.values"))
        subprocess.run(["Rscript", Path(__file__).with_name("_fry.R"), folder], check=True)
        tables = [pd.read_csv(Path(folder, f"{number}.p.csv")) for number in range(len(studies))]
    names = members["pathway"].unique()
    return [table.apply(stats.false_discovery_control).set_axis(names) for table in tables]


def findings(study: mk.Study) -> tuple[set[str], set[str], pd.Series]:
    """The pathways that differ by our test and by Fisher's, and which features do singly.

    Only `difference` is asked, since no `response` is found without it.
    """
    members, names = humet()[2], study.values.columns
    engine = FeatureTests.of(Design.of(study), study.values.to_numpy())
    sets, answer = Membership.of(members, names), engine.test(engine.ask.difference([0, 1]))
    ours, p = benjamini_hochberg(sets.p(answer.p, answer.evidence)), pd.Series(answer.p, names)
    listed = (p < 0.05).to_numpy(dtype=float)  # as is usual for Fisher's test
    sizes = sets.matrix.sum(axis=0)
    fisher = stats.hypergeom.sf(listed @ sets.matrix - 1, len(names), listed.sum(), sizes)
    found = (set(sets.names[q < 0.05]) for q in (ours, benjamini_hochberg(fisher)))
    return *found, pd.Series(benjamini_hochberg(p) < 0.05, names)


def main(runs: int = 100) -> None:
    """Shuffled labels, then a response planted in one set, or in none."""
    seeds, members = range(1000, 1000 + runs), humet()[2]
    any_found = np.mean([[bool(x) for x in findings(shuffled(seed))[:2]] for seed in seeds], axis=0)
    show(
        [{"Shuffled runs": runs, "With a finding": any_found[0], "By Fisher's test": any_found[1]}]
    )
    for subjects, both_ways, size in SCENARIOS:
        drawn = [planted(seed, subjects, both_ways, size) for seed in seeds]
        rows = []
        for (study, name), q in zip(drawn, fry([study for study, _ in drawn]), strict=True):
            ours, fisher, singly = findings(study)
            kind = "mixed" if both_ways else "directional"
            found = {"metabkit": ours, "Fisher": fisher}
            for label, term in (("fry, lasting", "step"), ("fry, true shape", "planted")):
                found[label] = set(q.index[q[f"{term}.{kind}"] < 0.05])
            own = members.loc[members["pathway"] == name, "feature"]
            true = {name} if size else set()
            rows += [
                (test, bool(sets & true), len(sets - true) / max(len(sets), 1), singly[own].mean())
                for test, sets in found.items()
            ]
        table = pd.DataFrame(rows, columns=["Test", "Power", "False share", "Members found singly"])
        print(f"{subjects} + {subjects} subjects, {size} SD, {kind}")
        show(table.groupby("Test", sort=False).mean().reset_index().to_dict("records"))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
