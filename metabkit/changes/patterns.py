"""The features that changed, grouped by the shape of their change over time.

A shape is a direction in a space where the noise is round. Shapes are fitted as a mixture of von
Mises-Fisher distributions, in which a feature's concentration is its own signal to noise, and BIC
chooses their number. So noise alone cannot split a pattern. A continuum of shapes competes with the
mixture, and if it wins there is no pattern.
"""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import special

from metabkit.changes.fitted_levels import FittedLevels
from metabkit.core.columns import orthonormal_basis
from metabkit.core.wording import joined
from metabkit.inference.hypotheses import indicators

METHOD = (
    "Changes were grouped by shape in a von Mises-Fisher mixture whose size was chosen by BIC, "
    "and the grouping was repeated on resampled subjects."
)
COLUMNS = ["pattern", "group", "time", "mean", "features", "stability", "reference"]
STABLE = 0.6  # the stability below which a pattern may be chance

_MOST_PATTERNS = 8
_FEWEST_MEMBERS = 3
_FEWEST_FOR_CONTINUUM = 8
_MOST_CONCENTRATION = 40  # however clear a feature is, it may stray from its pattern's shape
_MOST_SHAPELESS = 0.08  # the weight of having no common shape, which false findings need
_SAME_SHAPE = 0.9  # the correlation from which two shapes are one to the eye
_FLAT = 0.2  # of the largest change in any group
_AGREEING = 0.75  # the share of members that must move as their mean does for it to describe them
_MOST_FITTED = 400  # features from which the shapes are learnt
_STARTS = 6
_ROUNDS = 20
_RESAMPLES = 50


def features_to_cluster(listed: pd.DataFrame) -> tuple[str, pd.Index]:
    """Which kind of finding is grouped, and its features: responses, if there are several."""
    responses, timed = (listed["feature"][listed["kind"] == k] for k in ("response", "time only"))
    if len(responses) >= min(_FEWEST_MEMBERS, max(len(timed), 1)):
        return "response", pd.Index(responses)
    return "time only", pd.Index(timed)


def cluster(fitted: FittedLevels, kind: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of patterns, and each feature's pattern. One that fits none has None."""
    points, contrasts = courses(fitted, kind)
    names = np.full(fitted.levels.shape[1], None)
    if points.empty or not len(names):
        return pd.DataFrame(columns=COLUMNS), names
    rng = np.random.default_rng(seed)
    some = np.sort(rng.permutation(len(names))[:_MOST_FITTED])
    changes = (contrasts @ fitted.levels).T
    shifts = (contrasts @ fitted.shifts(fitted.noise, _RESAMPLES, seed)).mT
    whiten, sd = _whitening(shifts, indicators(points["group"].to_numpy(dtype=str)))
    signals = changes @ whiten / sd
    score, shapes, weights = _best_mixture(signals[some], rng)
    if score < _without_patterns(signals[some]):
        return pd.DataFrame(columns=COLUMNS), names
    labels = _memberships(signals, shapes, weights)[0].argmax(axis=-1)

    again = signals[some] + shifts[:, some] @ whiten / sd[some]
    start, odds = (np.repeat(x[None], len(again), axis=0) for x in (shapes, weights))
    relabelled = _memberships(again, *_run_em(again, start, odds, rounds=5))[0].argmax(axis=-1)
    tables = []
    used = Counter[str]()
    for label, size in Counter(labels[labels < len(shapes)]).most_common():
        members = labels == label
        table = points.assign(mean=changes[labels == label].mean(axis=0))
        name = _name(table)
        if kind == "response":
            name = _response_name(table, fitted, members)
        used[name] += 1
        names[members] = name = f"{name} ({used[name]})" if used[name] > 1 else name
        shared, either = (
            f(relabelled == label, members[some]).sum(1) for f in (np.minimum, np.maximum)
        )
        stability = (shared / np.maximum(either, 1)).mean()  # Jaccard's index
        tables.append(table.assign(pattern=name, features=size, stability=stability)[COLUMNS])
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS), names


