"""The list in plain sentences: findings, cautions and a methods paragraph."""

import bisect
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import metabkit
from metabkit.changes import asca, contrast_findings, own_changes, pathway_findings, patterns, power
from metabkit.changes.comparisons import WITHIN, LevelContrasts
from metabkit.changes.ranking import comparison_names
from metabkit.core.columns import column_key
from metabkit.core.study import Study
from metabkit.core.wording import agreeing, count, joined, listing, size_in_words, time_in_words
from metabkit.inference import engine, fdr
from metabkit.inference.confounders import methods_sentence
from metabkit.inference.design import Design
from metabkit.io.assembly.design_check import confounded_clause

if TYPE_CHECKING:
    from metabkit.changes.result import Result

REFERENCES = [*engine.REFERENCES, fdr.REFERENCE, fdr.TWO_STAGE_REFERENCE, asca.REFERENCE]

_NAMED = 3
_MUCH = 5  # features on which two lists disagree, if those are also half of all
_FEWEST_FOR_PATTERNS = 5
_MOST_SUBJECTS = 1000
_ROUND_FOLDS = (2, 1.5, 1.2, 1.1)
_CLAIMS = {
    "response": ("take", "a different course between groups"),
    "difference": ("differ", "between groups"),
    "interaction": ("depend", "on both factors together"),
    "dose": ("depend", "on the dose"),
    "time only": ("change", "over time"),
}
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


def findings(result: "Result", design: Design) -> list[str]:
    """The answer first, with an example. Then the rest, from what most readers need to least."""
    study = result.study
    limit = f"q < {result.q_threshold:g}"
    tested = int(result.listed["q"].count())
    lines = _kinds(result, design, f"of {count(tested, 'feature')}", limit)
    found = result.tests[result.tests["q"] < result.settings.q_threshold]
    for question in ("interaction", "dose"):
        rows = found[found["question"] == question]
        # Those that the list counts as responses or gaps have not been named for this yet.
        if rows["feature"].nunique() > (result.listed["kind"] == question).sum():
            what = "an interaction of the factors" if question == "interaction" else "a dose effect"
            lines.append(
                f"In all, {what} was found in {count(rows['feature'].nunique(), 'feature')}. "
                + _example(study, next(rows.nsmallest(1, "p").itertuples()))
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
        *_shared_start(study, design),
        *pathway_findings.sentences(result, lambda: _power_sentence(result, power.PATHWAYS)),
        *_unanswered(result.questions),
        *_by_pair(found, len(study.groups)),
        *_beside_the_model(result),
        *_patterns(result, design),
        *_untested(result.listed),
    ]


def _kinds(result: "Result", design: Design, of_all: str, limit: str) -> list[str]:
    """The list's first kind with an example, and the other kinds' counts."""
    listed = result.listed[result.listed["kind"] != "none"]
    if listed.empty:
        return []
    claims = []
    kinds = listed["kind"].replace({"constant gap": "difference"})
    for kind, rows in listed.groupby(kinds, sort=False):
        verb, what = _CLAIMS[str(kind)]
        steady = (rows["kind"] == "constant gap").sum()
        if steady and design.is_time_course:
            what += " by a steady gap" if steady == len(rows) else f", {steady:,} by a steady gap"
        if kind == "time only" and len(design.groups) > 1:
            what += " with no difference found between groups"
        doubt = confounded_clause(result.study, str(kind).removesuffix(" only"))
        claims.append((len(rows), f"{agreeing(len(rows), f'{verb}s', verb)} {what}", doubt))
    (found, claim, doubt), *others = claims
    rows = listed.head(found)
    parts = [f"{found:,} {of_all} {claim} ({limit}){doubt}."]
    if len(shown := rows.dropna(subset="estimate").head(_NAMED)):
        parts.append(_example(result.study, next(shown.itertuples())))
    if names := list(shown["feature"][1:]):
        parts.append(f"Next {agreeing(len(names), 'comes', 'come')} {joined(names)}.")
    if early := int(rows["differed_at_start"].sum()):
        parts.append(f"In {early:,} of the {found:,}, the groups already differed at the start.")
    lines = [" ".join(parts)]
    if others:
        rest = (f"{n:,} {claim}{doubt}" for n, claim, doubt in others)
        lines.append(f"Of the rest, {'; '.join(rest)}.")
    return lines


