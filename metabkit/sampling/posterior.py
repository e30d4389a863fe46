"""Posterior draws with named dimensions, and their summaries."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def from_chains(
    chains: Sequence[Mapping[str, np.ndarray]],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
) -> xr.Dataset:
    """Stack each chain's arrays of draw × ... . `dims` names the axes after the first."""
    variables = {
        name: (("chain", "draw", *axes), np.stack([chain[name] for chain in chains]))
        for name, axes in dims.items()
    }
    posterior = xr.Dataset(variables)
    labels = {dim: coords.get(str(dim), np.arange(size)) for dim, size in posterior.sizes.items()}
    return posterior.assign_coords(labels)


def summarize(draws: xr.DataArray) -> pd.DataFrame:
    """A column per dimension, then mean, sd, and lower and upper of the central 95% interval."""
    draws = draws.transpose("chain", "draw", ...)
    flat = draws.to_numpy().reshape(draws.shape[0] * draws.shape[1], -1)
    lower, upper = np.quantile(flat, [0.025, 0.975], axis=0).astype(float)
    mean = flat.mean(axis=0, dtype=float)
    sd = flat.std(axis=0, ddof=1, dtype=float)
    table = pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper})
    if dims := draws.dims[2:]:
        cells = pd.MultiIndex.from_product([draws[dim].to_numpy() for dim in dims], names=dims)
        return table.set_axis(cells).reset_index()
    return table
