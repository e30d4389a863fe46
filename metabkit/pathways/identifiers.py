"""Deciding which compounds of a source a feature is, by id or else by name."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence

import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.pathways.catalogue import Catalogue

_ID_HEADER = re.compile(r"kegg|chebi|hmdb|bigg|^database_identifier$", re.IGNORECASE)
_KEGG = re.compile(r"(?:(?:cpd|gl|dr|kegg[. ]?\w*):\s*)?([CDG]\d{5})", re.IGNORECASE)
_CHEBI = re.compile(r"(?:chebi[:_ ]*)+(\d+)", re.IGNORECASE)
_HMDB = re.compile(r"(?:hmdb:\s*)?HMDB(\d+)", re.IGNORECASE)
_BIGG = re.compile(r"(?:bigg(?:\.metabolite)?:|M_)?(\w+?)(?:\[([a-z]\w?)\])?")
USUALLY_D = re.compile(r"os(e|amine)\b|itol$|(on|glucar|ycer|then)ate$|hydroxybut|biotin")
_BLANK = {"", "na", "n/a", "nan", "null", "none", "-"}
_GREEK = str.maketrans({"α": "alpha", "β": "beta", "γ": "gamma", "′": "'", "’": "'"})


def database_id(text: str) -> str | None:
    """A KEGG, ChEBI or HMDB id in its one standard spelling; None for any other text."""
    if found := _KEGG.fullmatch(text):
        return found[1].upper()
    if found := _CHEBI.fullmatch(text):
        return f"CHEBI:{int(found[1])}"
    if found := _HMDB.fullmatch(text):
        return f"HMDB{int(found[1]):07}"  # ids had five digits before 2017
    return None


def standard_id(text: str) -> str:
    """The form in which ids are compared. ``M_pyr_c`` and ``pyr[c]`` are ``pyr_c``."""
    if known := database_id(text):
        return known
    # BiGG has spelt a stereo prefix glc-D[e], glc_D_e and glc__D_e over the years.
    found = _BIGG.fullmatch(text.replace("-", "_") if text.endswith("]") else text)
    return "_".join(filter(None, found.groups())).replace("__", "_") if found else text


def name_key(name: str) -> str:
    """The form in which names are compared: ``Citric  acid`` is ``citrate``."""
    name = unicodedata.normalize("NFKC", name).casefold().translate(_GREEK)
    # A hyphen that closes a name or a bracket is a sign, as in [M-H]- and (-)-menthol.
    name = re.sub(r"(?:[\s,_]|[-‐–](?!$|\)))+", " ", name).strip()
    return re.sub(r"ic acid$", "ate", name)


def split_entries(cell: object) -> list[str]:
    """The entries of a cell. Names may hold commas, slashes and spaces, so only ids split there."""
    if pd.isna(cell):
        return []
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    entries: list[str] = []
    for part in map(str.strip, re.split(r"[;|]", text)):
        pieces = re.split(r"[\s,/]+", part)
        entries += pieces if all(database_id(p) or p.isdecimal() for p in pieces) else [part]
    return [entry for entry in entries if entry.casefold() not in _BLANK]


def annotation(features: pd.DataFrame, column: str, setting: str) -> pd.Series:
    """A column of the feature sheet, whatever its letter case."""
    folded = {str(name).strip().casefold(): name for name in features.columns}
    name = column if column in features else folded.get(column.strip().casefold())
    if name is None:
        remedy = suggest(column, features.columns) if folded else "Add a sheet under features."
        raise InputError(f'pathways.{setting}: the features have no column "{column}". {remedy}')
    return features[name]


def feature_ids(features: pd.DataFrame, columns: Sequence[str] | None) -> dict[str, list[str]]:
    """Each feature's entries in `columns`, or else in the columns headed like a database."""
    ids: dict[str, list[str]] = {name: [] for name in features.index}
    for column in columns or [name for name in features if _ID_HEADER.search(str(name))]:
        chebi = "chebi" in column.casefold()
        for name, cell in annotation(features, column, "id_column").items():
            for entry in split_entries(cell):
                # A bare number could be of any database, so the header or the user must say which.
                full = f"CHEBI:{entry}" if chebi and entry.isdecimal() else entry
                ids[name].append(full)
                if columns and (number := _CHEBI.fullmatch(full)):
                    ids[name].append(number[1])
    return ids


def identify_compounds(
    ids: Mapping[str, Sequence[str]], catalogue: Catalogue
) -> dict[str, frozenset[str]]:
    """The compounds that each feature stands for. Names are tried only where no id matches."""
    by_id = defaultdict(set)
    by_name = defaultdict(set)
    compounds = catalogue.compounds
    for compound in compounds:
        for other in (compound, *catalogue.ids.get(compound, ())):
            by_id[standard_id(other)].add(compound)
        # A compound that bears one feature's very name is not another feature's near miss.
        for name in catalogue.names.get(compound, [] if compound in ids else [compound]):
            by_name[name_key(name)].add(compound)

    def named(text: str) -> set[str]:
        name = name_key(text)
        forms = [name, name[2:]] if name.startswith("l ") else [name, f"l {name}", f"d {name}"]
        # A plain sugar is the D form, but a plain amino acid or hydroxy acid is the L form.
        if name.startswith("d ") and USUALLY_D.search(name):
            forms.append(name[2:])
        return next((by_name[form] for form in forms if form in by_name), set())

    def find(feature: str) -> frozenset[str]:
        entries = [feature, *ids[feature], *filter(database_id, split_entries(feature))]
        keys = set(map(standard_id, entries))
        found = frozenset().union(*(by_id.get(key, ()) for key in keys))
        # pyr_c says which compartment is meant, though its KEGG id fits them all.
        located = {c for c in found if c in catalogue.ids and standard_id(c) in keys and "_" in c}
        return frozenset(located) or found or frozenset().union(*map(named, entries))

    return {feature: find(feature) for feature in ids}
