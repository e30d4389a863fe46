"""The ``normalize`` section of a study file."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import Field, field_validator, model_validator

from metabkit.core.options import Options

SCREEN_FIELDS = ("screen", "test", "q_threshold", "fold_change")


class Settings(Options):
    """Which unwanted effects to remove, and which differences to list."""

    former_names: ClassVar[Mapping[str, str]] = {"alpha": "q_threshold"}

    fixed: list[str] = Field(
        [],
        description="Columns whose effect is removed as a fixed term: a slope for numbers, such "
        "as tissue mass or an internal standard, and a mean per level for text.",
    )
    random: list[str] = Field(
        [],
        description="Columns whose effect is removed as a random term, such as run day or batch.",
    )
    categorical: list[str] = Field(
        [], description="Fixed terms whose numbers are labels, such as batches 1, 2 and 3."
    )
    screen: Literal["q", "p", "fold", "q_and_fold", "p_and_fold"] = Field(
        "q",
        description="What a comparison must pass to be listed and exported. The findings always "
        "rest on q_mixed.",
    )
    test: Literal["mixed", "tukey"] = Field(
        "mixed",
        description="Whose p and q the screen uses: the mixed model's, or those of MetabR's Tukey "
        "test on normalized values, which finds too much when batches and groups overlap.",
    )
    q_threshold: float = Field(
        0.05,
        gt=0,
        lt=1,
        description="The limit for q in the screen and the findings, or for p in a screen by p. "
        "Also accepted as alpha.",
    )
    fold_change: float = Field(
        1.5, ge=1, description="The screen's smallest fold change, up or down."
    )
    kegg_column: str | None = Field(
        None,
        description="The feature annotation with KEGG ids, for the Pathway Projector files. "
        "Default: a column named KEGG or KEGG id if there is one, or else the feature names.",
    )
    engine: Literal["batched", "statsmodels"] = Field(
        "batched",
        description="What estimates the variances. statsmodels is a slow cross-check.",
    )

    @property
    def alpha(self) -> float:
        """The former name of `q_threshold`."""
        return self.q_threshold

    @model_validator(mode="before")
    @classmethod
    def _accept_former_names(cls, data: Any) -> Any:
        """Changes are laid after what they change, so of two names the later one holds."""
        if not isinstance(data, Mapping):
            return data
        return {cls.former_names.get(key, key): value for key, value in data.items()}

    @field_validator("fixed", "random", "categorical", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        if value is None:
            return []
        return [value] if isinstance(value, str) else value

    def sample_columns(self) -> list[str]:
        """The columns of the fixed and random terms."""
        return list(dict.fromkeys([*self.fixed, *self.random, *self.categorical]))
