"""Which samples of a table make the study: `keep`, `exclude`, and what is set aside."""

import numpy as np

from metabkit.core.errors import InputError, suggest
from metabkit.core.study import Step
from metabkit.core.wording import count, listing
from metabkit.io.assembly.design_columns import Roles, chosen_by
from metabkit.io.assembly.sampletypes import set_aside
from metabkit.io.cells import words
from metabkit.io.layouts.table import Table
from metabkit.io.settings import DataSettings


def select_samples(
    table: Table, settings: DataSettings, roles: Roles, qc: np.ndarray | None
) -> tuple[np.ndarray, list[Step]]:
    """Whether each sample stays, and steps that list the others with the reason."""
    assert table.ids is not None
    ids, steps = np.array(table.ids.cells, dtype=object), []
    kept = np.ones(len(ids), dtype=bool)
    if settings.keep:
        kept = np.logical_and.reduce(chosen_by(table, "keep", settings.keep, roles, qc))
        rule = " and whose ".join(
            f"{name} is {', '.join(v[:-1])}{' or ' * (len(v) > 1)}{''.join(v[-1:])}"
            for name, v in settings.keep.items()
        )
        if not kept.any():
            raise InputError(f"{table.name}: there is no sample whose {rule}. Loosen keep.")
        lost = dict.fromkeys(ids[~kept], "not selected by keep")
        summary = (
            f"Kept the {count(int(kept.sum()), 'sample')} whose {rule}; left out {len(lost):,}."
        )
        steps.append(Step("keep", summary, dropped_samples=lost))
    if (excluded := _excluded(table, settings.exclude) & kept).any():
        kept &= ~excluded
        if not kept.any():
            raise InputError(f"{table.name}: the setting exclude leaves no sample. Shorten it.")
        lost = dict.fromkeys(ids[excluded], "named by exclude")
        summary = f"Left out {count(len(lost), 'sample')} named by exclude: {listing(lost)}."
        steps.append(Step("exclude", summary, dropped_samples=lost))
    aside, listed = set_aside(table, settings, roles, kept if qc is None else kept & ~qc)
    return kept & ~aside, steps + listed


def _excluded(table: Table, names: list[str]) -> np.ndarray:
    assert table.ids is not None
    ids, excluded = table.ids.cells, np.zeros(len(table.values), dtype=bool)
    for name in names:
        if (position := words.find_name(name, ids)) is not None:
            excluded[position] = True
        elif name not in table.dropped:
            raise InputError(
                f'{table.name}: there is no sample "{name}", which the setting exclude names. '
                f"{suggest(name, ids)}"
            )
    return excluded
