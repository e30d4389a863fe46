"""The model's terms as matrices, and the checks that a design can carry them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd
from scipy.linalg import orth

from metabkit.errors import InputError, count, listing
from metabkit.normalize.layout import Layout, pair_codes
from metabkit.normalize.settings import Settings
from metabkit.preprocessing.covariates import by_source, find_column, fold
from metabkit.study import Study

_PARTLY_ALIASED = 0.15  # shared variation, beyond chance, from which the reader is told
_MAX_CELLS = 600


@dataclass(frozen=True, eq=False)
class Term:
    """One term, over all samples. A QC may lack a value: zero in `columns`, -1 in `codes`."""

    name: str
    kind: Literal["slope", "levels", "random"]
    columns: np.ndarray  # samples × (one standardized column, or an indicator per level)
    known: np.ndarray
    removed: bool = True

    @property
    def codes(self) -> np.ndarray:
        """Each sample's level."""
        return np.where(self.known, self.columns.argmax(axis=1), -1)


@dataclass(frozen=True, eq=False)
class Design:
    """The model for the features of one data file."""

    layout: Layout
    features: np.ndarray  # their positions in the study
    fixed: list[Term]
    random: list[Term]  # of the model that normalizes
    tested: list[Term]  # of the model that tests: `random`, then any further subject terms
    notes: list[str]

    @cached_property
    def matrix(self) -> np.ndarray:
        """Study samples × (cells, then the columns of each fixed term)."""
        parts = [term.columns[self.layout.rows] for term in self.fixed]
        return np.hstack([self.layout.indicators, *parts])

    @property
    def removed(self) -> list[Term]:
        """The terms whose effects are subtracted."""
        return [term for term in (*self.fixed, *self.random) if term.removed]

    def codes(self, terms: list[Term]) -> list[np.ndarray]:
        """The study samples' levels of these terms."""
        return [term.codes[self.layout.rows] for term in terms]


def build(study: Study, settings: Settings) -> list[Design]:
    """A design for each set of features with its own covariates. Refuses what cannot be fitted."""
    layout = Layout.of(study)
    named = [fold(name) for name in (*settings.fixed, *settings.random)]
    for name in (*settings.fixed, *settings.random):
        if named.count(fold(name)) > 1:
            raise InputError(f'"{name}" is named twice under fixed and random. Keep one.')
    for name in settings.categorical:
        if fold(name) not in named:
            raise InputError(f'categorical: "{name}" is not a term. Add it under fixed too.')
    if len(layout.groups) * len(layout.times) > _MAX_CELLS:
        raise InputError(
            f"{count(len(layout.groups), 'group')} at {count(len(layout.times), 'time')} are too "
            "many to give each its own mean. Use the planned times of the visits."
        )
    return [_design(layout, *source, settings) for source in by_source(study)]


def _design(
    layout: Layout, table: pd.DataFrame, features: np.ndarray, settings: Settings
) -> Design:
    notes: list[str] = []
    fixed: list[Term] = []
    random: list[Term] = []
    labels = {fold(name) for name in settings.categorical}
    for role, names, terms in (
        ("fixed", settings.fixed, fixed),
        ("random", settings.random, random),
    ):
        for name in names:
            column = find_column(table, name, role)
            _refuse_blanks(column.iloc[layout.rows], name, role)
            if column.iloc[layout.rows].nunique() < 2:
                notes.append(f'"{name}" is the same in every study sample, so nothing was removed.')
            elif role == "random":
                terms.append(_factor(name, "random", column, layout))
            elif fold(name) in labels:
                terms.append(_factor(name, "levels", column, layout))
            else:
                terms.append(_fixed(name, column, layout, notes))

    own = _subject_terms(layout, len(table))
    for term in list(random):
        twin = next((t for t in own if _same_levels(t, term, layout)), None)
        if twin is not None and layout.is_time_course:
            random.remove(term)
            notes.append(
                f'"{term.name}" tells the subjects apart. The model has that term already, and '
                "differences between subjects stay in the normalized values."
            )
        elif twin is not None:
            own.remove(twin)
    notes += _check_aliasing(layout, fixed, random)
    # MetabR normalizes without a subject term. In a time course that would bias the batch effects.
    normalizing = [*random, *own] if layout.is_time_course else random
    return Design(layout, features, fixed, normalizing, [*random, *own], notes)


def _refuse_blanks(column: pd.Series, name: str, role: str) -> None:
    blank = column.isna() | column.isin([np.inf, -np.inf])
    if blank.any():
        raise InputError(
            f'{role}: "{name}" has no value for {listing(column.index[blank])}. Fill it in, or '
            "leave those samples out with keep. Only pooled QCs may lack one."
        )


