"""Mixed-model normalization and its tests, from a study to a result."""

from typing import Any

import pandas as pd

from metabkit.errors import count, listing
from metabkit.normalize import findings, screen, tables
from metabkit.normalize.caution import caution
from metabkit.normalize.design import Design, build
from metabkit.normalize.detection import detection
from metabkit.normalize.model import Fitted, fit_features, gather
from metabkit.normalize.onestage import run_tests
from metabkit.normalize.published import Cells
from metabkit.normalize.result import Result
from metabkit.normalize.settings import Settings
from metabkit.normalize.stages import qc_table, stages
from metabkit.options import DEFAULT_SEED
from metabkit.preprocessing.steps import ready
from metabkit.study import Step, Study


def fit(
    study: Study, *, settings: Settings | None = None, seed: int = DEFAULT_SEED, **options: Any
) -> Result:
    """Remove confounders from each feature with a mixed model, and test the groups and times.

    `options` are single settings, such as ``fixed=["Quantity", "IS"], random=["Day"]``. Nothing
    here is random: `seed` is only recorded.

    Returns
    -------
    Result
        ``study`` holds the normalized values, ready for the other analyses, and ``contrasts`` has
        a row per feature, pair of groups and time.
    """
    study, settings = ready(study), Settings.resolve(settings, options)
    designs = _designs(study, settings)
    layout, features, before = designs[0].layout, study.values.columns, study.values.to_numpy()
    blocks = fit_features(before, designs, settings.engine, run_tests)
    normalized = _normalized(study, designs, blocks)
    cells = Cells(layout, layout.visit_means(normalized.values.to_numpy()))
    contrasts, pi0 = tables.contrasts(features, blocks, cells, study.log_base)
    found = {
        **screen.apply(contrasts, tables.means(features, cells), settings),
        "effects": tables.effects(features, blocks, layout),
        "variances": tables.variances(features, blocks),
        "features": tables.diagnostics(features, blocks, cells, before),
        "detection": detection(study, layout),
        "qc": qc_table(stages(normalized, before, normalized=normalized is not study)),
    }
    wording = findings.Wording(normalized, before, designs, found, pi0)
    return Result(
        settings=settings,
        seed=seed,
        study=normalized,
        findings=wording.findings(),
        warnings=wording.warnings(),
        methods=wording.methods(),
        references=wording.references(),
        before=before,
        residuals=gather(blocks, lambda block: block.residuals).T,
        **found,
    )


def check(study: Study, *, settings: Settings) -> None:
    """Raise `InputError` for a design or a setting that `fit` would refuse."""
    _designs(ready(study), settings)


def normalized_study(study: Study, settings: Settings) -> Study:
    """The study that ``fit(...).study`` holds, without the tests."""
    study = ready(study)
    if not (settings.fixed or settings.random):
        return study
    designs = build(study, settings)
    blocks = fit_features(study.values.to_numpy(), designs, settings.engine)
    return _normalized(study, designs, blocks)


def _designs(study: Study, settings: Settings) -> list[Design]:
    screen.kegg_column(study, settings)
    return build(study, settings)


def _normalized(study: Study, designs: list[Design], blocks: list[Fitted]) -> Study:
    removed = findings.removed_terms(designs)
    if not removed:
        return study
    summary = f"Removed the effects of {removed} from each feature."
    names = study.values.columns
    if len(failed := names[gather(blocks, lambda block: block.problem != "")]):
        summary += (
            f" {count(len(failed), 'feature')} could not be fitted and stayed as given: "
            f"{listing(failed, 5)}."
        )
    values = gather(blocks, lambda block: block.normalized).T
    kinds = {
        term.name: "slope" if term.kind == "slope" else "levels"
        for design in designs
        for term in design.removed
    }
    return study.replace(
        Step("normalize", summary, caution=caution(designs), removed=kinds),
        values=pd.DataFrame(values, study.values.index, names),
    )
