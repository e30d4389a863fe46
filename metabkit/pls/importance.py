"""Squared VIP and first loading weights, and their spread over bootstrap resamples."""

import numpy as np

from metabkit.pls import algorithm


def bootstrap(
    scaled: np.ndarray, y: np.ndarray, counts: np.ndarray, components: int, *, centre: bool = True
) -> tuple[dict[str, np.ndarray], int]:
    """Columns with a value per feature, and the number of resamples in which nothing could be fit.

    ``vip_mean`` and ``vip_sd`` summarize J Σ_a w_ja² SS_a / Σ_a SS_a, ``weight_mean`` and
    ``weight_sd`` summarize J w_j1², and ``weight`` is w_j1 of the fit to all rows.
    """
    rows, times, features = scaled.shape
    kernel = algorithm.gram(scaled)
    flat = scaled.reshape(rows * times, features)
    parts = [
        algorithm.extract(kernel, y, counts[block], components, centre=centre)
        for block in algorithm.blocks(len(counts), rows * max(times**2, components))
    ]
    explained = np.concatenate([part.explained for part in parts], axis=1)
    duals = np.concatenate([part.duals for part in parts], axis=1)
    usable = explained[0] > 0  # not so where a resample drew one group only
    explained = explained[:, usable]
    duals = duals[:, usable] * np.sqrt(features)
    shares = explained / explained.sum(axis=0)
    names = ("vip_mean", "vip_sd", "weight_mean", "weight_sd")
    columns = {name: np.zeros(features) for name in names}
    for block in algorithm.blocks(features if usable.any() else 0, 2 * len(counts)):
        squares = (duals.reshape(-1, len(flat)) @ flat[:, block]).reshape(*shares.shape, -1)
        np.square(squares, out=squares)
        for name, draws in (
            ("vip", np.einsum("abj,ab->bj", squares, shares)),
            ("weight", squares[0]),
        ):
            mean = draws.mean(axis=0)
            draws -= mean
            spread = np.einsum("bj,bj->j", draws, draws) / max(len(draws) - 1, 1)
            columns[f"{name}_mean"][block] = mean
            columns[f"{name}_sd"][block] = np.sqrt(spread)
    whole = algorithm.extract(kernel, y, np.ones((1, rows)), 1, centre=centre)
    # The sign of a singular vector is arbitrary: make the scores rise with the response.
    sign = np.sign(whole.row_weights[0, 0] @ y[0].mean(axis=1))
    columns["weight"] = sign * (whole.duals[0, 0] @ flat)
    return columns, int((~usable).sum())


def balanced_bootstrap(
    units: np.ndarray, resamples: int, rng: np.random.Generator, *, groups: np.ndarray | None = None
) -> np.ndarray:
    """How often each row is drawn: resamples × rows. Each is drawn `resamples` times in all.

    The rows of one of the `units`, usually a subject, are drawn together.

    With `groups`, a code per row, units are drawn among those seen in the same groups, so that
    every resample keeps the group sizes, also in a crossover that some subjects did not finish.
    """
    found, codes = np.unique(units, return_inverse=True)
    strata = np.zeros(len(found), dtype=int)
    if groups is not None:
        seen_in = np.zeros((len(found), groups.max() + 1), dtype=bool)
        seen_in[codes, groups] = True
        strata = np.unique(seen_in, axis=0, return_inverse=True)[1].ravel()
    counts = np.zeros((resamples, len(found)))
    for stratum in np.unique(strata):
        pool = np.repeat(np.flatnonzero(strata == stratum), resamples)
        drawn = rng.permutation(pool).reshape(resamples, -1)
        np.add.at(counts, (np.arange(resamples)[:, None], drawn), 1)
    return counts[:, codes]
