"""Which compound and which lipid a feature's name stands for. Nothing is matched by similarity."""

import os
import re
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import pandas as pd

from metabkit.core.errors import InputError
from metabkit.core.study import Study
from metabkit.pathways import human, lipids
from metabkit.pathways.catalogue import Catalogue
from metabkit.pathways.identifiers import (
    USUALLY_D,
    database_id,
    feature_ids,
    name_key,
    split_entries,
    standard_id,
)

_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_SPELLINGS = [(re.compile(old), new) for old, new in _TABLE["spellings"].items()]
_MARK = re.compile(f"(?:{'|'.join(_TABLE['marks'])})$", re.IGNORECASE)
_QUALIFIER = re.compile("|".join(_TABLE["qualifiers"]), re.IGNORECASE)
_STEREO = re.compile(r"(?:^|(?<=[-(.]))(dl|d|l|sn|\([rs]\)|\([+±-]\))[-_. ]+(?=\w)", re.IGNORECASE)
_BRACKETS = re.compile(r"(.+?)\s+[(\[](.+)[)\]]")
# Only a saturated chain is one compound: 18:1 leaves open where its double bond lies.
_STRAIGHT = re.compile(r"(?i)(F?FA|A?CAR|AC)?[ (]?C?\d+(:0)?\)?( carnitine)?")
_NAME_HEADER = re.compile(
    r"(metabolite|biochemical|compound|chemical|lipid|refmet)?[\W_]?(name|identification)?", re.I
)
_SHORT = 3  # letters. Such a label could be anything, unless the table has it
_LIKE_LABELS = 3  # of one kind in a list, for them to be read as that kind
_FEWEST_KNOWN = 10  # everyday names or ids, for the human pathways to be worth proposing
_NONE = "set to none in the feature sheet"


