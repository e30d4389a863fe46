"""Write the files that follow from others: the study file reference, environment.yml, and the
parameters of each template.

Run ``make generated`` after changing a setting or a dependency. A test checks them.
"""

import importlib
import json
import textwrap
import tomllib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import TypeAdapter
from pydantic.fields import FieldInfo

from metabkit.core.analysis import ANALYSES
from metabkit.core.options import DEFAULT_SEED, Options, field_default
from metabkit.core.priors import Prior
from metabkit.project.settings import StudyFile, settings_class

ROOT = Path(__file__).resolve().parents[1]

INTRODUCTION = """\
# Study file reference

<!-- Generated from the settings classes by `make generated`. -->

A study file is YAML. Only `data` is required, paths are relative to the file, and an unknown key is
an error. The analyses whose sections are present run (`icarh: {}` takes the defaults), and
`normalize`, if present, feeds the others. A column named anywhere in the file is not a feature.

An analysis's keys are also the keyword arguments of its `fit`, the parameters of its template and
the controls of its panel. `--set icarh.tau=5` changes any key for one run. A prior is written as
its parameters, `subject_prior: {shape: 2, scale: 0.5}`; where the default is a prior, any left out
keep their defaults.
"""

CHOICES = "main-choices"  # the id of a template's cell
COMMON = {
    "study_file": ("The path of a study file, or of a bare data file.", "the simulated demo"),
    "output_dir": ("The folder in which the last cell saves the tables.", "nothing is saved"),
    "seed": ("The same seed gives the same numbers.", str(DEFAULT_SEED)),
    "overrides": ('Other keys of the study file, as in {"preprocess": {"min_detected": 0.5}}.', ""),
}
WORDS = {
    "boolean": "true or false",
    "integer": "whole number",
    "number": "number",
    "string": "text",
}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def classes(annotation: Any) -> Iterator[type[Options]]:
    """The settings classes that an annotation mentions."""
    if isinstance(annotation, type) and issubclass(annotation, Options):
        yield annotation
    elif get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from classes(argument)


def allowed(schema: dict[str, Any], definitions: dict[str, Any]) -> str:
    """A JSON schema in words."""
    if "$ref" in schema:
        keys = definitions[schema["$ref"].rsplit("/", 1)[1]].get("properties", {})
        return f"`{{{', '.join(keys)}}}`" if len(keys) <= 4 else "section"
    if "anyOf" in schema:
        parts = [part for part in schema["anyOf"] if part.get("type") != "null"]
        return "; or ".join(allowed(part, definitions) for part in parts)
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{choice}`" for choice in schema.get("enum", [schema.get("const")]))
    if schema.get("type") == "array":
        return f"list ({allowed(schema['items'], definitions)})"
    if schema.get("type") == "object":
        return "mapping"
    limits = [f"{sign} {schema[key]:g}" for key, sign in BOUNDS.items() if key in schema]
    return f"{WORDS[schema['type']]} {' and '.join(limits)}".strip()


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory or field.default in (None, [], {}):
        return ""
    plain = isinstance(field.default, Prior | str)
    return f"`{field.default if plain else json.dumps(field.default)}`"


def escaped(text: str) -> str:
    """Text for a cell of a Markdown table."""
    return text.replace("|", "\\|").replace("*", "\\*")


def sections(model: type[Options], path: str, seen: dict[type, str]) -> Iterator[str]:
    """A table for `model`, then one for each section inside it that has none yet."""
    seen[model] = path
    rows, inner = ["| Key | Values | Default | Meaning |", "| --- | --- | --- | --- |"], []
    for name, field in model.model_fields.items():
        key = field.alias or name
        schema = TypeAdapter(field.rebuild_annotation()).json_schema()
        definitions = {**schema.get("$defs", {}), "top": schema}
        values = allowed({"$ref": "/top"} if "properties" in schema else schema, definitions)
        meaning = escaped(field.description or "")
        rows.append(f"| `{key}` | {values} | {default(field)} | {meaning} |")
        inner += [(found, f"{path}.{key}".lstrip(".")) for found in classes(field.annotation)]
    yield "\n".join([f"## `{path}`" if path else "## Top level", "", *rows, ""])
    for found, where in inner:
        if found not in seen and not issubclass(found, Prior):
            yield from sections(found, where, seen)


def reference() -> str:
    return "\n".join([INTRODUCTION, *sections(StudyFile, "", {})])


def environment() -> str:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = [
        "# Generated from pyproject.toml by `make generated`.",
        "# Use: conda env create -f environment.yml",
        "name: metabkit",
        "channels:",
        "  - conda-forge",
        "dependencies:",
        "  # Not the newest Python, for which some of these packages have no wheel yet.",
        f"  - python{project['requires-python']},<3.14",
        "  - pip",
        "  - pip:",
        *(f"      - {requirement}" for requirement in project["dependencies"]),
        "      - --editable .",
    ]
    return "\n".join(lines) + "\n"


def parameter(name: str, meaning: str, usual: str) -> str:
    """A parameter's lines. Each is None, so that the study file decides."""
    comment = textwrap.wrap(meaning, 96, initial_indent="# ", subsequent_indent="# ")
    return "\n".join([*comment, f"{name} = None" + f"  # default: {usual}" * bool(usual)])


def template(analysis: str) -> str:
    """A template with its table of main choices and its parameters cell made anew.

    papermill knows only the parameters of one cell, so that cell has them all and is folded. The
    main choices are those of the analysis's panel.
    """
    fields = settings_class(analysis).model_fields
    main = importlib.import_module(f"metabkit.widgets.recipes.{analysis}").RECIPE.main
    own = {name: (field.description or "", field_default(field)) for name, field in fields.items()}
    first = {"study_file": COMMON["study_file"], **{name: own[name] for name in main}}
    rest = {name: entry for name, entry in (COMMON | own).items() if name not in first}
    code = [
        "# Click to unfold all parameters. None takes the study file's value, or else the default.",
        *(parameter(name, *entry) for name, entry in first.items()),
        "# ---------- Less often needed ----------",
        *(parameter(name, *entry) for name, entry in rest.items()),
    ]
    table = [
        "| Main choice | Default | Meaning |",
        "| :-- | :-- | :-- |",
        *(f"| `{name}` | {own[name][1] or 'not set'} | {escaped(own[name][0])} |" for name in main),
    ]
    notebook = json.loads((ROOT / f"templates/{analysis}.ipynb").read_text(encoding="utf-8"))
    cells = [cell for cell in notebook["cells"] if cell.get("id") != CHOICES]
    at = next(n for n, cell in enumerate(cells) if "parameters" in cell["metadata"].get("tags", ()))
    cells[at]["source"] = "\n\n".join(code).splitlines(keepends=True)
    cells[at]["metadata"] = {"jupyter": {"source_hidden": True}, "tags": ["parameters"]}
    choices = {"cell_type": "markdown", "id": CHOICES, "metadata": {"tags": ["lab-only"]}}
    cells[at:at] = [choices | {"source": "\n".join(table).splitlines(keepends=True)}] * bool(main)
    return json.dumps(notebook | {"cells": cells}, indent=1, ensure_ascii=False) + "\n"


FILES = {"docs/study-file.md": reference, "environment.yml": environment} | {
    name: partial(template, analysis)
    for analysis in ANALYSES
    if (ROOT / (name := f"templates/{analysis}.ipynb")).exists()
}

if __name__ == "__main__":
    for name, make in FILES.items():
        (ROOT / name).write_text(make(), encoding="utf-8", newline="\n")
