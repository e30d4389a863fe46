"""The result's tables, from the fitted blocks."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from metabkit.core.study import Study
from metabkit.core.wording import count
from metabkit.inference.design import Design
from metabkit.inference.fdr import benjamini_hochberg, simes
from metabkit.inference.storey import storey
from metabkit.normalize import published
from metabkit.normalize.anova import Effect
from metabkit.normalize.estimates import EFFECT_NUMBERS, MIN_SUBJECTS
from metabkit.normalize.mixed_model import FittedBlock, gather
from metabkit.normalize.robust import RobustP
from metabkit.preprocessing.qc_summary import detected_as_read


def tidy(features: pd.Index, keys: dict[str, Any], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row per feature and key, from arrays of features × keys."""
    size = len(next(iter(keys.values())))
    table = {"feature": np.repeat(features.to_numpy(dtype=object), size)}
    table |= {name: np.tile(values, len(features)) for name, values in keys.items()}
    return pd.DataFrame(table | {name: array.ravel() for name, array in columns.items()})


def comparison_keys(design: Design) -> dict[str, np.ndarray]:
    """The group, reference and time of each comparison."""
    group, reference = map(design.labels, design.comparisons)
    return {"group": group["group"], "reference": reference["group"], "time": group["time"]}


def contrasts(
    features: pd.Index,
    blocks: list[FittedBlock],
    robust: RobustP,
    cells: published.CellStatistics,
    log_base: float | None,
) -> tuple[pd.DataFrame, list[float | None]]:
    """Both stages' tests of each comparison, and Storey's pi0 for each that has a Tukey test."""
    tests = {
        name: _tests(blocks, name) for name in ("difference", "lower", "upper", "se", "df", "p")
    }
    failed = gather(blocks, lambda block: (block.problem != "") | block.tests["confounded"])
    fold_change = published.fold_changes(cells, log_base).T
    if cells.design.smooth:  # no two subjects need share a time, so there are no means to compare
        failed[:] = True
        fold_change = (
            log_base ** tests["difference"].clip(max=300) if log_base else fold_change * np.nan
        )
    p_tukey = np.where(failed[:, None], np.nan, published.tukey_kramer(cells).T)
    q_tukey = np.full(p_tukey.shape, np.nan)
    pi0 = []
    for column in np.flatnonzero(~np.isnan(p_tukey).all(axis=0)):
        q_tukey[:, column], estimate = storey(p_tukey[:, column])
        pi0.append(estimate)
    tests["p_robust"], p = robust.beside(tests["p"], (tests["difference"] / tests["se"]) ** 2)
    columns = {
        "fold_change": fold_change,
        "p_tukey": p_tukey,
        "q_tukey": q_tukey,
        "p_mixed": tests["p"],
        "q_mixed": largest_q(p),
        **{name: tests[name] for name in ("difference", "lower", "upper", "se", "df", "p_robust")},
    }
    return tidy(features, comparison_keys(cells.design), columns), pi0


def with_fold_changes(table: pd.DataFrame, log_base: float | None) -> pd.DataFrame:
    """`table` with its tested difference and interval as ratios too, if the values are logs."""
    names = {"fold": "difference", "fold_lower": "lower", "fold_upper": "upper"}
    ratios = {new: log_base ** table[old] if log_base else np.nan for new, old in names.items()}
    return table.assign(**ratios)


def largest_q(p: np.ndarray) -> np.ndarray:
    """The largest of three Benjamini-Hochberg q-values for features × comparisons.

    Readers count rows, the features of one comparison, and features that differ anywhere. A rate
    held over all rows alone fails for the other two when true features fill many rows each.
    """
    if not p.size:
        return p
    within = np.column_stack([benjamini_hochberg(column) for column in p.T])
    by_feature = benjamini_hochberg(simes(p))
    return np.maximum(np.maximum(benjamini_hochberg(p), within), by_feature[:, None])


def effects(
    features: pd.Index, blocks: list[FittedBlock], robust: RobustP, asked: list[Effect]
) -> pd.DataFrame:
    """F tests, each with its clearest single contrast. Each effect is one family for q."""
    found = dict(zip(EFFECT_NUMBERS, np.moveaxis(_tests(blocks, "effects"), 2, 0), strict=True))
    p_robust, q = robust.beside(found["p_mixed"], found["f"], found["df_numerator"])
    labels = np.empty(q.shape, dtype=object)
    for column, effect in enumerate(asked):
        q[:, column] = benjamini_hochberg(q[:, column])
        position = np.nan_to_num(found["contrast"][:, column], nan=-1).astype(int)
        labels[:, column] = np.array([*effect.labels, np.nan], dtype=object)[position]
    keys = {"effect": np.array([effect.name for effect in asked], dtype=object)}
    table = tidy(features, keys, found | {"contrast": labels})
    for name, array in (("q_mixed", q), ("p_robust", p_robust)):
        table.insert(table.columns.get_loc("contrast"), name, array.ravel())
    return table


def mean_table(
    features: pd.Index,
    blocks: list[FittedBlock],
    cells: published.CellStatistics,
    censored: np.ndarray,
) -> pd.DataFrame:
    """The mean of the subjects' normalized values in each sampled cell, with its t interval.

    Where that cannot be formed, for censored values and for own times, it is the model's level.
    """
    sampled = np.unique(cells.design.cell)
    margin = cells.margin
    levels = np.stack([cells.mean, cells.mean - margin, cells.mean + margin])
    modelled = (censored > 0) | cells.design.smooth
    levels[..., modelled] = _tests(blocks, "levels")[modelled].T
    columns = {
        "n": cells.n.astype(int),
        **dict(zip(("mean", "lower", "upper"), levels, strict=True)),
    }
    by_feature = {name: array[sampled].T for name, array in columns.items()}
    return tidy(features, cells.design.labels(sampled), by_feature)