def without_findings(result: "Result") -> list[str]:
    """The questions that were asked of features and found none, and then pathways if so."""
    asked = result.tests.dropna(subset="p")
    limit = result.settings.q_threshold
    found = set(asked.loc[asked["q"] < limit, "question"])
    if "response" in found:  # a response is a kind of difference
        found.add("difference")
    elif "difference" not in found:
        found.add("response")
    empty = [name for name in _NOTHING if name in set(asked["question"]) - found]
    if result.pathways["p"].count() and pathway_findings.leading(result).empty:
        empty.append(power.PATHWAYS)
    return empty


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
    parts = [f"A {change} of {size(several)} {where} {would}{single}.", scope]
    # A round size that is plainly out of this study's reach.
    sizes = np.log2(_ROUND_FOLDS if result.study.log_base else [])
    wanted = next((x for x in sizes if x < 0.8 * several), several / 2)
    numbers = range(2, _MOST_SUBJECTS + 1)
    curve: Any = curves[0]
    place = bisect.bisect(numbers, power.USUAL, key=lambda n: curve.power(wanted, n)[0])
    needed = f"about {numbers[place]}" if place < len(numbers) else f"over {_MOST_SUBJECTS:,}"
    parts.append(f"For {size(wanted)}, you would need {needed} subjects a group.")
    return " ".join(filter(None, parts))


def _beside_the_model(result: "Result") -> list[str]:
    """For each question on which the ordinary mixed model's list is far from ours, both counts."""
    if "q_model" not in result.tests:
        return []
    limit = result.settings.q_threshold
    lines = []
    for question, rows in result.tests.groupby("question", sort=False):
        ours = set(rows.loc[rows["q"] < limit, "feature"])
        model = set(rows.loc[rows["q_model"] < limit, "feature"])
        if len(ours ^ model) < max(_MUCH, len(ours | model) / 2):
            continue
        reason = "This list pools the features' noise and looks for likely shapes, so it sees more."
        if len(model) > len(ours):
            reason = (
                "That model assumes equal noise in all groups and times, and counts each "
                "comparison apart, so treat its further findings as leads."
            )
        lines.append(
            f"On {_QUESTIONS[str(question)]}, an ordinary mixed model finds "
            f"{count(len(model), 'feature')} and this list {len(ours):,}, with "
            f"{len(ours & model):,} in both (q_model in tests.csv). {reason}"
        )
    return lines


def _shared_start(study: Study, design: Design) -> list[str]:
    if (origin := LevelContrasts(design).origin) is None:
        return []
    return [
        f'Only "{design.groups[origin]}" was sampled at {time_in_words(study, design.times[0])}, '
        "so changes count from those samples. They cannot tell the treatment from the time itself."
    ]


def _patterns(result: "Result", design: Design) -> list[str]:
    rows = result.patterns.drop_duplicates("pattern")
    kind, names = patterns.features_to_cluster(result.listed)
    if rows.empty and len(names) >= _FEWEST_FOR_PATTERNS and design.shape[1] > 2:
        what = "responses" if kind == "response" else "changes over time"
        return [f"The {what} form no pattern: their shapes do not fall into groups."]
    if rows["features"].sum() < _FEWEST_FOR_PATTERNS:
        return []
    what = "changes over time" if rows["reference"].isna().all() else "responses"
    first = rows.iloc[0]
    weak = ", and may be chance" if first["stability"] < patterns.STABLE else ""
    return [
        f"By their shape, the {what} form {count(len(rows), 'pattern')}. The largest has "
        f"{count(first['features'], 'feature')}{weak}: {first['pattern']}."
    ]


def _example(study: Study, row: Any) -> str:
    """One row of the list or of the tests as a sentence or two."""
    if np.isnan(row.estimate):
        return f"The clearest is {row.feature}."
    base = None if study.log_base is None else 2
    size, interval = size_in_words(row.estimate, row.lower, row.upper, base)
    when = _when(study, row)
    higher = "higher" if row.estimate > 0 else "lower"
    moves = "rises" if row.estimate > 0 else "falls"
    pair = f'in "{row.group}" than in "{row.reference}"'
    where = f' in "{row.group}"' if len(study.groups) > 1 else ""
    if where and row.group not in study.groups:
        where = " in all groups together"
    clause = {
        "difference": f"is {size} {higher} {pair}{when}",
        "time": f"{moves} {size} from the baseline{where}{when}",
        "interaction": f"shows a {size} {higher} effect of {row.group} than of {row.reference}"
        + when,
        "dose": f"is {size} {higher} per unit of dose {row.group}{when}",
    }.get(row.question)
    lead = f"First is {row.feature}"
    if getattr(row, "appears", False):
        lead += f', which appears in "{row.group if row.estimate > 0 else row.reference}"'
    if clause:
        return f"{lead}. It {clause} ({interval})."
    until = when.replace(", on average over", " at the mean of").removeprefix(" at ")
    changes = own_changes.in_words(row, logged=bool(base))
    return (
        f"{lead}. From the baseline to {until}, it {changes}. "
        f"The two changes differ by {size} ({interval})."
    )


def _when(study: Study, row: Any) -> str:
    """The times that a row's size is for. A row of the tests has its peak as its estimate."""
    first, last = (row.time_from, row.time_to) if hasattr(row, "peak") else (row.time, row.time)
    if len(study.times) < 2 or row.group == WITHIN:
        return ""
    if np.isnan(first):
        return " on average"
    if first == last:
        return f" at {time_in_words(study, first)}"
    start = f"{first:.10g}" if study.time_unit else time_in_words(study, first)
    return f", on average over {start} to {time_in_words(study, last)}"


