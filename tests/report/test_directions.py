"""What a quick reader takes away, set against each group's own change in estimates.csv."""

import re

import numpy as np
import pandas as pd
import pytest

import metabkit as mk
from metabkit.changes.own_changes import in_words
from tests.report.support import cut_on_paper, publish, write_study

pytestmark = pytest.mark.xdist_group("directions")

SIZE = r"(> |more than )?([\d.,e+]+)-fold"
UP = {"▲": 1, "rises": 1, "higher": 1, "▼": -1, "falls": -1, "lower": -1}


class Truth:
    def __init__(self, folder):
        self.estimates = pd.read_csv(folder / "estimates.csv").set_index("feature")

    def mean(self, feature, group, times, column):
        rows = self.estimates.loc[[feature]]
        if times:
            rows = rows[rows["time"].between(times[0], times[-1])]
        if group != "all groups":
            rows = rows[rows["group"] == group]
        assert len(rows)
        return rows[column].to_numpy().mean()

    def check_change(self, feature, times, way, bound, size, group):
        column = "change"
        if bound:
            column += "_lower" if UP[way] > 0 else "_upper"
        stated = UP[way] * np.log2(float(size.replace(",", "")))
        expected = self.mean(feature, group, times, column)
        assert stated == pytest.approx(expected, abs=0.01), (feature, group)

    def check_line(self, feature, times, line):
        """A group's own change, as a caption or the list gives it."""
        still = re.fullmatch("barely changes in (.+)", line)
        moved = re.fullmatch(rf"([▲▼]) {SIZE} in (.+)", line)
        parts = ("▲", None, "1", still[1]) if still else moved.groups()
        assert still or parts[1] or parts[2] != "1"
        self.check_change(feature, times, *parts)

    def check_gap(self, feature, times, column, bound, size, way, group, reference):
        stated = UP[way] * np.log2(float(size.replace(",", "")))
        first, second = (self.mean(feature, name, times, column) for name in (group, reference))
        if bound:
            assert not stated / (first - second) > 1.001, feature
            assert not stated * (first - second) < 0, feature
        else:
            assert stated == pytest.approx(first - second, abs=0.01), feature


def times_in(text):
    return [float(number) for number in re.findall(r"-?\d[\d.]*", text)]


def test_a_change_that_rounds_to_nothing_has_no_direction():
    row = pd.Series({"group": "A", "group_change": 1, "reference": "B", "reference_change": 0.003})
    row["group_change_is"] = row["reference_change_is"] = None
    assert in_words(row, logged=True) == 'rises 2-fold in "A" and barely changes in "B"'
    assert in_words(row, logged=False).endswith('rises 0.003 units in "B"')


def both_rise(folder):
    """Every response is a smaller rise under the drug, which 0.3 worded as a fall."""
    study = write_study(folder, "changes: {}")
    table = pd.read_csv(study.with_suffix(".csv"))
    control = table["group"] == "control"
    table.iloc[:, 3:8] = table.iloc[:, 3:8].mul(np.where(control, 2 * 4.0 ** table["hour"], 1), 0)
    table.to_csv(study.with_suffix(".csv"), index=False)
    return study


@pytest.mark.parametrize("name", ["simulated", "supro", "infants", "humet"])
def test_every_caption_and_the_opening_agree_with_the_estimates(request, visit, tmp_path, name):
    if name == "simulated":
        study = both_rise(tmp_path)
    else:
        study = request.getfixturevalue("shared") / f"studies/{name}.yml"
    overrides = {"preprocess": {"zeros": "censored"}} if name == "infants" else {}
    out = publish(study, tmp_path / "out", overrides, ["changes"]).out
    truth = Truth(out / "changes")
    fit = mk.changes.load(out / "changes")
    seen = visit(out / "index.html")

    opening = seen.page.inner_text(".mk-findings > ul")
    assert len(opening.split()) <= 220
    feature, until, changes = re.search(
        r"First is (.+?)\. From the baseline to (.+?), it (.+?)\. The two", opening
    ).groups()
    stated = re.findall(rf'(rises|falls) {SIZE} in "(.+?)"', changes)
    assert len(stated) == 2
    for change in stated:
        truth.check_change(feature, times_in(until), *change)
    bound, size = re.search(rf"The two changes differ by {SIZE}", opening).groups()
    way = fit.listed["direction"].map({"up": "higher", "down": "lower"})[0]
    truth.check_gap(feature, times_in(until), "change", bound, size, way, *(s[3] for s in stated))

    cards = seen.page.locator(".mk-gallery svg").evaluate_all(
        "cards => cards.map(c => [...c.querySelectorAll(':scope > text')].map(t => t.textContent))"
    )
    assert len(cards) >= 4
    for feature, when, *changes in (card[:4] for card in cards):
        for change in changes:
            truth.check_line(feature, times_in(when), change)

    assert cut_on_paper(seen.page) == []
    rows = seen.page.locator(".mk-paper tbody tr:visible").evaluate_all(
        """rows => rows.map(row => Object.fromEntries([...row.cells].map((cell, i) => [
          row.closest('table').rows[0].cells[i].textContent,
          [...cell.childNodes].map(node => node.textContent)])))"""
    )
    found = fit.listed.query("kind != 'none'")
    assert [row["Feature"][0] for row in rows] == list(found["feature"])
    for row, kind in zip(rows, found["kind"], strict=True):
        feature, *remarks = row["Feature"]
        times = times_in("".join(row["When"]))
        size = "".join(row["Size"])
        if kind == "response":
            lines = row["Each group's own change"][0].splitlines()
            for line in lines:
                if not line.startswith("not measurable"):
                    truth.check_line(feature, times, line)
            pair = [line.split(" in ", 1)[1] for line in lines]
            gap = re.fullmatch(rf"{SIZE} (higher|lower)", size)
            truth.check_gap(feature, times, "change", *gap.groups(), *pair)
        elif kind == "time only":
            change = re.fullmatch(rf"([▲▼]) {SIZE}", size)
            truth.check_change(feature, times, *change.groups(), remarks[0])
        else:
            gap = re.fullmatch(rf"{SIZE} (higher|lower)", size)
            truth.check_gap(feature, times, "level", *gap.groups(), *remarks[0].split(" vs "))

    for pattern, members in fit.features.groupby("pattern")["feature"]:
        courses = truth.estimates.loc[members].groupby(["group", "time"])["change"].mean()
        named = re.findall(r"(rise|peak|fall|dip) in ([^,]+)", pattern)
        assert named
        for shape, groups in named:
            for group in fit.study.groups:
                if group in groups or groups.endswith("groups"):
                    course = courses[group]
                    largest = course[course.abs().idxmax()]
                    assert (largest > 0) == (shape in ("rise", "peak")) or "then" in pattern
    assert seen.errors == []
