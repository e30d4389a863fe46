"""A commented study file, drafted from a data file. Each guess is tried before it is written."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError
from metabkit.core.study import Caution, Study
from metabkit.io.assembly.assemble import Files, build_study, read_tables, settle_roles
from metabkit.io.assembly.cautions import missing_codes
from metabkit.io.assembly.design_check import spare_columns
from metabkit.io.assembly.groups import NO_GROUNDS
from metabkit.io.assembly.sampletypes import qc_setting
from metabkit.io.assembly.visits import planned_visits
from metabkit.io.cells import words
from metabkit.io.cells.times import parse_time
from metabkit.io.layouts.table import Table
from metabkit.io.settings import ROLES, as_yaml
from metabkit.pathways.names import suited_libraries
from metabkit.preprocessing.covariates import batch_column
from metabkit.preprocessing.limits import low_share
from metabkit.preprocessing.scale import apparent_base, few_negatives, stray_zeros
from metabkit.project.opening import Project
from metabkit.project.settings import StudyFile

_HEAD = """\
# A metabkit study file. Paths are relative to it.
# Check every line marked "guess", then see how it is read: metabkit check study.yml
"""
CHOOSE_CONTROL = "no name marks a control, so the reference group must be chosen"
_CAUTION = "# Caution, "
_COLUMN_HELP = {
    "sample": "the sample id",
    "subject": "who or what was sampled",
    "group": "the treatment group, or several crossed factors",
    "time": "when the sample was taken",
    "dose": "a numeric treatment, which may vary over time",
    "other": "numbers, but not features",
}
_SHEETS = {
    "samples": re.compile(r"samples?([-_ .]?(metadata|info|sheet))?|metadata|design", re.I),
    "features": re.compile(r"features?([-_ .]?(metadata|info))?|annotations?|.*[._]map", re.I),
}
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_PATHWAY = words.Words("subpathway", "pathways?", "superpathway")
_WORTH_CENSORING = 0.005  # of the values


class Draft:
    """The settings so far, the reason for each, and the study that they give."""

    def __init__(self, data: Path) -> None:
        self.data = data
        self.written: dict[str, Any] = {"data": data.name}
        self.reasons: dict[str, str] = {}
        self.refusals: dict[str, str] = {}
        self.cautions: list[Caution] = []
        self.table, self.study = self._read(self.written)

    def _read(self, written: dict[str, Any]) -> tuple[Table, Study]:
        settings = StudyFile.parse(written)
        table = read_tables(settings, Files(self.data.parent, None), ())
        return table, build_study(table, settings, ())

    def reread(self, reason: str, *, same_values: bool = True, **changes: Any) -> bool:
        """Take on settings that change how the files are read, if the files then still read."""
        try:
            table, study = self._read(self.written | changes)
        except InputError as error:
            self.refusals |= dict.fromkeys(changes, self.brief(error))
            return False
        old = self.study.values
        new = study.values
        if same_values and not new.reset_index(drop=True).equals(old.reset_index(drop=True)):
            return False
        self.table = table
        self.study = study
        self.note(reason, **changes)
        return True

    def note(self, reason: str, **changes: Any) -> None:
        """Take on settings as they are."""
        self.written |= changes
        self.reasons |= dict.fromkeys(changes, reason)

    def project(self, **changes: Any) -> Project:
        """The draft, opened as a study file would be, but for a library: that may be a download."""
        written = self.written | changes
        if "library" in written.get("pathways", ()):
            del written["pathways"]
        return Project(self.data, StudyFile.parse(written))

    def brief(self, error: InputError) -> str:
        """An error's message without the folder of the data."""
        return str(error).replace(f"{self.data.parent}{os.sep}", "")


def draft_study_file(data: Path | None, folder: Path) -> str:
    """The text of a study file to be saved in `folder`. Each guess is marked by a comment."""
    if data is None:
        return "\n".join([_HEAD, "data: measurements.csv", "columns:", *_column_lines({}), ""])
    draft = Draft(data.absolute())
    _find_sheets(draft)
    _guess_design(draft)
    _guess_details(draft)
    project = _guess_preprocessing(draft)
    with suppress(InputError):
        draft.cautions += project.study.doubts
    _choose_analyses(draft, project)
    return "\n".join([*_lines(draft, folder), ""])


def cautions_in(text: str) -> list[str]:
    """The cautions that head a drafted study file, each as ``kind: text``."""
    return [line.removeprefix(_CAUTION) for line in text.splitlines() if line.startswith(_CAUTION)]


