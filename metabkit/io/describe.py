"""How a study was read: as an object, in words, and as a clean table."""

import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metabkit.core.csv_files import write_table
from metabkit.core.errors import InputError
from metabkit.core.study import DESIGN, Study
from metabkit.core.timecourse import visit_notes
from metabkit.core.wording import listing

_STATED = ("factors", "visits", "time_unit")


def describe(study: Study) -> dict[str, Any]:
    """Counts and totals of the values as read, as JSON types."""
    study = study.raw or study
    values = study.values.to_numpy()
    design = study.design
    facts: dict[str, Any] = {
        "title": study.title,
        "n_samples": values.shape[0],
        "n_features": values.shape[1],
        "n_missing": int(np.isnan(values).sum()),
        "n_zeros": int((values == 0).sum()),
        "n_censored": 0 if study.limits is None else int(study.limits.count().sum()),
        "total": _total(values),
        "n_qc": int(study.is_qc.sum()),
    }
    if "subject" in design:
        facts["n_subjects"] = int(design["subject"].nunique())
    if study.groups:
        facts |= {"groups": study.groups, "control": study.control}
    if study.times:
        facts |= {"times": study.times, "time_labels": list(map(study.time_label, study.times))}
    facts |= {name: getattr(study, name) for name in _STATED if getattr(study, name)}
    if study.omics is not None:
        facts["n_omics"] = study.omics.shape[1]
    return facts | {
        "sample_columns": list(study.samples.columns),
        "feature_columns": list(study.features.columns),
        "files": list(study.inputs),
        "left_out": {k: why for step in study.steps for k, why in step.dropped_samples.items()},
        "notes": [*(step.summary for step in study.steps), *visit_notes(study)],
    }


def _total(values: np.ndarray) -> float | None:
    """Summed row by row, so that it does not depend on the file's layout. None if infinite."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = [np.nansum(np.ascontiguousarray(row)) for row in values]
        return math.fsum(rows) if np.isfinite(np.abs(rows).sum()) else None


def describe_text(study: Study) -> str:
    """What was read, and every guess and reinterpretation that went into it."""
    study = study.raw or study
    facts = describe(study)
    lines = study.summary()
    lines.pop("Steps", None)
    lines["Samples"] += f" ({listing(study.values.index, 3)})"
    lines["Features"] += f" ({listing(study.values.columns, 3)})"
    missing = facts["n_missing"] - facts["n_censored"]
    lines["Missing values"] = f"{missing:,} ({missing / study.values.size:.1%})"
    lines["Zeros"] = f"{facts['n_zeros']:,}"
    lines["Sum of values"] = f"{facts['total']:.10g}" if facts["total"] is not None else "infinite"
    others = [name for name in study.samples if name not in (*DESIGN, "qc")]
    for label, names in (("Sample columns", others), ("Annotations", facts["feature_columns"])):
        if names:
            lines[label] = listing(names, 10)
    if study.inputs:
        lines["Files"] = listing(study.inputs, 6)
    text = [study.title, *(f"  {label + ':':<16}{value}" for label, value in lines.items())]
    if study.steps:
        text += ["", "How it was read"]
    return "\n".join([*text, *map(bullet, facts["notes"])])


def bullet(text: str) -> str:
    """A sentence as an item of a list in the terminal."""
    return textwrap.fill(
        text, 100, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
    )


def export(study: Study, path: str | Path, *, censored: bool = False) -> None:
    """Write the values as read to a CSV file: sample, the design columns, then the features.

    Parameters
    ----------
    study
        As read, or at any later step.
    path
        The file to write.
    censored
        Write a cell below a limit of detection as ``<0.05``, or as ``<LOD`` if its limit was not
        stated. Otherwise it is left empty.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.io.export(mk.read(mk.datasets.fetch("demo")), "clean.csv")
    >>> mk.read("clean.csv").values.shape
    (201, 54)
    """
    study = study.raw or study
    design = study.samples[[n for n in (*DESIGN, "qc") if n in study.samples]]
    values = study.values
    if censored and study.limits is not None:
        below = study.limits.map(lambda x: "<LOD" if math.isinf(x) else f"<{x!r}")
        values = values.astype(object).where(study.limits.isna(), below)
    table = pd.concat(
        [design.rename_axis("sample").reset_index(), values.reset_index(drop=True)], axis=1
    )
    try:
        write_table(table, Path(path))
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None
