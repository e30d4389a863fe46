"""Tables that hold several quantities for each sample and feature, such as area and height."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from metabkit.core.errors import InputError, suggest
from metabkit.io.cells import words
from metabkit.io.cells.numbers import is_number
from metabkit.io.layouts.header import Body
from metabkit.io.layouts.table import ReadRequest

_QUANTITY = (
    r"((total|normali[sz]ed|peak|max|calculated)[ ._]?)?"
    r"(area|height|intensity|concentration)([ ._]?(ms1|fragment|normali[sz]ed))?"
)
_GAP = r"[ ._:]*[(\[]|[ ._:]+"
_SUFFIXED = re.compile(rf"(?P<sample>.+?)[ ._:]+{_QUANTITY}", re.I)
_PREFIXED = re.compile(rf"{_QUANTITY}({_GAP})(?P<sample>.+?)[)\]]?", re.I)
_NO_SAMPLE = words.Words(*words.SUMMARY.patterns, "max|min|peak|normali[sz]ed|light|heavy")


def same_quantity(a: str, b: str) -> bool:
    """Whether two names differ only in case, punctuation or the spelling of "normalised"."""
    return (
        len({re.sub(r"[\s_.-]+", "", name.casefold()).replace("ized", "ised") for name in (a, b)})
        == 1
    )


def choose_quantity(
    offered: Sequence[str], request: ReadRequest, name: str
) -> tuple[str, list[str]]:
    """Which of a file's sets of values to read, by default the first, and a note saying so."""
    wanted = request.options.quantity
    if wanted is not None and wanted not in offered:
        if not (alike := [other for other in offered if same_quantity(wanted, other)]):
            raise InputError(f'{name} has no quantity "{wanted}". {suggest(wanted, offered)}')
        wanted = alike[0]
    chosen = wanted or offered[0]
    others = " or ".join(other for other in offered if other != chosen)
    note = f'The values are its "{chosen}" (or set quantity: {others}).'
    return chosen, [note] if others else []


def ranked_quantities(names: Sequence[str]) -> list[str]:
    """Those of these names that are quantities, the plainest first."""
    left = list(dict.fromkeys(names))
    found = []
    while (name := words.QUANTITY.best(left)) is not None:
        found.append(left.pop(left.index(name)))
    return found


def quantity_column(body: Body, request: ReadRequest) -> tuple[int, list[str]] | None:
    """The column of values of a long table, among its quantities that hold any number."""
    if (given := body.find(request.options.columns.value or "")) is not None:
        return given, []
    columns = {name.lower(): body.names.index(name) for name in ranked_quantities(body.names)}
    offered = [name for name, j in columns.items() if any(map(is_number, body.column(j).cells))]
    if not offered:
        return None
    which, notes = choose_quantity(offered, request, body.grid.name)
    return columns[which], notes


@dataclass
class Quantities:
    """Columns such as ``S1 Area`` and ``S1 Retention Time``."""

    offered: list[str]
    columns: dict[str, dict[str, int]]  # by suffix in lower case, then by sample

    @property
    def positions(self) -> set[int]:
        """All the columns that belong to a sample."""
        return {j for samples in self.columns.values() for j in samples.values()}


def split_quantities(body: Body) -> Quantities:
    """The columns that are named by a sample and by what they say of it, in either order."""
    for form in (_SUFFIXED, _PREFIXED):
        found = (form.fullmatch(body.names[j]) for j in body.positions)
        if samples := {m["sample"] for m in found if m and m["sample"] not in _NO_SAMPLE}:
            break
    samples -= {
        s for s in samples if re.sub(r"(?i)[ ._](is|istd|background)$", "", s) in samples - {s}
    }
    columns: dict[str, dict[str, int]] = {}
    for j in body.positions if samples else ():
        name = body.names[j]
        cuts = [(name[: gap.start()], name[gap.end() :]) for gap in re.finditer(_GAP, name)]
        if form is _PREFIXED:
            cuts = [(right.rstrip(")]"), left) for left, right in reversed(cuts)]
        for sample, quantity in [cut for cut in cuts if cut[0] in samples][-1:]:
            columns.setdefault(quantity.lower(), {})[sample] = j
    return Quantities(ranked_quantities(list(columns)), columns)
