"""Whether a pathway's members change, in one direction or in both."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.csgraph import minimum_spanning_tree

from metabkit.core.errors import InputError
from metabkit.inference.covariance import fill_gaps, residualize
from metabkit.inference.engine import Evidence
from metabkit.inference.fdr import cauchy
from metabkit.pathways.collection import Pathways

METHOD = (
    "A pathway was tested by its members' standardized mean and by the sum of their squared "
    "z-scores, allowing for their correlation."
)
KEYS = ["question", "group", "reference"]
COLUMNS = ["pathway", *KEYS, "members", "direction", "p", "q", "factor"]

_COMPANIONS = 300  # features tested beside the means, for the prior and the latent factors
_SIGN_OF_CHANGE = 0.05  # the p that a pathway needs without its strongest member
_ONE_WAY = 0.6  # four fifths of the squared t on one side, less the fifth on the other
_LARGEST_T = 6


def member_tables(
    pathways: Pathways | None, features: pd.Index
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The measured members of each pathway that has two, and the reactions that join them."""
    if pathways is not None and not isinstance(pathways, Pathways):
        raise InputError(
            f"pathways must be a Pathways value, not {type(pathways).__name__}. Make one with "
            "metabkit.load_pathways(study_file) or metabkit.pathways.Pathways.from_sets(sets)."
        )
    members: list[tuple[str, str]] = []
    reactions: list[tuple[str, str, str, int]] = []
    for pathway in (*pathways.items, *pathways.unlinked) if pathways else ():
        measured = np.flatnonzero(features.get_indexer(list(pathway.features)) >= 0)
        if len(measured) < 2:
            continue
        names = [pathway.features[i] for i in measured]
        members += [(pathway.name, name) for name in names]
        steps = np.triu(np.nan_to_num(pathway.distances[np.ix_(measured, measured)], posinf=0), 1)
        if (steps == 1).sum() < len(measured) * (len(measured) - 1) // 2:  # or it is a plain set
            # Direct reactions, and as few longer paths as join the rest.
            drawn = np.argwhere((steps == 1) | (minimum_spanning_tree(steps).toarray() > 0))
            reactions += [(pathway.name, names[i], names[j], int(steps[i, j])) for i, j in drawn]
    return (
        pd.DataFrame(members, columns=["pathway", "feature"]),
        pd.DataFrame(reactions, columns=["pathway", "feature", "neighbour", "steps"]),
    )