def _find_sheets(draft: Draft) -> None:
    for key, pattern in _SHEETS.items():
        files = sorted(draft.data.parent.iterdir())
        unused = []
        for file in (f for f in files if f != draft.data and pattern.fullmatch(f.stem)):
            if draft.reread("found beside the data", same_values=False, **{key: file.name}):
                break
            if file.suffix.lower() in _TABLES:
                text = (
                    f"{file.name} lies beside the data, but was not used. {draft.refusals[key]} "
                    f"Then name it under {key}."
                )
                unused.append(Caution("unused-sheet", text))
        else:
            draft.cautions += unused


def _guess_design(draft: Draft) -> None:
    table = draft.table
    study = draft.study
    roles = dict(settle_roles(table, StudyFile.parse(draft.written), ())[0])
    spare = spare_columns(study)
    pooled = [row["column"] for row in study.design_check if row["caution"] == "pooled-factor"]
    factors = [name for name in pooled if name in spare]
    # The reader's names for unnamed columns are not in the file.
    named = [column for column in table.fields if not re.fullmatch(r"(column \d+)?", column.name)]
    extra: dict[str, Any] = {"sample": table.ids.name} if table.ids and table.ids in named else {}
    numeric = [n for n in spare if study.samples[n].dtype.kind == "f" and n not in factors]
    if other := [column.name for column in named if column.name in numeric]:
        extra["other"] = other
    assert table.ids is not None
    qc: dict[str, Any] = qc_setting(
        table, np.isin(table.ids.cells, study.values.index[study.is_qc])
    )
    if not any(draft.reread("", columns=roles | more, **qc) for more in (extra, {})):
        return
    draft.note("the pooled QC samples", **qc)

    columns = draft.written["columns"]
    crossed = [
        name for name in factors if name not in words.TIME and study.samples[name].nunique() <= 4
    ]
    if "group" in roles:  # sex is more often a covariate than a second factor
        crossed = [name for name in crossed if name not in words.SEX]
    if crossed:
        group = [roles["group"], crossed[0]] if "group" in roles else crossed[0]
        draft.reread("", columns=columns | {"group": group})
    for doubt in draft.study.doubts:
        if doubt.kind == "repeated-subjects" and doubt.fix:
            draft.reread(
                "", **doubt.fix | {"columns": draft.written["columns"] | doubt.fix["columns"]}
            )


def _guess_details(draft: Draft) -> None:
    if codes := missing_codes(draft.study.values.to_numpy()):
        reason = f"codes for a missing value, in {sum(codes.values()):,} cells"
        if draft.reread(reason, same_values=False, missing=list(codes)):
            text = (
                f"{sum(codes.values()):,} values stand apart from the rest, like a code for a "
                f"missing value, so missing: {as_yaml(list(codes))} was set. Remove it if they are "
                "measurements."
            )
            draft.cautions.append(Caution("missing-code", text))
    study = draft.study
    if study.control is not None:
        reason = f"the others are {'; '.join(study.groups[1:9])}"
        if any(NO_GROUNDS in step.summary for step in study.steps):
            reason = f"{CHOOSE_CONTROL}; {reason}"
        draft.note(reason, control=study.control)
    time = draft.written.get("columns", {}).get("time")
    for name in spare_columns(study) if time and not study.time_unit else ():
        units = study.samples[name].dropna().unique()
        if re.fullmatch(f"({words.key(time)}|time)units?", words.key(name)) and len(units) == 1:
            found = parse_time(f"1 {units[0]}")
            if found and found[1] not in ("", "m", "#"):
                draft.note(f'from "{name}"', time_unit=found[1])
    if visits := planned_visits(study):
        draft.note("the planned times, for iCARH, DPPCA and PLS", visits=visits)


def _preprocessing_options(draft: Draft) -> Iterator[tuple[dict[str, Any], str]]:
    """Sections to try, the likeliest first, each with its reason."""
    study = draft.study
    values = study.values.to_numpy()
    named = re.search(r"(?<![a-z])log[-_ ]?(2|10)(?!\d)", draft.data.stem, re.I)
    marked = (
        np.zeros(values.shape, bool) if study.limits is None else study.limits.notna().to_numpy()
    )
    zero = values == 0
    scale: dict[str, Any]
    if named and not (np.abs(values) > 50).any():
        scale = {"logged": int(named[1])}
        reason = "logarithms, by the name of the file"
    elif (values < 0).mean() < 0.01 and (base := apparent_base(study)):
        scale = {"logged": base}
        reason = "these look like logarithms"
    elif (values < 0).any() and not few_negatives(study):
        scale = {"log": "none"}
        reason = "negative values have no logarithm"
    else:
        scale = {"log": 2}
        reason = "raw intensities"
    if scale.get("log") != 2 and not stray_zeros(study):
        zero = np.zeros_like(zero)
    elif "logged" in scale:
        study = study.replace(log_base=scale["logged"])
    censor = marked.any() or low_share(study, zero, marked) >= _WORTH_CENSORING
    if censor and np.array_equal(zero, values == 0):
        yield scale | {"zeros": "censored"}, f"{reason}, whose gaps lie at the low end"
    if zero.any() and scale.get("log") != 2:
        scale["zeros"] = "missing"
    if scale.get("log") == 2:
        yield scale | {"min_detected": 0.7}, reason
    yield scale, reason
    yield {"log": "none"}, "these values allow no logarithm"


