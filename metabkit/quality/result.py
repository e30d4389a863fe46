"""What the first look returns."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from metabkit import results
from metabkit.quality.flags import KINDS
from metabkit.quality.settings import Settings

if TYPE_CHECKING:
    from metabkit.charts import Chart


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(results.Result):
    """Flags and summaries of the samples and the features. ``study`` has lost nothing.

    Attributes
    ----------
    samples
        sample, flag (outlier, swap, duplicate, sparse or blank), reason, resembles (the subject of
        a swap, the sample of a duplicate), detected, level, distance, subject_ratio, the design,
        qc, run_order, missing, total, and the scores PC1 to PC4.
    features
        For every feature read: feature, kept, missing, duplicate_of, qc_cv, drift, q_drift.
    explained
        Each principal component's share of the variance.
    swap_power
        The share of trial swaps that were named. None if swaps could not be looked for.
    """

    analysis: ClassVar[str] = "quality"

    settings: Settings
    samples: pd.DataFrame
    features: pd.DataFrame
    explained: list[float]
    swap_power: float | None

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        fit = super().load(folder)
        # A CSV file does not tell blank text from a missing value.

        def blanked(table: pd.DataFrame, *names: str) -> pd.DataFrame:
            return table.assign(**{n: ["" if pd.isna(x) else x for x in table[n]] for n in names})

        samples = blanked(fit.samples, "flag", "reason", "resembles")
        return replace(fit, samples=samples, features=blanked(fit.features, "duplicate_of"))

    @property
    def flagged(self) -> pd.DataFrame:
        """The flagged samples. Columns: sample, flag, reason, resembles."""
        table = self.ranked()
        return table.loc[table["flag"] != "", ["sample", "flag", "reason", "resembles"]]

    @property
    def design_check(self) -> pd.DataFrame:
        """The sample columns outside the design, those with a caution first.

        Columns: column, lies (against subject, group and time), share (of the variation that
        group and time leave; missing if it cannot be told from them) and caution (its kind).
        """
        table = pd.DataFrame(
            self.study.design_check, columns=["column", "lies", "share", "caution"]
        )
        table = table.astype({"share": float})
        return table.sort_values(["caution", "share"], ascending=False, ignore_index=True)

    def ranked(self) -> pd.DataFrame:
        """`samples`, the flagged ones first and then those farthest from the average."""
        kind = self.samples["flag"].map({flag: n for n, flag in enumerate(KINDS)})
        order = self.samples.assign(kind=kind).sort_values(
            ["kind", "distance"], ascending=[True, False]
        )
        return order.drop(columns="kind").reset_index(drop=True)

    def plot_outliers(self) -> "Chart":
        """Each sample's overall level against how unusual its pattern is."""
        return _charts().outliers(self)

    def plot_swaps(self) -> "Chart":
        """How much nearer each sample is to its own subject than to any other."""
        return _charts().swaps(self)

    def plot_missing(self) -> "Chart":
        """The share of missing values of each sample and of each feature, as read."""
        return _charts().missing(self)

    def plot_totals(self) -> "Chart":
        """The sum of each sample's values."""
        return _charts().totals(self)

    def plot_drift(self) -> "Chart":
        """The samples' level and first principal component along the run."""
        return _charts().drift(self)

    def plot_pca(self, by: str | None = None, *, components: tuple[int, int] = (1, 2)) -> "Chart":
        """The samples on two principal components.

        Parameters
        ----------
        by
            The sample column to colour by. Without it, a menu offers them all.
        components
            The components across and upwards, from 1 to 4.
        """
        return _charts().pca(self, by, components)


def _charts() -> Any:
    from metabkit.quality import charts

    return charts


load = Result.load
