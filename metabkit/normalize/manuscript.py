"""The methods paragraph and its references."""

import pandas as pd

from metabkit.core.study import Study
from metabkit.core.wording import count, joined
from metabkit.inference import engine, fdr
from metabkit.inference.storey import MIN_TESTS
from metabkit.normalize.terms import ModelTerms, removed_terms

_CITED = {
    "Ernest et al.": "Ernest B, Gooding JR, Campagna SR, Saxton AM, Voy BH (2012). MetabR: an R "
    "script for linear model analysis of quantitative metabolomic data. BMC Research Notes 5:596.",
    "Kuznetsova et al.": "Kuznetsova A, Brockhoff PB, Christensen RHB (2017). lmerTest package: "
    "tests in linear mixed effects models. Journal of Statistical Software 82(13):1-26.",
    "Benjamini and Hochberg": fdr.REFERENCE,
    "Minka 2001": "Minka TP (2001). Expectation propagation for approximate Bayesian inference. "
    "Proceedings of the 17th Conference on Uncertainty in Artificial Intelligence, 362-369.",
    "Storey and Tibshirani": "Storey JD, Tibshirani R (2003). Statistical significance for "
    "genomewide studies. Proceedings of the National Academy of Sciences 100:9440-9445.",
    "probabilistic quotients": "Dieterle F, Ross A, Schlotterbeck G, Senn H (2006). Probabilistic "
    "quotient normalization as robust method to account for dilution of complex biological "
    "mixtures. Analytical Chemistry 78:4281-4290.",
}


def methods_paragraph(
    study: Study, models: list[ModelTerms], features: pd.DataFrame, pi0: list[float | None]
) -> str:
    """What was done, for a manuscript."""
    text = _fitting(study, models, features)
    if models[0].design.shape != (1, 1):
        text += _testing(study, models[0], pi0)
    checks = features[["p_shapiro", "p_levene"]]
    if checks.count().all():
        shares = (checks < 0.05).sum() / checks.count()
        text.append(
            f"At p < 0.05, the Shapiro-Wilk test rejected normality for {shares.iloc[0]:.0%} "
            f"of the features checked, and Levene's test equal spread for {shares.iloc[1]:.0%}."
        )
    return " ".join(text)


def references(study: Study, methods: str) -> list[str]:
    """The works that `methods` and the preprocessing steps cite."""
    text = " ".join([methods, *(step.summary for step in study.steps)])
    cited = [entry for cue, entry in _CITED.items() if cue in text]
    return cited + engine.REFERENCES * (engine.METHOD in methods)


def _fitting(study: Study, models: list[ModelTerms], features: pd.DataFrame) -> list[str]:
    model = models[0]
    design = models[0].design
    cells = [] if design.shape == (1, 1) else [design.name.replace(" and ", " × ")]
    fixed = joined([*cells, *(term.name for term in model.fixed)]) or "a mean"
    kind = f"a linear model with fixed effects of {fixed}"
    if random := joined(term.name for term in model.random):
        kind = (
            f"a linear mixed model with fixed effects of {fixed} and random intercepts for "
            f"{random}, by restricted maximum likelihood"
        )
    text = [f"Following MetabR (Ernest et al. 2012), each feature was fitted with {kind}."]
    if design.smooth:
        text.append(
            "Subjects had their own times, so each group's course was a natural cubic spline with "
            f"knots at {joined(map(study.time_label, design.times))}."
        )
    if study.destructive:
        text.append("No subject was sampled at two times.")
    if censored := int((features["censored"] > 0).sum()):
        text.append(
            f"In {count(censored, 'feature')}, values below the limit of detection entered the "
            "likelihood as censored, by expectation propagation (Minka 2001)."
        )
    if len(models) > 1:
        text.append("Each data file's features were fitted with that file's own covariates.")
    if terms := removed_terms(models):
        text.append(f"Normalized values are the data less the estimated effects of {terms}.")
        if study.is_qc.any():
            text.append("Pooled QCs were left out of the fit and corrected with its estimates.")
    return text


def _testing(study: Study, model: ModelTerms, pi0: list[float | None]) -> list[str]:
    design = model.design
    extra = joined(term.name.lower() for term in model.tested[len(model.random) :])
    added = f", with random intercepts for {extra} added," if extra else ""
    text = [
        f"Effects were tested in that model{added} "
        "by t and type III F tests with Satterthwaite's degrees of freedom (Kuznetsova et al. "
        "2017). The findings rest on a second test, which held any removed terms equal.",
        engine.METHOD,
        "These p-values, or the first where no permutation was possible, were adjusted for the "
        "false discovery rate (Benjamini and Hochberg 1995).",
    ]
    if study.factors:
        text.append(
            f"The groups were the combinations of {joined(study.factors)}, and each factor's "
            "effect was averaged evenly over the others."
        )
    if len(design.groups) > 1:
        each = " at each knot" if design.smooth else " at each time" * design.is_time_course
        text.append(
            f"Pairs of groups were compared{each}; their q-value is "
            "the largest of those over all comparisons, within the comparison and over features."
        )
    text.append("Sizes are the model's estimates, with 95% intervals that are not adjusted.")
    if pi0:
        text.append(
            "MetabR's ratios of arithmetic means and its Tukey-Kramer tests of the subjects' "
            "normalized values are also given, with q-values per comparison (Storey and "
            f"Tibshirani 2003){_pi0(pi0)}."
        )
    return text


def _pi0(pi0: list[float | None]) -> str:
    known = [value for value in pi0 if value is not None]
    parts = []
    if known:
        span = " to ".join(dict.fromkeys(f"{value:.2f}" for value in (min(known), max(known))))
        parts.append(f"the share of true nulls, π0, was estimated at {span}")
    if len(known) < len(pi0):
        where = f" in {count(len(pi0) - len(known), 'comparison')}" if known else ""
        parts.append(
            f"π0 was set to 1{where}, for lack of {MIN_TESTS} tests or of a positive estimate"
        )
    return "".join(f"; {part}" for part in parts)
