"""`start` and `Run`: what a template calls, in JupyterLab and under papermill alike."""

import sys
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from metabkit import bundled
from metabkit.charts import rendering
from metabkit.core.csv_files import write_table
from metabkit.core.options import Options
from metabkit.core.study import Study
from metabkit.pathways.collection import Pathways
from metabkit.project.opening import Project
from metabkit.quality.flags import flagged_caution
from metabkit.report import display, pages, parameters, provenance
from metabkit.report.display import Output
from metabkit.report.folders import RECORD
from metabkit.results import Result

_latest: "weakref.WeakValueDictionary[str, Run]" = weakref.WeakValueDictionary()


def start(analysis: str, namespace: Mapping[str, Any]) -> "Run":
    """Open the study that a template's parameters name.

    Parameters
    ----------
    analysis
        The name of the template's analysis.
    namespace
        The parameters: in a template, ``globals()``.

    Returns
    -------
    Run
        What shows the controls, fits, and closes the report.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.report.start("quality", {"outlier_fold": 5}).settings.outlier_fold
    5.0
    """
    parameters.require_analysis(analysis, "report.start")
    parameters.refuse_unknown(analysis, namespace.get("_ih", ()))
    rendering.enable()
    study_file = namespace.get("study_file")
    output_dir = namespace.get("output_dir")
    project = Project.open(
        bundled.demo_file() if study_file is None else str(study_file),
        parameters.to_overrides(analysis, namespace),
    )
    # papermill passes a folder named 2024 as a number.
    folder = None if output_dir is None else Path(str(output_dir)).expanduser()
    run = Run(analysis, project, folder)
    display.cite_files("unsaved" if not run._saves else "later" if _attended() else "saved")
    return run


class Run:
    """One analysis of one study in a notebook. Once shown, the controls decide its settings."""

    def __init__(self, analysis: str, project: Project, output_dir: Path | None = None) -> None:
        self.analysis = analysis
        self.output_dir = output_dir
        self._project = project
        self._panel: Any = None
        _latest[analysis] = self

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
            weakref.finalize(self, _disconnect, self._panel, self.analysis).atexit = False
        return self._panel

    def fit(self) -> Any:
        """The analysis's result. A fit made in the panel with the same settings is reused."""
        return self._project.fit(self.analysis) if self._panel is None else self._panel.fit()

    def findings(self, fit: Result) -> Output:
        """Show whether the data are simulated, then the warnings and the findings."""
        warnings = fit.warnings
        project = self.project
        if self.analysis != "quality" and self._describes(fit):
            warnings = [*warnings, *flagged_caution(project.study, project.settings.quality)]
        html = pages.render_page(
            "findings.html",
            simulated=fit.study.simulated,
            warnings=warnings,
            findings=fit.findings,
        )
        return Output(html, repr(fit))

    def finish(self, fit: Result) -> Output:
        """Save the result to `output_dir`, and show the methods, the study and the provenance."""
        if _is_stale(fit):
            text = "Nothing was saved: this fit is out of date. Run fit = run.fit() first."
            return Output(pages.render_page("notice.html", text=text), text)
        note = None
        if self.output_dir is not None and self._saves:
            fit.save(self.output_dir)
            write_table(fit.study.dropped, self.output_dir / provenance.DROPPED)
        elif self.output_dir is not None:
            note = "Nothing was saved: output_dir holds a finished report. Choose another folder."
        project = self.project if self._describes(fit) else None
        return provenance.provenance_html(fit, project, note, saved=self._saves)

    @property
    def _saves(self) -> bool:
        """Not when a report's notebook is opened again: new tables would not match the report."""
        return self.output_dir is not None and not (self.output_dir / RECORD).exists()

    def _describes(self, fit: Result) -> bool:
        """Whether a fit, which may have been made by hand or loaded, is of this study file."""
        expected = self.study
        given = fit.study
        return (
            expected.inputs == given.inputs and given.steps[: len(expected.steps)] == expected.steps
        )


def _disconnect(panel: Any, analysis: str) -> None:
    """A run is gone. If another has taken its place, its panel no longer speaks for the cells."""
    if analysis in _latest:
        panel.disconnect()


def _is_stale(fit: Result) -> bool:
    """Whether a panel made this fit and has since moved on. Reports never load the widgets."""
    if "metabkit.widgets.notebook_cells" not in sys.modules:
        return False
    from metabkit.widgets.notebook_cells import kernel_cells

    return kernel_cells().is_stale(fit)


def _attended() -> bool:
    """Whether a person ran this cell: front ends offer keyboard input, and papermill does not."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    kernel = getattr(shell, "kernel", None)
    return kernel is not None and bool(kernel.get_parent().get("content", {}).get("allow_stdin"))
