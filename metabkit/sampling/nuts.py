"""NUTS through nutpie, behind one face for PyMC 5 and 6."""

import inspect
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from metabkit.core import progress
from metabkit.core.parallel import cores

if TYPE_CHECKING:
    import xarray as xr


def compile_model(model: Any) -> Any:
    """Compile a PyMC model for `nuts`."""
    import nutpie
    import pytensor

    # nutpie compiles with numba. Left on, PyMC 5's C backend spends minutes folding constants.
    with (
        progress.task("Compiling the PyMC model", 1) as advance,
        pytensor.config.change_flags(cxx=""),
    ):
        compiled = nutpie.compile_pymc_model(model)
        advance(1)
    return compiled


def nuts(
    compiled: Any, *, draws: int, warmup: int, chains: int, seed: int, target_accept: float = 0.9
) -> "tuple[xr.Dataset, xr.Dataset]":
    """Sample a compiled model. Returns the posterior and the sampler's statistics."""
    import nutpie

    # The nutpie that goes with PyMC 5 does not count draws, so its progress only shows time.
    counts_draws = "progress_callback" in inspect.signature(nutpie.sample).parameters
    finished = [0]

    def record(chains_so_far: Any) -> None:
        finished[0] = sum(chain.finished_draws for chain in chains_so_far)

    with (
        progress.task("Sampling with NUTS", chains * (warmup + draws)) as advance,
        threadpool_limits(1, user_api="blas"),  # the chains take the cores
    ):
        sampler = nutpie.sample(
            compiled,
            draws=draws,
            tune=warmup,
            chains=chains,
            cores=min(cores(), chains),
            seed=seed,
            target_accept=target_accept,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
            **({"progress_callback": record} if counts_draws else {}),
        )
        # A blocking call would answer Ctrl-C with the draws so far, as if it had finished.
        trace = None
        shown = 0
        try:
            while trace is None:
                with suppress(TimeoutError):
                    trace = sampler.wait(timeout=0.2)
                done = finished[0]
                advance(done - shown)
                shown = done
        finally:
            if trace is None:
                sampler.cancel()
    # ArviZ 0 gives InferenceData holding Datasets; ArviZ 1 gives a DataTree of nodes.
    posterior, statistics = (
        group.to_dataset() if hasattr(group, "to_dataset") else group
        for group in (trace["posterior"], trace["sample_stats"])
    )
    return posterior, statistics
