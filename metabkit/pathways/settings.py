"""The ``pathways`` section of a study file."""

from metabkit.options import Options


class Settings(Options):
    """Where pathways come from, and how they are matched to features."""