def identify(
    names: Iterable[str] | Study, source: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Say which compound of Human-GEM, and which lipid, each name is taken for.

    Names must agree exactly once spelling, stereo prefixes and vendors' marks are set aside. Short
    labels such as ``Cit`` or ``C18:1`` are judged by the other names, so pass the whole list.

    Parameters
    ----------
    names
        The names, or a study. A study's feature sheet counts too: its ids, which win over names,
        and corrections in columns headed ``compound`` and ``lipid_class``.
    source
        A folder with ``Human-GEM.xlsx`` and ``metabolites.tsv``. By default they are downloaded
        once. If that fails, there is a warning, and only lipids are identified.

    Returns
    -------
    DataFrame
        A row per name: ``feature``, ``compound``, its ``kegg`` id, ``lipid_class``, ``carbons``,
        ``double_bonds``, and ``how`` it was matched or why not. A ``suggestion`` is a near miss,
        which is never used.

    References
    ----------
    Robinson et al. (2020), Science Signaling 13:eaaz1482, for Human-GEM. Kopczynski et al. (2020),
    Analytical Chemistry 92:10957, for Goslin.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.pathways.identify(["L-Lactic acid", "PC aa C34:1"])["kegg"][0]  # doctest: +SKIP
    'C00186'
    """
    if isinstance(names, Study):
        features = names.features
    else:
        features = pd.DataFrame(index=[names] if isinstance(names, str) else list(names))
    listed = features.index
    features = features.set_axis(listed.map(str))
    features = features[~features.index.duplicated()]
    try:
        folder = Path(source).expanduser() if source else human.download_folder()
    except InputError as error:
        warnings.warn(f"Only lipids were identified. {error}", stacklevel=2)
        found = pd.DataFrame({"compound": None, "how": "Human-GEM is missing"}, features.index)
    else:
        found = match_compounds(features, feature_ids(features, None), human.read(folder))
    table = found.join(lipid_table(features))
    only_lipid = table["compound"].isna() & table["lipid_class"].notna()
    table.loc[only_lipid, "how"] = "a lipid, by its name; no single compound was matched"
    columns = ["compound", "kegg", *lipids.Lipid._fields, "how", "suggestion"]
    table = table.reindex(listed.map(str), columns=columns).set_axis(listed)
    return table.rename_axis("feature").reset_index()


def lipid_table(features: pd.DataFrame) -> pd.DataFrame:
    """The class, carbons and double bonds of the features that are lipids, by feature."""
    names = _names(features)
    carnitines = lipids.is_acylcarnitine_panel([name for row in names.values() for name in row])
    corrected = _corrections(features, "lipidclass")
    rows = {}
    for feature, spellings in names.items():
        parsed = (lipids.parse_lipid(name, carnitines=carnitines) for name in spellings)
        lipid = next(filter(None, parsed), lipids.Lipid(""))
        if feature in corrected:
            lipid = lipid._replace(lipid_class=lipids.class_named(corrected[feature]))
        if lipid.lipid_class.casefold() not in ("", "none"):
            rows[feature] = lipid
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, dtype=object), lipids.Lipid._fields)
    return table.astype({"carbons": float, "double_bonds": float})


def suited_libraries(features: pd.DataFrame) -> list[str]:
    """The libraries that these features' names or ids suit, judged without a download."""
    names = [name for row in _names(features).values() for name in row]
    everyday = [name for line in _TABLE["synonyms"] for name in line.split(" | ")]
    everyday += [name for table in _TABLE["labels"].values() for name in table.values()]
    labels = _labels(names)
    written = {_key(labels.get(text.casefold(), text))[0] for n in names for text in _unmarked(n)}
    known = len(written & {_key(name)[0] for name in everyday})
    known += sum(any(map(database_id, row)) for row in feature_ids(features, None).values())
    classes = lipid_table(features).dropna()["lipid_class"].value_counts()
    suited = {"human": known >= _FEWEST_KNOWN, "lipids": (classes >= _LIKE_LABELS).any()}
    return [library for library, suits in suited.items() if suits]


def match_compounds(
    features: pd.DataFrame, ids: Mapping[str, Sequence[str]], model: Catalogue
) -> pd.DataFrame:
    """By feature: its compound in `model`, that one's KEGG id, how it was found, a suggestion."""
    names = _names(features)
    index = _Index(model, [name for row in names.values() for name in row])
    corrected = _corrections(features, "compound")

    def match(feature: str) -> tuple[str | None, str]:
        if corrected.get(feature, "").casefold() == "none":
            return None, _NONE
        spellings = [corrected[feature]] if feature in corrected else names[feature]
        written = [entry for name in spellings for entry in split_entries(name)]
        given = list(map(standard_id, [*ids[feature], *filter(database_id, written)]))
        results = [index.named(name) for name in (*spellings, *ids[feature])]
        compound, how = next((result for result in results if result[0]), results[0])
        for code in given:
            # An id may be on several entries of the model, of which the name picks one.
            if found := index.by_id.get(code):
                return (compound if compound in found else found[0]), f"by the id {code}"
        return compound, f"{how}; the model lacks the id {given[0]}" if given else how

    rows = []
    for feature in names:
        compound, how = match(feature)
        suggestion = None if compound or how == _NONE else index.near(names[feature][-1])
        rows.append((compound, index.kegg(compound) if compound else None, how, suggestion))
    return pd.DataFrame(rows, features.index, ["compound", "kegg", "how", "suggestion"])


def _names(features: pd.DataFrame) -> dict[str, list[str]]:
    """Each feature's own name, and those in the sheet's columns of names."""
    names = {feature: [feature.strip()] for feature in features.index}
    for column in filter(_NAME_HEADER.fullmatch, map(str, features)):
        for feature, cell in features[column].dropna().items():
            names[feature].append(str(cell).strip())
    return names


def _corrections(features: pd.DataFrame, header: str) -> dict[str, str]:
    columns = [name for name in features if re.sub(r"[\W_]", "", str(name)).casefold() == header]
    cells = features[columns[0]].dropna().astype(str).str.strip() if columns else {}
    return {feature: cell for feature, cell in cells.items() if cell}


def _key(name: str) -> tuple[str, str]:
    """The name in the one spelling that is compared, and its stereo prefix: l, d or none."""
    name = re.sub(r"(?<=[DL])-?\([+−-]\)", "", name)  # the sense of rotation adds nothing
    prefixes = {prefix.casefold() for prefix in _STEREO.findall(name)}
    form = "l" if prefixes & {"l", "(s)"} else "d" if prefixes & {"d", "(r)"} else ""
    key = name_key(_STEREO.sub("", name))
    for pattern, replacement in _SPELLINGS:
        key = pattern.sub(replacement, key)
    return key, form


class _Index:
    """A model's compounds by name and id, and the short labels that suit one list of names."""

    def __init__(self, model: Catalogue, names: Sequence[str]) -> None:
        self.model = model
        self.by_id: dict[str, list[str]] = defaultdict(list)
        self.forms: dict[str, dict[str, str]] = defaultdict(dict)
        # The model has some compounds twice, and the entry with more ids is the better kept.
        for compound in sorted(model.ids, key=lambda name: -len(model.ids[name])):
            for code in model.ids[compound]:
                self.by_id[standard_id(code)].append(compound)
            key, form = _key(compound)
            self.forms[key].setdefault(form, compound)
        self.synonyms: dict[tuple[str, str], str] = {}
        for line in _TABLE["synonyms"]:
            same = line.split(" | ")
            if compound := next(filter(None, map(self._exact, same)), ""):
                self.synonyms |= {_key(name): compound for name in same}
        self.carnitines = lipids.is_acylcarnitine_panel(names)
        self.labels = _labels(names)

    def kegg(self, compound: str) -> str | None:
        return next((c for c in self.model.ids[compound] if re.fullmatch(r"[CG]\d{5}", c)), None)

    def named(self, name: str) -> tuple[str | None, str]:
        """The compound, and how it was found or why none was."""
        for text in _unmarked(name):
            compound, how = self._plain(text)
            if not compound and (parts := _BRACKETS.fullmatch(text)):
                compound, how = self._bracketed(*parts.groups())
            if compound:
                return compound, how if text == name else f'{how}, as "{text}"'
        if len(name) <= _SHORT:
            return None, "a short label that the other names do not explain"
        return None, "no compound of the model has this name"

    def _plain(self, name: str) -> tuple[str | None, str]:
        if meant := self.labels.get(name.casefold()):
            return self._plain(meant)[0], "a short label, judged by the other names"
        if len(name) > _SHORT and (compound := self._exact(name)):
            return compound, "by name"
        if _STRAIGHT.fullmatch(name) and (
            lipid := lipids.parse_lipid(name, carnitines=self.carnitines)
        ):
            name = f"{lipid.lipid_class} {lipid.carbons}:0"
        key, form = _key(name)
        natural = "d" if USUALLY_D.search(key) else "l"
        compound = self.synonyms.get((key, form))
        if not compound and form == natural:
            compound = self.synonyms.get((key, ""))
        return compound, "by the table of everyday names"

    def _bracketed(self, outside: str, inside: str) -> tuple[str | None, str]:
        if _QUALIFIER.search(inside):
            return None, ""
        # An abbreviation in brackets is the writer's own, as in monomethylarginine (MMA).
        spelt_out = [inside] if re.search("[a-z]{4}", inside) else []
        found = {self._plain(name)[0] for name in (outside, *spelt_out)} - {None}
        return (found.pop() if len(found) == 1 else None), "by a name and its synonym in brackets"

    def _exact(self, name: str) -> str | None:
        """A name without a prefix is the natural form, and never matches across D and L."""
        key, form = _key(name)
        natural, other = ("d", "l") if USUALLY_D.search(key) else ("l", "d")
        wanted = {"": ["", natural, other], natural: [natural, ""], other: [other]}[form]
        forms = self.forms.get(key, {})
        return next((forms[prefix] for prefix in wanted if prefix in forms), None)

    def near(self, name: str) -> str | None:
        """A compound whose name differs by one letter, or only in its positions."""
        variants = _variants(_key(list(_unmarked(name))[-1])[0])
        return next((self._near[text] for text in variants if text in self._near), None)

    @cached_property
    def _near(self) -> dict[str, str]:
        near: dict[str, str] = {}
        for key, forms in self.forms.items():
            near |= dict.fromkeys(_variants(key), next(iter(forms.values())))
        return near


def _variants(key: str) -> list[str]:
    letters = re.sub(r"alpha|beta|gamma|trans|[^a-z]", "", key)
    if len(letters) < 2 * _SHORT:
        return []
    return [letters, *(letters[:i] + letters[i + 1 :] for i in range(len(letters)))]


def _unmarked(name: str) -> Iterator[str]:
    """The name, and then the same with one mark less at a time."""
    yield name
    while (shorter := _MARK.sub("", name).strip()) and shorter != name:
        name = shorter
        yield name


def _labels(names: Sequence[str]) -> dict[str, str]:
    """The short labels of each kind that the list has several of, unless two kinds disagree."""
    written = {text.casefold() for name in names for text in _unmarked(name)}
    tables = {
        kind: {label.casefold(): name for label, name in table.items()}
        for kind, table in _TABLE["labels"].items()
    }
    kinds = [kind for kind in tables if len(written & set(tables[kind])) >= _LIKE_LABELS]
    carnitines = lipids.is_acylcarnitine_panel(names)
    if lipids.is_biocrates(names) or (carnitines and "amino acids" in kinds):
        kinds = _TABLE["biocrates"]
    meanings = defaultdict(set, {"c0": {"carnitine"}} if carnitines else {})
    for kind in kinds:
        for label, name in tables[kind].items():
            meanings[label].add(name)
    return {label: found.pop() for label, found in meanings.items() if len(found) == 1}
