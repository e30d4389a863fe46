"""Each lipid class as a whole: its total, its share of all lipids, and its mean chain."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from metabkit.changes import own_changes, sizes
from metabkit.changes.comparisons import Comparison, LevelContrasts
from metabkit.core.study import Study
from metabkit.inference.censoring import fill_censored
from metabkit.inference.design import Design
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.pathways.names import lipid_table

METHOD = (
    "Lipid classes were read from the features' names. Each class's total, its share of all "
    "lipids, and its mean carbons and double bonds, weighted by signal, were tested in the same "
    "mixed model by Satterthwaite's F test with Huynh and Feldt's correction, and with q-values "
    "over each measure and question."
)
COLUMNS = [
    *("lipid_class", "measure", "question", "group", "reference"),
    *("estimate", "lower", "upper", "p", "q", "time", "members", *own_changes.COLUMNS),
]
FEWEST_MEMBERS = 3


def class_tables(
    study: Study,
    design: Design,
    asked: Sequence[Comparison],
    values: np.ndarray,
    limits: np.ndarray | None,
) -> dict[str, pd.DataFrame]:
    """The result's ``lipids``, a row for each, and ``classes``, a row for each test."""
    lipids = lipid_table(study.features)
    tables = {
        "lipids": lipids.rename_axis("feature").reset_index(),
        "classes": pd.DataFrame(columns=COLUMNS),
    }
    members = lipids["lipid_class"].value_counts()
    if not (members >= FEWEST_MEMBERS).any():
        return tables
    columns = study.values.columns.get_indexer(lipids.index)
    values = fill_censored(values[:, columns], None if limits is None else limits[:, columns])
    measures = class_measures(pd.DataFrame(values, columns=lipids.index), lipids, study.log_base)
    if measures.empty:
        return tables

    models = dict.fromkeys(comparison.model for comparison in asked)
    fits = {model: sizes.fit_model(design, model, measures.to_numpy(), None) for model in models}
    sphericity = {m: _sphericity(design, m.rows, fit.residuals) for m, fit in fits.items()}
    names = measures.columns.to_frame(index=False, name=COLUMNS[:2])
    parts = []
    for comparison in asked:
        contrasts = comparison.contrasts
        if not len(contrasts):
            continue
        fit = fits[comparison.model]
        padding = fit.coefficients.shape[1] - contrasts.shape[1]
        test = fit.f_test(np.pad(contrasts / np.abs(contrasts).max(), ((0, 0), (0, padding))))
        epsilon = np.maximum(sphericity[comparison.model], 1 / test.df_numerator)
        p = special.fdtrc(epsilon * test.df_numerator, epsilon * test.df, test.f)
        keys = {name: getattr(comparison, name) for name in COLUMNS[2:5]}
        parts.append(names.assign(**keys | sizes.largest_effects(comparison, fit), p=p))
    table = pd.concat(parts, ignore_index=True)
    table["q"] = table.groupby(["measure", "question"])["p"].transform(benjamini_hochberg)
    table["members"] = table["lipid_class"].map(members)
    # The measures stand for features, by their position. A size is at one time.
    positions = np.arange(len(names))
    levels = LevelContrasts(design)
    fit = sizes.fit_model(design, levels.model, measures.to_numpy(), None)
    estimates = sizes.estimate_table(levels, fit, positions)
    table["feature"] = np.tile(positions, len(parts))
    table = table.assign(kind=table["question"], time_from=table["time"], time_to=table["time"])
    return tables | {"classes": own_changes.with_own_changes(table, estimates, design)[COLUMNS]}


def _sphericity(design: Design, rows: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Huynh and Feldt's ε of each measure, by which the F test's degrees of freedom shrink.

    The model takes all of a subject's times to be equally alike, but neighbours are more so.
    """
    contrasts = len(design.times) - 1
    df = design.series.max() + 1 - len(design.groups)
    if contrasts < 2 or df < 2 or not design.random:
        return np.ones(len(residuals))
    courses = np.zeros((len(residuals), design.series.max() + 1, contrasts + 1))
    courses[:, design.series[rows], design.cell[rows] % (contrasts + 1)] = np.nan_to_num(residuals)
    courses -= courses.mean(axis=2, keepdims=True)
    squares = (courses**2).sum(axis=(1, 2))
    rank = squares**2 / np.maximum(((courses.mT @ courses) ** 2).sum(axis=(1, 2)), 1e-300)
    return np.minimum(((df + 1) * rank - 2) / (contrasts * np.maximum(df - rank, 1e-9)), 1)


def class_measures(
    values: pd.DataFrame, lipids: pd.DataFrame, log_base: float | None
) -> pd.DataFrame:
    """Samples × (class, measure). Totals and shares are in log2 units if `values` are.

    A gap would pass for a fall of the total. It is filled with the lipid's mean, moved as the
    measured members of its class are in that sample.
    """
    logged = log_base is not None
    if not logged and (values < 0).any(axis=None):
        return pd.DataFrame()  # these are no amounts, so they have no total
    values = values.dropna(axis=1, how="all")
    amounts = {}
    for name, members in values.T.groupby(lipids["lipid_class"]):
        usual = members.mean(axis=1)
        if logged:
            expected = np.add.outer(usual.to_numpy(), members.sub(usual, axis=0).mean().to_numpy())
        else:
            expected = np.outer(usual, members.sum(min_count=1) / (usual @ members.notna()))
        filled = members.mask(members.isna(), expected).T
        amounts[name] = np.exp2(filled) if logged else filled

    totals = pd.DataFrame({name: part.sum(axis=1, min_count=1) for name, part in amounts.items()})
    shares = totals.div(totals.fillna(totals.mean()).sum(axis=1), axis=0)
    measures = {}
    for name, part in amounts.items():
        if part.shape[1] < FEWEST_MEMBERS:
            continue
        measures[name, "total"] = np.log2(totals[name]) if logged else totals[name]
        if len(amounts) > 1:
            measures[name, "share"] = np.log2(shares[name]) if logged else shares[name]
        for measure in ("carbons", "double_bonds"):
            counts = lipids.loc[part.columns, measure].dropna()
            if len(counts) >= FEWEST_MEMBERS and counts.nunique() > 1:
                known = part[counts.index]
                measures[name, measure] = known @ counts / known.sum(axis=1)
    return pd.DataFrame(measures)
