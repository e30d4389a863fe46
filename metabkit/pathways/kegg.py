"""An organism's pathways from the KEGG REST service, which is for academic use only.

The service asks for at most three requests a second, ten entries a request and one KGML at a
time. Whole lists and single KGML files are all that is needed here, and each is kept on disk.
"""

import hashlib
import threading
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import requests

from metabkit.core import progress
from metabkit.core.errors import InputError
from metabkit.io.cells.opening import parse_xml
from metabkit.pathways import kgml
from metabkit.pathways.cache import cache_folder, in_one_step
from metabkit.pathways.catalogue import Catalogue, Definition
from metabkit.pathways.identifiers import identify_compounds

ADDRESS = "https://rest.kegg.jp"
INTERVAL = 0.35  # seconds from one reply to the next request
ATTEMPTS = 3
BACKOFF = 1.0  # seconds before the second attempt, doubling after that
TIMEOUT = 30.0
MAX_BYTES = 50_000_000

_turn = threading.Lock()
_last_reply = -INTERVAL


@dataclass
class Client:
    """Replies from the cache, or else from the service."""

    cache: Path = field(default_factory=lambda: cache_folder() / "kegg")
    inputs: dict[str, str] = field(default_factory=dict)  # request -> SHA-256 of its reply

    def table(self, request: str) -> list[list[str]]:
        """The lines of a list, link or conv reply, as pairs."""
        return _pairs(self._get(request), _url(request))

    def pathway(self, code: str) -> Definition | None:
        """One map with its reactions; None if KEGG has no KGML for it."""
        request = f"get/{code}/kgml"
        content = self._get(request)
        return _map(content, _url(request)) if content else None

    def _get(self, request: str) -> bytes:
        path = self.cache / request.replace("/", "_")
        if path.is_file():
            content = path.read_bytes()
        else:
            url = _url(request)
            content = _download(url)
            # The login page of a proxy must not get into the cache, nor an empty list.
            is_map = request.endswith("/kgml")
            if content:
                (_map if is_map else _pairs)(content, url)
            if content or is_map:
                _store(path, content)
        self.inputs[f"KEGG {request}"] = hashlib.sha256(content).hexdigest()
        return content


def read(
    client: Client, organism: str, ids: Mapping[str, Sequence[str]], min_size: int
) -> Catalogue:
    """The organism's pathways. Reactions are fetched only where enough of `ids` are members."""
    listed = client.table(f"list/pathway/{organism}")
    if not listed:
        raise _unknown(organism)
    members = defaultdict(set)
    names = {}
    other_ids = defaultdict(list)
    for pathway, compound in _required(client, "link/compound/pathway"):
        members[pathway[-5:]].add(_bare(compound))  # map00010 and hsa00010 share their number
    for compound, synonyms in _required(client, "list/compound"):
        names[_bare(compound)] = synonyms.split("; ")
    for compound, chebi in client.table("conv/chebi/compound"):
        other_ids[_bare(compound)].append(chebi)
    sets = [
        Definition(title.rsplit(" - ", 1)[0], frozenset(members[code[-5:]]), _bare(code))
        for code, title in listed
    ]
    catalogue = Catalogue("KEGG", sets, other_ids, names)
    measured = frozenset().union(*identify_compounds(ids, catalogue).values())
    wanted = [s for s in sets if not s.objection and len(s.compounds & measured) >= min_size]
    maps = {}
    with progress.task("Reading KEGG", len(wanted)) as advance:
        for item in wanted:
            maps[item.id] = client.pathway(item.id)
            advance(1)
    return replace(catalogue, definitions=[maps.get(item.id) or item for item in sets])


def _unknown(organism: str) -> InputError:
    return InputError(
        f'pathways.kegg: KEGG knows no organism "{organism}". Give its code, such as hsa '
        "(human), mmu (mouse) or eco (E. coli)."
    )


def _required(client: Client, request: str) -> list[list[str]]:
    if pairs := client.table(request):
        return pairs
    raise InputError(f"KEGG gave no answer to {request}. {_REMEDY}")


def _url(request: str) -> str:
    return f"{ADDRESS}/{request}"


def _bare(entry: str) -> str:
    """Replies name entries with or without their database: ``cpd:C00022`` or ``C00022``."""
    return entry.rpartition(":")[2]


def _map(content: bytes, url: str) -> Definition:
    return kgml.parse(parse_xml(content, url), url).definitions[0]


def _pairs(content: bytes, url: str) -> list[list[str]]:
    lines = content.decode("utf-8", errors="replace").splitlines()
    pairs = [line.split("\t", 1) for line in lines if line.strip()]
    if any(len(pair) != 2 or not _bare(pair[0]).isalnum() for pair in pairs):
        raise InputError(f"The reply from {url} is not a KEGG table. {_REMEDY}")
    return pairs


def _store(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with in_one_step(path) as partial:
            partial.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{path.parent}: {error.strerror}. Set METABKIT_CACHE to a folder that you can write."
        ) from None


_REMEDY = (
    "Check the internet connection and run again; what has arrived is kept. To work offline, "
    "save KGML files in a folder and name it under pathways.source."
)


def _download(url: str) -> bytes:
    """The reply, which is empty where KEGG has no such entry."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            status, content = _request(url)
        except requests.RequestException as error:
            problem = type(error).__name__
        else:
            if status in (200, 404):
                return content if status == 200 and content.strip() else b""
            problem = f"status {status}"
            if status == 400:
                _, listing, organism = url.partition("/list/pathway/")
                if listing:
                    raise _unknown(organism)
                raise InputError(f"KEGG did not understand {url} ({problem}). {_REMEDY}")
            if status < 500 and status != 429:  # a refusal: asking again would be rude
                raise InputError(
                    f"KEGG refused {url} ({problem}). It serves academic users, at three requests "
                    "a second. Try later, or name KGML files under pathways.source."
                )
        if attempt < ATTEMPTS:
            time.sleep(BACKOFF * 2 ** (attempt - 1))
    raise InputError(f"KEGG could not be reached in {ATTEMPTS} tries ({url}: {problem}). {_REMEDY}")


def _request(url: str) -> tuple[int, bytes]:
    """Through requests, whose certificates work where Python's own are not installed."""
    global _last_reply
    content = bytearray()
    with _turn:
        time.sleep(max(0.0, _last_reply + INTERVAL - time.monotonic()))
        try:
            with requests.get(url, timeout=TIMEOUT, stream=True) as reply:
                for chunk in reply.iter_content(1 << 16):
                    content += chunk
                    if len(content) > MAX_BYTES:
                        raise InputError(
                            f"The reply from {url} is over {MAX_BYTES:,} bytes. {_REMEDY}"
                        )
                if reply.raw.length_remaining:  # urllib3 before version 2 lets this pass
                    raise requests.ConnectionError
        finally:
            _last_reply = time.monotonic()
    return reply.status_code, bytes(content)
