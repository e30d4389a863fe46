"""One sweep of the fast sampler, compiled. Every update leaves the exact posterior unchanged.

At each time X = U'W + noise, with scores U (component × sample) and loadings W (component ×
feature). Alternating between them, as published, is slow in three ways, and each has a remedy:

- Between components of similar size the subspace drifts as in a power iteration. Overrelaxed
  Gaussian draws (Adler 1981) keep it moving: `factors`.
- U'W does not change under U → AU, W → A⁻ᵀW, so only the priors act along those directions.
  `moves` samples A itself (Liu and Sabatti 2000), from two q × q matrices.
- Where few samples inform a log variance, it and its AR(1) parameters hold each other in place.
  They are updated both centred and non-centred (Yu and Meng 2011): `volatility`.

Missing cells and visits are left out of the likelihood, which integrates them out. Censored cells
are drawn below their limits.
"""

from numpy.random import Generator

from metabkit.dppca.factors import update_censored, update_loadings, update_scores
from metabkit.dppca.moves import mix_components, stretch_scores, swap_components
from metabkit.dppca.state import Packed, Priors, Scratch, State
from metabkit.dppca.volatility import update_ar_centred, update_ar_noncentred, update_log_variances
from metabkit.sampling.compiled import entry_point, kernel


@entry_point
def advance(
    rng: Generator,
    data: Packed,
    priors: Priors,
    state: State,
    scratch: Scratch,
    kept: State,
    thin: int,
    relax: float,
) -> None:
    """Move `state` on, and fill `kept` with every `thin`-th sweep."""
    times, q, _ = state.loadings.shape
    precision, linear, quadratic, cross, grams, counts, squares, path = scratch
    for draw in range(len(kept.ar)):
        for _ in range(thin):
            for t in range(times):
                squares[0, t] = data.squares[t] + update_censored(rng, data, state, t, relax)
                update_loadings(rng, data, priors, state, t, precision, linear, relax)
                update_scores(rng, data, state, t, precision, linear, quadratic, cross, relax)
            stretch_scores(rng, data, priors, state, quadratic, cross)
            for t in range(times):
                mix_components(rng, data, priors, state, t, grams)
                for a in range(q):
                    squares[a + 1, t] = grams[0, a, a]
                    squares[0, t] -= 2 * cross[t, a]
                    for b in range(q):
                        squares[0, t] += quadratic[t, a, b]
            for j in range(q + 1):
                h = state.log_variance[j]
                ar = state.ar[j]
                update_log_variances(rng, h, ar, counts[j], squares[j], priors.mean[j])
                update_ar_centred(rng, h, ar, priors, priors.mean[j])
                update_ar_noncentred(rng, h, ar, priors, counts[j], squares[j], path)
            if q > 1:
                swap_components(rng, state)
        _keep(state, kept, draw)


@kernel
def _keep(state: State, kept: State, draw: int) -> None:
    times, q, samples = state.scores.shape
    for t in range(times):
        for a in range(q):
            for i in range(samples):
                kept.scores[draw, t, a, i] = state.scores[t, a, i]
            for k in range(kept.loadings.shape[3]):
                kept.loadings[draw, t, a, k] = state.loadings[t, a, k]
    for j in range(q + 1):
        for t in range(times):
            kept.log_variance[draw, j, t] = state.log_variance[j, t]
        for k in range(3):
            kept.ar[draw, j, k] = state.ar[j, k]
