"""The arrays that the updates compiled by numba read and write.

Visits are numbered series by series, ``series × times + time``, and series are sorted by group.
Ragged lists are flat: the items of list i are ``items[starts[i] : starts[i + 1]]``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metabkit.icarh.network import Network
from metabkit.icarh.shrinkage import resolved_tau
from metabkit.icarh.specification import Specification

THETA, SUBJECT, ARM, NOISE = range(4)
ABSENT = 1e-30  # the variance of an effect that the model does not have


class Data(NamedTuple):
    """The design and the priors."""

    n_times: int
    n_fixed: int  # regression columns before the omics
    arm_effects: bool
    free: np.ndarray  # whether each feature has its own THETA, SUBJECT, ARM and NOISE to draw
    beta_prior: bool
    tau: float
    shrinkage_scale: float
    subject_prior: tuple[float, float]
    noise_prior: tuple[float, float]
    temporal_prior: tuple[float, float]
    step_prior: tuple[float, float]
    column_prior: np.ndarray  # mean and precision × fixed column
    group_starts: np.ndarray  # in series
    group_sizes: np.ndarray  # in visits
    subject: np.ndarray  # of each series
    arms: np.ndarray  # the number of series of each subject
    level_counts: np.ndarray  # of arm effects, then of subject effects with 1, 2, ... series
    later: np.ndarray  # per visit: 1 if it is not the first of its series, else 0
    visited: np.ndarray  # per visit
    observed: np.ndarray  # feature × visit
    held: np.ndarray  # feature × visit: see `held_values`
    limit: np.ndarray  # feature × visit: infinite unless the value is censored
    usual_limit: np.ndarray  # per feature: NaN unless it has censored values
    complete: np.ndarray  # per feature
    sparse: np.ndarray  # per feature: whether some series lacks half of its values
    hole_starts: np.ndarray  # per visit. A hole is the members of a component that a sample lacks
    hole_component: np.ndarray
    unseen_starts: np.ndarray  # per hole
    unseen: np.ndarray
    omic_observed: np.ndarray  # variable × visit
    incomplete_omics: np.ndarray
    walk: np.ndarray  # mean and sd × variable


class Graph(NamedTuple):
    """The pathways. A pair is two members of a pathway, an edge two features that share one."""

    edge_starts: np.ndarray  # per feature
    neighbour: np.ndarray  # per edge
    clique: np.ndarray  # per feature: its pathway, if that stands alone with equal weights, or −1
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
    """One draw."""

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
    values: np.ndarray  # feature × visit: x, with the missing values filled in
    residual: np.ndarray  # feature × visit: r
    innovation: np.ndarray  # feature × visit: ε = e / σ


class Work(NamedTuple):
    """Scratch space, since the updates allocate nothing."""

    # Term × column × column. For each group X'X, X'LX + its transpose and X'L'LX, where L lags,
    # and their sums over the groups.
    # Then for each kind of level in `Data.level_counts`, U U' as the five terms of a polynomial.
    products: np.ndarray
    flat_products: np.ndarray  # a view of the same, one row a term
    terms: np.ndarray  # some of those rows
    factors: np.ndarray  # and their weights
    series_sums: np.ndarray  # X'1, X'(L + L')1, X'L'L1 and a spare × column × series
    subject_sums: np.ndarray  # the same by subject
    visits: np.ndarray  # vectors over visits
    features: np.ndarray  # vectors over features
    series: np.ndarray  # vectors over series
    subjects: np.ndarray  # vectors over subjects
    step: np.ndarray  # vectors over columns
    strength: np.ndarray  # group × 3: see `effects.project`
    equations: np.ndarray  # (column + 1)²
    flat_equations: np.ndarray  # a view of the same
    moments: np.ndarray  # kind of level × 5², lower triangles: see `features._collapsed_density`
    sums: np.ndarray  # pathway × visit: see `effects.sum_cliques`
    deltas: np.ndarray  # feature × visit, zero between moves
    forms: np.ndarray  # pathway × visit: ε'W_p ε
    trace: np.ndarray  # group × pathway: their sums
    likelihood: np.ndarray  # per visit
    covariance: np.ndarray  # of one component
    squares: np.ndarray  # matrices of one pathway's size
    panels: np.ndarray  # matrices of pathway × component size
    counting: np.ndarray  # 0, 1, 2, ...


def build_data(spec: Specification) -> Data:
    """The design in the sampler's layout."""
    settings = spec.settings
    n_series, n_times = spec.visited.shape
    mean, sd = spec.column_priors
    subject, noise, step = (
        (float(prior.shape), float(prior.scale))
        for prior in (settings.subject_prior, spec.noise_prior, settings.omic_step_prior)
    )
    observed = by_visit(spec.observed)
    limit = by_visit(spec.limits)
    omic_observed = by_visit(~np.isnan(spec.y.values))
    arms = np.bincount(spec.subjects)
    level_counts = np.bincount(arms) * spec.subject_effects
    level_counts[0] = n_series * spec.arm_effects
    holes = [
        (k, c, part.members[~observed[part.members, k]])
        for k in np.flatnonzero(spec.visited.ravel() & ~observed.all(axis=0))
        for c, part in enumerate(spec.network.components)
    ]
    holes = [hole for hole in holes if len(hole[2])]
    free = [spec.temporal, spec.subject_effects, spec.arm_effects, not settings.shared_noise]
    return Data(
        n_times=n_times,
        n_fixed=len(mean),
        arm_effects=spec.arm_effects,
        free=np.array(free),
        beta_prior=settings.pathway_prior == "beta",
        tau=float(resolved_tau(settings)),
        shrinkage_scale=float(settings.shrinkage_prior.scale),
        subject_prior=subject,
        noise_prior=noise,
        temporal_prior=(float(settings.temporal_prior.a), float(settings.temporal_prior.b)),
        step_prior=step,
        column_prior=np.array([mean, 1 / sd**2]),
        group_starts=starts(np.bincount(spec.groups)),
        group_sizes=np.bincount(spec.groups) * n_times,
        subject=spec.subjects.astype(np.int64),
        arms=arms.astype(np.int64),
        level_counts=level_counts.astype(np.int64),
        later=np.tile(np.arange(n_times) > 0, n_series).astype(float),
        visited=spec.visited.flatten(),
        observed=observed,
        held=by_visit(held_values(spec)),
        limit=np.where(np.isnan(limit), np.inf, limit),
        usual_limit=np.ma.masked_invalid(limit).mean(axis=1).filled(np.nan),
        complete=np.asarray(observed.all(axis=1)),
        sparse=(spec.observed.mean(axis=1) <= 0.5).any(axis=0) & spec.subject_effects,
        hole_starts=starts(np.bincount([k for k, _, _ in holes], minlength=observed.shape[1])),
        hole_component=np.array([c for _, c, _ in holes], dtype=np.int64),
        unseen_starts=starts([len(members) for _, _, members in holes]),
        unseen=flat([members for _, _, members in holes]),
        omic_observed=omic_observed,
        incomplete_omics=flat([np.flatnonzero(~omic_observed.all(axis=1))]),
        walk=np.array(spec.walk),
    )


