"""Moved to `metabkit.drafting`."""

from metabkit.drafting import draft_study_file  # noqa: F401
