"""What follows from the screen, without a new fit: passing rows, letters, Pathway Projector."""

import csv
import re
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from metabkit.core.columns import column_key
from metabkit.core.csv_files import escape_formula
from metabkit.core.errors import InputError, suggest
from metabkit.core.study import Study
from metabkit.normalize.settings import Settings

_STEPS = (1.5, 2, 3)
_SMALL = "#808080"  # passes the screen with a fold change under the first step
_UP = (_SMALL, "#800000", "#FF0000", "#FF00FF")
_DOWN = (_SMALL, "#000080", "#0000FF", "#00FFFF")
_SIZE = "80"  # of dots and labels


def statistic(settings: Settings) -> str:
    """The column of `contrasts` that the screen tests, sorts and labels by."""
    return f"{'q' if settings.screen.startswith('q') else 'p'}_{settings.test}"


def fdr(settings: Settings) -> float:
    """The false discovery rate of the findings: the screen's, if that is a limit for q_mixed."""
    screens_q = statistic(settings) == "q_mixed"
    return settings.q_threshold if screens_q else Settings.model_fields["q_threshold"].default


def condition(settings: Settings) -> str:
    """The screen as a condition, such as ``q_mixed < 0.05``."""
    parts = (
        [] if settings.screen == "fold" else [f"{statistic(settings)} < {settings.q_threshold:g}"]
    )
    if settings.screen.endswith("fold"):
        parts.append(f"a fold change of at least {settings.fold_change:g}, up or down")
    return " and ".join(parts)


def apply(
    contrasts: pd.DataFrame, means: pd.DataFrame, settings: Settings
) -> dict[str, pd.DataFrame]:
    """`contrasts` with ``passed`` and `means` with ``letters``."""
    passed = pd.Series(True, contrasts.index)
    if settings.screen != "fold":
        passed &= contrasts[statistic(settings)] < settings.q_threshold
    if settings.screen.endswith("fold"):
        change = contrasts["fold_change"]
        passed &= np.maximum(change, 1 / change) >= settings.fold_change
    return {
        "contrasts": contrasts.assign(passed=passed),
        "means": means.assign(letters=_letters(contrasts, means, settings)),
    }


def _letters(contrasts: pd.DataFrame, means: pd.DataFrame, settings: Settings) -> np.ndarray:
    """Both tables hold the same rows for every feature, so each reshapes to features × keys."""
    features = means["feature"].nunique()
    letters = np.full((features, len(means) // features), np.nan, dtype=object)
    p = contrasts[f"p_{settings.test}"].to_numpy().reshape(features, len(contrasts) // features)
    state = np.where(np.isnan(p), -1, p < settings.q_threshold)
    cells, pairs = (
        table.iloc[:size].reset_index(drop=True).fillna({"time": 0})
        for table, size in ((means, letters.shape[1]), (contrasts, p.shape[1]))
    )
    for time, at_time in pairs.groupby("time"):
        places = cells.index[cells["time"] == time]
        groups = list(cells.loc[places, "group"])
        ends = [
            (groups.index(a), groups.index(b)) for a, b in at_time[["reference", "group"]].values
        ]
        patterns, which = np.unique(state[:, at_time.index], axis=0, return_inverse=True)
        found = [
            compact_letters(len(groups), dict(zip(ends, row, strict=True))) for row in patterns
        ]
        letters[:, places] = np.array(found, dtype=object)[which.ravel()]
    return np.where(letters == "", np.nan, letters).ravel()


def compact_letters(groups: int, state: dict[tuple[int, int], int]) -> list[str]:
    """Letters that two groups share unless they differ. `state`: 1 differs, 0 not, -1 untested."""
    import networkx as nx

    tested = sorted({group for pair, value in state.items() if value >= 0 for group in pair})
    alike = nx.Graph(pair for pair in combinations(tested, 2) if state.get(pair) != 1)
    alike.add_nodes_from(tested)
    letters = [""] * groups
    for number, clique in enumerate(sorted(map(sorted, nx.find_cliques(alike)))):
        for group in clique:
            letters[group] += chr(ord("a") + number % 26) + "'" * (number // 26)
    return letters


def rows_by_comparison(contrasts: pd.DataFrame, study: Study) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each comparison's name and rows."""
    keys = [contrasts["group"], contrasts["reference"], contrasts["time"].fillna(np.inf)]
    for (group, reference, time), rows in contrasts.groupby(keys, sort=False):
        when = f", time {study.time_label(time)}" if len(study.times) > 1 else ""
        yield f"{group} vs {reference}{when}", rows


def kegg_column(study: Study, settings: Settings) -> str | None:
    """The feature annotation that holds KEGG ids. Refuses a named one that does not exist."""
    wanted = (
        {column_key(settings.kegg_column)}
        if settings.kegg_column
        else {"kegg", "keggid", "kegg_id"}
    )
    column = next((name for name in study.features if column_key(name) in wanted), None)
    if column is None and settings.kegg_column:
        raise InputError(
            f'kegg_column: the features have no annotation "{settings.kegg_column}". '
            f"{suggest(settings.kegg_column, study.features.columns)}"
        )
    return column


def _kegg_ids(study: Study, settings: Settings) -> pd.Series:
    """Each feature's KEGG id where it has one, and otherwise its name."""
    names = study.values.columns.to_series()
    column = kegg_column(study, settings)
    if column is None:
        return names
    ids = study.features[column].astype(str).str.extract(r"\b([CDG]\d{5})\b", expand=False)
    return ids.where(ids.notna(), names)


def write_projector(
    folder: Path, contrasts: pd.DataFrame, study: Study, settings: Settings
) -> None:
    """A file for Pathway Projector per comparison, empty if no feature passes."""
    ids = _kegg_ids(study, settings).to_dict()
    column = statistic(settings)
    for number, (name, rows) in enumerate(rows_by_comparison(contrasts, study), 1):
        folder.mkdir(exist_ok=True)
        path = folder / f"{number:02}_{re.sub(r'[^A-Za-z0-9]+', '_', name)[:100].strip('_')}.csv"
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_ALL)
            for feature, change, p in rows.loc[
                rows["passed"], ["feature", "fold_change", column]
            ].values:
                step = sum(max(change, 1 / change) >= limit for limit in _STEPS)
                colour = (_UP if change > 1 else _DOWN)[step]
                writer.writerow(
                    [escape_formula(ids[feature]), colour, _SIZE, _label(column[0], p), _SIZE]
                )


def _label(letter: str, p: float) -> str:
    if np.isnan(p):
        return "not tested"
    return f"{letter}={p:.3f}" if p >= 0.001 else f"{letter}={p:.1e}"
