"""Which pathways and lipid classes were found, and that in plain sentences."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from metabkit.changes import classes, enrichment, own_changes, pathway_tests, power
from metabkit.changes.ranking import KINDS, comparison_names
from metabkit.core.study import Study
from metabkit.core.wording import count, listing, size_in_words, time_in_words
from metabkit.pathways import human
from metabkit.pathways.collection import Pathways

if TYPE_CHECKING:
    from metabkit.changes.result import Result

KEYS = ["question", "group", "reference"]

_NAMED = 3
_CLAIMS = {
    "difference": "differ between groups",
    "response": "take a different course between groups",
    "interaction": "depend on both factors together",
    "dose": "depend on the dose",
    "time": "change over time",
}


def ranked_pathways(result: "Result") -> pd.DataFrame:
    """A row per pathway found, by kind. Within a kind, those that stand out come first."""
    threshold = result.settings.q_threshold
    found = _found(result, result.pathways)
    found["q_enriched"] = found.get("q_enriched", np.nan)  # results of 0.3 have none
    found["stands_out"] = found["q_enriched"] < threshold
    found["pooled"] = found["factor"].notna()
    found = found.sort_values(
        ["rank", "pooled", "stands_out", "p"], ascending=[True, True, False, True], kind="stable"
    )
    found = found.drop_duplicates("pathway")

    alone = member_tests(found, result.members, result.tests)
    alone = alone[alone["q"] < threshold]
    counts = alone["pathway"].value_counts()
    found["found_alone"] = found["pathway"].map(counts).fillna(0).astype(int)
    early = alone["feature"].isin(result.listed.loc[result.listed["differed_at_start"], "feature"])
    share = found["pathway"].map(early.groupby(alone["pathway"]).mean())
    found["differed_at_start"] = (found["kind"] == "response") & (share > 0.5)
    found["prominence"] = found["q_enriched"].where(found["stands_out"])
    order = ["rank", "stands_out", "differed_at_start", "prominence", "p"]
    found = found.sort_values(order, ascending=[True, False, True, True, True], ignore_index=True)
    columns = ["direction", "members", "found_alone", "differed_at_start"]
    return found[["pathway", "kind", "q", *KEYS, *columns, "stands_out", "q_enriched"]]


def ranked_classes(result: "Result") -> pd.DataFrame:
    """A row per lipid class and measure found, by kind, with the totals first."""
    if result.classes.empty:
        return pd.DataFrame(columns=["kind", *classes.COLUMNS])
    found = _found(result, result.classes)
    found["other"] = found["measure"] != "total"
    found["indirect"] = ~found["reference"].isin(result.study.groups[:1])  # not with the control
    found = found.sort_values(["rank", "indirect", "p"], kind="stable")
    found = found.drop_duplicates(["lipid_class", "measure"])
    found = found.sort_values(["rank", "other", "p"], kind="stable", ignore_index=True)
    return found[[*classes.COLUMNS[:2], "kind", *classes.COLUMNS[2:]]]


def sets(result: "Result") -> list[tuple[str, str, list[str]]]:
    """The kind, name and members of each pathway, class and pattern. Those found come first."""
    found = [
        *leading(result)["pathway"],
        *_to_the_point(result, ranked_classes(result))["lipid_class"],
    ]
    tables = {
        "Pathway": (result.members, "pathway"),
        "Lipid class": (result.lipids, "lipid_class"),
        "Pattern": (result.features, "pattern"),
    }
    named = {}
    for kind, (table, column) in tables.items():
        for name, rows in table.groupby(column, sort=False) if len(table) else ():
            named[name] = (kind, name, list(rows["feature"]))  # a class may be a pathway too
    return [named[name] for name in dict.fromkeys([*found, *named])]


def _found(result: "Result", tests: pd.DataFrame) -> pd.DataFrame:
    """The tests that pass, each with the kind of change that it shows and that kind's rank."""
    found = tests[tests["q"] < result.settings.q_threshold]
    gap = "difference" if len(result.study.times) > 1 else "constant gap"
    kind = found["question"].replace({"difference": gap, "time": "time only"})
    return found.assign(kind=kind, rank=kind.map(KINDS.index))


