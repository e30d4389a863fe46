"""Whether a pathway's members change, in one direction or in both, under permuted subjects."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.csgraph import minimum_spanning_tree

from metabkit.changes.ranking import KINDS
from metabkit.core.errors import InputError
from metabkit.inference.covariance import Covariance, Rotation
from metabkit.inference.engine import Evidence
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.hypotheses import Hypothesis
from metabkit.pathways.collection import Pathways

if TYPE_CHECKING:
    from metabkit.changes.result import Result

METHOD = (
    "A pathway was tested by its members' standardized mean and by the sum of their evidence, "
    "both under the same permutations."
)
KEYS = ["question", "group", "reference"]
COLUMNS = ["pathway", *KEYS, "members", "direction", "p", "q", "factor"]

_COMPANIONS = 300  # features tested beside the means, for the sample weights and latent factors
_EVIDENCE_RANGE = -4, 6  # of a log Bayes factor: less is noise, and more lets one member decide
_FEWEST_LABELLINGS = 6  # from which to estimate the spread of a sum
_PRIOR_LABELLINGS = 100  # the weight of the spread that the members' correlation predicts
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
        own = np.flatnonzero(features.get_indexer(list(pathway.features)) >= 0)
        if len(own) < 2:
            continue
        names = [pathway.features[i] for i in own]
        members += [(pathway.name, name) for name in names]
        steps = np.triu(np.nan_to_num(pathway.distances[np.ix_(own, own)], posinf=0), 1)
        if (steps == 1).sum() < len(own) * (len(own) - 1) // 2:  # or it is a plain set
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

    def p(self, evidence: Evidence | None) -> np.ndarray:
        """Each pathway's p, given the features' `evidence` under the hypothesis's labellings.

        A pathway must not rest on one member. If the others give no sign of a change without the
        strongest, their p stands.
        """
        p = np.full(len(self.names), np.nan)
        if evidence is None:
            return p
        tested, observed = evidence.tested, evidence.log_bayes_factors[0]
        matrix = sparse.csc_array(self.matrix * tested[:, None])
        matrix.eliminate_zeros()
        if not len(enough := np.flatnonzero(matrix.sum(axis=0) > 1)):
            return p
        matrix, real = matrix[:, enough], np.zeros(len(tested))
        real[tested] = observed - observed.min() + 1
        strongest = sparse.csc_array(matrix * real[:, None]).argmax(axis=0)
        cells = np.ones(len(enough)), (strongest, np.arange(len(enough)))
        both = sparse.hstack([matrix, matrix - sparse.csc_array(cells, shape=matrix.shape)])
        scores = _scores(evidence, sparse.csr_array(both))
        whole, rest = (evidence.hypothesis.p(half) for half in np.hsplit(scores, 2))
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


def ranked_pathways(result: "Result") -> pd.DataFrame:
    """A row per pathway found, with its kind and in the order of the list of features."""
    table, threshold = result.pathways.copy(), result.settings.q_threshold
    # As for a feature, a difference that was found is a response on less evidence.
    response = table["question"] == "response"
    gap = table["q"].shift(table["pathway"].nunique()).where(response)
    changing = benjamini_hochberg(table["p"].where(gap < threshold)) < threshold
    found = table.assign(q=table["q"].mask(changing, gap))[lambda rows: rows["q"] < threshold]
    kind = found["question"].replace({"difference": "constant gap", "time": "time only"})
    found = found.assign(kind=kind, rank=kind.map(KINDS.index), pooled=found["factor"].notna())
    found = found.sort_values(["rank", "pooled", "p"], kind="stable").drop_duplicates("pathway")

    own = member_tests(found, result.members, result.tests)
    own = own[own["q"] < threshold]
    early = own["feature"].isin(result.listed.loc[result.listed["differed_at_start"], "feature"])
    found["found_alone"] = found["pathway"].map(own["pathway"].value_counts()).fillna(0).astype(int)
    share = found["pathway"].map(early.groupby(own["pathway"]).mean())
    found["differed_at_start"] = (found["kind"] == "response") & (share > 0.5)
    found = found.sort_values(["rank", "differed_at_start", "p"], kind="stable", ignore_index=True)
    columns = ["direction", "members", "found_alone", "differed_at_start"]
    return found[["pathway", "kind", "q", *KEYS, *columns]]


def member_tests(rows: pd.DataFrame, members: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """The tests of these pathways' members, each pathway's in the comparison of its row."""
    keys = dict.fromkeys(["pathway", "feature", *KEYS], object)  # empty columns load as numbers
    own = rows[["pathway", *KEYS]].astype(object).merge(members.astype(object), on="pathway")
    tests = tests[tests["feature"].isin(own["feature"])]
    return own.merge(tests.astype({k: v for k, v in keys.items() if k in tests}))


def correlation_verdicts(rows: pd.DataFrame, icarh: pd.DataFrame, threshold: float) -> list[str]:
    """For each row, what iCARH's table of pathways says of the correlation of its members."""
    verdicts = []
    for row in rows.itertuples():
        own = icarh[icarh["pathway"] == row.pathway].dropna(subset="q")
        own = own[own["group"] == row.group] if (own["group"] == row.group).any() else own
        if own.empty:
            verdicts.append("not tested")
            continue
        best = own.loc[own["q"].idxmin()]
        change = (
            f"changed from {best['correlation_control']:.2f} to {best['correlation_group']:.2f} "
            f'in "{best["group"]}"'
        )
        verdict = change if best["q"] < threshold else "no change found"
        verdicts.append(f"{verdict} (q = {best['q']:.2g})")
    return verdicts


