"""The result's tables, from the fitted blocks."""

from typing import Any

import numpy as np
import pandas as pd

from metabkit.errors import count
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.storey import storey
from metabkit.normalize import published
from metabkit.normalize.layout import Layout
from metabkit.normalize.model import Fitted, gather
from metabkit.normalize.onestage import MIN_SUBJECTS, hypotheses


def tidy(features: pd.Index, keys: dict[str, Any], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row per feature and key, from arrays of features × keys."""
    size = len(next(iter(keys.values())))
    table = {"feature": np.repeat(features.to_numpy(dtype=object), size)}
    table |= {name: np.tile(values, len(features)) for name, values in keys.items()}
    return pd.DataFrame(table | {name: array.ravel() for name, array in columns.items()})


def comparison_keys(layout: Layout) -> dict[str, np.ndarray]:
    """The group, reference and time of each comparison."""
    group, reference = map(layout.labels, layout.comparisons)
    return {"group": group["group"], "reference": reference["group"], "time": group["time"]}


def contrasts(
    features: pd.Index, blocks: list[Fitted], cells: published.Cells, log_base: float | None
) -> tuple[pd.DataFrame, list[float | None]]:
    """Both stages' tests of each comparison, and Storey's pi0 for each that has a Tukey test."""
    tests = {
        name: _tests(blocks, name) for name in ("difference", "se", "df", "p", "p_robust", "margin")
    }
    failed = gather(blocks, lambda block: (block.problem != "") | block.tests["confounded"])
    p_tukey = np.where(failed[:, None], np.nan, published.tukey_kramer(cells).T)
    q_tukey, pi0 = np.full(p_tukey.shape, np.nan), []
    for column in np.flatnonzero(~np.isnan(p_tukey).all(axis=0)):
        q_tukey[:, column], estimate = storey(p_tukey[:, column])
        pi0.append(estimate)
    keys = comparison_keys(cells.layout)
    columns = {
        "fold_change": published.fold_changes(cells, log_base).T,
        "p_tukey": p_tukey,
        "q_tukey": q_tukey,
        "p_mixed": tests["p"],
        "q_mixed": q_values(np.maximum(tests["p"], tests["p_robust"]), keys["time"]),
        "difference": tests["difference"],
        "lower": tests["difference"] - tests["margin"],
        "upper": tests["difference"] + tests["margin"],
        **{name: tests[name] for name in ("se", "df", "p_robust")},
    }
    return tidy(features, keys, columns), pi0


def q_values(p: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The largest of three Benjamini-Hochberg q-values for features × comparisons.

    Readers count rows, the features of one comparison, and features that differ anywhere. A rate
    held over all rows alone fails for the other two when true features fill many rows each.
    """
    if not p.size:
        return p
    within = np.column_stack([benjamini_hochberg(column) for column in p.T])
    # Tukey's adjustment covers the pairs at one time, and Simes's rule then covers the times.
    time = pd.factorize(times, use_na_sentinel=False)[0]
    by_time = np.column_stack([np.fmin.reduce(p[:, time == t], axis=1) for t in np.unique(time)])
    tested = (~np.isnan(by_time)).sum(axis=1, keepdims=True)
    simes = np.sort(by_time, axis=1) * tested / np.arange(1, by_time.shape[1] + 1)
    by_feature = benjamini_hochberg(np.fmin.reduce(simes, axis=1))
    return np.maximum(np.maximum(benjamini_hochberg(p), within), by_feature[:, None])


def effects(features: pd.Index, blocks: list[Fitted], layout: Layout) -> pd.DataFrame:
    """F tests of group, time and their interaction. Each effect is one family for q."""
    f, df_numerator, df, p, p_robust = np.moveaxis(_tests(blocks, "effects"), 2, 0)
    q = np.maximum(p, p_robust)
    for column in range(q.shape[1]):
        q[:, column] = benjamini_hochberg(q[:, column])
    columns = {"f": f, "df_numerator": df_numerator, "df": df, "p_mixed": p, "q_mixed": q}
    keys = {"effect": np.array(list(hypotheses(layout)), dtype=object)}
    return tidy(features, keys, columns | {"p_robust": p_robust})


def means(features: pd.Index, cells: published.Cells) -> pd.DataFrame:
    """The mean of the subjects' normalized values in each sampled cell, with its t interval."""
    sampled, margin = np.unique(cells.layout.cell), cells.margin
    columns = {
        "n": cells.n.astype(int),
        "mean": cells.mean,
        "lower": cells.mean - margin,
        "upper": cells.mean + margin,
    }
    by_feature = {name: array[sampled].T for name, array in columns.items()}
    return tidy(features, cells.layout.labels(sampled), by_feature)


def variances(features: pd.Index, blocks: list[Fitted]) -> pd.DataFrame:
    """Each source's variance in the model that normalizes, and its share of their sum."""
    parts = []
    for block in blocks:
        design = block.design
        sources = [
            (design.layout.name.capitalize(), "design", False),
            *((term.name, "fixed", True) for term in design.fixed),
            *((term.name, "random", term.removed) for term in design.random),
            ("Residual", "residual", False),
        ]
        first = int(design.layout.indicators.shape[1] == 1)  # one cell is no source
        names, kinds, removed = zip(*sources[first:], strict=True)
        variance = block.variances[:, first:]
        keys = {"component": names, "kind": kinds, "removed": removed}
        columns = {"variance": variance, "share": variance / variance.sum(axis=1, keepdims=True)}
        parts.append(tidy(features[block.features], keys, columns))
    table = pd.concat(parts, ignore_index=True).dropna()
    order = np.argsort(features.get_indexer(table["feature"]), kind="stable")
    return table.iloc[order].reset_index(drop=True)


def diagnostics(
    features: pd.Index, blocks: list[Fitted], cells: published.Cells, values: np.ndarray
) -> pd.DataFrame:
    """A row per feature: checks of the model's assumptions, and whatever was special about it."""
    layout = cells.layout
    problem = gather(blocks, lambda block: block.problem)
    w, p_shapiro = published.shapiro_wilk(gather(blocks, lambda block: block.residuals))
    untested, skipped = _tests(blocks, "untested"), np.isnan(_tests(blocks, "p")).sum(axis=1)
    left_out = gather(blocks, lambda block: block.left_out)
    in_group = cells.n.reshape(*layout.shape, -1).sum(axis=1) > 0
    notes = np.full(len(features), "", dtype=object)
    for i in np.flatnonzero((problem != "") | (untested != "") | (left_out != "") | (skipped > 0)):
        clauses = [left_out[i]]
        if problem[i]:
            clauses.append(f"{problem[i]}, so it keeps its values as given")
        if len(layout.groups) > 1 and in_group[:, i].sum() == 1:
            only = layout.groups[in_group[:, i].argmax()]
            clauses.append(f'seen in a single group, "{only}", so groups are not compared')
        elif untested[i]:
            clauses.append(
                "not tested" if untested[i] == problem[i] else f"not tested: {untested[i]}"
            )
        elif skipped[i]:
            clauses.append(
                f"{count(int(skipped[i]), 'comparison')} not tested: a group has values from "
                f"under {MIN_SUBJECTS} subjects, or cannot be told from a fixed term"
            )
        notes[i] = "; ".join(filter(None, clauses))
    observed = pd.DataFrame(values[layout.rows])
    return pd.DataFrame(
        {
            "feature": features.to_numpy(dtype=object),
            "n": observed.count().to_numpy(),
            "mean": observed.mean().to_numpy(),
            "residual_sd": np.sqrt(gather(blocks, lambda block: block.variances[:, -1])),
            "shapiro_w": w,
            "p_shapiro": p_shapiro,
            "p_levene": np.where(problem == "", published.levene(cells), np.nan),
            "fitted": problem == "",
            "note": np.where(notes == "", np.nan, notes),
        }
    )


def _tests(blocks: list[Fitted], name: str) -> np.ndarray:
    return gather(blocks, lambda block: block.tests[name])