def held_values(spec: Specification) -> np.ndarray:
    """Series × time × feature: the values that stay in place when coefficients move with gaps.

    Censored values near their limits would stop such a move short. They go along only where a
    group has no detected value at a time, since there they can sink far below.
    """
    held = spec.observed.copy()
    censored = ~np.isnan(spec.limits)
    cells = spec.groups[:, None] * len(spec.course.times) + spec.time_codes
    for cell in np.unique(cells):
        in_cell = cells == cell
        held[in_cell] |= censored[in_cell] & spec.observed[in_cell].any(axis=0)
    return held


def build_graph(network: Network, n_features: int) -> Graph:
    """The network in the sampler's layout."""
    blocks = network.blocks
    components = network.components
    pairs = flat([(b.members[:, None] * n_features + b.members).ravel() for b in blocks])
    diagonal = pairs // n_features == pairs % n_features
    edges = np.unique(pairs[~diagonal])
    places = [np.empty(0)] * len(blocks)
    needed = np.zeros(len(blocks), dtype=np.int64)
    clique = np.full(n_features, -1, dtype=np.int64)
    for component in components:
        weights = component.weights[0]
        between = weights[np.triu_indices_from(weights, 1)]
        if len(component.pathways) == 1 and not np.ptp(between):
            clique[component.members] = component.pathways[0]
        for order, p in enumerate(component.pathways):
            places[p] = component.places[order]
            needed[p] = flat(component.places[order + 1 :]).max(initial=-1) + 1
    return Graph(
        edge_starts=starts(np.bincount(edges // n_features, minlength=n_features)),
        neighbour=edges % n_features,
        clique=clique,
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


def initial_state(spec: Specification, graph: Graph, rng: np.random.Generator) -> State:
    """A start that is scattered widely around least squares, so that R-hat means something."""
    n_series, _, n_features = spec.x.values.shape
    n_omics = len(spec.y.names)
    n_pathways = len(spec.network.blocks)
    columns = by_visit(np.concatenate([spec.columns, spec.filled_omics], axis=2))
    values = by_visit(np.where(spec.observed, spec.x.values, spec.limits))
    spread = np.nanstd(values, axis=1)
    below = spread[:, None] * rng.exponential(0.5, values.shape)
    values -= below * by_visit(~np.isnan(spec.limits))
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
        subject_effect=np.zeros((n_features, spec.subjects.max() + 1)),
        arm_effect=np.zeros((n_features, n_series)),
        subject_variance=np.where(spec.subject_effects, scales() ** 2, ABSENT),
        arm_variance=np.where(spec.arm_effects, scales() ** 2, ABSENT),
        theta=rng.uniform(np.full(n_features, -0.5), 0.8) * spec.temporal,
        sigma=np.full(n_features, scales().mean()) if spec.settings.shared_noise else scales(),
        global_scale=np.ones(n_features),
        local_scale=rng.uniform(0.1, 1, (n_features, n_omics)),
        # Within 1/P of their own bounds, any values of φ give a positive definite I − C.
        phi=rng.uniform(graph.bounds[0], graph.bounds[1], (len(spec.course.groups), n_pathways))
        / max(n_pathways, 1),
        coupling=np.zeros((len(spec.course.groups), len(graph.neighbour))),
        values=values,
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
    n_columns, n_visits = state.columns.shape
    n_groups, n_pathways = state.phi.shape
    n_features, n_subjects = state.subject_effect.shape
    n_series = state.arm_effect.shape[1]
    block, component = (
        np.diff(ends).max(initial=1) for ends in (graph.member_starts, graph.feature_starts)
    )
    n_terms = (3 + 5) * (n_groups + 1)
    products = np.zeros((n_terms, n_columns + 1, n_columns + 1))
    equations = np.zeros(products.shape[1:])
    return Work(
        products=products,
        flat_products=products.reshape(n_terms, -1),
        terms=np.zeros(n_terms, dtype=np.int64),
        factors=np.zeros(n_terms),
        series_sums=np.zeros((4, n_columns, n_series)),
        subject_sums=np.zeros((4, n_columns, n_subjects)),
        visits=np.zeros((4, n_visits)),
        features=np.zeros((2, max(n_features, n_pathways))),
        series=np.zeros((6, n_series)),
        subjects=np.zeros((6, n_subjects)),
        step=np.zeros((2, n_columns + 4)),
        strength=np.zeros((n_groups, 3)),
        equations=equations,
        flat_equations=equations.reshape(-1),
        moments=np.zeros((n_groups + 1, 25)),
        sums=np.zeros((n_pathways, n_visits)),
        deltas=np.zeros((n_features, n_visits)),
        forms=np.zeros((n_pathways, n_visits)),
        trace=np.zeros((n_groups, n_pathways)),
        likelihood=np.zeros(n_visits),
        covariance=np.zeros((component + 1, component + 1)),
        squares=np.zeros((2, block, block)),
        panels=np.zeros((3, block, component)),
        counting=np.arange(max(n_features, n_columns), dtype=np.int64),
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
