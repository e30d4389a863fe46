"""The fast engine: chains of `sweep.advance`, run for as long as they need."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from metabkit.core import parallel
from metabkit.dppca import sweep
from metabkit.dppca.draws import Draws
from metabkit.dppca.panels import PanelData, procrustes
from metabkit.dppca.settings import Settings
from metabkit.dppca.state import Packed, Priors, Scratch, State
from metabkit.sampling import compiled, convergence

OVERRELAXATION = -0.85
FIRST_THIN = 2  # sweeps per kept draw with which a run starts
FULL_THIN = 8  # and beyond which a doubling counts as an extension
_CELLS_PER_TICK = 20_000_000


def pack(panel: PanelData) -> Packed:
    """Lay a panel out for the sampler, in as few columns as leave the posterior unchanged.

    Loadings are independent and isotropic a priori, so at each time the features with the commonest
    pattern of gaps, usually none, may be rotated among themselves. After a QR decomposition all but
    n of them are zero, and those act only through WW', which is Wishart. A sweep then costs the
    same for any number of such features.
    """
    _, times, p = panel.values.shape
    q = panel.components
    blocks = [_compress(panel, t) for t in range(times)]
    samples = panel.visited.sum(axis=0).astype(np.int64)
    columns = np.array([block.shape[1] for block, _ in blocks], dtype=np.int64)
    values, seen = np.zeros((2, times, samples.max(), columns.max()))
    for t, n in enumerate(samples):
        values[t, :n, : columns[t]], seen[t, :n, : columns[t]] = blocks[t]
    below = [panel.limits_at(t)[:, panel.censored[t]] for t in range(times)]
    censored = np.vstack([np.argwhere(~np.isnan(at_time)) for at_time in below]).astype(
        np.uint32, order="C"
    )
    limits = np.concatenate([at_time[~np.isnan(at_time)] for at_time in below])
    starts = np.cumsum([0, *(~np.isnan(panel.limits)).sum(axis=(0, 2))], dtype=np.int64)
    cells = np.isfinite(panel.values).sum(axis=(0, 2)) - panel.lost
    squares = np.nansum(panel.values**2, axis=(0, 2), where=np.isnan(panel.limits))
    spare = p + q - columns
    return Packed(
        values, seen, censored, limits, starts, samples, columns, spare, cells, squares, p
    )


def _compress(panel: PanelData, t: int) -> tuple[np.ndarray, np.ndarray]:
    """One time's columns, in the order that `Packed` describes, and which cells are seen."""
    values, seen = panel.at(t)
    censored = panel.censored[t]
    pattern = np.ones((len(values), 1))
    if not seen[:, ~censored].all():
        keys = np.packbits(seen[:, ~censored].T > 0, axis=1).copy(order="C")
        keys = keys.view(f"V{keys.shape[1]}").ravel()
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        pattern = seen[:, ~censored][:, [first[counts.argmax()]]]
    alike = (seen == pattern).all(axis=0) & ~censored
    rotated = np.transpose(np.linalg.qr(values[:, alike].T, mode="r"))
    rotated = np.pad(rotated, [(0, 0), (0, panel.components)])
    apart = np.r_[np.flatnonzero(censored), np.flatnonzero(~alike & ~censored)]
    return (
        np.hstack([values[:, apart], rotated]),
        np.hstack([seen[:, apart], np.broadcast_to(pattern, rotated.shape)]),
    )


def priors_of(panel: PanelData, settings: Settings) -> Priors:
    """The settings' priors, with those of the means moved to the scale of the data."""
    means = [settings.noise_mean_prior] + [settings.score_mean_prior] * panel.components
    phi = settings.persistence_prior
    innovation = settings.innovation_prior
    return Priors(
        np.array([[prior.mean + panel.level, prior.sd**2] for prior in means], dtype=float),
        (float(phi.mean), float(phi.sd) ** 2, float(phi.lower), float(phi.upper)),
        (float(innovation.shape), float(innovation.scale)),
        float(settings.loading_sd) ** -2,
    )


