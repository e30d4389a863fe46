"""Whether the list's claims hold on real noise: its kinds, sizes, p-values and real findings.

python -m benchmarks.claims [gaps | sizes | tails | real] [data sets]
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import metabkit as mk
from benchmarks._measure import shared, show
from benchmarks._planting import Scenario, calibrated, limma, listed
from metabkit.changes import ranking
from metabkit.changes.comparisons import LevelContrasts, comparisons
from metabkit.changes.fitted_levels import log2_values
from metabkit.changes.pathway_tests import Membership
from metabkit.changes.testing import run_tests
from metabkit.inference.design import Design
from metabkit.inference.engine import FeatureTests

LEVEL = 0.05
FIRST_SEED = 5000
HELD_OUT = ("HuMet oltt", "HuMet sld", "sepsis")
TAILS = (0.05, 0.01, 0.001, 0.0001)
GROUPS = [
    Scenario("HuMet oltt", (7, 7), 5, regime="gaps"),
    Scenario("HuMet sld", (4, 4, 4), 5, regime="gaps"),
    Scenario("HuMet oltt", (3, 3, 3, 3), 4, regime="gaps"),
    Scenario("infants", (8,) * 6, 4, regime="gaps"),
    Scenario("sepsis", (5,) * 4, 3, regime="gaps"),
]


def gaps(count: int) -> list[dict[str, object]]:
    """Constant gaps alone. The recall is that of the gaps, which limma's paired test cannot see."""
    rows = []
    for scenario in GROUPS:
        drawn = [scenario.draw(FIRST_SEED + i, 3) for i in range(count)]
        found = [listed(study).pivot_table("q", "feature", "question", "min") for study, _ in drawn]
        peers = limma([study for study, _ in drawn])
        recall = [
            (q["difference"].reindex(study.raw.values.columns)[true] < LEVEL).mean()
            for q, (study, true) in zip(found, drawn, strict=True)
        ]
        rows.append(
            {
                "Noise": scenario.source,
                "Groups": "+".join(map(str, scenario.sizes)),
                "Gaps found": np.mean(recall),
                "Studies with a response": np.mean([(q["response"] < LEVEL).any() for q in found]),
                "limma's": np.mean([(q["paired"] < LEVEL).any() for q in peers]),
            }
        )
    return rows


def the_list(study: mk.Study) -> pd.DataFrame:
    """``mk.changes.fit(study).ranked()``, without the time that power and patterns take."""
    levels = LevelContrasts(Design.of(study))
    names = study.values.columns
    sets = Membership.of(pd.DataFrame(columns=["pathway", "feature"]), names)
    values = log2_values(study, levels.design)
    tables = run_tests(levels, comparisons(levels), names.to_numpy(), *values, sets, 0)
    return ranking.ranked_features(tables.tests, study, LEVEL)


def sizes(count: int) -> list[dict[str, object]]:
    """Among true findings: the listed size and the peak over their true values, and coverage."""
    rows = []
    for subjects, times in [((7, 7), 6), ((4, 4), 5), ((3, 3), 6)]:
        scores = []
        for source in HELD_OUT:
            scenario = Scenario(source, subjects, times)
            size = calibrated(scenario)
            for seed in range(FIRST_SEED, FIRST_SEED + count):
                scores += _size_scores(*scenario.draw_effects(seed, size))
        table = pd.DataFrame(scores)
        rows.append(
            {
                "Design": "+".join(map(str, subjects)),
                "Findings": len(table),
                "Size over truth": table["size"].sum() / table["truth"].sum(),
                "Covered": table["covered"].mean(),
                "Peak over truth": table["peak"].sum() / table["peak_truth"].sum(),
                "Peak covered": table["peak_covered"].mean(),
            }
        )
    return rows


def _size_scores(study: mk.Study, effects: np.ndarray) -> list[dict[str, float]]:
    treated = (study.samples["group"] == "b").to_numpy()
    truths = pd.DataFrame(effects[treated], columns=study.raw.values.columns)
    truths = truths.groupby(study.samples["time"].to_numpy()[treated]).mean()
    found = the_list(study).query("kind in ('response', 'constant gap', 'difference')")
    scores = []
    for row in found.itertuples():
        course = truths[row.feature] - truths[row.feature].iloc[0] * (row.question == "response")
        if not course.any():
            continue
        truth = course.mean() if np.isnan(row.time_from) else course[row.time_from : row.time_to]
        truth = np.mean(truth)
        at_peak = truth if np.isnan(row.time) else course[row.time]
        sign = np.sign(course.sum())
        scores.append(
            {
                "size": row.estimate * sign,
                "truth": truth * sign,
                "covered": row.lower <= truth <= row.upper,
                "peak": row.peak * sign,
                "peak_truth": at_peak * sign,
                "peak_covered": row.peak_lower <= at_peak <= row.peak_upper,
            }
        )
    return scores