@dataclass(frozen=True, eq=False)
class Membership:
    """Which features are in which pathways."""

    names: pd.Index
    matrix: sparse.csr_array  # features × pathways

    @classmethod
    def of(cls, members: pd.DataFrame, features: pd.Index) -> Self:
        """From a table of ``pathway`` and ``feature``."""
        codes, names = pd.factorize(members["pathway"])
        cells = np.ones(len(codes)), (features.get_indexer(members["feature"]), codes)
        return cls(names, sparse.csr_array(cells, shape=(len(features), len(names))))

    def p(self, of_features: np.ndarray, evidence: Evidence | None) -> np.ndarray:
        """Each pathway's p, given the features' p-values and what those were read from.

        The members' mean is tested as one more feature, and finds those that move together however
        little. The sum of their evidence finds those that move apart. A pathway must not rest on
        one member: if the others give no sign of a change without the strongest, their p stands.
        """
        p = np.full(len(self.names), np.nan)
        if evidence is None:
            return p
        matrix = sparse.csc_array(self.matrix[np.flatnonzero(evidence.tested)])
        if not len(enough := np.flatnonzero(matrix.sum(axis=0) > 1)):
            return p
        matrix = matrix[:, enough]
        squares = special.ndtri(np.maximum(of_features[evidence.tested], 1e-300) / 2) ** 2
        strongest = sparse.csc_array(matrix * (1 + squares[:, None])).argmax(axis=0)
        cells = np.ones(len(enough)), (strongest, np.arange(len(enough)))
        others = matrix - sparse.csc_array(cells, shape=matrix.shape)
        both = sparse.csc_array(sparse.hstack([matrix, others]))
        both.eliminate_zeros()

        values = evidence.engine.values
        companions = values[:, :: -(-values.shape[1] // _COMPANIONS)]
        means = replace(
            evidence.engine, values=np.hstack([member_means(evidence, both), companions])
        )
        together = np.nan_to_num(means.test(evidence.hypothesis).p[: both.shape[1]], nan=1)
        apart = _sum_p(np.minimum(squares, _LARGEST_T**2), evidence, both)
        whole, rest = np.split(cauchy(np.array([together, apart])), 2)
        p[enough] = np.where(rest > _SIGN_OF_CHANGE, np.maximum(whole, rest), whole)
        return p

    def directions(self, t: np.ndarray) -> np.ndarray:
        """``up``, ``down`` or ``both``, from features × times of t.

        It is the direction at the pathway's clearest time, if the members' own extremes agree.
        """
        if not t.shape[1]:
            return np.full(len(self.names), None)
        t = np.nan_to_num(t)
        extreme = np.take_along_axis(t, np.abs(t).argmax(axis=1)[:, None], axis=1)
        t = np.hstack([extreme, t]).clip(-_LARGEST_T, _LARGEST_T)
        total = self.matrix.T @ t**2
        balance = self.matrix.T @ (t * np.abs(t)) / np.maximum(total, 1e-300)
        clearest = balance[np.arange(len(total)), 1 + total[:, 1:].argmax(axis=1)]
        agreed = (np.abs(clearest) >= _ONE_WAY) & (
            np.sign(clearest) * balance[:, 0] >= _ONE_WAY / 2
        )
        ways = np.where(agreed, np.where(clearest > 0, "up", "down"), "both").astype(object)
        ways[total[:, 0] == 0] = None
        return ways


def member_means(evidence: Evidence, sets: sparse.csc_array) -> np.ndarray:
    """Samples × sets of tested features: their mean, weighted by 1 / SD under the null."""
    hypothesis = evidence.hypothesis
    model = evidence.model
    used = np.flatnonzero(sets.sum(axis=1))
    values = evidence.engine.values[:, np.flatnonzero(evidence.tested)[used]]
    unit = model.data.unit[used]
    rows = hypothesis.rows
    values = (values - np.nanmean(values[rows], axis=0)) / unit
    seen = model.data.seen[:, used]
    values[rows] = fill_gaps(np.nan_to_num(values[rows]), seen, hypothesis.held, model.whiten)
    spread = np.linalg.norm(residualize(model.data.under_null[:, used], model.null_span), axis=0)
    weights = seen.mean(axis=0) / spread
    total = (weights / unit) @ sets[used]
    return (np.nan_to_num(values) * weights) @ sets[used] / np.where(total, total, 1)


def _sum_p(squares: np.ndarray, evidence: Evidence, sets: sparse.csc_array) -> np.ndarray:
    """Each set's p for the sum of its members' squared z, from a χ² with the same three moments.

    The moments are those of equally correlated members, at the root of their mean squared
    correlation beyond chance.
    """
    residuals = evidence.model.residuals
    residuals = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-150)
    members = (residuals[:, columns] for columns in np.split(sets.indices, sets.indptr[1:-1]))
    grams = (z.T @ z if z.shape[1] < len(z) else z @ z.T for z in members)
    size = np.diff(sets.indptr)
    pairs = np.maximum(size * (size - 1), 1)
    squared = (np.array([(gram**2).sum() for gram in grams]) - size) / pairs
    chance = 1 / max(evidence.model.subject_df.sum(), 2)
    correlation = np.sqrt(np.clip((squared - chance) / (1 - chance), 0, 1))
    second, third = (
        (1 + (size - 1) * correlation) ** power + (size - 1) * (1 - correlation) ** power
        for power in (2, 3)
    )
    df = second**3 / third**2
    return special.chdtrc(df, np.maximum((squares @ sets - size) * second / third + df, 0))
