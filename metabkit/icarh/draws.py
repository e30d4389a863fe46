"""What is kept of a chain, whichever engine ran it, and the posterior that the chains make."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from metabkit.icarh.design import Design
from metabkit.icarh.gibbs import sweep
from metabkit.icarh.gibbs.state import Data, Graph, State, Work
from metabkit.stats.posterior import from_chains

MONITORED = ("alpha", "beta", "theta", "phi", "sigma2")
_SNAPSHOTS = 10  # per chain
_IMPUTE_EVERY = 4


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One whole standardized draw, for the checks. Cubes are series × time × feature."""

    mean: np.ndarray
    innovation: np.ndarray
    theta: np.ndarray
    sigma: np.ndarray
    phi: np.ndarray


@dataclass(frozen=True, eq=False)
class Draws:
    """The posterior in the data's own units, and summaries of what is too large to keep."""

    tree: xr.DataTree  # groups posterior and log_likelihood; sample_stats with NUTS
    snapshots: list[Snapshot]
    imputed_mean: np.ndarray  # standardized: the missing features, then omics, as in np.nonzero
    imputed_sd: np.ndarray
    sweeps: int  # per chain, after warm-up

    @property
    def posterior(self) -> xr.Dataset:
        """The posterior group."""
        return self.tree["posterior"].to_dataset()

    def mean(self, name: str) -> np.ndarray:
        """A variable's posterior mean."""
        return self.posterior[name].to_numpy().mean(axis=(0, 1), dtype=float)


