"""From a study file's settings to a `Study`."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from metabkit.core.csv_files import sha256
from metabkit.core.errors import InputError
from metabkit.core.study import Step, Study
from metabkit.io.assembly import design_columns
from metabkit.io.assembly.cautions import completed, reading_cautions
from metabkit.io.assembly.combine import combine
from metabkit.io.assembly.design_check import check_design
from metabkit.io.assembly.design_columns import Roles
from metabkit.io.assembly.groups import choose_control
from metabkit.io.assembly.omics import attach_omics
from metabkit.io.assembly.sampletypes import pooled_qcs, qc_setting
from metabkit.io.assembly.selection import select_features, select_samples
from metabkit.io.cells import words
from metabkit.io.cells.column import Column, lookup
from metabkit.io.cells.grid import Grid, read_grids
from metabkit.io.layouts.names import distinct_names
from metabkit.io.layouts.sheets import (
    file_name,
    join_features,
    join_samples,
    key_column,
    pick_sheet,
    read_sheet,
)
from metabkit.io.layouts.table import ReadRequest, Table, no_column, to_frame, unique_name
from metabkit.io.reader import read_data
from metabkit.io.settings import DataSettings, Reading, as_written, role_columns


class Files:
    """Finds the files that a study names, and records their hashes."""

    def __init__(self, base: Path, encoding: str | None) -> None:
        self.base = base
        self.encoding = encoding
        self.hashes: dict[str, str] = {}

    def locate(self, written: str) -> tuple[str, Path, str | None]:
        """The file and the worksheet of ``book.xlsx#Sheet``."""
        file = written
        sheet = None
        if "#" in written and not self.path(written).exists():
            file, _, sheet = written.rpartition("#")
        return file, self.path(file), sheet

    def path(self, written: str) -> Path:
        path = self.base / Path(written).expanduser()
        return path if path.exists() else self.base / Path(written.replace("\\", "/")).expanduser()

    def data(self, request: ReadRequest) -> Table:
        """The files of a `data` setting as one table."""
        options = request.options
        written = []
        for name in [options.data] if isinstance(options.data, str) else options.data:
            is_pattern = any(c in name for c in "*?[") and not self.path(name).exists()
            written += (sorted(glob.glob(name, root_dir=self.base)) if is_pattern else []) or [name]  # noqa: PTH207
        if len(set(written)) < len(written):
            twice = next(name for name in written if written.count(name) > 1)
            raise InputError(f'Setting "data": {twice} is listed twice. Keep one.')
        tables = []
        for name, label in zip(written, _labels(written), strict=True):
            file, path, sheet = self.locate(name)
            table = read_data(path, request, sheet or options.sheet)
            if table.ids is not None:
                table.ids.require_unique("sample id", _repeat_hint(table.ids))
            table.origins = [label] * len(table.values)
            self.hashes[file] = sha256(path)
            for other in table.companions:
                self.hashes[Path(file).with_name(other.name).as_posix()] = sha256(other)
            tables.append(table)
        return combine(tables, options)

    def sheets(self, written: str) -> list[Grid]:
        """The worksheets that a `samples` or `features` setting may mean."""
        file, path, sheet = self.locate(written)
        grids = read_grids(path, encoding=self.encoding)
        self.hashes[file] = sha256(path)
        return [pick_sheet(grids, sheet, path)] if sheet else list(grids.values())


def _labels(written: Sequence[str]) -> list[str]:
    """A short, distinct name for each file."""
    paths = [Path(name.removesuffix(".gz")) for name in written]
    labels = [path.name.partition("#")[2] or path.stem for path in paths]
    if len(set(labels)) < len(labels):
        labels = [f"{path.parent.name}/{path.stem}" for path in paths]
    return labels if len(set(labels)) == len(labels) else list(written)


def _repeat_hint(ids: Column) -> str:
    if len(set(ids.cells)) > 0.6 * len(ids.cells):
        return ""
    return f"; or, if these are subjects, set columns: {{subject: {ids.name}}}; or set layout: long"


