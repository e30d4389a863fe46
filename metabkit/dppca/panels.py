"""The centred data of each fit, and what can be said of them without sampling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.core.timecourse import ONLY_GROUP, TimeCourse, arrange
from metabkit.core.wording import count, listing
from metabkit.dppca.settings import Settings
from metabkit.inference.censoring import fill_censored

_OWN_TIMES = (
    "Subjects were sampled at their own times: list the planned times under visits, or use the "
    "analysis changes, which fits curves in real time."
)


@dataclass(frozen=True, eq=False)
class PanelData:
    """What one fit sees: all series together, or those of one group.

    A censored cell holds its expected value, for all that is done without sampling.
    """

    name: str
    values: np.ndarray  # series × time × feature, centred and scaled, NaN where missing
    limits: np.ndarray  # on the same scale, the limit of a censored cell, else NaN
    components: int
    lost: np.ndarray  # per time, the degrees of freedom that centring took
    shift: np.ndarray  # time × feature, what centring took besides each feature's overall mean
    level: float  # the log of the average variance, from which the priors of means count

    @cached_property
    def visited(self) -> np.ndarray:
        """Series × time, true where there is a sample."""
        return ~np.isnan(self.values).all(axis=2)

    @cached_property
    def censored(self) -> np.ndarray:
        """Time × feature, true where some cell is censored."""
        return ~np.isnan(self.limits).all(axis=0)

    @property
    def used(self) -> np.ndarray:
        """The positions of the times that have samples."""
        return np.flatnonzero(self.visited.any(axis=0))

    def at(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """One time's samples × features with zero where missing, and 1 or 0 for each cell."""
        values = self.values[self.visited[:, t], t]
        seen = np.isfinite(values)
        return np.where(seen, values, 0), seen.astype(float)

    def limits_at(self, t: int) -> np.ndarray:
        """The limits of one time's samples × features."""
        return self.limits[self.visited[:, t], t]

    @cached_property
    def templates(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By time, the PPCA loadings and scores. Signs follow the time before."""
        found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        previous = None
        for t in self.used:
            loadings, scores = ppca(*self.at(t), self.components)
            if previous is not None:
                sign = np.where((loadings * previous).sum(axis=1, keepdims=True) < 0, -1, 1)
                loadings = loadings * sign
                scores = scores * sign
            found[t] = (loadings, scores)
            previous = loadings
        return found

    def start(self, loading_sd: float) -> tuple[np.ndarray, np.ndarray]:
        """The `templates` on the model's scale: loadings, q × time × p, and process × time."""
        _, times, p = self.values.shape
        q = self.components
        loadings = np.zeros((q, times, p))
        log_variance = np.full((q + 1, times), self.level)
        for t, (template, scores) in self.templates.items():
            values, seen = self.at(t)
            size = np.sqrt((template**2).mean(axis=1)) / loading_sd
            residual = ((values - scores.T @ template) ** 2 * seen).sum() / seen.sum()
            loadings[:, t] = template / size[:, None]
            log_variance[:, t] = np.log([residual / (1 - q / len(values)), *size**2])
        return loadings, log_variance


def ppca(values: np.ndarray, seen: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray]:
    """Maximum-likelihood PPCA (Tipping and Bishop 1999): q × feature and q × sample.

    Missing cells are filled with their fitted values, in turn. The largest loading is positive.
    """
    n, p = values.shape
    filled = values
    for _ in range(1 if seen.all() else 30):
        left, singular, right = np.linalg.svd(filled, full_matrices=False)
        variance = singular**2 / n
        noise = variance[q:].sum() / (p - q)
        signal = np.maximum(variance[:q] - noise, 1e-6 * variance[:q])
        loadings = np.sqrt(signal)[:, None] * right[:q]
        scores = np.sqrt(n * signal / variance[:q])[:, None] * left[:, :q].T
        filled = np.where(seen, values, scores.T @ loadings)
    sign = np.sign(loadings[np.arange(q), np.abs(loadings).argmax(axis=1)])[:, None]
    return loadings * sign, scores * sign


def procrustes(moving: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The orthogonal R that brings R @ moving (... × q × p) nearest to target (q × p)."""
    product = target @ moving.mT
    if len(target) == 2:  # the usual case has a closed form, ten times as fast
        cofactors = product[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
        proper = (product * cofactors).sum(axis=(-2, -1), keepdims=True) >= 0
        product += np.where(proper, cofactors, -cofactors)
        return product / np.linalg.norm(product, axis=-1, keepdims=True)
    left, _, right = np.linalg.svd(product)
    return left @ right


def prepare_panels(
    study: Study, settings: Settings
) -> tuple[TimeCourse, list[PanelData], list[str]]:
    """The arranged study, the panel of all series followed by each group's, and cautions.

    Facts that qualify no finding are added to the notes of the arranged study.
    """
    course = arrange(study, "DPPCA")
    q = settings.components
    if len(course.times) < 2:
        has = "one time point" if study.times else "no times"
        when = f" ({study.time_label(course.times[0])})" if study.times else ""
        raise InputError(
            f"DPPCA follows a study over time, but this one has {has}{when}. Check columns.time, "
            "keep and visits. At one time, the analyses changes and pls compare groups, and "
            "quality draws a PCA."
        )
    if len(course.features) <= q:
        raise InputError(
            f"DPPCA needs more features than components, but has "
            f"{count(len(course.features), 'feature')} for {count(q, 'component')}. "
            "Lower components or keep more features."
        )
    filled = _filled(course.values, course.limits, per_time=False)
    mean = observed_mean(filled, (0, 1))
    spread = np.sqrt(np.nan_to_num(observed_mean((filled - mean) ** 2, (0, 1))))
    power = {"none": 0, "pareto": 0.5, "unit": 1}[settings.scale]
    scale = np.where(spread > 0, spread, 1) ** power
    values = (course.values - mean) / scale
    limits = (course.limits - mean) / scale

    joint = ONLY_GROUP
    while len(course.groups) > 1 and joint in course.groups:
        joint += " groups"
    members = [(joint, "The study", np.ones(len(values), dtype=bool))]
    if settings.by_group and len(course.groups) > 1:
        for code, group in enumerate(course.groups):
            members.append((group, f'Group "{group}"', course.group_codes == code))

    # The noise needs a dimension beyond the components, and centring at each time takes another.
    needed = q + 1 + (settings.center == "time")
    panels = []
    notes = list(course.notes)
    cautions: list[str] = []
    smallest: list[str] = []
    scattered = study.own_times and not study.visits
    for name, who, rows in members:
        samples = (~np.isnan(values[rows]).all(axis=2)).sum(axis=0)
        enough = samples >= needed
        if enough.sum() < 2:
            if scattered:
                raise InputError(
                    f"{who} has fewer than two times with the {needed} samples that DPPCA needs "
                    f"for {count(q, 'component')}. {_OWN_TIMES}"
                )
            raise InputError(_too_small(who, int(np.sort(samples)[-2]), needed, q, name != joint))
        if (thin := ~enough & (samples > 0)).any():
            labels = listing(study.time_label(t) for t in np.array(course.times)[thin])
            many = samples[thin].sum() > samples.sum() / 5
            advice = f" {_OWN_TIMES}" if scattered else ""
            (cautions if many else notes).append(
                f"{who} has fewer than {needed} samples at time {labels}, too few for "
                f'{count(q, "component")}, so the fit "{name}" leaves out {samples[thin].sum():,} '
                f"of its {samples.sum():,} samples.{advice}"
            )
        if samples.max() == needed:
            smallest.append(name)
        kept, below = np.where(enough[:, None], [values[rows], limits[rows]], np.nan)
        panel = centred(name, kept, below, settings)
        for t in panel.used:
            singular = np.linalg.svd(panel.at(t)[0], compute_uv=False)
            if singular[q] <= 1e-5 * singular[0]:
                raise InputError(
                    f"{who} has no noise left at time {study.time_label(course.times[t])}: its "
                    f"samples differ in at most {count(q, 'direction')}, as when values are "
                    "copies or relative to that time. Leave the time out with keep."
                )
        panels.append(panel)
    if smallest:
        cautions.append(
            f"With {needed} subjects at a time, the fewest that {count(q, 'component')} can be "
            f"fitted to, the loadings and influential features of {listing(smallest)} reflect "
            "single subjects."
        )
    return replace(course, notes=notes), panels, cautions


def _too_small(who: str, samples: int, needed: int, q: int, is_group: bool) -> str:
    most = q - (needed - samples)
    remedies = [f"lower components to {most}"] if most > 0 else []
    if is_group:
        remedies += ["set by_group: false to fit only all groups together", "drop it with keep"]
    remedy = ", or ".join(remedies) or "check columns.subject and columns.time, or use changes"
    return (
        f"{who} is too small for {count(q, 'component')}: DPPCA needs {needed} subjects at each of "
        f"two times or more, and it has {samples}. {remedy[0].upper()}{remedy[1:]}."
    )


def centred(name: str, values: np.ndarray, limits: np.ndarray, settings: Settings) -> PanelData:
    """A panel of these values, centred as the settings say, on means that allow for censoring."""
    axes = (0, 1) if settings.center == "once" else (0,)
    filled = _filled(values, limits, per_time=settings.center == "time")
    mean = observed_mean(filled, axes)
    overall = observed_mean(filled, (0, 1))
    shift = np.broadcast_to(np.nan_to_num(mean - overall)[0], values.shape[1:])
    # With nothing detected, the mean may lie any distance below the limit, which then says nothing.
    mean[np.isnan(values).all(axis=axes, keepdims=True)] = np.nan
    seen = np.isfinite(filled - mean)
    lost = (seen / np.maximum(seen.sum(axis=axes, keepdims=True), 1)).sum(axis=(0, 2))
    level = np.log(max(np.nanmean((filled - mean) ** 2), np.finfo(float).tiny))
    return PanelData(
        name, filled - mean, limits - mean, settings.components, lost, shift, float(level)
    )


def _filled(values: np.ndarray, limits: np.ndarray, *, per_time: bool) -> np.ndarray:
    """Censored cells at their expectation, under one normal per feature, or feature and time."""
    shape = (len(values), -1) if per_time else (-1, values.shape[2])
    return fill_censored(values.reshape(shape), limits.reshape(shape)).reshape(values.shape)


def observed_mean(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The mean of what is not NaN, keeping dimensions. NaN, silently, where there is nothing."""
    counts = np.isfinite(values).sum(axis=axes, keepdims=True)
    return np.nansum(values, axis=axes, keepdims=True) / np.where(counts, counts, np.nan)


def spectrum(panel: PanelData, times: list[float]) -> pd.DataFrame:
    """Each time's principal components. Columns: time, component, share, above_noise."""
    tables = []
    for t in panel.used:
        singular, above = _count_signal(*panel.at(t))
        table = {
            "time": times[t],
            "component": np.arange(len(singular)) + 1,
            "share": singular**2 / (singular**2).sum(),
            "above_noise": np.arange(len(singular)) < above,
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def _count_signal(values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, int]:
    """The singular values, and how many stand above the noise.

    The threshold is ω(β) times the median singular value, where β is the aspect ratio (Gavish and
    Donoho 2014). Gaps are filled from the components accepted so far: left at zero, they would turn
    a strong component into several.
    """
    left, singular, right = np.linalg.svd(values, full_matrices=False)
    rank = int((singular > 1e-8 * singular[0]).sum())
    factor = np.polyval([0.56, -0.95, 1.82, 1.43], rank / max(values.shape))
    above = 0
    while singular[above] > factor * np.median(singular[:rank]):
        above += 1
        for _ in range(0 if seen.all() else 5):
            filled = np.where(seen, values, left[:, :above] * singular[:above] @ right[:above])
            left, singular, right = np.linalg.svd(filled, full_matrices=False)
    return singular[:rank], above


def components_above_noise(table: pd.DataFrame) -> int:
    """The median over times of a `spectrum`'s components above the noise, rounded up."""
    return int(np.ceil(table.groupby("time")["above_noise"].sum().median()))
