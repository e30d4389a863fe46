"""The list of changes and the researcher's own questions, for a notebook and the index page."""

from typing import TYPE_CHECKING

from metabkit.changes.contrast_findings import SUMMARIES
from metabkit.changes.list_page import FeatureList
from metabkit.report.display import MAX_FINDINGS, Output, table

if TYPE_CHECKING:
    from metabkit.changes.result import Result

SIZE_COLUMNS = {
    "time": "at time",
    "estimate": "size",
    "lower": "95% from",
    "upper": "95% to",
    "ratio": "ratio",
    "q": "q",
}


def feature_list(fit: "Result") -> Output:
    """Show a searchable list of all features, and the subjects' curves of the one chosen.

    Parameters
    ----------
    fit
        The result of `metabkit.changes.fit`.

    Returns
    -------
    Output
        What a cell shows, offline, in JupyterLab and in a report. Of a very large study it holds
        the features with the strongest evidence, and says so.

    Examples
    --------
    >>> import metabkit as mk
    >>> mk.report.feature_list(mk.changes.fit(mk.pls.simulate(features=100).study))
    A list of 100 features, with their curves
    """
    listed = FeatureList.of(fit)
    text = f"A list of {len(listed.names):,} features, with their curves"
    return Output(str(listed.html()), text)  # Markup would escape the assets that are added to it


def question_tables(fit: "Result", *, rows: int | None = None, cite: bool = True) -> Output:
    """Show a table for each contrast and each summary, strongest evidence first.

    Parameters
    ----------
    fit
        The result of `metabkit.changes.fit`, with ``contrasts`` or ``summaries``.
    rows
        The most rows of each table. By default, 50 or all findings.
    cite
        Whether each table says where all its rows are.

    Returns
    -------
    Output
        What a cell shows. It is empty if neither was asked for.

    Examples
    --------
    >>> import metabkit as mk
    >>> study = mk.load(mk.datasets.fetch("demo"))
    >>> fit = mk.changes.fit(study, contrasts={"ageing": {"since": "baseline"}})
    >>> tables = mk.report.question_tables(fit, rows=10)
    """
    if fit.contrasts.columns.empty:  # saved before there were any
        return Output("", "")
    unit = "log2 fold changes" if fit.study.log_base else "the study's units"
    tables = []
    for name, tests in fit.contrasts.groupby("contrast", sort=False):
        tables.append((tests, "contrasts.csv", f'Contrast "{name}", in {unit}'))
    for name, tests in fit.summaries.groupby("summary", sort=False):
        caption = f"{SUMMARIES[str(name)].capitalize()}: group less reference, in the study's units"
        tables.append((tests, "summaries.csv", caption))
    columns = {"feature": "feature", "group": "group", "reference": "reference", **SIZE_COLUMNS}
    parts = []
    for tests, file, caption in tables:
        found = tests["q"] < fit.q_threshold
        shown = table(
            tests.sort_values("p", kind="stable"),
            file=file if cite else None,
            caption=caption,
            rows=rows or min(max(found.sum(), 50), MAX_FINDINGS),
            columns=columns,
            found=found,
        )
        parts.append(shown)
    return Output("".join(p.html for p in parts), "\n\n".join(p.text for p in parts))
