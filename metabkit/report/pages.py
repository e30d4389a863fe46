"""The HTML templates in ``assets/``. Every value put into them is escaped."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

import metabkit
from metabkit.core.analysis import ANALYSES
from metabkit.core.wording import count


def render_page(name: str, /, **values: Any) -> str:
    """Fill the template of this file name."""
    return _environment().get_template(name).render(values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("assets"), encoding="utf-8"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    headings = {name: record.heading for name, record in ANALYSES.items()}
    environment.globals.update(version=metabkit.__version__, headings=headings, count=count)
    return environment
