"""The end of every report: methods, the study, what was left out, settings and versions."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

from metabkit.core.options import Options
from metabkit.core.priors import Prior
from metabkit.project.opening import Project
from metabkit.report import pages
from metabkit.report.display import Output, cell, table
from metabkit.results import Result, versions_used

DROPPED = "left_out.csv"


def settings_table(settings: Options) -> Output:
    """Each setting with its value and its meaning."""
    rows = [
        (field.alias or name, _spell(getattr(settings, name)), field.description or "")
        for name, field in type(settings).model_fields.items()
    ]
    return table(pd.DataFrame(rows, columns=["setting", "value", "meaning"]), found=True)


def provenance_html(
    fit: Result, project: Project | None, note: str | None, *, saved: bool
) -> Output:
    """What a reader needs to cite and to repeat the analysis. `project` is where it came from."""
    study = fit.study
    inputs = [
        (Path(name).name if Path(name).is_absolute() else name, digest)
        for name, digest in {**study.inputs, **fit.inputs}.items()
    ]
    sections: dict[str, Options] = {}
    if project is not None:
        sections["Preprocessing settings"] = project.settings.preprocess
        if project.settings.normalize and fit.analysis not in ("quality", "normalize"):
            sections["Normalization settings"] = project.settings.normalize
    html = pages.render_page(
        "closing.html",
        fit=fit,
        note=note,
        summary={key: text for key, text in study.summary().items() if key != "Steps"},
        dropped=Markup(table(study.dropped, file=DROPPED if saved else None).html),
        settings={
            title: Markup(settings_table(settings).html)
            for title, settings in {"Settings of this analysis": fit.settings, **sections}.items()
        },
        study_file=project.path.name if project else "none: the study was prepared in code",
        inputs=Markup(table(pd.DataFrame(inputs, columns=["file", "SHA-256"])).html),
        versions=versions_used(fit),
        made=now(),
    )
    return Output(html, "\n".join([fit.methods, *fit.references, *filter(None, [note])]))


def now() -> str:
    """The present minute, as pages show it."""
    return datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")


def _spell(value: Any) -> str:
    if isinstance(value, Prior):
        return str(value)
    if isinstance(value, Options | dict):
        return "; ".join(f"{key}: {_spell(item)}" for key, item in dict(value).items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_spell, value)) or "none"
    return "not set" if value is None else cell(value, rounded=False)
