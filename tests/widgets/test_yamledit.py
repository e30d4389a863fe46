import pytest
from hypothesis import given
from hypothesis import strategies as st

from metabkit.core.options import merge
from metabkit.project.studyfile import parse_yaml
from metabkit.widgets.yamledit import update

TAU = {"icarh": {"tau": 5}}
CASES = [
    ("icarh: {}  # c\nz: 1\n", TAU, "icarh: {tau: 5}  # c\nz: 1\n"),
    ("icarh: { a: 1 }\n", TAU, "icarh: { a: 1, tau: 5 }\n"),
    ("icarh: {a: 1,}\n", TAU, "icarh: {a: 1, tau: 5,}\n"),
    ("icarh:\n    tau:   1.2   # why\n", TAU, "icarh:\n    tau:   5   # why\n"),
    ("icarh:\n    a: 1 # c\n\n# d\nz: 1", TAU, "icarh:\n    a: 1 # c\n    tau: 5\n\n# d\nz: 1"),
    ("icarh: # c\n  # a: 1\nz: 1\n", TAU, "icarh: # c\n  tau: 5\n  # a: 1\nz: 1\n"),
    ("icarh: null\n", TAU, "icarh: {tau: 5}\n"),
    ("icarh:\n  tau:  # c\n", TAU, "icarh:\n  tau: 5  # c\n"),
    ("icarh:\n", {"icarh": {}}, "icarh:\n"),
    ("z: 007", TAU, "z: 007\nicarh:\n  tau: 5"),
    ("z: 1\n# icarh: {}\n", {"icarh": {}}, "z: 1\nicarh: {}\n# icarh: {}\n"),
    ("---\nz: |\n  é # x\n...\n", TAU, "---\nz: |\n  é # x\nicarh:\n  tau: 5\n...\n"),
    ("{z: 1}\n", TAU, "{z: 1, icarh: {tau: 5}}\n"),
    ("a: &x 1\nicarh: {tau: *x}\n", TAU, "a: &x 1\nicarh: {tau: 5}\n"),
    ("a: 'x'\nb: \"y\"\n", {"a": "it's", "b": "z"}, "a: 'it''s'\nb: \"z\"\n"),
    ("a: ['x', y]\n", {"a": ["y", "x", "z"]}, "a: [y, 'x', 'z']\n"),
    ("a: []\n", {"a": ["007", "[M+H]+", "true", "é"]}, 'a: ["007", "[M+H]+", "true", é]\n'),
    ("a:\n- x # c\n- y # d\nz: 1\n", {"a": ["y", "w"]}, "a:\n# c\n- y # d\n- w\nz: 1\n"),
    ("a:\n  - x\n  - y\n", {"a": ["w"]}, "a:\n  - w\n"),
    ("a: # c\n  - x\n  - '#y' # d\n", {"a": []}, "a: [] # d\n# c\n"),
    ("a:\n  b: 1 # c\n  d: 2\nz: 1\n", {"a": None}, "a: null\n# c\nz: 1\n"),
]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(("before", "changes", "after"), CASES)
def test_only_the_value_changes(before, changes, after, newline):
    newline = newline if "\n" in before else "\n"
    assert update(before.replace("\n", newline), changes) == after.replace("\n", newline)


TEXT = """\
# first
a:   # second
  b: [1, 'x']  # third
  c:
    - p # fourth
    - q
b: {a: 1, c: {b: 2}}
c: "text"
"""
scalars = st.none() | st.booleans() | st.integers() | st.text(st.characters(codec="utf-8"))
scalars |= st.floats(allow_nan=False, allow_infinity=False)
keys = st.sampled_from("abcd")
values = st.recursive(scalars | st.lists(scalars, max_size=3), lambda v: st.dictionaries(keys, v))


@given(st.dictionaries(keys, values))
def test_any_change_reads_back_and_keeps_the_comments(changes):
    edited = update(TEXT, changes)
    assert parse_yaml(edited, "") == merge(parse_yaml(TEXT, ""), changes)
    assert all(f"# {word}" in edited for word in ("first", "second", "third", "fourth"))
