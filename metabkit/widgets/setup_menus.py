"""The menus of the set-up page. Each shows some keys of the study file, and makes edits to them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from metabkit.core.study import natural_order
from metabkit.core.wording import exact_text
from metabkit.widgets.editors import Choice, Editor, Labels, Several, TextEditor, number_from
from metabkit.widgets.files import TABLES
from metabkit.widgets.recipes.changes import RECIPE, covariate_labels
from metabkit.widgets.study_edits import SEARCHED_ROWS, Edit, Key, StudyEdits

_MOST_LEVELS = 30
_LAYOUTS = {
    None: "recognise it",
    "rows": "a row for each sample",
    "columns": "a column for each sample",
    "long": "a row for each value",
    "wide": "a column for each feature and time",
}
_ZEROS = {
    None: "the usual: not measured, if a log is taken",
    "censored": "below the limit of detection",
    "missing": "not measured",
    "half_minimum": "half the smallest value",
    "real": "a true zero",
}
_SCALES = [
    ([2, None], "raw: take log2"),
    ([10, None], "raw: take log10"),
    ([None, 2], "log2 already"),
    ([None, 10], "log10 already"),
    ([None, "e"], "natural logs already"),
    (["none", None], "to be used as they are"),
]
_LIBRARIES = [
    (None, "none"),
    ({"library": ["human", "lipids"]}, "human metabolism and lipid classes"),
    ({"library": ["human"]}, "human metabolism"),
    ({"library": ["lipids"]}, "lipid classes"),
]


@dataclass
class Menu:
    """The control of one study-file key. `options` are worked out anew after each edit."""

    label: str
    key: Key
    editor: Editor
    options: Callable[[StudyEdits], Labels] | None = None
    hint: str = ""

    def show(self, study: StudyEdits) -> None:
        """Bring the editor up to date."""
        if self.options is not None and isinstance(self.editor, Choice):
            self.editor.offer(self.options(study))
        self.editor.show(self.value(study))

    def value(self, study: StudyEdits) -> Any:
        """What the editor shows."""
        return study.get(self.key)

    def edit(self, value: Any) -> Edit:
        """What a choice means for the study file."""
        return {self.key: None if value in ([], {}) else value}


class _Factors(Menu):
    """The first factor of the groups, or with `Several` the others."""

    def value(self, study: StudyEdits) -> Any:
        written = study.get(self.key)
        self._factors = written if isinstance(written, list) and written else [written]
        return self._factors[1:] if isinstance(self.editor, Several) else self._factors[0]

    def edit(self, value: Any) -> Edit:
        first, *others = self._factors
        chosen = [first, *value] if isinstance(self.editor, Several) else [value, *others]
        factors = [factor for factor in chosen if factor is not None]
        return super().edit(factors[0] if len(factors) == 1 else factors)


class _Control(Menu):
    def value(self, study: StudyEdits) -> Any:
        return study.project.raw.control if study.project else super().value(study)


class _Levels(Menu):
    """Chooses samples by the levels of their columns."""

    def value(self, study: StudyEdits) -> Any:
        return [
            (name, exact_text(level))
            for name, levels in (study.get(self.key) or {}).items()
            for level in (levels if isinstance(levels, list) else [levels])
        ]

    def edit(self, value: Any) -> Edit:
        return super().edit({name: [v for n, v in value if n == name] for name, _ in value})


class _Scale(Menu):
    def value(self, study: StudyEdits) -> Any:
        logged = study.get((*self.key, "logged"))
        return [None if logged else study.get((*self.key, "log")) or 2, logged]

    def edit(self, value: Any) -> Edit:
        return {(*self.key, "log"): value[0], (*self.key, "logged"): value[1]}


def _columns(study: StudyEdits) -> list[tuple[Any, str]]:
    """The sample columns with their first values, then the features, which may be none."""
    labels = []
    for name, cells in study.columns.items():
        first = ", ".join(list(dict.fromkeys(filter(None, cells)))[:3])
        labels.append((name, f"{name} ({first[:24]}…)"))
    return labels + [(name, name) for name in study.features]


def _design_columns(study: StudyEdits) -> list[tuple[Any, str]]:
    """The columns, after the parts of sample ids such as KO_3_T0."""
    ids = study.table.ids.cells if study.table and study.table.ids else []
    parts = [re.split(r"[-_ ]", name) for name in ids]
    labels: list[tuple[Any, str]] = []
    for position, cells in enumerate(zip(*parts, strict=False)):
        if 1 < len(set(cells)) < len(cells):
            spec = {"from": "sample", "pattern": f"^(?:[^-_ ]*[-_ ]){{{position}}}([^-_ ]*)"}
            first = ", ".join(list(dict.fromkeys(cells))[:3])
            labels.append((spec, f"part {position + 1} of the sample id ({first}…)"))
    return labels + _columns(study)


def _levels(study: StudyEdits) -> Labels:
    return {
        (name, level): f"{name}: {level}"
        for name, cells in study.columns.items()
        if 1 < len(set(cells)) <= _MOST_LEVELS
        for level in sorted(set(cells) - {""}, key=natural_order)
    }


def _files(study: StudyEdits, suffixes: Sequence[str] = TABLES) -> list[tuple[Any, str]]:
    files = sorted(study.path.parent.glob("*.*"))
    names = [file.name for file in files if file.suffix.lower() in suffixes]
    return [(name, name) for name in names if name != study.get(("data",))]


def _pathways(study: StudyEdits) -> Labels:
    columns = study.project.raw.features.columns if study.project else ()
    files = _files(study, (".gmt", ".xml", ".csv", ".tsv"))
    return [
        *_LIBRARIES,
        *(({"column": name}, f"from the annotation {name}") for name in columns),
        *(({"source": name}, f"from the file {name}") for name, _ in files),
    ]


def _or(text: str, options: Callable[[StudyEdits], Any]) -> Callable[[StudyEdits], Labels]:
    return lambda study: [(None, text), *options(study)]


def _words(hint: str) -> Editor:
    return TextEditor(
        lambda text: [word.strip() for word in text.split(";") if word.strip()],
        lambda value: "; ".join(map(exact_text, value if isinstance(value, list) else [value])),
        hint,
    )


def _times(text: str) -> dict[str, Any]:
    pairs = (part.rpartition("=") for part in text.split(";") if part.strip())
    return {label.strip(): number_from(time, False) for label, _, time in pairs}


def table_menus() -> list[Menu]:
    """How the files are read."""
    rows = {None: "recognise it"} | {row: f"row {row}" for row in range(1, SEARCHED_ROWS + 1)}
    marks = {None: "recognise it", ".": "a point: 1.5", ",": "a comma: 1,5"}

    def header(study: StudyEdits) -> list[tuple[Any, str]]:
        top = study.top()
        names = [*(top[0].row(top[1]) if top else ()), *study.columns]
        return [(name, name) for name in dict.fromkeys(names) if name]

    def sheets(study: StudyEdits) -> list[tuple[Any, str]]:
        return [(name, name) for name in study.sheets() if name]

    recognised = _or("recognise it", header)
    return [
        Menu("Not measurements", ("columns", "other"), Several(), header, "Numbers such as age."),
        Menu("Measurements after all", ("columns", "measured"), Several(), header),
        Menu("Words for “not measured”", ("missing",), _words("as in: clotted; 9999")),
        Menu("Layout", ("layout",), Choice(_LAYOUTS)),
        Menu("Column names are in", ("header_row",), Choice(rows)),
        Menu("Worksheet", ("sheet",), Choice(), _or("recognise it", sheets)),
        Menu("Sample ids", ("columns", "sample"), Choice(), recognised),
        Menu("Feature names", ("columns", "feature"), Choice(), recognised),
        Menu("Values, if a row has one", ("columns", "value"), Choice(), recognised),
        Menu("A sheet about the samples", ("samples",), Choice(), _or("none", _files)),
        Menu("A sheet about the features", ("features",), Choice(), _or("none", _files)),
        Menu("Decimal mark", ("decimal",), Choice(marks)),
    ]


def design_menus() -> list[Menu]:
    """Who was sampled when, and what is held equal."""
    units = {None: "not stated"} | {u: u for u in ("s", "min", "h", "day", "week", "month", "year")}
    column = _or("none", _design_columns)
    times = TextEditor(
        _times,
        lambda times: "; ".join(f"{k} = {v}" for k, v in times.items()),
        "as in: fasted = 0; fed = 2",
    )

    def groups(study: StudyEdits) -> Labels:
        return {name: name for name in study.project.raw.groups} if study.project else {None: "any"}

    def covariates(study: StudyEdits) -> Labels:
        return covariate_labels(study.project.raw) if study.project else {}

    gaps = Choice({None: "stop and tell me", "fill": RECIPE.choices["missing_covariates"]["fill"]})
    return [
        Menu("Subject", ("columns", "subject"), Choice(), column, "Who or what was sampled."),
        _Factors("Group", ("columns", "group"), Choice(), column, "What is compared."),
        _Control("Control", ("control",), Choice(), groups, "Up and down are relative to it."),
        Menu("Time", ("columns", "time"), Choice(), column, "Of sampling, not of the run."),
        Menu("Unit of time", ("time_unit",), Choice(units)),
        Menu("Times that are words", ("times",), times),
        _Factors(
            "Crossed with", ("columns", "group"), Several(), _design_columns, "A second factor."
        ),
        Menu("Dose", ("columns", "dose"), Choice(), column, "A treatment that is a number."),
        _Levels("Use only", ("keep",), Several(empty="all samples"), _levels),
        _Levels("Pooled QCs", ("qc",), Several(), _levels),
        Menu("Adjust for", ("changes", "covariates"), Several(empty="nothing"), covariates),
        Menu("If one of those is missing", ("changes", "missing_covariates"), gaps),
        Menu("Pathways", ("pathways",), Choice(), _pathways, "Human ones are downloaded once."),
        _Scale("The values are", ("preprocess",), Choice(_SCALES)),
        Menu("A zero means", ("preprocess", "zeros"), Choice(_ZEROS)),
    ]


def caution_menus() -> list[Menu]:
    """What is left out."""

    def samples(study: StudyEdits) -> Labels:
        return {name: name for name in study.project.raw.values.index} if study.project else {}

    return [
        Menu("Excluded samples", ("exclude",), Several(), samples, "The reports list them."),
        Menu("Outcomes", ("columns", "unchecked"), Several(), _columns, "They raise no caution."),
    ]