def _best_sheet(grids: list[Grid], ids: Sequence[str], kind: words.Words) -> Grid:
    """The smallest worksheet among those that list most of these ids."""
    if len(grids) == 1:
        return grids[0]

    def score(grid: Grid) -> tuple[int, int]:
        try:
            return key_column(read_sheet(grid), ids, kind)[1], -grid.width
        except InputError:
            return -1, 0

    return max(grids, key=score)


def named_columns(options: Reading, *more: Sequence[str]) -> list[str]:
    """The sample columns that settings name."""
    columns = options.columns
    roles = role_columns(columns.roles())
    names = [columns.sample, *roles, *columns.other, *(name for part in more for name in part)]
    return [name for name in names if name is not None]


def read_tables(settings: DataSettings, files: Files, named: Sequence[str]) -> Table:
    """The data files with their sheets joined."""
    grids = files.sheets(settings.samples) if settings.samples else []
    known: frozenset[str] = frozenset()
    if len(grids) == 1:
        sheet = read_sheet(grids[0])
        name = settings.columns.sample or words.SAMPLE.best(column.name for column in sheet)
        known = frozenset((lookup(sheet, name or "") or sheet[0]).cells) - {""}
    names = named_columns(settings, named, list(settings.qc), list(settings.keep))
    table = files.data(ReadRequest(settings, names, known))
    if grids:
        grid = _best_sheet(grids, table.ids.cells if table.ids else [], words.SAMPLE)
        subject = settings.columns.subject if isinstance(settings.columns.subject, str) else None
        join_samples(table, read_sheet(grid), grid.name, subject=subject)
        table.name += f" and {grid.name}"
        table.notes += [f"{file_name(grid.name)}: {note}" for note in grid.notes]
    if settings.features:
        grid = _best_sheet(files.sheets(settings.features), table.features, words.FEATURE)
        join_features(table, read_sheet(grid), grid.name)
    if (name := settings.columns.feature) and words.find_name(name, [table.named_by]) is None:
        _rename_features(table, name)
    return table


def _rename_features(table: Table, name: str) -> None:
    """Name the features by an annotation, such as the Label of a Peak sheet."""
    column = lookup(table.annotations, name)
    if column is None:
        raise no_column(table.name, name, (other.name for other in table.annotations))
    old = unique_name("name in the data", (other.name for other in table.annotations))
    table.annotations.append(replace(column, name=old, cells=table.features))
    table.features = distinct_names(column, table.features, table.notes).cells


def read_study(settings: DataSettings, base: Path, *, named: Sequence[str] = ()) -> Study:
    """Read the files that `settings` name, relative to `base`.

    `named` are sample columns that other sections of the study file mention. They must exist,
    and they are not features.
    """
    files = Files(base, settings.encoding)
    table = read_tables(settings, files, named)
    omics = None
    if (options := settings.omics) is not None:
        inherited = {"encoding": options.encoding or settings.encoding}
        ids = frozenset(table.ids.cells if table.ids else ())
        names = named_columns(options, named_columns(settings))
        omics = files.data(ReadRequest(options.model_copy(update=inherited), names, ids))
    study = build_study(table, settings, named, omics)
    data = settings.data if isinstance(settings.data, str) else settings.data[0]
    return study.replace(title=settings.title or Path(data).name, inputs=files.hashes)


def settle_roles(table: Table, settings: DataSettings, named: Sequence[str]) -> tuple[Roles, str]:
    """The design columns, and a sentence on those that were guessed."""
    roles = settings.columns.roles()
    if roles:
        return {**table.roles, **roles}, ""
    guessed = design_columns.guess_roles(table, settings, [*named, *settings.columns.other])
    parts = ", ".join(f'{role} is "{name}"' for role, name in guessed.items())
    return guessed, f"Guessed from the names: {parts} (set by columns)." if guessed else ""


