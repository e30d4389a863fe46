"""ASCA: the variation due to time, group and their interaction, and the components of each.

The effects are those of the mixed model, as in ALASCA, so the design need not be balanced.
"""

import numpy as np
import pandas as pd
from scipy import special

from metabkit.changes.fitted_levels import FittedLevels
from metabkit.core.columns import orthonormal_basis
from metabkit.inference.covariance import membership
from metabkit.inference.hypotheses import indicators

METHOD = (
    "The fitted levels of features scaled to unit variance were split into effects of time, group "
    "and their interaction, and each effect into principal components (ASCA; Smilde et al. 2005), "
    "with bands from resampling subjects."
)
REFERENCE = (
    "Smilde AK, Jansen JJ, Hoefsloot HCJ, et al. (2005). ANOVA-simultaneous component analysis "
    "(ASCA): a new tool for analyzing designed metabolomics data. Bioinformatics 21:3043–3048."
)
TERMS = ("time", "group", "group × time")

_COMPONENTS = 2
_RESAMPLES = 200
_COLUMNS = {
    "variation": ["term", "share", "chance"],
    "components": ["term", "component", "explained", "group", "time", "score", "lower", "upper"],
    "loadings": ["term", "component", "feature", "loading"],
}


def decompose(fitted: FittedLevels, features: pd.Index, seed: int) -> dict[str, pd.DataFrame]:
    """``variation``, ``components`` and ``loadings``, which are empty without any term."""
    design = fitted.design
    root = np.sqrt(_samples_at_points(fitted))[:, None]
    effects = _effects(fitted, root)
    if not effects or not len(features):
        return {name: pd.DataFrame(columns=columns) for name, columns in _COLUMNS.items()}
    centred = fitted.levels - np.average(fitted.levels, axis=0, weights=root[:, 0] ** 2)
    squares = ((root * centred) ** 2).sum(axis=0) + (fitted.residuals**2).sum(axis=0)
    sd = np.sqrt(np.where(squares > 0, squares, np.inf) / (len(design.rows) - 1))
    levels = root * centred / sd
    left = fitted.residuals / sd
    total = (squares / sd**2).sum()

    # A rotation of the features changes no score, and leaves no more columns than there are rows.
    rotated = np.transpose(np.linalg.qr(np.vstack([levels, fitted.noise / sd]).T, mode="r"))
    shifts = root * fitted.shifts(rotated[len(levels) :], _RESAMPLES, seed)
    quantile = special.stdtrit(max(design.subject.max() + 1 - len(design.groups), 1), 0.975)
    shares = []
    components = []
    loadings = []
    for term, span in effects.items():
        effect = span.T @ rotated[: len(levels)]
        noise = span.T @ shifts
        shares.append((term, (effect**2).sum() / total, (noise**2).sum() / len(noise) / total))
        scores = _scores(effect)
        weights = (span.T @ levels).T @ scores
        weights /= np.maximum(np.linalg.norm(weights, axis=0), 1e-300)
        signs = np.sign(weights[np.abs(weights).argmax(axis=0), np.arange(weights.shape[1])])
        scores = scores * signs
        weights = weights * signs
        resampled = _scores(effect + noise)
        u, _, vt = np.linalg.svd(resampled.mT @ scores)  # Procrustes: components may swap or turn
        margins = quantile * (span @ resampled @ u @ vt / root).std(axis=0, ddof=1)
        for k, (score, margin) in enumerate(zip((span @ scores / root).T, margins.T, strict=True)):
            keys = {"term": term, "component": k + 1}
            explained = (scores[:, k] ** 2).sum() / max((effect**2).sum(), 1e-300)
            bands = {"score": score, "lower": score - margin, "upper": score + margin}
            table = fitted.points.assign(**keys, explained=explained, **bands)
            if term == "time":
                table = table.assign(group=None).drop_duplicates("time").sort_values("time")
            components.append(table)
            loadings.append(pd.DataFrame({**keys, "feature": features, "loading": weights[:, k]}))

    between = 0.0
    if "subject" in design.random:
        members = membership(design.subject)
        between = ((members @ left) ** 2 / members.sum(axis=1)[:, None]).sum() / total
        shares.append(("subjects", between, np.nan))
    shares.append(("residual", (left**2).sum() / total - between, np.nan))
    return {
        "variation": pd.DataFrame(shares, columns=_COLUMNS["variation"]),
        "components": pd.concat(components, ignore_index=True)[_COLUMNS["components"]],
        "loadings": pd.concat(loadings, ignore_index=True),
    }


def _samples_at_points(fitted: FittedLevels) -> np.ndarray:
    """On a smooth curve, a group's samples are spread evenly over its points."""
    design = fitted.design
    group = fitted.group
    if design.smooth:
        return (np.bincount(design.group) / np.bincount(group))[group]
    time = design.basis_at(fitted.points["time"]).argmax(axis=1)
    return np.bincount(design.cell)[group * len(design.times) + time]


def _effects(fitted: FittedLevels, root: np.ndarray) -> dict[str, np.ndarray]:
    """For each term, an orthonormal basis of what it adds to those before it at weighted points."""
    time = np.nan_to_num(fitted.points["time"].to_numpy(dtype=float))
    columns = indicators(time), indicators(fitted.group), np.eye(len(root))
    earlier = orthonormal_basis(root)
    effects = {}
    for term, added in zip(TERMS, columns, strict=True):
        span = orthonormal_basis(root * added - earlier @ (earlier.T @ (root * added)))
        earlier = np.hstack([earlier, span])
        if span.size:
            effects[term] = span
    return effects


def _scores(effect: np.ndarray) -> np.ndarray:
    """The leading principal components' scores, of one matrix or of each in a stack."""
    sizes, axes = np.linalg.eigh(effect @ effect.mT)
    scores = axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    return scores[..., ::-1][..., : min(_COMPONENTS, effect.shape[-1])]