def null_p(scenario: Scenario, count: int) -> np.ndarray:
    """Questions (difference, response) × the p-values of all features in `count` random splits."""
    design = Design.of(scenario.draw(0, 0)[0])
    found = []
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        tests = FeatureTests.of(design, scenario.unplanted(np.random.default_rng(seed))[1])
        questions = tests.ask.difference([0, 1]), tests.ask.response([0, 1])
        found.append([tests.test(hypothesis).p for hypothesis in questions])
    return np.hstack(found)


def tails(count: int) -> list[dict[str, object]]:
    """How often null p-values fall below each level, over that level."""
    rows = []
    for source in (*HELD_OUT, "seals", "infants", "onion"):
        scenarios = [Scenario(source, (n, n), 5) for n in (3, 4, 6)]
        p = np.hstack([null_p(scenario, 5 * count) for scenario in scenarios])
        rows.append({"Noise": source, **{str(cut): (p < cut).mean() / cut for cut in TAILS}})
    return rows


def real(count: int) -> list[dict[str, object]]:
    """Lists from a few subjects of two real groups, and what the other subjects confirm."""
    diets = ["Breast milk", "Standard infant formula"]
    studies = {
        "infants": mk.load(shared("studies/infants.yml"), keep={"diet": diets}),
        "sepsis": mk.load(shared("studies/sepsis.yml")),
    }
    rows = []
    for (name, whole), subjects in [(item, n) for item in studies.items() for n in (4, 8)]:
        table = whole.design.assign(
            group=np.where(whole.design["group"] == whole.control, "a", "b")
        )
        table = table.join(whole.values)
        parts = [_split(table, subjects, FIRST_SEED + i) for i in range(count)]
        peers = limma([few for few, _ in parts], ["paired", "all"])
        counts = []
        for (few, rest), peer in zip(parts, peers, strict=True):
            q = listed(few).query("question != 'time'").groupby("feature")["q"].min()
            lists = peer.set_axis(few.values.columns).assign(metabkit=q) < LEVEL
            confirmed = _confirmed(few, rest)
            counts.append(
                pd.DataFrame({"listed": lists.sum(), "confirmed": lists[confirmed].sum()})
            )
        means = pd.concat(counts).groupby(level=0).mean()
        means.loc["limma"] = means.loc[means.loc[["paired", "all"], "confirmed"].idxmax()]
        cells = {who: "{1:.1f} of {0:.1f}".format(*means.loc[who]) for who in ("limma", "metabkit")}
        rows.append({"Study": name, "Subjects a group": subjects, **cells})
    return rows


def _split(table: pd.DataFrame, subjects: int, seed: int) -> tuple[mk.Study, pd.DataFrame]:
    order = table[["subject", "group"]].drop_duplicates().sample(frac=1, random_state=seed)
    chosen = table["subject"].isin(order.groupby("group").head(subjects)["subject"])
    study = mk.Study.from_frame(table[chosen], subject="subject", group="group", time="time")
    return mk.preprocess(study, logged=2), table[~chosen]


def _confirmed(few: mk.Study, rest: pd.DataFrame) -> pd.Series:
    """Whether the rest differ the same way at p < 0.05, at the time when the few differ most."""
    names = few.values.columns
    means = few.values.groupby([few.samples["group"], few.samples["time"]]).mean()
    gaps = (means.loc["b"] - means.loc["a"]).fillna(0)
    confirmed = pd.Series(False, names)
    for time, rows in rest.groupby("time"):
        if time in gaps.index:
            sides = (rows.loc[rows["group"] == group, names] for group in "ba")
            test = stats.ttest_ind(*sides, equal_var=False, nan_policy="omit")
            agrees = (test.pvalue < LEVEL) & (test.statistic * gaps.loc[time] > 0)
            confirmed |= agrees & (gaps.abs().idxmax() == time)
    return confirmed


def main(parts: list[str], count: int = 40) -> None:
    for measure in (gaps, sizes, tails, real):
        if measure.__name__ in parts:
            show(measure(count))


if __name__ == "__main__":
    main(sys.argv[1:2] or ["gaps", "sizes", "tails", "real"], *map(int, sys.argv[2:]))
