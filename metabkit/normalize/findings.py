"""The result in words: findings, warnings, a methods paragraph and its references."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.core.study import Study
from metabkit.core.wording import count, joined, listing, span, time_in_words, unsigned_size
from metabkit.inference import engine, fdr
from metabkit.inference.design import Design
from metabkit.inference.storey import MIN_TESTS
from metabkit.normalize.anova import GROUP, INTERACTION, TIME, Effect, effects_of
from metabkit.normalize.terms import ModelTerms, removed_terms

_MOST_PAIRS = 6
_EFFECTS = {
    INTERACTION: "The course over time differs between groups",
    GROUP: "Averaged over time, the groups differ",
    TIME: "The level changes over time",
}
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


@dataclass(frozen=True, eq=False)
class Findings:
    """Findings at a false discovery rate, and the warnings that qualify them."""

    study: Study
    before: np.ndarray
    models: list[ModelTerms]
    tables: Mapping[str, pd.DataFrame]
    fdr: float

    @property
    def _design(self) -> Design:
        return self.models[0].design

    def findings(self) -> list[str]:
        """What differs, and then what normalization did and could not do."""
        tests = [self._differences(), self._effects()]
        if self.study.factors or len(self._design.groups) < 2:
            tests.reverse()
        parts = (*tests, self._detection(), self._removed(), self._exceptions())
        return [sentence for part in parts for sentence in part]

    def _differences(self) -> list[str]:
        if len(self._design.groups) < 2:
            return ["The study has one group, so no groups were compared."]
        tested = self.tables["contrasts"].dropna(subset="q_mixed")
        if tested.empty:
            return ["No comparison between groups could be tested: too few subjects have values."]
        found = self._found(tested)
        total = count(tested["feature"].nunique(), "tested feature")
        when = " at one time or more" if self._design.is_time_course else ""
        if found.empty:
            return [
                f"At a false discovery rate of {100 * self.fdr:.3g}%, no difference between "
                f"groups was found{' at any single time' if when else ''} in {total}. That does "
                "not show that there is none."
            ]
        sentences = [
            f"Groups differ{when} in {found['feature'].nunique():,} of {total}, at a false "
            f"discovery rate of {100 * self.fdr:.3g}%."
        ]
        pairs = list(dict.fromkeys(zip(tested["group"], tested["reference"], strict=True)))
        rows = dict(list(found.groupby(["group", "reference"], sort=False)))
        hits = [pair for pair in pairs if pair in rows]
        for group, reference in hits[:_MOST_PAIRS]:
            best = rows[group, reference].drop_duplicates("feature")
            share = count(len(best), "feature")
            sentences.append(f"{group} differs from {reference} in {share}{self._leading(best)}.")
        if (more := len(hits) - _MOST_PAIRS) > 0:
            sentences.append(f"The table has {count(more, 'more pair')} of groups that differ.")
        if 0 < len(none := [pair for pair in pairs if pair not in rows]) <= 3:
            between = ", or between ".join(f"{a} and {b}" for a, b in none)
            single = " at any single time" if when else ""
            sentences.append(f"No difference was found{single} between {between}.")
        return sentences

    def _found(self, tested: pd.DataFrame) -> pd.DataFrame:
        """The findings, clearest first. An interval that includes no change is not quoted.

        It comes from the feature alone, while q also draws on the other features.
        """
        found = tested[tested["q_mixed"] < self.fdr]
        ends = found.reindex(columns=["lower", "upper"])
        found = found.assign(sized=(ends["lower"] > 0) | (ends["upper"] < 0))
        return found.sort_values(["sized", "q_mixed", "p_mixed"], ascending=[False, True, True])

    def _leading(self, found: pd.DataFrame) -> str:
        """The end of a sentence: two features with their sizes, or one and the next two by name."""
        if len(found) <= 2:
            return f": {joined(self._example(row) for _, row in found.iterrows())}"
        return (
            f", most clearly {self._example(found.iloc[0])}, then {joined(found['feature'][1:3])}"
        )

    def _example(self, row: pd.Series) -> str:
        where = row.get("contrast")
        if "time" in row and self._design.is_time_course:
            where = f"at {time_in_words(self.study, row['time'])}"
        if not row["sized"]:
            return str(row["feature"])
        size = _size(row, self.study.log_base)
        return f"{row['feature']} ({where}: {size})" if where else f"{row['feature']} ({size})"

    def _effects(self) -> list[str]:
        effects = {effect.name: effect for effect in effects_of(self.study, self._design)}
        names = [name for name in _EFFECTS if name in effects and self._design.is_time_course]
        if self.study.factors:  # interactions first, since they qualify the other effects
            crossed = [name for name in effects if name not in _EFFECTS]
            names = [*reversed(crossed), *(name for name in names if name == TIME)]
        sentences = []
        none = []
        table = self.tables["effects"].dropna(subset="q_mixed")
        for name in names:
            tested = table[table["effect"] == name]
            found = self._found(tested)
            if len(found):
                share = f"{len(found):,} of {count(len(tested), 'feature')} (q < {self.fdr:g})"
                sentences.append(f"{_claim(effects[name])} in {share}{self._leading(found)}.")
            elif len(tested):
                none.append(name)
        if none:
            sentences.append(
                f"No feature shows an effect of {', or of '.join(none)} at q < {self.fdr:g}."
            )
        return sentences

    def _detection(self) -> list[str]:
        table = self.tables["detection"]
        names = table.loc[table["q"] < self.fdr, "feature"].unique()
        if not len(names):
            return []
        caveat = " This test does not allow for confounders." if removed_terms(self.models) else ""
        return [
            f"Detection differs between groups for {count(len(names), 'feature')} "
            f"(q < {self.fdr:g}), led by {joined(names[:3])}.{caveat}"
        ]

    def _removed(self) -> list[str]:
        terms = removed_terms(self.models)
        rows = self._design.rows
        sentences = []
        if not terms:
            sentences.append("No confounder was removed: the values are as preprocessed.")
        elif (fitted := self.tables["features"]["fitted"].to_numpy()).any():
            old, new = (
                np.nanvar(x[rows][:, fitted], axis=0)
                for x in (self.before, self.study.values.to_numpy())
            )
            typical = np.median(1 - new / old)
            sentences.append(
                f"Normalization removed the effects of {terms}. The variance of the median feature "
                f"{'fell' if typical >= 0 else 'rose'} by {abs(typical):.1%}."
            )
        cv = self.tables["qc"].drop(columns="feature").median()
        if cv.isna().any():
            return sentences
        read, before, after = (f"{value:.1%}" for value in cv)
        if any(step.name in ("drift", "pqn") for step in self.study.steps):
            sentences.append(f"Preprocessing took the median QC CV from {read} to {before}.")
        if terms:
            verb = "fell" if cv["cv_after"] < cv["cv_before"] else "rose"
            change = f"stayed at {after}" if after == before else f"{verb} from {before} to {after}"
            sentences.append(
                f"With normalization the median coefficient of variation (CV) of the pooled QCs "
                f"{change}. The QCs took no part in that fit, so they are an independent check."
            )
        else:
            sentences.append(f"The median coefficient of variation of the pooled QCs is {before}.")
        return sentences

    def _exceptions(self) -> list[str]:
        features = self.tables["features"]
        sentences = []
        failed = features.loc[~features["fitted"], "feature"]
        if len(failed):
            sentences.append(
                f"{count(len(failed), 'feature')} could not be fitted, and stayed as given and "
                f"untested: {listing(failed, 5)}."
            )
        if partly := int(features["note"].notna().sum()) - len(failed):
            sentences.append(
                "Missing or undetected values ruled out a term or a test for "
                f"{count(partly, 'feature')}."
            )
        if sentences:
            sentences = [" ".join([*sentences, "The table of exceptions has the reasons."])]
        if self.study.destructive and "subject" not in self.study.design:
            sentences.append(
                "The samples count as independent. If subjects were followed over time, name "
                "their column under columns: {subject: ...}."
            )
        return sentences

    def warnings(self) -> list[str]:
        """What should change the reader's mind about the findings, most serious first."""
        features = self.tables["features"]
        # Each data file repeats the cautions on the terms that they share.
        sentences = list(dict.fromkeys(text for model in self.models for text in model.cautions))
        if (failed := (~features["fitted"]).mean()) > 0.2:
            sentences.append(
                f"{failed:.0%} of the features could not be fitted, so the findings say nothing "
                "about them. The table of exceptions has the reasons."
            )
        cv = self.tables["qc"]
        if len(cv) and cv["cv_after"].median() > 1.05 * cv["cv_before"].median():
            sentences.append(
                "Normalization made the pooled QCs agree less. A term may be removing differences "
                "between subjects rather than between measurements."
            )
        if len(cv) and cv["cv_before"].median() > 1.05 * cv["cv_as_read"].median():
            sentences.append(
                "The drift or dilution correction made the pooled QCs agree less, so it adds more "
                "noise than it removes. Consider leaving it out."
            )
        checks = features[["p_shapiro", "p_levene"]].min(axis=1).dropna()
        bad = int((checks < 0.025).sum())
        if self.study.log_base is None and bad > max(2, 0.25 * len(checks)):
            sentences.append(
                f"{bad:,} of {len(checks):,} features have residuals that are not normal, or of "
                "unequal spread, so their intervals may be wrong. A log transform may help."
            )
        return sentences


