"""mwTab, the format of the Metabolomics Workbench, as text or JSON."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from metabkit.core.errors import InputError
from metabkit.core.wording import listing
from metabkit.io.cells.grid import Grid, clean
from metabkit.io.layouts.columns import from_columns
from metabkit.io.layouts.header import find_body
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.sheets import join_samples
from metabkit.io.layouts.table import Column, NoMeasurements, ReadRequest, Table, unique_name

_DATA = re.compile(r"((?:MS|NMR)_METABOLITE_DATA|NMR_BINNED_DATA)_START")

Record = tuple[str, dict[str, str]]  # where it was written, and its fields
Design = tuple[tuple[str, str], ...]  # sample, subject and factors


def read(grid: Grid, request: ReadRequest, path: Path) -> Table | None:
    """The text form."""
    if not grid.raw(0, 1)[0].startswith("#METABOLOMICS WORKBENCH"):
        return None
    tags = grid.column(0, range(len(grid)))
    records: dict[Design, Record] = {}
    for i, tag in enumerate(tags):
        if tag == "SUBJECT_SAMPLE_FACTORS":
            _, subject, sample, factors, more = map(clean, grid.raw(i, 5)[:5])
            design = _pairs(factors, "|", ":")
            extra = _pairs(more, ";", "=")
            _add_sample(records, grid.place(i), _record(sample, subject, design), extra)
    blocks = [match[1] for tag in tags if (match := _DATA.fullmatch(tag))]
    if not blocks and "#END" not in tags:
        raise _truncated(grid, "#END")
    if len(blocks) > 1:
        raise _several(grid.name, len(blocks))
    data = _block(grid, tags, blocks[0]) if blocks else None
    about = _block(grid, tags, "METABOLITES") if "METABOLITES_START" in tags else None
    return _table(grid.name, data, about, list(records.values()), request)


def read_mwtab_json(document: Mapping[str, Any], name: str, request: ReadRequest) -> Table:
    """The JSON form."""
    records: dict[Design, Record] = {}
    for n, item in enumerate(document["SUBJECT_SAMPLE_FACTORS"], 1):
        design, extra = (
            list((item.get(key) or {}).items()) for key in ("Factors", "Additional sample data")
        )
        record = _record(item["Sample ID"], item.get("Subject ID") or "", design)
        _add_sample(records, f"{name}, sample {n}", record, extra)
    sections = [v for k, v in document.items() if _DATA.fullmatch(f"{k.strip()}_START")]
    if len(sections) > 1:
        raise _several(name, len(sections))
    section = sections[0] if sections else document  # the Workbench puts NMR bins at the top

    def grid(items: Sequence[Mapping[str, Any]]) -> Grid | None:
        keys = list(dict.fromkeys(key for item in items for key in item))
        titles = [key for key in keys if key in ("Metabolite", "Bin range(ppm)")]
        keys = titles[:1] + [key for key in keys if key not in titles]
        cells = (["" if (v := item.get(key)) is None else str(v) for key in keys] for item in items)
        return Grid.of(name, enumerate([keys, *cells], 1)) if items else None

    data = grid(section.get("Data", []))
    about = grid(section.get("Metabolites", []))
    return _table(name, data, about, list(records.values()), request)


def keep_repeats(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object in which a repeated key, padded with spaces, does not replace the first."""
    found: dict[str, Any] = {}
    uses: Counter[str] = Counter()
    for key, value in pairs:
        found[key + " " * min(uses[key], 1000)] = value
        uses[key] += 1
    return found


def _add_sample(
    records: dict[Design, Record],
    place: str,
    design: dict[str, str],
    extra: Sequence[tuple[str, Any]],
) -> None:
    """A sample may be listed once for each of its raw files, under the same factors."""
    _, record = records.setdefault(tuple(design.items()), (place, dict(design)))
    for key, value in extra:
        name = unique_name(key.strip(), design)
        text = "" if value in ("-", None) else str(value)
        record[name] = "; ".join(filter(None, dict.fromkeys([record.get(name, ""), text])))