def _by_pair(tests: pd.DataFrame, groups: int) -> list[str]:
    between = tests[tests["question"].isin(["difference", "response"]) & tests["factor"].isna()]
    counts = between.groupby(["group", "reference"])["feature"].nunique()
    if groups < 3 or counts.empty:
        return []
    counts = counts.sort_values(ascending=False, kind="stable")
    parts = [f'"{a}" and "{b}", {n:,}' for (a, b), n in counts.head(_NAMED).items()]
    if len(counts) > _NAMED:
        parts.append(f"{count(len(counts) - _NAMED, 'other pair')} with as many or fewer")
    return [f"Features that differ, by pair of groups: {'; '.join(parts)}."]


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


def warnings(result: "Result", design: Design) -> list[str]:
    """The study's own cautions, and features that may differ in a way that no test here can see."""
    # What normalization cautions about, estimates that take its values as exact, does not apply.
    study = result.study
    handled = {step.caution for step in study.steps if step.removed}
    held = set(map(column_key, result.settings.sample_columns()))
    for doubt in study.doubts:  # covariates may have been passed to this fit alone
        advised = (doubt.fix or {}).get("changes", {}).get("covariates")
        if advised and column_key(advised[-1]) in held:
            handled.add(doubt.text)
    cautions = [text for text in study.cautions if text not in handled]
    if len(study.groups) > 1:
        samples = study.design
        known = (
            study.values.notna()
            if study.limits is None
            else study.values.notna() | study.limits.notna()
        )
        share = known.loc[samples.index].groupby(samples["group"]).mean()
        if len(absent := share.columns[(share.min() == 0) & (share.max() >= 0.8)]):
            cautions.append(
                f"{listing(absent, 5)} had values in one group and none in another, so those "
                "groups were not compared. If the gaps are values too low to detect, this is a "
                "large difference: set preprocess: {zeros: censored} to test it."
            )
    return cautions + _unequal_start(result, design)


def _unequal_start(result: "Result", design: Design) -> list[str]:
    """A caution if groups that were said to be randomised plainly differ at the first time."""
    if not design.randomised:
        return []
    gaps = result.tests[result.tests["question"] == "difference"]
    # Randomised groups give this caution in 1% of studies.
    names = gaps.loc[fdr.benjamini_hochberg(gaps["start_p"]) < 0.01, "feature"].unique()
    if not len(names):
        return []
    return [
        f"The groups were said to be randomised, but they already differ at the baseline in "
        f"{count(len(names), 'feature')}: {listing(names, 3)}. An old gap can then pass for a "
        "response. Check that the baseline came before the treatment, or set "
        "changes: {randomised: false}."
    ]


def methods(result: "Result", design: Design) -> str:
    """A paragraph for a manuscript."""
    study = result.study
    settings = result.settings
    sentences = [f"Changes were listed with metabkit {metabkit.__version__}."]
    if "visit" in design.random:
        sentences.append("Replicates of a visit were averaged for the tests.")
    sentences.append(engine.METHOD)
    if design.is_time_course:
        sentences.append(engine.SHAPES_METHOD)
    if result.questions.get("latent_factors", pd.Series()).any():
        sentences.append(
            "Where features shared latent factors, p was averaged geometrically with that after "
            "holding them equal, and raised by at most a half."
        )
    sentences += methods_sentence(study, "Tests and estimates")
    if design.baseline:
        times = joined([time_in_words(study, time) for time in design.baseline])
        sentences.append(f"Changes were counted from {times}.")
    if design.randomised:
        sentences.append("Responses were tested with the baseline as a covariate.")
    if settings.min_fold > 1:
        sentences.append(f"Changes were also tested against {settings.min_fold:g}-fold.")
    course = f"a mean for each {design.name}"
    if design.smooth:
        course = f"a natural cubic spline in time with {len(design.times)} knots for each group"
    level = ", and a random level for each subject" if design.random else ""
    sentences += [
        "q-values are two-stage (Benjamini, Krieger and Yekutieli 2006), within each comparison "
        "and over the features of each question, and features with "
        f"q < {settings.q_threshold:g} were listed.",
        f"Sizes and 95% intervals come from a linear model with {course}{level}.",
        *contrast_findings.methods(study, design, settings),
    ]
    if study.limits is not None:
        sentences.append(
            "Values below the limit of detection were tested at their expectation under a normal "
            "tail, and entered the estimates as censored."
        )
    sentences += pathway_findings.methods(result)
    optional = {
        patterns.METHOD: result.patterns,
        asca.METHOD: result.variation,
        power.METHOD: result.planted,
    }
    sentences += [text for text, table in optional.items() if len(table)]
    return " ".join(sentences)
