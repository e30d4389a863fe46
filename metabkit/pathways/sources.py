"""Finding a study's pathways, wherever its settings say that they are."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from metabkit.core.csv_files import sha256
from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.io.cells import grid, opening
from metabkit.pathways import human, kgml, names, sbml, sets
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
        ``study.features``, ``kegg="hsa"`` to download an organism's pathways, or
        ``library=["human", "lipids"]`` for sets from names alone.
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
    """The pathways that `settings` describe, with paths taken from `base`.

    A library that cannot be had, or gives no set, is a caution, so that the rest of a run finishes.
    """
    ids = feature_ids(study.features, _as_list(settings.id_column))
    libraries = _as_list(settings.library)
    written = _as_list(settings.source)
    folders = {source: base / Path(source).expanduser() for source in written}
    folders = {source: path for source, path in folders.items() if human.is_folder(path)}
    files = [source for source in written if source not in folders]
    parts = []
    cautions = []
    if files or settings.column or settings.kegg:
        parts.append(_from_origin(study, settings, ids, files, base))
    if "human" in libraries and not folders:
        try:
            folders["Human-GEM"] = human.download_folder()
        except InputError as error:
            cautions.append(f"The human pathways were left out. {error}")
    for source, folder in folders.items():
        model = human.read(folder, settings.currency)
        found = names.match_compounds(study.features, ids, model)["compound"].dropna()
        inputs = {f"{source}/{name}": digest for name, digest in human.checksums(folder).items()}
        parts.append(_Part(model, {f: {name} for f, name in found.items()}, source, inputs))
    if "lipids" in libraries:
        classes = names.lipid_table(study.features)["lipid_class"]
        catalogue = Catalogue.of_pairs("lipids", zip(classes, classes.index, strict=True))
        parts.append(_Part(catalogue, {f: {f} for f in classes.index}, "library: lipids", {}))

    catalogue = Catalogue.join([part.catalogue for part in parts])
    matches = {f: frozenset().union(*(part.matches.get(f, ()) for part in parts)) for f in ids}
    pathways = match_pathways(catalogue, matches, settings)
    if not (pathways.items or pathways.unlinked or cautions):
        if not libraries or files or settings.column or settings.kegg:
            raise explain_empty(pathways, catalogue, ", ".join(part.place for part in parts))
        cautions.append(
            f"No set of pathways.library has {settings.min_size} measured members. "
            "metabkit.pathways.identify shows what each name was taken for."
        )
    return replace(
        pathways,
        inputs={name: digest for part in parts for name, digest in part.inputs.items()},
        references=(human.REFERENCE,) if folders else (),
        cautions=tuple(cautions),
    )


class _Part(NamedTuple):
    """One source's sets, each feature's compounds in it, its name in messages and its files."""

    catalogue: Catalogue
    matches: Mapping[str, Collection[str]]
    place: str
    inputs: Mapping[str, str]


def _from_origin(
    study: Study, settings: Settings, ids: Mapping[str, list[str]], files: list[str], base: Path
) -> _Part:
    """The sets of a column, of KEGG or of files."""
    if settings.column:
        catalogue = sets.from_annotation(study.features, settings.column)
        matches = {feature: {feature} for feature in catalogue.compounds}
        return _Part(catalogue, matches, f"pathways, {catalogue.kind}", {})
    if settings.kegg:
        from metabkit.pathways import kegg

        client = kegg.Client()
        catalogue = kegg.read(client, settings.kegg, ids, settings.min_size)
        place = f"KEGG {settings.kegg}"
        return _Part(catalogue, identify_compounds(ids, catalogue), place, client.inputs)
    paths = {name: path for source in files for name, path in list_files(source, base).items()}
    measured = set(ids).union(*ids.values())
    catalogue = Catalogue.join(
        [
            read_file(path, measured, species=settings.species, currency=settings.currency)
            for path in paths.values()
        ]
    )
    place = ", ".join(str(base / source) for source in files)
    inputs = {name: sha256(path) for name, path in paths.items()}
    return _Part(catalogue, identify_compounds(ids, catalogue), place, inputs)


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


def _as_list(value: str | Sequence[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else list(value or [])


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
