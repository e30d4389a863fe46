"""The arrays that the compiled updates read and write.

Visits are numbered series by series, ``series × times + time``, and series are sorted by group.
Ragged lists are flat: the items of list i are ``items[starts[i] : starts[i + 1]]``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metabkit.icarh.design import Design
from metabkit.icarh.network import Network
from metabkit.icarh.shrinkage import resolved_tau


class Data(NamedTuple):
    """The design and the priors."""

    n_times: int
    n_fixed: int  # regression columns before the omics
    crossover: bool
    shared_noise: bool
    beta_prior: bool
    tau: float
    shrinkage_scale: float
    subject_prior: tuple[float, float]
    noise_prior: tuple[float, float]
    temporal_prior: tuple[float, float]
    step_prior: tuple[float, float]
    column_prior: np.ndarray  # mean and precision × fixed column
    group_starts: np.ndarray  # in series
    subject: np.ndarray  # of each series
    arms: np.ndarray  # the number of series of each subject
    later: np.ndarray  # per visit: 1 if it is not the first of its series, else 0
    visited: np.ndarray  # per visit
    observed: np.ndarray  # feature × visit
    omic_observed: np.ndarray  # variable × visit
    walk: np.ndarray  # mean and sd × variable


class Graph(NamedTuple):
    """The pathways. A pair is two members of a pathway, an edge two features that share one."""

    edge_starts: np.ndarray  # per feature
    neighbour: np.ndarray  # per edge
    member_starts: np.ndarray  # per pathway
    member: np.ndarray
    place: np.ndarray  # per member: its position in its component
    eigenvalue: np.ndarray  # of W_p, as many as it has members
    pair_starts: np.ndarray  # per pathway
    weight: np.ndarray  # per pair
    edge: np.ndarray  # per pair; −1 on the diagonal
    bounds: np.ndarray  # lower and upper × pathway
    needed: np.ndarray  # per pathway: how many leading features later pathways involve
    pathway_starts: np.ndarray  # per component
    pathway: np.ndarray
    feature_starts: np.ndarray  # per component
    feature: np.ndarray


class State(NamedTuple):
    """One draw. Missing values are implied: the mean plus `residual`."""

    columns: np.ndarray  # column × visit: intercept, times, treatment, then the filled-in omics
    coefficient: np.ndarray  # feature × column
    subject_effect: np.ndarray  # feature × subject
    arm_effect: np.ndarray  # feature × series; zero unless it is a crossover
    subject_variance: np.ndarray
    arm_variance: np.ndarray
    theta: np.ndarray
    sigma: np.ndarray
    global_scale: np.ndarray  # b
    local_scale: np.ndarray  # feature × variable: λ b, the prior sd of β
    phi: np.ndarray  # group × pathway
    coupling: np.ndarray  # group × edge: the entries of C
    residual: np.ndarray  # feature × visit: r
    innovation: np.ndarray  # feature × visit: ε = e / σ


class Work(NamedTuple):
    """Scratch space, since the updates allocate nothing."""

    gram: np.ndarray  # group × (X'X, X'LX + its transpose, X'L'LX) × column × column; L lags
    column_sums: np.ndarray  # the same three × column × series, against a constant
    visits: np.ndarray  # vectors over visits
    features: np.ndarray  # vectors over features
    strength: np.ndarray  # group × 3: see `effects.project`
    series: np.ndarray  # (column + 4) × series
    subjects: np.ndarray  # (column + 5) × subject
    equations: np.ndarray  # (column + 1)²
    step: np.ndarray  # vectors over columns
    moments: np.ndarray  # arms × 6 × 5: see `features.collapsed_density`
    trace: np.ndarray  # group × pathway: Σ ε'W_p ε
    covariance: np.ndarray  # of one component
    squares: np.ndarray  # matrices of one pathway's size
    panels: np.ndarray  # matrices of pathway × component size
    indices: np.ndarray


def build_data(design: Design) -> Data:
    """The design in the sampler's layout."""
    settings, (n_series, n_times) = design.settings, design.visited.shape
    mean, sd = design.column_priors
    subject, noise, step = (
        (float(prior.shape), float(prior.scale))
        for prior in (settings.subject_prior, design.noise_prior, settings.omic_step_prior)
    )
    return Data(
        n_times=n_times,
        n_fixed=len(mean),
        crossover=bool(design.crossover),
        shared_noise=settings.shared_noise,
        beta_prior=settings.pathway_prior == "beta",
        tau=float(resolved_tau(settings)),
        shrinkage_scale=float(settings.shrinkage_prior.scale),
        subject_prior=subject,
        noise_prior=noise,
        temporal_prior=(float(settings.temporal_prior.a), float(settings.temporal_prior.b)),
        step_prior=step,
        column_prior=np.array([mean, 1 / sd**2]),
        group_starts=starts(np.bincount(design.groups)),
        subject=design.subjects.astype(np.int64),
        arms=np.bincount(design.subjects).astype(np.int64),
        later=np.tile(np.arange(n_times) > 0, n_series).astype(float),
        visited=design.visited.flatten(),
        observed=by_visit(design.observed),
        omic_observed=by_visit(~np.isnan(design.y.values)),
        walk=np.array(design.walk),
    )


