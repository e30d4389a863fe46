"""Reading a study file's YAML, with the line of every key kept for error messages."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from metabkit.core.errors import InputError
from metabkit.core.options import Location, merge
from metabkit.project.settings import StudyFile

SUFFIXES = (".yml", ".yaml")
MAX_BYTES = 1_000_000
MAX_VALUES = 200_000  # after aliases are expanded

_TAG = "tag:yaml.org,2002:"


def read_source(path: Path) -> str:
    """The text of a study file, in UTF-8 or in UTF-16 with its byte-order mark."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over 1 MB, so it is no study file. Name data under data:.")
        content = path.read_bytes()
        utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path of the study file.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def read_settings(path: Path, overrides: Mapping[str, Any] | None = None) -> StudyFile:
    """Validate a study file, with nested `overrides` laid over it."""
    lines: dict[Location, int] = {}
    written = parse_yaml(read_source(path), str(path), lines)
    if not isinstance(written, dict):
        raise InputError(f"{path} holds no settings. A study file starts with: data: my_table.csv")

    def place(location: Location) -> str:
        changed: Any = overrides or {}
        for key in location:
            changed = changed.get(key, {}) if isinstance(changed, Mapping) else changed
        if changed != {} and not isinstance(changed, Mapping):
            return f"{path}, as overridden"
        known = [location[:n] for n in range(len(location), 0, -1) if location[:n] in lines]
        return f"{path}, line {lines[known[0]]}" if known else str(path)

    return StudyFile.parse(merge(written, overrides or {}), place)


def parse_yaml(text: str, name: str, lines: dict[Location, int] | None = None) -> Any:
    """Plain values from YAML. No tag is executed, and ``007`` or a date stays as typed."""
    yaml = YAML(typ="safe", pure=True)
    lines = {} if lines is None else lines
    seen = 0

    def build(node: Node, location: Location) -> Any:
        nonlocal seen
        seen += 1
        where = f"{name}, line {node.start_mark.line + 1}"
        if seen > MAX_VALUES or len(location) > 20:
            raise InputError(f"{where}: aliases expand too far. Write the values out.")
        kind = str(node.tag).removeprefix(_TAG)
        if kind not in ("map", "seq", "str", "int", "float", "bool", "null", "timestamp", "value"):
            raise InputError(f"{where}: a study file takes no {node.tag} tag. Write a plain value.")
        if isinstance(node, SequenceNode):
            return [build(item, (*location, i)) for i, item in enumerate(node.value)]
        if isinstance(node, MappingNode):
            mapping = {}
            for key_node, value in node.value:
                key = key_node.value
                line = key_node.start_mark.line + 1
                if not isinstance(key, str) or key == "<<":
                    raise InputError(
                        f"{name}, line {line}: a key must be a name. Put it in quotes."
                    )
                if key in mapping:
                    raise InputError(f'{name}, line {line}: "{key}" appears twice. Keep one.')
                lines[(*location, key)] = line
                mapping[key] = build(value, (*location, key))
            return mapping
        digits = node.value.lstrip("+-")
        is_id = "_" in digits or (digits[:1] == "0" and digits[1:2] not in ("", "."))
        if kind in ("timestamp", "value") or (kind in ("int", "float") and is_id):
            return node.value
        try:
            return yaml.constructor.construct_object(node)
        except (ValueError, KeyError):
            raise InputError(f'{where}: "{node.value}" is no {kind}. Remove the tag.') from None

    # Text copied from a web page or a word processor has spaces that YAML does not take for any.
    text = re.sub("[\xa0\u2007\u202f]", " ", text)
    try:
        root = yaml.compose(text)
        return None if root is None else build(root, ())
    except MarkedYAMLError as error:
        raise InputError(
            f"{name}, line {error.problem_mark.line + 1}: {error.problem}. Check the indentation "
            "and the brackets, and put text that has a colon or a bracket in quotes."
        ) from None
    except (YAMLError, RecursionError):
        raise InputError(f"{name} is not YAML. Check that it is the study file.") from None