def variance_components(features: pd.Index, blocks: list[FittedBlock]) -> pd.DataFrame:
    """Each source's variance in the model that normalizes, and its share of their sum."""
    parts = []
    for block in blocks:
        model = block.model
        sources = [
            (model.design.name.capitalize(), "design", False),
            *((term.name, "fixed", True) for term in model.fixed),
            *((term.name, "random", term.removed) for term in model.random),
            ("Residual", "residual", False),
        ]
        first = int(model.design.cells.shape[1] == 1)  # one cell is no source
        names, kinds, removed = zip(*sources[first:], strict=True)
        variance = block.variances[:, first:]
        keys = {"component": names, "kind": kinds, "removed": removed}
        columns = {"variance": variance, "share": variance / variance.sum(axis=1, keepdims=True)}
        parts.append(tidy(features[block.features], keys, columns))
    table = pd.concat(parts, ignore_index=True).dropna()
    order = np.argsort(features.get_indexer(table["feature"]), kind="stable")
    return table.iloc[order].reset_index(drop=True)


def diagnostics(
    features: pd.Index,
    blocks: list[FittedBlock],
    cells: published.CellStatistics,
    values: np.ndarray,
    censored: np.ndarray,
) -> pd.DataFrame:
    """A row per feature: checks of the model's assumptions, and whatever was special about it.

    `censored` counts each feature's censored study samples. The checks need every value.
    """
    design = cells.design
    problem = gather(blocks, lambda block: block.problem)
    whole = (problem == "") & (censored == 0)
    residuals = gather(blocks, lambda block: block.residuals)
    w, p_shapiro = published.shapiro_wilk(np.where(whole[:, None], residuals, np.nan))
    spread = published.CellStatistics.of(design, residuals.T) if design.smooth else cells
    untested = _tests(blocks, "untested")
    skipped = np.isnan(_tests(blocks, "p")).sum(axis=1)
    left_out = gather(blocks, lambda block: block.left_out)
    in_group = cells.n.reshape(*design.shape, -1).sum(axis=1) > 0
    notes = np.full(len(features), "", dtype=object)
    for i in np.flatnonzero((problem != "") | (untested != "") | (left_out != "") | (skipped > 0)):
        clauses = [left_out[i]]
        if problem[i]:
            clauses.append(f"{problem[i]}, so it keeps its values as given")
        if len(design.groups) > 1 and in_group[:, i].sum() == 1:
            only = design.groups[in_group[:, i].argmax()]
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
            if censored[i]:
                clauses[-1] += ", or neither group was detected"
        notes[i] = "; ".join(filter(None, clauses))
    observed = pd.DataFrame(values[design.rows])
    return pd.DataFrame(
        {
            "feature": features.to_numpy(dtype=object),
            "n": observed.count().to_numpy(),
            "mean": observed.mean().to_numpy(),
            "residual_sd": np.sqrt(gather(blocks, lambda block: block.variances[:, -1])),
            "shapiro_w": w,
            "p_shapiro": p_shapiro,
            "p_levene": np.where(whole, published.levene(spread), np.nan),
            "fitted": problem == "",
            "note": np.where(notes == "", np.nan, notes),
            "censored": censored,
        }
    )


def _tests(blocks: list[FittedBlock], name: str) -> np.ndarray:
    return gather(blocks, lambda block: block.tests[name])


def detection(study: Study, design: Design) -> pd.DataFrame:
    """Fisher's test of each comparison, for every feature as read that some study sample lacks.

    The unit is the subject. One seen in half of its technical replicates counts as a half, and the
    counts are rounded for the test.
    """
    seen = detected_as_read(study)
    share = seen.iloc[design.rows].mean()
    seen = seen.loc[:, (share > 0) & (share < 1)]
    cells = published.CellStatistics.of(design, seen.to_numpy(dtype=float)[design.rows])
    hits = cells.total(cells.values).T
    sizes = np.bincount(cells.cell, minlength=hits.shape[1])
    group, reference = design.comparisons
    counts = np.rint(hits).astype(int)
    p = np.empty((len(hits), len(group)))
    for column, (one, other) in enumerate(zip(group, reference, strict=True)):
        p[:, column] = fisher_exact(counts[:, one], sizes[one], counts[:, other], sizes[other])
    columns = {
        "detected": hits[:, group] / sizes[group],
        "detected_reference": hits[:, reference] / sizes[reference],
        "p": p,
        "q": benjamini_hochberg(p),
    }
    table = tidy(seen.columns, comparison_keys(design), columns)
    return table.sort_values("p", kind="stable", ignore_index=True)


def fisher_exact(hits: np.ndarray, size: int, others: np.ndarray, other_size: int) -> np.ndarray:
    """Two-sided p-values of many 2 × 2 tables with the same two group sizes."""

    def log_choose(n: int, k: np.ndarray) -> np.ndarray:
        return -special.gammaln(k + 1) - special.gammaln(n - k + 1)  # up to a constant

    possible = np.arange(size + 1)
    rest = (hits + others)[:, None] - possible
    chance = special.softmax(log_choose(size, possible) + log_choose(other_size, rest), axis=1)
    observed = chance[np.arange(len(hits)), hits, None]
    return chance.sum(axis=1, where=chance <= observed * (1 + 1e-7)).clip(max=1)
