"""The model in PyMC. This is its definition; the Gibbs sampler draws from the same posterior.

For series i, time t, feature m and the series' group g:

    r_itm = x_itm − a_m − δ_tm − α_m·d_it − β_m·y_it − γ_im
    e_it  = r_it − θ ∘ r_i,t−1
    e_it / σ ~ N(0, (I − C_g)⁻¹),    C_g = Σ_p φ_gp G_p A_p

With ``temporal: latent``, e_it = r_it − ν_it, and ν is AR(1) with coefficient θ. Where no series
has two samples there is no θ, and where no subject has two there is no γ.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from metabkit.core.priors import InverseGamma
from metabkit.icarh.shrinkage import resolved_tau
from metabkit.icarh.specification import Specification

Tensor = Any


def build_model(spec: Specification, *, likelihood: bool = True) -> pm.Model:
    """The model on its standardized scale. Cubes are series × time × feature."""
    settings = spec.settings
    n_series, _, n_features = spec.x.values.shape
    effects = list(spec.treatment.effects["treatment"])
    coords = {
        "feature": spec.x.names,
        "treatment": effects,
        "omic": spec.y.names,
        "group": spec.course.groups,
        "pathway": spec.network.names,
    }
    with pm.Model(coords={name: labels for name, labels in coords.items() if labels}) as model:
        x = _with_missing("x", spec.x.values, spec.limits)
        # a, δ and α are the coefficients of the intercept, time and treatment columns.
        prior_mean, prior_sd = spec.column_priors
        fixed = pm.Normal("fixed", prior_mean, prior_sd, shape=(n_features, len(prior_mean)))
        if effects:
            pm.Deterministic("alpha", fixed[:, -len(effects) :], dims=("feature", "treatment"))
        mean = _regression(spec.columns, fixed)
        if spec.subject_effects:
            mean += _random_effect("subject", spec, spec.subjects)
        if spec.arm_effects:
            mean += _random_effect("arm", spec, np.arange(n_series))
        if spec.y.names:
            mean += _regression(_omics(spec), _horseshoe(spec))
        e = r = x - mean

        if spec.temporal:
            prior = settings.temporal_prior
            unit = pm.Beta("theta_unit", prior.a, prior.b, shape=n_features)
            theta = pm.Deterministic("theta", 2 * unit - 1, dims="feature")
            if settings.temporal == "latent":
                e = r - _latent_term(spec, theta)
            else:
                e = pt.concatenate([r[:, :1], r[:, 1:] - theta * r[:, :-1]], axis=1)

        sigma2 = _variance("sigma2", spec.noise_prior, None if settings.shared_noise else "feature")
        sigma = pt.sqrt(sigma2) * np.ones(n_features)
        if not likelihood:
            for name, value in {"values": x, "expected": x - e, "sigma": sigma}.items():
                pm.Deterministic(name, value)
            return model
        epsilon = e / sigma
        independent = pm.logp(pm.Normal.dist(), epsilon).sum()
        jacobian = -spec.visited.size * pt.log(sigma).sum()
        pm.Potential("x", independent + jacobian + _autoregression(spec, epsilon))
    return model


class _SmallSteps(Transform):
    """The logit of φ's position between its bounds, counted from φ = 0 and in small steps.

    So the jittered start of NUTS lies where I − C is positive definite.
    """

    name = "steps"
    ndim_supp = 0

    def __init__(self, origin: np.ndarray) -> None:
        self.origin = np.log(origin / (1 - origin))
        self.step = 1 / len(origin)

    def forward(self, value: Tensor, *_: Tensor) -> Tensor:
        return (pt.log(value / (1 - value)) - self.origin) / self.step

    def backward(self, value: Tensor, *_: Tensor) -> Tensor:
        return pt.sigmoid(self.origin + self.step * value)

    def log_jac_det(self, value: Tensor, *_: Tensor) -> Tensor:
        logit = self.origin + self.step * value
        return np.log(self.step) - pt.softplus(logit) - pt.softplus(-logit)


def _autoregression(spec: Specification, epsilon: Tensor) -> Tensor:
    """What C adds to the log density of independent ε: n/2 log |I − C| + ½ Σ ε'Cε, by group."""
    network = spec.network
    mapped = spec.network.mapped
    if not network.blocks:
        return 0.0
    weights = np.zeros((len(network.blocks), len(mapped), len(mapped)))
    for p, block in enumerate(network.blocks):
        places = np.searchsorted(mapped, block.members)
        weights[p][np.ix_(places, places)] = block.weights

    width = network.upper - network.lower
    shape = (len(spec.course.groups), len(weights))
    concentration = 0.5 if spec.settings.pathway_prior == "beta" else 1.0
    origin = -network.lower / width
    dims = ("group", "pathway")
    position = pm.Beta(
        "phi_unit",
        concentration,
        concentration,
        dims=dims,
        default_transform=_SmallSteps(origin),
        initval=np.broadcast_to(origin, shape),
    )
    phi = pm.Deterministic("phi", network.lower + width * position, dims=dims)

    total = 0.0
    for g in range(shape[0]):
        series = np.flatnonzero(spec.groups == g)
        rows = epsilon[series[0] : series[-1] + 1].reshape((-1, len(spec.x.names)))[:, mapped]
        coupling = (phi[g] @ weights.reshape(len(weights), -1)).reshape(weights.shape[1:])
        factor = pt.linalg.cholesky(np.eye(len(mapped)) - coupling)  # NaN unless positive definite
        half_log_determinant = pt.log(pt.diag(factor)).sum()
        total += len(series) * spec.visited.shape[1] * half_log_determinant
        total += (coupling * (rows.T @ rows)).sum() / 2
    return pt.switch(pt.isnan(total), -np.inf, total)


