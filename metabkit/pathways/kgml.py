"""KEGG's pathway maps in KGML."""

from itertools import product
from xml.etree.ElementTree import Element

from metabkit.core.errors import InputError
from metabkit.pathways.catalogue import Catalogue, Definition


def parse(root: Element, place: str) -> Catalogue:
    """The one pathway of a KGML document. A map without reactions is a plain set."""
    if root.tag != "pathway" or not root.get("name"):
        raise InputError(f"{place} is not KGML: it has no named pathway element. Fetch it again.")
    drawn = {
        entry.get("id"): _compounds(entry)
        for entry in root.iter("entry")
        if entry.get("type") == "compound"
    }

    def side(reaction: Element, role: str) -> set[str]:
        return {
            compound
            for part in reaction.iter(role)
            for compound in (*_compounds(part), *drawn.get(part.get("id"), ()))
        }

    links = frozenset(
        pair
        for reaction in root.iter("reaction")
        for pair in product(side(reaction, "substrate"), side(reaction, "product"))
    )
    code = root.attrib["name"].removeprefix("path:")
    compounds = frozenset().union(*drawn.values(), *links)
    name = root.get("title", "").strip() or code
    return Catalogue("KGML", [Definition(name, compounds, code, links or None)])


def _compounds(element: Element) -> list[str]:
    """One node may stand for several compounds: ``cpd:C00031 gl:G10495``, or ``alt`` children."""
    names = [name for part in element.iter() if part.tag != "graphics" for name in _words(part)]
    return [name.rpartition(":")[2] for name in names if name != "undefined"]


def _words(element: Element) -> list[str]:
    return element.get("name", "").split()
