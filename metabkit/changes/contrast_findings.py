"""The researcher's own questions in sentences: findings, cautions and methods."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from metabkit.changes import covariates, summaries
from metabkit.changes.contrast_weights import weights_of
from metabkit.changes.settings import Settings
from metabkit.core.study import Study
from metabkit.core.wording import (
    agreeing,
    count,
    joined,
    listing,
    number,
    size_in_words,
    time_in_words,
    unit_in_words,
)
from metabkit.inference.design import Design
from metabkit.io.assembly.design_check import confounded_clause

if TYPE_CHECKING:
    from metabkit.changes.result import Result

SUMMARIES = {
    "iauc": "incremental area",
    "auc": "total area",
    "peak": "peak",
    "time_to_peak": "time to peak",
}
_MOST_PAIRS = 3
_HIGHER = ("higher", "lower")
_LATER = ("later", "earlier")


def findings(result: "Result") -> list[str]:
    """A sentence for each contrast and each summary, and one on what was held equal."""
    study = result.study
    settings = result.settings
    if not (settings.contrasts or settings.summaries or settings.covariates):
        return []
    design = covariates.design_of(study, settings)
    lines = []
    tables = dict(list(result.contrasts.groupby("contrast")))
    for weights in weights_of(study, design, settings):
        rows = tables[weights.name]
        asked = settings.contrasts[weights.name]
        question = "difference"
        if asked.since:
            question = "response" if asked.reference else "time"
        doubt = confounded_clause(study, question)
        lines.append(f'"{weights.name}" tests {weights.words}. {_contrast(result, rows, doubt)}')
    if settings.summaries:
        lines += _summaries(result, design)
    if terms := settings.covariate_terms():
        names = (f"{name} (in its course too)" if timed else name for name, timed in terms.items())
        lines.append(f"Every result here is adjusted for {joined(names)}.")
    return lines


def _tally(rows: pd.DataFrame, limit: float, by: str = "", ways: tuple[str, str] = _HIGHER) -> str:
    """How many features were found in one comparison, and which way."""
    tested = count(int(rows["p"].count()), "feature")
    if not rows["p"].count():
        return "nothing could be tested"
    up = rows.loc[rows["q"] < limit, "estimate"] > 0
    if up.empty:
        return f"none of {tested} was found to differ{by}"
    counts = zip((up.sum(), (~up).sum()), ways, strict=True)
    split = joined(f"{found:,} {way}" for found, way in counts if found)
    return f"{len(up):,} of {tested} {agreeing(len(up), 'differs', 'differ')}{by}: {split}"


def _contrast(result: "Result", rows: pd.DataFrame, doubt: str) -> str:
    settings = result.settings
    if not rows["p"].count():
        return "It could not be tested: the values, or the terms held equal, do not determine it."
    by = f" by more than {settings.min_fold:g}-fold" if settings.min_fold > 1 else ""
    tally = _tally(rows, settings.q_threshold, f"{by} (q < {settings.q_threshold:g})")
    best: Any = next(rows.nsmallest(1, "p").itertuples())
    base = 2 if result.study.log_base else None
    if best.q < settings.q_threshold:
        size, interval = size_in_words(best.estimate, best.lower, best.upper, base)
        way = "higher" if best.estimate > 0 else "lower"
        tally += doubt
        detail = f"The clearest is {best.feature}, {size} {way} ({interval})."
    else:
        reach = (rows["upper"] - rows["lower"]).replace(np.inf, np.nan).median() / 2
        size = size_in_words(reach, 0, reach, base)[0]
        detail = f"A typical 95% interval reaches {size} to either side of its estimate."
    text = f"{tally[0].upper()}{tally[1:]}. {detail}"
    if len(untested := rows.loc[rows["p"].isna(), "feature"]):
        text += f" Too few values to test: {listing(untested, 3)}."
    return text


def _summaries(result: "Result", design: Design) -> list[str]:
    study = result.study
    limit = result.settings.q_threshold
    baseline, end, _ = summaries.window(design)
    span = f"from {time_in_words(study, baseline[-1])} to {time_in_words(study, end)}"
    if result.summaries.empty:
        return [f"Each subject's summaries {span} were saved. One group has none to compare with."]
    lines = []
    for name, table in result.summaries.groupby("summary", sort=False):
        pairs = [rows for _, rows in table.groupby(["group", "reference"], sort=False)]
        parts = [_pair(rows, limit) for rows in pairs[:_MOST_PAIRS]]
        if len(pairs) > _MOST_PAIRS:
            rest = pd.concat(pairs[_MOST_PAIRS:])
            found = count(rest.loc[rest["q"] < limit, "feature"].nunique(), "feature")
            parts.append(f"{count(len(pairs) - _MOST_PAIRS, 'other pair')}, {found}")
        heading = SUMMARIES[str(name)].capitalize()
        text = f"{heading} {span} (q < {limit:g}). For {'. For '.join(parts)}."
        if (table["q"] < limit).any():
            best = next(table[table["q"] < limit].nsmallest(1, "p").itertuples())
            text += f" The clearest is {_summary_example(study, best)}."
        lines.append(text)
    return lines


def _pair(rows: pd.DataFrame, limit: float) -> str:
    first = rows.iloc[0]
    ways = _LATER if first["summary"] == "time_to_peak" else _HIGHER
    text = f'"{first["group"]}" against "{first["reference"]}", {_tally(rows, limit, ways=ways)}'
    if ways == _HIGHER and (rows["ratio"] > 0).mean() >= 0.5 and not (rows["q"] < limit).any():
        text += f", and the typical ratio of their means is {number(rows['ratio'].median())}"
    return text


def _summary_example(study: Study, row: Any) -> str:
    size, interval = size_in_words(row.estimate, row.lower, row.upper, None)
    way = "higher" if row.estimate > 0 else "lower"
    if row.summary == "time_to_peak":
        unit = unit_in_words(study.time_unit or "time unit", plural=True)
        size = size.removesuffix(" units") + unit
        way = "later" if row.estimate > 0 else "earlier"
    elif row.ratio > 0:
        interval += f"; a ratio of {number(row.ratio)}"
    return f'{row.feature}, {size} {way} in "{row.group}" than in "{row.reference}" ({interval})'


def warnings(result: "Result") -> list[str]:
    """What was assumed of covariates, and the subjects whose curves have no summary."""
    study = result.study
    settings = result.settings
    cautions = []
    if settings.covariates:
        for covariate in covariates.read(study, Design.of(study), settings):
            cautions += covariate.cautions
    if settings.summaries:
        curves = result.subject_summaries.groupby(["subject", "group"])[settings.summaries[0]]
        if len(lost := curves.count().loc[lambda counts: counts == 0]):
            cautions.append(
                f"The summaries leave out {len(lost):,} of {count(curves.ngroups, 'curve')} for "
                f"want of a baseline or a last visit, those of {listing(lost.index.unique(0), 5)}. "
                "If subjects left because of how they responded, the comparison is biased."
            )
    return list(dict.fromkeys(cautions))


def formula(study: Study, design: Design, settings: Settings) -> str:
    """The model of the sizes and contrasts, as lme4 writes it."""
    time = "factor(time)"
    if design.smooth:
        knots = [f"{knot:.6g}" for knot in design.times]
        time = (
            f"splines::ns(time, knots = c({', '.join(knots[1:-1])}), "
            f"Boundary.knots = c({knots[0]}, {knots[-1]}))"
        )
    crossed = ["group"] if len(design.groups) > 1 else []
    if design.is_time_course:
        crossed.append(time)
    terms = [" * ".join(crossed) or "1"]
    for step in study.steps:
        terms += [_in_r(name, kind != "slope") for name, kind in step.removed.items()]
    for covariate in covariates.read(study, design, settings):
        term = _in_r(covariate.name, covariate.categorical)
        terms.append(f"{term} * {time}" if covariate.in_course else term)
    units = {"subject": "subject", "series": "subject:group", "visit": "subject:group:time"}
    terms += [f"(1 | {units[name]})" for name in design.random]
    return f"{'log2(y)' if study.log_base else 'y'} ~ {' + '.join(dict.fromkeys(terms))}"


def _in_r(name: str, categorical: bool) -> str:
    name = name if name.replace(".", "_").isidentifier() else f"`{name}`"
    return f"factor({name})" if categorical else name


def methods(study: Study, design: Design, settings: Settings) -> list[str]:
    """The sentences of a methods paragraph on the model, the contrasts and the summaries."""
    sentences = [f"In lme4's notation, that model is {formula(study, design, settings)}."]
    if settings.covariates:
        sentences.append("The covariates entered every test, and were centred on their means.")
    if settings.contrasts:
        sentences.append(
            "Contrasts are t-tests of that model's means, with unweighted averages and "
            "Satterthwaite's degrees of freedom, and with q-values within each contrast."
        )
        if settings.randomised:
            sentences.append(
                "For them, the groups' means were constrained to be equal at baseline, and the "
                "standard errors allow for the error of the slope on the baseline."
            )
        if settings.min_fold > 1:
            sentences.append(
                f"They test for over {settings.min_fold:g}-fold, as limma's treat does."
            )
    if settings.summaries:
        subject = " and a random level for each subject" if "series" in design.random else ""
        sentences.append(
            "Each subject's curve was summarised on the original scale. Areas are by trapezoids, "
            "and the incremental area counts dips below baseline as negative. A missed visit was "
            "bridged by a straight line, and a curve without its baseline or last visit was left "
            f"out. Summaries were compared in a linear model with group, any covariates{subject}, "
            "with q-values within each summary and pair of groups."
        )
    if settings.moderate and (settings.contrasts or settings.summaries):
        sentences.append(
            "The variances of these t-tests were moderated across features as in limma."
        )
    return sentences
