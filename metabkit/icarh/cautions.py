"""What should change the reader's mind about a fit. Plain facts go into its methods."""

import numpy as np
import pandas as pd

from metabkit.core.wording import listing
from metabkit.icarh.draws import unit_scale
from metabkit.icarh.specification import Specification

_MOST_NAMED = 4


def cautions(
    spec: Specification,
    treatment: pd.DataFrame,
    pathways: pd.DataFrame,
    dependence: pd.DataFrame,
    untested: dict[str, str],
    pathway_floor: np.ndarray,
) -> list[str]:
    """Most serious first. `pathway_floor` is the smallest possible p of each group."""
    sentences = []
    for why in dict.fromkeys(untested.values()):
        names = listing((name for name in untested if untested[name] == why), _MOST_NAMED)
        sentences.append(
            f"{names} could not be tested: {why}. Do not rely on the intervals of these effects."
        )
    return [
        *sentences,
        *_small_design(spec, pathways, pathway_floor),
        *_absent_values(spec, treatment),
        *_unsuitable_settings(spec, treatment, dependence),
    ]


def _small_design(
    spec: Specification,
    pathways: pd.DataFrame,
    pathway_floor: np.ndarray,
) -> list[str]:
    groups = np.array(spec.course.groups)
    level = spec.settings.q_threshold
    sentences = []
    if len(groups) > 1 and len(single := groups[np.bincount(spec.groups) == 1]):
        sentences.append(
            f"Only one subject stands for {listing(single, _MOST_NAMED)}. What sets such a group "
            "apart cannot be told from what sets that subject apart: its intervals lean on the "
            "prior of the variance between subjects, and its pathways are not tested."
        )
    tested = pathway_floor[~np.isnan(pathway_floor)]
    n_pathways = len(spec.network.blocks)
    needed = int(tested.min() * n_pathways * len(tested) / level) + 1 if len(tested) else 0
    if needed > 1 and not (pathways["q"] < level).any():
        outcome = (
            f"none can reach q < {level:g}"
            if tested.min() >= level
            else f"at least {needed} of the {n_pathways * len(tested):,} comparisons would have to "
            f"be that extreme for any to reach q < {level:g}"
        )
        sentences.append(f"A pathway's p cannot go below {tested.min():.2g} here, so {outcome}.")
    if spec.network.dropped and not spec.network.blocks:
        sentences.append("None of the pathways has enough connected members among the features.")
    return sentences


def _absent_values(spec: Specification, treatment: pd.DataFrame) -> list[str]:
    sentences = []
    lacking = treatment["q"].isna().to_numpy().reshape(len(spec.x.names), -1)
    lacking = lacking[:, ~lacking.all(axis=0)].any(axis=1)  # and not for want of a design
    if untested := list(np.array(spec.x.names)[lacking]):
        sentences.append(
            f"For {listing(untested, _MOST_NAMED)}, a group has no values to compare, or a term "
            "that normalization removed explains the whole difference. These effects have no q: "
            "do not rely on their intervals."
            if spec.course.removed.size
            else f"A group has no values to compare for {listing(untested, _MOST_NAMED)}. These "
            "effects have no q, and their intervals show only the prior."
        )
    undetected = np.zeros(len(spec.x.names), dtype=bool)
    for g in range(len(spec.course.groups)):
        censored, observed = (
            c[spec.groups == g].any(axis=(0, 1)) for c in (spec.censored, spec.observed)
        )
        undetected |= censored & ~observed
    if undetected.any():
        sentences.append(
            f"In at least one group, {listing(np.array(spec.x.names)[undetected], _MOST_NAMED)} "
            "never rose above the limit of detection. The data then only bound the difference: "
            "read the end of its interval that is nearer to zero, since the rest is the prior."
        )
    if not spec.censored.any() and (share := (~spec.observed[spec.visited]).mean()) > 0.05:
        sentences.append(
            f"{share:.0%} of the values in the samples are missing, and the model takes them to "
            "be missing at random. If they were too low to detect, effects are underestimated "
            "and imputed values are too high: write them as 0 and set zeros: censored."
        )
    return sentences


def _unsuitable_settings(
    spec: Specification, treatment: pd.DataFrame, dependence: pd.DataFrame
) -> list[str]:
    settings = spec.settings
    sentences = []
    # Data that had their say would leave the posterior far narrower than the prior.
    prior_sd = settings.treatment_prior.sd * np.repeat(
        unit_scale(spec, "alpha"), len(spec.treatment.effects)
    )
    kept = (treatment["sd"] / prior_sd)[treatment["q"].notna()]
    if len(kept) and kept.median() > 0.7:
        sentences.append(
            f"treatment_prior, with sd {settings.treatment_prior.sd:g}, outweighs the data: the "
            "treatment effects and their intervals mostly repeat it. Widen it, or remove it."
        )
    if not settings.standardize:
        centre, spread = (f(spec.x.values, axis=(0, 1)) for f in (np.nanmean, np.nanstd))
        prior = settings.intercept_prior
        if (abs(centre - prior.mean) > 2 * prior.sd).any() or (abs(np.log10(spread)) > 1).any():
            sentences.append(
                "The data were not standardized, and are far from the mean of 0 and standard "
                "deviation of 1 that the default priors assume. Set standardize: true."
            )
    if not settings.joint_bounds and len(spec.network.blocks) > 1:
        pressed = dependence["lower"] > 0.75 * dependence["upper_bound"]
        if pressed.groupby(dependence["pathway"]).all().any():
            sentences.append(
                "Some pathways press against the published upper bound of φ in every group, so "
                "their intervals cannot show a change in correlation. Set bounds: joint."
            )
    return sentences
