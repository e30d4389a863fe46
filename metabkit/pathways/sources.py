"""Finding a study's pathways, wherever its settings say that they are."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from metabkit.core.csv_files import sha256
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.io.cells import grid, opening
from metabkit.pathways import kgml, sbml, sets
from metabkit.pathways.catalogue import Catalogue
from metabkit.pathways.collection import Pathways
from metabkit.pathways.identifiers import feature_ids, identify_compounds
from metabkit.pathways.matching import explain_empty, match_pathways
from metabkit.pathways.settings import Settings

Source = str | os.PathLike[str]

_IN_FOLDERS = {".xml", ".kgml", ".sbml", ".gmt"}


def read(
    study: Study,
    source: Source | Sequence[Source] | None = None,
    *,
    settings: Settings | None = None,
    **options: Any,
) -> Pathways:
    """Read pathways and match them to the features of `study`.

    Parameters
    ----------
    study
        Its features are matched by name, and by the database ids among their annotations.
    source
        A file, a folder or a list of them. Pass ``column="..."`` instead for a column of
        ``study.features``, or ``kegg="hsa"`` to download an organism's pathways.
    settings, **options
        A `Settings`, or its fields as keywords.

    Returns
    -------
    Pathways
        Those with enough measured members, and the reason why each of the others was dropped.

    Examples
    --------
    >>> import pandas as pd
    >>> import metabkit as mk
    >>> values = pd.DataFrame({"Ala": [1.5, 2.5], "Gly": [3.5, 4.5], "Ser": [5.5, 6.5]})
    >>> about = pd.DataFrame({"Class": "Amino acids"}, index=values.columns)
    >>> study = mk.Study.from_frame(values, features=about)
    >>> mk.pathways.read(study, column="Class").items[0].features
    ('Ala', 'Gly', 'Ser')
    """
    if source is not None:
        several = [source] if isinstance(source, str | os.PathLike) else source
        options["source"] = [os.fspath(item) for item in several]
    return read_pathways(study, Settings.resolve(settings, options), Path())


def read_pathways(study: Study, settings: Settings, base: Path) -> Pathways:
    """The pathways that `settings` describe, with paths taken from `base`."""
    ids = feature_ids(study.features, _as_list(settings.id_column))
    inputs: dict[str, str] = {}
    if settings.column:
        catalogue = sets.from_annotation(study.features, settings.column)
        place = f"pathways, {catalogue.kind}"
    elif settings.kegg:
        from metabkit.pathways import kegg

        client = kegg.Client()
        catalogue = kegg.read(client, settings.kegg, ids, settings.min_size)
        place, inputs = f"KEGG {settings.kegg}", client.inputs
    else:
        written = _as_list(settings.source)
        paths = {
            name: path for source in written for name, path in list_files(source, base).items()
        }
        measured = set(ids).union(*ids.values())
        catalogue = Catalogue.join(
            [
                read_file(path, measured, species=settings.species, currency=settings.currency)
                for path in paths.values()
            ]
        )
        place = ", ".join(str(base / source) for source in written)
        inputs = {name: sha256(path) for name, path in paths.items()}
    if settings.column:
        annotated = catalogue.compounds
        matches = {feature: annotated & {feature} for feature in ids}
    else:
        matches = identify_compounds(ids, catalogue)
    pathways = match_pathways(catalogue, matches, settings)
    if not pathways.items and not pathways.unlinked:
        raise explain_empty(pathways, catalogue, place)
    return replace(pathways, inputs=inputs)


def read_file(
    path: Path,
    measured: Collection[str] = (),
    *,
    species: str | None = None,
    every_species: bool = False,
    currency: Sequence[str] | None = None,
) -> Catalogue:
    """The pathways in one file, whose content decides how it is read."""
    place = str(path)
    if not opening.read_bytes(path).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # workbooks
        text = opening.read_text(path)
        if text.lstrip().startswith(("<?xml", "<!", "<pathway", "<sbml")):
            root = opening.read_xml(path)
            if root.tag.rpartition("}")[2] == "sbml":
                return sbml.parse(root, place, currency)
            return kgml.parse(root, place)
        lines = [
            (number, [cell.strip() for cell in line.split("\t")])
            for number, line in enumerate(text.splitlines(), 1)
            if line.strip()
        ]
        if lines and sets.is_reactome(lines[0][1]):
            return sets.parse_reactome(lines, place, species, every_species)
        if suffix(path) == ".gmt" or sets.is_gmt(lines):
            return sets.parse_gmt(lines, place)
    return sets.parse_table(grid.read_text_rows(path), place, measured)


def _as_list(value: str | list[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else value or []


def suffix(path: Path) -> str:
    """The file's ending, apart from ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def list_files(source: str, base: Path) -> dict[str, Path]:
    """The file, or the pathway files of the folder, by the names that provenance records."""
    path = base / Path(source).expanduser()
    if not path.is_dir():
        return {source: path}
    found = [p for p in path.iterdir() if suffix(p) in _IN_FOLDERS and not p.name.startswith(".")]
    if not found:
        raise InputError(
            f"{path} holds no file ending in .xml, .kgml, .sbml or .gmt. Put the pathway files "
            "there, or name a file under pathways.source."
        )
    return {(Path(source) / p.name).as_posix(): p for p in sorted(found)}
