"""Human-GEM, a model of human metabolism: its compounds, and its subsystems as pathways."""

import os
import re
from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import pandas as pd
from python_calamine import CalamineError

from metabkit.core.csv_files import sha256
from metabkit.core.errors import InputError
from metabkit.pathways import sbml
from metabkit.pathways.cache import cache_folder, download
from metabkit.pathways.catalogue import Catalogue, Definition

ADDRESS = (
    "https://raw.githubusercontent.com/SysBioChalmers/Human-GEM/"
    "022ed5c2c971e27f739e149c4bbe1328de38337f/model"
)
FILES = {
    "Human-GEM.xlsx": "080953d1004bd2e6478d333681050a1926a8551d80472014cce045c971cd15f4",
    "metabolites.tsv": "7b971bdbc4ccc71a34e500f26ddf06f6be1e21c30f3d50dbe512b0389ca52ed1",
}
REFERENCE = (
    "Robinson JL, Kocabaş P, Wang H, et al. (2020). An atlas of human metabolism. Science "
    "Signaling 13:eaaz1482. The pathways are those of Human-GEM, used under CC BY 4.0."
)

_ID_COLUMNS = ["metKEGGID", "metHMDBID", "metChEBIID", "metBiGGID"]
# Each of these holds most amino acids, and says nothing of how they are made or used.
_NO_PATHWAY = re.compile(r"protein |aminoacyl-trna|peptide metabolism|dietary fiber", re.IGNORECASE)


def is_folder(path: Path) -> bool:
    """Whether `path` is a folder meant to hold the model."""
    return any((path / name).is_file() for name in FILES)


def download_folder() -> Path:
    """The folder with the two files, which are downloaded unless they are there already.

    As for the data sets, nothing is downloaded while ``METABKIT_DATA`` names a local copy.
    """
    folder = cache_folder() / "human-gem"
    if named := os.environ.get("METABKIT_DATA"):
        local = Path(named).expanduser() / "pathways" / "human-gem"
        folder = folder if is_folder(folder) and not is_folder(local) else local
        checksums(folder)
        return folder
    remedy = (
        f"To work offline, save {' and '.join(FILES)} from that address in {folder}, or in any "
        "folder that you name under pathways: {source: ...}."
    )
    for name, digest in FILES.items():
        download(f"{ADDRESS}/{name}", folder / name, digest, remedy, retries=0)
    return folder


def checksums(folder: Path) -> dict[str, str]:
    """The SHA-256 of the two files."""
    for name in FILES:
        if not (folder / name).is_file():
            raise InputError(f"{folder} has no {name}. Save it there from {ADDRESS}/{name}.")
    return {name: sha256(folder / name) for name in FILES}


def read(folder: Path, currency: list[str] | None = None) -> Catalogue:
    """The model, with one compound for all compartments, which goes by its name."""
    return _read(
        folder, tuple(checksums(folder).values()), None if currency is None else tuple(currency)
    )


@cache
def _read(folder: Path, _checksums: tuple[str, ...], currency: tuple[str, ...] | None) -> Catalogue:
    workbook, table = (folder / name for name in FILES)
    try:
        sheets = pd.read_excel(workbook, ["METS", "RXNS"], engine="calamine", keep_default_na=False)
        species = sheets["METS"].set_index("REPLACEMENT ID")[["ID", "NAME"]].astype(str)
        reactions = sheets["RXNS"][["SUBSYSTEM", "EQUATION"]].astype(str)
        known = pd.read_csv(table, sep="\t", index_col="mets", dtype=str)[_ID_COLUMNS]
    except (ValueError, KeyError, CalamineError) as error:
        raise InputError(
            f"{folder}: these are not Human-GEM's files ({error}). Save them again from {ADDRESS}."
        ) from None

    ids: dict[str, dict[str, None]] = defaultdict(dict)
    for code, _, name, *cells in species.join(known).fillna("").itertuples():
        ids[name] |= dict.fromkeys(filter(None, re.split(r";\s*", ";".join([*cells, code[:-1]]))))
    compounds = Catalogue("Human-GEM", [], {name: list(found) for name, found in ids.items()})
    common = sbml.currency_in(compounds, currency)
    compound = dict(zip(species["ID"], species["NAME"], strict=True))

    def side(text: str) -> set[str]:
        terms = map(str.strip, re.split(r"(?<=\]) \+ ", text))
        found = (compound.get(term) or compound.get(term.partition(" ")[2]) for term in terms)
        return set(filter(None, found)) - common

    definitions = []
    titles = reactions["SUBSYSTEM"].str.strip()
    for _, rows in reactions.groupby(titles.str.casefold(), sort=False):
        title = titles[rows.index[0]]
        sides = [list(map(side, re.split("<?=>", text))) for text in rows["EQUATION"]]
        members = frozenset().union(*(part for both in sides for part in both))
        links = frozenset(pair for both in sides for pair in product(both[0], both[-1]))
        broad = not title or sbml.CATCH_ALL.match(title) or _NO_PATHWAY.match(title)
        unfit = "a catch-all group of the model" if broad else ""
        definitions.append(Definition(title, members, links=links, unfit=unfit))
    return replace(compounds, definitions=definitions, currency=common)