def member_means(
    values: np.ndarray, hypothesis: Hypothesis, matrix: sparse.csr_array
) -> np.ndarray:
    """Samples × pathways: the members' mean, weighted by 1 / SD. Neither sees the labels."""
    used = np.flatnonzero(matrix.sum(axis=1))
    own, seen, unit, rotation = _completed(values[:, used], hypothesis)
    squares = rotation.squares(own)[-1]  # within subjects, if they are repeated
    weights = np.where(squares > 1e-7, seen.mean(axis=0) / np.sqrt(squares), 0)
    total = (weights / unit) @ matrix[used]
    weighted = np.zeros((len(values), matrix.shape[1]))
    weighted[hypothesis.rows] = (own * weights) @ matrix[used] / np.where(total, total, 1)
    return weighted


def _completed(
    values: np.ndarray, hypothesis: Hypothesis
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Rotation]:
    """The tested rows, centred and without gaps; the cells seen; the divisors; the contrasts."""
    own = values[hypothesis.rows]
    seen = ~np.isnan(own)
    own = np.where(seen, own - np.nansum(own, axis=0) / np.maximum(seen.sum(axis=0), 1), 0)
    unit = np.abs(own).max(axis=0)
    unit[unit <= 1e-12 * np.abs(np.nan_to_num(values)).max(axis=0)] = np.inf
    covariance = Covariance.of(hypothesis)
    return covariance.completed(own / unit, seen), seen, unit, covariance.rotation


def _redundancy(values: np.ndarray, hypothesis: Hypothesis, matrix: sparse.csr_array) -> np.ndarray:
    """Each set's mean squared correlation, to which the variance of its mean evidence is tied."""
    used = np.flatnonzero(matrix.sum(axis=1))
    own, _, _, rotation = _completed(values[:, used], hypothesis)
    white = rotation.contrasts @ own * np.sqrt(rotation.weights[rotation.likeliest(own)]).T
    white /= np.maximum(np.linalg.norm(white, axis=0), 1e-150)
    sets, chance = sparse.csc_array(matrix[used]), 1 / max(len(white), 2)
    members = (white[:, own] for own in np.split(sets.indices, sets.indptr[1:-1]))
    grams = (z.T @ z if z.shape[1] < len(z) else z @ z.T for z in members)
    sizes = np.diff(sets.indptr)
    squared = np.array([(gram**2).sum() for gram in grams]) / sizes**2
    return np.maximum((squared - chance) / (1 - chance), 1 / sizes)


def _scores(of_features: Evidence, matrix: sparse.csr_array) -> np.ndarray:
    """Labellings × sets, on a scale where the null's tail is about exponential.

    The members' mean is tested as one more feature, and finds those that move together however
    little. The sum of their evidence finds those that move apart.
    """
    engine, hypothesis, tested, evidence = of_features
    sets, (least, most) = matrix.shape[1], _EVIDENCE_RANGE
    companions = engine.values[:, :: -(-engine.values.shape[1] // _COMPANIONS)]
    values = np.hstack([member_means(engine.values, hypothesis, matrix), companions])
    varies, together = replace(engine, values=values).evidence(hypothesis)
    scores = np.full((len(evidence), sets), float(least))
    scores[:, varies[:sets]] = together[:, : varies[:sets].sum()]
    if len(evidence) < _FEWEST_LABELLINGS:
        return scores
    sums = np.logaddexp(0, np.minimum(evidence, most) - least) @ matrix[np.flatnonzero(tested)]
    apart = _minus_log_p(np.log(sums), _redundancy(engine.values, hypothesis, matrix))
    return np.logaddexp(_aligned(scores), _aligned(apart))


def _minus_log_p(sums: np.ndarray, redundancy: np.ndarray) -> np.ndarray:
    """−log p of each labelling's sum among the others'.

    With few subjects the other labellings resemble the real one, so that an effect widens their
    spread. That is therefore drawn toward the spread which the members' correlation predicts.
    """
    count, centred = len(sums), sums - sums.mean(axis=0)
    own, df = centred**2 * count / (count - 1), count - 2 + _PRIOR_LABELLINGS
    predicted = redundancy * np.median(sums.var(axis=0, ddof=1) / redundancy)
    squares = (centred**2).sum(axis=0) - own + _PRIOR_LABELLINGS * predicted
    tail = stats.t.sf(np.sign(centred) * np.sqrt(own * df / np.maximum(squares, 1e-12)), df)
    return -np.log(np.maximum(tail, 1e-300))


def _aligned(scores: np.ndarray) -> np.ndarray:
    """Less the null's 95th percentile, so that two kinds of score have the same say."""
    return scores - np.quantile(scores[1:], 0.95)
