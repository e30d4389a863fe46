"""Settings given on the command line, as ``icarh.tau=5``."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

from metabkit.core.errors import InputError
from metabkit.core.options import merge
from metabkit.core.wording import count
from metabkit.project.studyfile import parse_yaml

MAX_RUNS = 10_000

_LIMIT = f"A batch has at most {MAX_RUNS:,} runs. List fewer values, or split it into several."


def parse_set(assignments: Iterable[str]) -> dict[str, Any]:
    """The nested mapping of ``--set`` options. Values are read as in a study file."""
    flat = {}
    for text in assignments:
        key, value = _split(text, "--set", "icarh.tau=5")
        flat[key] = parse_yaml(value, f"--set {text}")
    return nest(flat)


def parse_grid(assignments: Iterable[str], studies: int = 1) -> list[dict[str, Any]]:
    """Every combination of the ``--grid`` values, each a mapping from dotted key to value.

    Raises `InputError` if that gives the `studies` more than `MAX_RUNS` runs.
    """
    axes: dict[str, list[Any]] = {}
    for text in assignments:
        key, listed = _split(text, "--grid", "icarh.tau=1,5")
        if listed.count(",") >= MAX_RUNS:  # reading so many would itself take long
            raise InputError(f"--grid {key} lists over {MAX_RUNS:,} values. {_LIMIT}")
        values = parse_yaml(f"[{listed}]", f"--grid {text}")
        if key in axes:
            raise InputError(f'--grid names "{key}" twice. List all its values in one option.')
        if not isinstance(values, list):
            raise InputError(f"--grid {text}: separate the values by commas, as in {key}=1,5.")
        if any(values.index(value) < position for position, value in enumerate(values)):
            raise InputError(f"--grid {text}: a value appears twice. Keep one.")
        axes[key] = values
    sizes = {count(studies, "study", "studies"): studies}
    sizes |= {
        f"{count(len(values), 'value')} of {key}": len(values) for key, values in axes.items()
    }
    if (runs := math.prod(sizes.values())) > MAX_RUNS:
        raise InputError(f"This batch has {runs:,} runs: {' × '.join(sizes)}. {_LIMIT}")
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    """``{"icarh.tau": 5}`` as ``{"icarh": {"tau": 5}}``."""
    nested: dict[str, Any] = {}
    for key, value in flat.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        nested = merge(nested, value)
    return nested


def format_value(value: Any) -> str:
    """A value as it would be typed."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _split(text: str, option: str, example: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not value or not all(key.split(".")):
        raise InputError(f'{option} "{text}": write a setting and its value, as in {example}.')
    return key, value
