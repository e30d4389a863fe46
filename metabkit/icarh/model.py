"""The model in PyMC. This is its definition; the Gibbs sampler draws from the same posterior.

For series i, time t, feature m and the series' group g:

    r_itm = x_itm − a_m − δ_tm − α_m·d_it − β_m·y_it − γ_im
    e_it  = r_it − θ ∘ r_i,t−1
    e_it / σ ~ N(0, (I − C_g)⁻¹),    C_g = Σ_p φ_gp G_p A_p

With ``temporal: latent``, e_it = r_it − ν_it, and ν is AR(1) with coefficient θ.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from metabkit.icarh.design import Design
from metabkit.icarh.draws import Draws, Recorder, collect
from metabkit.icarh.gibbs.state import (
    build_data,
    build_graph,
    build_work,
    by_visit,
    initial_state,
    set_innovations,
)
from metabkit.icarh.shrinkage import resolved_tau
from metabkit.priors import InverseGamma
from metabkit.stats.nuts import compile_model, nuts

Tensor = Any


def build_model(design: Design) -> pm.Model:
    """The model of a design, on its standardized scale. Cubes are series × time × feature."""
    settings, (n_series, _, n_features) = design.settings, design.x.values.shape
    with pm.Model() as model:
        x = _with_missing("x_missing", design.x.values)
        # a, δ and α are the coefficients of the intercept, time and treatment columns.
        prior_mean, prior_sd = design.column_priors
        fixed = pm.Normal("fixed", prior_mean, prior_sd, shape=(n_features, len(prior_mean)))
        mean = _regression(design.columns, fixed)
        mean += _random_effect("subject", design, design.subjects)
        if design.crossover:
            mean += _random_effect("arm", design, np.arange(n_series))
        if design.y.names:
            mean += _regression(_omics(design), _horseshoe(design))
        r = x - mean

        a, b = settings.temporal_prior.a, settings.temporal_prior.b
        theta = pm.Deterministic("theta", 2 * pm.Beta("theta_unit", a, b, shape=n_features) - 1)
        if settings.temporal == "latent":
            e = r - _latent_term(design, theta)
        else:
            e = pt.concatenate([r[:, :1], r[:, 1:] - theta * r[:, :-1]], axis=1)

        sigma2 = _variance("sigma2", design.noise_prior, 1 if settings.shared_noise else n_features)
        sigma = pt.sqrt(sigma2) * np.ones(n_features)
        epsilon = e / sigma
        independent = pm.logp(pm.Normal.dist(), epsilon).sum()
        jacobian = -design.visited.size * pt.log(sigma).sum()
        pm.Potential("x", independent + jacobian + _autoregression(design, epsilon))
    return model


def _autoregression(design: Design, epsilon: Tensor) -> Tensor:
    """What C adds to the log density of independent ε: n/2 log |I − C| + ½ Σ ε'Cε, by group."""
    network, mapped = design.network, design.network.mapped
    if not network.blocks:
        return 0.0
    weights = np.zeros((len(network.blocks), len(mapped), len(mapped)))
    for p, block in enumerate(network.blocks):
        places = np.searchsorted(mapped, block.members)
        weights[p][np.ix_(places, places)] = block.weights

    width, shape = network.upper - network.lower, (len(design.course.groups), len(weights))
    concentration = 0.5 if design.settings.pathway_prior == "beta" else 1.0
    # The free variable is the logit of φ's position between its bounds. It is counted from φ = 0,
    # and in small steps, so that NUTS starts where I − C is positive definite.
    step = 1 / len(weights)
    logit = np.log(-network.lower / network.upper) + step * pm.Flat("phi_free", shape=shape)
    pm.Potential("phi_prior", -concentration * (pt.softplus(logit) + pt.softplus(-logit)).sum())
    phi = pm.Deterministic("phi", network.lower + width * pt.sigmoid(logit))

    total = 0.0
    for g in range(shape[0]):
        series = np.flatnonzero(design.groups == g)
        rows = epsilon[series[0] : series[-1] + 1].reshape((-1, len(design.x.names)))[:, mapped]
        coupling = (phi[g] @ weights.reshape(len(weights), -1)).reshape(weights.shape[1:])
        factor = pt.linalg.cholesky(np.eye(len(mapped)) - coupling)  # NaN unless positive definite
        half_log_determinant = pt.log(pt.diag(factor)).sum()
        total += len(series) * len(design.course.times) * half_log_determinant
        total += (coupling * (rows.T @ rows)).sum() / 2
    return pt.switch(pt.isnan(total), -np.inf, total)


def _horseshoe(design: Design) -> Tensor:
    """β_mk ~ N(0, λ_mk² b_m²)."""
    settings, shape = design.settings, (len(design.x.names), len(design.y.names))
    b = pm.HalfCauchy("b", settings.shrinkage_prior.scale, shape=shape[0])
    local = pm.HalfStudentT("local", nu=resolved_tau(settings), sigma=1, shape=shape)
    return pm.Deterministic("beta", pm.Normal("beta_unit", shape=shape) * local * b[:, None])


