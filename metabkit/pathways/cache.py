"""Where downloads are kept. Several reports may be using the folder at once."""

import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from metabkit.core.errors import InputError

TIMEOUT = 30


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


def download(address: str, target: Path, digest: str, remedy: str, *, retries: int) -> None:
    """Fetch a file that has this SHA-256, unless `target` is that file already."""
    import pooch
    from requests import RequestException

    store = pooch.Pooch(
        target.parent, "", {target.name: digest}, {target.name: address}, retry_if_failed=retries
    )
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # it would print a line for each file
    try:
        store.fetch(target.name, downloader=pooch.HTTPDownloader(timeout=TIMEOUT))
    except RequestException as error:
        reply = error.response
        cause = "check the internet connection" if reply is None else f"status {reply.status_code}"
        raise InputError(f"Could not download {address}: {cause}. {remedy}") from None
    except ValueError:
        raise InputError(
            f"What came from {address} is not the published file: its checksum differs. A proxy "
            f"may have answered in its place. {remedy}"
        ) from None
    except OSError as error:
        raise InputError(
            f"{target.parent} cannot be written ({error}). Set METABKIT_CACHE to another folder."
        ) from None
    finally:
        logger.setLevel(level)
