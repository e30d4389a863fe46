"""The list in plain sentences: findings, cautions and a methods paragraph."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import metabkit
from metabkit.changes import asca, contrast_findings, pathway_findings, patterns, power
from metabkit.changes.comparisons import WITHIN
from metabkit.changes.pathway_findings import stronger_later
from metabkit.changes.ranking import comparison_names
from metabkit.core.study import Study
from metabkit.core.wording import count, listing, unit_in_words, unsigned_size
from metabkit.inference import engine, fdr
from metabkit.inference.confounders import methods_sentence
from metabkit.inference.design import Design

if TYPE_CHECKING:
    from metabkit.changes.result import Result

REFERENCES = [*engine.REFERENCES, fdr.REFERENCE, asca.REFERENCE]

_NAMED = 3
_FEWEST_FOR_PATTERNS = 5
_NOTHING = {
    "difference": "differ between groups",
    "response": "take a different course between groups",
    "interaction": "depend on both factors together",
    "dose": "depend on the dose",
    "time": "change over time",
}
_QUESTIONS = {
    "difference": "whether groups differ",
    "response": "whether the gap between groups changes",
    "time": "whether levels change over time",
    "interaction": "whether the factors interact",
    "dose": "whether levels follow the dose",
}


def findings(result: "Result") -> list[str]:
    """What was found, kind by kind with the first of each, then what could not be asked."""
    study, listed, questions = result.study, result.listed, result.questions
    answered = set(questions.loc[questions["unanswered"].isna(), "question"])
    kinds = {kind: rows for kind, rows in listed.groupby("kind") if kind != "none"}
    limit, tested = f"q < {result.settings.q_threshold:g}", int(listed["q"].notna().sum())
    lines: list[str] = []

    def say(kind: str, singular: str, plural: str) -> None:
        rows = kinds[kind]
        total = f"{len(rows):,} more" if lines else f"{len(rows):,} of {count(tested, 'feature')}"
        shown = rows.dropna(subset="estimate").head(_NAMED)
        text = f"{total} {singular if len(rows) == 1 else plural}{'' if lines else f' ({limit})'}."
        if len(shown):
            lead = f" {_clearest(rows, shown)}: " if len(rows) > 1 else " "
            text += f"{lead}{_example(study, next(shown.itertuples()))}."
        if others := [f"{row.feature} ({row.direction})" for row in shown[1:].itertuples()]:
            text += f" Next come{'s' * (len(others) == 1)} {' and '.join(others)}."
        lines.append(text + stronger_later(rows, result.tests, "feature"))

    if "response" in kinds:
        course = "a different course over time between groups"
        say("response", f"takes {course}", f"take {course}")
    if "constant gap" in kinds:
        steady = ", with no evidence that the gap changes" * ("response" in answered)
        say("constant gap", f"differs between groups{steady}", f"differ between groups{steady}")
    for kind, what in (("interaction", "on both factors together"), ("dose", "on the dose")):
        if kind in kinds:
            say(kind, f"depends {what}", f"depend {what}")
    if "time only" in kinds:
        alike = ", with no difference found between groups" * ("difference" in answered)
        say("time only", f"changes over time{alike}", f"change over time{alike}")

    found = result.tests[result.tests["q"] < result.settings.q_threshold]
    for question in ("interaction", "dose"):
        rows = found[found["question"] == question]
        # Those that the list counts as responses or gaps have not been named for this yet.
        if rows["feature"].nunique() > len(kinds.get(question, ())):
            what = "an interaction of the factors" if question == "interaction" else "a dose effect"
            lines.append(
                f"In all, {what} was found in {count(rows['feature'].nunique(), 'feature')}. "
                f"The clearest: {_example(study, next(rows.nsmallest(1, 'p').itertuples()))}."
            )
    empty = [name for name in without_findings(result) if name != power.PATHWAYS]
    nothing = [
        f"No feature was found to {_NOTHING[name]} ({limit}, {tested:,} tested). "
        + _power_sentence(result, name)
        for name in empty
    ]
    first = int("difference" in empty)
    return [
        *nothing[:first],
        *lines,
        *nothing[first:],
        *_by_pair(found, len(study.groups)),
        *pathway_findings.sentences(result, lambda: _power_sentence(result, power.PATHWAYS)),
        *_patterns(result),
        *_unanswered(questions),
        *_untested(listed),
    ]


def _clearest(rows: pd.DataFrame, shown: pd.DataFrame) -> str:
    """What the first of `shown` is the clearest of, among the `rows` of one kind."""
    if rows["differed_at_start"].any() and not shown["differed_at_start"].iloc[0]:
        return "The clearest of those that did not already differ at the start"
    return "The clearest" if shown.index[0] == rows.index[0] else "The clearest with a size"


def without_findings(result: "Result") -> list[str]:
    """The questions that were asked of features and found none, and then pathways if so."""
    asked, limit = result.tests.dropna(subset="p"), result.settings.q_threshold
    found = set(asked.loc[asked["q"] < limit, "question"])
    if "difference" not in found or (result.listed["kind"] == "response").any():
        found.add("response")  # a response is a kind of difference, and is not said twice
    empty = [name for name in _NOTHING if name in set(asked["question"]) - found]
    return empty + [power.PATHWAYS] * bool(
        result.pathways["p"].count() and pathway_findings.leading(result).empty
    )


def _power_sentence(result: "Result", question: str) -> str:
    """What would have been found four times in five."""
    curves = [power.curve_of(result, question, share) for share in (power.SHARE, 0)]
    several, alone = (curve.detectable() if curve else np.inf for curve in curves)
    if np.isinf(alone if question == power.PATHWAYS else several):
        return "That says little: this study could often miss even a very large change."

    def size(value: float) -> str:
        if result.study.log_base is None:
            return f"{value:.2g} units"
        return f"{2**value:.{3 if value < 0.25 else 2}g}-fold" if value < 6 else "over 60-fold"

    asked = power.main_question(result.questions) if question == power.PATHWAYS else question
    change = "lasting change" if len(result.study.times) > 1 else "difference"
    change = "slope per SD of the dose" if asked == "dose" else change
    would = "would have been found four times in five"
    scope = power.scope_sentence(result, question)
    if question == power.PATHWAYS:
        where = "in all members of one pathway"
        return f"A {change} of about {size(alone)} {where} {would}. {scope}".strip()
    single = f" (in one feature alone, {size(alone)})" if several * 1.05 < alone < np.inf else ""
    where = "in a tenth of the features"
    return f"A {change} of {size(several)} {where} {would}{single}. {scope}".strip()


def _patterns(result: "Result") -> list[str]:
    rows = result.patterns.drop_duplicates("pattern")
    if rows["features"].sum() < _FEWEST_FOR_PATTERNS:
        return []
    what = "changes over time" if rows["reference"].isna().all() else "responses"
    parts = [
        f"{row.pattern} ({row.features:,}{', unstable' * (row.stability < patterns.STABLE)})"
        for row in rows.itertuples()
    ]
    return [f"By their shape, the {what} form {count(len(rows), 'pattern')}: {'; '.join(parts)}."]


def _size_and_interval(study: Study, row: Any) -> tuple[str, str]:
    """A row's size without its sign: ``("2.1-fold", "95% interval ...")``."""
    base, unit = (None, " units") if study.log_base is None else (2, "-fold")
    size, near, far = unsigned_size(row.estimate, row.lower, row.upper, base)
    if far is None and row.lower <= 0 <= row.upper:
        return f"about {size}{unit} or more", "one side was never detected"
    if far is None:
        return f"more than {near}{unit}", "a 95% bound, as one side was never detected"
    return size + unit, f"95% interval {'below' if near is None else f'{near} to'} {far}"


