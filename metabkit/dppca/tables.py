"""The draws of all fits as a posterior with named dimensions, and as tidy tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from metabkit.core.parallel import Tick
from metabkit.core.timecourse import TimeCourse
from metabkit.dppca.draws import Draws, RotatedDraws, thinned_positions
from metabkit.dppca.panels import PanelData, ppca, procrustes
from metabkit.dppca.settings import Settings
from metabkit.sampling.convergence import reported
from metabkit.sampling.posterior import summarize

_STORED_LOADINGS = 5_000_000  # numbers, so 20 MB
_STORED_DRAWS = 100


@dataclass(frozen=True, eq=False)
class IdentifiedFit:
    """One fit, identified at each time that it has samples for."""

    panel: PanelData
    draws: Draws
    at: Mapping[int, RotatedDraws]


def draws_to_store(course: TimeCourse, fits: int, settings: Settings) -> np.ndarray:
    """The draws of each chain whose loadings all go into the posterior file."""
    each = settings.chains * fits * len(course.times) * len(course.features) * settings.components
    return thinned_positions(settings.draws, max(1, min(_STORED_DRAWS, _STORED_LOADINGS // each)))


def align(
    joint: IdentifiedFit, course: TimeCourse, settings: Settings
) -> tuple[np.ndarray, pd.DataFrame]:
    """The rotation of each time to the reference, and a table: time, component, agreement, shift.

    `agreement` is the cosine between a rotated component and the reference's. `shift` is where the
    mean that centring took from that time lies on the reference's component, in units of scores.
    """
    panel = joint.panel
    q = settings.components
    p = len(course.features)
    reference = joint.at[panel.used[0]].loadings[0]
    if settings.align == "pooled":
        values, seen = map(np.vstack, zip(*map(panel.at, panel.used), strict=True))
        reference = ppca(values, seen, q)[0]
    axes = reference / np.linalg.norm(reference, axis=1, keepdims=True)
    rotations = np.full((len(course.times), q, q), np.nan)
    tables = []
    for t, at_time in joint.at.items():
        rotations[t] = procrustes(at_time.loadings[0], reference)
        rotated = rotations[t] @ at_time.loadings[0]
        table = {
            "time": course.times[t],
            "component": np.arange(q) + 1,
            "agreement": (rotated * axes).sum(axis=1) / np.linalg.norm(rotated, axis=1),
            "shift": axes @ panel.shift[t] / (np.sqrt(p) * settings.loading_sd),
        }
        tables.append(pd.DataFrame(table))
    return rotations, pd.concat(tables, ignore_index=True)


def influential_table(fits: Sequence[IdentifiedFit], course: TimeCourse) -> pd.DataFrame:
    """The leading PC1 loadings. Columns: fit, time, rank, feature, mean, lower, upper."""
    rows = [
        (fit.panel.name, course.times[t], rank, course.features[k], *at_time.loadings[:, 0, k])
        for fit in fits
        for t, at_time in fit.at.items()
        for rank, k in enumerate(at_time.leaders, 1)
    ]
    return pd.DataFrame(rows, columns=["fit", "time", "rank", "feature", "mean", "lower", "upper"])


def loading_table(fits: Sequence[IdentifiedFit], course: TimeCourse) -> pd.DataFrame:
    """Columns: fit, feature, time, component, mean, lower, upper."""
    tables = []
    for fit in fits:
        summary = np.stack([at_time.loadings for at_time in fit.at.values()]).transpose(3, 0, 2, 1)
        times = [course.times[t] for t in fit.at]
        components = np.arange(summary.shape[2]) + 1
        cells = pd.MultiIndex.from_product(
            [[fit.panel.name], course.features, times, components],
            names=["fit", "feature", "time", "component"],
        )
        tables.append(pd.DataFrame(summary.reshape(-1, 3), cells, ["mean", "lower", "upper"]))
    return pd.concat(tables).reset_index()


def posterior_tree(
    fits: Sequence[IdentifiedFit], course: TimeCourse, rotations: np.ndarray, stored: np.ndarray
) -> xr.DataTree:
    """The groups ``posterior``, ``loadings`` (fewer draws) and ``constant_data``."""
    joint = fits[0]
    sampled = ("chain", "draw")
    chains, length, processes, _ = joint.draws.ar.shape
    components = np.arange(1, processes)
    coords = {
        "chain": np.arange(chains),
        "fit": [fit.panel.name for fit in fits],
        "time": course.times,
        "component": components,
    }
    ar = np.stack([fit.draws.ar for fit in fits], axis=2)
    log_variance = np.stack([fit.draws.log_variance for fit in fits], axis=2)
    each = (*sampled, "fit", "parameter")

    time, series = np.nonzero(joint.panel.visited.T)
    visits = course.series.iloc[series].assign(time=np.array(course.times)[time])
    scores = np.concatenate(
        [rotations[t] @ at_time.scores for t, at_time in joint.at.items()], axis=3
    )
    leaders = influential_table(fits, course)[["fit", "time", "feature"]]
    leading = np.concatenate(
        [at_time.leading for fit in fits for at_time in fit.at.values()], axis=2
    )
    posterior = xr.Dataset(
        {
            "persistence": (each, ar[..., 1]),
            "innovation_variance": (each, ar[..., 2]),
            "mean_log_variance": (each, ar[..., 0]),
            "log_variance": ((*each, "time"), log_variance),
            "scores": ((*sampled, "visit", "component"), scores.mT.astype(np.float32)),
            "leading_loadings": ((*sampled, "leader"), leading),
        },
        {
            **coords,
            "draw": np.arange(length),
            "parameter": ["noise", *(f"PC{j}" for j in components)],
            "visit": [f"{s}, {g}, {t:.10g}" for s, g, t in visits.to_numpy()],
            "leader": [f"{name}, {t:.10g}, {f}" for name, t, f in leaders.to_numpy()],
            **{f"visit_{name}": ("visit", list(visits[name])) for name in visits},
        },
    )

    shape = (chains, len(stored), len(fits), len(course.times), processes - 1)
    loadings = np.full((*shape, len(course.features)), np.nan, dtype=np.float32)
    for k, fit in enumerate(fits):
        for t, at_time in fit.at.items():
            loadings[:, :, k, t] = at_time.stored
    groups = {
        "posterior": posterior,
        "loadings": xr.Dataset(
            {"loadings": ((*sampled, "fit", "time", "component", "feature"), loadings)},
            {**coords, "draw": stored, "feature": course.features},
        ),
        "constant_data": xr.Dataset(
            {"rotation": (("time", "component", "own_component"), rotations)},
            {"time": course.times, "component": components, "own_component": components},
        ),
    }
    return xr.DataTree.from_dict(groups)


def visits_of(posterior: xr.Dataset) -> pd.DataFrame:
    """The subject, group and time of each ``visit``."""
    names = ("subject", "group", "time")
    return pd.DataFrame({name: posterior[f"visit_{name}"].to_numpy().tolist() for name in names})


def score_table(posterior: xr.Dataset, course: TimeCourse) -> pd.DataFrame:
    """Columns: subject, group, time, component, mean, lower, upper."""
    visits = visits_of(posterior)
    visits = visits.loc[visits.index.repeat(posterior.sizes["component"])].reset_index(drop=True)
    summary = summarize(posterior["scores"]).drop(columns=["visit", "sd"])
    # Merging on the series puts the rows in their order, with times ascending within each.
    return course.series.merge(visits.join(summary), on=["subject", "group"])


def variance_table(posterior: xr.Dataset, influential: pd.DataFrame) -> pd.DataFrame:
    """Columns: fit, parameter, time, mean, lower, upper. Times without samples are left out."""
    log_variance = posterior["log_variance"]
    table = summarize(log_variance.copy(data=np.exp(log_variance.to_numpy()))).drop(columns="sd")
    return table.merge(influential[["fit", "time"]].drop_duplicates(), on=["fit", "time"])


def diagnostics_table(posterior: xr.Dataset, tick: Tick) -> pd.DataFrame:
    """R-hat and ESS of everything in the posterior. Columns: parameter, r_hat, ess_bulk."""
    table = reported(posterior, [str(name) for name in posterior.data_vars])
    tick(0)
    return table
