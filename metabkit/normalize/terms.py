"""The model's terms as matrices, and the checks that a study can carry them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from metabkit.core.columns import by_source, column_key, find_column
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.core.wording import count, joined, listing
from metabkit.inference.confounders import centred_basis
from metabkit.inference.design import Design, pair_codes
from metabkit.normalize.settings import Settings

_PARTLY_ALIASED = 0.15  # shared variation, beyond chance, from which the reader is told
_WHOLLY = 1 - 1e-9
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
class ModelTerms:
    """The model for the features of one data file."""

    design: Design
    samples: int  # QCs included
    features: np.ndarray  # their positions in the study
    fixed: list[Term]
    random: list[Term]  # of the model that normalizes
    tested: list[Term]  # of the model that tests: `random`, then any further subject terms
    cautions: list[str]

    @cached_property
    def matrix(self) -> np.ndarray:
        """Study samples × (cells, then the columns of each fixed term)."""
        parts = [term.columns[self.design.rows] for term in self.fixed]
        return np.hstack([self.design.cells, *parts])

    @property
    def removed(self) -> list[Term]:
        """The terms whose effects are subtracted."""
        return [term for term in (*self.fixed, *self.random) if term.removed]

    @cached_property
    def aliased(self) -> list[Term]:
        """The removed random terms between whose levels alone some difference of cells shows."""
        cells = centred_basis(self.design.cells)
        rows = self.design.rows
        return [
            term
            for term in self.random
            if term.removed and _shared(cells, centred_basis(term.columns[rows])) > _WHOLLY
        ]

    @property
    def df_between(self) -> float:
        """The degrees of freedom that the levels of an aliased term leave to such a difference."""
        rank = np.linalg.matrix_rank
        rows = self.design.rows
        ranks = [rank(np.hstack([self.matrix, term.columns[rows]])) for term in self.aliased]
        return float(min(ranks, default=np.inf) - rank(self.matrix))

    def testable(self) -> list[Design]:
        """The designs in which to test, the best first. Each holds the removed terms equal.

        Cages that hold one group each cannot be held equal. In a second design they are the
        subjects, and their animals the replicates.
        """
        design = self.design
        subject = self.design.subject
        designs = [replace(design, removed=self._held(self.removed))]
        cages = [
            term
            for term in self.aliased
            if pair_codes(term.codes[design.rows], subject).max() == subject.max()
        ]
        if cages:
            members = np.hstack([term.columns[design.rows] for term in cages])
            units = connected_components(members @ members.T)[1]
            held = self._held([term for term in self.removed if term not in cages])
            designs.append(replace(design, subject=units, removed=held))
        return designs

    def _held(self, terms: list[Term]) -> np.ndarray:
        """Study samples × columns that span these terms, and any removed earlier.

        A random term that only names the subjects is left to the tests' own subject terms.
        """
        rows = self.design.rows
        subject = self.design.subject
        parts = [
            term.columns[rows]
            for term in terms
            if term.kind != "random" or not _same_levels(term.codes[rows], subject)
        ]
        return centred_basis(np.hstack([self.design.removed, *parts])) * np.sqrt(len(rows))

    def codes(self, terms: list[Term]) -> list[np.ndarray]:
        """The study samples' levels of these terms."""
        return [term.codes[self.design.rows] for term in terms]


def build_terms(study: Study, settings: Settings) -> list[ModelTerms]:
    """A model for each set of features with its own covariates. Refuses what cannot be fitted."""
    design = Design.of(study, "Normalization")
    named = [column_key(name) for name in (*settings.fixed, *settings.random)]
    for name in (*settings.fixed, *settings.random):
        if named.count(column_key(name)) > 1:
            raise InputError(f'"{name}" is named twice under fixed and random. Keep one.')
    for name in settings.categorical:
        if column_key(name) not in named:
            raise InputError(f'categorical: "{name}" is not a term. Add it under fixed too.')
    if len(design.groups) * len(design.times) > _MAX_CELLS:
        raise InputError(
            f"{count(len(design.groups), 'group')} at {count(len(design.times), 'time')} are too "
            "many to give each its own mean. Use the planned times of the visits."
        )
    return [_model(design, *source, settings) for source in by_source(study)]


