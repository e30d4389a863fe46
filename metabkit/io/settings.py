"""The keys of a study file that say which files to read, and how."""

import codecs
import json
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from metabkit.core.options import Options


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, bool) or hasattr(value, "isoformat") else value


def _as_list(value: Any) -> Any:
    return [] if value is None else value if isinstance(value, list | tuple) else [value]


Label = Annotated[str, BeforeValidator(_as_text)]
Labels = Annotated[list[Label], BeforeValidator(_as_list)]

ROLES = ("subject", "group", "time", "dose")


class Derived(Options):
    """A design column cut out of another column, of the sample id or of the file name."""

    source: str = Field(alias="from", description='A column, "sample" or "file".')
    pattern: str | None = Field(
        None, description="A regular expression. Its first group, or else its match, is the value."
    )

    @field_validator("pattern")
    @classmethod
    def _compiles(cls, pattern: str | None) -> str | None:
        try:
            re.compile(pattern or "")
        except re.error as error:
            raise ValueError(f"this is no regular expression: {error}.") from None
        return pattern


Role = str | Derived | list[str | Derived]  # a column, a part of one, or crossed factors


class Columns(Options):
    """Which column is which. Letter case does not matter."""

    sample: str | None = Field(None, description="The sample id.")
    subject: str | Derived | None = Field(None, description="Who or what was sampled.")
    time: str | Derived | None = Field(None, description="When the sample was taken.")
    group: str | Derived | list[str | Derived] | None = Field(
        None,
        description="The treatment group. Several columns, such as [Genotype, Diet], are crossed "
        "factors, whose combinations are the groups. Each may be a part of a column.",
    )
    dose: str | Derived | None = Field(None, description="A numeric treatment; may vary over time.")
    other: Labels = Field([], description="Numeric columns that are not measurements.")
    measured: Labels = Field([], description="Columns that are measurements whatever their name.")
    unchecked: Labels = Field([], description="Sample columns that the design check passes over.")
    feature: str | None = Field(
        None, description="The feature names, in a long table or one with samples in columns."
    )
    value: str | None = Field(None, description="The measurements, in a long table.")

    @field_validator("group")
    @classmethod
    def _distinct_factors(cls, group: Any) -> Any:
        if not isinstance(group, list):
            return group
        if len({str(factor).casefold() for factor in group}) < len(group):
            raise ValueError("a column is listed twice. Name each factor once.")
        return group if len(group) > 1 else next(iter(group), None)

    def roles(self) -> dict[str, Role]:
        """The design columns that were named."""
        return {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}


def role_columns(roles: Mapping[str, Role]) -> list[str]:
    """The columns that the design comes from. Crossed factors have several."""
    specs = [part for spec in roles.values() for part in factors_of(spec)]
    return [spec.source if isinstance(spec, Derived) else spec for spec in specs]


def factors_of(spec: Role) -> list[str | Derived]:
    """A role's columns, or parts of columns: one, or several that are crossed."""
    return spec if isinstance(spec, list) else [spec]


def as_written(spec: Role) -> Any:
    """A role in the plain types of a study file."""
    if isinstance(spec, list):
        return list(map(as_written, spec))
    return spec.chosen() if isinstance(spec, Derived) else spec


