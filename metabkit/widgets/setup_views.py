"""What the set-up page draws: the table's first rows, and who was sampled when."""

from html import escape

import altair as alt
import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.core.columns import column_key
from metabkit.core.study import Study
from metabkit.core.timecourse import ONLY_GROUP
from metabkit.io.cells.numbers import to_number
from metabkit.io.settings import ROLES
from metabkit.widgets.elements import Figure
from metabkit.widgets.study_edits import StudyEdits

_ROWS = 6
_FIRST_COLUMNS = 90
_LAST_COLUMNS = 10
_MOST_NAMED = 24  # subjects
_KINDS = {"id": "ids and names", "design": "design", "note": "annotation", "value": "measurements"}


def first_rows(study: StudyEdits) -> str:
    """The top of the data file as HTML, coloured by what each part was taken for."""
    if (top := study.top()) is None:
        return ""
    grid, header = top
    every = range(grid.width)
    columns = sorted({*every[:_FIRST_COLUMNS], *every[-_LAST_COLUMNS:]})
    shown = range(max(0, header - 4), min(len(grid), header + _ROWS + 1))
    rows = [[row[j] for j in columns] for row in map(grid.row, shown)]
    known = _known_names(study)
    ids = study.table.ids if study.table else None
    in_columns = ids is not None and not ids.axis
    taken = [
        known.get(column_key(cells[0])) or _by_values(study, cells[1:])
        for cells in zip(*rows[shown.index(header) :], strict=True)
    ]
    lines = ["<td></td>" + "".join(f"<td><small>{role}</small></td>" for _, role in taken)]
    for i, row in zip(shown, rows, strict=True):
        # With samples in columns, a row may hold their groups or times.
        across = next((known[key][0] for key in map(column_key, row[:3]) if key in known), "")
        is_label = in_columns and i != header and across in ("design", "note")
        tag = "th" if i == header else "td"
        cells = []
        for cell, (kind, _) in zip(row, taken, strict=True):
            kind = across if is_label and kind == "value" else "" if i < header else kind
            cells.append(f'<{tag} class="mk-is-{kind}">{escape(cell[:30])}</{tag}>')
        lines.append(f"<td><small>{grid.numbers[i]}</small></td>{''.join(cells)}")
    legend = " ".join(f'<span class="mk-is-{kind}">{text}</span>' for kind, text in _KINDS.items())
    size = f"{len(grid):,} rows and {grid.width:,} columns"
    if len(columns) < grid.width:
        size += f", of which the first {_FIRST_COLUMNS} and last {_LAST_COLUMNS} are shown"
    size += ". Scroll sideways for more"
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<p>{legend} <small>{size}.</small></p><div class="mk-list"><table>{body}</table></div>'


def _known_names(study: StudyEdits) -> dict[str, tuple[str, str]]:
    """For each name that the reader used: its kind, and any role in the design."""
    table = study.table
    if table is None:
        return {}
    ids = table.ids.cells if table.ids else []
    known = dict.fromkeys([*table.features, *ids], ("value", ""))
    known |= {column.name: ("note", "") for column in (*table.fields, *table.annotations)}
    known[table.named_by] = ("id", "feature")
    known[table.ids.name if table.ids else ""] = ("id", "sample")
    for role in ROLES:
        for name in np.atleast_1d(study.get(("columns", role)) or table.roles.get(role, "")):
            if isinstance(name, str):
                known[name] = ("design", role)
    return {column_key(name): taken for name, taken in known.items() if name}


def _by_values(study: StudyEdits, cells: tuple[str, ...]) -> tuple[str, str]:
    """What a column is whose name the reader changed, or that has none."""
    table = study.table
    if table is None:
        return "", ""
    if set(cells) & {*table.features, *(table.ids.cells if table.ids else ())}:
        return "id", ""
    numbers = [n for cell in cells if (n := to_number(cell, table.decimal or ".")) is not None]
    return "value" if numbers and all(n in table.values for n in numbers) else "", ""


def design_figure(study: Study) -> Figure:
    """A point for each sample, or else the number of samples in each group."""
    design = study.design.assign(subject=study.units)
    if not study.groups:
        design["group"] = ONLY_GROUP
    groups = study.groups or [ONLY_GROUP]
    sizes = design.groupby("group")["subject"].nunique()
    if not study.times:
        return Figure(table=pd.DataFrame({"Group": groups, "Subjects": sizes[groups]}))
    design = design.dropna(subset="group").sort_values(
        "group", key=lambda column: column.map(groups.index), kind="stable"
    )
    design["group"] = [f"{group} ({sizes[group]:,})" for group in design["group"]]
    # A subject of a crossover has a row in each group.
    design["row"] = design["subject"].astype(str) + ", " + design["group"]
    rows = design["row"].nunique()
    axis = {
        "labels": rows <= _MOST_NAMED,
        "ticks": False,
        "labelExpr": "split(datum.label, ', ')[0]",
    }
    chart = (
        alt.Chart(charts.inline(design), width=620, height=min(14 * rows, 14 * _MOST_NAMED))
        .mark_line(point={"size": 24}, strokeWidth=0.5)
        .encode(
            charts.time_axis(study),
            alt.Y("row:N", sort=None, title="Subjects", axis=axis),
            charts.colour("group", list(design["group"].unique()), "Group (subjects)"),
            detail="row:N",
            tooltip=["subject:N", "time:Q"],
        )
    )
    return Figure(charts=[charts.finish(chart, "Who was sampled when")])
