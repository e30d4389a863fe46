"""Whatever is written, in whatever layout and dialect, is read back; damage is never a crash."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from metabkit.core.csv_files import escape_formula
from metabkit.core.errors import InputError
from metabkit.io.describe import describe_text
from tests.io.helpers import CLEAN, Folder
from tests.io.test_formats import EXPORTS
from tests.io.test_layouts import LAYOUTS

AWKWARD = [
    *("PC(16:0/18:1)", "[M+H]+", "5'-AMP", "M104.1066T25", "<b>x</b></script>", "$x$", "007"),
    *("=A1", "+1", "-2", "@x", "'=A1", "1,3-diol", "a;b", 'say "x"', "59QC_1", "1e5", "β-Ala"),
]
NAMES = st.sampled_from(AWKWARD) | st.text("xq019é漢,;'\"=-( )", max_size=6).map("z{}z".format)
NUMBERS = st.floats(allow_infinity=False) | st.integers(0, 10**6).map(float)


@st.composite
def tables(draw):
    ids = draw(st.lists(NAMES, min_size=2, max_size=5, unique=True))
    names = draw(st.lists(NAMES, min_size=2, max_size=5, unique=True))
    cells = st.lists(NUMBERS, min_size=len(ids) * len(names), max_size=len(ids) * len(names))
    values = np.reshape(draw(cells), (len(ids), len(names)))
    values[0, 0] = 0.5  # shows the decimal mark
    return pd.DataFrame(values, pd.Index(ids, name="sample"), pd.Index(names, name="feature"))


def lay_out(table, layout, cell):
    ids, names = list(map(escape_formula, table.index)), list(map(escape_formula, table.columns))
    cells = [list(map(cell, row)) for row in table.to_numpy().tolist()]
    groups = [("fed", "fasted")[i % 2] for i in range(len(ids))]
    if layout == "long":
        return [["sample", "group", "metabolite", "value"]] + [
            [sample, group, name, value]
            for sample, group, row in zip(ids, groups, cells, strict=True)
            for name, value in zip(names, row, strict=True)
        ]
    lines = [["sample", "group", *names]]
    lines += [[sample, group, *row] for sample, group, row in zip(ids, groups, cells, strict=True)]
    return lines if layout == "rows" else list(zip(*lines, strict=True))


@settings(max_examples=150)
@given(
    table=tables(),
    layout=st.sampled_from(["rows", "columns", "long"]),
    marks=st.sampled_from([",.", ";.", "\t.", ";,", "\t,", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    missing=st.sampled_from(["", "NA", "n.d.", "<LOD"]),
)
def test_write_then_read(table, layout, marks, encoding, quoting, missing):
    lines = lay_out(table, layout, lambda v: repr(v).replace(".", marks[1]) if v == v else missing)
    with tempfile.TemporaryDirectory() as path:
        folder = Folder(Path(path))
        with Path(path, "data.csv").open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=marks[0], quoting=quoting).writerows(lines)
        study = folder.study()
        pd.testing.assert_frame_equal(study.values, table, check_exact=True)
        first = folder.exported(study)
        again = folder.study("export.csv")
        pd.testing.assert_frame_equal(again.values, table, check_exact=True)
        assert folder.exported(again) == first
    header, *body = csv.reader(first.splitlines())
    assert not any(cell[0] in "=+-@" for cell in [*header, *(row[0] for row in body)])


@settings(max_examples=25)
@given(table=tables(), layout=st.sampled_from(["rows", "columns", "long"]))
def test_write_a_workbook_then_read(table, layout):
    table = table.clip(-1e300, 1e300).map(lambda value: float(f"{value:.15g}"))
    with tempfile.TemporaryDirectory() as path:
        folder = Folder(Path(path))
        folder.workbook("a.xlsx", Data=lay_out(table, layout, lambda v: v if v == v else None))
        pd.testing.assert_frame_equal(folder.study("a.xlsx").values, table, check_exact=True)


@settings(max_examples=400)
@given(
    content=st.sampled_from([CLEAN, *LAYOUTS.values(), *EXPORTS.values()]),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.text(',\t\n";x1. ', max_size=2)),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_file_is_read_or_refused_with_its_name(content, edits):
    for share, size, text in edits:
        at = int(share * len(content))
        content = content[:at] + text + content[at + size :]
    with tempfile.TemporaryDirectory() as path:
        try:
            said = describe_text(Folder(Path(path)).read(content))
        except InputError as error:
            said = str(error)
    assert "data.csv" in said
