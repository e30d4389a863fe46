"""Changing values in YAML text while every other character stays where it is.

A round trip through a YAML library would restyle indentation, spacing and long lines.
"""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events

from metabkit.core.options import merge
from metabkit.project.studyfile import parse_yaml


@dataclass
class _Span:
    """Where a value is written. The children of a mapping are its keys and values in turn."""

    kind: str  # map, list, scalar or alias
    start: int
    end: int
    block: bool = False
    name: str = ""
    children: list["_Span"] = field(default_factory=list)

    def entries(self) -> dict[str, tuple["_Span", "_Span"]]:
        pairs = zip(self.children[::2], self.children[1::2], strict=True)
        return {key.name: (key, value) for key, value in pairs}

    def leaves(self) -> Iterator["_Span"]:
        if self.kind == "scalar":
            yield self
        for child in self.children:
            yield from child.leaves()


def update(text: str, changes: Mapping[str, Any]) -> str:
    """`text`, a YAML mapping, with nested `changes` laid over it as `options.merge` would."""
    return rewrite(text, merge(parse_yaml(text, "The study file"), changes))


def rewrite(text: str, wanted: Mapping[str, Any]) -> str:
    """`text` changed to mean `wanted`. The lines of a key that goes become comments.

    A value that others repeat through an alias changes for them too: check the outcome.
    """
    return _update(text, (), wanted)


def format_yaml(value: Any, quote: str = "") -> str:
    """A value as one line of YAML. `quote` is the mark to put around text."""
    if isinstance(value, Mapping):
        return (
            "{" + ", ".join(f"{format_yaml(k)}: {format_yaml(v)}" for k, v in value.items()) + "}"
        )
    if isinstance(value, list):
        return "[" + ", ".join(format_yaml(item, quote) for item in value) + "]"
    if isinstance(value, str):
        if quote == "'" and value.isprintable():
            return "'" + value.replace("'", "''") + "'"
        is_word = re.fullmatch(r"[^\W\d]([\w ./+-]*[\w.+-])?", value)
        if not quote and is_word and parse_yaml(value, "") == value:
            return value
        quoted = json.dumps(value, ensure_ascii=False)
        return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in quoted)
    return json.dumps(value)


def _find(text: str, path: tuple[str, ...]) -> tuple[_Span, Any]:
    """Where a mapping is written, and its value."""
    span = _tree(text)
    written = parse_yaml(text, "The study file")
    for step in path:
        span = span.entries()[step][1]
        written = written[step]
    return span, written


def _update(text: str, path: tuple[str, ...], wanted: Mapping[str, Any]) -> str:
    before = _find(text, path)[1]
    for name, new in wanted.items():
        if name in before and before[name] == new:
            continue
        parent, written = _find(text, path)
        if name not in written:
            text = _append(text, parent, name, new, as_section=not path)
            continue
        key, value = parent.entries()[name]
        old = written[name]
        both_maps = isinstance(new, Mapping) and value.kind == "map"
        if both_maps and ((value.block and new) or old.keys() <= new.keys()):
            text = _update(text, (*path, name), new)
        elif isinstance(new, Mapping) and old is None and parent.block and value.start == value.end:
            text = _insert(text, key.end, _lines(new, _indent(text, parent) + "  "))
        elif old == new or (old is None and new == {}):
            continue
        elif isinstance(new, list) and new and value.kind == "list" and value.block:
            text = _edit_items(text, value, old, new)
        else:
            text = _replace(text, key, value, old, new)
    for name in before.keys() - wanted.keys():
        key, value = _find(text, path)[0].entries()[name]
        start = _line_start(text, key.start)
        lines = re.sub(r"(?m)^( *)(?=\S)", r"\1# ", text[start : value.end])
        text = text[:start] + lines + text[value.end :]
    return text


def _tree(text: str) -> _Span:
    stack = [_Span("list", 0, 0)]
    for event in YAML(typ="safe", pure=True).parse(text):
        start = event.start_mark.index
        end = event.end_mark.index
        siblings = stack[-1].children
        if isinstance(event, events.CollectionStartEvent):
            kind = "map" if isinstance(event, events.MappingStartEvent) else "list"
            siblings.append(_Span(kind, start, end, block=not event.flow_style))
            stack.append(siblings[-1])
        elif isinstance(event, events.CollectionEndEvent):
            closed = stack.pop()
            closed.end = siblings[-1].end if closed.block else end
        elif isinstance(event, events.AliasEvent):
            siblings.append(_Span("alias", start, end))
        elif isinstance(event, events.ScalarEvent):
            end = start + len(text[start:end].rstrip())
            if start == end and stack[-1].kind == "map" and len(siblings) % 2:
                start = end = _after_colon(text, siblings[-1])
            siblings.append(_Span("scalar", start, end, name=event.value))
    return stack[0].children[0]


