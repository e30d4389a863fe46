"""Instrument reports with a block, a sheet or a file for each compound, or for each run."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from metabkit.core.study import Caution
from metabkit.core.wording import count
from metabkit.io.cells import words
from metabkit.io.cells.column import lookup
from metabkit.io.cells.grid import Grid
from metabkit.io.cells.numbers import is_number
from metabkit.io.layouts.header import Body, find_body
from metabkit.io.layouts.long import from_long
from metabkit.io.layouts.names import number_repeats, numbered, occurrences
from metabkit.io.layouts.quantities import quantity_column
from metabkit.io.layouts.sheets import file_name
from metabkit.io.layouts.table import ReadRequest, Table

# What the lines above a block say that it is about. The first pattern that matches counts.
_TITLES = (
    ("Compound", r"^Compound \d+:\s*([^\t\n]+)"),  # TargetLynx
    ("Compound", r"^Component Name\t.*\n([^\t\n]+)"),  # Xcalibur
    ("Run", r"^(?:Data |Raw )?File ?(?:name)?[:\t]\s*([^\t\n]+)"),  # LabSolutions
    ("Run", r"^Sample Name[:\t]\s*([^\t\n]+?)\s*(?:Sample ID.*)?$"),
    ("Compound", r"^(?:(?:Compound|Component|Analyte)(?: Name)?|Name)[:\t]\s*([^\t\n]+)\t$"),
)
_RUN = words.Words("(raw|data)?file(name)?", *words.SAMPLE.patterns[:-1], "name")
_COMPOUND = words.Words(*words.FEATURE.patterns[:2], "component(name)?", "name")
_OF_PEAK = words.Words(
    *words.QUANTITY.patterns,
    *words.RT.patterns,
    "(is|istd|peak|actual|calculated|specified|std)?(area|height|amt|amount|conc|width|rt|response)",
    "trace",
)
_OF_COMPOUND = words.Words(r"component\w+|massinfo|is(name)?|expectedrt|concunits|polarity")
_NUMBERING = words.Words(*words.COUNTER.patterns, "|peak|sampleid|vial|(batch|injection|run)order")
_NOT_THE_RUN = words.Words("(?!run$).*")
_INJECTION = words.Words("sampleindex|originalfilename|acquisitiondatetime")
_NO_VALUE = (
    *("No Root", "No Peak", "degenerate", "<2 points", "Infinity", "-Infinity"),
    *("Peak Not Found", "Not Identified", "N.D.(Ref)", "N.D.(Peak)", "N.D.(W/B)"),
    *("No peak is found in Window/Band range.", "Ratio of reference ion does not match."),
)
_WIDEST = 300  # columns


class _Block(NamedTuple):
    above: str  # the lines between the last block and this one
    grid: Grid
    names: list[str]
    rows: list[int]
    sheet: str


def read_blocks(grids: Mapping[str, Grid], request: ReadRequest, path: Path) -> Table | None:
    """Blocks of peaks under the same columns, each named by its title, its sheet or its file."""
    blocks = [block for sheet, grid in grids.items() for block in _blocks(grid, sheet)]
    if not blocks:
        return None
    first = blocks[0]
    titled = (title for title in _TITLES if re.search(title[1], first.above, re.I | re.M))
    about, pattern = next(titled, None) or (_untitled(first, len(blocks)), "^()")
    if pattern == "^()" and len(blocks) > len(grids):
        pattern = r"^([^\t\n]+)\t$"  # the last line of one cell
    key = (_COMPOUND if about == "Run" else _RUN).best(first.names)
    if not (about and key):
        return None
    names = list(dict.fromkeys(filter(None, first.names)))
    titles = []
    lost: list[str] = []
    lines = []
    for block in blocks:
        said = re.findall(pattern, block.above, re.I | re.M)
        heading = list(map(words.caseless, block.names))
        if words.caseless(key) not in heading or not said:
            lost += map(block.grid.place, block.rows)
            continue
        title = said[-1]
        title = title or block.sheet or path.name.partition(".")[0]
        titles.append(file_name(title) if about == "Run" else title)
        keys = block.grid.column(heading.index(words.caseless(key)), block.rows)
        for i, name in zip(block.rows, numbered(keys) if about == "Run" else keys, strict=True):
            row = dict(zip(heading[::-1], block.grid.row(i)[::-1], strict=True))
            cells = [name if n == key else row.get(words.caseless(n), "") for n in names]
            if not name:
                lost.append(block.grid.place(i))
            elif name not in words.SUMMARY:
                lines.append((block.grid.numbers[i], len(titles), cells))
    titles = [f"{about} (title)", *numbered(titles)]
    whole = Grid.of(str(path), ((i, [titles[n], *row]) for i, n, row in [(0, 0, names), *lines]))
    whole.notes = first.grid.notes
    kind = f"a report with a list of peaks for each {about.lower()}"
    columns = (titles[0], key, _NOT_THE_RUN) if about == "Run" else (key, titles[0], _OF_COMPOUND)
    table = from_listing(find_body(whole, 0), request, kind, *columns)
    if table and lost:
        text = f"Left out {count(len(lost), 'row')} with no name or title, from {lost[0]} on."
        table.cautions.append(Caution("unread-rows", f"{text} If they matter, name them."))
    return table


def _untitled(block: _Block, blocks: int) -> str:
    """Whether a block is about a Run or a Compound, if it can be nothing but a list of peaks."""
    cells = zip(block.names, block.grid.row(block.rows[0]), strict=True)
    numbers = [name for name, cell in cells if is_number(cell) and name not in _OF_PEAK]
    keys = block.grid.column(block.names.index(_key(block.names) or ""), block.rows[:1000])
    quantities = [name for name in block.names if name in words.QUANTITY]
    compounds = words.FEATURE.best(block.names)
    if (
        not (compounds or blocks > 1 or words.RT.best(block.names))
        or not all(name in words.ANNOTATION or name in _NUMBERING for name in numbers)
        or len(set(keys)) <= len(keys) / 2
        or len(set(map(words.key, quantities))) < len(quantities)  # Area (S1) and Area (S2)
    ):
        return ""
    like_samples = sum(bool(words.LIKE_SAMPLE.search(cell)) for cell in keys) > len(keys) / 2
    runs = _RUN.best(set(block.names) - {"Name"}) or (like_samples and not compounds)
    return "Compound" if runs else "Run"


def _key(row: list[str]) -> str | None:
    """The column that names the runs or the compounds, if this row is the header of a block."""
    if not words.QUANTITY.best(row) or any(map(is_number, row)):
        return None
    return _RUN.best(row) or _COMPOUND.best(row)


def _blocks(grid: Grid, sheet: str) -> list[_Block]:
    signs = "\n".join(grid.corner)
    if grid.width > _WIDEST or not re.search(r"(?m)^(header|\w*area|conc\w*|intensity)$", signs):
        return []
    blocks: list[_Block] = []
    above = ""
    inside = False
    for i in range(len(grid)):
        row = grid.row(i)
        cells = list(filter(None, row))
        has_number = any(map(is_number, cells))
        if not has_number and _key(cells):
            if _RUN.best(set(cells) - {"Name"}) and _COMPOUND.best(set(cells) - {"Name"}):
                return []  # a long table
            # LabSolutions lists all peaks, identified or not, before the compounds.
            if inside := cells[0] != "Peak#" or "header" not in signs:
                blocks.append(_Block(above, grid, row, [], sheet))
                above = ""
            continue
        after_gap = grid.numbers[i] > grid.numbers[i - 1] + 1
        if inside and not has_number and (after_gap or len(cells) < 2):
            # A name alone is a run or a compound without a peak, unless it opens another part.
            opens = after_gap or _key(grid.row(min(i + 1, len(grid) - 1))) or cells[0][-1] in ":]"
            inside = not opens
        if inside:
            blocks[-1].rows.append(i)
        else:
            above += "\t".join(cells) + "\t\n"
    return [block for block in blocks if block.rows]


def from_listing(
    body: Body,
    request: ReadRequest,
    kind: str,
    sample_name: str,
    feature_name: str,
    annotating: words.Words = _OF_COMPOUND,
) -> Table | None:
    """The table of a program's list of peaks, which has a row for each injection and compound."""
    if (value := quantity_column(body, request)) is None:
        return None
    chosen = request.options.columns
    columns = body.columns([j for j in body.positions if j != value[0]])
    sample = lookup(columns, chosen.sample or "") or lookup(columns, sample_name)
    feature = lookup(columns, chosen.feature or "") or lookup(columns, feature_name)
    if sample is None or feature is None:
        return None
    # Blanks and QCs are injected again and again under one name.
    marks = [column.cells for column in columns if column.name in _INJECTION]
    turns = occurrences(zip(sample.cells, feature.cells, *marks, strict=True))
    runs = [str(run) for run in zip(turns, *marks, strict=True)]
    keys = [sample, replace(sample, name="injection", cells=runs)]
    columns = [c for c in columns if c is sample or (c is not feature and any(c.cells))]
    request = request.also_missing(_NO_VALUE)
    table = from_long(body, request, kind, feature, keys, value[0], columns, annotating)
    table.ids = lookup(table.fields, sample.name)
    # With one run or one compound, what describes a peak is as constant as the rest.
    if len(table.features) == 1:
        table.fields = [column for column in table.fields if column.name not in _OF_PEAK]
    if len(table.values) == 1:
        table.annotations = [c for c in table.annotations if c.name not in _OF_PEAK]
    table.notes += value[1]
    return number_repeats(table, request)
