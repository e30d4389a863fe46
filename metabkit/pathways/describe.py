"""What ``metabkit check`` says of a pathway file on its own."""

import re
from pathlib import Path
from typing import Any

from metabkit.core.wording import count
from metabkit.io.cells.opening import open_binary
from metabkit.io.formats.other import PATHWAY_ROOT
from metabkit.pathways import sets
from metabkit.pathways.catalogue import Catalogue
from metabkit.pathways.sources import list_files, read_file, suffix


def describe(path: Path) -> dict[str, Any] | None:
    """The contents of a pathway file or a folder of them; None for anything else.

    Keys: file, kind, n_pathways, n_compounds, reactions (whether distances are known), message.
    """
    if path.is_dir():
        if not any(_holds_pathways(item) for item in path.iterdir() if item.is_file()):
            return None
    elif not _holds_pathways(path):
        return None
    paths = list_files(str(path), Path()).values()
    catalogue = Catalogue.join([read_file(item, every_species=True) for item in paths])
    pathways = len(catalogue.definitions)
    compounds = len(catalogue.compounds)
    return {
        "file": str(path),
        "kind": f"pathways ({catalogue.kind})",
        "n_pathways": pathways,
        "n_compounds": compounds,
        "reactions": any(item.links for item in catalogue.definitions),
        "message": f"{path} holds {count(pathways, 'pathway')} ({catalogue.kind}) over "
        f"{count(compounds, 'compound')}, and no measurements. Name it in a study file under "
        "pathways: {source: ...} to see how it covers your features.",
    }


def _holds_pathways(path: Path) -> bool:
    """Judged by its first lines, since it may be a very large table of measurements."""
    with open_binary(path) as file:
        start = file.read(8192).replace(b"\0", b"").decode("ascii", errors="ignore")
    first = start.lstrip().partition("\n")[0]
    if first.startswith("<"):
        return bool(PATHWAY_ROOT.search(start))
    cells = [cell.strip(' "\r') for cell in re.split("\t" if "\t" in first else "[,;]", first)]
    table = len(cells) == 2 and None not in sets.headed_columns(cells)
    return table or suffix(path) == ".gmt" or sets.is_reactome(cells)
