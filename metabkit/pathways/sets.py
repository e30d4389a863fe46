"""Pathways without reactions: GMT, Reactome's ChEBI file, a table, or a feature annotation."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from metabkit.core.errors import InputError, suggest
from metabkit.core.wording import listing
from metabkit.pathways.catalogue import GLOBAL, Catalogue, Definition
from metabkit.pathways.identifiers import (
    annotation,
    database_id,
    name_key,
    split_entries,
    standard_id,
)

Rows = Sequence[tuple[int, list[str]]]

REACTOME_ID = re.compile(r"R-[A-Z]{3}-\d+(\.\d+)?")
# The roots of Reactome's hierarchy, which its "all levels" files list like any other pathway.
_REACTOME_ROOTS = {
    *("Autophagy", "Cell Cycle", "Cell-Cell communication", "Cellular responses to stimuli"),
    *("Chromatin organization", "Circadian Clock", "DNA Repair", "DNA Replication"),
    *("Developmental Biology", "Digestion and absorption", "Disease", "Drug ADME"),
    *("Extracellular matrix organization", "Gene expression (Transcription)", "Hemostasis"),
    *("Immune System", "Metabolism", "Metabolism of RNA", "Metabolism of proteins"),
    *("Muscle contraction", "Neuronal System", "Organelle biogenesis and maintenance"),
    *("Programmed Cell Death", "Protein localization", "Reproduction", "Sensory Perception"),
    *("Signal Transduction", "Transport of small molecules", "Vesicle-mediated transport"),
}
_ACCESSION = re.compile(r"[A-Za-z:_-]*\d{3,}(\.\d+)?")
_PATHWAY_HEADER = re.compile(r"(\w+ )?(pathways?|sets?|subsystem|term)( name| id)?")
_MEMBER_HEADER = re.compile(
    r"(features?|metabolites?|compounds?|members?|kegg|chebi|hmdb|bigg)( names?| ids?)?|id|name"
)


def _named_set(code: str, name: str, members: Collection[str]) -> Definition:
    root = REACTOME_ID.fullmatch(code) and name.casefold() in map(str.casefold, _REACTOME_ROOTS)
    return Definition(name, frozenset(members), code, unfit=GLOBAL if root else "")


def is_gmt(rows: Rows) -> bool:
    """Whether tab-separated lines are ragged, as sets are, and lack the header of a table."""
    widths = {len(cells) for _, cells in rows}
    return len(widths) > 1 and max(widths) > 3 and None in headed_columns(rows[0][1])


def parse_gmt(rows: Rows, place: str) -> Catalogue:
    """One set per line: its name or id, a description, then its members."""
    definitions = []
    for line, cells in rows:
        if len(cells) < 2 or not cells[0]:
            raise InputError(
                f"{place}, line {line}: a GMT line has a name, a description and then the "
                "members. Separate them with tabs."
            )
        first, description, *members = cells
        titled = (
            _ACCESSION.fullmatch(first) and split_entries(description) and "://" not in description
        )
        name = description if titled else first
        definitions.append(_named_set(first, name, set(members) - {""}))
    return Catalogue("GMT", definitions)


def is_reactome(cells: Sequence[str]) -> bool:
    """Whether a line is one of ChEBI2Reactome, or of its variant with physical entities."""
    return len(cells) in (6, 8) and bool(REACTOME_ID.fullmatch(cells[-5]))


def parse_reactome(rows: Rows, place: str, species: str | None, every_species: bool) -> Catalogue:
    """Lines of ChEBI number, pathway id, address, name, evidence and species."""
    by_species: dict[str, dict[tuple[str, str], set[str]]] = {}
    for line, cells in rows:
        number = cells[0].removeprefix("CHEBI:")
        if not is_reactome(cells) or not number.isdecimal():
            raise InputError(
                f"{place}, line {line}: expected a ChEBI number, a Reactome id, an address, a "
                "name, evidence and a species. Download ChEBI2Reactome.txt again."
            )
        code, _, name, _, organism = cells[-5:]
        sets = by_species.setdefault(organism, {})
        sets.setdefault((code, name), set()).add(f"CHEBI:{number}")
    chosen = [name for name in by_species if not species or name.casefold() == species.casefold()]
    if not chosen:
        raise InputError(f'{place} has no species "{species}". {suggest(species, by_species)}')
    if len(chosen) > 1 and not (species or every_species):
        raise InputError(
            f"{place} holds several species: {listing(chosen)}. Choose one with pathways.species."
        )
    sets = {key: members for name in chosen for key, members in by_species[name].items()}
    return Catalogue("Reactome", [_named_set(*key, members) for key, members in sets.items()])


def headed_columns(header: Sequence[str]) -> tuple[int | None, int | None]:
    """Where a header puts the pathway and the member. A pathway's name wins over its id."""
    folded = [name_key(cell).replace(".", " ") for cell in header]
    pathways = [i for i, cell in enumerate(folded) if _PATHWAY_HEADER.fullmatch(cell)]
    members = [i for i, cell in enumerate(folded) if _MEMBER_HEADER.fullmatch(cell)]
    pathway = min(pathways, key=lambda i: folded[i].endswith(" id"), default=None)
    return pathway, min(members, default=None)


def parse_table(rows: Rows, place: str, measured: Collection[str]) -> Catalogue:
    """Pairs of pathway and member in either order. Two columns need no header.

    `measured` holds the study's feature names and ids, which tell the columns apart.
    """
    width = len(rows[0][1]) if rows else 0
    pathway, member = headed_columns(rows[0][1]) if rows else (None, None)
    if width == 2 and pathway is not None and member is None:
        # "Kynurenine pathway" is a name, not a heading, if it recurs or stands beside a feature.
        name = rows[0][1][pathway]
        other = rows[0][1][1 - pathway]
        known = name_key(standard_id(other)) in {name_key(standard_id(text)) for text in measured}
        if known or database_id(other) or any(cells[pathway] == name for _, cells in rows[1:]):
            member = 1 - pathway
        else:
            rows = rows[1:]
    elif pathway is not None or member is not None:
        rows = rows[1:]
    if pathway is None or member is None:
        if width != 2:
            raise InputError(
                f"{place} is not KGML, SBML, GMT or a Reactome file, and as a table it needs two "
                'columns, or columns headed "pathway" and "feature". Add that header.'
            )
        if member is None:
            member = _member_column(rows, measured) if pathway is None else 1 - pathway
        pathway = 1 - member
    pairs = []
    for line, cells in rows:
        if cells[pathway] and not cells[member]:
            raise InputError(
                f'{place}, row {line}, column {member + 1}: "{cells[pathway]}" has no member '
                "here. Fill in the cell or delete the row."
            )
        members = [cells[member]] if cells[member] in measured else split_entries(cells[member])
        pairs += [(name, item) for name in split_entries(cells[pathway]) for item in members]
    return Catalogue.of_pairs("table", pairs)


def _member_column(rows: Rows, measured: Collection[str]) -> int:
    known = {name_key(standard_id(text)) for text in measured}
    columns = [{name_key(standard_id(cells[i])) for _, cells in rows} for i in (0, 1)]
    return max((1, 0), key=lambda i: len(columns[i] & known))


def from_annotation(features: pd.DataFrame, column: str) -> Catalogue:
    """Each feature in the pathways that its cell names, separated by ``;`` or ``|``."""
    spelling: dict[str, str] = {}
    pairs = [
        (spelling.setdefault(name.casefold(), name), feature)
        for feature, cell in annotation(features, column, "column").items()
        for name in split_entries(cell)
    ]
    return Catalogue.of_pairs(f'column "{column}"', pairs)