def rebuild_terms(study: Study, settings: Settings) -> list[ModelTerms]:
    """The models of a finished result, whose random terms were accepted as labels."""
    labels = [*settings.categorical, *settings.random]
    return build_terms(study, settings.model_copy(update={"categorical": labels}))


def removed_terms(models: list[ModelTerms]) -> str:
    """The terms whose effects are removed, as a phrase; empty if there are none."""
    return joined(dict.fromkeys(term.name for model in models for term in model.removed))


def _model(
    design: Design, table: pd.DataFrame, features: np.ndarray, settings: Settings
) -> ModelTerms:
    cautions: list[str] = []
    fixed: list[Term] = []
    random: list[Term] = []
    labels = {column_key(name) for name in settings.categorical}
    for role, names, terms in (
        ("fixed", settings.fixed, fixed),
        ("random", settings.random, random),
    ):
        for name in names:
            column = find_column(table, name, role)
            _refuse_blanks(column.iloc[design.rows], name, role)
            if column.iloc[design.rows].nunique() < 2:
                cautions.append(
                    f'"{name}" is the same in every study sample, so nothing was removed.'
                )
            elif role == "random":
                if column_key(name) not in labels:
                    _refuse_amounts(name, column.iloc[design.rows], design)
                terms.append(_factor(name, "random", column, design))
            elif column_key(name) in labels:
                terms.append(_factor(name, "levels", column, design))
            else:
                terms.append(_fixed(name, column, design, cautions))

    of_subjects = _subject_terms(design, len(table))
    rows = design.rows
    for term in list(random):
        same = next((t for t in of_subjects if _same_levels(t.codes[rows], term.codes[rows])), None)
        if same is not None and design.is_time_course:
            random.remove(term)  # the model has it already, and keeps it in the normalized values
        elif same is not None:
            of_subjects.remove(same)
    cautions += _check_aliasing(design, fixed, random)
    # MetabR normalizes without a subject term. In a time course that would bias the batch effects.
    normalizing = [*random, *of_subjects] if design.is_time_course else random
    return ModelTerms(
        design, len(table), features, fixed, normalizing, [*random, *of_subjects], cautions
    )


def _refuse_blanks(column: pd.Series, name: str, role: str) -> None:
    blank = column.isna() | column.isin([np.inf, -np.inf])
    if blank.any():
        raise InputError(
            f'{role}: "{name}" has no value for {listing(column.index[blank])}. Fill it in, or '
            "leave those samples out with keep. Only pooled QCs may lack one."
        )


def _refuse_amounts(name: str, column: pd.Series, design: Design) -> None:
    """Refuse numbers that nearly all differ between samples or, with decimals, subjects."""
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if column.dtype.kind in "bM" or np.isnan(numbers).any():
        return
    codes = np.unique(numbers, return_inverse=True)[1]
    counts = np.bincount(codes)
    subjects = design.subject.max() + 1
    by_subject = pair_codes(codes, design.subject).max() + 1 == subjects
    if (numbers % 1).any() and by_subject and subjects < len(codes):
        amount = len(counts) > max(subjects / 2, 4)
        unit = "subject"
    else:
        names_subjects = by_subject and len(counts) == subjects < len(codes)
        amount = (counts == 1).sum() > len(codes) / 2 and not names_subjects
        unit = "sample"
    if amount and len(counts) < len(codes):
        raise InputError(
            f'"{name}" differs in nearly every {unit} ({len(counts)} values), so its levels cannot '
            "be told from noise. A measured amount belongs under fixed, and not under random. If "
            f"the numbers are labels, add categorical: [{name}]."
        )


def _fixed(name: str, column: pd.Series, design: Design, cautions: list[str]) -> Term:
    if column.dtype.kind in "bM" or isinstance(column.dtype, pd.CategoricalDtype):
        return _factor(name, "levels", column, design)
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    studied = numbers.iloc[design.rows]
    if studied.isna().mean() >= 0.5:
        return _factor(name, "levels", column, design)
    if studied.isna().any():
        sample = studied.index[studied.isna()][0]
        raise InputError(
            f'fixed: "{name}" holds numbers, but "{column[sample]}" for sample "{sample}". Correct '
            f"it, or add categorical: [{name}] if these are labels."
        )
    distinct = np.unique(studied)
    if 2 < len(distinct) <= len(studied) / 3 and (np.diff(distinct) == 1).all():
        cautions.append(
            f'"{name}" was fitted as a straight line. If its {len(distinct)} values are labels, '
            "such as batch numbers, list it under categorical or make it a random term."
        )
    scaled = ((numbers - studied.mean()) / studied.std()).to_numpy()
    known = np.isfinite(scaled)
    return Term(name, "slope", np.where(known, scaled, 0)[:, None], known)


