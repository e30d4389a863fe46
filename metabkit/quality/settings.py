"""The ``quality`` section of a study file."""

from pydantic import Field

from metabkit.core.options import Options


class Settings(Options):
    """When a sample is flagged."""

    outlier_sds: float = Field(
        4,
        ge=2,
        le=20,
        description="An outlier's overall level, or its distance from the typical sample, is at "
        "least this many robust standard deviations from the others'.",
    )
    outlier_fold: float = Field(
        3,
        ge=1,
        le=100,
        description="A sample's overall level must also be off by at least this factor.",
    )
    sparse_share: float = Field(
        0.5,
        ge=0,
        le=1,
        description="A sample is nearly empty if it has less than this share of the number of "
        "values that a typical sample has.",
    )
    swap_ratio: float = Field(
        1.05,
        ge=1,
        le=10,
        description="A possible swap is more than this many times as far from its own subject as "
        "from another, and stands out from the other samples in that.",
    )
    run_order: str | None = Field(
        None,
        description="The column with the injection order, for the chart of drift. By default, one "
        "that is named so.",
    )

    def sample_columns(self) -> list[str]:
        """The run order column."""
        return [] if self.run_order is None else [self.run_order]
