"""A study with batches, a covariate and known group effects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.options import DEFAULT_SEED
from metabkit.core.study import Study
from metabkit.core.timecourse import simulated_study


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated study and its truth."""

    study: Study  # log2 values; its samples have the confounders Batch and Mass
    clean: pd.DataFrame  # samples × features, without the confounders' effects
    truth: pd.DataFrame  # feature, group, time, difference from the control


def simulate(
    *,
    subjects: int = 8,
    groups: int = 2,
    times: int = 4,
    features: int = 100,
    affected: int | None = None,
    effect: float = 2.0,
    batches: int = 4,
    batch_sd: float = 1.0,
    subject_sd: float = 0.5,
    noise_sd: float = 0.5,
    overlap: float = 0.3,
    missing: float = 0.03,
    seed: int = DEFAULT_SEED,
) -> Simulation:
    """Simulate `subjects` per group, to be fitted with ``fixed=["Mass"], random=["Batch"]``.

    Parameters
    ----------
    subjects, groups, times, features, batches
        How many of each.
    affected, effect
        In the first `affected` features (by default a fifth) the last group moves away from the
        others, by `effect` log2 units at the last time.
    batch_sd, subject_sd, noise_sd
        In log2 units.
    overlap
        The share of samples that was run in order of group and time, which partly aliases batch
        with the design. The others went to random batches.
    missing
        The share of values that are missing at random.
    seed
        The same seed gives the same study.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> simulate(subjects=3, times=2, features=5).study.values.shape
    (12, 5)
    """
    affected = features // 5 if affected is None else affected
    if min(subjects, groups, times, features, batches) < 1 or not 0 <= affected <= features:
        raise InputError("simulate needs counts of at least 1, and affected from 0 to features.")
    if not (0 <= overlap <= 1 and 0 <= missing < 1) or min(batch_sd, subject_sd, noise_sd) < 0:
        raise InputError("simulate needs overlap and missing from 0 to 1, and no negative SD.")
    rng = np.random.default_rng(seed)
    names = ["control", *(f"treated{i}" if groups > 2 else "treated" for i in range(1, groups))]
    group = np.repeat(np.arange(groups), subjects)
    ids = [f"S{i + 1:0{len(str(len(group)))}}" for i in range(len(group))]
    series = pd.DataFrame({"subject": ids, "group": [names[g] for g in group]})

    planted = np.zeros((groups, times, features))
    if groups > 1:
        planted[-1, :, :affected] = effect * np.linspace(1, 0, times)[::-1, None]
    shape = (len(group), times, features)
    clean = rng.normal(16, 2, features) + rng.normal(0, 0.3, shape[1:]) + planted[group]
    clean += rng.normal(0, subject_sd, (len(group), 1, features)) + rng.normal(0, noise_sd, shape)
    study = simulated_study(clean, series, range(times), title="Simulated study with batches")

    size = len(study.values)
    cell = (group[:, None] * times + np.arange(times)).ravel()
    in_order = np.argsort(np.argsort(cell, kind="stable")) * batches // size
    batch = np.where(rng.random(size) < overlap, in_order, rng.integers(batches, size=size))
    mass = rng.normal(25, 4, size)
    unwanted = rng.normal(0, batch_sd, (batches, features))[batch]
    unwanted += np.outer(mass - mass.mean(), rng.normal(0.06, 0.02, features))
    observed = study.replace(
        values=(study.values + unwanted).mask(rng.random(unwanted.shape) < missing),
        samples=study.samples.assign(Batch=[f"B{b + 1}" for b in batch], Mass=mass),
        log_base=2.0,
        raw=None,
    )
    keys = [study.values.columns, names[1:], study.times]
    truth = pd.MultiIndex.from_product(keys, names=["feature", "group", "time"]).to_frame(False)
    truth["difference"] = planted[1:].transpose(2, 0, 1).ravel()
    return Simulation(observed.replace(raw=observed), study.values, truth)
