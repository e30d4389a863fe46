"""Where downloads are kept. Several reports may be using the folder at once."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def cache_folder() -> Path:
    """``METABKIT_CACHE``, or else the user's cache folder."""
    import pooch

    return Path(os.environ.get("METABKIT_CACHE") or pooch.os_cache("metabkit")).expanduser()


@contextmanager
def in_one_step(path: Path) -> Iterator[Path]:
    """A scratch file that becomes `path` once it is whole."""
    partial = path.with_name(f"{uuid.uuid4().hex}.part")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
