"""A lipid's class, carbons and double bonds, from its name in any of the common dialects."""

import re
import tomllib
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import NamedTuple

_WORDS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_ACYLS = _WORDS["stems"] | {
    numeral + ending: [carbons, bonds]
    for numeral, carbons in _WORDS["numerals"].items()
    for ending, bonds in _WORDS["saturation"].items()
}
_ACYL = re.compile(
    rf"(di(?=\w)|)({'|'.join(sorted(_ACYLS, key=len, reverse=True))})"
    r"(?:edi)?o?(?:yl|ate|ic.a|amide|in$)"
)
# One chain, as in 18:1, O-16:0, d18:1, 18:1;O2, 16:0p and 18:2(9Z,12Z), and a run of them.
_CHAIN = (
    r"(?:(?<![A-Za-z])(?:[OPop]-|[dtmC]))?\d{1,3}:\d\d?(?!\d)"
    r"(?:[ep](?![a-z])|[;+][h\d]?OH?\d?|\([^():]*\))*"
)
_CHAINS = re.compile(rf"{_CHAIN}(?:(?:[/_]|-(?=\d+:)){_CHAIN})*")
_VINYL = re.compile(r"(?<![A-Za-z])[Pp][-_. (]+\d+:|^P-|:\d+\)? ?p(?![a-z])|(?i:plasmenyl)")
_ETHER = re.compile(
    r"(?<![A-Za-z;\d])[Oo][-_. (]*\d+:|^O-|:\d+\)? ?[eo](?![a-z])"
    r"|ae[ ._]?C?\d|[ ._]e[ ._]C|^Ether|(?i:plasmanyl)"
)
_LABEL = re.compile(r"C\d\d?(:\d)?(?=$|[-. ]?(OH|DC|M\b)|[ ]?[(_]|\s?(n-?|w|ω)\d)")
_CARNITINE_LABELS = {"C0", "C2", "C3", "C4", "C5", "C8", "C14", "C16", "C18"}
_SPHINGOLIPIDS = {"SM", "Cer", "CerP", "HexCer", "Hex2Cer", "Hex3Cer", "SHexCer", "GM3"}
_LONGEST_CHAIN = 27  # carbons. A sphingolipid with more has its base counted
_SHORTEST_FATTY_ACID = 7
_STANDARD = re.compile(
    r"(?<![A-Za-z])([dD]\d\d?(?![\d:.])(?<![A-Za-z] D\d)|i?STD|ISTD|IS|13C\d*)\b"
)


class Lipid(NamedTuple):
    """A species. Ether lipids are written O-, so that a plasmalogen has one more double bond."""

    lipid_class: str
    carbons: int | None = None
    double_bonds: int | None = None


def is_acylcarnitine_panel(names: Collection[str]) -> bool:
    """Whether C18:1 is a carnitine here. Fatty acids are C16:0, and numbered unknowns have a C1."""
    labels = {re.split(r"[\s_(]", name)[0] for name in names}
    return is_biocrates(names) or ("C1" not in labels and len(labels & _CARNITINE_LABELS) > 1)


def is_biocrates(names: Collection[str]) -> bool:
    """Whether the list has lipids in that maker's own spelling."""
    return any(re.match(r"(lyso)?PC[ ._]?a[ae]?[ ._]?C\d", name) for name in names)


def parse_lipid(name: str, *, carnitines: bool = False) -> Lipid | None:
    """None unless `name` is a lipid. With `carnitines`, a bare C18:1 is one, and no fatty acid."""
    # R and some exports write PC.aa.C34.1 and PC_34_1.
    if ":" not in name and re.match(r"C\d|[A-Za-z]*[A-Z]{2}|\w*C[ae]r(?![a-z])", name):
        name = re.sub(r"(?<=[A-Za-z. _])(\d\d?)[._](\d\d?)(?![\d]|\.\d)", r"\1:\2", name)
    name = re.sub(r"^(w/o MS2|low score|no MS2|RIKEN|CSH|\d)[:_] ?", "", name)
    name = re.sub(r"^SE 27:1/", "CE ", name)
    if _STANDARD.search(name.replace("_", " ")):
        return None
    if (label := _LABEL.match(name)) and not _head(re.sub(r"\(.*\)?", "", name)):
        if not (carnitines or label[1]) or label[0] == "C0":
            return None
        name = f"{'CAR' if carnitines else 'FA'} {label[0]}{'' if label[1] else ':0'}"
    name = re.sub(r"^C(\d\d?)(?=[- ])", r"C\1:0", name)  # C10 carnitine
    if run := _CHAINS.search(name):
        return _from_numbers(name, run)
    return _from_words(name)


