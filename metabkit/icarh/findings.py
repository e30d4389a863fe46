"""The result in words: findings, a methods paragraph and its references."""

import numpy as np
import pandas as pd

from metabkit.core.wording import agreeing, count, listing, span
from metabkit.icarh.associations import FEWEST_SUBJECTS
from metabkit.icarh.prior import model_priors
from metabkit.icarh.result import rank
from metabkit.icarh.shrinkage import resolved_tau
from metabkit.icarh.specification import Specification
from metabkit.inference import engine, fdr
from metabkit.inference.confounders import methods_sentence

REFERENCES = [
    "Jendoubi T, Ebbels TMD (2020). Integrative analysis of time course metabolic data and "
    "biomarker discovery. BMC Bioinformatics 21:11.",
    fdr.REFERENCE,
    *engine.REFERENCES,
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, "
    "and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis "
    "16:667–718.",
]
_MOST_GROUPS = 4  # with more, groups without findings share a sentence


def findings(
    spec: Specification, treatment: pd.DataFrame, associations: pd.DataFrame, pathways: pd.DataFrame
) -> list[str]:
    """Treatment effects, pathways and associations, in that order."""
    return (
        _treatment(spec, treatment) + _pathways(spec, pathways) + _associations(spec, associations)
    )


def _at(spec: Specification) -> str:
    return f"q < {spec.settings.q_threshold:g}"


def _associations(spec: Specification, table: pd.DataFrame) -> list[str]:
    if table.empty:
        return []
    if table["q"].isna().all():
        return [f"Omic associations were not tested: that needs {FEWEST_SUBJECTS} subjects."]
    found = rank(table[table["q"] < spec.settings.q_threshold])
    pairs = f"{count(len(table), 'pair')} of a feature and an omic variable"
    if found.empty:
        return [f"None of the {pairs} is shown to be associated at {_at(spec)}."]
    named = "; ".join(
        f'"{row.feature}" {"rises" if row.mean > 0 else "falls"} with "{row.omic}"'
        for row in found.head(3).itertuples()
    )
    verb = "is" if len(found) == 1 else "are"
    return [f"{len(found):,} of {pairs} {verb} associated at {_at(spec)}. Clearest: {named}."]


def _treatment(spec: Specification, table: pd.DataFrame) -> list[str]:
    if table.empty:
        return ["The study has one group and no dose, so no treatment effect was estimated."]
    total = count(len(spec.x.names), "feature")
    control = spec.course.groups[0]
    given = ", allowing for the second omic" if spec.y.names else ""
    when = " at some time" if "time" in table else ""
    sentences = []
    without = []
    for group, rows in table.groupby("group", sort=False):
        found = rank(rows[rows["q"] < spec.settings.q_threshold]).drop_duplicates("feature")
        if rows["q"].isna().all():
            sentences.append(f'The effect of "{group}" could not be tested.')
            continue
        if found.empty:
            without.append(group)
            continue
        size = len(found)
        up = (found["lower"] > 0).sum()
        down = (found["upper"] < 0).sum()
        if spec.treatment.by_dose:
            what = f"{agreeing(size, 'changes', 'change')} with the dose"
            how = f"{up:,} up and {down:,} down"
        else:
            what = f'{agreeing(size, "differs", "differ")} between "{group}" and "{control}"'
            how = f'{up:,} higher and {down:,} lower in "{group}"'
        if unclear := size - up - down:
            how += f", and {unclear:,} whose 95% interval leaves the direction open"
        sentences.append(
            f"{size:,} of {total} {what}{when} at {_at(spec)}{given}: {how}. Strongest evidence: "
            f"{listing(found['feature'].head(5))}."
        )
    if without and spec.treatment.by_dose:
        sentences.append(f"None of the {total} is shown to change with the dose at {_at(spec)}.")
    elif without:
        others = listing(without, _MOST_GROUPS)
        sentences.append(
            f'None of the {total} is shown to differ from "{control}" at {_at(spec)} in {others}.'
        )
    return sentences


