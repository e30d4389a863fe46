"""The tables of the researcher's own contrasts and summaries, for a notebook and the index page."""

from typing import TYPE_CHECKING

from metabkit.changes.contrast_findings import SUMMARIES
from metabkit.report.display import Output, table

if TYPE_CHECKING:
    from metabkit.changes.result import Result


def question_tables(fit: "Result", *, rows: int = 50, cite: bool = True) -> Output:
    """Show a table for each contrast and each summary, strongest evidence first.

    Parameters
    ----------
    fit
        The result of `metabkit.changes.fit`, with ``contrasts`` or ``summaries``.
    rows
        The most rows of each table.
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
    parts = []
    for name, tests in fit.contrasts.groupby("contrast", sort=False):
        tests = tests.sort_values("p", kind="stable").drop(columns=["contrast", "se", "df"])
        caption = f'Contrast "{name}", in {unit}'
        file = "contrasts.csv" if cite else None
        parts.append(table(tests, file=file, caption=caption, rows=rows))
    for name, tests in fit.summaries.groupby("summary", sort=False):
        tests = tests.sort_values("p", kind="stable").drop(columns=["summary", "se", "df"])
        caption = f"{SUMMARIES[str(name)].capitalize()}: group less reference, in the study's units"
        file = "summaries.csv" if cite else None
        parts.append(table(tests, file=file, caption=caption, rows=rows))
    return Output("".join(p.html for p in parts), "\n\n".join(p.text for p in parts))
