"""The list of what changed with each feature's curves, for the index page and for a notebook.

The browser draws from one block of JSON, so the page needs no chart library and no network.
"""

import base64
import json
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from metabkit import charts
from metabkit.changes import own_changes, pathway_findings
from metabkit.charts import curves
from metabkit.core.study import Study
from metabkit.core.timecourse import ONLY_GROUP
from metabkit.core.wording import exact_text
from metabkit.inference.constants import CHECKED_P

if TYPE_CHECKING:
    from metabkit.changes.result import Result

# What the rows and curves may take of a page's 10 MB. A report also holds Vega and other charts.
INDEX_BYTES = 8_000_000
REPORT_BYTES = 5_000_000
LEFT_OUT = "left out"

_TEST = ["question", "group", "reference", "time", "time", "estimate", "lower", "upper", "q"]
_LISTED = [*_TEST[:3], "time_from", "time_to", *_TEST[5:]]
_MARKS = ["differed_at_start", "appears", "bound_is", "bound", *own_changes.COLUMNS]
_MOST_TESTS = 9
_MOST_NOTES = 8
_LONGEST_NOTE = 100
_STEPS = 32_766  # of a feature's range. The sixteenth bit marks a censored value.


def list_html(fit: "Result") -> str:
    """The list as HTML that brings its own style and script. A page may hold several."""
    return str(FeatureList.of(fit).html())


@dataclass(frozen=True)
class FeatureList:
    """The features that fit into a page, in the list's order, out of `total`."""

    names: list[str]
    total: int
    data: Markup

    @classmethod
    def of(cls, fit: "Result", most_bytes: int = REPORT_BYTES) -> "FeatureList":
        """Take features in the list's order until their rows and curves fill `most_bytes`."""
        study = fit.study
        table = _with_left_out(fit)
        totals = table["kind"].value_counts()
        data = {
            **_design(study),
            "kinds": [[kind, int(totals[kind])] for kind in table["kind"].unique()],
            "limit": fit.q_threshold,
            "checked": CHECKED_P,
        }
        sets = pathway_findings.sets(fit)
        left = most_bytes - len(_json(data).encode())
        left -= sum(len(name) + 30 + 7 * len(members) for _, name, members in sets)
        per_curve = math.ceil(len(study.design) * 2 * 4 / 3) + 30  # in base 64, with its range
        rows = []
        for row in _rows(table, fit):
            left -= len(_json(row).encode()) + per_curve
            if left < 0:
                break
            rows.append(row)
        names = [row[0] for row in rows]
        position = {name: number for number, name in enumerate(names)}
        data["sets"] = [
            [kind, name, sorted(position[member] for member in members if member in position)]
            for kind, name, members in sets
        ]
        data |= {**_curves(study, names), "rows": rows}
        return cls(names, len(table), _json(data))

    def html(
        self, others: Mapping[str, Collection[str]] | None = None, *, gallery: bool = False
    ) -> Markup:
        """The list. `others` has the features that each other analysis found.

        With `gallery`, small charts of the first features come before it.
        """
        found = {
            label: "".join("1" if name in features else "0" for name in self.names)
            for label, features in (others or {}).items()
        }
        assets = jinja2.FileSystemLoader(Path(__file__).with_name("assets"))
        page = jinja2.Environment(loader=assets, autoescape=True).get_template("features.html")
        return Markup(page.render(listed=self, others=_json(found), gallery=gallery))


def _with_left_out(fit: "Result") -> pd.DataFrame:
    """The ranked list, followed by the features that preprocessing removed."""
    study = fit.study
    table = fit.ranked().set_index("feature")
    if "time_from" not in table:  # as saved by 0.3
        table = table.assign(time_from=table["time"], time_to=table["time"])
    table = table.reindex(columns=["kind", "note", *_LISTED, *_MARKS])
    reasons = {name: why for step in study.steps for name, why in step.dropped_features.items()}
    dropped = (study.raw or study).values.columns.intersection(reasons).difference(table.index)
    table = table.reindex([*table.index, *dropped])
    return table.assign(
        kind=table["kind"].fillna(LEFT_OUT),
        note=[reasons.get(name, note) for name, note in table["note"].items()],
    )


