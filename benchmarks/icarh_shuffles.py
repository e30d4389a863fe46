"""iCARH's error rates on real studies in which, after shuffling, nothing is there to find."""

import sys
from pathlib import Path

import numpy as np

import metabkit as mk
from benchmarks._measure import shared, show
from metabkit.inference.permutation import relabel
from metabkit.project.opening import Project

# The tests use only posterior means, which short chains give well enough.
SHORT = {"chains": 1, "draws": 150, "warmup": 100, "permutations": 1999}


def shuffle_groups(study: mk.Study, rng: np.random.Generator) -> mk.Study:
    """Deal the groups out among the subjects anew, or in a crossover among each one's series."""
    series = study.design.groupby(["subject", "group"]).ngroup()
    first = study.design.groupby(series).first()
    subjects, groups = first["subject"].factorize()[0], first["group"].factorize()
    labels = relabel(subjects, groups[0], 999, rng).labels
    dealt = groups[1][labels[rng.integers(1, len(labels))]]
    return study.replace(samples=study.samples.assign(group=series.map(dict(enumerate(dealt)))))


def shuffle_omics(study: mk.Study, rng: np.random.Generator) -> mk.Study:
    """Give each subject the second omic of another who was sampled at the same times."""
    design = study.design.sort_values("time")
    samples = design.index.to_series().groupby(design["subject"]).agg(list)
    source = design.index.to_series()
    for _, alike in samples.groupby(design.groupby("subject")["time"].agg(tuple)):
        ring = alike.iloc[rng.permutation(len(alike))].tolist()
        for own, other in zip(ring, ring[1:] + ring[:1], strict=True):
            source[own] = other if len(ring) > 1 else None
    omics = study.omics.reindex(source).set_axis(source.index)
    return study.replace(omics=omics.reindex(study.values.index))


def error_rates(study_file: Path, shuffles: int) -> dict:
    """Rates of false calls over shuffles of the group labels."""
    study, pathways = Project.open(study_file).arguments("icarh")
    rates = []
    for seed in range(shuffles):
        shuffled = shuffle_groups(study, np.random.default_rng(seed))
        fit = mk.icarh.fit(shuffled, pathways, seed=seed, **SHORT)
        effects, differences = fit.treatment, fit.pathways
        rates.append(
            {
                "pathway p < 0.05": (differences["p_permutation"] < 0.05).mean(),
                "pathway interval excludes 0": (differences.eval("lower * upper") > 0).mean(),
                "any pathway q < 0.05": (differences["q"] < 0.05).any(),
                "treatment p < 0.05": (effects["p_permutation"] < 0.05).mean(),
                "any treatment q < 0.05": (effects["q"] < 0.05).any(),
                "any treatment q_model < 0.05": (effects["q_model"] < 0.05).any(),
            }
        )
    means = {name: float(np.mean([rate[name] for rate in rates])) for name in rates[0]}
    return {"study": study_file.stem, "shuffles": shuffles, **means}


def association_rates(study_file: Path, shuffles: int) -> dict:
    """Rates of false associations over shuffles of the second omic."""
    study, pathways = Project.open(study_file).arguments("icarh")
    tables = []
    for seed in range(shuffles):
        shuffled = shuffle_omics(study, np.random.default_rng(seed))
        options = SHORT | {"permutations": 99}
        tables.append(mk.icarh.fit(shuffled, pathways, seed=seed, **options).associations)
    return {
        "study": study_file.stem,
        "shuffles": shuffles,
        "p < 0.05": float(np.mean([table["p_jackknife"] < 0.05 for table in tables])),
        "any q < 0.05": float(np.mean([(table["q"] < 0.05).any() for table in tables])),
        "any q_model < 0.05": float(np.mean([(table["q_model"] < 0.05).any() for table in tables])),
    }


if __name__ == "__main__":
    shuffles = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    names = ("infants", "humet", "seals")
    show([error_rates(shared(f"studies/{name}.yml"), shuffles) for name in names])
    show([association_rates(shared("studies/infants.yml"), shuffles)])