def _example(study: Study, row: Any) -> str:
    """One row of the list or of the tests as a clause."""
    if np.isnan(row.estimate):
        return str(row.feature)
    size, interval = _size_and_interval(study, row)
    up, timed = row.estimate > 0, len(study.times) > 1
    when = "" if np.isnan(row.time) or not timed else f" at {_when(study, row.time)}"
    higher, pair = "higher" if up else "lower", f'in "{row.group}" than in "{row.reference}"'
    moves, since = "rises" if up else "falls", when.replace(" at", " from the start to", 1)
    clause = {
        "difference": f"is {size} {higher} {pair}{when or ' on average' * timed}",
        "response": f'{moves} {size} in "{row.group}" relative to "{row.reference}"{since}',
        "time": f"{moves} {size}{since}" + f' in "{row.group}"' * (len(study.groups) > 1),
        "interaction": f"shows a {size} {higher} effect of {row.group} than of {row.reference}"
        + when,
        "dose": f"is {size} {higher} per unit of dose {row.group}{when * (row.group != WITHIN)}",
    }[row.question]
    return f"{row.feature} {clause} ({interval})"


def _when(study: Study, time: float) -> str:
    if study.time_unit is None:
        return study.time_labels.get(time, f"time {time:.10g}")
    return f"{time:.10g}{unit_in_words(study.time_unit, plural=time != 1)}"


