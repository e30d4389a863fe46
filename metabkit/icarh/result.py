"""The result of iCARH."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import pandas as pd
import xarray as xr

from metabkit import results
from metabkit.core.errors import require_known
from metabkit.icarh.settings import Settings

if TYPE_CHECKING:
    from metabkit.charts import Chart


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(results.Result):
    """Tables, draws and charts of one fit.

    mean, sd, lower and upper summarize a posterior and its central 95%, in the data's own units.

    Attributes
    ----------
    treatment
        α. feature, group, time (with ``treatment_by_time``), mean, sd, lower, upper,
        p_permutation and q (from a moderated t-test), q_model (from the posterior alone).
    associations
        β. feature, omic, mean, sd, lower, upper, standardized (sd per sd), p_jackknife,
        q (from the jackknife and the posterior), q_model (from the posterior alone).
    pathways
        φ of the control minus the group's. pathway, group, mean, sd, lower, upper, p_permutation,
        q, members, correlation_control, correlation_group, then the members' mean α as
        level_mean, level_lower, level_upper, and members_changed (with q below ``q_threshold``).
    dependence
        φ. pathway, group, mean, sd, lower, upper, lower_bound, upper_bound, correlation.
    temporal
        θ. feature, mean, sd, lower, upper. Empty if no subject was followed over time.
    imputed
        subject, group, time, kind (feature or omic), variable, mean, sd, lower, upper, limit
        (of detection, if the value is censored).
    coverage
        pathway, fitted, features (its members in the model), note (on what was left out).
    membership
        feature, compounds (that it matched), pathways, reason (if it is in none).
    diagnostics
        parameter, r_hat, ess_bulk.
    residuals
        Quantiles of the whitened residuals. group, expected, observed.
    covariance
        Deviation of replicated from observed covariances. group, mad, lower, upper, expected, size.
    correlations
        Within and between pathways. pairs, count, lower, q25, median, q75, upper.
    misassigned
        threshold, misassigned, mapped, share.
    comparison
        As from `compare`: this fit, then one row for each of ``compare_tau``.
    posterior
        The groups posterior and log_likelihood, for ArviZ.
    """

    analysis: ClassVar[str] = "icarh"

    settings: Settings
    treatment: pd.DataFrame
    associations: pd.DataFrame
    pathways: pd.DataFrame
    dependence: pd.DataFrame
    temporal: pd.DataFrame
    imputed: pd.DataFrame
    coverage: pd.DataFrame
    membership: pd.DataFrame
    diagnostics: pd.DataFrame
    residuals: pd.DataFrame
    covariance: pd.DataFrame
    correlations: pd.DataFrame
    misassigned: pd.DataFrame
    comparison: pd.DataFrame
    posterior: xr.DataTree
    by_dose: bool  # whether α is a slope on the dose
    converged: bool
    verdict: str  # on convergence, with its figures

    def ranked(
        self,
        table: Literal["treatment", "associations", "pathways"] = "treatment",
        *,
        q_threshold: float | None = None,
    ) -> pd.DataFrame:
        """One of the tables of findings, strongest evidence first.

        Parameters
        ----------
        table
            Which table.
        q_threshold
            If given, only the rows with a q below it.

        Returns
        -------
        pandas.DataFrame
            The table's rows by q, then p, then the size of the estimate against its sd.
            ``estimate`` repeats ``mean``, and ``p`` the table's p-value, under the names that all
            analyses share.
        """
        require_known(table, ("treatment", "associations", "pathways"), "table of findings")
        rows = rank(getattr(self, table))
        p = "p_jackknife" if table == "associations" else "p_permutation"
        rows = rows.assign(estimate=rows["mean"], p=rows.get(p))
        return rows if q_threshold is None else rows[rows["q"] < q_threshold]

    def plot_treatment(self, *, top: int = 20) -> "Chart":
        """The treatment effects of the `top` features.

        Parameters
        ----------
        top
            How many features to show, strongest evidence first.
        """
        return _charts().treatment(self, top)

    def plot_curves(self, features: Sequence[str] | None = None) -> "Chart":
        """Group means over time, by default of the six features with the clearest effects.

        Parameters
        ----------
        features
            The names of those to draw, a panel each.
        """
        from metabkit.charts import curves

        chosen = features is None and not self.treatment.empty
        if features is None:
            names = self.study.values.columns if self.treatment.empty else self.ranked()["feature"]
            features = list(names.unique()[:6])
        return curves.plot(self.study, features, subjects=False, chosen=chosen)

    plot_profiles = plot_curves  # its name until 0.4

    def plot_associations(self, *, top: int = 25) -> "Chart":
        """A heat map of the omic associations of the `top` features.

        Parameters
        ----------
        top
            How many features to show, strongest evidence first.
        """
        return _charts().associations(self, top)

    def plot_pathways(self, *, top: int = 20) -> "Chart":
        """The `top` pathways' change in dependence, beside their change in level.

        Parameters
        ----------
        top
            How many pathways to show, strongest evidence first.
        """
        return _charts().pathways(self, top)

    def plot_dependence(self, *, top: int = 20) -> "Chart":
        """Each group's correlation within the `top` pathways.

        Parameters
        ----------
        top
            How many pathways to show, strongest evidence first.
        """
        return _charts().dependence(self, top)

    def plot_temporal(self) -> "Chart":
        """How much of each feature's deviation carries over to the next visit."""
        return _charts().temporal(self)

    def plot_imputed(self, variable: str | None = None) -> "Chart":
        """The imputed values of a feature or omic variable, by default the one with the most.

        Parameters
        ----------
        variable
            The name of a feature, or of a variable of the second omic.
        """
        return _charts().imputed(self, variable)

    def plot_residuals(self) -> "Chart":
        """Normal Q-Q plots of the whitened residuals."""
        return _charts().residuals(self)

    def plot_covariance(self) -> "Chart":
        """How far the covariances of replicated data are from the observed ones."""
        return _charts().covariance(self)

    def plot_correlations(self) -> "Chart":
        """Correlations between features of the same pathway, and of different ones."""
        return _charts().correlations(self)

    def plot_convergence(self) -> "Chart":
        """R-hat against the effective number of draws."""
        return _charts().convergence(self)

    def plot_comparison(self) -> "Chart":
        """LOO at each value of τ."""
        from metabkit import charts
        from metabkit.icarh.prior_charts import comparison_chart

        if self.associations.empty:
            return charts.message("Choice of τ", "τ plays no part without a second omic.")
        return comparison_chart(self.comparison)


def rank(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by q, then p, then the size of the estimate against its sd."""
    keys = [name for name in ("q", "p_permutation", "p_jackknife") if name in table]
    weakness = -(table["mean"] / table["sd"]).abs()
    return table.loc[table[keys].assign(weakness=weakness).sort_values([*keys, "weakness"]).index]


def _charts() -> Any:
    from metabkit.icarh import charts

    return charts


load = Result.load
