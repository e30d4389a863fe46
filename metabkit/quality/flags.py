"""Which samples deserve a second look, and why."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from metabkit.core.study import Study
from metabkit.core.wording import count, listing
from metabkit.quality import measures
from metabkit.quality.settings import Settings
from metabkit.quality.swaps import SubjectDistances

KINDS = {
    "sparse": "nearly empty",
    "duplicate": "duplicate",
    "outlier": "outlier",
    "swap": "possible swap",
}
FEWEST_SAMPLES = 5  # with fewer, none can be called unusual
OUTLIER_DISTANCE = 2  # times the typical sample's
_FEWEST_SHARED = 5  # values that two copies must have in common
_COPY_DISTANCE = 0.01  # in SDs of the features; repeated injections differ by far more
_BLOCK = 1000

Flag = tuple[str, str, str, str]  # sample, flag, reason, resembles


@dataclass(frozen=True)
class SampleFlags:
    """`samples` has a row per sample. `subjects` is None if no swap could be looked for."""

    samples: pd.DataFrame
    subjects: SubjectDistances | None


def flag_samples(study: Study, settings: Settings) -> SampleFlags:
    """Flag the samples. Pooled QCs are judged among themselves. A sample keeps its first flag."""
    values, logged = measures.comparable_values(study)
    cells = measures.cell_codes(study)
    table = pd.DataFrame({"detected": values.count(axis=1), "level": np.nan, "distance": np.nan})
    flags: list[Flag] = []
    outliers: list[Flag] = []
    for _, part in values.groupby(study.is_qc):
        sparse = list(_sparse(table.loc[part.index, "detected"], cells, settings))
        flags += sparse
        table.loc[part.index, "level"] = measures.sample_levels(part)
        part = part.drop(index=[flag[0] for flag in sparse])
        profiles = measures.standardized_profiles(part)
        distance = profiles.abs().mean(axis=1)
        distance /= distance.dropna().median() or np.nan
        table.loc[part.index, "distance"] = distance
        if len(part) >= FEWEST_SAMPLES:
            outliers += _odd_levels(part, table.loc[part.index, "level"], cells, logged, settings)
            outliers += _odd_profiles(profiles, distance, cells, settings)
    flags += [*_copies(values.drop(index=[flag[0] for flag in flags])), *outliers]

    sound = values[~study.is_qc].drop(index=[flag[0] for flag in flags], errors="ignore")
    subjects = SubjectDistances(study, measures.standardized_profiles(sound))
    table["subject_ratio"] = np.nan
    if subjects.comparable:
        compared = subjects.compare(settings.swap_ratio)
        table["subject_ratio"] = compared["ratio"]
        for sample, other, ratio, _ in compared[compared["swap"]].itertuples():
            subject = study.samples.at[sample, "subject"]
            reason = f'It is {ratio:.2f} times as far from its own subject, "{subject}", as from '
            flags.append((sample, "swap", f'{reason}"{other}".', other))

    named = pd.DataFrame(flags, columns=["sample", "flag", "reason", "resembles"])
    named = named.drop_duplicates("sample").set_index("sample").reindex(values.index, fill_value="")
    samples = named.join(table).rename_axis("sample").reset_index()
    return SampleFlags(samples, subjects if subjects.comparable else None)


@lru_cache(maxsize=1)  # a panel asks again at each move of a threshold
def flagged_caution(study: Study, settings: Settings | None) -> list[str]:
    """For the other analyses' readers: a caution, if flagged samples are among those analysed."""
    samples = flag_samples(study, Settings.resolve(settings, {})).samples
    flagged = samples[(samples["flag"] != "") & ~study.is_qc.to_numpy()]
    # A sample with no value at all is a missed visit, which sways no result.
    flagged = flagged[flagged["detected"] > 0]
    if flagged.empty:
        return []
    where = "The quality report" if settings else "With quality: {} in the study file, a report"
    return [
        f"The first look at the data flags {count(len(flagged), 'sample')} that this analysis "
        f"includes: {by_kind(flagged)}. {where} gives the reasons. To leave a sample "
        "out, name it under exclude in the study file."
    ]