def _rows(table: pd.DataFrame, fit: "Result") -> Iterator[list[Any]]:
    """Per feature: name, kind, the values of `_MARKS`, tests and annotations.

    The first test is the one in the list, and the feature's strongest tests follow.
    """
    tests = fit.tests.dropna(subset="p").assign(in_time=lambda rows: rows["question"] == "time")
    tests = tests.sort_values(["in_time", "p"], kind="stable").groupby("feature").head(_MOST_TESTS)
    positions = tests.groupby("feature").indices
    cells = tests[_TEST].to_numpy(dtype=object)
    notes = (fit.study.raw or fit.study).features.reindex(table.index)
    notes = notes[sorted(notes, key=lambda column: notes[column].dtype.kind != "O")]  # text first
    columns = ["Not tested", *notes]
    for (name, kind, note), listed, marks, annotations in zip(
        table[["kind", "note"]].itertuples(name=None),
        table[_LISTED].to_numpy(dtype=object),
        table[_MARKS].to_numpy(dtype=object),
        notes.to_numpy(dtype=object),
        strict=True,
    ):
        texts = zip(columns, map(_text, (note, *annotations)), strict=True)
        known = [(key, text[:_LONGEST_NOTE]) for key, text in texts if text not in ("", name)]
        shown = [list(map(_plain, test)) for test in (listed, *cells[positions.get(name, [])])]
        yield [name, kind, list(map(_plain, marks)), shown, dict(known[:_MOST_NOTES])]


def _plain(value: Any) -> Any:
    return value if isinstance(value, str) else _number(value)


def _design(study: Study) -> dict[str, Any]:
    design = study.design
    groups = study.groups or [ONLY_GROUP]
    visits, pooling = curves.shared_times(study) if study.times else (None, "")
    times = list(study.visits or study.times)
    labelled = study.time_labels and study.time_unit is None
    return {
        "groups": groups,
        "colours": charts.PALETTE,
        "samples": list(design.index),
        "subject": list(study.units.reindex(design.index)),
        "group": pd.Index(groups).get_indexer(design["group"]).tolist()
        if study.groups
        else [0] * len(design),
        "time": [_number(time) for time in design["time"]] if study.times else None,
        "visit": None if visits is None else [_number(time) for time in visits],
        "pooling": pooling,
        "ticks": [[_number(time), study.time_label(time) if labelled else ""] for time in times],
        "unit": study.time_unit or "",
        "timeTitle": charts.time_title(study),
        "valueTitle": charts.value_title(study),
        "logged": study.log_base is not None,
    }


def _curves(study: Study, names: list[str]) -> dict[str, Any]:
    """Each value as 16 bits within its feature's range, feature by feature. Zero is missing."""
    values, censored = curves.plotted_values(study, names)
    values = values.where(np.isfinite(values))
    low = values.min().fillna(0)
    span = (values.max() - values.min()).fillna(0)
    steps = ((values - low) / span.where(span > 0, 1) * _STEPS).round().to_numpy(dtype=float)
    codes = np.nan_to_num(2 * (steps + 1) + censored.to_numpy(dtype=bool))
    return {
        "low": [_number(value) for value in low],
        "step": [_number(value / _STEPS) for value in span],
        "values": base64.b64encode(codes.T.astype("<u2").tobytes()).decode("ascii"),
    }


def _number(value: Any) -> float | None:
    """None stands for a missing number, and for the open end of an interval."""
    return float(f"{value:.7g}") if pd.notna(value) and math.isfinite(value) else None


def _text(value: Any) -> str:
    return "" if pd.isna(value) else exact_text(value)


def _json(value: Any) -> Markup:
    """JSON that no name can end the ``<script>`` element of."""
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), allow_nan=False)
    return Markup(text.replace("<", r"\u003c"))
