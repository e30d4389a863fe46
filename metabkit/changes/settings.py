"""The ``changes`` section of a study file."""

from pydantic import Field

from metabkit.core.options import Options


class Settings(Options):
    """What counts as a finding."""

    q_threshold: float = Field(
        0.05, gt=0, lt=1, description="The share of the list that may be false: the limit for q."
    )
