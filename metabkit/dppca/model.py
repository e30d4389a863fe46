"""DPPCA in PyMC, with the scores integrated out: the definition, and the ``nuts`` engine."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from metabkit.dppca.draws import Draws
from metabkit.dppca.panels import Panel
from metabkit.dppca.settings import Settings
from metabkit.stats.nuts import compile_model, nuts


def data_of(panel: Panel) -> dict[str, np.ndarray]:
    """The model's data, time × series × feature, scaled to an average variance of one."""
    values = np.ascontiguousarray(panel.values.transpose(1, 0, 2)) / np.exp(panel.level / 2)
    seen = np.isfinite(values).astype(float)
    return {"values": np.nan_to_num(values), "seen": seen, "lost": panel.lost}


def start_of(panel: Panel, settings: Settings) -> dict[str, np.ndarray]:
    """Where chains start, before jitter.

    From random starts two components can settle in opposite orders at different times, a minor mode
    that NUTS does not leave.
    """
    loadings, log_variance = panel.start(settings.loading_sd)
    return {"start_loadings": loadings, "start_log_variance": log_variance - panel.level}


def build(panel: Panel, settings: Settings) -> pm.Model:
    """x_it ~ N(0, W_t' diag(exp λ_t) W_t + exp(η_t) I). η is process 0 and λ_j is process j."""
    (_, times, p), q = panel.values.shape, settings.components
    means = [settings.noise_mean_prior] + [settings.score_mean_prior] * q
    phi, step = settings.persistence_prior, settings.innovation_prior
    with pm.Model() as model:
        arrays = data_of(panel) | start_of(panel, settings)
        data = {name: pm.Data(name, array) for name, array in arrays.items()}
        mean = pm.Normal("mean", [m.mean for m in means], [m.sd for m in means])
        persistence = pm.TruncatedNormal(
            "persistence", phi.mean, phi.sd, lower=phi.lower, upper=phi.upper, shape=q + 1
        )
        innovation = pm.InverseGamma("innovation", step.shape, step.scale, shape=q + 1)
        log_variance = pm.Flat("log_variance", shape=(q + 1, times))
        pm.Potential("ar", _stationary_ar(log_variance.T - mean, persistence, innovation))
        loadings = pm.Normal("loadings", 0, settings.loading_sd, shape=(q, times, p))
        pm.Potential("x", _log_likelihood(data["values"], data["seen"], loadings, log_variance, q))
        # As in REML, the noise is not credited with the degrees of freedom that centring took.
        pm.Potential("centring", (data["lost"] * log_variance[0]).sum() / 2)
        model.set_initval(loadings, data["start_loadings"])
        model.set_initval(log_variance, data["start_log_variance"])
    return model


def _stationary_ar(path: Any, persistence: Any, innovation: Any) -> Any:
    first = pm.Normal.dist(0, pt.sqrt(innovation / (1 - persistence**2)))
    later = pm.Normal.dist(persistence * path[:-1], pt.sqrt(innovation))
    return pm.logp(first, path[0]).sum() + pm.logp(later, path[1:]).sum()


def _log_likelihood(values: Any, seen: Any, loadings: Any, log_variance: Any, q: int) -> Any:
    """The density of each sample's observed cells by Woodbury's identity.

    The q × q systems are eliminated by hand, for all samples at once.
    """
    h = [log_variance[j][:, None] for j in range(q + 1)]
    w = [loadings[a][:, None, :] for a in range(q)]
    weight = pt.exp(-h[0])
    linear = [weight * (values * w[a]).sum(axis=2) for a in range(q)]
    precision = [
        [weight * (seen * (w[a] * w[b])).sum(axis=2) for b in range(a + 1)] for a in range(q)
    ]
    deviance = seen.sum(axis=2) * (h[0] + np.log(2 * np.pi)) + weight * (values**2).sum(axis=2)
    for a in range(q):
        pivot = precision[a][a] + pt.exp(-h[a + 1])
        deviance += h[a + 1] + pt.log(pivot) - linear[a] ** 2 / pivot
        for b in range(a + 1, q):
            linear[b] -= precision[b][a] * linear[a] / pivot
            for c in range(a + 1, b + 1):
                precision[b][c] -= precision[b][a] * precision[c][a] / pivot
    return -deviance.sum() / 2


def sample(
    panels: Sequence[Panel], settings: Settings, seeds: Sequence[np.random.SeedSequence]
) -> list[Draws]:
    """Sample each panel with NUTS. One compilation serves all."""
    model = build(panels[0], settings)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")  # only a missed optimization
        compiled = compile_model(model)
    found = []
    for panel, seed in zip(panels, seeds, strict=True):
        rng = np.random.default_rng(seed)
        pm.set_data(start_of(panel, settings), model=model)
        posterior, statistics = nuts(
            compiled.with_data(**data_of(panel)),
            draws=settings.draws,
            warmup=settings.warmup,
            chains=settings.chains,
            seed=int(rng.integers(1, 2**31)),
        )
        found.append(with_scores(panel, posterior, int(statistics["diverging"].sum()), rng))
    return found


def with_scores(
    panel: Panel, posterior: xr.Dataset, divergences: int, rng: np.random.Generator
) -> Draws:
    """Add to each draw of the model its scores, and return to the scale of the data."""
    log_variance = posterior["log_variance"].to_numpy() + panel.level
    ar = np.stack([posterior[name] for name in ("mean", "persistence", "innovation")], axis=-1)
    ar[..., 0] += panel.level
    (chains, draws, _, times), q = log_variance.shape, panel.components
    scores = np.zeros((chains, draws, times, q, panel.visited.sum(axis=0).max()))
    for t in panel.used:
        values, seen = panel.at(t)
        w = posterior["loadings"].to_numpy()[:, :, :, t]
        weights = np.exp(-log_variance[..., t])[:, :, None, :, None]
        noise, prior = weights[..., :1, :], weights[..., 1:, :] * np.eye(q)
        precision = noise * np.einsum("cdak,cdbk,ik->cdiab", w, w, seen, optimize=True) + prior
        linear = noise * np.einsum("cdak,ik->cdia", w, values)[..., None]
        linear += np.linalg.cholesky(precision) @ rng.standard_normal(linear.shape)
        scores[:, :, t, :, : len(values)] = np.linalg.solve(precision, linear)[..., 0].mT
    return Draws.ordered(scores, log_variance, ar, sweeps=draws, divergences=divergences)
