"""Whether the error of a correction can pass for a difference between groups or times."""

import numpy as np

from metabkit.core.wording import listing
from metabkit.inference.confounders import centred_basis
from metabkit.inference.design import Design
from metabkit.normalize.terms import ModelTerms, Term

MAX_INFLATION = 1.1  # of a variance, at which a test at 5% rejects about 6%


def caution(models: list[ModelTerms]) -> str:
    """A sentence for the reports of later analyses, or nothing if the terms are evenly spread."""
    names: list[str] = []
    uneven: set[str] = set()
    for model in models:
        design = model.design
        terms = model.removed
        for what, contrasts in (("groups", _of_groups(design)), ("times", _of_times(design))):
            if terms and len(contrasts) and _inflation(design, terms, contrasts) > MAX_INFLATION:
                alone = [t for t in terms if _inflation(design, [t], contrasts) > MAX_INFLATION]
                names += [term.name for term in alone or terms]
                uneven.add(what)
    if not names:
        return ""
    nested = any(model.aliased for model in models)
    between = " To find such a difference, read q_mixed in normalize's report." if nested else ""
    return (
        f"Normalization removed {listing(dict.fromkeys(names))}, which the "
        f"{' and '.join(sorted(uneven))} do not share evenly. The q-values of differences in level "
        "and the sizes in the list of changes allow for that, so they miss a difference that such "
        "a term could explain. Charts of the normalized values, iCARH's estimates and DPPCA's "
        "curves do not allow for it, and can overstate one."
    ) + between


def _of_groups(design: Design) -> np.ndarray:
    """Contrasts × cells: each pair of groups, at each time and over all times."""
    group, reference = design.comparisons
    identity = np.eye(design.cells.shape[1])
    at_times = identity[group] - identity[reference]
    pair = group // len(design.times) * len(design.groups) + reference // len(design.times)
    return np.vstack([at_times, (pair == np.unique(pair)[:, None]) @ at_times])


def _of_times(design: Design) -> np.ndarray:
    """Contrasts × cells: each time against the mean of all, within the groups sampled then."""
    sampled = np.isin(np.arange(design.cells.shape[1]), design.cell).reshape(design.shape)
    mean = sampled / np.maximum(sampled.sum(axis=1, keepdims=True), 1)
    contrasts = sampled.T[..., None] * (np.eye(len(design.times))[:, None] - mean)
    contrasts = contrasts.reshape(len(design.times), -1)
    return contrasts[contrasts.any(axis=1)]


def _inflation(design: Design, terms: list[Term], contrasts: np.ndarray) -> float:
    """The largest factor by which estimating `terms` raises the variance of one of `contrasts`.

    Random terms count as fixed, which they resemble when their effects are large.
    """
    cells = design.cells
    identity = np.eye(design.cells.shape[1])
    columns = np.hstack([term.columns[design.rows] for term in terms])
    shared = cells.T @ centred_basis(columns)
    plain = cells.T @ cells + 1e-8 * identity  # the ridge stands in for empty or aliased cells
    before, after = (
        np.vecdot(contrasts, np.linalg.solve(information, contrasts.T).T)
        for information in (plain, plain - shared @ shared.T)
    )
    return float((after / before).max())
