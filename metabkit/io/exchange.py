"""A study to AnnData and back, for scanpy and its relatives."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.storage import design_entry, design_fields
from metabkit.core.study import DESIGN, Step, Study
from metabkit.io.assembly.assemble import build_study, named_columns
from metabkit.io.formats import annotated
from metabkit.io.layouts.table import ReadRequest
from metabkit.io.settings import DataSettings

_PLAIN = ("title", "control", "simulated", "log_base", "inputs")


def to_anndata(study: Study) -> Any:
    """The study as an `anndata.AnnData` of samples × features.

    ``obs`` holds the sample columns, ``var`` the annotations and ``obsm["omics"]`` a second omic.
    ``uns["metabkit"]`` lets `from_anndata` restore the rest.

    Parameters
    ----------
    study
        As read, or preprocessed.

    Returns
    -------
    anndata.AnnData
        The layer ``limits`` holds the limits of detection of censored cells. After preprocessing,
        ``raw`` and ``raw_limits`` hold the values and limits as read.

    Examples
    --------
    >>> to_anndata(Study.from_frame(pd.DataFrame({"urea": [4, 5, 3]}))).shape
    (3, 1)
    """
    about = {name: getattr(study, name) for name in _PLAIN} | {
        "time_labels": list(study.time_labels.items()),
        "steps": [dataclasses.asdict(step) for step in study.steps],
        "sources": list(study.source_columns),
        "preprocessed": study.raw is not None,
        **design_entry(study),
    }
    tables = {f"source{n}": table for n, table in enumerate(study.source_columns.values())}
    tables |= {} if study.omics is None else {"omics": study.omics}
    matrices = {"limits": study.limits}
    if study.raw is not None:
        matrices |= {"raw": study.raw.values, "raw_limits": study.raw.limits}
    layers = {
        name: table.reindex_like(study.values).to_numpy(copy=True)
        for name, table in matrices.items()
        if table is not None
    }
    return annotated.library().AnnData(
        study.values.to_numpy(copy=True),
        obs=_storable(study.samples),
        var=_storable(study.features),
        obsm={name: _storable(table) for name, table in tables.items()},
        layers=layers,
        uns={"metabkit": json.dumps(about)},
    )


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """Text as categories, the form in which every version of anndata can write blanks."""
    columns = {
        name: pd.Categorical(cells, pd.Index(cells.dropna().unique(), dtype=object))
        if cells.dtype.kind == "O"
        else cells.to_numpy(copy=True)
        for name, cells in table.items()
    }
    return pd.DataFrame(columns, index=table.index.astype(object))


def from_anndata(
    data: Any,
    *,
    subject: str | None = None,
    time: str | None = None,
    group: str | list[str] | None = None,
    dose: str | None = None,
    control: str | None = None,
    qc: dict[str, Any] | None = None,
    layer: str | None = None,
) -> Study:
    """A study from an `anndata.AnnData` or the path of an h5ad file.

    Parameters
    ----------
    data
        Samples × features. An object made by `to_anndata` needs no other argument.
    subject, time, group, dose
        Columns of ``obs``. Several as `group` are crossed factors.
    control, qc
        As in a study file.
    layer
        The layer to use instead of ``X``.

    Returns
    -------
    Study

    Examples
    --------
    >>> data = to_anndata(Study.from_frame(pd.DataFrame({"urea": [4, 5, 3]})))
    >>> from_anndata(data).values["urea"].tolist()
    [4.0, 5.0, 3.0]
    """
    anndata = annotated.library()
    if isinstance(data, str | Path):
        data = annotated.load_h5ad(Path(data))
    if not isinstance(data, anndata.AnnData):
        raise InputError(
            f"Expected AnnData or the path of an h5ad file, not {type(data).__name__}."
        )
    saved = json.loads(data.uns.get("metabkit", "{}"))
    roles: dict[str, Any] = {role: role for role in DESIGN if saved and role in data.obs}
    given = {"subject": subject, "time": time, "group": group, "dose": dose}
    roles |= {role: name for role, name in given.items() if name is not None}
    if (
        control is None
        and group is None
        and saved.get("control") in list(data.obs.get("group", ()))
    ):
        control = saved["control"]
    written = {"columns": roles, "control": control, "qc": qc or {}, "quantity": layer}
    settings = DataSettings.parse({"data": "AnnData", **written})
    table = annotated.to_table(data, "AnnData", ReadRequest(settings, named_columns(settings)))
    study = build_study(table, settings, ())

    def restored(name: str) -> pd.DataFrame:
        frame = pd.DataFrame(data.obsm[name]).set_axis(study.values.index).rename(columns=str)
        return frame.astype({k: object for k, c in frame.items() if c.dtype == "category"})

    def matrix(name: str) -> pd.DataFrame | None:
        if name not in data.layers:
            return None
        cells = np.array(data.layers[name], dtype=float)
        return pd.DataFrame(cells, study.values.index, study.values.columns)

    if "omics" in data.obsm:
        study = study.replace(omics=restored("omics").astype(float))
    if not saved:
        return study
    kept = design_fields(saved)
    if time is not None:
        del kept["visits"], kept["time_unit"]
    if group is not None or not set(kept["factors"]) <= set(data.obs):
        del kept["factors"]
    levels = {name: data.obs[name].to_numpy(dtype=object) for name in kept.get("factors", ())}
    study = study.replace(
        **kept,
        samples=study.samples.assign(**levels),
        limits=matrix("raw_limits" if layer == "raw" else "limits"),
        features=study.features.rename(columns={"source (file)": "source"}),
        source_columns={name: restored(f"source{n}") for n, name in enumerate(saved["sources"])},
        time_labels=study.time_labels if time else dict(saved["time_labels"]),
        **{name: saved[name] for name in ("title", "simulated", "inputs")},
    )
    if layer == "raw":
        return study
    study = study.replace(
        log_base=saved["log_base"], steps=tuple(Step(**s) for s in saved["steps"])
    )
    if saved["preprocessed"]:
        values = matrix("raw") if "raw" in data.layers else study.values
        raw = study.replace(values=values, limits=matrix("raw_limits"), log_base=None, steps=())
        study = study.replace(raw=raw)
    return study