class Chain:
    """One Markov chain, started at a random distance from each time's PPCA."""

    def __init__(
        self, panel: PanelData, data: Packed, settings: Settings, seed: np.random.SeedSequence
    ) -> None:
        # Each chain writes its own draws of the censored cells into the values.
        self.data = data._replace(values=data.values.copy()) if data.limits.size else data
        self.priors = priors_of(panel, settings)
        self.kept_columns = panel.censored.sum(axis=1).max()
        self.rng = rng = np.random.default_rng(seed)
        times, samples, columns = data.values.shape
        q = panel.components
        scores = np.zeros((times, q, samples))
        loadings = np.zeros((times, q, columns))
        start, log_variance = panel.start(settings.loading_sd)
        for t, (_, standard) in panel.templates.items():
            jittered = standard + rng.normal(0, 0.5, standard.shape)
            scores[t, :, : standard.shape[1]] = np.exp(log_variance[1:, t, None] / 2) * jittered
            loadings[t, :, : panel.censored[t].sum()] = start[:, t, panel.censored[t]]
        log_variance += rng.normal(0, 0.3, log_variance.shape)
        phi = rng.uniform(settings.persistence_prior.lower, settings.persistence_prior.upper, q + 1)
        ar = np.column_stack([log_variance.mean(axis=1), phi, rng.uniform(0.1, 1, q + 1)])
        self.state = State(scores, loadings, log_variance, ar)
        self.scratch = Scratch(
            precision=np.empty((q, q, max(columns, samples))),
            linear=np.empty((q, max(columns, samples))),
            quadratic=np.empty((times, q, q)),
            cross=np.empty((times, q)),
            grams=np.empty((2, q, q)),
            counts=np.array([data.cells, *[data.samples] * q], dtype=float),
            squares=np.empty((q + 1, times)),
            path=np.empty(times),
        )

    def advance(self, draws: int, thin: int, relax: float = OVERRELAXATION) -> State:
        """The next draws, `thin` sweeps apart."""
        state = self.state._replace(loadings=self.state.loadings[..., : self.kept_columns])
        kept = State(*(np.empty((draws, *part.shape)) for part in state))
        sweep.advance(self.rng, self.data, self.priors, self.state, self.scratch, kept, thin, relax)
        return kept

    def start(self, warmup: int, into: Draws, row: int, tick: parallel.Tick) -> None:
        """Warm up, at first without overrelaxation, which overshoots from afar. Then draw."""
        for draws, relax in [(warmup // 4, 0.0), (warmup - warmup // 4, OVERRELAXATION)]:
            for part in self._parts(0, draws, FIRST_THIN):
                self.advance(1, FIRST_THIN * len(part), relax)
                tick(len(part))
        self._fill(into, row, 0, FIRST_THIN, tick)

    def double(self, into: Draws, row: int, thin: int, tick: parallel.Tick) -> None:
        """Drop every other draw, and run as long again to replace them."""
        draws = into.ar.shape[1]
        for array in into.arrays:
            array[row, : draws // 2] = array[row, 1 + draws % 2 :: 2]
        self._fill(into, row, draws // 2, thin, tick)

    def _fill(self, into: Draws, row: int, first: int, thin: int, tick: parallel.Tick) -> None:
        for part in self._parts(first, into.ar.shape[1], thin):
            new = Draws.ordered(*(array[None] for array in self.advance(len(part), thin)))
            for target, source in zip(into.arrays, new.arrays, strict=True):
                target[row, part.start : part.stop] = source[0]
            tick(len(part))

    def _parts(self, first: int, stop: int, thin: int) -> list[range]:
        """Draws in lots that take a fraction of a second."""
        cells = self.data.values.size + 5 * len(self.data.limits) + 2000 * len(self.data.samples)
        step = max(1, _CELLS_PER_TICK // (cells * thin))
        return [range(start, min(start + step, stop)) for start in range(first, stop, step)]


def compile_sampler() -> None:
    """Compile the sampler, or load it from disk, so that the first fit need not."""
    with compiled.compiling(sweep.advance, "Compiling DPPCA"):
        values = np.random.default_rng(0).normal(size=(4, 2, 3))
        panel = PanelData("", values, np.full_like(values, np.nan), 1, np.zeros(2), values[0], 0.0)
        Chain(panel, pack(panel), Settings.parse({}), np.random.SeedSequence(0)).advance(0, 1)


def sample(
    panels: Sequence[PanelData], settings: Settings, seeds: Sequence[np.random.SeedSequence]
) -> list[Draws]:
    """Sample each panel in a short run, and double the runs that have not converged."""
    compile_sampler()
    chains = []
    found = []
    for panel, seed in zip(panels, seeds, strict=True):
        data = pack(panel)
        chains.append(
            [Chain(panel, data, settings, stream) for stream in seed.spawn(settings.chains)]
        )
        found.append(Draws.empty(panel, settings.chains, settings.draws))
    thin = FIRST_THIN
    pending = list(range(len(panels)))
    jobs = [
        partial(chain.start, settings.warmup, found[k], row)
        for k in pending
        for row, chain in enumerate(chains[k])
    ]
    label = "Sampling DPPCA"
    steps = settings.warmup + settings.draws
    while jobs:
        parallel.run(jobs, label=label, total=len(jobs) * steps)
        for k in pending:
            found[k] = replace(found[k], sweeps=thin * settings.draws)
        if thin >= FULL_THIN << settings.extensions:
            break
        checks = [partial(_needs_longer, panels[k], found[k]) for k in pending]
        slow = parallel.run(checks, label="Checking convergence", total=len(checks))
        thin = 2 * thin
        pending = [k for k, is_slow in zip(pending, slow, strict=True) if is_slow]
        jobs = [
            partial(chain.double, found[k], row, thin)
            for k in pending
            for row, chain in enumerate(chains[k])
        ]
        label = f"Sampling DPPCA {thin // FIRST_THIN} times as long"
        steps = (settings.draws + 1) // 2
    return found


def _needs_longer(panel: PanelData, draws: Draws, tick: parallel.Tick) -> bool:
    """Whether a limit is missed that more sweeps between the same number of draws could meet."""
    watched = [draws.ar, draws.log_variance]
    for t, (loadings, template) in panel.templates.items():
        # Rotating scores to scores stands in for rotating loadings, which are not drawn yet.
        scores = draws.scores[:, :, t, :, : template.shape[1]]
        target = template * np.linalg.norm(loadings, axis=1, keepdims=True)
        watched.append(procrustes(scores, target) @ scores)
    shape = draws.ar.shape[:2]
    flat = np.concatenate([part.reshape(*shape, -1) for part in watched], axis=2)
    r_hat, ess = convergence.r_hat_and_ess(flat)
    tick(1)
    if r_hat.max() <= convergence.R_HAT_LIMIT and ess.min() >= convergence.ESS_LIMIT:
        return False
    return bool(draws.sweeps < FULL_THIN * shape[1] or ess.min() < 0.6 * shape[0] * shape[1])
