"""PLS and N-PLS (Bro 1996) on the samples × samples kernel, for many fits at once.

Data are rows × times × features. A bilinear model is the case of one time, with a row per sample.
A fit is a vector of counts over the rows: a bootstrap resample repeats some, and a row with count
zero is predicted without being learnt from. Only the kernel depends on the number of features.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_BLOCK = 1 << 17  # numbers in a working array: about what a core's cache holds
_ROUNDING = 1e-12
_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class Components:
    """Components × fits × ... A component that the data cannot support is all zeros."""

    row_weights: np.ndarray  # ... × rows
    time_weights: np.ndarray  # ... × times, of unit length
    explained: np.ndarray  # the sum of squares of the response that each component explains
    fitted: np.ndarray  # ... × rows × responses, from the components up to this one

    @property
    def duals(self) -> np.ndarray:
        """Components × fits × samples. Times the data, these give the unit feature weights."""
        outer = self.row_weights[..., None] * self.time_weights[..., None, :]
        return outer.reshape(*self.explained.shape, -1)


def blocks(length: int, width: int) -> Iterator[slice]:
    """Slices of an axis of `length` items, each of which takes `width` numbers to work on."""
    step = max(_BLOCK // max(width, 1), 32)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def standardize(values: np.ndarray, scaling: str, train: np.ndarray | None = None) -> np.ndarray:
    """Centre across rows and scale, by the statistics of the `train` rows alone.

    Missing values become 0, the training mean. So does all that is constant in training.
    """
    rows = slice(None) if train is None else train
    seen = ~np.isnan(values)
    known = seen[rows].sum(axis=0)
    centred = np.where(seen, values, 0)
    mean = centred[rows].sum(axis=0) / np.maximum(known, 1)
    centred -= mean
    centred *= seen & (known > 0)
    learnt = centred[rows]
    squares = np.einsum("itj,itj->tj", learnt, learnt)
    freedom = np.maximum(known - 1, 0)
    size = np.abs(mean)
    if scaling == "slab":
        squares = squares.sum(axis=0)
        freedom = freedom.sum(axis=0)
        size = size.max(axis=0)
    sd = np.sqrt(squares / np.maximum(freedom, 1))
    centred *= reciprocal(sd, sd > _ROUNDING * size)
    return centred


def gram(scaled: np.ndarray) -> np.ndarray:
    """The kernel, rows × times × rows × times: inner products over the features."""
    rows, times, _ = scaled.shape
    flat = scaled.reshape(rows * times, -1)
    return (flat @ flat.T).reshape(rows, times, rows, times)


def training_kernel(values: np.ndarray, scaling: str, train: np.ndarray) -> np.ndarray:
    """The kernel of all rows, standardized as the `train` rows are."""
    rows, times, features = values.shape
    kernel = np.zeros((rows, times, rows, times))
    for block in blocks(features, rows * times):
        kernel += gram(standardize(values[..., block], scaling, train))
    return kernel


def leading_singular_triple(
    kernel: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leading singular triple of Z = X'u, times × features, for each row of `u`.

    Returns the time weights v, the squared singular value σ², and σ times the rows' scores.
    """
    rows, times = kernel.shape[:2]
    half = (u @ kernel.reshape(rows, -1)).reshape(len(u), times, rows, times)  # Z X'
    if times == 1:
        scores = half[:, 0, :, 0]
        return np.ones((len(u), 1)), np.einsum("bi,bi->b", scores, u), scores
    squares, vectors = np.linalg.eigh((u[:, None, None, :] @ half)[:, :, 0])  # of Z Z'
    v = vectors[..., -1]
    v = v * np.where(v.sum(axis=1, keepdims=True) < 0, -1, 1)
    along = (v[:, None, :] @ half.reshape(len(u), times, -1)).reshape(len(u), rows, times)
    return v, squares[:, -1], (along @ v[..., None])[..., 0]


def extract(
    kernel: np.ndarray, y: np.ndarray, counts: np.ndarray, components: int, *, centre: bool = True
) -> Components:
    """Fit `y` (fits × rows × responses) with `counts` (fits × rows). Either may have one fit.

    Only y is deflated. With one time and one response this gives the weights and predictions of
    ordinary PLS, whose deflation of X changes neither.
    """
    fits = max(len(y), len(counts))
    rows, times = kernel.shape[:2]
    counts = np.broadcast_to(counts, (fits, rows))
    share = counts / counts.sum(axis=1, keepdims=True) * centre
    residual = y - (share[..., None] * y).sum(axis=1, keepdims=True)
    x_squares = (counts > 0) @ np.einsum("itit->i", kernel)
    y_squares = (counts * (y**2).sum(axis=2)).sum(axis=1)
    basis = np.zeros((components, fits, rows))  # the scores, orthonormal under the counts
    found = Components(
        np.zeros_like(basis),
        np.zeros((components, fits, times)),
        np.zeros((components, fits)),
        np.zeros((components, *residual.shape)),
    )
    for a in range(components):
        q = _response_weights(kernel, residual, counts, share)
        u = counts * np.einsum("bim,bm->bi", residual, q)
        v, sigma2, scores = leading_singular_triple(kernel, u)
        u_squares = np.einsum("bi,bi->b", u, u)
        alive = (u_squares > _ROUNDING**2 * y_squares) & (
            sigma2 > _ROUNDING * x_squares * u_squares
        )
        scores = scores - np.einsum("bi,bi->b", share, scores)[:, None]
        before = np.einsum("bi,bi->b", counts * scores, scores)
        scores -= _project(basis[:a], counts * scores)
        after = np.einsum("bi,bi->b", counts * scores, scores)
        alive &= after > _ROUNDING * before
        basis[a] = scores * np.sqrt(reciprocal(after, alive))[:, None]
        step = _project(basis[: a + 1], u) * alive[:, None]
        residual = residual - step[..., None] * q[:, None, :]
        found.row_weights[a] = u * np.sqrt(reciprocal(sigma2, alive))[:, None]
        found.time_weights[a] = v * alive[:, None]
        found.explained[a] = np.einsum("bi,bi->b", counts * step, step)
        found.fitted[a] = y - residual
    return found


def reciprocal(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """1 / values where `usable`, and 0 elsewhere."""
    return np.divide(1, values, out=np.zeros(values.shape), where=usable)


def _project(basis: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    return np.einsum("abi,ab->bi", basis, np.einsum("abi,bi->ab", basis, weighted))


def _response_weights(
    kernel: np.ndarray, residual: np.ndarray, counts: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """The unit q, fits × responses, for which Y q covaries most with the scores."""
    if residual.shape[2] == 1:
        return np.ones((len(residual), 1))
    weighted = counts[..., None] * residual
    q = np.linalg.eigh(weighted.transpose(0, 2, 1) @ residual)[1][..., -1].copy()
    moving = np.arange(len(q))
    for _ in range(_MOST_ITERATIONS):
        scores = leading_singular_triple(
            kernel, np.einsum("bim,bm->bi", weighted[moving], q[moving])
        )[2]
        scores = scores - np.einsum("bi,bi->b", share[moving], scores)[:, None]
        new = np.einsum("bim,bi->bm", weighted[moving], scores)
        length = np.linalg.norm(new, axis=1, keepdims=True)
        new *= reciprocal(length, length > 0)
        change = np.abs(new - q[moving]).max(axis=1)
        q[moving] = new
        moving = moving[change > 1e-9]
        if not len(moving):
            break
    return q
