"""The ``preprocess`` section of a study file."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from metabkit.core.options import Options


class Settings(Options):
    """How values are filtered and transformed before any analysis."""

    log: Literal[2, 10, "e", "none"] = Field(
        2, description="The base of the logarithm to take, or none. Not used with logged."
    )
    logged: Literal[2, 10, "e"] | None = Field(
        None, description="The base, if the values are logarithms already. No log is then taken."
    )
    zeros: Literal["auto", "censored", "missing", "half_minimum", "real"] = Field(
        "auto",
        description="What a zero or <LOD means. censored: some value below the limit of detection. "
        "missing: not measured. half_minimum: half the feature's smallest value. real: zero. auto "
        "is missing when a log is taken and real otherwise.",
    )
    min_detected: float = Field(
        0,
        ge=0,
        le=1,
        description="Keep a feature only if it was detected in at least this share of the samples "
        "of some group.",
    )
    drift: bool = Field(
        False, description="Correct drift over the run, within each batch, from the pooled QCs."
    )
    run_order: str | None = Field(
        None,
        description="For drift: the column with the injection order. Default: a column named so, "
        "or else the row order.",
    )
    batch: str | None = Field(
        None,
        description="The column with the batch, for drift (default: one batch) and for limits of "
        "detection (default: a column named Batch or Plate).",
    )
    drift_span: float = Field(
        0.75,
        gt=0,
        le=1,
        description="For drift: the share of a batch's QCs behind each point of the curve. "
        "Smaller follows faster changes, and more noise.",
    )
    pqn: bool = Field(
        False, description="Correct each sample's dilution by probabilistic quotient normalization."
    )
    max_qc_cv: float | None = Field(
        None,
        gt=0,
        le=2,
        description="Drop features whose coefficient of variation in the pooled QCs is above "
        "this, such as 0.3 for 30%.",
    )

    @field_validator("log", "logged", mode="before")
    @classmethod
    def _base_as_typed(cls, value: Any) -> Any:
        """A form or a command line gives the base as text."""
        if isinstance(value, str):
            return int(value) if value.isdecimal() else value.lower()
        return value

    @model_validator(mode="after")
    def _zero_has_no_logarithm(self) -> Self:
        if self.zeros == "real" and self.takes_log:
            raise ValueError(
                "zeros: real cannot go with a log transform, since zero has no logarithm. Add "
                "log: none, or choose zeros: censored."
            )
        return self

    @property
    def takes_log(self) -> bool:
        """Whether these settings ask for a logarithm to be taken."""
        return self.logged is None and self.log != "none"

    def sample_columns(self) -> list[str]:
        """The run order and batch columns."""
        return [name for name in (self.run_order, self.batch) if name is not None]
