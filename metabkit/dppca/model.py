"""DPPCA in PyMC, with the scores integrated out: the definition, and the ``nuts`` engine."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from metabkit.dppca.draws import Draws, draw_coefficients
from metabkit.dppca.panels import PanelData
from metabkit.dppca.settings import Settings
from metabkit.sampling.nuts import compile_model, nuts


def data_of(panel: PanelData) -> dict[str, np.ndarray]:
    """The model's data, time × series × feature, scaled to an average variance of one.

    A missing cell holds zero, and a censored one its limit.
    """
    values = np.where(np.isnan(panel.limits), panel.values, panel.limits)
    values = np.ascontiguousarray(values.transpose(1, 0, 2)) / np.exp(panel.level / 2)
    seen = np.isfinite(values).astype(float)
    return {"values": np.nan_to_num(values), "seen": seen, "lost": panel.lost}


def censored_cells(panel: PanelData) -> tuple[np.ndarray, ...]:
    """The time, series and feature of each censored cell, in the order of ``depth``."""
    return np.nonzero(~np.isnan(panel.limits.transpose(1, 0, 2)))


def build_model(
    panel: PanelData, settings: Settings, labels: Mapping[str, Sequence[Any]] | None = None
) -> pm.Model:
    """x_it ~ N(0, W_t' diag(exp λ_t) W_t + exp(η_t) I). η is process 0 and λ_j is process j.

    `labels` name the times and the features.
    """
    _, times, p = panel.values.shape
    q = settings.components
    means = [settings.noise_mean_prior] + [settings.score_mean_prior] * q
    phi = settings.persistence_prior
    step = settings.innovation_prior
    coords = {
        "parameter": ["noise", *(f"PC{j + 1}" for j in range(q))],
        "component": range(1, q + 1),
        **(labels or {"time": range(times), "feature": range(p)}),
    }
    with pm.Model(coords=coords) as model:
        data = {name: pm.Data(name, array) for name, array in data_of(panel).items()}
        mean = pm.Normal(
            "mean_log_variance", [m.mean for m in means], [m.sd for m in means], dims="parameter"
        )
        persistence = pm.TruncatedNormal(
            "persistence", phi.mean, phi.sd, lower=phi.lower, upper=phi.upper, dims="parameter"
        )
        innovation = pm.InverseGamma(
            "innovation_variance", step.shape, step.scale, dims="parameter"
        )
        log_variance = pm.AR(
            "log_variance",
            rho=pt.stack([mean * (1 - persistence), persistence], axis=1),
            sigma=pt.sqrt(innovation),
            init_dist=pm.Normal.dist(
                mean[:, None], pt.sqrt(innovation / (1 - persistence**2))[:, None]
            ),
            constant=True,
            ar_order=1,
            shape=(q + 1, times),
            dims=("parameter", "time"),
        )
        loadings = pm.Normal(
            "loadings", 0, settings.loading_sd, dims=("component", "time", "feature")
        )
        # How far each censored value lies below its limit. `_log_likelihood` divides this density
        # out again: it is here because PyMC cannot draw from a model with a flat prior.
        below = pt.zeros_like(data["values"])
        cells = censored_cells(panel)
        if len(cells[0]):
            below = pt.set_subtensor(below[cells], pm.Exponential("depth", 1, shape=len(cells[0])))
        pm.CustomDist(
            "x",
            *(loadings, log_variance, data["seen"], below, data["lost"]),
            logp=partial(_log_likelihood, q=q),
            random=_draw_values,
            signature="(q,t,p),(j,t),(t,s,p),(t,s,p),(t)->(t,s,p)",
            observed=data["values"],
        )
    return model


def _log_likelihood(
    values: Any, loadings: Any, log_variance: Any, seen: Any, below: Any, lost: Any, *, q: int
) -> Any:
    """The density of each sample's observed cells by Woodbury's identity.

    The q × q systems are eliminated by hand, for all samples at once.
    """
    values = values - below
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
    # As in REML, the noise is not credited with the degrees of freedom that centring took.
    return ((lost * log_variance[0]).sum() - deviance.sum()) / 2 + below.sum()


def _draw_values(
    loadings: np.ndarray,
    log_variance: np.ndarray,
    seen: np.ndarray,
    *_: np.ndarray,
    rng: np.random.Generator,
    size: Any,
) -> np.ndarray:
    """New data with the same gaps, and no censoring."""
    sd = np.exp(log_variance / 2)[..., None]
    scores = rng.normal(0, sd[1:], (len(loadings), *seen.shape[:2]))
    return rng.normal(np.einsum("ats,atp->tsp", scores, loadings), sd[0, ..., None]) * seen


def set_initial_values(model: pm.Model, panel: PanelData, settings: Settings) -> None:
    """Let chains start at each time's PPCA, before jitter.

    From random starts two components can settle in opposite orders at different times, a minor mode
    that NUTS does not leave.
    """
    loadings, log_variance = panel.start(settings.loading_sd)
    for name, array in {"loadings": loadings, "log_variance": log_variance - panel.level}.items():
        if f"start_{name}" in model:
            pm.set_data({f"start_{name}": array}, model=model)
        else:
            model.set_initval(model[name], pm.Data(f"start_{name}", array, model=model))


def sample(
    panels: Sequence[PanelData], settings: Settings, seeds: Sequence[np.random.SeedSequence]
) -> list[Draws]:
    """Sample each panel with NUTS. One compilation serves all, unless values are censored."""
    found: list[Draws] = []
    censored = any(panel.censored.any() for panel in panels)
    for panel, seed in zip(panels, seeds, strict=True):
        if censored or not found:
            model = build_model(panel, settings)
            set_initial_values(model, panel, settings)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Loop fusion failed")  # a missed optimization
                compiled = compile_model(model)
        set_initial_values(model, panel, settings)
        rng = np.random.default_rng(seed)
        posterior, statistics = nuts(
            compiled.with_data(**data_of(panel)),
            draws=settings.draws,
            warmup=settings.warmup,
            chains=settings.chains,
            seed=int(rng.integers(1, 2**31)),
        )
        draws = with_scores(panel, posterior, rng)
        found.append(replace(draws, divergences=int(statistics["diverging"].sum())))
    return found


def with_scores(panel: PanelData, posterior: xr.Dataset, rng: np.random.Generator) -> Draws:
    """Add to each draw of the model its scores, and return to the scale of the data."""
    chains = posterior.sizes["chain"]
    length = posterior.sizes["draw"]
    draws = Draws.empty(panel, chains, length)
    data = data_of(panel)
    cells = censored_cells(panel)
    names = ("mean_log_variance", "persistence", "innovation_variance")
    draws.ar[:] = np.stack([posterior[name] for name in names], axis=-1)
    draws.ar[..., 0] += panel.level
    draws.log_variance[:] = posterior["log_variance"].to_numpy() + panel.level
    for t in panel.used:
        rows = panel.visited[:, t]
        now = cells[0] == t
        censored = panel.censored[t]
        for chain in range(chains):
            values = data["values"][t]
            if now.any():
                depth = posterior["depth"].to_numpy()[chain][:, now]
                values = np.tile(values, (length, 1, 1))
                values[:, cells[1][now], cells[2][now]] -= depth
            w = posterior["loadings"].to_numpy()[chain, :, :, t]
            variance = np.exp(draws.log_variance[chain, :, :, t])
            draws.scores[chain, :, t, :, : rows.sum()] = draw_coefficients(
                w,
                values[..., rows, :].mT * np.exp(panel.level / 2),
                data["seen"][t, rows].T,
                variance[:, 0],
                variance[:, 1:],
                rng,
            )
            draws.loadings[chain, :, t, :, : censored.sum()] = w[..., censored]
    return replace(Draws.ordered(*draws.arrays), sweeps=length)
