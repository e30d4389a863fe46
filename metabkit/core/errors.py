"""The one exception for bad input, and the remedy for a wrong name."""

import difflib
from collections.abc import Collection, Iterable

from metabkit.core.wording import listing


class InputError(ValueError):
    """Something that the user can mend. The message names the place and the remedy."""

    def _render_traceback_(self) -> list[str]:
        """Jupyter shows the message alone: the fault is in the input, not in the code."""
        return [f"InputError: {self}"]


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    folded = {str(item).casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f'Did you mean "{folded[nearest[0]]}"?'
    return f"Choose from {listing(folded.values(), 12)}." if folded else "There are none."


def require_known(name: object, known: Collection[object], noun: str) -> None:
    """Refuse the name of a feature, a group or the like that is not among the `known`."""
    if name not in known:
        raise InputError(f'There is no {noun} "{name}". {suggest(name, known)}')
