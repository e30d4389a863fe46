"""What several test modules use."""

import numpy as np
import pandas as pd

QUICK = {"chains": 2, "draws": 60, "warmup": 60, "permutations": 199}


def with_samples(study, **columns):
    """The study with some design columns replaced."""
    return study.replace(samples=study.samples.assign(**columns))


def destructive(study):
    """The study as if every sample came from a subject of its own."""
    return with_samples(study, subject=study.samples.index)


def censored(study, limits):
    """The study with the values below `limits`, one for each feature, undetected."""
    below = study.values < limits
    return study.replace(values=study.values.mask(below), limits=(below * 0 + limits).where(below))


def distance_from_stan(fit, shared):
    """Per parameter: the gap of the means in posterior sds, and the ratio of the sds less 1."""
    reference = pd.read_csv(shared / "reference/icarh/small_stan.csv")
    posterior = fit.posterior["posterior"].to_dataset().squeeze("treatment", drop=True)
    phi = posterior["phi"]
    posterior["phi_difference"] = phi.sel(group="control") - phi.sel(group="case")
    gaps = []
    for _, row in reference.iterrows():
        draws = posterior[row["parameter"]]
        draws = draws.sel({dim: row[dim] for dim in draws.dims if dim in row}).to_numpy()
        gaps.append([(draws.mean() - row["mean"]) / row["sd"], draws.std() / row["sd"] - 1])
    return pd.DataFrame(np.abs(gaps), reference["parameter"], ["mean", "sd"])
