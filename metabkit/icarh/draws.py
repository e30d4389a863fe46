"""What is kept of a chain, whichever engine ran it, and the posterior that the chains make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from metabkit.icarh.gibbs.state import Data, State
from metabkit.icarh.parts import Part
from metabkit.icarh.specification import Specification
from metabkit.sampling.posterior import from_chains

MONITORED = ("alpha", "beta", "theta", "phi", "sigma2")
_SNAPSHOTS = 5  # per chain
_IMPUTE_EVERY = 2
_DIMS = {  # of the variables that have more than the feature
    "alpha": ["feature", "treatment"],
    "beta": ["feature", "omic"],
    "phi": ["group", "pathway"],
    "time_effect": ["feature", "time"],
    "subject_effect": ["feature", "subject"],
    "imputed": ["missing"],
}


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
    sweeps: np.ndarray  # per feature: the length of its chains after warm-up

    @property
    def posterior(self) -> xr.Dataset:
        """The posterior group."""
        return self.tree["posterior"].to_dataset()

    def mean(self, name: str) -> np.ndarray:
        """A variable's posterior mean."""
        return self.posterior[name].to_numpy().mean(axis=(0, 1), dtype=float)


class Recorder:
    """Collects the draws of one chain."""

    def __init__(self, spec: Specification, data: Data) -> None:
        self.spec = spec
        self.data = data
        self.rows: dict[str, np.ndarray] = {}
        self.snapshots: list[Snapshot] = []
        self.filled = 0
        self.spacing = 1
        cells = [spec.x.missing, spec.y.missing]
        self._gaps = [(variable, series * data.n_times + time) for series, time, variable in cells]
        self.imputed = np.zeros((3, sum(len(visits) for _, visits in self._gaps)))  # n, Σ, Σ²
        # The density of the data in their own units has the Jacobian of standardizing.
        self._jacobian = (spec.observed @ np.log(spec.x.spread)).ravel()

    def add(
        self, state: State, likelihood: np.ndarray, extra: dict[str, np.ndarray] | None = None
    ) -> None:
        """Keep a draw and its visits' log `likelihood`, with any `extra` variables of its own."""
        spec = self.spec
        settings = self.spec.settings
        first = self.data.n_fixed - len(spec.treatment.effects)
        last = self.data.n_fixed
        row = {
            "alpha": state.coefficient[:, first:last],
            "beta": state.coefficient[:, last:],
            "theta": state.theta,
            "phi": state.phi,
            "sigma2": state.sigma**2,
            "visit": (likelihood - self._jacobian)[self.data.visited],
        }
        if not spec.temporal:
            del row["theta"]
        if spec.subject_effects:
            row["subject_variance"] = state.subject_variance
        if spec.arm_effects:
            row["arm_variance"] = state.arm_variance
        if settings.keep_latent:
            row["intercept"] = state.coefficient[:, 0]
            row["time_effect"] = state.coefficient[:, 1 : spec.baseline.shape[2]]
            if spec.subject_effects:
                row["subject_effect"] = state.subject_effect
        if self.imputed.size and (settings.keep_latent or self.filled % _IMPUTE_EVERY == 0):
            in_x, in_y = self._gaps
            values = np.concatenate([state.values[in_x], state.columns[last:][in_y]])
            self.imputed += np.array([np.ones_like(values), values, values**2])
            if settings.keep_latent:
                row["imputed"] = values
        if (settings.draws - 1 - self.filled) % (settings.draws // _SNAPSHOTS) == 0:
            mean, innovation = (
                matrix.T.reshape(spec.x.values.shape).astype(np.float32)
                for matrix in (state.values - state.residual, state.innovation)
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

    def thin(self, spacing: int) -> None:
        """Keep every second draw, which makes room for a run with twice the `spacing`."""
        self.filled = self.filled // 2
        self.spacing = spacing
        for rows in self.rows.values():
            rows[: self.filled] = rows[1 : 2 * self.filled : 2]


Recorded = Mapping[Part, Sequence[Recorder]]  # the chains of each part


def collect(spec: Specification, recorded: Recorded) -> Draws:
    """Join the parts and the chains. This empties the recorders of their snapshots."""
    chains = list(zip(*recorded.values(), strict=True))  # the parts of each
    series, time = np.nonzero(spec.visited)
    times = np.array(spec.course.times)[spec.time_codes[series, time]]
    visits = spec.course.series.iloc[series].assign(time=times)
    sums = [{"x": sum(recorder.rows["visit"] for recorder in chain)} for chain in chains]
    likelihood = from_chains(sums, {"x": ["visit"]}, {})  # type: ignore[arg-type]
    likelihood = likelihood.assign_coords({n: ("visit", list(visits[n])) for n in visits})

    def join(arrays: Sequence[np.ndarray], dim: str = "feature") -> np.ndarray:
        return _join(arrays, [_places(spec, part, dim) for part in recorded], -1)

    snapshots = []
    for chain in chains:
        while chain[0].snapshots:
            pieces = [vars(recorder.snapshots.pop(0)) for recorder in chain]
            dims = {name: "pathway" if name == "phi" else "feature" for name in pieces[0]}
            whole = {name: join([piece[name] for piece in pieces], dims[name]) for name in dims}
            snapshots.append(Snapshot(**whole))
    imputed = [np.sum([chain.imputed for chain in part], axis=0) for part in recorded.values()]
    n, total, squares = join(imputed, "missing")
    sweeps = [np.full(len(part.spec.x.names), part.filled * part.spacing) for part in chains[0]]
    groups = {"posterior": posterior_of(spec, recorded), "log_likelihood": likelihood}
    return Draws(
        xr.DataTree.from_dict(groups),
        snapshots,
        total / n,
        np.sqrt((squares / n - (total / n) ** 2).clip(0)),
        join(sweeps),
    )


def posterior_of(spec: Specification, recorded: Recorded) -> xr.Dataset:
    """The recorded variables with named dimensions, in the data's own units."""
    x = spec.x
    y = spec.y
    course = spec.course
    coords: dict[str, Any] = {
        "feature": x.names,
        "treatment": list(spec.treatment.effects["treatment"]),
        "omic": y.names,
        "group": course.groups,
        "pathway": spec.network.names,
        "time": course.times[1:],
        "subject": sorted(set(course.series["subject"])),
    }
    posterior = xr.Dataset()
    chains = list(zip(*recorded.values(), strict=True))
    for name in dict.fromkeys(
        name for recorder in chains[0] for name in recorder.rows if name != "visit"
    ):
        dims = _DIMS.get(name, ["feature"])
        split = dims[-1] if name == "phi" else dims[0]
        places = [_places(spec, part, split) for part in recorded]
        holding = [i for i, recorder in enumerate(chains[0]) if name in recorder.rows]
        joined = [
            _join(
                [chain[i].rows[name] for i in holding],
                [places[i] for i in holding],
                1 + dims.index(split),
            )
            for chain in chains
        ]
        if joined[0].size:
            posterior[name] = (("chain", "draw", *dims), np.stack(joined))
    labels = {dim: coords.get(str(dim), np.arange(size)) for dim, size in posterior.sizes.items()}
    posterior = posterior.assign_coords(labels)
    arrays = {str(name): values.to_numpy() for name, values in posterior.items()}
    for name, array in arrays.items():
        array *= unit_scale(spec, name)
    if "intercept" in arrays:
        arrays["intercept"] += x.centre - (arrays["beta"] @ y.centre if y.names else 0)
    if "imputed" in arrays:
        arrays["imputed"] += at_missing(spec, x.centre, y.centre)
    if spec.settings.shared_noise and not spec.settings.standardize:
        posterior["sigma2"] = posterior["sigma2"].isel(feature=0, drop=True)
    return posterior


def monitored(spec: Specification, posterior: xr.Dataset) -> xr.Dataset:
    """The variables on which convergence is judged: α, β, θ, φ and σ²."""
    posterior = posterior[[name for name in MONITORED if name in posterior]]
    if spec.settings.shared_noise:  # one parameter, though stored in each feature's units
        posterior["sigma2"] = posterior["sigma2"].isel(feature=0, drop=True, missing_dims="ignore")
    return posterior


def _places(spec: Specification, part: Part, dim: str) -> np.ndarray:
    """Where a part's features, pathways or missing values lie among those of the whole."""
    if dim != "missing":
        return part.features if dim == "feature" else part.pathways
    # Every part draws the omic values of missed visits, from the same distribution.
    in_part = np.isin(np.arange(len(spec.x.names)), part.features)
    return np.flatnonzero(at_missing(spec, in_part, np.ones(len(spec.y.names), dtype=bool)))


def _join(arrays: Sequence[np.ndarray], places: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """One array that holds each of `arrays` at its `places` along `axis`."""
    order = np.unique(np.concatenate(places), return_index=True)[1]
    return np.concatenate(arrays, axis).take(order, axis)


def unit_scale(spec: Specification, name: str) -> np.ndarray | float:
    """What a standardized variable is multiplied by to be in the data's own units."""
    spread = spec.x.spread
    match name:
        case "alpha":
            return spread[:, None] / spec.treatment.unit
        case "beta":
            return spread[:, None] / spec.y.spread
        case "intercept":
            return spread
        case "time_effect" | "subject_effect":
            return spread[:, None]
        case "imputed":
            return at_missing(spec, spread, spec.y.spread)
        case "theta" | "phi":
            return 1.0
    return spread**2


def at_missing(spec: Specification, of_features: np.ndarray, of_omics: np.ndarray) -> np.ndarray:
    """For each missing value, the entry of its feature or omic variable."""
    features, omics = (part.missing[2] for part in (spec.x, spec.y))
    return np.concatenate([of_features[features], of_omics[omics]])