def member_tests(rows: pd.DataFrame, members: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """The tests of these pathways' members, each pathway's in the comparison of its row."""
    keys = dict.fromkeys(["pathway", "feature", *KEYS], object)  # empty columns load as numbers
    pairs = rows[["pathway", *KEYS]].astype(object).merge(members.astype(object), on="pathway")
    tests = tests[tests["feature"].isin(pairs["feature"])]
    return pairs.merge(tests.astype({k: v for k, v in keys.items() if k in tests}))


def correlation_verdicts(rows: pd.DataFrame, icarh: pd.DataFrame, threshold: float) -> list[str]:
    """For each row, what iCARH's table of pathways says of the correlation of its members."""
    verdicts = []
    for row in rows.itertuples():
        tested = icarh[icarh["pathway"] == row.pathway].dropna(subset="q")
        tested = (
            tested[tested["group"] == row.group] if (tested["group"] == row.group).any() else tested
        )
        if tested.empty:
            verdicts.append("not tested")
            continue
        best = tested.loc[tested["q"].idxmin()]
        change = (
            f"changed from {best['correlation_control']:.2f} to {best['correlation_group']:.2f} "
            f'in "{best["group"]}"'
        )
        verdict = change if best["q"] < threshold else "no change found"
        verdicts.append(f"{verdict} (q = {best['q']:.2g})")
    return verdicts


def ways(rows: pd.DataFrame) -> pd.Series:
    """Each row's direction. Between groups it is higher or lower, since neither need go down."""
    way = rows["direction"].replace({"both": "both ways"}).fillna("changed")
    return way.mask(rows["reference"].notna(), way.replace({"up": "higher", "down": "lower"}))


def leading(result: "Result") -> pd.DataFrame:
    """The pathways found, less those that only change over time if there is more to ask."""
    return _to_the_point(result, ranked_pathways(result))


def _to_the_point(result: "Result", found: pd.DataFrame) -> pd.DataFrame:
    return found[(found["kind"] != "time only") | (power.main_question(result.questions) == "time")]


def no_pathway(result: "Result") -> str:
    """Why no pathway is named, or nothing if one is."""
    tested = result.pathways.dropna(subset="p")["pathway"].nunique()
    if result.source_cautions and result.members.empty:
        return "No pathways could be tested: see the cautions."
    if result.members.empty:
        return "No pathways with measured members were given. Try pathways: {library: human}."
    if not tested:
        return "No pathway has two members that could be tested."
    if len(leading(result)):
        return ""
    what = _CLAIMS[power.main_question(result.questions)]
    limit = result.settings.q_threshold
    return f"No pathway was found to {what} (q < {limit:g}, {tested:,} tested)."


def sentences(result: "Result", power_sentence: Callable[[], str]) -> list[str]:
    """The findings on sets. `power_sentence` says what could have been found, if none was."""
    lines = _class_sentences(result)
    if not (tested := result.pathways.dropna(subset="p")["pathway"].nunique()):
        return lines
    if (found := leading(result)).empty:
        return [f"{no_pathway(result)} {power_sentence()}", *lines]
    rows = found[found["kind"] == found["kind"].iloc[0]]
    standing = rows[rows["stands_out"]]
    named = standing if len(standing) else rows
    names = pd.Series(comparison_names(named), named.index)
    shown = named[names == names.iloc[0]].head(_NAMED)
    parts = [f'"{name}" ({way})' for name, way in zip(shown["pathway"], ways(shown), strict=True)]
    where = f", for {names.iloc[0]}" if len(result.study.groups) > 1 else ""
    examples = f"{where}: {', '.join(parts)}."
    if len(named) > len(shown):
        examples = f". The clearest{examples}"
    claim = _CLAIMS[rows["question"].iloc[0]]
    overall = f"In {len(rows):,} of {count(tested, 'pathway')}, members {claim}"
    if len(standing):
        stand = count(len(standing), "pathway stands", "pathways stand")
        text = f"{stand} out, changing more than the other features{examples} {overall}."
    elif rows["q_enriched"].notna().any():
        text = f"{overall}{examples} None was shown to change more than the other features."
    else:
        text = overall + examples

    # Small members can fall while the abundant ones, which make the total, do not.
    if len(result.classes):
        tested_totals = result.classes.dropna(subset="p")["lipid_class"]
        moved = _to_the_point(result, ranked_classes(result)).query("measure == 'total'")
        steady = rows["pathway"][rows["pathway"].isin({*tested_totals} - {*moved["lipid_class"]})]
        if len(steady):
            quoted = listing(steady, _NAMED)
            text += f" In {quoted}, members change, but the total was not found to."
    return [text, *lines]


def _class_sentences(result: "Result") -> list[str]:
    if result.classes.empty:
        return []
    tested = result.classes.dropna(subset="p")["lipid_class"].nunique()
    found = _to_the_point(result, ranked_classes(result))
    totals = found[found["measure"] == "total"]
    if totals.empty:
        claim = _CLAIMS[power.main_question(result.questions)]
        lines = [f"No lipid class had a total that was found to {claim} ({tested:,} tested)."]
    else:
        first = totals.iloc[0]
        lines = [f"Among the lipids, {_class_clause(result.study, first)}."]
        if len(rest := totals["lipid_class"][totals["kind"] == first["kind"]].iloc[1:]):
            claim = _CLAIMS[first["question"]]
            lines[0] += f" These totals also {claim}: {listing(rest, _NAMED)}."
    others = found[found["measure"] != "total"]
    if len(others):
        names = others["lipid_class"][others["kind"] == others["kind"].iloc[0]].unique()
        lines.append(
            f"In their share, chain length or unsaturation, these classes "
            f"{_CLAIMS[others['question'].iloc[0]]}: {listing(names, _NAMED)}."
        )
    return [" ".join(lines)]


def _class_clause(study: Study, row: pd.Series) -> str:
    """As in: the PE class falls 1.5-fold in "B" and rises 1.1-fold in "A", in total from..."""
    subject = f"the {row['lipid_class']} class"
    if row["question"] in ("dose", "interaction") or pd.isna(row["estimate"]):
        return f"the total of {subject} was found to {_CLAIMS[row['question']]}"
    base = None if study.log_base is None else 2
    size, interval = size_in_words(row["estimate"], row["lower"], row["upper"], base)
    when = time_in_words(study, row["time"]) if len(study.times) > 1 else ""
    where = f' in "{row["group"]}"' if len(study.groups) > 1 else ""
    if row["question"] == "difference":
        way = "higher" if row["estimate"] > 0 else "lower"
        at = f" at {when}" if when else ""
        where += f' than in "{row["reference"]}"'
        return f"{subject} is {size} {way} in total{where}{at} ({interval})"
    since = f"in total from the baseline to {when}"
    if row["question"] == "response":
        changes = own_changes.in_words(row, logged=bool(base))
        return f"{subject} {changes}, {since}. The two changes differ by {size} ({interval})"
    way = "rises" if row["estimate"] > 0 else "falls"
    return f"{subject} {way} {size}{where}, {since} ({interval})"


def references(pathways: Pathways | None) -> list[str]:
    """The competitive test's paper, and the credit that the source of the pathways is owed."""
    return [enrichment.REFERENCE, *pathways.references] if pathways else []


def methods(result: "Result") -> list[str]:
    """The sentences on sets for a manuscript."""
    text = [pathway_tests.METHOD, enrichment.METHOD] if len(result.pathways) else []
    if human.REFERENCE in result.references:
        text.append("Pathways were those of Human-GEM (Robinson et al. 2020; CC BY 4.0).")
    if len(result.classes):
        text.append(classes.METHOD)
    return text