def _random_effect(name: str, design: Design, codes: np.ndarray) -> Tensor:
    """γ ~ N(0, s_m²) for each code, as series × 1 × feature."""
    n_features = len(design.x.names)
    variance = _variance(f"{name}_variance", design.settings.subject_prior, n_features)
    unit = pm.Normal(f"{name}_unit", shape=(codes.max() + 1, n_features))
    return pm.Deterministic(f"{name}_effect", unit * pt.sqrt(variance))[codes][:, None]


def _latent_term(design: Design, theta: Tensor) -> Tensor:
    """ν_it ~ N(θ ν_i,t−1, its own variance), from ν_i0 = 0."""
    variance = _variance("latent_variance", design.latent_prior, len(design.x.names))
    steps = pm.Normal("latent_unit", shape=design.x.values.shape) * pt.sqrt(variance)
    terms = [steps[:, 0]]
    for t in range(1, len(design.course.times)):
        terms.append(theta * terms[-1] + steps[:, t])
    return pm.Deterministic("latent", pt.stack(terms, axis=1))


def _omics(design: Design) -> Tensor:
    """y, whose missing values follow a random walk over time."""
    y = _with_missing("y_missing", design.y.values)
    if np.isnan(design.y.values).any():
        start, unit = design.walk
        step = _variance("step_variance", design.settings.omic_step_prior, len(start))
        first = pm.logp(pm.Normal.dist(start, unit), y[:, 0])
        later = pm.logp(pm.Normal.dist(y[:, :-1], unit * pt.sqrt(step)), y[:, 1:])
        pm.Potential("y", first.sum() + later.sum())
    return y


def _with_missing(name: str, cube: np.ndarray) -> Tensor:
    cells = np.flatnonzero(np.isnan(cube))
    values = pt.as_tensor(np.nan_to_num(cube).ravel())
    if len(cells):
        values = pt.set_subtensor(values[cells], pm.Flat(name, shape=len(cells)))
    return values.reshape(cube.shape)


def _regression(columns: Tensor, coefficients: Tensor) -> Tensor:
    n_series, n_times, n_columns = columns.shape
    flat = pt.as_tensor(columns).reshape((-1, n_columns)) @ coefficients.T
    return flat.reshape((n_series, n_times, -1))


def _variance(name: str, prior: InverseGamma, size: int) -> Tensor:
    return pm.InverseGamma(name, alpha=prior.shape, beta=prior.scale, shape=size)


def sample_nuts(design: Design, seed: np.random.SeedSequence, compiled: Any = None) -> Draws:
    """Draw with NUTS, from the `compiled` model if there is one already."""
    settings = design.settings
    posterior, statistics = nuts(
        compiled or compile_model(build_model(design)),
        draws=settings.draws,
        warmup=settings.warmup,
        chains=settings.chains,
        seed=int(seed.generate_state(1)[0] % 2**31),
    )
    draws = collect(design, _record(design, posterior), settings.draws)
    draws.tree["sample_stats"] = xr.Dataset({"diverging": statistics["diverging"]})
    return draws


def _record(design: Design, posterior: xr.Dataset) -> list[Recorder]:
    """Put each draw in the Gibbs sampler's layout, so that all summaries are the same code."""
    data, graph = build_data(design), build_graph(design.network, len(design.x.names))
    state = initial_state(design, graph, np.random.default_rng(0))
    work, x, y = build_work(graph, state), design.x.values.copy(), design.y.values.copy()
    arrays = {str(name): values.to_numpy() for name, values in posterior.items()}
    recorders = [Recorder(design, data, graph) for _ in range(design.settings.chains)]
    for chain, index in np.ndindex(len(recorders), design.settings.draws):
        draw = {name: values[chain, index] for name, values in arrays.items()}
        x[~design.observed] = draw.get("x_missing", 0)
        y[np.isnan(design.y.values)] = draw.get("y_missing", 0)
        state.columns[data.n_fixed :] = by_visit(y)
        state.coefficient[:, : data.n_fixed] = draw["fixed"]
        state.coefficient[:, data.n_fixed :] = draw.get("beta", 0)
        state.subject_effect[:] = draw["subject_effect"].T
        state.arm_effect[:] = np.transpose(draw.get("arm_effect", 0))
        state.subject_variance[:] = draw["subject_variance"]
        state.arm_variance[:] = draw.get("arm_variance", 1)
        state.sigma[:], state.phi[:] = np.sqrt(draw["sigma2"]), draw.get("phi", 0)
        latent = by_visit(draw["latent"]) if "latent" in draw else None
        state.theta[:] = draw["theta"] if latent is None else 0
        state.residual[:] = by_visit(x) - recorders[chain].mean(state, latent)
        set_innovations(state, len(x))
        extra = {name: v for name, v in draw.items() if name in ("theta", "latent_variance")}
        recorders[chain].add(state, work, latent, extra)
    return recorders
