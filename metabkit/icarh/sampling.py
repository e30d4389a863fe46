"""Running the two engines."""

import gc
from functools import partial

import numpy as np
import pandas as pd

from metabkit import parallel, progress
from metabkit.icarh.design import Design
from metabkit.icarh.draws import MONITORED, Draws, Recorder, collect
from metabkit.icarh.gibbs import sweep
from metabkit.icarh.gibbs.moves import find_gaps, find_moves
from metabkit.icarh.gibbs.state import (
    Data,
    Graph,
    build_data,
    build_graph,
    build_work,
    initial_state,
)
from metabkit.stats import convergence

_WARMUP_STAGES = 4


class Chain:
    """One Gibbs chain, which can be continued."""

    def __init__(
        self,
        design: Design,
        data: Data,
        graph: Graph,
        gaps: list[np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self.design, self.data, self.graph, self.gaps, self.rng = design, data, graph, gaps, rng
        self.state = initial_state(design, graph, rng)
        self.work = build_work(graph, self.state)
        self.moves = find_moves(design, self.state.phi, gaps)
        self.recorder = Recorder(design, data, graph)

    def advance(self, sweeps: int) -> None:
        """Run some sweeps."""
        sweep.advance(sweeps, self.data, self.graph, self.moves, self.state, self.work, self.rng)

    def warm_up(self, tick: parallel.Tick) -> None:
        """Run the warm-up, choosing the extra moves anew after each stage."""
        for stage in np.array_split(np.arange(self.design.settings.warmup), _WARMUP_STAGES):
            visited = []
            for _ in stage:
                self.advance(1)
                visited.append(self.state.phi.copy())
                tick(1)
            self.moves = find_moves(self.design, np.mean(visited[len(stage) // 3 :], 0), self.gaps)

    def run(self, spacing: int, tick: parallel.Tick) -> None:
        """Fill the recorder with a draw every `spacing` sweeps, after warm-up or thinning."""
        if self.recorder.filled:
            self.recorder.thin()
        else:
            self.warm_up(tick)
        while self.recorder.filled < self.design.settings.draws:
            for done in range(0, spacing, 8):  # short calls keep Ctrl-C prompt
                self.advance(min(spacing - done, 8))
                tick(min(spacing - done, 8))
            self.recorder.add(self.state, self.work)


def sample(design: Design, seed: np.random.SeedSequence) -> tuple[Draws, pd.DataFrame]:
    """Draw from the posterior with the engine of the settings. Also returns the diagnostics."""
    if design.settings.engine == "nuts":
        from metabkit.icarh.model import sample_nuts

        draws = sample_nuts(design, seed)
        return draws, diagnose(design, draws)

    settings = design.settings
    data, graph = build_data(design), build_graph(design.network, len(design.x.names))
    gaps = find_gaps(design)
    streams = map(np.random.default_rng, seed.spawn(settings.chains))
    chains = [Chain(design, data, graph, gaps, rng) for rng in streams]
    if not sweep.advance.signatures:  # type: ignore[attr-defined]
        _compile(chains[0])
    for doubling in range(settings.extensions + 1):
        spacing = 2**doubling
        added = (settings.draws - settings.draws // 2) * spacing
        parallel.run(
            [partial(chain.run, spacing) for chain in chains],
            label=f"iCARH: running {spacing} times as long" if doubling else "iCARH: sampling",
            total=settings.chains * (added if doubling else settings.warmup + settings.draws),
        )
        draws = collect(design, [chain.recorder for chain in chains], settings.draws * spacing)
        diagnostics = diagnose(design, draws)
        # Thinning cannot give more effective draws than are kept.
        hopeless = settings.chains * settings.draws < 2 * convergence.ESS_LIMIT
        if hopeless or convergence.verdict(diagnostics)[0]:
            break
    return draws, diagnostics


def _compile(chain: Chain) -> None:
    """Compile the sweep, or load it from the cache."""
    collecting = gc.isenabled()
    gc.disable()  # numba makes millions of objects, and scanning them costs seconds
    try:
        with progress.task("Preparing the iCARH sampler", 1) as advance:
            chain.advance(0)
            advance(1)
    finally:
        if collecting:
            gc.enable()


def diagnose(design: Design, draws: Draws) -> pd.DataFrame:
    """R-hat and ESS of α, β, θ, φ and σ²."""
    posterior = draws.posterior
    if design.settings.shared_noise:  # one parameter, though stored in each feature's units
        posterior["sigma2"] = posterior["sigma2"].isel(feature=0, drop=True, missing_dims="ignore")
    return convergence.diagnose(posterior, [name for name in MONITORED if name in posterior])
