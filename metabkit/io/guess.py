"""A commented study file, drafted from a data file."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from metabkit.errors import InputError
from metabkit.io import words
from metabkit.io.assemble import Files, build_study, read_tables, settle_roles
from metabkit.io.numbers import is_missing
from metabkit.io.settings import ROLES, DataSettings
from metabkit.io.table import Table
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
    if "time" in roles and (blank := study.design[["time"]].isna().any(axis=1)).any():
        column = next(column for column in table.fields if column.name == roles["time"])
        if (
            len(cells := list(dict.fromkeys(c for c in column.cells if not is_missing(c)))) <= 30
            and not pooled
        ):
            setting = f"keep: {{{_yaml(column.name)}: {_list(cells)}}}"
            lines.append(
                _line(setting, f"{_GUESS}: leaves out {blank.sum()} samples without a time")
            )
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


def _sections(study: Study) -> list[str]:
    """A section for each analysis, commented out with the reason if the design rules it out."""
    design = study.design
    lacking = [r for r in ("subject", "time", "group") if r not in design or design[r].isna().all()]
    needs: dict[str, str] = {}
    if "time" not in lacking and design["time"].isna().any():
        design = design[design["time"].notna()]
    if lacking and lacking != ["group"]:
        needs = dict.fromkeys(
            ("icarh", "dppca", "pls"), " and ".join(f"a {r}" for r in lacking if r != "group")
        )
    elif len(study.times) < 3 or design.groupby("subject")["time"].nunique().median() < 2:
        needs = dict.fromkeys(("icarh", "dppca", "pls"), "subjects followed over three times")
    elif design["subject"].nunique() < 4:
        needs = dict.fromkeys(("icarh", "dppca", "pls"), "more subjects")
    if len(study.groups) < 2:
        needs = dict.fromkeys(("normalize", "icarh", "pls"), "two groups") | needs
    elif "subject" in design and design.groupby("group")["subject"].nunique().min() < 3:
        needs = dict.fromkeys(("icarh", "dppca", "pls"), "three subjects in each group") | needs
    batch = words.Words("batch(id|no|number)?", "plate").best(study.samples.columns)
    varied = batch and study.samples[batch].nunique() > 1 and study.samples[batch].notna().all()
    lines = []
    for name in ("normalize", "icarh", "dppca", "pls"):
        if name in needs:
            lines.append(_line(f"# {name}: {{}}", f"# needs {needs[name]}"))
        elif name == "normalize" and batch and varied:
            lines.append(_line(f"normalize: {{random: [{_yaml(batch)}]}}", f"{_GUESS}: a batch"))
        else:
            lines.append(f"{name}: {{}}")
    return lines