def class_named(text: str) -> str:
    """The usual shorthand for a class that a feature sheet gives. Other text stays as it is."""
    ether = re.fullmatch(r"[OP]-(\w+)|(\w+)[ -][OP]-?", text)
    word = (ether[1] or ether[2]) if ether else re.sub(r"(?i)^acyl ", "", text)
    head = _head(word) if word.isalnum() else None
    return f"{head} O-" if head and ether else head or text


def _from_numbers(name: str, run: re.Match[str]) -> Lipid | None:
    before = name[: run.start()]
    after = re.split(r"[>|(\[]|\bor\b|_and_", name[run.end() :])[0]
    head = _head(before) or _head(after)
    if head is None:
        return None
    chains = [(int(c), int(d)) for c, d in re.findall(r"(\d+):(\d+)", run[0]) if int(c)]
    if re.fullmatch("P[ACEGIS]", head) and re.search(r"(?<!\d)0:0", run[0]):
        head = f"L{head}"
    if head in _SPHINGOLIPIDS and len(chains) == 1 and chains[0][0] <= _LONGEST_CHAIN:
        # Biocrates and Lipidyzer give the fatty acid alone, on the usual base.
        saturated = re.search(r"(?i)\bd(h|ihydro)?cer|d18:0", name)
        chains.append((18, 0 if saturated else 1))
    first = name[: run.end() + 4]  # without any other reading that follows
    vinyl = _VINYL.search(first)
    ether = _ETHER.search(first)
    # Where the word follows the numbers, as in C34:3 PC plasmalogen, they count the vinyl bond.
    return _species(head, chains, bool(vinyl or ether or "plasmalogen" in name), bool(vinyl))


def _from_words(name: str) -> Lipid | None:
    text = re.sub(r"\s*\([^()]*\)\W*(_\w+)?$|\*.*|_[a-z]+\d*$", "", name)
    for pattern, family in _WORDS["families"].items():
        if re.search(pattern, text, re.IGNORECASE):
            return Lipid(family)
    if not (acyls := _ACYL.findall(text.lower())) and "carnitine" not in text.lower():
        return None
    head = _head(text)
    chains = [_ACYLS[stem] for twice, stem in acyls for _ in range(2 if twice else 1)]
    # Of a compound such as phenylacetate, the stem is not the whole chain.
    rest = _ACYL.sub(" ", text.lower())
    plain = not re.search(r"[a-z]{2}yl|amino|sulf|phosphate", rest)
    if head == "CAR" and not (plain and chains):
        return Lipid(head) if re.search(r"(?i)yl.?(L-)?carnitine", text) else None
    if head is None or not chains:
        return None
    if head not in ("CAR", "CoA") and chains[0][0] < _SHORTEST_FATTY_ACID:
        return None
    if head in ("FA", "NA") and not plain:
        return Lipid(head) if re.match(r"[\d,-]*(di)?(methyl|amino)[a-z]+ate$", text) else None
    if head in _SPHINGOLIPIDS:
        return Lipid(head)
    return _species(head, chains, "enyl-" in text, "enyl-" in text)


def _species(head: str, chains: list[tuple[int, int]], ether: bool, vinyl: bool) -> Lipid | None:
    if not chains:
        return None
    carbons, bonds = map(sum, zip(*chains, strict=True))
    if 2 * bonds > carbons:
        return None
    single = len(chains) == 1 and carbons <= _LONGEST_CHAIN
    if head == "GL":
        head = "MG" if single else "DG" if len(chains) < 3 else "TG"
    elif re.fullmatch("GP[ACEGIS]", head):
        head = f"L{head[1:]}" if single else head[1:]
    return Lipid(f"{head} O-" if ether else head, carbons, bonds + vinyl)


@cache
def _head(text: str) -> str | None:
    """The class that the text beside the chains names, as Goslin spells it."""
    text = re.sub(r"[_.]", " ", text).strip(" ([")
    for pattern, head in _WORDS["heads"].items():
        if re.search(pattern, text, re.IGNORECASE):
            return str(head)
    return _goslin_classes().get(text.removesuffix("-"))


@cache
def _goslin_classes() -> dict[str, str]:
    from pygoslin.domain.LipidClass import all_lipids

    return {
        synonym: entry["name"]
        for entry in all_lipids
        for synonym in (entry["name"], *entry["synonyms"])
        if entry["max_fa"]
    }