def _guess_preprocessing(draft: Draft) -> Project:
    for section, reason in _preprocessing_options(draft):
        draft.note(reason, preprocess=section)
        project = draft.project()
        with suppress(InputError):
            if column := _PATHWAY.best(project.study.features.columns):
                with suppress(InputError):
                    if (wider := draft.project(pathways={"column": column})).pathways:
                        reason = "for changes and iCARH; or library: [human, lipids]"
                        draft.note(reason, pathways={"column": column})
                        return wider
            if libraries := suited_libraries(project.study.features):
                reason = "from the names. human is downloaded once, and suits no plant or microbe"
                reason = reason if "human" in libraries else "from the names"
                draft.note(reason, pathways={"library": libraries})
            break
    return project


def _choose_analyses(draft: Draft, project: Project) -> None:
    """Give each analysis the first of its likely sections that its own check accepts."""
    studied = draft.study.samples.loc[draft.study.design.index]
    options: dict[str, list[tuple[dict[str, Any], str]]] = {name: [({}, "")] for name in ANALYSES}
    if (batch := batch_column(studied)) and studied[batch].notna().all():
        options["normalize"].insert(0, ({"random": [batch]}, "a batch"))
    if len(draft.study.groups) < 2:
        options["pls"].insert(0, ({"model": 2}, "changes over time, as there is one group"))
    elif len(draft.study.times) < 2:
        options["pls"].insert(0, ({"model": 1}, "the groups alone, as there is one time"))
    # Normalization comes first, since the others take its values.
    for name in sorted(ANALYSES, key=lambda name: name != "normalize"):
        for section, reason in options[name]:
            trial = draft.project(**{name: section}) if section else project
            try:
                trial.check(name)
            except InputError as error:
                draft.refusals[name] = str(error).removeprefix(f"{draft.data}, {name}: ")
                continue
            draft.note(reason, **{name: section})
            project = trial if name == "normalize" else project
            break


def _lines(draft: Draft, folder: Path) -> Iterator[str]:
    written = dict(draft.written)
    for key in ("data", *_SHEETS):
        if key in written:
            written[key] = _relative(draft.data.with_name(written[key]), folder)

    def line(key: str, example: str = "", purpose: str = "") -> Iterator[str]:
        if key in written:
            reason = draft.reasons[key]
            yield _commented(f"{key}: {as_yaml(written[key])}", reason and f"guess: {reason}")
        elif example:
            yield _commented(f"# {key}: {example}", purpose)

    yield _HEAD
    if draft.cautions:
        yield from (_CAUTION + _printable(f"{kind}: {text}") for kind, text in draft.cautions)
        yield ""
    yield from (f"title: {as_yaml(draft.data.stem)}", "")
    yield _commented(f"data: {as_yaml(written['data'])}", draft.table.kind)
    for key in _SHEETS:
        yield from line(key, f"{key}.csv", f"a sheet that describes the {key}")
    yield from line("missing")
    yield from ("", "columns:" if written.get("columns") else "# columns:")
    yield from _column_lines(written.get("columns", {}))
    for key in ("control", "qc", "time_unit", "visits"):
        yield from line(key)
    crossover = any(caution.kind == "crossover" for caution in draft.cautions)
    if crossover or "subjects_within_groups" in written:
        yield from line("subjects_within_groups", "true", "ids start again in each group")
    yield from (*line("exclude", "[]", "ids of samples to leave out"), "")
    yield from line("preprocess")
    yield from line("pathways", "{source: pathways.gmt}", "for changes and iCARH")
    yield from line("omics", "{data: proteins.csv}", "a second omic, for iCARH")
    yield from ("seed: 1", "", "# An analysis runs if its section is present.")
    for name in ANALYSES:
        yield from line(name, "{}", draft.refusals.get(name, ""))


def _column_lines(columns: dict[str, Any]) -> Iterator[str]:
    for key, purpose in _COLUMN_HELP.items():
        if key in columns:
            yield _commented(f"  {key}: {as_yaml(columns[key])}", f"guess: {purpose}")
        elif key in ROLES:
            yield _commented(f"  # {key}: ...", purpose)


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.resolve().as_posix()


def _printable(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _commented(setting: str, comment: str) -> str:
    return f"{setting:<38}  # {_printable(comment)}" if comment else setting