def by_kind(flagged: pd.DataFrame) -> str:
    """``"S1", "S7" (outlier); "S3" (possible swap)``."""
    names = {words: flagged["sample"][flagged["flag"] == kind] for kind, words in KINDS.items()}
    return "; ".join(f"{listing(ids, 6)} ({words})" for words, ids in names.items() if len(ids))


def _peers(sample: str, among: pd.Index, cells: pd.Series) -> pd.Index:
    """The others of a sample's group and time, or else all others.

    What a sample shares with them is an effect of the design, and no fault of its own.
    """
    others = among.drop(sample)
    alike = others[cells[others] == cells[sample]]
    return alike if len(alike) >= 2 else others


def _sparse(detected: pd.Series, cells: pd.Series, settings: Settings) -> Iterator[Flag]:
    typical = detected[detected > 0].median() if detected.any() else 0
    for sample, number in detected[
        (detected < settings.sparse_share * typical) | (detected == 0)
    ].items():
        peers = detected[_peers(sample, detected.index, cells)]
        if number == 0 or number < settings.sparse_share * peers.median():
            reason = f"It has {count(number, 'value')}, where a typical sample has {typical:,.0f}."
            yield sample, "sparse", reason, ""


def _odd_levels(
    values: pd.DataFrame, level: pd.Series, cells: pd.Series, logged: bool, settings: Settings
) -> Iterator[Flag]:
    level = level - level.median()
    # Without logarithms, a typical feature's spread stands for a doubling.
    unit = 1 if logged else values.std().median()
    least = unit * np.log2(settings.outlier_fold)
    limit = max(settings.outlier_sds * measures.robust_sd(level), least)
    for sample, offset in level[level.abs() > limit].items():
        if abs(offset - level[_peers(sample, level.index, cells)].median()) > max(limit / 2, least):
            size = (
                f"{2 ** abs(offset):,.{int(abs(offset) < 3)}f} times"
                if logged
                else f"{abs(offset):.3g}"
            )
            side = "higher" if offset > 0 else "lower"
            reason = f"Its values are about {size} {side} than a typical sample's."
            yield sample, "outlier", reason, ""


def _odd_profiles(
    profiles: pd.DataFrame, distance: pd.Series, cells: pd.Series, settings: Settings
) -> Iterator[Flag]:
    spread = measures.robust_sd(np.log(distance[distance > 0]))
    limit = max(np.exp(settings.outlier_sds * spread), OUTLIER_DISTANCE)
    for sample, far in distance[distance > limit].items():
        peers = profiles.loc[_peers(sample, profiles.index, cells)].dropna(axis=1, how="all")
        from_peers = (profiles.loc[sample] - peers.median()).abs().mean()
        if far * from_peers / profiles.loc[sample].abs().mean() > OUTLIER_DISTANCE:
            reason = f"Its pattern is {far:.1f} times as far from the average as is typical."
            yield sample, "outlier", reason, ""


def _copies(values: pd.DataFrame) -> Iterator[Flag]:
    """Samples with the same values, but for rounding or a common factor. Both are named."""
    rest = values.sub(measures.sample_levels(values), axis=0)
    rest = ((rest - rest.mean()) / rest.std().where(rest.std() > 1e-9)).to_numpy()
    fewest = (
        max(_FEWEST_SHARED, int(np.median(np.isfinite(rest).sum(axis=1))) // 2) if len(rest) else 0
    )
    for start in range(0, len(rest), _BLOCK):
        squares = measures.mean_squares(rest[start : start + _BLOCK], rest, fewest)
        np.fill_diagonal(squares[:, start:], np.nan)
        close = squares < _COPY_DISTANCE**2
        for row in np.flatnonzero(close.any(axis=1)):
            sample, other = values.index[[start + row, close[row].argmax()]]
            scaled = abs((values.loc[sample] - values.loc[other]).mean()) > 0.01
            factor = ", times a constant" if scaled else ""
            reason = f'Its values are those of "{other}"{factor}.'
            yield sample, "duplicate", reason, other
