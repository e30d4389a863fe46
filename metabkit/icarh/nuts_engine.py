"""The PyMC model sampled with NUTS, and its draws in the form that the Gibbs sampler's have."""

from typing import Any

import numpy as np
import xarray as xr

from metabkit.icarh.draws import Draws, Recorder, collect
from metabkit.icarh.gibbs.state import by_visit, set_innovations
from metabkit.icarh.model import build_model
from metabkit.icarh.parts import Part
from metabkit.icarh.sampling import Chain
from metabkit.icarh.specification import Specification
from metabkit.sampling.nuts import compile_model, nuts


def sample_nuts(spec: Specification, seed: np.random.SeedSequence, compiled: Any = None) -> Draws:
    """Draw with NUTS, from the `compiled` model if there is one already."""
    settings = spec.settings
    posterior, statistics = nuts(
        compiled or compile_model(build_model(spec)),
        draws=settings.draws,
        warmup=settings.warmup,
        chains=settings.chains,
        seed=int(seed.generate_state(1)[0] % 2**31),
    )
    draws = collect(spec, {Part.whole(spec): _record(spec, posterior)})
    draws.tree["sample_stats"] = xr.Dataset({"diverging": statistics["diverging"]})
    return draws


def _record(spec: Specification, posterior: xr.Dataset) -> list[Recorder]:
    """Put each draw in the Gibbs sampler's layout, so that all summaries are the same code."""
    layout = Chain(spec, np.random.default_rng(0))
    layout.load()
    data, state, x, y = layout.data, layout.state, spec.x.values.copy(), spec.y.values.copy()
    arrays = {str(name): values.to_numpy() for name, values in posterior.items()}
    recorders = [Recorder(spec, data) for _ in range(spec.settings.chains)]
    for chain, index in np.ndindex(len(recorders), spec.settings.draws):
        draw = {name: values[chain, index] for name, values in arrays.items()}
        x[~spec.observed & ~spec.censored] = draw.get("x_missing", 0)
        x[spec.censored] = spec.limits[spec.censored] - draw.get("x_depth", 0)
        y[np.isnan(spec.y.values)] = draw.get("y_missing", 0)
        state.values[:], state.columns[data.n_fixed :] = by_visit(x), by_visit(y)
        state.coefficient[:, : data.n_fixed] = draw["fixed"]
        state.coefficient[:, data.n_fixed :] = draw.get("beta", 0)
        state.subject_effect[:] = np.transpose(draw.get("subject_effect", 0))
        state.arm_effect[:] = np.transpose(draw.get("arm_effect", 0))
        state.subject_variance[:] = draw.get("subject_variance", 1)
        state.arm_variance[:] = draw.get("arm_variance", 1)
        state.sigma[:], state.phi[:] = np.sqrt(draw["sigma2"]), draw.get("phi", 0)
        levels = state.subject_effect[:, data.subject] + state.arm_effect
        mean = state.coefficient @ state.columns + levels.repeat(data.n_times, axis=1)
        if "latent" in draw:
            mean += by_visit(draw["latent"])
        state.theta[:] = 0 if "latent" in draw else draw.get("theta", 0)
        state.residual[:] = state.values - mean
        set_innovations(state, len(x))
        layout.advance(0, likelihood=True)
        extra = {name: v for name, v in draw.items() if name in ("theta", "latent_variance")}
        recorders[chain].add(state, layout.work.likelihood, extra)
    return recorders