def _several(name: str, blocks: int) -> InputError:
    return InputError(f"{name} holds {blocks} analyses. Save each as its own file.")


def _pairs(text: str, between: str, within: str) -> list[tuple[str, str]]:
    parts = (part.partition(within) for part in text.split(between))
    return [(name.strip(), value.strip()) for name, found, value in parts if found]


def _record(sample: str, subject: str, pairs: Sequence[tuple[str, Any]]) -> dict[str, str]:
    record = {"Sample": clean(str(sample)), "Subject": "" if subject == "-" else str(subject)}
    for name, value in pairs:
        record[unique_name(name.strip(), record)] = "" if value in ("-", None) else str(value)
    return record


def _truncated(grid: Grid, tag: str) -> InputError:
    return InputError(
        f"{grid.place(-1)}, column {grid.widths[-1]}: the file ends before {tag}, so it is "
        "truncated. Download it again."
    )


def _block(grid: Grid, tags: list[str], name: str) -> Grid | None:
    start = tags.index(f"{name}_START") + 1
    if f"{name}_END" not in tags[start:]:
        raise _truncated(grid, f"{name}_END")
    end = tags.index(f"{name}_END", start)
    rows = [i for i in range(start, end) if tags[i].lower() != "factors"]
    return grid.part(rows) if len(rows) > 1 else None


def _table(
    name: str, data: Grid | None, about: Grid | None, records: list[Record], request: ReadRequest
) -> Table:
    if data is None:
        raise NoMeasurements(
            name,
            "an mwTab file without a data block",
            "Untargeted results come in a file of their own: name that under data.",
            n_rows=len(records),
        )
    body = find_body(data, data.numbers[0])
    first, *samples = body.positions
    notes: list[str] = []
    rows = body.row_ids()
    names = distinct_names(body.column(first), rows, notes)
    table = from_columns(body, request, "an mwTab file", samples, [first], features=names)
    table.annotations = table.annotations[1:]
    table.notes = table.notes + notes
    if short := [data.numbers[i] for i in body.rows if data.widths[i] <= samples[-1]]:
        table.notes.append(f"Rows {listing(short, 4)} end early; their last values are missing.")
    if records:
        places = [place for place, _ in records]
        keys = dict.fromkeys(key for _, record in records for key in record)
        sheet = [
            Column(key, [record.get(key, "") for _, record in records], places) for key in keys
        ]
        join_samples(table, [c for c in sheet if any(c.cells)], name, key=sheet[0])
    if about is not None:
        _annotate(table, body.column(first).cells, about)
    seen: dict[bytes, str] = {}
    pairs = zip(table.features, table.values.T, strict=True)
    copies = [
        n for n, v in pairs if len(set(v[v > 0])) > 3 and seen.setdefault(v.tobytes(), n) != n
    ]
    if copies:
        table.notes.append(f"Kept, although they repeat another row's values: {listing(copies)}.")
    return table


def _annotate(table: Table, names: list[str], about: Grid) -> None:
    """The two blocks may punctuate a name differently, and either may list it twice."""
    body = find_body(about, about.numbers[0])
    sheet = body.columns(body.positions)
    listed: dict[str, list[int]] = {}
    for j, name in enumerate(sheet[0].cells):
        listed.setdefault(name, []).append(j)
    loose = {re.sub(r"[,_;']", "_", name.casefold()): name for name in listed}
    uses: Counter[str] = Counter()
    rows = []
    for name in names:
        found = listed.get(name) or listed.get(
            loose.get(re.sub(r"[,_;']", "_", name.casefold()), "")
        )
        rows.append(found[min(uses[name], len(found) - 1)] if found else -1)
        uses[name] += 1
    table.annotations += [column.take(rows) for column in sheet]
    if absent := [name for name, j in zip(names, rows, strict=True) if j < 0]:
        table.notes.append(f"The metabolite block does not list {listing(absent, 4)}.")