def _factor(
    name: str, kind: Literal["levels", "random"], column: pd.Series, design: Design
) -> Term:
    levels = pd.Index(column.iloc[design.rows].unique())
    if len(levels) == len(design.rows):
        raise InputError(
            f'"{name}" differs in every sample, so its levels cannot be told from noise. A '
            "measured amount belongs under fixed, and not under random or categorical."
        )
    codes = levels.get_indexer(column)
    return Term(name, kind, (codes[:, None] == np.arange(len(levels))).astype(float), codes >= 0)


def _subject_terms(design: Design, samples: int) -> list[Term]:
    terms = []
    for name, codes in design.random.items():
        columns = np.zeros((samples, codes.max() + 1))
        columns[design.rows, codes] = 1
        terms.append(
            Term(name.capitalize(), "random", columns, columns.sum(axis=1) > 0, removed=False)
        )
    return terms


def _same_levels(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(one.max() == other.max() == pair_codes(one, other).max())


def _shared(one: np.ndarray, other: np.ndarray) -> float:
    """The first squared canonical correlation of two orthonormal bases."""
    return float(np.linalg.norm(one.T @ other, 2) ** 2) if one.size and other.size else 0


def _check_aliasing(design: Design, fixed: list[Term], random: list[Term]) -> list[str]:
    """Refuse terms that cannot be told from the design or each other; describe partial overlap."""
    cautions = []
    rows = design.rows
    cells = centred_basis(design.cells)
    nuisance = cells[:, :0]
    for term in [*fixed, *random]:
        basis = centred_basis(term.columns[rows])
        before = nuisance
        joint = centred_basis(np.hstack([nuisance, basis]))
        rank = centred_basis(np.hstack([cells, joint])).shape[1]
        if term.kind == "random":
            aliased = rank == cells.shape[1] + before.shape[1]
        else:
            aliased = rank < cells.shape[1] + joint.shape[1]
            nuisance = joint
        if joint.shape[1] == before.shape[1]:
            raise InputError(
                f'"{term.name}" says nothing that the fixed terms do not. Leave one of them out.'
            )
        if aliased:
            raise InputError(
                f'"{term.name}" is fully aliased with {design.name}: its effect cannot be told '
                "from theirs, so removing it would remove what the study measures. Leave it out, "
                "and read the differences as due to either."
            )
        if not cells.shape[1]:
            continue
        shared = _shared(cells, basis)
        chance = max(cells.shape[1], basis.shape[1]) / (len(rows) - 1)
        if shared > _WHOLLY:
            cautions.append(
                f'"{term.name}" is partly aliased with {design.name}: some differences can be seen '
                "only between its levels, never within one. q_mixed allows for that, and finds "
                "little if there are few levels. The Tukey tests and the normalized values do not."
            )
        elif shared - chance > _PARTLY_ALIASED * (1 - chance):
            cautions.append(
                f'"{term.name}" is partly aliased with {design.name}: they share up to '
                f"{shared:.0%} of their variation. The Tukey tests ignore that and find too much. "
                "The mixed-model tests allow for most of it, less well with few batches."
            )
    for one, other in combinations(random, 2):
        if _same_levels(one.codes[rows], other.codes[rows]):
            raise InputError(f'"{one.name}" and "{other.name}" split the samples alike. Keep one.')
    if (spent := 1 + cells.shape[1] + nuisance.shape[1]) >= len(rows):
        raise InputError(
            f"The model has {count(spent, 'mean or slope', 'means and slopes')} to estimate from "
            f"{count(len(rows), 'sample')}, which leaves nothing to measure noise by. It needs "
            f"several samples per {design.name}, or fewer fixed terms."
        )
    return cautions
