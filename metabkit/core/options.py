"""The base of every settings class.

A setting is declared once, as a pydantic field with a description. The study file, keyword
arguments, template parameters, widgets and reference docs all follow from that field.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic.fields import FieldInfo

from metabkit.core.errors import InputError, suggest

DEFAULT_SEED = 1

Location = tuple[str | int, ...]
Function = TypeVar("Function", bound=Callable[..., Any])


class _UnknownKey(ValueError):
    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"there is no such setting. {suggest(key, known)}")
        self.key = key


class Options(BaseModel):
    """Immutable settings that refuse unknown keys."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in known and key not in cls.model_fields:
                    raise _UnknownKey(str(key), known)
        return data

    @model_validator(mode="before")
    @classmethod
    def _complete_sections(cls, data: Any) -> Any:
        """Let a partial prior, ``{sd: 2}``, take its other parameters from the default."""
        if not isinstance(data, Mapping):
            return data
        completed = dict(data)
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Options) and isinstance(data.get(name), Mapping):
                completed[name] = merge(field.default.chosen(), data[name])
        return completed

    @classmethod
    def parse(cls, data: Mapping[str, Any], place: Callable[[Location], str] | None = None) -> Self:
        """Validate, or raise one `InputError`. `place` says where a key was written."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            location, problem = _explain(error, data)
            parts = [place(location)] if place else []
            if location:
                parts.append(f'setting "{".".join(map(str, location))}"')
            where = ", ".join(part for part in parts if part)
            message = f"{where}: {problem}" if where else problem
            raise InputError(message if place else message[0].upper() + message[1:]) from None

    @classmethod
    def resolve(cls, settings: Self | None, options: Mapping[str, Any]) -> Self:
        """The given settings, or the defaults, with keyword arguments laid over them."""
        if settings is not None and not isinstance(settings, cls):
            raise InputError(
                f"settings must be a {cls.__module__}.{cls.__name__}, not "
                f"{type(settings).__name__}. Single settings can be passed as keyword arguments."
            )
        return cls.parse(merge(settings.chosen() if settings else {}, options))

    def chosen(self) -> dict[str, Any]:
        """What was set explicitly, as JSON types."""
        return self.model_dump(mode="json", exclude_unset=True)

    def sample_columns(self) -> list[str]:
        """Columns that these settings name, and that are therefore not features."""
        return []


def lists_settings(kind: type[Options]) -> Callable[[Function], Function]:
    """Decorate a function that takes ``**options``, so that help and tab completion list them."""

    def decorate(function: Function) -> Function:
        declared = inspect.signature(function).parameters
        keywords = [
            (name, field.get_default(call_default_factory=True), field.description or "")
            for name, field in kind.model_fields.items()
            if name not in declared
        ]
        return add_keywords(function, keywords)

    return decorate


def add_keywords(function: Function, keywords: Sequence[tuple[str, Any, str]]) -> Function:
    """Show keyword arguments (name, default, meaning) in a function's signature and docstring."""
    signature = inspect.signature(function)
    lines = ["Other Parameters", "----------------"]
    parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    for name, default, meaning in keywords:
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
        lines.append(f"{name} : default {default!r}")
        lines += textwrap.wrap(meaning, 88, initial_indent="    ", subsequent_indent="    ")
    text, heading, examples = (inspect.getdoc(function) or "").partition("\n\nExamples\n---")
    function.__doc__ = "\n".join([text, "", *lines]) + heading + examples
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return function


def field_default(field: FieldInfo) -> str:
    """A setting's default as it would be typed, or nothing if it is unset or empty."""
    default = field.get_default(call_default_factory=True)
    return "" if default is None or default in ([], {}, ()) else str(default)


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay `changes` over `base`, key by key inside nested mappings."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        both = isinstance(old, Mapping) and isinstance(value, Mapping)
        merged[key] = merge(merged[key], value) if both else value
    return merged


def _explain(error: ValidationError, data: Mapping[str, Any]) -> tuple[Location, str]:
    """The key and the problem of the first failure. A union fails once per branch."""
    failures = [(_written_keys(item["loc"], data, item["type"]), item) for item in error.errors()]
    first = failures[0][0]
    branches = [pair for pair in failures if pair[0][: len(first)] == first]
    location, item = max(
        branches, key=lambda pair: (pair[1]["type"] == "value_error", len(pair[0]))
    )
    cause = item.get("ctx", {}).get("error")
    if isinstance(cause, _UnknownKey):
        return (*location, cause.key), str(cause)
    if cause is not None:
        return location, str(cause)
    if item["type"] == "missing":
        return location, "this setting is required. Add it."
    wanted = dict.fromkeys(
        "a section of keys and values"
        if other["type"] == "model_type"
        else other["msg"].removeprefix("Input should be ").split(", unable to")[0]
        for where, other in branches
        if where == location
    )
    return location, f"{item['input']!r} does not fit. Expected: {'; or '.join(wanted)}."


def _written_keys(location: Location, data: Any, kind: str) -> Location:
    """Drop from a pydantic location the names of union branches, which no user wrote."""
    keys: list[str | int] = []
    for key in location:
        in_list = isinstance(data, list) and isinstance(key, int)
        if in_list or (isinstance(data, Mapping) and key in data):
            keys.append(key)
            data = data[key]
    return (*keys, location[-1]) if kind == "missing" else tuple(keys)