class Recorder:
    """Collects the draws of one chain."""

    def __init__(self, design: Design, data: Data, graph: Graph) -> None:
        self.design, self.data, self.graph = design, data, graph
        self.rows: dict[str, np.ndarray] = {}
        self.snapshots: list[Snapshot] = []
        self.filled = 0
        cells = [np.nonzero(np.isnan(part.values)) for part in (design.x, design.y)]
        self._gaps = [(variable, series * data.n_times + time) for series, time, variable in cells]
        self.imputed = np.zeros((3, sum(len(visits) for _, visits in self._gaps)))  # n, Σ, Σ²
        self._likelihood = np.empty(design.visited.size)
        # The density of the data in their own units has the Jacobian of standardizing.
        self._jacobian = (design.observed @ np.log(design.x.spread)).ravel()

    def add(
        self,
        state: State,
        work: Work,
        latent: np.ndarray | None = None,
        extra: dict[str, np.ndarray] | None = None,
    ) -> None:
        """Keep a draw, with any `latent` temporal term and `extra` variables of its own."""
        design, settings = self.design, self.design.settings
        first, last = self.data.n_fixed - len(design.treatment.effects), self.data.n_fixed
        sweep.log_likelihood(self.data, self.graph, state, work, self._likelihood)
        row = {
            "alpha": state.coefficient[:, first:last],
            "beta": state.coefficient[:, last:],
            "theta": state.theta,
            "phi": state.phi,
            "sigma2": state.sigma**2,
            "subject_variance": state.subject_variance,
            "visit": (self._likelihood - self._jacobian)[self.data.visited],
        }
        if self.data.crossover:
            row["arm_variance"] = state.arm_variance
        if settings.keep_latent:
            row["intercept"] = state.coefficient[:, 0]
            row["time_effect"] = state.coefficient[:, 1 : design.baseline.shape[2]]
            row["subject_effect"] = state.subject_effect
        if self.imputed.size and (settings.keep_latent or self.filled % _IMPUTE_EVERY == 0):
            in_x, in_y = self._gaps
            values = self.mean(state, latent)[in_x] + state.residual[in_x]
            values = np.concatenate([values, state.columns[last:][in_y]])
            self.imputed += np.array([np.ones_like(values), values, values**2])
            if settings.keep_latent:
                row["imputed"] = values
        if (settings.draws - 1 - self.filled) % (settings.draws // _SNAPSHOTS) == 0:
            mean, innovation = (
                matrix.T.reshape(design.x.values.shape).astype(np.float32)
                for matrix in (self.mean(state, latent), state.innovation)
            )
            rest = (state.theta.copy(), state.sigma.copy(), state.phi.copy())
            self.snapshots = [*self.snapshots, Snapshot(mean, innovation, *rest)][-_SNAPSHOTS:]

        for name, value in (row | (extra or {})).items():
            if name not in self.rows:
                # φ can lie closer to its bound than single precision resolves.
                kind = np.float64 if name in ("phi", "visit") else np.float32
                self.rows[name] = np.empty((settings.draws, *value.shape), dtype=kind)
            self.rows[name][self.filled] = value
        self.filled += 1

    def thin(self) -> None:
        """Keep every second draw, which makes room for a run of twice the length."""
        self.filled //= 2
        for rows in self.rows.values():
            rows[: self.filled] = rows[1 : 2 * self.filled : 2]

    def mean(self, state: State, latent: np.ndarray | None) -> np.ndarray:
        """Feature × visit: all of the mean that is not in `state.residual`."""
        by_series = state.subject_effect[:, self.data.subject] + state.arm_effect
        mean = state.coefficient @ state.columns + by_series.repeat(self.data.n_times, axis=1)
        return mean if latent is None else mean + latent


def collect(design: Design, recorders: Sequence[Recorder], sweeps: int) -> Draws:
    """Join the chains, name their dimensions and return to the data's own units."""
    x, y, course = design.x, design.y, design.course
    dims = {
        "alpha": ["feature", "treatment"],
        "beta": ["feature", "omic"],
        "phi": ["group", "pathway"],
        "time_effect": ["feature", "time"],
        "subject_effect": ["feature", "subject"],
        "imputed": ["missing"],
    }
    coords = {
        "feature": x.names,
        "treatment": list(design.treatment.effects["treatment"]),
        "omic": y.names,
        "group": course.groups,
        "pathway": design.network.names,
        "time": course.times[1:],
        "subject": sorted(set(course.series["subject"])),
    }
    chains = [recorder.rows for recorder in recorders]
    present = [name for name, rows in chains[0].items() if rows.size and name != "visit"]
    posterior = from_chains(chains, {name: dims.get(name, ["feature"]) for name in present}, coords)
    arrays = {name: posterior[name].to_numpy() for name in present}
    for name, array in arrays.items():
        array *= unit(design, name)
    if "intercept" in arrays:
        arrays["intercept"] += x.centre - (arrays["beta"] @ y.centre if y.names else 0)
    if "imputed" in arrays:
        arrays["imputed"] += at_missing(design, x.centre, y.centre)
    if design.settings.shared_noise and not design.settings.standardize:
        posterior["sigma2"] = posterior["sigma2"].isel(feature=0, drop=True)

    series, time = np.nonzero(design.visited)
    visits = course.series.iloc[series].assign(time=np.array(course.times)[time])
    likelihood = from_chains([{"x": chain["visit"]} for chain in chains], {"x": ["visit"]}, {})
    likelihood = likelihood.assign_coords({n: ("visit", list(visits[n])) for n in visits})
    n, total, squares = sum(recorder.imputed for recorder in recorders)  # type: ignore[misc]
    return Draws(
        xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": likelihood}),
        [snapshot for recorder in recorders for snapshot in recorder.snapshots],
        total / n,
        np.sqrt((squares / n - (total / n) ** 2).clip(0)),
        sweeps,
    )


def unit(design: Design, name: str) -> np.ndarray | float:
    """What a standardized variable is multiplied by to be in the data's own units."""
    spread = design.x.spread
    match name:
        case "alpha":
            return spread[:, None] / design.treatment.unit
        case "beta":
            return spread[:, None] / design.y.spread
        case "intercept":
            return spread
        case "time_effect" | "subject_effect":
            return spread[:, None]
        case "imputed":
            return at_missing(design, spread, design.y.spread)
        case "theta" | "phi":
            return 1.0
    return spread**2


def at_missing(design: Design, of_features: np.ndarray, of_omics: np.ndarray) -> np.ndarray:
    """For each missing value, the entry of its feature or omic variable."""
    features, omics = (np.nonzero(np.isnan(part.values))[2] for part in (design.x, design.y))
    return np.concatenate([of_features[features], of_omics[omics]])
