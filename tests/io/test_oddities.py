"""Annotation of a kind that no reader knows is never taken for measurements in silence."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from metabkit.core.errors import InputError
from metabkit.core.options import merge

ANNOTATIONS = {
    "constant": lambda rng, values: np.full(values.shape[1], 100),
    "id": lambda rng, values: 5000 + np.arange(values.shape[1]),
    "retention time": lambda rng, values: rng.uniform(1, 15, values.shape[1]).round(2),
    "maximum": lambda rng, values: values.max(axis=0),
    "mean": lambda rng, values: values.mean(axis=0).round(1),
    "text": lambda rng, values: np.array(["kit-5"] * values.shape[1]),
    "text and numbers": lambda rng, values: np.array(["none given", *["0.5"] * values.shape[1]])[
        :-1
    ],
}


def measurements(rng, samples, features):
    values = rng.lognormal(rng.normal(11, 1.5, features), 0.4, (samples, features)).round(1)
    ids = pd.Index([f"m{n}_{n % 2}" for n in range(samples)], name="Sample")
    return pd.DataFrame(values, ids, [f"met{n}" for n in range(features)])


def written(frame, layout):
    if layout == "columns":
        return frame.T.rename_axis("Compound").to_csv()
    groups = ["" if name == "Zork" else "ab"[n % 2] for n, name in enumerate(frame.index)]
    return frame.assign(Group=groups)[["Group", *frame]].rename_axis("Sample").to_csv()


def remedies(message):
    """The settings that an error spells out."""
    for key, value in re.findall(r'(missing|other): (\[".*?"\])', message):
        value = json.loads(value)
        yield {"missing": value} if key == "missing" else {"columns": {"other": value}}
    for key, value in re.findall(
        r'(?:set|Set|or) (layout|header_row|decimal): "?([\w.,]+?)"?[ .]', message
    ):
        yield {key: int(value) if value.isdigit() else value}


@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 1000),
    samples=st.integers(4, 12),
    features=st.integers(6, 30),
    kind=st.sampled_from(list(ANNOTATIONS)),
    layout=st.sampled_from(["rows", "columns"]),
    at=st.integers(0, 4),
    stray=st.booleans(),
)
def test_remedies_work_and_hide_no_annotation(
    folder, seed, samples, features, kind, layout, at, stray
):
    rng = np.random.default_rng(seed)
    frame = measurements(rng, samples, features)
    extra = pd.DataFrame([ANNOTATIONS[kind](rng, frame.to_numpy())], ["Zork"], frame.columns)
    frame = frame.astype(object)
    if stray:
        frame.iloc[-1, -1] = "too low"
    text = written(pd.concat([frame[:at], extra.astype(object), frame[at:]]), layout)

    def follow(chosen, before=None, depth=0):
        try:
            table = folder.table(text, **chosen)
        except InputError as error:
            message = str(error)
        else:
            if "Zork" in table.ids.cells:
                assert any('"Zork"' in said for _, said in table.cautions)
                mended = folder.table(text, **added(chosen, {"columns": {"other": ["Zork"]}}))
                assert "Zork" not in mended.ids.cells
            assert "Zork" not in table.features
            return
        assert message != before, "the remedy had no effect"
        assert depth < 4
        offered = list(remedies(message))
        assert offered
        for remedy in offered:
            follow(added(chosen, remedy), message, depth + 1)

    follow({})


def added(chosen, remedy):
    both = merge(chosen, remedy)
    both["missing"] = [*chosen.get("missing", []), *remedy.get("missing", [])]
    others = [
        name for part in (chosen, remedy) for name in part.get("columns", {}).get("other", [])
    ]
    return {**both, "columns": {"other": others}}


@pytest.mark.parametrize(
    "column",
    [np.full(12, 10), 40 + np.arange(12)[::-1], [1, 2, 3] * 4, 3.4 + np.arange(12) % 5 / 1000],
    ids=["constant", "run order", "codes", "retention time"],
)
def test_a_feature_unlike_the_rest_is_named(folder, column):
    frame = measurements(np.random.default_rng(1), 12, 8)
    frame.insert(0, "Zork", column)
    text = written(frame, "rows")
    [(kind, said)] = folder.table(text).cautions
    assert (kind, re.findall(r'"(\w+)"', said)) == ("not-a-feature", ["Zork"])
    assert not folder.table(text, columns={"measured": ["Zork"]}).cautions


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_ordinary_studies_raise_no_caution(folder, layout):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        frame = measurements(rng, rng.integers(4, 20), rng.integers(3, 60))
        frame[: len(frame) // 2] *= 8  # a group with more of everything
        frame = frame.mask(rng.random(frame.shape) < 0.1).sort_values(frame.index[0], axis=1)
        frame.loc["Blank 1"] = rng.uniform(0, 50, frame.shape[1]).round(1)
        assert not folder.table(written(frame, layout)).cautions
