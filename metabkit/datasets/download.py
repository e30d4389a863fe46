"""Putting a study's files, checked against their checksums, beside a study file that reads them."""

import os
import shutil
from pathlib import Path

import pandas as pd

from metabkit import bundled
from metabkit.core import progress
from metabkit.core.csv_files import sha256
from metabkit.core.errors import InputError, suggest
from metabkit.datasets.registry import DATASETS, Dataset, Origin
from metabkit.pathways.cache import cache_folder, download, in_one_step

HOST = "https://raw.githubusercontent.com"
RETRIES = 2


def available() -> pd.DataFrame:
    """The studies that `fetch` knows.

    Returns
    -------
    DataFrame
        A row per study: ``name``, ``title``, ``credit`` and ``licence``.

    Examples
    --------
    >>> import metabkit as mk
    >>> "infants" in mk.datasets.available()["name"].tolist()
    True
    """
    rows = [("demo", "A simulated study with a known truth", "metabkit", "MIT")]
    rows += [(name, item.title, item.credit, item.licence) for name, item in DATASETS.items()]
    return pd.DataFrame(rows, columns=["name", "title", "credit", "licence"])


def fetch(name: str = "demo", *, folder: str | Path | None = None) -> Path:
    """The study file of a data set, ready for `metabkit.load` and ``metabkit run``.

    Public data are downloaded once into `folder`, by default the user's cache, or copied from the
    folder that ``METABKIT_DATA`` names. A study file that is already there is left as it is.

    Parameters
    ----------
    name
        One of the names in `available`.
    folder
        Where to put the data and the study file. For the demo, this makes a copy to edit.

    Returns
    -------
    Path
        The study file.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.load(mk.datasets.fetch("demo")).groups
    ['placebo', 'treated']
    """
    if name != "demo" and name not in DATASETS:
        raise InputError(f'There is no data set "{name}". {suggest(name, ["demo", *DATASETS])}')
    if name == "demo" and folder is None:
        return bundled.demo_file()
    target = Path(folder or cache_folder() / "datasets" / name).expanduser().absolute()
    try:
        target.mkdir(parents=True, exist_ok=True)
        if name == "demo":
            return _copy_demo(target)
        return _prepare(name, target)
    except OSError as error:
        raise InputError(
            f"{error.filename or target}: {error.strerror}. Pass a folder that you can write, or "
            "set METABKIT_CACHE to one."
        ) from None


def checksums() -> dict[str, str]:
    """The SHA-256 of each public file, by its path in a local copy."""
    lines = Path(__file__).with_name("checksums.txt").read_text(encoding="utf-8").splitlines()
    return {path: digest for digest, path in map(str.split, lines)}


def _prepare(name: str, target: Path) -> Path:
    dataset = DATASETS[name]
    digests = checksums()
    named = os.environ.get("METABKIT_DATA")
    local = Path(named).expanduser() if named else None
    stand_in = local / dataset.local_pathways if local and dataset.local_pathways else None
    if stand_in and not stand_in.exists():
        stand_in = None
    # The two variants have their own names, so that neither is left over in place of the other.
    path = target / (f"{name}_local.yml" if stand_in else f"{name}.yml")

    files = [(origin, file) for origin in dataset.origins for file in origin.files]
    with progress.task(f"Fetching {name}", len(files)) as advance:
        for origin, file in files:
            digest = digests[f"{origin.folder}/{file}"]
            there = target / file
            if there.exists():
                _verify(there, digest, "Move or delete it, and it will be fetched again.")
            elif local:
                _copy_checked(local / origin.folder / file, there, digest)
            else:
                _download(origin, there, digest)
            advance(1)
    if stand_in:
        _copy_new(stand_in, target / stand_in.name)
    if not path.exists():
        source = f"source: {stand_in.name}" if stand_in else dataset.pathways
        with in_one_step(path) as partial:
            partial.write_text(_study_file(dataset, source), encoding="utf-8")
    return path


def _study_file(dataset: Dataset, source: str) -> str:
    text = f"# Data: {dataset.credit}. Licence: {dataset.licence}.\n"
    text += f"title: {dataset.title}\nseed: 1\nquality: {{}}\nchanges: {{}}\n{dataset.settings}"
    if source:
        keys = [source, *([f"id_column: {dataset.id_column}"] if dataset.id_column else [])]
        text += f"pathways: {{{', '.join(keys)}}}\n"
    return text


def _copy_demo(target: Path) -> Path:
    source = bundled.folder("data")
    for path in source.glob("*.*"):
        there = target / path.name
        if path.suffix == ".csv" and there.exists():
            _verify(there, sha256(path), "Choose an empty folder for the demo.")
    _copy_new(source, target)
    return target / bundled.demo_file().name


def _verify(path: Path, digest: str, remedy: str) -> None:
    if sha256(path) != digest:
        raise InputError(f"{path} is not the published file: its checksum differs. {remedy}")


def _copy_new(source: Path, target: Path) -> None:
    """Copy what is not there yet, and not the permissions of a read-only source."""
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for path in source.iterdir():
            _copy_new(path, target / path.name)
    elif not target.exists():
        with in_one_step(target) as partial:
            shutil.copyfile(source, partial)


def _copy_checked(source: Path, target: Path, digest: str) -> None:
    remedy = "or unset METABKIT_DATA to download it."
    if not source.is_file():
        raise InputError(f"{source} is missing from the local copy. Put it there, {remedy}")
    _verify(source, digest, f"Restore it, {remedy}")
    _copy_new(source, target)


def _download(origin: Origin, target: Path, digest: str) -> None:
    remedy = (
        f"To work offline, save the file as {origin.folder}/{target.name} in a folder, and set "
        "METABKIT_DATA to that folder. The demo needs no download."
    )
    download(f"{HOST}/{origin.address}/{target.name}", target, digest, remedy, retries=RETRIES)