def as_yaml(value: Any) -> str:
    """A value on one line, as YAML reads it back."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_yaml(k)}: {as_yaml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_yaml, value))}]"
    if not isinstance(value, str):
        return json.dumps(value) if isinstance(value, bool) else f"{value:.12g}"
    plain = re.fullmatch(r"([A-Za-z]|\.\.?/)[\w./ -]*\w|[A-Za-z]", value)
    special = value.lower() in ("true", "false", "null", "yes", "no", "on", "off", "y", "n")
    if plain and not special:
        return value
    if re.fullmatch(r"[^']*[(\\][^']*", value) and value.isprintable():  # a pattern stays legible
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=not value.isprintable())


def flow(keys: Mapping[str, Any]) -> str:
    """Study-file keys as a sentence quotes them: ``columns: {subject: Cage} and seed: 2``."""
    return " and ".join(f"{key}: {as_yaml(value)}" for key, value in keys.items())


class Reading(Options):
    """Files of measurements, and what settles the doubts that their content leaves."""

    data: str | list[str] = Field(
        description="The table of measurements, a list of them, or a pattern such as runs/*.csv."
    )
    columns: Columns = Field(default_factory=lambda: Columns.parse({}), description="Column roles.")
    layout: Literal["rows", "columns", "long", "wide"] | None = Field(
        None,
        description="Samples in rows, samples in columns, one row per value (long), or one column "
        "per feature and time (wide). By default it is recognised.",
    )
    combine: Literal["join", "stack"] | None = Field(
        None, description="Whether several files hold the same samples (join) or others (stack)."
    )
    sheet: str | None = Field(None, description="The worksheet that holds the measurements.")
    header_row: int | None = Field(None, ge=1, description="The row that holds the column names.")
    quantity: str | None = Field(
        None, description="Which values to read where a file has several, such as raw or height."
    )
    encoding: str | None = Field(
        None, description="The character set of files that are not Unicode."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    missing: Labels = Field([], description="More cell values that mean not measured, such as 0.")
    undetected: Annotated[list[float], BeforeValidator(_as_list)] = Field(
        [], description="Numbers that stand for not detected, such as 1. They are read as zeros."
    )

    @field_validator("data")
    @classmethod
    def _names_a_file(cls, data: str | list[str]) -> str | list[str]:
        if not data or not all(data):
            raise ValueError("this is empty. Name a data file.")
        return data

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str | None) -> str | None:
        try:
            "".encode(codecs.lookup(encoding or "utf-8").name)
        except LookupError:
            raise ValueError(f'"{encoding}" is no encoding. Try cp1252, cp1251 or gbk.') from None
        return encoding


class Omics(Reading):
    """A second omic, measured on some or all of the samples."""

    transform: Literal["none", "log", "clr"] = Field(
        "none", description="log is base 2; clr, the centred log-ratio, suits relative abundances."
    )
    top: int | None = Field(
        None,
        ge=1,
        description="Keep this many: the most abundant under clr, else the most variable.",
    )
    variables: Labels = Field([], description="Keep only these variables.")


class DataSettings(Reading):
    """Files, columns and sample selection."""

    title: str | None = Field(None, description="Heading of the reports.")
    simulated: bool = Field(
        False, description="Makes every report say that the data are simulated."
    )
    samples: str | None = Field(None, description="A sheet about the samples, joined on their id.")
    features: str | None = Field(None, description="A sheet about the features, joined by name.")
    control: Label | list[Label] | None = Field(
        None, description="The reference group. With crossed factors, a level of each: [WT, chow]."
    )
    subjects_within_groups: bool | None = Field(
        None,
        description="true if subject ids start again in each group, so that mouse 1 of one group "
        "is not mouse 1 of another. false confirms a crossover.",
    )
    groups: dict[Label, Labels] = Field(
        {}, description="Groups made of several labels: {producers: [B1, B2]}."
    )
    qc: dict[str, Labels] = Field({}, description="Which samples are pooled QCs: {Class: QC}.")
    keep: dict[str, Labels] = Field({}, description="Keep only these samples: {Age: [2, 4, 6]}.")
    keep_features: dict[str, Labels] = Field(
        {}, description='Keep only these features, by a column that describes them: {Use: "yes"}.'
    )
    exclude: Labels = Field([], description="Ids of samples to leave out. They are listed as such.")
    visits: list[float] = Field(
        [],
        description="The planned times, if subjects were sampled at their own. iCARH, DPPCA and "
        "PLS assign each sample to the nearest.",
    )
    times: dict[Label, float] = Field({}, description="Times of labels: {fasted: 0}.")
    time_unit: Literal["s", "min", "h", "day", "week", "month", "year"] | None = Field(
        None,
        description="The unit of the times. Those written in another are converted to it. "
        "Default: the smallest used.",
    )
    dates: Literal["day-first", "month-first"] | None = Field(
        None, description="How to read a date such as 03/04/2020."
    )
    dates_from: Literal["study", "subject"] = Field(
        "study", description="Dates count as days from the first sample of the study or subject."
    )
    omics: Omics | None = Field(None, description="A second omic, for iCARH.")

    @field_validator("visits")
    @classmethod
    def _ascending(cls, visits: list[float]) -> list[float]:
        return sorted(set(visits))

    @field_validator("omics", mode="before")
    @classmethod
    def _bare_path(cls, omics: Any) -> Any:
        return {"data": omics} if isinstance(omics, str | list) else omics
