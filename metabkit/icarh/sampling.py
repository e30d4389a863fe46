"""Running the two engines."""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metabkit.core import parallel
from metabkit.core.wording import count
from metabkit.icarh.draws import Draws, Recorder, collect, monitored, posterior_of
from metabkit.icarh.gibbs import sweep
from metabkit.icarh.gibbs.moves import Moves, find_gaps, find_moves
from metabkit.icarh.gibbs.state import (
    Data,
    Graph,
    build_data,
    build_graph,
    build_work,
    by_visit,
    initial_state,
    set_innovations,
)
from metabkit.icarh.parts import Part, independent_parts
from metabkit.icarh.settings import Settings
from metabkit.icarh.simulation import simulate
from metabkit.icarh.specification import Specification, specify
from metabkit.sampling import convergence
from metabkit.sampling.compiled import compiling

_WARMUP_STAGES = 4
_LEAST_WARMUP = 25
_TIMED_SWEEPS = 5  # of each chain, from which the length of the run is foreseen
_LONG_RUN = 90  # seconds


class Chain:
    """One Gibbs chain, which can be continued. Chains `like` each other share what is fixed."""

    def __init__(
        self, spec: Specification, rng: np.random.Generator, like: "Chain | None" = None
    ) -> None:
        self.spec = spec
        self.rng = rng
        self.warmed = 0
        self.warmup = _warmup(spec)
        self.data: Data = like.data if like else build_data(spec)
        self.graph: Graph = like.graph if like else build_graph(spec.network, len(spec.x.names))
        self.gaps: list[np.ndarray] = like.gaps if like else find_gaps(spec)
        self.state = initial_state(spec, self.graph, rng)
        self.work = build_work(self.graph, self.state)
        self.moves: Moves = find_moves(spec, self.state.phi, self.gaps)
        self.recorder = Recorder(spec, self.data)
        self._phis: list[np.ndarray] = []  # of this stage of the warm-up

    def advance(self, sweeps: int, *, likelihood: bool = False) -> None:
        """Run some sweeps, and compute the visits' `likelihood` after the last."""
        arrays = (self.data, self.graph, self.moves, self.state, self.work)
        sweep.advance(sweeps, likelihood, arrays, self.rng)

    def load(self) -> None:
        """Compile the sweep, or load it from disk."""
        with compiling(sweep.advance, "Preparing the iCARH sampler"):
            self.advance(0)

    def warm_up(self, until: int, tick: parallel.Tick) -> None:
        """Warm up `until` that many sweeps, choosing the extra moves anew after each stage."""
        stage = self.spec.settings.warmup // _WARMUP_STAGES
        while self.warmed < until:
            self.advance(1)
            self.warmed += 1
            self._phis.append(self.state.phi.copy())
            if len(self._phis) == stage:
                self.moves = find_moves(self.spec, np.mean(self._phis[stage // 3 :], 0), self.gaps)
                self._phis = []
            tick(len(self.spec.x.names))

    def run(self, spacing: int, tick: parallel.Tick) -> None:
        """Fill the recorder with a draw every `spacing` sweeps, after warm-up or thinning."""
        self.warm_up(self.warmup, tick)
        self.recorder.thin(spacing)
        while self.recorder.filled < self.spec.settings.draws:
            for left in range(spacing, 0, -8):  # short calls keep Ctrl-C prompt
                self.advance(min(left, 8), likelihood=left <= 8)
                tick(min(left, 8) * len(self.spec.x.names))
            self.recorder.add(self.state, self.work.likelihood)


def _warmup(spec: Specification) -> int:
    """Without pathways, gaps or omics, a chain chooses no moves and soon forgets its start."""
    plain = not (spec.network.blocks or spec.y.names) and spec.observed[spec.visited].all()
    warmup = spec.settings.warmup
    return max(warmup // _WARMUP_STAGES, min(warmup, _LEAST_WARMUP)) if plain else warmup


def compile_sampler() -> None:
    """Compile the Gibbs sampler, or load it from disk, so that a later fit need not."""
    study = simulate(subjects=4, times=2, features=1, omics=0, pathways=0).study
    Chain(specify(study, None, Settings.resolve(None, {})), np.random.default_rng(0)).load()


def sample(spec: Specification, seed: np.random.SeedSequence) -> tuple[Draws, pd.DataFrame]:
    """Draw from the posterior with the engine of the settings. Also returns the diagnostics."""
    screened = None
    if spec.settings.engine == "nuts":
        draws = sample_nuts(spec, seed)
    else:
        draws, screened = _sample_gibbs(spec, seed)
    posterior = monitored(spec, draws.posterior)
    return draws, convergence.reported(posterior, list(map(str, posterior)), screened)


def _sample_gibbs(spec: Specification, seed: np.random.SeedSequence) -> tuple[Draws, pd.DataFrame]:
    """Run every part, then double the runs of those that keep the whole from converging."""
    settings = spec.settings
    parts = independent_parts(spec)
    chains: dict[Part, list[Chain]] = {}
    for part, stream in zip(parts, seed.spawn(len(parts)), strict=True):
        first, *others = map(np.random.default_rng, stream.spawn(settings.chains))
        leader = Chain(part.spec, first)
        chains[part] = [leader, *(Chain(part.spec, rng, leader) for rng in others)]
    leader.load()

    def screen(part: Part, tick: parallel.Tick) -> pd.DataFrame:
        recorders = [chain.recorder for chain in chains[part]]
        posterior = monitored(
            part.spec, posterior_of(part.spec, {Part.whole(part.spec): recorders})
        )
        tick(1)
        return convergence.diagnose(posterior, list(map(str, posterior)))

    def run(job: Callable[[Chain, parallel.Tick], None], label: str, sweeps: int) -> None:
        jobs = [partial(job, chain) for part in running for chain in chains[part]]
        parallel.run(jobs, label=label, total=sweeps)

    running = parts
    start = time.perf_counter()
    size = len(spec.x.names) * settings.chains  # progress counts the sweeps of each feature
    run(
        lambda chain, tick: chain.warm_up(_TIMED_SWEEPS, tick),
        "iCARH: starting",
        size * _TIMED_SWEEPS,
    )
    sweeps = sum(
        len(part.features) * (chain.warmup - _TIMED_SWEEPS + settings.draws)
        for part in parts
        for chain in chains[part]
    )
    label = _foreseen((time.perf_counter() - start) * sweeps / (size * _TIMED_SWEEPS))
    run(lambda chain, tick: chain.run(1, tick), label, sweeps)

    tables: dict[Part, pd.DataFrame] = {}
    # Thinning cannot give more effective draws than are kept.
    hopeless = settings.chains * settings.draws < 2 * convergence.ESS_LIMIT
    longest = 1 if hopeless else 2**settings.extensions
    while True:
        jobs = [partial(screen, part) for part in running]
        found = parallel.run(jobs, label="iCARH: checking convergence", total=len(jobs))
        tables.update(zip(running, found, strict=True))
        spacings = {part: chains[part][0].recorder.spacing for part in parts}
        if not (running := _lagging(tables, [part for part in parts if spacings[part] < longest])):
            break
        features = count(sum(len(part.features) for part in running), "feature")
        added = settings.chains * (settings.draws - settings.draws // 2) * 2
        run(
            lambda chain, tick: chain.run(2 * chain.recorder.spacing, tick),
            f"iCARH: running {features} for longer",
            added * sum(len(part.features) * spacings[part] for part in running),
        )

    draws = collect(spec, {part: [chain.recorder for chain in chains[part]] for part in parts})
    names = (convergence.labels(values) for values in monitored(spec, draws.posterior).values())
    position = {name: i for i, name in enumerate(name for labels in names for name in labels)}
    table = pd.concat(tables.values())
    return draws, table.sort_values("parameter", key=lambda c: c.map(position), ignore_index=True)


def _lagging(tables: dict[Part, pd.DataFrame], allowed: list[Part]) -> list[Part]:
    """The parts to extend: the worst, until the rest would pass with room to spare."""
    whole = pd.concat(tables.values())
    if convergence.verdict(whole)[0]:
        return []
    slow = {part: int((~convergence.meets_limits(table)).sum()) for part, table in tables.items()}
    excess = sum(slow.values()) - 0.7 * (1 - convergence.SHARE_NEEDED) * len(whole)
    chosen = []
    for part in sorted(allowed, key=lambda part: -slow[part] / len(tables[part])):
        if (excess > 0 and slow[part]) or tables[part]["r_hat"].max() > convergence.R_HAT_WORST:
            chosen.append(part)
            excess -= slow[part]
    return chosen


def _foreseen(seconds: float) -> str:
    """The label of the main run. A long one says how long, also where no progress is shown."""
    if seconds < _LONG_RUN:
        return "iCARH: sampling"
    label = f"iCARH: sampling will take about {count(round(seconds / 60), 'minute')}"
    if "ipykernel" not in sys.modules:
        print(f"{label}, and longer if some features are slow to converge.", file=sys.stderr)
    return label


def sample_nuts(spec: Specification, seed: np.random.SeedSequence, compiled: Any = None) -> Draws:
    """Draw with NUTS, from the `compiled` model if there is one already."""
    from metabkit.icarh.model import build_model
    from metabkit.sampling.nuts import compile_model, nuts

    settings = spec.settings
    posterior, statistics = nuts(
        compiled or compile_model(build_model(spec)),
        draws=settings.draws,
        warmup=settings.warmup,
        chains=settings.chains,
        seed=int(seed.generate_state(1)[0] % 2**31),
    )
    draws = collect(spec, {Part.whole(spec): _record(spec, posterior)})
    draws.tree["sample_stats"] = xr.Dataset({"diverging": statistics["diverging"]})
    return draws


def _record(spec: Specification, posterior: xr.Dataset) -> list[Recorder]:
    """Put each draw in the Gibbs sampler's layout, so that all summaries are the same code."""
    layout = Chain(spec, np.random.default_rng(0))
    layout.load()
    data = layout.data
    state = layout.state
    x = spec.x.values.copy()
    y = spec.y.values.copy()
    arrays = {str(name): values.to_numpy() for name, values in posterior.items()}
    recorders = [Recorder(spec, data) for _ in range(spec.settings.chains)]
    for chain, index in np.ndindex(len(recorders), spec.settings.draws):
        draw = {name: values[chain, index] for name, values in arrays.items()}
        x[~spec.observed & ~spec.censored] = draw.get("x_missing", 0)
        x[spec.censored] = spec.limits[spec.censored] - draw.get("x_depth", 0)
        y[np.isnan(spec.y.values)] = draw.get("y_missing", 0)
        state.values[:] = by_visit(x)
        state.columns[data.n_fixed :] = by_visit(y)
        state.coefficient[:, : data.n_fixed] = draw["fixed"]
        state.coefficient[:, data.n_fixed :] = draw.get("beta", 0)
        state.subject_effect[:] = np.transpose(draw.get("subject_effect", 0))
        state.arm_effect[:] = np.transpose(draw.get("arm_effect", 0))
        state.subject_variance[:] = draw.get("subject_variance", 1)
        state.arm_variance[:] = draw.get("arm_variance", 1)
        state.sigma[:] = np.sqrt(draw["sigma2"])
        state.phi[:] = draw.get("phi", 0)
        levels = state.subject_effect[:, data.subject] + state.arm_effect
        mean = state.coefficient @ state.columns + levels.repeat(data.n_times, axis=1)
        if "latent" in draw:
            mean += by_visit(draw["latent"])
        state.theta[:] = 0 if "latent" in draw else draw.get("theta", 0)
        state.residual[:] = state.values - mean
        set_innovations(state, len(x))
        layout.advance(0, likelihood=True)
        extra = {name: v for name, v in draw.items() if name in ("theta", "latent_variance")}
        recorders[chain].add(state, layout.work.likelihood, extra)
    return recorders
