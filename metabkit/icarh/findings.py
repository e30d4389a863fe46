"""The result in words: findings, warnings, a methods paragraph and its references."""

import numpy as np
import pandas as pd

from metabkit.confounders import methods_sentence
from metabkit.errors import count, listing
from metabkit.icarh.associations import FEWEST_SUBJECTS
from metabkit.icarh.design import Design
from metabkit.icarh.prior import design_priors
from metabkit.icarh.result import rank
from metabkit.icarh.shrinkage import resolved_tau
from metabkit.icarh.tables import LEVEL
from metabkit.inference import fdr

REFERENCES = [
    "Jendoubi T, Ebbels TMD (2020). Integrative analysis of time course metabolic data and "
    "biomarker discovery. BMC Bioinformatics 21:11.",
    fdr.REFERENCE,
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, "
    "and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis "
    "16:667–718.",
]
_AT = f"q < {LEVEL:g}"
_MOST_GROUPS = 4  # with more, groups without findings share a sentence


def findings(
    design: Design, treatment: pd.DataFrame, associations: pd.DataFrame, pathways: pd.DataFrame
) -> list[str]:
    """Treatment effects, pathways and associations, in that order."""
    return _treatment(design, treatment) + _pathways(design, pathways) + _associations(associations)


def _associations(table: pd.DataFrame) -> list[str]:
    if table.empty:
        return []
    if table["q"].isna().all():
        return [f"Omic associations were not tested: that needs {FEWEST_SUBJECTS} subjects."]
    found = rank(table[table["q"] < LEVEL])
    pairs = f"{count(len(table), 'pair')} of a feature and an omic variable"
    if found.empty:
        return [f"None of the {pairs} is shown to be associated at {_AT}."]
    named = "; ".join(
        f'"{row.feature}" {"rises" if row.mean > 0 else "falls"} with "{row.omic}"'
        for row in found.head(3).itertuples()
    )
    verb = "is" if len(found) == 1 else "are"
    return [f"{len(found):,} of {pairs} {verb} associated at {_AT}. Clearest: {named}."]


def _treatment(design: Design, table: pd.DataFrame) -> list[str]:
    if table.empty:
        return ["The study has one group and no dose, so no treatment effect was estimated."]
    total, control = count(len(design.x.names), "feature"), design.course.groups[0]
    given = ", allowing for the second omic" * bool(design.y.names)
    when = " at some time" * ("time" in table)
    sentences, without = [], []
    for group, rows in table.groupby("group", sort=False):
        found = rank(rows[rows["q"] < LEVEL]).drop_duplicates("feature")
        if found.empty:
            without.append(group)
            continue
        size, up = len(found), int((found["mean"] > 0).sum())
        if design.treatment.by_dose:
            what, how = (
                f"change{'s' * (size == 1)} with the dose",
                f"{up:,} up and {size - up:,} down",
            )
        else:
            what = f'differ{"s" * (size == 1)} between "{group}" and "{control}"'
            how = f'{up:,} higher and {size - up:,} lower in "{group}"'
        sentences.append(
            f"{size:,} of {total} {what}{when} at {_AT}{given}: {how}. Strongest evidence: "
            f"{listing(found['feature'].head(5))}."
        )
    if without and design.treatment.by_dose:
        sentences.append(f"None of the {total} is shown to change with the dose at {_AT}.")
    elif without:
        others = listing(without, _MOST_GROUPS)
        sentences.append(
            f'None of the {total} is shown to differ from "{control}" at {_AT} in {others}.'
        )
    return sentences


