"""A commented study file, drafted from a data file."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from metabkit.errors import InputError
from metabkit.io.cells import words
from metabkit.io.layouts.table import Table
from metabkit.io.settings import ROLES, DataSettings
from metabkit.io.study.assemble import Files, build_study, read_tables, settle_roles
from metabkit.study import Study

_GUESS = "# guess"
_ROLE_HELP = {
    "subject": "who or what was sampled",
    "group": "the treatment group",
    "time": "when the sample was taken",
    "dose": "a numeric treatment, which may vary over time",
}
_SHEETS = {
    "samples": re.compile(r"samples?([-_ .]?(metadata|info|sheet))?|metadata|design", re.I),
    "features": re.compile(r"features?([-_ .]?(metadata|info))?|annotations?|.*[._]map", re.I),
}


def draft_study_file(data: Path | None, folder: Path) -> str:
    """The text of a study file to be saved in `folder`. Each guess is marked by a comment."""
    if data is None:
        return "\n".join([_HEAD, "data: measurements.csv", "columns:", *_role_lines({}), ""])
    written: dict[str, Any] = {"data": data.name}
    table, study = _read(written, data.parent)
    for key, pattern in _SHEETS.items():
        for file in sorted(data.parent.iterdir()):
            if file != data and pattern.fullmatch(file.stem) and key not in written:
                try:
                    table, study = _read({**written, key: file.name}, data.parent)
                    written[key] = file.name
                except InputError:
                    continue  # a sheet of some other study
    settings = DataSettings.parse(written)
    roles = {role: str(name) for role, name in settle_roles(table, settings, ())[0].items()}
    lines = [_HEAD, f"title: {_yaml(data.stem)}", ""]
    lines.append(_line(f"data: {_yaml(_relative(data, folder))}", f"# {table.kind}"))
    for key in _SHEETS:
        if key in written:
            path = _relative(data.with_name(written[key]), folder)
            lines.append(_line(f"{key}: {_yaml(path)}", f"{_GUESS}: found beside the data"))
        else:
            lines.append(_line(f"# {key}: {key}.csv", f"# a sheet that describes the {key}"))
    lines += ["", *_design_lines(table, study, roles), "", *_analysis_lines(study)]
    return "\n".join([*lines, ""])


_HEAD = """\
# A metabkit study file. Paths are relative to it.
# Check every line marked "guess", then see how it is read: metabkit check study.yml
"""


def _read(written: dict[str, Any], base: Path) -> tuple[Table, Study]:
    settings = DataSettings.parse(written)
    table = read_tables(settings, Files(base, None), ())
    return table, build_study(table, settings, ())


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.resolve().as_posix()


def _yaml(text: str) -> str:
    """Text that YAML reads back as the same text."""
    plain = re.fullmatch(r"([A-Za-z]|\.\.?/)[\w./ -]*\w|[A-Za-z]", text)
    special = text.lower() in ("true", "false", "null", "yes", "no", "on", "off", "y", "n")
    return text if plain and not special else json.dumps(text, ensure_ascii=not text.isprintable())


def _list(items: list[str]) -> str:
    return f"[{', '.join(map(_yaml, items))}]"


def _line(setting: str, comment: str) -> str:
    return f"{setting:<38}  {' '.join(comment.split())}"


def _role_lines(roles: dict[str, str]) -> list[str]:
    return [
        _line(f"  {role}: {_yaml(roles[role])}", f"{_GUESS}: {_ROLE_HELP[role]}")
        if role in roles
        else _line(f"  # {role}: ...", f"# {_ROLE_HELP[role]}")
        for role in ROLES
    ]


def _design_lines(table: Table, study: Study, roles: dict[str, str]) -> list[str]:
    lines = _role_lines(roles)
    if table.ids is not None and any(column is table.ids for column in table.fields):
        lines.insert(0, _line(f"  sample: {_yaml(table.ids.name)}", f"{_GUESS}: the sample id"))
    numeric = [n for n, c in study.samples.items() if n not in ROLES and c.dtype.kind == "f"]
    if other := [column.name for column in table.fields if column.name in numeric]:
        lines.append(_line(f"  other: {_list(other)}", f"{_GUESS}: numbers, but not features"))
    has_any = any(not line.lstrip().startswith("#") for line in lines)
    lines.insert(0, "columns:" if has_any else "# columns:")
    if study.control is not None:
        others = "; ".join(study.groups[1:9])
        lines.append(_line(f"control: {_yaml(study.control)}", f"{_GUESS}; others: {others}"))
    pooled = np.flatnonzero(study.is_qc).tolist()
    for column in table.fields if pooled else ():
        labels = sorted(set(column.take(pooled).cells))
        if all(label in words.QC for label in labels) and np.isin(
            column.cells, labels
        ).sum() == len(pooled):
            setting = f"qc: {{{_yaml(column.name)}: {_list(labels)}}}"
            lines.append(_line(setting, f"{_GUESS}: the pooled QC samples"))
            break
    return lines


def _analysis_lines(study: Study) -> list[str]:
    values = study.values.to_numpy()
    seen = values[~np.isnan(values)]
    if seen.size and (seen < 0).mean() > 0.01:
        first = _line("preprocess: {log: none}", f"{_GUESS}: negative values have no logarithm")
    elif seen.size and seen.max() < 40 and np.quantile(seen, 0.01) > 1:
        base = 10 if seen.max() < 11 else 2
        first = _line(f"preprocess: {{logged: {base}}}", f"{_GUESS}: these look like logarithms")
    else:
        first = _line("preprocess: {log: 2, min_detected: 0.7}", f"{_GUESS}: raw intensities")
    lines = [first]
    column = words.Words("subpathway", "pathways?", "superpathway").best(study.features.columns)
    if column:
        lines.append(_line(f"pathways: {{column: {_yaml(column)}}}", f"{_GUESS}: for iCARH"))
    else:
        lines.append(_line("# pathways: {source: pathways.gmt}", "# for iCARH"))
    lines.append(_line("# omics: {data: proteins.csv}", "# a second omic, for iCARH"))
    return [
        *lines,
        "seed: 1",
        "",
        "# An analysis runs if its section is present.",
        *_sections(study),
    ]


def _lacks(study: Study, analysis: str) -> str | None:
    """What the design lacks for an analysis."""
    design = study.design
    if analysis in ("icarh", "pls") and len(study.groups) < 2:
        return "two groups"
    if "group" in design and design["group"].isna().any():
        return "a group for every sample"
    if analysis == "normalize":
        spare = len(design) - max(1, len(study.groups)) * max(1, len(study.times))
        return "replicates" if spare < 2 else None
    for role in ("subject", "time"):
        if role not in design or design[role].isna().any():
            return f"a {role} for every sample"
    least = 3 if analysis == "dppca" else 2
    arms = [part for _, part in design.groupby("group")] if study.groups else [design]
    shared = set(study.times).intersection(*(arm["time"] for arm in arms))
    if len(shared) < least or design.groupby("subject")["time"].nunique().median() < 2:
        return f"subjects followed over {least} times that all groups share"
    if min(arm["subject"].nunique() for arm in arms) < 3:
        return "three subjects in each group"
    return None


def _sections(study: Study) -> list[str]:
    """A section for each analysis, commented out with the reason if the design rules it out."""
    batch = words.Words("batch(id|no|number)?", "plate").best(study.samples.columns)
    cells = study.samples.loc[~study.is_qc, batch] if batch else None
    lines = []
    for name in ("normalize", "icarh", "dppca", "pls"):
        if lacking := _lacks(study, name):
            lines.append(_line(f"# {name}: {{}}", f"# needs {lacking}"))
        elif (
            name == "normalize"
            and cells is not None
            and cells.notna().all()
            and 1 < cells.nunique() < len(cells) / 2
        ):
            lines.append(
                _line(f"normalize: {{random: [{_yaml(str(batch))}]}}", f"{_GUESS}: a batch")
            )
        else:
            lines.append(f"{name}: {{}}")
    return lines
