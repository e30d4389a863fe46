"""The posterior predictive check: how far replicated covariances lie from the observed ones."""

import numpy as np
import pandas as pd
from scipy import special

from metabkit.core.parallel import Tick
from metabkit.dppca.draws import Draws, loadings_given, thinned_positions
from metabkit.dppca.panels import PanelData
from metabkit.dppca.settings import Settings

REPLICATES = 100
MOST_FEATURES = 100  # pairs grow with the square, and 5,050 of them fix the mean well enough


def covariance_check(
    panel: PanelData,
    draws: Draws,
    times: list[float],
    settings: Settings,
    seed: np.random.SeedSequence,
    tick: Tick,
) -> pd.DataFrame:
    """A row per time. Columns: fit, time, mad, lower, upper, expected, p.

    `mad` is the mean absolute deviation between observed and replicated covariances, `expected` is
    the same between two replicates, and `p` is how often the latter is the larger. Replicates have
    new scores and the study's missing cells. Covariances are about the fit's own centre. Censored
    cells of the data are drawn from their posterior, anew for each replicate.
    """
    rng = np.random.default_rng(seed)
    p = panel.values.shape[2]
    per_time = settings.center == "time"
    chosen = rng.choice(p, min(p, MOST_FEATURES), replace=False)
    log_variance = np.concatenate(draws.log_variance)
    picks = thinned_positions(len(log_variance), REPLICATES)
    rows = []
    for t in panel.used:
        values, seen = (part[:, chosen] for part in panel.at(t))
        loadings, scores = loadings_given(panel, draws, t, picks, settings.loading_sd, rng)
        loadings = loadings[..., chosen]
        limits = panel.limits_at(t)[:, chosen]
        below = ~np.isnan(limits)
        sd = np.exp(log_variance[picks, :, t] / 2)
        pairs = seen.T @ seen - per_time
        weight = np.triu(pairs > 0) / np.maximum(pairs, 1) / max(np.triu(pairs > 0).sum(), 1)
        observed = values.T @ values
        deviations = np.empty((len(picks), 2))
        for d, (w, sds) in enumerate(zip(loadings, sd, strict=True)):
            if below.any():
                values[below] = _draw_below((scores[d].T @ w)[below], sds[0], limits[below], rng)
                whole = _centred(values, seen) if per_time else values
                observed = whole.T @ whole
            new = (rng.standard_normal((2, len(values), len(w))) * sds[1:]) @ w
            new = (new + sds[0] * rng.standard_normal(new.shape)) * seen
            new = _centred(new, seen) if per_time else new
            first, second = new.mT @ new
            deviations[d] = [np.vdot(np.abs(first - x), weight) for x in (observed, second)]
        mad, expected = deviations.T
        interval = np.quantile(mad, [0.025, 0.975])
        larger = (expected >= mad).mean()
        rows.append((panel.name, times[t], mad.mean(), *interval, expected.mean(), larger))
        tick(1)
    return pd.DataFrame(rows, columns=["fit", "time", "mad", "lower", "upper", "expected", "p"])


def _draw_below(
    mean: np.ndarray, sd: float, limits: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    log_share = special.log_ndtr((limits - mean) / sd) - rng.standard_exponential(len(mean))
    return mean + sd * special.ndtri_exp(log_share)


def _centred(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """... × sample × feature less each feature's mean, with zero where not `seen`."""
    return (values - values.sum(axis=-2, keepdims=True) / np.maximum(seen.sum(axis=0), 1)) * seen
