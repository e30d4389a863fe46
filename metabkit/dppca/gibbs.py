"""The fast engine: chains of `sweep.advance`, run for as long as they need."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from metabkit import parallel
from metabkit.dppca import sweep
from metabkit.dppca.draws import Draws
from metabkit.dppca.panels import Panel, procrustes
from metabkit.dppca.settings import Settings
from metabkit.stats import convergence

THIN = 8  # sweeps per kept draw, before any extension
_SWEEPS_PER_TICK = 400


def pack(panel: Panel) -> sweep.Packed:
    """Lay a panel out for the sampler, in as few columns as leave the posterior unchanged.

    Loadings are independent and isotropic a priori, so the features that are complete at a time
    may be rotated among themselves. After a QR decomposition all but n of them are zero, and those
    act only through WW', which is Wishart. A sweep then costs the same for any number of complete
    features.
    """
    _, times, p = panel.values.shape
    samples = panel.visited.sum(axis=0)
    blocks = {}
    for t in panel.used:
        values, seen = panel.at(t)
        whole = seen.all(axis=0)
        rotated = np.linalg.qr(values[:, whole].T).R.T
        blocks[t] = np.hstack([values[:, ~whole], rotated]), seen[:, ~whole]
    width = max(values.shape[1] for values, _ in blocks.values())
    packed = np.zeros((times, samples.max(), width + panel.components))
    mask = np.ones_like(packed)
    for t, (values, seen) in blocks.items():
        packed[t, : len(values), : values.shape[1]] = values
        mask[t, : len(seen), : seen.shape[1]] = seen
    cells = np.isfinite(panel.values).sum(axis=(0, 2)) - panel.lost
    squares = (packed**2).sum(axis=(1, 2))
    return sweep.Packed(packed, mask, samples.astype(np.int64), cells, squares, p, p - width)


def priors_of(panel: Panel, settings: Settings) -> sweep.Priors:
    """The settings' priors, with those of the means moved to the scale of the data."""
    means = [settings.noise_mean_prior] + [settings.score_mean_prior] * panel.components
    phi, innovation = settings.persistence_prior, settings.innovation_prior
    return sweep.Priors(
        np.array([[prior.mean + panel.level, prior.sd**2] for prior in means], dtype=float),
        np.array([phi.mean, phi.sd**2, phi.lower, phi.upper], dtype=float),
        np.array([innovation.shape, innovation.scale], dtype=float),
        float(settings.loading_sd) ** -2,
    )


class Chain:
    """One Markov chain, started at a random distance from each time's PPCA."""

    def __init__(
        self, panel: Panel, data: sweep.Packed, settings: Settings, seed: np.random.SeedSequence
    ) -> None:
        self.data, self.priors = data, priors_of(panel, settings)
        self.rng = rng = np.random.default_rng(seed)
        (times, samples, columns), q = data.values.shape, panel.components
        scores, log_variance = np.zeros((times, q, samples)), panel.start(settings.loading_sd)[1]
        for t, (_, standard) in panel.templates.items():
            jittered = standard + rng.normal(0, 0.5, standard.shape)
            scores[t, :, : standard.shape[1]] = np.exp(log_variance[1:, t, None] / 2) * jittered
        log_variance += rng.normal(0, 0.3, log_variance.shape)
        phi = rng.uniform(settings.persistence_prior.lower, settings.persistence_prior.upper, q + 1)
        ar = np.column_stack([log_variance.mean(axis=1), phi, rng.uniform(0.1, 1, q + 1)])
        self.state = sweep.State(scores, np.zeros((times, q, columns)), log_variance, ar)

    def run(
        self, draws: int, thin: int, tick: parallel.Tick, relax: float = sweep.OVERRELAXATION
    ) -> sweep.State:
        """The next draws."""
        state = self.state._replace(loadings=np.empty((0, 0, 0)))
        kept = sweep.State(*(np.empty((draws, *part.shape)) for part in state))
        step = max(1, _SWEEPS_PER_TICK // thin)
        for start in range(0, draws, step):
            part = sweep.State(*(array[start : start + step] for array in kept))
            sweep.advance(self.rng, self.data, self.priors, self.state, part, thin, relax)
            tick(len(part.ar))
        return kept

    def start(self, warmup: int, draws: int, tick: parallel.Tick) -> sweep.State:
        """Warm up, at first without overrelaxation, which overshoots from afar. Then draw."""
        self.run(warmup // 4, THIN, tick, relax=0.0)
        self.run(warmup - warmup // 4, THIN, tick)
        return self.run(draws, THIN, tick)

    def double(self, old: sweep.State, thin: int, tick: parallel.Tick) -> sweep.State:
        """As many draws as `old`, spread over a run twice as long."""
        draws = len(old.ar)
        new = self.run((draws + 1) // 2, thin, tick)
        return sweep.State(
            *(np.concatenate([a[1 + draws % 2 :: 2], b]) for a, b in zip(old, new, strict=True))
        )


def sample(
    panels: Sequence[Panel], settings: Settings, seeds: Sequence[np.random.SeedSequence]
) -> list[Draws]:
    """Sample each panel, doubling the runs that have not converged up to `extensions` times."""
    chains = []
    for panel, seed in zip(panels, seeds, strict=True):
        data = pack(panel)
        chains.append([Chain(panel, data, settings, own) for own in seed.spawn(settings.chains)])
    draws, pending = settings.draws, list(range(len(panels)))
    jobs = [partial(chain.start, settings.warmup, draws) for own in chains for chain in own]
    label, steps = "Sampling DPPCA", settings.warmup + draws
    found: dict[int, Draws] = {}
    for doubled in range(settings.extensions + 1):
        thin = THIN << doubled
        finished = iter(parallel.run(jobs, label=label, total=len(jobs) * steps))
        runs = {k: [next(finished) for _ in chains[k]] for k in pending}
        for k, kept in runs.items():
            scores, _, log_variance, ar = map(np.stack, zip(*kept, strict=True))
            found[k] = Draws.ordered(scores, log_variance, ar, sweeps=thin * draws)
        if doubled == settings.extensions:
            break
        checks = [partial(_needs_longer, panels[k], found[k]) for k in pending]
        slow = parallel.run(checks, label="Checking convergence", total=len(checks))
        pending = [k for k, is_slow in zip(pending, slow, strict=True) if is_slow]
        if not pending:
            break
        jobs = [
            partial(chain.double, old, 2 * thin)
            for k in pending
            for chain, old in zip(chains[k], runs[k], strict=True)
        ]
        label, steps = f"Sampling DPPCA {2 << doubled} times as long", (draws + 1) // 2
    return [found[k] for k in range(len(panels))]


def _needs_longer(panel: Panel, draws: Draws, tick: parallel.Tick) -> bool:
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
    return bool(ess.min() < 0.3 * shape[0] * shape[1])
