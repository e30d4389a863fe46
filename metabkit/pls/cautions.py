"""What in the data qualifies a PLS result, whatever the thresholds."""

import re

import numpy as np
import pandas as pd

from metabkit.errors import count, listing
from metabkit.pls.design import Comparison
from metabkit.pls.settings import Settings
from metabkit.study import DESIGN, Study

# A confounder that explains this share of the group labels makes the variance of the corrected
# difference 1 / (1 − share) times what permuting the corrected values shows.
_UNEVEN = 0.1


def data_notes(study: Study, comparisons: list[Comparison], settings: Settings) -> list[str]:
    """Sentences on confounders, missing values, and features that the models cannot see."""
    notes, names = list(study.cautions), study.values.columns
    if notes and settings.permute_within is None and settings.models != [2]:
        notes.append(
            "If a removed term is a label with one value per subject, such as a batch, set "
            "permute_within to it: the features' tests then allow for it."
        )
    notes = notes or _uneven_confounders(study, comparisons, settings)
    for comparison in comparisons:
        seen, visited = ~np.isnan(comparison.values), comparison.visited
        place = f' in the comparison of "{comparison.group}"' * (len(comparisons) > 1)
        sides = [side for side in (comparison.treated == 0, comparison.treated == 1) if side.any()]
        shares = [seen[side].sum(axis=0) / visited[side].sum(axis=0)[:, None] for side in sides]
        one_sided = ((np.min(shares, axis=0) == 0) & (np.max(shares, axis=0) >= 0.75)).any(axis=0)
        if one_sided.any():
            notes.append(
                f"{count(int(one_sided.sum()), 'feature')}{place} had, at some time, values in "
                f"most of one group and none in the other: {listing(names[one_sided], 5)}. PLS "
                "does not see such a difference. If missing means too low to detect, write those "
                "values as 0 and set preprocess: {zeros: half_minimum}."
            )
        flat = ~comparison.varies
        if flat.any():
            notes.append(
                f"{count(int(flat.sum()), 'feature')}{place} did not vary, and got VIP 0 and "
                f"q = 1: {listing(names[flat], 5)}."
            )
    values = study.values.loc[study.design.index].to_numpy()
    if missing := int(np.isnan(values).sum()):
        notes.append(
            f"Missing values ({missing:,}, or {100 * missing / values.size:.2g}%) were filled with "
            "the feature's mean, taken anew inside each fold."
        )
    return notes


def _uneven_confounders(
    study: Study, comparisons: list[Comparison], settings: Settings
) -> list[str]:
    """Normalization uses the labels once, and permutations do not repeat it."""
    done = " ".join(step.summary for step in study.steps if step.name == "normalize")
    removed = [
        name
        for name in study.samples.columns.difference([*DESIGN, *settings.sample_columns()])
        if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", done)
    ]
    notes = []
    for comparison in comparisons if removed and settings.models != [2] else []:
        samples = study.samples[
            study.samples["group"].isin(comparison.series["group"]) & ~study.is_qc
        ]
        treated = (samples["group"] == comparison.group).astype(float)
        uneven = [name for name in removed if _explained(treated, samples[name]) > _UNEVEN]
        if uneven:
            notes.append(
                f'Normalization removed {listing(uneven)}, on which "{comparison.group}" and the '
                "control differ. The error of that correction can pass for a group effect, so p "
                "and q here are too small. For a label with one value per subject, set "
                "permute_within to it. Otherwise rely on q_mixed in the normalization report."
            )
    return notes


def _explained(treated: pd.Series, term: pd.Series) -> float:
    """Adjusted R² of the labels on a term. A few whole numbers may well be the names of batches."""
    if term.dtype.kind in "fiu" and (term.nunique() > 12 or (term.dropna() % 1).any()):
        x = term.fillna(term.mean()).to_numpy(dtype=float)[:, None]
        x = np.column_stack([np.ones(len(x)), x - x.mean()])
    else:
        x = pd.get_dummies(term, dummy_na=True).to_numpy(dtype=float)
    coefficients, _, rank, _ = np.linalg.lstsq(x, treated.to_numpy())
    left = ((treated - x @ coefficients) ** 2).sum() / max(len(x) - rank, 1)
    return float(1 - left / treated.var())