def _horseshoe(spec: Specification) -> Tensor:
    """β_mk ~ N(0, λ_mk² b_m²)."""
    settings = spec.settings
    shape = (len(spec.x.names), len(spec.y.names))
    b = pm.HalfCauchy("b", settings.shrinkage_prior.scale, shape=shape[0])
    local = pm.HalfStudentT("local", nu=resolved_tau(settings), sigma=1, shape=shape)
    beta = pm.Normal("beta_unit", shape=shape) * local * b[:, None]
    return pm.Deterministic("beta", beta, dims=("feature", "omic"))


def _random_effect(name: str, spec: Specification, codes: np.ndarray) -> Tensor:
    """γ ~ N(0, s_m²) for each code, as series × 1 × feature."""
    n_features = len(spec.x.names)
    variance = _variance(f"{name}_variance", spec.settings.subject_prior, "feature")
    unit = pm.Normal(f"{name}_unit", shape=(codes.max() + 1, n_features))
    return pm.Deterministic(f"{name}_effect", unit * pt.sqrt(variance))[codes][:, None]


def _latent_term(spec: Specification, theta: Tensor) -> Tensor:
    """ν_it ~ N(θ ν_i,t−1, its own variance), from ν_i0 = 0."""
    variance = _variance("latent_variance", spec.latent_prior, "feature")
    steps = pm.Normal("latent_unit", shape=spec.x.values.shape) * pt.sqrt(variance)
    terms = [steps[:, 0]]
    for t in range(1, len(spec.course.times)):
        terms.append(theta * terms[-1] + steps[:, t])
    return pm.Deterministic("latent", pt.stack(terms, axis=1))


def _omics(spec: Specification) -> Tensor:
    """y, whose missing values follow a random walk over time."""
    y = _with_missing("y", spec.y.values, np.full(spec.y.values.shape, np.nan))
    if np.isnan(spec.y.values).any():
        start, unit = spec.walk
        density = pm.logp(pm.Normal.dist(start, unit), y[:, 0]).sum()
        if spec.temporal:
            step = _variance("step_variance", spec.settings.omic_step_prior, "omic")
            density += pm.logp(pm.Normal.dist(y[:, :-1], unit * pt.sqrt(step)), y[:, 1:]).sum()
        pm.Potential("y", density)
    return y


def _with_missing(name: str, cube: np.ndarray, limits: np.ndarray) -> Tensor:
    """`cube` with an unknown for each missing value. A censored one is its limit less a depth."""
    values = pt.as_tensor(np.nan_to_num(cube).ravel())
    limits = limits.ravel()
    if len(cells := np.flatnonzero(np.isnan(cube.ravel()) & np.isnan(limits))):
        values = pt.set_subtensor(values[cells], _flat(f"{name}_missing", pm.Normal, len(cells)))
    if len(cells := np.flatnonzero(~np.isnan(limits))):
        # Softplus, since on a log scale the deep tail is so steep that NUTS diverges in it.
        softplus = pm.distributions.transforms.log_exp_m1
        depth = _flat(f"{name}_depth", pm.HalfNormal, len(cells), default_transform=softplus)
        values = pt.set_subtensor(values[cells], limits[cells] - depth)
    return values.reshape(cube.shape)


def _flat(name: str, distribution: Any, size: int, **options: Any) -> Tensor:
    """Unknowns without a density of their own. ``pm.Flat`` would forbid draws from the prior."""
    unknown = distribution(name, shape=size, **options)
    pm.Potential(f"{name}_flat", -pm.logp(distribution.dist(), unknown).sum())
    return unknown


def _regression(columns: Tensor, coefficients: Tensor) -> Tensor:
    n_series, n_times, n_columns = columns.shape
    flat = pt.as_tensor(columns).reshape((-1, n_columns)) @ coefficients.T
    return flat.reshape((n_series, n_times, -1))


def _variance(name: str, prior: InverseGamma, dims: str | None) -> Tensor:
    return pm.InverseGamma(name, alpha=prior.shape, beta=prior.scale, dims=dims)