def _claim(effect: Effect) -> str:
    if not effect.factors:
        return _EFFECTS[effect.name]
    first, *others = effect.factors
    if others:
        when = " in a way that changes over time" if effect.over_time else ""
        return f"The effect of {first} depends on {joined(others)}{when}"
    return (
        f"The effect of {first} changes over time" if effect.over_time else f"{first} has an effect"
    )


def _size(row: pd.Series, log_base: float | None) -> str:
    """A row's tested difference and interval: ``2.1-fold lower, 95% interval 1.6 to 2.8``."""
    size, near, far = unsigned_size(row["difference"], row["lower"], row["upper"], log_base)
    if near is None:
        return "of unknown size"
    direction = "higher" if row["difference"] > 0 else "lower"
    least, end = ("at least ", "or more") if far is None else ("", f"to {far}")
    amount = f"{least}{size}-fold {direction}"
    if not log_base:
        amount = f"{direction} by {least}{size}"
    return f"{amount}, 95% interval {near} {end}"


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
    return [*cited, *engine.REFERENCES] if engine.METHOD in methods else cited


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
        *([engine.SHAPES_METHOD] if design.is_time_course else []),
        "These p-values, or the first where the design allowed no second, were adjusted for the "
        "false discovery rate (Benjamini and Hochberg 1995).",
    ]
    if study.factors:
        text.append(
            f"The groups were the combinations of {joined(study.factors)}, and each factor's "
            "effect was averaged evenly over the others."
        )
    if len(design.groups) > 1:
        each = " at each time" if design.is_time_course else ""
        if design.smooth:
            each = " at each knot"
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
        estimates = span(f"{min(known):.2f}", f"{max(known):.2f}")
        parts.append(f"the share of true nulls, π0, was estimated at {estimates}")
    if len(known) < len(pi0):
        where = f" in {count(len(pi0) - len(known), 'comparison')}" if known else ""
        parts.append(
            f"π0 was set to 1{where}, for lack of {MIN_TESTS} tests or of a positive estimate"
        )
    return "".join(f"; {part}" for part in parts)