def _pathways(design: Design, table: pd.DataFrame) -> list[str]:
    if not design.network.blocks:
        return ["No pathways were fitted, so features were treated as independent of each other."]
    if table["q"].isna().all():
        return ["Pathways were not tested: that needs two groups of at least two subjects."]
    total, control = count(len(design.network.blocks), "pathway"), design.course.groups[0]
    found = rank(table[table["q"] < LEVEL])
    if found.empty:
        return [
            f"In none of the {total} is the correlation among the members shown to differ between "
            f"groups at {_AT}. This says nothing about their levels."
        ]
    sentences = []
    for group, rows in found.groupby("group", sort=False):
        named = "; ".join(
            f'"{row.pathway}", from {row.correlation_control:.2f} to {row.correlation_group:.2f}'
            for row in rows.head(4).itertuples()
        )
        rest = f"; and {len(rows) - 4} more" * (len(rows) > 4)
        sentences.append(
            f"In {len(rows)} of {total} the correlation among the members differs between "
            f'"{control}" and "{group}" at {_AT}: {named}{rest}. This is a change in how the '
            "members vary together, not in their levels."
        )
    return sentences


def warnings(
    design: Design,
    treatment: pd.DataFrame,
    dependence: pd.DataFrame,
    treatment_floor: np.ndarray,
    pathway_floor: np.ndarray,
) -> list[str]:
    """What qualifies the findings, most serious first. The floors are the smallest possible p."""
    groups, sentences = np.array(design.course.groups), []
    if len(groups) > 1 and len(single := groups[np.bincount(design.groups) == 1]):
        sentences.append(
            f"Only one subject stands for {listing(single, _MOST_GROUPS)}. What sets such a group "
            "apart cannot be told from what sets that subject apart: its intervals lean on the "
            "prior of the variance between subjects, and its pathways are not tested."
        )
    sentences += _floors(design, treatment_floor, pathway_floor)
    if untested := list(treatment.loc[treatment["q"].isna(), "feature"].unique()):
        sentences.append(
            f"For {listing(untested, 4)}, a group has no values to compare, or a term that "
            "normalization removed explains the whole difference. These effects have no q: do "
            "not rely on their intervals."
            if design.course.removed.size
            else f"A group has no values to compare for {listing(untested, 4)}. These effects have "
            "no q, and their intervals show only the prior."
        )
    if not design.settings.standardize:
        centre, spread = (f(design.x.values, axis=(0, 1)) for f in (np.nanmean, np.nanstd))
        prior = design.settings.intercept_prior
        if (abs(centre - prior.mean) > 2 * prior.sd).any() or (abs(np.log10(spread)) > 1).any():
            sentences.append(
                "The data were not standardized, and are far from the mean of 0 and standard "
                "deviation of 1 that the default priors assume. Set standardize: true."
            )
    if not design.settings.joint_bounds and len(design.network.blocks) > 1:
        pressed = dependence["lower"] > 0.75 * dependence["upper_bound"]
        if pressed.groupby(dependence["pathway"]).all().any():
            sentences.append(
                "Some pathways press against the published upper bound of φ in every group, so "
                "their intervals cannot show a change in correlation. Set bounds: joint."
            )
    absent = ~design.observed[design.visited]
    if absent.mean() > 0.05:
        sentences.append(
            f"{absent.mean():.0%} of the values in the samples are missing, and the model takes "
            "them to be missing at random. If they were too low to detect, effects are "
            "underestimated and imputed values are too high."
        )
    if design.network.dropped and not design.network.blocks:
        sentences.append("None of the pathways has enough connected members among the features.")
    return sentences + design.notes


def _floors(design: Design, treatment_floor: np.ndarray, pathway_floor: np.ndarray) -> list[str]:
    """Say so where the design cannot give a small p."""
    sentences = []
    if len(treatment_floor) and (floor := treatment_floor.max()) > LEVEL / 10:
        text = f"The design is small: a treatment effect's p cannot go below {floor:.2g}"
        text += " in the smallest comparison" * bool(treatment_floor.min() < floor)
        if floor >= LEVEL:
            text += (
                f", so it cannot reach {_AT}, however large it is. The intervals still show what "
                "the model makes of the data, but the design cannot confirm them"
            )
        sentences.append(f"{text}.")
    tested, n_pathways = pathway_floor[~np.isnan(pathway_floor)], len(design.network.blocks)
    if len(tested) and (needed := int(tested.min() * n_pathways * len(tested) / LEVEL) + 1) > 1:
        outcome = (
            f"none can reach {_AT}"
            if tested.min() >= LEVEL
            else f"at least {needed} of the {n_pathways * len(tested):,} comparisons would have to "
            f"be that extreme for any to reach {_AT}"
        )
        sentences.append(f"A pathway's p cannot go below {tested.min():.2g} here, so {outcome}.")
    return sentences


