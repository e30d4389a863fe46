"""The tables of what changed, and their charts."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from metabkit import results
from metabkit.changes import findings, listing
from metabkit.changes.settings import Settings

if TYPE_CHECKING:
    from metabkit.charts import Chart


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(results.Result):
    """What changed. Sizes are in log2 units, or in the study's own if it holds no logarithms.

    Intervals are at 95%. Where nothing was detected on one side, a size is a bound, and the far
    end of its interval is infinite.

    Attributes
    ----------
    tests
        A row per feature, ``question`` and comparison of ``group`` with ``reference``: ``p``,
        ``q``, and the effect at the ``time`` when it is largest (``estimate``, ``lower``,
        ``upper``, ``direction``). A gap or a slope also has its ``average`` over time.
    features
        A row per feature: ``q``, ``kind``, ``pattern``, then its annotations.
    listed
        What `ranked` returns.
    estimates
        A row per feature, group and time: the ``level``, its ``change`` from the first time, and
        its ``difference`` from the control, each with ``_lower`` and ``_upper``.
    questions
        A row per comparison. ``unanswered`` says why the design has no answer to it.
    """

    analysis: ClassVar[str] = "changes"

    settings: Settings
    tests: pd.DataFrame
    features: pd.DataFrame
    listed: pd.DataFrame
    estimates: pd.DataFrame
    questions: pd.DataFrame

    def with_thresholds(self, *, q_threshold: float | None = None) -> Self:
        """The result that a fit with this limit for q would give, without fitting again."""
        given = {} if q_threshold is None else {"q_threshold": q_threshold}
        settings = Settings.resolve(self.settings, given)
        listed = listing.strongest(self.tests, self.study, settings.q_threshold)
        listed = listed.merge(self.listed[["feature", "note"]], how="left", on="feature")
        features = listed[["feature", "q", "kind"]].assign(pattern=np.nan)
        features = features.join(self.study.features, on="feature", rsuffix=" (annotation)")
        cut = dataclasses.replace(self, settings=settings, listed=listed, features=features)
        return dataclasses.replace(
            cut,
            findings=findings.findings(cut),
            warnings=findings.warnings(cut),
            methods=findings.methods(cut),
        )

    def ranked(self) -> pd.DataFrame:
        """The one list: a row per feature, responses first and the strongest first in each kind.

        Returns
        -------
        DataFrame
            ``feature``, ``kind`` and ``q``, then the comparison that shows the change best, as in
            `tests`. A constant gap has its average size and no ``time``. ``note`` says why a
            feature was not tested. Responses that ``differed_at_start`` follow the others.
        """
        return self.listed.copy()

    def plot_list(self, *, top: int = 25) -> "Chart":
        """The sizes of the `top` findings of each kind, with their intervals."""
        from metabkit.changes import charts

        return charts.sizes(self, top)

    def plot_volcano(self) -> "Chart":
        """Each feature's evidence against its size, in a panel per question."""
        from metabkit.changes import charts

        return charts.volcano(self)

    def plot_curves(self, features: str | Sequence[str] | None = None, *, top: int = 9) -> "Chart":
        """Fitted levels over time with the samples, of `features` or else of the `top` findings."""
        from metabkit.changes import charts

        return charts.curves(self, features, top)


def load(folder: str | Path) -> Result:
    """Read a folder written by `Result.save` or by ``metabkit run``."""
    return Result.load(folder)
