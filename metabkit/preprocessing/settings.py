"""The ``preprocess`` section of a study file."""

from metabkit.options import Options


class Settings(Options):
    """How values are filtered and transformed before any analysis."""
