"""NUTS through nutpie, behind one face for PyMC 5 and 6."""

from typing import TYPE_CHECKING, Any

from metabkit import progress
from metabkit.parallel import cores

if TYPE_CHECKING:
    import xarray as xr


def compile_model(model: Any) -> Any:
    """Compile a PyMC model for `nuts`."""
    import nutpie

    with progress.task("Compiling the PyMC model", 1) as advance:
        compiled = nutpie.compile_pymc_model(model)
        advance(1)
    return compiled


def nuts(
    compiled: Any, *, draws: int, warmup: int, chains: int, seed: int, target_accept: float = 0.9
) -> "tuple[xr.Dataset, xr.Dataset]":
    """Sample a compiled model. Returns the posterior and the sampler's statistics."""
    import nutpie

    with progress.task("Sampling with NUTS", 1) as advance:
        trace = nutpie.sample(
            compiled,
            draws=draws,
            tune=warmup,
            chains=chains,
            cores=min(cores(), chains),
            seed=seed,
            target_accept=target_accept,
            save_warmup=False,
            progress_bar=False,
        )
        advance(1)
    # ArviZ 0 gives InferenceData holding Datasets; ArviZ 1 gives a DataTree of nodes.
    posterior, statistics = (
        group.to_dataset() if hasattr(group, "to_dataset") else group
        for group in (trace["posterior"], trace["sample_stats"])
    )
    # After Ctrl-C nutpie returns the draws that it has, which must not pass for a finished fit.
    if posterior.sizes["draw"] < draws or statistics["logp"].isnull().any():
        raise KeyboardInterrupt
    return posterior, statistics
