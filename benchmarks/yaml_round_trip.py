"""Why a panel's Save edits the study file's text, and does not load and dump it with ruamel.yaml.

The layouts are those of the editor's tests, so they are hard cases and no sample of users' files.
"""

import io
import re

from ruamel.yaml import YAML
from ruamel.yaml.util import load_yaml_guess_indent

from benchmarks._measure import show
from metabkit.widgets.yamledit import update
from tests.widgets.test_yamledit import CASES


def round_trip(text: str, changes: dict) -> str:
    """ruamel.yaml at its most faithful: quotes kept, no wrapping, the file's own indentation."""
    _, indent, offset = load_yaml_guess_indent(text)
    yaml, written = YAML(), io.StringIO()
    yaml.preserve_quotes, yaml.width = True, 10**6
    yaml.indent(mapping=(indent or 2) - (offset or 0), sequence=indent or 2, offset=offset or 0)
    yaml.dump(_changed(yaml.load(text), changes), written)
    return written.getvalue()


def _changed(section: dict, changes: dict) -> dict:
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(section.get(key), dict)
        section[key] = _changed(section[key], value) if nested else value
    return section


def faults(edit) -> dict[str, int]:
    restyled = sum(edit(text, {}).rstrip() != text.rstrip() for text, _, _ in CASES)
    lost = sum(
        any(comment not in edit(text, changes) for comment in re.findall(r"# \w", text))
        for text, changes, _ in CASES
    )
    return {"layouts": len(CASES), "restyled with no change": restyled, "lose a comment": lost}


if __name__ == "__main__":
    editors = {"metabkit": update, "ruamel.yaml": round_trip}
    show([{"editor": name, **faults(edit)} for name, edit in editors.items()])