def build_study(
    table: Table, settings: DataSettings, named: Sequence[str], omics: Table | None = None
) -> Study:
    """The study that a table and its settings make."""
    columns = settings.columns
    if columns.sample is not None and words.find_name(columns.sample, [table.named_by]) is None:
        ids = design_columns.column_for(table, columns.sample)
        # Ids that were made from this column and a time or a file name already tell samples apart.
        if table.ids is None or table.ids.name or len(set(ids.cells)) == len(ids.cells):
            ids.require_unique("sample id")
            table.ids = ids
    for name in columns.other:
        if lookup(table.annotations, name) is None:
            design_columns.column_for(table, name)
    roles, guess = settle_roles(table, settings, named)
    for spec in roles.values():
        design_columns.role_column(table, spec)
    notes = [guess] if guess else []
    if table.ids is None:
        table.ids = design_columns.make_ids(table, roles)
        table.notes.append(f'There are no sample ids, so they were made: "{table.ids.cells[0]}".')
    elif columns.sample is None and table.ids.axis and table.ids.name != "sample":
        table.notes.append(f'The sample ids are in "{table.ids.name}".')
    read = " ".join([f"Read as {table.kind}.", *table.notes])
    steps = [Step("read", read, dropped_samples=table.dropped)]
    qc = pooled_qcs(table, settings, roles, notes)
    written = {role: as_written(spec) for role, spec in roles.items()}
    guessed = {"columns": written, **qc_setting(table, qc)} if guess else {}
    kept, selecting = select_samples(table, settings, roles, qc)
    steps += selecting
    if not kept.all():
        table = table.take(list(np.flatnonzero(kept)))
        qc = None if qc is None else qc[kept]
    assert table.ids is not None
    found = design_columns.read_design(table, roles, qc, settings)
    index = pd.Index(table.ids.cells, name="sample")
    names = pd.Index(table.features, name="feature")
    others = design_columns.other_columns(table, found, named)
    samples = found.frame.set_axis(index).join(to_frame(others, index, table.decimal))
    studied = samples if qc is None else samples[~qc]
    control = choose_control(settings.control, studied, found.factors, found.notes)
    if settings.visits and "time" not in samples:
        raise InputError('Setting "visits": there is no time column. Set columns: {time: ...}.')
    nested = (
        design_columns.nest_subjects(samples, found.notes)
        if settings.subjects_within_groups
        else None
    )
    if notes := notes + found.notes:
        steps.append(Step("design", " ".join(notes)))
    second = None
    if omics is not None and settings.omics is not None:
        second, step = attach_omics(omics, settings.omics, samples, roles, found.times, settings)
        steps.append(step)

    censored = table.limits is not None and not np.isnan(table.limits).all()

    def spelt(column: Column) -> Column:
        return replace(column, name=(lookup(others, column.name) or column).name)

    cautions = [*table.cautions, *(found.times.cautions if found.times else ())]
    study = Study(
        pd.DataFrame(table.values, index, names, copy=False),
        samples if nested is None else nested,
        _features(table, names),
        omics=second,
        title=settings.title or "Untitled study",
        control=control,
        simulated=settings.simulated,
        time_labels=found.times.labels if found.times else {},
        source_columns={
            source: to_frame(
                [spelt(c) for c in fields if c.name not in design_columns.RESERVED],
                index,
                table.decimal,
            )
            for source, fields in table.source_fields.items()
        },
        steps=tuple(steps),
        factors=found.factors,
        visits=tuple(settings.visits),
        time_unit=found.times.unit if found.times else None,
        limits=pd.DataFrame(table.limits, index, names) if censored else None,
        doubts=tuple(cautions),
    )
    study = select_features(study, table, settings)
    study = study.with_cautions(reading_cautions(study))
    used = [*named, *settings.keep, *settings.qc, *role_columns(roles)]
    study = check_design(study, settings, written, used)
    chosen = settings.chosen()
    return study.replace(doubts=tuple(completed(doubt, chosen, guessed) for doubt in study.doubts))


def _features(table: Table, names: pd.Index) -> pd.DataFrame:
    taken = [column.name for column in table.annotations]
    data = {}
    for column in table.annotations:
        reserved = column.name in ("source", "feature")
        name = unique_name(f"{column.name} (file)", taken) if reserved else column.name
        is_id = words.key(name).endswith(("id", "identifier", "pubchem", "chebi", "cas"))
        data[name] = column.text() if is_id else column.typed(table.decimal)
    features = pd.DataFrame(data, index=names)
    return features.assign(source=table.sources) if table.sources else features