def build_graph(network: Network, n_features: int) -> Graph:
    """The network in the sampler's layout."""
    blocks, components = network.blocks, network.components
    pairs = flat([(b.members[:, None] * n_features + b.members).ravel() for b in blocks])
    diagonal = pairs // n_features == pairs % n_features
    edges = np.unique(pairs[~diagonal])
    places, needed = [np.empty(0)] * len(blocks), np.zeros(len(blocks), dtype=np.int64)
    for component in components:
        for order, p in enumerate(component.pathways):
            places[p] = component.places[order]
            needed[p] = flat(component.places[order + 1 :]).max(initial=-1) + 1
    return Graph(
        edge_starts=starts(np.bincount(edges // n_features, minlength=n_features)),
        neighbour=edges % n_features,
        member_starts=starts([len(b.members) for b in blocks]),
        member=flat([b.members for b in blocks]),
        place=flat(places),
        eigenvalue=flat([b.eigenvalues for b in blocks], float),
        pair_starts=starts([b.weights.size for b in blocks]),
        weight=flat([b.weights.ravel() for b in blocks], float),
        edge=np.where(diagonal, -1, np.searchsorted(edges, pairs)).astype(np.int64),
        bounds=np.array([network.lower, network.upper], dtype=float),
        needed=needed,
        pathway_starts=starts([len(c.pathways) for c in components]),
        pathway=flat([c.pathways for c in components]),
        feature_starts=starts([len(c.members) for c in components]),
        feature=flat([c.members for c in components]),
    )


def initial_state(design: Design, graph: Graph, rng: np.random.Generator) -> State:
    """A start that is scattered widely around least squares, so that R-hat means something."""
    n_series, _, n_features = design.x.values.shape
    n_omics, n_pathways = len(design.y.names), len(design.network.blocks)
    columns = by_visit(np.concatenate([design.columns, design.filled_omics], axis=2))
    values = by_visit(design.x.values)
    spread = np.nanstd(values, axis=1)
    values = np.where(np.isnan(values), np.nanmean(values, axis=1, keepdims=True), values)
    gram = columns @ columns.T + np.eye(len(columns))
    coefficient = np.linalg.solve(gram, columns @ values.T).T.copy()
    coefficient += (
        3 * np.outer(spread, gram.diagonal() ** -0.5) * rng.normal(size=coefficient.shape)
    )

    def scales() -> np.ndarray:
        return spread * rng.uniform(0.3, 1.5, n_features)

    state = State(
        columns=columns,
        coefficient=coefficient,
        subject_effect=np.zeros((n_features, design.subjects.max() + 1)),
        arm_effect=np.zeros((n_features, n_series)),
        subject_variance=scales() ** 2,
        arm_variance=scales() ** 2,
        theta=rng.uniform(np.full(n_features, -0.5), 0.8),
        sigma=np.full(n_features, scales().mean()) if design.settings.shared_noise else scales(),
        global_scale=np.ones(n_features),
        local_scale=rng.uniform(0.1, 1, (n_features, n_omics)),
        # Within 1/P of their own bounds, any values of φ give a positive definite I − C.
        phi=rng.uniform(graph.bounds[0], graph.bounds[1], (len(design.course.groups), n_pathways))
        / max(n_pathways, 1),
        coupling=np.zeros((len(design.course.groups), len(graph.neighbour))),
        residual=values - coefficient @ columns,
        innovation=np.empty_like(values),
    )
    set_innovations(state, n_series)
    return state


def set_innovations(state: State, n_series: int) -> None:
    """Compute ε from r, θ and σ."""
    residual = state.residual.reshape(len(state.theta), n_series, -1)
    innovation = residual.copy()
    innovation[..., 1:] -= state.theta[:, None, None] * residual[..., :-1]
    state.innovation[:] = innovation.reshape(state.residual.shape) / state.sigma[:, None]


def build_work(graph: Graph, state: State) -> Work:
    """Scratch space for one chain."""
    (n_columns, n_visits), (n_groups, n_pathways) = state.columns.shape, state.phi.shape
    (n_features, n_subjects), n_series = state.subject_effect.shape, state.arm_effect.shape[1]
    block, component = (
        np.diff(ends).max(initial=1) for ends in (graph.member_starts, graph.feature_starts)
    )
    return Work(
        gram=np.zeros((n_groups, 3, n_columns, n_columns)),
        column_sums=np.zeros((3, n_columns, n_series)),
        visits=np.zeros((4, n_visits)),
        features=np.zeros((2, max(n_features, n_pathways))),
        strength=np.zeros((n_groups, 3)),
        series=np.zeros((n_columns + 4, n_series)),
        subjects=np.zeros((n_columns + 5, n_subjects)),
        equations=np.zeros((n_columns + 1, n_columns + 1)),
        step=np.zeros((3, n_columns + 5)),
        moments=np.zeros((n_groups + 1, 6, 5)),
        trace=np.zeros((n_groups, n_pathways)),
        covariance=np.zeros((component + 1, component + 1)),
        squares=np.zeros((2, block, block)),
        panels=np.zeros((3, block, component)),
        indices=np.zeros(n_features, dtype=np.int64),
    )


def by_visit(cube: np.ndarray) -> np.ndarray:
    """Series × time × variable as a new array of variable × visit."""
    return cube.reshape(cube.shape[0] * cube.shape[1], cube.shape[2]).T.copy()


def starts(lengths: Sequence[int] | np.ndarray) -> np.ndarray:
    """Where each of several lists begins when they are joined, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def flat(arrays: Sequence[np.ndarray], dtype: type = np.int64) -> np.ndarray:
    """Join arrays, of which there may be none."""
    return np.concatenate([np.empty(0), *arrays]).astype(dtype)
