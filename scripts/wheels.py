"""Check that metabkit installs without a compiler on each platform. Needs the package index.

pip takes the newest release even if it has no wheel. So the dependencies are resolved twice, once
with wheels only, and the two answers must agree.
"""

import itertools
import subprocess
import sys
from pathlib import Path

PLATFORMS = {
    "Windows": "x86_64-pc-windows-msvc",
    "Apple silicon": "aarch64-apple-darwin",
    "Intel Mac": "x86_64-apple-darwin",
    "Linux": "x86_64-manylinux_2_28",
}
PYTHONS = ("3.11", "3.12", "3.13")
PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"


def resolve(platform: str, python: str, *options: str) -> set[str]:
    """The releases that uv chooses."""
    command = [sys.executable, "-m", "uv", "pip", "compile", str(PROJECT), "--quiet", *options]
    command += ["--no-header", "--no-annotate", "--python-platform", platform]
    return set(subprocess.check_output([*command, "--python-version", python], text=True).split())


if __name__ == "__main__":
    failed = False
    for (name, platform), python in itertools.product(PLATFORMS.items(), PYTHONS):
        wheels = resolve(platform, python, "--only-binary", ":all:")
        others = sorted(resolve(platform, python) - wheels)
        verdict = f"without a wheel: {', '.join(others)}" if others else f"{len(wheels)} wheels"
        print(f"{name}, Python {python}: {verdict}")
        failed |= bool(others)
    sys.exit(failed)
