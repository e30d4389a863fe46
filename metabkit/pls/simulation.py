"""The simulator of Gao et al., and their measures of how well a list recovers the truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.options import DEFAULT_SEED
from metabkit.core.study import Study
from metabkit.core.timecourse import simulated_study
from metabkit.pls.validation import auc

if TYPE_CHECKING:
    from metabkit.pls.result import Result

# Which way the (control, intervention) curves go. These six discriminate.
_DISCRIMINATING = {
    "rise": (0, 1),
    "fall": (0, -1),
    "control rise": (1, 0),
    "control fall": (-1, 0),
    "rise against fall": (-1, 1),
    "fall against rise": (1, -1),
}
_SHARED = "shared"
_IRREGULAR = "irregular"


@dataclass(frozen=True, eq=False)
class Simulation:
    """A study, and in `truth` a row per feature: feature, profile, discriminating."""

    study: Study
    truth: pd.DataFrame

    def score(self, result: "Result") -> pd.DataFrame:
        """How well each list recovers the truth: a row per model and ``rule`` (q, vip, weight).

        Columns: selected, true_positives, recall, precision, f1, and auvsc, the area under the
        selection curve. An empty list has precision 1. Without a discriminating feature, recall
        and auvsc are NaN.
        """
        rows = []
        for model, table in result.selection.groupby("model"):
            true = (
                self.truth.set_index("feature").loc[table["feature"], "discriminating"].to_numpy()
            )
            sds = result.settings.vip_sds
            rules = {
                "q": ("found", -table["p_permutation"]),
                "vip": ("selected", table["vip_mean"] - sds * table["vip_sd"]),
                "weight": ("selected_by_weight", table["weight_mean"] - sds * table["weight_sd"]),
            }
            for rule, (column, strength) in rules.items():
                size = int(table[column].sum())
                hits = int(table[column][true].sum())
                rows.append(
                    {
                        "model": model,
                        "rule": rule,
                        "selected": size,
                        "true_positives": hits,
                        "recall": hits / true.sum() if true.any() else np.nan,
                        "precision": hits / size if size else 1.0,
                        "f1": 2 * hits / max(size + true.sum(), 1),
                        "auvsc": auc(true, strength.to_numpy()),
                    }
                )
        return pd.DataFrame(rows)


def simulate(
    *,
    subjects: int | tuple[int, int] = 10,
    features: int = 3000,
    discriminating: int = 80,
    times: Sequence[float] = (0, 2, 4, 24),
    effect: float = 1.0,
    between: float = 0.3,
    within: float = 0.2,
    autocorrelation: float = 0.5,
    noise: float = 0.05,
    crossover: bool = False,
    missed_visits: float = 0.0,
    seed: int = DEFAULT_SEED,
) -> Simulation:
    """Draw x = μ ∘ (1 + b + w + ε), with the mean curve μ = c + a t^α exp(−βt).

    Parameters
    ----------
    subjects
        Per group, or as (control, intervention).
    features, discriminating
        How many there are, and how many, the first ones, differ between the groups. Of the
        others, half follow such a curve in both groups and half wander irregularly, alike in both.
    times
        In hours. Curves peak between 2 and 4.
    effect
        At 1, a discriminating curve peaks at 2 to 8 times its baseline, or dips to the inverse.
        The logarithm of that ratio is proportional to `effect`.
    between, within, noise
        The standard deviations of b (per subject), w (AR(1) over visits) and ε.
    autocorrelation
        Of w, from one visit to the next.
    crossover
        The same subjects are in both groups.
    missed_visits
        The chance that a visit after the first has no sample.
    seed
        The same seed gives the same study.

    Returns
    -------
    Simulation
        The ``study``, its ``truth``, and ``score(fit)``, which judges a fit's lists by that truth.

    Examples
    --------
    >>> simulate(subjects=5, features=100).study.values.shape
    (40, 100)
    """
    sizes = (subjects, subjects) if isinstance(subjects, int | np.integer) else tuple(subjects)
    hours = np.asarray(times, dtype=float)
    demands = {
        "subjects must be at least 1 per group": min(sizes) >= 1,
        "a crossover needs the same subjects in both groups": not crossover or sizes[0] == sizes[1],
        "features must be at least 1": features >= 1,
        "discriminating must be from 0 to features": 0 <= discriminating <= features,
        "times must ascend from 0 or later": len(hours)
        and hours[0] >= 0
        and all(np.diff(hours) > 0),
        "effect must be positive": effect > 0,
        "between, within and noise cannot be negative": min(between, within, noise) >= 0,
        "autocorrelation must be between -1 and 1": abs(autocorrelation) < 1,
        "missed_visits must be from 0 to below 1": 0 <= missed_visits < 1,
    }
    for demand, met in demands.items():
        if not met:
            raise InputError(f"simulate: {demand}.")

    rng = np.random.default_rng(seed)
    profile = np.r_[
        np.resize(list(_DISCRIMINATING), discriminating),
        np.resize([_SHARED, _IRREGULAR], features - discriminating),
    ]
    group = np.repeat([0, 1], sizes)
    subject = np.arange(len(group)) % (sizes[0] if crossover else len(group))
    shape = (len(group), len(hours), features)
    lags = np.abs(np.subtract.outer(range(len(hours)), range(len(hours))))
    b = between * rng.normal(size=(len(group), 1, features))[subject]
    w = within * np.linalg.cholesky(autocorrelation**lags) @ rng.normal(size=shape)
    values = _curves(profile, hours, effect, rng)[group] * (
        1 + b + w + noise * rng.normal(size=shape)
    )
    values[:, 1:][rng.random((len(group), len(hours) - 1)) < missed_visits] = np.nan
    series = pd.DataFrame(
        {
            "subject": [f"S{number + 1:03}" for number in subject],
            "group": np.array(["control", "intervention"])[group],
        }
    )
    study = simulated_study(values, series, hours.tolist(), title="Simulated intervention study")
    truth = {"profile": profile, "discriminating": np.arange(features) < discriminating}
    return Simulation(study, pd.DataFrame({"feature": study.values.columns, **truth}))


def _curves(
    profile: np.ndarray, hours: np.ndarray, effect: float, rng: np.random.Generator
) -> np.ndarray:
    """The mean curves: group × time × feature."""
    size = len(profile)
    alpha = rng.uniform(1, 2, size)
    peak = rng.uniform(2, 4, size)
    relative = hours[:, None] / peak
    pulse = (relative * np.exp(1 - relative)) ** alpha  # t^α exp(−βt), β = α / peak, at most 1
    way = np.array([_DISCRIMINATING.get(name, (0, 0)) for name in profile]).T * effect
    way = np.where(profile == _SHARED, rng.choice([-1, 1], size), way)
    height = rng.uniform(2, 8, size) ** way[:, None, :] - 1
    irregular = np.where(profile == _IRREGULAR, rng.uniform(0.5, 1.5, pulse.shape), 1)
    return rng.uniform(10, 100, size) * (1 + height * pulse) * irregular
