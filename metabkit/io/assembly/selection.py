"""Which samples and features of a table make the study."""

import numpy as np

from metabkit.core.errors import InputError, suggest
from metabkit.core.study import Step, Study
from metabkit.core.wording import count, listing
from metabkit.io.assembly.design_columns import Roles, chosen_by
from metabkit.io.assembly.sampletypes import set_aside
from metabkit.io.cells import words
from metabkit.io.cells.column import lookup
from metabkit.io.layouts.sheets import same_cell
from metabkit.io.layouts.table import Table
from metabkit.io.settings import DataSettings


def select_samples(
    table: Table, settings: DataSettings, roles: Roles, qc: np.ndarray | None
) -> tuple[np.ndarray, list[Step]]:
    """Whether each sample stays, and steps that list the others with the reason."""
    assert table.ids is not None
    ids = np.array(table.ids.cells, dtype=object)
    steps = []
    kept = np.ones(len(ids), dtype=bool)
    if settings.keep:
        kept = np.logical_and.reduce(chosen_by(table, "keep", settings.keep, roles, qc))
        rule = _rule(settings.keep)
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


def select_features(study: Study, table: Table, settings: DataSettings) -> Study:
    """The study with the features that `keep_features` chooses."""
    if not settings.keep_features:
        return study
    kept = np.ones(len(table.features), dtype=bool)
    for name, values in settings.keep_features.items():
        column = lookup(table.annotations, name)
        is_name = words.find_name(name, ["feature", table.named_by]) is not None
        if column is None and not is_name:
            raise InputError(
                f'{table.name}: no column "{name}" describes the features, but keep_features '
                f"names it. {suggest(name, (other.name for other in table.annotations))}"
            )
        cells = table.features if column is None else column.cells
        hits = set()
        for value in values:
            if not (found := {cell for cell in set(cells) if same_cell(cell, value)}):
                raise InputError(
                    f'{table.name}, column "{name}": no feature has the value "{value}" that '
                    f"keep_features names. {suggest(value, filter(None, cells))}"
                )
            hits |= found
        kept &= [cell in hits for cell in cells]
    return study.select(
        features=list(study.values.columns[kept]),
        reason=f"only those whose {_rule(settings.keep_features)} are kept",
        name="keep_features",
    )


def _rule(wanted: dict[str, list[str]]) -> str:
    return " and whose ".join(f"{name} is {_either(values)}" for name, values in wanted.items())


def _either(values: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(values[:-1]), *values[-1:]]))


def _excluded(table: Table, names: list[str]) -> np.ndarray:
    assert table.ids is not None
    ids = table.ids.cells
    excluded = np.zeros(len(ids), dtype=bool)
    for name in names:
        if (position := words.find_name(name, ids)) is not None:
            excluded[position] = True
        elif name not in table.dropped:
            raise InputError(
                f'{table.name}: there is no sample "{name}", which the setting exclude names. '
                f"{suggest(name, ids)}"
            )
    return excluded
