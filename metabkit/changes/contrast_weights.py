"""A contrast as the user named it, turned into weights of the design's cells and into words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.changes.comparisons import LevelContrasts
from metabkit.changes.settings import Contrast, Settings, find_time
from metabkit.core.columns import column_key
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.core.wording import joined, listing, time_in_words
from metabkit.inference.design import Design

_CURVE_POINTS = 41
_ROUNDING = 0.02  # by which weights such as 0.33 may miss a sum of zero


@dataclass(frozen=True, eq=False)
class Weights:
    """One contrast. `words` says what it compares, and follows "tests"."""

    name: str
    cells: np.ndarray
    words: str


def weights_of(study: Study, design: Design, settings: Settings) -> list[Weights]:
    """The contrasts of `settings`. Raises `InputError` for one that the design cannot answer."""
    found = []
    tied = design.tied_cells
    if (origin := LevelContrasts(design).origin) is not None:
        # A group that was sampled at the first time alone is where all the others start.
        tied = tied.copy()
        tied[:: len(design.times)] = tied[origin * len(design.times)]
    sampled = np.abs(design.cells @ tied).any(axis=0)
    for name, contrast in settings.contrasts.items():
        names = _Names(study, design, f'contrasts: "{name}"')
        cells, words = names.weighted(contrast) if contrast.weights else names.compared(contrast)
        if np.abs(cells).max() < 1e-9:
            raise InputError(f"{names.place} compares something with itself. Change one side.")
        cells = cells @ tied
        if np.abs(cells).max() < 1e-9:
            raise InputError(
                f"{names.place}: with randomised: true the groups are equal at baseline by "
                "assumption. Name a later time, or test the baseline without randomised."
            )
        if (empty := np.flatnonzero((np.abs(cells) > 1e-9) & ~sampled)).size:
            cell = design.labels(empty[:1])
            raise InputError(
                f'{names.place}: "{cell["group"][0]}" has no samples at '
                f"{time_in_words(study, cell['time'][0])}. Name other groups or times. If another "
                "group's baseline stands for all, add randomised: true."
            )
        found.append(Weights(name, cells, words))
    return found


@dataclass(frozen=True, eq=False)
class _Names:
    """Looks up the groups and times of one contrast."""

    study: Study
    design: Design
    place: str

    def compared(self, contrast: Contrast) -> tuple[np.ndarray, str]:
        groups = self._groups(contrast.group, contrast.reference)
        since = [time for written in contrast.since for time in self._times(written)]
        times = [time for written in contrast.time for time in self._times(written)]
        course = self._mean(times or self._usual_times(groups, since, bool(contrast.reference)))

        who = _either(contrast.group)
        if contrast.reference:
            who += f" against {_either(contrast.reference)}"
        if not set(contrast.group) <= set(self.design.groups) and self.study.factors:
            who += " (averaged over the other factors)"
        if times:
            when = self._in_words(times)
        elif since or self.design.randomised:
            when = "the mean of the later times"
        else:
            when = "the mean of all times"
        if since:
            words = f"the change from {self._in_words(since)} to {when}"
            if len(groups) > 1:
                words += f", in {who}" if contrast.group else ", averaged over all groups"
            return np.kron(groups, course - self._mean(since)), words
        return np.kron(groups, course), f"{who} at {when}" if self.design.is_time_course else who

    def weighted(self, contrast: Contrast) -> tuple[np.ndarray, str]:
        weights = np.array(list(contrast.weights.values()))
        above = weights[weights > 0].sum()
        below = -weights[weights < 0].sum()
        if abs(above - below) > _ROUNDING * above or not above:
            raise InputError(
                f"{self.place}: the weights sum to {weights.sum():.3g}, so they compare nothing. "
                "Give positive and negative weights that sum to 0."
            )
        weights = np.where(weights < 0, weights * above / below, weights)
        cells = np.zeros(self.design.cells.shape[1])
        for key, weight in zip(contrast.weights, weights, strict=True):
            group, at, time = key.rpartition("@")
            if not at or key in self.design.groups:
                group = key
                time = ""
            groups = self._groups([group.strip()] if group.strip() else [], [])
            times = self._times(time.strip()) if time else self._usual_times(groups, [], False)
            cells += weight * np.kron(groups, self._mean(times))
        sides = (
            " + ".join(f'{abs(w):.3g} × "{k}"' for k, w in contrast.weights.items() if sign * w > 0)
            for sign in (1, -1)
        )
        return cells, " against ".join(sides)

    def _groups(self, group: list[str], reference: list[str]) -> np.ndarray:
        """The weights of the groups. Levels of a factor meet only where all of them exist."""
        if not group:
            followed = np.arange(len(self.design.groups)) != LevelContrasts(self.design).origin
            return followed / followed.sum()
        masks, factors = zip(*map(self._members, [*group, *reference]), strict=True)
        members = np.array(masks)
        if len(set(factors)) == 1 and factors[0] is not None:
            rest = self.design.factors.drop(columns=factors[0]).to_numpy()
            alike = (rest[:, None] == rest).all(axis=2)
            members &= (members @ alike).all(axis=0)
        sides = [members[: len(group)].any(axis=0), members[len(group) :].any(axis=0)]
        if (sides[0] & sides[1]).any() or not sides[0].any():
            raise InputError(
                f"{self.place}: {listing(group)} cannot be compared with {listing(reference)}. "
                f"Name groups that are apart, from {listing(self.design.groups, 30)}."
            )
        return sides[0] / sides[0].sum() - sides[1] / max(sides[1].sum(), 1)

    def _members(self, name: str) -> tuple[np.ndarray, str | None]:
        """The groups that a name stands for, and the factor if it is a level of one."""
        groups = np.array(self.design.groups)
        known: list[tuple[str, np.ndarray, str | None]] = [(g, groups == g, None) for g in groups]
        for factor, levels in self.design.factors.items():
            for level in levels.unique():
                members = (levels == level).to_numpy()
                known += [(text, members, str(factor)) for text in (level, f"{factor} {level}")]
        matches = [item for item in known if item[0] == name]
        matches = matches or [item for item in known if _key(item[0]) == _key(name)]
        if len(matches) != 1:
            problem = f'"{name}" is ambiguous' if matches else f'there is no group "{name}"'
            valid = listing(dict.fromkeys(item[0] for item in known), 40)
            raise InputError(f"{self.place}: {problem}. Choose from {valid}.")
        return matches[0][1:]

    def _times(self, written: float | str) -> list[float]:
        labelled = "baseline" in map(column_key, self.study.time_labels.values())
        named = self.design.baseline or (self.study.times and not labelled)
        if column_key(written) == "baseline" and named:
            return list(self.design.start)
        return [find_time(self.study, written, self.place)]

    def _usual_times(self, groups: np.ndarray, since: list[float], gap: bool) -> list[float]:
        """The times that these groups share, after `since` or a randomised baseline."""
        if not self.design.is_time_course:
            return self.design.times
        times = LevelContrasts(self.design).course(groups)[1]["time"].to_numpy()
        if self.design.smooth and len(times):
            times = np.linspace(times[0], times[-1], _CURVE_POINTS)
        if gap and self.design.randomised and not since:
            since = list(self.design.start)
        if not len(times := times[times > max(since, default=-np.inf)]):
            later = "later " if since else ""
            raise InputError(f"{self.place}: the groups share no {later}time. Name one under time.")
        return list(times)

    def _mean(self, times: list[float]) -> np.ndarray:
        return self.design.basis_at(times).mean(axis=0)

    def _in_words(self, times: list[float]) -> str:
        words = joined(time_in_words(self.study, time) for time in times)
        return f"the mean of {words}" if len(times) > 1 else words


def _either(names: list[str]) -> str:
    words = joined(f'"{name}"' for name in names)
    return f"the mean of {words}" if len(names) > 1 else words


def _key(name: str) -> str | float:
    """What is left of a name when case, spaces and the way of writing a number are ignored."""
    number = pd.to_numeric(name, errors="coerce")
    return column_key(name) if np.isnan(number) else float(number)
