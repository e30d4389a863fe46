"""What a DPPCA fit returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import pandas as pd
import xarray as xr

from metabkit import results
from metabkit.core.errors import require_known
from metabkit.dppca.panels import components_above_noise
from metabkit.dppca.settings import Settings

if TYPE_CHECKING:
    from metabkit.charts import Chart

_RANKED = ["feature", "question", "group", "reference", "found", "q", "p", "influential"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(results.Result):
    """Tables, draws and charts of DPPCA. ``lower`` and ``upper`` bound 95% intervals.

    A ``fit`` is "all", for all groups together, or the name of a group fitted alone.

    Attributes
    ----------
    scores
        subject, group, time, component, mean, lower, upper: the trajectories, on common axes.
    loadings
        fit, feature, time, component, mean, lower, upper: each time on its own axes.
    influential
        fit, time, rank, feature, mean, lower, upper: the largest PC1 loadings.
    persistence
        fit, parameter, mean, lower, upper, prior_overlap, evidence.
    variances
        fit, parameter, time, mean, lower, upper: the variance of the noise and of each component.
    trends
        group, feature, degree, p, q, influential: change over time, for every feature.
    comparisons
        group, reference, feature, p, q, influential: difference between groups in that change.
    curves
        group, feature, degree, time, mean, lower, upper: the influential features' trends.
    spectrum
        time, component, share, above_noise: ordinary PCA of each time.
    alignment
        time, component, agreement, shift: how well each time fits the common axes.
    covariance
        fit, time, mad, lower, upper, expected, p: the posterior predictive check.
    diagnostics
        parameter, r_hat, ess_bulk.
    posterior
        The draws, for ArviZ.
    """

    analysis: ClassVar[str] = "dppca"

    settings: Settings
    scores: pd.DataFrame
    loadings: pd.DataFrame
    influential: pd.DataFrame
    persistence: pd.DataFrame
    variances: pd.DataFrame
    trends: pd.DataFrame
    comparisons: pd.DataFrame
    curves: pd.DataFrame
    spectrum: pd.DataFrame
    alignment: pd.DataFrame
    covariance: pd.DataFrame
    diagnostics: pd.DataFrame
    posterior: xr.DataTree

    def ranked(self, *, group: str | None = None) -> pd.DataFrame:
        """The rows of `comparisons` and `trends` in one table, strongest evidence first.

        Parameters
        ----------
        group
            Keep the tests of this group. By default, all.

        Returns
        -------
        pandas.DataFrame
            ``feature``, ``question``, ``group``, ``reference``, ``found``, ``q``, ``p`` and
            ``influential``. The question is "time", whether the feature changes within the group,
            or "response", whether its course differs from the reference's.
        """
        groups = list(self.trends["group"].unique())
        if group is not None:
            require_known(group, groups, "group")
        tests = {"response": self.comparisons, "time": self.trends}
        table = pd.concat(t.assign(question=name) for name, t in tests.items() if len(t))
        table = table[table["group"].isin(groups if group is None else [group])]
        table = table.assign(found=table["q"] < self.q_threshold)
        return table.reindex(columns=_RANKED).sort_values(["q", "p"], ignore_index=True)

    @property
    def suggested_components(self) -> int:
        """How many components stand above the noise at a typical time, and at least one."""
        return max(1, components_above_noise(self.spectrum))

    def plot_trajectories(
        self,
        subjects: Sequence[str] | None = None,
        *,
        components: tuple[int, int] = (1, 2),
        shift: bool = True,
    ) -> "Chart":
        """Each subject's path under the group means. Hovering singles a subject out.

        Parameters
        ----------
        subjects
            Draw these alone, labelled and with their 95% regions.
        components
            The two components on the axes, counted from 1.
        shift
            With ``center="time"``, whether to add back the movement that all subjects share.
        """
        from metabkit.dppca.trajectories import subject_paths

        return subject_paths(self, subjects, components, shift)

    def plot_group_means(
        self, *, components: tuple[int, int] = (1, 2), shift: bool = True
    ) -> "Chart":
        """The path of each group's mean, with 95% regions.

        Parameters
        ----------
        components
            The two components on the axes, counted from 1.
        shift
            With ``center="time"``, whether to add back the movement that all subjects share.
        """
        from metabkit.dppca.trajectories import group_paths

        return group_paths(self, components, shift)

    def plot_influential(self, fit: str | None = None) -> "Chart":
        """The largest PC1 loadings at each time, by default of each group's own fit.

        Parameters
        ----------
        fit
            "all" for the fit of all groups together, or the name of a group.
        """
        from metabkit.dppca import charts

        return charts.influential(self, fit)

    def plot_curves(self, features: Sequence[str] | None = None) -> "Chart":
        """Each group's fitted curve, by default for the influential features that change most.

        Parameters
        ----------
        features
            The names of those to draw, a panel each.
        """
        from metabkit.dppca import charts

        return charts.trends(self, features)

    plot_trends = plot_curves  # its name until 0.4

    def plot_persistence(self) -> "Chart":
        """The posterior of each persistence beside its prior."""
        from metabkit.dppca import charts

        return charts.persistence(self)

    def plot_variances(self) -> "Chart":
        """The variance of the noise and of each component over time."""
        from metabkit.dppca import charts

        return charts.variances(self)

    def plot_components(self) -> "Chart":
        """The share of variation in each principal component, and which stand above the noise."""
        from metabkit.dppca import charts

        return charts.components(self)

    def plot_covariance(self) -> "Chart":
        """The posterior predictive check at each time."""
        from metabkit.dppca import charts

        return charts.covariance(self)

    def plot_trace(self, fit: str | None = None) -> "Chart":
        """Trace and autocorrelation of persistence, by default in every fit.

        Parameters
        ----------
        fit
            "all" for the fit of all groups together, or the name of a group.
        """
        from metabkit.dppca import charts

        return charts.trace(self, fit)


load = Result.load
