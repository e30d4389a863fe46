"""Files that ship with the package."""

from pathlib import Path
from typing import Literal


def folder(name: Literal["templates", "notebooks", "data"]) -> Path:
    """A bundled folder: at the top of a checkout, or inside the package in a wheel."""
    package = Path(__file__).resolve().parent
    checkout = (package.parent / "pyproject.toml").is_file() and (package.parent / name).is_dir()
    return package.parent / name if checkout else package / "_bundled" / name


def demo_file() -> Path:
    """The study file of the simulated demo."""
    return folder("data") / "study.yml"
