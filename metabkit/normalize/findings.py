"""The result in words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metabkit.errors import count, listing
from metabkit.inference.storey import MIN_TESTS
from metabkit.normalize import references
from metabkit.normalize.design import Design
from metabkit.normalize.layout import Layout
from metabkit.normalize.onestage import INTERACTION
from metabkit.study import Study

FDR = 0.05
_MOST_PAIRS = 6
_EFFECTS = {
    INTERACTION: "The course over time differs between groups in {}",
    "group": "Averaged over time, the groups differ in {}",
    "time": "The level changes over time in {}",
}


def removed_terms(designs: list[Design]) -> str:
    """The terms whose effects are removed, as a phrase; empty if there are none."""
    return _joined(dict.fromkeys(term.name for design in designs for term in design.removed))


@dataclass(frozen=True, eq=False)
class Wording:
    """Findings, warnings and methods. None of them depends on the screen."""

    study: Study
    before: np.ndarray
    designs: list[Design]
    tables: Mapping[str, pd.DataFrame]
    pi0: list[float | None]

    @property
    def _layout(self) -> Layout:
        return self.designs[0].layout

    def findings(self) -> list[str]:
        """What differs, and then what normalization did."""
        parts = (self._differences(), self._effects(), self._detection(), self._removed())
        return [sentence for part in parts for sentence in part]

    def _differences(self) -> list[str]:
        if len(self._layout.groups) < 2:
            return ["The study has one group, so no groups were compared."]
        tested = self.tables["contrasts"].dropna(subset="q_mixed")
        if tested.empty:
            return ["No comparison between groups could be tested: too few subjects have values."]
        found = tested[tested["q_mixed"] < FDR].sort_values(["q_mixed", "p_mixed"], kind="stable")
        total = count(tested["feature"].nunique(), "tested feature")
        when = " at one time or more" if self._layout.is_time_course else ""
        if found.empty:
            return [
                f"At a false discovery rate of {FDR:.0%}, no difference between groups was found"
                f"{' at any single time' if when else ''} in {total}. That does not show that "
                "there is none."
            ]
        sentences = [
            f"Groups differ{when} in {found['feature'].nunique():,} of {total}, at a false "
            f"discovery rate of {FDR:.0%}."
        ]
        pairs = list(dict.fromkeys(zip(tested["group"], tested["reference"], strict=True)))
        rows = dict(list(found.groupby(["group", "reference"], sort=False)))
        hits = [pair for pair in pairs if pair in rows]
        for group, reference in hits[:_MOST_PAIRS]:
            best = rows[group, reference].drop_duplicates("feature")
            examples = [self._example(row) for _, row in best.head(3).iterrows()]
            lead = ", most clearly" if len(best) > 3 else ":"
            sentences.append(
                f"{group} differs from {reference} in {count(len(best), 'feature')}{lead} "
                f"{_joined(examples)}."
            )
        if (more := len(hits) - _MOST_PAIRS) > 0:
            sentences.append(f"The table has {count(more, 'more pair')} of groups that differ.")
        if 0 < len(none := [pair for pair in pairs if pair not in rows]) <= 3:
            between = ", or between ".join(f"{a} and {b}" for a, b in none)
            sentences.append(f"No difference was found between {between}.")
        return sentences

    def _example(self, row: pd.Series) -> str:
        up, change = row["difference"] > 0, row["fold_change"]
        size = "higher" if up else "lower"
        # Arithmetic means follow a few large values, and can point away from the tested means.
        if change > 1 if up else change < 1:
            size += (
                f", fold change {change:,.0f}" if change > 999 else f", fold change {change:.3g}"
            )
        if self._layout.is_time_course:
            size += f" at time {self.study.time_label(row['time'])}"
        return f"{row['feature']} ({size})"

    def _effects(self) -> list[str]:
        if not self._layout.is_time_course:
            return []
        sentences, table = [], self.tables["effects"].dropna(subset="q_mixed")
        for effect, template in _EFFECTS.items():
            tested = table[table["effect"] == effect].sort_values(["q_mixed", "p_mixed"])
            found = tested.loc[tested["q_mixed"] < FDR, "feature"]
            if len(found):
                share = f"{len(found):,} of {count(len(tested), 'feature')} (q < {FDR:g})"
                lead = ", most clearly" if len(found) > 3 else ":"
                sentences.append(f"{template.format(share)}{lead} {_joined(found[:3])}.")
            elif len(tested):
                sentences.append(f"No feature shows a {effect} effect at q < {FDR:g}.")
        return sentences

    def _detection(self) -> list[str]:
        table = self.tables["detection"]
        names = table.loc[table["q"] < FDR, "feature"].unique()
        if not len(names):
            return []
        caveat = " This test does not allow for confounders." * bool(removed_terms(self.designs))
        return [
            f"Detection differs between groups for {count(len(names), 'feature')} (q < {FDR:g}), "
            f"led by {_joined(names[:3])}.{caveat}"
        ]

    def _removed(self) -> list[str]:
        terms, rows = removed_terms(self.designs), self._layout.rows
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

    def warnings(self) -> list[str]:
        """What qualifies the findings, most serious first."""
        features, layout = self.tables["features"], self._layout
        notes = (note for design in self.designs for note in design.notes)
        # Each data file repeats the notes on the terms that they share.
        sentences = list(dict.fromkeys(notes))
        if layout.is_time_course and layout.subject.max() + 1 == len(layout.rows):
            sentences.append(
                "No subject appears twice, so the samples count as independent. If subjects were "
                "followed over time, name their column under columns: {subject: ...}."
            )
        failed = features.loc[~features["fitted"], "feature"]
        if len(failed):
            sentences.append(
                f"{count(len(failed), 'feature')} could not be fitted, and stayed as given and "
                f"untested: {listing(failed, 5)}. The table of exceptions has the reasons."
            )
        if partly := int(features["note"].notna().sum()) - len(failed):
            sentences.append(
                f"Missing values ruled out a term or a test for {count(partly, 'feature')}. The "
                "table of exceptions has the reasons."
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
        for column, fault in (
            ("p_shapiro", "residuals that are not normal (Shapiro-Wilk"),
            ("p_levene", f"a spread that differs by {layout.name} (Levene"),
        ):
            p = features[column].dropna()
            if (bad := int((p < 0.05).sum())) > max(2, 0.25 * len(p)):
                advice = " A log transform may help." if self.study.log_base is None else ""
                sentences.append(
                    f"{bad:,} of {len(p):,} features have {fault} p < 0.05). Rely on q_mixed, "
                    f"which is the least sensitive to that, and look at a feature's chart.{advice}"
                )
        if self.study.is_qc.any() and cv.empty:
            sentences.append("There is no QC CV: no feature has a value in three pooled QCs.")
        return sentences

    def methods(self) -> str:
        """A paragraph for a manuscript."""
        design, layout = self.designs[0], self._layout
        cells = [] if layout.shape == (1, 1) else [layout.name.replace(" and ", " × ")]
        fixed = _joined([*cells, *(term.name for term in design.fixed)]) or "a mean"
        random = _joined(term.name for term in design.random)
        extra = _joined(term.name.lower() for term in design.tested[len(design.random) :])
        model = f"a linear model with fixed effects of {fixed}, by least squares"
        if random:
            model = (
                f"a linear mixed model with fixed effects of {fixed} and random intercepts for "
                f"{random}, by restricted maximum likelihood"
            )
        text = [f"Following MetabR (Ernest et al. 2012), each feature was fitted with {model}."]
        if len(self.designs) > 1:
            text.append("Each data file's features were fitted with that file's own covariates.")
        if terms := removed_terms(self.designs):
            text.append(f"Normalized values are the data less the estimated effects of {terms}.")
            if self.study.is_qc.any():
                text.append("Pooled QCs were left out of the fit and corrected with its estimates.")
        if not cells:
            return " ".join(text)
        added = f", with random intercepts for {extra} added," if extra else ""
        text.append(
            f"Effects were tested in that model{added} "
            "by t and type III F tests with Satterthwaite's degrees of freedom (Kuznetsova et al. "
            "2017), and again with sandwich errors by subject (Liang and Zeger 1986). The larger "
            "p-value was adjusted for the false discovery rate (Benjamini and Hochberg 1995)."
        )
        if len(layout.groups) > 1:
            each = " at each time" if layout.is_time_course else ""
            text.append(
                f"Pairs of groups were compared{each} with Tukey's adjustment; their q-value is "
                "the largest of those over all comparisons, within the comparison and over "
                "features. Fold changes are ratios of the arithmetic means of the subjects' "
                "normalized values on the original scale, with technical replicates averaged first."
            )
        if self.pi0:
            text.append(
                "MetabR's Tukey-Kramer tests of those values are also given, with q-values per "
                f"comparison (Storey and Tibshirani 2003){self._pi0()}."
            )
        return " ".join(text)

    def _pi0(self) -> str:
        known = [value for value in self.pi0 if value is not None]
        parts = []
        if known:
            span = " to ".join(dict.fromkeys(f"{value:.2f}" for value in (min(known), max(known))))
            parts.append(f"the share of true nulls, π0, was estimated at {span}")
        if len(known) < len(self.pi0):
            where = f" in {count(len(self.pi0) - len(known), 'comparison')}" if known else ""
            parts.append(
                f"π0 was set to 1{where}, for lack of {MIN_TESTS} tests or of a positive estimate"
            )
        return "".join(f"; {part}" for part in parts)

    def references(self) -> list[str]:
        """The works that `methods` and the preprocessing steps cite."""
        text = " ".join([self.methods(), *(step.summary for step in self.study.steps)])
        return [entry for cue, entry in references.CITED.items() if cue in text]


def _joined(names: Iterable[str]) -> str:
    *first, last = list(names) or [""]
    return f"{', '.join(first)} and {last}" if first else last
