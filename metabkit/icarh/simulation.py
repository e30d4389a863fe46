"""Studies drawn from the model, with their truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.options import DEFAULT_SEED
from metabkit.core.study import Study
from metabkit.core.timecourse import simulated_study
from metabkit.icarh.network import Network, build_network
from metabkit.pathways.collection import Pathways

_NEAR_BOUND = 0.02  # a perturbed φ lies within this share of its range from a bound


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated study and what went into it."""

    study: Study
    pathways: Pathways  # as given to the analysis, so with any misassigned members
    treatment: pd.Series  # α by feature
    associations: pd.DataFrame  # β, features × omic variables
    theta: pd.Series  # by feature
    phi: pd.DataFrame  # pathways × groups
    perturbed: pd.Series  # by pathway
    complete: pd.DataFrame  # the study's values before any went missing


def simulate(
    *,
    subjects: int = 22,
    times: int = 7,
    features: int = 40,
    omics: int = 1,
    pathways: int = 11,
    mapped: int | None = None,
    membership: float = 0.25,
    perturbed: int | None = None,
    correlations: tuple[float, float] | None = None,
    misassigned: float = 0.0,
    affected: float = 0.3,
    effect: float = 1.0,
    missing: float = 0.0,
    missed_visits: float = 0.0,
    crossover: bool = False,
    seed: int = DEFAULT_SEED,
) -> Simulation:
    """Draw a study with a control and a case group. The defaults are the paper's sizes.

    Each of the first `mapped` features joins each pathway with probability `membership`. In
    `perturbed` pathways (by default just under half), φ is near its published upper bound in one
    group and near the lower one in the other. In the rest, both groups share a uniform φ.

    With `correlations`, the mapped features are instead split evenly among the pathways, and
    members have the first correlation, except in the cases' perturbed pathways, where they have
    the second.

    A share `affected` of the features has a treatment effect of ± `effect`, and the same share
    of omic coefficients is ± `effect` / 2. The noise has sd 1. In the pathways returned, a share
    `misassigned` of the members is moved to another pathway or to none. Shares `missing` of the
    values and `missed_visits` of the visits are removed at random.

    Parameters
    ----------
    subjects, times, features, omics, pathways
        How many of each.
    mapped, membership, perturbed, correlations, misassigned
        The pathways, as described above.
    affected, effect
        The share and the size of the effects.
    missing, missed_visits
        Shares to remove.
    crossover
        Whether each subject is in both groups.
    seed
        The same seed gives the same study.

    Returns
    -------
    Simulation
        The ``study``, its ``pathways``, and the true parameters.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.icarh.simulate(subjects=6, times=3).study.values.shape
    (18, 40)
    """
    mapped = features if mapped is None else mapped
    perturbed = pathways // 2 if perturbed is None else perturbed
    if subjects < 2 or times < 2 or features < 1 or omics < 0:
        raise InputError("Simulate at least 2 subjects, 2 times, 1 feature and 0 omic variables.")
    fewest = 2 * (pathways if correlations else min(pathways, 1))
    if not (0 <= perturbed <= pathways and fewest <= mapped <= features):
        raise InputError(
            f"perturbed must be from 0 to pathways, and mapped from {fewest} to features."
        )
    if not all(0 <= s <= 1 for s in (membership, misassigned, affected, missing, missed_visits)):
        raise InputError(
            "membership, misassigned, affected, missing and missed_visits are shares, from 0 to 1."
        )
    if correlations and not all(0 <= correlation < 1 for correlation in correlations):
        raise InputError("correlations must be at least 0 and below 1.")

    # Misassignment has its own stream, so that the data do not change with it.
    rng, shuffler = np.random.default_rng(seed).spawn(2)
    names = _names("M", features)
    if correlations:
        members = np.array_split(np.arange(mapped), pathways) if pathways else []
    else:
        members = [_members(mapped, membership, rng) for _ in range(pathways)]
    sets = {
        p: [names[m] for m in positions]
        for p, positions in zip(_names("P", pathways), members, strict=True)
    }
    network = build_network(Pathways.from_sets(sets), names, joint=False)
    changed = rng.permutation(len(network.blocks)) < perturbed
    phi = (
        _exchangeable(network, changed, correlations)
        if correlations
        else _phi(network, changed, rng)
    )

    group = np.repeat([0, 1], subjects if crossover else [subjects // 2, subjects - subjects // 2])
    subject = np.arange(len(group)) % subjects
    shape = (len(group), times, features)
    noise = rng.standard_normal(shape)
    for g, row in enumerate(phi):
        for component in network.components:
            covariance = np.linalg.inv(component.precision(row[component.pathways]))
            if correlations:  # only the correlation differs between the groups, not the variance
                covariance /= covariance[0, 0]
            cells = np.ix_(np.flatnonzero(group == g), np.arange(times), component.members)
            noise[cells] = noise[cells] @ np.linalg.cholesky(covariance).T
    theta = rng.uniform(-0.3, 0.7, features)
    for t in range(1, times):
        noise[:, t] += theta * noise[:, t - 1]

    def sparse(*size: int) -> np.ndarray:
        return effect * rng.choice([-1.0, 1.0], size) * (rng.random(size) < affected)

    alpha = sparse(features)
    beta = sparse(features, omics) / 2
    y = rng.normal(0, 0.5, (*shape[:2], omics)).cumsum(axis=1)
    y += rng.normal(0, 0.8, (len(group), 1, omics))
    gamma = rng.normal(0, 0.4, (subjects, 1, features))[subject]
    x = rng.standard_normal(features) + gamma + group[:, None, None] * alpha + y @ beta.T + noise

    labels = np.array(["control", "case"])
    series = pd.DataFrame(
        {"subject": np.array(_names("S", subjects))[subject], "group": labels[group]}
    )
    axis = np.arange(1.0, times + 1).tolist()
    title = "A study drawn from the iCARH model"
    complete = simulated_study(x, series, axis, title=title).values
    absent = rng.random((*shape[:2], 1)) < missed_visits
    x, y = (np.where(absent | (rng.random(c.shape) < missing), np.nan, c) for c in (x, y))
    return Simulation(
        study=simulated_study(x, series, axis, title=title, omics=y),
        pathways=Pathways.from_sets(_misassign(sets, misassigned, shuffler)),
        treatment=pd.Series(alpha, names),
        associations=pd.DataFrame(beta, names, _names("Y", omics)),
        theta=pd.Series(theta, names),
        phi=pd.DataFrame(phi.T, network.names, labels),
        perturbed=pd.Series(changed, network.names),
        complete=complete,
    )


def _names(prefix: str, size: int) -> list[str]:
    return [f"{prefix}{i + 1:0{len(str(size))}}" for i in range(size)]


def _members(mapped: int, membership: float, rng: np.random.Generator) -> np.ndarray:
    return np.sort(rng.choice(mapped, max(rng.binomial(mapped, membership), 2), replace=False))


def _phi(network: Network, changed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    size = len(changed)
    position = np.tile(rng.random(size), (2, 1))
    ends = rng.uniform(0, _NEAR_BOUND, (2, size))
    ends[0] = 1 - ends[0]
    position[:, changed] = rng.permuted(ends, axis=0)[:, changed]
    return network.lower + position * (network.upper - network.lower)


def _exchangeable(
    network: Network, changed: np.ndarray, correlations: tuple[float, float]
) -> np.ndarray:
    """The φ at which the n members of a lone set have correlation ρ: (n−1) ρ / (1 + (n−2) ρ)."""
    n = np.array([len(block.members) for block in network.blocks])
    rho = np.where([np.zeros_like(changed), changed], correlations[1], correlations[0])
    return (n - 1) * rho / (1 + (n - 2) * rho)


def _misassign(
    sets: dict[str, list[str]], share: float, rng: np.random.Generator
) -> dict[str, list[str]]:
    """Move `share` of each pathway's members, half of the time to another pathway."""
    given: dict[str, set[str]] = {name: set() for name in sets}
    for name, members in sets.items():
        order = rng.permutation(members).tolist()
        moved = round(share * len(members))
        given[name].update(order[moved:])
        for feature in order[:moved]:
            others = [other for other in sets if feature not in sets[other]]
            if others and rng.random() < 0.5:
                given[others[rng.integers(len(others))]].add(feature)
    return {name: sorted(members) for name, members in given.items()}
