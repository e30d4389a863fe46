"""The ``normalize`` section of a study file."""

from metabkit.options import Options


class Settings(Options):
    """Settings of the analysis."""
