"""A fit in words: findings, warnings and the methods paragraph."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from metabkit.core.timecourse import TimeCourse
from metabkit.core.wording import agreeing, count, listing, span
from metabkit.dppca import predictive
from metabkit.dppca.draws import Draws
from metabkit.dppca.panels import components_above_noise
from metabkit.dppca.persistence import MOVED, PERSISTENT
from metabkit.dppca.result import Result
from metabkit.inference import engine, fdr
from metabkit.inference.confounders import methods_sentence
from metabkit.sampling.convergence import verdict

REFERENCES = [
    "Nyamundanda G, Gormley IC, Brennan L (2014). A dynamic probabilistic principal components "
    "model for the analysis of longitudinal metabolomics data. Journal of the Royal Statistical "
    "Society, Series C 63, 763–782.",
    *engine.REFERENCES,
    fdr.REFERENCE,
    "Gavish M, Donoho DL (2014). The optimal hard threshold for singular values is 4/√3. IEEE "
    "Transactions on Information Theory 60, 5040–5053.",
]
_LEAST_AGREEMENT = 0.5  # a cosine: 60 degrees
_NAMED = 4


def with_findings(
    result: Result,
    course: TimeCourse,
    draws: Sequence[Draws],
    cautions: Sequence[str],
    untested: Mapping[str, Mapping[str, str]],
) -> Result:
    """The result with its sentences filled in. `untested` has reasons, by table and group."""
    findings = [
        *_trends(result, course, untested["trends"]),
        *_comparisons(result, course, untested["comparisons"]),
    ]
    return dataclasses.replace(
        result,
        findings=[*findings, _components(result), _persistence(result, course)],
        warnings=[*result.study.cautions, *_warnings(result, course, draws), *cautions],
        methods=_methods(result, course, draws),
    )


def _rate(result: Result) -> str:
    return f"a {100 * result.q_threshold:g}% false discovery rate"


def _found(result: Result, tests: pd.DataFrame, group: str) -> pd.DataFrame:
    return tests[(tests["group"] == group) & (tests["q"] < result.q_threshold)]


def _trends(result: Result, course: TimeCourse, untested: Mapping[str, str]) -> Iterator[str]:
    for group in course.groups:
        tested = result.trends[result.trends["group"] == group]
        found = _found(result, result.trends, group)
        where = f'In "{group}", ' if len(course.groups) > 1 else "In this study, "
        if untested[group]:
            yield f"{where}change over time cannot be tested, because {untested[group]}."
        elif found.empty:
            yield f"{where}no feature is shown to change over time at {_rate(result)}."
        else:
            leading = found.loc[found["influential"], "feature"]
            names = listing(leading if len(leading) else found["feature"], _NAMED)
            total = count(int(tested["influential"].sum()), "influential feature")
            among = f"{len(leading)} of the {total}" if len(leading) else f"none of the {total}"
            yield (
                f"{where}{len(found):,} of {count(len(tested), 'feature')} "
                f"{agreeing(len(found), 'changes', 'change')} over time at {_rate(result)}, "
                f"including {among}{': ' if len(leading) else '. The clearest: '}{names}."
            )


def _comparisons(result: Result, course: TimeCourse, untested: Mapping[str, str]) -> Iterator[str]:
    for group in course.groups[1:]:
        found = _found(result, result.comparisons, group).sort_values("p")["feature"]
        pair = f'a different course in "{group}" than in "{course.groups[0]}"'
        if untested[group]:
            yield f"The design cannot show whether features follow {pair}: {untested[group]}."
        elif found.empty:
            yield f"No feature is shown to follow {pair} at {_rate(result)}."
        else:
            verb = agreeing(len(found), "follows", "follow")
            names = listing(found, _NAMED)
            yield f"{count(len(found), 'feature')} {verb} {pair} at {_rate(result)}: {names}."


def _span(shares: pd.Series) -> str:
    return span(f"{shares.min():.0%}", f"{shares.max():.0%}")


def _components(result: Result) -> str:
    q = result.settings.components
    table = result.spectrum
    shares = table[table["component"] <= q].groupby("time")["share"].sum()
    above = components_above_noise(table)
    return (
        f"The {'component carries' if q == 1 else f'{q} components carry'} {_span(shares)} of the "
        f"variation at each time. At a typical time, {count(above, 'component')} "
        f"{agreeing(above, 'stands', 'stand')} above the noise."
    )


def _persistence(result: Result, course: TimeCourse) -> str:
    table = result.persistence

    def described(rows: pd.DataFrame) -> str:
        text = "; ".join(
            f'{row["parameter"]} in "{row["fit"]}", {row["mean"]:.2f} '
            f"({row['lower']:.2f} to {row['upper']:.2f})"
            for row in rows.head(_NAMED).to_dict("records")
        )
        return text + (f"; and {len(rows) - _NAMED} more" if len(rows) > _NAMED else "")

    persistent, moved = (table[table["evidence"] == kind] for kind in (PERSISTENT, MOVED))
    if len(persistent):
        return (
            f"Variance carries over from one time to the next, with persistence for "
            f"{described(persistent)}. This concerns the spread of samples, not their levels."
        )
    opening = "Persistence gives no evidence of a time effect"
    if len(moved):
        return (
            f"{opening}. The data moved {len(moved)} of {len(table)} estimates away from the "
            "prior, but do not rule out low persistence for any."
        )
    return (
        f"{opening}: with {count(len(course.times), 'time point')} its estimates mostly repeat "
        f"the prior (overlap {_span(table['prior_overlap'])})."
    )


def _warnings(result: Result, course: TimeCourse, draws: Sequence[Draws]) -> Iterator[str]:
    settings = result.settings
    label = result.study.time_label
    converged, sentence = verdict(result.diagnostics)
    if not converged:
        yield sentence
    if divergences := sum(fit.divergences for fit in draws):
        yield (
            f"NUTS diverged in {count(divergences, 'draw')}, so it may have missed part of the "
            "posterior. Compare with engine: gibbs."
        )
    above = components_above_noise(result.spectrum)
    if above < settings.components:
        yield (
            f"From PC{above + 1} on, components do not stand above the noise at most times. Read "
            "little into their scores and loadings."
        )
    drawn = result.alignment[result.alignment["component"] <= 2]
    if len(apart := drawn[drawn["agreement"] < _LEAST_AGREEMENT]):
        places = " and ".join(
            f"PC{component} at time {listing(map(label, rows['time']), 6)}"
            for component, rows in apart.groupby("component")
        )
        first = settings.align == "first"
        yield (
            f"Other features drive {places} than {'at the first time' if first else 'overall'}, "
            "so the direction of trajectories along that axis means little there."
            + (" The setting align: pooled may give steadier axes." if first else "")
        )
    if len(poor := result.covariance[result.covariance["p"] < 0.025]):
        yield (
            f"The model reproduces the observed covariances poorly at {len(poor)} of "
            f"{len(result.covariance)} fitted times. More components or another scale may help. "
            "The tests of change over time do not depend on this."
        )
    steps = np.diff(course.times)
    if (result.persistence["evidence"] == PERSISTENT).any() and steps.max() > 1.5 * steps.min():
        yield "Times are unevenly spaced, and persistence counts every gap as one step."


def _untested(result: Result) -> str:
    """The features without a test in a group where others have one."""
    blank = result.trends["p"].isna()
    blank &= ~blank.groupby(result.trends["group"]).transform("all")
    if not len(names := result.trends.loc[blank, "feature"].unique()):
        return ""
    return (
        f"{count(len(names), 'feature')} could not be tested for change in every group, for lack "
        f"of values that vary over time: {listing(names, _NAMED)}. "
    )


def _methods(result: Result, course: TimeCourse, draws: Sequence[Draws]) -> str:
    s = result.settings
    centre = {"once": "once, on their mean over all times", "time": "at each time"}[s.center]
    scale = {"none": "not scaled", "pareto": "Pareto-scaled", "unit": "scaled to unit variance"}
    fitted = ", to all groups together and to each alone" if len(draws) > 1 else ""
    sampler = "an exact Markov chain sampler with overrelaxed Gibbs updates"
    if s.engine == "nuts":
        sampler = "NUTS (PyMC and nutpie)"
    sweeps = [fit.sweeps for fit in draws]
    length = span(f"{min(sweeps):,}", f"{max(sweeps):,}")
    reference = {"first": "the first time", "pooled": "all times pooled"}[s.align]
    adjusted = "".join(f"{text} " for text in methods_sentence(result.study, "These tests"))
    facts = "".join(f"{note} " for note in course.notes)
    if censored := int(np.isfinite(course.limits).sum()):
        facts += (
            f"Values below the limit of detection ({censored:,}) were drawn below their limits "
            "during sampling, and the means for centring allowed for them. "
        )
    subset = len(course.features) > predictive.MOST_FEATURES
    return (
        f"Dynamic probabilistic PCA (Nyamundanda et al. 2014) with "
        f"{count(s.components, 'component')} was fitted with metabkit to "
        f"{count(len(course.features), 'feature')} at {len(course.times)} times{fitted}. Features "
        f"were centred {centre}, and {scale[s.scale]}. Missing values and visits were integrated "
        f"out. {facts}"
        f"Priors were Normal(mean=0, sd={s.loading_sd:g}) for loadings, {s.persistence_prior} "
        f"for persistence, {s.innovation_prior} for innovation variances, and {s.noise_mean_prior} "
        f"and {s.score_mean_prior} for the mean log variances of noise and scores, relative to the "
        f"data's average variance. The posterior was sampled by {sampler}: "
        f"{count(s.chains, 'chain')} of {length} iterations after warm-up, of which {s.draws:,} "
        f"each were kept (seed {result.seed}). {verdict(result.diagnostics)[1]} Each draw was "
        "rotated to the maximum-likelihood PPCA of its time, and for trajectories to the loadings "
        f"of {reference}. Features with one of the {s.influential} largest absolute PC1 loadings "
        "at any time were called influential. Trends are Bayesian random-intercept polynomials of "
        f"degree up to {min(s.max_degree, len(course.times) - 1)} ({s.subject_prior} prior on the "
        "ratio of subject to residual standard deviation), reduced while the highest term's 95% "
        "interval included zero. Change over time, and any difference between groups in it, was "
        f"tested in every feature, whatever its shape. {engine.METHOD} "
        f"{engine.SHAPES_METHOD} {_untested(result)}"
        f"{adjusted}False discovery rates (Benjamini and Hochberg 1995) are "
        "over all features and groups. Components above the noise were counted by the threshold of "
        "Gavish and Donoho (2014). Fit was checked by comparing observed with replicated "
        f"covariances{f' of {predictive.MOST_FEATURES} random features' if subset else ''}."
    )