def _after_colon(text: str, key: _Span) -> int:
    colon = re.compile(r"[ \t]*:").match(text, key.end)
    return colon.end() if colon else key.end


def _line_start(text: str, position: int) -> int:
    return max(text.rfind(mark, 0, position) for mark in "\r\n") + 1


def _line_end(text: str, position: int) -> int:
    found = re.compile(r"[\r\n]").search(text, position)
    return found.start() if found else len(text)


def _indent(text: str, mapping: _Span) -> str:
    first = mapping.children[0].start
    return " " * (first - _line_start(text, first))


def _lines(mapping: Mapping[str, Any], indent: str) -> list[str]:
    return [f"{indent}{format_yaml(name)}: {format_yaml(value)}" for name, value in mapping.items()]


def _insert(text: str, position: int, lines: list[str]) -> str:
    """Put `lines` below the line that holds `position`, with the file's own line ending."""
    found = re.search(r"\r\n|\r|\n", text)
    newline = found[0] if found else "\n"
    at = _line_end(text, position)
    return text[:at] + "".join(newline + line for line in lines) + text[at:]


def _append(text: str, parent: _Span, name: str, value: Any, *, as_section: bool) -> str:
    if not parent.block:
        at = parent.children[-1].end if parent.children else parent.end - 1
        comma = " , " if text[at - 1] == ":" else ", " if parent.children else ""
        return f"{text[:at]}{comma}{format_yaml(name)}: {format_yaml(value)}{text[at:]}"
    indent = _indent(text, parent)
    if as_section and isinstance(value, Mapping) and value:
        return _insert(text, parent.end, [f"{indent}{name}:", *_lines(value, indent + "  ")])
    return _insert(text, parent.end, _lines({name: value}, indent))


def _respelt(text: str, span: _Span, old: Any, new: Any) -> str:
    """`new` in the manner of the value that it replaces."""
    if isinstance(new, list) and span.kind == "list":
        known = list(zip(old, span.children, strict=True))
        model = span.children[0] if known else _Span("scalar", span.start, span.start)
        items = (
            next((text[node.start : node.end] for was, node in known if was == item), None)
            or _respelt(text, model, None, item)
            for item in new
        )
        return f"[{', '.join(items)}]"
    first = text[span.start : span.end][:1]
    return format_yaml(new, first if first in ("'", '"') else "")


def _replace(text: str, key: _Span, value: _Span, old: Any, new: Any) -> str:
    """Write `new` on one line. Comments from inside the old value move to the lines below."""
    colon = _after_colon(text, key)
    start = colon if value.block else value.start
    lead = "" if start > colon else " " if colon > key.end else ": "
    written = lead + _respelt(text, value, old, new)
    rest = list(text[start : value.end])
    for leaf in value.leaves():
        rest[leaf.start - start : leaf.end - start] = " " * (leaf.end - leaf.start)
    indent = " " * (key.start - _line_start(text, key.start))
    comments = [indent + comment for comment in re.findall(r"#[^\r\n]*", "".join(rest))]
    return _insert(text[:start] + written + text[value.end :], start, comments)


def _edit_items(text: str, span: _Span, old: list[Any], new: list[Any]) -> str:
    """Change a list that has an item on each line. The items that stay keep their lines."""
    first = span.children[0].start
    dash = text[_line_start(text, first) : first]
    staying = 0
    leaving = []
    for item, child in zip(old, span.children, strict=True):
        if staying < len(new) and new[staying] == item:
            staying += 1
        else:
            leaving.append(child)
    added = [dash + _respelt(text, span.children[0], None, item) for item in new[staying:]]
    text = _insert(text, span.end, added)
    for child in reversed(leaving):
        start = _line_start(text, child.start)
        end = _line_end(text, child.end)
        if comment := text[child.end : end].strip():
            text = text[:start] + dash.partition("-")[0] + comment + text[end:]
        else:
            text = text[: start - (2 if text[start - 2 : start] == "\r\n" else 1)] + text[end:]
    return text
