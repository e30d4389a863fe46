"""Moved to `metabkit.io.layouts.sheets`."""

from metabkit.io.layouts.sheets import *  # noqa: F403
