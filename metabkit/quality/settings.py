"""The ``quality`` section of a study file."""

from metabkit.options import Options


class Settings(Options):
    """When a sample is flagged."""
