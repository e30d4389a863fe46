"""The result in words."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.core.study import Study
from metabkit.core.wording import count, joined, listing, time_in_words, unsigned_size
from metabkit.inference.design import Design
from metabkit.normalize.anova import GROUP, INTERACTION, TIME, Effect, effects_of
from metabkit.normalize.terms import ModelTerms, removed_terms

_MOST_PAIRS = 6
_EFFECTS = {
    INTERACTION: "The course over time differs between groups",
    GROUP: "Averaged over time, the groups differ",
    TIME: "The level changes over time",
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
            single = " at any single time" * self._design.is_time_course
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
            names = [*reversed(crossed), *[TIME] * (TIME in names)]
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
        caveat = " This test does not allow for confounders." * bool(removed_terms(self.models))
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
        when = " in a way that changes over time" * effect.over_time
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
