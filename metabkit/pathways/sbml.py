"""Subsystems of a metabolic model in SBML: its groups, or the notes of older COBRA files."""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from metabkit.core.errors import InputError
from metabkit.pathways.catalogue import Catalogue, Definition
from metabkit.pathways.identifiers import database_id, identify_compounds

# BiGG id, KEGG id and usual name, so that the list also serves models with ids of their own.
CURRENCY = (
    *("h", "C00080", "H+", "h2o", "C00001", "water", "h2o2", "C00027", "hydrogen peroxide"),
    *("o2", "C00007", "oxygen", "co2", "C00011", "hco3", "C00288", "bicarbonate"),
    *("nh4", "nh3", "C00014", "C01342", "ammonium", "so4", "C00059", "sulfate"),
    *("pi", "C00009", "phosphate", "ppi", "C00013", "diphosphate", "pppi", "C00536"),
    *("na1", "C01330", "k", "C00238", "cl", "C00698", "fe2", "C14818", "fe3", "C14819"),
    *("atp", "C00002", "adp", "C00008", "amp", "C00020"),
    *("gtp", "C00044", "gdp", "C00035", "utp", "C00075", "udp", "C00015"),
    *("ctp", "C00063", "cdp", "C00112", "cmp", "C00055"),
    *("nad", "C00003", "NAD+", "nadh", "C00004", "nadp", "C00006", "NADP+", "nadph", "C00005"),
    *("fad", "C00016", "fadh2", "C01352", "coa", "C00010", "coenzyme A", "ACP", "C00229"),
    *("q8", "q8h2", "q6", "q6h2", "q10", "q10h2", "C00399", "C00390"),
    *("mqn8", "mql8", "2dmmq8", "2dmmql8", "trdox", "trdrd", "flxr", "flxso"),
)

CATCH_ALL = re.compile(
    r"(s_)?(transport|(extracellular )?exchange|biomass|unassigned|miscellaneous|other$|"
    r"(intracellular )?(demand|source/sink)|sink|pool reactions|artificial|isolated)",
    re.IGNORECASE,
)
_NOTE = re.compile(r"\s*SUBSYSTEM\s*:(.*)", re.IGNORECASE | re.DOTALL)


def parse(root: Element, place: str, currency: Sequence[str] | None = None) -> Catalogue:
    """One pathway per subsystem. Each compartment's form of a metabolite is its own compound."""
    species = {item.get("id", ""): item for item in root.iterfind(".//{*}listOfSpecies/{*}species")}
    compound = {key: _readable(key) for key in species}
    ids = {compound[key]: _ids(item) for key, item in species.items()}
    names = {compound[key]: _names(item) for key, item in species.items()}
    common = currency_in(Catalogue("SBML", [], ids, names), currency)

    def side(reaction: Element, role: str) -> set[str]:
        keys = [ref.get("species") for ref in reaction.iterfind(f"{{*}}{role}/*[@species]")]
        if unknown := [key for key in keys if key not in compound]:
            raise InputError(
                f'{place}, reaction "{reaction.get("id")}": the model has no species '
                f'"{unknown[0]}". Export the model again.'
            )
        return {compound[str(key)] for key in keys} - common

    definitions = []
    for code, name, members in _groups(root) or _noted_subsystems(root):
        sides = [(side(m, "listOfReactants"), side(m, "listOfProducts")) for m in members]
        listed = {compound[m.attrib["id"]] for m in members if _local(m.tag) == "species"} - common
        reactions = any(_local(member.tag) == "reaction" for member in members)
        definitions.append(
            Definition(
                name,
                frozenset(listed).union(*(left | right for left, right in sides)),
                code,
                frozenset(pair for both in sides for pair in product(*both)) if reactions else None,
                "a catch-all group of the model" if CATCH_ALL.match(name) else "",
            )
        )
    if not definitions:
        raise InputError(
            f"{place}: this model has no groups and no SUBSYSTEM notes, so it names no pathways. "
            "Export it with its subsystems."
        )
    return Catalogue("SBML", definitions, ids, names, common)


def currency_in(model: Catalogue, currency: Sequence[str] | None) -> frozenset[str]:
    """The model's compounds that take part in too many reactions to join any two."""
    wanted = dict.fromkeys(CURRENCY if currency is None else currency, ())
    return frozenset().union(*identify_compounds(wanted, model).values())


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    """Writers differ on whether a package's attributes carry its namespace."""
    return {_local(key): value for key, value in element.attrib.items()}


def _groups(root: Element) -> list[tuple[str, str, list[Element]]]:
    """Each group's id, name, and reactions or species, those of groups inside it included."""
    groups = root.findall(".//{*}listOfGroups/{*}group")
    targets = [*root.iterfind(".//{*}reaction"), *root.iterfind(".//{*}species"), *groups]
    by_key = {_attributes(item).get(key): item for item in targets for key in ("metaid", "id")}
    by_key.pop(None, None)

    def members(group: Element) -> Iterator[Element]:
        seen = {group}
        waiting = [group]
        while waiting:
            for member in map(_attributes, waiting.pop().iterfind(".//{*}member")):
                item = by_key.get(member.get("idRef") or member.get("metaIdRef"))
                if item is None or item in seen:
                    continue  # groups may also list genes and compartments
                seen.add(item)
                if _local(item.tag) == "group":
                    waiting.append(item)
                else:
                    yield item

    found = []
    for number, group in enumerate(groups, 1):
        attributes = _attributes(group)
        code = attributes.get("id", f"group {number}")
        found.append((code, attributes.get("name", "").strip() or code, list(members(group))))
    return found


def _noted_subsystems(root: Element) -> list[tuple[str, str, list[Element]]]:
    subsystems: dict[str, list[Element]] = {}
    for reaction in root.iterfind(".//{*}reaction"):
        for notes in reaction.iterfind("{*}notes"):
            for found in map(_NOTE.match, notes.itertext()):
                if found and found[1].strip():
                    subsystems.setdefault(found[1].strip(), []).append(reaction)
    return [("", name, reactions) for name, reactions in subsystems.items()]


def _readable(key: str) -> str:
    """Undo what COBRA tools do to make an SBML id: ``M_glc_DASH_D_e`` is ``glc__D_e``."""
    key = re.sub(r"__91__(\w+?)__93__$", r"_\1", key.removeprefix("M_"))
    return re.sub(r"_DASH_|__45__", "__", key)


def _ids(species: Element) -> list[str]:
    """The id without its compartment, and the database ids of the annotation."""
    short_name = _readable(species.get("id", ""))
    compartment = species.get("compartment", "")
    # BiGG writes pyr_c, and Human-GEM MAM02819c.
    ids = [re.sub(rf"(_|(?<=\d{{4}})){re.escape(compartment)}$", "", short_name)]
    for relation in ("is", "isVersionOf", "hasVersion"):
        for item in species.iterfind(f".//{{*}}{relation}//{{*}}li"):
            address = unquote(_attributes(item).get("resource", ""))
            last = re.split(r"[/:]", address)[-1]
            if "bigg.metabolite" in address:
                ids.append(last)
            elif "chebi" in address.casefold():
                ids.append(f"CHEBI:{last}")
            elif re.search("kegg|hmdb", address) and database_id(last):
                ids.append(last)
    return ids


def _names(species: Element) -> list[str]:
    """The name, also without the formula or compartment that some models append to it."""
    name = species.get("name", "").strip()
    bare = re.sub(r"\s*\[[a-z ]+\]$|[ _](?:C\d+H\d+\w*|H2O|CO2|O2)$", "", name)
    return [text for text in dict.fromkeys([name, bare]) if text]
