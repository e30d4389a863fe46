"""One field of a result as a file, and back. Each file is described by a JSON entry."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.csv_files import column_kinds, read_table, write_table
from metabkit.core.study import Caution, Step, Study

Entry = dict[str, Any]


def write(value: Any, folder: Path, name: str) -> Entry:
    """Store `value` in `folder` under `name`. Returns what `read` needs."""
    if isinstance(value, pd.DataFrame):
        write_table(value, folder / f"{name}.csv")
        return {"kind": "table", "columns": column_kinds(value)}
    if isinstance(value, np.ndarray):
        np.save(folder / f"{name}.npy", value, allow_pickle=False)
        return {"kind": "array"}
    if isinstance(value, Study):
        _write_study(value, folder / name)
        return {"kind": "study"}
    if "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataTree):
        value.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
        return {"kind": "posterior"}
    return {"kind": "json", "value": value}


def read(entry: Entry, folder: Path, name: str) -> Any:
    """The inverse of `write`."""
    match entry["kind"]:
        case "table":
            return read_table(folder / f"{name}.csv", entry["columns"])
        case "array":
            return np.load(folder / f"{name}.npy", allow_pickle=False)
        case "study":
            return _read_study(folder / name)
        case "posterior":
            import xarray as xr

            with xr.open_datatree(folder / f"{name}.nc", engine="h5netcdf") as tree:
                return tree.load()
    return entry["value"]


def write_json(value: Any, path: Path) -> None:
    """Write JSON as UTF-8. NumPy scalars become plain numbers."""
    text = json.dumps(value, indent=1, ensure_ascii=False, default=lambda item: item.item())
    path.write_text(text + "\n", encoding="utf-8")


def _write_study(study: Study, folder: Path) -> None:
    folder.mkdir()

    def matrix(table: pd.DataFrame, name: str) -> list[str]:
        write(table.to_numpy(dtype=float), folder, name)
        return list(table.columns)

    def sheet(table: pd.DataFrame, name: str) -> Entry | None:
        return write(table, folder, name) if table.shape[1] else None

    if study.raw is not None:
        _write_study(study.raw, folder / "raw")
    if study.limits is not None:
        matrix(study.limits, "limits")
    description = {
        "ids": list(study.values.index),
        "values": matrix(study.values, "values"),
        "omics": None if study.omics is None else matrix(study.omics, "omics"),
        "limits": study.limits is not None,
        "samples": sheet(study.samples, "samples"),
        "features": sheet(study.features, "features"),
        "sources": {
            source: sheet(table, f"source{number}")
            for number, (source, table) in enumerate(study.source_columns.items())
        },
        "time_labels": list(study.time_labels.items()),
        "steps": [dataclasses.asdict(step) for step in study.steps],
        "raw": study.raw is not None,
        **design_entry(study),
        "plain": {
            name: getattr(study, name)
            for name in ("title", "control", "simulated", "log_base", "inputs")
        },
    }
    write_json(description, folder / "study.json")


def _read_study(folder: Path) -> Study:
    saved = json.loads((folder / "study.json").read_text(encoding="utf-8"))
    ids = pd.Index(saved["ids"], name="sample")
    names = pd.Index(saved["values"], name="feature")

    def matrix(name: str, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(read({"kind": "array"}, folder, name), ids, columns)

    def sheet(entry: Entry | None, name: str, index: pd.Index) -> pd.DataFrame:
        return read(entry, folder, name).set_axis(index) if entry else pd.DataFrame(index=index)

    return Study(
        values=matrix("values", names),
        omics=None if saved["omics"] is None else matrix("omics", saved["omics"]),
        samples=sheet(saved["samples"], "samples", ids),
        features=sheet(saved["features"], "features", names),
        source_columns={
            source: sheet(entry, f"source{number}", ids)
            for number, (source, entry) in enumerate(saved["sources"].items())
        },
        time_labels=dict(saved["time_labels"]),
        steps=tuple(map(_read_step, saved["steps"])),
        raw=_read_study(folder / "raw") if saved["raw"] else None,
        limits=matrix("limits", names) if saved.get("limits") else None,
        **saved["plain"],
        **design_fields(saved),
    )


def design_entry(study: Study) -> Entry:
    """A study's factors, visits, time unit and cautions, for JSON."""
    names = ("factors", "visits", "time_unit", "design_check")
    doubts = [(doubt.kind, doubt.text, doubt.fix) for doubt in study.doubts]
    return {name: getattr(study, name) for name in names} | {"doubts": doubts}


def design_fields(saved: Entry) -> dict[str, Any]:
    """The inverse of `design_entry`. Formats 1 and 2 have none of these."""
    return {
        "factors": tuple(saved.get("factors", ())),
        "visits": tuple(saved.get("visits", ())),
        "time_unit": saved.get("time_unit"),
        "doubts": tuple(Caution(*parts) for parts in saved.get("doubts", ())),
        "design_check": tuple(saved.get("design_check", ())),
    }


def _read_step(saved: dict[str, Any]) -> Step:
    if saved["name"] == "normalize" and "removed" not in saved:  # format 1
        unknown = (
            "These values were normalized by metabkit 0.1, which did not record the removed terms. "
            "Tests on them can find too much. Normalize again, and repeat the analysis."
        )
        saved = saved | {"caution": f"{saved['caution']} {unknown}".strip()}
    return Step(**saved)
