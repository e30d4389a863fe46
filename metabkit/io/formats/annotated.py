"""AnnData, in memory or as an h5ad file. It needs the ``anndata`` extra."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.io.cells.column import as_text
from metabkit.io.cells.numbers import blank_out
from metabkit.io.cells.opening import check_size
from metabkit.io.layouts.quantities import choose_quantity
from metabkit.io.layouts.table import Column, ReadRequest, Table


def library() -> Any:
    """The anndata module."""
    try:
        import anndata
    except ImportError:
        raise InputError(
            'AnnData needs an extra package: pip install "metabkit[anndata]"'
        ) from None
    return anndata


def load_h5ad(path: Path) -> Any:
    """An h5ad file, unless it is over the limits."""
    anndata = library()
    import h5py

    try:
        with h5py.File(path) as file:
            matrix = file.get("X")
            shape = (
                () if matrix is None else matrix.attrs.get("shape", getattr(matrix, "shape", ()))
            )
        check_size(str(path), *map(int, shape if len(shape) == 2 else (0, 0)))
        return anndata.read_h5ad(path)
    except InputError:
        raise
    except Exception as error:  # h5py and anndata raise many kinds for a damaged file
        raise InputError(
            f"{path} is truncated, or is HDF5 but not AnnData ({error}). Write it again."
        ) from None


def _columns(frame: pd.DataFrame, places: Sequence[str]) -> list[Column]:
    return [Column(str(name), list(map(as_text, cells)), places) for name, cells in frame.items()]


def to_table(data: Any, name: str, request: ReadRequest) -> Table:
    """X or a layer as the values, obs as the sample columns and var as the annotations."""
    layers = {"X": data.X, **{k: v for k, v in data.layers.items() if k is not None}}
    layers = {key: matrix for key, matrix in layers.items() if matrix is not None}
    if not layers:
        raise InputError(f"{name} has neither X nor a layer. Put the measurements in X.")
    check_size(name, *data.shape)
    which, notes = choose_quantity(list(layers), request, name)
    matrix = layers[which]
    values = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
    rows = [f"{name}, obs row {n + 1}" for n in range(data.n_obs)]
    across = [f"{name}, var row {n + 1}" for n in range(data.n_vars)]
    ids = Column(data.obs.index.name or "sample", list(map(str, data.obs_names)), rows)
    features = Column(data.var.index.name or "feature", list(map(str, data.var_names)), across)
    ids.require_unique("sample id")
    features.require_unique("feature name")
    for i, j in np.argwhere(np.isinf(values))[:1]:
        raise InputError(
            f'{rows[i]}, column "{features.cells[j]}": the value is infinite. Use NaN.'
        )
    notes += blank_out(values, request.options.missing)
    fields = _columns(data.obs, rows)
    annotations = _columns(data.var, across)
    table = Table(name, "AnnData", values, ids, features.cells, fields, annotations)
    return table.of_quantity(which, notes)