def courses(fitted: FittedLevels, kind: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Groups at times, and as contrasts of the levels their change or that of their gap."""
    points = fitted.points.assign(point=np.arange(len(fitted.points)))
    groups = fitted.design.groups
    each = np.eye(len(points))
    if kind == "response":
        control = points[fitted.group == 0].drop(columns="group")
        points = points[fitted.group > 0].merge(control, on="time", suffixes=("", "_control"))
        contrasts = each[points["point"]] - each[points["point_control"]]
    else:
        contrasts = each
    if points.empty:
        return points, contrasts
    points = points.reset_index(drop=True)
    alike = points["group"].to_numpy()[:, None] == points["group"].to_numpy()
    start = alike & points["time"].isin(fitted.design.start).to_numpy()
    start[np.arange(len(start)), alike.argmax(axis=1)] |= ~start.any(axis=1)
    start = start / start.sum(axis=1, keepdims=True)
    points = points[["group", "time"]].assign(reference=groups[0] if kind == "response" else None)
    timed = points.duplicated("group", keep=False).to_numpy()
    return points[timed], (contrasts - start @ contrasts)[timed]


def _whitening(shifts: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points × axes along which the noise is about round, and each feature's SD along them."""
    span = orthonormal_basis(groups)
    centre = np.eye(len(groups)) - span @ span.T  # or the first time's noise would count in all
    shifts = shifts @ centre
    size = np.sqrt((shifts**2).mean(axis=(0, 2)))[:, None]
    size = np.maximum(size, 1e-6 * size.max() or 1)
    flat = (shifts / size).reshape(-1, len(groups))
    variances, axes = np.linalg.eigh(flat.T @ flat / len(flat) + 1e-9 * centre)
    kept = variances > 1e-6 * variances[-1]
    # Few subjects can leave a direction with hardly any noise, which must not decide alone.
    variances = 0.7 * variances[kept] + 0.3 * variances[kept].mean()
    return axes[:, kept] / np.sqrt(variances), size


def _best_mixture(
    signals: np.ndarray, rng: np.random.Generator
) -> tuple[float, np.ndarray, np.ndarray]:
    """Its score, shapes × axes, and their weights with a last one for no common shape."""
    count, axes = signals.shape
    unit = _unit(signals)
    best = (-np.inf, unit[:1], np.full(2, 0.5))
    failures = 0
    for size in range(1, min(_MOST_PATTERNS, count) + 1):
        shapes = unit[rng.integers(count, size=(_STARTS, 1))]
        for _ in range(size - 1):  # as in k-means++
            far = (1 + 1e-9 - (unit @ shapes.mT).max(axis=2)) ** 2
            chosen = [rng.choice(count, p=row / row.sum()) for row in far]
            shapes = np.concatenate([shapes, unit[chosen, None]], axis=1)
        shapes, weights = _run_em(signals, shapes, np.full((_STARTS, size + 1), 1 / (size + 1)))
        shares, likelihood = _memberships(signals, shapes, weights)
        fewest = shares[..., :-1].sum(axis=1).min(axis=1).round()
        alike = np.triu(shapes @ shapes.mT, 1).max(axis=(1, 2)) > _SAME_SHAPE
        # A handful of findings may each have a shape of its own.
        usable = ~alike & (fewest >= min(_FEWEST_MEMBERS, -(-count // 10))) | (size == 1)
        score = np.where(usable, likelihood - size * axes * np.log(count + 1) / 2, -np.inf)
        if score.max() > best[0]:
            best = (score.max(), shapes[score.argmax()], weights[score.argmax()])
            failures = 0
        elif (failures := failures + 1) == 2:
            break
    return best


def _without_patterns(signals: np.ndarray) -> float:
    """The score of one continuum of shapes, some more usual than others: the angular Gaussian."""
    count, axes = signals.shape
    if axes < 2 or count < _FEWEST_FOR_CONTINUUM:  # a rise or a fall, or too few to tell
        return -np.inf
    unit = _unit(signals)
    scatter = np.eye(axes)
    for _ in range(_ROUNDS):  # Tyler's estimate, kept about as wide as a pattern is
        squares = np.vecdot(unit @ np.linalg.inv(scatter), unit) + 1e-12
        scatter = unit.T @ (unit / squares[:, None])
        scatter = scatter / scatter.trace() + np.eye(axes) / _MOST_CONCENTRATION
    squares = np.vecdot(unit @ np.linalg.inv(scatter), unit) + 1e-12
    likelihood = -(count * np.linalg.slogdet(scatter)[1] + axes * np.log(squares).sum()) / 2
    parameters = axes * (axes + 1) / 2 - 1
    return max(likelihood - parameters * np.log(count + 1) / 2, 0)


def _run_em(
    signals: np.ndarray, shapes: np.ndarray, weights: np.ndarray, rounds: int = _ROUNDS
) -> tuple[np.ndarray, np.ndarray]:
    """EM, for a stack of starts or of data."""
    pull = _unit(signals) * _concentration(signals)
    for _ in range(rounds):
        shares = _memberships(signals, shapes, weights)[0]
        shapes = _unit(shares[..., :-1].mT @ pull)
        weights = (shares.sum(axis=-2) + 0.5) / (shares.shape[-2] + 0.5 * shares.shape[-1])
        weights[..., -1] = np.minimum(weights[..., -1], _MOST_SHAPELESS)
        weights /= weights.sum(axis=-1, keepdims=True)
    return shapes, weights


def _memberships(
    signals: np.ndarray, shapes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Features × shapes and then no shape: probabilities. Also the log-likelihood."""
    kappa = _concentration(signals)
    half = signals.shape[-1] / 2
    density = kappa * (_unit(signals) @ shapes.mT) - np.log(special.hyp0f1(half, kappa**2 / 4))
    padding = [(0, 0)] * (density.ndim - 1) + [(0, 1)]  # no shape is the uniform distribution
    joint = np.exp(np.pad(density, padding)) * weights[..., None, :]
    total = joint.sum(axis=-1, keepdims=True)
    return joint / total, np.log(total).sum(axis=(-2, -1))


def _concentration(signals: np.ndarray) -> np.ndarray:
    squares = (signals**2).sum(axis=-1, keepdims=True)
    squares = np.maximum(
        squares - (signals.shape[-1] - 1) / 2, squares / 2
    )  # less the noise's part
    return squares / (1 + squares / _MOST_CONCENTRATION)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _response_name(gaps: pd.DataFrame, fitted: FittedLevels, members: np.ndarray) -> str:
    """What each group itself does. The shape of a gap would pass for that, and often is not."""
    points, contrasts = courses(fitted, "time only")
    changes = contrasts @ fitted.levels[:, members]
    mean = changes.mean(axis=1)
    spread = np.abs(changes).max(axis=0).mean()
    by_shape: dict[str, list[str]] = {}
    for group, rows in points.groupby("group", sort=False).indices.items():
        shape = shape_name(mean[rows], points["time"].to_numpy()[rows])
        # Single members move by their noise too, so they get twice the room.
        typical = np.abs(changes[rows]).max(axis=0).mean()
        if max(np.abs(mean[rows]).max(), typical / 2) < _FLAT * spread:
            shape = "little change"
        elif (mean[rows] @ changes[rows] > 0).mean() < _AGREEING:
            shape = "mixed"
        by_shape.setdefault(shape, []).append(str(group))
    if len(by_shape) > 1:
        parts = [f"{shape} in {joined(groups)}" for shape, groups in reversed(by_shape.items())]
    else:
        parts = [f"{shape} in {'both' if points['group'].nunique() == 2 else 'all'} groups"]
    # Where the shapes do not tell apart the two groups that differ most, the name still must.
    widest = gaps.iloc[gaps["mean"].abs().argmax()]
    pair = {widest["group"], widest["reference"]}
    if any(pair <= set(groups) for groups in by_shape.values()) or "mixed" in by_shape:
        way = "higher" if widest["mean"] > 0 else "lower"
        parts.append(f"{way} in {widest['group']} than in {widest['reference']}")
    return ", ".join(parts)


def _name(table: pd.DataFrame) -> str:
    """Of the group with the largest change, which is named unless the others are like it."""
    reach = table["mean"].abs().groupby(table["group"], sort=False).max()
    by_group = {
        group: rows["mean"].to_numpy() for group, rows in table.groupby("group", sort=False)
    }
    main = reach.idxmax()
    name = shape_name(by_group[main], table.loc[table["group"] == main, "time"].to_numpy())
    alike = [
        group
        for group, course in by_group.items()
        if reach[group] >= reach[main] / 2 and course[-1] * by_group[main][-1] >= 0
    ]
    return name if len(alike) == len(by_group) else f"{name} in {' and '.join(alike)}"


def shape_name(course: np.ndarray, times: np.ndarray) -> str:
    """A plain name for changes from the first of several `times`.

    >>> shape_name(np.array([0, 1, 0.3, 0, 0]), np.arange(5))
    'early peak'
    """
    top = int(np.abs(course).argmax())
    up = course[top] > 0
    course = course / (course[top] or 1)
    move, back, turn = ("rise", "fall", "peak") if up else ("fall", "rise", "dip")
    later = len(course) - 1
    if later == 1 or not course.any():
        return move
    if course.min() < -0.5:
        return f"{move}, then {back}" if top < course.argmin() else f"{back}, then {move}"
    if course[-1] < 0.5:
        # Visits often crowd at the start, so their order and the clock have an equal say.
        place = (np.linspace(0, 1, len(times)) + (times - times[0]) / np.ptp(times)) / 2
        centre = place[course > 0.75].mean()
        return f"{'early' if centre < 0.38 else 'late' if centre > 0.62 else 'midway'} {turn}"
    start, half, most = (int((course >= share).argmax()) for share in (0.25, 0.5, 0.75))
    if later > 2 and most - start >= max(1, round(later / 3)) and start <= (later + 1) / 2:
        return f"steady {move}"
    return f"{'early' if half <= max(1, later / 3) else 'late'} {move}"