def _by_pair(found: pd.DataFrame, groups: int) -> list[str]:
    gaps = found[(found["question"] == "difference") & found["factor"].isna()]
    counts = gaps.groupby(["group", "reference"]).size().sort_values(ascending=False, kind="stable")
    if groups < 3 or counts.empty:
        return []
    parts = [f'"{a}" and "{b}" in {count(n, "feature")}' for (a, b), n in counts.head(6).items()]
    rest = f"; and {count(len(counts) - 6, 'other pair')}" * (len(counts) > 6)
    return [f"The groups that differ are {'; '.join(parts)}{rest}."]


def _unanswered(questions: pd.DataFrame) -> list[str]:
    clauses: dict[str, list[str]] = {}
    total = questions["question"].value_counts()
    for (reason, question), rows in questions.groupby(["unanswered", "question"], sort=False):
        some = "" if len(rows) == total[question] else f" for {listing(comparison_names(rows), 4)}"
        clauses.setdefault(reason, []).append(f"{_QUESTIONS[question]} ({question}){some}")
    return [
        f"This design cannot tell {' or '.join(asked)}: {reason}."
        for reason, asked in clauses.items()
    ]


def _untested(listed: pd.DataFrame) -> list[str]:
    reasons = listed.dropna(subset="note").groupby("note")["feature"]
    parts = [f"{listing(names, 3)} ({reason})" for reason, names in reasons]
    return [f"Not tested: {'; '.join(parts)}."] if parts else []


def warnings(result: "Result") -> list[str]:
    """The study's own cautions, and features that may differ in a way that no test here can see."""
    # What normalization cautions about, estimates that take its values as exact, does not apply.
    study = result.study
    handled = {step.caution for step in study.steps if step.removed}
    cautions = [text for text in study.cautions if text not in handled]
    if len(study.groups) > 1:
        design = study.design
        known = (
            study.values.notna()
            if study.limits is None
            else study.values.notna() | study.limits.notna()
        )
        share = known.loc[design.index].groupby(design["group"]).mean()
        if len(absent := share.columns[(share.min() == 0) & (share.max() >= 0.8)]):
            cautions.append(
                f"{listing(absent, 5)} had values in one group and none in another, so those "
                "groups were not compared. If the gaps are values too low to detect, this is a "
                "large difference: set preprocess: {zeros: censored} to test it."
            )
    return cautions


def methods(result: "Result") -> str:
    """A paragraph for a manuscript."""
    study = result.study
    design = Design.of(study)
    course = "a mean for each group and time"
    if design.smooth:
        course = f"a natural cubic spline in time with {len(design.times)} knots for each group"
    level = ", and a random level for each subject" * bool(design.random)
    sentences = [
        f"Changes were listed with metabkit {metabkit.__version__}.",
        engine.METHOD,
        "Between groups, the evidence was averaged with that after removing latent factors.",
        *methods_sentence(study, "Tests and estimates"),
        "q-values are Benjamini and Hochberg's, over each comparison, each question and the whole "
        f"list, and features with q < {result.settings.q_threshold:g} were listed.",
        f"Sizes and pointwise 95% intervals come from a linear model with {course}{level}.",
        *contrast_findings.methods(study, design, result.settings),
    ]
    if study.limits is not None:
        sentences.append(
            "Values below the limit of detection were tested at their expectation under a normal "
            "tail, and entered the estimates as censored."
        )
    sentences += pathway_findings.methods(result)
    sentences += [patterns.METHOD] * bool(len(result.patterns))
    sentences += [asca.METHOD] * bool(len(result.variation))
    return " ".join([*sentences, power.METHOD])
