"""`start` and `Run`: what a template calls, in JupyterLab and under papermill alike."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from metabkit import bundled, rendering
from metabkit.io.tables import write_table
from metabkit.options import Options
from metabkit.pathways.model import Pathways
from metabkit.project import Project
from metabkit.report import pages, parameters, provenance
from metabkit.report.display import Output
from metabkit.report.folders import RECORD
from metabkit.results import Result
from metabkit.study import Study


def start(analysis: str, namespace: Mapping[str, Any]) -> "Run":
    """Open the study that a template's parameters name. Pass ``globals()`` as `namespace`."""
    parameters.require_analysis(analysis, "report.start")
    parameters.refuse_unknown(analysis, namespace.get("_ih", ()))
    rendering.enable()
    study_file, output_dir = namespace.get("study_file"), namespace.get("output_dir")
    project = Project.open(
        bundled.demo_file() if study_file is None else str(study_file),
        parameters.changes(analysis, namespace),
    )
    # papermill passes a folder named 2024 as a number.
    folder = None if output_dir is None else Path(str(output_dir)).expanduser()
    return Run(analysis, project, folder)


class Run:
    """One analysis of one study in a notebook. Once shown, the controls decide its settings."""

    def __init__(self, analysis: str, project: Project, output_dir: Path | None = None) -> None:
        self.analysis = analysis
        self.output_dir = output_dir
        self._project = project
        self._panel: Any = None

    def __repr__(self) -> str:
        return f"Run of {self.analysis} on {self.project.path.name}"

    @property
    def project(self) -> Project:
        """The study file, with the template's parameters laid over it."""
        return self._project if self._panel is None else self._panel.project

    @property
    def settings(self) -> Options:
        """The settings that `fit` uses."""
        if self._panel is None:
            return self._project.settings.section(self.analysis)
        return self._panel.settings

    @property
    def study(self) -> Study:
        """What the analysis takes: preprocessed, and normalized if that comes before it."""
        return self.project.arguments(self.analysis)[0]

    @property
    def pathways(self) -> Pathways | None:
        """The study file's pathways, if it names any."""
        return self.project.pathways

    @property
    def seed(self) -> int:
        """The seed that `fit` uses."""
        return self.project.settings.seed

    def controls(self) -> Any:
        """The control panel, or a plain table of the settings where nobody is watching."""
        if not _attended():
            return provenance.settings_table(self.settings)
        if self._panel is None:
            from metabkit import widgets

            self._panel = widgets.panel(self._project, self.analysis, self.settings)
        return self._panel

    def fit(self) -> Any:
        """The analysis's result. A fit made in the panel with the same settings is reused."""
        return self._project.fit(self.analysis) if self._panel is None else self._panel.fit()

    def findings(self, fit: Result) -> Output:
        """Show whether the data are simulated, then the warnings and the findings."""
        html = pages.render(
            "findings.html",
            simulated=fit.study.simulated,
            warnings=fit.warnings,
            findings=fit.findings,
        )
        return Output(html, repr(fit))

    def finish(self, fit: Result) -> Output:
        """Save the result to `output_dir`, and show the methods, the study and the provenance."""
        note = None
        if self.output_dir is not None and (self.output_dir / RECORD).exists():
            # A report's notebook was opened again: new tables would no longer match the report.
            note = "Nothing was saved: output_dir holds a finished report. Choose another folder."
        elif self.output_dir is not None:
            fit.save(self.output_dir)
            write_table(fit.study.dropped, self.output_dir / provenance.DROPPED)
        return provenance.closing(fit, self.project, note)


def _attended() -> bool:
    """Whether a person ran this cell: front ends offer keyboard input, and papermill does not."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    kernel = getattr(shell, "kernel", None)
    return kernel is not None and bool(kernel.get_parent().get("content", {}).get("allow_stdin"))
