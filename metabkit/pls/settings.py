"""The ``pls`` section of a study file."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from metabkit.core.options import Options

Model = Annotated[int, Field(ge=1, le=5)]

# The settings that only cut finished tables. `Result.with_thresholds` changes them without a refit.
THRESHOLDS = ("q_threshold", "vip_threshold", "vip_sds")


class Settings(Options):
    """Which PLS models to fit, how to resample them, and where to cut the lists."""

    model: Model | list[Model] = Field(
        3,
        description="One model or a list. On single samples: 1 predicts the group, 2 the time "
        "response, 3 their product. On whole series: 4 predicts the group, 5 group and time. "
        "Left out, it is 2 with one group, and 1 with one time or one sample per arm.",
    )
    response_times: list[float | str] | None = Field(
        None,
        description="When the response is expected, for models 2, 3 and 5. By default every time "
        "but the first and last; with two times, the second.",
    )
    response_weight: float = Field(
        10, gt=1, le=1000, description="The code of a response time, where other times are 1."
    )
    components: int | None = Field(
        None, ge=1, le=20, description="PLS components. By default cross-validation chooses."
    )
    max_components: int = Field(
        5, ge=1, le=20, description="The most components that cross-validation may choose."
    )
    scaling: Literal["slab", "column"] = Field(
        "slab",
        description="For models 4 and 5: one scale per feature (slab, as in the paper), or one "
        "per feature and time (column, as in the authors' program).",
    )
    recenter: bool = Field(
        True,
        description="Centre the data and the response in each bootstrap resample. Off, as in the "
        "authors' program, the data are centred once and the response never.",
    )
    resample: Literal["subject", "sample"] = Field(
        "subject",
        description="What folds leave out and the bootstrap draws. The authors' program takes "
        "single samples, which flatters Q². Permutations always move whole subjects.",
    )
    stratify: bool = Field(True, description="Keep the group sizes in every bootstrap resample.")
    folds: int = Field(
        20, ge=2, le=1000, description="Cross-validation folds, at most one per subject."
    )
    resamples: int = Field(200, ge=10, le=10_000, description="Balanced bootstrap resamples.")
    permutations: int = Field(
        500,
        ge=19,
        le=100_000,
        description="Random relabellings behind the test of Q². A design with no more "
        "uses all it has.",
    )
    permute_within: str | None = Field(
        None,
        description="A sample column with one value per subject, such as batch or sex. Labels "
        "then move only among subjects that share it, so it cannot pass for a group effect.",
    )
    q_threshold: float = Field(
        0.05, gt=0, le=0.5, description="A feature is a finding when its q is below this."
    )
    vip_threshold: float = Field(
        1,
        ge=0,
        le=100,
        description="The published rule selects a feature when its mean squared VIP, less vip_sds "
        "standard deviations, is above this. The average feature has 1.",
    )
    vip_sds: float = Field(
        1,
        ge=0,
        le=5,
        description="Bootstrap standard deviations that the published rule takes off.",
    )

    @field_validator("model", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        values = list(value) if isinstance(value, list | tuple) else [value]
        if not values or any(isinstance(item, bool) for item in values):
            raise ValueError("give a model from 1 to 5, or a list such as [1, 3].")
        return value

    @field_validator("response_times", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and not value:
            raise ValueError("give at least one time, or leave the setting out.")
        return [value] if isinstance(value, int | float | str) else value

    def sample_columns(self) -> list[str]:
        """The column that permutations stay within."""
        return [] if self.permute_within is None else [self.permute_within]

    @property
    def models(self) -> list[int]:
        """The models to fit, each once, in order."""
        return sorted(set(self.model)) if isinstance(self.model, list) else [self.model]
