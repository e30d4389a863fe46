"""Finding and checking templates: the bundled ones, and a user's own in their place."""

import ast
import hashlib
import json
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nbformat

from metabkit import bundled
from metabkit.core.analysis import ANALYSES
from metabkit.core.errors import InputError
from metabkit.report import parameters

_START = re.compile(r"""^[^#\n]*\bstart\(\s*["'](\w+)["']\s*,\s*globals\(\)""", re.MULTILINE)


@dataclass(frozen=True)
class Template:
    """A notebook's text, and the values that its parameters cell gives to settings."""

    analysis: str
    text: str
    values: dict[str, Any]
    is_bundled: bool = False

    def notebook(self) -> nbformat.NotebookNode:
        """A fresh copy to execute."""
        return nbformat.reads(self.text, as_version=4)

    @property
    def digest(self) -> str:
        """A hash of the cells, which running and saving the notebook does not change."""
        cells = [
            (cell.cell_type, cell.source, cell.metadata.get("tags", []), cell.get("attachments"))
            for cell in self.notebook().cells
        ]
        return hashlib.sha256(json.dumps(cells, sort_keys=True).encode()).hexdigest()


def bundled_template(analysis: str) -> Template:
    """The template that ships with metabkit."""
    return replace(read(bundled.folder("templates") / f"{analysis}.ipynb"), is_bundled=True)


def own_templates(options: Iterable[str]) -> dict[str, Template]:
    """By analysis, the templates that ``--template`` names: files, or folders of them."""
    found: dict[str, Template] = {}
    for option in options:
        wanted, _, rest = option.partition("=")
        named = bool(rest) and not Path(option).exists()
        if named:
            parameters.require_analysis(wanted, f"--template {option}")
        path = Path(rest if named else option).expanduser()
        usual = [path / f"{name}.ipynb" for name in ([wanted] if named else ANALYSES)]
        files = [file for file in usual if file.is_file()] if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no template. Name one like {usual[0].name}.")
        for file in files:
            template = read(file)
            if named and template.analysis != wanted:
                raise InputError(
                    f"{file} is a template for {template.analysis}, not for {wanted}. "
                    f"Start from a copy of {wanted}.ipynb."
                )
            if template.analysis in found:
                raise InputError(f"--template gives {template.analysis} two templates. Keep one.")
            found[template.analysis] = template
    return found


def read(path: Path) -> Template:
    """A template, or `InputError` if the runner could not use it."""
    remedy = "Start from a notebook that metabkit init writes."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about cell ids, which reading adds
            notebook = nbformat.reads(path.read_text(encoding="utf-8-sig"), as_version=4)
            nbformat.validate(notebook)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path of the template.") from None
    except (ValueError, AttributeError, KeyError, TypeError, nbformat.ValidationError):
        raise InputError(f"{path} is not a Jupyter notebook. {remedy}") from None
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    tagged = [n for n, cell in enumerate(code) if "parameters" in cell.metadata.get("tags", ())]
    if not tagged:
        raise InputError(f'{path} has no cell tagged "parameters". {remedy}')
    started = _START.search("\n".join(cell.source for cell in code[tagged[0] + 1 :]))
    if not started:
        raise InputError(
            f'{path} does not call mk.report.start("<analysis>", globals()) below its parameters '
            f"cell. {remedy}"
        )
    analysis = started[1]
    parameters.require_analysis(analysis, str(path))
    values = {}
    for name, expression in parameters.assignments(code[tagged[0]].source).items():
        if name in ("seed", "overrides", *parameters.fields(analysis)):
            try:
                values[name] = json.loads(json.dumps(ast.literal_eval(expression)))
            except (ValueError, TypeError):
                raise InputError(
                    f'{path}: the parameter "{name}" is computed, so it cannot be checked before '
                    "the run. Write a plain number, text, list or mapping."
                ) from None
    return Template(analysis, nbformat.writes(notebook), values)