def _pathways(spec: Specification, table: pd.DataFrame) -> list[str]:
    if not spec.network.blocks:
        return ["No pathways were fitted, so features were treated as independent of each other."]
    if table["q"].isna().all():
        return [
            "Pathways were not tested: that needs two groups with two subjects each at one time."
        ]
    total = count(len(spec.network.blocks), "pathway")
    control = spec.course.groups[0]
    found = rank(table[table["q"] < spec.settings.q_threshold])
    if found.empty:
        return [
            f"In none of the {total} is the correlation among the members shown to differ between "
            f"groups at {_at(spec)}. This says nothing about their levels."
        ]
    sentences = []
    for group, rows in found.groupby("group", sort=False):
        named = "; ".join(
            f'"{row.pathway}", from {row.correlation_control:.2f} to {row.correlation_group:.2f}'
            for row in rows.head(4).itertuples()
        )
        rest = f"; and {len(rows) - 4} more" if len(rows) > 4 else ""
        sentences.append(
            f"In {len(rows)} of {total} the correlation among the members differs between "
            f'"{control}" and "{group}" at {_at(spec)}: {named}{rest}. This is a change in how the '
            "members vary together, not in their levels."
        )
    return sentences


def methods(spec: Specification, sweeps: np.ndarray, pathway_floor: np.ndarray) -> str:
    """A paragraph for a manuscript, given each feature's `sweeps` and a pathway's smallest p."""
    settings = spec.settings
    network = spec.network
    terms = ["an intercept"]
    if spec.baseline.shape[2] > 1:
        terms.append("a time course common to all groups")
    if not spec.treatment.effects.empty:
        term = "a slope on the dose" if spec.treatment.by_dose else "an effect of each group"
        if settings.treatment_by_time:
            term += " at each time"
        if spec.treatment.departures.size:
            term += f" (a mean over visits, varying with prior sd {spec.treatment.variation:g})"
        start = settings.treatment_start
        terms.append(term if start is None else f"{term} from time {start:g} on")
    if spec.subject_effects:
        terms.append("a random subject effect")
    if spec.arm_effects:
        terms[-1] += " and a random effect of each arm"
    if spec.y.names:
        terms.append(
            f"{count(len(spec.y.names), 'omic variable')} under a horseshoe-type prior "
            f"(τ = {resolved_tau(settings):.3g})"
        )
    temporal = "a latent AR(1) term" if settings.temporal == "latent" else "AR(1) residuals"
    temporal = temporal if spec.temporal else "residuals independent between samples"
    noise = "one noise variance for all" if settings.shared_noise else "its own noise variance"
    features = count(
        len(spec.x.names), "standardized feature" if settings.standardize else "feature"
    )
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
        for name, prior in model_priors(spec).items()
    )
    sampler = "blocked Gibbs sampling" if settings.engine == "gibbs" else "NUTS (PyMC and nutpie)"
    length = span(f"{sweeps.min():,}", f"{sweeps.max():,}") + " iterations"
    if sweeps.max() > settings.draws:
        length += f", thinned to {settings.draws:,}"
    if spec.censored.any():
        sentences.append(
            f"Values below the limit of detection ({spec.censored[spec.visited].mean():.0%}) were "
            "left-censored: they were drawn within the model, below their limits."
        )
    sentences.append(f"Other priors were: {priors}.")
    if not (spec.observed | spec.censored).all():
        sentences.append("Missing values were drawn within the model.")
    sentences += [
        f"The posterior was explored by {sampler} in {count(settings.chains, 'chain')} of "
        f"{length}, after up to {settings.warmup:,} of warm-up, and checked by "
        "R-hat and bulk effective sample size (Vehtari et al. 2021) as in ArviZ.",
    ]
    if not spec.treatment.effects.empty:
        held = ", with the second omic held equal" if spec.y.names else ""
        sentences += [
            f"Treatment effects were tested apart from the posterior{held}.",
            engine.METHOD,
        ]
        sentences += methods_sentence(spec.study, "The tests of treatment effects")
    if not np.isnan(pathway_floor).all():
        unit = "within each subject" if spec.crossover else "between subjects"
        if spec.course.destructive:
            unit += " of one time"
        sentences.append(
            f"Pathway differences were tested by permuting group labels {unit} over score "
            f"statistics, which allows no p below {np.nanmax(pathway_floor):.2g}."
        )
    if not spec.treatment.effects.empty:
        sentences.append(
            "The false discovery rate was controlled after Benjamini and Hochberg (1995)."
        )
    if spec.y.names:
        sentences.append(
            "q of an omic association is the Benjamini-Hochberg q of a t-test with a jackknife "
            "variance over subjects, or its two-sided posterior tail probability if that is larger."
        )
    return " ".join(sentences + spec.notes)
