"""Small studies for the tests."""

import numpy as np
import pandas as pd

from metabkit.core.study import Study


def logged(values, samples, **attributes):
    """A study of log2 values that needs no preprocessing."""
    samples = pd.DataFrame(samples)
    if samples.index.dtype.kind == "i":
        samples.index = [f"r{i}" for i in samples.index]
    samples = samples.rename_axis("sample")
    values = pd.DataFrame(values, dtype=float).set_axis(samples.index)
    values.columns = pd.Index(map(str, values.columns), name="feature")
    study = Study(values, samples, pd.DataFrame(index=values.columns), log_base=2.0, **attributes)
    return study.replace(raw=study)


def three_groups(seed=0, features=6, **columns):
    """Three groups of eight subjects, each spread evenly over four batches."""
    rng = np.random.default_rng(seed)
    batch = np.tile(np.arange(4), 6)
    samples = {
        "subject": [f"s{i:02}" for i in range(24)],
        "group": np.repeat(["a", "b", "c"], 8),
        "Batch": [f"B{b}" for b in batch],
        "Mass": rng.normal(20, 2, 24),
        **columns,
    }
    values = 15 + rng.normal(0, 0.3, (24, features)) + rng.normal(size=(4, features))[batch]
    return logged(values, samples)


def without(study, *columns):
    """The study without some of its sample columns."""
    return study.replace(samples=study.samples.drop(columns=list(columns)), control=None)


def shuffled(study, rng):
    """Group labels moved between whole subjects, or in a crossover between a subject's series."""
    samples, design = study.samples.copy(), study.design
    groups = design.groupby("subject")["group"].unique()
    if groups.map(len).max() > 1:
        new = {
            (subject, old): label
            for subject, own in groups.items()
            for old, label in zip(own, rng.permutation(list(own)), strict=True)
        }
        labels = [new[key] for key in zip(design["subject"], design["group"], strict=True)]
    else:
        moved = rng.permutation([own[0] for own in groups])
        labels = design["subject"].map(dict(zip(groups.index, moved, strict=True)))
    samples.loc[design.index, "group"] = labels
    return study.replace(samples=samples)


def with_values(study, values):
    """The study's samples and covariates, with other log2 values."""
    return logged(values, study.samples, control=study.control)