def _fixed(name: str, column: pd.Series, layout: Layout, notes: list[str]) -> Term:
    if column.dtype.kind in "bM" or isinstance(column.dtype, pd.CategoricalDtype):
        return _factor(name, "levels", column, layout)
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    own = numbers.iloc[layout.rows]
    if own.isna().mean() >= 0.5:
        return _factor(name, "levels", column, layout)
    if own.isna().any():
        sample = own.index[own.isna()][0]
        raise InputError(
            f'fixed: "{name}" holds numbers, but "{column[sample]}" for sample "{sample}". Correct '
            f"it, or add categorical: [{name}] if these are labels."
        )
    distinct = np.unique(own)
    if 2 < len(distinct) <= len(own) / 3 and (np.diff(distinct) == 1).all():
        notes.append(
            f'"{name}" was fitted as a straight line. If its {len(distinct)} values are labels, '
            "such as batch numbers, list it under categorical or make it a random term."
        )
    scaled = ((numbers - own.mean()) / own.std()).to_numpy()
    known = np.isfinite(scaled)
    return Term(name, "slope", np.where(known, scaled, 0)[:, None], known)


def _factor(
    name: str, kind: Literal["levels", "random"], column: pd.Series, layout: Layout
) -> Term:
    levels = pd.Index(column.iloc[layout.rows].unique())
    if len(levels) == len(layout.rows):
        raise InputError(
            f'"{name}" differs in every sample, so its levels cannot be told from noise. A '
            "measured amount belongs under fixed, and not under random or categorical."
        )
    codes = levels.get_indexer(column)
    return Term(name, kind, (codes[:, None] == np.arange(len(levels))).astype(float), codes >= 0)


def _subject_terms(layout: Layout, samples: int) -> list[Term]:
    """Subject; its series in a crossover; its visit if replicated. Each if it adds something."""
    series = pair_codes(layout.cell // len(layout.times), layout.subject)
    terms, coarser = [], 0
    for name, codes in (("Subject", layout.subject), ("Series", series), ("Visit", layout.visit)):
        levels = codes.max() + 1
        if max(coarser, 1) < levels < len(codes):
            columns = np.zeros((samples, levels))
            columns[layout.rows, codes] = 1
            terms.append(Term(name, "random", columns, columns.sum(axis=1) > 0, removed=False))
        coarser = levels
    return terms


def _same_levels(one: Term, other: Term, layout: Layout) -> bool:
    together = pair_codes(one.codes[layout.rows], other.codes[layout.rows]).max() + 1
    return one.columns.shape[1] == other.columns.shape[1] == together


def _check_aliasing(layout: Layout, fixed: list[Term], random: list[Term]) -> list[str]:
    """Refuse terms that cannot be told from the design or each other; describe partial overlap."""
    notes, rows = [], layout.rows
    cells = centred_basis(layout.indicators)
    nuisance = cells[:, :0]
    for term in [*fixed, *random]:
        own = centred_basis(term.columns[rows])
        before, joint = nuisance, centred_basis(np.hstack([nuisance, own]))
        rank = centred_basis(np.hstack([cells, joint])).shape[1]
        if term.kind == "random":
            aliased = rank == cells.shape[1] + before.shape[1]
        else:
            aliased, nuisance = rank < cells.shape[1] + joint.shape[1], joint
        if joint.shape[1] == before.shape[1]:
            raise InputError(
                f'"{term.name}" says nothing that the fixed terms do not. Leave one of them out.'
            )
        if aliased:
            raise InputError(
                f'"{term.name}" is fully aliased with {layout.name}: its effect cannot be told '
                "from theirs, so removing it would remove what the study measures. Leave it out, "
                "and read the differences as due to either."
            )
        if not cells.shape[1]:
            continue
        shared = np.linalg.norm(cells.T @ own, 2) ** 2  # the first squared canonical correlation
        chance = max(cells.shape[1], own.shape[1]) / (len(rows) - 1)
        if shared > 1 - 1e-9:
            notes.append(
                f'"{term.name}" is partly aliased with {layout.name}: some differences can be seen '
                "only between its levels, never within one. The mixed-model tests allow for that "
                "if there are many levels; the Tukey tests and the normalized values do not."
            )
        elif shared - chance > _PARTLY_ALIASED * (1 - chance):
            notes.append(
                f'"{term.name}" is partly aliased with {layout.name}: they share up to '
                f"{shared:.0%} of their variation. The Tukey tests ignore that and find too much. "
                "The mixed-model tests allow for most of it, less well with few batches."
            )
    for one, other in combinations(random, 2):
        if _same_levels(one, other, layout):
            raise InputError(f'"{one.name}" and "{other.name}" split the samples alike. Keep one.')
    if (spent := 1 + cells.shape[1] + nuisance.shape[1]) >= len(rows):
        raise InputError(
            f"The model has {count(spent, 'mean or slope', 'means and slopes')} to estimate from "
            f"{count(len(rows), 'sample')}, which leaves nothing to measure noise by. It needs "
            f"several samples per {layout.name}, or fewer fixed terms."
        )
    return notes


def centred_basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the centred columns."""
    centred = columns - columns.mean(axis=0)
    return orth(centred, rcond=1e-7) if centred.any() else centred[:, :0]
