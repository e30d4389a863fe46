"""Which pathways and lipid classes were found, and that in plain sentences."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from metabkit.changes import pathway_tests, power
from metabkit.changes.ranking import KINDS, comparison_names
from metabkit.core.wording import count, listing
from metabkit.inference.fdr import benjamini_hochberg

if TYPE_CHECKING:
    from metabkit.changes.result import Result

KEYS = ["question", "group", "reference"]

_NAMED = 4
_CLAIMS = {
    "difference": "differ between groups",
    "response": "take a different course between groups",
    "interaction": "depend on both factors together",
    "dose": "depend on the dose",
    "time": "change over time",
}


def ranked_pathways(result: "Result") -> pd.DataFrame:
    """A row per pathway found, with its kind and in the order of the list of features."""
    table, threshold = result.pathways.copy(), result.settings.q_threshold
    # As for a feature, a difference that was found is a response on less evidence.
    response = table["question"] == "response"
    gap = table["q"].shift(table["pathway"].nunique()).where(response)
    changing = benjamini_hochberg(table["p"].where(gap < threshold)) < threshold
    found = table.assign(q=table["q"].mask(changing, gap))[lambda rows: rows["q"] < threshold]
    kind = found["question"].replace({"difference": "constant gap", "time": "time only"})
    found = found.assign(kind=kind, rank=kind.map(KINDS.index), pooled=found["factor"].notna())
    found = found.sort_values(["rank", "pooled", "p"], kind="stable").drop_duplicates("pathway")

    own = member_tests(found, result.members, result.tests)
    own = own[own["q"] < threshold]
    early = own["feature"].isin(result.listed.loc[result.listed["differed_at_start"], "feature"])
    found["found_alone"] = found["pathway"].map(own["pathway"].value_counts()).fillna(0).astype(int)
    share = found["pathway"].map(early.groupby(own["pathway"]).mean())
    found["differed_at_start"] = (found["kind"] == "response") & (share > 0.5)
    found = found.sort_values(["rank", "differed_at_start", "p"], kind="stable", ignore_index=True)
    columns = ["direction", "members", "found_alone", "differed_at_start"]
    return found[["pathway", "kind", "q", *KEYS, *columns]]


def member_tests(rows: pd.DataFrame, members: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """The tests of these pathways' members, each pathway's in the comparison of its row."""
    keys = dict.fromkeys(["pathway", "feature", *KEYS], object)  # empty columns load as numbers
    own = rows[["pathway", *KEYS]].astype(object).merge(members.astype(object), on="pathway")
    tests = tests[tests["feature"].isin(own["feature"])]
    return own.merge(tests.astype({k: v for k, v in keys.items() if k in tests}))


def correlation_verdicts(rows: pd.DataFrame, icarh: pd.DataFrame, threshold: float) -> list[str]:
    """For each row, what iCARH's table of pathways says of the correlation of its members."""
    verdicts = []
    for row in rows.itertuples():
        own = icarh[icarh["pathway"] == row.pathway].dropna(subset="q")
        own = own[own["group"] == row.group] if (own["group"] == row.group).any() else own
        if own.empty:
            verdicts.append("not tested")
            continue
        best = own.loc[own["q"].idxmin()]
        change = (
            f"changed from {best['correlation_control']:.2f} to {best['correlation_group']:.2f} "
            f'in "{best["group"]}"'
        )
        verdict = change if best["q"] < threshold else "no change found"
        verdicts.append(f"{verdict} (q = {best['q']:.2g})")
    return verdicts


def stronger_later(rows: pd.DataFrame, tests: pd.DataFrame, noun: str) -> str:
    """A sentence on the responses that follow the first of `rows` despite a smaller p."""
    if not rows["differed_at_start"].any():
        return ""
    responses = tests[tests["question"] == "response"]
    keys = [noun, "group", "reference"]
    p = rows[keys].merge(responses, how="left", on=keys)["p"].set_axis(rows[noun])
    if (stronger := p[p < p.iloc[0]].sort_values(kind="stable")).empty:
        return ""
    return (
        f" {count(len(stronger), f'{noun} has', f'{noun}s have')} stronger evidence of a response "
        f"but come{'s' * (len(stronger) == 1)} later in the list, because the groups already "
        f"differed at the start: {listing(stronger.index, 3)}."
    )


def leading(result: "Result") -> pd.DataFrame:
    """The pathways found, less those that only change over time if there is more to ask."""
    found = ranked_pathways(result)
    return found[(found["kind"] != "time only") | (power.main_question(result.questions) == "time")]


def no_pathway(result: "Result") -> str:
    """Why no pathway is named, or nothing if one is."""
    tested = result.pathways.dropna(subset="p")["pathway"].nunique()
    if result.members.empty:
        return "No pathways with measured members were given. Name a source under pathways:."
    if not tested:
        return "No pathway has two members that could be tested."
    if len(leading(result)):
        return ""
    what = _CLAIMS[power.main_question(result.questions)]
    return (
        f"No pathway was found to {what} (q < {result.settings.q_threshold:g}, {tested:,} tested)."
    )


def sentences(result: "Result", power_sentence: Callable[[], str]) -> list[str]:
    """The findings on sets. `power_sentence` says what could have been found, if none was."""
    if not (tested := result.pathways.dropna(subset="p")["pathway"].nunique()):
        return []
    if (found := leading(result)).empty:
        return [f"{no_pathway(result)} {power_sentence()}"]
    rows = found[found["kind"] == found["kind"].iloc[0]]
    names = pd.Series(comparison_names(rows), rows.index)
    shown = rows[names == names.iloc[0]].head(_NAMED)
    ways = shown["direction"].replace({"both": "both ways"}).fillna("changed")
    parts = [f'"{name}" ({way})' for name, way in zip(shown["pathway"], ways, strict=True)]
    where = f", for {names.iloc[0]}" if len(result.study.groups) > 1 else ""
    lead = f". The clearest{where}" if len(rows) > len(shown) else where
    what = _CLAIMS[rows["question"].iloc[0]]
    return [
        f"In {len(rows):,} of {count(tested, 'pathway')}, members {what}{lead}: {', '.join(parts)}."
        + stronger_later(rows, result.pathways, "pathway")
    ]


def methods(result: "Result") -> list[str]:
    """The sentences on sets for a manuscript."""
    return [pathway_tests.METHOD] if len(result.pathways) else []
