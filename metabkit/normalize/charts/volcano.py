"""Volcano plots of the differences between groups."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from metabkit import charts
from metabkit.charts import volcano as shared
from metabkit.core.errors import InputError, suggest
from metabkit.core.wording import time_in_words
from metabkit.normalize import screen
from metabkit.normalize.tables import with_fold_changes

if TYPE_CHECKING:
    from metabkit.normalize.result import Result


def volcano(
    fit: "Result", group: str | None, reference: str | None, time: float | None
) -> charts.Chart:
    """A panel per comparison, with the screen's own statistic up the side."""
    title = "Volcano plots"
    study = fit.study
    table = fit.contrasts
    for column, wanted in (("group", group), ("reference", reference), ("time", time)):
        if wanted is not None:
            if not (table[column] == wanted).any():
                known = table[column].dropna().unique()
                raise InputError(f'No comparison has {column} "{wanted}". {suggest(wanted, known)}')
            table = table[table[column] == wanted]
    statistic = screen.statistic(fit.settings)
    table = table.dropna(subset=[statistic, "difference"])
    if table.empty:
        return charts.message(title, "No comparison between groups could be tested.")

    table = pd.concat(rows for _, rows in screen.rows_by_comparison(table, study))
    panel = table["group"] + "\nvs " + table["reference"]
    if len(study.times) > 1:
        panel += "\n" + table["time"].map({t: time_in_words(study, t) for t in set(table["time"])})
    ratios = study.log_base is not None
    shown = ["feature", "fold" if ratios else "difference", statistic]
    points = with_fold_changes(table, study.log_base)[shown].assign(
        panel=panel,
        x=table["difference"] * np.log2(study.log_base or 2),
        found=table["passed"],
        bound=np.isinf(table["upper"] - table["lower"]),
    )
    times = table["time"].nunique()
    return shared.plot(
        points,
        title=title,
        x_title="log2 fold change" if ratios else "Difference",
        statistic=statistic,
        notes=[f"Coloured points pass the screen: {screen.condition(fit.settings)}."],
        columns=min(max(times, 3), 5) if times < 6 else 4,
    )