def methods(design: Design, sweeps: int) -> str:
    """A paragraph for a manuscript."""
    settings, network = design.settings, design.network
    terms = ["an intercept", *["a time course common to all groups"] * settings.has_time_effects]
    if not design.treatment.effects.empty:
        term = "a slope on the dose" if design.treatment.by_dose else "an effect of each group"
        term += " at each time" * settings.treatment_by_time
        if design.treatment.variation:
            term += f" (a mean over visits, varying with prior sd {design.treatment.variation:g})"
        start = settings.treatment_start
        terms.append(term if start is None else f"{term} from time {start:g} on")
    terms.append(
        "a random subject effect" + " and a random effect of each arm" * int(design.crossover)
    )
    if design.y.names:
        terms.append(
            f"{count(len(design.y.names), 'omic variable')} under a horseshoe-type prior "
            f"(τ = {resolved_tau(settings):.3g})"
        )
    temporal = "a latent AR(1) term" if settings.temporal == "latent" else "AR(1) residuals"
    noise = "one noise variance for all" if settings.shared_noise else "its own noise variance"
    features = count(len(design.x.names), "standardized " * settings.standardize + "feature")
    sentences = [
        "The iCARH model (Jendoubi and Ebbels 2020), as implemented in metabkit, was fitted to "
        f"{features}. Each had {', '.join(terms)}, and {temporal} with {noise}."
    ]
    if network.blocks:
        bounds = "positive definiteness" if settings.joint_bounds else "the published limits"
        prior = "Beta(½, ½)" if settings.pathway_prior == "beta" else "uniform"
        sentences.append(
            f"A conditional autoregression linked {count(len(network.mapped), 'feature')} in "
            f"{count(len(network.blocks), 'pathway')}, with a dependence parameter per pathway "
            f"and group under a {prior} prior bounded by {bounds}."
        )
    priors = "; ".join(
        f"{name.removesuffix('_prior').replace('_', ' ')} {prior}"
        for name, prior in design_priors(design).items()
    )
    sampler = "blocked Gibbs sampling" if settings.engine == "gibbs" else "NUTS (PyMC and nutpie)"
    thinned = f", thinned to {settings.draws:,}" * (sweeps > settings.draws)
    sentences += [
        f"Other priors were: {priors}.",
        *["Missing values were drawn within the model."] * int(not design.observed.all()),
        f"The posterior was explored by {sampler} in {count(settings.chains, 'chain')} of "
        f"{sweeps:,} iterations{thinned}, after {settings.warmup:,} of warm-up, and checked by "
        "R-hat and bulk effective sample size (Vehtari et al. 2021).",
    ]
    if not design.treatment.effects.empty:
        tested = "Treatment effects" + " and pathway differences" * bool(network.blocks)
        unit = "within each subject" if design.crossover else "between subjects"
        sentences.append(
            f"{tested} were tested by permuting treatment labels {unit} (up to "
            f"{settings.permutations:,} times) over score statistics, with the false discovery "
            "rate controlled after Benjamini and Hochberg (1995); for treatment effects, the "
            "permutation distributions of all features were pooled."
        )
        sentences += methods_sentence(design.study, "The tests of treatment effects")
    if design.y.names:
        sentences.append(
            "q of an omic association is the Benjamini-Hochberg q of a t-test with a jackknife "
            "variance over subjects, or its two-sided posterior tail probability if that is larger."
        )
    return " ".join(sentences)
